"""A linear model on a Dask DataFrame: the same blocks, reduced partition by partition."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._core.layout import Grouping, Layout
from .._core.linalg import Array
from .._input.sample import NoRowsError, Ref, Sample
from .._input.table import Table, is_lazy
from ..covariance._base import MomentCovariance
from ._base import Bound
from ._design import Design, precisions_of, shifts_of
from ._linear_iv import LinearIV
from ._linear_problem import Equation, LinearProblem
from ._plan import design_columns

_FAN_IN = 8


@dataclass(frozen=True)
class _Reader:
    """Reads one partition of each argument with the checks of data in memory."""

    read: Callable[..., Sample]
    labels: dict[str, list[Ref]]
    columns: list[Ref]

    def __call__(self, parts: list[Any]) -> Sample | None:
        if not len(parts[0]):
            return None
        sample = replace(self.read(Table(parts[0], "X"), *parts[1:]), labels=self.labels)
        try:
            return sample.complete(self.columns)
        except NoRowsError:
            return None


def _keys(sample: Sample) -> list[pd.Index]:
    """Return each row's cluster along each dimension and, for two, in their intersection."""
    labels = [np.asarray(sample.series(ref)) for ref in sample.labels.get("clusters", [])]
    keys = [pd.Index(values) for values in labels]
    return [*keys, pd.MultiIndex.from_arrays(labels)] if len(keys) == 2 else keys


def _totals(values: Array, key: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(values, index=key).groupby(level=list(range(key.nlevels)), sort=False).sum()


def _merge_totals(parts: list[pd.DataFrame]) -> pd.DataFrame:
    joined = pd.concat(parts)
    return _totals(joined.to_numpy(), joined.index)


def _survey(reader: _Reader, parts: list[Any]) -> dict[str, Any]:
    """Return what must be known before the first pass: counts, shifts and cluster sizes."""
    found: dict[str, Any] = {"given": len(parts[0]), "rows": 0}
    if (sample := reader(parts)) is None:
        return found
    columns, weights = [sample.numbers(ref) for ref in reader.columns], sample.raw_weights
    counts = weights if sample.frequency and weights is not None else np.ones(len(sample))
    return found | {
        "rows": len(sample),
        "weight": len(sample) if weights is None else weights.sum(),
        "shifts": shifts_of(columns),
        "precisions": precisions_of(columns),
        "sizes": [_totals(counts, key) for key in _keys(sample)],
    }


class _PartitionedDesign(Design):
    """A design whose rows stay on the workers."""

    def __init__(
        self,
        partitions: list[list[Any]],
        reader: _Reader,
        shifts: Array,
        precisions: Array,
        unit: float,
    ) -> None:
        super().__init__([], shifts, None)
        self.partitions, self.precisions = partitions, precisions
        self.local = partial(_local_design, reader, shifts, unit)

    def reduce(
        self, function: Callable[[Design, Sample], Any], merge: Callable[[list[Any]], Any]
    ) -> Any:
        import dask

        run = dask.delayed(partial(_on_partition, self.local, function), name="skgmm-block")
        results = [run(parts) for parts in self.partitions]
        while len(results) > 1:
            results = [
                dask.delayed(merge)(results[k : k + _FAN_IN])
                for k in range(0, len(results), _FAN_IN)
            ]
        return results[0].compute()

    def total(
        self, function: Callable[[Design], Array], merge: Callable[[list[Array]], Array]
    ) -> Array:
        return self.reduce(lambda design, _: function(design), merge)


def _local_design(
    reader: _Reader, shifts: Array, unit: float, parts: list[Any]
) -> tuple[Design, Sample]:
    sample = reader(parts)
    assert sample is not None
    weights = None if sample.raw_weights is None else sample.raw_weights / unit
    return Design([sample.numbers(ref) for ref in reader.columns], shifts, weights), sample


def _on_partition(local: Callable[..., Any], function: Callable[..., Any], parts: list[Any]) -> Any:
    return function(*local(parts))


def _cluster_totals(
    equations: list[Equation], theta: Array, k: int, design: Design, sample: Sample
) -> pd.DataFrame:
    # As sampling weights, weights of either kind give the totals.
    rows = LinearProblem(design, equations, [], [], Layout(len(sample))).rows(theta)
    return _totals(rows, _keys(sample)[k])


@dataclass(frozen=True)
class _PartitionedLayout(Layout):
    """Counts, and the clusters in a fixed order, without anything as long as the data."""

    total: float = 0.0
    keys: tuple[pd.Index, ...] = ()
    groupings: tuple[Grouping, ...] = ()

    @property
    def n(self) -> float:
        return self.total

    @property
    def signed_clusters(self) -> list[tuple[int, Grouping]]:
        return list(zip((1, 1, -1), self.groupings, strict=False))


class _PartitionedProblem(LinearProblem):
    design: _PartitionedDesign
    layout: _PartitionedLayout

    def cluster_sums(self, theta: Array, grouping: Grouping) -> Array:
        k = next(k for k, other in enumerate(self.layout.groupings) if other is grouping)
        totals = self.design.reduce(
            partial(_cluster_totals, self.equations, theta, k), _merge_totals
        )
        return totals.reindex(self.layout.keys[k]).to_numpy()


def bind_partitioned(
    model: LinearIV, covariance: MomentCovariance, read: Callable[..., Sample], *arguments: Any
) -> tuple[Sample, Bound]:
    """Bind to X, y, Z, weights and clusters that are partitioned alike."""
    import dask

    X = arguments[0]
    if model.formula is not None or model.absorb is not None or not covariance._partitions:
        raise ValueError(
            "On a Dask DataFrame, formula and absorb are not available, and the covariance must be "
            "robust, clustered or homoskedastic. For the rest, call .compute() first."
        )
    given = [data for data in arguments if data is not None]
    if not all(
        is_lazy(data) and getattr(data, "npartitions", 0) == X.npartitions and hasattr(data, "head")
        for data in given
    ):
        raise ValueError(
            "With a Dask X, it and every other argument must be Dask DataFrames or Series with the "
            "same partitions. Select them all from one frame."
        )
    # The roles need only the names and types of the columns, which one invented row carries.
    dummy = [
        None if data is None else data.head(0, compute=False).compute().reindex([0])
        for data in arguments
    ]
    sample = read(Table(dummy[0], "X"), *dummy[1:])
    sample = replace(sample, labels=covariance._labels(sample))
    model._resolve(sample)
    model.columns_ = design_columns(model.roles_)
    reader = _Reader(read, sample.labels, model.columns_)
    # Optimised one by one, the arguments could end up with different partitions.
    pieces = [
        [None] * X.npartitions if data is None else data.to_delayed(optimize_graph=False)
        for data in arguments
    ]
    partitions = [list(parts) for parts in zip(*pieces, strict=True)]
    surveys = dask.compute(
        *(
            dask.delayed(partial(_survey, reader), name="skgmm-survey")(parts)
            for parts in partitions
        )
    )
    partitions = [
        parts for parts, survey in zip(partitions, surveys, strict=True) if survey["rows"]
    ]
    given_rows, surveys = sum(s["given"] for s in surveys), [s for s in surveys if s["rows"]]
    n_rows, weight = (sum(s[key] for s in surveys) for key in ("rows", "weight"))
    if n_rows < 2:
        raise ValueError(f"Only {n_rows} of the {given_rows} rows are complete.")
    if n_rows < given_rows:
        sample.notes.append(
            f"Dropped {given_rows - n_rows} of {given_rows} rows for missing values or zero weight."
        )
    model.shifts_ = np.average([s["shifts"] for s in surveys], 0, [s["rows"] for s in surveys])
    precisions = np.max([s["precisions"] for s in surveys], axis=0)
    frequency = sample.frequency and "sample_weight" in sample.tables
    design = _PartitionedDesign(
        partitions, reader, model.shifts_, precisions, 1.0 if frequency else weight / n_rows
    )
    sizes = [
        _merge_totals(list(parts)) for parts in zip(*(s["sizes"] for s in surveys), strict=True)
    ]
    groupings = tuple(Grouping(np.zeros(0, dtype=int), part.to_numpy()[:, 0]) for part in sizes)
    layout = _PartitionedLayout(
        n_rows,
        np.zeros(0) if frequency else None,
        groupings[:2],
        total=weight if frequency else n_rows,
        keys=tuple(part.index for part in sizes),
        groupings=groupings,
    )
    model._plan(design, design.rounding(), sample)
    plan = model.plan_
    problem = _PartitionedProblem(design, plan.equations, plan.names, plan.moment_names, layout)
    problem.in_fit = True
    return sample, Bound(problem, pd.RangeIndex(n_rows))
