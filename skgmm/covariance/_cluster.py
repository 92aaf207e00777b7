"""The covariance of rows that are dependent within clusters."""

from __future__ import annotations

import warnings
from typing import Any, ClassVar, Self

import numpy as np

from skgmm._data.options import check_flag
from skgmm._data.sample import Labels, Sample
from skgmm._data.table import Table
from skgmm._drivers.covariance import CovarianceDriver, Omega, Pairing, cluster_labels
from skgmm._numerics.layout import Layout
from skgmm._numerics.linalg import Array, without_constants
from skgmm._problem.problem import Problem
from skgmm._storage import stored
from skgmm.exceptions import DataWarning

from ._built_in import BuiltInCovariance


@stored("ClusterCovariance")
class ClusterCovariance(BuiltInCovariance):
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

    def _fast_driver(self) -> CovarianceDriver:
        return ClusterDriver(self.by, check_flag("center", self.center))


@stored("ClusterDriver")
class ClusterDriver(CovarianceDriver):
    name = "ClusterCovariance"
    dependence = "clustered"
    has_row_terms = by_blocks = True

    def __init__(self, by: Any, center: bool) -> None:
        self.by = by
        self.center = center

    def labels(self, sample: Sample) -> Labels:
        return cluster_labels(sample, self.by, self.name)

    def estimate(self, problem: Problem, theta: Array) -> Omega:
        layout = problem.layout
        counts = tuple(len(grouping) for grouping in layout.clusters)
        if min(counts) < 2:
            raise ValueError("All rows are in one cluster, and at least two clusters are needed.")
        mean = problem.mean(theta) * self.center
        total = np.zeros((problem.q, problem.q))
        for sign, grouping in layout.signed_clusters:
            sums = problem.cluster_sums(theta, grouping) - np.outer(grouping.sizes, mean)
            total += sign * sums.T @ sums
        too_few = (
            f"{min(counts)} clusters are too few for {problem.q} moments. Absorb any dummies, or "
            "use fewer moments, finer clusters, or a method that needs no inverse, such as 2SLS."
        )
        return Omega(
            without_constants(total / layout.n, mean),
            f"clustered, {' and '.join(f'{count:,}' for count in counts)} clusters",
            {"n_clusters_": counts},
            why_singular=too_few if min(counts) - self.center < problem.q else "",
            why_indefinite="two-way clustering can do that when clusters are few. Cluster one way.",
        )

    def pairing(self, layout: Layout) -> Pairing:
        def within_clusters(vector: Array) -> Array:
            totals = layout.totals(vector)
            terms = [
                sign * group.sums(totals)[group.codes] for sign, group in layout.signed_clusters
            ]
            return layout.totals(np.sum(terms, axis=0))

        return self._around_mean(layout, within_clusters)
