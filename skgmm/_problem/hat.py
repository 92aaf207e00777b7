"""The diagonal blocks of a projection, without its n x n matrix."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from skgmm._numerics.layout import Grouping
from skgmm._numerics.limits import check_allocation
from skgmm._numerics.linalg import Array

_FITS_ITSELF = 1 - 1e-9  # a leverage this high is 1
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
    ) -> tuple[Array, int]:
        """Multiply each cluster's rows, or else each row, by (I - H_gg)^-power.

        With power 1, that takes residuals to those of a fit that leaves the cluster out. A
        direction that fits itself exactly has no such residual and gives 0; their number is
        returned too. A row with ``counts`` shares its leverage among so many observations.
        """
        if clusters is None:
            leverages = self.leverages if counts is None else self.leverages / counts
            exact = int(np.sum(leverages >= _FITS_ITSELF))
            return values * _inflation(leverages, power)[:, None], exact
        result = values.copy()
        exact = 0
        for rows, block in self._blocks(clusters):
            # With block = L S R', H_gg = L S^2 L', and it leaves all other directions alone.
            left, roots, _ = np.linalg.svd(block, full_matrices=False)
            result[rows] += left * (_inflation(roots**2, power) - 1) @ (left.T @ values[rows])
            exact += int(np.sum(roots**2 >= _FITS_ITSELF))
        return result, exact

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
            squares += 2 * np.sum((thin.T @ dense) ** 2) + np.sum((thin @ thin.T).data ** 2)
        return float(np.sum(own - shared) ** 2 / (own @ own - 2 * own @ shared + squares))


def _inflation(leverages: Array, power: float) -> Array:
    usable = leverages < _FITS_ITSELF
    return np.where(usable, 1 - leverages, 1) ** -power * usable
