"""The residuals of fits that leave out one row or one cluster, without running those fits.

Let H_gg be the diagonal block of the hat matrix for cluster g, and u_g the cluster's residuals in
the full fit. In a fit without cluster g, its residuals are inverse(I - H_gg) u_g.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from skgmm._numerics.layout import Grouping
from skgmm._numerics.limits import check_allocation
from skgmm._numerics.linalg import Array

from .projector import Projector, Term

FITS_ITSELF = 1 - 1e-9  # a leverage this high counts as 1


class LeaveOut:
    """The diagonal blocks H_gg of a projection: one for each cluster, or else for each row.

    Parameters
    ----------
    counts : ndarray, optional
        Frequency weights. Without clusters, a row's leverage is shared among its copies.
    """

    def __init__(
        self, projector: Projector, clusters: Grouping | None, counts: Array | None = None
    ) -> None:
        self._projector = projector
        self._members = [] if clusters is None else clusters.members()
        self._counts = counts

    @cached_property
    def leverages(self) -> Array:
        """Without clusters: the leverage of each observation."""
        return self._projector.diagonal() / (1 if self._counts is None else self._counts)

    @cached_property
    def _decompositions(self) -> list[tuple[Array, Array]]:
        """The eigenvalues and eigenvectors of each cluster's block."""
        by_term = [_cluster_parts(term, self._members) for term in self._projector.terms]
        return [_eigen(parts) for parts in zip(*by_term, strict=True)]

    @property
    def exact_shares(self) -> Array:
        """For each row, its share in the directions in which its cluster has leverage 1.

        In such a direction the cluster is fitted perfectly, as by a dummy for some of its rows, so
        the other clusters cannot predict it. A row that has leverage 1 by itself has the share 1.
        """
        if not self._members:
            return (self.leverages >= FITS_ITSELF).astype(float)
        shares = np.zeros(sum(map(len, self._members)))
        for rows, (values, vectors) in zip(self._members, self._decompositions, strict=True):
            shares[rows] = np.sum(vectors[:, values >= FITS_ITSELF] ** 2, axis=1)
        return shares

    def inflate(self, values: Array, power: float = 1.0) -> Array:
        """Multiply each cluster's rows of ``values`` by (I - H_gg)^-power.

        A direction with leverage 1 has no residual to inflate, so the result is 0 in it.
        """
        if not self._members:
            return values * _inflation(self.leverages, power)[:, None]
        result = values.copy()
        if self._iterating_is_faster(values.shape[1]):
            identity = sparse.eye_array(len(values), format="csr")
            for rows in self._members:
                block = self._projector.combined(identity[rows])
                result[rows] = np.transpose([_lanczos(block, v, power) for v in values[rows].T])
            return result
        for rows, (leverages, eigenvectors) in zip(
            self._members, self._decompositions, strict=True
        ):
            # With H_gg = V diag(h) V', (I - H_gg)^-power = I + V diag((1 - h)^-power - 1) V'.
            excess = _inflation(leverages, power) - 1
            result[rows] += eigenvectors * excess @ (eigenvectors.T @ values[rows])
        return result

    def _iterating_is_faster(self, n_columns: int) -> bool:
        """Tell whether Lanczos iterations cost less than an eigendecomposition of each block.

        The operation counts are rough. A decomposition is cubic in a cluster's number of dummies.
        """
        sizes = np.array([len(rows) for rows in self._members], dtype=float)
        cost_of_decomposing = sizes @ np.minimum(sizes, self._projector.width) ** 2
        cost_of_iterating = len(sizes) * n_columns * 10 * (self._projector.size + 10**5)
        return bool(cost_of_iterating < cost_of_decomposing)


def _lanczos(block: Projector, vector: Array, power: float) -> Array:
    """Return (I - H)^-power v from a few products with H.

    With Q an orthonormal basis of v, Hv, HHv and so on, f(H) v is close to Q f(Q'HQ) Q'v.
    """
    length = np.linalg.norm(vector)
    if not length:
        return vector
    basis = vector[:, None] / length
    h_times_basis = block @ basis
    while True:
        leverages, eigenvectors = np.linalg.eigh(basis.T @ h_times_basis)
        coordinates = eigenvectors @ (_inflation(leverages, power) * eigenvectors[0])
        direction = h_times_basis[:, -1:]
        for _ in range(2):  # the second pass removes the rounding error of the first
            direction = direction - basis @ (basis.T @ direction)
        norm = np.linalg.norm(direction)
        if norm * abs(coordinates[-1]) <= 1e-13 or basis.shape[1] == len(vector):
            return length * basis @ coordinates
        basis = np.hstack([basis, direction / norm])
        h_times_basis = np.hstack([h_times_basis, block @ (direction / norm)])


def _inflation(leverages: Array, power: float) -> Array:
    """Return (1 - leverage)^-power, or 0 where the leverage is 1."""
    usable = leverages < FITS_ITSELF
    return np.where(usable, 1 - leverages, 1) ** -power * usable


def _cluster_parts(term: Term, members: list[Array]) -> Iterator[Term]:
    """Yield each cluster's rows of a term, as a dense term without the columns that are zero."""
    if isinstance(term.rows, np.ndarray) and term.mixing is None:
        yield from (term._replace(rows=term.rows[rows]) for rows in members)
        return
    ordered = sparse.csr_array(term.rows)[np.concatenate(members)]
    ends = np.cumsum([len(rows) for rows in members])
    for rows, end in zip(members, ends, strict=True):
        starts = ordered.indptr[end - len(rows) : end + 1]
        block, used = _dense_rows(ordered, starts)
        if term.mixing is not None:
            mixing = term.mixing[used]
            mixed, used = _dense_rows(mixing, mixing.indptr)
            block = block @ mixed
        middle = None if term.middle is None else term.middle[np.ix_(used, used)]
        yield Term(block, middle, term.sign)


def _dense_rows(matrix: sparse.csr_array, starts: Array) -> tuple[Array, Array]:
    """Return consecutive rows as a dense block of their nonzero columns, and those columns.

    ``starts`` is the slice of ``matrix.indptr`` that delimits the rows.
    """
    entries = slice(starts[0], starts[-1])
    used, columns = np.unique(matrix.indices[entries], return_inverse=True)
    n_rows = len(starts) - 1
    advice = "Use smaller clusters, or clusters in which the absorbed levels are nested."
    check_allocation(3.0 * n_rows * len(used), "The dummies of one cluster", advice)
    block = np.zeros((n_rows, len(used)))
    block[np.repeat(np.arange(n_rows), np.diff(starts)), columns] = matrix.data[entries]
    return block, used


def _eigen(parts: tuple[Term, ...]) -> tuple[Array, Array]:
    """Return the eigenvalues and eigenvectors of a cluster's block H_gg, given its terms.

    The block is a sum of terms ``sign B K B'``, so only the span of the B's needs decomposing.
    """
    columns = np.hstack([part.rows for part in parts])
    if all(part.middle is None and part.sign > 0 for part in parts):
        # With B = L S R', the block B B' is L S^2 L'.
        left, singular_values, _ = np.linalg.svd(columns, full_matrices=False)
        return singular_values**2, left
    span = np.linalg.qr(columns)[0] if columns.shape[1] < len(columns) else np.eye(len(columns))
    block = np.zeros((span.shape[1],) * 2)
    for part in parts:
        rows = span.T @ part.rows
        block += part.sign * part.times_middle(rows) @ rows.T
    values, vectors = np.linalg.eigh(block)
    return values[values > 1e-14], span @ vectors[:, values > 1e-14]
