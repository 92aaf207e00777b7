"""The one reader of what users' code returns: with its mask, and by label where it has labels."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from skgmm._numerics.linalg import Array

from .containers import disposable, widened


def read_values(result: Any) -> Array:
    """Return a result as an array, with NaN wherever it is masked or missing."""
    if np.ma.is_masked(result):
        return result.astype(np.result_type(result.dtype, np.float32, 1.0)).filled(np.nan)
    values = np.asarray(result)
    if values.dtype == object and values.ndim:  # as pandas' nullable columns give
        return np.where(pd.isna(values), np.nan, values)
    return values


def read_floats(result: Any, source: str) -> Array:
    """Return numbers that will be differentiated, in float64. ``source`` names the code."""
    values = read_values(result)
    if values.dtype.kind == "c":
        raise ValueError(
            f"{source} returned complex values. Return the real and imaginary parts as separate "
            "columns, or bound the parameter that is raised to a power."
        )
    if values.dtype.kind == "f" and values.itemsize < 8:
        raise ValueError(
            f"{source} returned {values.dtype}, which is too coarse to differentiate. Compute it "
            "in float64."
        )
    return values.astype(float, copy=False) if values.dtype.kind in "biufO" else values


def read_column_names(result: object) -> list[str]:
    """Return the names of a frame's columns; none for an array, or for numbered columns."""
    names = list(getattr(result, "column_names", getattr(result, "columns", ())))
    return names if all(isinstance(name, str) for name in names) else []


def index_of(data: object) -> pd.Index | None:
    return data.index if isinstance(data, pd.Series | pd.DataFrame) else None


class RowMatcher:
    """Finds the rows of X in the results of code that may have sorted them.

    Parameters
    ----------
    arguments : list
        X, and any other data with the same rows.
    """

    def __init__(self, arguments: list[Any]) -> None:
        self.arguments = arguments
        self.labels = index_of(arguments[0])
        self._keeps_labels: bool | None = None

    def find_rows(self, result: object, call: Callable[[list[Any]], object]) -> Array | None:
        """Return the position in ``result`` of each row of X; None to take the rows as they come.

        ``call`` runs the same code on other arguments.
        """
        labels = self.labels
        returned = index_of(result)
        if labels is None or returned is None or returned.equals(labels):
            return None
        if len(returned) != len(labels) or returned.nlevels != labels.nlevels:
            return None
        if returned.is_unique and labels.is_unique:
            positions = returned.get_indexer(labels)
        elif self._repeats_only_copies:
            positions = _numbered(returned).get_indexer(_numbered(labels))
        else:
            return None
        if positions.min() < 0:
            return None
        # The labels may be those of the rows after sorting. Or they may only look like X's, as do
        # the default 0, 1, 2, ... of a new frame, or a column of identifiers made into the index.
        if self._keeps_labels is None:
            moved = np.flatnonzero(positions != np.arange(len(labels)))
            self._keeps_labels = len(moved) > 0 and self._follows_labels(labels, moved, call)
        return positions if self._keeps_labels else None

    @cached_property
    def _repeats_only_copies(self) -> bool:
        """Whether rows with the same label are the same, as in a resample, so that any will do."""
        assert self.labels is not None
        tables = [data for data in self.arguments if index_of(data) is not None]
        try:
            counts = [pd.util.hash_pandas_object(data).nunique() for data in tables]
        except TypeError:  # cells that hold lists
            return False
        return max(counts) == self.labels.nunique(dropna=False)

    def _follows_labels(
        self, labels: pd.Index, moved: Array, call: Callable[[list[Any]], Any]
    ) -> bool:
        """Tell whether a result's labels are those of X's rows, by changing X and calling again."""
        # Leave out a row that seems to have moved. Its label should then have no value. The last
        # of the labels 0, 1, 2, ... would be missing from a new frame too, so take another.
        row = next(k for k in moved.tolist() if labels[k] != len(labels) - 1)
        is_left_out = labels.isin(labels[[row]])
        with suppress(Exception):  # the code may rely on the number of rows
            others = np.flatnonzero(~is_left_out)
            result = call([None if d is None else widened(d, others) for d in self.arguments])
            return not result.dropna(how="all").index.isin(labels[[row]]).any()
        with suppress(Exception):  # the code may look the labels up in data of its own
            new = pd.RangeIndex(-len(labels), 0)
            result = call([d if index_of(d) is None else d.set_axis(new) for d in self.arguments])
            return bool(result.index.isin(new).any())
        return False


def _numbered(labels: pd.Index) -> pd.Index:
    """Make labels unique, by pairing each with the number of times that it came before."""
    codes = pd.Series(pd.factorize(labels)[0])
    return pd.MultiIndex.from_arrays([labels.to_flat_index(), codes.groupby(codes).cumcount()])


def call_on_rows(function: Callable[..., Any], arguments: list[Any]) -> Array:
    """Call a function that returns a value for each row of X, and return those in X's order."""
    matcher = RowMatcher(arguments)
    result = function(*map(disposable, arguments))
    positions = matcher.find_rows(result, lambda others: function(*others))
    values = read_values(result)
    return values.copy() if positions is None else values[positions]
