"""The held-out score: roughly, minus the log of the estimate's mean squared error."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from skgmm._data.sample import Labels
from skgmm._numerics.linalg import (
    Array,
    column_norms,
    complement,
    null_directions,
    partial_whitener,
    pseudo_inverse,
    unit_diagonal,
)
from skgmm._problem.problem import Problem
from skgmm._problem.structure import HeldOut, Stage
from skgmm._problem.whittle import slow_coefficients

from .record import Record

# No part of a converged fit exceeds the cap, so even one failed fold in a thousand ranks last.
_CAP = 1e6
FAILURE = 1e10


class ScoreParts(NamedTuple):
    """The score is ``relevance`` less all the others."""

    relevance: float = 0.0
    noise: float = 0.0
    doubt: float = 0.0
    bias: float = 0.0
    miscalibration: float = 0.0
    failure: float = 0.0

    @property
    def score(self) -> float:
        return self.relevance - sum(self[1:])


def held_out_parts(record: Record, X: Any, others: Mapping[str, Any]) -> ScoreParts:
    """Score a fit on rows that it has not seen."""
    sample = record.read(X, others)
    if not record.converged or not np.isfinite(record.cov.std_errors).any():
        return ScoreParts(failure=FAILURE)
    sample = replace(sample, labels=Labels(order=record.labels.order), held_out=True)
    fit = record.bind(sample)
    for message in sample.warnings:
        warnings.warn(message, stacklevel=3)
    problem = fit.problem
    theta = record.theta
    if not np.isfinite(problem.mean(theta)).all():
        raise ValueError("At the estimate, the moments of these rows are not finite.")
    free = fit.region.basis(theta)
    total = record.n + problem.n
    p = len(theta)
    model = HeldOut([], np.ones(p, dtype=bool), np.eye(p))
    if problem.structure is not None:
        model = problem.structure.held_out(theta, record.jacobian)
    if model.stages:
        relevance, noise = _first_stage_parts(problem, model, free, 1 / total)
    else:
        relevance, noise = _precision(record, problem, model.focus, free), 0.0
    # What a learner misses stays in every column, where it passes for relevance while it biases
    # the estimate by a number of standard errors that grows with sqrt(N).
    noise += np.sqrt(total) / 2 * model.unlearned
    parts = (
        relevance,
        noise,
        _doubt(record, problem, free, total, model.stages),
        _bias(record, problem, free),
        _miscalibration(record, problem, model.instrumented),
    )
    return ScoreParts(*np.clip(np.nan_to_num(parts), -_CAP, _CAP).tolist())


def _span(columns: Array, units: Array | None = None) -> Array:
    """Return an orthonormal basis of the columns. Their ``units`` are by default their lengths."""
    if not columns.size:
        return columns[:, :0]
    units = column_norms(columns) if units is None else units
    left, values, _ = np.linalg.svd(columns / units, full_matrices=False)
    return left[:, values > 1e-9]


def _first_stage_parts(
    problem: Problem, model: HeldOut, free: Array, floor: float
) -> tuple[float, float]:
    """Return the relevance and the noise of moments that are instruments times residuals.

    Relevance is the sum of log r^2 over the canonical correlations between the slopes of the
    residuals and their first-stage predictions, both free of the exogenous slopes.
    """
    stages = model.stages
    sizes = [np.linalg.norm(stage.residuals) or 1.0 for stage in stages]
    pairs = list(zip(stages, sizes, strict=True))
    jacobian = np.vstack([stage.jacobian / size for stage, size in pairs])
    # Split the free directions into those that move no instrumented parameter, and the rest.
    moved = free[model.instrumented]
    exogenous = free @ null_directions(moved, 1e-10)
    directions = free @ _span(moved.T)
    directions = directions - exogenous @ pseudo_inverse(jacobian @ exogenous) @ (
        jacobian @ directions
    )

    slopes = np.vstack([stage.slopes @ directions / size for stage, size in pairs])
    predicted = np.vstack([s.instruments @ (s.jacobian @ directions) / size for s, size in pairs])
    # A direction that these rows lack says nothing. One that is not predicted gets the floor,
    # and so does one that is predicted with the wrong sign.
    actual = _span(slopes)
    correlations = np.zeros(actual.shape[1])
    found = np.linalg.svd(actual.T @ _span(predicted), compute_uv=False)
    correlations[: len(found)] = found
    agreement = actual.T @ predicted @ pseudo_inverse(slopes.T @ actual).T
    correlations[np.count_nonzero(np.linalg.eigvalsh(agreement + agreement.T) > 0) :] = 0
    relevance = np.log(np.maximum(correlations**2, floor)).sum()

    # Noise is log(1 - R^2). The instrumented slopes are fitted afresh by least squares, so that
    # it rewards good controls and cannot reward a slope that is biased towards OLS.
    noise = 0.0
    for stage, size in pairs:
        # Another equation's direction leaves only rounding error here, which its own length hides.
        refitted = _span(stage.slopes @ directions / size, column_norms(slopes))
        spare = problem.n - refitted.shape[1]
        if stage.outcome_variance > 0 and spare >= 2:
            left = stage.residuals - refitted @ (refitted.T @ stage.residuals)
            noise += np.log(max(left @ left * problem.n / spare / stage.outcome_variance, 1e-12))
    return float(relevance), float(noise)


def _precision(record: Record, problem: Problem, focus: Array, free: Array) -> float:
    """Return the mean log precision that the training rows' best combination of moments has here.

    With A = G'inverse(Gamma) from the training rows and H the held-out Jacobian, the variance is
    inverse(AH) A Gamma A' inverse(AH)'.
    """
    whitener = partial_whitener(record.iid)
    combination = _span(whitener @ record.jacobian @ free).T @ whitener  # so A Gamma A' = I
    # The weight of one training row keeps a parameter that these rows lack from dominating.
    jacobian = (problem.n * problem.jacobian(record.theta) + record.jacobian) / (problem.n + 1)
    errors = focus @ free @ pseudo_inverse(combination @ jacobian @ free)
    sizes = np.linalg.norm(errors, axis=1)
    errors = errors[sizes > 0]
    sizes = sizes[sizes > 0]
    if not len(sizes):
        return 0.0
    values = np.linalg.svd(errors / sizes[:, None], compute_uv=False)
    values = values[values > 1e-12]
    return float(-2 * (np.log(values).sum() / len(values) + np.log(sizes).mean()))


def _doubt(
    record: Record, problem: Problem, free: Array, total: float, stages: list[Stage]
) -> float:
    """Return log(1 + the Bayes factor against the moments), plus what no test could have shown.

    The factor comes from J on all the rows. Where nothing can be tested, the doubt is log(N) / 2.
    """
    share = record.n / total
    mean = share * record.mean + (1 - share) * problem.mean(record.theta)
    # Only the combinations of the moments that no parameter can move need a variance.
    # The Jacobian sets the units too, since a dummy for a single row has no variance.
    effects = record.jacobian * np.nan_to_num(record.cov.std_errors)
    sizes = column_norms(np.vstack([np.sqrt(np.abs(np.diag(record.omega))), effects.T]))
    slope = record.jacobian @ free / sizes[:, None]
    untouched = complement(slope / column_norms(slope)).T / sizes
    whitener = partial_whitener(untouched @ record.omega @ untouched.T)
    # With fewer clusters than restrictions, there is no J.
    if not len(whitener) or (len(whitener) < len(untouched) and record.tests["j"].reason):
        return float(np.log(total) / 2)
    j = total * np.sum((whitener @ untouched @ mean) ** 2)
    rejection = np.logaddexp(0, _log_bayes_factor(j, len(whitener), total))
    return float(rejection + np.log(total) / 2 * _untested_share(record, stages, total))


def _log_bayes_factor(statistic: float, df: int, total: float) -> float:
    """Return Schwarz's (z^2 - log N) / 2, for the chi-squared(1) value of the same p-value."""
    z = special.ndtri_exp(_log_chi2_tail(statistic, df) - np.log(2))
    return float(z**2 - np.log(total)) / 2


def _untested_share(record: Record, stages: list[Stage], total: float) -> float:
    """Return the chance that an endogenous column rests on one instrument, averaged over them.

    J cannot see a fault in that instrument, however many useless ones stand beside it.
    """
    instruments = [stage.excluded for stage in stages if stage.excluded is not None]
    chances = []
    for first_stage, excluded in zip(
        record.diagnostics.first_stages or [], instruments, strict=False
    ):
        if len(excluded) != len(first_stage.slopes):  # a slope that only these rows make exogenous
            continue
        for wald, df in first_stage.without_best_instrument(excluded):
            evidence = _log_bayes_factor(wald, df, total) if df and wald > 0 else -np.inf
            chances.append(special.expit(-evidence))
    return float(np.mean(chances)) if chances else 0.0


def _log_chi2_tail(statistic: float, df: int) -> float:
    """Return the log p-value, also where the p-value itself underflows."""
    if (pvalue := special.chdtrc(df, statistic)) > 1e-300:
        return float(np.log(pvalue))
    # The leading term of the incomplete gamma function: x^(a - 1) exp(-x) / Gamma(a).
    x = min(statistic, 1e300) / 2
    a = df / 2
    return float((a - 1) * np.log(x) - x - special.gammaln(a) - np.log1p(-(a - 1) / x))


def _bias(record: Record, problem: Problem, free: Array) -> float:
    """Return log(1 + K), for Kleibergen's statistic K = n d'inverse(G'inverse(Omega)G)d.

    With lambda = inverse(Omega) mean, d = G'lambda - Cov(G_i'lambda, g_i'lambda) is the slope of
    the CUE's criterion, which has no bias from the number of moments.
    """
    whitener = partial_whitener(record.omega)
    residual = whitener @ record.mean
    tilt = whitener.T @ residual
    shares = problem.layout.shares
    along = problem.moments(record.theta) @ tilt
    rounding = 1e-20 * shares @ along**2
    along = along - shares @ along
    slope = tilt @ record.jacobian
    if (variance := shares @ along**2) > rounding:
        # The regression on g_i'lambda comes from the held-out rows, and its variance from the fit.
        weights = (shares * along / variance)[None]
        regression = tilt @ problem.weighted_jacobians(record.theta, weights)[0]
        slope = slope - regression * (residual @ residual)
    # Where the covariance has lost a direction, as with a dummy for one row, K has none either.
    whitened = whitener @ record.jacobian @ free
    sizes = column_norms(whitened)
    bread = np.linalg.pinv(whitened / sizes, 1e-11) / sizes[:, None]
    return float(np.log1p(record.n * np.sum((slope @ free @ bread) ** 2)))


def _miscalibration(record: Record, problem: Problem, instrumented: Array) -> float:
    """Return half the squared log ratio of the influence functions' slow variance to the claimed.

    The ratio is a mean over uncorrelated combinations of the instrumented parameters, or else of
    all of them, so no rescaling or centring of the columns changes it.
    """
    if record.labels.clusters or not np.isfinite(record.sensitivity).all():
        return 0.0
    chosen = record.cov.std_errors > 0
    if (chosen & instrumented).any():
        chosen &= instrumented
    # With bread = L axes', the claimed covariance of inverse(L) theta is axes' meat axes.
    meat, scale = unit_diagonal(record.cov.meat)
    bread = record.cov.bread[chosen] * scale * np.sqrt(record.n)
    axes = _span(bread.T)
    variances, vectors = np.linalg.eigh(axes.T @ meat @ axes)
    claimed = variances > 1e-8  # a dummy for a single row has no variance
    whitener = (vectors[:, claimed] / np.sqrt(variances[claimed])).T
    influence = whitener @ pseudo_inverse(bread @ axes) @ record.sensitivity[chosen]
    slow = slow_coefficients(problem.moments(record.theta) @ influence.T, problem.layout)
    if not slow.any():
        return 0.0
    ratio = np.clip(np.mean(slow**2), 1 / record.n, record.n)  # the most that dependence can do
    # The log of a chi-squared(k) / k has the mean digamma(k / 2) - log(k / 2).
    half = slow.size / 2
    gap = np.log(ratio) - special.digamma(half) + np.log(half)
    # Each fold's rows train the other folds, so a long bandwidth seems to predict what it has
    # only memorised. Its noise is therefore charged directly.
    return float(gap**2 / 2 + _lag_noise(record))


def _lag_noise(record: Record) -> float:
    """Return the variance that lags or neighbours add to the log of an estimated variance."""
    if record.covariance_df is None or record.options.covariance.dependence == "independent":
        return 0.0
    return max(2 / record.covariance_df - 2 / (record.n - 1), 0.0)
