"""GEL on a task: the search, the covariances and the three tests."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .._core.derived import Derived
from .._core.linalg import (
    EPS,
    Array,
    NotPositiveDefiniteError,
    Sandwich,
    block_diagonal,
    invert_upper,
    whitener,
)
from .._core.problem import Problem
from .._core.results import HypothesisTest, chi2_test, unavailable
from ..solvers._gel import Likelihood
from ..solvers._gmm import Step
from ..solvers._minimize import minimize
from ..solvers._rho import Family
from . import _variance
from ._run_gmm import (
    J_TEST,
    initial_root,
    one_step_estimate,
    solve_exactly,
    starts_after,
    two_steps,
)
from ._task import Estimate, Task

TESTS = {"lr": "LR test", "lm": "LM test", "j": J_TEST}


def likelihood(task: Task, family: Family) -> tuple[Likelihood, str]:
    """Return the criterion on the rows that GEL treats as independent, and how they were made."""
    row_map = task.covariance._row_map(task.problem.layout)
    if row_map is None:
        return Likelihood(task.problem, family, 1 / task.factor), ""
    problem = Derived(task.problem, row_map=row_map)
    return Likelihood(problem, family, row_map.overlap / task.factor), row_map.label


def statistics(task: Task, criterion: Likelihood, theta: Array) -> dict[str, float]:
    """Return the LR, LM and J statistics at theta."""
    problem, lam = criterion.problem, criterion.inner(theta).lambda_
    omega, size = task.covariance._gel_covariance(problem, theta), criterion.factor * problem.n
    return {
        "lr": criterion.value(theta),
        "lm": size * lam @ omega @ lam,
        "j": size * np.sum((task.whiten(omega) @ problem.mean(theta)) ** 2),
    }


def run_gel(
    task: Task,
    family: Family,
    initial_weight: Any,
    cov_type: str,
    weighted: bool,
    nonnegative: bool,
) -> Estimate:
    root, exact = initial_root(task.problem, initial_weight), solve_exactly(task)
    step = exact or two_steps(task, root)[-1]
    task = task.held(step.solution.theta)
    criterion, rows = likelihood(task, family)
    problem = criterion.problem
    if exact:
        estimate = _just_identified(task, criterion, exact)
    else:
        try:
            task.root(step.solution.theta)  # a singular covariance gets its proper explanation
        except NotPositiveDefiniteError:
            if step.solution.converged:
                raise
            return _without_lambda(one_step_estimate(task, family.label, step), task.df)
        estimate = _searched(
            task, criterion, starts_after(task, step), cov_type, weighted, nonnegative
        )
    if estimate.solution.converged:
        probabilities = np.asarray(estimate.extras["probabilities"])
        moments = problem.moments(estimate.solution.theta)
        sizes = np.sqrt(problem.layout.average(moments**2))
        balance = np.max(np.abs(probabilities @ moments) / np.where(sizes > 0, sizes, 1))
        ratios, excess = probabilities / problem.layout.shares, abs(probabilities.sum() - 1)
        estimate.facts["Sum of p"] = (
            f"1 within {max(excess, EPS):.0e}; "
            f"n p runs from {ratios.min():.3g} to {ratios.max():.3g}"
        )
        estimate.facts["Sum of p g"] = f"0 within {max(balance, EPS):.0e} of each moment's size"
    if rows:
        estimate.facts["Moment rows"] = f"{problem.layout.n_rows:,}, {rows}"
    estimate.held = task.covariance
    return estimate


def _without_lambda(estimate: Estimate, df: int) -> Estimate:
    q = estimate.sensitivity.shape[1]
    estimate.tests = {key: unavailable(name, df, "the fit failed") for key, name in TESTS.items()}
    estimate.extras = dict.fromkeys(
        ("lambda", "lambda_errors", "probabilities"), np.full(q, np.nan)
    )
    return estimate


def _just_identified(task: Task, criterion: Likelihood, step: Step) -> Estimate:
    """With as many moments as parameters, lambda is zero and GEL solves the mean of its rows."""
    problem, label = criterion.problem, criterion.family.label
    if problem is not task.problem:
        step = solve_exactly(replace(task, problem=problem, starts=[step.solution.theta])) or step
    theta = step.solution.theta
    inverse = _variance.left_inverse(task, theta, step.root @ problem.jacobian(theta)) @ step.root
    omega = task.covariance._gel_covariance(problem, theta)
    zeros = np.zeros(problem.q)
    return Estimate(
        label,
        step.solution,
        Sandwich(inverse / np.sqrt(criterion.factor * problem.n), omega),
        _variance.sensitivity(task, theta, step.root),
        {key: chi2_test(name, 0.0, 0) for key, name in TESTS.items()},
        extras={"lambda": zeros, "lambda_errors": zeros, "probabilities": problem.layout.shares},
    )


def _searched(
    task: Task,
    criterion: Likelihood,
    starts: list[Array],
    cov_type: str,
    weighted: bool,
    nonnegative: bool,
) -> Estimate:
    problem, label = criterion.problem, criterion.family.label
    if np.isinf(criterion.value(starts[0])) and np.isfinite(criterion.value(task.starts[0])):
        starts = task.starts  # GMM ended outside the convex hull, but the user's start is inside
    solution = minimize(criterion, starts, task.region, task.settings, label)
    theta, size, shares = solution.theta, criterion.factor * problem.n, problem.layout.shares
    inner, notes = criterion.inner(theta), []
    probabilities = inner.probabilities
    if (shortfall := -np.min(probabilities / shares)) > 0 and nonnegative:
        probabilities = (probabilities + shortfall * shares) / (1 + shortfall)
        notes.append("The implied probabilities were shrunk towards 1/n until none was negative.")
    elif shortfall > 0:
        count = np.count_nonzero(probabilities < 0)
        notes.append(
            f"{count} implied probabilities are negative; see nonnegative=True, or method='reel'."
        )
    if weighted:
        moments = problem.moments(theta)
        jacobian = problem.weighted_jacobians(theta, probabilities[None])[0]
        root = task.whiten((moments.T * probabilities) @ moments)
    else:
        jacobian = problem.jacobian(theta)
        root = task.whiten(task.covariance._gel_covariance(problem, theta))
    inverse = _variance.left_inverse(task, theta, root @ jacobian)
    cov = Sandwich(inverse / np.sqrt(size), np.eye(problem.q))
    lambda_cov = Sandwich(
        root.T @ (np.eye(problem.q) - root @ jacobian @ inverse) / np.sqrt(size), cov.meat
    )
    if cov_type == "misspecified" and solution.converged:
        axes = _variance.error_axes(task, theta, root @ jacobian, size)
        cov, lambda_cov = _misspecified(task, criterion, theta, axes, root.T / np.sqrt(size))
    tests: dict[str, HypothesisTest] = {
        key: chi2_test(TESTS[key], value, task.df)
        for key, value in statistics(task, criterion, theta).items()
    }
    to_user = invert_upper(problem.basis)
    extras: dict[str, Array | float] = {
        "lambda": to_user @ inner.lambda_,
        "lambda_errors": lambda_cov.mapped(to_user).std_errors,
        "probabilities": probabilities,
    }
    sensitivity = _variance.sensitivity(task, theta, task.root(theta))
    return Estimate(label, solution, cov, sensitivity, tests, extras=extras, notes=notes)


def _conditions(problem: Problem, family: Family, axes: Array, theta: Array, rest: Array) -> Array:
    """Return each row's term in the first-order conditions for theta and the other unknowns."""
    rows, lam = problem.moments(theta), rest[: problem.q]
    v, derivatives = rows @ lam, problem.derivatives(theta)
    if family.outer is None:
        slopes = np.column_stack([derivative @ lam for derivative in derivatives]) @ axes
        return family.rho(v)[1][:, None] * np.hstack([slopes, rows])
    # Two normalising means, and the multiplier mu on the condition that defines lambda.
    mu, (total, powered) = rest[problem.q : -2], rest[-2:]
    tilt, outer = np.exp(v), np.exp(family.outer * v)
    pull = tilt / total - outer / powered - tilt * (rows @ mu)
    slopes = np.column_stack([pull * (d @ lam) - tilt * (d @ mu) for d in derivatives]) @ axes
    return np.column_stack(
        [slopes, tilt[:, None] * rows, pull[:, None] * rows, tilt - total, outer - powered]
    )


def _misspecified(
    task: Task, criterion: Likelihood, theta: Array, axes: Array, lambda_axes: Array
) -> tuple[Sandwich, Sandwich]:
    """Return the covariances of theta and lambda from the stacked first-order conditions."""
    _variance.require_row_terms(task)
    problem, family, (p, k) = criterion.problem, criterion.family, axes.shape
    average, rest, blocks = (
        problem.layout.average,
        criterion.inner(theta).lambda_,
        [axes, lambda_axes],
    )
    if family.outer is not None:
        rows = problem.moments(theta)
        tilt, outer = np.exp(rows @ rest), np.exp(family.outer * rows @ rest)
        root = whitener((rows.T * (problem.layout.shares * tilt)) @ rows)
        mu = (
            root.T @ root @ average(rows * (tilt / average(tilt) - outer / average(outer))[:, None])
        )
        rest = np.concatenate([rest, mu, [average(tilt), average(outer)]])
        blocks += [lambda_axes, np.eye(2) / np.sqrt(problem.n)]
    every = block_diagonal(blocks)
    terms = _conditions(problem, family, axes, theta, rest)
    slope = _variance.differentiate(
        lambda point: average(_conditions(problem, family, axes, point[:p], point[p:])),
        np.concatenate([theta, rest]),
        every,
    )
    scale = np.linalg.norm(slope, axis=1)
    scores = np.linalg.solve(slope / scale[:, None], (terms / scale).T)
    meat = (scores * problem.layout.shares) @ scores.T / (criterion.factor * problem.n)
    own = slice(k, k + problem.q)
    return Sandwich(axes, meat[:k, :k]), Sandwich(lambda_axes, meat[own, own])
