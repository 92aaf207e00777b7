"""One view of arrays, lists and data frames: named columns, read only when they are needed."""

from __future__ import annotations

import copy
import difflib
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
from scipy import sparse

from skgmm._numerics.linalg import Array, all_finite
from skgmm._storage import stored
from skgmm._typing import Columns, Features
from skgmm.exceptions import DataWarning

from .containers import WIDE_TYPES, disposable, from_narwhals, from_sparse, standard, widened
from .convert import as_numbers
from .options import as_list, listing


@stored("Schema")
@dataclass(frozen=True)
class Schema:
    """The columns seen in ``fit``."""

    names: list[str]
    named: bool  # the names came with the data


def _label_name(label: object) -> str:
    if isinstance(label, tuple):
        return "_".join(str(part) for part in label if part != "")
    return str(label)


def is_lazy(data: object) -> bool:
    return type(data).__module__.split(".")[0] in ("dask", "dask_expr")


class Table:
    """The columns of X, y, Z or any other argument.

    Parameters
    ----------
    data : array-like or data frame
    what : str
        The argument's name, for messages and for the names of unnamed columns.
    flat : bool
        Whether one-dimensional data count as one column.
    sparse_ok : bool
        Whether the data may be a sparse matrix. Its columns become dense one at a time.
    """

    def __init__(
        self, data: Any, what: str, *, flat: bool = False, sparse_ok: bool = False
    ) -> None:
        self.what = what
        self.native = data
        self.sparse_ok = sparse_ok
        self.index: pd.Index | None = None
        self.rows: Array | None = None  # the rows kept, if not all
        self._numbers: dict[str, Array] = {}
        self._columns: dict[int, pd.Series] = {}  # full-length, so row subsets share this cache
        if isinstance(data, pd.DataFrame | pd.Series):
            self.index = data.index
        elif not isinstance(data, np.ndarray | list | tuple):
            data = self._from_other_library(data)
        self.named = isinstance(data, pd.DataFrame | nw.DataFrame) or (
            flat and isinstance(data, pd.Series)
        )
        self._data: Any = data if self.named else self._as_matrix(data, flat)
        n_rows, width = (*self._data.shape, 1)[:2]
        if isinstance(self._data, pd.Series):
            self.column_keys = [what if data.name is None else data.name]
        elif self.named:
            self.column_keys = data.columns.tolist() if self.index is not None else data.columns
        else:
            single = width == 1 and what not in "XZ"
            self.column_keys = [what] if single else [f"{what.lower()}{j}" for j in range(width)]
        self.names = [_label_name(label) for label in self.column_keys]
        if not n_rows or not width:
            raise ValueError(
                f"{what} is empty: 0 {'feature' if n_rows else 'sample'}(s) "
                f"(shape={(n_rows, width)}) while a minimum of 1 is required."
            )

    def _from_other_library(self, data: Any) -> Any:
        if sparse.issparse(data) and self.sparse_ok and data.ndim == 2:
            return sparse.csc_array(data)
        if sparse.issparse(data):
            raise TypeError(
                f"{self.what} is sparse, and dense data are required: only linear models take "
                "sparse X and Z. Use .toarray()."
            )
        if is_lazy(data):
            raise ValueError(
                f"{self.what} is a Dask collection. Call .compute() on it first. Only "
                "IVRegressor.fit takes Dask, and then for all its arguments."
            )
        wrapped = nw.from_native(data, allow_series=True, pass_through=True)
        if isinstance(wrapped, nw.LazyFrame):
            raise ValueError(f"{self.what} is a lazy frame. Call .collect() on it first.")
        if isinstance(wrapped, nw.Series):
            return from_narwhals(wrapped).rename(wrapped.name or None)
        return wrapped

    def _as_matrix(self, data: Any, flat: bool) -> Array:
        if sparse.issparse(data):
            return data
        if np.ma.is_masked(data):
            data = data.astype(float).filled(np.nan)
        if isinstance(data, Mapping) or (
            isinstance(data, list | tuple) and data and isinstance(data[0], Mapping)
        ):
            raise ValueError(
                f"{self.what} is a dict, or a list of dicts. Pass pandas.DataFrame({self.what})."
            )
        try:
            array = np.asarray(data)
        except ValueError as error:
            raise ValueError(f"The rows of {self.what} differ in length.") from error
        if array.dtype.kind in "US" and isinstance(data, list | tuple):
            array = np.array(data, dtype=object)  # one text column must not turn numbers into text
        if not isinstance(data, pd.Series):
            self.native = array
        if array.ndim == 1 and flat:
            return array[:, None]
        if array.ndim != 2:
            raise ValueError(
                f"{self.what} must be a table with a row per observation, but this "
                f"{type(data).__name__} has {array.ndim} dimension(s). Reshape your data: one "
                "column is array.reshape(-1, 1), or frame[['name']]. One row is "
                "array.reshape(1, -1), or frame.iloc[[0]]."
            )
        return array

    def __len__(self) -> int:
        return int(self._data.shape[0]) if self.rows is None else len(self.rows)

    @property
    def positions(self) -> Array:
        """The position of each row in the user's data."""
        return np.arange(len(self)) if self.rows is None else self.rows

    @property
    def schema(self) -> Schema:
        return Schema(self.names, self.named)

    @property
    def feature_names(self) -> Array | None:
        """The value of ``feature_names_in_``, which scikit-learn defines for text labels only."""
        if self.named and all(isinstance(label, str) for label in self.column_keys):
            return np.array(self.names, dtype=object)
        return None

    def conform(self, schema: Schema, owner: str) -> Table:
        """Match the columns to those of ``fit``: frames by name, anything else by position."""
        if self.named and schema.named:
            return self
        if len(self.names) != len(schema.names):
            raise ValueError(
                f"{self.what} has {len(self.names)} features, but {owner} is expecting "
                f"{len(schema.names)} features as input."
            )
        if schema.named and self.what in "XZ" and not all(map(str.isdigit, schema.names)):
            warnings.warn(
                f"{self.what} does not have valid feature names, but {owner} was fitted with "
                "feature names. Its columns are taken by position.",
                DataWarning,
                stacklevel=4,
            )
        table = self.take(None)
        table.names = table.column_keys = schema.names
        table.__dict__.pop("_positions", None)
        return table

    def ordered(self, names: list[str]) -> Table:
        """Select the columns ``names`` of a frame, in that order, skipping any that are absent."""
        present = [name for name in names if name in self._positions]
        if not self.named or not present or names == self.names:
            return self
        if present == self.names or isinstance(self._data, pd.Series):
            return self
        if isinstance(self._data, nw.DataFrame):
            native = self._data.select(present).to_native()
        else:
            native = self._data.iloc[:, [self.position(name) for name in present]]
        return Table(native, self.what).take(self.rows)

    def whole(self) -> Table:
        """Return the table with all its rows, including any that were dropped."""
        table = self.take(None)
        table.rows = None
        return table

    def take(self, rows: Array | None) -> Table:
        table = copy.copy(self)
        table._numbers = {}
        if rows is not None:
            table.rows = rows if self.rows is None else self.rows[rows]
        return table

    @cached_property
    def _positions(self) -> dict[str, int]:
        # A name that occurs more than once maps to -1.
        positions: dict[str, int] = {}
        for j, name in enumerate(self.names):
            positions[name] = -1 if name in positions else j
        return positions

    def position(self, name: str) -> int:
        j = self._positions.get(name)
        if j == -1:
            raise ValueError(f"{self.what} has several columns named {name!r}. Rename them.")
        if j is None and not self.named:
            raise ValueError(
                f"The column {name!r} was asked for by name, but {self.what} has no column names. "
                "Pass a data frame, or give positions. If an earlier pipeline step lost the "
                'names, call .set_output(transform="pandas") on it.'
            )
        if j is None and self.index is not None and name in self.index.names:
            raise ValueError(
                f"{name!r} is in the index of {self.what}. Make it a column with .reset_index(), "
                "and reset the index of any other argument too."
            )
        if j is None:
            close = [other for other in self.names if other.endswith(f"__{name}")]
            close = close or difflib.get_close_matches(name, self.names, n=1)
            hint = f"Did you mean {close[0]!r}?" if close else f"It has {listing(self.names)}."
            raise ValueError(f"{self.what} has no column {name!r}. {hint}")
        return j

    def _index_level(self, name: object) -> pd.Index | None:
        """Return the index level with this name. Return None if absent or shadowed by a column."""
        if self.index is None or not isinstance(name, str) or name in self._positions:
            return None
        if name in self.index.names:
            return self.index.get_level_values(name)
        return self.index if name == "index" and self.index.nlevels == 1 else None

    def select(self, spec: Columns, role: str, *, index: bool = False) -> list[str]:
        """Return the columns chosen by names, positions, a mask, a slice or a callable.

        With ``index``, a name may also be that of a level of the pandas index.
        """
        if index and isinstance(spec, str) and self._index_level(spec) is not None:
            return [spec]
        if callable(spec):
            if not self.named and hasattr(spec, "dtype_include"):
                self.position(f"{role} (make_column_selector)")
            keys = as_list(
                spec(self.frame() if isinstance(self._data, nw.DataFrame) else self._data)
            )
            if self.named and all(key in self.column_keys and not _is_flag(key) for key in keys):
                keys = [_label_name(key) for key in keys]
        elif isinstance(spec, slice):
            start = spec.start
            stop = spec.stop
            start = self.position(start) if isinstance(start, str) else start
            stop = self.position(stop) + 1 if isinstance(stop, str) else stop
            keys = self.names[start : stop : spec.step]
        else:
            keys = [spec] if isinstance(spec, tuple) and spec in self.column_keys else as_list(spec)
        if keys and all(map(_is_flag, keys)):
            if len(keys) != len(self.names):
                raise ValueError(
                    f"The mask for {role} has {len(keys)} entries, but {self.what} has "
                    f"{len(self.names)} columns."
                )
            keys = [name for name, chosen in zip(self.names, keys, strict=True) if chosen]
        names = [self.names[self._locate(key, role)] for key in keys]
        if len(set(names)) < len(names):
            twice = sorted({name for name in names if names.count(name) > 1})
            raise ValueError(f"{role} lists {twice} more than once. List each column once.")
        return names

    def _locate(self, key: object, role: str) -> int:
        """Return the position of the column that a name, label or integer refers to."""
        if isinstance(key, str):
            return self.position(key)
        if not isinstance(key, Integral):
            return self.position(_label_name(key))
        key = int(key)
        width = len(self.names)
        label_position = self.column_keys.index(key) if key in self.column_keys else None
        if not -width <= key < width:
            if label_position is None:
                raise ValueError(
                    f"{role} asks for column {key}, but {self.what} has {width} columns."
                )
            return label_position
        if label_position not in (None, key % width):
            raise ValueError(
                f"In {role}, {key} could be a position or a column label of {self.what}, and they "
                f"differ. Write the label as text: {str(key)!r}."
            )
        return key

    def series(self, name: str) -> pd.Series:
        """Return a column as a Series, without converting it to numbers."""
        if (level := self._index_level(name)) is not None:
            column = standard(pd.Series(level))
        else:
            j = self.position(name)
            if j not in self._columns:
                self._columns[j] = self._convert(j)
            column = self._columns[j]
        return column if self.rows is None else column.iloc[self.rows]

    def _convert(self, j: int) -> pd.Series:
        data = self._data
        if isinstance(data, nw.DataFrame):
            return from_narwhals(data.get_column(data.columns[j]))
        if sparse.issparse(data):
            return pd.Series(from_sparse(data, j), copy=False)
        if not self.named:
            return pd.Series(data[:, j], copy=False)
        return standard(data if data.ndim == 1 else data.iloc[:, j])

    def frame(self, names: list[str] | None = None) -> pd.DataFrame:
        """Return columns as a pandas frame with text labels."""
        columns = {
            name: self.series(name).array for name in (self.names if names is None else names)
        }
        return pd.DataFrame(columns, index=self.row_labels(), copy=False)

    def row_labels(self) -> pd.Index:
        index = pd.RangeIndex(self._data.shape[0]) if self.index is None else self.index
        return index if self.rows is None else index[self.rows]

    @cached_property
    def _plain(self) -> Array | None:
        """All the data as one numeric array, if that is cheap."""
        if not self.named:
            return (
                self._data
                if self._data.dtype.kind in "biuf" and not sparse.issparse(self._data)
                else None
            )
        if isinstance(self._data, nw.DataFrame) or len(self._data) * len(self.names) > 100_000:
            return None
        types = [self._data.dtype] if self._data.ndim == 1 else self._data.dtypes.tolist()
        if set(types) <= WIDE_TYPES:
            return self._data.to_numpy().reshape(len(self._data), -1)
        return None

    def is_numeric(self, name: str) -> bool:
        return self._plain is not None or self.series(name).dtype.kind in "biufc"

    def numbers(self, name: str) -> Array:
        """Return a column as real numbers, NaN where missing. It may be a view: do not write."""
        if name not in self._numbers:
            if self._plain is None:
                where = f"Column {name!r} of {self.what}"
                values = as_numbers(self.series(name), where, encodable=self.what in ("X", "Z"))
            else:
                values = self._plain[:, self.position(name)]
                values = values if self.rows is None else values[self.rows]
            self._numbers[name] = values
        return self._numbers[name]

    def matrix(self, names: list[str]) -> Array:
        """Return columns as one float64 array. It may be a view: never write to it."""
        if names == self.names and self.rows is None and self._plain is not None:
            return self._plain.astype(float, copy=False)
        return (
            np.array([self.numbers(name) for name in names], dtype=float).reshape(-1, len(self)).T
        )

    def block(self, names: list[str]) -> Features:
        """Return columns of any type for a scikit-learn estimator: a frame, if they have names."""
        if self.named:
            return self.frame(names)
        columns = self._data[:, [self.position(name) for name in names]]
        columns = columns.tocsr() if sparse.issparse(columns) else columns
        return columns if self.rows is None else columns[self.rows]

    @cached_property
    def all_finite(self) -> bool:
        """True if one quick pass shows that no value is missing or infinite."""
        return self._plain is not None and all_finite(self._plain)

    def with_columns(self, columns: Mapping[str, Array | pd.Series]) -> Any:
        """Return a copy of the data, in the user's container, with new values in some columns."""
        data = self.native
        if isinstance(data, pd.DataFrame):
            changed = disposable(data)
            for name, values in columns.items():
                changed.isetitem(self.position(name), pd.Series(values).array)
            return changed
        if isinstance(data, np.ndarray):
            changed = data.astype(np.result_type(data.dtype, float))
            for name, values in columns.items():
                changed[:, self.position(name)] = values
            return changed
        if sparse.issparse(data):
            changed = self._data.astype(float)
            for name, values in columns.items():
                j = self.position(name)
                column = sparse.csc_array(np.asarray(values, dtype=float)[:, None])
                changed = sparse.hstack([changed[:, :j], column, changed[:, j + 1 :]], format="csc")
            return type(data)(changed)
        replacements = []
        for name, values in columns.items():
            values = np.asarray(values)
            dtype = None if values.dtype.kind in "biuf" else self._data.schema[name]
            items = values if dtype is None else [None if pd.isna(v) else v for v in values]
            series = nw.new_series(name, items, backend=self._data.implementation)
            replacements.append(series if dtype is None else series.cast(dtype))
        return self._data.with_columns(replacements).to_native()

    def for_function(self) -> Any:
        """Return the data in the user's own container, in wide types and safe from writes."""
        return widened(self.native, self.rows)


def _is_flag(key: object) -> bool:
    return isinstance(key, bool | np.bool_)
