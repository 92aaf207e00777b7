"""GEL: the search, the covariances and the three tests."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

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
from .rho import FAMILIES, Rho, family_of
from .rows import covariance_of, independent_rows
from .variance import misspecified

TESTS = {"lr": "LR test", "lm": "LM test", "j": J_TEST}


@stored("GEL")
@dataclass(frozen=True)
class GEL(Method):
    """Generalized empirical likelihood, from a two-step GMM start."""

    family: str | float | Rho
    initial_weight: ArrayLike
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
        """Return the criterion on rows that count as independent, and a description of those rows.

        The description is empty if the rows are the original ones, neither summed nor smoothed.
        """
        family = family_of(self.family)
        # Small-sample corrections multiply the covariance by ``factor``, and so divide the
        # criterion.
        factor = float(np.mean(fit.scale**2))
        if fit.calibrated and (fit.covariance.has_row_terms or fit.covariance.smooths):
            factor /= 1 - fit.covariance.lost_share(fit.problem.layout)
        row_map = independent_rows(fit.covariance, fit.problem.layout)
        if row_map is None:
            return Likelihood(fit.problem, family, 1 / factor), ""
        problem = Derived(fit.problem, row_map=row_map)
        return Likelihood(problem, family, row_map.overlap / factor), row_map.label

    def own_criterion(self, fit: BoundFit) -> Criterion:
        criterion, row_description = self._likelihood(fit)
        if not row_description and (reason := _unmodelled_dependence(fit, fit.starts[0])):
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
        criterion, row_description = self._likelihood(fit)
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
            result = self._overidentified(fit, criterion, starts_after(fit, start))
            if not row_description and (reason := _unmodelled_dependence(fit, result.theta)):
                _allow_for_dependence(fit, result, reason)
        layout = criterion.problem.layout
        if result.solution.converged and result.multipliers is not None:
            ratios = result.multipliers.probabilities / layout.shares
            result.facts["Probabilities"] = (
                f"from {ratios.min():.3g} to {ratios.max():.3g} times 1/n"
            )
        if row_description:
            result.facts["Moment rows"] = f"{layout.n_rows:,}, {row_description}"
        return result

    def _overidentified(self, fit: BoundFit, criterion: Likelihood, starts: list[Array]) -> Result:
        """Minimise the criterion, and compute the covariances and the tests at the minimum."""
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
            omega = _scale_by_equation(fit, (moments.T * probabilities) @ moments)
        else:
            jacobian = problem.jacobian(theta)
            omega = _covariance(fit, criterion, theta)
        whitener = fit.whiten(omega, theta)
        effective_n = criterion.factor * problem.n
        # Var(theta) = inverse(G'WG) / n, and Var(lambda) = (W - WG inverse(G'WG) G'W) / n.
        inverse = variance.left_inverse(fit, theta, whitener @ jacobian)
        identity = np.eye(problem.q)
        cov = Sandwich(inverse / np.sqrt(effective_n), identity)
        annihilator = identity - whitener @ jacobian @ inverse
        lambda_cov = Sandwich(whitener.T @ annihilator / np.sqrt(effective_n), identity)
        if self.cov_type == "misspecified" and solution.converged:
            axes = variance.error_axes(fit, theta, whitener @ jacobian, effective_n)
            cov, lambda_cov = misspecified(
                fit, criterion, theta, axes, whitener.T / np.sqrt(effective_n)
            )
        statistics = _statistics(fit, criterion, theta)
        tests = {
            key: chi2_test(TESTS[key], value, fit.n_overidentifying)
            for key, value in statistics.items()
        }
        to_user_basis = invert_upper(problem.basis)
        lambda_ = criterion.inner(theta).lambda_
        lambda_cov = lambda_cov.mapped(to_user_basis)
        # With W = A'A and M = ``annihilator``, the covariance of lambda is V = A'MA / n. A
        # generalised inverse of nV is Omega nV Omega, so LM1 = n |M A Omega lambda|^2.
        lm1 = effective_n * np.sum((annihilator @ whitener @ omega @ lambda_) ** 2)
        multipliers = Multipliers(
            to_user_basis @ lambda_, lambda_cov.std_errors, lambda_cov.matrix, probabilities, lm1
        )
        sensitivity = variance.sensitivity(fit, theta, fit.whitener(theta))
        return Result(
            fit, label, solution, cov, sensitivity, tests, multipliers=multipliers, notes=notes
        )

    def _probabilities(self, criterion: Likelihood, theta: Array) -> tuple[Array, list[str]]:
        """Return the implied probabilities, and a note for the summary if any were negative."""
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


def _with_usual_bandwidth(fit: BoundFit, initial_weight: ArrayLike) -> BoundFit:
    """Fix the bandwidth at the value that an uncalibrated fit would choose.

    A calibrated fit would choose the longer bandwidth for testing, whose smoothing window loses too
    many rows.
    """
    uncalibrated = replace(fit, covariance=replace(fit.covariance, calibrated=False))
    start = (
        solve_exactly(uncalibrated)
        or two_steps(uncalibrated, initial_whitener(fit.problem, initial_weight))[-1]
    )
    tuned = uncalibrated.with_fixed_bandwidth(start.theta).covariance
    return replace(fit, covariance=replace(tuned, calibrated=True))


def _start_inside_hull(fit: BoundFit, criterion: Likelihood, starts: list[Array]) -> list[Array]:
    """Look for a start at which some reweighting of the smoothed or summed rows fits the moments.

    The start from GMM fits all the periods, but smoothing loses the first and the last. The
    Euclidean likelihood uses the same rows as ``criterion`` and is finite at every theta, so its
    minimum is a better start.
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
        cure = "a shorter bandwidth, fewer moments,"
    else:
        cause = "sums over the clusters leave"
        cure = "fewer moments,"
    raise BadStartError(
        f"The {cause} {problem.layout.n_rows} rows, and no reweighting of those was found that "
        f"satisfies the {problem.q} moments: {OUTSIDE_HULL}. Use {cure} method='eel', or "
        "GMMEstimator."
    )


def _scale_by_equation(fit: BoundFit, omega: Array) -> Array:
    """Scale Omega by each equation's small-sample factor, relative to the mean factor.

    The mean factor is already part of ``Likelihood.factor``.
    """
    relative = fit.scale / np.sqrt(np.mean(fit.scale**2))
    return omega * np.outer(relative, relative)


def _covariance(fit: BoundFit, criterion: Likelihood, theta: Array) -> Array:
    return _scale_by_equation(fit, covariance_of(fit.covariance, criterion.problem, theta))


def _statistics(fit: BoundFit, criterion: Likelihood, theta: Array) -> dict[str, float]:
    """Return the LR, LM and J statistics at theta."""
    problem = criterion.problem
    lambda_ = criterion.inner(theta).lambda_
    omega = covariance_of(fit.covariance, problem, theta)
    effective_n = criterion.factor * problem.n
    return {
        "lr": criterion.value(theta),
        "lm": effective_n * lambda_ @ omega @ lambda_,
        "j": effective_n * np.sum((fit.whiten(omega, theta) @ problem.mean(theta)) ** 2),
    }


def _unmodelled_dependence(fit: BoundFit, theta: Array) -> str:
    """Return why the rows cannot be treated as independent, or an empty string if they can."""
    if fit.covariance.dependence_of(fit.problem, theta)[0] == "independent":
        return ""
    return (
        f"GEL weights the rows as independent, and {fit.covariance.name} does not say how to "
        "make them so. Use HACCovariance, ClusterCovariance or GMMEstimator"
    )


def _allow_for_dependence(fit: BoundFit, result: Result, reason: str) -> None:
    """Replace the covariances and tests in ``result`` by ones that are valid for dependent rows.

    GEL that ignores the dependence is asymptotically GMM with the weight inverse(g'g / n). That
    weight is not efficient, so the covariance is a sandwich, and the LR and LM tests do not hold.
    """
    problem = fit.problem
    theta = result.theta
    whitener = fit.whiten(problem.gram(theta, center=False), theta)
    result.sensitivity = variance.sensitivity(fit, theta, whitener)
    result.cov = variance.sandwich(fit, theta, whitener)
    annihilator = np.eye(problem.q) - problem.jacobian(theta) @ result.sensitivity
    bread = invert_upper(problem.basis) @ whitener.T @ whitener @ annihilator
    lambda_cov = Sandwich(bread / np.sqrt(problem.n), fit.omega(theta))
    assert result.multipliers is not None
    result.multipliers = replace(
        result.multipliers, std_errors=lambda_cov.std_errors, cov=lambda_cov.matrix, lm1=None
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
    """Fill in NaN multipliers and unavailable tests, for a fit whose GMM start failed."""
    q = result.sensitivity.shape[1]
    result.tests = {key: unavailable(name, df, "the fit failed") for key, name in TESTS.items()}
    unknown = np.full(q, np.nan)
    result.multipliers = Multipliers(unknown, unknown, np.full((q, q), np.nan), unknown)
    return result


def _just_identified(fit: BoundFit, criterion: Likelihood, solution: Solution) -> Result:
    """Return the result of a just-identified fit: lambda = 0, and the rows have mean zero."""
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
