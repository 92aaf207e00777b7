"""The confidence set after a search, and the traps of scikit-learn's searches."""

from types import SimpleNamespace

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.compose import TransformedTargetRegressor
from sklearn.experimental import enable_halving_search_cv  # noqa: F401
from sklearn.model_selection import GridSearchCV, HalvingGridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skgmm import HACCovariance, IVRegressor, datasets
from skgmm.exceptions import CovarianceWarning, DataWarning, ModelWarning
from skgmm.inference import search_set
from skgmm.model_selection import candidate_table
from skgmm.report import SpecificationDisplay
from tests.helpers import SIMULATED

X, Y = datasets.make_linear_iv(2000, n_instruments=4, invalid=[0, 0, 0, 0.5], random_state=0)
IV = IVRegressor(endogenous="x", exogenous=[])
SETS = [["z0", "z1"], ["z0", "z1", "z2"], ["z0", "z3"]]


def searched(sets, **options):
    return GridSearchCV(IV, {"instruments": sets}, **options).fit(X, Y)


def interval(instruments):
    return sklearn.clone(IV).set_params(instruments=instruments).fit(X, Y).conf_int(0.96).loc["x"]


def test_the_set_joins_the_candidates_that_pass():
    search = searched(SETS)
    limits = np.array([interval(instruments) for instruments in SETS[:2]])
    assert_allclose(search_set(search, X, Y).intervals, [(limits.min(), limits.max())])
    table = candidate_table(search, X, Y)
    assert table["in_set"].tolist() == [True, True, False]
    assert_allclose(table[["set_lower", "set_upper"]].iloc[0], [limits.min(), limits.max()])


def test_untestable_candidates_that_disagree_give_pieces():
    found = search_set(searched([["z0"], ["z3"]]), X, Y)
    assert_allclose(found.intervals, [interval("z0"), interval("z3")])


def test_the_set_is_empty_if_every_candidate_is_rejected():
    assert not search_set(searched([["z0", "z3"], ["z1", "z3"]]), X, Y).intervals


def test_an_untestable_winner_among_rejected_rivals_carries_a_caution():
    search = searched([["z0", "z3"], ["z1", "z3"], ["z3"]])
    with pytest.warns(ModelWarning, match="cannot be tested"):
        table = candidate_table(search, X, Y)
    assert "cannot be tested" in table["caution"].iloc[2]
    figure = SpecificationDisplay(table).plot().figure_
    texts = " ".join(text.get_text() for text in figure.findobj(lambda a: hasattr(a, "get_text")))
    assert "cannot be tested" in " ".join(texts.split())


@pytest.mark.filterwarnings("ignore:One or more of the test scores")
def test_no_winner_is_marked_if_all_the_scores_are_nan():
    search = searched(SETS, scoring=lambda *_: np.nan)
    with pytest.warns(ModelWarning, match="score"):
        assert not candidate_table(search, X, Y)["winner"].any()


def test_workers_get_the_configuration():
    with sklearn.config_context(transform_output="pandas"):
        grid = {"ivregressor__instruments": SETS}
        search = GridSearchCV(make_pipeline(StandardScaler(), IV), grid).fit(X, Y)
        serial = candidate_table(search, X, Y)
        assert candidate_table(search.set_params(n_jobs=2), X, Y).equals(serial)


def test_a_search_that_lists_trials():
    grid = searched(SETS)
    results = {key: values for key, values in grid.cv_results_.items() if key != "params"}
    trials = [SimpleNamespace(params=params) for params in grid.cv_results_["params"]]
    optuna = SimpleNamespace(estimator=IV, cv_results_=results, trials_=trials)
    assert search_set(optuna, X, Y).intervals == search_set(grid, X, Y).intervals


def test_a_halving_search_over_a_series_is_warned_of():
    model = IVRegressor(**SIMULATED, covariance=HACCovariance("bartlett"))
    grid = {"covariance__bandwidth": [2, 4]}
    search = HalvingGridSearchCV(model, grid, random_state=0)
    with pytest.warns(CovarianceWarning, match="not in increasing order"):
        search.fit(X, Y)
    with pytest.warns(ModelWarning, match="halving search"):
        search_set(search, X, Y)


def test_a_transformed_target_is_warned_of():
    wrapped = TransformedTargetRegressor(IVRegressor(**SIMULATED), transformer=StandardScaler())
    with pytest.warns(ModelWarning, match="TransformedTargetRegressor"):
        wrapped.fit(X, Y).score(X, Y)


def test_other_data_than_the_searchs_are_warned_of():
    with pytest.warns(DataWarning, match="do not reproduce"):
        search_set(searched(SETS), X, 2 * Y)
