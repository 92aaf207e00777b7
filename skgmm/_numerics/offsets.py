"""Columns that lie far from zero, as a date such as 20240115 does, inside a function of theta.

A function never shows its columns. But if one of them is c + w, with w small beside c, then its
moment is nearly c times the constant's moment in every row, and so is the derivative in its
coefficient. Subtracting that multiple keeps the digits of w, which would otherwise be lost.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .linalg import Array, column_norms

_SPREAD = 5e-3  # a ratio counts as constant if it varies by less than this share of itself


class Offset(NamedTuple):
    """A column is nearly ``multiple`` times the column at the position ``anchor``."""

    anchor: int
    multiple: float


def find_offsets(columns: Array) -> dict[int, Offset]:
    """Return, by position, the columns that are nearly a multiple of an earlier one in each row."""
    if not np.isfinite(columns).all():
        return {}
    normalised = columns / column_norms(columns)
    is_parallel = np.triu(np.abs(normalised.T @ normalised) > 1 - _SPREAD**2, 1)
    offsets: dict[int, Offset] = {}
    for anchor, j in np.argwhere(is_parallel).tolist():
        if anchor in offsets or j in offsets:
            continue
        # One huge row makes any columns parallel, so look at the ratio in every row.
        nonzero = columns[:, anchor] != 0
        ratios = columns[nonzero, j] / columns[nonzero, anchor]
        multiple = float(np.median(ratios))
        if np.mean(np.abs(ratios - multiple) <= _SPREAD * abs(multiple)) > 0.9:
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
