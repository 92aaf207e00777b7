"""Standard errors of 2SLS and OLS that allow for leverage: HC2, HC3, CR2 and CR3.

A row or cluster with high leverage pulls the fit towards itself, so its residuals are too small.
With H the hat matrix of the second stage, these standard errors multiply the residuals of each row
or cluster g by a power of inverse(I - H_gg).
"""

from __future__ import annotations

import numpy as np

from skgmm._engine.bound_fit import BoundFit
from skgmm._engine.method import Result
from skgmm._numerics.layout import Grouping
from skgmm._numerics.linalg import Array, Sandwich, invert_upper
from skgmm._problem.cluster_leverage import ClusterLeverage
from skgmm._problem.leave_out import LeaveOut
from skgmm._problem.problem import single_regression
from skgmm._problem.projector import Projector, dense
from skgmm._problem.regression import Regression
from skgmm.exceptions import CovarianceWarning

POWERS = {"hc2": 0.5, "hc3": 1.0, "cr2": 0.5, "cr3": 1.0}
_MAX_DUMMY_ENTRIES = 2**25  # the number of rows times the number of fixed effects
# Beyond these limits no ClusterLeverage is stored, and a joint test takes the smallest degrees of
# freedom among its coefficients.
_MAX_CLUSTERS = 200
_MAX_STORED_ENTRIES = 2**18


def independent_units(fit: BoundFit, what: str) -> tuple[Regression, Grouping | None]:
    """Return the linear equation, and its clusters or None.

    Raise an error that names the option ``what``, unless the fit is one unconstrained equation with
    independent rows or one-way clustering.
    """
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
    return "standard" if _is_too_costly(fit) else _best_at_any_cost(fit)


def _best_at_any_cost(fit: BoundFit) -> str:
    layout = fit.problem.layout
    if not fit.covariance.has_row_terms or len(layout.clusters) > 1:
        return "standard"
    if single_regression(fit.problem) is None or fit.region.equalities or fit.region.inequalities:
        return "standard"
    return "cr2" if layout.clusters else "hc2"


def _is_too_costly(fit: BoundFit) -> bool:
    """Tell whether many fixed effects cut across the clusters, which makes the leverages costly."""
    layout = fit.problem.layout
    return layout.n_rows * (layout.n_absorbed - layout.n_nested) > _MAX_DUMMY_ENTRIES


def warn_if_too_costly(fit: BoundFit) -> list[Warning]:
    """Return a warning if only their cost kept a calibrated fit from HC2 or CR2."""
    if (best := _best_at_any_cost(fit)) == "standard":
        return []
    message = (
        f"With so many fixed effects, calibrated=True approximates the leverages that {best!r} "
        f"works out. Pass cov_type={best!r} for the exact errors, which take longer."
    )
    return [CovarianceWarning(message)]


def correct(result: Result, cov_type: str) -> None:
    """Set the result's covariance to ``cov_type``, and the degrees of freedom of its t tests."""
    fit = result.fit
    theta = result.theta
    regression, clusters = independent_units(fit, f"cov_type={cov_type!r}")
    needs_clusters = cov_type.startswith("cr")
    has_clusters = clusters is not None
    if needs_clusters != has_clusters or not fit.covariance.has_row_terms:
        raise ValueError(
            "cov_type 'hc2' and 'hc3' go with RobustCovariance, and 'cr2' and 'cr3' with "
            f"ClusterCovariance; got {cov_type!r} with {fit.covariance.name}."
        )
    layout = fit.problem.layout
    equation = regression.equation
    # The projected regressors are QR, so the estimation error is inverse(R) Q' residuals.
    q_factor, r_factor = np.linalg.qr(-fit.problem.jacobian(theta))
    projected = regression.rows(equation.instruments @ q_factor)
    bread = invert_upper(r_factor)
    hat = Projector.on(projected) + regression.absorbed(clusters)
    blocks = LeaveOut(hat, clusters, layout.counts)
    weights = blocks.inflate(projected, POWERS[cov_type])
    scores = weights * regression.rows(equation.residual(theta)[:, None])
    if clusters is None:
        if layout.counts is not None:
            scores /= np.sqrt(layout.counts)[:, None]
        result.df = np.full(len(theta), layout.df_resid(len(theta)))
        if fit.calibrated and cov_type == "hc2":
            result.df = _hc2_df(blocks.leverages, weights @ bread.T, layout.counts)
    else:
        scores = clusters.sums(scores)
        result.df = np.full(len(theta), len(clusters) - 1.0)
        if cov_type == "cr2":
            result.df = np.array([_cr2_df(hat, weights @ row, clusters) for row in bread])
            result.leverage = _cluster_leverage(hat, weights, clusters, bread)
            result.bounds_joint_df = result.leverage is None
    result.cov = Sandwich(bread, scores.T @ scores)
    result.allows_for_leverage = True


def _cr2_df(hat: Projector, weights: Array, clusters: Grouping) -> float:
    """Return Satterthwaite's degrees of freedom of the sum over g of (w_g' residuals_g)^2.

    Under independent errors of equal variance, the terms w_g' residuals_g have the covariance
        C_gh = [g = h] w_g'w_g - w_g' H_gh w_h.
    The result is tr(C)^2 / tr(C^2) (Bell and McCaffrey 2002).
    """
    column = weights[:, None]
    variances = clusters.sums(weights**2) - hat.summed(column, clusters).diagonal()
    off_diagonal = hat.pair_sums(column, column, clusters)[0, 0]
    return float(variances.sum() ** 2 / (variances @ variances + off_diagonal))


def _hc2_df(leverages: Array, weights: Array, counts: Array | None) -> Array:
    """Return :func:`_cr2_df` for each column of weights, with each observation as a cluster.

    To save time, the off-diagonal entries of H are left out of tr(C^2). They would lower the result
    by about the share k / n, where k is the rank of H, so multiply by 1 - k / n instead.
    """
    counts = np.ones(len(weights)) if counts is None else counts
    variances = weights**2 * (np.maximum(1 - leverages, 0) / counts)[:, None]
    squares = counts @ variances**2
    df = (counts @ variances) ** 2 / np.where(squares > 0, squares, np.inf)
    rank = round(float(counts @ leverages))
    return np.maximum(df * (1 - rank / counts.sum()), 1)


def _cluster_leverage(
    hat: Projector, weights: Array, clusters: Grouping, bread: Array
) -> ClusterLeverage | None:
    """Return the sums that CR2 needs for joint tests; None if they are too large to store."""
    k = weights.shape[1]
    if len(clusters) > _MAX_CLUSTERS or len(clusters) * k * (k + hat.width) > _MAX_STORED_ENTRIES:
        return None
    # H = UU', where each term gives U the columns B chol(K).
    coordinates = [
        dense(
            term.basis() if term.middle is None else term.basis() @ np.linalg.cholesky(term.middle)
        )
        for term in hat.summed(weights, clusters).terms
    ]
    utw = np.hstack(coordinates).reshape(k, len(clusters), -1).transpose(1, 2, 0)
    return ClusterLeverage(clusters.cross_products(weights, weights), utw, bread)
