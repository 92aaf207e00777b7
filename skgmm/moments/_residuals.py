"""Problems in which every nonlinear residual has the same instruments."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import optimize

from skgmm._engine.method import Result
from skgmm._numerics.derivatives import Differences
from skgmm._numerics.layout import Layout
from skgmm._numerics.linalg import (
    Array,
    column_norms,
    complement,
    involved,
    null_directions,
    r_factor,
)
from skgmm._problem.diagnostics import Diagnostics
from skgmm._problem.equation import Equation
from skgmm._problem.instrumented import InstrumentedProblem
from skgmm._problem.problem import Problem
from skgmm._problem.regression import Regression
from skgmm._problem.structure import HeldOut, Stage

from ._column_roles import ONE
from ._linear.design import Design, shifts_of
from ._linear.problem import LinearProblem
from ._user_function import UserFunction

# The residual and its derivative in the index x'beta, from y and exp(x'beta).
EXPONENTIAL: dict[str, Callable[[Array, Array], tuple[Array, Array]]] = {
    "exponential_additive": lambda y, mean: (y - mean, -mean),
    "exponential_multiplicative": lambda y, mean: (y / mean - 1, -y / mean),
}


class Instruments(NamedTuple):
    """Instruments: their names, q x n orthonormal ``values``, and the map back to the user's."""

    names: list[str]
    values: Array
    basis: Array


class SharedInstruments(InstrumentedProblem):
    """``count`` residuals, each times all the instruments."""

    _index: Array | slice = slice(None)  # the rows of a resample

    def __init__(
        self, names: list[str], instruments: Instruments, layout: Layout, count: int
    ) -> None:
        moment_names = instruments.names
        if count > 1:
            moment_names = [f"u{k}:{name}" for k in range(count) for name in moment_names]
        super().__init__(names, moment_names, layout, np.kron(np.eye(count), instruments.basis))
        self._z = instruments.values
        self.centred = np.full(count, instruments.names[0] == ONE.name)

    @property
    def instruments(self) -> list[Array]:
        return [self._z] * len(self.centred)

    @property
    def _residual_owners(self) -> Array:
        return np.repeat(np.arange(len(self.centred)), len(self._z))

    def _stages(self, theta: Array, jacobian: Array) -> list[Stage]:
        root_shares = np.sqrt(self.layout.weighted_shares)
        blocks = np.split(jacobian, len(self.centred))
        parts = zip(self.residuals(theta), self.residual_slopes(theta), blocks, strict=True)
        return [
            Stage(
                residuals * root_shares, (slopes * root_shares).T, (self._z * root_shares).T, block
            )
            for residuals, slopes, block in parts
        ]

    def _copy(self, moment_names: list[str], layout: Layout, basis: Array) -> Self:
        other = copy.copy(self)
        Problem.__init__(other, self.names, moment_names, layout, basis)
        other.start = self.start
        return other

    def resampled(self, index: Array, layout: Layout) -> Self:
        other = self._copy(self.moment_names, layout, self.basis)
        other._z = self._z[:, index]
        other._index = index
        return other

    def keeping(self, keep: Sequence[int]) -> Self | None:
        if len(self.centred) > 1:  # the residuals would no longer share their instruments
            return None
        combination, basis = np.linalg.qr(self.basis[:, keep])
        other = self._copy([self.moment_names[k] for k in keep], self.layout, basis)
        other._z = combination.T @ self._z
        other.centred = self.centred & (0 in keep)
        return other


class FunctionResiduals(SharedInstruments):
    """The residuals of a user's function.

    Minus the derivative of the residual with respect to a parameter plays the part of that
    parameter's regressor. A model with a single residual therefore has first stages, as a linear
    model does.
    """

    differences: Differences
    function: UserFunction
    y: Array | None = None  # the outcome, if fit was given one column

    def residuals(self, theta: Array) -> Array:
        return self.differences.at(theta)[self._index].T

    def residual_slopes(self, theta: Array, precise: bool = True) -> Array:
        slopes = [self.differences.derivative(theta, j, precise=precise) for j in range(len(theta))]
        return np.array([slope[self._index].T for slope in slopes]).transpose(1, 0, 2)

    def regressions(self) -> Sequence[Regression]:
        return []

    def escape(self) -> None:
        return None

    @cached_property
    def _pools_rows(self) -> bool:
        return self.function.reads(self.start) == "all rows"

    def resampled(self, index: Array, layout: Layout) -> Self:
        other = super().resampled(index, layout)
        if self._pools_rows:
            other.differences = self.differences.of(self.function.on_rows(index).uncopied, other._z)
            other._index = slice(None)
        return other

    @property
    def _has_first_stage(self) -> bool:
        return len(self.centred) == 1 and self.wide_steps is None and self.q >= len(self.names)

    def _instrumented(self, theta: Array, jacobian: Array) -> Array:
        """Return the mask of the slopes that the instruments do not predict exactly."""
        slopes = self.residual_slopes(theta)[0]
        # The instruments are orthonormal, so the Jacobian is the coefficient of the slopes on them.
        residual_norms = np.linalg.norm(slopes - jacobian.T @ self._z, axis=1)
        return residual_norms > 1e-6 * np.linalg.norm(jacobian, axis=0) * np.sqrt(slopes.shape[1])

    def held_out(self, theta: Array, jacobian: Array) -> HeldOut:
        stages = self._stages(theta, jacobian)
        if not self._has_first_stage:
            return HeldOut(stages, np.ones(len(theta), dtype=bool), np.eye(len(theta)))
        instrumented = self._instrumented(theta, jacobian)
        excluded = complement(jacobian[:, ~instrumented]).T @ self.basis
        used = np.linalg.norm(excluded, axis=0) > 1e-6 * np.linalg.norm(self.basis, axis=0)
        stage = stages[0]._replace(
            outcome_variance=self._outcome_variance(theta),
            excluded=excluded[:, used] if instrumented.any() else None,
        )
        return HeldOut([stage], instrumented, np.eye(len(theta)))

    def _outcome_variance(self, theta: Array) -> float:
        """Return the variance of y if the residual is y less a linear prediction; otherwise NaN."""
        if self.y is None:
            return np.nan
        # If u = y - x'theta, the slopes are -x, and u - theta'slopes gives back y.
        implied = self.residuals(theta)[0] - theta @ self.residual_slopes(theta)[0]
        if np.linalg.norm(implied - self.y) > 1e-6 * np.linalg.norm(self.y):
            return np.nan
        return float(np.cov(self.y, aweights=self.layout.multipliers, ddof=0))

    def diagnostics(self, result: Result) -> Diagnostics:
        theta = result.theta

        def mean_moments(residuals: Array, rows: Array) -> Array:
            products = residuals.T * self.layout.weighted_shares[rows]
            return (products @ self._z[:, rows].T).ravel()

        found = self.function.diagnose(result, self.differences.at(theta), mean_moments, True)
        if result.solution.converged and self._has_first_stage:
            found.first_stages = self._linearized(theta).first_stages(result) or None
        return found

    def _linearized(self, theta: Array) -> LinearProblem:
        """Return the linear equation whose regressors are minus the slopes at theta."""
        jacobian = self.jacobian(theta)
        instrumented = self._instrumented(theta, jacobian)
        columns = [*self._z, *-self.residual_slopes(theta)[0]]
        design = Design(columns, shifts_of(columns), self.layout.multipliers)
        instruments, regressors = np.split(design.origin[:, 1:], [self.q], axis=1)
        exogenous = jacobian[:, ~instrumented]
        rotation = np.hstack([np.linalg.qr(exogenous)[0], complement(exogenous)])
        equation = Equation(
            instruments @ rotation,
            np.zeros(design.width),  # a first stage needs no outcome
            regressors,
            rotation.T @ self.basis,
            exogenous.shape[1],
            tuple(np.flatnonzero(instrumented).tolist()),
        )
        linear = LinearProblem(design, [equation], self.names, self.moment_names, self.layout)
        return linear.for_training()


class ExponentialResiduals(SharedInstruments):
    """The residuals of an exponential mean. ``kind`` is a key of ``EXPONENTIAL``; x is p x n."""

    kind: str
    x: Array
    y: Array
    offset: Array | float
    exogenous: Array  # the mask of the exogenous regressors among the rows of x
    linear_part: LinearProblem | None = None  # the same columns, for their first stages

    def regressions(self) -> Sequence[Regression]:
        return self.linear_part.regressions() if self.linear_part else []

    def diagnostics(self, result: Result) -> Diagnostics:
        return Diagnostics(self.linear_part.first_stages(result) if self.linear_part else None)

    def keeping(self, keep: Sequence[int]) -> Self | None:
        other = super().keeping(keep)
        if other is None or self.linear_part is None:
            return other
        other.linear_part = self.linear_part.keeping(keep)
        if other.linear_part is None:
            return None
        other.exogenous = ~other.linear_part.instrumented
        return other

    def held_out(self, theta: Array, jacobian: Array) -> HeldOut:
        return HeldOut(self._stages(theta, jacobian), ~self.exogenous, np.eye(len(theta)))

    def _parts(self, theta: Array) -> tuple[Array, Array]:
        """Return the residuals, and their derivatives with respect to the index x'beta."""
        with np.errstate(all="ignore"):
            return EXPONENTIAL[self.kind](self.y, np.exp(theta @ self.x + self.offset))

    def residuals(self, theta: Array) -> Array:
        return self._parts(theta)[0][None, self._index]

    def residual_slopes(self, theta: Array, precise: bool = True) -> Array:
        return (self.x * self._parts(theta)[1])[None, :, self._index]

    def escape(self) -> tuple[Array, str] | None:
        """Look for separation. Return its direction d and an explanation, or None.

        Under separation, x'd = 0 wherever y is nonzero, and x'd <= 0 wherever y = 0, strictly so in
        some rows. The moment of x'd can then hold only in the limit as theta moves along d (Santos
        Silva and Tenreyro 2010).
        """
        x = self.x[self.exogenous][:, self._index].T
        zero = self.y[self._index] == 0
        if not zero.any() or not x.size:
            return None
        null = null_directions(r_factor(x[~zero]), 1e-10)
        if not null.size:
            return None
        indexes = x[zero] @ null
        norms = column_norms(indexes)
        indexes = np.unique(indexes / norms, axis=0)
        solution = optimize.linprog(
            indexes.sum(axis=0), A_ub=indexes, b_ub=np.full(len(indexes), 1e-11), bounds=(-1, 1)
        )
        if not solution.success or solution.fun > -1e-6:
            return None
        direction = np.zeros(len(self.names))
        direction[self.exogenous] = null @ (solution.x / norms)
        culprits = involved(direction, column_norms(self.x.T))
        direction[np.setdiff1d(np.arange(len(direction)), culprits)] = 0
        return direction, (
            f"there is separation: {[self.names[j] for j in culprits]} single out rows where y is "
            "always zero, so they have no finite estimate. Leave those rows and columns out"
        )
