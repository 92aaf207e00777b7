"""A problem made from another by mapping its rows, keeping some moments, or recentring."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from .layout import Layout, RowMap
from .linalg import Array
from .problem import Problem


class Derived(Problem):
    """The moments ``row_map(parent[:, keep]) - shift``.

    Parameters
    ----------
    parent : Problem
    row_map : RowMap, optional
    keep : sequence of int, optional
        Positions among the user's moments.
    shift : ndarray, optional
    """

    def __init__(
        self,
        parent: Problem,
        *,
        row_map: RowMap | None = None,
        keep: Sequence[int] | None = None,
        shift: Array | None = None,
    ) -> None:
        names, basis = parent.moment_names, parent.basis
        self.combination = np.eye(parent.q)
        if keep is not None:
            names = [names[k] for k in keep]
            self.combination, basis = np.linalg.qr(basis[:, keep])
        layout = parent.layout if row_map is None else row_map.layout
        super().__init__(parent.names, names, layout, basis)
        self.parent, self.row_map, self.keep, self.shift = parent, row_map, keep, shift
        self.linear, self.exact, self.start = parent.linear, parent.exact, parent.start
        self.differences, self.n_absorbed = parent.differences, parent.n_absorbed
        self.n_absorbed_within_clusters = parent.n_absorbed_within_clusters

    def _mapped(self, rows: Array) -> Array:
        if self.keep is not None:
            rows = rows @ self.combination
        return rows if self.row_map is None else self.row_map.apply(rows)

    def _combined(self, covariance: Array) -> Array:
        return self.combination.T @ covariance @ self.combination

    def rows(self, theta: Array) -> Array:
        rows = self._mapped(self.parent.moments(theta))
        return rows if self.shift is None else rows - self.shift

    def derivatives(self, theta: Array) -> Iterator[Array]:
        return map(self._mapped, self.parent.derivatives(theta))

    def _jacobian(self, theta: Array, precise: bool) -> Array:
        if self.row_map is None:
            return self.combination.T @ self.parent.jacobian(theta, precise)
        return super()._jacobian(theta, precise)

    def weighted_jacobians(self, theta: Array, weights: Array, precise: bool = True) -> Array:
        if self.row_map is not None:
            weights = self.row_map.adjoint(weights.T).T
        return self.combination.T @ self.parent.weighted_jacobians(theta, weights, precise)

    def scales(self, theta: Array) -> Array:
        return self.parent.scales(theta)

    def homoskedastic(self, theta: Array, center: bool) -> Array:
        return self._combined(self.parent.homoskedastic(theta, center))

    def fits_exactly(self, theta: Array) -> bool:
        return self.parent.fits_exactly(theta)

    def first_covariance(self) -> Array | None:
        covariance = self.parent.first_covariance()
        return None if covariance is None else self._combined(covariance)

    def first_covariance_rows(self, vector: Array) -> Array:
        return self._mapped(self.parent.first_covariance_rows(self.combination @ vector))

    def resampled(self, index: Array, layout: Layout) -> Problem:
        if self.row_map is not None:
            return super().resampled(index, layout)
        return Derived(self.parent.resampled(index, layout), keep=self.keep, shift=self.shift)
