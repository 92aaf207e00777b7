"""One equation of a linear problem, for the k-class estimators and the tests of instruments."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from skgmm._numerics.layout import Grouping
from skgmm._numerics.linalg import Array
from skgmm._problem.equation import Equation
from skgmm._problem.problem import Problem
from skgmm._problem.projector import Projector
from skgmm._problem.regression import Projection, Projectors

from .design import Design
from .factor_instrument import FactorInstrument

if TYPE_CHECKING:
    from .problem import LinearProblem


@dataclass
class LinearRegression:
    """One equation of a LinearProblem, with the interface of ``Regression``."""

    problem: LinearProblem
    equation: Equation

    @property
    def factor(self) -> FactorInstrument | None:
        return self.problem.factor

    @property
    def n_excluded(self) -> int:
        if self.factor is not None:
            return self.factor.count
        return len(self.equation.basis) - self.equation.n_exogenous

    @property
    def spans_the_rows(self) -> bool:
        layout = self.problem.layout
        return self.equation.n_exogenous + self.n_excluded + layout.n_absorbed >= layout.n_rows

    @property
    def r_factor(self) -> Array:
        return self.problem.design.r_factor

    def with_equations(self, equations: list[Equation], names: list[str]) -> Problem:
        return self.problem.with_equations(equations, names)

    def residual_problem(self, instruments: Array, residuals: Array) -> Problem:
        return self.problem.residual_problem(instruments, residuals)

    def reduced_form(self, columns: Array, under_null: bool = False) -> Projection:
        return self.problem.project(self.equation, columns, under_null=under_null)

    @property
    def instrument_names(self) -> list[str]:
        problem = self.problem
        (k,) = (k for k, equation in enumerate(problem.equations) if equation is self.equation)
        return [problem.moment_names[j] for j in np.flatnonzero(problem.moment_owners == k)]

    @cached_property
    def _roots(self) -> Array:
        return np.sqrt(self.problem.layout.weighted_shares)

    def rows(self, columns: Array) -> Array:
        return self.problem.design.combined(columns) * self._roots[:, None]

    def raw_rows(self, columns: Array) -> Array:
        design = self.problem.design
        return Design(design.columns, design.shifts, None).combined(columns) * self._roots[:, None]

    def projectors(self, clusters: Grouping | None) -> Projectors:
        design = self.problem.design
        controls, excluded = np.split(
            self.equation.instruments, [self.equation.n_exogenous], axis=1
        )
        if self.factor is not None:
            return self.factor.projectors(self.rows(controls), self.rows(excluded))
        short = design.projector(controls, self._roots) + self.absorbed(clusters)
        added = design.projector(excluded, self._roots)
        return Projectors(short, short + added, added)

    def absorbed(self, clusters: Grouping | None) -> Projector:
        swept = self.problem.swept
        return swept.effects.projector(clusters) if swept else Projector()

    def swept(self, rows: Array) -> Array:
        if self.problem.swept is None:
            return rows
        columns = np.ascontiguousarray(rows.T / self._roots)
        self.problem.swept.effects.sweep(columns)
        return (columns * self._roots).T
