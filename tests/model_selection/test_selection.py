"""The information criteria and the projected error."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV

from skgmm import IVRegressor, datasets
from skgmm.model_selection import CriterionScorer, ProjectedErrorScorer, selection_criteria
from tests.helpers import SIMULATED, linear

X, Y = datasets.make_linear_iv(400, autocorrelation=0.5, random_state=0)
X["g"] = X.index // 5


def test_the_criteria_follow_their_formulas():
    fit = linear("twostep", SIMULATED).fit(X, Y)
    want = fit.j_test_.statistic - 2 * np.array([2, np.log(400), 2.01 * np.log(np.log(400))])
    relevance = np.linalg.slogdet(400 * fit.cov_params_)[1] + 2 * np.log(20) / 20
    assert_allclose(selection_criteria(fit), [*want, relevance])
    tied = fit.set_params(constraints="intercept = 0").fit(X, Y)
    assert_allclose(
        selection_criteria(tied)["relevance"],
        np.log(400 * tied.std_errors_["x"] ** 2) + 3 * np.log(20) / 20,
    )


def test_the_projected_error_leaves_out_the_diagonal():
    fit = IVRegressor(**SIMULATED).fit(X, Y)
    z, u = np.column_stack([np.ones(400), X[["z0", "z1"]]]), Y - fit.predict(X)
    projection = z @ np.linalg.pinv(z)
    np.fill_diagonal(projection, 0)
    assert_allclose(ProjectedErrorScorer(["z0", "z1"])(fit, X, Y), -u @ projection @ u / 400)


def test_the_projected_error_takes_weights_as_repeated_rows_less_their_own_pairs():
    fit, weights = IVRegressor(**SIMULATED).fit(X, Y), 1.0 + X.index.to_numpy() % 3
    root = np.sqrt(weights / weights.sum())
    z, u = np.column_stack([np.ones(400), X["z0"]]) * root[:, None], (Y - fit.predict(X)) * root
    projection = z @ np.linalg.pinv(z)
    np.fill_diagonal(projection, 0)
    assert_allclose(ProjectedErrorScorer(["z0"])(fit, X, Y, weights), -u @ projection @ u)


@pytest.mark.parametrize("routing", [False, True])
def test_the_scorers_work_in_a_weighted_search(routing):
    scoring = {"bic": CriterionScorer(), "projected": ProjectedErrorScorer(["z0"])}
    weights = 1.0 + X.index.to_numpy() % 3
    train, test = np.arange(300), np.arange(300, 400)
    with sklearn.config_context(enable_metadata_routing=routing):
        iv = IVRegressor(**SIMULATED)
        iv = iv.set_fit_request(sample_weight=True) if routing else iv
        search = GridSearchCV(
            iv, {"method": ["2sls"]}, scoring=scoring, refit=False, cv=[(train, test)]
        )
        results = search.fit(X, Y, sample_weight=weights).cv_results_
    fit = iv.fit(X[:300], Y[:300], sample_weight=weights[:300])
    assert_allclose(results["mean_test_bic"], -selection_criteria(fit)["bic"])
    # Before 1.7, scikit-learn gave a scorer weights only by routing.
    passed = routing or hasattr(GridSearchCV, "_check_scorers_accept_sample_weight")
    want = scoring["projected"](fit, X[300:], Y[300:], weights[300:] if passed else None)
    assert_allclose(results["mean_test_projected"], want)


def test_the_projected_error_matches_outcomes_by_name():
    both = pd.DataFrame({"a": Y, "b": X["z0"] - Y})
    fit, scorer = IVRegressor(**SIMULATED).fit(X, both), ProjectedErrorScorer(["z0"])
    assert scorer(fit, X, both[["b", "a"]]) == pytest.approx(scorer(fit, X, both))
    with pytest.raises(ValueError, match="but the outcomes are"):
        scorer(fit, X, both.rename(columns={"b": "c"}))
