"""Moments from code that returns a row per observation: a user's function or method."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from skgmm._data.options import listing
from skgmm._data.sample import Ref, Sample, refs
from skgmm._engine.method import Result
from skgmm._numerics.derivatives import Differences
from skgmm._numerics.layout import Layout, RowMap
from skgmm._numerics.limits import check_square
from skgmm._numerics.linalg import Array, unit_diagonal
from skgmm._numerics.offsets import centring_basis
from skgmm._problem.derived import Derived
from skgmm._problem.diagnostics import Diagnostics
from skgmm._problem.model import ModelDriver
from skgmm._problem.problem import Problem
from skgmm._storage import stored
from skgmm._typing import ParameterValues

from ._user_function import (
    UserFunction,
    arguments_of,
    call_predict,
    column_names,
    in_order_of_fit,
    layout_for,
    named_start,
)


class FunctionProblem(Problem):
    """Rows from a function, times sampling weights; derivatives are numerical unless supplied."""

    differences: Differences
    structure = None
    # relearn(index, layout) fits the model to a resample, and returns its moment function there.
    relearn: Callable[[Array, Layout], UserFunction] | None = None
    learns = False  # if True, each resample repeats the learning step and recomputes the moments

    def __init__(
        self,
        function: UserFunction,
        jacobian: UserFunction | None,
        names: list[str],
        layout: Layout,
        basis: Array | None = None,
    ) -> None:
        assert function.shape is not None
        moment_names = function.columns or [f"g{k}" for k in range(function.shape[1])]
        super().__init__(names, moment_names, layout, basis)
        # The basis is I + N with N^2 = 0 (see ``centring_basis``), so its inverse is I - N.
        self._inverse_basis = None if basis is None else 2 * np.eye(self.q) - basis

        self._unverified = jacobian
        # A supplied Jacobian is the derivative of the unweighted mean, so it is useless with
        # weights. Nor does it keep the digits of a column that lies very far from zero.
        is_usable = layout.multipliers is None and np.abs(self.basis).max() < 1e5
        self._supplied = jacobian if is_usable else None
        self._plain = function
        inverse = self._inverse_basis

        def working(rows: Array) -> Array:
            """Return the weighted working moments, from the function's own."""
            return layout.weigh(rows if inverse is None else rows @ inverse)

        self.working = working
        self.differences = Differences(lambda theta: working(function.uncopied(theta)), len(names))

    @cached_property
    def _reads(self) -> str:
        return self._plain.reads(self.start)

    def resampled(self, index: Array, layout: Layout) -> Problem:
        """Return the problem on the resampled rows ``index``.

        If the model estimates something from the data, call it again on the resampled data, so that
        the bootstrap repeats that step. Otherwise resample the rows of the moments.
        """
        if self.relearn is not None and (self.learns or self._reads != "positions"):
            function = self.relearn(index, layout)
        elif self._reads == "all rows":
            function = self._plain.on_rows(index)
        else:
            return Derived(self, row_map=RowMap.taking(index, self.layout.n_rows, layout))
        if function(self.start).shape != (len(index), self.q):
            raise ValueError("The model has other moments on this resample than on the data.")
        basis = None if self._inverse_basis is None else self.basis
        problem = FunctionProblem(function, None, self.names, layout, basis)
        problem.differences = self.differences.of(problem.differences.function)
        return problem

    def diagnostics(self, result: Result) -> Diagnostics:
        def mean_moments(moments: Array, rows: Array) -> Array:
            return np.linalg.solve(self.basis.T, self.layout.weighted_shares[rows] @ moments)

        theta = result.theta
        is_plain = self.layout.weights is None and self._inverse_basis is None
        unweighted = self.rows(theta) if is_plain else self._plain(theta)
        found = self._plain.diagnose(result, unweighted, mean_moments, self._plain.by_label)
        if result.solution.converged and (names := self._repeated_averages(theta, unweighted)):
            found.cautions += (
                f"The moments {listing(names)} are the same in every row, so the standard errors "
                "miss their sampling error. In place of an average, return each row's own term.",
            )
        return found

    def _repeated_averages(self, theta: Array, rows: Array) -> list[str]:
        """Name the moments that are the same in every row, unless they are exact restrictions."""
        is_constant = rows[0] == rows[-1]
        if is_constant.any():  # which is seldom, so most fits are spared a pass over the rows
            is_constant &= (rows == rows[0]).all(axis=0)
        if is_constant.any() and not is_constant.all():
            # A restriction on the parameters alone has the same value on other rows.
            with suppress(Exception):
                is_constant &= self._plain.on_rows(np.arange(len(rows) // 2))(theta)[0] != rows[0]
        return [self.moment_names[k] for k in np.flatnonzero(is_constant)]

    def rows(self, theta: Array) -> Array:
        return self.differences.at(theta)

    def derivatives(self, theta: Array) -> Iterator[Array]:
        return (self.differences.derivative(theta, j) for j in range(len(theta)))

    def weighted_jacobians(self, theta: Array, weights: Array, precise: bool = True) -> Array:
        return self.differences.jacobian(theta, weights.__matmul__, precise)

    def _jacobian(self, theta: Array, precise: bool) -> Array:
        if self._supplied is None:
            return super()._jacobian(theta, precise)
        jacobian = self._call_jacobian(self._supplied, theta)
        return jacobian if self._inverse_basis is None else self._inverse_basis.T @ jacobian

    def _call_jacobian(self, supplied: UserFunction, theta: Array) -> Array:
        jacobian = supplied(theta)
        q = self.q
        p = len(self.names)
        if jacobian.shape != (q, p) and not (q == 1 and jacobian.shape == (p, 1)):
            raise ValueError(
                f"jacobian must return the {q} x {p} derivative of the mean of the moments, with a "
                f"row per moment; got shape {jacobian.shape}."
            )
        jacobian = jacobian.reshape(q, p)
        # A data frame may name the moments and the parameters, in any order.
        if supplied.index is not None and set(supplied.index) == set(self.moment_names):
            jacobian = jacobian[[supplied.index.index(name) for name in self.moment_names]]
        if supplied.columns is not None and set(supplied.columns) == set(self.names):
            jacobian = jacobian[:, [supplied.columns.index(name) for name in self.names]]
        return jacobian

    def probe(self, theta: Array) -> None:
        super().probe(theta)
        supplied = self._unverified
        self._unverified = None
        if supplied is not None and self.wide_steps is None:
            self._verify(supplied, theta)

    def _verify(self, supplied: UserFunction, start: Array) -> None:
        """Raise if the supplied Jacobian differs from the numerical one near ``start``."""
        # Starts are often zeros, at which a wrong term vanishes. So look a little way off.
        lower = self.differences.lower
        upper = self.differences.upper
        scales = self.scales(start)
        offset = (
            0.01 * np.minimum(scales, np.maximum(np.abs(start), 1)) * np.linspace(1, 2, len(start))
        )
        theta = np.clip(start + np.where(start + offset < upper, offset, -offset), lower, upper)
        unweighted = Differences(self._plain, len(start))
        unweighted.eps = self.differences.eps
        unweighted.configure(lower, upper, np.full(len(start), np.nan))
        theta = theta if np.isfinite(unweighted.at(theta)).all() else start
        given = self._call_jacobian(supplied, theta)
        numerical = np.column_stack(
            [
                unweighted.derivative(theta, j, lambda rows: rows.mean(axis=0))
                for j in range(len(theta))
            ]
        )
        moment_rms = unit_diagonal(
            unweighted.at(theta).T @ unweighted.at(theta) / self.layout.n_rows
        )[1]
        # The absolute tolerance is relative to a typical slope: the root mean square of the moment,
        # over the scale of the parameter.
        tolerance = 1e-4 * np.abs(numerical) + 1e-6 * np.outer(moment_rms, 1 / unweighted.scales)
        if unweighted.is_coarse:
            tolerance *= 100
        wrong = ~(np.abs(given - numerical) <= tolerance) & (lower < upper)
        if wrong.any():
            k, j = np.argwhere(wrong)[0]
            raise ValueError(
                f"jacobian does not match the numerical derivative in {wrong.sum()} of "
                f"{wrong.size} entries. At theta={theta}, it gives {given[k, j]:.6g} for moment "
                f"{self.moment_names[k]!r} in {self.names[j]!r}, against {numerical[k, j]:.6g}. "
                "It must be the derivative of the mean of the moments. Correct it, or leave it "
                "out."
            )


@stored("FunctionDriver")
class FunctionDriver(ModelDriver):
    """Drives ``moments(theta, X[, y])``."""

    requires_y = False
    multi_output = flat_input = True
    basis: Array | None = None  # takes any offsets out of the moments; see ``Problem.basis``

    def __init__(
        self,
        function: Callable[..., Any],
        jacobian: Callable[..., Any] | None,
        predict_function: Any,
    ) -> None:
        self.function = function
        self.jacobian = jacobian
        self.predict_function = predict_function
        self.can_predict = predict_function is not None

    def _columns_read(self, sample: Sample) -> list[str] | None:
        """Return the columns of X that must be complete; None for all."""
        return None

    def _function_of(
        self, sample: Sample, layout: Layout, theta0: ParameterValues | None, fit: bool
    ) -> tuple[UserFunction, ParameterValues | None]:
        """Return the moments of complete rows as a function of theta, and the starting values."""
        return UserFunction(self.function, arguments_of(sample), "moment function"), theta0

    def _as_in_fit(self, sample: Sample) -> Sample:
        return in_order_of_fit(sample, self.columns)

    def _usable_rows(self, sample: Sample, fit: bool) -> Sample:
        """Return the rows that are complete in the columns that the model reads."""
        if fit:
            self.columns = column_names(sample)
            self.read = self._columns_read(sample)
        sample = self._as_in_fit(sample)
        columns = sample.columns("X") if self.read is None else refs("X", self.read)
        numeric: list[Ref] = []
        other: list[Ref] = []
        for ref in columns + sample.columns("y"):
            (numeric if sample.tables[ref.source].is_numeric(ref.name) else other).append(ref)
        # Dropping rows for a column that the function never reads would select the sample.
        advice = "If the model does not read these columns, leave them out of X. "
        return sample.complete(numeric, other, advice if self.read is None else "")

    def bind(self, sample: Sample, theta0: ParameterValues | None, fit: bool) -> Problem:
        sample.refuse_z("this model")
        sample = self._usable_rows(sample, fit)
        layout = sample.layout()
        function, theta0 = self._function_of(sample, layout, theta0, fit)
        names, start = named_start(theta0)
        # Unless weights or labels are matched to the rows, the function may choose their order,
        # which a covariance for a series then takes as time.
        function.by_label = "sample_weight" in sample.tables or bool(sample.labels.columns)
        start_moments = function(start)
        n_rows, q = start_moments.shape
        self._check_rows(sample, n_rows, q, fit)
        if fit:
            function.refuse_if_random(start, start_moments)
            self.n_moments = q
            self.basis = centring_basis(start_moments)
        elif q != self.n_moments:
            raise ValueError(f"The function gives {q} moments here, but {self.n_moments} in fit.")
        shortened = n_rows < len(sample)
        if shortened:
            layout = Layout(n_rows, time_warnings=layout.time_warnings)
        row_labels = pd.RangeIndex(n_rows) if shortened else sample.X.row_labels()
        row_positions = None if shortened else sample.X.positions
        if function.positions is not None and not function.by_label:
            order = np.argsort(function.positions)
            row_labels, row_positions = row_labels[order], sample.X.positions[order]
        elif function.positions is not None:
            layout = layout_for(function, sample)
        jacobian = self.jacobian and UserFunction(
            self.jacobian, function.arguments, "jacobian", by_label=False
        )
        problem = FunctionProblem(function, jacobian, names, layout, self.basis)
        problem.start = start
        problem.differences.remember(start, problem.working(start_moments))
        problem.row_labels = row_labels
        problem.row_positions = row_positions
        self._prepare_resampling(problem, sample)
        return problem

    def _prepare_resampling(self, problem: FunctionProblem, sample: Sample) -> None:
        """Set up ``problem.relearn``. A plain function learns nothing, and so needs none."""

    def _check_rows(self, sample: Sample, n_rows: int, q: int, fit: bool) -> None:
        """Raise if the shape of the moments is wrong, or cannot be matched to the rows of X."""
        n = len(sample)
        # Fewer rows than X may come from lags. Very few suggest that the function took a mean.
        averaged = n_rows < n / 2 and (n_rows <= q or (q == 1 and n_rows <= 30))
        if fit and n_rows == n and q > n:
            raise ValueError(f"{n} observations are too few for {q} moments. Use fewer moments.")
        if n_rows > n or not n_rows * q or (fit and (averaged or n_rows < 2 or q >= n)):
            raise ValueError(
                f"The moment function returned {n_rows} row(s) and {q} column(s) for {n} "
                "observations. Return one row per observation and one column per moment: do not "
                "average or transpose them, and beware of (n, 1) and (n,) broadcasting to (n, n)."
            )
        check_square(q, "The number of moments", "Use fewer.")
        if n_rows == n:
            return
        if "sample_weight" in sample.tables or sample.labels.columns:
            raise ValueError(
                f"The moment function returned {n_rows} rows for {n} observations, so weights, "
                "clusters and periods cannot be matched to them. Make the lags columns of X, with "
                "skgmm.preprocessing.Lags, and return one row for each row of X."
            )
        if (rows := sample.X.rows) is not None and np.ptp(rows) >= n:
            raise ValueError(
                "The moment function takes lags, and dropping incomplete rows would make rows on "
                "either side of a gap adjacent. Make the lags columns of X first, with "
                "skgmm.preprocessing.Lags."
            )

    def predict(self, theta: Array, sample: Sample) -> Array:
        return call_predict(self.predict_function, theta, self._as_in_fit(sample))
