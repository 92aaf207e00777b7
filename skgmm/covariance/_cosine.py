"""The equal-weighted cosine estimator of a long-run covariance."""

from __future__ import annotations

from numbers import Integral

import numpy as np
from scipy import fft

from skgmm._numerics.linalg import Array
from skgmm._typing import Columns
from skgmm.base import MomentCovariance, RowInfo

# A single gap of 40% of the span leaves about this share of the cosines distinct.
_LEAST_DISTINCT_SHARE = 0.6


class CosineCovariance(MomentCovariance):
    """The long-run covariance of a series, from its slowest cosine waves.

    The series is projected on ``n_terms`` cosines, and the estimate is the mean square of those
    projections. They are nearly independent and normal, so tests have Student's t and Hotelling's
    distributions with ``n_terms`` degrees of freedom (Lazarus, Lewis, Stock and Watson 2018). A fit
    with this covariance always uses those. ``calibrated=True`` also allows for uneven regressors.

    Parameters
    ----------
    n_terms : int, optional
        The number of cosines. Fewer allow for more persistence, and give wider intervals. The
        default for T periods is 0.4 T^(2/3), and at least 2 more than the number of moments.
    time : str or int, optional
        The column of X, or level of its index, that holds the period. Rows may then come in any
        order, gaps stay gaps, and rows of the same period are summed.
    center : bool, default=True
        Subtract the mean of the moments first. That matters only if the series has gaps, or
        several rows in a period.

    Attributes
    ----------
    covariance_, precision_ : ndarray of shape (q, q)
        The estimate and its inverse.
    n_terms_ : int
        The number of cosines that were used.

    Examples
    --------
    >>> from skgmm import CosineCovariance, IVRegressor
    >>> from skgmm.datasets import load_capm
    >>> ols = IVRegressor(formula="rfood ~ rmrf", covariance=CosineCovariance()).fit(load_capm())
    >>> ols.wald_test("rmrf = 1").distribution
    '1 x F(1, 25)'
    """

    dependence = "serial"
    _for_more_persistence = "A lower n_terms"

    def __init__(
        self, n_terms: int | None = None, *, time: Columns = None, center: bool = True
    ) -> None:
        self.n_terms = n_terms
        self.time = time
        self.center = center

    def columns(self) -> dict[str, Columns]:
        """Name the column ``time``."""
        return {"time": self.time}

    def _count(self, info: RowInfo) -> int:
        """Return the number of cosines: ``n_terms`` or its default, after checking the range."""
        n_periods = int(info.observed.sum())
        count = self.n_terms
        if count is None:
            # The small term keeps a whole number from being rounded down to the one below.
            count = max(int(0.4 * n_periods ** (2 / 3) + 1e-9), len(info.moment_names) + 2)
            count = min(count, n_periods - 1)
        if not isinstance(count, Integral) or not 1 <= count < n_periods:
            raise ValueError(
                f"n_terms must be a whole number from 1 to {n_periods - 1}, one less than the "
                f"number of periods; got {count!r}."
            )
        return int(count)

    def tune(self, rows: Array, info: RowInfo) -> None:
        """Fix the number of cosines, as ``n_terms_``."""
        self.n_terms = self.n_terms_ = self._count(info)

    def _terms(self, rows: Array, info: RowInfo) -> Array:
        """Return the coefficients of the series on the slowest cosines, without the constant."""
        (series,) = info.to_grid(rows)
        return fft.dct(series, axis=0, norm="ortho")[1 : self._count(info) + 1]

    def estimate(self, rows: Array, info: RowInfo) -> Array:
        """Return the mean square of the projections on the cosines.

        Parameters
        ----------
        rows : ndarray of shape (n, q)
            The moments.
        info : RowInfo
            Their periods.

        Returns
        -------
        ndarray of shape (q, q)
        """
        terms = self._terms(rows, info)
        if len(terms) < rows.shape[1]:
            info.explain(
                singular=f"{len(terms)} cosines are too few for {rows.shape[1]} moments. Raise "
                "n_terms, or use fewer moments."
            )
        if (n_distinct := self._count_distinct(info)) < _LEAST_DISTINCT_SHARE * len(terms):
            info.warn(
                f"The series has long gaps, over which {len(terms)} cosines count as only "
                f"{n_distinct:.1f} distinct ones, so the tests reject too often. Check for a stray "
                "date. Otherwise number the periods without the gaps, or use HACCovariance."
            )
        return terms.T @ terms / len(terms) * info.observed.size / len(rows)

    def _count_distinct(self, info: RowInfo) -> float:
        """Return tr(C)^2 / tr(C^2), where C holds the cosines' products over the observed periods.

        Without gaps C is the identity. Since 2 cos(a) cos(b) = cos(a - b) + cos(a + b), every entry
        of C is the sum of two cosine coefficients of the mask of the observed periods.
        """
        count = self._count(info)
        (observed,) = info.observed
        if observed.all():
            return count
        if (key := ("distinct cosines", count)) not in info.cache:
            coefficients = fft.dct(observed.astype(float))
            coefficients = np.concatenate([coefficients, [0], -coefficients[:0:-1]])
            j = np.arange(1, count + 1)
            rows = (coefficients[np.abs(j - k)] + coefficients[j + k] for k in j)
            trace = count * coefficients[0] + coefficients[2 * j].sum()
            info.cache[key] = trace**2 / sum(row @ row for row in rows)
        return float(info.cache[key])

    def kernel_product(self, rows: Array, info: RowInfo) -> Array:
        """Return the projection of the rows on the cosines, times periods / cosines."""
        terms = self._terms(rows, info)
        n_periods = info.observed.size
        spectrum = np.zeros((n_periods, rows.shape[1]))
        spectrum[1 : len(terms) + 1] = terms * n_periods / len(terms)
        return info.from_grid(fft.idct(spectrum, axis=0, norm="ortho")[None])

    def degrees_of_freedom(self, info: RowInfo) -> float:
        """Return the number of cosines."""
        return self._count(info)

    def block_length(self, info: RowInfo) -> float:
        """Return the number of periods for each cosine."""
        return info.observed.size / max(self._count(info), 2)

    def describe(self, info: RowInfo) -> str:
        """Return the line of the summary."""
        return f"equal-weighted cosine, {self._count(info)} terms"
