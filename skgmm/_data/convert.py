"""Columns of any type become numbers, or an error that names the cause."""

from __future__ import annotations

import re
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd

from skgmm._numerics.linalg import Array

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


def refuse_numbers_as_text(column: pd.Series, where: str) -> None:
    """Raise if a text column looks like numbers that were misread."""
    distinct = [str(value) for value in column.dropna().unique()[:1000]]
    non_numeric = [value for value in distinct if not _NUMBER_AS_TEXT.fullmatch(value)]
    if distinct and len(non_numeric) <= len(distinct) / 2:
        unreadable = pd.to_numeric(pd.Series(distinct), errors="coerce").isna()
        example = non_numeric[0] if non_numeric else distinct[unreadable.argmax()]
        raise ValueError(
            f"{where} holds numbers that were read as text, such as {example!r}. Read the file "
            "again with the right decimal=, thousands= or na_values=, or use pandas.to_numeric."
        )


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
