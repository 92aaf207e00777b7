"""A user's subclass of ``MomentModel``: its learning step, its start and its moments."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from types import MappingProxyType
from typing import Any

import numpy as np
from sklearn.base import clone

from skgmm._data.containers import disposable
from skgmm._data.options import as_list
from skgmm._data.results import RowMatcher, call_on_rows
from skgmm._data.sample import Sample
from skgmm._data.table import Table
from skgmm._numerics.layout import Layout
from skgmm._numerics.linalg import Array
from skgmm._problem.problem import Problem
from skgmm._storage import stored
from skgmm._typing import ParameterValues
from skgmm.base import MomentModel, RowInfo
from skgmm.base._overrides import takes_info
from skgmm.exceptions import ModelWarning

from ._crossfit import CrossFitted
from ._function import FunctionDriver, FunctionProblem
from ._user_function import UserFunction, arguments_of, drawn_rows, in_order_of_fit, named_start


@stored("SubclassModelDriver")
class SubclassModelDriver(FunctionDriver):
    """Drives a user's subclass of ``MomentModel``. ``model`` is the driver's own clone."""

    reads_by_name = False  # ``columns()`` gave only names, so other columns may be absent later
    had_names = False  # X was a data frame in ``fit``
    names_by_role: Mapping[str, list[str]] = MappingProxyType({})  # for ``RowInfo.roles``

    def __init__(self, model: Any) -> None:
        super().__init__(model.moments, model.jacobian, model.predict)
        self.model = model

    def bind(self, sample: Sample, theta0: ParameterValues | None, fit: bool) -> Problem:
        if self.model.simulates and sample.frequency and "sample_weight" in sample.tables:
            raise ValueError(
                "Frequency weights would count each row's simulated draws many times over. Repeat "
                "the rows, so that each has its own."
            )
        return super().bind(sample, theta0, fit)

    def learners(self) -> dict[str, CrossFitted]:
        attributes = vars(self.model).items()
        return {
            name.rstrip("_"): value for name, value in attributes if isinstance(value, CrossFitted)
        }

    def counterfactual(self, theta: Array, sample: Sample, changed: Sample) -> Array:
        method = getattr(type(self.model), "counterfactual", None)
        if not callable(method):
            return self.predict(theta, changed)
        data, positions = self._counterfactual_data(sample, changed)
        outcomes = np.full(len(sample), np.nan)
        outcomes[positions] = self._call(self.model.counterfactual, theta, data).ravel()
        return outcomes

    def counterfactual_gradient(
        self, theta: Array, sample: Sample, changed: Sample, weights: Array
    ) -> Array | None:
        # The formula describes the methods of one class, and not those of its subclasses.
        if "_counterfactual_gradient" not in vars(type(self.model)):
            return None
        data, positions = self._counterfactual_data(sample, changed)
        return self.model._counterfactual_gradient(theta, *data, weights[positions])

    def _counterfactual_data(self, sample: Sample, changed: Sample) -> tuple[list[Any], Array]:
        """Return X, y and the changed X for the model, and the positions of their rows."""
        X, y = self._x_and_y(self._as_in_fit(sample))
        return [X, y, self._as_in_fit(changed).X.for_function()], np.arange(len(sample))

    def _call(self, method: Callable[..., Any], theta: Array, data: list[Any]) -> Array:
        return call_on_rows(lambda *arguments: method(theta.copy(), *arguments), data)

    def _columns_read(self, sample: Sample) -> list[str] | None:
        self.had_names = sample.X.named
        if (chosen := self.model.columns()) is None:
            return None
        self.reads_by_name = all(isinstance(key, str) for key in as_list(chosen))
        return sample.X.select(chosen, "columns()")

    def _as_in_fit(self, sample: Sample) -> Sample:
        if self.had_names and not sample.X.named:
            # An array has been matched to the columns of ``fit`` by position. The model may ask for
            # those by name.
            named = Table(sample.X.whole().frame(), "X").take(sample.X.rows)
            sample = replace(sample, tables=sample.tables | {"X": named})
        return in_order_of_fit(sample, self.columns, self.reads_by_name)

    def _x_and_y(self, sample: Sample) -> list[Any]:
        return x_and_y(sample)

    def _info(self, layout: Layout) -> RowInfo:
        info = RowInfo(layout)
        info.roles = {role: list(names) for role, names in self.names_by_role.items()}
        return info

    def _function_of(
        self, sample: Sample, layout: Layout, theta0: ParameterValues | None, fit: bool
    ) -> tuple[UserFunction, ParameterValues | None]:
        data = self._x_and_y(sample)
        if not fit:
            return _moments_of(self.model, data, layout), theta0
        info = self._info(layout)
        function, start = _learn_and_start(self.model, data, info)
        sample.warnings.extend(map(ModelWarning, info._warnings))
        if learns(self.model) and not self.model.orthogonal:
            sample.notes.append(
                f"The standard errors take what {type(self.model).__name__} has learnt as known. "
                "skgmm.inference.bootstrap repeats that step, and so allows for it."
            )
        return function, start

    def _prepare_resampling(self, problem: FunctionProblem, sample: Sample) -> None:
        problem.learns = learns(self.model)
        if problem.learns and problem.layout.n_rows < len(sample):
            raise ValueError(
                "A model that learns must return one row of moments for each row of X. Make the "
                "lags columns of X, with skgmm.preprocessing.Lags."
            )
        problem.relearn = partial(self._relearn, sample, problem.names)

    def _relearn(
        self, sample: Sample, names: list[str], index: Array, layout: Layout
    ) -> UserFunction:
        data = drawn_rows(self._x_and_y(sample), index)
        function, start = _learn_and_start(clone(self.model), data, self._info(layout))
        if named_start(start)[0] != names:
            raise ValueError("The model has other parameters on this resample than on the data.")
        return function


def learns(model: MomentModel) -> bool:
    """Tell whether the model defines ``learn(X, y, info)``."""
    method = getattr(type(model), "learn", None)
    return method is not MomentModel.learn and callable(method) and takes_info(method, 2)


def x_and_y(sample: Sample) -> list[Any]:
    return [*arguments_of(sample), None][:2]


def _learn_and_start(
    model: MomentModel, data: list[Any], info: RowInfo
) -> tuple[UserFunction, ParameterValues | None]:
    """Run the model's ``learn``, if any. Return its moment function and its starting values."""
    if learns(model):
        model.learn(disposable(data[0]), disposable(data[1]), info)
    function = _moments_of(model, data, info._layout)
    X, y = map(disposable, function.arguments)
    return function, model.start(X, y)


def _moments_of(model: MomentModel, data: list[Any], layout: Layout) -> UserFunction:
    """Bind ``model.moments`` to the data. For a model that learns, ``prepare`` X first."""
    X, y = data
    if learns(model):
        X = model.prepare(disposable(X), disposable(y))
        positions = RowMatcher(data).find_rows(X, lambda others: model.prepare(*others))
        is_matched = layout.multipliers is not None or layout.clusters or layout.columns
        if positions is not None and (y is not None or is_matched):
            raise ValueError(
                f"{type(model).__name__}.prepare returned the rows in another order, so they no "
                "longer belong to y, the weights or the clusters. Keep the order, and sort X "
                "before fit."
            )
    return UserFunction(model.moments, [X, y], "moment function")
