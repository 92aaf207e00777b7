"""GEL's covariances when no parameter satisfies all the moments."""

from __future__ import annotations

import numpy as np

from skgmm._engine.bound_fit import BoundFit
from skgmm._methods.gmm.variance import CURVATURE_STEP, require_row_terms
from skgmm._numerics.derivatives import differentiate
from skgmm._numerics.linalg import Array, Sandwich, block_diagonal, whitener_of
from skgmm._problem.problem import Problem

from .likelihood import Likelihood
from .rho import Family


def misspecified(
    fit: BoundFit, criterion: Likelihood, theta: Array, axes: Array, lambda_axes: Array
) -> tuple[Sandwich, Sandwich]:
    """Return the covariances of theta and lambda from the stacked first-order conditions.

    The conditions mean(c_i) = 0 just identify all the unknowns, so with S their derivative, the
    covariance is inverse(S) mean(c c') inverse(S)' / n. The axes are a standard error long.
    """
    require_row_terms(fit)
    problem = criterion.problem
    family = criterion.family
    average = problem.layout.average
    p, n_free = axes.shape
    others = criterion.inner(theta).lambda_
    blocks = [axes, lambda_axes]
    if family.outer is not None:
        others = np.concatenate([others, _tilting_unknowns(problem, family.outer, theta, others)])
        blocks += [lambda_axes, np.eye(2) / np.sqrt(problem.n)]

    def mean_conditions(point: Array) -> Array:
        return average(_conditions(problem, family, axes, point[:p], point[p:]))

    steps = CURVATURE_STEP * block_diagonal(blocks)
    slope = differentiate(mean_conditions, np.concatenate([theta, others]), steps) / CURVATURE_STEP
    terms = _conditions(problem, family, axes, theta, others)
    sizes = np.linalg.norm(slope, axis=1)
    scores = np.linalg.solve(slope / sizes[:, None], (terms / sizes).T)
    meat = (scores * problem.layout.shares) @ scores.T / (criterion.factor * problem.n)
    own = slice(n_free, n_free + problem.q)
    return Sandwich(axes, meat[:n_free, :n_free]), Sandwich(lambda_axes, meat[own, own])


def _tilting_unknowns(problem: Problem, outer: float, theta: Array, multipliers: Array) -> Array:
    """Return mu, and the means of exp(v) and exp(outer v), which ETEL and ETHD also estimate."""
    average = problem.layout.average
    rows = problem.moments(theta)
    tilt = np.exp(rows @ multipliers)
    powered = np.exp(outer * rows @ multipliers)
    whitener = whitener_of((rows.T * (problem.layout.shares * tilt)) @ rows)
    difference = tilt / average(tilt) - powered / average(powered)
    mu = whitener.T @ whitener @ average(rows * difference[:, None])
    return np.concatenate([mu, [average(tilt), average(powered)]])


def _conditions(
    problem: Problem, family: Family, axes: Array, theta: Array, others: Array
) -> Array:
    """Return each row's term in the first-order conditions for theta and the other unknowns."""
    rows = problem.moments(theta)
    multipliers = others[: problem.q]
    v = rows @ multipliers
    derivatives = problem.derivatives(theta)
    if family.outer is None:
        # rho'(v) G_i'lambda for theta, and rho'(v) g_i for lambda.
        slopes = np.column_stack([derivative @ multipliers for derivative in derivatives]) @ axes
        return family.rho(v)[1][:, None] * np.hstack([slopes, rows])
    # mu is the multiplier on the condition that defines lambda.
    mu = others[problem.q : -2]
    mean_tilt, mean_powered = others[-2:]
    tilt = np.exp(v)
    powered = np.exp(family.outer * v)
    pull = tilt / mean_tilt - powered / mean_powered - tilt * (rows @ mu)
    slopes = np.column_stack([pull * (d @ multipliers) - tilt * (d @ mu) for d in derivatives])
    return np.column_stack(
        [
            slopes @ axes,
            tilt[:, None] * rows,
            pull[:, None] * rows,
            tilt - mean_tilt,
            powered - mean_powered,
        ]
    )
