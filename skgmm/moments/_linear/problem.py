"""Linear equations, solved from cross-products without forming the moment matrix."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skgmm._engine.factor_tests import factor_first_stage
from skgmm._engine.method import Result
from skgmm._numerics.cache import LastResult
from skgmm._numerics.layout import Layout
from skgmm._numerics.linalg import EPS, Array, block_diagonal, squared_length
from skgmm._problem.diagnostics import Diagnostics
from skgmm._problem.equation import Equation
from skgmm._problem.equation_fit import EquationFit
from skgmm._problem.first_stage import FirstStage
from skgmm._problem.instrumented import InstrumentedProblem
from skgmm._problem.problem import NO_PARAMETERS, Problem
from skgmm._problem.regression import FEWER, SPANNED, Projection
from skgmm._problem.structure import HeldOut, Stage

from .absorb import SweptDesign
from .design import Design, MomentSet, Product, instruments_on
from .factor_instrument import FactorInstrument
from .regression import LinearRegression

# With more first-stage coefficients, their joint covariance is not formed; see ``FirstStage``.
_MOST_JOINT_SLOPES = 200


class _PendingStage(NamedTuple):
    """A first stage without its covariance, its residuals, and the moments that will give it."""

    stage: FirstStage
    residuals: Array
    problems: Sequence[Problem]


class LinearProblem(InstrumentedProblem):
    """Instruments times ``outcome - regressors @ theta``, for each equation.

    Parameters
    ----------
    by_blocks : bool
        Whether to sum the moments a block of rows at a time, or to hold all their rows in memory.
    """

    linear = True
    unlearned = 0.0  # see HeldOut.unlearned
    # The many-level factors, if the excluded instruments are their first-stage predictions.
    factor: FactorInstrument | None = None

    def __init__(
        self,
        design: Design,
        equations: list[Equation],
        names: list[str],
        moment_names: list[str],
        layout: Layout,
        by_blocks: bool = False,
    ) -> None:
        bases = [equation.basis for equation in equations]
        super().__init__(names, moment_names, layout, block_diagonal(bases))
        self.design = design
        self.equations = equations
        self.by_blocks = by_blocks
        self._power = 1.0 if layout.counts is None else 0.5  # see Design
        self.swept = design if isinstance(design, SweptDesign) else None
        self.centred = np.array([equation.intercept for equation in equations])
        if len(equations) > 1:
            self.moment_owners = np.repeat(np.arange(len(bases)), [len(basis) for basis in bases])
            self.parameter_owners = np.argmax([e.regressors.any(axis=0) for e in equations], axis=0)
        self._first_stages: dict[int, _PendingStage] = {}  # by equation
        # First stages whose moments are still to be summed. The next pass over the data sums them
        # together with this problem's moments, which saves a pass.
        self._batch: list[LinearProblem] = []
        self._fixed_products: MomentSet | None = None
        self._cluster_sums: LastResult[list[Array]] = LastResult()
        self._compressed: LastResult[Array] = LastResult()
        # The share of each outcome's variance that is left after partialling out learned controls.
        self.outcome_shares = np.ones(len(equations))

    def for_training(self) -> LinearProblem:
        """Mark these rows as the training data, and set up the first-stage regressions."""
        self.known_identified = True
        for k, equation in enumerate(self.equations):
            if equation.endogenous:
                self._first_stages[k] = self._start_first_stage(equation)
        return self

    def _start_first_stage(self, equation: Equation) -> _PendingStage:
        """Fit a first stage, and queue the moments that the covariance of its slopes needs."""
        slopes, residuals, unexplained = self._regress(equation, equation.endogenous_columns)
        names = [self.names[j] for j in equation.endogenous]
        df_resid = self.layout.df_resid(len(equation.basis))
        stage = FirstStage(names, slopes, unexplained, np.empty(0), df_resid, "")
        parts = [residuals]
        if len(names) > 3 and slopes.size > _MOST_JOINT_SLOPES:
            directions = stage.needed_directions()
            stage = replace(stage, directions=directions)
            parts = [residuals @ direction[:, None] for direction in directions]
        excluded = equation.instruments[:, equation.n_exogenous :]
        problems = [self.residual_problem(excluded, part) for part in parts]
        for problem, part in zip(problems, parts, strict=True):
            if self.by_blocks:
                problem._fixed_products = [
                    Product(equation.instruments, equation.n_exogenous, u) for u in part.T
                ]
                self._batch.append(problem)
        return _PendingStage(stage, residuals, problems)

    def _like(
        self, equations: list[Equation], moment_names: list[str], by_blocks: bool
    ) -> LinearProblem:
        """Return the same model on the same rows, perhaps with other instruments."""
        problem = LinearProblem(
            self.design, equations, self.names, moment_names, self.layout, by_blocks
        )
        problem.row_labels = self.row_labels
        problem.row_positions = self.row_positions
        problem.unlearned = self.unlearned
        problem.factor = self.factor
        problem.outcome_shares = self.outcome_shares
        return problem.for_training() if self.known_identified else problem

    def in_memory(self) -> LinearProblem:
        return self._like(self.equations, self.moment_names, by_blocks=False)

    def keeping(self, keep: Sequence[int]) -> LinearProblem | None:
        kept = np.array(keep)
        combination, basis = np.linalg.qr(self.basis[:, kept])
        equations = []
        for k, equation in enumerate(self.equations):
            old = np.flatnonzero(self.moment_owners == k)
            new = np.flatnonzero(self.moment_owners[kept] == k)
            parts = (combination[np.ix_(old, new)], basis[np.ix_(new, new)])
            if (smaller := equation.keeping(kept[new] - old[0], *parts)) is None:
                return None
            equations.append(smaller)
        problem = self._like(equations, [self.moment_names[k] for k in keep], self.by_blocks)
        problem.known_identified = False  # the instruments that are left may be irrelevant
        return problem

    def escape(self) -> None:
        return None

    def with_equations(self, equations: list[Equation], names: list[str]) -> LinearProblem:
        """Return other moments of the same rows."""
        labels = [f"g{k}" for k in range(sum(len(equation.basis) for equation in equations))]
        return LinearProblem(self.design, equations, names, labels, self.layout, self.by_blocks)

    def residual_problem(self, instruments: Array, residuals: Array) -> LinearProblem:
        """Return the moments of these instruments with each column of ``residuals``."""
        no_regressors = np.zeros((len(residuals), 0))
        identity = np.eye(instruments.shape[1])
        equations = [Equation(instruments, u, no_regressors, identity) for u in residuals.T]
        return self.with_equations(equations, [])

    def project(self, equation: Equation, columns: Array, under_null: bool = False) -> Projection:
        """Regress columns on all the instruments of an equation, which must be orthonormal."""
        slopes, residuals, unexplained = self._regress(equation, columns, under_null)
        problem = self.residual_problem(equation.instruments[:, equation.n_exogenous :], residuals)
        return Projection(slopes, residuals, unexplained, problem)

    def _regress(
        self, equation: Equation, columns: Array, under_null: bool = False
    ) -> tuple[Array, Array, Array]:
        """Return the first three fields of a ``Projection``."""
        if equation.intercept:
            columns = columns.copy()
            columns[0] = 0  # the intercept absorbs any constant, so drop it for precision
        r_factor = self.design.r_factor
        n_exogenous = equation.n_exogenous
        coefficients = (r_factor @ equation.instruments).T @ (r_factor @ columns)
        # Under the null the excluded instruments explain nothing, so only the controls are removed.
        removed = slice(n_exogenous if under_null else None)
        residuals = columns - equation.instruments[:, removed] @ coefficients[removed]
        return coefficients[n_exogenous:], residuals, r_factor @ residuals

    def regressions(self) -> list[LinearRegression]:
        return [LinearRegression(self, equation) for equation in self.equations]

    # Row by row

    @cached_property
    def instruments(self) -> list[Array]:
        return instruments_on(self.design.dense, [e.instruments for e in self.equations])

    @cached_property
    def _slopes(self) -> Array:
        return np.array([-equation.regressors.T @ self.design.dense for equation in self.equations])

    def residuals(self, theta: Array) -> Array:
        return self._residual_coefficients(theta) @ self.design.dense

    def residual_slopes(self, theta: Array, precise: bool = True) -> Array:
        return self._slopes

    # From the cross-products alone. A "compressed" column is R @ coefficients, where R is the
    # design's R factor. It has m entries in place of n, and the same average cross-products.

    def _residual_coefficients(self, theta: Array) -> Array:
        return np.array([equation.residual(theta) for equation in self.equations])

    @cached_property
    def _compressed_instruments(self) -> list[Array]:
        return [self.design.r_factor @ equation.instruments for equation in self.equations]

    @cached_property
    def _compressed_regressors(self) -> Array:
        return np.array([self.design.r_factor @ e.regressors for e in self.equations])

    def _compressed_residuals(self, theta: Array) -> Array:
        return self._compressed.get(
            theta, lambda: self._residual_coefficients(theta) @ self.design.r_factor.T
        )

    def _average(self, theta: Array) -> Array:
        pairs = zip(self._compressed_residuals(theta), self._compressed_instruments, strict=True)
        return np.concatenate([u @ z for u, z in pairs])

    @cached_property
    def _constant_jacobian(self) -> Array:
        pairs = zip(self._compressed_instruments, self._compressed_regressors, strict=True)
        return -np.concatenate([z.T @ x for z, x in pairs])

    def jacobian(self, theta: Array, precise: bool = True) -> Array:
        return self._constant_jacobian

    def _sizes(self, theta: Array) -> tuple[Array, Array]:
        residuals = np.linalg.norm(self._compressed_residuals(theta), axis=1)
        return residuals, np.linalg.norm(self._compressed_regressors, axis=1)

    def _instrument_products(self) -> Array:
        stacked = np.concatenate(self._compressed_instruments, axis=1)
        return stacked.T @ stacked

    def _residual_products(self, theta: Array) -> tuple[Array, Array]:
        residuals = self._compressed_residuals(theta)
        return residuals @ residuals.T, residuals[:, 0]  # the first column is the constant

    def exact_equations(self, theta: Array) -> Array:
        exact = []
        for equation, residual in zip(
            self.equations, self._compressed_residuals(theta), strict=True
        ):
            terms = np.abs(equation.outcome) + np.abs(equation.regressors @ theta)
            exact.append(squared_length(residual) ** 0.5 <= 10 * EPS * (terms @ self.design.sizes))
        return np.array(exact)

    @property
    def instrumented(self) -> Array:
        mask = np.zeros(len(self.names), dtype=bool)
        mask[[j for equation in self.equations for j in equation.endogenous]] = True
        return mask

    def held_out(self, theta: Array, jacobian: Array) -> HeldOut:
        stages = []
        residuals = self._compressed_residuals(theta)
        for k, equation in enumerate(self.equations):
            # Without its first row, the R factor gives the cross-products of the centred columns.
            variance = squared_length(self.design.r_factor[1:] @ equation.outcome)
            slopes = -self._compressed_regressors[k]
            block = jacobian[self.moment_owners == k]
            first = equation.n_exogenous
            excluded = equation.basis[first:, first:] if equation.endogenous else None
            instruments = self._compressed_instruments[k]
            stages.append(Stage(residuals[k], slopes, instruments, block, variance, excluded))
        return HeldOut(stages, self.instrumented, np.eye(len(theta)), self.unlearned)

    # By blocks

    def _products(self, theta: Array) -> MomentSet:
        products = [Product(e.instruments, 0, e.residual(theta)) for e in self.equations]
        return self._fixed_products or products

    def _take_batch(self, theta: Array) -> tuple[list[LinearProblem], list[MomentSet]]:
        """Return the pending first stages, and the moment sets to sum: this problem's first."""
        stages, self._batch = self._batch, []
        return stages, [self._products(theta), *(s._products(NO_PARAMETERS) for s in stages)]

    def _keep_gram(self, theta: Array, total: Array) -> Array:
        """Cache and return the centred covariance, given the sum of the moments' outer products."""
        mean = self.mean(theta)
        return self._gram.get(theta, lambda: total / self.n - np.outer(mean, mean))

    def moment_blocks(self, theta: Array) -> Iterator[Array]:
        if not self.by_blocks:
            yield self.moments(theta)
            return
        # This covariance reads the rows themselves, so the first stages need no Gram matrices.
        self._batch = []
        for _, (block,) in self.design.moment_blocks([self._products(theta)]):
            yield block.T

    def _centred_gram(self, theta: Array) -> Array:
        if not self.by_blocks:
            return super()._centred_gram(theta)
        stages, sets = self._take_batch(theta)
        gram, *stage_grams = self.design.grams(sets, self._power)
        for stage, total in zip(stages, stage_grams, strict=True):
            stage._keep_gram(NO_PARAMETERS, total)
        return self._keep_gram(theta, gram)

    def cluster_sums(self, theta: Array) -> list[Array]:
        if not self.by_blocks:
            return super().cluster_sums(theta)
        return self._cluster_sums.get(theta, lambda: self._sum_clusters(theta))

    def _sum_clusters(self, theta: Array) -> list[Array]:
        stages, sets = self._take_batch(theta)
        passes = [
            self.design.cluster_totals(sets, self._power, way)
            for _, way in self.layout.signed_clusters
        ]
        for k, stage in enumerate(stages, start=1):
            stage._cluster_sums.put(NO_PARAMETERS, [totals[k] for totals, _ in passes])
        self._keep_gram(theta, passes[0][1])
        return [totals[0] for totals, _ in passes]

    def resampled(self, index: Array, layout: Layout) -> LinearProblem:
        design = self.design.take(index, layout)
        return LinearProblem(design, self.equations, self.names, self.moment_names, layout)

    def diagnostics(self, result: Result) -> Diagnostics:
        fits = tuple(self._equation_fit(k, result) for k in range(len(self.equations)))
        spans = any(r.spans_the_rows for r in self.regressions() if r.equation.endogenous)
        cautions = (f"{SPANNED} The estimate is therefore OLS, with all its bias. {FEWER}",) * spans
        return Diagnostics(self.first_stages(result), equations=fits, cautions=cautions)

    def _equation_fit(self, k: int, result: Result) -> EquationFit:
        equation = self.equations[k]
        constant = equation.intercept or self.swept is not None
        # Without its first row, the R factor gives the cross-products of the centred columns.
        total = squared_length(self.design.r_factor[int(constant) :] @ equation.outcome)
        within = np.nan
        if self.outcome_shares[k] != 1:
            within = total
            total /= self.outcome_shares[k]
        if self.swept is not None:
            within = total
            total = float(equation.outcome[1:] ** 2 @ self.swept.variances)
        parameters = np.flatnonzero(self.parameter_owners == k)
        n_estimated = result.fit.n_free_by_equation[k]
        residuals = self._compressed_residuals(result.theta)[k]
        return EquationFit(
            unexplained=squared_length(residuals),
            total=total,
            within=within,
            constant=constant,
            n=self.n,
            df_resid=float(self.layout.df_resid(n_estimated)),
            slopes=tuple(parameters[int(equation.intercept) :].tolist()),
            residuals=residuals,
        )

    def first_stages(self, result: Result) -> list[FirstStage]:
        fit = result.fit
        stages = []
        for k, (stage, residuals, problems) in self._first_stages.items():
            equation = self.equations[k]
            covariance = fit.covariance
            # Prewhitening or shrinkage of all the slopes together is not that of each combination.
            if stage.directions is not None and not (
                covariance.by_blocks or covariance.pairing(self.layout)
            ):
                stage = replace(stage, directions=None)
                problems = [self.project(equation, equation.endogenous_columns).problem]
            variances = []
            failure = ""
            for problem in problems:
                assert isinstance(problem, LinearProblem)
                if not self.by_blocks:  # the rows of its instruments are in memory already
                    excluded = self.instruments[k][equation.n_exogenous :]
                    problem.instruments = [excluded] * len(problem.equations)
                try:
                    variances.append(fit.omega_of(problem, len(equation.basis)) / self.n)
                except ValueError as error:
                    variances.append(np.full((problem.q, problem.q), np.nan))
                    failure = str(error)
                problem._moments = LastResult()  # frees its n x q rows
            stage = replace(
                stage,
                variance=variances[0] if stage.directions is None else np.array(variances),
                failure=failure,
                reference=fit.reference(result.theta),
            )
            if self.factor is not None:
                stage = factor_first_stage(fit, LinearRegression(self, equation), stage, residuals)
            stages.append(stage)
        return stages
