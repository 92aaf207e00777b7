"""A nonlinear residual times instruments."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from .._core.differences import Differences
from .._core.layout import Layout
from .._core.linalg import Array
from .._input.options import check_choice
from .._input.sample import Sample
from ._base import Bound, MomentModel, on_all_rows, require_y
from ._design import Design, shifts_of
from ._function import Checked, call_predict, named_start
from ._instrumented import InstrumentedProblem
from ._plan import ONE, Planner, design_columns, orthonormal
from ._roles import assign

# The residual and its derivative in the index x'beta, from y and exp(x'beta).
_EXPONENTIAL: dict[str, Callable[[Array, Array], tuple[Array, Array]]] = {
    "exponential_additive": lambda y, mean: (y - mean, -mean),
    "exponential_multiplicative": lambda y, mean: (y / mean - 1, -y / mean),
}


class _ResidualProblem(InstrumentedProblem):
    """Every residual times the same instruments. ``_index`` holds the rows of a resample."""

    _index: Array | slice = slice(None)

    def __init__(
        self, names: list[str], labels: list[str], z: Array, basis: Array, sample: Sample, k: int
    ) -> None:
        moment_names = [f"u{j}:{label}" if k > 1 else label for j in range(k) for label in labels]
        super().__init__(names, moment_names, sample.layout(), np.kron(np.eye(k), basis))
        self._z, self.weights = z, sample.sampling_weights
        self.centred = np.full(k, labels[0] == ONE.name)

    @property
    def instruments(self) -> list[Array]:
        return [self._z] * len(self.centred)

    def resampled(self, index: Array, layout: Layout) -> _ResidualProblem:
        other = copy.copy(self)
        InstrumentedProblem.__init__(other, self.names, self.moment_names, layout, self.basis)
        other._z, other._index = self._z[:, index], index
        other.weights = None if self.weights is None else self.weights[index]
        return other


class _FunctionResiduals(_ResidualProblem):
    exact = False
    differences: Differences

    def residuals(self, theta: Array) -> Array:
        return self.differences.at(theta)[self._index].T

    def residual_slopes(self, theta: Array, precise: bool = True) -> Array:
        slopes = [self.differences.derivative(theta, j, precise=precise) for j in range(len(theta))]
        return np.array([slope[self._index].T for slope in slopes]).transpose(1, 0, 2)


class _ExponentialResiduals(_ResidualProblem):
    kind: str
    x: Array
    y: Array

    def _parts(self, theta: Array) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            return _EXPONENTIAL[self.kind](self.y, np.exp(theta @ self.x))

    def residuals(self, theta: Array) -> Array:
        return self._parts(theta)[0][None, self._index]

    def residual_slopes(self, theta: Array, precise: bool = True) -> Array:
        return (self.x * self._parts(theta)[1])[None, :, self._index]


class NonlinearIV(MomentModel):
    """The moments E[z u(theta)] = 0, for a nonlinear residual u.

    Parameters
    ----------
    residual : str or callable, default="exponential_additive"
        "exponential_additive" is y - exp(x'beta), and "exponential_multiplicative" is
        y exp(-x'beta) - 1 (Mullahy 1997); neither needs ``theta0``. A function
        ``residual(theta, X)``, or ``residual(theta, X, y)`` when y is passed, returns one residual
        per row of X, or several as columns. Its parameters are those of ``theta0``.
    endogenous, instruments, exogenous, fit_intercept
        As in :class:`LinearIV`. The instruments are the constant, the exogenous columns and the
        excluded instruments.
    predict_function : callable, optional
        ``predict_function(theta, X)`` makes ``predict`` available for a residual function.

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

    def __init__(
        self,
        residual: Any = "exponential_additive",
        *,
        endogenous: Any = None,
        instruments: Any = None,
        exogenous: Any = None,
        fit_intercept: bool = True,
        predict_function: Any = None,
    ) -> None:
        self.residual = residual
        self.endogenous = endogenous
        self.instruments = instruments
        self.exogenous = exogenous
        self.fit_intercept = fit_intercept
        self.predict_function = predict_function

    def _requires_y(self) -> bool:
        return not callable(self.residual)

    def _can_predict(self) -> bool:
        return not callable(self.residual) or self.predict_function is not None

    def _bind(self, sample: Sample, theta0: Any, fit: bool) -> Bound:
        if self._requires_y():
            check_choice("residual, unless a function,", self.residual, _EXPONENTIAL)
            require_y(sample, "An exponential mean")
            if len(sample.columns("y")) > 1:
                raise ValueError("An exponential mean takes a y of one column.")
        if fit:
            roles = (self.endogenous, self.instruments, self.exogenous, self.fit_intercept)
            self.roles_ = assign(sample, sample.columns("y"), *roles, sample.reserved)
            self.columns_, self.order_ = design_columns([self.roles_]), sample.X.names
        sample = sample.ordered(self.order_).complete(self.columns_)
        columns = [sample.numbers(ref) for ref in self.columns_] or [np.zeros(len(sample))]
        if fit:
            self.shifts_ = shifts_of(columns)
        design = Design(columns, self.shifts_, sample.raw_weights)
        if fit:
            self._plan(Planner(design, self.columns_, design.rounding(), sample.warnings))
        common = (self.labels_, self.coefficients_.T @ design.dense, self.basis_, sample)
        problem: _ResidualProblem
        if callable(self.residual):
            names, start = named_start(theta0)
            function = Checked(self.residual, sample, "residual function")
            n, k = function(start).shape
            if n != len(sample) or k >= max(n, 2):
                raise ValueError(
                    f"The residual function returned shape {(n, k)} for {len(sample)} rows. Return "
                    "one residual per row, and beware of (n, 1) and (n,) broadcasting to (n, n)."
                )
            problem = _FunctionResiduals(names, *common, k)
            problem.differences, problem.start = Differences(function, len(names)), start
        else:
            problem = _ExponentialResiduals([ref.name for ref in self.terms_], *common, 1)
            problem.kind, problem.x = self.residual, self._regressors(sample)
            problem.y = sample.numbers(self.roles_.outcomes[0]).astype(float)
            if (level := problem.y.mean()) <= 0 and fit:
                raise ValueError("An exponential mean is positive, but the mean of y is not.")
            problem.start[0] = np.log(level) if self.roles_.intercept and fit else 0
        return Bound(problem, sample.X.row_labels())

    def _plan(self, planner: Planner) -> None:
        if callable(self.residual):
            exogenous, excluded = planner.instruments(self.roles_, "")
            if not (instruments := exogenous + excluded):
                raise ValueError("There are no instruments. Give instruments or exogenous columns.")
            self.labels_ = [ref.name for ref in instruments]
            self.coefficients_, self.basis_ = orthonormal(
                planner.design, planner.positions(instruments)
            )
        else:
            plan = planner.plan([self.roles_], None)
            self.labels_, self.terms_ = plan.moment_names, [ref for _, ref in plan.terms]
            self.coefficients_, self.basis_ = plan.equations[0].instruments, plan.equations[0].basis

    def _regressors(self, sample: Sample) -> Array:
        ones = np.ones(len(sample))
        return np.array([ones if ref == ONE else sample.numbers(ref) for ref in self.terms_], float)

    def _predict(self, theta: Array, sample: Sample) -> Array:
        if callable(self.residual):
            return call_predict(self.predict_function, theta, sample.ordered(self.order_))
        kept = sample.complete(ref for ref in self.terms_ if ref != ONE)
        return on_all_rows(np.exp(theta @ self._regressors(kept)), kept, sample)
