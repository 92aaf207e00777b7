"""The heteroskedasticity and autocorrelation consistent covariance."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skgmm._data.options import check_choice, check_integer, check_number
from skgmm._numerics.linalg import Array, column_norms, without_constants
from skgmm._problem.problem import Problem
from skgmm._storage import stored
from skgmm._typing import Columns
from skgmm.base import MomentCovariance, RowInfo

from . import _bandwidth, _long_run
from ._bandwidth import RULES, check_rule
from ._bare import bare_rows
from ._kernels import Kernel, kernel_of

# At or below this, an automatic bandwidth already gives weight to lag 0 alone.
_SMALLEST_BANDWIDTH = 1e-6


@stored("HACCovariance")
class HACCovariance(MomentCovariance):
    """The long-run covariance of a series, robust to heteroskedasticity and autocorrelation.

    Lag j has weight ``kernel(j / bandwidth)``, and the sum is divided by n. Newey-West with L lags
    is ``kernel="bartlett", bandwidth=L + 1``.

    Parameters
    ----------
    kernel : str or callable, default="quadratic_spectral"
        "truncated", "bartlett", "parzen", "tukey_hanning", "quadratic_spectral", or a function
        from an array of x >= 0 to weights. Truncated and Tukey-Hanning estimates can be indefinite.
    bandwidth : float, str or callable, default="andrews"
        A positive number; "andrews" (AR(1) plug-in), "andrews_arma" (ARMA(1, 1) plug-in),
        "newey_west", "ivreg2" (its ``bw(auto)``), "rule_of_thumb" (Zivot and Wang's table 1.1) or
        "testing"; or a function from the centred, prewhitened moment matrix to a number. "testing"
        is the longer bandwidth of Lazarus, Lewis, Stock and Watson (2018). It takes the place of
        "andrews" in GMM and ``IVRegressor`` under ``calibrated=True``, and needs that option's
        critical values.
    prewhiten : int, default=0
        The order of the VAR that is filtered out first (Andrews and Monahan 1992).
    bandwidth_weights : array-like of shape (q,) or "unit_free", optional
        The weight of each moment in an automatic bandwidth. With the default of 1 each, the moment
        in the largest units decides; "unit_free" standardises the moments first.
    time : str or int, optional
        The column of X that holds the period: whole numbers, date codes, years such as 2015.75,
        dates or pandas periods.
        It may name a level of the index, and "index" names an index without a name. Rows may
        then come in any order, and gaps stay gaps. Without ``entity``, rows of the same period
        are summed, which gives the estimator of Driscoll and Kraay (1998).
    entity : str or int, optional
        The column of X that identifies the units of a panel. Lags then stay within each.
    center : bool, default=True
        Subtract the mean of the moments first.

    Attributes
    ----------
    covariance_, precision_ : ndarray of shape (q, q)
    location_ : ndarray of shape (q,)
    bandwidth_ : float

    Examples
    --------
    >>> from skgmm import HACCovariance
    >>> from skgmm.datasets import load_capm
    >>> hac = HACCovariance(kernel="bartlett").fit(load_capm()[["rfood", "rmrf"]])
    >>> round(hac.bandwidth_, 2)
    2.42
    """

    dependence = "serial"
    large_sample_tests = True
    _rule = ""  # after tune, the name of the rule that chose the bandwidth

    def __init__(
        self,
        kernel: str | Callable[[Array], Array] = "quadratic_spectral",
        bandwidth: Any = "andrews",
        *,
        prewhiten: int = 0,
        bandwidth_weights: ArrayLike | None = None,
        time: Columns = None,
        entity: Columns = None,
        center: bool = True,
    ) -> None:
        self.kernel = kernel
        self.bandwidth = bandwidth
        self.prewhiten = prewhiten
        self.bandwidth_weights = bandwidth_weights
        self.time = time
        self.entity = entity
        self.center = center

    def columns(self) -> dict[str, Columns]:
        """Name the columns ``time`` and ``entity``."""
        return {"time": self.time, "entity": self.entity}

    @property
    def _automatic(self) -> bool:
        return isinstance(self.bandwidth, str) or callable(self.bandwidth)

    def _checked_kernel(self) -> Kernel:
        """Check all the arguments, and return the kernel."""
        kernel = kernel_of(self.kernel)
        check_integer("prewhiten", self.prewhiten, 0)
        if isinstance(self.bandwidth, str):
            check_rule(check_choice("bandwidth", self.bandwidth, RULES), kernel)
        elif not callable(self.bandwidth):
            check_number("bandwidth (1 with Bartlett means no lags)", self.bandwidth, 0)
        return kernel

    def tune(self, rows: Array, info: RowInfo) -> None:
        """Replace an automatic bandwidth by the number that it gives for these rows."""
        kernel = self._checked_kernel()
        if self._automatic:
            series, observed, _ = self._prewhitened(rows, info)
            if callable(self.bandwidth):
                bandwidth = self.bandwidth(series[observed])
                self.bandwidth = check_number("The result of bandwidth()", bandwidth, 0)
            else:
                # Andrews' rule minimises the error of the estimate, and is too short for tests.
                for_tests = info.calibrated and self.bandwidth == "andrews"
                self._rule = "testing" if for_tests else self.bandwidth
                self.bandwidth = self._by_rule(kernel, series, observed, info)
        self.bandwidth_ = float(self.bandwidth)

    def _by_rule(self, kernel: Kernel, series: Array, observed: Array, info: RowInfo) -> float:
        q = series.shape[-1]
        weights = np.ones(q)
        if self._rule == "ivreg2" and q > 1:
            weights[[name == "intercept" for name in info.moment_names]] = 0
        if isinstance(self.bandwidth_weights, str):
            check_choice("bandwidth_weights", self.bandwidth_weights, ["unit_free"])
            series = series / column_norms(series.reshape(-1, q))
        elif self.bandwidth_weights is not None:
            weights = np.asarray(self.bandwidth_weights, dtype=float)
            if weights.shape != (q,) or not (weights >= 0).all() or not weights.any():
                raise ValueError(
                    f"bandwidth_weights must be {q} non-negative numbers, not all zero, for the "
                    f"moments {info.moment_names}; got {self.bandwidth_weights!r}."
                )
        n = int(info.observed.sum())
        with np.errstate(all="ignore"):
            bandwidth = _bandwidth.choose(
                self._rule, kernel, series, observed, weights, n, bool(self.prewhiten)
            )
        if not np.isfinite(bandwidth):
            raise ValueError(
                f"bandwidth={self._rule!r} is not finite for these moments, which have a unit "
                "root or a trend. Difference the data, or pass a number as the bandwidth."
            )
        return max(bandwidth, _SMALLEST_BANDWIDTH)

    def _prewhitened(self, rows: Array, info: RowInfo) -> tuple[Array, Array, Array]:
        """Return the VAR's residuals, the mask of the periods that have one, and the matrix D.

        If S is the long-run covariance of the residuals, that of the rows is D S D'. Without
        prewhitening, the residuals are the rows themselves and D is the identity.
        """
        series = info.to_grid(rows)
        if not self.prewhiten or (rows == rows[0]).all():
            return series, info.observed, np.eye(rows.shape[1])
        series, observed, recolor, modulus = _long_run.prewhiten(
            series, info.observed, self.prewhiten
        )
        if modulus > 0.97:
            info.warn(
                f"The prewhitening VAR is near a unit root (modulus {modulus:.3f}), which makes "
                "the covariance unstable. Difference the data, or set prewhiten=0."
            )
        return series, observed, recolor

    def estimate(self, rows: Any, info: RowInfo | None = None) -> Array:
        """Return the kernel's weighted sum of the autocovariances, without becoming fitted.

        Parameters
        ----------
        rows : array-like of shape (n, q)
            The moments.
        info : RowInfo, optional
            How the rows relate. Without it, they are consecutive periods, and they are centred
            here if ``center`` is True.

        Returns
        -------
        ndarray of shape (q, q)
        """
        if info is None:
            rows, info = bare_rows(rows, self.center)
            info.calibrated = self._watch is not None and self._watch.calibrated
        tuned = copy.copy(self)
        HACCovariance.tune(tuned, rows, info)
        kernel = kernel_of(self.kernel)
        series, _, recolor = self._prewhitened(rows, info)
        total = _long_run.weighted_sum(series, np.zeros(rows.shape[1]), kernel, tuned.bandwidth_)
        _report_risks(kernel, tuned.bandwidth_, series.shape, info)
        return self._report(recolor @ total @ recolor.T / len(rows), tuned)

    def _from_sums(
        self, problem: Problem, theta: Array, center: bool, info: RowInfo
    ) -> Array | None:
        """Return the estimate from blocks of rows, without holding all the moments at once.

        Return None if that is impossible: an automatic bandwidth and prewhitening need the whole
        series first, and the rows must be the consecutive periods of a single series.
        """
        kernel = self._checked_kernel()
        timeline = problem.layout.timeline
        if self._automatic or self.prewhiten or timeline.cells is not None:
            return None
        self.bandwidth_ = float(self.bandwidth)
        mean = problem.mean(theta)
        blocks = problem.moment_blocks(theta)
        total = _long_run.streamed_sum(blocks, mean * center, kernel, self.bandwidth_)
        _report_risks(kernel, self.bandwidth_, timeline.shape, info)
        return without_constants(total / problem.n, mean)

    def kernel_product(self, rows: Array, info: RowInfo) -> Array | None:
        """Return each row's weighted sum of its lags and leads; None under prewhitening."""
        if self.prewhiten or self._automatic:
            return None
        grid = _long_run.convolve(info.to_grid(rows), kernel_of(self.kernel), self.bandwidth)
        return info.from_grid(grid)

    def degrees_of_freedom(self, info: RowInfo) -> float | None:
        """Return tr(K)^2 / tr(K^2), which is about the number of periods over the bandwidth."""
        if self._automatic:
            return None
        lengths = np.count_nonzero(info.observed, axis=1)
        df = kernel_of(self.kernel).degrees_of_freedom(self.bandwidth, lengths)
        # The log of the estimate has the variance 2 / df. Each of the prewhiten * q coefficients in
        # an equation of the VAR adds 4 / n to that variance.
        return 1 / (1 / df + 2 * self.prewhiten * len(info.moment_names) / lengths.sum())

    def block_length(self, info: RowInfo) -> float:
        """Return the bandwidth."""
        return 1.0 if self._automatic else self.bandwidth

    def smoothing_window(self, info: RowInfo) -> Array:
        """Return the weights whose convolution with themselves is the kernel (Smith 2011)."""
        kernel = kernel_of(self.kernel)
        if kernel.window is None or self.prewhiten:
            cause = "prewhitening" if self.prewhiten else f"the {kernel.name} kernel"
            raise ValueError(
                f"GEL smooths the moments with a window, and none corresponds to {cause}. Use "
                "kernel='bartlett', 'parzen' or 'quadratic_spectral', with prewhiten=0."
            )
        return kernel.window(min(self.bandwidth, 2.0 * info.observed.shape[1] + 2))

    def describe(self, info: RowInfo) -> str:
        """Return the line of the summary."""
        observed = info.observed
        n_series, n_periods = observed.shape
        n_cells = np.count_nonzero(observed)
        # An entity's span ends at its last observed period.
        n_gaps = int(np.sum(n_periods - observed[:, ::-1].argmax(axis=1))) - n_cells
        parts = [
            "HAC (Driscoll-Kraay)" if n_cells < info.n_obs else "HAC",
            f"{kernel_of(self.kernel).name.replace('_', ' ')} kernel",
            f"bandwidth {self.bandwidth:.4g}" + (f" ({self._rule})" if self._rule else ""),
        ]
        if self.prewhiten:
            parts.append(f"VAR({self.prewhiten}) prewhitening")
        if n_series > 1:
            parts.append(f"within {n_series:,} entities")
        if n_gaps:
            parts.append(f"{n_gaps:,} empty {'period' if n_gaps == 1 else 'periods'}")
        return ", ".join(parts)


def _report_risks(kernel: Kernel, bandwidth: float, shape: tuple[int, ...], info: RowInfo) -> None:
    """Warn of a bandwidth longer than the series, and prepare advice for an indefinite result."""
    n_series, n_periods = shape[:2]
    if n_series == 1 and bandwidth > n_periods:
        too_long = (
            f"The bandwidth, {bandwidth:.0f}, exceeds the {n_periods} periods, which makes the "
            "covariance far too small. Fix a shorter one; if it was automatic, the moments look "
            "non-stationary."
        )
        info.warn(too_long)
        info.explain(singular=too_long)
    if not kernel.semidefinite:
        info.explain(
            indefinite=f"the {kernel.name} kernel does not guarantee positive variances. Use "
            "kernel='bartlett', 'parzen' or 'quadratic_spectral'."
        )
