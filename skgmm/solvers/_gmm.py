"""The sequences of minimisations that make up one-step, two-step and iterated GMM."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._core.linalg import Array
from .._core.problem import Problem
from ._check import balanced_root
from ._criteria import FixedWeight
from ._minimize import Settings, Solution, minimize
from ._region import Region

_PATIENCE = 50  # iterations that a direct search gets before a detour is tried


class Step(NamedTuple):
    """A minimum, and the root of the weight that it minimises."""

    solution: Solution
    root: Array


def first_step(
    problem: Problem, root: Array, starts: Sequence[Array], region: Region, settings: Settings
) -> Step:
    """Minimise under a weight that need not suit the units of the moments."""
    criterion = FixedWeight(problem, root, efficient=False)
    if settings.optimizer != "auto" or settings.max_iter <= _PATIENCE:
        return Step(minimize(criterion, starts, region, settings, "first step"), root)
    brief = minimize(criterion, starts, region, replace(settings, max_iter=_PATIENCE), "first step")
    if brief.is_minimum:
        return Step(brief, root)
    settings = replace(settings, hint=None)
    detour = _along_weights(problem, root, starts, region, replace(settings, max_iter=_PATIENCE))
    solution = minimize(criterion, [detour], region, settings, "first step, by a detour")
    if not solution.is_minimum or solution.value > brief.value * (1 + 1e-6):
        resumed = minimize(criterion, [brief.theta], region, settings, "first step, resumed")
        solution = min(solution, resumed, key=lambda found: found.value)
    return Step(replace(solution, n_iter=solution.n_iter + brief.n_iter, rivals=brief.rivals), root)


def _along_weights(
    problem: Problem, root: Array, starts: Sequence[Array], region: Region, settings: Settings
) -> Array:
    """Follow the minimum from a balanced weight towards the given one.

    Moments in large units make a narrow, curved valley that a search can only creep along. Here its
    walls are raised by stages, around a point that is already near the bottom.
    """
    balanced = FixedWeight(problem, balanced_root(problem, region.clip(starts[0])), efficient=False)
    theta = minimize(balanced, starts, region, settings).theta
    axes, sizes, _ = np.linalg.svd(root @ np.linalg.inv(balanced_root(problem, theta)))
    cap = max(sizes[-1], 1e-15 * sizes[0])
    while cap < sizes[0]:
        capped = (axes * (cap / np.maximum(sizes, cap))).T @ root
        theta = minimize(
            FixedWeight(problem, capped, efficient=False), [theta], region, settings
        ).theta
        cap *= 10
    return theta


def second_step(
    problem: Problem,
    efficient_root: Callable[[Array], Array],
    first: Solution,
    starts: Sequence[Array],
    region: Region,
    settings: Settings,
) -> Step:
    """Minimise under the efficient weight at the first estimate, from there and from ``starts``."""
    root = efficient_root(first.theta)
    criterion = FixedWeight(problem, root, efficient=True)
    return Step(minimize(criterion, [first.theta, *starts], region, settings, "second step"), root)


def iterate(
    problem: Problem,
    efficient_root: Callable[[Array], Array],
    step: Step,
    region: Region,
    settings: Settings,
) -> Step:
    """Update the weight until the estimate stops moving."""
    settings = replace(settings, hint=None)
    rivals, history = step.solution.rivals, [step.solution.theta]
    failure = (
        f"the weight matrix was still changing after max_iter={settings.max_iter} updates. "
        "Raise max_iter, or use method='twostep' or 'cue'"
    )
    for count in range(1, settings.max_iter + 1):
        root = efficient_root(history[-1])
        criterion = FixedWeight(problem, root, efficient=True)
        solution = minimize(criterion, history[-1:], region, settings, f"update {count}")
        step = Step(solution, root)
        if solution.unidentified:
            failure = solution.failure
            break
        slope = criterion.local(solution.theta).slope
        moves = np.linalg.norm((np.array(history[::-1]) - solution.theta) @ slope.T, axis=1)
        rounding = 1e-14 * np.linalg.norm(np.abs(slope) @ np.abs(solution.theta))
        if moves[0] <= max(settings.tol, rounding, 0.0 if problem.wide_steps is None else 0.1):
            failure = solution.failure
            break
        if moves.min() < 1e-4 * moves[0]:
            failure = (
                f"the iterations cycle between {moves.argmin() + 1} points that lie up to "
                f"{moves[: moves.argmin()].max():.2g} standard errors apart. "
                "Use method='twostep' or 'cue', or a fixed bandwidth"
            )
            break
        history.append(solution.theta)
    return Step(replace(step.solution, failure=failure, n_iter=count, rivals=rivals), step.root)
