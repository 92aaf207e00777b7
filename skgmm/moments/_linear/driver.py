"""What the linear models share: binding to data, fixed effects and prediction."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from skgmm._data.options import check_flag, listing
from skgmm._data.sample import NoRowsError, Ref, Sample
from skgmm._data.threads import one_thread_at_a_time
from skgmm._numerics.layout import Grouping, Layout
from skgmm._numerics.linalg import Array
from skgmm._problem.leave_out import FITS_ITSELF
from skgmm._problem.model import ModelDriver, on_all_rows
from skgmm._problem.problem import Problem
from skgmm._storage import renamed
from skgmm._typing import ParameterValues
from skgmm.exceptions import DataWarning
from skgmm.moments._column_roles import ONE, Roles, assign
from skgmm.moments._formula.formula import Formula, expand, read_formula

from .absorb import FixedEffects, SweptDesign
from .cells import design_of
from .design import Design, shifts_of
from .factors import factorize, read_factors, singletons, without_singletons
from .plan import Planner, design_columns, role_facts
from .problem import LinearProblem


def roles_of(
    spec: Any, sample: Sample, outcomes: list[Ref], reserved: set[str], listed_only: bool = False
) -> tuple[Roles, Formula | None]:
    """Return the roles of the columns and the formula, from the arguments of a ``LinearIV``.

    With ``listed_only``, a column is a control only if ``exogenous`` lists it.
    """
    columns = (spec.endogenous, spec.instruments, spec.exogenous)
    if spec.formula is None:
        if listed_only and spec.exogenous is None:
            reserved = set(sample.X.names)
        return assign(sample, outcomes, *columns, spec.fit_intercept, reserved), None
    if any(given is not None for given in columns):
        raise ValueError(
            "Give either a formula or endogenous, instruments and exogenous, not both."
        )
    return read_formula(spec.formula, sample, outcomes, spec.fit_intercept, reserved)


@renamed(labels="equation_names")
class LinearDriver(ModelDriver):
    """One or more linear equations: by default, one for each outcome of a ``LinearIV``.

    Attributes
    ----------
    spec : LinearIV or LinearSystem
        The arguments. They are read only in ``fit``.
    roles, formulas : list
        The roles of the columns, and the formula or None. A ``LinearSystem`` has one entry per
        equation. A ``LinearIV`` has one entry, which all its outcomes share.
    equation_names : list of str, optional
        The names of the equations, where the model has its own.
    columns, shifts
        The columns of the design, and the value that is subtracted from each.
    factors, levels, effects : list
        For each absorbed factor: its column, the labels of its levels, and its fixed effects, of
        shape (levels, equations).
    crossed : dict
        The columns of each factor that is an interaction.
    constants : ndarray
        The part of each equation's constant that the fixed effects have absorbed.
    """

    multi_output = sparse_input = True
    # Whether the method is a jackknife. If so, drop_singletons also drops rows with leverage 1.
    leaves_out = False
    alone: Array | None = None  # the positions in X of the rows dropped for having leverage 1
    crossed: Mapping[str, list[Ref]] = MappingProxyType({})

    def __init__(self, spec: Any) -> None:
        self.spec = spec
        self.requires_y = spec.formula is None

    def _roles(
        self, sample: Sample, reserved: set[str]
    ) -> tuple[list[tuple[Roles, Formula | None]], list[str] | None]:
        """Return the roles in each equation, and the names of the equations if it has its own."""
        if self.requires_y:
            sample.require_y("A linear model")
        return [roles_of(self.spec, sample, sample.columns("y"), reserved)], None

    def _resolve(self, sample: Sample) -> None:
        """Work out the absorbed factors, the roles and the design's columns from the arguments."""
        self.factors, self.crossed = read_factors(sample.X, self.spec.absorb)
        reserved = sample.reserved | {ref.name for factor in self._factor_columns for ref in factor}
        absorbed = tuple(map(tuple, self._factor_columns))
        resolved, self.equation_names = self._roles(replace(sample, absorbed=absorbed), reserved)
        self.roles = [roles for roles, _ in resolved]
        self.formulas = [formula for _, formula in resolved]
        self.columns = design_columns(self.roles)  # refuses too many of them before any is read

    @property
    def _factor_columns(self) -> list[list[Ref]]:
        """The columns of each absorbed factor: one, or several for an interaction."""
        return [self.crossed.get(ref.name, [ref]) for ref in self.factors]

    @property
    def _planned(self) -> list[Roles]:
        """The roles of the columns that the equations are made of."""
        return self.roles

    def _read(self, roles: Roles, predicting: bool) -> list[Ref]:
        """Return the columns that must hold numbers."""
        return roles.columns(predicting)

    def _label_columns(self, sample: Sample, predicting: bool) -> list[Ref]:
        """Return the columns that may have any type, but must have no missing values."""
        return [ref for columns in self._factor_columns for ref in columns]

    def _controls_may_have_holes(self, sample: Sample) -> bool:
        """Return whether missing values in the controls are passed on, as to a learner."""
        return False

    def _prepared(self, sample: Sample, fit: bool) -> Sample:
        """Return the complete rows after any last changes, such as dropping singletons."""
        dropping = check_flag("drop_singletons", self.spec.drop_singletons)
        if dropping and self.factors and not sample.held_out:
            return without_singletons(sample, self._factor_columns)
        return sample

    def _complete(self, sample: Sample, predicting: bool, fit: bool = False) -> Sample:
        """Evaluate any formulas, and drop or refuse the rows with missing values."""
        numeric = [
            ref
            for roles, formula in zip(self.roles, self.formulas, strict=True)
            for ref in self._read(roles, predicting)
            if formula is None or ref.source == "y"
        ]
        label_columns = self._label_columns(sample, predicting)
        pairs = zip(self.roles, self.formulas, strict=True)
        if formulas := [(roles, formula) for roles, formula in pairs if formula is not None]:
            allow_missing_controls = self._controls_may_have_holes(sample)
            return expand(
                formulas,
                sample,
                numeric,
                label_columns,
                predicting=predicting,
                fit=fit,
                holes_ok=allow_missing_controls,
            )
        return sample.complete(numeric, label_columns)

    def bind(self, sample: Sample, theta0: ParameterValues | None, fit: bool) -> Problem:
        if fit:
            self._resolve(sample)
        sample = self._complete(sample, predicting=False, fit=fit)
        if fit and self.leaves_out and check_flag("drop_singletons", self.spec.drop_singletons):
            self._find_rows_alone(sample)
        if self.alone is not None and not sample.held_out:
            sample = sample.take(np.flatnonzero(~np.isin(sample.X.positions, self.alone)))
        return self._problem_of(self._prepared(sample, fit), fit)

    def _find_rows_alone(self, sample: Sample) -> None:
        """Record in ``alone`` the rows with leverage 1, which a jackknife cannot predict."""
        trial = copy.copy(self)
        trial.roles = copy.deepcopy(self.roles)
        prepared = trial._prepared(replace(sample, notes=[], warnings=[]), fit=True)
        (regression,) = trial._problem_of(prepared, fit=True).regressions()
        alone = regression.projectors(None).long.diagonal() >= FITS_ITSELF
        if alone.all():
            raise NoRowsError("Every row has leverage 1: the instruments are as many as the rows.")
        if alone.any():
            self.alone = prepared.X.positions[alone]
            sample.notes.append(
                f"Dropped {alone.sum():,} row(s) of leverage 1, as drop_singletons asks."
            )

    def _problem_of(self, sample: Sample, fit: bool) -> LinearProblem:
        layout = sample.layout()
        if fit:
            self.columns = design_columns(self._planned)
        columns = [sample.numbers(ref) for ref in self.columns]
        if fit:
            self.shifts = shifts_of(columns)
        if self.factors:
            design, layout = self._swept(sample, columns, layout, fit)
        else:
            design = design_of(columns, self.shifts, layout.multipliers)
        problem = self._problem_on(design, layout, sample, fit)
        problem.row_labels = sample.X.row_labels()
        problem.row_positions = sample.X.positions
        return problem

    def _problem_on(
        self, design: Design, layout: Layout, sample: Sample, fit: bool
    ) -> LinearProblem:
        """Return the problem on a design. In ``fit``, first plan the equations on that design."""
        if fit:
            planner = Planner(design, self.columns, design.rounding(), sample.warnings)
            self.plan = planner.plan(self._planned, self.equation_names)
        plan = self.plan
        problem = LinearProblem(
            design, plan.equations, plan.names, plan.moment_names, layout, by_blocks=True
        )
        return problem.for_training() if fit else problem

    def _describe_effects(self, sample: Sample, effects: FixedEffects, layout: Layout) -> None:
        names = listing([ref.name for ref in self.factors])
        sample.notes.append(f"Absorbed {layout.n_absorbed:,} fixed effects of {names}.")
        if count := singletons([factor.codes for factor in effects.factors], layout.counts).sum():
            sample.notes.append(
                f"{count:,} row(s) are singletons, which the effects fit exactly. They add to the "
                "counts of observations and clusters; drop_singletons=True leaves them out."
            )

    def _swept(
        self, sample: Sample, columns: list[Array], layout: Layout, fit: bool
    ) -> tuple[Design, Layout]:
        """Return the design with its fixed effects absorbed, and a layout that counts them."""
        groupings = []
        levels = []
        for factor_columns in self._factor_columns:
            codes, labels = factorize(sample, factor_columns)
            groupings.append(Grouping(codes, np.bincount(codes)))
            levels.append(labels)
        effects = FixedEffects(groupings, layout.multipliers)
        n_absorbed, n_nested = effects.rank(layout.clusters)
        layout = replace(layout, n_absorbed=n_absorbed, n_nested=n_nested)
        design = SweptDesign(columns, self.shifts, effects)
        if fit:
            for roles in self.roles:
                roles.intercept = False
            self._describe_effects(sample, effects, layout)
            self.levels = levels
            # These are the fixed effects of each column of the design. Once theta is known,
            # `finish` combines them into the fixed effects of each equation.
            self.effects = [a - b for a, b in zip(design.estimated, design.means, strict=True)]
            self.constants = design.constants
        return design, layout

    def finish(self, theta: Array) -> None:
        residuals = np.array([equation.residual(theta)[1:] for equation in self.plan.equations]).T
        if self.factors:
            self.effects = [part @ residuals for part in self.effects]
            self.constants = self.constants @ residuals
        else:
            self.constants = np.zeros(len(self.plan.equations))

    def _weights(self, theta: Array, columns: list[Ref]) -> tuple[Array, Array]:
        """Return the coefficient of each column in each equation, and the constants."""
        slopes = np.zeros((len(self.plan.equations), len(columns) + 1))
        positions = {ref: j for j, ref in enumerate([ONE, *columns])}
        for value, (k, ref) in zip(theta, self.plan.terms, strict=True):
            slopes[k, positions[ref]] = value
        return slopes[:, 1:], slopes[:, 0] + self.constants

    @property
    def outcomes(self) -> list[str]:
        return self.equation_names or [ref.name for roles in self.roles for ref in roles.outcomes]

    def facts(self, moment_names: list[str]) -> dict[str, str]:
        roles = self._planned if len(self.roles) == 1 else []
        return role_facts(self.outcomes, roles, self.plan, moment_names)

    def fixed_effects(self) -> dict[str, tuple[Array, Array]]:
        names = [ref.name for ref in self.factors]
        return {name: (self.levels[k], self.effects[k]) for k, name in enumerate(names)}

    def _regressors(self) -> list[Ref]:
        return list(dict.fromkeys(ref for _, ref in self.plan.terms if ref != ONE))

    def coefficients(self, theta: Array, columns: list[str]) -> tuple[Array, Any] | None:
        regressors = self._regressors()
        if not {ref.name for ref in regressors} <= set(columns):
            return None
        regressor_slopes, constants = self._weights(theta, regressors)
        # A formula and a role can each bring in the same column of X.
        slopes = np.zeros((len(regressor_slopes), len(columns)))
        for ref, values in zip(regressors, regressor_slopes.T, strict=True):
            slopes[:, columns.index(ref.name)] += values
        return (slopes, constants) if len(slopes) > 1 else (slopes[0], float(constants[0]))

    def predict(self, theta: Array, sample: Sample) -> Array:
        n_equations = len(self.plan.equations)
        prediction = on_all_rows(lambda rows: self._predict(theta, rows), sample, (n_equations,))
        return prediction if n_equations > 1 else prediction[:, 0]

    def prediction_slopes(self, theta: Array, sample: Sample, axes: Array) -> Array:
        if self.factors:
            raise ValueError(
                "return_std is not available with absorb, whose effects have no standard errors. "
                "Write the factor as C(name) in a formula."
            )
        n_equations = len(self.plan.equations)
        columns = self._regressors()
        # The prediction is linear in theta, so its derivative along an axis is the prediction
        # with that axis in place of theta.
        by_axis = [self._weights(axis, columns) for axis in axes.T]
        slopes = np.array([axis_slopes for axis_slopes, _ in by_axis])
        constants = np.array([axis_constants for _, axis_constants in by_axis])

        @one_thread_at_a_time()
        def along_axes(sample: Sample) -> tuple[Array, Sample]:
            kept = self._complete(sample, predicting=True)
            flat = _combined(kept, columns, slopes.reshape(constants.size, -1)) + constants.ravel()
            return flat.reshape(-1, *constants.shape).transpose(0, 2, 1), kept

        derivatives = on_all_rows(along_axes, sample, (n_equations, axes.shape[1]))
        return derivatives if n_equations > 1 else derivatives[:, 0]

    @one_thread_at_a_time()
    def counterfactual_gradient(
        self, theta: Array, sample: Sample, changed: Sample, weights: Array
    ) -> Array | None:
        kept = self._complete(changed, predicting=True)
        weights = weights[kept.X.positions]
        terms = self.plan.terms
        return np.array(
            [weights.sum() if r == ONE else weights @ kept.numbers(r) for _, r in terms]
        )

    def formula_of_outcome(self) -> Formula | None:
        return self.formulas[0]

    @one_thread_at_a_time()
    def _predict(self, theta: Array, sample: Sample) -> tuple[Array, Sample]:
        kept = self._complete(sample, predicting=True)
        columns = self._regressors()
        slopes, constants = self._weights(theta, columns)
        return _combined(kept, columns, slopes) + constants + self._effects_on(kept), kept

    def _effects_on(self, kept: Sample) -> Array:
        """Return the sum of the absorbed effects of each row, in each equation."""
        prediction = np.zeros((len(kept), len(self.plan.equations)))
        for k, ref in enumerate(self.factors):
            new_codes, new_levels = factorize(kept, self._factor_columns[k])
            codes = pd.Index(self.levels[k]).get_indexer(pd.Index(new_levels))[new_codes]
            prediction += np.where(codes[:, None] < 0, 0, self.effects[k][codes])
            if unseen := np.count_nonzero(codes < 0):
                warnings.warn(
                    f"{unseen} rows have a level of {ref.name!r} that fit did not see. They get "
                    "the average effect.",
                    DataWarning,
                    stacklevel=7,
                )
        return prediction


def _combined(sample: Sample, columns: list[Ref], slopes: Array) -> Array:
    """Return ``columns @ slopes.T``. To save memory, convert only 16 columns to floats at once."""
    total = np.zeros((len(sample), len(slopes)))
    for start in range(0, len(columns), 16):
        values = np.array([sample.numbers(ref) for ref in columns[start : start + 16]], dtype=float)
        total += values.T @ slopes[:, start : start + 16].T
    return total
