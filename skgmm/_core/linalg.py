"""Dense linear algebra whose answers and rank decisions do not depend on units."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import blas, lapack

Array: TypeAlias = NDArray[Any]

EPS = float(np.finfo(float).eps)
# Below this ratio of eigenvalues, a correlation matrix's inverse has under three correct digits.
SINGULAR = 1e-13


class NotPositiveDefiniteError(ValueError):
    """A matrix that had to be inverted is singular or indefinite along ``direction``."""

    def __init__(
        self, message: str = "", direction: Array | None = None, indefinite: bool = False
    ) -> None:
        super().__init__(message)
        self.direction = direction
        self.indefinite = indefinite


def column_norms(matrix: Array) -> Array:
    """Return the length of each column, with 1 for a zero column so that it can divide."""
    norms = np.sqrt(np.einsum("ij,ij->j", matrix, matrix))
    return np.where(norms > 0, norms, 1.0)


def unit_diagonal(matrix: Array) -> tuple[Array, Array]:
    """Split a covariance into correlations and scales, with scale 1 where the variance is 0."""
    scale = np.sqrt(np.abs(matrix.diagonal()))
    scale[scale == 0] = 1
    return matrix / scale / scale[:, None], scale


def without_constants(covariance: Array, mean: Array) -> Array:
    """Zero the variances that are only the rounding error of subtracting a mean."""
    varies = ~(np.abs(covariance.diagonal()) <= (1e-13 * mean) ** 2)
    return covariance * np.outer(varies, varies)


def all_finite(array: Array) -> bool:
    """Tell quickly that an array is finite. A sum that overflows also gives False."""
    if array.dtype.kind != "f":
        return True
    with np.errstate(all="ignore"):
        if array.itemsize == 8 and array.flags.forc:
            return bool(np.isfinite(np.einsum("i->", array.ravel(order="K"))))
        return bool(np.isfinite(array.sum(dtype=float)))


# These avoid SciPy's usual wrappers, which on the small matrices of a typical fit take several
# times as long as the work.


def block_diagonal(blocks: Sequence[Array]) -> Array:
    shape = (sum(len(block) for block in blocks), sum(block.shape[1] for block in blocks))
    result, i, j = np.zeros(shape), 0, 0
    for block in blocks:
        result[i : i + len(block), j : j + block.shape[1]] = block
        i, j = i + len(block), j + block.shape[1]
    return result


def r_factor(matrix: Array) -> Array:
    """Return the R of a QR decomposition."""
    if not matrix.size:
        return np.zeros((0, matrix.shape[1]))
    packed = lapack.dgeqrf(matrix, lwork=64 * matrix.shape[1])[0][: matrix.shape[1]]
    return packed * (np.arange(len(packed))[:, None] <= np.arange(matrix.shape[1]))


def invert_upper(triangle: Array) -> Array:
    """Invert an upper triangular matrix."""
    if not triangle.size:
        return triangle
    inverse, singular = lapack.dtrtri(triangle)
    if singular:
        raise NotPositiveDefiniteError("A matrix that had to be inverted is singular.")
    return inverse


def whitener(covariance: Array) -> Array:
    """Return the upper triangular W with W'W = inverse(covariance).

    Upper, so that the first moment is not mixed into the others: in a linear model it is the
    intercept's, the only one that carries the offsets of the columns.
    """
    if not np.isfinite(covariance).all():
        raise NotPositiveDefiniteError("The covariance is not finite.")
    correlation, scale = unit_diagonal(covariance)
    factor, failed = lapack.dpotrf(correlation[::-1, ::-1], lower=True)
    root = factor if failed else invert_upper(factor[::-1, ::-1])
    # The eigenvalues are needed only if this bound on the condition number is in doubt.
    if failed or not len(root) * np.vdot(root, root) * SINGULAR < 1:
        values, vectors = np.linalg.eigh(correlation)
        if failed or values[0] <= SINGULAR * values[-1]:
            indefinite = bool(values[0] < -1e-8 * abs(values[-1]))
            raise NotPositiveDefiniteError(
                f"The covariance is {'indefinite' if indefinite else 'singular'}.",
                vectors[:, 0] / scale,
                indefinite,
            )
    return root / scale


def pseudo_inverse(matrix: Array) -> Array:
    """Return the left inverse of a matrix of full column rank, by QR.

    Sorted rows and pivoted columns keep it accurate when the rows differ by many orders of
    magnitude, as moments in their own units do under an identity weight.
    """
    inverse, norms = np.zeros(matrix.shape[::-1]), column_norms(matrix)
    if matrix.any():
        scaled = matrix / norms
        rows = (-np.abs(scaled).max(axis=1)).argsort(kind="stable")
        packed, columns, tau, *_ = lapack.dgeqp3(scaled[rows])
        rank = max(np.count_nonzero(np.abs(packed.diagonal()) > 1e-100), 1)
        q, columns = lapack.dorgqr(packed[:, :rank], tau[:rank])[0], columns[:rank, None] - 1
        inverse[columns, rows] = blas.dtrsm(1.0, packed[:rank, :rank], q.T) / norms[columns]
    return inverse


def null_directions(matrix: Array, tol: float) -> Array:
    """Return, as columns, the directions that the matrix maps to nothing, in any column units."""
    if not matrix.shape[1]:
        return np.zeros((0, 0))
    norms = column_norms(matrix)
    _, values, vectors = np.linalg.svd(matrix / norms, full_matrices=len(matrix) < len(norms))
    return vectors[np.count_nonzero(values > tol) :].T / norms[:, None]


def involved(directions: Array, scale: Array) -> list[int]:
    """Return the coordinates that take part in any of the directions, given their scales."""
    size = np.abs(directions.reshape(len(scale), -1)) * scale[:, None]
    return np.flatnonzero((size > 1e-4 * size.max(axis=0)).any(axis=1)).tolist()


@dataclass(frozen=True)
class Sandwich:
    """A covariance kept as ``bread @ meat @ bread.T``.

    Multiplying it out squares its condition number, which ruins joint tests on regressors such
    as a calendar year beside its square.
    """

    bread: Array
    meat: Array

    @property
    def matrix(self) -> Array:
        product = self.bread @ self.meat @ self.bread.T
        return (product + product.T) / 2

    @property
    def std_errors(self) -> Array:
        variances = np.einsum("ij,ij->i", self.bread @ self.meat, self.bread)
        return np.sqrt(np.where(variances >= 0, variances, np.nan))

    def mapped(self, derivative: Array) -> Sandwich:
        """Return the covariance of a function with this derivative."""
        return Sandwich(derivative @ self.bread, self.meat)

    def whitener(self) -> Array:
        """Return W with W'W = inverse(matrix)."""
        correlation, scale = unit_diagonal(self.meat)
        factor = (self.bread * scale).T
        if not np.isfinite(factor).all() or null_directions(factor, 1e-13).size:
            raise NotPositiveDefiniteError("The covariance is singular.")
        q, r = np.linalg.qr(factor)
        inner = q.T @ correlation @ q
        if len(inner) and np.abs(np.diag(inner)).min() < SINGULAR:
            raise NotPositiveDefiniteError("The covariance is singular.")
        return whitener(inner) @ invert_upper(r).T

    def distance(self, vector: Array) -> float:
        """Return the squared length of a vector in this metric: a Wald statistic."""
        return float(np.sum((self.whitener() @ vector) ** 2))
