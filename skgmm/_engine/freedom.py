"""Degrees of freedom, and the small-sample correction of ``debiased=True``.

The layout counts the residuals and the absorbed effects, the problem says which equation each
parameter belongs to, and the covariance counts its own units: rows, clusters or periods.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from skgmm._numerics.layout import Layout
from skgmm._numerics.linalg import Array
from skgmm.base._driver import CovarianceDriver


class Correction(NamedTuple):
    """Per equation: the factor on its covariance, and the degrees of freedom of its t tests."""

    factors: Array
    df: Array


def correction(layout: Layout, covariance: CovarianceDriver, n_parameters: Array) -> Correction:
    """Return the small-sample correction. ``n_parameters[j]`` counts equation j's free parameters.

    With N residuals, k parameters and effects, and C units, the factor is

        C / (C - 1) * (N - 1) / (N - k),

    which is N / (N - k) where every residual is its own unit. Effects that are nested in the
    clusters use up no information between them, so they do not count. For the equations of a
    dynamic panel, the second ratio is xtabond2's N / (N - k + 1).
    """
    n_residuals = layout.n_residuals
    units = covariance.units(layout)
    df_resid = layout.df_resid(n_parameters) + layout.n_nested
    df_resid = np.where(df_resid > 0, df_resid, np.nan)
    within = (n_residuals - 1) / df_resid if layout.sequential else n_residuals / (df_resid + 1)
    if covariance.calibrated:  # the estimate has its own first ratio, and its own df
        return Correction(within, df_resid)
    if units == n_residuals and not layout.clusters:
        return Correction(n_residuals / df_resid, df_resid)
    return Correction(units / max(units - 1, 1) * within, np.full(len(n_parameters), units - 1.0))


def no_correction(n_equations: int) -> Correction:
    return Correction(np.ones(n_equations), np.full(n_equations, np.inf))
