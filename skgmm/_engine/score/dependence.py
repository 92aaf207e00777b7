"""The part of the score that charges for standard errors that misjudge dependence between rows."""

from __future__ import annotations

import numpy as np
from scipy import special

from skgmm._engine.record import Record
from skgmm._numerics.linalg import Array, orthonormal_span, pseudo_inverse, unit_diagonal
from skgmm._problem.problem import Problem
from skgmm._problem.whittle import regional_coefficients, slow_coefficients


def miscalibration(record: Record, problem: Problem, instrumented: Array) -> float:
    """Return half the squared log of the dependence that held-out rows show, over that claimed.

    Dependence is the factor by which the variance of an estimate exceeds that for independent rows.
    The fit claims a factor. The held-out influence functions show one, as the variance of their
    slow movements over the variance of single rows. Both are ratios, so a change of variance
    between the folds cancels.
    """
    if record.labels.clusters or not np.isfinite(record.sensitivity).all():
        return 0.0
    free = record.cov.std_errors > 0
    maps = [_influence(record, free & instrumented if (free & instrumented).any() else free)]
    # A few large values of an instrument can hide the dependence in an influence function. The
    # moment of an intercept is the error itself, which still shows it.
    for name, column in zip(record.moment_names, record.basis.T, strict=True):
        if name == "intercept" and (variance := column @ record.omega @ column) > 0:
            maps.append(column[None] / np.sqrt(variance))
    gaps = np.array([_log_gap(record, problem, influence) for influence in maps])
    if np.isnan(gaps).all():
        return 0.0
    # Each fold's rows train the other folds, so a long bandwidth seems to predict what it has
    # only memorised. Its noise is therefore charged directly.
    return float(np.nanmean(gaps**2) / 2 + _noise(record))


def _log_gap(record: Record, problem: Problem, influence: Array) -> float:
    """Return log(shown / claimed dependence), or NaN if the rows show nothing.

    ``influence`` maps the moments to combinations that each have the claimed variance 1.
    """
    rows = problem.moments(record.theta) @ influence.T
    rows = rows - problem.layout.average(rows)
    independent = np.einsum("ij,jk,ik->i", influence, record.iid, influence)
    rows = rows[:, independent > 0] / np.sqrt(independent[independent > 0])
    claimed = 1 / independent[independent > 0]  # each claimed variance is 1
    # Give single rows the variance 1. The symmetric root does so without turning the directions.
    variances, axes = np.linalg.eigh(rows.T @ problem.layout.totals(rows) / problem.n)
    varies = variances > 1e-12 * variances.max(initial=1.0)
    rows = rows @ (axes[:, varies] / np.sqrt(variances[varies])) @ axes[:, varies].T
    if record.options.covariance.dependence == "spatial" and problem.layout.columns:
        slow = regional_coefficients(rows, np.hstack(list(problem.layout.columns.values())))
        claimed = np.maximum(1 + (claimed - 1) * _thinning(record, problem), 1 / record.n)
    else:
        slow = slow_coefficients(rows, problem.layout)
    if not slow.any():
        return np.nan
    # No dependence can change a variance by more than a factor of n.
    count = len(slow) * np.count_nonzero(varies)
    ratio = np.clip(np.sum(slow**2 / claimed) / count, 1 / record.n, record.n)
    # The log of a chi-squared(k) / k has the mean digamma(k / 2) - log(k / 2).
    half = count / 2
    return float(np.log(ratio) - special.digamma(half) + np.log(half))


def _influence(record: Record, chosen: Array) -> Array:
    """Return the map from moments to uncorrelated influence functions of claimed variance 1.

    They are combinations of the chosen parameters, so no rescaling or centring of the columns
    changes the score.
    """
    # With bread = L axes', the claimed covariance of inverse(L) theta is axes' meat axes.
    meat, scale = unit_diagonal(record.cov.meat)
    bread = record.cov.bread[chosen] * scale * np.sqrt(record.n)
    axes = orthonormal_span(bread.T)
    variances, vectors = np.linalg.eigh(axes.T @ meat @ axes)
    positive = variances > 1e-8  # a dummy for a single row has no variance
    whitener = (vectors[:, positive] / np.sqrt(variances[positive])).T
    influence = whitener @ pseudo_inverse(bread @ axes) @ record.sensitivity[chosen]
    # Turn them so that they are uncorrelated under independence too, which fixes their directions.
    return np.linalg.eigh(influence @ record.iid @ influence.T)[1].T @ influence


def _thinning(record: Record, problem: Problem) -> float:
    """Return how many neighbours a held-out row has, for each that a training row has.

    A random fold is a thinner sample of the same map, and so shows less of the dependence.
    """
    df = record.options.covariance.degrees_of_freedom(problem.layout, record.moment_names)
    if df is None or record.covariance_df is None:
        return 1.0
    held_out = (problem.n - 1) / df - 1
    training = (record.n - 1) / record.covariance_df - 1
    return float(np.clip(held_out / training, 0, 1)) if training > 1e-6 else 1.0


def _noise(record: Record) -> float:
    """Return the variance that lags or neighbours add to the log of an estimated variance."""
    if record.covariance_df is None or record.options.covariance.dependence == "independent":
        return 0.0
    return max(2 / record.covariance_df - 2 / (record.n - 1), 0.0)
