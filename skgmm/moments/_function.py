"""Moments from a user's function."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from .._core.differences import Differences
from .._core.layout import Layout
from .._core.limits import check_width
from .._core.linalg import Array, unit_diagonal
from .._core.problem import Problem
from .._input.restrictions import read_start
from .._input.sample import Ref, Sample
from ._base import Bound, MomentModel, refuse_z


class Checked:
    """A user's function of theta, held to the shape that it first returned."""

    def __init__(self, function: Callable[..., Any], sample: Sample, what: str) -> None:
        self.function, self.what = function, what
        self.arguments = [sample.X.for_function()]
        if "y" in sample.tables:
            y = sample.tables["y"].for_function()
            if np.ndim(y) == 2 and y.shape[1] == 1:  # a column would broadcast to n x n
                y = y.iloc[:, 0] if isinstance(y, pd.DataFrame) else np.asarray(y)[:, 0]
            self.arguments.append(y)
        try:
            inspect.signature(function).bind(None, *self.arguments)
        except ValueError:  # some compiled functions have no signature
            pass
        except TypeError:
            raise ValueError(
                f"The {what} must take (theta, X, y) when y is passed, and (theta, X) when it is "
                f"not. It takes {inspect.signature(function)}, and y "
                f"is{' not' * ('y' not in sample.tables)} passed."
            ) from None
        self.shape: tuple[int, ...] | None = None
        self.columns: list[str] | None = None
        self._first_results: list[Array] = []
        self._reuses = False

    def __call__(self, theta: Array) -> Array:
        try:
            with np.errstate(all="ignore"):
                result = self.function(theta.copy(), *self.arguments)
        except (ArithmeticError, ValueError) as error:
            numerical = isinstance(error, ArithmeticError | np.linalg.LinAlgError)
            if self.shape is None or not (numerical or str(error) == "math domain error"):
                raise
            return np.full(self.shape, np.nan)  # the solver steps back
        values = self._real(result)
        if self.shape is None:
            self.shape = values.shape
            if hasattr(result, "columns") and all(isinstance(c, str) for c in result.columns):
                self.columns = list(result.columns)
        elif values.shape != self.shape:
            raise ValueError(
                f"The {self.what} changed shape, from {self.shape} to {values.shape} at theta="
                f"{theta}. Return the same rows and columns for every theta."
            )
        return values

    def _real(self, result: Any) -> Array:
        if np.iscomplexobj(values := np.asarray(result)):
            raise ValueError(
                f"The {self.what} returned complex values. Return the real and imaginary parts as "
                "separate columns, or bound the parameter that is raised to a power."
            )
        if result is None or values.ndim not in (1, 2) or values.dtype.kind not in "biufO":
            raise ValueError(
                f"The {self.what} must return numbers, with one row per observation and one column "
                f"per moment; got {type(result).__name__} of shape {values.shape}. Do not average."
            )
        if values.dtype in (np.float16, np.float32):
            raise ValueError(
                f"The {self.what} returned {values.dtype}, which is too coarse to differentiate. "
                "Compute it in float64."
            )
        # A function may write each result into one buffer. Copy until that is ruled out.
        if len(self._first_results) < 3:
            self._reuses |= any(np.may_share_memory(values, seen) for seen in self._first_results)
            self._first_results.append(values)
        copy = self._reuses or len(self._first_results) < 3
        return np.array(values, dtype=float, copy=copy or None).reshape(len(values), -1)


def all_columns(sample: Sample) -> tuple[list[Ref], list[Ref]]:
    """Split X and y into numeric and other columns: a function may read any of them."""
    columns = sample.columns("X") + sample.columns("y")
    numeric = [ref for ref in columns if sample.series(ref).dtype.kind in "biufc"]
    return numeric, [ref for ref in columns if ref not in numeric]


def named_start(theta0: Any) -> tuple[list[str], Array]:
    if theta0 is None:
        raise ValueError("A function needs starting values: pass theta0={'name': value, ...}.")
    names, start = read_start(theta0)
    return names or [f"theta{j}" for j in range(len(start))], start


def call_predict(function: Callable[..., Any], theta: Array, sample: Sample) -> Array:
    return np.asarray(function(theta.copy(), sample.X.for_function()))


class FunctionProblem(Problem):
    """Rows from a function, times sampling weights; derivatives are numerical unless supplied."""

    differences: Differences

    def __init__(
        self,
        function: Checked,
        jacobian: Checked | None,
        names: list[str],
        layout: Layout,
        weights: Array | None,
    ) -> None:
        assert function.shape is not None
        super().__init__(
            names, function.columns or [f"g{k}" for k in range(function.shape[1])], layout
        )
        self.exact, self._unverified = False, jacobian
        # A supplied Jacobian is that of the plain mean, which says nothing of a weighted one.
        self._supplied = jacobian if weights is None and layout.counts is None else None
        self._plain = function
        weighted = function if weights is None else lambda theta: function(theta) * weights[:, None]
        self.differences = Differences(weighted, len(names))

    def rows(self, theta: Array) -> Array:
        return self.differences.at(theta)

    def derivatives(self, theta: Array) -> Iterator[Array]:
        return (self.differences.derivative(theta, j) for j in range(len(theta)))

    def weighted_jacobians(self, theta: Array, weights: Array, precise: bool = True) -> Array:
        derivative = self.differences.derivative
        columns = [derivative(theta, j, weights.__matmul__, precise) for j in range(len(theta))]
        return np.stack(columns, axis=-1)

    def _jacobian(self, theta: Array, precise: bool) -> Array:
        if self._supplied is None:
            return super()._jacobian(theta, precise)
        return self._shaped(self._supplied(theta))

    def _shaped(self, jacobian: Array) -> Array:
        q, p = self.q, len(self.names)
        if jacobian.shape != (q, p) and not (q == 1 and jacobian.shape == (p, 1)):
            raise ValueError(
                f"jacobian must return the {q} x {p} derivative of the mean of the moments, with a "
                f"row per moment; got shape {jacobian.shape}."
            )
        return jacobian.reshape(q, p)

    def probe(self, theta: Array) -> None:
        super().probe(theta)
        supplied, self._unverified = self._unverified, None
        if supplied is not None and self.wide_steps is None:
            self._verify(supplied, theta)

    def _verify(self, supplied: Checked, start: Array) -> None:
        # Starts are often zeros, at which a wrong term vanishes. So look a little way off.
        lower, upper, scales = self.differences.lower, self.differences.upper, self.scales(start)
        reach = (
            0.01 * np.minimum(scales, np.maximum(np.abs(start), 1)) * np.linspace(1, 2, len(start))
        )
        theta = np.clip(start + np.where(start + reach < upper, reach, -reach), lower, upper)
        plain = Differences(self._plain, len(start))
        plain.configure(lower, upper, np.full(len(start), np.nan))
        theta = theta if np.isfinite(plain.at(theta)).all() else start
        given = self._shaped(supplied(theta))
        numerical = np.column_stack(
            [plain.derivative(theta, j, lambda rows: rows.mean(axis=0)) for j in range(len(theta))]
        )
        sizes = unit_diagonal(plain.at(theta).T @ plain.at(theta) / self.layout.n_rows)[1]
        allowed = 1e-4 * np.abs(numerical) + 1e-6 * np.outer(sizes, 1 / plain.scales)
        wrong = ~(np.abs(given - numerical) <= allowed) & (lower < upper)
        if wrong.any():
            k, j = np.argwhere(wrong)[0]
            raise ValueError(
                f"jacobian does not match the numerical derivative in {wrong.sum()} of "
                f"{wrong.size} entries. At theta={theta}, it gives {given[k, j]:.6g} for moment "
                f"{self.moment_names[k]!r} in {self.names[j]!r}, against {numerical[k, j]:.6g}. "
                "It must be the derivative of the mean of the moments. Correct it, or leave it "
                "out."
            )


class FunctionModel(MomentModel):
    """The model of ``moments(theta, X[, y])``."""

    _multi_output = _flat_input = True

    def __init__(self, function: Any, jacobian: Any, predict_function: Any) -> None:
        self.function = function
        self.jacobian = jacobian
        self.predict_function = predict_function

    def _requires_y(self) -> bool:
        return False

    def _can_predict(self) -> bool:
        return self.predict_function is not None

    def _bind(self, sample: Sample, theta0: Any, fit: bool) -> Bound:
        refuse_z(sample, "a moment function")
        if fit:
            self.columns_ = sample.X.names
        names, start = named_start(theta0)
        sample = sample.ordered(self.columns_).complete(*all_columns(sample))
        function = Checked(self.function, sample, "moment function")
        n_rows, q = function(start).shape
        self._check_rows(sample, n_rows, q, fit)
        if fit:
            self.n_moments_ = q
        elif q != self.n_moments_:
            raise ValueError(f"The function gives {q} moments here, but {self.n_moments_} in fit.")
        layout, index = sample.layout(), sample.X.row_labels()
        if n_rows < len(sample):
            layout, index = Layout(n_rows, unordered=layout.unordered), pd.RangeIndex(n_rows)
        jacobian = self.jacobian and Checked(self.jacobian, sample, "jacobian")
        problem = FunctionProblem(function, jacobian, names, layout, sample.sampling_weights)
        problem.start = start
        return Bound(problem, index)

    def _check_rows(self, sample: Sample, n_rows: int, q: int, fit: bool) -> None:
        n = len(sample)
        averaged = n_rows < n / 2 and (n_rows <= q or (q == 1 and n_rows <= 30))
        if n_rows > n or not n_rows * q or (fit and (averaged or n_rows < 2 or q >= n)):
            raise ValueError(
                f"The moment function returned {n_rows} row(s) and {q} column(s) for {n} "
                "observations. Return one row per observation and one column per moment: do not "
                "average or transpose them, and beware of (n, 1) and (n,) broadcasting to (n, n)."
            )
        check_width(q, "The number of moments", "Use fewer.")
        if n_rows == n:
            return
        if "sample_weight" in sample.tables or any(sample.labels.values()):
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

    def _predict(self, theta: Array, sample: Sample) -> Array:
        return call_predict(self.predict_function, theta, sample.ordered(self.columns_))
