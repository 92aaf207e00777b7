"""Covariances for independent rows."""

from __future__ import annotations

from skgmm._data.options import check_flag
from skgmm._drivers.covariance import CovarianceDriver, Omega, Pairing
from skgmm._numerics.layout import Layout
from skgmm._numerics.linalg import Array
from skgmm._problem.problem import Problem
from skgmm._storage import stored

from ._built_in import BuiltInCovariance


@stored("RobustCovariance")
class RobustCovariance(BuiltInCovariance):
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

    dependence = "independent"

    def __init__(self, *, center: bool = True) -> None:
        self.center = center

    def _fast_driver(self) -> CovarianceDriver:
        return RobustDriver(check_flag("center", self.center))


@stored("RobustDriver")
class RobustDriver(CovarianceDriver):
    name = "RobustCovariance"
    dependence = "independent"
    has_row_terms = by_blocks = True

    def __init__(self, center: bool) -> None:
        self.center = center

    def estimate(self, problem: Problem, theta: Array) -> Omega:
        return Omega(problem.gram(theta, self.center), "robust to heteroskedasticity")

    def pairing(self, layout: Layout) -> Pairing:
        return self._around_mean(layout, layout.totals)


@stored("HomoskedasticCovariance")
class HomoskedasticCovariance(BuiltInCovariance):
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

    dependence = "independent"

    def __init__(self, *, center: bool = True) -> None:
        self.center = center

    def _fast_driver(self) -> CovarianceDriver:
        return HomoskedasticDriver(check_flag("center", self.center))


@stored("HomoskedasticDriver")
class HomoskedasticDriver(CovarianceDriver):
    name = "HomoskedasticCovariance"
    dependence = "independent"
    constant_variance = by_blocks = True

    def __init__(self, center: bool) -> None:
        self.center = center

    def estimate(self, problem: Problem, theta: Array) -> Omega:
        return Omega(problem.homoskedastic(theta, self.center), "homoskedastic")

    def gel_covariance(self, problem: Problem, theta: Array) -> Array:
        return problem.homoskedastic(theta, self.center)

    def units(self, layout: Layout) -> float:
        return layout.n_residuals
