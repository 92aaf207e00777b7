"""The part of the score that charges for standard errors that misjudge dependence between rows."""

from __future__ import annotations

import numpy as np
from scipy import special

from skgmm._engine.accuracy import measure_lags, moment_series
from skgmm._engine.persistence import captured_share
from skgmm._engine.record import Record
from skgmm._engine.size import actual_size, free_slopes
from skgmm._numerics.linalg import Array, orthonormal_span, pseudo_inverse, unit_diagonal
from skgmm._problem.hypothesis import ScalarVariance, critical
from skgmm._problem.problem import Problem
from skgmm._problem.whittle import regional_coefficients


def fit_autoregressions(record: Record, problem: Problem, instrumented: Array) -> dict[int, Array]:
    """Return an autoregression of the influence function of each parameter of interest.

    Those are the ``instrumented`` parameters, or else all the slopes. ``problem`` holds the
    held-out rows. The result is empty if the rows have no order in time.
    """
    layout = problem.layout
    is_in_time = layout.sequential and layout.counts is None and not record.labels.clusters
    if not is_in_time or _is_in_space(record, problem) or not np.isfinite(record.sensitivity).all():
        return {}
    influence = np.tensordot(record.sensitivity, moment_series(problem, record.theta), 1)
    products = measure_lags(problem, influence)
    # One fold is too short to show slow dependence, and may lack the volatile periods that make up
    # most of the variance. So add the training rows, if the fit measured them.
    if record.accuracy is not None and record.accuracy.lag_products is not None:
        products = products.pooled(record.accuracy.lag_products)
    slopes = free_slopes(record)
    chosen = slopes & instrumented if (slopes & instrumented).any() else slopes
    return {j: products.autoregress(j, int(chosen.sum())) for j in np.flatnonzero(chosen).tolist()}


def _is_in_space(record: Record, problem: Problem) -> bool:
    return record.options.covariance.dependence == "spatial" and bool(problem.layout.columns)


def miscalibration(
    record: Record, problem: Problem, instrumented: Array, autoregressions: dict[int, Array]
) -> float:
    """Return the charge for intervals that misjudge dependence. Clusters are taken on trust."""
    if autoregressions:
        # Take the worst interval. A mean would let irrelevant controls outvote the regressor.
        return max(_charge_in_time(record, *item) for item in autoregressions.items())
    is_usable = not record.labels.clusters and np.isfinite(record.sensitivity).all()
    if not is_usable or not _is_in_space(record, problem):
        return 0.0
    free = record.cov.std_errors > 0
    chosen = free & instrumented if (free & instrumented).any() else free
    return _charge_in_space(record, problem, chosen)


def _charge_in_time(record: Record, position: int, autoregression: Array) -> float:
    """Return the charge for the coverage and the length of one parameter's 95% interval.

    The autoregression says which share c of the long-run variance the covariance captures. With the
    fit's critical value t, the charge is

        max(log(size / 5%), 0) + log(t sqrt(max(c, 1)) / 1.96) / 2.

    The size is how often the interval misses. The second term is for its needless length. That term
    is halved because the predicted size is on the low side: it assumes normal moments, and a known
    autoregression.
    """
    captured = max(captured_share(record, autoregression), 0.0)
    # For independent rows, the noise in a covariance is small, and is not about dependence.
    allows_for_lags = record.options.covariance.dependence != "independent"
    df = float(record.df[position]) if allows_for_lags else np.inf
    squared_t = critical(0.95, 1, df)
    if allows_for_lags and not record.calibrated and record.covariance_df is not None:
        q = record.tests["j"].df if record.options.method.estimates_weight else 0
        size = actual_size(record, captured, 1, q, np.inf, df, record.n_free)
    else:
        size = float(ScalarVariance(df).pvalues(captured * squared_t, 1))
    length = np.sqrt(squared_t * max(captured, 1.0) / critical(0.95, 1, np.inf))
    return float(np.log(max(size / 0.05, 1.0)) + np.log(length) / 2)


def _charge_in_space(record: Record, problem: Problem, chosen: Array) -> float:
    """Return the charge for a mismatch between the claimed and the observed spatial dependence.

    Dependence is the factor by which the variance of an estimate exceeds its variance under
    independent rows. The fit's standard errors claim one such factor. The held-out influence
    functions give an observed factor: their variance by region over the variance of single rows.
    Both factors are ratios, so a change of variance between the folds cancels. The charge is

        mean(log(observed / claimed)^2) / 2 + Var(log of the estimated variance).

    The mean is over the comparisons: one for the parameters, and one for the intercept's moment if
    there is one. The last term counts only the variance that neighbours add.
    """
    influence_maps = [_influence_map(record, chosen)]
    # A few large values of an instrument can hide the dependence in an influence function. The
    # moment of an intercept is the error itself, which still shows it.
    for name, column in zip(record.moment_names, record.basis.T, strict=True):
        if name == "intercept" and (variance := column @ record.omega @ column) > 0:
            influence_maps.append(column[None] / np.sqrt(variance))
    log_ratios = np.array(
        [_log_dependence_ratio(record, problem, influence) for influence in influence_maps]
    )
    if np.isnan(log_ratios).all():
        return 0.0
    # The held-out rows of one fold are training rows of the others, so a wide cutoff can seem to
    # predict dependence that it has only memorised. Its sampling noise is therefore charged
    # directly.
    return float(np.nanmean(log_ratios**2) / 2 + _log_variance_noise(record))


def _log_dependence_ratio(record: Record, problem: Problem, influence: Array) -> float:
    """Return log(observed / claimed dependence), or NaN if the rows cannot measure dependence.

    ``influence`` maps the moments to combinations that each have the claimed variance 1.
    """
    rows = problem.moments(record.theta) @ influence.T
    rows = rows - problem.layout.average(rows)
    iid_variances = np.einsum("ij,jk,ik->i", influence, record.iid, influence)
    rows = rows[:, iid_variances > 0] / np.sqrt(iid_variances[iid_variances > 0])
    claimed = 1 / iid_variances[iid_variances > 0]  # claimed variance / iid variance
    # Whiten the rows, so that their low-frequency variance is the observed dependence. The
    # symmetric square root does not rotate the columns, so each still matches its entry of
    # ``claimed``.
    variances, axes = np.linalg.eigh(rows.T @ problem.layout.totals(rows) / problem.n)
    varies = variances > 1e-12 * variances.max(initial=1.0)
    rows = rows @ (axes[:, varies] / np.sqrt(variances[varies])) @ axes[:, varies].T
    low_frequency = regional_coefficients(rows, np.hstack(list(problem.layout.columns.values())))
    # Dependence in excess of 1 is proportional to the number of neighbours that a row has.
    claimed = np.maximum(1 + (claimed - 1) * _neighbour_ratio(record, problem), 1 / record.n)
    if not low_frequency.any():
        return np.nan
    # No dependence can change a variance by more than a factor of n.
    df = len(low_frequency) * np.count_nonzero(varies)
    ratio = np.clip(np.sum(low_frequency**2 / claimed) / df, 1 / record.n, record.n)
    # Remove the bias of the log:
    #     E[log(chi-squared(k) / k)] = digamma(k / 2) - log(k / 2).
    half_df = df / 2
    return float(np.log(ratio) - special.digamma(half_df) + np.log(half_df))


def _influence_map(record: Record, chosen: Array) -> Array:
    """Return the map from moments to uncorrelated influence functions of claimed variance 1.

    The influence functions are those of linear combinations of the parameters in the mask
    ``chosen``. Whitening them makes the score invariant to rescaling or centring the columns of X.
    """
    # With bread = L axes', the claimed covariance of inverse(L) theta is axes' meat axes.
    meat, scale = unit_diagonal(record.cov.meat)
    bread = record.cov.bread[chosen] * scale * np.sqrt(record.n)
    axes = orthonormal_span(bread.T)
    variances, vectors = np.linalg.eigh(axes.T @ meat @ axes)
    positive = variances > 1e-8  # a dummy for a single row has no variance
    whitener = (vectors[:, positive] / np.sqrt(variances[positive])).T
    influence = whitener @ pseudo_inverse(bread @ axes) @ record.sensitivity[chosen]
    # Whitening is unique only up to a rotation. Choose the rotation that also makes the influence
    # functions uncorrelated under independent rows.
    rotation = np.linalg.eigh(influence @ record.iid @ influence.T)[1]
    return rotation.T @ influence


def _neighbour_ratio(record: Record, problem: Problem) -> float:
    """Return the neighbours per held-out row over the neighbours per training row, at most 1.

    A random fold is a sparser sample of the same area, and so shows less of the dependence.
    """
    df = record.options.covariance.degrees_of_freedom(problem.layout, record.moment_names)
    if df is None or record.covariance_df is None:
        return 1.0
    # With m neighbours per row, the covariance has about (n - 1) / (1 + m) degrees of freedom.
    held_out_neighbours = (problem.n - 1) / df - 1
    training_neighbours = (record.n - 1) / record.covariance_df - 1
    if training_neighbours > 1e-6:
        return float(np.clip(held_out_neighbours / training_neighbours, 0, 1))
    return 1.0


def _log_variance_noise(record: Record) -> float:
    """Return the variance that neighbours add to the log of an estimated variance."""
    if record.covariance_df is None:
        return 0.0
    # The log of a variance with df degrees of freedom has a variance of about 2 / df. Independent
    # rows have df = n - 1.
    return max(2 / record.covariance_df - 2 / (record.n - 1), 0.0)
