"""A boosted first stage against linear 2SLS, when the true first stage is nonlinear."""

from __future__ import annotations

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.model_selection import cross_val_predict

from benchmarks.common import publish, replicate, replications
from skgmm import IVRegressor, datasets
from skgmm.preprocessing import LearnedInstruments

ROLES = {"endogenous": "x", "exogenous": "w"}
TREES = HistGradientBoostingRegressor(max_iter=40, max_depth=3, learning_rate=0.2)


def run(seed: int) -> dict[str, tuple[float, bool]]:
    X, y = datasets.make_nonlinear_first_stage(1000, random_state=seed)
    data = LearnedInstruments(TREES, **ROLES).fit_transform(X)
    data["prediction"] = cross_val_predict(TREES, X[["z0", "z1", "w"]], X["x"])
    choices = {
        "linear 2SLS": ["z0", "z1"],
        "LearnedInstruments": "x_instrument",
        "cross-fitted prediction, controls left in": "prediction",
    }
    fits = {name: IVRegressor(instruments=z, **ROLES).fit(data, y) for name, z in choices.items()}
    return {
        name: (fit.params_["x"] - 1, fit.wald_test("x = 1").pvalue > 0.05)
        for name, fit in fits.items()
    }


if __name__ == "__main__":
    rows = []
    for name, column in pd.DataFrame(replicate(run, range(replications(500)), "learned")).items():
        errors, covered = np.array(column.tolist()).T
        rows.append(
            (
                name,
                f"{errors.mean():.3f}",
                f"{np.sqrt(np.mean(errors**2)):.3f}",
                f"{100 * covered.mean():.1f}",
            )
        )
    publish("learned", pd.DataFrame(rows, columns=["instrument", "bias", "RMSE", "coverage, %"]))
