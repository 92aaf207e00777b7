"""The moments of a dynamic panel: one row per entity."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse, special

from .._core.layout import Layout
from .._core.linalg import Array, Sandwich
from .._core.problem import CovarianceOf, FixedRows, Problem
from .._core.results import Diagnostics, HypothesisTest, unavailable


class PanelProblem(Problem):
    """Each entity's sum over its equations of instruments times residuals.

    Parameters
    ----------
    y : ndarray of shape (entities, k, periods)
        The outcome in differences and, if k is 2, in levels. Zero where ``valid`` is False.
    x : ndarray of shape (p, entities, k, periods)
    z : sparse array of shape (entities * k * periods, q)
    valid : ndarray of shape (entities, k, periods)
    weights : ndarray of shape (entities,)
        Sampling weights.
    """

    linear = True

    def __init__(
        self,
        y: Array,
        x: Array,
        z: sparse.csr_array,
        valid: Array,
        weights: Array,
        names: list[str],
        moment_names: list[str],
        layout: Layout,
    ) -> None:
        super().__init__(names, moment_names, layout)
        self.y, self.x, self.z, self.valid, self.weights = y, x, z, valid, weights
        self._per_entity = y[0].size

    @cached_property
    def _summing(self) -> sparse.csr_array:
        """The matrix that takes all the residuals to all the moments, flattened."""
        z = self.z.tocoo()
        entities = z.row.astype(np.int64) // self._per_entity
        entries = (z.data * self.weights[entities], (entities * self.q + z.col, z.row))
        return sparse.csr_array(entries, shape=(len(self.y) * self.q, self.y.size))

    def _times_instruments(self, values: Array) -> Array:
        return (self._summing @ values.ravel()).reshape(len(self.y), self.q)

    def _residuals(self, theta: Array) -> Array:
        return self.y - np.tensordot(theta, self.x, 1)

    def rows(self, theta: Array) -> Array:
        return self._times_instruments(self._residuals(theta))

    def derivatives(self, theta: Array) -> Iterator[Array]:
        return (-self._times_instruments(column) for column in self.x)

    def weighted_jacobians(self, theta: Array, weights: Array, precise: bool = True) -> Array:
        weighted = (self.x * (w * self.weights)[:, None, None] for w in weights)
        return np.array([-self.z.T @ x.reshape(len(x), -1).T for x in weighted])

    @cached_property
    def _constant_jacobian(self) -> Array:
        return self._jacobian(self.start, True)

    def jacobian(self, theta: Array, precise: bool = True) -> Array:
        return self._constant_jacobian

    def scales(self, theta: Array) -> Array:
        sizes = np.linalg.norm(self.x.reshape(len(self.x), -1), axis=1)
        return (np.linalg.norm(self._residuals(theta)) or 1.0) / sizes

    @cached_property
    def _mixing(self) -> sparse.csr_array:
        """The matrix that takes each period's shock to the errors of the equations."""
        n, k, n_periods = self.y.shape
        identity = sparse.eye_array(n_periods)
        parts = [identity - sparse.eye_array(n_periods, k=-1), identity][:k]
        return sparse.kron(sparse.eye_array(n), sparse.vstack(parts), format="csr")

    @cached_property
    def _first_covariance(self) -> Array:
        loadings = self._mixing.T @ self.z
        shares = np.repeat(self.layout.shares * self.weights, self.y.shape[2])
        return (loadings.T @ (sparse.diags_array(shares) @ loadings)).toarray()

    def first_covariance(self) -> Array:
        """Return the mean of Z'HZ, where H is the covariance that white noise would give."""
        return self._first_covariance

    def first_covariance_rows(self, vector: Array) -> Array:
        return self._times_instruments(self._mixing @ (self._mixing.T @ (self.z @ vector)))

    def homoskedastic(self, theta: Array, center: bool) -> Array:
        if self.y.shape[1] > 1:
            raise ValueError(
                "In system GMM the errors in levels hold the fixed effects, so they are never "
                "homoskedastic and uncorrelated. Use the default covariance."
            )
        shares = self.layout.shares * self.weights
        squares = shares @ np.sum(self._residuals(theta) ** 2, axis=(1, 2))
        return squares / (2 * shares @ self.valid.sum(axis=(1, 2))) * self.first_covariance()

    def fits_exactly(self, theta: Array) -> bool:
        return bool(np.linalg.norm(self._residuals(theta)) <= 1e-13 * np.linalg.norm(self.y))

    def resampled(self, index: Array, layout: Layout) -> PanelProblem:
        rows = (index[:, None] * self._per_entity + np.arange(self._per_entity)).ravel()
        parts = (
            self.y[index],
            self.x[:, index],
            self.z[rows],
            self.valid[index],
            self.weights[index],
        )
        return PanelProblem(*parts, self.names, self.moment_names, layout)

    def diagnostics(
        self, theta: Array, cov: Sandwich, sensitivity: Array, omega: CovarianceOf
    ) -> Diagnostics:
        counts = self.layout.totals(self.valid.sum(axis=2)).sum(axis=0)
        used = " and ".join(
            f"{n:,.0f} in {form}"
            for n, form in zip(counts, ("differences", "levels"), strict=False)
        )
        tests = [
            self._serial_correlation(order, theta, cov, sensitivity, omega) for order in (1, 2)
        ]
        notes = []
        if tests[1].pvalue < 0.05:
            notes.append(
                "The AR(2) test rejects at 5%: the errors look serially correlated, which makes "
                "the second lag an invalid instrument. Add lags of y, or start instrument_lags "
                "later."
            )
        return Diagnostics(None, tests, {"Equations": used}, notes)

    def _serial_correlation(
        self, order: int, theta: Array, cov: Sandwich, sensitivity: Array, omega: CovarianceOf
    ) -> HypothesisTest:
        """Arellano and Bond's (1991) test on the differenced residuals."""
        name, residuals = f"Arellano-Bond AR({order})", self._residuals(theta)[:, 0]
        earlier = residuals[:, :-order] * self.weights[:, None]
        products = np.sum(earlier * residuals[:, order:], axis=1)
        if not products.any():
            return unavailable(name, 1, f"no entity has equations {order} periods apart")
        slope = -np.sum(self.x[:, :, 0, order:] * earlier, axis=2) @ self.layout.shares
        # The estimate's error moves the mean of the products too, and is correlated with it.
        pair = np.column_stack([products, -self.moments(theta) @ (slope @ sensitivity)])
        joint = omega(FixedRows(pair, self.layout), np.zeros(0), len(theta)) / self.n
        variance = joint[0, 0] + 2 * joint[0, 1] + cov.mapped(slope[None]).matrix[0, 0]
        if not variance > 0:
            return unavailable(name, 1, "its estimated variance is not positive")
        statistic = float(self.layout.average(products) / np.sqrt(variance))
        return HypothesisTest(
            name, statistic, 1, float(2 * special.ndtr(-abs(statistic))), "N(0, 1)"
        )
