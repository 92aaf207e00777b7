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

# The iterations that a direct search gets, before the first step tries easier weighting matrices.
_PATIENCE = 50


def first_step(
    problem: Problem,
    whitener: Array,
    starts: Sequence[Array],
    region: Region,
    settings: SearchSettings,
) -> Solution:
    """Minimise under a first-step weighting matrix, which may be badly scaled for the moments.

    1. Search directly, for at most ``_PATIENCE`` iterations.
    2. If that fails, search from the point that :func:`_continuation_start` finds.
    3. If that fails too, or ends higher, resume the direct search and keep the lower minimum.
    """
    criterion = FixedWeight(problem, whitener, efficient=False)
    closed_form = problem.linear and region.linear
    if closed_form or settings.optimizer != "auto" or settings.max_iter <= _PATIENCE:
        return minimize(criterion, starts, region, settings, "first step")
    direct = minimize(
        criterion, starts, region, replace(settings, max_iter=_PATIENCE), "first step"
    )
    if direct.is_minimum:
        return direct
    settings = replace(settings, hint=None)
    detour = _continuation_start(
        problem, whitener, starts, region, replace(settings, max_iter=_PATIENCE)
    )
    solution = minimize(criterion, [detour], region, settings, "first step, by a detour")
    if not solution.is_minimum or solution.value > direct.value * (1 + 1e-6):
        resumed = minimize(criterion, [direct.theta], region, settings, "first step, resumed")
        solution = min(solution, resumed, key=lambda candidate: candidate.value)
    return replace(solution, n_iter=solution.n_iter + direct.n_iter, rivals=direct.rivals)


def _continuation_start(
    problem: Problem,
    whitener: Array,
    starts: Sequence[Array],
    region: Region,
    settings: SearchSettings,
) -> Array:
    """Return a starting value, by following the minimum as the weighting matrix changes.

    Moments in very different units give the criterion a narrow, curved valley, in which a search is
    slow. So start with a weighting matrix that gives all the moments the same scale. Then move
    towards ``whitener`` in stages, each with a tenfold larger condition number, and start each
    search at the last minimum.
    """
    balanced = FixedWeight(
        problem, balanced_whitener(problem, region.clip(starts[0])), efficient=False
    )
    theta = minimize(balanced, starts, region, settings).theta
    left_vectors, singular_values, _ = np.linalg.svd(
        whitener @ np.linalg.inv(balanced_whitener(problem, theta))
    )
    cap = max(singular_values[-1], 1e-15 * singular_values[0])
    while cap < singular_values[0]:
        capped = (left_vectors * (cap / np.maximum(singular_values, cap))).T @ whitener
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
    """Minimise under the efficient weighting matrix, evaluated at the first-step estimate.

    The search starts from the first-step estimate, and from each of ``starts``.
    """
    whitener = efficient_whitener(first.theta)
    criterion = FixedWeight(problem, whitener, efficient=True)
    return minimize(criterion, [first.theta, *starts], region, settings, "second step")


def iterate(
    problem: Problem,
    efficient_whitener: Callable[[Array], Array],
    solution: Solution,
    region: Region,
    settings: SearchSettings,
) -> Solution:
    """Update the weighting matrix and minimise again, until the estimate stops moving."""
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
        solution = minimize(criterion, history[-1:], region, settings, f"update {count}")
        if solution.unidentified:
            failure = solution.failure
            break
        slope = criterion.local(solution.theta).slope
        # How far the estimate lies from each earlier one, the latest first, in standard errors.
        distances = np.linalg.norm((np.array(history[::-1]) - solution.theta) @ slope.T, axis=1)
        rounding = 1e-14 * np.linalg.norm(np.abs(slope) @ np.abs(solution.theta))
        # Moments that are not smooth locate the estimate only roughly.
        roughness = 0.0 if problem.wide_steps is None else 0.1
        if distances[0] <= max(settings.tol, rounding, roughness):
            failure = solution.failure
            break
        if distances.min() < 1e-4 * distances[0]:
            failure = (
                f"the iterations cycle between {distances.argmin() + 1} points that lie up to "
                f"{distances[: distances.argmin()].max():.2g} standard errors apart. "
                "Use method='twostep' or 'cue', or a fixed bandwidth"
            )
            break
        history.append(solution.theta)
    return replace(solution, failure=failure, n_iter=count, rivals=rivals)
