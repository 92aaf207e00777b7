"""Problems in which every nonlinear residual has the same instruments."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize

from skgmm._engine.method import Result
from skgmm._numerics.derivatives import Differences
from skgmm._numerics.layout import Layout
from skgmm._numerics.linalg import Array, column_norms, involved, null_directions, r_factor
from skgmm._problem.instrumented import InstrumentedProblem
from skgmm._problem.problem import Diagnostics, Problem, Regression, Stage

from ._column_roles import ONE
from ._linear.problem import LinearProblem

# The residual and its derivative in the index x'beta, from y and exp(x'beta).
EXPONENTIAL: dict[str, Callable[[Array, Array], tuple[Array, Array]]] = {
    "exponential_additive": lambda y, mean: (y - mean, -mean),
    "exponential_multiplicative": lambda y, mean: (y / mean - 1, -y / mean),
}


class Instruments(NamedTuple):
    """The names of the instruments, their q x n orthonormal combinations, and the way back."""

    labels: list[str]
    values: Array
    basis: Array


class SharedInstruments(InstrumentedProblem):
    """``count`` residuals, each times all the instruments."""

    _index: Array | slice = slice(None)  # the rows of a resample

    def __init__(
        self, names: list[str], instruments: Instruments, layout: Layout, count: int
    ) -> None:
        labels = instruments.labels
        if count > 1:
            labels = [f"u{k}:{label}" for k in range(count) for label in labels]
        super().__init__(names, labels, layout, np.kron(np.eye(count), instruments.basis))
        self._z = instruments.values
        self.centred = np.full(count, instruments.labels[0] == ONE.name)

    @property
    def instruments(self) -> list[Array]:
        return [self._z] * len(self.centred)

    @property
    def _residual_owners(self) -> Array:
        return np.repeat(np.arange(len(self.centred)), len(self._z))

    def stages(self, theta: Array, jacobian: Array) -> list[Stage]:
        weights = np.sqrt(self.layout.weighted_shares)
        blocks = np.split(jacobian, len(self.centred))
        parts = zip(self.residuals(theta), self.residual_slopes(theta), blocks, strict=True)
        return [
            Stage(residuals * weights, (slopes * weights).T, (self._z * weights).T, block)
            for residuals, slopes, block in parts
        ]

    def resampled(self, index: Array, layout: Layout) -> Problem:
        other = copy.copy(self)
        Problem.__init__(other, self.names, self.moment_names, layout, self.basis)
        other._z = self._z[:, index]
        other._index = index
        return other


class FunctionResiduals(SharedInstruments):
    exact = False
    differences: Differences

    def residuals(self, theta: Array) -> Array:
        return self.differences.at(theta)[self._index].T

    def residual_slopes(self, theta: Array, precise: bool = True) -> Array:
        slopes = [self.differences.derivative(theta, j, precise=precise) for j in range(len(theta))]
        return np.array([slope[self._index].T for slope in slopes]).transpose(1, 0, 2)


class ExponentialResiduals(SharedInstruments):
    kind: str
    x: Array
    y: Array
    offset: Array | float
    exogenous: Array  # which rows of x
    linear_part: LinearProblem | None = None  # the same columns, for their first stages

    def regressions(self) -> Sequence[Regression]:
        return self.linear_part.regressions() if self.linear_part else []

    def diagnostics(self, result: Result) -> Diagnostics:
        return Diagnostics(self.linear_part.first_stages(result) if self.linear_part else None)

    @property
    def instrumented(self) -> Array:
        return ~self.exogenous

    def _parts(self, theta: Array) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            return EXPONENTIAL[self.kind](self.y, np.exp(theta @ self.x + self.offset))

    def residuals(self, theta: Array) -> Array:
        return self._parts(theta)[0][None, self._index]

    def residual_slopes(self, theta: Array, precise: bool = True) -> Array:
        return (self.x * self._parts(theta)[1])[None, :, self._index]

    def escape(self) -> tuple[Array, str] | None:
        """Look for separation: an index x'd that is 0 where y is not, and below 0 where y is.

        The moment of that index can then hold only in the limit (Santos Silva and Tenreyro 2010).
        """
        x = self.x[self.exogenous][:, self._index].T
        zero = self.y[self._index] == 0
        if not zero.any() or not x.size:
            return None
        null = null_directions(r_factor(x[~zero]), 1e-10)
        if not null.size:
            return None
        indexes = x[zero] @ null
        sizes = column_norms(indexes)
        indexes = np.unique(indexes / sizes, axis=0)
        found = optimize.linprog(
            indexes.sum(axis=0), A_ub=indexes, b_ub=np.full(len(indexes), 1e-11), bounds=(-1, 1)
        )
        if not found.success or found.fun > -1e-6:
            return None
        direction = np.zeros(len(self.names))
        direction[self.exogenous] = null @ (found.x / sizes)
        culprits = involved(direction, column_norms(self.x.T))
        direction[np.setdiff1d(np.arange(len(direction)), culprits)] = 0
        return direction, (
            f"there is separation: {[self.names[j] for j in culprits]} single out rows where y is "
            "always zero, so they have no finite estimate. Leave those rows and columns out"
        )
