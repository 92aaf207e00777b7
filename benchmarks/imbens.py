"""The theta = 0.9 blocks of tables 3 to 5 of Imbens (2002), beside the published figures."""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.common import publish, replicate, replications
from skgmm import GELEstimator, GMMEstimator, datasets
from skgmm.moments import DynamicPanel

THETA, PERIODS = 0.9, range(3, 12)
# In hundredths, for 3 to 11 periods: the median bias, and the coverage of 90% and 95% intervals.
PUBLISHED = {
    ("twostep", False): (
        "3 -11 -9 -7 -5 -5 -4 -3 -3",
        "92 86 85 84 81 82 79 76 78",
        "94 91 92 90 88 88 88 86 86",
    ),
    ("twostep", True): (
        "0 0 0 0 0 0 0 0 0",
        "88 85 82 80 80 79 78 79 76",
        "92 91 89 87 85 86 86 88 84",
    ),
    ("iterated", False): (
        "0 -11 -9 -7 -5 -4 -4 -3 -3",
        "91 86 85 83 82 83 79 78 79",
        "94 90 91 90 88 89 88 87 87",
    ),
    ("iterated", True): (
        "0 0 0 0 0 0 0 0 0",
        "89 84 80 79 78 77 76 76 74",
        "93 89 87 85 83 83 83 84 83",
    ),
    ("et", False): (
        "3 -1 0 0 0 0 1 0 0",
        "92 91 92 89 88 88 85 88 85",
        "94 94 96 95 95 93 93 93 92",
    ),
    ("et", True): ("0 0 0 0 0 0 0 0 0", "87 86 84 86 88 86 87 88 87", "91 90 90 91 93 92 91 93 93"),
}


def run(seed: int) -> list[tuple[str, bool, int, float, float]]:
    panel, rows = datasets.make_dynamic_panel(1434, max(PERIODS), coef=THETA, random_state=seed), []
    for method, system in PUBLISHED:
        model = DynamicPanel("entity", "time", outcome="y", system=system, fit_intercept=False)
        estimator = (GELEstimator if method == "et" else GMMEstimator)(model, method=method)
        for periods in PERIODS:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # failures are counted in the table
                fit = estimator.fit(panel[panel["time"] < periods])
            error = fit.params_.iloc[0] - THETA if fit.converged_ else np.nan
            rows.append((method, system, periods, error, error / fit.std_errors_.iloc[0]))
    return rows


def describe(group: pd.DataFrame, published: list[float]) -> dict[str, str]:
    """Star a figure that is further from the published one than chance and rounding allow."""
    errors, ratios = group.dropna()["error"], group.dropna()["ratio"].abs()
    count = len(errors)
    # Half the distance between the order statistics a standard error either side of the median.
    ours = [
        (errors.median(), np.ptp(errors.quantile(0.5 + np.array([-0.5, 0.5]) / count**0.5)) / 2)
    ]
    for level in (0.9, 0.95):
        rate = np.mean(ratios <= stats.norm.ppf((1 + level) / 2))
        ours.append((rate, np.sqrt(rate * (1 - rate) / count)))
    cells = {}
    for label, (value, error), theirs in zip(
        ("median bias", "90% covers", "95% covers"), ours, published, strict=True
    ):
        differs = abs(value - theirs) > 3 * error * np.sqrt(1 + count / 10_000) + 0.005
        cells[label] = f"{value:.3f} ({error:.3f})"
        cells[f"Imbens, {label.split()[0]}"] = f"{theirs:.2f}" + " \\*" * bool(differs)
    return cells | {"failed": str(len(group) - count)}


if __name__ == "__main__":
    runs = replicate(run, range(replications(1000)), "Imbens")
    results = pd.DataFrame(
        [row for rows in runs for row in rows], columns=["method", "system", "T", "error", "ratio"]
    )
    table = []
    for (method, system, periods), group in results.groupby(["method", "system", "T"], sort=False):
        published = [int(line.split()[periods - 3]) / 100 for line in PUBLISHED[method, system]]
        table.append(
            {"method": method, "moments": "all" if system else "differences", "T": periods}
            | describe(group, published)
        )
    publish("imbens", pd.DataFrame(table))
