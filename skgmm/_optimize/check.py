"""A check of the first-order conditions that does not depend on units."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from skgmm._numerics.linalg import (
    Array,
    NotPositiveDefiniteError,
    column_norms,
    involved,
    null_directions,
    pseudo_inverse,
    unit_diagonal,
    whitener_of,
)
from skgmm._numerics.region import Region, linear_constraint
from skgmm._problem.problem import Problem

from .criteria import Criterion, Local


@dataclass(frozen=True)
class Point:
    """The Gauss-Newton step that remains at a point, and its length in standard errors."""

    theta: Array
    value: float
    local: Local
    step: Array
    distance: float
    unit: float  # the typical sampling error of the residual
    active: list[str]


def check(criterion: Criterion, region: Region, theta: Array, precise: bool = True) -> Point:
    """Measure how far theta is from satisfying the Karush-Kuhn-Tucker conditions."""
    value = criterion.value(theta)
    local = criterion.local(theta, precise)
    residual, slope = local
    noise = criterion.noise(theta)
    unit = 1.0 if noise is None else float(np.sqrt(np.trace(noise) / len(noise)))
    unit = unit if 0 < unit < np.inf else 1.0
    solution = region.step(theta, slope, residual) if np.isfinite(slope).all() else None
    if solution is None:
        local = Local(residual, np.where(np.isfinite(slope), slope, 0))
        return Point(theta, value, local, np.zeros(len(theta)), np.inf, unit, [])
    step, active = solution
    residual_change = slope @ step
    distance = float(np.linalg.norm(residual_change))
    if (np.abs(residual_change) <= 2e-15 * (np.abs(slope) @ np.abs(theta))).all():
        distance = 0.0  # theta cannot be stored more precisely
    elif noise is not None:
        distance = _standardised(residual_change, slope @ region.basis(theta), noise)
    return Point(theta, value, local, step, distance, unit, active)


def _standardised(residual_change: Array, slope: Array, noise: Array) -> float:
    """Return the largest change that a step makes to a parameter or moment, in standard errors."""
    maps = np.vstack([pseudo_inverse(slope), np.eye(len(residual_change))])
    errors = np.sqrt(np.abs(np.einsum("ij,ij->i", maps @ noise, maps)))
    return float((np.abs(maps @ residual_change) / np.where(errors > 0, errors, np.inf)).max())


@np.errstate(all="ignore")
def balanced_whitener(problem: Problem, theta: Array) -> Array:
    """Return a whitening matrix that makes the moments comparable, whatever their units."""
    structure = problem.structure
    covariance = structure.first_covariance() if structure else problem.gram(theta, center=False)
    try:
        return whitener_of(covariance)
    except NotPositiveDefiniteError:
        scale = unit_diagonal(covariance)[1]
        return np.diag(1 / np.where(np.isfinite(scale), scale, 1))


def unidentified(problem: Problem, region: Region, theta: Array) -> list[str]:
    """Name the parameters that can move, alone or together, without moving the moments."""
    jacobian = problem.jacobian(theta)
    if not np.isfinite(jacobian).all():
        return []
    balanced = balanced_whitener(problem, theta) @ jacobian
    basis = region.basis(theta)
    null = null_directions(balanced @ basis, 1e-8 if problem.differences else 1e-13)
    if not null.size:
        return []
    return [problem.names[j] for j in involved(basis @ null, column_norms(balanced))]


def folded(criterion: Criterion, region: Region, theta: Array, tol: float) -> list[str]:
    """Return the names of the parameters along which theta is a minimum with a singular Jacobian.

    Where the moments fold back as a parameter moves, as an MA(1)'s do at a unit root, a minimum can
    have a singular Jacobian. The Gauss-Newton step along the null directions is then meaningless.
    So fix those directions, and return [] unless the other directions pass the first-order check.
    """
    problem = criterion.problem
    basis = region.basis(theta)
    balanced = balanced_whitener(problem, theta) @ problem.jacobian(theta)
    if not (np.isfinite(balanced).all() and (balanced @ basis).any(axis=0).all()):
        return []
    null = basis @ null_directions(balanced @ basis, 1e-5)
    norms = column_norms(balanced)
    fixed_directions = [
        linear_constraint("fold", row, row @ theta, True) for row in null.T * norms**2
    ]
    if (
        not fixed_directions
        or check(criterion, region.also(fixed_directions), theta).distance > tol
    ):
        return []
    return [problem.names[j] for j in involved(null, norms)]


def blurred(problem: Problem, region: Region, theta: Array) -> list[str]:
    """Name the parameters whose slopes are so alike that differences cannot tell them apart.

    Their standard errors then depend on the error of the numerical Jacobian.
    """
    differences = problem.differences
    if differences is None or differences.rough or not region.n_free:
        return []
    balanced = balanced_whitener(problem, theta) @ problem.jacobian(theta)
    basis = region.basis(theta)
    norms = column_norms(balanced @ basis)
    _, singular_values, directions = np.linalg.svd(balanced @ basis / norms, full_matrices=False)
    weakest = basis @ (directions[-1] / norms)
    error = np.linalg.norm(differences.errors(theta) * weakest * column_norms(balanced))
    if not error > 0.01 * singular_values[-1]:
        return []
    return [problem.names[j] for j in involved(weakest, column_norms(balanced))]
