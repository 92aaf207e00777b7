"""The dependence in some series: their products at each lag, and autoregressions on those."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg

from skgmm._numerics.linalg import Array
from skgmm._storage import stored

MAX_LAG = 53  # a year of weeks
_PERIODS_PER_LAG = 8  # the fewest periods for each coefficient of an autoregression


@stored("LagProducts")
@dataclass(frozen=True)
class LagProducts:
    """Means over the periods of products of p series v, each of which has a mean of about zero.

    Attributes
    ----------
    autocovariances : ndarray of shape (p, MAX_LAG + 1)
        The mean of v[t] v[t + j], for j = 0, 1, ...
    fourth_moments : ndarray of shape (p, MAX_LAG + 1)
        The mean of (v[t] v[t + j])^2. That is n times the sampling variance of an autocovariance of
        an uncorrelated series, whether or not its variance changes.
    n : float
        The number of periods.
    """

    autocovariances: Array
    fourth_moments: Array
    n: float

    @classmethod
    def of(cls, series: Array, n: float) -> LagProducts:
        """Measure an array of series x entities x periods, with zeros outside its n periods."""
        n_lags = max(min(MAX_LAG, series.shape[2] - 1), 1)
        # Empty periods after each entity keep the lags from reaching into the next entity.
        padded = np.zeros((*series.shape[:2], series.shape[2] + n_lags))
        padded[..., :-n_lags] = series
        padded = padded.reshape(len(series), -1)
        means = np.zeros((2, len(series), MAX_LAG + 1))
        for mean, values in zip(means, (padded, padded**2), strict=True):
            leads = sliding_window_view(values, values.shape[1] - n_lags, axis=1)
            mean[:, : n_lags + 1] = np.vecdot(leads, leads[:, :1]) / n
        return cls(means[0], means[1], n)

    def t_ratios(self, position: int) -> Array:
        """Return each autocovariance of one series over its standard error, if none were real."""
        errors = np.sqrt(self.fourth_moments[position] / self.n)
        return self.autocovariances[position] / np.where(errors > 0, errors, np.inf)

    def pooled(self, other: LagProducts) -> LagProducts:
        """Return the means over both samples. They may overlap, so only the larger one counts."""
        share = self.n / (self.n + other.n)
        return LagProducts(
            share * self.autocovariances + (1 - share) * other.autocovariances,
            share * self.fourth_moments + (1 - share) * other.fourth_moments,
            max(self.n, other.n),
        )

    def autoregress(self, position: int, n_series: int = 1) -> Array:
        """Return the Yule-Walker coefficients of one series, from lag 1 on.

        The order minimises n log(innovation variance) + order x penalty. The penalty is Hannan and
        Quinn's 2 log log n. Where the most dependent of ``n_series`` is sought, 2 log(n_series)
        more keeps false lags about as rare as in one series.
        """
        variance = self.autocovariances[position, 0]
        measured = self.fourth_moments[position, 1:]
        fourth_moment = measured.sum() / max(np.count_nonzero(measured), 1)
        if not (0 < variance < np.inf and 0 < fourth_moment < np.inf):
            return np.zeros(0)
        max_order = min(int(self.n // _PERIODS_PER_LAG), MAX_LAG)
        correlations = self.autocovariances[position, : max_order + 1] / variance
        # A volatile stretch of the sample leaves fewer periods that count.
        n = max(self.n * min(variance**2 / fourth_moment, 1.0), 3.0)
        # The Cholesky factor's diagonal holds the standard deviation of each order's innovations.
        toeplitz = linalg.toeplitz(correlations) + 1e-10 * np.eye(max_order + 1)
        deviations = np.diag(np.linalg.cholesky(toeplitz))
        penalty = max(2 * np.log(np.log(n)), 2.0) + 2 * np.log(n_series)
        order = int(np.argmin(2 * n * np.log(deviations) + penalty * np.arange(max_order + 1)))
        return np.linalg.solve(toeplitz[:order, :order], correlations[1 : order + 1])
