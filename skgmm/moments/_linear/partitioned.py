"""A linear model on a Dask DataFrame: compute the sums on each partition, and add them up."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from skgmm._data.sample import Labels, NoRowsError, Ref, Sample
from skgmm._data.table import Table
from skgmm._numerics.layout import Grouping, Layout, intersections
from skgmm._numerics.linalg import Array

from .design import Design, T, add, precisions_of, shifts_of

_FAN_IN = 8  # the number of partial results that one task merges


@dataclass(frozen=True)
class _Reader:
    """Reads one partition of each argument, with the checks of data in memory."""

    names: list[str]
    labels: Labels
    columns: list[Ref]
    missing: str
    frequency: bool

    def __call__(self, parts: list[Any]) -> Sample | None:
        """Return the usable rows; None if there are none."""
        if len(set(map(len, parts))) > 1:
            raise ValueError(
                f"Found inconsistent numbers of samples: a partition of {self.names} has "
                f"{[len(part) for part in parts]} rows. Select them all from one frame."
            )
        if not len(parts[0]):
            return None
        others = dict(zip(self.names[1:], parts[1:], strict=True))
        sample = Sample.read(Table(parts[0], "X"), others, self.missing, self.frequency)
        try:
            return replace(sample, labels=self.labels).complete(self.columns)
        except NoRowsError:
            return None


def _cluster_keys(sample: Sample) -> list[pd.Index]:
    """Return each row's cluster along each dimension, and in each intersection of them."""
    labels = [np.asarray(sample.series(ref)) for ref in sample.labels.clusters]
    chosen = [[labels[k] for k in ways] for _, ways in intersections(len(labels))]
    return [
        pd.MultiIndex.from_arrays(arrays) if len(arrays) > 1 else pd.Index(arrays[0])
        for arrays in chosen
    ]


def _merge_totals(parts: list[pd.DataFrame]) -> pd.DataFrame:
    joined = pd.concat(parts)
    return joined.groupby(level=list(range(joined.index.nlevels)), sort=False).sum()


class _Survey(NamedTuple):
    """The counts and shifts of one partition, which are needed before any cross-products."""

    n_rows: int
    weight: float
    shifts: Array
    precisions: Array
    cluster_sizes: list[pd.DataFrame]


def _survey(reader: _Reader, parts: list[Any]) -> tuple[int, _Survey | None]:
    """Return the number of rows given, and a survey of the usable ones."""
    if (sample := reader(parts)) is None:
        return len(parts[0]), None
    columns = [sample.numbers(ref) for ref in reader.columns]
    weights = np.ones(len(sample)) if sample.raw_weights is None else sample.raw_weights
    counts = weights if sample.frequency else np.ones(len(sample))
    sizes = [_merge_totals([pd.DataFrame(counts, index=key)]) for key in _cluster_keys(sample)]
    survey = _Survey(len(sample), weights.sum(), shifts_of(columns), precisions_of(columns), sizes)
    return len(parts[0]), survey


@dataclass(frozen=True)
class _PartitionedLayout(Layout):
    """A layout that holds only counts and cluster sizes, and no array with an entry per row."""

    total: float = 0.0
    groupings: tuple[Grouping, ...] = ()

    in_memory: ClassVar[bool] = False

    @property
    def n(self) -> float:
        return self.total

    @property
    def signed_clusters(self) -> list[tuple[int, Grouping]]:
        signs = [sign for sign, _ in intersections(len(self.clusters))]
        return list(zip(signs, self.groupings, strict=True))


class _PartitionedDesign(Design):
    """A design whose rows stay on the workers.

    Parameters
    ----------
    unit : float
        The divisor of the raw weights: their mean, or 1 for frequency weights.
    clusters : list of (Grouping, Index)
        Each way of clustering, with the labels of its groups in order.
    """

    def __init__(
        self,
        partitions: list[list[Any]],
        reader: _Reader,
        shifts: Array,
        unit: float,
        clusters: list[tuple[Grouping, pd.Index]],
    ) -> None:
        super().__init__([], shifts, None)
        self.partitions = partitions
        self.clusters = clusters
        self.local = partial(_on_partition, reader, shifts, unit)

    @property
    def dense(self) -> Array:
        raise ValueError("This takes all the rows in memory. Call .compute() on the data first.")

    def _reduce(self, function: Callable[[Design, Sample], T], merge: Callable[[list[T]], T]) -> T:
        import dask

        run = dask.delayed(partial(self.local, function), name="skgmm-block")
        results = [run(parts) for parts in self.partitions]
        while len(results) > 1:
            results = [
                dask.delayed(merge)(results[k : k + _FAN_IN])
                for k in range(0, len(results), _FAN_IN)
            ]
        return results[0].compute()

    def total(self, function: Callable[[Design], T], merge: Callable[[list[T]], T]) -> T:
        return self._reduce(lambda design, _: function(design), merge)

    def total_by(
        self, function: Callable[[Design, Grouping], tuple[Array, Array]], grouping: Grouping
    ) -> tuple[Array, Array]:
        way = next(k for k, (other, _) in enumerate(self.clusters) if other is grouping)

        def labelled(design: Design, sample: Sample) -> tuple[pd.DataFrame, Array]:
            codes, labels = _cluster_keys(sample)[way].factorize()
            table, total = function(design, Grouping.of(codes))
            return pd.DataFrame(table, index=labels), total

        def merge(parts: list[tuple[pd.DataFrame, Array]]) -> tuple[pd.DataFrame, Array]:
            return _merge_totals([table for table, _ in parts]), add([total for _, total in parts])

        table, total = self._reduce(labelled, merge)
        return table.reindex(self.clusters[way][1]).to_numpy(), total


def _on_partition(
    reader: _Reader, shifts: Array, unit: float, function: Callable[..., T], parts: list[Any]
) -> T:
    sample = reader(parts)
    assert sample is not None
    weights = None if sample.raw_weights is None else sample.raw_weights / unit
    columns = [sample.numbers(ref) for ref in reader.columns]
    return function(Design(columns, shifts, weights), sample)


class Partitions:
    """X and the other arguments of ``fit``, partitioned alike, and the columns to read of them."""

    def __init__(self, header: Sample, arguments: dict[str, Any], columns: list[Ref]) -> None:
        self.header = header
        self.reader = _Reader(
            list(arguments), header.labels, columns, header.missing, header.frequency
        )
        # If Dask optimised each argument's graph separately, their partitions might no longer
        # match.
        pieces = [data.to_delayed(optimize_graph=False) for data in arguments.values()]
        self.partitions = [list(parts) for parts in zip(*pieces, strict=True)]

    def survey(self) -> tuple[Design, Layout]:
        """Count and check the rows in one pass, and return their design and their layout."""
        import dask

        run = dask.delayed(partial(_survey, self.reader), name="skgmm-survey")
        n_given, all_surveys = zip(*dask.compute(*map(run, self.partitions)), strict=True)
        usable = [
            parts for parts, survey in zip(self.partitions, all_surveys, strict=True) if survey
        ]
        surveys: list[_Survey] = [survey for survey in all_surveys if survey]
        rows = [survey.n_rows for survey in surveys]
        n_rows = sum(rows)
        if n_rows < 2:
            raise ValueError(f"Only {n_rows} of the {sum(n_given)} rows are complete.")
        if n_rows < sum(n_given):
            self.header.notes.append(
                f"Dropped {sum(n_given) - n_rows} of {sum(n_given)} rows for missing values or "
                "zero weight."
            )
        by_way = zip(*(survey.cluster_sizes for survey in surveys), strict=True)
        sizes = [_merge_totals(list(parts)) for parts in by_way]
        no_codes = np.zeros(0, dtype=int)
        clusters = [(Grouping(no_codes, part.to_numpy()[:, 0]), part.index) for part in sizes]
        groupings = tuple(grouping for grouping, _ in clusters)

        weight = sum(survey.weight for survey in surveys)
        frequency = self.header.frequency and "sample_weight" in self.header.tables
        shifts = np.average([survey.shifts for survey in surveys], axis=0, weights=rows)
        unit = 1.0 if frequency else weight / n_rows
        design = _PartitionedDesign(usable, self.reader, shifts, unit, clusters)
        design.precisions = np.max([survey.precisions for survey in surveys], axis=0)
        layout = _PartitionedLayout(
            n_rows,
            counts=np.zeros(0) if frequency else None,
            clusters=groupings[: len(self.header.labels.clusters)],
            total=weight if frequency else n_rows,
            groupings=groupings,
        )
        return design, layout
