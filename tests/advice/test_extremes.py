"""The advice where numbers, memory or iterations run out, a package is missing, or a fit is old."""

import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from sklearn.base import clone

from skgmm import ClusterCovariance, GMMEstimator, HACCovariance, IVRegressor, inference, report
from skgmm._numerics import limits
from skgmm.base import MomentCovariance
from skgmm.datasets import load_pricing
from skgmm.exceptions import SizeWarning
from skgmm.model_selection import InstrumentSearch
from skgmm.moments import LinearIV, NonlinearIV
from skgmm.moments._linear import factor_driver, schur
from skgmm.preprocessing import Lags
from tests.advice.cases import (
    D,
    assert_that_it_works,
    cross_section,
    each_change,
    iv,
    mean,
    on_dask,
    roles,
    run,
)
from tests.pickles.make import WOMEN

TREND = pd.DataFrame({"a": np.arange(64.0)})
STEP = pd.DataFrame({"a": [0.0] * 9 + [1.0, 1.0]})
YEARS = D.assign(year=2000 + D.t % 8)
LONG = cross_section(6000).assign(
    a=lambda d: d.t % 1201, b=lambda d: d.t // 7, c=lambda d: d.t % 401
)
WIDE = cross_section(3000, 60, 0.3)
JUDGES = cross_section(600).assign(x=lambda d: d.x + d.g)


def hac(X=TREND, **settings):
    return HACCovariance(**settings).fit(X)


class Choosy(MomentCovariance):
    """Depends on how the moments are combined, so it must see them as the user wrote them."""

    dependence = "independent"

    def estimate(self, rows, info):
        return rows.T @ rows / len(rows) * (1 + (rows[:, 1].std() > 100))


class Fickle:
    """Trusts whichever moment the last estimate fits worse."""

    def fit(self, rows):
        self.covariance_ = np.diag(np.where(np.abs(rows.mean(axis=0)) < 2, 100.0, 1.0))


def two_means(**settings):
    given = {"covariance": Fickle(), "initial_weight": np.diag([9, 1])} | settings
    return mean(lambda theta, X: X - theta[0], np.column_stack([D.w - 4, D.z0 + 4]), **given)


def quadratic_trend(centre):
    X = YEARS.assign(year=YEARS.year - centre, square=(YEARS.year - centre) ** 2)
    return iv(X, exogenous=["year", "square"], covariance=Choosy())


def risk_aversion_set(**settings):
    def euler(theta, X):
        return theta[0] * X[:, 0] ** -theta[1] * (1 + X[:, 1]) - 1

    X = Lags(lags=2).fit_transform(load_pricing()[["cons", "r10"]]).dropna().to_numpy()
    model = NonlinearIV(euler, instruments=[2, 3, 4, 5], exogenous=[])
    fit = GMMEstimator(model, {"beta": 0.99, "gamma": 1}, **settings).fit(X)
    return inference.weak_iv_set(fit, X, parameter="gamma")


def wild(X=WIDE, **settings):
    fit = iv(X, **settings)
    return inference.wild_bootstrap(fit, X, X.y, n_resamples=9, random_state=0, level=None)


def two_endogenous(max_invalid):
    model = IVRegressor(**roles(WIDE) | {"endogenous": ["x", "w"], "exogenous": []})
    return InstrumentSearch(model, max_invalid).fit(WIDE, WIDE.y)


NUMBERS = {
    "perfect_liml": (
        "Use '2sls'",
        lambda method: iv(D.assign(y=D.x + D.w), method=method).params_,
        {"method": "liml"},
        {"method": "2sls"},
    ),
    "unit_root_bandwidth": (
        "Difference the data, or pass a number",
        hac,
        {"bandwidth": "andrews"},
        {"X": TREND.diff().dropna()},
        {"bandwidth": 4},
    ),
    "unit_root_prewhitening": (
        "Difference the data, or set prewhiten=0",
        hac,
        {"X": STEP, "center": False, "bandwidth": 3, "prewhiten": 1},
        {"X": STEP.diff().dropna()},
        {"prewhiten": 0},
    ),
    "overflow": (
        "Rescale the data",
        lambda unit: HACCovariance(bandwidth=2).fit(D[["x", "w"]] * unit).precision_,
        {"unit": 1e200},
        {"unit": 1},
    ),
    "lost_digits": ("Centre the columns", quadratic_trend, {"centre": 0}, {"centre": 2004}),
    "no_derivative": (
        "Set bounds that keep clear of it",
        mean,
        {
            "moments": lambda theta, X: np.sqrt(theta[0]) + 1 + X.w,
            "jacobian": lambda theta, X: [[0.5 / np.sqrt(theta[0])]],
            "bounds": [(0, None)],
        },
        {"bounds": [(0.01, None)]},
    ),
    "undefined_beyond": (
        "give the estimator bounds",
        risk_aversion_set,
        {},
        {"bounds": {"gamma": (-20, 100)}},
    ),
    "irrelevant": (
        "Add relevant instruments",
        iv,
        {"X": D.assign(x=D.t % 2, z0=D.pair % 2), "instruments": ["z0"], "exogenous": []},
        {"instruments": ["z0", "first"]},
    ),
    "irrelevant_once_excluded": (
        "Add relevant instruments",
        lambda **given: GMMEstimator(
            LinearIV(endogenous="x", instruments=["z0", "first"], exogenous=[]), **given
        ).fit(D.assign(x=D.t % 2, z0=D.pair % 2, first=D.t % 2 + D.w), D.y),
        {"exclude_moments": "first"},
        {"exclude_moments": None},
    ),
    "cycle": (
        "Use method='twostep' or 'cue'",
        two_means,
        {"method": "iterated"},
        {"method": "twostep"},
        {"covariance": HACCovariance(bandwidth=2)},
    ),
    "many_subsets": ("Lower it", two_endogenous, {"max_invalid": 20}, {"max_invalid": 1}),
    "calibrated_dask": ("Call .compute() first", on_dask, {"calibrated": True}, {"compute": True}),
}


@each_change(NUMBERS)
def test_following_the_advice_on_numbers_ends_it(case):
    assert_that_it_works(*case)


MEMORY = {
    "absorbed_dummies": (
        "Absorb fewer factors, or merge their levels",
        iv,
        {"X": LONG, "absorb": ["a", "b", "c"], "cov_type": "hc2"},
        {"absorb": ["a"]},
        {"X": LONG.assign(b=LONG.b // 40, c=LONG.c // 40)},
    ),
    "dummies_of_a_cluster": (
        "Use smaller clusters",
        iv,
        {"X": LONG, "absorb": "c", "method": "jive", "covariance": ClusterCovariance("g3")},
        {"covariance": ClusterCovariance("g")},
        {"covariance": ClusterCovariance("c")},
    ),
    "products_of_each_cluster": (
        "Use fewer columns, or larger clusters",
        wild,
        {"covariance": ClusterCovariance("pair")},
        {"instruments": ["z0", "z1"]},
        {"covariance": ClusterCovariance("triple")},
    ),
}


@each_change(MEMORY)
def test_following_the_advice_on_memory_ends_it(case, monkeypatch):
    monkeypatch.setattr(limits, "memory_limit", lambda: 24 * 2.0**20)
    assert_that_it_works(*case)


LARGE_FACTOR = {
    "every_moment": (
        "sensitivity(fit, X, y) once with those data",
        lambda data: inference.sensitivity(
            pickle.loads(pickle.dumps(IVRegressor(formula="y ~ [x ~ C(g)]").fit(JUDGES))), *data
        ),
        {"data": []},
        {"data": [JUDGES]},
    ),
    "two_outcomes": (
        "fit one outcome at a time",
        lambda formula: IVRegressor(formula=formula).fit(JUDGES),
        {"formula": "y + w ~ [x ~ C(g)]"},
        {"formula": "y ~ [x ~ C(g)]"},
    ),
}


@each_change(LARGE_FACTOR)
def test_following_the_advice_on_a_large_factor_ends_it(case, monkeypatch):
    monkeypatch.setattr(factor_driver, "MOST_DUMMIES", 10)
    monkeypatch.setattr(factor_driver, "MOST_EXPANDED", 20)
    assert_that_it_works(*case)


# Each level of a overlaps two neighbouring levels of b, so the levels form one long chain.
CHAIN = LONG.assign(a=LONG.t // 6, b=(LONG.t + 3) // 6)
SLOW_SWEEP = {
    "chain": (
        "Absorb fewer factors, or merge small levels",
        iv,
        {"X": CHAIN, "absorb": ["a", "b"]},
        {"absorb": "a"},
        {"X": CHAIN.assign(b=CHAIN.b // 100)},
    ),
}


@each_change(SLOW_SWEEP)
def test_following_the_advice_on_a_slow_sweep_ends_it(case, monkeypatch):
    monkeypatch.setattr(schur, "_MOST_WORK", 0)
    monkeypatch.setattr(schur, "_MAX_ITERATIONS", 50)
    assert_that_it_works(*case)


@pytest.mark.parametrize(
    ("package", "call"),
    [
        ("formulaic", lambda: iv(formula="~ C(g3) + scale(w)")),
        ("matplotlib", lambda: report.CoefficientDisplay.from_estimator(iv())),
    ],
)
def test_installing_the_named_package_ends_the_advice(package, call, monkeypatch):
    with monkeypatch.context() as absent:
        absent.setitem(sys.modules, package, None)
        assert f"pip install {package}" in run(call, {})[1]
    assert run(call, {})[0] is not None
    pyplot.close("all")


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize(
    ("name", "read"),
    [
        ("el", lambda fit: fit.lambda_cov_),
        ("el", lambda fit: fit.lm1_test_),
        ("2sls", lambda fit: fit.fit_statistics_),
        ("exponential", lambda fit: inference.instrument_strength(fit, WOMEN, WOMEN["lwage"])),
    ],
)
def test_fitting_again_gives_what_the_first_release_did_not_store(name, read):
    old = pickle.loads((Path(__file__).parents[1] / f"pickles/format1/{name}.pickle").read_bytes())
    assert_that_it_works(
        " again.",
        read,
        {"fit": old},
        {"fit": clone(old).fit(WOMEN, WOMEN["lwage"])},
    )


def test_with_few_sectors_the_advised_set_covers_and_the_interval_does_not():
    random = np.random.default_rng(0)
    covered = []
    for _ in range(100):
        shares = random.dirichlet(np.full(6, 0.1), size=200)
        z, common = (shares @ random.normal(size=(6, 2))).T
        noise = 0.3 * random.normal(size=200)
        X = pd.DataFrame({"z": z, "x": z + noise})
        y = X.x + common + noise
        fit = IVRegressor(endogenous="x", instruments="z").fit(X, y)
        with pytest.warns(SizeWarning, match="Report confidence_set"):
            found = inference.shift_share(fit, X, y, shares=shares)
        covered.append([1 in found.confidence_set, found.interval[0] < 1 < found.interval[1]])
    by_the_set, by_the_interval = np.mean(covered, axis=0)
    assert by_the_set > 0.9 > by_the_interval


@pytest.mark.parametrize(
    "call",
    [
        lambda fit: fit.wald_test("theta0 = 0"),
        lambda fit: fit.predict(D, return_std=True),
        lambda fit: inference.bootstrap(fit, D),
    ],
)
def test_the_summary_explains_the_refusals_that_point_to_it(call):
    fit, summary = run(
        mean,
        {
            "moments": lambda theta, X: X[["x", "w"]] - theta.sum(),
            "theta0": [0.0, 0.0],
            "predict_function": lambda theta, X: theta[0] * X.x,
        },
    )
    assert "See summary()" in run(call, {"fit": fit})[1]
    assert "cannot be identified" in summary
