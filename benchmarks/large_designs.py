"""Workloads with many instruments, levels or periods."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import lsmr

from benchmarks.workloads import Call, Workload
from skgmm import ClusterCovariance, HomoskedasticCovariance, IVRegressor, datasets
from skgmm.inference import weak_iv_set, wild_bootstrap


def many_instruments(n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    random = np.random.default_rng(0)
    Z = random.normal(size=(n, 200))
    v, e = random.normal(size=(2, n))
    x = 0.05 * Z.sum(axis=1) + v
    return Z, x[:, None], x + v + e


def weak_sets(n: int) -> Call:
    Z, x, y = many_instruments(n)
    fit = IVRegressor(endogenous=0, covariance=HomoskedasticCovariance()).fit(x, y, Z=Z)

    def call() -> list[float]:
        sets = [weak_iv_set(fit, x, y, Z=Z, test=test) for test in ("ar", "clr")]
        return [end for found in sets for end in found.intervals[0]]

    return call


def weak_sets_ivmodels(n: int) -> Call:
    from ivmodels import tests

    data = many_instruments(n)
    inverses = [tests.inverse_anderson_rubin_test, tests.inverse_conditional_likelihood_ratio_test]

    def call() -> list[float]:
        ar, clr = (invert(*data) for invert in inverses)
        # The AR set is a quadric, whose ends have no public accessor.
        return [*np.sort(ar._boundary(), axis=None), *clr.boundaries[0]]

    return call


def states(n: int) -> pd.DataFrame:
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(n, 2)), columns=["x", "y"])
    return data.assign(state=data.index // 200, period=data.index % 200)


def wild(n: int) -> Call:
    data = states(n)
    options = {"absorb": ["state", "period"], "covariance": ClusterCovariance("state")}
    fit = IVRegressor(formula="y ~ x", **options).fit(data)
    return lambda: [wild_bootstrap(fit, data, parameter="x", level=None, random_state=0).pvalue]


def wild_pyfixest(n: int) -> Call:
    import pyfixest

    fit = pyfixest.feols("y ~ x | state + period", states(n), vcov={"CRV1": "state"})
    return lambda: [fit.wildboottest(reps=9999, param="x", seed=0)["Pr(>|t|)"]]


def applications(n: int) -> pd.DataFrame:
    """6,000 examiners in 300 offices, and nine years in each office."""
    random = np.random.default_rng(0)
    examiner = random.integers(6000, size=n)
    cell = examiner // 20 * 9 + random.integers(9, size=n)
    v, e = random.normal(size=(2, n))
    x = random.normal(size=6000)[examiner] + v
    return pd.DataFrame({"examiner": examiner, "cell": cell, "x": x, "y": x + v + e})


def examiners(n: int) -> Call:
    data = applications(n)
    model = IVRegressor(formula="y ~ [x ~ C(examiner)]", absorb="cell", debiased=True)
    return lambda: [model.fit(data).params_["x"]]


def examiners_lsmr(n: int) -> Call:
    data = applications(n)

    def call() -> list[float]:
        rows = np.arange(n + 1)
        codes = [pd.factorize(data[name])[0] for name in ("examiner", "cell")]
        dummies = sparse.hstack(
            [sparse.csr_array((np.bincount(c)[c] ** -0.5, c, rows)) for c in codes]
        )
        fitted = dummies @ lsmr(dummies, data["x"], atol=1e-10, btol=1e-10)[0]
        z = fitted - data.groupby("cell")["x"].transform("mean")
        return [z @ data["y"] / (z @ data["x"])]

    return call


def judges(method: str, n: int) -> Call:
    X, y = datasets.make_judges(500, n // 500, random_state=0)
    model = IVRegressor(formula="[x ~ C(judge)]", method=method)
    return lambda: [model.fit(X, y).first_stage_.loc["x", "f_statistic"]]


WORKLOADS = [
    Workload(
        "AR and CLR sets, 200 instruments",
        5000,
        202,
        weak_sets,
        "ivmodels",
        weak_sets_ivmodels,
        2,
        1e-3,
    ),
    # The two draw other samples, so their p-values agree only within the noise of those.
    Workload(
        "wild bootstrap, 200 absorbed periods", 10_000, 4, wild, "pyfixest", wild_pyfixest, 3, 0.1
    ),
    Workload(
        "2SLS, 6,000 examiners, 2,700 absorbed levels",
        35_000,
        4,
        examiners,
        "SciPy's lsmr",
        examiners_lsmr,
        0.1,
    ),
    Workload(
        "JIVE, 500 judges",
        50_000,
        3,
        partial(judges, "jive"),
        "our 2SLS",
        partial(judges, "2sls"),
        0.33,
    ),
]
