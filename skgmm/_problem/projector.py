"""Projections on many columns, as sums of terms B K B' whose matrices B are sparse or thin."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from skgmm._numerics.layout import Grouping
from skgmm._numerics.limits import check_allocation
from skgmm._numerics.linalg import Array

from .hat import FITS_ITSELF, inflation

_BLOCK = 2**20  # numbers


class Term(NamedTuple):
    """The matrix sign B K B'. ``rows`` is B, dense or sparse, and a ``middle`` of None is K = I."""

    rows: Any
    middle: Array | None = None
    sign: float = 1.0

    def times_middle(self, matrix: Any) -> Any:
        return matrix if self.middle is None else matrix @ self.middle

    def diagonal(self, left: Any, right: Any) -> Array:
        """Return the diagonal of sign left K right', for combinations of the rows of B."""
        step = max(_BLOCK // max(left.shape[1], 1), 1) if self.middle is not None else left.shape[0]
        parts = [
            (right[start : start + step] * self.times_middle(left[start : start + step])).sum(
                axis=1
            )
            for start in range(0, left.shape[0], step)
        ]
        return self.sign * np.concatenate(parts)


@dataclass(frozen=True)
class Projector:
    """An n x n projection H that is never formed. Rows carry the root of their weights."""

    terms: tuple[Term, ...]

    def __add__(self, other: Projector) -> Projector:
        return Projector(self.terms + other.terms)

    def __sub__(self, other: Projector) -> Projector:
        return Projector(self.terms + tuple(t._replace(sign=-t.sign) for t in other.terms))

    def __matmul__(self, columns: Array) -> Array:
        product = np.zeros_like(columns)
        for term in self.terms:
            product += term.sign * (term.rows @ term.times_middle((term.rows.T @ columns).T).T)
        return product

    def leverages(self, n_rows: int) -> Array:
        return sum((term.diagonal(term.rows, term.rows) for term in self.terms), np.zeros(n_rows))

    def pair_sums(self, u: Array, x: Array, clusters: Grouping | None) -> Array:
        """Return the sum over clusters g != h of (u_g' H_gh x_h)(u_h' H_hg x_g)'.

        With A = sum over g of u_g x_g', the sum over all pairs is tr(H A H A). That is a sum over
        pairs of terms s and t of tr(K_s C K_t D), where C = B_s'A B_t and D = B_t'A B_s.
        """
        of_u = [_summed(term.rows, u[:, 0], clusters) for term in self.terms]
        of_x = [[_summed(term.rows, column, clusters) for term in self.terms] for column in x.T]
        total = np.zeros((len(of_x), len(of_x)))
        for s, t in np.ndindex(len(self.terms), len(self.terms)):
            for a, b in np.ndindex(total.shape):
                c = of_u[s].T @ of_x[a][t]
                d_transposed = of_x[b][s].T @ of_u[t]
                total[a, b] += _trace(self.terms[s], c, self.terms[t], d_transposed)
        own = np.array(
            [
                sum(
                    t.diagonal(left, right)
                    for t, left, right in zip(self.terms, of_u, sums, strict=True)
                )
                for sums in of_x
            ]
        )
        return total - own @ own.T


class LeaveOut:
    """The diagonal blocks H_gg of a projection: one for each cluster, or else for each row.

    Attributes
    ----------
    alone : ndarray of int
        For each cluster or row, the number of directions in which it fits itself exactly.
    """

    def __init__(self, projector: Projector, n_rows: int, clusters: Grouping | None) -> None:
        self.blocks: list[tuple[Array, Array, Array]] = []
        if clusters is None:
            self.leverages = projector.leverages(n_rows)
            self.alone = (self.leverages >= FITS_ITSELF).astype(int)
            return
        self.blocks = [(rows, *_eigen(projector, rows)) for rows in clusters.members()]
        self.alone = np.array([np.sum(values >= FITS_ITSELF) for _, values, _ in self.blocks])

    def inflate(self, values: Array, power: float = 1.0) -> Array:
        """Multiply by (I - H_gg)^-power, which for 1 gives the residuals of leave-out fits."""
        if not self.blocks:
            return values * inflation(self.leverages, power)[:, None]
        result = values.copy()
        for rows, leverages, axes in self.blocks:
            result[rows] += axes * (inflation(leverages, power) - 1) @ (axes.T @ values[rows])
        return result


def _eigen(projector: Projector, members: Array) -> tuple[Array, Array]:
    """Return the eigenvalues and vectors of a cluster's block, within the span of its rows of B."""
    parts = [term.rows[members] for term in projector.terms]
    used = [np.unique(p.indices) if sparse.issparse(p) else np.arange(p.shape[1]) for p in parts]
    width = sum(map(len, used))
    check_allocation(3.0 * len(members) * width, "A cluster's instruments", "Use smaller clusters.")
    if not width:
        return np.zeros(0), np.zeros((len(members), 0))
    columns = [_dense(part[:, own]) for part, own in zip(parts, used, strict=True)]
    span = np.linalg.qr(np.hstack(columns))[0] if width < len(members) else np.eye(len(members))
    block = np.zeros((span.shape[1],) * 2)
    for term, rows, own in zip(projector.terms, columns, used, strict=True):
        rows = span.T @ rows
        weighted = rows if term.middle is None else rows @ term.middle[np.ix_(own, own)]
        block += term.sign * weighted @ rows.T
    values, vectors = np.linalg.eigh(block)
    return values[values > 1e-14], span @ vectors[:, values > 1e-14]


def _dense(matrix: Any) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def _summed(rows: Any, values: Array, clusters: Grouping | None) -> Any:
    """Return each cluster's sum of the rows times their values."""
    n = len(values)
    codes = np.arange(n) if clusters is None else clusters.codes
    return sparse.csr_array((values, (codes, np.arange(n)))) @ rows


def _trace(first: Term, c: Any, second: Term, d_transposed: Any) -> float:
    """Return tr(K_1 C K_2 D), and keep C and D sparse wherever a K is the identity."""
    sign = first.sign * second.sign
    if first.middle is None and second.middle is None:
        return sign * (c * d_transposed).sum()
    if second.middle is None:
        return sign * ((c @ d_transposed.T) * first.middle).sum()
    if first.middle is None:
        return sign * ((c.T @ d_transposed) * second.middle).sum()
    return sign * np.einsum("ji,ij->", c.T @ first.middle, d_transposed @ second.middle)
