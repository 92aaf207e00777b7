"""The search for valid instruments, against a separate fit of every subset."""

import pickle
import warnings
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skgmm import (
    ClusterCovariance,
    CosineCovariance,
    GMMEstimator,
    HACCovariance,
    HomoskedasticCovariance,
    IVRegressor,
    SpatialCovariance,
    datasets,
)
from skgmm.exceptions import ModelWarning, SizeWarning
from skgmm.inference import weak_iv_set
from skgmm.model_selection import InstrumentSearch
from skgmm.report import InstrumentDisplay


def draw(seed, direct, n=2000):
    """Return correlated instruments with these direct effects. The coefficient of x is 1."""
    random = np.random.default_rng(seed)
    Z = random.normal(size=(n, len(direct))) + 0.5 * random.normal(size=(n, 1))
    v, e, w, a, b = random.normal(size=(5, n))
    x = 0.4 * Z.sum(axis=1) + w + v
    X = pd.DataFrame(Z).add_prefix("z").assign(x=x, w=w, g=np.arange(n) // 8, a=a, b=b)
    return X, x + w + Z @ direct + 0.6 * v + e


def roles(k):
    return {"endogenous": "x", "instruments": [f"z{j}" for j in range(k)], "exogenous": ["w"]}


X, Y = draw(0, [0, 0.5, 0, 0, 0.04, 0])
NAMES = roles(6)["instruments"]


def union_of_separate_fits(estimator, max_invalid, **data):
    limits = []
    for size in range(max_invalid + 1):
        for invalid in combinations(NAMES, size):
            valid = [name for name in NAMES if name not in invalid]
            fit = clone(estimator).set_params(instruments=valid, exogenous=["w", *invalid])
            if fit.fit(X, Y, **data).j_test_.pvalue > 0.01:
                limits.append(fit.conf_int(0.96).loc["x"])
    return np.min(limits), np.max(limits)


@pytest.mark.parametrize(
    "options, data",
    [
        ({}, {}),
        ({}, {"sample_weight": 1 + np.arange(2000) % 3}),
        ({"covariance": HomoskedasticCovariance()}, {}),
        ({"covariance": ClusterCovariance("g")}, {}),
        ({"covariance": ClusterCovariance()}, {"clusters": X["g"]}),
        ({"covariance": HACCovariance("bartlett", 4)}, {}),
        ({"covariance": CosineCovariance(200)}, {}),
        ({"covariance": SpatialCovariance(0.05, coordinates=["a", "b"])}, {}),
        ({"absorb": "g"}, {}),
    ],
    ids=str,
)
def test_the_interval_is_the_union_of_separate_fits(options, data):
    estimator = IVRegressor(**roles(6), **options, calibrated=True)
    search = InstrumentSearch(estimator).fit(X, Y, **data)
    assert (search.invalid_, search.max_invalid_) == (["z1"], 2)
    want = union_of_separate_fits(estimator, 2, **data)
    # The separate fits have HC2 or CR2 errors, and the search has one factor for all the subsets.
    assert_allclose(search.conf_int().loc["x"], want, atol=0.03 * np.ptp(want))
    direct = clone(estimator).set_params(instruments=search.valid_, exogenous=["w", "z1"])
    assert_allclose(search.predict(X), direct.fit(X, Y, **data).predict(X))


def test_a_formula_and_its_factors():
    data = X.assign(y=Y, z0=pd.qcut(X["z0"], 3, labels=False), z1=pd.qcut(X["z1"], 3, labels=False))
    formula = "y ~ w + [x ~ C(z0) + C(z1) + z2 + z3 + z4 + I(2 * z5)]"
    search = InstrumentSearch(IVRegressor(formula=formula)).fit(data)
    assert search.invalid_ == ["C(z1)"]
    direct = IVRegressor(formula="y ~ w + C(z1) + [x ~ C(z0) + z2 + z3 + z4 + z5]").fit(data)
    assert search.best_estimator_.params_["x"] == pytest.approx(direct.params_["x"])


def test_learned_controls():
    learned = InstrumentSearch(IVRegressor(**roles(6), partial_out=LinearRegression())).fit(X, Y)
    linear = InstrumentSearch(IVRegressor(**roles(6))).fit(X, Y)
    assert learned.invalid_ == ["z1"]
    assert_allclose(learned.conf_int(), linear.conf_int(), atol=0.005)


def test_a_pipeline_and_a_pickle():
    search = InstrumentSearch(IVRegressor(**roles(6)))
    pipeline = make_pipeline(StandardScaler().set_output(transform="pandas"), clone(search))
    scaled = pickle.loads(pickle.dumps(pipeline.fit(X, Y)))[-1]
    assert_allclose(scaled.conf_int() / X["x"].std(ddof=0), search.fit(X, Y).conf_int())
    assert "z1" in str(scaled.summary())


def test_the_interval_covers_where_the_chosen_fits_own_does_not():
    covers = []
    for seed in range(150):
        search = InstrumentSearch(IVRegressor(**roles(6)), 1).fit(
            *draw(seed, [0.1] + [0] * 5, 1000)
        )
        intervals = (search.conf_int().loc["x"], search.best_estimator_.conf_int().loc["x"])
        covers.append([low < 1 < high for low, high in intervals])
    honest, naive = np.mean(covers, axis=0)
    assert honest >= 0.92
    assert naive < 0.85


def test_two_camps_are_named():
    with pytest.warns(ModelWarning, match="Two groups disagree"):
        search = InstrumentSearch(IVRegressor(**roles(6))).fit(*draw(0, [0.4] * 3 + [0] * 3))
    with pytest.warns(ModelWarning, match="no interval"):
        assert search.conf_int().isna().all(axis=None)
    with pytest.warns(ModelWarning, match="Two sets of instruments pass"):
        search = InstrumentSearch(IVRegressor(**roles(6)), 3).fit(*draw(0, [0.4] * 3 + [0] * 3))
    low, high = search.conf_int().loc["x"]
    assert low < 1 < 2 < high


def test_no_passing_subset_is_reported():
    with pytest.warns(ModelWarning, match="rejects every subset"):
        search = InstrumentSearch(IVRegressor(**roles(4))).fit(*draw(0, [0, 0.4, 0.8, -0.4]))
    with pytest.warns(ModelWarning, match="no interval"):
        assert "rejects every subset" in str(search.summary())


def test_a_hundred_candidates():
    search = InstrumentSearch(IVRegressor(**roles(100)), 20).fit(*draw(0, [0.4] * 10 + [0] * 90))
    assert search.invalid_ == [f"z{j}" for j in range(10)]
    with pytest.warns(SizeWarning, match="guaranteed only for max_invalid="):
        low, high = search.conf_int().loc["x"]
    assert low < 1 < high


@pytest.mark.parametrize(
    "search, message",
    [
        (InstrumentSearch(GMMEstimator()), "must be an IVRegressor"),
        (InstrumentSearch(IVRegressor(**roles(6)), 6), "at most 5"),
        (InstrumentSearch(IVRegressor(exogenous="w")), "endogenous columns and instruments"),
    ],
)
def test_mistakes_are_named(search, message):
    with pytest.raises(ValueError, match=message):
        search.fit(X, Y)


def test_the_display_shows_each_instruments_own_estimate():
    display = InstrumentDisplay.from_estimator(InstrumentSearch(IVRegressor(**roles(6))).fit(X, Y))
    others = [name for name in NAMES if name != "z1"]
    alone = IVRegressor(endogenous="x", instruments="z1", exogenous=["w", *others]).fit(X, Y)
    assert display.instruments.loc["z1", "estimate"] == pytest.approx(alone.params_["x"])


def test_inference_on_the_search_says_that_it_ignores_the_choice():
    X, y = datasets.make_linear_iv(2000, n_instruments=4, random_state=0)
    iv = IVRegressor(endogenous="x", instruments=["z0", "z1", "z2", "z3"])
    search = InstrumentSearch(iv).fit(X, y)
    with pytest.warns(UserWarning, match="ignores that its instruments were chosen"):
        found = weak_iv_set(search, X, y)
    assert found.intervals == weak_iv_set(search.best_estimator_, X, y).intervals


@pytest.mark.parametrize("term", ["{np.log(a) - np.log(b)}", "C(odd)", "{`a b` + 1}"])
def test_the_chosen_formula_keeps_each_term_whole(term):
    X, y = datasets.make_linear_iv(2000, n_instruments=4, invalid=[0, 0, 0, 0.4], random_state=0)
    X["b"] = np.exp(np.cos(X.index))
    X = X.assign(a=X["b"] * np.exp(X["z0"]), odd=np.where(X["z0"] > 0, "[a[", "]b]"))
    X["a b"] = X["z0"]
    search = InstrumentSearch(IVRegressor(formula=f"[x ~ {term} + z1 + z2 + z3]")).fit(X, y)
    want = IVRegressor(formula=f"z3 + [x ~ {term} + z1 + z2]").fit(X, y)
    assert search.best_estimator_.params_.equals(want.params_)


def searched(Z, strength, seed, direct=0.0, **options):
    v, e = np.random.default_rng([seed, 1]).normal(size=(2, len(Z)))
    X = pd.DataFrame(Z).add_prefix("z")
    iv = IVRegressor(endogenous="x", instruments=list(X), exogenous=[], **options)
    X["x"] = strength * Z.sum(axis=1) + v
    y = X["x"] + 0.6 * v + 0.8 * e + direct * Z[:, 0]
    return InstrumentSearch(iv, max_invalid=1).fit(X, y), X, y


@pytest.mark.filterwarnings("ignore:The evidence on", "ignore:By themselves")
def test_many_skewed_valid_candidates_are_not_accused():
    accused = covered = 0
    for seed in range(60):
        search = searched(np.random.default_rng(seed).lognormal(0, 1.5, (300, 40)), 0.2, seed)[0]
        lower, upper = search.conf_int().loc["x"]
        accused += bool(search.invalid_)
        covered += lower < 1 < upper
    assert accused <= 3
    assert covered >= 54


def test_a_rare_candidate_is_named_and_never_called_invalid():
    Z = np.random.default_rng(0).binomial(2, 0.3, (1000, 5)).astype(float)
    Z[:, 0] = np.arange(1000) < 2
    with pytest.warns(ModelWarning, match="evidence on .*z0.* fewer than 3 rows"):
        search = searched(Z, 0.5, 0, direct=50)[0]
    assert search.invalid_ == []
    lower, upper = search.conf_int().loc["x"]
    assert lower < 1 < upper


@pytest.mark.parametrize("direct", [0.0, 0.5])
def test_the_chosen_subset_has_the_j_statistic_of_its_own_fit(direct):
    search, X, y = searched(np.random.default_rng(0).exponential(size=(500, 5)), 0.5, 0, direct)
    assert search.invalid_ == ["z0"] * bool(direct)
    own = clone(search.best_estimator_).set_params(method="twostep").fit(X, y).j_test_.statistic
    fits = search._record.subsets
    (row,) = np.flatnonzero((fits.invalid == [bool(direct), 0, 0, 0, 0]).all(axis=1))
    n_parameters = 2 + bool(direct)
    assert_allclose(fits.statistics[row], own * (500 - n_parameters) / 500, rtol=1e-8)


def test_the_interval_warns_when_many_weak_candidates_bias_it():
    search = searched(np.random.default_rng(0).normal(size=(400, 50)), 0.06, 0)[0]
    with pytest.warns(SizeWarning, match="2SLS is biased"):
        search.conf_int()


def test_valid_candidates_are_not_blamed_for_a_skewed_invalid_one():
    for seed in range(20):
        Z = np.random.default_rng(seed).normal(size=(500, 6))
        Z[:, 0] = np.exp(2 * Z[:, 0])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ModelWarning)
            search = searched(Z, 0.5, seed, direct=1.0)[0]
        assert set(search.invalid_) <= {"z0"}


def test_a_large_direct_effect_in_too_few_rows_for_j_is_pointed_out():
    Z = np.random.default_rng(0).normal(size=(500, 8))
    Z[:, 0] = np.arange(500) < 8
    with pytest.warns(ModelWarning, match="By themselves, .*z0"):
        searched(Z, 1.0, 0, direct=20)
