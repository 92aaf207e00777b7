"""The workloads of the speed benchmark.

A contestant takes a number of rows, prepares its input, and returns the call to be timed. That call
returns the numbers that must agree: a covariance, or estimates with their standard errors.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from skgmm import GELEstimator, GMMEstimator, HACCovariance, IVRegressor, datasets
from skgmm.covariance import RobustCovariance
from skgmm.moments import DynamicPanel, LinearIV

Call = Callable[[], Any]


@dataclass(frozen=True)
class InR:
    """A peer in R: code that turns the frame `d` into the function `run`."""

    data: Callable[[int], pd.DataFrame]
    code: str


@dataclass(frozen=True)
class Workload:
    name: str
    n: int
    width: int  # columns of input, for the floor
    ours: Callable[[int], Call]
    peer_name: str
    peer: Callable[[int], Call] | InR
    target: float | None = None
    tol: float = 1e-6  # in standard errors for estimates, and otherwise relative


def linear_data(
    n: int, controls: int = 8, endogenous: int = 2, instruments: int = 10, seed: int = 0
) -> tuple[pd.DataFrame, dict[str, list[str]]]:
    rng = np.random.default_rng(seed)
    w, z, u = rng.normal(size=(controls, n)), rng.normal(size=(instruments, n)), rng.normal(size=n)
    slopes = np.random.default_rng(1).normal(scale=0.4, size=(endogenous, instruments))
    x = slopes @ z + 0.2 * w.sum(axis=0) + 0.5 * u + rng.normal(size=(endogenous, n))
    y = 1 + 0.5 * x.sum(axis=0) + 0.1 * w.sum(axis=0) + u * np.sqrt(0.5 + 0.5 * z[0] ** 2)
    parts = {"exogenous": ("w", w), "endogenous": ("x", x), "instruments": ("z", z)}
    columns = {f"{stem}{k}": row for stem, rows in parts.values() for k, row in enumerate(rows)}
    roles = {role: [f"{stem}{k}" for k in range(len(rows))] for role, (stem, rows) in parts.items()}
    return pd.DataFrame(columns | {"y": y}), roles


def numbers(fit: Any) -> list[Any]:
    return [fit.params_, fit.std_errors_]


def series(n: int, q: int) -> np.ndarray:
    rows = np.random.default_rng(0).normal(size=(n + 1, q))
    return rows[1:] + 0.5 * rows[:-1]


def hac(kernel: str, bandwidth: int, q: int, n: int) -> Call:
    rows = series(n, q)
    return lambda: HACCovariance(kernel, bandwidth, center=False).fit(rows).covariance_


def hac_statsmodels(n: int) -> Call:
    from statsmodels.stats.sandwich_covariance import S_hac_simple

    rows = series(n, 20)
    return lambda: S_hac_simple(rows, nlags=49) / n


def hac_arch(n: int) -> Call:
    from arch.covariance.kernel import QuadraticSpectral

    rows = series(n, 10)
    return lambda: QuadraticSpectral(rows, bandwidth=10, center=False).cov.long_run


def iv(n: int, endogenous: int = 2, **options: Any) -> Call:
    data, roles = linear_data(n, endogenous=endogenous)
    return lambda: numbers(IVRegressor(**roles, **options).fit(data, data["y"]))


def iv_linearmodels(
    model: str, options: dict[str, Any], fit_options: dict[str, Any], n: int
) -> Call:
    import linearmodels.iv

    data, roles = linear_data(n)
    exogenous = data.assign(intercept=1.0)[["intercept", *roles["exogenous"]]]
    parts = data["y"], exogenous, data[roles["endogenous"]], data[roles["instruments"]]

    def call() -> Any:
        fit = getattr(linearmodels.iv, model)(*parts, **options).fit(**fit_options)
        return [fit.params, fit.std_errors]

    return call


def with_factors(n: int) -> tuple[pd.DataFrame, dict[str, list[str]]]:
    data, roles = linear_data(n, endogenous=1)
    firm, year = np.random.default_rng(2).integers([n // 100, 500], size=(n, 2)).T
    return data.assign(firm=firm, year=year, y=data["y"] + np.sin(firm) + np.cos(year)), roles


def absorbed(n: int) -> Call:
    data, roles = with_factors(n)
    estimator = IVRegressor(**roles, absorb=["firm", "year"], debiased=True)
    return lambda: numbers(estimator.fit(data, data["y"]))


def iv_pyfixest(n: int, absorb: bool = False) -> Call:
    import pyfixest

    data, roles = with_factors(n) if absorb else linear_data(n, endogenous=1)
    controls, instruments = (" + ".join(roles[role]) for role in ("exogenous", "instruments"))
    formula = f"y ~ {controls} {'| firm + year' * absorb} | x0 ~ {instruments}"
    order = ["Intercept"] * (not absorb) + roles["exogenous"] + ["x0"]

    def call() -> Any:
        fit = pyfixest.feols(formula, data, vcov="hetero")
        return [fit.coef()[order], fit.se()[order]]

    return call


def el(n: int) -> Call:
    data, roles = linear_data(n, 2, 2, 7)
    estimator = GELEstimator(LinearIV(**roles))
    return lambda: numbers(estimator.fit(data, data["y"]))


EL_IN_R = """
library(gmm)
g <- y ~ w0 + w1 + x0 + x1
h <- ~ w0 + w1 + z0 + z1 + z2 + z3 + z4 + z5 + z6
run <- function() {
  fit <- gel(g, h, data = d, type = "EL", optlam = "Wu", optfct = "nlminb")
  vcov(fit)  # timed, but weighted by the implied probabilities; the plain errors are compared
  G <- crossprod(model.matrix(h, d), model.matrix(g, d))
  rbind(coef(fit), sqrt(diag(solve(crossprod(G, solve(crossprod(fit$gt), G))))))
}
"""


def count_data(n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    data, roles = linear_data(n, 2, 2, 7)
    x, z = (
        np.column_stack([np.ones(n), data[roles["exogenous"] + roles[role]]])
        for role in ("endogenous", "instruments")
    )
    return x, z, np.random.default_rng(3).poisson(np.exp(x @ [0.5, 0.1, -0.1, 0.2, -0.2])) * 1.0


def exponential(n: int) -> Call:
    x, z, y = count_data(n)

    def moments(theta: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return z * (y - np.exp(x @ theta))[:, None]

    gmm = GMMEstimator(moments, np.zeros(5), covariance=RobustCovariance(center=False))
    return lambda: numbers(gmm.fit(x, y))


def exponential_statsmodels(n: int) -> Call:
    from statsmodels.sandbox.regression.gmm import GMM

    x, z, y = count_data(n)

    class Model(GMM):
        def momcond(self, theta: np.ndarray) -> np.ndarray:
            return z * (y - np.exp(x @ theta))[:, None]

    def call() -> Any:
        options = {"wargs": {"centered": False}, "optim_args": {"disp": 0}}
        fit = Model(y, x, z, k_moms=10, k_params=5).fit(np.zeros(5), maxiter=2, **options)
        return [fit.params, fit.bse]

    return call


def panel_data(n: int) -> pd.DataFrame:
    return datasets.make_dynamic_panel(n // 10, 10, random_state=0)


def panel(n: int) -> Call:
    data, model = panel_data(n), DynamicPanel("entity", "time", outcome="y")
    return lambda: numbers(GMMEstimator(model, cov_type="windmeijer").fit(data))


PANEL_IN_R = """
library(plm)
run <- function() {
  fit <- pgmm(y ~ lag(y, 1) | lag(y, 2:99), pdata.frame(d, c("entity", "time")),
              effect = "individual", model = "twosteps")
  rbind(coef(fit), sqrt(diag(vcovHC(fit))))
}
"""

KERNEL = {"kernel": "bartlett", "bandwidth": 29}
TWO_SLS = partial(iv_linearmodels, "IV2SLS", {}, {})
WORKLOADS = [
    Workload(
        "HAC Bartlett, 20 columns, b = 50",
        10**6,
        20,
        partial(hac, "bartlett", 50, 20),
        "statsmodels",
        hac_statsmodels,
        10,
    ),
    Workload(
        "HAC quadratic spectral, 10 columns, b = 10",
        20_000,
        10,
        partial(hac, "quadratic_spectral", 10, 10),
        "arch",
        hac_arch,
        300,
    ),
    Workload(
        "2SLS robust, one endogenous",
        10**6,
        20,
        partial(iv, endogenous=1, debiased=True),
        "pyfixest",
        iv_pyfixest,
        12,
    ),
    Workload("2SLS robust", 10**6, 21, iv, "linearmodels", TWO_SLS, 12),
    Workload("2SLS robust, small", 500, 21, iv, "linearmodels", TWO_SLS, 4),
    Workload(
        "two-step GMM, Bartlett b = 30",
        200_000,
        21,
        partial(
            iv,
            method="twostep",
            covariance=HACCovariance("bartlett", 30, center=False),
            cov_type="sandwich",
        ),
        "linearmodels",
        partial(
            iv_linearmodels,
            "IVGMM",
            {"weight_type": "kernel", **KERNEL},
            {"cov_type": "kernel", **KERNEL},
        ),
        15,
    ),
    Workload(
        "CUE",
        50_000,
        21,
        partial(iv, method="cue"),
        "linearmodels",
        partial(iv_linearmodels, "IVGMMCUE", {}, {}),
        15,
        1e-3,
    ),
    Workload(
        "EL, p = 5, q = 10",
        10_000,
        12,
        el,
        "R gmm",
        InR(lambda n: linear_data(n, 2, 2, 7)[0], EL_IN_R),
        50,
        1e-3,
    ),
    Workload(
        "exponential mean from a function, p = 5, q = 10",
        100_000,
        16,
        exponential,
        "statsmodels",
        exponential_statsmodels,
        1.5,
        1e-2,
    ),
    Workload(
        "dynamic panel of 10 periods, Windmeijer",
        50_000,
        3,
        panel,
        "R plm",
        InR(panel_data, PANEL_IN_R),
    ),
    Workload(
        "2SLS absorbing n/100 and 500 levels",
        10**6,
        22,
        absorbed,
        "pyfixest",
        partial(iv_pyfixest, absorb=True),
        tol=1e-4,
    ),
]
