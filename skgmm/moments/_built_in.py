"""What the models of this package share."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any

import pandas as pd
from sklearn.exceptions import NotFittedError

from skgmm._data.sample import Sample
from skgmm._data.table import Table
from skgmm._drivers.model import ModelDriver
from skgmm._numerics.linalg import Array
from skgmm.base import MomentModel


class BuiltInModel(MomentModel):
    """A model whose own driver has shortcuts, and must agree with ``start`` and ``moments``."""

    _started: ModelDriver | None = None

    @abstractmethod
    def _fast_driver(self) -> ModelDriver:
        """Return the driver with the shortcuts."""

    def _driver(self) -> ModelDriver:
        # The shortcuts know nothing of moments that a subclass has changed.
        kind = type(self)
        changed = (kind.start, kind.moments) != (BuiltInModel.start, BuiltInModel.moments)
        return super()._driver() if changed else self._fast_driver()

    def start(self, X: Any, y: Any = None) -> dict[str, float]:
        """Learn the model from these rows, and return starting values.

        An estimator does this for itself. It is for building another model on this one.

        Parameters
        ----------
        X : array-like or data frame
            Complete training rows.
        y : array-like, optional
            Their outcomes.

        Returns
        -------
        dict
            From the name of each parameter to a number.
        """
        self._started = self._fast_driver()
        problem = self._started.bind(Sample.read(Table(X, "X"), {"y": y}), None, fit=True)
        return dict(zip(problem.names, problem.start.tolist(), strict=True))

    def moments(self, theta: Array, X: Any, y: Any = None) -> pd.DataFrame:
        """Return the moments of each row, after :meth:`start`.

        Parameters
        ----------
        theta : ndarray of shape (p,)
            The parameters, in the order of :meth:`start`.
        X : array-like or data frame
            Complete rows.
        y : array-like, optional
            Their outcomes.

        Returns
        -------
        DataFrame of shape (n, q)
        """
        if self._started is None:
            raise NotFittedError("Call start first, so that the model learns its columns.")
        problem = self._started.bind(Sample.read(Table(X, "X"), {"y": y}), theta, fit=False)
        rows = problem.moments(pd.Series(theta, dtype=float).to_numpy()) @ problem.basis
        return pd.DataFrame(rows, problem.row_labels, problem.moment_names)
