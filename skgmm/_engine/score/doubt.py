"""The part of the score that charges for evidence against the moments, or for having no test."""

from __future__ import annotations

import numpy as np
from scipy import special

from skgmm._engine.record import Record
from skgmm._numerics.linalg import Array, column_norms, complement, partial_whitener
from skgmm._problem.hypothesis import Wishart
from skgmm._problem.problem import Problem
from skgmm._problem.structure import Stage


def doubt(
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
    evidence = _log_bayes_factor(record, j, len(whitener), total)
    if np.isnan(evidence):
        return float(np.log(total) / 2)
    rejection = np.logaddexp(0, evidence)
    return float(rejection + np.log(total) / 2 * _untested_share(record, stages, total))


def _log_bayes_factor(record: Record, statistic: float, df: int, total: float) -> float:
    """Return Schwarz's (z^2 - log N) / 2, for the chi-squared(1) value of the same p-value.

    The p-value is the calibrated one, whatever the fit reports. It is NaN if there is none.
    """
    covariance = record.options.covariance
    terms = record.covariance_df
    # An uncentred covariance holds the statistic down, and a constant variance has little noise.
    if terms is None or not covariance.center or covariance.constant_variance:
        log_pvalue = _log_chi2_tail(statistic, df)
    elif Wishart(terms).too_few(df):
        return np.nan
    else:
        if not (record.calibrated or record.options.debiased):
            statistic *= terms / (terms + 1)  # what the covariance lost to the mean
        log_pvalue = _log_hotelling_tail(statistic, df, terms)
    z = special.ndtri_exp(log_pvalue - np.log(2))
    return float(z**2 - np.log(total)) / 2


def _log_hotelling_tail(statistic: float, p: int, df: float) -> float:
    """Return the log p-value of Hotelling's test, also where the p-value itself underflows."""
    if (pvalue := Wishart(df).pvalues(statistic, p)) > 1e-300:
        return float(np.log(pvalue))
    # The leading term of the incomplete beta function: x^a (1 - x)^(b - 1) / (a B(a, b)).
    a = (df - p + 1) / 2
    b = p / 2
    x = df / (df + min(statistic, 1e300))
    return float(a * np.log(x) + (b - 1) * np.log1p(-x) - np.log(a) - special.betaln(a, b))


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
            evidence = _log_bayes_factor(record, wald, df, total) if df and wald > 0 else np.nan
            chances.append(1.0 if np.isnan(evidence) else special.expit(-evidence))
    return float(np.mean(chances)) if chances else 0.0


def _log_chi2_tail(statistic: float, df: int) -> float:
    """Return the log p-value, also where the p-value itself underflows."""
    if (pvalue := special.chdtrc(df, statistic)) > 1e-300:
        return float(np.log(pvalue))
    # The leading term of the incomplete gamma function: x^(a - 1) exp(-x) / Gamma(a).
    x = min(statistic, 1e300) / 2
    a = df / 2
    return float((a - 1) * np.log(x) - x - special.gammaln(a) - np.log1p(-(a - 1) / x))
