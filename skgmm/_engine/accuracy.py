"""Measure what limits the accuracy of a fit's tests: few clusters, persistence, and bias."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from typing import TYPE_CHECKING

import numpy as np

from skgmm._numerics.linalg import Array, column_norms
from skgmm._problem.autoregression import LagProducts
from skgmm._problem.equation import Equation
from skgmm._problem.problem import NO_PARAMETERS, Problem, single_regression
from skgmm._storage import stored

from .bound_fit import BoundFit
from .method import Result

if TYPE_CHECKING:
    from .record import Record

# With at least this many instruments, the normal approximation of many-instrument theory holds.
MANY_INSTRUMENTS = 10
# With more clusters, or more entries in the data, an uncalibrated fit does not measure the
# effective number of clusters or rows. That saves a pass over the data, and changes no figure, but
# the warnings then rely on the cluster sizes alone.
_MAX_CLUSTERS = 500
_MAX_ENTRIES = 100_000
_MAX_PERIODS = 20_000  # enough to measure a first autocorrelation
_MAX_LAGGED = 10_000  # the periods whose products at every lag are measured


@stored("Accuracy")
@dataclass(frozen=True)
class Accuracy:
    """The features of the data that the warnings about the size of tests depend on.

    Attributes
    ----------
    effective_units : ndarray of shape (p,)
        For each parameter, the effective number of clusters or rows: how many equally informative
        ones would give as precise a standard error. Infinite where it was not measured.
    roots : ndarray of shape (p,)
        The first autocorrelation of each parameter's influence function; 0 unless the covariance
        allows for serial dependence.
    n_periods : int
        The length of the longest series.
    allows_for_leverage : bool
        Whether the standard errors are HC2, HC3, CR2 or CR3.
    bounds_joint_df : bool
        As in ``Result``.
    lag_products : LagProducts, optional
        Those of each parameter's influence function. None unless the covariance allows for serial
        dependence, and up to format 3.
    """

    effective_units: Array
    roots: Array
    n_periods: int
    allows_for_leverage: bool
    bounds_joint_df: bool = False
    lag_products: LagProducts | None = None

    @classmethod
    def of(cls, result: Result) -> Accuracy:
        fit = result.fit
        roots, lag_products = np.zeros(len(result.theta)), None
        if fit.covariance.dependence == "serial":
            moments = moment_series(fit.problem, result.theta)
            influence = np.tensordot(np.nan_to_num(result.sensitivity), moments, 1)
            roots = _autocorrelations(fit, moments, influence)
            lag_products = measure_lags(fit.problem, influence)
        return cls(
            effective_units(fit, result.sensitivity),
            roots,
            fit.problem.layout.timeline.shape[1],
            result.allows_for_leverage,
            result.bounds_joint_df,
            lag_products,
        )


def of_interest(equation: Equation, sensitivity: Array) -> list[int]:
    """Return the positions of the free endogenous coefficients, or else of the free slopes."""
    first_slope = 1 if equation.intercept else 0
    slopes = range(first_slope, len(sensitivity)) or [0]  # the intercept, if there are no slopes
    # A coefficient that a constraint fixes does not respond to the moments.
    return [j for j in equation.endogenous or slopes if sensitivity[j].any()]


def effective_units(fit: BoundFit, sensitivity: Array) -> Array:
    """Return, for each coefficient of interest, the effective number of clusters or rows.

    Let s_g be the share of cluster or row g in the coefficient's variance under i.i.d. errors. The
    effective number is 1 / sum(s_g^2) (Carter, Schnepel and Steigerwald 2017). Under multiway
    clustering, return the smallest such number. The result is infinite where it is not measured.
    """
    problem = fit.problem
    layout = problem.layout
    n_effective = np.full(len(sensitivity), np.inf)
    regression = single_regression(problem)
    if regression is None or not np.isfinite(sensitivity).all() or fit.covariance.constant_variance:
        return n_effective
    positions = of_interest(regression.equation, sensitivity)
    # A coefficient's estimation error is the mean of w_i u_i, so row i adds w_i^2 to its variance.
    weights = regression.equation.instruments @ sensitivity[positions].T
    n_clusters = min(map(len, layout.clusters), default=0)
    is_quick = (
        n_clusters <= _MAX_CLUSTERS if n_clusters else layout.n_rows * len(weights) <= _MAX_ENTRIES
    )
    if not positions or not (is_quick or fit.calibrated):
        return n_effective
    if layout.clusters:
        # With w as both instrument and outcome, the moment is w^2, so its cluster sums are the
        # clusters' contributions to the variance.
        no_regressors = np.zeros((len(weights), 0))
        squares = [Equation(w[:, None], w, no_regressors, np.eye(1)) for w in weights.T]
        variance_tables = regression.with_equations(squares, []).cluster_sums(NO_PARAMETERS)
        by_way = map(count_effective, variance_tables[: len(layout.clusters)])
        n_effective[positions] = reduce(np.minimum, by_way)
    elif layout.in_memory:
        variances = layout.weigh(regression.rows(weights) ** 2)
        n_effective[positions] = count_effective(variances, layout.counts)
    return n_effective


def count_effective(variances: Array, counts: Array | None = None) -> Array:
    """Return 1 / sum(s^2) for each column, where s holds the rows' shares of the column's total.

    With frequency weights, a row's share is split evenly among the ``counts`` that it stands for.
    """
    each = variances if counts is None else variances / counts[:, None]
    # Products with a row of ones sum a few long columns faster than sum(axis=0) does.
    return (np.ones(len(variances)) @ variances) ** 2 / np.einsum("ij,ij->j", variances, each)


def moment_series(problem: Problem, theta: Array) -> Array:
    """Return the moments as an array of moments x entities x periods, with zeros in the gaps."""
    # Periods come last, since sums along the last axis are several times faster.
    timeline = problem.layout.timeline
    if timeline.cells is None:
        return next(problem.moment_blocks(theta))[:_MAX_PERIODS].T[:, None]
    return timeline.scatter(problem.moments(theta)).transpose(2, 0, 1)


def measure_lags(problem: Problem, series: Array) -> LagProducts:
    """Return the products at each lag of combinations of ``moment_series``."""
    timeline = problem.layout.timeline
    measured = series[:, : max(_MAX_LAGGED // series.shape[2], 1), :_MAX_LAGGED]
    observed_share = timeline.n_observed / (timeline.shape[0] * timeline.shape[1])
    return LagProducts.of(measured, measured.shape[1] * measured.shape[2] * observed_share)


def _autocorrelations(fit: BoundFit, moments: Array, influence: Array) -> Array:
    """Return the bias-corrected first autocorrelation of each parameter's influence function.

    The efficient weighting matrix favours combinations of the moments that happen to show little
    autocorrelation in this sample. In an overidentified model, each result therefore has a floor:
    the mean autocorrelation of the moments themselves.
    """
    rho = _first_autocorrelations(influence)
    if fit.n_overidentifying:
        # Skip the first moment, which is the intercept's if the model has one.
        rho = np.maximum(rho, _first_autocorrelations(moments[1:]).mean())
    # Kendall's bias is -(1 + 4 rho) / T. Double it, as a moment is a product of two fitted series.
    corrected = rho + 2 * (1 + 4 * rho) / fit.problem.layout.timeline.n_observed
    return np.clip(np.nan_to_num(corrected), -0.99, 0.99)


def _first_autocorrelations(series: Array) -> Array:
    squares = np.vecdot(series, series).sum(axis=1)
    products = np.vecdot(series[..., 1:], series[..., :-1]).sum(axis=1)
    return products / np.where(squares > 0, squares, np.inf)


def many_instrument_distortions(record: Record) -> tuple[Array, Array]:
    """Return each estimate's bias, and the share of its variance that the standard errors omit.

    Many instruments bias 2SLS, and add a term to the variance of LIML.
    Let there be k instruments with the first-stage statistic F, and let r be the correlation
    between the structural error and the first-stage error. With one endogenous regressor,

        bias in standard errors = (k - 2) r / sqrt(k F)     (Nagar 1959),
        omitted share = about (1 - r^2) / (F - r^2)         (Bekker 1994).
    """
    biases, missed = np.zeros((2, len(record.theta)))
    equations = record.diagnostics.equations
    stages = record.diagnostics.first_stages
    if len(equations) != 1 or not stages or (residuals := equations[0].residuals) is None:
        return biases, missed
    (stage,) = stages
    k = stage.n_instruments
    endogenous = [record.names.index(name) for name in stage.names]
    if k <= len(endogenous) + 1:
        return biases, missed
    norm = equations[0].unexplained ** 0.5
    r = residuals @ stage.residuals / column_norms(stage.residuals) / (norm or 1)
    inverse_f = np.minimum(stage.noise() / (stage.slopes**2).sum(axis=0), 0.99)
    if record.options.method.leans_to_ols:
        biases[endogenous] = (k - len(endogenous) - 1) * r * np.sqrt(inverse_f / k)
    elif k >= MANY_INSTRUMENTS and not record.allows_for_many:
        missed[endogenous] = (1 - r**2) * inverse_f / (1 - r**2 * inverse_f)
    return biases, missed
