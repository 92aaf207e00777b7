"""Notice a function that computes in float32, although it returns float64."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .linalg import Array

if TYPE_CHECKING:
    from .derivatives import Differences

_N_ROWS = 2000  # enough to tell rounding from a slope


def computes_in_float32(differences: Differences, theta: Array, free: Array) -> bool:
    """Tell whether the function is smooth over short steps, and yet ignores far shorter ones.

    A step function is flat at both lengths. ``free`` are the positions of the parameters to move,
    whose scales must have been measured.
    """
    lower, upper = differences.lower, differences.upper
    direction = np.zeros(len(theta))
    lengths = np.maximum(differences.scales[free], 1e-3 * np.abs(theta[free]))
    direction[free] = lengths * np.linspace(1, 2, len(free)) / len(free)
    direction *= np.where(upper - theta >= theta - lower, 1, -1)  # toward the farther bound

    def rows_at(distance: float) -> Array:
        rows = differences.function(np.clip(theta + distance * direction, lower, upper))
        return rows[:: len(rows) // _N_ROWS + 1].copy()

    # Leave the start first. It is often zero, near which even float32 has room for any step.
    base = rows_at(0.01)
    unmoved = (rows_at(0.01 + 1e-11) == base).all(axis=1)
    if unmoved.mean() < 0.5:
        return False
    single, double = (rows_at(0.01 + distance) - base for distance in (3e-5, 6e-5))
    has_moved = single.any(axis=1)
    is_straight = np.linalg.norm(double - 2 * single) < 0.1 * np.linalg.norm(double)
    return bool(is_straight and unmoved[has_moved].mean() > 0.9)
