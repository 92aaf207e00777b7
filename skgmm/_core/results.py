"""The results of tests and diagnostics."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

if TYPE_CHECKING:
    from ..moments._first_stage import FirstStage


@dataclass(frozen=True, repr=False)
class HypothesisTest:
    """The outcome of a test.

    Attributes
    ----------
    name : str
    statistic : float
        NaN if the test is unavailable.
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
        return f"{self.name}: {self._outcome()}"

    def _outcome(self) -> str:
        if self.reason:
            return f"unavailable ({self.reason})"
        return f"{self.statistic:.4f}, {self.distribution}, p = {self.pvalue:.4f}"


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


@dataclass
class Diagnostics:
    """What a model has to report about a fit, beyond what every fit reports."""

    first_stages: list[FirstStage] | None = None
    tests: list[HypothesisTest] = field(default_factory=list)
    facts: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    @property
    def first_stage_rows(self) -> dict[str, dict[str, float]]:
        """The statistics of each endogenous column."""
        return {
            name: row for stage in self.first_stages or [] for name, row in stage.rows().items()
        }
