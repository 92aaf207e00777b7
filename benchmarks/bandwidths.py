"""The coverage and length of the 95% interval with a searched bandwidth, and an automatic one."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

from benchmarks.common import publish, replicate, replications
from skgmm import CosineCovariance, GMMEstimator, HACCovariance, IVRegressor

WIDTHS = {"covariance__bandwidth": [2, 6, 18, 54]}


def iv(covariance: Any) -> IVRegressor:
    return IVRegressor(endogenous="x", instruments="z", exogenous=[], covariance=covariance)


def moments(theta: np.ndarray, X: pd.DataFrame, y: np.ndarray) -> np.ndarray:
    residuals = np.asarray(y) - theta[0] * X["x"].to_numpy()
    return (X["z"].to_numpy() * residuals)[:, None]


@dataclass
class Design:
    """The instrument and the errors all follow one ARMA filter. The slope of x is 1."""

    n: int
    moving: list[float] = field(default_factory=lambda: [1.0])
    auto: list[float] = field(default_factory=lambda: [1.0])
    estimator: Any = field(default_factory=lambda: iv(HACCovariance()))
    grid: dict[str, list[int]] = field(default_factory=lambda: WIDTHS)
    crisis: float = 1.0  # the scale of the errors in the last quarter of the sample

    def draw(self, random: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
        shocks = random.normal(size=(self.n + 300, 3))
        series = lfilter(self.moving, self.auto, shocks, axis=0)[300:]
        z, v, e = (series / series.std()).T
        scale = np.where(np.arange(self.n) < 0.75 * self.n, 1.0, self.crisis)
        x = 1.5 * z + v
        return pd.DataFrame({"z": z, "x": x}), x + scale * (0.6 * v + 0.8 * e)


DESIGNS = {
    "Independent rows": Design(300),
    "AR(1), 0.75": Design(300, auto=[1, -0.75]),
    "AR(1), 0.75, errors four times as large in the last quarter": Design(
        600, auto=[1, -0.75], crisis=4
    ),
    "AR(1), 0.75, prewhitened": Design(
        300, auto=[1, -0.75], estimator=iv(HACCovariance(prewhiten=1))
    ),
    "Overlapping sums of 8, Bartlett, a moment function": Design(
        400,
        moving=[1.0] * 8,
        estimator=GMMEstimator(moments, theta0={"x": 0.0}, covariance=HACCovariance("bartlett")),
    ),
    "Quarterly seasons": Design(500, auto=[1, 0, 0, 0, -0.75]),
    "Quarterly seasons, cosines": Design(
        500,
        auto=[1, 0, 0, 0, -0.75],
        estimator=iv(CosineCovariance()),
        grid={"covariance__n_terms": [8, 16, 32, 64]},
    ),
    "Monthly seasons": Design(720, auto=[1] + [0] * 11 + [-0.7]),
}


def run(name: str, seed: int) -> list[float]:
    """Return whether each interval covers, its length, and whether it warns of distant lags."""
    design = DESIGNS[name]
    X, y = design.draw(np.random.default_rng([list(DESIGNS).index(name), seed]))
    results = []
    for calibrated in (False, True):
        estimator = clone(design.estimator).set_params(calibrated=calibrated)
        for fit in (estimator, GridSearchCV(estimator, design.grid)):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                fit = getattr(fit.fit(X, y), "best_estimator_", fit)
                lower, upper = fit.conf_int().loc["x"]
            warned = any("more distant periods" in str(warning.message) for warning in caught)
            results += [lower < 1 < upper, upper - lower, warned]
    return results


def summarise(name: str, seeds: range) -> dict[str, Any]:
    results = np.array(replicate(partial(run, name), seeds, name)).reshape(len(seeds), 4, 3)
    covers, lengths, warned = np.moveaxis(results, -1, 0)
    rules = ["automatic", "search", "calibrated, automatic", "calibrated, search"]
    row = {"series": name, "periods": DESIGNS[name].n}
    row |= dict(zip(rules, (100 * covers.mean(axis=0)).round(1), strict=True))
    row["length, calibrated"] = np.median(lengths[:, 3] / lengths[:, 2]).round(2)
    row["automatic warns"] = (100 * warned[:, 0].mean()).round(1)
    return row


if __name__ == "__main__":
    seeds = range(replications(300))
    publish("bandwidths", pd.DataFrame([summarise(name, seeds) for name in DESIGNS]))
