"""Measure what limits the accuracy of a fit's tests: few clusters, persistence, and bias."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from skgmm._numerics.linalg import Array, column_norms
from skgmm._problem.diagnostics import Diagnostics
from skgmm._problem.equation import Equation
from skgmm._problem.problem import NO_PARAMETERS, single_regression
from skgmm._storage import stored

from .bound_fit import BoundFit
from .method import Method, Result

MANY_INSTRUMENTS = 10  # from here on, a sum over their pairs is nearly normal
# With more than these, sizes alone decide, which saves a pass over the data.
_MOST_CLUSTERS = 500
_MOST_NUMBERS = 100_000
_MOST_PERIODS = 20_000  # enough to measure a first autocorrelation


@stored("Accuracy")
@dataclass(frozen=True)
class Accuracy:
    """What the warnings about the size of tests need to know of the data.

    Attributes
    ----------
    effective_units : ndarray of shape (p,)
        The number of even clusters, or rows, that would hold as much information on each
        parameter. Infinite where it was not measured.
    roots : ndarray of shape (p,)
        The first autocorrelation of each parameter's influence function; 0 unless in a series.
    biases : ndarray of shape (p,)
        The bias from the number of instruments, in standard errors.
    missed : ndarray of shape (p,)
        The share of the variance that comes from many instruments, if the errors ignore it.
    n_periods : int
        The length of the longest series.
    allows_for_leverage : bool
        Whether the errors are HC2, HC3, CR2 or CR3.
    """

    effective_units: Array
    roots: Array
    biases: Array
    missed: Array
    n_periods: int
    allows_for_leverage: bool

    @classmethod
    def of(cls, result: Result, diagnostics: Diagnostics, method: Method) -> Accuracy:
        fit = result.fit
        serial = fit.covariance.dependence == "serial"
        zeros = np.zeros(len(result.theta))
        biases, missed = _many_instruments(result, diagnostics)
        return cls(
            effective_units(fit, result.sensitivity),
            _roots(result) if serial else zeros,
            biases if method.leans_to_ols else zeros,
            zeros if method.leans_to_ols or result.allows_for_many else missed,
            fit.problem.layout.timeline.shape[1],
            result.allows_for_leverage,
        )


def of_interest(equation: Equation, sensitivity: Array) -> list[int]:
    """Return the positions of the free endogenous coefficients, or else of the free slopes."""
    slopes = range(equation.intercept, len(sensitivity)) or [0]
    return [j for j in equation.endogenous or slopes if sensitivity[j].any()]


def effective_units(fit: BoundFit, sensitivity: Array) -> Array:
    """Return, for each coefficient of interest, the effective number of clusters or rows.

    With shares s_g of a parameter's variance under independent errors, that is 1 / sum(s_g^2)
    (Carter, Schnepel and Steigerwald 2017). Of several ways of clustering, the fewest counts.
    """
    problem = fit.problem
    layout = problem.layout
    found = np.full(len(sensitivity), np.inf)
    regression = single_regression(problem)
    if regression is None or not np.isfinite(sensitivity).all() or fit.covariance.constant_variance:
        return found
    chosen = of_interest(regression.equation, sensitivity)
    weights = regression.equation.instruments @ sensitivity[chosen].T
    few_rows = layout.in_memory and layout.n_rows * len(weights) <= _MOST_NUMBERS
    tables = []
    if chosen and min(map(len, layout.clusters), default=np.inf) <= _MOST_CLUSTERS:
        no_regressors = np.zeros((len(weights), 0))
        squares = [Equation(w[:, None], w, no_regressors, np.eye(1)) for w in weights.T]
        tables = regression.with_equations(squares, []).cluster_sums(NO_PARAMETERS)
        tables = tables[: len(layout.clusters)]
    elif fit.covariance.dependence == "independent" and layout.counts is None and few_rows:
        tables = [layout.weigh(regression.rows(weights) ** 2)]
    for shares in tables:
        found[chosen] = np.minimum(
            found[chosen], shares.sum(axis=0) ** 2 / np.sum(shares**2, axis=0)
        )
    return found


def _roots(result: Result) -> Array:
    """Return the first autocorrelation of each influence function, less its bias in T periods.

    An efficient weight picks a combination of the moments that happens to look smooth in this
    sample, so each root is at least the mean of the moments' own.
    """
    problem = result.fit.problem
    timeline = problem.layout.timeline
    if timeline.cells is None:
        series = next(problem.moment_blocks(result.theta))[None, :_MOST_PERIODS]
    else:
        series = timeline.scatter(problem.moments(result.theta))
    series = np.concatenate([series @ np.nan_to_num(result.sensitivity).T, series], axis=-1)
    squares = np.einsum("etp,etp->p", series, series)
    lagged = np.einsum("etp,etp->p", series[:, 1:], series[:, :-1])
    roots, of_moments = np.split(
        lagged / np.where(squares > 0, squares, np.inf), [len(result.theta)]
    )
    if result.fit.n_overidentifying:
        roots = np.maximum(roots, of_moments[1:].mean())  # the first is the intercept's, if any is
    # Kendall's bias, which doubles as each row is the product of two fitted series.
    return np.clip(np.nan_to_num(roots + 2 * (1 + 4 * roots) / timeline.n_observed), -0.99, 0.99)


def _many_instruments(result: Result, diagnostics: Diagnostics) -> tuple[Array, Array]:
    """Return the bias of 2SLS in standard errors, and the share of variance that LIML's miss.

    With k instruments, and the correlation r between the error and that of the first stage, those
    are (k - 2) r / sqrt(k F) (Nagar 1959) and about (1 - r^2) / (F - r^2) (Bekker 1994).
    """
    biases, missed = np.zeros((2, len(result.theta)))
    regression = single_regression(result.fit.problem)
    if regression is None or not diagnostics.first_stages:
        return biases, missed
    (stage,) = diagnostics.first_stages
    k, n_endogenous = stage.n_instruments, len(stage.names)
    if k <= n_endogenous + 1:
        return biases, missed
    endogenous = list(regression.equation.endogenous)
    residual = regression.triangle @ regression.equation.residual(result.theta)
    r = residual @ stage.residuals / column_norms(stage.residuals) / (np.linalg.norm(residual) or 1)
    inverse_f = np.clip(np.nan_to_num(stage.noise()) / np.sum(stage.slopes**2, axis=0), 0, 0.99)
    biases[endogenous] = (k - n_endogenous - 1) * r * np.sqrt(inverse_f / k)
    if k >= MANY_INSTRUMENTS:
        missed[endogenous] = (1 - r**2) * inverse_f / (1 - r**2 * inverse_f)
    return biases, missed
