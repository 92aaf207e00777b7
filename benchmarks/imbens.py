"""Tables 3 to 5 of Imbens (2002) beside the published figures, and a trial of conventions."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.common import publish, replicate, replications
from skgmm import GELEstimator, GMMEstimator, RobustCovariance, datasets
from skgmm.moments import DynamicPanel

PERIODS = range(3, 12)
FIGURES = ("median bias", "median absolute error", "90% coverage", "95% coverage")
# By method, moments and theta: the four figures in hundredths, for 3 to 11 periods.
PUBLISHED = {
    ("twostep", "differences", 0.9): "3 -11 -9 -7 -5 -5 -4 -3 -3 / 46 21 14 10 7 6 5 4 4 / "
    "92 86 85 84 81 82 79 76 78 / 94 91 92 90 88 88 88 86 86",
    ("twostep", "all", 0.9): "0 0 0 0 0 0 0 0 0 / 4 3 2 2 2 1 1 1 1 / "
    "88 85 82 80 80 79 78 79 76 / 92 91 89 87 85 86 86 88 84",
    ("twostep", "differences", 0.5): "1 0 0 0 0 0 0 0 0 / 8 4 3 2 2 2 1 1 1 / "
    "93 89 91 91 90 89 87 88 88 / 97 94 95 95 94 94 94 93 94",
    ("twostep", "all", 0.5): "0 0 0 0 0 0 0 0 0 / 5 3 2 1 1 1 1 1 1 / "
    "91 88 88 91 91 90 89 90 90 / 95 94 94 95 96 96 95 94 94",
    ("iterated", "differences", 0.9): "0 -11 -9 -7 -5 -4 -4 -3 -3 / 46 21 14 10 7 6 5 4 4 / "
    "91 86 85 83 82 83 79 78 79 / 94 90 91 90 88 89 88 87 87",
    ("iterated", "all", 0.9): "0 0 0 0 0 0 0 0 0 / 4 3 2 2 2 2 1 1 1 / "
    "89 84 80 79 78 77 76 76 74 / 93 89 87 85 83 83 83 84 83",
    ("iterated", "differences", 0.5): "1 0 -1 0 0 0 0 0 0 / 8 4 3 2 2 1 1 1 1 / "
    "93 90 91 90 91 89 88 88 88 / 96 95 95 95 95 95 94 93 94",
    ("iterated", "all", 0.5): "0 0 0 0 0 0 0 0 0 / 5 2 2 1 1 1 1 1 1 / "
    "91 89 89 90 90 89 88 88 88 / 95 94 94 95 94 94 94 94 94",
    ("et", "differences", 0.9): "3 -1 0 0 0 0 1 0 0 / 46 24 14 10 7 5 5 4 3 / "
    "92 91 92 89 88 88 85 88 85 / 94 94 96 95 95 93 93 93 92",
    ("et", "all", 0.9): "0 0 0 0 0 0 0 0 0 / 5 3 3 2 2 1 1 1 1 / "
    "87 86 84 86 88 86 87 88 87 / 91 90 90 91 93 92 91 93 93",
    ("et", "differences", 0.5): "1 0 0 0 0 0 0 0 0 / 8 5 3 2 2 2 1 1 1 / "
    "93 89 91 91 90 88 87 88 90 / 97 94 95 95 95 95 94 94 94",
    ("et", "all", 0.5): "0 0 0 0 0 0 0 0 0 / 5 3 2 1 1 1 1 1 1 / "
    "90 87 89 90 92 91 90 90 91 / 95 94 94 96 95 96 95 94 95",
}
NARROW = "first period less dispersed"
# What is tried with all the moments, at theta = 0.9 and 9 periods. `h` goes to the model.
CONVENTIONS: dict[tuple[str, str], dict[str, Any]] = {
    ("twostep", "first step h(3)"): {},
    ("twostep", "first step h(2)"): {"h": 2},
    ("twostep", "first step h(1)"): {"h": 1},
    ("twostep", "identity first step"): {"initial_weight": "identity"},
    ("twostep", "errors from the first weight"): {"cov_type": "fixed_weight"},
    ("twostep", "Windmeijer's errors"): {"cov_type": "windmeijer"},
    ("twostep", NARROW): {},
    ("iterated", "standard errors"): {},
    ("iterated", "centred moments"): {"covariance": RobustCovariance()},
    ("iterated", "misspecification-robust errors"): {"cov_type": "misspecified"},
    ("iterated", NARROW): {},
    ("et", "unweighted errors"): {"implied_weights": False},
    ("et", "errors with implied weights"): {},
    ("et", "misspecification-robust errors"): {"cov_type": "misspecified"},
    ("et", NARROW): {},
}


def error_and_ratio(
    panel: pd.DataFrame, method: str, moments: str, theta: float, h: int = 3, **options: Any
) -> tuple[float, float]:
    """Return the estimate's error, also in standard errors; NaN if the fit fails."""
    system = moments == "all"
    model = DynamicPanel("entity", "time", outcome="y", system=system, fit_intercept=False, h=h)
    if method == "et":
        estimator = GELEstimator(model, method=method, **{"implied_weights": True} | options)
    else:
        estimator = GMMEstimator(model, method=method, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # failures are counted in the table
        fit = estimator.fit(panel)
    error = fit.params_.iloc[0] - theta if fit.converged_ else np.nan
    return error, error / fit.std_errors_.iloc[0]


def narrow_start(seed: int) -> pd.DataFrame:
    """The first period lies one shock from the entity's mean, where it should lie 2.3."""
    random = np.random.default_rng(seed)
    y = 0.3 * random.normal(size=(1434, 9))
    for t in range(1, 9):
        y[:, t] += 0.9 * y[:, t - 1]
    y += 3 * random.normal(size=(1434, 1))
    entity, time = np.indices(y.shape).reshape(2, -1)
    return pd.DataFrame({"entity": entity, "time": time, "y": y.ravel()})


def run(seed: int) -> dict[tuple[Any, ...], tuple[float, float]]:
    panels = {
        theta: datasets.make_dynamic_panel(1434, 11, coef=theta, random_state=[seed, k])
        for k, theta in enumerate((0.9, 0.5))
    }
    found: dict[tuple[Any, ...], tuple[float, float]] = {
        (*block, periods): error_and_ratio(panels[block[2]].query(f"time < {periods}"), *block)
        for block in PUBLISHED
        for periods in PERIODS
    }
    for (method, name), options in CONVENTIONS.items():
        panel = narrow_start(seed) if name == NARROW else panels[0.9].query("time < 9")
        found[method, name] = error_and_ratio(panel, method, "all", 0.9, **options)
    return found


def figures(draws: np.ndarray, block: tuple[Any, ...], periods: int) -> list[dict[str, Any]]:
    """Return the four figures, each with its Monte Carlo error and the published value."""
    errors, ratios = draws[np.isfinite(draws).all(axis=1)].T
    count = len(errors)
    # The error of a median is half the distance between the quantiles one error either side.
    band = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(count)
    ours = [(np.median(x), np.ptp(np.quantile(x, band)) / 2) for x in (errors, np.abs(errors))]
    for level in (0.9, 0.95):
        rate = np.mean(np.abs(ratios) <= stats.norm.ppf((1 + level) / 2))
        ours.append((rate, np.sqrt(rate * (1 - rate) / count)))
    published = [int(line.split()[periods - 3]) / 100 for line in PUBLISHED[block].split("/")]
    return [
        {
            "figure": name,
            "ours": value,
            "error": error,
            "Imbens": theirs,
            "failed": len(draws) - count,
        }
        for name, (value, error), theirs in zip(FIGURES, ours, published, strict=True)
    ]


if __name__ == "__main__":
    runs = replicate(run, range(replications(400)), "Imbens")
    draws = {key: np.array([found[key] for found in runs]) for key in runs[0]}
    tables = [
        dict(zip(("method", "moments", "theta", "periods"), (*block, periods), strict=True)) | row
        for block in PUBLISHED
        for periods in PERIODS
        for row in figures(draws[*block, periods], block, periods)
    ]
    publish("imbens", pd.DataFrame(tables).round(4))
    tried = [
        {"method": method, "convention": name} | row
        for method, name in CONVENTIONS
        for row in figures(draws[method, name], (method, "all", 0.9), 9)
    ]
    publish("imbens_conventions", pd.DataFrame(tried).round(4))
