"""The J test and first-stage tests when the instruments are the dummies of a large factor.

These tests avoid any q x q matrix. Each is a Wald statistic for the null that the instruments Z do
not predict a target t, given the residuals e:

    t'Z inverse(V) Z't,    where    V = Z' diag(e) K diag(e) Z.

K is the covariance's n x n kernel: for clusters, K_ij = 1 if rows i and j share a cluster. Z is the
sparse matrix of dummies, with the controls partialled out. A product with V takes only a few passes
over the rows, so conjugate gradients solve for inverse(V) Z't.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from skgmm._numerics.layout import Grouping
from skgmm._numerics.linalg import Array, orthonormal_span
from skgmm._problem.first_stage import STATISTICS, Contrast, FactorFirstStage, FirstStage
from skgmm._problem.hypothesis import HypothesisTest, chi2_test, unavailable
from skgmm._problem.projector import Projector
from skgmm._problem.regression import MOST_EXPANDED, Regression

from .bound_fit import BoundFit

# The limit on conjugate-gradient iterations with more than MOST_EXPANDED instruments, where a fit
# must stay quick. With fewer instruments, the solver gets four more iterations for each.
_BASE_ITERATIONS = 150


class _Unavailable(ValueError):
    """The statistic cannot be computed, for the reason in the message."""


def factor_j(
    fit: BoundFit, regression: Regression, theta: Array, directions: Array
) -> HypothesisTest:
    """Return the J test of the instruments that are orthogonal to ``directions``, the Jacobian."""
    equation = regression.equation
    df = regression.n_excluded - len(equation.endogenous)
    if not df:
        return chi2_test("J test", 0.0, 0)
    residuals = regression.rows(equation.residual(theta)[:, None])[:, 0]
    predicted = equation.instruments @ orthonormal_span(directions)
    try:
        if fit.problem.exact_equations(theta).any():
            raise _Unavailable("The model fits the data perfectly.")
        error_covariance = _error_covariance(fit, residuals, len(theta), fit.omega(theta)[0, 0])
        # The efficient weighting matrix inverts the covariance of all the moments.
        n_moments = equation.n_exogenous + regression.n_excluded
        untested = regression.rows(predicted)
        statistic = _wald(regression, residuals, error_covariance, untested, n_moments)
    except _Unavailable as error:
        return unavailable("J test", df, str(error))
    return chi2_test("J test", statistic, df)


def factor_first_stage(
    fit: BoundFit, regression: Regression, stage: FirstStage, errors: Array
) -> FactorFirstStage:
    """Return the first stage on all the dummies.

    ``stage`` is the first stage on the fitted values that stand in for the dummies, and ``errors``
    are its residuals, as coefficients on the columns of the data.
    """
    equation = regression.equation
    layout = fit.problem.layout
    n_parameters = equation.n_exogenous + regression.n_excluded
    df_resid = layout.df_resid(n_parameters)
    controls, excluded = np.split(
        regression.rows(equation.instruments), [equation.n_exogenous], axis=1
    )
    residuals = regression.rows(errors)
    # Under constant variance, the covariance of the first-stage errors is all that is needed. Any
    # other covariance works from the residuals, and is spared this pass over the data.
    sigma = np.full((len(stage.names), len(stage.names)), np.nan)
    if fit.covariance.constant_variance:
        one_instrument = equation.instruments[:, [equation.n_exogenous]]
        sigma = fit.omega_of(regression.residual_problem(one_instrument, errors), n_parameters)
    failures = []

    def wald(contrast: Contrast) -> float:
        slopes = stage.slopes @ contrast.direction
        if stage.is_exact(contrast.errors, slopes):
            return np.inf
        untested = np.hstack([controls, excluded @ orthonormal_span(contrast.untested)])
        df = regression.n_excluded - contrast.untested.shape[1]
        variance = contrast.errors @ sigma @ contrast.errors
        try:
            covariance = _error_covariance(fit, residuals @ contrast.errors, n_parameters, variance)
            return _wald(regression, excluded @ slopes, covariance, untested, df)
        except _Unavailable as error:
            failures.append(str(error))
            return np.nan

    # With one endogenous regressor, all the statistics are equal.
    distinct = STATISTICS if len(stage.names) > 1 else STATISTICS[:1]
    walds = {name: np.array([wald(null) for null in stage.contrasts(name)]) for name in distinct}
    failure = failures[0] if failures else ""
    if failure and regression.n_excluded > MOST_EXPANDED:
        # The dummies are too many to expand, so fall back on the homoskedastic statistics.
        walds = {
            name: np.array(
                [_homoskedastic_wald(stage, null, df_resid) for null in stage.contrasts(name)]
            )
            for name in distinct
        }
    if fit.covariance.constant_variance:
        traces = np.diag(sigma) * regression.n_excluded / layout.n
    else:
        traces = _traces(fit, regression, residuals) * fit.small_sample_factor(layout, n_parameters)
    return FactorFirstStage(
        stage.names,
        stage.slopes,
        stage.residuals,
        stage.variance,
        df_resid,
        failure,
        stage.reference,
        stage.directions,
        count=regression.n_excluded,
        stored_walds=dict.fromkeys(STATISTICS, walds["f_statistic"]) | walds,
        traces=traces,
    )


def _homoskedastic_wald(stage: FirstStage, contrast: Contrast, df_resid: float) -> float:
    """Return the Wald statistic under constant variance."""
    untested = orthonormal_span(contrast.untested)
    slopes = stage.slopes @ contrast.direction
    explained = np.sum((slopes - untested @ (untested.T @ slopes)) ** 2)
    return df_resid * explained / np.sum((stage.residuals @ contrast.errors) ** 2)


class _ErrorCovariance(NamedTuple):
    """The n x n matrix diag(e) K diag(e), which is never formed.

    ``times`` multiplies a vector by the matrix, and ``rank`` is an upper bound on its rank.
    """

    times: Callable[[Array], Array]
    diagonal: Array
    rank: float


def _error_covariance(
    fit: BoundFit, residuals: Array, n_parameters: int, variance: float
) -> _ErrorCovariance:
    """Return diag(e) K diag(e) for residuals e that are scaled like ``Regression.rows``.

    Under homoskedasticity the matrix is ``variance`` / n times the identity.
    """
    layout = fit.problem.layout
    if fit.covariance.constant_variance:
        diagonal = np.full(len(residuals), variance / layout.n)
        return _ErrorCovariance(lambda column: diagonal * column, diagonal, np.inf)
    pairing = fit.covariance.pairing(layout)
    if pairing is None:
        raise _Unavailable(f"{fit.covariance.name} would need the moments of every dummy.")
    # Regression.rows scales its rows so that sums of products are means. The kernel expects moments
    # without that scaling, so undo it.
    unscaled = residuals / layout.shares
    factor = fit.small_sample_factor(layout, n_parameters) / layout.n**2
    n_clusters = len(layout.clusters[0]) if len(layout.clusters) == 1 else np.inf
    return _ErrorCovariance(
        lambda column: factor * unscaled * pairing(unscaled * column),
        factor * layout.totals(unscaled**2),
        n_clusters - fit.covariance.center,
    )


def _wald(
    regression: Regression,
    target: Array,
    error_covariance: _ErrorCovariance,
    untested: Array,
    needed_rank: int,
) -> float:
    """Return the Wald statistic that the instruments do not predict ``target``.

    The orthonormal columns ``untested`` are partialled out of the instruments first. There is no
    statistic if the rank of the covariance cannot reach ``needed_rank``.
    """
    factor = regression.factor
    assert factor is not None
    subject = f"The covariance of the {factor.count:,} instruments"
    if error_covariance.rank < needed_rank:
        raise _Unavailable(f"{subject} has no inverse, because the clusters are too few.")
    if not factor.absorbs_quickly:
        raise _Unavailable(f"{subject} takes too long with several large absorbed factors.")
    dummies = factor.dummies(regression.rows(regression.equation.instruments))
    transposed = dummies.T.tocsr()
    controls = regression.absorbed(None) + Projector.on(untested)
    mean_variance = error_covariance.diagonal.mean()
    level_variances = transposed**2 @ error_covariance.diagonal
    singular = _Unavailable(
        f"{subject} has no inverse. The residuals of some levels are all zero, or the clusters are "
        "too few."
    )
    # Judges with one case have no first-stage residual. A large fit does not wait for the solver
    # to discover that.
    if factor.count > MOST_EXPANDED and np.sum(level_variances < 1e-11 * mean_variance) > 1:
        raise singular

    def partialled(column: Array) -> Array:
        return column - controls @ column

    def multiply(coefficients: Array) -> Array:
        instrument = partialled(dummies @ coefficients)
        product = error_covariance.times(instrument)
        if instrument @ product < 1e-11 * mean_variance * (instrument @ instrument):
            raise singular
        return transposed @ partialled(product)

    moments = transposed @ partialled(target)
    preconditioner = level_variances + 1e-3 * mean_variance
    shape = (len(moments), len(moments))
    extra_iterations = 0 if factor.count > MOST_EXPANDED else 4 * factor.count
    solution, failed = cg(
        LinearOperator(shape, multiply, dtype=float),
        moments,
        M=LinearOperator(shape, lambda column: column / preconditioner, dtype=float),
        rtol=1e-7,  # the error of the statistic is about the square of this
        maxiter=_BASE_ITERATIONS + extra_iterations,
    )
    if failed:
        raise _Unavailable(f"{subject} is too ill-conditioned to invert quickly.")
    return float(moments @ solution)


def _traces(fit: BoundFit, regression: Regression, residuals: Array) -> Array:
    """Return, for each column e of residuals, the sum over the clusters or rows of e_g' P_gg e_g.

    P is the projection on the excluded instruments. The effective F divides by this sum. The result
    is NaN if the sum is too costly, or if the covariance is not a sum over clusters or rows.
    """
    layout = fit.problem.layout
    assert regression.factor is not None
    if not (fit.covariance.by_blocks and regression.factor.projects_quickly):
        return np.full(residuals.shape[1], np.nan)
    excluded = regression.projectors(None).excluded
    ways: Sequence[tuple[int, Grouping | None]] = layout.signed_clusters or [(1, None)]
    if not layout.clusters and layout.counts is not None:
        residuals = residuals / np.sqrt(layout.counts)[:, None]  # copies of a row are independent
    traces = [
        sum(sign * excluded.summed(column[:, None], way).trace() for sign, way in ways)
        for column in residuals.T
    ]
    lost_share = fit.covariance.lost_share(layout) if fit.calibrated else 0.0
    return np.array(traces) / (1 - lost_share)
