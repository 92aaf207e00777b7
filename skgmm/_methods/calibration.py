"""``calibrated=True``: small-sample standard errors, and t and F critical values to match.

The estimated covariance of the moments is treated as a Wishart matrix, with the degrees of freedom
that the covariance estimator states. See ``Wishart`` for the formula that all the tests then
follow.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from skgmm._engine.accuracy import effective_units, of_interest
from skgmm._engine.bound_fit import BoundFit
from skgmm._engine.method import Method, Result
from skgmm._numerics.layout import Layout
from skgmm._numerics.linalg import Array, Sandwich, column_norms
from skgmm._problem.hypothesis import HypothesisTest, Reference, Wishart
from skgmm._problem.problem import NO_PARAMETERS, FixedRows, single_regression
from skgmm.base._driver import CovarianceDriver

from . import leverage
from .gmm.method import projected_j
from .jackknife_tests import has_many, jackknifed_j

_STD_ERROR_LABELS = {
    "hc2": "HC2 errors with Bell and McCaffrey's degrees of freedom",
    "cr2": "CR2 errors with Bell and McCaffrey's degrees of freedom",
    "windmeijer": "Windmeijer's errors",
    "many_instruments": "errors for many instruments",
}


_N_TYPICAL = 20  # the coefficients whose median bias stands for all; see ``leverage_factor``


def run_calibrated(method: Method, fit: BoundFit) -> Result:
    """Run the method with its best standard errors, and give its tests small-sample p-values."""
    df_only = fit.covariance.df_only
    small_sample_method = method if df_only else method.for_small_samples(fit)
    result = small_sample_method.run(fit)
    fit = result.fit
    reference = fit.reference(result.theta)
    descriptions = (
        [_STD_ERROR_LABELS[small_sample_method.cov_type]]
        if small_sample_method.cov_type in _STD_ERROR_LABELS
        else []
    )
    # GEL's own J statistic uses an uncentred covariance, which the Wishart formula does not cover.
    # So a GEL fit, known by its multipliers, takes GMM's J statistic.
    j = projected_j(fit, result.theta) if result.multipliers else result.tests["j"]
    result.reference = given_overidentification(fit, reference, j)
    if result.df is None:
        t_reference = result.reference if method.estimates_weight else reference
        _rescale_std_errors(result, t_reference)
    testable = j.df and not fit.problem.exact_equations(result.theta).any()
    if testable and not df_only and has_many(fit):
        result.tests["j"] = jackknifed_j(fit, result.theta)
        descriptions.append("jackknifed J and Anderson-Rubin tests")
    elif isinstance(reference, Wishart) and fit.covariance.center:
        for key, test in (result.tests | {"j": j}).items():
            result.tests[key] = (
                test if test.reason else reference.test(test.name, test.statistic, test.df)
            )
    # Only a method that would otherwise have taken HC2 or CR2 can have been denied them.
    if not df_only and small_sample_method.cov_type == "standard" and method.linear_steps == 1:
        result.warnings += leverage.warn_if_too_costly(fit)
    df = f"{reference.df:.4g}" if reference.df < 1e4 else f"{reference.df:,.0f}"
    descriptions.append(f"t and F tests for a covariance with {df} degrees of freedom")
    result.facts["Calibrated"] = "; ".join(descriptions)
    return result


def given_overidentification(fit: BoundFit, reference: Reference, j: HypothesisTest) -> Reference:
    """Adjust a null distribution for the estimation of the efficient weighting matrix.

    The adjustment depends on the J statistic; see ``Wishart``. An uncentred covariance needs none:
    it grows with the mean of the moments, which already keeps the statistics small.
    """
    if not isinstance(reference, Wishart) or not fit.covariance.center or j.reason:
        return reference
    return Wishart(reference.df, j.df, j.statistic)


def _rescale_std_errors(result: Result, reference: Reference) -> None:
    """Scale the standard errors so that each t-ratio is Student's t, and set ``result.df``."""
    fit = result.fit
    owners = fit.problem.parameter_owners
    if not isinstance(reference, Wishart):
        result.df = fit.correction.df[owners]
        return
    df = max(reference.denominator(1), 1.0)
    inflation, coefficient_df = 1.0, np.full(len(owners), df)
    if not fit.covariance.df_only:
        inflation, coefficient_df = _leverage_adjustment(result, reference.df)
    factor = inflation * (reference.df + reference.j) / df
    result.cov = Sandwich(result.cov.bread * np.sqrt(factor), result.cov.meat)
    result.df = np.clip(coefficient_df, 1.0, df)


def _leverage_adjustment(result: Result, df: float) -> tuple[float, Array]:
    """Return a factor on the variances for leverage, and each coefficient's degrees of freedom.

    ``df``, which the covariance states, holds if all rows are equally informative. In a linear
    equation they are not. A coefficient's estimation error is sum(a_i u_i), and its estimated
    variance is (au)'K(au), where K is the covariance's kernel and au is an elementwise product.
    Under i.i.d. errors, two things follow:

    - Fitting the orthonormal regressors U biases that variance downwards by the share
          sum over the columns of U of (aU)'K(aU) / a'a.
    - Unequal a_i^2 add (a^2 - mean)'K(a^2 - mean) / (a'a)^2 to 1 / df.

    CR2 makes the same two corrections for one-way clustering (Bell and McCaffrey 2002).
    """
    fit = result.fit
    layout = fit.problem.layout
    coefficient_df = effective_units(fit, result.sensitivity)
    regression = single_regression(fit.problem)
    if regression is None or fit.covariance.dependence == "independent":
        return 1.0, coefficient_df
    positions = of_interest(regression.equation, np.nan_to_num(result.sensitivity))
    if not positions or not np.isfinite(result.sensitivity).all():
        return 1.0, coefficient_df
    instruments = regression.equation.instruments
    jacobian_basis = np.linalg.qr(fit.problem.jacobian(result.theta) @ result.free_directions)[0]
    regressors = regression.rows(instruments @ jacobian_basis)
    weights = regression.rows(instruments @ result.sensitivity[positions].T)
    weights /= column_norms(weights)
    covariance = fit.with_fixed_bandwidth(result.theta).covariance
    if not layout.clusters:
        added_inverse_df = _quadratic_forms(
            covariance, layout, weights**2 - np.mean(weights**2, axis=0)
        )
        coefficient_df[positions] = 1 / (1 / df + np.maximum(added_inverse_df, 0))
    applied = fit.correction.factors[0]
    if len(positions) > _N_TYPICAL:
        # Take coefficients from the most even weights to the least, whatever their order in X.
        by_evenness = np.argsort(np.sum(weights**4, axis=0))
        ranks = np.linspace(0, len(positions) - 1, _N_TYPICAL).round().astype(int)
        weights = weights[:, by_evenness[ranks]]
    return leverage_factor(fit, covariance, regressors, weights, applied), coefficient_df


def leverage_factor(
    fit: BoundFit, covariance: CovarianceDriver, regressors: Array, weights: Array, applied: float
) -> float:
    """Return the factor that undoes the downward bias in the variances from fitting regressors.

    The result excludes the corrections that are already made: for centring, and the factor
    ``applied``. Each column of ``weights`` is one coefficient's a in :func:`_leverage_adjustment`.
    All the coefficients share one factor, from the median bias, because separate factors would
    distort the variance of a linear combination.
    """
    layout = fit.problem.layout
    shares = [
        _quadratic_forms(covariance, layout, regressors * a[:, None]).sum() for a in weights.T
    ]
    lost_share = min(float(np.median(shares)), 0.75)
    return max((1 - covariance.lost_share(layout)) / (1 - lost_share) / applied, 1.0)


def _quadratic_forms(covariance: CovarianceDriver, layout: Layout, columns: Array) -> Array:
    """Return c'Kc for each column c, with K the covariance's kernel. Each c is already weighted."""
    rows = FixedRows(columns, layout if layout.counts is None else replace(layout, counts=None))
    return np.diag(covariance.probe().estimate(rows, NO_PARAMETERS).matrix) * len(columns)
