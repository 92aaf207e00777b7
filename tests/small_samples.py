"""Designs of the size that users have, for the default tests beside the calibrated ones.

tests/inference/test_calibrated.py runs a few replications, and benchmarks/calibration.py many.
"""

import warnings
import zlib
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from sklearn.base import clone

from skgmm import (
    ClusterCovariance,
    CosineCovariance,
    GELEstimator,
    GMMEstimator,
    HACCovariance,
    IVRegressor,
    SpatialCovariance,
    datasets,
)
from skgmm import inference as infer
from skgmm.exceptions import SizeWarning
from skgmm.moments import DynamicPanel, LinearIV, NonlinearIV


@dataclass
class Sample:
    """An estimator with its data. A false value is ``shift`` from the truth: about 3 errors."""

    estimator: object
    X: pd.DataFrame
    y: object
    tests: str
    shift: float
    slope: str = "x"
    truth: float = 1.0


TESTS = {
    "t": lambda fit, s, value: fit.wald_test(f"{s.slope} = {value}"),
    "joint": lambda fit, s, value: fit.wald_test(f"x = {value}, w0 = w1 = w2 = w3 = w4 = 0"),
    "LR": lambda fit, s, value: infer.lr_test(fit, s.X, s.y, hypothesis=f"{s.slope} = {value}"),
    "LM": lambda fit, s, value: infer.lm_test(fit, s.X, s.y, hypothesis=f"{s.slope} = {value}"),
    "AR": lambda fit, s, value: infer.weak_iv_test(fit, s.X, s.y, value={s.slope: value}),
    "K": lambda fit, s, value: infer.weak_iv_test(fit, s.X, s.y, value=value, test="k"),
    "CLR": lambda fit, s, value: infer.weak_iv_test(fit, s.X, s.y, value=value, test="clr"),
    "J": lambda fit, s, value: fit.j_test_,
    "C": lambda fit, s, value: infer.c_test(fit, s.X, s.y, moments="z0"),
}
OF_MOMENTS = ("J", "C")  # their false null is an instrument with a direct effect


def in_time(random, n, root):
    """Return a maker of AR(1) columns with unit variance."""

    def columns(k):
        shocks = random.normal(size=(n + 100, k))
        return lfilter([np.sqrt(1 - root**2)], [1, -root], shocks, axis=0)[100:]

    return columns


def in_groups(random, *ways):
    """Return a maker of columns whose variance is shared evenly by the rows and each way."""

    def columns(k):
        parts = [random.normal(size=(way.max() + 1, k))[way] for way in ways]
        return (sum(parts) + random.normal(size=(len(ways[0]), k))) / np.sqrt(len(ways) + 1)

    return columns


def in_space(random, places):
    """Return a maker of columns that sum the shocks within 0.06 of each place, and their own."""
    near = np.linalg.norm(places[:, None] - places, axis=2) < 0.06
    near = near / np.sqrt(near.sum(axis=1, keepdims=True))
    shape = (len(places),)
    return lambda k: (
        (near @ random.normal(size=(*shape, k)) + random.normal(size=(*shape, k))) / 1.4
    )


def instrumented(columns, k, strength=1.5, **labels):
    """Return the roles and the data of one equation with k instruments."""
    Z = columns(k)
    v, e = columns(2).T
    X = pd.DataFrame(Z).add_prefix("z")
    roles = {"endogenous": "x", "instruments": list(X), "exogenous": []}
    x = Z.sum(axis=1) * strength / np.sqrt(k) + v
    return roles, X.assign(x=x, **labels), x + 0.5 * v + 0.866 * e


def iv(columns, k, tests, shift, labels=None, strength=1.5, **options):
    roles, X, y = instrumented(columns, k, strength, **labels or {})
    return Sample(IVRegressor(**roles, **options), X, y, tests, shift)


def ols(columns, tests, shift, labels=None, **options):
    X = pd.DataFrame(columns(6), columns=["x", "w0", "w1", "w2", "w3", "w4"])
    estimator = IVRegressor(exogenous=list(X), **options)
    return Sample(estimator, X.assign(**labels or {}), X["x"] + columns(1)[:, 0], tests, shift)


def clustered(design, random, sizes, *arguments, **options):
    g = np.repeat(np.arange(len(sizes)), sizes)
    covariance = ClusterCovariance("g")
    return design(in_groups(random, g), *arguments, {"g": g}, covariance=covariance, **options)


def few_rows(random):
    x, w, e = random.normal(size=(3, 40))
    X = pd.DataFrame({"x": np.exp(0.6 * x), "w": w})
    return Sample(IVRegressor(), X, X["x"] + e * np.sqrt(X["x"]), "t", 1.3)


def two_way(random):
    g, h = np.divmod(np.arange(600), 20)
    labels = {"g": g, "h": h}
    return iv(
        in_groups(random, g, h), 2, "t J", 0.25, labels, covariance=ClusterCovariance(["g", "h"])
    )


def driscoll_kraay(random):
    t = np.tile(np.arange(60), 10)
    common = in_time(random, 60, 0.5)

    def columns(k):
        return (common(k)[t] + random.normal(size=(600, k))) / 1.4

    return iv(columns, 2, "t J", 0.3, {"t": t}, covariance=HACCovariance("bartlett", time="t"))


def conley(random):
    places = random.uniform(size=(500, 2))
    labels = {"east": places[:, 0], "north": places[:, 1]}
    covariance = SpatialCovariance(0.12, coordinates=["east", "north"])
    return iv(in_space(random, places), 2, "t J", 0.2, labels, covariance=covariance)


def exponential_mean(random):
    g = np.arange(600) // 20
    roles, X, y = instrumented(in_groups(random, g), 4, g=g)
    outcome = random.poisson(np.exp(1 + 0.3 * y))
    model = NonlinearIV("exponential_multiplicative", **roles)
    estimator = GMMEstimator(model, covariance=ClusterCovariance("g"))
    return Sample(estimator, X, outcome, "t AR J", 0.1, truth=0.3)


def gel(columns, tests, shift, labels=None, **options):
    roles, X, y = instrumented(columns, 4, **labels or {})
    return Sample(GELEstimator(LinearIV(**roles), method="et", **options), X, y, tests, shift)


def judges(random):
    X, y = datasets.make_judges(50, 8, heteroskedastic=True, random_state=random)
    estimator = IVRegressor(formula="[x ~ C(judge)]", method="jive")
    return Sample(estimator, X, y, "t AR J", 0.6)


def panel(random):
    data = datasets.make_dynamic_panel(100, 7, random_state=random)
    estimator = GMMEstimator(DynamicPanel("entity", "time", outcome="y", system=True))
    return Sample(estimator, data, None, "t J", 0.3, "y.L1", 0.5)


def two_treated(random):
    state, year = np.divmod(np.arange(300), 10)
    X = pd.DataFrame({"state": state, "year": year, "x": 1.0 * (state < 2) * (year >= 5)})
    estimator = IVRegressor(
        exogenous="x", absorb=["state", "year"], covariance=ClusterCovariance("state")
    )
    return Sample(estimator, X, X["x"] + random.normal(size=300), "t", 1.7)


def series(n, root, k, tests, shift, covariance=None, **options):
    covariance = covariance or HACCovariance()
    return lambda r: iv(in_time(r, n, root), k, tests, shift, covariance=covariance, **options)


UNEVEN = np.geomspace(4, 80, 30).astype(int)
GMM = {"method": "twostep"}
EASY = {
    "1,000 rows": lambda r: iv(in_time(r, 1000, 0), 3, "t AR J", 0.075),
    "2,000 periods, root 0.3": series(2000, 0.3, 3, "t J", 0.06, **GMM),
    "200 clusters": lambda r: clustered(iv, r, [5] * 200, 3, "t AR J", 0.11),
}
CURABLE = {
    "40 rows, skewed regressor": few_rows,
    "100 rows, 8 instruments, GMM": lambda r: iv(in_time(r, 100, 0), 8, "t LR AR J", 0.27, **GMM),
    "300 rows, 100 instruments, LIML": lambda r: iv(
        in_time(r, 300, 0), 100, "t AR J", 0.16, method="liml"
    ),
    "50 judges with 8 cases, JIVE": judges,
    "200 periods, OLS": lambda r: ols(
        in_time(r, 200, 0.7), "t joint", 0.5, covariance=HACCovariance()
    ),
    "200 periods, 8 instruments, GMM": series(200, 0.7, 8, "t LR LM J C", 0.45, **GMM),
    "200 periods, weak instruments": series(200, 0.7, 4, "AR K CLR", 1.5, strength=0.3),
    "100 periods, Bartlett, CUE": series(
        100, 0.5, 3, "t J", 0.4, HACCovariance("bartlett"), method="cue"
    ),
    "200 periods, cosines, iterated": series(
        200, 0.7, 4, "t J", 0.4, CosineCovariance(), method="iterated"
    ),
    "60 periods, Driscoll-Kraay": driscoll_kraay,
    "12 clusters, OLS": lambda r: clustered(ols, r, [20] * 12, "t joint", 0.65),
    "30 uneven clusters, 2SLS": lambda r: clustered(iv, r, UNEVEN, 3, "t AR J", 0.33),
    "30 uneven clusters, GMM": lambda r: clustered(iv, r, UNEVEN, 4, "t LR J", 0.33, **GMM),
    "40 clusters, 10 instruments, GMM": lambda r: clustered(
        iv, r, [10] * 40, 10, "t AR CLR J C", 0.27, **GMM
    ),
    "30 clusters, exponential mean": exponential_mean,
    "30 by 20 clusters": two_way,
    "500 places, Conley": conley,
    "100 entities, system GMM": panel,
    "50 clusters, GEL": lambda r: clustered(gel, r, [10] * 50, "t LR J", 0.22),
}
INCURABLE = {
    "200 periods, root 0.95": series(200, 0.95, 4, "t J", 1.0, **GMM),
    "200 periods, smoothed GEL": lambda r: gel(
        in_time(r, 200, 0.7), "t", 0.35, covariance=HACCovariance()
    ),
    "2 of 30 clusters treated": two_treated,
}
DESIGNS = EASY | CURABLE | INCURABLE


def run(design, replication, calibrated, power=False):
    """Return, for each test, whether it rejected at 5%, whether it warned, and the half width."""
    random = np.random.default_rng([zlib.crc32(design.encode()), replication])
    sample = DESIGNS[design](random)
    value = sample.truth + power * sample.shift
    estimator = clone(sample.estimator).set_params(calibrated=calibrated)
    rows = {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            fit = estimator.fit(sample.X, sample.y)
        except ValueError:  # a refusal is a warning, and rejects nothing
            return dict.fromkeys(sample.tests.split(), (False, True, np.nan))
        half_width = np.ptp(fit.conf_int().loc[sample.slope]) / 2
        for test in sample.tests.split():
            tested = fit
            if power and test in OF_MOMENTS:
                if "z0" not in sample.X or isinstance(getattr(fit, "moments", None), NonlinearIV):
                    continue
                sample.y = sample.y + 2 * sample.shift * sample.X["z0"] * (test == "J")
                tested = clone(fit).fit(sample.X, sample.y)
            caught.clear()
            pvalue = TESTS[test](tested, sample, value).pvalue
            warned = any(issubclass(w.category, SizeWarning) for w in caught)
            rows[test] = (bool(pvalue < 0.05), warned, half_width if test == "t" else np.nan)
    return rows


def rates(results):
    """Return each test's percentages of rejections and warnings, and its median half width."""
    table = pd.concat(
        pd.DataFrame(rows, ["rejects", "warns", "width"], dtype=float).T for rows in results
    )
    by_test = table.groupby(level=0, sort=False)
    return (100 * by_test[["rejects", "warns"]].mean()).assign(width=by_test["width"].median())
