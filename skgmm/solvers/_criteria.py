"""The GMM criteria, each with a local least-squares model of itself."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._core.cache import LastResult
from .._core.linalg import Array, NotPositiveDefiniteError, whitener
from .._core.problem import Problem


class Local(NamedTuple):
    """Near a point, a criterion is ``|residual + slope @ step|^2`` up to a constant.

    The gradient of this model is exact, and its Hessian is that of Gauss and Newton.
    """

    residual: Array
    slope: Array

    @property
    def gradient(self) -> Array:
        return 2 * self.residual @ self.slope


class Criterion:
    """A function to minimise. It is infinite where it is not defined."""

    least_squares = False  # the value is the squared length of ``residual(theta)``

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def value(self, theta: Array) -> float:
        value = float(np.sum(self.residual(theta) ** 2))
        return value if np.isfinite(value) else np.inf

    def residual(self, theta: Array) -> Array:
        raise NotImplementedError

    def local(self, theta: Array, precise: bool = True) -> Local:
        raise NotImplementedError

    def noise(self, theta: Array) -> Array | None:
        """Return the covariance of the residual, or None where it is the identity."""
        return None

    def obstacle(self, theta: Array) -> str:
        """Say why the value is infinite at theta."""
        finite = np.isfinite(self.problem.moments(theta))
        if finite.all():
            return "the moments are too large, or their covariance is singular"
        names = [self.problem.moment_names[k] for k in np.flatnonzero(~finite.all(axis=0))]
        count = np.count_nonzero(~finite.all(axis=1))
        cause = f"the moments {names} are not finite in {count} of {len(finite)} rows"
        if count < len(finite) and finite[count:].all():
            cause += " (if they take lags, leave the first rows out)"
        return cause


class FixedWeight(Criterion):
    """n g'Wg with ``W = root.T @ root``; ``efficient`` if W is the inverse covariance."""

    least_squares = True

    def __init__(self, problem: Problem, root: Array, efficient: bool) -> None:
        super().__init__(problem)
        self.root, self.efficient = root, efficient

    def residual(self, theta: Array) -> Array:
        return np.sqrt(self.problem.n) * self.root @ self.problem.mean(theta)

    def local(self, theta: Array, precise: bool = True) -> Local:
        residual = self.residual(theta)
        slope = np.sqrt(self.problem.n) * self.root @ self.problem.jacobian(theta, precise)
        return Local(residual, slope)

    def noise(self, theta: Array) -> Array | None:
        if self.efficient:
            return None
        return self.root @ self.problem.gram(theta, center=False) @ self.root.T


class ContinuouslyUpdated(Criterion):
    """n g'inverse(omega)g with omega at the same theta as g.

    Parameters
    ----------
    problem : Problem
    omega : callable
        The covariance of the moments at theta.
    kernel : callable, optional
        Multiplies a vector by the n x n matrix K for which omega = g'Kg / n. Without one, omega
        is differentiated numerically.
    """

    def __init__(
        self,
        problem: Problem,
        omega: Callable[[Array], Array],
        kernel: Callable[[Array], Array] | None,
    ) -> None:
        super().__init__(problem)
        self.omega, self.kernel = omega, kernel
        self._root: LastResult[Array] = LastResult()

    def root(self, theta: Array) -> Array:
        return self._root.get(theta, lambda: whitener(self.omega(theta)))

    def residual(self, theta: Array) -> Array:
        mean = self.problem.mean(theta)
        if np.isfinite(mean).all():
            try:
                return np.sqrt(self.problem.n) * self.root(theta) @ mean
            except NotPositiveDefiniteError:
                pass
        return np.full(len(mean), np.inf)

    def local(self, theta: Array, precise: bool = True) -> Local:
        problem, root, residual = self.problem, self.root(theta), self.residual(theta)
        tilt = root.T @ residual / np.sqrt(problem.n)
        # The Jacobian less its regression on the moments, which is Kleibergen's D.
        if self.kernel is not None:
            weights = problem.layout.shares - self.kernel(problem.moments(theta) @ tilt) / problem.n
            slope = problem.weighted_jacobians(theta, weights[None], precise)[0]
        else:
            slope = (
                problem.jacobian(theta, precise) - omega_slope(self.omega, problem, theta, tilt) / 2
            )
        return Local(residual, np.sqrt(problem.n) * root @ slope)


def omega_slope(
    omega: Callable[[Array], Array], problem: Problem, theta: Array, vector: Array
) -> Array:
    """Return the q x p derivative of ``omega(theta) @ vector`` by central differences."""
    wide = problem.wide_steps
    steps = 1e-4 * problem.scales(theta)
    if wide is not None:
        steps = np.fmax(steps, wide)
    columns = []
    for j, step in enumerate(np.diag(steps)):
        above, below = theta + step, theta - step
        columns.append((omega(above) - omega(below)) @ vector / (above[j] - below[j]))
    return np.column_stack(columns)
