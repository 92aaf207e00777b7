"""The diagonal blocks of a projection, without its n x n matrix."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from skgmm._numerics.layout import Grouping, sum_by
from skgmm._numerics.limits import check_allocation
from skgmm._numerics.linalg import Array, partial_whitener
from skgmm._storage import stored

FITS_ITSELF = 1 - 1e-9  # a leverage this high is 1
# With more clusters or numbers, a joint test takes the least df of its coefficients.
_MOST_CLUSTERS = 200
_MOST_STORED = 2**18
_TOO_MANY = "Absorb fewer factors, or cluster so that their levels are nested in the clusters."


@dataclass(frozen=True)
class Hat:
    """The projection H = UU' on orthonormal columns U. Rows carry the root of their weights.

    Attributes
    ----------
    columns : ndarray of shape (n, k)
    dummies : sparse array of shape (n, levels), optional
        More columns of U: those of one absorbed factor, with one entry in each row.
    """

    columns: Array
    dummies: sparse.csr_array | None = None

    def also(self, columns: Array) -> Hat:
        """Return the projection on more columns, which are orthonormal to these."""
        return replace(self, columns=np.hstack([columns, self.columns]))

    def dense(self) -> Array:
        """Return all of U."""
        if self.dummies is None:
            return self.columns
        check_allocation(3.0 * np.prod(self.dummies.shape), "The absorbed dummies", _TOO_MANY)
        return np.hstack([self.columns, self.dummies.toarray()])

    @property
    def leverages(self) -> Array:
        """The diagonal of H."""
        own = np.einsum("ij,ij->i", self.columns, self.columns)
        return own if self.dummies is None else own + self.dummies.data**2

    def _blocks(self, clusters: Grouping) -> Iterator[tuple[Array, Array]]:
        """Yield each cluster's rows, and its part of U without the columns that are zero there."""
        for rows in clusters.members():
            block = self.columns[rows]
            if self.dummies is not None:
                levels, local = np.unique(self.dummies.indices[rows], return_inverse=True)
                check_allocation(3.0 * len(rows) * len(levels), "A cluster's dummies", _TOO_MANY)
                dummies = np.zeros((len(rows), len(levels)))
                dummies[np.arange(len(rows)), local] = self.dummies.data[rows]
                block = np.hstack([block, dummies])
            yield rows, block

    def inflate(
        self, values: Array, power: float, clusters: Grouping | None, counts: Array | None = None
    ) -> Array:
        """Multiply each cluster's rows, or else each row, by (I - H_gg)^-power.

        With power 1, that takes residuals to those of a fit that leaves the cluster out. A
        direction that fits itself exactly has no such residual and gives 0. A row with
        ``counts`` shares its leverage among so many observations.
        """
        if clusters is None:
            leverages = self.leverages if counts is None else self.leverages / counts
            return values * inflation(leverages, power)[:, None]
        result = values.copy()
        for rows, block in self._blocks(clusters):
            # With block = L S R', H_gg = L S^2 L', and it leaves all other directions alone.
            left, roots, _ = np.linalg.svd(block, full_matrices=False)
            result[rows] += left * (inflation(roots**2, power) - 1) @ (left.T @ values[rows])
        return result

    def satterthwaite(self, weights: Array, clusters: Grouping) -> float:
        """Return the degrees of freedom of the sum over g of (weights_g' residuals_g)^2.

        Under independent errors of equal variance, the terms have the covariance C = D - B'B,
        where D is diagonal with each |weights_g|^2, and column g of B is U_g' weights_g. The
        result is tr(C)^2 / tr(C^2) (Bell and McCaffrey 2002).
        """
        n = len(weights)
        summing = sparse.csr_array((weights, (clusters.codes, np.arange(n))), (len(clusters), n))
        own = clusters.sums(weights**2)
        dense = summing @ self.columns
        shared = np.sum(dense**2, axis=1)
        squares = np.sum((dense.T @ dense) ** 2)
        if self.dummies is not None:
            thin = summing @ self.dummies
            shared += (thin * thin).sum(axis=1)
            squares += 2 * np.sum((thin.T @ dense) ** 2) + _squared_gram(thin)
        return float(np.sum(own - shared) ** 2 / (own @ own - 2 * own @ shared + squares))

    def row_degrees_of_freedom(self, weights: Array, counts: Array | None) -> Array:
        """Return ``satterthwaite`` for each column of weights, with each observation a cluster.

        The entries off the diagonal of H take about k / n of the result, and count as just that.
        """
        counts = np.ones(len(weights)) if counts is None else counts
        variances = weights**2 * (np.maximum(1 - self.leverages / counts, 0) / counts)[:, None]
        squares = counts @ variances**2
        df = (counts @ variances) ** 2 / np.where(squares > 0, squares, np.inf)
        rank = round(float(self.leverages.sum()))
        return np.maximum(df * (1 - rank / counts.sum()), 1)

    def cluster_leverage(
        self, weights: Array, clusters: Grouping, bread: Array
    ) -> ClusterLeverage | None:
        """Return each cluster's products with the weights, if those are few enough to store."""
        k = weights.shape[1]
        width = self.columns.shape[1] + (0 if self.dummies is None else self.dummies.shape[1])
        if len(clusters) > _MOST_CLUSTERS or len(clusters) * k * (k + width) > _MOST_STORED:
            return None
        shared = clusters.cross_products(self.columns, weights)
        if self.dummies is not None:
            cells = clusters.codes * self.dummies.shape[1] + self.dummies.indices
            size = len(clusters) * self.dummies.shape[1]
            own = sum_by(cells, weights * self.dummies.data[:, None], size)
            shared = np.concatenate([shared, own.reshape(len(clusters), -1, k)], axis=1)
        return ClusterLeverage(clusters.cross_products(weights, weights), shared, bread)


@stored("ClusterLeverage")
@dataclass(frozen=True)
class ClusterLeverage:
    """The sums by cluster that give CR2's degrees of freedom for any restrictions.

    The error of the estimate is ``bread @ sum(W_g' residuals_g)``, and H = UU'.

    Attributes
    ----------
    own, shared : ndarray
        For each cluster, W_g'W_g and U_g'W_g.
    """

    own: Array
    shared: Array
    bread: Array

    def degrees_of_freedom(self, restrictions: Array) -> float:
        """Return those of the Wishart matrix that has the same total variance as the estimate.

        This is the HTZ test of Pustejovsky and Tipton (2018). Under independent errors, the scores
        of the clusters g and h have the covariance C_gh = [g = h] W_g'W_g - (U_g'W_g)'(U_h'W_h).
        Once their sum over g = h is the identity, the result for p restrictions is
            p (p + 1) / sum over g and h of (tr(C_gh C_gh) + tr(C_gh)^2).
        """
        contrasts = np.linalg.qr((restrictions @ self.bread).T)[0]
        shared = self.shared @ contrasts
        own = contrasts.T @ self.own @ contrasts
        whitener = partial_whitener(own.sum(axis=0) - np.einsum("grs,grt->st", shared, shared))
        shared = shared @ whitener.T
        own = whitener @ own @ whitener.T
        total = 0.0
        for g in range(len(own)):
            blocks = -shared[g].T @ shared
            blocks[g] += own[g]
            total += np.einsum("hst,hts->", blocks, blocks) + np.sum(
                np.einsum("hss->h", blocks) ** 2
            )
        p = len(whitener)
        return p * (p + 1) / total if total > 0 else np.nan


def _squared_gram(matrix: sparse.csr_array) -> float:
    """Return the sum of the squares of MM', which is that of M'M. The smaller one is formed."""
    by_rows = np.sum(np.diff(matrix.indptr).astype(float) ** 2)
    by_columns = np.sum(np.bincount(matrix.indices).astype(float) ** 2)
    gram = matrix.T @ matrix if by_rows < by_columns else matrix @ matrix.T
    return float(np.sum(gram.data**2))


def inflation(leverages: Array, power: float) -> Array:
    usable = leverages < FITS_ITSELF
    return np.where(usable, 1 - leverages, 1) ** -power * usable
