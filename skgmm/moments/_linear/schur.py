"""The effects of the smaller factors, once those of the largest are solved out.

With D the dummies of the largest factor and E those of the others, D'D is diagonal, and

    (E'E - E'D inverse(D'D) D'E) b = E'(I - P_D) y.

Conjugate gradients solve that quickly where the levels are well connected. Where they are thinly
connected, as firms are by workers who seldom move, the matrix is nearly banded, and its Cholesky
factor makes the gradients converge in a few steps.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from skgmm._numerics.linalg import Array

_MOST_WORK = 2e10  # levels times the squared width of the band: about a second
_MOST_NUMBERS = 2**25  # in the band
# Residuals, relative to the length of a column: the aim, and what will do if rounding forbids it.
_AIM = 1e-13
_ENOUGH = 1e-10


def solve(
    inner: sparse.csr_array, links: list[sparse.csr_array], totals: Array, target: Array
) -> tuple[Array, Array]:
    """Solve for all the columns of ``target`` at once. Return the length of each residual too.

    ``inner`` is E'E, ``links`` has D'E factor by factor, and ``totals`` is the diagonal of D'D.
    """
    scale = 1 / np.sqrt(inner.diagonal())[:, None]
    ends = np.cumsum([part.shape[1] for part in links])
    spans = [slice(end - part.shape[1], end) for end, part in zip(ends, links, strict=True)]
    inverses = [_block_inverse(part, totals) for part in links]
    # A factor that meets most levels of the largest, as years do, multiplies faster as an array.
    parts = [part.toarray() if 2 * part.nnz > np.prod(part.shape) else part for part in links]

    def multiply(x: Array) -> Array:
        x = x * scale
        means, *others = (part @ x[span] for part, span in zip(parts, spans, strict=True))
        for other in others:
            means += other
        means /= totals[:, None]
        return (inner @ x - np.vstack([part.T @ means for part in parts])) * scale

    def precondition(x: Array) -> Array:
        return np.vstack([own(x[span]) for own, span in zip(inverses, spans, strict=True)])

    solution, residuals = _conjugate_gradients(multiply, precondition, target * scale)
    return solution * scale, residuals


def _conjugate_gradients(
    multiply: Callable[[Array], Array], precondition: Callable[[Array], Array], target: Array
) -> tuple[Array, Array]:
    """Solve a singular system for each column of ``target``.

    Rounding leaves a part of the target that no solution reaches, and an iteration that gets down
    to it diverges. SciPy's routine would go on; here each column keeps its best iterate and stops.
    """
    best = np.zeros_like(target)
    least = np.full(target.shape[1], np.inf)
    left: Array = np.arange(target.shape[1])  # the columns that are still going
    x = direction = np.zeros_like(target)
    residual = target
    before: Array = np.ones(len(left))
    for _ in range(20_000):
        size = np.linalg.norm(residual, axis=0)
        better = size < least[left]
        best[:, left[better]] = x[:, better]
        least[left[better]] = size[better]
        diverging = (least[left] <= _ENOUGH) & (size > 100 * least[left])
        going = (size > _AIM) & ~diverging
        if not going.any():
            break
        if not going.all():
            state = (left, x, direction, residual, before)
            left, x, direction, residual, before = (part[..., going] for part in state)
        gradient = precondition(residual)
        now = np.einsum("ij,ij->j", residual, gradient)
        direction = gradient + now / before * direction
        change = multiply(direction)
        step = now / np.einsum("ij,ij->j", direction, change)
        x = x + step * direction
        residual = residual - step * change
        before = now
    if not (least <= _ENOUGH).all():
        raise ValueError(
            "The fixed effects could not be swept out: their levels are too thinly connected. "
            "Absorb fewer factors, or merge small levels."
        )
    return best, least


def _block_inverse(link: sparse.csr_array, totals: Array) -> Callable[[Array], Array]:
    """Return the inverse of one factor's own scaled block if that is thin, or else the identity."""
    n_levels = link.shape[1]
    degrees = np.diff(link.indptr).astype(float)
    # Give up if most levels meet many others, or if a few meet so many that the block is dense.
    if degrees.mean() > 8 or degrees @ degrees > 200 * link.nnz:
        return lambda x: x
    sizes = np.ravel(link.sum(axis=0))
    scaled = sparse.diags_array(totals**-0.5) @ link @ sparse.diags_array(sizes**-0.5)
    shared = sparse.csr_array(scaled.T @ scaled)
    order = csgraph.reverse_cuthill_mckee(shared, symmetric_mode=True)
    lower = sparse.tril(shared[order][:, order], format="coo")
    width = int(np.max(lower.row - lower.col)) + 1
    if n_levels * width**2 > _MOST_WORK or n_levels * width > _MOST_NUMBERS:
        return lambda x: x
    band = np.zeros((width, n_levels), order="F")
    band[lower.row - lower.col, lower.col] = -lower.data
    band[0] += 1 + 1e-6  # each connected part has a free constant, which this pins down
    factor = linalg.cholesky_banded(band, lower=True, overwrite_ab=True, check_finite=False)
    back = np.argsort(order)
    constants = _free_constants(shared, sizes)

    def inverse(x: Array) -> Array:
        # Along a free constant there is only rounding error, which would grow a millionfold.
        x = x - constants @ (constants.T @ x)
        x = linalg.cho_solve_banded((factor, True), x[order], check_finite=False)[back]
        return x - constants @ (constants.T @ x)

    return inverse


def _free_constants(shared: sparse.csr_array, sizes: Array) -> sparse.csr_array:
    """Return the scaled block's null space, as an orthonormal column per connected part."""
    parts = csgraph.connected_components(shared, directed=False)[1]
    values = np.sqrt(sizes / np.bincount(parts, sizes)[parts])
    return sparse.csr_array((values, parts, np.arange(len(parts) + 1)))
