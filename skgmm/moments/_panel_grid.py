"""A long panel laid out as entities x periods, and the columns that are built on that grid."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from .._core.layout import Grouping, Layout, Timeline
from .._core.limits import check_allocation
from .._core.linalg import Array
from .._input.periods import period_numbers
from .._input.sample import Ref, Sample, refuse_repeats


class Grid:
    """The entity and the period of each row. Period 0 is the first of ``calendar``, if given."""

    def __init__(self, sample: Sample, entity: Ref, time: Ref, calendar: Array | None) -> None:
        self.sample = sample
        self.entities, self.index = pd.factorize(sample.series(entity))
        column = sample.series(time)
        distinct = column.drop_duplicates()
        known = (
            distinct
            if calendar is None
            else pd.Series(
                calendar,
                dtype=column.dtype if isinstance(column.dtype, pd.CategoricalDtype) else None,
            )
        )
        numbers = period_numbers(pd.concat([known, distinct], ignore_index=True), time.name)
        origin = numbers[: len(known)]
        self.periods = (numbers[len(known) :] - origin.min())[pd.factorize(column)[0]]
        self.calendar = np.asarray(known)[np.argsort(origin)]
        self.known = np.sort(origin) - origin.min()
        refuse_repeats(Timeline.of(self.periods, self.entities), entity.name, time.name)
        self.first = min(int(self.periods.min()), 0)
        self.shape = (
            len(self.index),
            max(int(self.periods.max()), int(self.known[-1])) - self.first + 1,
        )
        check_allocation(
            20 * self.shape[0] * self.shape[1],
            f"A panel of {self.shape[0]:,} entities by {self.shape[1]:,} periods",
            "Pass a time column that numbers the periods consecutively.",
        )

    def label(self, period: int) -> str:
        found = np.flatnonzero(self.known == period)
        if not found.size:
            return f"period {period}"
        value = self.calendar[found[0]]
        return (
            f"{value:.0f}"
            if isinstance(value, float)
            else re.sub(r"[T ]00:00:00(\.0+)?$", "", str(value))
        )

    def wide(self, ref: Ref) -> Array:
        """Return a column on the grid, NaN where there is no row."""
        values = np.full(self.shape, np.nan)
        values[self.entities, self.periods - self.first] = self.sample.numbers(ref)
        return values

    def long(self, values: Array) -> Array:
        return values[self.entities, self.periods - self.first]

    def dummy(self, period: int) -> Array:
        return np.broadcast_to(np.arange(self.shape[1]) == period - self.first, self.shape) * 1.0

    def per_entity(self, kept: Array) -> tuple[Layout, Array]:
        """Return the layout and the sampling weights of the kept entities."""
        rows, grouping = self.sample.layout(), Grouping.of(self.entities)

        def collapse(values: Array, what: str) -> Array:
            if not grouping.is_constant(values):
                raise ValueError(
                    f"A dynamic panel has one row of moments per entity, so {what} must be "
                    "constant within each entity."
                )
            return grouping.representatives(values)[kept]

        weights = self.sample.raw_weights
        weights = np.ones(kept.sum()) if weights is None else collapse(weights, "sample_weight")
        counts = None if rows.counts is None else weights
        clusters = tuple(Grouping.of(collapse(c.codes, "clusters"), counts) for c in rows.clusters)
        layout = Layout(len(weights), counts, clusters, sequential=False)
        return layout, weights / weights.mean() if counts is None else np.ones(len(weights))


def lagged(values: Array, lag: int) -> Array:
    result = np.full(values.shape, np.nan)
    result[:, lag:] = values[:, : max(values.shape[1] - lag, 0)]
    return result


def differenced(values: Array) -> Array:
    return values - lagged(values, 1)


class Instrument(NamedTuple):
    """One column of Z: ``values`` in the given periods of one equation, and zero elsewhere."""

    name: str
    equation: int  # 0 in differences, 1 in levels
    values: Array
    periods: slice = slice(None)


def by_period(
    name: str, equation: int, values: Array, grid: Grid, start: int
) -> Iterator[Instrument]:
    """Yield a separate instrument for each period, as Arellano and Bond do."""
    for t in range(start, grid.shape[1]):
        yield Instrument(f"{name}@{grid.label(t)}", equation, values, slice(t, t + 1))


def stack(instruments: list[Instrument], valid: Array) -> sparse.csc_array:
    """Build Z. An instrument that is missing in a valid equation counts as zero."""
    cells, data, rows = np.arange(valid.size).reshape(valid.shape), [], []
    for _, equation, values, periods in instruments:
        values = values[:, periods]
        present = valid[:, equation, periods] & np.isfinite(values) & (values != 0)
        data.append(values[present])
        rows.append(cells[:, equation, periods][present])
    pointers = np.cumsum([0, *map(len, data)])
    return sparse.csc_array(
        (np.concatenate(data), np.concatenate(rows), pointers), shape=(valid.size, len(data))
    )
