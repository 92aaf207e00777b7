"""Solve for the fixed effects of the smaller factors, with the largest factor partialled out.

Let D be the dummies of the largest factor and E those of the others. D'D is diagonal, so D is cheap
to eliminate, which leaves the Schur complement system

    (E'E - E'D inverse(D'D) D'E) b = E'(I - P_D) y.

Conjugate gradients solve it quickly if the levels are well connected. If they are weakly connected,
as firms are by workers who seldom move, the matrix is nearly banded. Its banded Cholesky factor is
then a preconditioner with which conjugate gradients converge in a few steps.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from skgmm._numerics.linalg import Array

# Limits on the banded Cholesky factorisation.
_MOST_WORK = 2e10  # levels times the squared bandwidth; this takes about a second
_MOST_NUMBERS = 2**25  # elements in the band
# Tolerances for the residual, relative to the length of a column. The iteration aims for the
# first, and accepts the second if rounding errors stop it sooner.
_TARGET_TOL = 1e-13
_ACCEPTABLE_TOL = 1e-10
_MAX_ITERATIONS = 20_000


def solve(
    inner: sparse.csr_array, links: list[sparse.csr_array], totals: Array, target: Array
) -> tuple[Array, Array]:
    """Solve for all the columns of ``target``. Return the solutions and their residual norms.

    ``inner`` is E'E, ``links`` has D'E factor by factor, and ``totals`` is the diagonal of D'D.
    """
    scale = 1 / np.sqrt(inner.diagonal())[:, None]
    ends = np.cumsum([part.shape[1] for part in links])
    spans = [slice(end - part.shape[1], end) for end, part in zip(ends, links, strict=True)]
    inverses = [_block_inverse(part, totals) for part in links]
    # If D'E is mostly nonzero, as for firms by years, a dense array multiplies faster.
    parts = [part.toarray() if 2 * part.nnz > np.prod(part.shape) else part for part in links]

    def multiply(x: Array) -> Array:
        x = x * scale
        means, *others = (part @ x[span] for part, span in zip(parts, spans, strict=True))
        for other in others:
            means += other
        means /= totals[:, None]
        return (inner @ x - np.vstack([part.T @ means for part in parts])) * scale

    def precondition(x: Array) -> Array:
        return np.vstack([inverse(x[span]) for inverse, span in zip(inverses, spans, strict=True)])

    solution, residuals = _conjugate_gradients(multiply, precondition, target * scale)
    return solution * scale, residuals


def _conjugate_gradients(
    multiply: Callable[[Array], Array], precondition: Callable[[Array], Array], target: Array
) -> tuple[Array, Array]:
    """Solve a singular system by preconditioned conjugate gradients, for each target column.

    Rounding puts a small part of the target outside the range of the matrix. Once the residual is
    down to that part, the iteration diverges. SciPy's routine would carry on; here each column
    stops and keeps its best iterate.
    """
    best = np.zeros_like(target)
    best_norms = np.full(target.shape[1], np.inf)
    active: Array = np.arange(target.shape[1])  # the columns that are still being iterated
    x = direction = np.zeros_like(target)
    residual = target
    previous_rho: Array = np.ones(len(active))
    for _ in range(_MAX_ITERATIONS):
        norms = np.linalg.norm(residual, axis=0)
        better = norms < best_norms[active]
        best[:, active[better]] = x[:, better]
        best_norms[active[better]] = norms[better]
        diverging = (best_norms[active] <= _ACCEPTABLE_TOL) & (norms > 100 * best_norms[active])
        unfinished = (norms > _TARGET_TOL) & ~diverging
        if not unfinished.any():
            break
        if not unfinished.all():
            state = (active, x, direction, residual, previous_rho)
            active, x, direction, residual, previous_rho = (part[..., unfinished] for part in state)
        preconditioned = precondition(residual)
        rho = np.einsum("ij,ij->j", residual, preconditioned)
        direction = preconditioned + rho / previous_rho * direction
        change = multiply(direction)
        step = rho / np.einsum("ij,ij->j", direction, change)
        x = x + step * direction
        residual = residual - step * change
        previous_rho = rho
    if not (best_norms <= _ACCEPTABLE_TOL).all():
        raise ValueError(
            "The fixed effects could not be swept out: their levels are too thinly connected. "
            "Absorb fewer factors, or merge small levels."
        )
    return best, best_norms


def _block_inverse(link: sparse.csr_array, totals: Array) -> Callable[[Array], Array]:
    """Return the preconditioner for one factor's diagonal block of the scaled system.

    It is the inverse of the block if the levels can be ordered so that the block has a narrow band.
    Otherwise it is the identity.
    """
    n_levels = link.shape[1]
    degrees = np.diff(link.indptr).astype(float)
    # Give up if the block would be dense: either the largest factor's levels are linked to many of
    # this factor's levels on average, or a few of them are linked to very many.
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
    # The block is I - shared. It is singular, since the effects in each connected component are
    # determined only up to a constant, so add a small ridge.
    band[0] += 1 + 1e-6
    factor = linalg.cholesky_banded(band, lower=True, overwrite_ab=True, check_finite=False)
    inverse_order = np.argsort(order)
    constants = _free_constants(shared, sizes)

    def inverse(x: Array) -> Array:
        # Project out the null space. It holds only rounding error, which the inverse of the ridge
        # would multiply by a million.
        x = x - constants @ (constants.T @ x)
        x = linalg.cho_solve_banded((factor, True), x[order], check_finite=False)[inverse_order]
        return x - constants @ (constants.T @ x)

    return inverse


def _free_constants(shared: sparse.csr_array, sizes: Array) -> sparse.csr_array:
    """Return the scaled block's null space, as an orthonormal column per connected component."""
    parts = csgraph.connected_components(shared, directed=False)[1]
    values = np.sqrt(sizes / np.bincount(parts, sizes)[parts])
    return sparse.csr_array((values, parts, np.arange(len(parts) + 1)))
