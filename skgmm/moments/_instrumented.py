"""Moments of the form instruments x residuals."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._core.linalg import Array
from .._core.problem import Problem


class InstrumentedProblem(Problem):
    """One or more equations, each with its own instruments.

    Arrays here have the observations along their last axis, where products are fastest.
    """

    weights: Array | None  # sampling weights
    centred: Array  # which equations have a constant among their instruments

    @property
    def instruments(self) -> list[Array]:
        """Per equation, the q_k x n instruments."""
        raise NotImplementedError

    def residuals(self, theta: Array) -> Array:
        """Return the k x n residuals."""
        raise NotImplementedError

    def residual_slopes(self, theta: Array, precise: bool = True) -> Array:
        """Return the k x p x n derivatives of the residuals."""
        raise NotImplementedError

    def _times_instruments(self, residuals: Array) -> Array:
        return products(self.instruments, residuals, self.weights).T

    @property
    def _row_shares(self) -> Array:
        return self.layout.shares if self.weights is None else self.layout.shares * self.weights

    def rows(self, theta: Array) -> Array:
        return self._times_instruments(self.residuals(theta))

    def derivatives(self, theta: Array) -> Iterator[Array]:
        return map(self._times_instruments, self.residual_slopes(theta).transpose(1, 0, 2))

    def weighted_jacobians(self, theta: Array, weights: Array, precise: bool = True) -> Array:
        pairs = list(zip(self.instruments, self.residual_slopes(theta, precise), strict=True))
        weights = weights if self.weights is None else weights * self.weights
        return np.array([np.vstack([z @ (slopes * w).T for z, slopes in pairs]) for w in weights])

    def scales(self, theta: Array) -> Array:
        if self.differences:
            return super().scales(theta)
        sizes = np.linalg.norm(self.residuals(theta), axis=1)[:, None]
        rates = np.linalg.norm(self.residual_slopes(theta), axis=2) / np.where(sizes > 0, sizes, 1)
        return 1 / np.where(rates.any(axis=0), rates.max(axis=0), 1)

    def _instrument_products(self) -> tuple[Array, Array]:
        """Return the average cross-products of all the instruments, and each one's equation."""
        stacked = np.vstack(self.instruments)
        owners = np.repeat(np.arange(len(self.instruments)), [len(z) for z in self.instruments])
        return (stacked * self._row_shares) @ stacked.T, owners

    def _residual_products(self, theta: Array) -> tuple[Array, Array]:
        """Return the average cross-products of the residuals, and their means."""
        residuals = self.residuals(theta)
        return (residuals * self._row_shares) @ residuals.T, residuals @ self._row_shares

    def homoskedastic(self, theta: Array, center: bool) -> Array:
        (sigma, means), (cross, owners) = (
            self._residual_products(theta),
            self._instrument_products(),
        )
        # Without a constant among the instruments, nothing says that the mean is zero.
        means = means * self.centred * center
        return (sigma - np.outer(means, means))[np.ix_(owners, owners)] * cross

    def first_covariance(self) -> Array:
        cross, owners = self._instrument_products()
        return cross * (owners[:, None] == owners)

    def first_covariance_rows(self, vector: Array) -> Array:
        parts = np.split(vector, np.cumsum([len(z) for z in self.instruments])[:-1])
        fitted = [part @ z for part, z in zip(parts, self.instruments, strict=True)]
        return self._times_instruments(np.array(fitted))


def products(instruments: list[Array], residuals: Array, weights: Array | None) -> Array:
    """Return the q x n moments."""
    residuals = residuals if weights is None else residuals * weights
    result, start = np.empty((sum(map(len, instruments)), residuals.shape[1])), 0
    for z, u in zip(instruments, residuals, strict=True):
        np.multiply(z, u, out=result[start : start + len(z)])
        start += len(z)
    return result
