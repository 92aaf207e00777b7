"""The sequences of minimisations that make up one-step, two-step and iterated GMM."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from skgmm._numerics.linalg import Array
from skgmm._numerics.region import Region
from skgmm._optimize.check import balanced_whitener
from skgmm._optimize.criteria import FixedWeight
from skgmm._optimize.minimize import SearchSettings, Solution, minimize
from skgmm._problem.problem import Problem

_PATIENCE = 50  # iterations that a direct search gets before a detour is tried


def _minimize_with(
    criterion: FixedWeight,
    starts: Sequence[Array],
    region: Region,
    settings: SearchSettings,
    stage: str,
) -> Solution:
    """Minimise, and note on the solution which weight it belongs to."""
    return replace(
        minimize(criterion, starts, region, settings, stage), whitener=criterion.whitener
    )


def first_step(
    problem: Problem,
    whitener: Array,
    starts: Sequence[Array],
    region: Region,
    settings: SearchSettings,
) -> Solution:
    """Minimise under a weight that need not suit the units of the moments."""
    criterion = FixedWeight(problem, whitener, efficient=False)
    closed_form = problem.linear and region.linear
    if closed_form or settings.optimizer != "auto" or settings.max_iter <= _PATIENCE:
        return _minimize_with(criterion, starts, region, settings, "first step")
    brief = _minimize_with(
        criterion, starts, region, replace(settings, max_iter=_PATIENCE), "first step"
    )
    if brief.is_minimum:
        return brief
    settings = replace(settings, hint=None)
    detour = _along_weights(
        problem, whitener, starts, region, replace(settings, max_iter=_PATIENCE)
    )
    solution = _minimize_with(criterion, [detour], region, settings, "first step, by a detour")
    if not solution.is_minimum or solution.value > brief.value * (1 + 1e-6):
        resumed = _minimize_with(criterion, [brief.theta], region, settings, "first step, resumed")
        solution = min(solution, resumed, key=lambda found: found.value)
    return replace(solution, n_iter=solution.n_iter + brief.n_iter, rivals=brief.rivals)


def _along_weights(
    problem: Problem,
    whitener: Array,
    starts: Sequence[Array],
    region: Region,
    settings: SearchSettings,
) -> Array:
    """Follow the minimum from a balanced weight towards the given one.

    Moments in large units make a narrow, curved valley that a search can only creep along. Here its
    walls are raised by stages, around a point that is already near the bottom.
    """
    balanced = FixedWeight(
        problem, balanced_whitener(problem, region.clip(starts[0])), efficient=False
    )
    theta = minimize(balanced, starts, region, settings).theta
    axes, sizes, _ = np.linalg.svd(whitener @ np.linalg.inv(balanced_whitener(problem, theta)))
    cap = max(sizes[-1], 1e-15 * sizes[0])
    while cap < sizes[0]:
        capped = (axes * (cap / np.maximum(sizes, cap))).T @ whitener
        theta = minimize(
            FixedWeight(problem, capped, efficient=False), [theta], region, settings
        ).theta
        cap *= 10
    return theta


def second_step(
    problem: Problem,
    efficient_whitener: Callable[[Array], Array],
    first: Solution,
    starts: Sequence[Array],
    region: Region,
    settings: SearchSettings,
) -> Solution:
    """Minimise under the efficient weight at the first estimate, from there and from ``starts``."""
    whitener = efficient_whitener(first.theta)
    criterion = FixedWeight(problem, whitener, efficient=True)
    return _minimize_with(criterion, [first.theta, *starts], region, settings, "second step")


def iterate(
    problem: Problem,
    efficient_whitener: Callable[[Array], Array],
    solution: Solution,
    region: Region,
    settings: SearchSettings,
) -> Solution:
    """Update the weight until the estimate stops moving."""
    settings = replace(settings, hint=None)
    rivals = solution.rivals
    history = [solution.theta]
    failure = (
        f"the weight matrix was still changing after max_iter={settings.max_iter} updates. "
        "Raise max_iter, or use method='twostep' or 'cue'"
    )
    for count in range(1, settings.max_iter + 1):
        whitener = efficient_whitener(history[-1])
        criterion = FixedWeight(problem, whitener, efficient=True)
        solution = _minimize_with(criterion, history[-1:], region, settings, f"update {count}")
        if solution.unidentified:
            failure = solution.failure
            break
        slope = criterion.local(solution.theta).slope
        # How far the estimate lies from each earlier one, the latest first, in standard errors.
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
    return replace(solution, failure=failure, n_iter=count, rivals=rivals)
