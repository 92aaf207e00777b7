"""Covariances for independent rows."""

from __future__ import annotations

from collections.abc import Callable

from .._core.layout import Layout
from .._core.linalg import Array
from .._core.problem import Problem
from ._base import MomentCovariance


class RobustCovariance(MomentCovariance):
    """The covariance of independent rows, robust to heteroskedasticity: g'g / n.

    Parameters
    ----------
    center : bool, default=True
        Subtract the mean of the moments first.

    Attributes
    ----------
    covariance_, precision_ : ndarray of shape (q, q)
    location_ : ndarray of shape (q,)
        The mean, or zeros if ``center=False``.

    Examples
    --------
    >>> from skgmm.covariance import RobustCovariance
    >>> RobustCovariance().fit([[1.0], [3.0]]).covariance_
    array([[1.]])
    """

    _has_row_terms = _partitions = True

    def __init__(self, *, center: bool = True) -> None:
        self.center = center

    def _estimate(self, problem: Problem, theta: Array) -> Array:
        return problem.gram(theta, self.center)

    def _describe(self) -> str:
        return "robust to heteroskedasticity"

    def _kernel(self, layout: Layout) -> Callable[[Array], Array]:
        return self._around_mean(layout, layout.totals)


class HomoskedasticCovariance(MomentCovariance):
    """The covariance of instruments times residuals of constant variance: sigma^2 Z'Z / n.

    With several equations, block (j, k) is sigma_jk Z_j'Z_k / n. The columns of a bare matrix
    count as residuals whose only instrument is the constant.

    Parameters
    ----------
    center : bool, default=True
        Measure the variance of the residuals around their mean.

    Attributes
    ----------
    covariance_, precision_ : ndarray of shape (q, q)
    location_ : ndarray of shape (q,)

    Examples
    --------
    >>> from skgmm import IVRegressor
    >>> from skgmm.covariance import HomoskedasticCovariance
    >>> from skgmm.datasets import load_mroz
    >>> data = load_mroz().dropna()
    >>> ols = IVRegressor(covariance=HomoskedasticCovariance(), debiased=True)
    >>> print(f"{ols.fit(data[['educ']], data['lwage']).std_errors_['educ']:.4f}")
    0.0144
    """

    _constant_variance = _partitions = True

    def __init__(self, *, center: bool = True) -> None:
        self.center = center

    def _estimate(self, problem: Problem, theta: Array) -> Array:
        return problem.homoskedastic(theta, self.center)

    def _gel_covariance(self, problem: Problem, theta: Array) -> Array:
        return self._estimate(problem, theta)

    def _describe(self) -> str:
        return "homoskedastic"
