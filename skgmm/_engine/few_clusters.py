"""The warning that cluster-robust errors rest on too few clusters."""

from __future__ import annotations

import numpy as np

from skgmm._data.options import listing
from skgmm._numerics.linalg import Array
from skgmm._problem.equation import Equation
from skgmm._problem.problem import NO_PARAMETERS, single_regression
from skgmm._problem.regression import Regression

from .bound_fit import BoundFit

FEW = 12  # below so many even clusters, a 5% t test rejects 7% of the time or more
_MOST_TO_WEIGH = 500  # with more clusters, sizes alone decide, which saves a pass over the data


def few_clusters(fit: BoundFit, sensitivity: Array) -> list[str]:
    """Warn if few clusters hold most of the information, in any way of clustering.

    With shares s_g of a parameter's variance under independent errors, the effective number of
    clusters is 1 / sum(s_g^2) (Carter, Schnepel and Steigerwald 2017).
    """
    problem = fit.problem
    regression = single_regression(problem)
    for way, clusters in enumerate(problem.layout.clusters):
        shares = clusters.sizes[:, None]
        chosen: list[int] = []
        if regression and len(clusters) <= _MOST_TO_WEIGH and np.isfinite(sensitivity).all():
            equation = regression.equation
            slopes = range(equation.intercept, len(sensitivity)) or [0]
            chosen = [j for j in equation.endogenous or slopes if sensitivity[j].any()]
        if regression and chosen:
            shares = _variance_shares(regression, sensitivity[chosen], way)
        effective = shares.sum(axis=0) ** 2 / np.sum(shares**2, axis=0)
        if (few := effective < FEW).any():
            names = [problem.names[j] for j, flagged in zip(chosen, few, strict=False) if flagged]
            return [
                f"The {len(clusters)} clusters count as only {effective.min():.1f} even ones"
                f"{f' for {listing(names)}' if names else ''}, so tests will reject too often. "
                "For 2SLS or OLS, use cov_type='cr2' or skgmm.inference.wild_bootstrap."
            ]
    return []


def _variance_shares(regression: Regression, sensitivity: Array, way: int) -> Array:
    """Return, by cluster and parameter, the sum of the squared weights of the rows' errors."""
    weights = regression.equation.instruments @ sensitivity.T
    no_regressors = np.zeros((len(weights), 0))
    squares = [Equation(column[:, None], column, no_regressors, np.eye(1)) for column in weights.T]
    return regression.with_equations(squares, []).cluster_sums(NO_PARAMETERS)[way]
