"""A nonlinear residual times instruments."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from skgmm._data.options import check_choice, in_words
from skgmm._data.sample import Ref, Sample, refs
from skgmm._data.threads import one_thread_at_a_time
from skgmm._numerics.derivatives import Differences
from skgmm._numerics.layout import Layout
from skgmm._numerics.linalg import Array
from skgmm._problem.model import ModelDriver, on_all_rows
from skgmm._problem.problem import Problem
from skgmm._storage import renamed, stored
from skgmm._typing import Columns, ParameterValues

from ._built_in import BuiltInModel
from ._column_roles import ONE, assign
from ._formula.formula import Formula, expand
from ._linear.design import Design, shifts_of
from ._linear.driver import roles_of
from ._linear.plan import Plan, Planner, design_columns, orthonormal, role_facts
from ._linear.problem import LinearProblem
from ._residuals import EXPONENTIAL, ExponentialResiduals, FunctionResiduals, Instruments
from ._user_function import (
    UserFunction,
    arguments_of,
    call_predict,
    column_names,
    in_order_of_fit,
    layout_for,
    named_start,
)


@stored("NonlinearIV")
class NonlinearIV(BuiltInModel):
    """The moments E[z u(theta)] = 0, for a nonlinear residual u.

    Parameters
    ----------
    residual : str or callable, default="exponential_additive"
        "exponential_additive" is y - exp(x'beta), and "exponential_multiplicative" is
        y exp(-x'beta) - 1 (Mullahy 1997); neither needs ``theta0``. A function
        ``residual(theta, X)``, or ``residual(theta, X, y)`` when y is passed, returns one residual
        per row of X, or several as columns. Its parameters are those of ``theta0``. The
        instruments are the constant, the exogenous columns and the excluded instruments.
    endogenous : columns of X, optional
        The regressors that are correlated with the error, and so need instruments. Here and below,
        columns are names, positions, a mask, a slice, or a callable such as
        :func:`~sklearn.compose.make_column_selector`.
    instruments : columns of X, optional
        The excluded instruments: columns that move the endogenous ones, but not the outcome
        directly. If Z is passed to ``fit``, they are chosen from Z (by default all of it) and the
        rest of X is exogenous.
    exogenous : columns of X or "rest", optional
        The controls, which instrument themselves. Once they are given, other columns are ignored.
        If they are not, and ``instruments`` come from X, a column without a role is an error. Do
        not use "rest" in a search over instruments: those that a candidate leaves out become its
        controls.
    formula : str, optional
        In place of the three roles: ``"y ~ a + I(a**2) + C(b) + [x ~ z1 + z2]"``. Without a left
        side, y comes from ``fit``. A formula is Python code: never take one from a stranger.
    offset : columns of X, optional
        For an exponential mean: added to x'beta with coefficient 1, as a log exposure is.
    fit_intercept : bool, default=True
        Whether to add a constant, as a regressor and an instrument.
    predict_function : callable, optional
        ``predict_function(theta, X)`` makes ``predict`` available for a function of your own.

    Examples
    --------
    >>> from skgmm import GMMEstimator
    >>> from skgmm.datasets import make_count_iv
    >>> from skgmm.moments import NonlinearIV
    >>> X, y = make_count_iv(5000, coef=0.3, random_state=0)
    >>> model = NonlinearIV(
    ...     "exponential_multiplicative", endogenous="x", instruments=["z0", "z1"], exogenous="w"
    ... )
    >>> print(f"{GMMEstimator(model).fit(X, y).params_['x']:.1f}")
    0.3
    """

    # For models that were stored before these arguments existed.
    formula: str | None = None
    offset: Columns = None

    def __init__(
        self,
        residual: Any = "exponential_additive",
        *,
        endogenous: Columns = None,
        instruments: Columns = None,
        exogenous: Columns = None,
        formula: str | None = None,
        offset: Columns = None,
        fit_intercept: bool = True,
        predict_function: Any = None,
    ) -> None:
        self.residual = residual
        self.endogenous = endogenous
        self.instruments = instruments
        self.exogenous = exogenous
        self.formula = formula
        self.offset = offset
        self.fit_intercept = fit_intercept
        self.predict_function = predict_function

    def _fast_driver(self) -> ModelDriver:
        return NonlinearDriver(copy.copy(self))


@stored("NonlinearDriver")
@renamed(labels="instrument_names")
class NonlinearDriver(ModelDriver):
    """Drives ``NonlinearIV``: instruments times an exponential or a user-defined residual.

    Attributes
    ----------
    columns, shifts
        The columns of the ``Design`` that holds the instruments, and their shifts.
    instrument_names : list of str
        The names of the instruments.
    weights : ndarray
        Maps the columns of the design to orthonormal instruments.
    basis : ndarray
        Maps the orthonormal instruments back to the user's.
    terms : list of Ref
        The regressors of an exponential mean.
    order : dict
        The columns of X and y in ``fit``.
    """

    formula: Formula | None = None
    offsets: Sequence[Ref] = ()
    plan: Plan | None = None

    def __init__(self, spec: NonlinearIV) -> None:
        self.spec = spec
        self.exponential = not callable(spec.residual)
        self.requires_y = self.exponential and spec.formula is None
        self.can_predict = self.exponential or spec.predict_function is not None

    def _resolve(self, sample: Sample) -> None:
        """Assign the columns of the training data to their roles."""
        spec = self.spec
        self.order = column_names(sample)
        if not self.exponential:
            if spec.formula is not None or spec.offset is not None:
                raise ValueError("formula and offset are for an exponential mean, not a function.")
            roles = (spec.endogenous, spec.instruments, spec.exogenous, spec.fit_intercept)
            self.roles = assign(
                sample, sample.columns("y"), *roles, sample.reserved, regressors=False
            )
            return
        check_choice("residual, unless a function,", spec.residual, EXPONENTIAL)
        self.offsets = refs("X", sample.X.select(spec.offset, "offset"))
        reserved = sample.reserved | {ref.name for ref in self.offsets}
        self.roles, self.formula = roles_of(spec, sample, sample.columns("y"), reserved)

    def _complete(self, sample: Sample, predicting: bool, fit: bool = False) -> Sample:
        columns = self.roles.columns(predicting)
        if self.formula is None:
            return sample.complete([*columns, *self.offsets])
        numeric = [*(ref for ref in columns if ref.source == "y"), *self.offsets]
        formulas = [(self.roles, self.formula)]
        return expand(formulas, sample, numeric, [], predicting=predicting, fit=fit)

    def _bind_residual(
        self, sample: Sample, theta0: ParameterValues | None, fit: bool
    ) -> tuple[Sample, UserFunction]:
        """Return the usable rows, and the residual function bound to those rows.

        A trial call at the start checks the shape, and finds the rows whose residual is NaN because
        of missing data.
        """
        start = named_start(theta0)[1]
        function = UserFunction(self.spec.residual, arguments_of(sample), "residual function")
        try:
            start_residuals = function(start)
        except ValueError:  # as from a least-squares routine that is given NaN
            if holes := _missing_values_that_spread(function, start, sample):
                return self._bind_residual(sample.without(holes), theta0, fit)
            raise
        n_rows, n_residuals = start_residuals.shape
        if n_rows != len(sample) or n_residuals >= max(n_rows, 2):
            raise ValueError(
                f"The residual function returned shape {start_residuals.shape} for {len(sample)} "
                "rows. Return one residual per row, and beware of (n, 1) and (n,) broadcasting to "
                "(n, n)."
            )
        undefined = np.isnan(start_residuals).sum(axis=1) > 0
        holes = _missing_values_behind(undefined, sample)
        if not holes and undefined.any():
            holes = _missing_values_that_spread(function, start, sample)
        if holes:
            return self._bind_residual(sample.without(holes), theta0, fit)
        if fit:
            function.refuse_if_random(start, start_residuals)
        return sample, function

    def bind(self, sample: Sample, theta0: ParameterValues | None, fit: bool) -> Problem:
        if self.requires_y:
            sample.require_y("An exponential mean")
        if fit:
            self._resolve(sample)
        if not self.exponential:
            sample = in_order_of_fit(sample, self.order)
        sample = self._complete(sample, predicting=False, fit=fit)
        if not self.exponential:
            sample, function = self._bind_residual(sample, theta0, fit)
        if self.exponential and len(self.roles.outcomes) > 1:
            raise ValueError("An exponential mean takes a y of one column.")
        if fit:
            self.columns = design_columns([self.roles])
        layout = sample.layout() if self.exponential else layout_for(function, sample)
        columns = [sample.numbers(ref) for ref in self.columns] or [np.zeros(len(sample))]
        if fit:
            self.shifts = shifts_of(columns)
        design = Design(columns, self.shifts, layout.multipliers)
        if fit:
            self._plan(Planner(design, self.columns, design.rounding(), sample.warnings))
        instruments = Instruments(self.instrument_names, self.weights.T @ design.dense, self.basis)
        if self.exponential:
            problem = self._exponential_problem(sample, instruments, design, layout, fit)
        else:
            problem = _function_problem(function, instruments, sample, layout, theta0)
        problem.row_labels = sample.X.row_labels()
        problem.row_positions = sample.X.positions
        return problem

    @property
    def outcomes(self) -> list[str]:
        return [ref.name for ref in self.roles.outcomes] if self.exponential else []

    def facts(self, moment_names: list[str]) -> dict[str, str]:
        if self.plan is None:
            return {
                "Instruments": in_words(
                    moment_names
                    if set(moment_names) < set(self.instrument_names)
                    else self.instrument_names
                )
            }
        offsets = {"Offset": in_words([ref.name for ref in self.offsets])} if self.offsets else {}
        return role_facts(self.outcomes, [self.roles], self.plan, moment_names) | offsets

    def _exponential_problem(
        self, sample: Sample, instruments: Instruments, design: Design, layout: Layout, fit: bool
    ) -> Problem:
        problem = ExponentialResiduals([ref.name for ref in self.terms], instruments, layout, 1)
        problem.kind = self.spec.residual
        problem.x = self._regressors(sample)
        problem.y = sample.numbers(self.roles.outcomes[0]).astype(float)
        problem.exogenous = np.array([ref not in self.roles.endogenous for ref in self.terms])
        problem.offset = self._offset(sample)
        equations = self.plan.equations if self.plan else []
        if equations:
            linear = LinearProblem(design, equations, problem.names, self.instrument_names, layout)
            problem.linear_part = linear.for_training() if fit else linear
        if fit and problem.y.mean() <= 0:
            raise ValueError("An exponential mean is positive, but the mean of y is not.")
        if fit and self.roles.intercept:
            problem.start[0] = np.log(problem.y.mean() / np.mean(np.exp(problem.offset)))
        return problem

    def _plan(self, planner: Planner) -> None:
        """Choose the instruments, and compute the maps to and from their orthonormal basis."""
        if self.exponential:
            self.plan = plan = planner.plan([self.roles], None)
            self.instrument_names = plan.moment_names
            self.terms = [ref for _, ref in plan.terms]
            self.weights = plan.equations[0].instruments
            self.basis = plan.equations[0].basis
            return
        exogenous, excluded = planner.instruments(self.roles, "")
        if not (instruments := exogenous + excluded):
            raise ValueError("There are no instruments. Give instruments or exogenous columns.")
        self.instrument_names = [ref.name for ref in instruments]
        self.weights, self.basis = orthonormal(planner.design, planner.positions(instruments))

    def _regressors(self, sample: Sample) -> Array:
        ones = np.ones(len(sample))
        return np.array([ones if ref == ONE else sample.numbers(ref) for ref in self.terms], float)

    def _offset(self, sample: Sample) -> Array | float:
        return sum((sample.numbers(ref).astype(float) for ref in self.offsets), 0.0)

    def predict(self, theta: Array, sample: Sample) -> Array:
        if not self.exponential:
            sample = in_order_of_fit(sample, self.order)
            return call_predict(self.spec.predict_function, theta, sample)

        @one_thread_at_a_time()
        def means(sample: Sample) -> tuple[Array, Sample]:
            kept = self._complete(sample, predicting=True)
            return np.exp(theta @ self._regressors(kept) + self._offset(kept)), kept

        return on_all_rows(means, sample)

    def counterfactual(self, theta: Array, sample: Sample, changed: Sample) -> Array:
        prediction = self.predict(theta, changed)
        if self.spec.residual != "exponential_multiplicative":
            return prediction

        # y = exp(x'beta) * error, and the error may correlate with x. So each row keeps its own
        # error, y / exp(x'beta).
        @one_thread_at_a_time()
        def outcomes(sample: Sample) -> tuple[Array, Sample]:
            kept = self._complete(sample, predicting=False)
            return kept.numbers(self.roles.outcomes[0]).astype(float), kept

        return prediction * on_all_rows(outcomes, sample) / self.predict(theta, sample)

    def counterfactual_gradient(
        self, theta: Array, sample: Sample, changed: Sample, weights: Array
    ) -> Array | None:
        if not self.exponential:
            return None
        weights = weights * np.nan_to_num(self.counterfactual(theta, sample, changed))
        with one_thread_at_a_time():
            moved, observed = (self._complete(one, predicting=True) for one in (changed, sample))
            gradient = self._regressors(moved) @ weights[moved.X.positions]
            if self.spec.residual == "exponential_multiplicative":
                gradient -= self._regressors(observed) @ weights[observed.X.positions]
        return gradient

    def formula_of_outcome(self) -> Formula | None:
        return self.formula


def _function_problem(
    function: UserFunction,
    instruments: Instruments,
    sample: Sample,
    layout: Layout,
    theta0: ParameterValues | None,
) -> Problem:
    assert function.shape is not None
    names, start = named_start(theta0)
    problem = FunctionResiduals(names, instruments, layout, function.shape[1])
    problem.differences = Differences(function.uncopied, len(names), instruments.values)
    problem.function = function
    problem.start = start
    if len(outcomes := sample.columns("y")) == 1:
        problem.y = sample.numbers(outcomes[0]).astype(float)
    return problem


def _missing_values_behind(undefined: Array, sample: Sample) -> dict[Ref, Array]:
    """Return the masks of missing values, by column, that explain the NaN residuals.

    The function may read any column of X. A column is assumed to be read if the residual is NaN
    wherever that column is missing. Return {} unless such columns explain all of ``undefined``.
    """
    if not undefined.any():
        return {}
    holes = sample.holes([], sample.columns("X"))
    read = {ref: mask for ref, mask in holes.items() if undefined[mask].all()}
    return read if np.array_equal(np.any(list(read.values()), axis=0), undefined) else {}


def _missing_values_that_spread(
    function: UserFunction, theta: Array, sample: Sample
) -> dict[Ref, Array]:
    """Return the masks of the missing values that make the residuals of other rows NaN too.

    A regression inside the function does that. Return {} unless dropping rows ends the NaNs.
    """

    def is_defined_without(holes: dict[Ref, Array]) -> bool:
        if not holes:
            return False
        rows = np.flatnonzero(~np.any(list(holes.values()), axis=0))
        try:
            return bool(len(rows)) and not np.isnan(function.on_rows(rows)(theta)).any()
        except Exception:  # such as a function that reads arrays other than its arguments
            return False

    holes = sample.holes([], sample.columns("X"))
    if not is_defined_without(holes):
        return {}
    # Keep the rows whose missing values are in columns that the function does not read.
    for column in list(holes):
        others = {ref: mask for ref, mask in holes.items() if ref != column}
        if is_defined_without(others):
            holes = others
    return holes
