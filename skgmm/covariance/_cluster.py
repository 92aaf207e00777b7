"""The covariance of rows that are dependent within clusters."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np

from .._core.layout import Layout, RowMap
from .._core.linalg import Array, without_constants
from .._core.problem import Problem
from .._input.options import check_flag
from .._input.sample import Ref, Sample, refs
from .._input.table import Table
from ._base import MomentCovariance


class ClusterCovariance(MomentCovariance):
    """The covariance of rows that are dependent within clusters, one-way or two-way.

    Two-way clustering adds the two one-way estimates and subtracts that of their intersection
    (Cameron, Gelbach and Miller 2011). The result can be indefinite; it is never repaired.

    Parameters
    ----------
    by : str, int or a list of one or two of them, optional
        The columns of X that hold the labels. By default they come from ``fit(clusters=...)``.
    center : bool, default=True
        Subtract the mean of the moments first.

    Attributes
    ----------
    covariance_, precision_ : ndarray of shape (q, q)
    location_ : ndarray of shape (q,)
    n_clusters_ : tuple of int
        The number of clusters along each dimension.

    Examples
    --------
    >>> from skgmm.covariance import ClusterCovariance
    >>> rows = [[1.0], [1.0], [-1.0], [-1.0]]
    >>> ClusterCovariance().fit(rows, clusters=["a", "a", "b", "b"]).covariance_
    array([[2.]])
    """

    __metadata_request__fit: ClassVar = {"clusters": True}
    _has_row_terms = _partitions = True
    _scores_slow_variation = False

    def __init__(self, by: Any = None, *, center: bool = True) -> None:
        self.by = by
        self.center = center

    def fit(self, X: Any, y: Any = None, clusters: Any = None) -> Self:
        """Estimate the covariance.

        Parameters
        ----------
        X : array-like of shape (n, q)
            The moments, and the columns ``by`` if given.
        y : None
            Ignored.
        clusters : array-like of shape (n,) or (n, 2), optional
            The labels. Without these or ``by``, each row is its own cluster.

        Returns
        -------
        self
        """
        if clusters is None and self.by is None:
            warnings.warn("No clusters were given, so each row is its own cluster.", stacklevel=2)
            clusters = np.arange(len(Table(X, "X")))
        return self._fit(X, clusters)

    def _labels(self, sample: Sample) -> dict[str, list[Ref]]:
        check_flag("center", self.center)
        labels = sample.columns("clusters")
        if bool(labels) == (self.by is not None):
            raise ValueError(
                "ClusterCovariance needs its labels once: either ClusterCovariance(by='column') "
                "or fit(..., clusters=labels)."
            )
        labels = labels or refs("X", sample.X.select(self.by, "by"))
        if len(labels) not in (1, 2):
            raise ValueError(f"Clusters take one or two columns of labels; got {len(labels)}.")
        return {"clusters": labels}

    def _estimate(self, problem: Problem, theta: Array) -> Array:
        layout, mean = problem.layout, problem.mean(theta) * self.center
        self.n_clusters_ = tuple(len(grouping) for grouping in layout.clusters)
        if min(self.n_clusters_) < 2:
            raise ValueError("All rows are in one cluster, and at least two clusters are needed.")
        omega = np.zeros((problem.q, problem.q))
        for sign, grouping in layout.signed_clusters:
            sums = problem.cluster_sums(theta, grouping) - np.outer(grouping.sizes, mean)
            omega += sign * sums.T @ sums
        return without_constants(omega / layout.n, mean)

    def _describe(self) -> str:
        return f"clustered, {' and '.join(f'{count:,}' for count in self.n_clusters_)} clusters"

    def _kernel(self, layout: Layout) -> Callable[[Array], Array]:
        def kernel(vector: Array) -> Array:
            totals = layout.totals(vector)
            terms = [
                sign * group.sums(totals)[group.codes] for sign, group in layout.signed_clusters
            ]
            return layout.totals(np.sum(terms, axis=0))

        return self._around_mean(layout, kernel)

    def _row_map(self, layout: Layout) -> RowMap:
        if len(layout.clusters) > 1:
            raise ValueError(
                "GEL works on cluster sums, which two-way clusters do not have. Cluster one way, "
                "or use GMMEstimator."
            )
        grouping = layout.clusters[0]
        return RowMap(
            Layout(len(grouping)),
            lambda rows: grouping.sums(layout.totals(rows)),
            lambda rows: layout.totals(rows[grouping.codes]),
            label="summed by cluster",
        )

    def _debias(self, problem: Problem, n_params: int) -> tuple[float, float]:
        clusters, n = min(map(len, problem.layout.clusters)), problem.n
        df = n - n_params - problem.n_absorbed + problem.n_absorbed_within_clusters
        factor = clusters / max(clusters - 1, 1) * (n - 1) / df if df > 0 else np.nan
        return factor, clusters - 1

    def _why_singular(self, q: int, indefinite: bool) -> str:
        fewest = min(self.n_clusters_)
        if indefinite:
            return "two-way clustering can do that when clusters are few. Cluster one way."
        if fewest - self.center < q:
            return (
                f"{fewest} clusters are too few for {q} moments. Use fewer moments, finer "
                "clusters, or a method that needs no inverse ('2sls' or 'onestep')."
            )
        return ""
