"""What the models of this package share."""

from __future__ import annotations

import warnings
from abc import abstractmethod
from dataclasses import replace
from typing import Any, ClassVar

import pandas as pd
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from skgmm._data.sample import Labels, Sample, distinct_warnings
from skgmm._data.table import Table
from skgmm._numerics.linalg import Array
from skgmm._problem.model import ModelDriver
from skgmm._problem.problem import Problem
from skgmm._storage import stored
from skgmm.base import MomentModel

from ._function import SubclassModelDriver


class BuiltInModel(MomentModel):
    """A model whose own driver has shortcuts, and must agree with ``start`` and ``moments``."""

    # The arguments that make a row's moments depend on the other rows and their weights.
    _across_rows: ClassVar[tuple[str, ...]] = ()
    _labels = Labels()  # the columns that an estimator's covariance has taken
    _started: ModelDriver | None = None

    @abstractmethod
    def _fast_driver(self) -> ModelDriver:
        """Return the driver with the shortcuts."""

    def _driver(self) -> ModelDriver:
        # The shortcuts know nothing of moments that a subclass has changed.
        kind = type(self)
        if (kind.start, kind.moments) == (BuiltInModel.start, BuiltInModel.moments):
            return self._fast_driver()
        if given := [name for name in self._across_rows if getattr(self, name) is not None]:
            raise ValueError(
                f"{kind.__name__} has its own start or moments, which see neither weights nor "
                f"clusters, and {given[0]} needs both. Make those columns plain controls."
            )
        return ChangedModelDriver(clone(self))

    def start(self, X: Any, y: Any = None) -> dict[str, float]:
        """Learn the model from these rows, and return starting values.

        An estimator does this for itself. It is for building another model on this one. Absorbed
        effects and learned controls are then fitted without weights, and not counted anywhere.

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
        sample = replace(Sample.read(Table(X, "X"), {"y": y}), labels=self._labels)
        problem = self._started.bind(sample, None, fit=True)
        for message in distinct_warnings(sample.warnings):
            warnings.warn(message, stacklevel=2)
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


@stored("ChangedModelDriver")
class ChangedModelDriver(SubclassModelDriver):
    """Drives a subclass with its own moments, which must leave the covariance its columns."""

    def bind(self, sample: Sample, theta0: Any, fit: bool) -> Problem:
        if fit:
            in_x = tuple(ref for ref in sample.labels.clusters if ref.source == "X")
            self.model._labels = replace(sample.labels, clusters=in_x)
        return super().bind(sample, theta0, fit)


def model_driver(model: MomentModel) -> ModelDriver:
    """Return a driver that has learnt nothing yet, and shares no state with the model."""
    if isinstance(model, BuiltInModel):
        return model._driver()
    return SubclassModelDriver(clone(model))
