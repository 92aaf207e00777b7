"""The covariance of a GMM estimate."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._core.linalg import Array, Sandwich, invert_upper, pseudo_inverse, r_factor
from .._core.problem import FixedRows
from ..solvers._criteria import omega_slope
from ..solvers._gmm import Step
from ._task import Task


def left_inverse(task: Task, theta: Array, whitened_jacobian: Array) -> Array:
    """Invert a Jacobian along the directions that the equalities leave free."""
    basis = task.region.basis(theta)
    if not np.isfinite(whitened_jacobian).all():
        return np.full(whitened_jacobian.shape[::-1], np.nan)
    return basis @ pseudo_inverse(whitened_jacobian @ basis)


def sensitivity(task: Task, theta: Array, root: Array) -> Array:
    """Return inverse(G'WG) G'W."""
    return left_inverse(task, theta, root @ task.problem.jacobian(theta)) @ root


def efficient(task: Task, theta: Array, root: Array) -> Sandwich:
    """Return inverse(G'WG) / n."""
    bread = left_inverse(task, theta, root @ task.problem.jacobian(theta))
    return Sandwich(bread / np.sqrt(task.problem.n), np.eye(len(root)))


def sandwich(task: Task, theta: Array, root: Array) -> Sandwich:
    return Sandwich(sensitivity(task, theta, root) / np.sqrt(task.problem.n), task.omega(theta))


def windmeijer(task: Task, first: Step, second: Step) -> Sandwich:
    """Add to the two-step covariance the variation in the weight (Windmeijer 2005)."""
    problem, root = task.problem, second.root
    start, theta = first.solution.theta, second.solution.theta
    tilt = root.T @ root @ problem.mean(theta)
    # How the first estimate moves the whitened moments that the second step sees.
    response = root @ omega_slope(task.held(start).omega, problem, start, tilt)
    plain = efficient(task, theta, root)
    cross = response @ plain.bread * np.sqrt(problem.n)
    carried = problem.n * sandwich(task, start, first.root).mapped(response).matrix
    return Sandwich(plain.bread, plain.meat + cross + cross.T + carried)


def require_row_terms(task: Task) -> None:
    if not task.covariance._has_row_terms:
        raise ValueError(
            "cov_type='misspecified' is derived for independent rows or clusters. "
            "Use RobustCovariance or ClusterCovariance."
        )


def error_axes(task: Task, theta: Array, whitened_jacobian: Array, n: float) -> Array:
    """Return free directions of theta, one standard error long and uncorrelated."""
    basis = task.region.basis(theta)
    return basis @ invert_upper(r_factor(whitened_jacobian @ basis)) / np.sqrt(n)


def differentiate(function: Callable[[Array], Array], point: Array, axes: Array) -> Array:
    """Return a function's derivative along each of the axes, which are a standard error long."""
    return np.column_stack(
        [(function(point + step) - function(point - step)) / 2e-2 for step in 1e-2 * axes.T]
    )


def misspecified(task: Task, steps: list[Step], own_weight: bool, iterated: bool) -> Sandwich:
    """Return the covariance of the influence functions when the moments' mean need not be zero.

    This is the sandwich of the stacked, just-identified system of Imbens (2002, section 3.1), with
    the nuisance blocks solved out. ``own_weight`` says that the first weight comes from the data.
    """
    require_row_terms(task)
    problem, layout = task.problem, task.problem.layout
    kernel = task.covariance._kernel(layout)
    assert kernel is not None
    influence, before = np.zeros(0), steps[-1 if iterated else 0].solution.theta
    for k, (solution, root) in enumerate(steps[-1:] if iterated else steps):
        theta, weight = solution.theta, root.T @ root
        # Work in units of standard errors, where the Hessian is well conditioned.
        axes = error_axes(task, theta, task.root(theta) @ problem.jacobian(theta), problem.n)
        jacobian, tilt = problem.jacobian(theta) @ axes, weight @ problem.mean(theta)
        hessian = jacobian.T @ weight @ jacobian
        hessian += differentiate(lambda t: tilt @ problem.jacobian(t) @ axes, theta, axes)  # noqa: B023
        rows = problem.moments(theta).copy()
        if k or iterated:
            earlier = problem.moments(before) - problem.mean(before) * task.covariance.center
            paired = kernel(earlier @ tilt) * task.factor / (layout.shares * layout.n)
            rows -= earlier * paired[:, None]
            response = omega_slope(task.omega, problem, before, tilt)
            if iterated:
                hessian -= jacobian.T @ weight @ response @ axes
            else:
                rows -= influence @ response.T
        elif own_weight:
            rows -= problem.first_covariance_rows(tilt)
        conditions = rows @ weight @ jacobian
        conditions += np.column_stack([d @ tilt for d in problem.derivatives(theta)]) @ axes
        scores = -np.linalg.solve(hessian, (conditions - layout.average(conditions)).T).T
        influence = scores @ axes.T
    meat = task.omega_of(
        FixedRows(scores, layout), np.zeros(0), task.region.n_free + problem.n_absorbed
    )
    return Sandwich(axes / np.sqrt(problem.n), meat)
