"""The base class of the built-in moment models, and the choice of a driver for any model."""

from __future__ import annotations

import copy
import warnings
from abc import abstractmethod
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import ClassVar, TypeVar

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from skgmm._data.containers import disposable
from skgmm._data.sample import Labels, Sample, distinct_warnings
from skgmm._data.table import Table
from skgmm._numerics.linalg import Array
from skgmm._problem.model import ModelDriver
from skgmm._problem.problem import Problem
from skgmm._storage import stored
from skgmm._typing import ParameterValues, TableLike
from skgmm.base import MomentModel

from ._formula_model import FormulaModelDriver
from ._function import FunctionProblem
from ._subclass import SubclassModelDriver, learns, x_and_y

T = TypeVar("T")


class BuiltInModel(MomentModel):
    """A model with a fast driver, whose results must agree with ``start`` and ``moments``."""

    # The arguments that make a row's moments depend on the other rows and their weights.
    _across_rows: ClassVar[tuple[str, ...]] = ()
    _labels = Labels()  # the cluster, time and other columns that the covariance reads
    _started: ModelDriver | None = None  # the driver that start has fitted
    # While ``ChangedModelDriver.passes_on`` runs: what ``start`` and ``moments`` have returned.
    _returned: list[object] | None = None

    @abstractmethod
    def _fast_driver(self) -> ModelDriver:
        """Return the model's specialised driver, which does not call ``start`` or ``moments``."""

    def start(self, X: TableLike, y: TableLike | None = None) -> dict[str, float]:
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
        sample = replace(self._read(X, y), labels=self._labels)
        problem = self._started.bind(sample, None, fit=True)
        if self._returned is None:  # otherwise the fit itself will give these warnings
            for message in distinct_warnings(sample.warnings):
                warnings.warn(message, stacklevel=2)
        return self._report(dict(zip(problem.names, problem.start.tolist(), strict=True)))

    def moments(self, theta: Array, X: TableLike, y: TableLike | None = None) -> pd.DataFrame:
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
        problem = self._started.bind(self._read(X, y, held_out=True), theta, fit=False)
        rows = problem.moments(pd.Series(theta, dtype=float).to_numpy()) @ problem.basis
        return self._report(pd.DataFrame(rows, problem.row_labels, problem.moment_names))

    def _read(self, X: TableLike, y: TableLike | None, held_out: bool = False) -> Sample:
        sample = Sample.read(Table(X, "X"), {"y": y})
        if self._returned is None:
            return sample
        # Here the rows are not yet cleaned. The parent's driver will refuse the bad ones by name.
        return replace(sample, missing="drop", held_out=held_out)

    def _report(self, result: T) -> T:
        if self._returned is not None:
            self._returned.append(result)
        return result


@stored("ChangedModelDriver")
class ChangedModelDriver(SubclassModelDriver):
    """Drives a subclass of a built-in model that defines ``start``, ``moments`` or ``learn``.

    If the subclass only passes on what its parent returns, the parent's driver does the work, and
    has this one as its ``override``. That is confirmed at the estimate, and on any later rows.
    """

    _started_model: BuiltInModel  # the clone that ``passes_on`` has started

    def _share_labels(self, model: BuiltInModel, sample: Sample) -> None:
        """Tell the model which columns of X the covariance reads, so that it leaves them alone."""
        in_x = tuple(ref for ref in sample.labels.clusters if ref.source == "X")
        model._labels = replace(sample.labels, clusters=in_x)

    def replicas(self, sample: Sample) -> list[ModelDriver]:
        if learns(self.model) or not self.passes_on(sample, None):
            return [self.by_itself()]
        replicas = _fast_driver(clone(self.model)).replicas(sample)
        for replica in replicas:
            replica.override = self
        return replicas

    def by_itself(self) -> ModelDriver:
        """Return this driver, to fit the subclass's own moments. Refuse what those cannot do."""
        model = self.model
        if given := [name for name in model._across_rows if getattr(model, name) is not None]:
            raise ValueError(
                f"{type(model).__name__} has its own start or moments, which see neither weights "
                f"nor clusters, and {given[0]} needs both. Make those columns plain controls."
            )
        return self

    def passes_on(self, sample: Sample, theta: Array | None) -> bool:
        """Tell whether the subclass returns its parent's very results, untouched, on these rows.

        Any other object counts as a change, even one that happens to hold the same numbers here.
        With ``theta=None``, the model is started on these rows, and evaluated at that start.
        """
        X, y = x_and_y(sample)
        model = clone(self.model) if theta is None else copy.copy(self._started_model)
        returned: list[object] = []
        model._returned = returned
        try:
            if theta is None:
                self._share_labels(model, sample)
                expected_start = BuiltInModel.start(copy.copy(model), X, y)
                start = model.start(disposable(X), disposable(y))
                if start is not returned[-1] or start != expected_start:
                    return False
                theta = np.array(list(start.values()))
                self._started_model = model
            expected = BuiltInModel.moments(model, theta, X, y)
            moments = model.moments(theta.copy(), disposable(X), disposable(y))
            return moments is returned[-1] and expected.equals(moments)
        except ValueError:  # fitting the subclass's own moments raises it again, and explains it
            return False
        finally:
            del model._returned

    def bind(self, sample: Sample, theta0: ParameterValues | None, fit: bool) -> Problem:
        if fit:
            self._share_labels(self.model, sample)
        return super().bind(sample, theta0, fit)

    def _prepare_resampling(self, problem: FunctionProblem, sample: Sample) -> None:
        # Do not repeat the built-in start on a resample, unless the model learns. It chooses knots
        # and base levels, and other choices would change the meaning of the parameters.
        if learns(self.model):
            super()._prepare_resampling(problem, sample)


def _fast_driver(model: BuiltInModel) -> ModelDriver:
    driver = model._fast_driver()
    if model.predict is not None:
        driver.own_predict = model.predict
    return driver


def model_driver(model: MomentModel) -> ModelDriver:
    """Return a driver that has learnt nothing yet, and shares no state with the model."""
    if not isinstance(model, BuiltInModel):
        model = clone(model)
        with suppress(Exception):  # fit calls columns() again, and so raises any error in its turn
            columns = model.columns()
            if isinstance(columns, Mapping) and set(columns) == {"formula"}:
                return FormulaModelDriver(model, columns["formula"])
        return SubclassModelDriver(model)
    kind = type(model)
    if learns(model) or (kind.start, kind.moments) != (BuiltInModel.start, BuiltInModel.moments):
        # The shortcuts know nothing of moments that a subclass may have changed.
        return ChangedModelDriver(clone(model))
    return _fast_driver(model if model.predict is None else clone(model))
