"""The result of a test, and the null distributions that p-values come from."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from skgmm._numerics.linalg import Array
from skgmm._storage import stored


@stored("HypothesisTest")
@dataclass(frozen=True, repr=False)
class HypothesisTest:
    """The outcome of a test.

    Attributes
    ----------
    name : str
    statistic : float
        NaN if the test is unavailable. For an F test it is ``df`` times the F that is printed, and
        so includes any small-sample scaling.
    df : int
        Degrees of freedom: the number of restrictions.
    pvalue : float
    distribution : str
        The distribution that the p-value comes from.
    reason : str
        Why the test is unavailable; empty if it is available.
    denominator_df : float
        The denominator degrees of freedom of an F test; infinite for any other test.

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
    denominator_df: float = np.inf

    def __repr__(self) -> str:
        return f"{self.name}: {outcome(self)}"


def outcome(test: HypothesisTest) -> str:
    """Return the statistic, its distribution and its p-value, as text."""
    if test.reason:
        return f"unavailable ({test.reason})"
    statistic = test.statistic
    distribution = test.distribution
    if np.isfinite(test.denominator_df):
        # Every statistic is stored on the chi-squared scale, which for an F test is df times F.
        statistic /= test.df
        distribution = _f_distribution(test.df, test.denominator_df)
    pvalue = "p < 0.0001" if test.pvalue < 1e-4 else f"p = {test.pvalue:.4f}"
    return f"{statistic:.4f}, {distribution}, {pvalue}"


def chi2_test(name: str, statistic: float, df: int, df_resid: float = np.inf) -> HypothesisTest:
    """Test against chi-squared(df) or, if ``df_resid`` is finite, against df * F(df, df_resid)."""
    statistic = max(float(statistic), 0.0)  # rounding can take a difference of minima below 0
    if df == 0:
        reason = "the model is just identified"
        return HypothesisTest(name, statistic, 0, np.nan, "chi2(0)", reason)
    if np.isinf(df_resid):
        return HypothesisTest(
            name, statistic, df, float(special.chdtrc(df, statistic)), f"chi2({df})"
        )
    pvalue = float(special.fdtrc(df, df_resid, statistic / df))
    distribution = f"{df} x {_f_distribution(df, df_resid)}"
    return HypothesisTest(name, statistic, df, pvalue, distribution, denominator_df=df_resid)


def _f_distribution(df: int, denominator_df: float) -> str:
    return f"F({df}, {round(denominator_df, 2):g})"


def unavailable(name: str, df: int, reason: str) -> HypothesisTest:
    return HypothesisTest(name, np.nan, df, np.nan, "", reason)


def critical(level: float, df: int, df_resid: float = np.inf) -> float:
    """Return the statistic at which :func:`chi2_test` gives the p-value ``1 - level``."""
    if np.isinf(df_resid):
        return float(special.chdtri(df, 1 - level))
    return float(df * special.fdtri(df, df_resid, level))


@stored("Wishart")
@dataclass(frozen=True)
class Wishart:
    """The null distribution of tests whose covariance is Wishart with ``df`` degrees of freedom.

    Let S be a statistic for p restrictions, computed with the efficient weighting matrix. Let the
    model have q overidentifying restrictions, with the J statistic ``j``. Then (Sun 2014; Hwang and
    Sun 2017)

        (df - q - p + 1) / (df + J) * S    is    p * F(p, df - q - p + 1).

    With q = 0 and J = 0, S is Hotelling's T squared. If only a ``share`` of the rows or clusters is
    informative about the tested coefficients, the denominator degrees of freedom of F are
    multiplied by that share.
    """

    df: float
    q: int = 0
    j: Array | float = 0.0
    share: float = 1.0

    def denominator(self, p: int) -> float:
        """Return the denominator degrees of freedom of F. For p = 1 they are Student's t's."""
        return (self.df - self.q - p + 1) * self.share

    def scale(self, p: int) -> Any:
        """Return the factor that gives a statistic for p restrictions the distribution p * F."""
        return (self.df - self.q - p + 1) / (self.df + self.j)

    def pvalues(self, statistics: Array | float, p: int) -> Any:
        return special.fdtrc(p, self.denominator(p), statistics * self.scale(p) / p)

    def too_few(self, p: int) -> str:
        """Return a reason if ``df`` is too small to test p restrictions, and else ""."""
        if self.denominator(p) > 0.5:
            return ""
        return (
            f"the covariance has {self.df:.3g} degrees of freedom, which are too few for "
            f"{p + self.q} restrictions"
        )

    def test(self, name: str, statistic: float, p: int) -> HypothesisTest:
        if p and (reason := self.too_few(p)):
            return unavailable(name, p, reason)
        return chi2_test(name, statistic * self.scale(p), p, self.denominator(p))

    def critical(self, level: float, p: int) -> float:
        """Return the statistic, before it is scaled, that has the p-value ``1 - level``."""
        if reason := self.too_few(p):
            raise ValueError(f"There is no confidence set, since {reason}. Use fewer moments.")
        return critical(level, p, self.denominator(p)) / self.scale(p)


@stored("ScalarVariance")
@dataclass(frozen=True)
class ScalarVariance:
    """The null distribution of tests whose covariance is known up to one scalar variance.

    The estimate of that variance has ``df`` degrees of freedom, so a statistic for p restrictions
    is p * F(p, df). With infinite ``df`` it is chi-squared, as all the large-sample tests assume.
    """

    df: float = np.inf

    def denominator(self, p: int) -> float:
        return self.df

    def pvalues(self, statistics: Array | float, p: int) -> Any:
        if np.isinf(self.df):
            return special.chdtrc(p, statistics)
        return special.fdtrc(p, self.df, statistics / p)

    def test(self, name: str, statistic: float, p: int) -> HypothesisTest:
        return chi2_test(name, statistic, p, self.df)

    def critical(self, level: float, p: int) -> float:
        return critical(level, p, self.df)


Reference = Wishart | ScalarVariance


def given(reference: Reference, q: int, j: Array | float) -> Reference:
    """Adjust a null distribution for q overidentifying restrictions whose J statistic is j."""
    return Wishart(reference.df, q, j) if isinstance(reference, Wishart) else reference
