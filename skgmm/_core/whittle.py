"""Held-out Gaussian likelihoods of the slow variation in a series."""

from __future__ import annotations

import numpy as np
from scipy import fft

from .layout import Layout
from .linalg import Array


def log_density(vectors: Array, root: Array) -> float:
    """Sum -(log det S + a'inverse(S)a) / 2 over the rows a, given the triangular whitener of S."""
    return float(
        len(vectors) * np.log(np.abs(np.diag(root))).sum() - np.sum((vectors @ root.T) ** 2) / 2
    )


def slow_variation(rows: Array, layout: Layout, root: Array, iid_root: Array) -> float:
    """Return the log likelihood ratio of two covariances for the lowest cosine coefficients."""
    if layout.counts is not None or not layout.sequential:
        return 0.0
    if layout.timeline.cells is not None:
        rows = rows[np.argsort(layout.timeline.cells, kind="stable")]
    m = int(len(rows) ** (1 / 3) + 1e-9)
    coefficients = fft.dct(rows, norm="ortho", axis=0)[1 : m + 1]
    return log_density(coefficients, root) - log_density(coefficients, iid_root)
