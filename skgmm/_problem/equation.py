"""A linear equation, as coefficients on the columns of the data."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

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

    def keeping(self, keep: Array, combination: Array, basis: Array) -> Equation | None:
        """Return the equation with only these of its instruments, if it is still a usual one.

        ``combination @ basis`` is the QR decomposition of the kept columns of ``self.basis``. An
        exogenous regressor that loses its instrument becomes endogenous.
        """
        own = np.flatnonzero(self.regressors.any(axis=0))
        exogenous = [j for j in own.tolist() if j not in self.endogenous]
        lost = [j for k, j in enumerate(exogenous) if k not in keep]
        if len(keep) < len(own) or (self.intercept and 0 not in keep):
            return None
        return replace(
            self,
            instruments=self.instruments @ combination,
            basis=basis,
            n_exogenous=self.n_exogenous - len(lost),
            endogenous=tuple(sorted([*self.endogenous, *lost])),
        )
