"""A wrapper that calls a user's function safely, and checks its results."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skgmm._data.containers import disposable, widened
from skgmm._data.options import listing
from skgmm._data.restrictions import read_start
from skgmm._data.results import RowMatcher, call_on_rows, index_of, read_column_names, read_floats
from skgmm._data.sample import Sample
from skgmm._engine.method import Result
from skgmm._numerics.layout import Layout, Timeline
from skgmm._numerics.linalg import Array
from skgmm._problem.diagnostics import Diagnostics
from skgmm._typing import ParameterValues
from skgmm.exceptions import DataWarning

UNSEEN_COUNTS = (
    "The function's inner step does not see the frequency weights, so the bootstrap cannot repeat "
    "it either. Repeat the rows in place of weighting them, or give the step parameters and "
    "moments of its own."
)
_COMPARED = 5000  # comparing this many rows is enough to show that a row depends on others


class UserFunction:
    """A user's function of theta, which must always return the shape that it first returned.

    The function cannot corrupt the data by writing to its arguments, and a later call cannot change
    an earlier result.

    Parameters
    ----------
    what : str
        Names the function in error messages.
    by_label : bool
        Whether to put the rows of a pandas result back in the order of X.

    Attributes
    ----------
    columns, index : list of str, optional
        The names of the result's columns and, for a Jacobian, of its rows.
    positions : ndarray, optional
        If the latest result had the rows of X in another order: where each of those rows was.
    error : Exception, optional
        The latest error at a trial value of theta, from which the solver stepped back.
    """

    def __init__(
        self, function: Callable[..., Any], arguments: list[Any], what: str, by_label: bool = True
    ) -> None:
        self.function = function
        self.arguments = arguments
        self.what = what
        self.by_label = by_label
        self.shape: tuple[int, ...] | None = None
        self.columns: list[str] | None = None
        self.index: list[str] | None = None
        self.positions: Array | None = None
        self.error: Exception | None = None
        self._matcher = RowMatcher(arguments)
        try:
            inspect.signature(function).bind(None, *arguments)
        except ValueError:  # some compiled functions have no signature
            pass
        except TypeError:
            raise ValueError(
                f"The {what} must take (theta, X, y) when y is passed, and (theta, X) when it is "
                f"not. It takes {inspect.signature(function)}, and y "
                f"is{'' if arguments[1:] else ' not'} passed."
            ) from None

    def __call__(self, theta: Array) -> Array:
        return self.uncopied(theta).copy(order="K")

    def uncopied(self, theta: Array) -> Array:
        """Return the function's own array, which the function's next call may overwrite."""

        @np.errstate(all="ignore")
        def call(arguments: list[Any]) -> Any:
            return self.function(theta.copy(), *map(disposable, arguments))

        try:
            result = call(self.arguments)
        except IndexError as error:
            raise IndexError(
                f"The {self.what} raised an IndexError: {error}. theta is a plain array of "
                f"{len(theta)} number(s), in the order of theta0: unpack it, as in `beta, gamma = "
                "theta`, or write theta[0]. For the columns of X to have names, pass a data frame."
            ) from error
        except (ArithmeticError, ValueError) as error:
            # The function worked at another theta, so this one lies outside its domain.
            if self.shape is None:
                raise
            self.error = error
            return np.full(self.shape, np.nan)  # the solver steps back

        values = self._read(result)
        self.positions = self._matcher.find_rows(result, call)
        if self.by_label and self.positions is not None:
            values = values[self.positions]
        self.shape = self.shape or values.shape
        if values.shape != self.shape:
            raise ValueError(
                f"The {self.what} changed shape, from {self.shape} to {values.shape} at theta="
                f"{theta}. Return the same rows and columns for every theta."
            )
        return values

    def _read(self, result: Any) -> Array:
        """Return the result as a matrix of floats, with its columns as in the first result."""
        values = read_floats(result, f"The {self.what}")
        if result is None or values.ndim not in (1, 2) or values.dtype.kind != "f":
            layout = "one row per observation and one column per moment. Do not average"
            if self.what == "jacobian":
                layout = "one row per moment and one column per parameter. Average over the rows"
            raise ValueError(
                f"The {self.what} returned {type(result).__name__} of shape {values.shape}, but "
                f"must return numbers, with {layout}."
            )
        if names := read_column_names(result):
            if self.shape is None:
                self.columns = names
            elif self.columns and names != self.columns and set(names) == set(self.columns):
                values = values[:, [names.index(name) for name in self.columns]]
        if self.what == "jacobian" and (index := index_of(result)) is not None:
            self.index = index.tolist()
        return values[:, None] if values.ndim == 1 else values

    def refuse_if_random(self, theta: Array, first: Array) -> None:
        """Raise if a second call at theta differs from ``first`` by more than rounding error."""
        second = self(theta)
        if np.array_equal(first, second):
            return
        finite = np.isfinite(first) & np.isfinite(second)
        # Sums over threads can differ in their last digits.
        rounding = 1e-11 * np.abs(first[finite]).max(initial=0.0)
        if (np.abs(first[finite] - second[finite]) > rounding).any():
            raise ValueError(
                f"The {self.what} gave different results for the same theta, so it has no "
                "minimum to find. If it simulates, make the random draws once, outside it, or "
                "seed its generator on every call."
            )

    def on_rows(self, index: Array) -> UserFunction:
        """Return the same function, applied to the rows ``index`` of its data. Rows may repeat."""
        arguments = drawn_rows(self.arguments, index)
        return UserFunction(self.function, arguments, self.what, self.by_label)

    def _agrees_on(self, index: Array, theta: Array, full_result: Array) -> bool:
        """Return whether a call on the rows ``index`` alone reproduces ``full_result[index]``."""
        try:
            subset_result = self.on_rows(index)(theta)
        except Exception:  # such as a function that relies on a sorted or a unique index
            return False
        if subset_result.shape != (len(index), full_result.shape[1]):
            return False
        expected = full_result[index[:_COMPARED]]
        scales = np.abs(expected).max(axis=0)
        return bool((np.abs(subset_result[:_COMPARED] - expected) <= 1e-9 * scales).all())

    def reads(self, theta: Array, full_result: Array | None = None) -> str:
        """Return what one row of the result depends on: "own row", "all rows" or "positions".

        "all rows" means the other rows too, but not their order, as with a mean or a regression
        inside the function. "positions" means the order of the rows, as with lags, random draws, or
        arrays that the function does not get as arguments. ``full_result`` is the result at theta,
        if already known.
        """
        full_result = self(theta) if full_result is None else full_result
        n = len(full_result)
        random = np.random.default_rng(0)
        if n != len(self.arguments[0]):
            return "positions"
        if self._agrees_on(random.integers(n, size=min(n, _COMPARED)), theta, full_result):
            return "own row"
        if self._agrees_on(random.permutation(n), theta, full_result):
            return "all rows"
        return "positions"

    def diagnose(
        self,
        result: Result,
        full_result: Array,
        mean_moments: Callable[[Array, Array], Array],
        is_matched: bool,
    ) -> Diagnostics:
        """Return what the user should know about how the function behaved in a fit.

        Parameters
        ----------
        full_result : ndarray
            The function's result at the estimate.
        mean_moments : callable
            ``mean_moments(results, rows)`` turns results for ``rows`` into mean moments.
        is_matched : bool
            Whether the rows of the result are matched to other data, such as instruments.
        """
        if not result.solution.converged:
            if self.error is None:
                return Diagnostics()
            caution = (
                f"The {self.what} raised {self.error!r} at some trial values, which the search "
                "then avoided. If that is a fault of the function, correct it."
            )
            return Diagnostics(cautions=(caution,))
        reads = self.reads(result.theta, full_result)
        if reads == "positions" and is_matched and self._moves_rows(result.theta, full_result):
            caution = (
                f"The {self.what} returns the rows in another order than X has them, without "
                "labels that tell them apart. They are matched to the wrong instruments, weights "
                "or clusters, so this fit is wrong. Sort X before fit."
            )
            return Diagnostics(cautions=(caution,))
        if reads == "all rows" and (
            caution := self._inner_step_caution(result, full_result, mean_moments)
        ):
            return Diagnostics(cautions=(caution,), has_inner_step=True)
        return Diagnostics()

    def _moves_rows(self, theta: Array, full_result: Array) -> bool:
        """Tell whether the results of some rows of X turn up at other positions than theirs."""
        n = len(full_result)
        if n != len(self.arguments[0]) or n < 10:
            return False
        rows = np.linspace(0, n - 1, 6).astype(int)[1:-1].tolist()
        return self._moves_first_half(theta, full_result) or any(
            self._moves_row(row, theta, full_result) for row in rows
        )

    def _moves_row(self, row: int, theta: Array, full_result: Array) -> bool:
        """Leave one row out of X, and tell whether the result closes up at another position."""
        try:
            shorter = self.on_rows(np.delete(np.arange(len(full_result)), row))(theta)
            before = np.abs(full_result[:-1] - shorter).sum(axis=1)
            after = np.abs(full_result[1:] - shorter).sum(axis=1)
        except Exception:  # such as a function that reads arrays other than its arguments
            return False
        # The mismatch, for each position at which the full result may have lost its row.
        mismatches = after.sum() + np.concatenate([[0], np.cumsum(before - after)])
        typical_step = np.abs(np.diff(full_result, axis=0)).sum(axis=1).mean()
        return bool(mismatches[row] > 3 * mismatches.min() + 5 * typical_step)

    def _moves_first_half(self, theta: Array, full_result: Array) -> bool:
        """Trace the results of the first half of X, which works even if a sort shuffles ties."""
        n_half = len(full_result) // 2
        try:
            half_result = self.on_rows(np.arange(n_half))(theta)
        except Exception:  # such as a function that reads arrays other than its arguments
            return False
        if half_result.shape != (n_half, full_result.shape[1]):
            return False
        # Single precision, since the last digits of a matrix product depend on its size.
        full_keys, half_keys = (
            pd.util.hash_pandas_object(pd.DataFrame(rows, dtype=np.float32), index=False)
            for rows in (full_result, half_result)
        )
        traceable = full_keys.drop_duplicates(keep=False)
        found_at = pd.Index(traceable).get_indexer(half_keys)
        is_traced = found_at >= 0
        has_moved = traceable.index[found_at[is_traced]] != np.flatnonzero(is_traced)
        return bool(np.count_nonzero(has_moved) > n_half / 4)

    def _inner_step_caution(
        self, result: Result, full_result: Array, mean_moments: Callable[[Array, Array], Array]
    ) -> str:
        """Return a caution if the standard errors miss an estimation step inside the function.

        On each of a few resamples, compare the function's results with the results of the same rows
        in the full sample. The caution is given if the difference would move an estimate by more
        than 0.3 standard errors.
        """
        shifts = []
        for rows in np.random.default_rng(0).integers(len(full_result), size=(8, len(full_result))):
            try:
                change = self.on_rows(rows)(result.theta) - full_result[rows]
            except Exception:  # a resample may lack a level that the function needs
                continue
            shifts.append(result.sensitivity @ mean_moments(change, rows))
        if not (np.square(shifts) > (0.3 * result.cov.std_errors) ** 2).any():
            return ""
        layout = result.fit.problem.layout
        advice = "Give the step parameters and moments of its own."
        if layout.counts is not None:
            advice = UNSEEN_COUNTS
        elif len(layout.clusters) <= 1 and result.fit.covariance.dependence != "spatial":
            advice = (
                "Use skgmm.inference.bootstrap, which repeats the step, or give the step "
                "parameters and moments of its own."
            )
        return (
            f"Each row of the {self.what} depends on all the other rows, as it does when the "
            "function takes a mean or fits a regression. The standard errors ignore that inner "
            f"step, and may be far too large or too small. {advice}"
        )


def drawn_rows(arguments: list[Any], index: Array) -> list[Any]:
    """Return rows of X and y, which may repeat. A plain pandas index is numbered afresh."""
    drawn = []
    for data in arguments:
        if isinstance(data, pd.Series | pd.DataFrame):
            plain = data.index.names == [None] and data.index.dtype.kind in "iu"
            data = data.take(index).reset_index(drop=True) if plain else data.take(index)
        elif data is not None:
            data = widened(data, index)
        drawn.append(data)
    return drawn


def arguments_of(sample: Sample) -> list[Any]:
    """Return [X] or [X, y], in the form in which a user's function receives them."""
    if "y" not in sample.tables:
        return [sample.X.for_function()]
    y = sample.tables["y"].for_function()
    if np.ndim(y) == 2 and y.shape[1] == 1:  # a column would broadcast to n x n
        y = y.iloc[:, 0] if isinstance(y, pd.DataFrame) else np.asarray(y)[:, 0]
    return [sample.X.for_function(), y]


def in_order_of_fit(sample: Sample, columns: dict[str, list[str]], by_name: bool = False) -> Sample:
    """Order the columns of frames as in ``fit``, since a function may read them by position.

    ``by_name`` says that the code reads columns by name only, so that unused ones may be absent.
    """
    tables = dict(sample.tables)
    for what in columns.keys() & tables.keys():
        names = columns[what]
        tables[what] = tables[what].ordered(names)
        if not by_name and tables[what].names != names[: len(tables[what].names)]:
            absent = [name for name in names if name not in tables[what].names]
            warnings.warn(
                f"{what} lacks the columns {listing(absent)} that it had in fit, which is wrong "
                "for a function that reads columns by position. Pass the same columns.",
                DataWarning,
                stacklevel=4,
            )
    return replace(sample, tables=tables)


def layout_for(function: UserFunction, sample: Sample) -> Layout:
    """Return the layout of a function's rows, once they are back in the order of X.

    Without a time column, a covariance for a series takes the function's own order as time.
    """
    layout = sample.layout()
    if function.positions is None or not layout.in_time or sample.labels.columns:
        return layout
    return replace(layout, time=Timeline.of(function.positions))


def column_names(sample: Sample) -> dict[str, list[str]]:
    return {what: sample.tables[what].names for what in ("X", "y") if what in sample.tables}


def named_start(theta0: ParameterValues | None) -> tuple[list[str], Array]:
    if theta0 is None:
        raise ValueError("A function needs starting values: pass theta0={'name': value, ...}.")
    names, start = read_start(theta0)
    return names or [f"theta{j}" for j in range(len(start))], start


def call_predict(function: Callable[..., Any], theta: Array, sample: Sample) -> Array:
    return call_on_rows(lambda X: function(theta.copy(), X), [sample.X.for_function()])
