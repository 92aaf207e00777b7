"""GEL: the search, the covariances and the three tests."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skgmm._data.options import check_flag
from skgmm._engine.bound_fit import BoundFit
from skgmm._engine.method import Method, Multipliers, Result
from skgmm._methods.gmm import variance
from skgmm._methods.gmm.method import (
    J_TEST,
    check_cov_type,
    initial_whitener,
    one_step_result,
    projected_j,
    solve_exactly,
    starts_after,
    two_steps,
)
from skgmm._numerics.linalg import Array, NotPositiveDefiniteError, Sandwich, invert_upper
from skgmm._optimize.criteria import Criterion
from skgmm._optimize.minimize import BadStartError, Solution, minimize
from skgmm._problem.derived import Derived
from skgmm._problem.hypothesis import chi2_test, unavailable
from skgmm._storage import stored
from skgmm.exceptions import CovarianceWarning

from .likelihood import Likelihood
from .multipliers import OUTSIDE_HULL
from .rho import FAMILIES, family_of
from .rows import covariance_of, independent_rows
from .variance import misspecified

TESTS = {"lr": "LR test", "lm": "LM test", "j": J_TEST}


@stored("GEL")
@dataclass(frozen=True)
class GEL(Method):
    """Generalized empirical likelihood, from a two-step GMM start."""

    family: Any
    initial_weight: Any
    cov_type: str
    implied_weights: bool
    nonnegative: bool

    def __post_init__(self) -> None:
        family_of(self.family)
        check_cov_type(self.cov_type, ["standard", "misspecified"])
        check_flag("implied_weights", self.implied_weights)
        check_flag("nonnegative", self.nonnegative)

    @property
    def needs_rows(self) -> bool:
        return True

    @property
    def estimates_weight(self) -> bool:
        return True

    @property
    def leans_to_ols(self) -> bool:
        return False

    def for_small_samples(self, fit: BoundFit) -> Method:
        return self

    def _likelihood(self, fit: BoundFit) -> tuple[Likelihood, str]:
        """Return the criterion on the rows that count as independent, and how they were made."""
        family = family_of(self.family)
        factor = float(np.mean(fit.scale**2))
        if fit.calibrated and (fit.covariance.has_row_terms or fit.covariance.smooths):
            factor /= 1 - fit.covariance.lost_share(fit.problem.layout)
        row_map = independent_rows(fit.covariance, fit.problem.layout)
        if row_map is None:
            return Likelihood(fit.problem, family, 1 / factor), ""
        problem = Derived(fit.problem, row_map=row_map)
        return Likelihood(problem, family, row_map.overlap / factor), row_map.label

    def own_criterion(self, fit: BoundFit) -> Criterion:
        criterion, mapped = self._likelihood(fit)
        if not mapped and (reason := _unmodelled_dependence(fit, fit.starts[0])):
            raise ValueError(f"GEL's likelihood ratios do not hold here: {reason}.")
        return criterion

    def statistic(self, fit: BoundFit, criterion: Any, theta: Array, test: str) -> float:
        return _statistics(fit, criterion, theta)[test]

    def run(self, fit: BoundFit) -> Result:
        if fit.calibrated and fit.covariance.smooths and not fit.covariance.is_tuned:
            fit = _with_usual_bandwidth(fit, self.initial_weight)
        whitener = initial_whitener(fit.problem, self.initial_weight)
        exact = solve_exactly(fit)
        start = exact or two_steps(fit, whitener)[-1]
        fit = replace(fit, covariance=fit.covariance.as_parent(fit.problem, start.theta))
        fit = fit.with_fixed_bandwidth(start.theta)
        criterion, mapped = self._likelihood(fit)
        if exact:
            result = _just_identified(fit, criterion, exact)
        else:
            try:
                fit.require_full_rank(start.theta)
            except NotPositiveDefiniteError:
                if start.converged:
                    raise
                return _without_lambda(
                    one_step_result(fit, criterion.family.label, start), fit.n_overidentifying
                )
            result = self._searched(fit, criterion, starts_after(fit, start))
            if not mapped and (reason := _unmodelled_dependence(fit, result.theta)):
                _allow_for_dependence(fit, result, reason)
        layout = criterion.problem.layout
        if result.solution.converged and result.multipliers is not None:
            ratios = result.multipliers.probabilities / layout.shares
            result.facts["Probabilities"] = (
                f"from {ratios.min():.3g} to {ratios.max():.3g} times 1/n"
            )
        if mapped:
            result.facts["Moment rows"] = f"{layout.n_rows:,}, {mapped}"
        return result

    def _searched(self, fit: BoundFit, criterion: Likelihood, starts: list[Array]) -> Result:
        problem = criterion.problem
        label = criterion.family.label
        if np.isinf(criterion.value(starts[0])) and np.isfinite(criterion.value(fit.starts[0])):
            # GMM ended outside the convex hull, but the user's start is inside.
            starts = fit.starts
        if problem is not fit.problem and np.isinf(criterion.value(starts[0])):
            starts = _start_inside_hull(fit, criterion, starts)
        solution = minimize(criterion, starts, fit.region, fit.settings, label)
        theta = solution.theta
        probabilities, notes = self._probabilities(criterion, theta)
        if self.implied_weights:
            moments = problem.moments(theta)
            jacobian = problem.weighted_jacobians(theta, probabilities[None])[0]
            omega = _by_equation(fit, (moments.T * probabilities) @ moments)
        else:
            jacobian = problem.jacobian(theta)
            omega = _covariance(fit, criterion, theta)
        whitener = fit.whiten(omega, theta)
        size = criterion.factor * problem.n
        # Var(theta) = inverse(G'WG) / n, and Var(lambda) = (W - WG inverse(G'WG) G'W) / n.
        inverse = variance.left_inverse(fit, theta, whitener @ jacobian)
        identity = np.eye(problem.q)
        cov = Sandwich(inverse / np.sqrt(size), identity)
        leftover = identity - whitener @ jacobian @ inverse
        lambda_cov = Sandwich(whitener.T @ leftover / np.sqrt(size), identity)
        if self.cov_type == "misspecified" and solution.converged:
            axes = variance.error_axes(fit, theta, whitener @ jacobian, size)
            cov, lambda_cov = misspecified(fit, criterion, theta, axes, whitener.T / np.sqrt(size))
        statistics = _statistics(fit, criterion, theta)
        tests = {
            key: chi2_test(TESTS[key], value, fit.n_overidentifying)
            for key, value in statistics.items()
        }
        to_user = invert_upper(problem.basis)
        lambda_ = criterion.inner(theta).lambda_
        lambda_cov = lambda_cov.mapped(to_user)
        # V = W'(leftover)W is the covariance of lambda, and Omega V Omega an inverse of it.
        lm1 = size * np.sum((leftover @ whitener @ omega @ lambda_) ** 2)
        multipliers = Multipliers(
            to_user @ lambda_, lambda_cov.std_errors, lambda_cov.matrix, probabilities, lm1
        )
        sensitivity = variance.sensitivity(fit, theta, fit.whitener(theta))
        return Result(
            fit, label, solution, cov, sensitivity, tests, multipliers=multipliers, notes=notes
        )

    def _probabilities(self, criterion: Likelihood, theta: Array) -> tuple[Array, list[str]]:
        probabilities = criterion.inner(theta).probabilities
        shares = criterion.problem.layout.shares
        shortfall = -np.min(probabilities / shares)
        if not shortfall > 0:
            return probabilities, []
        if self.nonnegative:
            note = "The implied probabilities were shrunk towards 1/n until none was negative."
            return (probabilities + shortfall * shares) / (1 + shortfall), [note]
        count = np.count_nonzero(probabilities < 0)
        note = (
            f"{count} implied probabilities are negative; see nonnegative=True, or method='reel'."
        )
        return probabilities, [note]


def _with_usual_bandwidth(fit: BoundFit, initial_weight: Any) -> BoundFit:
    """Fix the bandwidth that the default chooses. A window for testing would cost too many rows."""
    usual = replace(fit, covariance=replace(fit.covariance, calibrated=False))
    start = (
        solve_exactly(usual) or two_steps(usual, initial_whitener(fit.problem, initial_weight))[-1]
    )
    tuned = usual.with_fixed_bandwidth(start.theta).covariance
    return replace(fit, covariance=replace(tuned, calibrated=True))


def _start_inside_hull(fit: BoundFit, criterion: Likelihood, starts: list[Array]) -> list[Array]:
    """Look for a start at which some reweighting of the smoothed or summed rows fits the moments.

    The start from GMM fits all the periods, but smoothing loses the first and the last. The
    Euclidean likelihood fits the same rows as this criterion, and is defined everywhere.
    """
    problem = criterion.problem
    theta = starts[0]
    for family in (FAMILIES["eel"], FAMILIES["reel"]):
        with suppress(BadStartError):
            theta = minimize(Likelihood(problem, family), [theta], fit.region, fit.settings).theta
        if np.isfinite(criterion.value(theta)):
            return [theta, *starts[1:]]
    if len(starts) > 1 or criterion.obstacle(starts[0]) != OUTSIDE_HULL:
        return starts
    if fit.covariance.smooths:
        cause = "smoothing window leaves"
        cure = "a shorter bandwidth, kernel='bartlett', whose window is the shortest,"
    else:
        cause = "sums over the clusters leave"
        cure = "fewer moments,"
    raise BadStartError(
        f"The {cause} {problem.layout.n_rows} rows, and no reweighting of those was found that "
        f"satisfies the {problem.q} moments: {OUTSIDE_HULL}. Use {cure} method='eel', or "
        "GMMEstimator."
    )


def _by_equation(fit: BoundFit, omega: Array) -> Array:
    """Apply the differences in the equations' small-sample factors; the criterion has the rest."""
    relative = fit.scale / np.sqrt(np.mean(fit.scale**2))
    return omega * np.outer(relative, relative)


def _covariance(fit: BoundFit, criterion: Likelihood, theta: Array) -> Array:
    return _by_equation(fit, covariance_of(fit.covariance, criterion.problem, theta))


def _statistics(fit: BoundFit, criterion: Likelihood, theta: Array) -> dict[str, float]:
    """Return the LR, LM and J statistics at theta."""
    problem = criterion.problem
    multipliers = criterion.inner(theta).lambda_
    omega = covariance_of(fit.covariance, problem, theta)
    size = criterion.factor * problem.n
    return {
        "lr": criterion.value(theta),
        "lm": size * multipliers @ omega @ multipliers,
        "j": size * np.sum((fit.whiten(omega, theta) @ problem.mean(theta)) ** 2),
    }


def _unmodelled_dependence(fit: BoundFit, theta: Array) -> str:
    """Say why the rows cannot be taken as independent; empty if they can."""
    if fit.covariance.dependence_of(fit.problem, theta) == "independent":
        return ""
    return (
        f"GEL weights the rows as independent, and {fit.covariance.name} does not say how to "
        "make them so. Use HACCovariance, ClusterCovariance or GMMEstimator"
    )


def _allow_for_dependence(fit: BoundFit, result: Result, reason: str) -> None:
    """Treat the estimate as what it then is: GMM with a weight that is not the efficient one."""
    problem = fit.problem
    theta = result.theta
    whitener = fit.whiten(problem.gram(theta, center=False), theta)
    result.sensitivity = variance.sensitivity(fit, theta, whitener)
    result.cov = variance.sandwich(fit, theta, whitener)
    leftover = np.eye(problem.q) - problem.jacobian(theta) @ result.sensitivity
    bread = invert_upper(problem.basis) @ whitener.T @ whitener @ leftover
    cov = Sandwich(bread / np.sqrt(problem.n), fit.omega(theta))
    assert result.multipliers is not None
    result.multipliers = replace(
        result.multipliers, std_errors=cov.std_errors, cov=cov.matrix, lm1=None
    )
    why = "the rows are not known to be independent"
    result.tests = {
        key: unavailable(name, fit.n_overidentifying, why) for key, name in TESTS.items()
    }
    result.tests["j"] = projected_j(fit, theta)
    result.warnings.append(
        CovarianceWarning(
            f"{reason}. The standard errors and J allow for that, and there is no LR or LM test."
        )
    )


def _without_lambda(result: Result, df: int) -> Result:
    q = result.sensitivity.shape[1]
    result.tests = {key: unavailable(name, df, "the fit failed") for key, name in TESTS.items()}
    unknown = np.full(q, np.nan)
    result.multipliers = Multipliers(unknown, unknown, np.full((q, q), np.nan), unknown)
    return result


def _just_identified(fit: BoundFit, criterion: Likelihood, solution: Solution) -> Result:
    """With as many moments as parameters, lambda is zero and GEL solves the mean of its rows."""
    problem = criterion.problem
    if problem is not fit.problem:
        solution = solve_exactly(replace(fit, problem=problem, starts=[solution.theta])) or solution
    theta = solution.theta
    whitener = solution.whitener
    inverse = variance.left_inverse(fit, theta, whitener @ problem.jacobian(theta)) @ whitener
    zeros = np.zeros(problem.q)
    return Result(
        fit,
        criterion.family.label,
        solution,
        Sandwich(
            inverse / np.sqrt(criterion.factor * problem.n), _covariance(fit, criterion, theta)
        ),
        variance.sensitivity(fit, theta, whitener),
        {key: chi2_test(name, 0.0, 0) for key, name in TESTS.items()},
        multipliers=Multipliers(zeros, zeros, np.diag(zeros), problem.layout.shares),
    )
