"""Turn a time column into whole numbers, one apart for adjacent periods."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._core.linalg import Array


def period_numbers(column: pd.Series, name: str) -> Array:
    """Count the periods from the first, in the longest step that divides every difference.

    Dates count in months if they keep to one place in the month, in business days if they are
    daily and never fall on a weekend, and otherwise in elapsed time.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        if column.cat.ordered and column.cat.categories.dtype.kind not in "iufM":
            return column.cat.codes.to_numpy(dtype=np.int64)
        column = column.astype(column.cat.categories.dtype)
    kind = pd.api.types.infer_dtype(column)
    if isinstance(column.dtype, pd.PeriodDtype):
        ticks = pd.PeriodIndex(column).asi8
    elif kind in ("date", "datetime", "datetime64"):
        ticks = _calendar_ticks(pd.DatetimeIndex(column))
    elif kind in ("integer", "floating") and not (column.to_numpy(dtype=float) % 1).any():
        ticks = column.to_numpy(dtype=np.int64)
    else:
        raise ValueError(
            f"The time column {name!r} must hold whole numbers, dates or periods, but has "
            f"{column.iloc[-1]!r}. Convert it with pandas.to_datetime, or number the periods."
        )
    ticks = ticks - ticks.min()
    return ticks // max(np.gcd.reduce(ticks), 1)


def _calendar_ticks(dates: pd.DatetimeIndex) -> Array:
    local = dates.tz_localize(None)
    distinct = local.unique()
    if distinct.normalize().has_duplicates:
        return dates.asi8
    # The first or last business day of a month wanders by a few days.
    spread = min(np.ptp(distinct.day), np.ptp(distinct.days_in_month - distinct.day))
    if spread <= 4 and not distinct.to_period("M").has_duplicates:
        return local.to_period("M").asi8
    days = local.to_numpy().astype("datetime64[D]")
    if (distinct.day_of_week < 5).all():
        return np.busday_count(days.min(), days)
    return days.astype(np.int64)
