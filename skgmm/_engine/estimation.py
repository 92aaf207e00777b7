"""Run a method on a bound model, and combine the runs on several splits of the same rows."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skgmm._data.sample import Sample
from skgmm._numerics.linalg import Sandwich
from skgmm._numerics.region import evaluate
from skgmm._optimize.minimize import Solution
from skgmm._problem.model import ModelDriver

from .bound_fit import BoundFit
from .method import Method, Result


class Run(NamedTuple):
    """One estimation. Its ``fit`` holds any bandwidth that the method held."""

    model: ModelDriver
    sample: Sample
    fit: BoundFit
    result: Result


def estimate(method: Method, model: ModelDriver, sample: Sample, fit: BoundFit) -> Run:
    fit.check_identification()
    result = method.run(fit)
    result.solution = _with_escape(fit, result.solution)
    if result.held is not None and result.held is not fit.covariance:
        fit = replace(fit, covariance=result.held)
    return Run(model, sample, fit, result)


def _with_escape(fit: BoundFit, solution: Solution) -> Solution:
    """Fail a solution that only looks converged because it is far on its way to infinity."""
    if (escape := fit.problem.escape()) is None:
        return solution
    direction, reason = escape
    region = fit.region
    tied = evaluate(region.equalities, solution.theta)[1] @ direction
    limited = evaluate(region.inequalities, solution.theta)[1] @ direction
    return solution if tied.any() or (limited < 0).any() else replace(solution, failure=reason)


def median_of(runs: list[Run]) -> Run:
    """Return the most central run, with the median's estimates, errors and tests.

    A variance is the median of each run's own plus its squared distance from the median estimate
    (Chernozhukov and others 2018, section 3.4). If any run failed, that one is returned.
    """
    failed = [run for run in runs if not run.result.solution.converged]
    if failed or len(runs) == 1:
        return (failed or runs)[0]
    thetas = np.array([run.result.solution.theta for run in runs])
    errors = np.array([run.result.cov.std_errors for run in runs])
    theta = np.median(thetas, axis=0)
    combined = np.sqrt(np.median(errors**2 + (thetas - theta) ** 2, axis=0))
    distances = np.sum(((thetas - theta) / np.where(combined > 0, combined, 1)) ** 2, axis=1)
    central = runs[distances.round(9).argmin()]  # rounding must not decide between two that tie
    result = central.result
    region = central.fit.region
    if region.equalities or region.inequalities:  # medians taken one by one may break them
        theta = result.solution.theta
    own = result.cov.std_errors
    stretch = combined / np.where(own > 0, own, 1)
    tests = {}
    for key in result.tests:
        ranked = sorted((run.result.tests[key] for run in runs), key=lambda test: test.statistic)
        tests[key] = ranked[len(ranked) // 2]
    median = replace(
        result,
        solution=replace(result.solution, theta=theta),
        cov=Sandwich(result.cov.bread * stretch[:, None], result.cov.meat),
        tests=tests,
    )
    return central._replace(result=median)
