"""Run a method on a bound model, and combine the runs on several splits of the same rows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from skgmm._engine.bound_fit import BoundFit
from skgmm._engine.method import Method, Result
from skgmm._numerics.linalg import Sandwich
from skgmm._numerics.region import evaluate
from skgmm._optimize.minimize import Solution

from .calibration import run_calibrated


def estimate(method: Method, fit: BoundFit) -> Result:
    fit.check_identification()
    result = run_calibrated(method, fit) if fit.calibrated else method.run(fit)
    result.solution = _with_escape(fit, result.solution)
    return result


def _with_escape(fit: BoundFit, solution: Solution) -> Solution:
    """Fail a solution that only looks converged because it is far on its way to infinity."""
    structure = fit.problem.structure
    if structure is None or (escape := structure.escape()) is None:
        return solution
    direction, reason = escape
    region = fit.region
    tied = evaluate(region.equalities, solution.theta)[1] @ direction
    limited = evaluate(region.inequalities, solution.theta)[1] @ direction
    return solution if tied.any() or (limited < 0).any() else replace(solution, failure=reason)


def median_of(results: list[Result]) -> tuple[int, Result]:
    """Return the position of the most central split, and its result with the medians put in.

    A variance is the median of each split's own plus its squared distance from the median estimate
    (Chernozhukov and others 2018, section 3.4). If any split failed, that one is returned.
    """
    for k, result in enumerate(results):
        if not result.solution.converged or len(results) == 1:
            return k, result
    thetas = np.array([result.theta for result in results])
    errors = np.array([result.cov.std_errors for result in results])
    theta = np.median(thetas, axis=0)
    combined = np.sqrt(np.median(errors**2 + (thetas - theta) ** 2, axis=0))
    distances = np.sum(((thetas - theta) / np.where(combined > 0, combined, 1)) ** 2, axis=1)
    position = int(distances.round(9).argmin())  # rounding must not decide between two that tie
    central = results[position]
    region = central.fit.region
    if region.equalities or region.inequalities:  # medians taken one by one may break them
        theta = central.theta
    stretch = combined / np.where(errors[position] > 0, errors[position], 1)
    tests = {}
    for key in central.tests:
        ranked = sorted((result.tests[key] for result in results), key=lambda test: test.statistic)
        tests[key] = ranked[len(ranked) // 2]
    return position, replace(
        central,
        solution=replace(central.solution, theta=theta),
        cov=Sandwich(central.cov.bread * stretch[:, None], central.cov.meat),
        tests=tests,
    )
