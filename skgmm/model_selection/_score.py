"""The held-out moment log score."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._core.linalg import NotPositiveDefiniteError
from .._core.problem import Problem
from .._core.whittle import log_density, slow_variation

if TYPE_CHECKING:
    from ..estimators._result import Result


def moment_log_score(result: Result, problem: Problem) -> float:
    """Score a fit on the moments of held-out rows. The formula is in doc/tuning.rst."""
    covariance, n, mean = result.covariance, problem.n, problem.mean(result.theta)
    if not np.isfinite(result.cov.matrix).all():
        raise NotPositiveDefiniteError(
            "The score needs standard errors, and this fit has none. See summary()."
        )
    if not np.isfinite(mean).all():
        raise ValueError("At the estimate, the moments of these rows are not finite.")
    forecast = result.omega + n * result.cov.mapped(result.jacobian).matrix
    root, iid_root, forecast_root = (
        covariance._whitener(matrix, result.basis, result.moment_names, result.n)
        for matrix in (result.omega, result.iid, forecast)
    )
    score = log_density(np.sqrt(n) * mean[None], forecast_root) - np.log(np.diag(iid_root)).sum()
    score += np.log(n) / 2 * np.log1p(problem.q - result.n_free)
    if covariance._scores_slow_variation:
        score += slow_variation(problem.moments(result.theta), problem.layout, root, iid_root)
    return float(score)
