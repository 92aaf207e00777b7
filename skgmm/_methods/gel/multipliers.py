"""The inner problem of GEL: the Lagrange multipliers for one moment matrix."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skgmm._numerics.linalg import Array, NotPositiveDefiniteError, whitener_of
from skgmm._storage import stored

from .rho import Family, family_of

OUTSIDE_HULL = "zero is outside the convex hull of the moments"


@stored("LambdaSolution")
@dataclass(frozen=True)
class LambdaSolution:
    """The outcome of :func:`solve_lambda`.

    Attributes
    ----------
    lambda_ : ndarray of shape (q,)
        NaN unless the solve converged.
    probabilities : ndarray of shape (n,)
        The implied probabilities; NaN unless the solve converged.
    statistic : float
        The likelihood ratio statistic for a zero mean; infinite unless the solve converged.
    n_iter : int
    failure : str
        Why the solve failed; empty if it converged.

    Examples
    --------
    >>> from skgmm.solvers import solve_lambda
    >>> solve_lambda([[1.0], [2.0]]).failure
    'zero is outside the convex hull of the moments'
    """

    lambda_: Array
    probabilities: Array
    statistic: float
    n_iter: int
    failure: str = ""

    @property
    def converged(self) -> bool:
        """Whether the multipliers were found."""
        return not self.failure


def solve_lambda(moments: ArrayLike, method: Any = "el") -> LambdaSolution:
    """Maximise the mean of rho(lambda'g) over lambda, by Newton's method with backtracking.

    Parameters
    ----------
    moments : array-like of shape (n, q)
        The moments of each row.
    method : str, float or callable, default="el"
        "el" (empirical likelihood), "et" (exponential tilting), "eel" (Euclidean), or any other
        ``method`` of :class:`~skgmm.GELEstimator`.

    Returns
    -------
    LambdaSolution
        Look at ``converged``: no solution exists if zero is outside the rows' convex hull.

    Examples
    --------
    >>> from skgmm.solvers import solve_lambda
    >>> solve_lambda([[-1.0], [3.0]]).probabilities
    array([0.75, 0.25])
    """
    rows = np.asarray(moments)
    if rows.dtype.kind not in "biuf" or rows.ndim not in (1, 2) or not rows.size:
        raise ValueError("moments must be a real matrix with one row per observation.")
    if not np.isfinite(rows).all():
        raise ValueError("moments holds NaN or infinity. Remove those rows.")
    rows = rows.astype(float).reshape(len(rows), -1)
    return multipliers(rows, np.full(len(rows), 1 / len(rows)), len(rows), family_of(method))


@np.errstate(all="ignore")  # rho is not finite outside its domain
def multipliers(
    rows: Array, shares: Array, n: float, family: Family, guess: Array | None = None
) -> LambdaSolution:
    """Solve for rows with the given shares of n observations, from a guess if it is any good."""
    lam = np.zeros(rows.shape[1])
    v = np.zeros(len(rows))
    if guess is not None and shares @ family.rho(trial := rows @ guess)[0] > 0:
        lam = guess
        v = trial
    values, slopes, curvatures = family.rho(v)
    value = shares @ values
    failure = "the search for lambda did not converge"
    for n_iter in range(1, 201):
        if not family.signed and v.max() <= 0 and v.min() < 0:
            failure = OUTSIDE_HULL  # lambda separates every row from zero
            break
        # Newton's step is inverse(H) mean(rho' g), with H = -mean(rho'' g g').
        masses = -shares * slopes
        gradient = -masses @ rows
        try:
            whitener = whitener_of((rows.T * (-shares * curvatures)) @ rows)
        except NotPositiveDefiniteError:
            failure = OUTSIDE_HULL if lam.any() else "the moments are collinear"
            break
        step = whitener.T @ (whitener @ gradient)
        gain = gradient @ step
        move = rows @ step
        # Rounding hides so small a gain from a line search, but Newton's step is then exact.
        final = gain < 1e-13 * masses.sum() and np.abs(move).max() < 1e-3
        length = 1.0
        while length > 1e-14:
            values, slopes, curvatures = family.rho(v + length * move)
            reached = shares @ values
            if np.isfinite(reached) and (final or reached >= value + 1e-4 * length * gain - 1e-16):
                break
            length /= 2
        else:
            break
        lam = lam + length * step
        v = v + length * move
        value = reached
        if final:
            masses = -shares * slopes
            statistic = 2 * value if family.outer is None else _discrepancy(v, shares, family.outer)
            return LambdaSolution(lam, masses / masses.sum(), max(n * statistic, 0.0), n_iter)
    return LambdaSolution(lam * np.nan, v * np.nan, np.inf, n_iter, failure)


def _discrepancy(v: Array, shares: Array, outer: float) -> float:
    """Return the EL or Hellinger discrepancy of exp(v), scaled to be chi-squared once times n."""
    log_ratios = v - np.log1p(shares @ np.expm1(v))
    if outer == 0:
        return float(-2 * shares @ log_ratios)
    return float(4 * shares @ np.expm1(log_ratios / 2) ** 2)
