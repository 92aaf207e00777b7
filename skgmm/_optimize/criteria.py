"""The GMM criteria, and their local least-squares approximations."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from skgmm._data.options import listing
from skgmm._numerics.cache import LastResult
from skgmm._numerics.derivatives import jacobian_of
from skgmm._numerics.linalg import Array, NotPositiveDefiniteError, squared_length, whitener_of
from skgmm._problem.problem import Problem


class Local(NamedTuple):
    """Near a point, a criterion is ``|residual + slope @ step|^2`` up to a constant.

    The gradient of this model is exact, and its Hessian is the Gauss-Newton approximation.
    """

    residual: Array
    slope: Array

    @property
    def gradient(self) -> Array:
        return 2 * self.residual @ self.slope


class Criterion(ABC):
    """A function to minimise. It is infinite where it is not defined."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @abstractmethod
    def value(self, theta: Array) -> float:
        """Return the criterion."""

    @abstractmethod
    def local(self, theta: Array, precise: bool = True) -> Local:
        """Return the least-squares model of the criterion at theta."""

    def noise(self, theta: Array) -> Array | None:
        """Return the covariance of the residual, or None where it is the identity."""
        return None

    def cure(self, theta: Array) -> str:
        """Say what to do if the value is infinite at the starting point theta."""
        if len(rows := self._rows_never_finite(theta)):
            labels = self.problem.row_labels
            named = rows.tolist() if labels is None else labels[rows].tolist()
            return (
                f"The rows {listing(named)} are not finite at other parameters either. Unless they "
                "lack a lag, look in their data for such things as the log of a zero, and correct "
                "or remove them."
            )
        return "Pass another theta0, or try more starts with n_init."

    def _rows_never_finite(self, theta: Array) -> Array:
        """Return the few rows whose moments are not finite at theta, nor at any of some others."""
        problem = self.problem
        failing: Array = ~np.all(np.isfinite(problem.moments(theta)), axis=1)
        if not 0 < failing.sum() <= len(failing) / 2:
            return np.zeros(0, dtype=int)
        differences = problem.differences
        bounds = (differences.lower, differences.upper) if differences else (-np.inf, np.inf)
        # Move each parameter by itself, near and far and both ways, and then shrink them all.
        moves = np.diag(np.maximum(np.abs(theta), 1))
        trials = [theta + size * move for size in (0.1, -0.1, 10, -10, 1e4, -1e4) for move in moves]
        for trial in [*trials, theta / 1e3, 0 * theta]:
            failing &= ~np.isfinite(problem.moments(np.clip(trial, *bounds))).all(axis=1)
            if not failing.any():
                break
        return np.flatnonzero(failing)

    def obstacle(self, theta: Array) -> str:
        """Say why the value is infinite at theta."""
        finite = np.isfinite(self.problem.moments(theta))
        if finite.all():
            return "the moments are too large, or their covariance is singular"
        names = [self.problem.moment_names[k] for k in np.flatnonzero(~finite.all(axis=0))]
        count = np.count_nonzero(~finite.all(axis=1))
        cause = f"the moments {names} are not finite in {count} of {len(finite)} rows"
        if count < len(finite) and finite[count:].all():
            cause += " (if they take lags, leave the first rows out of the function's result)"
        return cause


def _value_of(residual: Array) -> float:
    value = squared_length(residual)
    return value if np.isfinite(value) else np.inf


class FixedWeight(Criterion):
    """n g'Wg with ``W = whitener.T @ whitener``; ``efficient`` if W is the inverse covariance."""

    def __init__(self, problem: Problem, whitener: Array, efficient: bool) -> None:
        super().__init__(problem)
        self.whitener = whitener
        self.efficient = efficient
        self._scaled = np.sqrt(problem.n) * whitener

    def value(self, theta: Array) -> float:
        return _value_of(self.residual(theta))

    def residual(self, theta: Array) -> Array:
        return self._scaled @ self.problem.mean(theta)

    def local(self, theta: Array, precise: bool = True) -> Local:
        residual = self.residual(theta)
        slope = self._scaled @ self.problem.jacobian(theta, precise)
        return Local(residual, slope)

    def noise(self, theta: Array) -> Array | None:
        if self.efficient:
            return None
        return self.whitener @ self.problem.gram(theta, center=False) @ self.whitener.T


class ContinuouslyUpdated(Criterion):
    """n g'inverse(omega)g with omega at the same theta as g.

    Parameters
    ----------
    problem : Problem
    omega : callable
        The covariance of the moments at theta.
    pairing : callable, optional
        Multiplies a vector by the n x n matrix K for which omega = S g'Kg S / n. Without one,
        omega is differentiated numerically.
    scale : ndarray of shape (q,)
        The diagonal of S, which holds any small-sample correction.
    """

    def __init__(
        self,
        problem: Problem,
        omega: Callable[[Array], Array],
        pairing: Callable[[Array], Array] | None,
        scale: Array,
    ) -> None:
        super().__init__(problem)
        self.omega = omega
        self.pairing = pairing
        self.scale = scale
        self._whitener: LastResult[Array] = LastResult()

    def whitener(self, theta: Array) -> Array:
        return self._whitener.get(theta, lambda: whitener_of(self.omega(theta)))

    def value(self, theta: Array) -> float:
        return _value_of(self.residual(theta))

    def residual(self, theta: Array) -> Array:
        mean = self.problem.mean(theta)
        if np.isfinite(mean).all():
            try:
                return np.sqrt(self.problem.n) * self.whitener(theta) @ mean
            except NotPositiveDefiniteError:
                pass
        return np.full(len(mean), np.inf)

    def local(self, theta: Array, precise: bool = True) -> Local:
        whitener = self.whitener(theta)
        residual = self.residual(theta)
        root_n = np.sqrt(self.problem.n)
        weighted_mean = whitener.T @ residual / root_n
        slope = root_n * whitener @ self._purged_jacobian(theta, weighted_mean, precise)
        return Local(residual, slope)

    def _purged_jacobian(self, theta: Array, weighted_mean: Array, precise: bool) -> Array:
        """Return Kleibergen's D = G - Cov(G_i, g_i) w, for the weighted mean w = W gbar."""
        problem = self.problem
        if self.pairing is None:
            response = omega_slope(self.omega, problem, theta, weighted_mean)
            return problem.jacobian(theta, precise) - response / 2
        paired = self.pairing(problem.moments(theta) @ (self.scale * weighted_mean)) / problem.n
        # One weighted sum of the rows' Jacobians serves all the moments that share a scale.
        scales, which = np.unique(self.scale, return_inverse=True)
        weights = problem.layout.shares - np.outer(scales, paired)
        return problem.weighted_jacobians(theta, weights, precise)[which, np.arange(problem.q)]


def omega_slope(
    omega: Callable[[Array], Array], problem: Problem, theta: Array, vector: Array
) -> Array:
    """Return the q x p derivative of ``omega(theta) @ vector``."""
    steps = 1e-4 * problem.scales(theta)
    if problem.wide_steps is not None:
        steps = np.fmax(steps, problem.wide_steps)
    steps = np.maximum(steps, 1e-12 * np.abs(theta))
    return jacobian_of(lambda point: omega(point) @ vector, theta, steps)
