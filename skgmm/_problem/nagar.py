"""Critical values of the effective F (Montiel Olea and Pflueger 2013).

The null is that the bias of the estimate, in Nagar's approximation, exceeds a share tau of a
worst-case benchmark. W is the covariance of the slopes of y and x on orthonormal instruments.
"""

from __future__ import annotations

import numpy as np
from scipy import optimize, special

from skgmm._numerics.linalg import Array


def critical_effective_f(first_stage_variance: Array, tau: float, worst_bias: float = 1.0) -> float:
    """Return the 5% critical value. A ``worst_bias`` of 1 is the bound that always holds for 2SLS.

    Under the null, k F is about noncentral chi-squared(k, x k), with x = worst_bias / tau and

        k = tr(W2)^2 (1 + 2x) / (tr(W2 W2) + 2x tr(W2) max eig(W2)).
    """
    values = np.linalg.eigvalsh(first_stage_variance)
    values = values / values.sum()
    x = worst_bias / tau
    k = (1 + 2 * x) / (values @ values + 2 * x * values[-1])
    return float(special.chndtrix(0.95, k, x * k) / k)


def worst_bias(variance: Array, errors: Array, liml: bool) -> float:
    """Return the largest bias, relative to its benchmark, at any coefficient.

    Parameters
    ----------
    variance : ndarray of shape (2, instruments, 2, instruments)
        W, with y first.
    errors : ndarray of shape (2, 2)
        The covariance of the residuals of those two regressions.
    """

    def bias(angle: float) -> float:
        # The structural error is y - x tan(angle). Only its direction matters.
        b = np.array([np.cos(angle), -np.sin(angle)])
        s1 = np.einsum("a,aibj,b->ij", b, variance, b)
        s12 = np.einsum("a,aij->ij", b, variance[:, :, 1])
        if liml:
            slope = b @ errors[:, 1] / (b @ errors @ b)
            level = np.trace(s12 - slope * s1)
            spread = s12 + s12.T - slope * s1
        else:
            level = np.trace(s12)
            spread = s12 + s12.T
        # The bias is level - c'(spread)c for a first stage in the unit direction c.
        largest = np.abs(level - np.linalg.eigvalsh(spread)).max()
        return float(largest / np.sqrt(np.trace(s1) * np.trace(variance[1, :, 1])))

    grid = np.linspace(-np.pi / 2, np.pi / 2, 181)
    best = grid[np.argmax([bias(angle) for angle in grid])]
    step = grid[1] - grid[0]
    found = optimize.minimize_scalar(lambda angle: -bias(angle), bounds=(best - step, best + step))
    return max(-float(found.fun), bias(best))
