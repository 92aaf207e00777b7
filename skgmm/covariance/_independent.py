"""Covariances for independent rows."""

from __future__ import annotations

from typing import Any

from skgmm._numerics.linalg import Array
from skgmm._problem.problem import Problem, homoskedastic_covariance
from skgmm._storage import stored
from skgmm.base import MomentCovariance, RowInfo

from ._bare import bare_rows


@stored("RobustCovariance")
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

    dependence = "independent"
    large_sample_tests = True

    def __init__(self, *, center: bool = True) -> None:
        self.center = center

    def estimate(self, rows: Any, info: RowInfo | None = None) -> Array:
        """Return g'g / n, without becoming fitted.

        Parameters
        ----------
        rows : array-like of shape (n, q)
            The moments.
        info : RowInfo, optional
            How the rows relate. Without it, the rows are a bare matrix, and they are centred
            here if ``center`` is True.

        Returns
        -------
        ndarray of shape (q, q)
        """
        if info is None:
            rows, info = bare_rows(rows, self.center)
        return self._report(rows.T @ rows / len(rows))

    def kernel_product(self, rows: Array, info: RowInfo) -> Array:
        """Return the rows, since each is paired with itself alone."""
        return rows

    def degrees_of_freedom(self, info: RowInfo) -> float:
        """Return n - 1."""
        return info.n_obs - 1

    def describe(self, info: RowInfo) -> str:
        """Return the line of the summary."""
        return "robust to heteroskedasticity"

    def _from_sums(self, problem: Problem, theta: Array, center: bool, info: RowInfo) -> Array:
        return problem.gram(theta, center)


@stored("HomoskedasticCovariance")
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

    dependence = "independent"
    constant_variance = True
    large_sample_tests = True

    def __init__(self, *, center: bool = True) -> None:
        self.center = center

    def estimate(self, rows: Any, info: RowInfo | None = None) -> Array:
        """Return sigma^2 Z'Z / n, without becoming fitted.

        Parameters
        ----------
        rows : array-like of shape (n, q)
            The moments.
        info : RowInfo, optional
            How the rows relate. Without it, the rows are residuals, and they are centred
            here if ``center`` is True.

        Returns
        -------
        ndarray of shape (q, q)
        """
        if info is None:
            return RobustCovariance(center=self.center).estimate(rows)
        return self._report(info.homoskedastic_covariance(self.center))

    def degrees_of_freedom(self, info: RowInfo) -> float:
        """Return n - 1."""
        return info.n_obs - 1

    def describe(self, info: RowInfo) -> str:
        """Return the line of the summary."""
        return "homoskedastic"

    def _from_sums(self, problem: Problem, theta: Array, center: bool, info: RowInfo) -> Array:
        return homoskedastic_covariance(problem, theta, center)
