"""Columns that lie far from zero, as a date such as 20240115 does, inside a function of theta.

A function never shows its columns. But if one of them is c + w, with w small beside c, then its
moment is nearly c times the constant's moment in every row, and so is the derivative in its
coefficient. Subtracting that multiple keeps the digits of w, which would otherwise be lost.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .cache import LastResult
from .linalg import Array, column_norms, column_rms

if TYPE_CHECKING:
    from .derivatives import Differences

_SPREAD = 5e-3  # a ratio counts as constant if it varies by less than this share of itself


class Offset(NamedTuple):
    """A column is nearly ``multiple`` times the column at the position ``anchor``."""

    anchor: int
    multiple: float


def find_offsets(columns: Array, error: float = 0.0) -> dict[int, Offset]:
    """Return, by position, the columns that are nearly a multiple of an earlier one in each row.

    ``error`` is the relative error of the columns. Finding too many offsets only costs time.
    """
    spread = max(_SPREAD, min(error, 0.3))
    if not np.isfinite(columns).all():
        return {}
    normalised = columns / column_norms(columns)
    is_parallel = np.triu(np.abs(normalised.T @ normalised) > 1 - spread**2, 1)
    offsets: dict[int, Offset] = {}
    for anchor, j in np.argwhere(is_parallel).tolist():
        if anchor in offsets or j in offsets:
            continue
        # One huge row makes any columns parallel, so look at the ratio in every row.
        nonzero = columns[:, anchor] != 0
        ratios = columns[nonzero, j] / columns[nonzero, anchor]
        multiple = float(np.median(ratios))
        if np.mean(np.abs(ratios - multiple) <= spread * abs(multiple)) > 0.9:
            offsets[j] = Offset(anchor, multiple)
    return offsets


def centring_basis(moments: Array) -> Array | None:
    """Return B such that ``moments @ inverse(B)`` are free of offsets; None if there are none."""
    rows = moments[:: len(moments) // 1000 + 1]
    basis = np.eye(moments.shape[1])
    for j, (anchor, multiple) in find_offsets(rows).items():
        # An exact multiple is a duplicate moment. Its rounding error must not pass for a moment.
        if np.abs(rows[:, j] - multiple * rows[:, anchor]).max() > 1e-11 * np.abs(rows[:, j]).max():
            basis[anchor, j] = multiple
    return basis if np.count_nonzero(basis) > len(basis) else None


class OffsetSlopes:
    """The derivatives in the parameters whose slope is nearly a multiple of another's.

    The two slopes differ by less than the error of a difference in either parameter alone. So the
    anchor is moved against the parameter, which leaves only the remainder to change the function:

        slope = multiple * (the anchor's slope) + remainder.
    """

    def __init__(self, differences: Differences) -> None:
        self.differences = differences
        self.by_parameter: dict[int, Offset] = {}
        self._scales: dict[int, float] = {}  # as ``Differences.scales``, for the remainder
        self._anchor_slopes: LastResult[dict[int, Array]] = LastResult()

    def add(self, theta: Array, j: int, offset: Offset, sizes: Array) -> None:
        """Refine a rough offset of parameter j, and keep it. ``sizes`` are the columns' RMS."""
        anchor, multiple = offset
        anchor_slope = self._anchor_slope(theta, anchor) / sizes
        own_scale = self._scales[j] = self.differences.scales[j]
        # Each round takes the multiple out more exactly, and so allows a longer step.
        for _ in range(5):
            self.by_parameter[j] = Offset(anchor, multiple)
            remainder = self._remainder(theta, j)
            # If even a step of 1e8 scales changes nothing, the parameters are truly redundant.
            if remainder is None or self._scales[j] > 2e8 * own_scale:
                del self.by_parameter[j]
                return
            remainder /= sizes
            multiple += float(
                np.vdot(anchor_slope, remainder) / np.vdot(anchor_slope, anchor_slope)
            )
            self._scales[j] = min(1 / column_rms(remainder).max(), 1e3 * self._scales[j])

    def derivative(self, theta: Array, j: int, reduce: Callable[[Array], Array]) -> Array | None:
        """Return the derivative of ``reduce(function)``; None if a plain difference must serve."""
        if j in self.by_parameter and (remainder := self._remainder(theta, j)) is not None:
            anchor, multiple = self.by_parameter[j]
            return multiple * reduce(self._anchor_slope(theta, anchor)) + reduce(remainder)
        if any(offset.anchor == j for offset in self.by_parameter.values()):
            return reduce(self._anchor_slope(theta, j))
        return None

    def _anchor_slope(self, theta: Array, anchor: int) -> Array:
        """Return the derivative of every row. It is cached, so that all its uses err alike."""
        cache = self._anchor_slopes.get(theta, dict)
        if anchor not in cache:
            cache[anchor] = self.differences.slope_of_rows(theta, anchor)
        return cache[anchor]

    def _remainder(self, theta: Array, j: int) -> Array | None:
        """Return the remainder in every row.

        Return None at a bound, or if the function bends along the step, as it does if the multiple
        has changed.
        """
        differences = self.differences
        anchor, multiple = self.by_parameter[j]
        # Rounding error comes from the function's largest term, or from the step's own terms.
        largest_term = np.fmax.reduce(np.abs(theta) / differences.scales, initial=1.0)
        largest_term = max(largest_term, 1e-5 * self._scales[j] / differences.scales[j])
        step = np.zeros(len(theta))
        step[j] = (differences.eps * largest_term) ** (1 / 3) * self._scales[j]
        step[anchor] = -multiple * step[j]
        above, below = theta + step, theta - step
        lowest, highest = np.minimum(above, below), np.maximum(above, below)
        if (lowest < differences.lower).any() or (highest > differences.upper).any():
            return None
        center = differences.at(theta)
        rise = differences.function(above) - center
        fall = differences.function(below) - center
        change = rise - fall
        allowed = 0.02 * np.linalg.norm(change) + 1e-6 * np.linalg.norm(center)
        if not np.linalg.norm(rise + fall) < allowed:
            return None
        # Floating point takes slightly other steps than those asked for.
        taken = above - below
        excess = taken[anchor] + multiple * taken[j]
        return (change - excess * self._anchor_slope(theta, anchor)) / taken[j]
