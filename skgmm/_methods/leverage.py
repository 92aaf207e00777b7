"""Errors of 2SLS and OLS that allow for leverage: HC2, HC3, CR2 and CR3.

Residuals are smallest where a row or cluster has pulled the fit towards itself. With H the hat
matrix of the second stage, these multiply each one's residuals by a power of inverse(I - H_gg).
"""

from __future__ import annotations

import numpy as np

from skgmm._engine.bound_fit import BoundFit
from skgmm._engine.method import Result
from skgmm._numerics.layout import Grouping
from skgmm._numerics.linalg import Sandwich, invert_upper
from skgmm._problem.problem import single_regression
from skgmm._problem.regression import Regression

POWERS = {"hc2": 0.5, "hc3": 1.0, "cr2": 0.5, "cr3": 1.0}
_MOST_DUMMIES = 2**25  # numbers in the columns of absorbed effects


def independent_units(fit: BoundFit, what: str) -> tuple[Regression, Grouping | None]:
    """Return the equation and its one way of clustering, if any. Refuse all other fits."""
    regression = single_regression(fit.problem)
    if regression is None or fit.region.equalities or fit.region.inequalities:
        raise ValueError(f"{what} is for one linear equation, without constraints.")
    clusters = fit.problem.layout.clusters
    if fit.covariance.dependence not in ("independent", "clustered") or len(clusters) > 1:
        raise ValueError(
            f"{what} needs rows or clusters that are independent. Use RobustCovariance, or "
            "ClusterCovariance with one column of labels."
        )
    return regression, clusters[0] if clusters else None


def best_for(fit: BoundFit) -> str:
    """Return "hc2" or "cr2" if this fit can have them at a modest cost, and else "standard"."""
    layout = fit.problem.layout
    if not fit.covariance.has_row_terms or len(layout.clusters) > 1:
        return "standard"
    if single_regression(fit.problem) is None or fit.region.equalities or fit.region.inequalities:
        return "standard"
    # Absorbed effects that cut across the clusters may have to become dense columns.
    if layout.n_rows * (layout.n_absorbed - layout.n_nested) > _MOST_DUMMIES:
        return "standard"
    return "cr2" if layout.clusters else "hc2"


def correct(result: Result, cov_type: str) -> None:
    """Give the result these errors, and the degrees of freedom of each t test."""
    fit = result.fit
    theta = result.theta
    regression, clusters = independent_units(fit, f"cov_type={cov_type!r}")
    if cov_type.startswith("cr") == (clusters is None) or not fit.covariance.has_row_terms:
        raise ValueError(
            "cov_type 'hc2' and 'hc3' go with RobustCovariance, and 'cr2' and 'cr3' with "
            f"ClusterCovariance; got {cov_type!r} with {fit.covariance.name}."
        )
    layout = fit.problem.layout
    equation = regression.equation
    # The fitted regressors are QR, so the error of the estimate is inverse(R) Q' residuals.
    rotation, triangle = np.linalg.qr(-fit.problem.jacobian(theta))
    fitted = regression.rows(equation.instruments @ rotation)
    bread = invert_upper(triangle)
    hat = regression.absorbed(clusters).also(fitted)
    weights = hat.inflate(fitted, POWERS[cov_type], clusters, layout.counts)
    scores = weights * regression.rows(equation.residual(theta)[:, None])
    if clusters is None:
        if layout.counts is not None:
            scores /= np.sqrt(layout.counts)[:, None]
        result.df = np.full(len(theta), layout.df_resid(len(theta)))
        if fit.calibrated and cov_type == "hc2":
            result.df = hat.row_degrees_of_freedom(weights @ bread.T, layout.counts)
    else:
        scores = clusters.sums(scores)
        result.df = np.full(len(theta), len(clusters) - 1.0)
        if cov_type == "cr2":
            result.df = np.array([hat.satterthwaite(weights @ row, clusters) for row in bread])
            result.leverage = hat.cluster_leverage(weights, clusters, bread)
    result.cov = Sandwich(bread, scores.T @ scores)
    result.allows_for_leverage = True
