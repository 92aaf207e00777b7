"""Columns of any type become numbers, or an error that names the cause."""

from __future__ import annotations

import re
from collections.abc import Callable
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd

from skgmm._numerics.linalg import Array

_ROWS_PER_LEVEL = 5  # with fewer on average, dates or numbers as text are no factor
_NUMBER_AS_TEXT = re.compile(
    r"\s*[-+(\u2212]?[$€£]?\s*[\d.,' \xa0]*\d[\d.,]*([eE][-+]?\d+)?\s*[%)€-]?\s*"
)


def as_numbers(column: pd.Series, where: str, encodable: bool = True) -> Array:
    """Convert a column to real numbers, with NaN for missing values.

    ``where`` names the column in error messages. ``encodable`` says that dummies could stand in
    for the column, as they can for a regressor and cannot for an outcome or a weight.
    """
    dtype = column.dtype
    if dtype.kind == "c":
        raise ValueError(f"Complex data not supported. {where} is complex: split it into parts.")
    if isinstance(dtype, pd.CategoricalDtype):
        raise _category_error(where, "categorical", encodable)
    if dtype.kind in "mM" or isinstance(dtype, pd.PeriodDtype):
        raise _date_error(where)
    if dtype.kind in "biuf":
        if isinstance(dtype, np.dtype):
            return column.to_numpy()
        is_float32 = dtype.kind == "f" and getattr(dtype, "itemsize", 8) == 4
        return column.to_numpy(dtype=np.float32 if is_float32 else float, na_value=np.nan)
    present = column.notna().to_numpy()
    values = column.to_numpy(dtype=object)[present]
    if non_numeric := [
        value for value in values if not isinstance(value, Real | Decimal | np.bool_)
    ]:
        if isinstance(non_numeric[0], str | bytes):
            refuse_numbers_as_text(column, where)
            raise _category_error(where, f"text, such as {non_numeric[0]!r}", encodable)
        if hasattr(non_numeric[0], "isoformat"):
            raise _date_error(where)
    numbers = np.full(len(column), np.nan)
    try:
        numbers[present] = [float(value) for value in values]
    except TypeError as error:
        raise TypeError(f"{where} must hold numbers: {error}.") from None
    return numbers


def as_binary(column: pd.Series, what: str) -> Array:
    """Convert a column to floats, and raise unless each is 0 or 1. ``what`` names the column."""
    if len(invalid := column[~column.astype(object).isin([0, 1])]):
        raise ValueError(
            f"{what} must hold only 0 and 1; it has {invalid.tolist()[0]!r}. Recode it."
        )
    return column.to_numpy(dtype=float)


def is_factor(column: pd.Series, where: str, warn: Callable[[str], object]) -> bool:
    """Tell whether a column holds the levels of a factor, in place of numbers.

    Dates, and numbers that are stored as text or as objects, could be either. If they have few
    values they are a factor, and ``warn`` is told so. If not, they must convert to numbers.
    """
    if column.dtype.kind in "biufcm":  # a duration scales like a number
        return False
    levels = column.dropna().unique()
    has_few_levels = len(levels) <= len(column) / _ROWS_PER_LEVEL
    is_declared = isinstance(column.dtype, pd.CategoricalDtype)
    kind = "categorical" if is_declared else pd.api.types.infer_dtype(levels)
    if is_declared or (kind == "string" and _find_misread_number(column) is None):
        if len(levels) > len(column) / 2:
            warn(
                f"{where} has {len(levels):,} levels in {len(column):,} rows, so its dummies "
                "predict almost nothing. Merge the levels, or leave it out."
            )
        return True
    if kind in ("boolean", "floating", "mixed-integer-float", "decimal") or not has_few_levels:
        as_numbers(column, where)  # refuses dates and text
        return False
    warn(
        f"{where} is not stored as numbers, so each of its {len(levels):,} values gets a dummy. If "
        'you mean that, convert it with .astype("category"); if not, convert it to numbers.'
    )
    return True


def refuse_numbers_as_text(column: pd.Series, where: str) -> None:
    """Raise if a text column looks like numbers that were misread."""
    if (example := _find_misread_number(column)) is not None:
        raise ValueError(
            f"{where} holds numbers that were read as text, such as {example!r}. Read the file "
            "again with the right decimal=, thousands= or na_values=, or use pandas.to_numeric."
        )


def _find_misread_number(column: pd.Series) -> str | None:
    """If most of a text column's values are numbers, return one that shows why it is text."""
    distinct = [str(value) for value in column.dropna().unique()[:1000]]
    non_numeric = [value for value in distinct if not _NUMBER_AS_TEXT.fullmatch(value)]
    if not distinct or len(non_numeric) > len(distinct) / 2:
        return None
    unreadable = pd.to_numeric(pd.Series(distinct), errors="coerce").isna()
    return non_numeric[0] if non_numeric else distinct[unreadable.argmax()]


def _category_error(where: str, kind: str, encodable: bool) -> ValueError:
    if not encodable:
        return ValueError(f"{where} is {kind}, where numbers are needed. Convert it to numbers.")
    return ValueError(
        f"{where} is {kind}, where numbers are needed. Encode it with pandas.get_dummies or "
        "OneHotEncoder, write C(name) in a formula, or give it no role. IVRegressor can also sweep "
        "out a control with absorb=."
    )


def _date_error(where: str) -> ValueError:
    return ValueError(
        f"{where} holds dates or times, where numbers are needed. Convert it, with .dt.year for "
        "dates or .dt.days for durations, or give it no role."
    )
