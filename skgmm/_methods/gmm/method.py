"""GMM: the steps, the covariance and the J test. All three estimators use it."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from skgmm._data.options import check_choice, listing
from skgmm._engine.bound_fit import BoundFit
from skgmm._engine.factor_tests import factor_j
from skgmm._engine.method import Method, Result
from skgmm._methods import leverage
from skgmm._numerics.linalg import (
    Array,
    NotPositiveDefiniteError,
    Sandwich,
    r_factor,
    squared_length,
    unit_diagonal,
)
from skgmm._optimize.check import balanced_whitener
from skgmm._optimize.criteria import Criterion
from skgmm._optimize.minimize import Solution, minimize
from skgmm._problem.hypothesis import HypothesisTest, chi2_test, unavailable
from skgmm._problem.problem import Problem, first_whitener, regressions_of, single_regression
from skgmm._problem.regression import shifted_outcome
from skgmm._storage import stored

from . import variance
from .steps import first_step, iterate, second_step

TITLES = {
    "onestep": "one-step GMM",
    "twostep": "two-step GMM",
    "iterated": "iterated GMM",
    "cue": "continuously updated GMM",
}
# The methods that each covariance of the estimate is defined for.
COV_TYPES = {
    "standard": list(TITLES),
    "sandwich": ["onestep", "twostep", "iterated"],
    "fixed_weight": ["twostep", "iterated"],
    "windmeijer": ["twostep"],
    "misspecified": ["onestep", "twostep", "iterated"],
    **{name: ["onestep"] for name in leverage.POWERS},
}
J_TEST = "J test"
# What other packages take as their cov_type or vce.
_COVARIANCE_WORDS = {"robust", "heteroskedastic", "hc0", "hc1", "unadjusted", "iid"}
_COVARIANCE_WORDS |= {"nonrobust", "homoskedastic", "cluster", "clustered", "kernel", "hac"}


def initial_whitener(problem: Problem, weight: str | ArrayLike) -> Array:
    """Return the whitening matrix of the first-step weighting matrix, for the working moments."""
    if isinstance(weight, str):
        check_choice("initial_weight, unless a matrix,", weight, ["auto", "identity"])
        return first_whitener(problem) if weight == "auto" else problem.basis.T
    matrix = np.asarray(weight)
    if matrix.shape != (problem.q, problem.q) or matrix.dtype.kind not in "biuf":
        raise ValueError(
            f"initial_weight must be a real {problem.q} x {problem.q} matrix, for the moments "
            f"{listing(problem.moment_names)}; got shape {matrix.shape}."
        )
    correlation, scale = unit_diagonal(matrix.astype(float))
    if not np.allclose(correlation, correlation.T, rtol=0, atol=1e-6):
        raise ValueError("initial_weight must be a finite, symmetric matrix.")
    eigenvalues, eigenvectors = np.linalg.eigh((correlation + correlation.T) / 2)
    if eigenvalues[0] <= 1e-15 * eigenvalues[-1]:
        raise ValueError(
            "initial_weight must be positive definite. To give a moment no weight, use "
            "exclude_moments."
        )
    # The user's moments are g B, with g the working moments (a row) and B = problem.basis. For
    # W = A'A, the objective is (g B) W (g B)' = |A B' g'|^2, so the whitener of g is A B'.
    return (eigenvectors * np.sqrt(eigenvalues)).T * scale @ problem.basis.T


def solve_exactly(fit: BoundFit) -> Solution | None:
    """Solve a just-identified model, whose estimate does not depend on the weighting matrix.

    Return None if the model is overidentified, or if a bound or an inequality binds. The weighting
    matrix matters in both cases.
    """
    if fit.n_overidentifying:
        return None
    whitener = balanced_whitener(fit.problem, fit.starts[0])
    solution = first_step(fit.problem, whitener, fit.starts, fit.region, fit.settings)
    return None if solution.active else solution


def two_steps(fit: BoundFit, whitener: Array) -> list[Solution]:
    """Return the solutions of the first and the second step.

    Return the first alone if it did not converge and the covariance there has no inverse.
    """
    search = (fit.region, fit.settings)
    first = first_step(fit.problem, whitener, fit.starts, *search)
    try:
        return [first, second_step(fit.problem, fit.whitener, first, fit.starts[1:], *search)]
    except NotPositiveDefiniteError:
        if first.converged:
            raise
        return [first]


def starts_after(fit: BoundFit, solution: Solution) -> list[Array]:
    return [solution.theta, *fit.starts[1:]]


def projected_j(fit: BoundFit, theta: Array, directions: Array | None = None) -> HypothesisTest:
    """Return a J test that is valid whichever weighting matrix gave the estimate.

    With gbar the mean of the moments and G its Jacobian, the statistic is

        n * min over d of (gbar + G d)' inverse(Omega) (gbar + G d).

    ``directions``, if given, replaces G.
    """
    regression = single_regression(fit.problem)
    if regression is not None and regression.factor is not None:
        jacobian = fit.problem.jacobian(theta)
        return factor_j(fit, regression, theta, jacobian if directions is None else directions)
    if not fit.n_overidentifying:
        return chi2_test(J_TEST, 0.0, 0)
    try:
        whitener = fit.whitener(theta)
    except NotPositiveDefiniteError as error:
        return unavailable(J_TEST, fit.n_overidentifying, str(error))
    if directions is None:
        directions = fit.problem.jacobian(theta) @ fit.region.basis(theta)
    # The minimum is the residual sum of squares of the whitened gbar on the whitened G. In the R of
    # their QR decomposition, that residual is the last column, below the rows of G.
    upper = r_factor(whitener @ np.column_stack([directions, fit.problem.mean(theta)]))
    residual = upper[directions.shape[1] :, -1]
    df = len(whitener) - fit.region.n_free
    return chi2_test(J_TEST, fit.problem.n * squared_length(residual), df)


def one_step_result(fit: BoundFit, label: str, solution: Solution) -> Result:
    theta = solution.theta
    sensitivity = variance.sensitivity(fit, theta, solution.whitener)
    cov = Sandwich(sensitivity / np.sqrt(fit.problem.n), fit.omega(theta))
    return Result(fit, label, solution, cov, sensitivity, {"j": projected_j(fit, theta)})


def check_cov_type(cov_type: object, choices: Collection[str], context: str = "") -> str:
    if isinstance(cov_type, str) and cov_type.lower() in _COVARIANCE_WORDS:
        raise ValueError(
            f"cov_type={cov_type!r} is set by another argument here: covariance=RobustCovariance() "
            "(the default), ClusterCovariance(...), HACCovariance(...) or "
            f"HomoskedasticCovariance(). cov_type must be one of {list(choices)}."
        )
    return check_choice(f"{context}cov_type", cov_type, choices)


@stored("GMM")
@dataclass(frozen=True)
class GMM(Method):
    """One-step, two-step, iterated or continuously updated GMM."""

    name: str
    initial_weight: str | ArrayLike = "auto"
    cov_type: str = "standard"
    label: str = ""  # replaces TITLES[name] in the summary

    def __post_init__(self) -> None:
        check_choice("method", self.name, TITLES)
        methods = COV_TYPES[check_cov_type(self.cov_type, COV_TYPES)]
        if self.name not in methods:
            message = f"cov_type={self.cov_type!r} is for the methods {methods}."
            if "onestep" in methods:
                message += " IVRegressor calls 'onestep' '2sls'."
            if self.cov_type == "misspecified":
                message += " GELEstimator(method='eel') is the CUE, and has it."
            if self.cov_type in leverage.POWERS:
                message = f"cov_type={self.cov_type!r} is for 2SLS and OLS, the one-step method."
            raise ValueError(message)

    @property
    def needs_rows(self) -> bool:
        return self.name == "cue" or self.cov_type in ("misspecified", *leverage.POWERS)

    @property
    def _uses_default_weight(self) -> bool:
        return isinstance(self.initial_weight, str) and self.initial_weight == "auto"

    @property
    def linear_steps(self) -> int:
        plain = self._uses_default_weight and self.cov_type == "standard"
        return {"onestep": 1, "twostep": 2}.get(self.name, 0) if plain else 0

    @property
    def estimates_weight(self) -> bool:
        return self.name != "onestep"

    @property
    def leans_to_ols(self) -> bool:
        return self.name != "cue"

    def recentred(self, problem: Problem, theta: Array) -> Problem:
        regression = single_regression(problem)
        if regression is None or self.cov_type not in leverage.POWERS:
            return super().recentred(problem, theta)
        # Leverages need a linear equation, so shift its outcome in place of its moments.
        return shifted_outcome(regression, problem.mean(theta), problem.names)

    def for_small_samples(self, fit: BoundFit) -> Method:
        if self.cov_type != "standard" or fit.covariance.constant_variance:
            return self
        if self.name != "onestep" and fit.n_overidentifying:
            # Under serial dependence, skip Windmeijer's correction: the Wishart-based critical
            # values already allow for the estimation of the weight matrix.
            corrected = self.name == "twostep" and fit.covariance.dependence != "serial"
            return replace(self, cov_type="windmeijer") if corrected else self
        cov_type = leverage.best_for(fit) if self._uses_default_weight else "standard"
        if cov_type == "standard":
            return self
        # In a just-identified model, every method gives the one-step estimate.
        return replace(self, name="onestep", cov_type=cov_type, label=TITLES[self.name])

    def own_criterion(self, fit: BoundFit) -> Criterion | None:
        return fit.continuously_updated() if self.name == "cue" else None

    def run(self, fit: BoundFit) -> Result:
        whitener = initial_whitener(fit.problem, self.initial_weight)
        result = self._steps(fit, whitener)
        if result.efficient_whitener is None and result.other_whitener is None:
            result.other_whitener = whitener
        if self.cov_type in leverage.POWERS:
            if not self._uses_default_weight:
                raise ValueError(f"cov_type={self.cov_type!r} needs initial_weight='auto': 2SLS.")
            leverage.correct(result, self.cov_type)
        return result

    def _steps(self, fit: BoundFit, whitener: Array) -> Result:
        label = self.label or TITLES[self.name]
        if exact := solve_exactly(fit):  # here the methods and their covariances coincide
            return one_step_result(fit, label, exact)
        if self.name == "onestep":
            steps = [first_step(fit.problem, whitener, fit.starts, fit.region, fit.settings)]
        else:
            steps = two_steps(fit, whitener)
        try:
            if self.name == "iterated" and len(steps) > 1:
                steps[1] = iterate(fit.problem, fit.whitener, steps[1], fit.region, fit.settings)
            if len(steps) > 1:
                result = self._efficient_result(fit, *steps)
            else:
                result = one_step_result(fit, label, steps[0])
        except NotPositiveDefiniteError:
            if steps[-1].converged:
                raise
            return one_step_result(fit, label, steps[-1])
        nonstandard = self.cov_type not in ("standard", *leverage.POWERS)
        if nonstandard and result.solution.converged and fit.region.n_free:
            result.cov = self._nonstandard_covariance(fit, steps)
        return result

    def _efficient_result(self, fit: BoundFit, first: Solution, second: Solution) -> Result:
        solution = second.after(first, "first step") if self.name == "twostep" else second
        whitener = second.whitener
        is_cue = self.name == "cue"
        if is_cue:
            fit.require_full_rank(second.theta)
            fit = fit.with_fixed_bandwidth(second.theta)
            starts = starts_after(fit, second)
            solution = minimize(fit.continuously_updated(), starts, fit.region, fit.settings, "CUE")
            whitener = fit.whitener(solution.theta)
        theta = solution.theta
        return Result(
            fit,
            TITLES[self.name],
            solution,
            variance.efficient(fit, theta, fit.whitener(theta)),
            variance.sensitivity(fit, theta, whitener),
            {"j": chi2_test(J_TEST, solution.value, len(whitener) - fit.region.n_free)},
            efficient_whitener=None if is_cue else whitener,
            other_whitener=whitener if is_cue else None,
        )

    def _nonstandard_covariance(self, fit: BoundFit, steps: list[Solution]) -> Sandwich:
        if self.cov_type == "misspecified":
            return variance.misspecified(
                fit, steps, self._uses_default_weight, self.name == "iterated"
            )
        if self.cov_type == "windmeijer":
            return variance.windmeijer(fit, *steps)
        formula = variance.sandwich if self.cov_type == "sandwich" else variance.efficient
        return formula(fit, steps[-1].theta, steps[-1].whitener)


@stored("TwoStage")
@dataclass(frozen=True)
class TwoStage(GMM):
    """One-step GMM on linear equations, under its usual name."""

    def run(self, fit: BoundFit) -> Result:
        result = super().run(fit)
        result.label = (
            "2SLS" if any(r.equation.endogenous for r in regressions_of(fit.problem)) else "OLS"
        )
        result.kappa = 1.0
        return result
