"""k-class estimators, from any matrices that have the cross-products of the data."""

from __future__ import annotations

import numpy as np

from .linalg import Array, invert_upper, null_directions


def explained_ratios(explained: Array, unexplained: Array) -> tuple[Array, Array]:
    """Return the stationary values of |explained v|^2 / |unexplained v|^2, rising, and each v."""
    stacked = np.vstack([explained, unexplained])
    k = stacked.shape[1]
    if null_directions(stacked, 1e-13).size:
        return np.full(k, np.nan), np.full((k, k), np.nan)
    # With stacked = QR, the two parts of Q share their right singular vectors, and the singular
    # values are the cosines and sines of the same angles.
    q, r = np.linalg.qr(stacked)
    vectors = np.linalg.svd(q[: len(explained)])[2][::-1].T
    top, bottom = (np.sum((part @ vectors) ** 2, axis=0) for part in np.split(q, [len(explained)]))
    return top / np.maximum(bottom, 1e-300), invert_upper(r) @ vectors


def kclass(
    regressors: Array, outcome: Array, instruments: Array, kappa: float
) -> tuple[Array, Array]:
    """Return the estimate and B with ``B @ B.T = inverse(X'(I - kappa M)X)``.

    ``instruments`` must be orthonormal.
    """
    # With X = QR, X'(I - kappa M)X = R'[Q'PQ + (1 - kappa) Q'MQ]R, and the bracket is mild.
    q, r = np.linalg.qr(regressors)
    unexplained = q - instruments @ (instruments.T @ q)
    explained = instruments.T @ q
    values, vectors = np.linalg.eigh(
        explained.T @ explained + (1 - kappa) * unexplained.T @ unexplained
    )
    if values[0] <= 1e-14:
        raise ValueError(
            f"X'(I - kappa M)X is not positive definite for kappa={kappa:.6g}: the instruments are "
            "too weak for so large a kappa. Use a smaller one, or method='fuller'."
        )
    inner = vectors / np.sqrt(values)
    bread = invert_upper(r) @ inner
    return bread @ (inner.T @ ((q - kappa * unexplained).T @ outcome)), bread
