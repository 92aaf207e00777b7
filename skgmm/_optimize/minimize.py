"""Minimise a criterion, and report whether the search converged."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from skgmm._numerics.linalg import Array, pseudo_inverse
from skgmm._numerics.parallel import run_jobs
from skgmm._numerics.progress import progress_bar
from skgmm._numerics.region import EmptyRegionError, Region
from skgmm._storage import stored

from .check import Point, check, folded, unidentified
from .criteria import Criterion, FixedWeight
from .search import Optimizer, Search

# The longest remaining Gauss-Newton step, in standard errors, that counts as converged. Moments
# that are step functions need a looser limit, since their minimum is a plateau.
SMOOTH_ENOUGH = 1e-4
ROUGH_ENOUGH = 0.75


class BadStartError(ValueError):
    """The criterion is not defined at the starting point."""


@stored("SearchSettings")
@dataclass(frozen=True)
class SearchSettings:
    """The user's choices for the search."""

    optimizer: Optimizer = "auto"
    options: Mapping[str, Any] = field(default_factory=dict)
    tol: float = 1e-6
    max_iter: int = 500
    n_jobs: int | None = None
    verbose: int = 0
    hint: Array | None = None  # replaces the first start, if the hint has a lower criterion


@dataclass(frozen=True)
class Solution:
    """Where a search ended. ``failure`` is empty if that point passed the check."""

    theta: Array
    value: float
    n_iter: int = 1
    distance: float = 0.0
    failure: str = ""
    active: Sequence[str] = ()
    unidentified: Sequence[str] = ()
    on_fold: bool = False  # a true minimum, although the Jacobian is singular there
    rivals: Sequence[Solution] = ()  # the outcome of each start, if there were several
    whitener: Array = field(default_factory=lambda: np.zeros((0, 0)))  # if the weight is fixed

    @property
    def converged(self) -> bool:
        return not self.failure

    @property
    def is_minimum(self) -> bool:
        """Whether the point can serve as a first-step estimate, which needs no standard errors."""
        return self.converged or self.on_fold

    def after(self, earlier: Solution, stage: str) -> Solution:
        """Add the iterations of an earlier stage, and inherit that stage's failure, if any."""
        failure = self.failure
        if not failure and not earlier.is_minimum:
            failure = f"in the {stage}, {earlier.failure}"
        return replace(self, n_iter=self.n_iter + earlier.n_iter, failure=failure)


def minimize(
    criterion: Criterion,
    starts: Sequence[Array],
    region: Region,
    settings: SearchSettings,
    stage: str = "",
) -> Solution:
    """Return the lowest minimum found from any of the starts."""
    problem = criterion.problem
    if (
        isinstance(criterion, FixedWeight)
        and problem.linear
        and region.linear
        and settings.optimizer == "auto"
    ):
        solution = _closed_form(criterion, region)
    elif len(starts := _with_hint(criterion, starts, region, settings.hint)) == 1:
        solution = _from_one_start(criterion, starts[0], region, settings, stage)
    else:
        jobs = [(criterion, start, region, settings, stage) for start in starts]
        attempts = run_jobs(_attempt, jobs, settings.n_jobs)
        outcomes = list(progress_bar(f"starts of the {stage or 'search'}", attempts, len(starts)))
        rivals = [outcome for outcome in outcomes if isinstance(outcome, Solution)]
        if not rivals:
            raise outcomes[0]
        # Among tied values, prefer a converged search. A failed search wins only by a clear margin,
        # which proves the others to be local minima.
        lowest = min(rival.value for rival in rivals)
        tied = [rival for rival in rivals if rival.value <= lowest * (1 + 1e-6) + 1e-9]
        solution = replace(max(tied, key=lambda rival: rival.converged), rivals=rivals)
        # Jumps that were detected in worker processes are unknown here, so probe again.
        problem.probe(solution.theta)
    if isinstance(criterion, FixedWeight):
        solution = replace(solution, whitener=criterion.whitener)
    if settings.verbose and stage:
        verdict = solution.failure or "converged"
        print(f"{stage}: criterion {solution.value:.8g}, {solution.n_iter} iterations, {verdict}")
    return solution


@np.errstate(all="ignore")
def _with_hint(
    criterion: Criterion, starts: Sequence[Array], region: Region, hint: Array | None
) -> Sequence[Array]:
    """Replace the first start by the hint, if the hint has a lower criterion."""
    if hint is None or np.array_equal(hint, starts[0]):
        return starts
    hint = region.nearest(hint, criterion.problem.scales)
    return [hint, *starts[1:]] if criterion.value(hint) < criterion.value(starts[0]) else starts


def _attempt(*arguments: Any) -> Solution | BadStartError:
    """Run one start. Return a BadStartError in place of raising it, so other starts go on."""
    try:
        return _from_one_start(*arguments)
    except BadStartError as error:
        return error


@np.errstate(all="ignore")  # overflow at a trial point only means "step back"
def _from_one_start(
    criterion: Criterion, start: Array, region: Region, settings: SearchSettings, stage: str
) -> Solution:
    problem = criterion.problem
    theta = region.nearest(start, problem.scales)
    if not np.isfinite(value := criterion.value(theta)):
        point = ", ".join(f"{name}={x:.6g}" for name, x in zip(problem.names, theta, strict=True))
        raise BadStartError(
            f"At the starting point ({point}), {criterion.obstacle(theta)}. {criterion.cure(theta)}"
        )
    if not region.n_free:
        return Solution(theta, value)
    problem.probe(theta)

    def report(n_iter: int, value: float) -> None:
        print(f"  {stage} {n_iter:4d}: criterion {value:.10g}")

    report_iterations = settings.verbose > 1 and stage
    search = Search(
        criterion, region, settings.tol, settings.max_iter, report if report_iterations else None
    )
    current = _descend(search, check(criterion, region, theta), settings)
    unidentified_names = unidentified(problem, region, current.theta)
    tolerance = _convergence_tolerance(criterion, settings, current)
    fold_names: list[str] = []
    if unidentified_names or current.distance > tolerance:
        fold_names = folded(criterion, region, current.theta, tolerance)
    failure = _failure_reason(current, unidentified_names or fold_names, search, settings)
    n_iter = max(search.n_iter, 1)
    return Solution(
        current.theta,
        current.value,
        n_iter,
        current.distance,
        failure,
        current.active,
        unidentified_names or fold_names,
        bool(fold_names),
    )


def _closed_form(criterion: FixedWeight, region: Region) -> Solution:
    """Solve a linear problem. A second pass refines away the rounding error of the first."""
    theta = np.zeros(len(region.names))
    active: list[str] = []
    if not (region.equalities or region.inequalities):
        residual, slope = criterion.local(theta)
        inverse = pseudo_inverse(slope)
        theta = -inverse @ residual
        theta = theta - inverse @ criterion.residual(theta)
        return Solution(theta, criterion.value(theta))
    for _ in range(2):
        local = criterion.local(theta)
        if (solution := region.step(theta, local.slope, local.residual)) is None:
            raise EmptyRegionError("The bounds and constraints contradict each other. Relax one.")
        step, binding = solution
        theta = region.clip(theta + step)
        active = active or binding
    return Solution(theta, criterion.value(theta), active=active)


def _convergence_tolerance(criterion: Criterion, settings: SearchSettings, current: Point) -> float:
    """Return the largest remaining step, in standard errors, that counts as converged."""
    if criterion.problem.wide_steps is None:
        return max(settings.tol, SMOOTH_ENOUGH)
    # The jumps in the criterion are the jumps in the moments times the residual r that no parameter
    # removes. They move the criterion's minimum by about r^(2/3).
    leftover = (
        np.linalg.norm(current.local.residual + current.local.slope @ current.step) / current.unit
    )
    return max(settings.tol, ROUGH_ENOUGH * float(np.clip(leftover ** (2 / 3), 1, 2)))


def _descend(search: Search, current: Point, settings: SearchSettings) -> Point:
    """Restart the optimiser with fresh scales for as long as that helps."""
    criterion = search.criterion
    region = search.region
    optimizer = settings.optimizer
    problem = criterion.problem
    automatic = optimizer == "auto"

    def run(start: Point) -> Array:
        if callable(optimizer):
            return search.custom(start, optimizer, settings.options)
        if automatic:
            return search.default(start)
        return search.named(start, optimizer, settings.options)

    def arrived(point: Point, tol: float) -> bool:
        return point.distance <= tol and not unidentified(problem, region, point.theta)

    def improved(theta: Array) -> Point:
        """Project theta onto the region and check it. Keep the current point if theta is worse."""
        if not np.isfinite(theta).all():
            return current
        try:
            theta = region.nearest(theta, problem.scales)
        except ValueError:
            return current
        # The slack accepts an answer that differs from the start by rounding alone.
        better = criterion.value(theta) <= current.value * (1 + 1e-12) + 1e-12 * current.unit**2
        return check(criterion, region, theta) if better else current

    rough = problem.wide_steps is not None
    if automatic and arrived(current, settings.tol):
        return current
    # The user's limit on iterations must not be multiplied by restarts.
    rounds = 1 if callable(optimizer) or settings.options else 3
    rescues = 0  # searches without derivatives, for when the optimiser is stuck
    if automatic:
        rounds = 20
        rescues = 2
    for _ in range(rounds):
        before = current
        if rough:
            current = search.bisected(current)
        current = improved(run(current))
        # An interior-point method stops short of a bound, however tight its tolerance.
        if not rough and (automatic or (current.active and not callable(optimizer))):
            current = _polish(search, current)
        progress = before.value - current.value > 1e-6 * before.value
        if search.budget <= 0 or (
            arrived(current, _convergence_tolerance(criterion, settings, current))
            and not (rough and progress)
        ):
            break
        if not progress:
            if not rescues:
                break
            rescues -= 1
            current = improved(search.simplex(current))
    return current


def _polish(search: Search, current: Point) -> Point:
    """Take Gauss-Newton steps while they shrink.

    These steps compare no criterion values, so they continue where rounding has stopped a line
    search. They also cut across the narrow curved valleys that arise from badly scaled moments.
    """
    criterion = search.criterion
    region = search.region
    best = current
    for count in range(min(8, search.budget)):
        theta = region.clip(current.theta + current.step)
        # A search stops just short of a bound, and one more step lands on it.
        if current.distance <= search.tol and (count or not current.active):
            break
        if not np.isfinite(criterion.value(theta)):
            break
        before = current
        current = check(criterion, region, theta)
        search.count(current.value)
        feasible = region.linear or current.distance < SMOOTH_ENOUGH
        slack = 1e-9 * (best.value + best.unit**2)
        if feasible and current.distance < best.distance and current.value <= best.value + slack:
            best = current
        if not current.distance < before.distance:
            break
    return best


def _failure_reason(
    current: Point, unidentified_names: list[str], search: Search, settings: SearchSettings
) -> str:
    """Return the reason why the search failed, or "" if it converged."""
    if unidentified_names:
        steps = "; if the moments move in steps, state a jacobian_step or try another"
        return (
            f"the Jacobian is rank deficient at the last point, so {unidentified_names} cannot be "
            "identified there. Start elsewhere, fix one of them with constraints, or add moments"
            f"{steps if search.criterion.problem.differences else ''}"
        )
    if current.distance <= _convergence_tolerance(search.criterion, settings, current):
        return ""
    if np.isinf(current.distance):
        return "the derivatives are not finite at the last point. Set bounds that keep clear of it"
    advice = "Raise max_iter. " if search.budget <= 0 else ""
    return (
        f"after {search.n_iter} iterations the first-order conditions are off by "
        f"{current.distance:.2g} standard errors. {advice}With GMMEstimator or GELEstimator, try "
        "another theta0, n_init > 1, bounds or another optimizer; if the moments are not smooth, "
        "state a jacobian_step"
    )
