"""The held-out error, projected on instruments that are trusted."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from sklearn.base import BaseEstimator

from skgmm._data.containers import disposable
from skgmm._data.options import check_choice
from skgmm._data.sample import Sample, refs
from skgmm._data.table import Table
from skgmm._numerics.linalg import Array
from skgmm._storage import stored
from skgmm._typing import Columns, TableLike
from skgmm.estimators._unwrap import record_of
from skgmm.moments._column_roles import ONE
from skgmm.moments._linear.design import Design, shifts_of
from skgmm.moments._linear.plan import Planner, orthonormal

from ._scorer import Scorer

_PREDICTION = "the prediction"


@stored("ProjectedErrorScorer")
@dataclass(frozen=True)
class ProjectedErrorScorer(Scorer):
    """Minus the mean squared held-out residual, projected on trusted instruments.

    With residuals u and the projection P, it is minus the sum of ``u[i] * P[i, j] * u[j]`` over
    i != j, divided by n. The terms i = j would add a multiple of the plain squared error, which
    favours OLS. It compares any regressors, whatever moments they were fitted with.

    Parameters
    ----------
    instruments : columns of X
        The trusted instruments and the exogenous controls. A constant is added.
    missing : {"raise", "drop"}, default="raise"
        Whether incomplete rows are an error or are left out.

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

    instruments: Columns
    missing: str = "raise"

    def __call__(
        self,
        estimator: BaseEstimator,
        X: TableLike,
        y: TableLike | None = None,
        sample_weight: TableLike | None = None,
    ) -> float:
        if y is None:
            raise ValueError("ProjectedErrorScorer needs y, to form the residuals.")
        table = Table(X, "X", sparse_ok=True)
        others = {
            "y": y,
            _PREDICTION: estimator.predict(disposable(X)),
            "sample_weight": sample_weight,
        }
        missing = check_choice("missing", self.missing, ["raise", "drop"])
        frequency = False
        with suppress(TypeError):  # another library's regressor has no kinds of weights
            frequency = record_of(estimator).options.frequency
        sample = Sample.read(table, others, missing, frequency)
        columns = refs("X", table.select(self.instruments, "instruments"))
        if not columns:
            raise ValueError("ProjectedErrorScorer needs at least one trusted instrument.")
        sample = sample.complete(columns + sample.columns("y") + sample.columns(_PREDICTION))
        layout = sample.layout()
        values = [sample.numbers(ref) for ref in columns]
        design = Design(values, shifts_of(values), layout.multipliers)
        planner = Planner(design, columns, design.rounding(), [])
        positions = planner.positions([ONE, *planner.kept([ONE], columns, "")])
        # With B the orthonormal instruments, u'Pu = |B'u|^2 and P_ii = |B_i|^2. The result is
        #     sum(P_ii u_i^2) - u'Pu.
        root_shares = np.sqrt(layout.weighted_shares)
        basis = orthonormal(design, positions)[0].T @ design.dense * root_shares
        residuals = _residuals(estimator, sample) * root_shares[:, None]
        leverages = np.sum(basis**2, axis=0) / (1 if layout.counts is None else layout.counts)
        diagonal = leverages @ np.sum(residuals**2, axis=1)
        return float(diagonal - np.sum((basis @ residuals) ** 2))


def _residuals(estimator: BaseEstimator, sample: Sample) -> Array:
    y = sample.tables["y"]
    prediction = sample.tables[_PREDICTION]
    predicted = prediction.matrix(prediction.names)
    if predicted.shape[1] > 1:
        with suppress(TypeError):  # another library's regressor does not name its outcomes
            predicted = predicted[:, record_of(estimator).predicted_columns(y)]
    return y.matrix(y.names) - predicted
