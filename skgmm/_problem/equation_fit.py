"""How well a linear equation fits, and how many parameters that took."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from skgmm._numerics.linalg import Array, null_directions
from skgmm._storage import stored


@stored("EquationFit")
@dataclass(frozen=True)
class EquationFit:
    """The mean squares of one equation.

    Attributes
    ----------
    unexplained, total : float
        Of the residual and of the outcome: around its mean, unless there is no constant.
    within : float
        Of the outcome once fixed effects are swept out; NaN without them.
    n, spare : float
        The observations, and those left after the parameters and effects.
    slopes : tuple of int
        The positions of its parameters, without the intercept.
    """

    unexplained: float
    total: float
    within: float
    constant: bool
    n: float
    spare: float
    slopes: tuple[int, ...]

    def statistics(self, debiased: bool) -> dict[str, float]:
        spare = self.spare if self.spare > 0 else np.nan
        share = self.unexplained / (self.total or np.nan)
        return {
            "r2": 1 - share,
            "adjusted_r2": 1 - share * (self.n - self.constant) / spare,
            "within_r2": 1 - self.unexplained / (self.within or np.nan),
            "root_mse": float(np.sqrt(self.unexplained * (self.n / spare if debiased else 1))),
        }


def fitted_per_equation(owners: Array, n_equations: int, free: Array) -> Array:
    """Count the free parameters of each equation. ``free`` holds their directions as columns."""
    if free.shape[1] == len(free):
        return np.bincount(owners, minlength=n_equations)
    blocks = (free[owners == k] for k in range(n_equations))
    return np.array([free.shape[1] - null_directions(block, 1e-10).shape[1] for block in blocks])
