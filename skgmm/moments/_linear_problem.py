"""Linear equations, solved from cross-products without forming the moment matrix."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from .._core.layout import Grouping, Layout
from .._core.linalg import EPS, Array, Sandwich, block_diagonal
from .._core.problem import CovarianceOf
from .._core.results import Diagnostics
from ._design import Design, add
from ._first_stage import FirstStage
from ._instrumented import InstrumentedProblem, products


@dataclass(frozen=True)
class Equation:
    """One equation. Each array holds coefficients on the columns of a design.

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


def _apply(equations: list[Equation], block: Array) -> list[Array]:
    """Return each equation's instruments on a block, computing shared ones once."""
    found: dict[int, Array] = {}
    for equation in equations:
        if id(matrix := equation.instruments) not in found:
            used = np.flatnonzero(matrix.any(axis=1)).max(initial=0) + 1
            found[id(matrix)] = matrix[:used].T @ block[:used]
    return [found[id(equation.instruments)] for equation in equations]


class _Product(NamedTuple):
    """The instruments of one equation from ``first`` on, times one residual."""

    equation: int
    first: int
    residual: Array


def _grams(
    equations: list[Equation], groups: list[list[_Product]], power: float, design: Design
) -> Array:
    """Return the Gram matrix of each group of products, flattened and joined, from one pass."""
    residuals = np.array([product.residual for group in groups for product in group])
    total = np.zeros(1)
    for rows, block in design.blocks():
        instruments, values = _apply(equations, block), residuals @ block
        if design.weights is not None:
            values *= design.weights[rows] ** power
        grams, start = [], 0
        for group in groups:
            chosen = [instruments[product.equation][product.first :] for product in group]
            moments = products(chosen, values[start : start + len(group)], None)
            grams.append((moments @ moments.T).ravel())
            start += len(group)
        total = total + np.concatenate(grams)
    return total


class LinearProblem(InstrumentedProblem):
    """Instruments times ``outcome - regressors @ theta``, for each equation."""

    linear = True

    def __init__(
        self,
        design: Design,
        equations: list[Equation],
        names: list[str],
        moment_names: list[str],
        layout: Layout,
    ) -> None:
        bases = [equation.basis for equation in equations]
        super().__init__(names, moment_names, layout, block_diagonal(bases))
        self.design, self.equations = design, equations
        self.weights = design.weights if layout.counts is None else None
        self.centred = np.array([equation.intercept for equation in equations])

    def with_equations(
        self, equations: list[Equation], names: list[str] | None = None
    ) -> LinearProblem:
        """Return other moments of the same rows."""
        labels = [f"g{k}" for k in range(sum(len(equation.basis) for equation in equations))]
        problem = type(self)(self.design, equations, names or [], labels, self.layout)
        return self._with_absorbed(problem)

    def _with_absorbed(self, problem: LinearProblem) -> LinearProblem:
        problem.n_absorbed = self.n_absorbed
        problem.n_absorbed_within_clusters = self.n_absorbed_within_clusters
        return problem

    def residual_problem(self, instruments: Array, residuals: Array) -> LinearProblem:
        """Return the moments of these instruments with each column of ``residuals``."""
        none, identity = np.zeros((len(residuals), 0)), np.eye(instruments.shape[1])
        return self.with_equations([Equation(instruments, u, none, identity) for u in residuals.T])

    def reduced_form(
        self, equation: Equation, columns: Array
    ) -> tuple[Array, Array, LinearProblem]:
        """Regress columns on all the instruments.

        Returns the coefficients of the excluded instruments, the residuals in compressed form,
        and the problem whose covariance is n times that of the coefficients, column by column.
        """
        if equation.intercept:
            columns = np.vstack([0 * columns[:1], columns[1:]])  # it would only take up the offsets
        root, excluded = self.design.root, slice(equation.n_exogenous, None)
        coefficients = (root @ equation.instruments).T @ (root @ columns)
        residuals = columns - equation.instruments @ coefficients
        problem = self.residual_problem(equation.instruments[:, excluded], residuals)
        return coefficients[excluded], root @ residuals, problem

    @cached_property
    def instruments(self) -> list[Array]:
        return _apply(self.equations, self.design.dense)

    @cached_property
    def compressed_instruments(self) -> list[Array]:
        return [self.design.root @ equation.instruments for equation in self.equations]

    @cached_property
    def _slopes(self) -> Array:
        return np.array([-equation.regressors.T @ self.design.dense for equation in self.equations])

    def residuals(self, theta: Array) -> Array:
        return (
            np.array([equation.residual(theta) for equation in self.equations]) @ self.design.dense
        )

    def residual_slopes(self, theta: Array, precise: bool = True) -> Array:
        return self._slopes

    def _compressed_residuals(self, theta: Array) -> Array:
        return np.array(
            [self.design.root @ equation.residual(theta) for equation in self.equations]
        )

    def _average(self, theta: Array) -> Array:
        pairs = zip(self._compressed_residuals(theta), self.compressed_instruments, strict=True)
        return np.concatenate([u @ z for u, z in pairs])

    @cached_property
    def _constant_jacobian(self) -> Array:
        pairs = zip(self.equations, self.compressed_instruments, strict=True)
        return -np.vstack([z.T @ (self.design.root @ equation.regressors) for equation, z in pairs])

    def jacobian(self, theta: Array, precise: bool = True) -> Array:
        return self._constant_jacobian

    def _centred_gram(self, theta: Array) -> Array:
        if "instruments" in vars(self):
            return super()._centred_gram(theta)
        # Reading the data is the main cost, so the first stages share the first pass.
        riders = [] if self._gram.used else self._first_stages
        groups = [[_Product(k, 0, e.residual(theta)) for k, e in enumerate(self.equations)]]
        for k, (_, _, problem) in riders:
            groups.append(
                [_Product(k, self.equations[k].n_exogenous, e.outcome) for e in problem.equations]
            )
        power = 1.0 if self.layout.counts is None else 0.5
        flat = self.design.total(partial(_grams, self.equations, groups, power), add) / self.n
        for _, (_, _, problem) in reversed(riders):  # these moments have mean zero
            flat, gram = flat[: -(problem.q**2)], flat[-(problem.q**2) :]
            problem._gram.put(np.zeros(0), gram.reshape(problem.q, problem.q))
        return flat.reshape(self.q, self.q) - np.outer(mean := self.mean(theta), mean)

    @cached_property
    def _first_stages(self) -> list[tuple[int, tuple[Array, Array, LinearProblem]]]:
        """The reduced forms of the equations that have endogenous columns, on the training data."""
        return [
            (k, self.reduced_form(equation, equation.regressors[:, list(equation.endogenous)]))
            for k, equation in enumerate(self.equations)
            if equation.endogenous and self.in_fit
        ]

    def cluster_sums(self, theta: Array, grouping: Grouping) -> Array:
        if "instruments" in vars(self):
            return super().cluster_sums(theta, grouping)
        sums, weights = np.zeros((self.q, len(grouping))), self.design.weights
        residuals = np.array([equation.residual(theta) for equation in self.equations])
        for rows, block in self.design.blocks():
            part = None if weights is None else weights[rows]
            moments = products(_apply(self.equations, block), residuals @ block, part)
            for total, column in zip(sums, moments, strict=True):
                np.add.at(total, grouping.codes[rows], column)
        return sums.T

    def _instrument_products(self) -> tuple[Array, Array]:
        parts = self.compressed_instruments
        stacked = np.hstack(parts)
        return stacked.T @ stacked, np.repeat(np.arange(len(parts)), [z.shape[1] for z in parts])

    def _residual_products(self, theta: Array) -> tuple[Array, Array]:
        residuals = self._compressed_residuals(theta)
        return residuals @ residuals.T, residuals[:, 0]

    def fits_exactly(self, theta: Array) -> bool:
        root, sizes = self.design.root, self.design.sizes
        for equation in self.equations:
            residual = equation.residual(theta)
            if np.linalg.norm(root @ residual) <= 20 * EPS * np.abs(residual) @ sizes:
                return True
        return False

    def resampled(self, index: Array, layout: Layout) -> LinearProblem:
        weights = layout.counts
        if self.weights is not None:
            weights = self.weights[index] / self.weights[index].mean()
        design = Design(
            [column[index] for column in self.design.columns], self.design.shifts, weights
        )
        return self._with_absorbed(
            LinearProblem(design, self.equations, self.names, self.moment_names, layout)
        )

    def recentred(self, theta: Array) -> LinearProblem:
        """Take from the outcome what the instruments explain of the residual at theta."""
        (equation,) = self.equations
        outcome = equation.outcome - equation.instruments @ self.mean(theta)
        return self.with_equations([replace(equation, outcome=outcome)], self.names)

    def diagnostics(
        self, theta: Array, cov: Sandwich, sensitivity: Array, omega: CovarianceOf
    ) -> Diagnostics:
        stages, spare = [], self.n - self.n_absorbed
        for k, (slopes, residuals, problem) in self._first_stages:
            equation = self.equations[k]
            q = len(equation.basis)
            try:
                variance, failure = omega(problem, np.zeros(0), q) / self.n, ""
            except ValueError as error:
                variance, failure = np.full((problem.q, problem.q), np.nan), str(error)
            names = [self.names[j] for j in equation.endogenous]
            stages.append(FirstStage(names, slopes, residuals, variance, spare - q, failure))
        return Diagnostics(stages)
