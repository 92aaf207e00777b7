"""The characteristic function of the stable laws."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from skgmm._numerics.linalg import Array


def stable_characteristic_function(
    tau: ArrayLike,
    alpha: float,
    beta: float,
    gamma: float = 1.0,
    delta: float = 0.0,
    *,
    parametrization: int = 1,
) -> Array:
    """Return E[exp(i tau x)] for x from the stable law S(alpha, beta, gamma, delta).

    Parameters
    ----------
    tau : array-like
        The points at which it is evaluated.
    alpha : float
        The characteristic exponent, in (0, 2].
    beta : float
        The skewness, in [-1, 1].
    gamma : float, default=1.0
        The scale, positive.
    delta : float, default=0.0
        The location.
    parametrization : {1, 0}, default=1
        In Nolan's notation. 1 is the default of ``scipy.stats.levy_stable``; 0 is continuous at
        ``alpha = 1``, which suits an optimiser better.

    Returns
    -------
    ndarray of complex
        NaN for parameters outside their range, so that a solver steps back.

    Examples
    --------
    >>> from skgmm.moments import stable_characteristic_function
    >>> stable_characteristic_function([1.0], alpha=1, beta=0).real.round(4)  # Cauchy: exp(-1)
    array([0.3679])
    """
    if parametrization not in (0, 1):
        raise ValueError(f"parametrization must be 0 or 1; got {parametrization!r}.")
    tau = np.asarray(tau, dtype=float)
    if not (0 < alpha <= 2 and -1 <= beta <= 1 and gamma > 0):
        return np.full(tau.shape, complex(np.nan, np.nan))
    size = gamma * np.abs(tau)
    if alpha == 1:
        skew = -2 / np.pi * special.xlogy(size, np.abs(tau) if parametrization else size)
    else:
        skew = special.tandg(90 * alpha) * (size**alpha - (0 if parametrization else size))
    return np.exp(-(size**alpha) + 1j * (beta * np.sign(tau) * skew + delta * tau))
