"""Held-out Gaussian likelihoods of the slow variation in a series, or on a map."""

from __future__ import annotations

import numpy as np
from scipy import fft

from skgmm._numerics.layout import Layout
from skgmm._numerics.linalg import Array


def log_density(vectors: Array, whitener: Array) -> float:
    """Sum -(log det S + a'inverse(S)a) / 2 over the rows a, given the triangular whitener of S."""
    return float(
        len(vectors) * np.log(np.abs(np.diag(whitener))).sum()
        - np.sum((vectors @ whitener.T) ** 2) / 2
    )


def slow_coefficients(rows: Array, layout: Layout) -> Array:
    """Return the cosine coefficients 1 to n^(1/3) of the rows in time; none if they have no order.

    They are nearly independent, and each has the long-run covariance of the rows.
    """
    if layout.counts is not None or not layout.sequential:
        return rows[:0]
    if layout.timeline.cells is not None:
        rows = rows[np.argsort(layout.timeline.cells, kind="stable")]
    count = int(len(rows) ** (1 / 3) + 1e-9)
    return fft.dct(rows, norm="ortho", axis=0)[1 : count + 1]


def regional_coefficients(rows: Array, places: Array) -> Array:
    """Return the same for rows in space: contrasts between the sums of about n^(1/3) regions."""
    regions = [np.arange(len(rows))]
    for _ in range(int(np.ceil(np.log2(len(rows)) / 3))):
        # Halve each region across its longest side.
        ordered = [
            own[np.argsort(places[own, np.ptp(places[own], axis=0).argmax()], kind="stable")]
            for own in regions
        ]
        regions = [half for own in ordered for half in np.array_split(own, 2) if len(half)]
    sums = np.array([rows[own].sum(axis=0) / np.sqrt(len(own)) for own in regions])
    return fft.dct(sums, norm="ortho", axis=0)[1:]
