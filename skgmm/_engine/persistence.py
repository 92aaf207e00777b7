"""How much of the variance of a persistent series a covariance captures."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from skgmm._numerics.layout import Layout
from skgmm._numerics.linalg import Array
from skgmm._problem.problem import NO_PARAMETERS, FixedRows

from .record import Record

_LONG = 1500  # periods in which the response to a shock dies out, up to a root of 0.99


def captured_share(record: Record, coefficients: Array) -> float:
    """Return the mean of the fit's variance estimate over the true long-run variance.

    The series is the autoregression with these coefficients. Its impulse response has the same
    autocovariances as the series, and the square of its sum is the long-run variance. So apply the
    covariance estimator to the impulse response, and divide by that square. This serves any kernel,
    prewhitening and users' own covariances alike. The loss from centring is not included.
    """
    if not coefficients.any():
        return 1.0
    covariance = record.options.covariance
    if covariance.dependence == "independent":
        return 1 / dependence_factor(coefficients)
    # A kernel treats all periods alike, in a series of any length. A cosine series does neither, so
    # it gets the fit's own length, and several dates for the shock.
    n_periods = record.accuracy.n_periods if record.accuracy else int(record.n)
    n = _LONG if covariance.smooths else n_periods
    n_shocks = 1 if covariance.smooths or n >= 10_000 else 9
    response = _respond(coefficients, min(n, _LONG))
    uncentred = covariance.probe()
    shares = []
    for date in (np.linspace(0.3, 0.6, n_shocks) * n).astype(int):
        series = np.zeros((n, 1))
        series[date : date + len(response), 0] = response[: n - date]
        try:
            estimate = uncentred.estimate(FixedRows(series, Layout(n)), NO_PARAMETERS).matrix[0, 0]
        except ValueError:  # a covariance that cannot take a series other than the user's
            return 1.0
        shares.append(n * estimate / series.sum() ** 2)
    return float(np.mean(shares))


def dependence_factor(coefficients: Array) -> float:
    """Return the long-run variance of an autoregression, over the variance of one period."""
    response = _respond(coefficients, _LONG if coefficients.any() else 1)
    return float(response.sum() ** 2 / (response @ response))


def _respond(coefficients: Array, n: int) -> Array:
    """Return the first n values of h[t] = sum over j of a[j] h[t - j], from h[0] = 1."""
    polynomial = np.concatenate([[1.0], -coefficients])
    shock = np.zeros((n, 1))
    shock[0] = 1
    band = np.repeat(polynomial[:, None], n, axis=1)
    response = linalg.lapack.dtbtrs(band, shock, uplo="L")[0][:, 0]
    # Subnormal numbers would slow every later product down.
    return np.where(np.abs(response) > 1e-30, response, 0.0)
