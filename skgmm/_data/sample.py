"""All the arguments of ``fit`` or ``score``, aligned, with one policy for missing values."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skgmm._numerics.layout import Grouping, Layout
from skgmm._numerics.linalg import Array, all_finite
from skgmm._storage import stored

from .containers import disposable
from .order import Order
from .table import Table


class NoRowsError(ValueError):
    """No row is usable."""


@stored("Ref")
class Ref(NamedTuple):
    """A column of one of the arguments."""

    source: str
    name: str


def refs(source: str, names: Iterable[str]) -> list[Ref]:
    return [Ref(source, name) for name in names]


@stored("Labels")
@dataclass(frozen=True)
class Labels:
    """The columns that describe the dependence between rows: clusters, time and coordinates.

    Attributes
    ----------
    order : Order, optional
        None if the order of the rows is irrelevant.
    numeric : tuple of (str, tuple of Ref)
        Extra numeric roles that a covariance defines, such as coordinates, each with its columns.
    """

    clusters: tuple[Ref, ...] = ()
    order: Order | None = None
    numeric: tuple[tuple[str, tuple[Ref, ...]], ...] = ()

    @property
    def numeric_columns(self) -> list[Ref]:
        return [ref for _, columns in self.numeric for ref in columns]

    @property
    def columns(self) -> list[Ref]:
        in_time = refs("X", self.order.columns if self.order else [])
        return [*self.clusters, *in_time, *self.numeric_columns]


@dataclass(frozen=True)
class Sample:
    """The user's data.

    Attributes
    ----------
    tables : dict
        X, and any of y, Z, sample_weight and clusters.
    labels : Labels
        The columns that the covariance reads: its clusters, time and entity.
    missing : {"raise", "drop", "refuse"}
        "refuse" raises like "raise", but for callers that have no ``missing="drop"`` to suggest.
    held_out : bool
        Whether the rows are for scoring. Rows that the fit cannot handle, such as those with an
        unseen level, may then be left out.
    partitioned : dict, optional
        The Dask collections, if the input is Dask. ``tables`` then holds only a placeholder row.
    absorbed : tuple
        The columns of each absorbed factor. Set only while the model reads its formula.
    notes : list of str
        Notes for the summary. Subsamples share the list.
    warnings : list of Warning
        Warnings to issue to the user. Subsamples share the list.
    """

    tables: dict[str, Table]
    labels: Labels = field(default_factory=Labels)
    missing: str = "refuse"
    frequency: bool = False
    held_out: bool = False
    partitioned: dict[str, Any] | None = None
    absorbed: tuple[tuple[Ref, ...], ...] = ()
    notes: list[str] = field(default_factory=list)
    warnings: list[Warning] = field(default_factory=list)

    @classmethod
    def read(
        cls,
        X: Table,
        others: Mapping[str, object],
        missing: str = "refuse",
        frequency: bool = False,
    ) -> Sample:
        """Wrap the arguments other than X in tables, and check that their rows align with X."""
        tables = {"X": X}
        for what, data in others.items():
            is_pair = isinstance(data, list | tuple) and len(data) == 2
            if what == "clusters" and is_pair and len(X) != 2:
                raise ValueError("For two-way clusters, pass one frame or array of two columns.")
            if isinstance(data, str):
                raise ValueError(
                    f"{what} takes the values, not the name of a column. Pass {what}=X[{data!r}]."
                )
            if data is not None:
                tables[what] = Table(data, what, flat=True, sparse_ok=what == "Z" and X.sparse_ok)
        indexed = [table for table in tables.values() if table.index is not None]
        for table in tables.values():
            if len(table) != len(X):
                raise ValueError(
                    f"Found inconsistent numbers of samples: X has {len(X)} rows and "
                    f"{table.what} has {len(table)}."
                )
        for table in indexed[1:]:
            _check_same_index(indexed[0], table)
        if "sample_weight" in tables and len(tables["sample_weight"].names) != 1:
            raise ValueError("sample_weight must hold one number per row.")
        return cls(tables, Labels(), missing, frequency)

    @classmethod
    def header(cls, arguments: dict[str, Any], missing: str, frequency: bool) -> Sample:
        """Return a one-row placeholder with the column names and types of the Dask collections."""
        from dask import dataframe
        from dask.dataframe.utils import make_meta, meta_nonempty

        count = getattr(arguments["X"], "npartitions", 0)
        if not all(
            isinstance(data, dataframe.DataFrame | dataframe.Series) and data.npartitions == count
            for data in arguments.values()
        ):
            raise ValueError(
                "With a Dask X, it and every other argument must be Dask DataFrames or Series with "
                "the same partitions. Select them all from one frame."
            )
        rows = {
            what: meta_nonempty(make_meta(data)).iloc[:1].reset_index(drop=True)
            for what, data in arguments.items()
        }
        header = cls.read(Table(rows.pop("X"), "X"), rows, missing, frequency)
        return replace(header, partitioned=arguments)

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
        return {ref.name for ref in self.labels.columns if ref.source == "X"}

    def numbers(self, ref: Ref) -> Array:
        return self.tables[ref.source].numbers(ref.name)

    def series(self, ref: Ref) -> pd.Series:
        return self.tables[ref.source].series(ref.name)

    def codes(self, ref: Ref) -> Array:
        return pd.factorize(self.series(ref))[0]

    def require(self, columns: Iterable[Ref]) -> None:
        """Raise if any of the columns belongs to an argument that was not passed."""
        for source in dict.fromkeys(ref.source for ref in columns):
            if source not in self.tables:
                routing = (
                    f" Pass it as {source}=. In a search, route it with "
                    "sklearn.set_config(enable_metadata_routing=True), or put its columns in X."
                )
                raise ValueError(
                    f"The model was fitted with {source}, so {source} is needed here too."
                    f"{'' if source == 'y' else routing}"
                )

    def require_y(self, owner: str) -> None:
        if "y" not in self.tables:
            raise ValueError(f"{owner} requires y to be passed, but the target y is None.")

    def refuse_z(self, owner: str) -> None:
        if "Z" in self.tables:
            raise ValueError(f"Z was passed, but {owner} would ignore it. Put its columns in X.")

    def with_table(self, source: str, columns: Mapping[str, Array | pd.Series]) -> Sample:
        """Return the sample with an extra table, named ``source``, of derived columns."""
        if not columns:
            return self
        table = Table(pd.DataFrame(columns, copy=False), source)
        return replace(self, tables=self.tables | {source: table})

    def copied(self) -> Sample:
        """Return a sample that later changes to the user's data cannot reach."""
        tables = {}
        for what, table in self.tables.items():
            data = table.native
            data = data.copy() if isinstance(data, np.ndarray) else disposable(data)
            tables[what] = Table(data, what, flat=True, sparse_ok=table.sparse_ok).take(table.rows)
        return replace(self, tables=tables)

    def take(self, rows: Array) -> Sample:
        return replace(self, tables={what: table.take(rows) for what, table in self.tables.items()})

    def complete(
        self, numeric: Iterable[Ref], other: Iterable[Ref] = (), advice: str = ""
    ) -> Sample:
        """Return the rows on which these columns, the weights and the labels are all present.

        ``advice`` is a sentence for the error about missing values, to come before the usual one.
        """
        holes = self.holes(
            [*numeric, *self.columns("sample_weight"), *self.labels.numeric_columns],
            [*other, *self.labels.columns],
        )
        return self.without(holes, advice)._weighted()

    def holes(self, numeric: list[Ref], other: list[Ref]) -> dict[Ref, Array]:
        """Return the mask of missing values in each column that has any. Refuse infinity."""
        self.require(numeric + other)
        holes: dict[Ref, Array] = {}
        for ref in dict.fromkeys(numeric):
            if self.tables[ref.source].all_finite or all_finite(values := self.numbers(ref)):
                continue
            if count := np.count_nonzero(np.isinf(values)):
                raise ValueError(
                    f"Column {ref.name!r} of {ref.source} holds infinity in {count} row(s), as "
                    "log(0) or a division by zero gives. Correct them, or set them to NaN."
                )
            holes[ref] = np.isnan(values)
        for ref in other:
            holes[ref] = self.series(ref).isna().to_numpy()
        return {ref: mask for ref, mask in holes.items() if mask.any()}

    def without(self, holes: dict[Ref, Array], advice: str = "") -> Sample:
        """Drop the rows that have missing values, or raise, according to ``missing``."""
        if not holes:
            return self
        incomplete = np.logical_or.reduce(list(holes.values()))
        where = ", ".join(f"{ref.name!r} ({mask.sum()})" for ref, mask in holes.items())
        rows = f"{incomplete.sum()} of {len(self)} rows"
        if self.missing != "drop":
            offer = (
                'Pass missing="drop" to the estimator, and fit it, to leave those rows out'
                if self.missing == "raise"
                else "Remove those rows"
            )
            raise ValueError(
                f"{rows} have missing values (NaN), in {where}. {advice}{offer}. Do not fill them "
                "in an endogenous column or an outcome, where that biases the estimate."
            )
        if incomplete.all():
            raise NoRowsError(f"No row is complete: there are missing values in {where}.")
        self.notes.append(f"Dropped {rows} for missing values in {where}.")
        return self.take(np.flatnonzero(~incomplete))

    def _weighted(self) -> Sample:
        """Validate the sample weights, and drop the rows of zero weight."""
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

    def layout(self) -> Layout:
        """Return the weights, clusters and periods of complete rows."""
        layout = Layout.weighted(len(self), self.raw_weights, self.frequency)
        if self.labels.numeric:
            columns = {
                role: self.X.matrix([ref.name for ref in role_columns]).copy()
                for role, role_columns in self.labels.numeric
            }
            layout = replace(layout, columns=columns)
        clusters = tuple(
            Grouping.of(self.codes(ref), layout.counts) for ref in self.labels.clusters
        )
        if (order := self.labels.order) is None:
            if not clusters and self.X.rows is None:
                return layout
            time = None if self.X.rows is None else Order().timeline(self.X)
            return replace(layout, clusters=clusters, time=time)
        return replace(
            layout,
            clusters=clusters,
            time=order.timeline(self.X),
            in_time=True,
            period=order.calendar.period if order.calendar else "",
            time_warnings=order.time_warnings(self.X),
        )


def _check_same_index(first: Table, second: Table) -> None:
    """Raise unless two pandas objects label their rows alike."""
    labels, others = first.row_labels(), second.row_labels()
    # `equals` tells nullable integers from plain ones, though they label the same rows.
    if labels.equals(others) or labels.astype(object).equals(others.astype(object)):
        return
    message = (
        f"{first.what} and {second.what} have different pandas indexes, so their rows may not "
        f"belong together. If the order is right, as after resetting one index, pass "
        f"{second.what}.to_numpy()."
    )
    if others.is_unique and labels.nlevels == others.nlevels and labels.isin(others).all():
        message += (
            f" If no index was reset, and the labels are right, align them with "
            f"{second.what}.loc[{first.what}.index]."
        )
    raise ValueError(message)


def distinct_warnings(warnings: Iterable[Warning]) -> list[Warning]:
    """Return the warnings without repeats of the same text."""
    return list({str(warning): warning for warning in warnings}.values())
