"""Minimise a criterion, and say truthfully whether that worked."""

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

# The longest remaining step, in standard errors, that counts as converged. Steps in the
# moments put a floor under it, since their minimum is a plateau.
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
    hint: Array | None = None  # replaces the first start where it has the lower criterion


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
    whitener: Array = field(default_factory=lambda: np.zeros((0, 0)))  # of a fixed weight

    @property
    def converged(self) -> bool:
        return not self.failure

    @property
    def is_minimum(self) -> bool:
        """Whether the point will do as a first step, which needs no standard errors."""
        return self.converged or self.on_fold

    def after(self, earlier: Solution, stage: str) -> Solution:
        """Take in the effort, and the failure if any, of a stage that this one depends on."""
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
        # A failed search wins only by a clear margin, which proves the others to be local minima.
        lowest = min(rival.value for rival in rivals)
        tied = [rival for rival in rivals if rival.value <= lowest * (1 + 1e-6) + 1e-9]
        solution = replace(max(tied, key=lambda rival: rival.converged), rivals=rivals)
        problem.probe(solution.theta)  # what the workers learnt stayed with them
    if settings.verbose and stage:
        verdict = solution.failure or "converged"
        print(f"{stage}: criterion {solution.value:.8g}, {solution.n_iter} iterations, {verdict}")
    return solution


@np.errstate(all="ignore")
def _with_hint(
    criterion: Criterion, starts: Sequence[Array], region: Region, hint: Array | None
) -> Sequence[Array]:
    if hint is None or np.array_equal(hint, starts[0]):
        return starts
    hint = region.nearest(hint, criterion.problem.scales)
    return [hint, *starts[1:]] if criterion.value(hint) < criterion.value(starts[0]) else starts


def _attempt(*arguments: Any) -> Solution | BadStartError:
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
            f"At the starting point ({point}), {criterion.obstacle(theta)}. "
            "Pass another theta0, set bounds, or try more starts with n_init."
        )
    if not region.n_free:
        return Solution(theta, value)
    problem.probe(theta)

    def report(n_iter: int, value: float) -> None:
        print(f"  {stage} {n_iter:4d}: criterion {value:.10g}")

    chatty = settings.verbose > 1 and stage
    search = Search(criterion, region, settings.tol, settings.max_iter, report if chatty else None)
    here = _descend(search, check(criterion, region, theta), settings)
    lost = unidentified(problem, region, here.theta)
    enough = _enough(criterion, settings, here)
    fold: list[str] = []
    if lost or here.distance > enough:
        fold = folded(criterion, region, here.theta, enough)
    failure = _verdict(here, lost or fold, search, settings)
    n_iter = max(search.n_iter, 1)
    return Solution(
        here.theta,
        here.value,
        n_iter,
        here.distance,
        failure,
        here.active,
        lost or fold,
        bool(fold),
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
        if (found := region.step(theta, local.slope, local.residual)) is None:
            raise EmptyRegionError("The bounds and constraints contradict each other. Relax one.")
        theta = region.clip(theta + found[0])
        active = active or found[1]
    return Solution(theta, criterion.value(theta), active=active)


def _enough(criterion: Criterion, settings: SearchSettings, here: Point) -> float:
    if criterion.problem.wide_steps is None:
        return max(settings.tol, SMOOTH_ENOUGH)
    # The jags in the criterion are the steps times the residual r that no parameter removes. They
    # move its minimum by about r^(2/3).
    leftover = np.linalg.norm(here.local.residual + here.local.slope @ here.step) / here.unit
    return max(settings.tol, ROUGH_ENOUGH * float(np.clip(leftover ** (2 / 3), 1, 2)))


def _descend(search: Search, here: Point, settings: SearchSettings) -> Point:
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
        if not np.isfinite(theta).all():
            return here
        try:
            theta = region.nearest(theta, problem.scales)
        except ValueError:
            return here
        # The slack accepts an answer that differs from the start by rounding alone.
        better = criterion.value(theta) <= here.value * (1 + 1e-12) + 1e-12 * here.unit**2
        return check(criterion, region, theta) if better else here

    rough = problem.wide_steps is not None
    if automatic and arrived(here, settings.tol):
        return here
    # The user's limit on iterations must not be multiplied by restarts.
    rounds = 1 if callable(optimizer) or settings.options else 3
    rescues = 0  # searches without derivatives, for when the optimiser is stuck
    if automatic:
        rounds = 20
        rescues = 2
    for _ in range(rounds):
        before = here
        if rough:
            here = search.bisected(here)
        here = improved(run(here))
        # An interior-point method stops short of a bound, however tight its tolerance.
        if not rough and (automatic or (here.active and not callable(optimizer))):
            here = _polish(search, here)
        progress = before.value - here.value > 1e-6 * before.value
        if search.budget <= 0 or (
            arrived(here, _enough(criterion, settings, here)) and not (rough and progress)
        ):
            break
        if not progress:
            if not rescues:
                break
            rescues -= 1
            here = improved(search.simplex(here))
    return here


def _polish(search: Search, here: Point) -> Point:
    """Take Gauss-Newton steps while they shrink.

    They need no comparison of values, so they go on where rounding has stopped a line search, and
    they cut across the narrow curved valleys that moments in very different units make.
    """
    criterion = search.criterion
    region = search.region
    best = here
    for count in range(min(8, search.budget)):
        theta = region.clip(here.theta + here.step)
        # A search stops just short of a bound, and one more step lands on it.
        if here.distance <= search.tol and (count or not here.active):
            break
        if not np.isfinite(criterion.value(theta)):
            break
        before = here
        here = check(criterion, region, theta)
        search.count(here.value)
        feasible = region.linear or here.distance < SMOOTH_ENOUGH
        slack = 1e-9 * (best.value + best.unit**2)
        if feasible and here.distance < best.distance and here.value <= best.value + slack:
            best = here
        if not here.distance < before.distance:
            break
    return best


def _verdict(here: Point, lost: list[str], search: Search, settings: SearchSettings) -> str:
    if lost:
        steps = "; if the moments move in steps, state a jacobian_step"
        return (
            f"the Jacobian is rank deficient at the last point, so {lost} cannot be identified "
            "there. Start elsewhere, fix one of them with constraints, or add moments"
            f"{steps if search.criterion.problem.differences else ''}"
        )
    if here.distance <= _enough(search.criterion, settings, here):
        return ""
    if np.isinf(here.distance):
        return "the derivatives are not finite at the last point. Set bounds that keep clear of it"
    advice = "Raise max_iter, or try" if search.budget <= 0 else "Try"
    return (
        f"after {search.n_iter} iterations the first-order conditions are off by "
        f"{here.distance:.2g} standard errors. {advice} another theta0, n_init > 1, bounds or "
        "another optimizer; if the moments are not smooth, state a jacobian_step"
    )
