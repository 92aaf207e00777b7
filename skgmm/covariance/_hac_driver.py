"""Long-run covariances of the rows of a problem, and the smoothing that GEL needs for them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from skgmm._data.options import check_choice, check_number
from skgmm._data.order import Order
from skgmm._data.sample import Labels, Sample
from skgmm._drivers.covariance import (
    CovarianceDriver,
    Omega,
    Pairing,
    refuse_entities,
    refuse_frequency_weights,
)
from skgmm._numerics.layout import Layout, RowMap
from skgmm._numerics.linalg import Array, column_norms, without_constants
from skgmm._problem.problem import Problem
from skgmm._storage import stored

from . import _bandwidth, _long_run
from ._kernels import kernel_of

# At or below this, an automatic bandwidth already gives weight to lag 0 alone.
_SMALLEST_BANDWIDTH = 1e-6


@stored("HACDriver")
@dataclass(frozen=True)
class HACDriver(CovarianceDriver):
    """The arguments of a ``HACCovariance``. ``held`` overrides an automatic bandwidth."""

    kernel: Any
    bandwidth: Any
    prewhiten: int
    bandwidth_weights: Any
    time: Any
    entity: Any
    center: bool
    held: float = 0.0

    name = "HACCovariance"
    dependence = "serial"

    @property
    def reach(self) -> float:
        automatic = isinstance(self.bandwidth, str) or callable(self.bandwidth)
        return self.held if automatic else float(self.bandwidth)

    @property
    def _as_they_come(self) -> bool:
        """Whether the rows are summed without a look at all of them first."""
        return bool(self.reach and not self.prewhiten and self.time is None and self.entity is None)

    @property
    def streams(self) -> bool:
        return self._as_they_come and bool(np.isfinite(kernel_of(self.kernel).reach))

    def lag_noise(self, n: float) -> float:
        # That is 2 / n times the sum of the squared weights of the lags and leads.
        weights = kernel_of(self.kernel).lag_weights(self.reach, int(min(n, 20 * self.reach + 1)))
        return float(4 * weights[1:] @ weights[1:] / n)

    def holding(self, omega: Omega) -> HACDriver:
        return replace(self, held=omega.attributes["bandwidth_"])

    def labels(self, sample: Sample) -> Labels:
        super().labels(sample)
        refuse_frequency_weights(sample, self.name)
        return Labels(order=Order.learn(sample.X, self.time, self.entity))

    def units(self, layout: Layout) -> float:
        # Driscoll and Kraay sum the rows of each period, so periods are their observations.
        return layout.timeline.n_observed

    def estimate(self, problem: Problem, theta: Array) -> Omega:
        layout = problem.layout
        timeline = layout.timeline
        refuse_entities(layout, self.name)
        kernel = kernel_of(self.kernel)
        mean = problem.mean(theta) * self.center
        warnings = list(layout.doubts)
        if self._as_they_come and timeline.cells is None:
            bandwidth = self.reach
            total = _long_run.streamed_sum(problem.moment_blocks(theta), mean, kernel, bandwidth)
        else:
            total, bandwidth = self._sum_of_whole(problem, problem.moments(theta) - mean, warnings)
        too_long = ""
        if timeline.shape[0] == 1 and bandwidth > timeline.shape[1]:
            too_long = (
                f"The bandwidth, {bandwidth:.0f}, exceeds the {timeline.shape[1]} periods, "
                "which makes the covariance far too small. Fix a shorter one; if it was "
                "automatic, the moments look non-stationary."
            )
            warnings.append(too_long)
        indefinite = (
            f"the {kernel.name} kernel does not guarantee positive variances. Use "
            "kernel='bartlett', 'parzen' or 'quadratic_spectral'."
        )
        return Omega(
            without_constants(total / layout.n, problem.mean(theta)),
            self._describe(layout, bandwidth),
            {"bandwidth_": bandwidth},
            tuple(warnings),
            too_long,
            "" if kernel.semidefinite else indefinite,
        )

    def _sum_of_whole(
        self, problem: Problem, rows: Array, warnings: list[str]
    ) -> tuple[Array, float]:
        """Return the kernel's sum over centred rows, and the bandwidth that it took."""
        timeline = problem.layout.timeline
        series = timeline.scatter(rows)
        observed = timeline.observed
        recolor = np.eye(problem.q)
        if self.prewhiten:
            series, observed, recolor, modulus = _long_run.prewhiten(
                series, observed, self.prewhiten
            )
            if modulus > 0.97:
                warnings.append(
                    f"The prewhitening VAR is near a unit root (modulus {modulus:.3f}), which "
                    "makes the covariance unstable. Difference the data, or set prewhiten=0."
                )
        bandwidth = self.reach or self._choose(problem, series, observed)
        total = _long_run.weighted_sum(
            series, np.zeros(problem.q), kernel_of(self.kernel), bandwidth
        )
        return recolor @ total @ recolor.T, bandwidth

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
        n = problem.layout.timeline.n_observed
        kernel = kernel_of(self.kernel)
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

    def _describe(self, layout: Layout, bandwidth: float) -> str:
        timeline = layout.timeline
        rule = f" ({self.bandwidth})" if isinstance(self.bandwidth, str) else ""
        parts = [
            "HAC (Driscoll-Kraay)" if timeline.shares_cells else "HAC",
            f"{kernel_of(self.kernel).name.replace('_', ' ')} kernel",
            f"bandwidth {bandwidth:.4g}{rule}",
            f"VAR({self.prewhiten}) prewhitening" if self.prewhiten else "",
            f"within {timeline.shape[0]:,} entities" if timeline.shape[0] > 1 else "",
            f"{timeline.n_gaps:,} empty period{'s' * (timeline.n_gaps > 1)}"
            if timeline.n_gaps
            else "",
        ]
        return ", ".join(filter(None, parts))

    def pairing(self, layout: Layout) -> Pairing | None:
        if self.prewhiten:
            return None
        timeline = layout.timeline
        kernel = kernel_of(self.kernel)
        bandwidth = self.reach

        def multiply(vector: Array) -> Array:
            series = _long_run.convolve(timeline.scatter(vector[:, None]), kernel, bandwidth)
            return timeline.gather(series)[:, 0]

        return self._around_mean(layout, multiply)

    def independent_rows(self, layout: Layout) -> RowMap:
        kernel = kernel_of(self.kernel)
        timeline = layout.timeline
        if kernel.window is None or self.prewhiten:
            cause = "prewhitening" if self.prewhiten else f"the {kernel.name} kernel"
            raise ValueError(
                f"GEL smooths the moments with a window, and none corresponds to {cause}. Use "
                "kernel='bartlett', 'parzen' or 'quadratic_spectral', with prewhiten=0."
            )
        window = kernel.window(min(self.reach, 2.0 * timeline.shape[1] + 2))
        window = window / window.sum()
        width = len(window)
        # Only a period whose whole window is observed gives a smoothed row.
        full = np.zeros(timeline.shape, dtype=bool)
        if width <= timeline.shape[1]:
            inner = sliding_window_view(timeline.observed, width, axis=1).all(axis=-1)
            full[:, width // 2 : width // 2 + inner.shape[1]] = inner
        if full.sum() < 2:
            raise ValueError(
                f"Bandwidth {self.reach:.4g} takes a smoothing window that hardly fits in the "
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
