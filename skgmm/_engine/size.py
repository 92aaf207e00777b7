"""Warn when a nominal 5% test would reject a true hypothesis much more often than 5%.

The large-sample tests treat the covariance of the moments as known. Their actual size can be
predicted by treating the estimate as a Wishart matrix (see ``Wishart``), and allowing for its
downward bias. The prediction is on the low side, since it assumes normally distributed moments.
"""

from __future__ import annotations

import warnings

import numpy as np

from skgmm._data.options import listing
from skgmm._numerics.linalg import Array
from skgmm._problem.hypothesis import ScalarVariance, Wishart, critical
from skgmm.base._omega import FEWER_PANEL_MOMENTS
from skgmm.exceptions import SizeWarning

from . import advice
from .accuracy import many_instrument_distortions
from .persistence import captured_share
from .record import Record

# In simulations, 5% tests with this predicted size reject 8 to 10% of the time.
_MAX_SIZE = 0.065
# If a covariance captures only this share of the variance, a 5% test has about that size.
_MIN_CAPTURED_SHARE = 0.9
# Longer lags draw a warning of their own if they cut the captured share by this factor.
_MIN_SEASONAL_SHARE = 0.8
_MIN_SEASONAL_T = 3  # and if the autocorrelation at the chief lag has this t-ratio
# A bias of this many standard errors takes the size of a 5% test to 8%.
MAX_BIAS = 0.5
# With fewer effective clusters or rows, no known method gives a test of the right size.
_MIN_UNITS = 3
# With fewer effective clusters or rows, a test needs standard errors that allow for leverage.
_FEW_UNITS = 6
# The bias of a dynamic panel, in standard errors, grows as moments / sqrt(entities). In
# simulations, calibrated 5% tests reject 7.5 to 20% of the time beyond this ratio.
_MAX_PANEL_RATIO = 2


def warn_of_size(cautions: list[str], stacklevel: int = 3) -> None:
    for caution in cautions:
        warnings.warn(caution, SizeWarning, stacklevel=stacklevel)


def free_slopes(record: Record) -> Array:
    """Return the mask of the free parameters, without the intercept unless that is all."""
    tested = record.cov.std_errors > 0
    slopes = tested & ~np.array([name.rpartition(":")[2] == "intercept" for name in record.names])
    return slopes if slopes.any() else tested


def parameter_cautions(
    record: Record, involved: Array | np.bool_ | None = None, p: int = 1, by_criterion: bool = False
) -> list[str]:
    """Return cautions about the size of a test of p restrictions on the parameters.

    ``involved`` is a mask of the tested parameters; by default, all the free slopes.
    ``by_criterion`` marks an LR or LM test. Those use the efficient weighting matrix, whatever the
    fit's own weighting matrix and standard errors are.
    """
    accuracy = record.accuracy
    chosen = free_slopes(record) if involved is None else np.asarray(involved)
    if accuracy is None or not chosen.any():
        return []
    names = np.array(record.names)
    cautions = []
    biases, missed_shares = many_instrument_distortions(record)
    if (biased := chosen & (np.abs(biases) > MAX_BIAS)).any():
        cautions.append(
            f"With so many instruments for their strength, the estimate of "
            f"{listing(names[biased].tolist())} is biased by about "
            f"{np.abs(biases[biased]).max():.1f} standard errors, so its interval covers "
            f"too seldom. {advice.for_many_instrument_bias(record)}"
        )
    if (missed := missed_shares[chosen].max()) > 1.5 * (1 - _MIN_CAPTURED_SHARE):
        cautions.append(
            f"With so many instruments for their strength, the standard errors miss about "
            f"{missed:.0%} of the variance. {advice.for_many_instrument_errors(record)}"
        )
    # With over 100 degrees of freedom, their exact number hardly moves a p-value.
    is_joint_wald = involved is not None and np.count_nonzero(chosen) > 1 and not by_criterion
    if accuracy.bounds_joint_df and is_joint_wald and (df := record.df[chosen].min()) < 100:
        cautions.append(
            "This fit is too large to keep CR2's degrees of freedom for a combination of "
            f"coefficients. The test takes the smallest of theirs, {df:.3g}, so its p-value is "
            "approximate. skgmm.inference.wild_bootstrap does without them."
        )
    units = np.where(chosen, accuracy.effective_units, np.inf)
    unit_name = "clusters" if record.labels.clusters else "rows"
    if (too_few := units < _MIN_UNITS).any():
        caution = (
            f"The evidence on {listing(names[too_few].tolist())} comes from about "
            f"{units.min():.1f} of the {unit_name}, as when only one or two are treated. No "
            "standard error can be trusted then, and calibrated=True does not mend that."
        )
        return [*cautions, caution]
    if seasonal := seasonal_cautions(record, chosen):
        return cautions + seasonal
    if record.calibrated:
        if not accuracy.allows_for_leverage and (few := units < _FEW_UNITS).any():
            cautions.append(
                f"The evidence on {listing(names[few].tolist())} comes from about "
                f"{units.min():.1f} of the {unit_name}, so its interval may be too short. Only "
                "2SLS and OLS have errors that allow for that, with the default cov_type and at "
                "most one way of clustering."
            )
        if record.counts_entities and record.n_moments > _MAX_PANEL_RATIO * np.sqrt(record.n):
            cautions.append(
                f"With {record.n_moments} moments for {record.n:,.0f} entities, the estimates can "
                "be biased enough for intervals to cover too seldom, even with calibrated=True. "
                f"{FEWER_PANEL_MOMENTS}"
            )
        return cautions + _cautions_despite_calibration(record, chosen)
    if accuracy.allows_for_leverage and not by_criterion and (record.labels.clusters or p == 1):
        return cautions
    q = record.tests["j"].df if by_criterion or record.options.method.estimates_weight else 0
    captured = _captured_share(record, chosen)
    size = actual_size(record, captured, p, q, units.min(), record.df[chosen].min(), record.n_free)
    if size > _MAX_SIZE:
        test = "t test" if p == 1 else f"test of {p} restrictions"
        cautions.append(_overrejection_caution(record, f"5% {test}", size, chosen, units.min()))
    return cautions


def moment_cautions(
    record: Record, test: str, p: int, q: int = 0, centred: bool = False
) -> list[str]:
    """Return cautions about the size of a test of p moments, given q overidentifying others.

    ``centred`` says that the test centres the moments, even if the fit's covariance does not.
    """
    if record.accuracy is None or not p:
        return []
    chosen = free_slopes(record)
    if seasonal := seasonal_cautions(record, chosen):
        return seasonal
    if record.calibrated:
        return _cautions_despite_calibration(record, chosen)
    covariance = record.options.covariance
    if not (centred or covariance.center or covariance.is_foreign):
        # An uncentred covariance grows with the mean of the moments, which keeps the statistic
        # small. More moments then do not make the test reject more often.
        p, q = 1, 0
    # Under homoskedasticity, the weak-instrument tests correct for all the fitted coefficients.
    n_estimated = 1 if centred and covariance.constant_variance else record.n_moments
    size = actual_size(record, _captured_share(record, chosen), p, q, np.inf, np.inf, n_estimated)
    if size > _MAX_SIZE:
        return [_overrejection_caution(record, f"5% {test}", size, chosen, np.inf)]
    return []


def j_cautions(record: Record) -> list[str]:
    test = record.tests["j"]
    cautions = [] if test.reason else moment_cautions(record, "J test", test.df)
    if cautions and record.allows_for_many and not record.calibrated:
        # The predicted size is that of 2SLS. A jackknife's larger residuals can offset the error.
        remedy = advice.for_noisy_covariance(record)
        return [f"After this method, the J test's size may be far from 5%. {remedy}"]
    return cautions


def summary_cautions(record: Record) -> list[str]:
    return list(dict.fromkeys(parameter_cautions(record) + j_cautions(record)))


def actual_size(
    record: Record, captured: float, p: int, q: int, units: float, df_used: float, n_estimated: int
) -> float:
    """Return the predicted size of the default 5% test of p restrictions.

    Parameters
    ----------
    captured : float
        The share of the long-run variance that the covariance captures, apart from centring.
    q : int
        The number of overidentifying restrictions, if the test's weighting matrix is estimated.
    units : float
        The effective number of clusters or rows.
    df_used : float
        The denominator degrees of freedom of the test's critical value; infinite for chi-squared.
    n_estimated : int
        The number of estimated parameters or means, which bias the covariance downwards.
    """
    if record.covariance_df is None:
        return 0.05
    options = record.options
    df = min(record.covariance_df, max(units - 1, 1))
    # Without the small-sample factor, estimating the mean and the parameters biases the covariance
    # downwards.
    if not options.debiased:
        captured *= df / (df + 1)
        if record.options.covariance.dependence == "independent" and not record.counts_entities:
            captured *= 1 - (n_estimated - 1) / record.n
    critical_value = captured * critical(0.95, p, df_used)
    if options.covariance.constant_variance:
        return float(ScalarVariance(record.covariance_df).pvalues(critical_value, p))
    if options.method.cov_type in ("windmeijer", "misspecified") and not options.covariance.center:
        q = 0
    # Estimating the weighting matrix inflates the statistic. That matrix depends on all the
    # clusters or rows, even if only a few are informative about the coefficient.
    df_left = record.covariance_df - q - 1
    if q and df_left <= 0:
        return 1.0
    inflation = 1.0
    if q:
        inflation = (record.covariance_df - 1) / df_left * record.covariance_df / (df_left + 1)
    hotelling = Wishart(min(df, df_left + 1) if p == 1 else df_left + 1)
    return 1.0 if hotelling.too_few(p) else float(hotelling.pvalues(critical_value / inflation, p))


def _captured_share(record: Record, chosen: Array) -> float:
    """Return the share of the variance that the covariance captures, if the moments are AR(1)."""
    assert record.accuracy is not None
    rho = record.accuracy.roots[chosen].max(initial=0.0)
    if rho <= 0 or record.labels.numeric or record.accuracy.n_periods < 10:
        return 1.0
    return min(captured_share(record, np.array([rho])), 1.0)


def seasonal_cautions(record: Record, chosen: Array) -> list[str]:
    """Say if the covariance misses dependence that the first autocorrelation does not show."""
    if record.accuracy is None:
        return []
    products = record.accuracy.lag_products
    # Near a unit root, the first autocorrelation says enough, and no bandwidth is long enough.
    if (
        products is None
        or record.labels.numeric
        or record.accuracy.roots[chosen].max(initial=0) > 0.8
    ):
        return []
    positions = np.flatnonzero(chosen).tolist()
    suspects = [j for j in positions if products.t_ratios(j)[2:].max() > _MIN_SEASONAL_T]
    models = {j: products.autoregress(j, len(positions)) for j in suspects}
    shares = {j: captured_share(record, model) for j, model in models.items() if len(model) > 1}
    if not shares:
        return []
    worst = min(shares, key=lambda j: shares[j])
    if shares[worst] > _MIN_SEASONAL_SHARE * _captured_share(record, chosen):
        return []
    lag = 2 + int(models[worst][1:].argmax())
    if products.t_ratios(worst)[lag] < _MIN_SEASONAL_T:
        return []
    correlation = products.autocovariances[worst, lag] / products.autocovariances[worst, 0]
    remedy = record.options.covariance.covariance._for_more_persistence
    return [
        "The moments depend on more distant periods than their first autocorrelation suggests, as "
        f"seasonal data do: the correlation at lag {lag} is {correlation:.2f}. The covariance "
        f"misses about {1 - shares[worst]:.0%} of the variance of {record.names[worst]!r}, so "
        f"tests reject too often. {remedy} helps: choose it by a grid search, with calibrated=True."
    ]


def _overrejection_caution(
    record: Record, test: str, size: float, chosen: Array, units: float
) -> str:
    covariance = record.options.covariance
    df = record.covariance_df or np.inf
    moments = f"{record.n_moments:,} moments"
    if units - 1 < df / 2:
        unit_name = "clusters" if record.labels.clusters else "rows"
        cause = f"the {unit_name} count as only {units:.1f} even ones"
    elif covariance.dependence == "independent":
        rows = "entities" if record.counts_entities else "rows"
        cause = f"there are {record.n:,.0f} {rows} for {moments}"
    elif covariance.dependence == "clustered":
        cause = f"the clusters count as only {min(df + 1, units):.1f} even ones, for {moments}"
    else:
        cause = f"the covariance rests on about {df:.0f} independent terms, for {moments}"
    if (captured := _captured_share(record, chosen)) < 0.95:
        cause += f", and its bandwidth misses about {1 - captured:.0%} of the variance"
    remedy = advice.for_noisy_covariance(record)
    return f"A {test} here rejects a true hypothesis {_how_often(size)}: {cause}. {remedy}"


def _how_often(size: float) -> str:
    return "most of the time" if size > 0.5 else f"{size:.0%} of the time or more"


def persistence_cautions(record: Record, chosen: Array | None = None) -> list[str]:
    """Say if even a bandwidth meant for testing misses much of the long-run variance."""
    chosen = free_slopes(record) if chosen is None else chosen
    if record.accuracy is None:
        return []
    captured = _captured_share(record, chosen)
    if captured >= _MIN_CAPTURED_SHARE:
        return []
    rho = record.accuracy.roots[chosen].max()
    remedy = record.options.covariance.covariance._for_more_persistence
    return [
        f"The moments are so persistent (autocorrelation {rho:.2f}) that the covariance misses "
        f"about {1 - captured:.0%} of their variance. Tests reject too often, even with "
        f"calibrated=True. Difference the data, or add lags to the model. {remedy} helps a little."
    ]


def _cautions_despite_calibration(record: Record, chosen: Array) -> list[str]:
    """Return cautions about distortions of size that ``calibrated=True`` does not remove."""
    if cautions := persistence_cautions(record, chosen):
        return cautions
    q = record.tests["j"].df
    smoothed = record.multipliers is not None and record.options.covariance.smooths
    captured = _captured_share(record, chosen) if smoothed else 1.0
    if smoothed and actual_size(record, captured, 1, q, np.inf, np.inf, record.n_free) > _MAX_SIZE:
        return [
            "In a series this short, the tests of smoothed GEL reject too often, even with "
            "calibrated=True. Use GMMEstimator with calibrated=True."
        ]
    reference = record.reference
    estimates_weight = record.options.method.estimates_weight
    if estimates_weight and isinstance(reference, Wishart) and reference.denominator(1) < 2:
        return [
            f"The covariance has {reference.df:.3g} degrees of freedom, which are too few to "
            f"weight {q} overidentifying moments, so no test can be trusted. Use fewer moments, "
            "or a method of one step: '2sls' in IVRegressor, or 'onestep' in GMMEstimator."
        ]
    return []
