"""GMM on a task: the steps, the covariance and the J test. All three estimators use it."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._core.linalg import Array, NotPositiveDefiniteError, Sandwich, r_factor, unit_diagonal
from .._core.problem import Problem
from .._core.results import HypothesisTest, chi2_test, unavailable
from .._input.options import check_choice, listing
from ..solvers._check import balanced_root
from ..solvers._gmm import Step, first_step, iterate, second_step
from ..solvers._minimize import minimize
from . import _variance
from ._task import Estimate, Task

LABELS = {
    "onestep": "one-step GMM",
    "twostep": "two-step GMM",
    "iterated": "iterated GMM",
    "cue": "continuously updated GMM",
}
# The methods that each covariance of the estimate is defined for.
COV_TYPES = {
    "standard": list(LABELS),
    "sandwich": ["onestep", "twostep", "iterated"],
    "fixed_weight": ["twostep", "iterated"],
    "windmeijer": ["twostep"],
    "misspecified": ["onestep", "twostep", "iterated"],
}
J_TEST = "J test"


def initial_root(problem: Problem, weight: Any) -> Array:
    """Return the root of the first-step weight, in the problem's basis."""
    if isinstance(weight, str):
        check_choice("initial_weight, unless a matrix,", weight, ["auto", "identity"])
        return problem.first_whitener() if weight == "auto" else problem.basis.T
    matrix = np.asarray(weight)
    if matrix.shape != (problem.q, problem.q) or matrix.dtype.kind not in "biuf":
        raise ValueError(
            f"initial_weight must be a real {problem.q} x {problem.q} matrix, for the moments "
            f"{listing(problem.moment_names)}; got shape {matrix.shape}."
        )
    correlation, scale = unit_diagonal(matrix.astype(float))
    if not np.allclose(correlation, correlation.T, rtol=0, atol=1e-6):
        raise ValueError("initial_weight must be a finite, symmetric matrix.")
    values, vectors = np.linalg.eigh((correlation + correlation.T) / 2)
    if values[0] <= 1e-15 * values[-1]:
        raise ValueError(
            "initial_weight must be positive definite. To give a moment no weight, use "
            "exclude_moments."
        )
    return (vectors * np.sqrt(values)).T * scale @ problem.basis.T


def solve_exactly(task: Task) -> Step | None:
    """Solve a just-identified model, which takes no weight, unless an inequality interferes."""
    if task.df:
        return None
    root = balanced_root(task.problem, task.starts[0])
    step = first_step(task.problem, root, task.starts, task.region, task.settings)
    return None if step.solution.active else step


def two_steps(task: Task, root: Array) -> list[Step]:
    """Return the first and the second step, or the first alone if it failed beyond use."""
    arguments = (task.region, task.settings)
    first = first_step(task.problem, root, task.starts, *arguments)
    try:
        return [
            first,
            second_step(task.problem, task.root, first.solution, task.starts[1:], *arguments),
        ]
    except NotPositiveDefiniteError:
        if first.solution.converged:
            raise
        return [first]


def starts_after(task: Task, step: Step) -> list[Array]:
    return [step.solution.theta, *task.starts[1:]]


def projected_j(task: Task, theta: Array) -> HypothesisTest:
    """Return the J test that holds for any weight: the part of the mean that no theta removes."""
    if not task.df:
        return chi2_test(J_TEST, 0.0, 0)
    try:
        root = task.root(theta)
    except NotPositiveDefiniteError as error:
        return unavailable(J_TEST, task.df, str(error))
    residual, slope = root @ task.problem.mean(theta), root @ task.problem.jacobian(theta)
    leftover = r_factor(np.column_stack([slope @ task.region.basis(theta), residual]))[-1, -1]
    return chi2_test(J_TEST, task.problem.n * leftover**2, task.df)


def one_step_estimate(task: Task, label: str, step: Step) -> Estimate:
    theta = step.solution.theta
    sensitivity = _variance.sensitivity(task, theta, step.root)
    cov = Sandwich(sensitivity / np.sqrt(task.problem.n), task.omega(theta))
    return Estimate(label, step.solution, cov, sensitivity, {"j": projected_j(task, theta)})


def run_gmm(task: Task, method: str, initial_weight: Any, cov_type: str) -> Estimate:
    label = LABELS[check_choice("method", method, LABELS)]
    if method not in COV_TYPES[check_choice("cov_type", cov_type, COV_TYPES)]:
        message = f"cov_type={cov_type!r} is for the methods {COV_TYPES[cov_type]}."
        if cov_type == "misspecified":
            message += " GELEstimator(method='eel') is the CUE, and has it."
        raise ValueError(message)
    root = initial_root(task.problem, initial_weight)
    if exact := solve_exactly(task):  # here every method and every cov_type coincide
        return one_step_estimate(task, label, exact)
    if method == "onestep":
        steps = [first_step(task.problem, root, task.starts, task.region, task.settings)]
    else:
        steps = two_steps(task, root)
    try:
        estimate = (
            _efficient(task, method, steps)
            if steps[1:]
            else one_step_estimate(task, label, steps[0])
        )
    except NotPositiveDefiniteError:
        if steps[-1].solution.converged:
            raise
        return one_step_estimate(task, label, steps[-1])
    theta, last = estimate.solution.theta, steps[-1]
    if cov_type == "standard" or not estimate.solution.converged or not task.region.n_free:
        return estimate
    if cov_type == "misspecified":
        own = isinstance(initial_weight, str) and initial_weight == "auto"
        own &= task.problem.first_covariance() is not None
        estimate.cov = _variance.misspecified(task, steps, own, method == "iterated")
    elif cov_type == "windmeijer":
        estimate.cov = _variance.windmeijer(task, *steps)
    else:
        formula = _variance.sandwich if cov_type == "sandwich" else _variance.efficient
        estimate.cov = formula(task, theta, last.root)
    return estimate


def _efficient(task: Task, method: str, steps: list[Step]) -> Estimate:
    """Go on from the two steps. Iterating replaces the second of them."""
    held = None
    if method == "iterated":
        steps[1] = iterate(task.problem, task.root, steps[1], task.region, task.settings)
    solution, root = steps[1]
    if method == "twostep":
        solution = solution.after(steps[0].solution, "first step")
    elif method == "cue":
        task.root(solution.theta)  # a singular covariance gets its proper explanation
        task = task.held(solution.theta)
        criterion, held = task.continuously_updated(), task.covariance
        solution = minimize(
            criterion, starts_after(task, steps[1]), task.region, task.settings, "CUE"
        )
        root = task.root(solution.theta)
    theta = solution.theta
    return Estimate(
        LABELS[method],
        solution,
        _variance.efficient(task, theta, task.root(theta)),
        _variance.sensitivity(task, theta, root),
        {"j": chi2_test(J_TEST, solution.value, task.df)},
        None if held else root,
        held,
    )
