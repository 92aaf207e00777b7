"""The share of scattered starts from which two-step GMM reaches the best known optimum."""

from __future__ import annotations

import io
import subprocess
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import publish, replicate, replications
from skgmm import GMMEstimator
from tests.problems import CASES

SLACK = 0.1  # in the criterion, which is about a third of a standard error


def fit(name: str, start: np.ndarray, **options: object) -> GMMEstimator:
    case = CASES[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return GMMEstimator(case.moments, start, **case.options, **options).fit(case.data)


def outcome(name: str, n_init: int, start: np.ndarray) -> np.ndarray:
    """Return whether the fit reported a failure, then its estimates."""
    try:
        found = fit(name, start, n_init=n_init)
    except ValueError:
        return np.append(1, start * np.nan)
    return np.append(not found.converged_, found.params_)


def in_r(name: str, starts: np.ndarray) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder, "data.csv"), CASES[name].data, delimiter=",")
        np.savetxt(Path(folder, "starts.csv"), starts, delimiter=",")
        command = ["Rscript", Path(__file__).with_suffix(".R"), name, folder]
        output = subprocess.run(command, stdout=subprocess.PIPE, check=True, text=True).stdout
    return np.loadtxt(io.StringIO(output), ndmin=2)


def compare(name: str, count: int) -> dict[str, str]:
    case, starts = CASES[name], CASES[name].scattered(count, seed=1)
    runs = {
        "skgmm": np.array(replicate(partial(outcome, name, 1), starts, name)),
        "skgmm, n_init=5": np.array(replicate(partial(outcome, name, 5), starts, name)),
        "R gmm": in_r(name, starts),
    }
    # Every result is judged under one weight: that of the best first step that is known.
    precision = fit(name, case.start, method="onestep", n_init=30).covariance_estimator_.precision_

    def criterion(theta: np.ndarray) -> float:
        with np.errstate(all="ignore"):
            rows = case.moments(theta, case.data)
            return len(rows) * rows.mean(axis=0) @ precision @ rows.mean(axis=0)

    values = {who: np.array([criterion(row[1:]) for row in rows]) for who, rows in runs.items()}
    best, result = np.nanmin(list(values.values())), {"problem": name}
    for who, rows in runs.items():
        reached = values[who] <= best + SLACK
        result[who] = (
            f"{100 * reached.mean():.0f} ({100 * np.mean(~reached & (rows[:, 0] == 0)):.0f})"
        )
    return result


if __name__ == "__main__":
    count = replications(100)
    publish("starts", pd.DataFrame([compare(name, count) for name in CASES]))
