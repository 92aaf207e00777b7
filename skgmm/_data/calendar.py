"""Convert a time column to integer periods.

A calendar is learnt once, from all the rows, and is then applied to subsets and to new rows.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from skgmm._numerics.linalg import Array
from skgmm._storage import renamed, stored

from .dates import DateReading, as_dates, spacings

_YEARS = (1600, 2400)  # whole numbers that begin with such a year may be date codes
# Date codes have the form year * base + part. For each base: {parts in a year: name of the unit}.
_CODES = {
    10: {2: "half year", 4: "quarter"},
    100: {4: "quarter", 12: "month", 53: "week"},
}
_LARGEST = 2**62  # so that differences of periods cannot overflow


@stored("Calendar")
@renamed(doubt="ambiguity")
@dataclass(frozen=True)
class Calendar:
    """The rule that gives each value of a time column a whole number, one more each period.

    Values become *ticks* of some unit. A period is ``step`` ticks long, and period 0 is at the
    tick ``origin``.

    Attributes
    ----------
    kind : {"number", "code", "date", "period", "category"}
    dates : DateReading, optional
        How dates, or codes like 20240131, become ticks.
    base, per_year : int
        A code is ``year * base + part``, with ``per_year`` parts in a year.
    long_years : tuple of int
        The years that have a week 53.
    scale, offset : float
        For years with a fraction, such as 2015.75: ``value * scale - offset`` is a whole number.
    ambiguity : str
        Why the inferred period may not be what the user means; empty if there is no such reason.
    """

    kind: str
    unit: str = ""
    step: int = 1
    origin: int = 0
    dates: DateReading | None = None
    base: int = 0
    per_year: int = 0
    long_years: tuple[int, ...] = ()
    categories: tuple[str, ...] = ()
    ambiguity: str = ""
    scale: int = 0
    offset: float = 0.0

    @classmethod
    def learn(cls, column: pd.Series, name: str, entities: Array | None = None) -> Calendar:
        """Infer the calendar from a time column that has no missing values.

        In a panel, the spacing of the values is measured within each entity.
        """
        entities = np.zeros(len(column), dtype=int) if entities is None else entities
        fractional = _as_fractional_years(column)
        rescaled = column if fractional is None else fractional._whole(column, name)
        kind, values = _values(rescaled, name)
        calendar = cls(kind)
        if fractional is not None:
            calendar = fractional
        elif kind == "category":
            calendar = cls(kind, "category", categories=tuple(map(str, column.cat.categories)))
        elif kind == "period":
            calendar = cls(kind, f"period of {pd.PeriodIndex(values).freqstr}")
        elif kind == "number":
            calendar = _as_code(values) or calendar
        if kind == "date" or calendar.base == 10_000:  # that base marks yyyymmdd codes
            reading = DateReading.learn(calendar._as_dates(values, name), entities)
            calendar = replace(
                calendar, unit=reading.unit, dates=reading, ambiguity=reading.ambiguity
            )
        ticks = calendar._ticks(column, name)
        origin = int(ticks.min())
        calendar = replace(calendar, origin=origin, step=max(int(np.gcd.reduce(ticks - origin)), 1))
        adjacent = spacings(ticks, entities) == calendar.step
        if adjacent.sum() < len(adjacent) / 2:
            reason = f"only {adjacent.mean():.0%} of its successive values are that far apart"
            return replace(calendar, ambiguity=reason)
        return calendar

    def number(self, column: pd.Series, name: str) -> Array:
        """Return the period of each value."""
        periods, remainders = np.divmod(self._ticks(column, name) - self.origin, self.step)
        if remainders.any():
            raise ValueError(
                f"The time column {name!r} has {column.iloc[remainders.argmax()]}, which falls "
                f"between the periods of {self.period} that fit found. Use the same frequency "
                "throughout, or number the periods."
            )
        return periods

    @property
    def period(self) -> str:
        """The length of a period, in words."""
        if self.dates is not None and self.dates.elapsed:
            return str(pd.Timedelta(self.step, self.dates.elapsed))
        if not self.unit:
            return f"{self.step:,}"
        if self.step == 1 or self.kind in ("period", "category"):
            return f"1 {self.unit}" if self.step == 1 else f"{self.step:,} x {self.unit}"
        return f"{self.step:,} {self.unit}s"

    def warning(self, name: str) -> str:
        """Return a warning message if the inferred period is doubtful, and "" otherwise."""
        if not self.ambiguity:
            return ""
        return (
            f"The time column {name!r} was read with a period of {self.period}, but "
            f"{self.ambiguity}, so lags may fall into gaps. If that is not what you mean, pass a "
            "column that numbers the periods consecutively, or pandas periods from .dt.to_period."
        )

    def _ticks(self, column: pd.Series, name: str) -> Array:
        """Convert the column to whole numbers of the calendar's unit."""
        if self.kind == "category":
            return self._positions(column, name)
        kind, values = _values(self._whole(column, name), name)
        if kind != ("number" if self.kind == "code" else self.kind):
            raise ValueError(
                f"The time column {name!r} holds {kind}s, but it held {self.kind}s in fit. "
                "Convert it to the same type."
            )
        if self.dates is not None:
            return self.dates.ticks(self._as_dates(values, name))
        if kind == "period":
            periods = pd.PeriodIndex(values)
            if f"period of {periods.freqstr}" != self.unit:
                raise ValueError(f"The time column {name!r} has another frequency than in fit.")
            return periods.asi8
        if self.kind == "code":
            years, parts = np.divmod(values, self.base)
            if not ((parts >= 1) & (parts <= self.per_year + (self.unit == "week"))).all():
                raise self._no_code(name)
            return years * self.per_year + parts + np.searchsorted(self.long_years, years)
        return values

    def _whole(self, column: pd.Series, name: str) -> pd.Series:
        """Rescale fractional years such as 2015.75 to whole numbers, if fit found them."""
        if not self.scale or _kind(column) != "number":
            return column
        scaled = column.astype(float) * self.scale - self.offset
        if (off_grid := (scaled - scaled.round()).abs() > 0.25).any():
            raise ValueError(
                f"The time column {name!r} has {column[off_grid].iloc[0]}, which is no "
                f"{self.unit}, as its values were in fit. Use the same frequency throughout."
            )
        return scaled.round()

    def _positions(self, column: pd.Series, name: str) -> Array:
        """Return the position of each value among the categories seen in fit."""
        codes, distinct = pd.factorize(column)
        positions = pd.Index(self.categories).get_indexer([str(value) for value in distinct])
        if (positions < 0).any():
            raise ValueError(
                f"The time column {name!r} has {distinct[positions.argmin()]!r}, which was not "
                "among its categories in fit. Give it all the periods as categories."
            )
        return positions[codes].astype(np.int64)

    def _as_dates(self, values: Array | pd.Series, name: str) -> pd.DatetimeIndex:
        if self.kind == "date":
            return as_dates(values)
        if (dates := _from_yyyymmdd(np.asarray(values))) is None:
            raise self._no_code(name)
        return dates

    def _no_code(self, name: str) -> ValueError:
        return ValueError(
            f"In fit the time column {name!r} held date codes that count {self.unit}s, and these "
            "values are no such codes. Convert the column to dates throughout."
        )


def _values(column: pd.Series, name: str) -> tuple[str, Array | pd.Series]:
    """Return the kind of a time column, and the column's values.

    Numbers become int64, and durations become dates counted from 1970. Dates, periods and ordered
    categories are returned unconverted.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        categories = column.cat.categories
        if column.cat.ordered and _kind(categories) is None:
            return "category", column
        column = column.astype(categories.dtype)
    kind = _kind(column)
    if kind == "duration":
        return "date", pd.Timestamp(0) + pd.to_timedelta(column)
    if kind in ("date", "period"):
        return kind, column
    if kind == "number":
        approximate = column.to_numpy(dtype=float)
        if not (np.abs(approximate) < _LARGEST).all():
            raise ValueError(
                f"The time column {name!r} has numbers as large as {np.abs(approximate).max():g}. "
                "Number the periods consecutively."
            )
        if not (approximate % 1).any():
            return kind, column.to_numpy(dtype=np.int64)
    # pandas.to_datetime would read numbers as nanoseconds, and so merge distinct periods.
    advice = "Convert it with pandas.to_datetime, or number the periods."
    if kind == "number":
        advice = "Number the periods with whole numbers, and let no Pipeline step rescale them."
    elif pd.to_numeric(column, errors="coerce").notna().all():
        advice = "Convert it with pandas.to_numeric."
    raise ValueError(
        f"The time column {name!r} must hold whole numbers, dates, periods or years like 2015.75, "
        f"but has {column.iloc[-1]!r}. {advice}"
    )


def _kind(values: pd.Series | pd.Index) -> str | None:
    inferred = pd.api.types.infer_dtype(values)
    if inferred in ("integer", "floating", "mixed-integer-float", "decimal"):
        return "number"
    if inferred in ("date", "datetime", "datetime64"):
        return "date"
    return {"period": "period", "timedelta": "duration", "timedelta64": "duration"}.get(inferred)


def holds_time(values: pd.Series | pd.Index) -> bool:
    """Tell whether values are dates, durations or periods."""
    return _kind(values) not in (None, "number")


def _as_fractional_years(column: pd.Series) -> Calendar | None:
    """Recognise 2015.75 or 2015.8 as a quarter, and likewise half years and months.

    2015.1 to 2015.4 are the numbers of quarters, and 2015.01 to 2015.12 those of months.
    """
    if _kind(column) != "number":
        return None
    years = np.unique(column.to_numpy(dtype=float))
    if not (years % 1).any() or years[0] < _YEARS[0] or years[-1] > _YEARS[1]:
        return None
    tolerance = 2e-4  # single precision keeps a year to about this
    decimals = next((d for d in (1, 2) if np.abs(years - years.round(d)).max() < tolerance), 3)
    if decimals < 3:
        parts = np.round(years % 1 * 10**decimals)
        count, unit = {1: (4, "quarter"), 2: (12, "month")}[decimals]
        if decimals == 1 and parts.max() == 2 and years[-1] - years[0] > 0.5:
            count, unit = 2, "half year"
        if parts.min() >= 1 and parts.max() <= count:
            return Calendar("code", unit, base=10**decimals, per_year=count, scale=10**decimals)
    for count, unit in ((2, "half year"), (4, "quarter"), (12, "month")):
        for offset in (0.0, 0.5):  # a period is dated by its start or by its middle
            scaled = years * count - offset
            rounding = (0.5 * 10.0**-decimals + tolerance) * count
            on_grid = rounding < 0.25 and np.abs(scaled - scaled.round()).max() <= rounding
            if on_grid and len(np.unique(scaled.round())) == len(years):
                return Calendar("number", unit, scale=count, offset=offset)
    return None


def _as_code(values: Array) -> Calendar | None:
    """Recognise date codes: 20240131 (a day), 202401 (a month, week or quarter) or 20241."""
    distinct = np.unique(values)
    if _from_yyyymmdd(distinct) is not None and len(np.unique(distinct // 100)) > 1:
        return Calendar("code", base=10_000)
    for base, names in _CODES.items():
        years, parts = np.divmod(distinct, base)
        if not _YEARS[0] <= years[0] < years[-1] <= _YEARS[1] or parts.min() < 1:
            continue
        for count, unit in names.items():
            if parts.max() <= count:
                long_years = tuple(years[parts == 53].tolist())
                return Calendar(
                    "code", unit, base=base, per_year=min(count, 52), long_years=long_years
                )
    return None


def _from_yyyymmdd(values: Array) -> pd.DatetimeIndex | None:
    """Convert codes such as 20240131 to dates. Return None if any code is not a valid date."""
    if values.min() < _YEARS[0] * 10_000 or values.max() >= (_YEARS[1] + 1) * 10_000:
        return None
    month, day = np.divmod(values % 10_000, 100)
    months = ((values // 10_000 - 1970) * 12 + month - 1).astype("datetime64[M]")
    dates = months.astype("datetime64[D]") + (day - 1)
    if not ((month >= 1) & (month <= 12) & (dates.astype("datetime64[M]") == months)).all():
        return None
    return pd.DatetimeIndex(dates.astype("datetime64[s]"))
