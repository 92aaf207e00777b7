"""The search over a covariance's bandwidth, and the warning that an automatic one is too short."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

from skgmm import CosineCovariance, GELEstimator, GMMEstimator, HACCovariance, IVRegressor
from skgmm._engine.persistence import captured_share
from skgmm.exceptions import SizeWarning
from skgmm.moments import LinearIV

ROLES = {"endogenous": "x", "instruments": ["z0", "z1"], "exogenous": []}
QUARTERLY = [1, 0, 0, 0, -0.75]
WIDTHS = {"covariance__bandwidth": [2, 8, 32]}


def draw(seed, auto=(1,), n=800, scale=1.0):
    shocks = np.random.default_rng(seed).normal(size=(n + 200, 4))
    z0, z1, v, e = lfilter([1], auto, shocks, axis=0)[200:].T
    X = pd.DataFrame({"z0": z0, "z1": z1, "x": z0 + z1 + v})
    return X, X["x"] + scale * (0.5 * v + e)


def moments(theta, X, y):
    return X[["z0", "z1"]].to_numpy() * np.asarray(y - theta[0] * X["x"])[:, None]


def says_seasonal(fit):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit.conf_int()
    return any("distant periods" in str(warning.message) for warning in caught)


ESTIMATORS = {
    "2sls": IVRegressor(**ROLES, covariance=HACCovariance()),
    "calibrated": IVRegressor(**ROLES, covariance=HACCovariance(), calibrated=True),
    "bartlett": IVRegressor(**ROLES, covariance=HACCovariance("bartlett")),
    "prewhitened": IVRegressor(**ROLES, covariance=HACCovariance(prewhiten=1)),
    "function": GMMEstimator(moments, theta0={"x": 0.0}, covariance=HACCovariance()),
    "gel": GELEstimator(LinearIV(**ROLES), covariance=HACCovariance("parzen")),
}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_search_reaches_the_seasons_and_stays_short_without_them(name):
    def pick(data):
        search = GridSearchCV(ESTIMATORS[name], WIDTHS, cv=3, error_score="raise", refit=False)
        return search.fit(*data).best_params_["covariance__bandwidth"]

    assert [pick(draw(seed, QUARTERLY)) for seed in range(3)] == [32] * 3
    assert np.median([pick(draw(seed)) for seed in range(5)]) == 2


def test_a_search_takes_few_cosines_for_seasons_and_many_without_them():
    iv = IVRegressor(**ROLES, covariance=CosineCovariance())
    search = GridSearchCV(iv, {"covariance__n_terms": [12, 200]})
    assert [search.fit(*draw(seed, QUARTERLY)).best_index_ for seed in range(3)] == [0] * 3
    assert [search.fit(*draw(seed)).best_index_ for seed in range(3)] == [1] * 3


def test_calibration_lets_the_search_afford_a_longer_bandwidth():
    def mean_log_pick(calibrated):
        iv = IVRegressor(**ROLES, covariance=HACCovariance(), calibrated=calibrated)
        search = GridSearchCV(iv, {"covariance__bandwidth": [4, 6, 9, 13, 20, 30]}, cv=3)
        return np.mean([search.fit(*draw(s, [1, -0.75], 300)).best_index_ for s in range(8)])

    assert mean_log_pick(True) > mean_log_pick(False) + 0.5


@pytest.mark.parametrize(
    ("covariance", "weight"),
    [
        (None, lambda j: j == 0),
        (HACCovariance("bartlett", 10), lambda j: np.maximum(1 - j / 10, 0)),
        (HACCovariance("truncated", 9), lambda j: j <= 9),
        (HACCovariance("bartlett", 1, prewhiten=4), lambda j: j >= 0),
    ],
)
def test_the_captured_share_is_the_weighted_sum_of_the_autocovariances(covariance, weight):
    record = IVRegressor(**ROLES, covariance=covariance).fit(*draw(0))._record
    lags = np.abs(np.arange(-400, 401))
    gamma = np.where(lags % 4, 0, 0.6 ** (lags / 4))
    expected = weight(lags) @ gamma / gamma.sum()
    assert_allclose(captured_share(record, np.array([0, 0, 0, 0.6])), expected, rtol=1e-8)


@pytest.mark.parametrize("name", ["2sls", "prewhitened", "function", "gel"])
def test_the_automatic_bandwidth_warns_of_seasons(name):
    fit = clone(ESTIMATORS[name]).fit(*draw(0, QUARTERLY))
    with pytest.warns(SizeWarning, match="correlation at lag 4"):
        fit.conf_int()
    with pytest.warns(SizeWarning):
        assert "distant" in str(fit.summary())


def test_the_warning_finds_the_seasons_of_a_shuffled_panel_and_ends_with_its_advice():
    parts = [draw(seed, QUARTERLY, 100) for seed in range(10)]
    frames = [X.assign(y=y, firm=k, t=np.arange(100)) for k, (X, y) in enumerate(parts)]
    data = pd.concat(frames).sample(frac=1, random_state=0)
    panel = IVRegressor(**ROLES, covariance=HACCovariance(time="t", entity="firm"))
    assert says_seasonal(panel.fit(data, data["y"]))
    search = GridSearchCV(ESTIMATORS["calibrated"], WIDTHS).fit(*draw(0, QUARTERLY))
    assert not says_seasonal(search.best_estimator_)


@pytest.mark.parametrize(
    "options",
    [{}, {"auto": [1, -0.7]}, {"scale": np.where(np.arange(400) // 30 == 5, 10.0, 1.0)}],
    ids=["independent", "ar1", "a volatile spell"],
)
def test_the_warning_seldom_fires_without_seasons(options):
    fits = (clone(ESTIMATORS["2sls"]).fit(*draw(seed, n=400, **options)) for seed in range(100))
    assert sum(map(says_seasonal, fits)) <= 5


def test_irrelevant_controls_do_not_shorten_the_bandwidth():
    X, y = draw(0, [1, -0.7], 400)
    noise = pd.DataFrame(np.random.default_rng(1).normal(size=(400, 30))).add_prefix("w")
    ols = IVRegressor(covariance=HACCovariance())
    search = GridSearchCV(ols, {"covariance__bandwidth": [1, 3, 8]}, cv=3)
    assert search.fit(X[["z0"]].join(noise), y).best_index_ == 2


def test_a_year_of_weeks_is_within_reach():
    fit = clone(ESTIMATORS["2sls"]).fit(*draw(0, [1] + [0] * 51 + [-0.8], 2000))
    with pytest.warns(SizeWarning, match="correlation at lag 52"):
        fit.conf_int()


def test_month_dummies_are_no_seasonal_dependence():
    ols = IVRegressor(formula="z0 + C(month)", covariance=HACCovariance())
    samples = (draw(seed, n=240) for seed in range(60))
    assert sum(says_seasonal(ols.fit(X.assign(month=X.index % 12), y)) for X, y in samples) <= 3
