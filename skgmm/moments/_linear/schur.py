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
from scipy.sparse.linalg import LinearOperator, cg

from skgmm._numerics.linalg import Array

_MOST_WORK = 2e10  # levels times the squared width of the band: about a second
_MOST_NUMBERS = 2**25  # in the band


def solve(
    inner: sparse.csr_array, links: list[sparse.csr_array], totals: Array, target: Array
) -> Array:
    """Solve for all the columns of ``target`` at once.

    ``inner`` is E'E, ``links`` has D'E factor by factor, and ``totals`` is the diagonal of D'D.
    """
    scale = 1 / np.sqrt(inner.diagonal())[:, None]
    link = sparse.hstack(links, format="csr")
    ends = np.cumsum([part.shape[1] for part in links])
    spans = [slice(end - part.shape[1], end) for end, part in zip(ends, links, strict=True)]
    inverses = [_block_inverse(part, totals) for part in links]

    def multiply(flat: Array) -> Array:
        x = flat.reshape(target.shape) * scale
        return ((inner @ x - link.T @ (link @ x / totals[:, None])) * scale).ravel()

    def precondition(flat: Array) -> Array:
        x = flat.reshape(target.shape)
        return np.vstack([own(x[span]) for own, span in zip(inverses, spans, strict=True)]).ravel()

    shape = (target.size, target.size)
    solution, failed = cg(
        LinearOperator(shape, multiply, dtype=float),
        (target * scale).ravel(),
        M=LinearOperator(shape, precondition, dtype=float),
        rtol=0,
        atol=1e-13,
        maxiter=20_000,
    )
    if failed:
        raise ValueError(
            "The fixed effects could not be swept out: their levels are too thinly connected. "
            "Absorb fewer factors, or merge small levels."
        )
    return solution.reshape(target.shape) * scale


def _block_inverse(link: sparse.csr_array, totals: Array) -> Callable[[Array], Array]:
    """Return the inverse of one factor's own scaled block if that is thin, or else the identity."""
    n_levels = link.shape[1]
    degrees = np.diff(link.indptr).astype(float)
    if degrees @ degrees > 8 * link.nnz:  # most levels meet many others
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
    return lambda x: linalg.cho_solve_banded((factor, True), x[order], check_finite=False)[back]
