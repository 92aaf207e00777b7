"""LIML, Fuller's estimator and the k-class on a task."""

from __future__ import annotations

from typing import cast

import numpy as np

from .._core.linalg import Sandwich
from ..moments._linear_problem import LinearProblem
from ..solvers._kclass import explained_ratios, kclass
from ..solvers._minimize import Solution
from ._run_gmm import projected_j
from ._task import Estimate, Task


def run_kclass(task: Task, method: str, kappa: float, alpha: float) -> Estimate:
    problem = cast("LinearProblem", task.problem)
    equation, *others = problem.equations
    if others:
        raise ValueError(
            f"method={method!r} takes a single outcome. For several, use '2sls' or 'twostep'."
        )
    if method != "kclass":
        columns = np.column_stack(
            [equation.outcome, equation.regressors[:, list(equation.endogenous)]]
        )
        ratio = (
            explained_ratios(*problem.reduced_form(equation, columns)[:2])[0][0] if task.df else 0.0
        )
        spare = problem.n - problem.q - problem.n_absorbed
        if not ratio < 1e20 or spare <= 0:
            raise ValueError(f"method={method!r} is not defined for a perfect fit. Use '2sls'.")
        kappa = 1 + ratio - (alpha / spare if method == "fuller" else 0)

    # The instruments are orthonormal on the training data, but not on a resample.
    root, (instruments,) = problem.design.root, problem.compressed_instruments
    orthonormal, triangle = np.linalg.qr(instruments)
    regressors = root @ equation.regressors
    theta, bread = kclass(regressors, root @ equation.outcome, orthonormal, kappa)
    projection = np.linalg.solve(triangle, orthonormal.T @ regressors @ bread)
    residual, sensitivity = equation.residual(theta), -bread @ projection.T
    if task.covariance._constant_variance:
        omega = task.omega(theta)
        meat = np.eye(len(theta)) * omega[0, 0] / np.sum(instruments[:, 0] ** 2)
    elif method == "kclass":
        # A fixed kappa leaves part of the regressors in the estimating equation, even in the limit.
        mixed = (
            1 - kappa
        ) * equation.regressors @ bread + kappa * equation.instruments @ projection
        scores = problem.residual_problem(mixed, residual[:, None])
        meat = task.held(theta).omega_of(scores, np.zeros(0), len(theta))
    else:
        meat = projection.T @ task.omega(theta) @ projection
    if method == "kclass" and kappa != 1:
        sensitivity *= np.nan  # the estimate is no function of the moments alone
    label = {"liml": "LIML", "fuller": "Fuller", "kclass": "k-class"}[method]
    return Estimate(
        f"{label} (kappa = {kappa:.6g})",
        Solution(theta, 0.0),
        Sandwich(bread / np.sqrt(problem.n), meat),
        sensitivity,
        {"j": projected_j(task, theta)},
        extras={"kappa": kappa},
    )
