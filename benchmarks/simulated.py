"""SimulatedMoments beside estimagic, on an MA(1) with the same draws and the same weight."""

from __future__ import annotations

import time

import estimagic
import numpy as np
import optimagic
import pandas as pd

from benchmarks.common import publish, replications
from skgmm import GMMEstimator, HACCovariance, datasets
from skgmm.moments import SimulatedMoments
from tests.simulations import autocovariances, moving_average

HAC = HACCovariance("parzen", 6)
START = {"ma": 0.2, "sigma": 1.0}


def run(seed: int) -> dict[str, list[float]]:
    """Return each one's estimate of the MA coefficient, its standard error and the seconds."""
    x = datasets.make_arma(1000, ma=[0.4], random_state=seed).to_numpy()
    rows = autocovariances(x)
    covariance = HAC.fit(rows).covariance_ / len(rows)
    model = SimulatedMoments(
        moving_average, autocovariances, START, n_simulations=2, random_state=seed
    )
    began = time.perf_counter()
    ours = GMMEstimator(
        model,
        method="onestep",
        initial_weight=np.linalg.inv(covariance),
        covariance=HAC,
        bounds={"ma": (-1, 1)},
    )
    ours.fit(x)
    middle = time.perf_counter()
    theirs = estimagic.estimate_msm(
        lambda theta: (rows - model.moments(theta, x, None)).mean(axis=0),
        rows.mean(axis=0),
        covariance,
        np.array(list(START.values())),
        optimize_options="scipy_lbfgsb",
        weights="optimal",
        bounds=optimagic.Bounds(np.array([-1, -np.inf]), np.array([1, np.inf])),
    )
    error = theirs.se()[0]
    return {
        "skgmm": [ours.params_["ma"], ours.std_errors_["ma"], middle - began],
        "estimagic": [theirs.params[0], error, time.perf_counter() - middle],
    }


if __name__ == "__main__":
    runs = pd.DataFrame([run(seed) for seed in range(replications(300))])
    ours = np.array(runs["skgmm"].tolist())[:, 0]
    table = []
    for name, column in runs.items():
        estimates, errors, seconds = np.array(column.tolist()).T
        table.append(
            {
                "package": name,
                "largest gap in estimates": f"{np.abs(estimates - ours).max():.0e}",
                "spread of estimates": f"{estimates.std():.4f}",
                "mean standard error": f"{errors.mean():.4f}",
                "coverage, %": f"{100 * np.mean(np.abs(estimates - 0.4) < 1.96 * errors):.1f}",
                "median ms": f"{1000 * np.median(seconds):.0f}",
            }
        )
    publish("simulated", pd.DataFrame(table))
