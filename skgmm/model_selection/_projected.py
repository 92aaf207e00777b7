"""The held-out error, projected on instruments that are trusted."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._input.options import check_choice
from .._input.sample import Sample, refs
from .._input.table import Table
from ..moments._design import Design, shifts_of
from ..moments._plan import ONE, Planner, orthonormal


@dataclass(frozen=True)
class ProjectedErrorScorer:
    """Minus the mean squared held-out residual, projected on trusted instruments.

    With residuals u and the projection P, it is minus the sum of ``u[i] * P[i, j] * u[j]`` over
    i != j, divided by n. The terms i = j would add a multiple of the plain squared error, which
    favours OLS. It compares any regressors, whatever moments they were fitted with.

    Parameters
    ----------
    instruments : columns of X
        The trusted instruments and the exogenous controls. A constant is added.
    missing : {"raise", "drop"}, default="raise"

    Examples
    --------
    >>> from sklearn.model_selection import GridSearchCV
    >>> from skgmm import IVRegressor
    >>> from skgmm.datasets import make_linear_iv
    >>> from skgmm.model_selection import ProjectedErrorScorer
    >>> X, y = make_linear_iv(5000, invalid=[0, 0, 0.5], random_state=0)
    >>> grid = {"instruments": [["z1"], ["z2"], ["z1", "z2"]]}
    >>> iv = IVRegressor(endogenous="x", exogenous=[])
    >>> GridSearchCV(iv, grid, scoring=ProjectedErrorScorer(["z0"])).fit(X, y).best_params_
    {'instruments': ['z1']}
    """

    instruments: Any
    missing: str = "raise"

    def __call__(self, estimator: Any, X: Any, y: Any) -> float:
        if y is None:
            raise ValueError("ProjectedErrorScorer needs y, to form the residuals.")
        table, missing = Table(X, "X"), check_choice("missing", self.missing, ["raise", "drop"])
        sample = Sample.read(table, {"y": y, "the prediction": estimator.predict(X)}, missing)
        columns = refs("X", table.select(self.instruments, "instruments"))
        if not columns:
            raise ValueError("ProjectedErrorScorer needs at least one trusted instrument.")
        sample = sample.complete(columns + sample.columns("y") + sample.columns("the prediction"))
        actual, predicted = (
            t.matrix(t.names) for t in map(sample.tables.__getitem__, ("y", "the prediction"))
        )
        values = [sample.numbers(ref) for ref in columns]
        design = Design(values, shifts_of(values), None)
        planner = Planner(design, columns, design.rounding(), [])
        positions = planner.positions([ONE, *planner.kept([ONE], columns, "")])
        basis = orthonormal(design, positions)[0].T @ design.dense / np.sqrt(len(sample))
        residuals = actual - predicted
        diagonal = np.sum(basis**2, axis=0) @ np.sum(residuals**2, axis=1)
        return float(diagonal - np.sum((basis @ residuals) ** 2)) / len(sample)
