"""The score, the criteria and the projected error."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV

from skgmm import HACCovariance, IVRegressor, datasets
from skgmm.covariance import ClusterCovariance
from skgmm.model_selection import CriterionScorer, ProjectedErrorScorer, selection_criteria
from tests.helpers import SIMULATED, iv_moments, linear

X, Y = datasets.make_linear_iv(400, autocorrelation=0.5, random_state=0)
X["g"] = X.index // 5


@pytest.mark.parametrize(
    "covariance", [None, HACCovariance("bartlett", 5), ClusterCovariance("g")], ids=repr
)
def test_the_score_follows_its_formula(covariance):
    fit = linear("twostep", SIMULATED, covariance=covariance).fit(X[:275], Y[:275])
    train, test = np.split(iv_moments(fit.params_.to_numpy(), X, Y), [275])
    omega, iid = fit.covariance_estimator_.covariance_, np.cov(train.T, ddof=0)
    G = np.column_stack([iv_moments(e, X, 0 * Y)[:275].mean(axis=0) for e in np.eye(2)])
    cosines = np.sqrt(2 / 125) * np.cos(
        np.pi * np.outer(np.arange(1, 6), np.arange(125) + 0.5) / 125
    )

    def density(a, S):
        return -(np.linalg.slogdet(S)[1] + a @ np.linalg.solve(S, a)) / 2

    want = density(
        np.sqrt(125) * test.mean(axis=0), omega + 125 * G @ fit.cov_params_.to_numpy() @ G.T
    )
    want += np.linalg.slogdet(iid)[1] / 2 + np.log(125) / 2 * np.log(3)
    slow = sum(density(a, omega) - density(a, iid) for a in cosines @ test)
    slow *= not isinstance(covariance, ClusterCovariance)
    assert_allclose(fit.score(X[275:], Y[275:]), want + slow)
    assert_allclose(fit.covariance_estimator_.score(test), slow, atol=1e-9)


def test_the_score_picks_the_valid_instruments_and_r2_does_not():
    sets = [["z0"], ["z0", "z1", "z2"], ["z0", "z1", "z2", "z3"], ["z3"], ["z0", "z3"]]
    for seed in range(3):
        data = datasets.make_linear_iv(
            2000, n_instruments=4, invalid=[0, 0, 0, 0.3], random_state=seed
        )
        picks = [
            GridSearchCV(IVRegressor(**SIMULATED), {"instruments": sets}, scoring=scoring)
            .fit(*data)
            .best_params_["instruments"]
            for scoring in (None, CriterionScorer("bic"), "r2")
        ]
        assert picks[0] == picks[1] == sets[1]
        assert "z3" in picks[2]


@pytest.mark.parametrize("rho, low, high", [(0.0, 1, 2), (0.8, 8, 32)])
def test_the_score_picks_a_bandwidth_that_fits(rho, low, high):
    gmm = linear("twostep", SIMULATED, covariance=HACCovariance("bartlett"))
    search = GridSearchCV(gmm, {"covariance__bandwidth": [1, 2, 8, 32, 200]})
    draws = (
        datasets.make_linear_iv(1000, autocorrelation=rho, random_state=seed) for seed in range(3)
    )
    assert (
        low
        <= np.median([search.fit(*data).best_params_["covariance__bandwidth"] for data in draws])
        <= high
    )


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
