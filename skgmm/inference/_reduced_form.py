"""The Anderson-Rubin, K and conditional LR statistics of a linear equation."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import optimize, special

from skgmm._engine.task import Task
from skgmm._numerics.kclass import explained_ratios
from skgmm._numerics.linalg import Array, whitener_of
from skgmm._numerics.problem import Regression


class ReducedForm:
    """The regressions of the residual and the endogenous columns on the instruments.

    A hypothesis is a vector b: the residual under it is ``[residual, endogenous] @ b``, where each
    endogenous column is scaled to the residual's size. Only the direction of b matters, which
    brings infinite coefficients within reach.
    """

    def __init__(self, task: Task, regression: Regression, theta: Array) -> None:
        problem = task.problem
        equation = regression.equation
        self.positions = list(equation.endogenous)
        self.center = theta[self.positions]
        columns = np.column_stack([equation.residual(theta), equation.endogenous_columns])
        raw = regression.reduced_form(columns)
        sizes = np.linalg.norm(np.vstack([raw.slopes, raw.unexplained]), axis=0)
        self.units = sizes[0] / sizes[1:]
        self.slopes, _, self.residuals, stacked = regression.reduced_form(columns / sizes)
        self.n_excluded, k = self.slopes.shape
        self.homoskedastic = task.covariance.constant_variance
        task = replace(task, debiased=task.debiased or self.homoskedastic)
        omega = task.omega_of(stacked, problem.q) / problem.n
        self.cov = omega.reshape(k, self.n_excluded, k, self.n_excluded)
        self.dof = problem.n - problem.q - problem.layout.n_absorbed
        try:
            whitener_of(self.cov[0, :, 0])
        except ValueError:
            raise ValueError(
                f"The covariance of the {self.n_excluded} instruments' coefficients has no "
                "inverse: there are too few clusters or rows, or the kernel is not positive "
                "definite."
            ) from None

    def direction(self, values: Array) -> Array:
        return np.append(1.0, (self.center - values) / self.units)

    def _parts(self, b: Array) -> tuple[Array, Array, Array]:
        """Return, per row of b, the moments m, their variance V, and inverse(V) m."""
        moments, variance = (
            b @ self.slopes.T,
            np.einsum("na,aibj,nb->nij", b, self.cov, b, optimize=len(b) > 50),
        )
        return moments, variance, np.linalg.solve(variance, moments[..., None])[..., 0]

    def ar(self, b: Array) -> Array:
        moments, _, tilt = self._parts(b)
        return np.sum(moments * tilt, axis=1)

    def _jacobian(self, b: Array, tilt: Array) -> Array:
        """Return each column's slopes, less their regression on the moments."""
        return self.slopes - np.einsum("aibj,nb,nj->nia", self.cov, b, tilt, optimize=len(b) > 50)

    def gradient(self, b: Array) -> Array:
        """Return the derivative of the AR statistic in b."""
        tilt = self._parts(b)[2]
        return 2 * np.einsum("ni,nia->na", tilt, self._jacobian(b, tilt))

    def k(self, b: Array) -> Array:
        """Return Kleibergen's (2005) score statistic."""
        if self.n_excluded == len(self.positions):
            return self.ar(b)
        moments, variance, tilt = self._parts(b)
        across = np.linalg.qr(b[..., None], mode="complete")[0][..., 1:]
        factor = np.linalg.cholesky(variance)
        basis = np.linalg.qr(np.linalg.solve(factor, self._jacobian(b, tilt) @ across))[0]
        return np.sum(
            (basis * np.linalg.solve(factor, moments[..., None])).sum(axis=1) ** 2, axis=1
        )

    def concentrated_ar(self, span: Array) -> float:
        """Return the smallest AR statistic of any b in the span of these columns."""
        vectors = span @ explained_ratios(self.slopes @ span, self.residuals @ span)[1]
        if self.homoskedastic:
            return float(self.ar(vectors.T[:1])[0])

        def objective(x: Array) -> tuple[float, Array]:
            b = (vectors @ x)[None]
            return self.ar(b)[0], self.gradient(b)[0] @ vectors

        # The homoskedastic minimum is one candidate. With weak instruments there are other basins.
        k = vectors.shape[1]
        starts = np.vstack([np.eye(k), np.random.default_rng(0).normal(size=(60 * k, k))])
        best = starts[self.ar(starts @ vectors.T).argmin()]
        return float(optimize.minimize(objective, best, jac=True, tol=1e-8).fun)

    def clr(self, b: Array) -> tuple[Array, Array]:
        """Return Moreira's (2003) statistic and its conditional p-value."""
        low, high = self.dof * explained_ratios(self.slopes, self.residuals)[0]
        ar = self.ar(b)
        statistic, strength = (
            np.maximum(ar - low, 1e-300),
            np.maximum(min(high, 1e15) + low - ar, 0),
        )
        if self.n_excluded == 1:
            return statistic, special.chdtrc(1, statistic)
        # The integral of Andrews, Moreira and Stock (2007), with its nodes crowded towards zero.
        nodes, weights = special.roots_sh_legendre(128)
        angles = np.pi / 2 * nodes**2
        weights = weights * nodes * np.cos(angles) ** (self.n_excluded - 2)
        m, r = statistic[:, None], strength[:, None]
        tails = special.chdtrc(self.n_excluded, m * (r + m) / (m + r * np.sin(angles) ** 2))
        return statistic, tails @ weights / weights.sum()
