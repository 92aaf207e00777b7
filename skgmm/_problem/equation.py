"""A linear equation, as coefficients on the columns of the data."""

from __future__ import annotations

from dataclasses import dataclass

from skgmm._numerics.linalg import Array
from skgmm._storage import stored


@stored("Equation")
@dataclass(frozen=True)
class Equation:
    """One equation. Each array holds coefficients on the m columns of a design.

    Attributes
    ----------
    instruments : ndarray of shape (m, q)
        Orthonormal on the training data, the exogenous regressors first. The rest are therefore
        the excluded instruments with the exogenous regressors partialled out.
    outcome : ndarray of shape (m,)
    regressors : ndarray of shape (m, p)
        Zero for the parameters of other equations.
    basis : ndarray of shape (q, q)
        Gives the user's instruments back.
    endogenous : tuple of int
        Positions among the parameters.
    intercept : bool
        Whether the constant is the first of the exogenous regressors.
    """

    instruments: Array
    outcome: Array
    regressors: Array
    basis: Array
    n_exogenous: int = 0
    endogenous: tuple[int, ...] = ()
    intercept: bool = False

    def residual(self, theta: Array) -> Array:
        return self.outcome - self.regressors @ theta

    @property
    def endogenous_columns(self) -> Array:
        return self.regressors[:, list(self.endogenous)]
