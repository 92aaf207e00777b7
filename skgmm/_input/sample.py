"""All the arguments of ``fit`` or ``score``, aligned, with one policy for missing values."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.layout import Grouping, Layout, Timeline
from .._core.linalg import Array, all_finite
from .periods import period_numbers
from .table import Table

UNORDERED = (
    "The index of X is not in increasing order, and {} takes the order of the rows as time. "
    "Sort them, pass time=, or reset the index if they are in order."
)


class NoRowsError(ValueError):
    """No row is usable."""


class Ref(NamedTuple):
    """A column of one of the arguments."""

    source: str
    name: str


def refs(source: str, names: Iterable[str]) -> list[Ref]:
    return [Ref(source, name) for name in names]


def order_labels(X: Table, time: Any, entity: Any) -> dict[str, list[Ref]]:
    """Resolve the columns that put the rows in order. With neither, their own order counts."""
    labels = {
        "time": refs("X", X.select(time, "time")),
        "entity": refs("X", X.select(entity, "entity")),
    }
    if any(len(columns) > 1 for columns in labels.values()):
        raise ValueError("time and entity each take one column.")
    return labels


@dataclass(frozen=True)
class Sample:
    """The user's data.

    Attributes
    ----------
    tables : dict
        X, and any of y, Z, sample_weight and clusters.
    labels : dict
        The columns that the covariance reads: its clusters, time and entity.
    missing : {"raise", "drop", "refuse"}
        The last is for callers that have no option to drop.
    notes, warnings : list of str
        What the summary must say, and what the user is also warned of. Subsamples share them.
    """

    tables: dict[str, Table]
    labels: dict[str, list[Ref]] = field(default_factory=dict)
    missing: str = "refuse"
    frequency: bool = False
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def read(
        cls, X: Table, others: Mapping[str, Any], missing: str = "refuse", frequency: bool = False
    ) -> Sample:
        """Wrap the other arguments, and refuse rows that do not line up."""
        tables = {"X": X}
        for what, data in others.items():
            if what == "clusters" and isinstance(data, list | tuple) and len(data) == 2 != len(X):
                raise ValueError("For two-way clusters, pass one frame or array of two columns.")
            if data is not None:
                tables[what] = Table(data, what, flat=True)
        indexed = [table for table in tables.values() if table.index is not None]
        for table in tables.values():
            if len(table) != len(X):
                raise ValueError(
                    f"Found inconsistent numbers of samples: X has {len(X)} rows and "
                    f"{table.what} has {len(table)}."
                )
        for table in indexed[1:]:
            if not _same_index(table.row_labels(), indexed[0].row_labels()):
                first = indexed[0].what
                raise ValueError(
                    f"{first} and {table.what} have different pandas indexes, so their rows may "
                    f"not belong together. Align them with {table.what}.loc[{first}.index], or "
                    f"pass {table.what}.to_numpy() if the order is right."
                )
        if "sample_weight" in tables and len(tables["sample_weight"].names) != 1:
            raise ValueError("sample_weight must hold one number per row.")
        return cls(tables, {}, missing, frequency)

    def __len__(self) -> int:
        return len(self.X)

    @property
    def X(self) -> Table:
        return self.tables["X"]

    def columns(self, source: str) -> list[Ref]:
        return refs(source, self.tables[source].names) if source in self.tables else []

    @property
    def reserved(self) -> set[str]:
        """The columns of X that have a role in the covariance."""
        return {ref.name for group in self.labels.values() for ref in group if ref.source == "X"}

    def numbers(self, ref: Ref) -> Array:
        return self.tables[ref.source].numbers(ref.name)

    def series(self, ref: Ref) -> pd.Series:
        return self.tables[ref.source].series(ref.name)

    def codes(self, ref: Ref) -> Array:
        return pd.factorize(self.series(ref))[0]

    def periods(self, ref: Ref) -> Array:
        return period_numbers(self.series(ref), ref.name)

    def ordered(self, names: list[str]) -> Sample:
        """Order a frame's columns as in ``fit``, since a function may read them by position."""
        return replace(self, tables=self.tables | {"X": self.X.ordered(names)})

    def take(self, rows: Array) -> Sample:
        return replace(self, tables={what: table.take(rows) for what, table in self.tables.items()})

    def complete(self, numeric: Iterable[Ref], other: Iterable[Ref] = ()) -> Sample:
        """Return the rows on which these columns, the weights and the labels are all present."""
        holes: dict[Ref, Array] = {}
        for ref in dict.fromkeys([*numeric, *self.columns("sample_weight")]):
            if self.tables[ref.source].all_finite or all_finite(values := self.numbers(ref)):
                continue
            if count := np.count_nonzero(np.isinf(values)):
                raise ValueError(
                    f"Column {ref.name!r} of {ref.source} holds infinity in {count} row(s), as "
                    "log(0) or a division by zero gives. Correct them, or set them to NaN."
                )
            holes[ref] = np.isnan(values)
        for ref in [*other, *(ref for group in self.labels.values() for ref in group)]:
            holes[ref] = self.series(ref).isna().to_numpy()
        return self._without({ref: mask for ref, mask in holes.items() if mask.any()})._weighted()

    def _without(self, holes: dict[Ref, Array]) -> Sample:
        if not holes:
            return self
        incomplete = np.logical_or.reduce(list(holes.values()))
        where = ", ".join(f"{ref.name!r} ({mask.sum()})" for ref, mask in holes.items())
        rows = f"{incomplete.sum()} of {len(self)} rows"
        if self.missing != "drop":
            offer = (
                'Pass missing="drop" to leave those rows out'
                if self.missing == "raise"
                else "Remove those rows"
            )
            raise ValueError(
                f"{rows} have missing values (NaN), in {where}. {offer}, or fill them."
            )
        if incomplete.all():
            raise NoRowsError(f"No row is complete: there are missing values in {where}.")
        self.notes.append(f"Dropped {rows} for missing values in {where}.")
        return self.take(np.flatnonzero(~incomplete))

    def _weighted(self) -> Sample:
        if (weights := self.raw_weights) is None:
            return self
        if (weights < 0).any():
            raise ValueError("sample_weight must not be negative.")
        if not weights.any():
            raise NoRowsError("sample_weight is zero in every row.")
        if self.frequency and (weights % 1).any():
            raise ValueError(
                "With weight_type='frequency', sample_weight must hold whole numbers. "
                "For survey weights, use weight_type='sampling'."
            )
        if weights.all():
            return self
        self.notes.append(f"Left out {np.count_nonzero(weights == 0)} rows of zero weight.")
        return self.take(np.flatnonzero(weights))

    @property
    def raw_weights(self) -> Array | None:
        columns = self.columns("sample_weight")
        return self.numbers(columns[0]).astype(float, copy=False) if columns else None

    @property
    def sampling_weights(self) -> Array | None:
        """The factors, of mean 1, that multiply the rows of the moments."""
        weights = self.raw_weights
        return None if weights is None or self.frequency else weights / weights.mean()

    def layout(self) -> Layout:
        counts = self.raw_weights if self.frequency else None
        clusters = tuple(
            Grouping.of(self.codes(ref), counts) for ref in self.labels.get("clusters", [])
        )
        time, entity = self.labels.get("time"), self.labels.get("entity")
        periods = self.X.rows  # a dropped row leaves a gap
        if time:
            periods = self.periods(time[0])
        elif entity:
            whole = self.X.take(None)
            whole.rows = None
            every = pd.Series(pd.factorize(whole.series(entity[0].name))[0])
            order = every.groupby(every).cumcount().to_numpy()
            periods = order if periods is None else order[periods]
        timeline = None
        if periods is not None:
            timeline = Timeline.of(periods, self.codes(entity[0]) if entity else None)
        if entity and time and timeline is not None:
            refuse_repeats(timeline, entity[0].name, time[0].name)
        unordered = (
            "time" in self.labels and not time and not entity and _out_of_order(self.X.index)
        )
        return Layout(len(self), counts, clusters, timeline, unordered)


def refuse_repeats(timeline: Timeline, entity: str, time: str) -> None:
    if timeline.shares_cells:
        raise ValueError(
            f"Several rows have the same {entity!r} and {time!r}. Each entity may have one row "
            "per period: look for duplicates."
        )


def _same_index(first: pd.Index, second: pd.Index) -> bool:
    # `equals` tells nullable integers from plain ones, though they label the same rows.
    return first.equals(second) or first.astype(object).equals(second.astype(object))


def _out_of_order(index: pd.Index | None) -> bool:
    if index is None or isinstance(index, pd.MultiIndex):
        return False
    ordinal = index.dtype.kind in "iuM" or isinstance(index, pd.PeriodIndex)
    return ordinal and not index.is_monotonic_increasing
