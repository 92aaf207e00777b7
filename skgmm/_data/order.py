"""The time order of the rows, as used by HAC, panels, ``Lags`` and lags in formulas."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from skgmm._numerics.layout import Timeline
from skgmm._numerics.linalg import Array
from skgmm._storage import stored
from skgmm._typing import Columns

from .calendar import Calendar, holds_time
from .table import Table

_ADVICE = (
    "pass time= (time='index' names the index), or reset the index if the rows are consecutive"
)


@stored("Order")
@dataclass(frozen=True)
class Order:
    """The time and entity columns of X. Without a time column, the row order is the time order.

    Attributes
    ----------
    time, entity : str, optional
    calendar : Calendar, optional
        None if there is no time column, or if it had a single value and so showed no period.
    """

    time: str | None = None
    entity: str | None = None
    calendar: Calendar | None = None

    @classmethod
    def learn(cls, X: Table, time: Columns, entity: Columns) -> Order:
        """Resolve ``time`` and ``entity`` to columns, and learn the calendar.

        The calendar is learnt from all the rows, including any that are dropped later.
        """
        chosen = [X.select(time, "time", index=True), X.select(entity, "entity", index=True)]
        if any(len(columns) > 1 for columns in chosen):
            raise ValueError("time and entity each take one column.")
        time, entity = (columns[0] if columns else None for columns in chosen)
        order = cls(time, entity)
        if order.time is None or X.series(order.time).nunique() < 2:
            return order
        return cls(time, entity, order._calendar_of(X))

    @property
    def columns(self) -> list[str]:
        return [name for name in (self.time, self.entity) if name is not None]

    def _calendar_of(self, X: Table) -> Calendar:
        assert self.time is not None
        column = X.series(self.time)
        entities = self.entities(X)
        present = column.notna().to_numpy() & (entities >= 0)
        return Calendar.learn(column[present], self.time, entities[present])

    def entities(self, X: Table) -> Array:
        """Return a code for the entity of each row; -1 where it is missing."""
        if self.entity is None:
            return np.zeros(len(X), dtype=np.intp)
        return pd.factorize(X.series(self.entity))[0]

    def periods(self, X: Table) -> Array:
        """Return the period of each row. Rows that were dropped leave gaps."""
        if self.time is not None:
            return (self.calendar or self._calendar_of(X)).number(X.series(self.time), self.time)
        whole = X.whole()
        entities = pd.Series(self.entities(whole))
        periods = entities.groupby(entities).cumcount().to_numpy()
        return periods if X.rows is None else periods[X.rows]

    def timeline(self, X: Table) -> Timeline:
        """Return the timeline of the rows. No time or entity may be missing."""
        if not self.columns:
            return Timeline((1, len(X))) if X.rows is None else Timeline.of(X.rows)
        timeline = Timeline.of(self.periods(X), self.entities(X))
        if self.entity is not None and timeline.shares_cells:
            period = f", taken in periods of {self.calendar.period}" if self.calendar else ""
            raise ValueError(
                f"Several rows have the same {self.entity!r} and {self.time!r}{period}. Each "
                "entity may have one row per period: look for duplicates."
            )
        return timeline

    def earlier(self, X: Table, lags: list[int]) -> list[Array]:
        """For each lag, return the position of each row's lagged row, or -1 if there is none."""
        placed = np.ones(len(X), dtype=bool)
        for name in self.columns:
            placed &= X.series(name).notna().to_numpy()
        rows = np.flatnonzero(placed)
        result = [np.full(len(X), -1) for _ in lags]
        if not len(rows):
            return result
        timeline = self.timeline(X if placed.all() else X.take(rows))
        if timeline.shares_cells:
            raise ValueError(
                f"Several rows have the same period of {self.time!r}, so a lag is ambiguous. For "
                "a panel, pass entity= too: to Lags, or in a formula as in lag(x, entity=firm)."
            )
        for positions, lag in zip(result, lags, strict=True):
            among_placed = timeline.earlier(len(rows), lag)
            positions[rows] = np.where(among_placed < 0, -1, rows[among_placed])
        return result

    def time_warnings(self, X: Table, exact: bool = False) -> tuple[str, ...]:
        """Return warning messages if the rows may not be in the periods that this order assigns.

        Pass ``exact=True`` for lags, which a single unnoticed gap makes wrong. One gap hardly
        changes a covariance, so it is otherwise tolerated.
        """
        if self.time is not None:
            message = self.calendar.warning(self.time) if self.calendar else ""
        elif X.index is None or _counts_rows(X.index):
            message = ""
        else:
            message = _index_warning(X.index, self.entities(X.whole()), self.entity is None, exact)
        return (message,) if message else ()


def _counts_rows(index: pd.Index) -> bool:
    """Tell quickly whether an index is just row numbers, allowing the one gap of a CV fold."""
    if isinstance(index, pd.RangeIndex):
        return index.step > 0
    if index.dtype != np.int64 or not index.is_monotonic_increasing:
        return False
    return bool(np.count_nonzero(np.diff(index.to_numpy()) != 1) <= 1)


def _index_warning(index: pd.Index, entities: Array, single_series: bool, exact: bool) -> str:
    """Return a warning message if the index shows that the rows are not consecutive periods.

    In a panel, the rows are compared within each entity. Return "" if the index shows no problem.
    """
    if isinstance(index, pd.MultiIndex):
        dated = [k for k, level in enumerate(index.levels) if holds_time(level)]
        if len(dated) != 1:
            return ""
        index = index.get_level_values(dated[0])
    if isinstance(index, pd.CategoricalIndex):
        index = index.astype(index.categories.dtype)
    dated_index = holds_time(index)
    # In a panel, an index of numbers only counts rows. It shows a shuffle, but not the gaps.
    counts_rows = not (dated_index or single_series)
    if (
        index.hasnans
        or not (dated_index or index.dtype.kind in "iuf")
        or (counts_rows and not exact)
    ):
        return ""
    column = pd.Series(index)
    try:
        calendar = Calendar.learn(column, "index", entities)
    except ValueError:  # the numbers cannot be read as periods
        return ""
    order = np.argsort(entities, kind="stable")
    steps = np.diff(calendar.number(column, "index")[order])[np.diff(entities[order]) == 0]
    if (steps < 0).any():
        return (
            "The index of X is not in increasing order, and the order of the rows is taken as "
            f"time. Sort them, {_ADVICE}."
        )
    if counts_rows:
        return ""
    longest_step = 3 if calendar.unit == "business day" else 1
    n_gaps = np.count_nonzero(steps > longest_step)
    # Cross-validation leaves one gap, and a few gaps in a numeric index need not mean missing
    # periods.
    tolerated_gaps = int(not exact) if dated_index else max(len(steps) // 20, 1)
    if n_gaps > tolerated_gaps:
        return (
            f"The index of X has {n_gaps} gap(s), and the rows are taken as consecutive periods "
            f"all the same. To keep the gaps, {_ADVICE}."
        )
    return ""
