"""The goodness of fit of a linear equation."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from skgmm._numerics.linalg import Array
from skgmm._storage import renamed, stored


@stored("EquationFit")
@renamed(spare="df_resid")
@dataclass(frozen=True)
class EquationFit:
    """The mean squares of one equation, from which R-squared and the root MSE follow.

    Attributes
    ----------
    unexplained : float
        The mean squared residual.
    total : float
        The mean square of the outcome: around its mean if there is a constant, and else around 0.
    within : float
        The mean square of the outcome after the within transformation; NaN without fixed effects.
    n : float
        The number of observations.
    df_resid : float
        The residual degrees of freedom: n less the numbers of parameters and fixed effects.
    slopes : tuple of int
        The positions of the equation's parameters, without the intercept.
    residuals : ndarray, optional
        A short vector that stands in for the residuals, in the coordinates of
        ``FirstStage.residuals``. None if the fit was stored in format 1 or 2.
    """

    unexplained: float
    total: float
    within: float
    constant: bool
    n: float
    df_resid: float
    slopes: tuple[int, ...]
    residuals: Array | None = None

    def statistics(self, debiased: bool) -> dict[str, float]:
        df_resid = self.df_resid if self.df_resid > 0 else np.nan
        unexplained_share = self.unexplained / (self.total or np.nan)
        return {
            "r2": 1 - unexplained_share,
            "adjusted_r2": 1 - unexplained_share * (self.n - self.constant) / df_resid,
            "within_r2": 1 - self.unexplained / (self.within or np.nan),
            "root_mse": float(np.sqrt(self.unexplained * (self.n / df_resid if debiased else 1))),
        }
