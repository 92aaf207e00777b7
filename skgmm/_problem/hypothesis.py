"""The result of a test, and the distributions that it is referred to."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from skgmm._storage import stored


@stored("HypothesisTest")
@dataclass(frozen=True, repr=False)
class HypothesisTest:
    """The outcome of a test.

    Attributes
    ----------
    name : str
    statistic : float
        NaN if the test is unavailable. For an F test it is ``df`` times the F that is printed.
    df : int
        Degrees of freedom: the number of restrictions.
    pvalue : float
    distribution : str
        The distribution that the p-value comes from.
    reason : str
        Why the test is unavailable; empty if it is available.

    Examples
    --------
    >>> from skgmm import IVRegressor
    >>> from skgmm.datasets import make_linear_iv
    >>> X, y = make_linear_iv(random_state=0)
    >>> test = IVRegressor(endogenous=["x"], instruments=["z0", "z1", "z2"]).fit(X, y).j_test_
    >>> test.df, test.distribution
    (2, 'chi2(2)')
    """

    name: str
    statistic: float
    df: int
    pvalue: float
    distribution: str
    reason: str = ""

    def __repr__(self) -> str:
        return f"{self.name}: {outcome(self)}"


def outcome(test: HypothesisTest) -> str:
    """Return the statistic, its distribution and its p-value, as text."""
    if test.reason:
        return f"unavailable ({test.reason})"
    # A statistic is kept on the chi-squared scale, but one that is referred to F prints as an F.
    _, scaled, distribution = test.distribution.rpartition(" x ")
    statistic = test.statistic / test.df if scaled else test.statistic
    pvalue = "p < 0.0001" if test.pvalue < 1e-4 else f"p = {test.pvalue:.4f}"
    return f"{statistic:.4f}, {distribution}, {pvalue}"


def chi2_test(name: str, statistic: float, df: int, df_resid: float = np.inf) -> HypothesisTest:
    """Refer a statistic to chi-squared or, given residual degrees of freedom, to df times F."""
    statistic = max(float(statistic), 0.0)  # rounding can take a difference of minima below 0
    if df == 0:
        reason = "the model is just identified"
        return HypothesisTest(name, statistic, 0, np.nan, "chi2(0)", reason)
    if np.isinf(df_resid):
        return HypothesisTest(
            name, statistic, df, float(special.chdtrc(df, statistic)), f"chi2({df})"
        )
    pvalue = float(special.fdtrc(df, df_resid, statistic / df))
    return HypothesisTest(name, statistic, df, pvalue, f"{df} x F({df}, {df_resid:g})")


def unavailable(name: str, df: int, reason: str) -> HypothesisTest:
    return HypothesisTest(name, np.nan, df, np.nan, "", reason)


def critical(level: float, df: int, df_resid: float = np.inf) -> float:
    """Return the statistic at which :func:`chi2_test` gives the p-value ``1 - level``."""
    if np.isinf(df_resid):
        return float(special.chdtri(df, 1 - level))
    return float(df * special.fdtri(df, df_resid, level))
