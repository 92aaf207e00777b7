"""What the linear models share: binding to data, fixed effects and prediction."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandas as pd

from .._core.layout import Grouping
from .._core.linalg import EPS, Array
from .._input.options import listing
from .._input.sample import Ref, Sample, refs
from ._absorb import FixedEffects
from ._base import Bound, MomentModel, on_all_rows
from ._design import Design, shifts_of
from ._formula import FormulaRoles
from ._linear_problem import LinearProblem
from ._plan import ONE, Planner, design_columns
from ._roles import Roles, assign


def roles_of(spec: Any, sample: Sample, outcomes: list[Ref], reserved: set[str]) -> Roles:
    """Resolve the arguments of a ``LinearIV``."""
    columns = (spec.endogenous, spec.instruments, spec.exogenous)
    if spec.formula is None:
        return assign(sample, outcomes, *columns, spec.fit_intercept, reserved)
    if any(given is not None for given in columns):
        raise ValueError(
            "Give either a formula or endogenous, instruments and exogenous, not both."
        )
    return FormulaRoles(spec.formula, sample, outcomes, spec.fit_intercept)


class LinearModel(MomentModel):
    """One or more linear equations. A subclass says which columns play which roles."""

    absorb: Any
    _multi_output = True

    def _roles(self, sample: Sample, reserved: set[str]) -> tuple[list[Roles], list[str] | None]:
        """Return the roles in each equation, and the names of the equations if it has its own."""
        raise NotImplementedError

    def _share_instruments(self, roles: list[Roles]) -> None:
        """Let the equations borrow from each other, once all their columns are known."""

    def _complete(self, sample: Sample, predicting: bool) -> Sample:
        inputs = [roles.inputs(predicting) for roles in self.roles_]
        numeric, other = ([ref for pair in inputs for ref in pair[k]] for k in (0, 1))
        if (
            not predicting
            and "Z" not in sample.tables
            and any(ref.source == "Z" for ref in numeric)
        ):
            raise ValueError(
                "The model was fitted with Z, so Z is needed here too. In a search, route it with "
                "sklearn.set_config(enable_metadata_routing=True), or put its columns in X."
            )
        if "y" not in sample.tables and any(ref.source == "y" for ref in numeric):
            raise ValueError("The model was fitted with y, so y is needed here too.")
        sample = sample.complete(numeric, other + self.factors_)
        for roles in self.roles_:
            sample = roles.expand(sample, predicting)
        return sample

    def _resolve(self, sample: Sample) -> None:
        self.factors_ = refs("X", sample.X.select(self.absorb, "absorb"))
        reserved = sample.reserved | {ref.name for ref in self.factors_}
        self.roles_, self.labels_ = self._roles(sample, reserved)
        design_columns(self.roles_)  # refuses too many of them before any is read

    def _bind(self, sample: Sample, theta0: Any, fit: bool) -> Bound:
        if fit:
            self._resolve(sample)
        sample = self._complete(sample, predicting=False)
        layout = sample.layout()
        weights = layout.counts if sample.frequency else sample.sampling_weights
        if fit:
            self._share_instruments(self.roles_)
            self.columns_ = design_columns(self.roles_)
        columns = [sample.numbers(ref) for ref in self.columns_]
        if fit:
            self.shifts_ = shifts_of(columns)
        design = Design(columns, self.shifts_, weights)
        noise = design.rounding() if fit else np.zeros(0)
        if self.factors_:
            design, noise, effects = self._sweep(sample, design, noise, fit)
        if fit:
            self._plan(design, noise, sample)
        plan = self.plan_
        problem = LinearProblem(design, plan.equations, plan.names, plan.moment_names, layout)
        problem.in_fit = fit
        if self.factors_:
            problem.n_absorbed, problem.n_absorbed_within_clusters = effects.rank(layout.clusters)
            names = listing([ref.name for ref in self.factors_])
            sample.notes.append(f"Absorbed {problem.n_absorbed:,} fixed effects of {names}.")
        return Bound(problem, sample.X.row_labels())

    def _plan(self, design: Design, noise: Array, sample: Sample) -> None:
        planner = Planner(design, self.columns_, noise, sample.warnings)
        self.plan_ = planner.plan(self.roles_, self.labels_)

    def _sweep(
        self, sample: Sample, design: Design, noise: Array, fit: bool
    ) -> tuple[Design, Array, FixedEffects]:
        codes, levels = zip(
            *(pd.factorize(sample.series(ref)) for ref in self.factors_), strict=True
        )
        effects = FixedEffects([Grouping.of(labels) for labels in codes], design.weights)
        columns = design.dense[1:]
        swept = effects.sweep(columns)
        if fit:
            for roles in self.roles_:
                roles.intercept = False
            noise = noise + 1e5 * EPS * np.linalg.norm(design.root, axis=0)  # the sweep's own error
            means = [
                np.array([effects.average(k, e) for e in part.T]) for k, part in enumerate(swept)
            ]
            self.levels_ = [np.asarray(values) for values in levels]
            # For now those of each column: `_finish` combines them into those of each equation.
            self.effects_ = [part - mean for part, mean in zip(swept, means, strict=True)]
            self.constants_ = design.shifts + np.sum(means, axis=0)
        return Design(list(columns), 0 * design.shifts, design.weights), noise, effects

    def _finish(self, theta: Array) -> None:
        residuals = np.array([equation.residual(theta)[1:] for equation in self.plan_.equations]).T
        if self.factors_:
            self.effects_ = [part @ residuals for part in self.effects_]
            self.constants_ = self.constants_ @ residuals
        else:
            self.constants_ = np.zeros(len(self.plan_.equations))

    def _weights(self, theta: Array, columns: list[Ref]) -> tuple[Array, Array]:
        """Return the coefficient of each column in each equation, and the constants."""
        slopes = np.zeros((len(self.plan_.equations), len(columns) + 1))
        positions = {ref: j for j, ref in enumerate([ONE, *columns])}
        for value, (k, ref) in zip(theta, self.plan_.terms, strict=True):
            slopes[k, positions[ref]] = value
        return slopes[:, 1:], slopes[:, 0] + self.constants_

    def _coefficients(self, theta: Array, columns: list[str]) -> tuple[Array, Any] | None:
        if any(ref.name not in columns for _, ref in self.plan_.terms if ref != ONE):
            return None
        sources = {ref.name: ref for _, ref in self.plan_.terms if ref != ONE}
        slopes, constants = self._weights(
            theta, [sources.get(name, Ref("X", name)) for name in columns]
        )
        return (slopes, constants) if len(slopes) > 1 else (slopes[0], float(constants[0]))

    def _predict(self, theta: Array, sample: Sample) -> Array:
        kept = self._complete(sample, predicting=True)
        columns = list(dict.fromkeys(ref for _, ref in self.plan_.terms if ref != ONE))
        slopes, constants = self._weights(theta, columns)
        values = np.array([kept.numbers(ref) for ref in columns], dtype=float).reshape(
            -1, len(kept)
        )
        prediction = values.T @ slopes.T + constants
        for k, ref in enumerate(self.factors_):
            codes = pd.Index(self.levels_[k]).get_indexer(np.asarray(kept.series(ref)))
            prediction += np.where(codes[:, None] < 0, 0, self.effects_[k][codes])
            if unseen := np.count_nonzero(codes < 0):
                warnings.warn(
                    f"{unseen} rows have a level of {ref.name!r} that fit did not see. They get "
                    "the average effect.",
                    stacklevel=4,
                )
        return on_all_rows(prediction if len(slopes) > 1 else prediction[:, 0], kept, sample)
