"""Columns of pandas, Polars and Arrow in one standard form, and data for users' functions.

The standard form is a pandas Series that loses nothing: NumPy numbers, pandas' nullable integers
and booleans, dates with their time zone, categories in their order, and objects for the rest.
"""

from __future__ import annotations

from decimal import Decimal
from typing import TYPE_CHECKING, Any

import narwhals as nw
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from skgmm._numerics.linalg import Array

from .threads import one_thread_at_a_time

if TYPE_CHECKING:
    import pyarrow as pa

# From pandas 3, a write to a shallow copy cannot reach the original.
_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3
WIDE_TYPES = {np.dtype(float), np.dtype(np.int64)}
_INT64 = np.iinfo(np.int64)


def standard(column: pd.Series) -> pd.Series:
    """Return a pandas column in the standard form."""
    if isinstance(column.dtype, pd.ArrowDtype):
        return _from_arrow(column.array.__arrow_array__()).set_axis(column.index)
    if isinstance(column.dtype, pd.SparseDtype):
        return column.sparse.to_dense()
    return column


def from_narwhals(column: nw.Series) -> pd.Series:
    """Return a column of another library in the standard form."""
    if column.implementation.is_pyarrow():
        return _from_arrow(column.to_native())
    dtype = column.dtype
    if isinstance(dtype, nw.Enum):
        return pd.Series(pd.Categorical(column.to_list(), list(dtype.categories), ordered=True))
    if dtype == nw.Categorical:
        return pd.Series(pd.Categorical(column.to_list()))
    if isinstance(dtype, nw.Datetime) and dtype.time_zone:
        instants = pd.Series(column.to_numpy()).dt.tz_localize("UTC")
        return instants.dt.tz_convert(dtype.time_zone)
    if dtype.is_float() or dtype in (nw.Datetime, nw.Date, nw.Duration, nw.String):
        return pd.Series(column.to_numpy(), copy=False)
    if (dtype.is_integer() and dtype not in (nw.Int128, nw.UInt128)) or dtype == nw.Boolean:
        if not column.null_count():
            return pd.Series(column.to_numpy(), copy=False)
        filled = column.fill_null(False if dtype == nw.Boolean else 0)
        return _masked(filled.to_numpy(), column.is_null().to_numpy())
    return _objects(column.to_list())


def _from_arrow(column: pa.Array | pa.ChunkedArray) -> pd.Series:
    from pyarrow import types

    kind = column.type
    if column.null_count and (types.is_integer(kind) or types.is_boolean(kind)):
        filled = column.fill_null(False if types.is_boolean(kind) else 0)
        return _masked(np.asarray(filled), np.asarray(column.is_null()))
    if types.is_nested(kind):
        return _objects(column.to_pylist())
    return column.to_pandas(date_as_object=False)


def _masked(values: Array, missing: Array) -> pd.Series:
    """Return a nullable integer or boolean Series. Floats would merge large integer labels."""
    kind = pd.arrays.BooleanArray if values.dtype.kind == "b" else pd.arrays.IntegerArray
    return pd.Series(kind(values, missing))


def _objects(values: list[object]) -> pd.Series:
    return pd.Series(np.fromiter(values, dtype=object, count=len(values)))


def from_sparse(matrix: sparse.csc_array, j: int) -> Array:
    """Return column j of a CSC matrix as a dense array: bool if all the stored entries are 1."""
    entries = slice(matrix.indptr[j], matrix.indptr[j + 1])
    values = matrix.data[entries]
    if values.dtype.kind == "c":
        raise ValueError("Complex data not supported. Split the sparse matrix into its parts.")
    column = np.bincount(matrix.indices[entries], values, matrix.shape[0])  # repeats add up
    if (column[matrix.indices[entries]] == 1).all():
        return column.astype(bool)
    # Keep float32, because rank decisions take each column's rounding error from its dtype.
    return column.astype(np.float32) if values.dtype == np.float32 else column


def plain_labels(values: ArrayLike) -> Array:
    """Return labels as an array without pandas objects, which a pickle can hold safely."""
    labels = pd.Index(values)
    if isinstance(labels, pd.CategoricalIndex):
        labels = labels.astype(labels.categories.dtype)
    if isinstance(labels.dtype, pd.PeriodDtype | pd.IntervalDtype):
        return np.array([str(label) for label in labels], dtype=object)
    if labels.inferred_type in ("date", "datetime", "datetime64"):
        return pd.to_datetime(labels, utc=True).tz_localize(None).as_unit("us").to_numpy()
    return np.asarray(labels)


@one_thread_at_a_time()
def widened(data: Any, rows: Array | None) -> Any:
    """Select rows of the user's data, and upcast numbers to 64 bits so that arithmetic is safe.

    The result is the same kind of container as ``data``.
    """
    if isinstance(data, np.ndarray):
        data = data if rows is None else data[rows]
        data = data.astype(_wide_type(data) or data.dtype, copy=False).view()
        data.flags.writeable = False
        return data
    if isinstance(data, pd.Series | pd.DataFrame):
        data = data if rows is None else data.iloc[rows]
        if isinstance(data, pd.Series):
            return wide_column(data).copy()
        data = data.copy()
        for j, dtype in enumerate(data.dtypes):
            if dtype not in WIDE_TYPES:
                data.isetitem(j, wide_column(data.iloc[:, j]).array)
        return data
    data = nw.from_native(data, allow_series=True)
    data = data if rows is None else data[rows]
    if isinstance(data, nw.Series):
        return _wide_foreign(data).to_native()
    return data.with_columns(_wide_foreign(data[name]) for name in data.columns).to_native()


def wide_column(column: pd.Series) -> pd.Series:
    """Upcast a numeric column to a 64-bit NumPy type, with NaN for missing values.

    Other columns are returned unchanged.
    """
    values = standard(column)
    if values.dtype == object:
        present = values.dropna()
        if not len(present) or not isinstance(present.iloc[0], Decimal):
            return column
        return values.astype(float) if pd.api.types.infer_dtype(present) == "decimal" else column
    if (wide := _wide_type(values)) is None:
        return column
    if values.hasnans:
        filled = values.to_numpy(dtype=float, na_value=np.nan)
        return pd.Series(filled, column.index, name=column.name)
    return values.astype(wide).rename(column.name)


def _wide_type(values: Array | pd.Series) -> type | None:
    """Return the NumPy type in which arithmetic neither overflows nor loses digits."""
    if values.dtype.kind == "u" and len(values) and (values > _INT64.max).any():
        return np.float64
    return {"i": np.int64, "u": np.int64, "f": np.float64, "b": np.bool_}.get(values.dtype.kind)


def _wide_foreign(column: nw.Series) -> nw.Series:
    """Upcast a numeric Polars or Arrow column to Int64 or Float64."""
    if not column.dtype.is_numeric():
        return column
    is_integer = column.dtype.is_integer()
    if is_integer and _INT64.min <= (column.min() or 0) and (column.max() or 0) <= _INT64.max:
        return column.cast(nw.Int64)
    if is_integer:  # Arrow refuses a cast that rounds
        rounded = from_narwhals(column).to_numpy(dtype=float, na_value=np.nan)
        return nw.new_series(column.name, rounded, backend=column.implementation)
    return column.cast(nw.Float64)


def disposable(data: Any, always: bool = False) -> Any:
    """Protect data from code that writes to its input.

    A read-only array or a shallow copy is enough for the result of :func:`widened`. With
    ``always``, the values are copied, since scikit-learn may make such data writeable again.
    """
    if isinstance(data, np.ndarray) and not (data.flags.writeable or always):
        return data
    if isinstance(data, np.ndarray) or sparse.issparse(data):
        return data.copy()
    if isinstance(data, pd.Series | pd.DataFrame):
        return data.copy(deep=always or not _COPY_ON_WRITE)
    return data.clone() if hasattr(data, "clone") else data  # Arrow's tables are immutable
