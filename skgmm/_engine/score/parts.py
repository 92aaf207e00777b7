"""The parts of the score, and those of them that measure precision: relevance, noise and bias."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from skgmm._engine.accuracy import many_instrument_distortions
from skgmm._engine.persistence import dependence_factor
from skgmm._engine.record import Record
from skgmm._numerics.linalg import (
    Array,
    column_norms,
    null_directions,
    orthonormal_span,
    partial_whitener,
    pseudo_inverse,
)
from skgmm._problem.problem import Problem
from skgmm._problem.structure import HeldOut
from skgmm._typing import TableLike

from .dependence import fit_autoregressions, miscalibration
from .doubt import doubt

# Each part of a converged fit is clipped to +-_CAP. FAILURE is so much larger that a candidate with
# even one failed fold in a thousand ranks last.
_CAP = 1e6
FAILURE = 1e10


class ScoreParts(NamedTuple):
    """The terms of score = relevance - noise - doubt - bias - miscalibration - failure."""

    relevance: float = 0.0
    noise: float = 0.0
    doubt: float = 0.0
    bias: float = 0.0
    miscalibration: float = 0.0
    failure: float = 0.0

    @property
    def score(self) -> float:
        return self.relevance - sum(self[1:])


def held_out_parts(record: Record, X: TableLike, others: Mapping[str, Any]) -> ScoreParts:
    """Return the parts of a fit's score on held-out rows.

    ``others`` maps the names of the other data arguments, such as "y", to their values. Throughout
    the score, N is the number of training and held-out rows together.
    """
    sample = record.read(X, others)
    if not record.converged or not np.isfinite(record.cov.std_errors).any():
        return ScoreParts(failure=FAILURE)
    sample = replace(sample, labels=replace(record.labels, clusters=()), held_out=True)
    fit = record.bind(sample)
    for message in sample.warnings:
        warnings.warn(message, stacklevel=3)
    problem = fit.problem
    theta = record.theta
    if not np.isfinite(problem.mean(theta)).all():
        raise ValueError("At the estimate, the moments of these rows are not finite.")
    free_basis = fit.region.basis(theta)
    n_total = record.n + problem.n
    p = len(theta)
    model = HeldOut([], np.ones(p, dtype=bool), np.eye(p))
    if problem.structure is not None:
        model = problem.structure.held_out(theta, record.jacobian)
    if model.stages:
        relevance, noise = _first_stage_parts(problem, model, free_basis, 1 / n_total)
    else:
        relevance, noise = _precision(record, problem, model.focus, free_basis), 0.0
    # Any effect of the controls that a learner misses stays in every partialled-out column. There
    # it is mistaken for relevance, and it biases the estimate by a number of standard errors that
    # grows with sqrt(N). So charge sqrt(N) / 2 times the sum of the learners' log(1 - R^2).
    noise += np.sqrt(n_total) / 2 * model.unlearned
    autoregressions = fit_autoregressions(record, problem, model.instrumented)
    parts = (
        relevance,
        noise,
        doubt(record, problem, free_basis, n_total, model.stages),
        _bias(record, problem, free_basis, autoregressions),
        miscalibration(record, problem, model.instrumented, autoregressions),
    )
    return ScoreParts(*np.clip(np.nan_to_num(parts), -_CAP, _CAP).tolist())


def _first_stage_parts(
    problem: Problem, model: HeldOut, free_basis: Array, floor: float
) -> tuple[float, float]:
    """Return the relevance and the noise of moments that are instruments times residuals.

    The slopes are the derivatives of the residuals in theta: minus the regressors, in a linear
    model. With the exogenous slopes partialled out,

        relevance = sum over j of log(max(r_j^2, floor)),
        noise     = sum over the equations of log(1 - R^2).

    The r_j are the canonical correlations between the held-out slopes and their first-stage
    predictions, whose coefficients come from the training rows. R^2 is the share of the outcome's
    variance that the equation explains on the held-out rows. The columns of ``free_basis`` span the
    directions of theta that the constraints leave free.
    """
    stages = model.stages
    # Divide each equation by the norm of its residuals, so that its units do not matter.
    residual_norms = [np.linalg.norm(stage.residuals) or 1.0 for stage in stages]
    stages_and_norms = list(zip(stages, residual_norms, strict=True))
    jacobian = np.vstack([stage.jacobian / norm for stage, norm in stages_and_norms])
    # Split the free directions into those that move no instrumented parameter, and the rest.
    instrumented_part = free_basis[model.instrumented]
    exogenous = free_basis @ null_directions(instrumented_part, 1e-10)
    directions = free_basis @ orthonormal_span(instrumented_part.T)
    # Partial out the exogenous slopes, with the coefficients of the training rows.
    overlap = exogenous @ pseudo_inverse(jacobian @ exogenous) @ (jacobian @ directions)
    directions = directions - overlap

    slopes = np.vstack([stage.slopes @ directions / norm for stage, norm in stages_and_norms])
    predicted = np.vstack(
        [s.instruments @ (s.jacobian @ directions) / norm for s, norm in stages_and_norms]
    )
    # The canonical correlations are the cosines of the angles between the two column spaces. A
    # direction in which the held-out slopes are all zero carries no information, and is left out.
    slope_basis = orthonormal_span(slopes)
    correlations = np.zeros(slope_basis.shape[1])
    cosines = np.linalg.svd(slope_basis.T @ orthonormal_span(predicted), compute_uv=False)
    correlations[: len(cosines)] = cosines
    # Canonical correlations have no sign. ``agreement`` maps the slopes to their predictions, and
    # is the identity if the predictions are perfect. Keep one correlation for each positive
    # eigenvalue of its symmetric part. The rest count as wrongly signed, and get the floor.
    agreement = slope_basis.T @ predicted @ pseudo_inverse(slopes.T @ slope_basis).T
    n_right_sign = np.count_nonzero(np.linalg.eigvalsh(agreement + agreement.T) > 0)
    correlations[n_right_sign:] = 0
    relevance = np.log(np.maximum(correlations**2, floor)).sum()

    # The coefficients of the instrumented slopes are refitted here by least squares. The noise then
    # rewards good controls, and cannot reward an estimate that is biased towards OLS.
    noise = 0.0
    for stage, norm in stages_and_norms:
        # A direction that belongs to another equation gives a column of rounding error here. Scaled
        # by its own norm, that column would look real, so use the norms over all the equations.
        regressor_basis = orthonormal_span(stage.slopes @ directions / norm, column_norms(slopes))
        residual_df = problem.n - regressor_basis.shape[1]
        if stage.outcome_variance > 0 and residual_df >= 2:
            residuals = stage.residuals - regressor_basis @ (regressor_basis.T @ stage.residuals)
            residual_variance = residuals @ residuals * problem.n / residual_df
            noise += np.log(max(residual_variance / stage.outcome_variance, 1e-12))
    return float(relevance), float(noise)


def _precision(record: Record, problem: Problem, focus: Array, free_basis: Array) -> float:
    """Return the relevance of a model without first stages: a mean log precision.

    The training rows give the Jacobian G, the covariance Gamma of independent moments, and so the
    best combination of the moments, A = G' inverse(Gamma). With H the held-out Jacobian and
    F = ``focus``, the k combinations F theta have the variance

        V = F inverse(AH) A Gamma A' inverse(AH)' F'.

    The result is -log det(V) / k. Combinations without variance are left out.
    """
    whitener = partial_whitener(record.iid)
    # V depends only on the row space of A, so choose the A for which A Gamma A' = I.
    combination = orthonormal_span(whitener @ record.jacobian @ free_basis).T @ whitener
    # Mix in the training Jacobian with the weight of one row. Otherwise a parameter that does not
    # affect any held-out row would dominate the result.
    jacobian = (problem.n * problem.jacobian(record.theta) + record.jacobian) / (problem.n + 1)
    variance_root = focus @ free_basis @ pseudo_inverse(combination @ jacobian @ free_basis)
    std_devs = np.linalg.norm(variance_root, axis=1)
    variance_root = variance_root[std_devs > 0]
    std_devs = std_devs[std_devs > 0]
    if not len(std_devs):
        return 0.0
    # log det(V) = log det(correlation matrix) + the sum of the log variances.
    singular_values = np.linalg.svd(variance_root / std_devs[:, None], compute_uv=False)
    singular_values = singular_values[singular_values > 1e-12]
    mean_log_singular_value = np.log(singular_values).sum() / len(singular_values)
    return float(-2 * (mean_log_singular_value + np.log(std_devs).mean()))


def _bias(
    record: Record, problem: Problem, free_basis: Array, autoregressions: dict[int, Array]
) -> float:
    """Return log(1 + K), where K is Kleibergen's statistic at the estimate.

    With gbar the mean of the training moments and G their Jacobian,

        lambda = inverse(Omega) gbar,
        d = G'lambda - Cov(G_i'lambda, g_i'lambda),
        K = n d' inverse(G' inverse(Omega) G) d.

    d is half the gradient of the criterion of the CUE, which has no bias from the number of
    moments. So K is about the squared distance from the CUE, in standard errors.
    """
    if record.keeps_factors and record.accuracy is not None:
        # The moments are only a stand-in for the dummies of a factor. In place of K, use the sum of
        # the squared biases in standard errors, which approximates K.
        biases, _ = many_instrument_distortions(record)
        return float(np.log1p(np.sum(biases**2)))
    omega = record.omega
    is_series = bool(autoregressions) and record.options.covariance.dependence == "serial"
    one_row_a_period = is_series and problem.layout.timeline.n_observed == problem.layout.n_rows
    if one_row_a_period and not record.options.method.estimates_weight:
        # This estimate is the same for every bandwidth, and so must its bias be. The noise in a
        # long bandwidth's Omega would pass for bias.
        omega = record.iid * np.mean([dependence_factor(a) for a in autoregressions.values()])
    whitener = partial_whitener(omega)
    whitened_mean = whitener @ record.mean
    lambda_ = whitener.T @ whitened_mean
    shares = problem.layout.shares
    projections = problem.moments(record.theta) @ lambda_  # g_i'lambda
    rounding = 1e-20 * shares @ projections**2
    projections = projections - shares @ projections
    gradient = lambda_ @ record.jacobian
    if (variance := shares @ projections**2) > rounding:
        # Cov(G_i'lambda, g_i'lambda) = b Var(g_i'lambda). The regression coefficients b come from
        # the held-out rows. The variance, lambda' Omega lambda, comes from the fit.
        weights = (shares * projections / variance)[None]
        coefficients = lambda_ @ problem.weighted_jacobians(record.theta, weights)[0]
        gradient = gradient - coefficients * (whitened_mean @ whitened_mean)
    # K leaves out any direction in which Omega is singular, as with a dummy for a single row.
    whitened_jacobian = whitener @ record.jacobian @ free_basis
    norms = column_norms(whitened_jacobian)
    bread = np.linalg.pinv(whitened_jacobian / norms, 1e-11) / norms[:, None]
    return float(np.log1p(record.n * np.sum((gradient @ free_basis @ bread) ** 2)))
