"""The heteroskedasticity and autocorrelation consistent covariance."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from .._core.layout import Layout, RowMap
from .._core.linalg import Array, column_norms, without_constants
from .._core.problem import Problem
from .._input.options import check_choice, check_integer, check_number
from .._input.sample import UNORDERED, Ref, Sample, order_labels
from . import _bandwidth, _long_run
from ._base import MomentCovariance
from ._kernels import kernel_of

# At or below this, an automatic bandwidth already gives weight to lag 0 alone.
_SMALLEST_BANDWIDTH = 1e-6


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
        "newey_west" or "rule_of_thumb" (Zivot and Wang's table 1.1); or a function from the
        centred, prewhitened moment matrix to a number.
    prewhiten : int, default=0
        The order of the VAR that is filtered out first (Andrews and Monahan 1992).
    bandwidth_weights : array-like of shape (q,) or "unit_free", optional
        The weight of each moment in an automatic bandwidth. With the default of 1 each, the moment
        in the largest units decides; "unit_free" standardises the moments first.
    time : str or int, optional
        The column of X that holds the period: whole numbers, dates or pandas periods. Rows may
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

    _held_bandwidth: float | None = None

    def __init__(
        self,
        kernel: Any = "quadratic_spectral",
        bandwidth: Any = "andrews",
        *,
        prewhiten: int = 0,
        bandwidth_weights: Any = None,
        time: Any = None,
        entity: Any = None,
        center: bool = True,
    ) -> None:
        self.kernel = kernel
        self.bandwidth = bandwidth
        self.prewhiten = prewhiten
        self.bandwidth_weights = bandwidth_weights
        self.time = time
        self.entity = entity
        self.center = center

    def _labels(self, sample: Sample) -> dict[str, list[Ref]]:
        super()._labels(sample)
        kernel = kernel_of(self.kernel)
        check_integer("prewhiten", self.prewhiten, 0)
        if isinstance(self.bandwidth, str):
            _bandwidth.check_rule(
                check_choice("bandwidth", self.bandwidth, _bandwidth.RULES), kernel
            )
        elif not callable(self.bandwidth):
            check_number("bandwidth (1 with Bartlett means no lags)", self.bandwidth, 0)
        if sample.frequency and "sample_weight" in sample.tables:
            raise ValueError(
                "Frequency weights leave the order of the rows in time undefined, so HACCovariance "
                "cannot take them. Repeat the rows as you mean them, or use sampling weights."
            )
        return order_labels(sample.X, self.time, self.entity)

    def _estimate(self, problem: Problem, theta: Array) -> Array:
        layout, timeline, kernel = problem.layout, problem.layout.timeline, kernel_of(self.kernel)
        if not layout.sequential:
            raise ValueError(
                "This model has one row of moments per entity, so there is no time order for "
                "HACCovariance. Its default covariance allows any dependence within an entity."
            )
        rows, mean = problem.moments(theta), problem.mean(theta) * self.center
        automatic = isinstance(self.bandwidth, str) or callable(self.bandwidth)
        fixed = self._held_bandwidth if automatic else float(self.bandwidth)
        if not fixed or self.prewhiten or timeline.cells is not None:
            rows, mean = rows - mean, 0 * mean
        series, observed, recolor = timeline.scatter(rows), timeline.observed, np.eye(problem.q)
        self._warnings = (UNORDERED.format("HACCovariance"),) if layout.unordered else ()
        if self.prewhiten:
            series, observed, recolor, root = _long_run.prewhiten(series, observed, self.prewhiten)
            if root > 0.97:
                self._warnings += (
                    f"The prewhitening VAR is near a unit root (modulus {root:.3f}), which makes "
                    "the covariance unstable. Difference the data, or set prewhiten=0.",
                )
        self.bandwidth_ = fixed or self._choose(problem, series, observed)
        if timeline.shape[0] == 1 and self.bandwidth_ > timeline.shape[1]:
            self._warnings += (
                f"The bandwidth, {self.bandwidth_:.0f}, exceeds the {timeline.shape[1]} periods, "
                "which makes the covariance far too small. Fix a shorter one; if it was "
                "automatic, the moments look non-stationary.",
            )
        self._panel = (timeline.shares_cells, timeline.shape[0], timeline.n_gaps)
        total = _long_run.weighted_sum(series, mean, kernel, self.bandwidth_)
        return without_constants(recolor @ total @ recolor.T / layout.n, problem.mean(theta))

    def _choose(self, problem: Problem, series: Array, observed: Array) -> float:
        series = series @ problem.basis  # the rules look at the user's moments, one by one
        if callable(self.bandwidth):
            return check_number("The result of bandwidth()", self.bandwidth(series[observed]), 0)
        weights = np.ones(problem.q)
        if isinstance(self.bandwidth_weights, str):
            check_choice("bandwidth_weights", self.bandwidth_weights, ["unit_free"])
            series = series / column_norms(series.reshape(-1, problem.q))
        elif self.bandwidth_weights is not None:
            weights = np.asarray(self.bandwidth_weights, dtype=float)
            if weights.shape != (problem.q,) or not (weights >= 0).all() or not weights.any():
                raise ValueError(
                    f"bandwidth_weights must be {problem.q} non-negative numbers, not all zero, "
                    f"for the moments {problem.moment_names}; got {self.bandwidth_weights!r}."
                )
        n, kernel = problem.layout.timeline.n_observed, kernel_of(self.kernel)
        with np.errstate(all="ignore"):
            found = _bandwidth.choose(
                self.bandwidth, kernel, series, observed, weights, n, bool(self.prewhiten)
            )
        if not np.isfinite(found):
            raise ValueError(
                f"bandwidth={self.bandwidth!r} is not finite for these moments, which have a unit "
                "root or a trend. Difference the data, or pass a number as the bandwidth."
            )
        return max(found, _SMALLEST_BANDWIDTH)

    def _held(self) -> HACCovariance:
        held = copy.copy(self)
        held._held_bandwidth = self.bandwidth_
        return held

    def _describe(self) -> str:
        summed, n_entities, n_gaps = self._panel
        rule = f" ({self.bandwidth})" if isinstance(self.bandwidth, str) else ""
        parts = [
            "HAC (Driscoll-Kraay)" if summed else "HAC",
            f"{kernel_of(self.kernel).name.replace('_', ' ')} kernel",
            f"bandwidth {self.bandwidth_:.4g}{rule}",
            f"VAR({self.prewhiten}) prewhitening" if self.prewhiten else "",
            f"within {n_entities:,} entities" if n_entities > 1 else "",
            f"{n_gaps:,} empty periods" if n_gaps else "",
        ]
        return ", ".join(filter(None, parts))

    def _kernel(self, layout: Layout) -> Callable[[Array], Array] | None:
        if self.prewhiten:
            return None
        timeline, kernel, bandwidth = layout.timeline, kernel_of(self.kernel), self.bandwidth_

        def multiply(vector: Array) -> Array:
            series = _long_run.convolve(timeline.scatter(vector[:, None]), kernel, bandwidth)
            return timeline.gather(series)[:, 0]

        return self._around_mean(layout, multiply)

    def _row_map(self, layout: Layout) -> RowMap:
        kernel, timeline = kernel_of(self.kernel), layout.timeline
        if kernel.window is None or self.prewhiten:
            cause = "prewhitening" if self.prewhiten else f"the {kernel.name} kernel"
            raise ValueError(
                f"GEL smooths the moments with a window, and none corresponds to {cause}. Use "
                "kernel='bartlett', 'parzen' or 'quadratic_spectral', with prewhiten=0."
            )
        window = kernel.window(min(self.bandwidth_, 2.0 * timeline.shape[1] + 2))
        window, width = window / window.sum(), len(window)
        full = np.zeros(timeline.shape, dtype=bool)
        if width <= timeline.shape[1]:
            inner = sliding_window_view(timeline.observed, width, axis=1).all(axis=-1)
            full[:, width // 2 : width // 2 + inner.shape[1]] = inner
        if full.sum() < 2:
            raise ValueError(
                f"Bandwidth {self.bandwidth_:.4g} takes a smoothing window that hardly fits in the "
                "data. Use a smaller bandwidth, or kernel='bartlett', whose window is the shortest."
            )

        def smooth(rows: Array) -> Array:
            return ndimage.correlate1d(timeline.scatter(rows), window, axis=1)[full]

        def spread(rows: Array) -> Array:
            grid = np.zeros((*timeline.shape, rows.shape[1]))
            grid[full] = rows
            return timeline.gather(ndimage.convolve1d(grid, window, axis=1, mode="constant"))

        label = f"smoothed over {width} periods"
        return RowMap(Layout(int(full.sum())), smooth, spread, float(window @ window), label)

    def _why_singular(self, q: int, indefinite: bool) -> str:
        kernel = kernel_of(self.kernel)
        if indefinite and not kernel.semidefinite:
            return (
                f"the {kernel.name} kernel does not guarantee positive variances. Use "
                "kernel='bartlett', 'parzen' or 'quadratic_spectral'."
            )
        return ""
