"""The covariance of rows that are dependent within clusters."""

from __future__ import annotations

import warnings
from typing import Any, ClassVar, Self

import numpy as np

from skgmm._data.table import Table
from skgmm._numerics.layout import Grouping, Layout, effective_clusters
from skgmm._numerics.linalg import Array, without_constants
from skgmm._problem.problem import Problem
from skgmm._storage import stored
from skgmm._typing import Columns, TableLike
from skgmm.base import MomentCovariance, RowInfo
from skgmm.exceptions import DataWarning

from ._bare import bare_rows


@stored("ClusterCovariance")
class ClusterCovariance(MomentCovariance):
    """The covariance of rows that are dependent within clusters, in one way or several.

    Two-way clustering adds the two one-way estimates and subtracts that of their intersection,
    and so on for more ways (Cameron, Gelbach and Miller 2011). The result can be indefinite; it is
    never repaired.

    Parameters
    ----------
    by : str, int or a list of them, optional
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
    dependence = "clustered"
    large_sample_tests = True

    def __init__(self, by: Columns = None, *, center: bool = True) -> None:
        self.by = by
        self.center = center

    def fit(
        self, X: TableLike, y: TableLike | None = None, clusters: TableLike | None = None
    ) -> Self:
        """Estimate the covariance.

        Parameters
        ----------
        X : array-like of shape (n, q)
            The moments, and the columns ``by`` if given.
        y : None
            Ignored.
        clusters : array-like of shape (n,) or (n, ways), optional
            The labels. Without these or ``by``, each row is its own cluster.

        Returns
        -------
        self
        """
        if clusters is None and self.by is None:
            warnings.warn(
                "No clusters were given, so each row is its own cluster.", DataWarning, stacklevel=2
            )
            clusters = np.arange(len(Table(X, "X")))
        return self._fit(X, clusters)

    def columns(self) -> dict[str, Columns]:
        """Name the columns ``by`` as the clusters."""
        return {"clusters": self.by}

    def tune(self, rows: Array, info: RowInfo) -> None:
        """Count the clusters, as ``n_clusters_``."""
        self._count(info)

    def _count(self, info: RowInfo) -> None:
        """Set ``n_clusters_``, and prepare the advice for a singular or indefinite estimate."""
        self.n_clusters_ = tuple(map(len, info.cluster_sizes))
        fewest = min(self.n_clusters_)
        if fewest < 2:
            raise ValueError("All rows are in one cluster, and at least two clusters are needed.")
        if fewest - self.center < (q := len(info.moment_names)):
            info.explain(
                singular=f"{fewest} clusters are too few for {q} moments. Absorb any dummies of a "
                "linear model, or use fewer moments or finer clusters. The J test and efficient "
                "GMM need an inverse; estimates of one step do not."
            )
        info.explain(
            indefinite="two-way clustering can do that when clusters are few. Cluster one way."
        )

    def estimate(self, rows: Any, info: RowInfo | None = None) -> Array:
        """Return the sum of the squares of the clusters' totals, over n.

        Parameters
        ----------
        rows : array-like of shape (n, q)
            The moments.
        info : RowInfo, optional
            How the rows relate. Without it, each row is a cluster, and they are centred
            here if ``center`` is True.

        Returns
        -------
        ndarray of shape (q, q)
        """
        if info is None:
            rows, info = bare_rows(rows, self.center)
        product = rows.T @ self.kernel_product(rows, info)
        return self._report((product + product.T) / (2 * len(rows)))

    def kernel_product(self, rows: Array, info: RowInfo) -> Array:
        """Return, for each row, the sum of the rows that share a cluster with it."""
        if "intersections" not in info.cache:
            ways = tuple(map(Grouping.of, info.clusters))
            info.cache["intersections"] = Layout(len(rows), clusters=ways).signed_clusters
        terms = [sign * way.sums(rows)[way.codes] for sign, way in info.cache["intersections"]]
        return np.sum(terms, axis=0)

    def degrees_of_freedom(self, info: RowInfo) -> float:
        """Return C - 1 for C clusters of equal size, and less for unequal sizes.

        With clusters in several ways, return the smallest of their values.
        """
        return min(map(effective_clusters, info.cluster_sizes))

    def describe(self, info: RowInfo) -> str:
        """Return the line of the summary."""
        counts = " and ".join(f"{len(sizes):,}" for sizes in info.cluster_sizes)
        return f"clustered, {counts} clusters"

    def _from_sums(self, problem: Problem, theta: Array, center: bool, info: RowInfo) -> Array:
        """Return the estimate from the problem's cluster sums of the moments."""
        self._count(info)
        layout = problem.layout
        mean = problem.mean(theta) * center
        total = np.zeros((problem.q, problem.q))
        for (sign, way), sums in zip(
            layout.signed_clusters, problem.cluster_sums(theta), strict=True
        ):
            sums = sums - np.outer(way.sizes, mean)
            total += sign * sums.T @ sums
        return without_constants(total / layout.n, mean)
