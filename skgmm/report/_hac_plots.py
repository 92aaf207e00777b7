"""Plots for choosing a kernel and a bandwidth."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone

from skgmm._data.containers import disposable
from skgmm._data.options import positions_of
from skgmm._numerics.linalg import Array
from skgmm._storage import stored
from skgmm._typing import TableLike
from skgmm.covariance import HACCovariance
from skgmm.covariance._kernels import kernel_of
from skgmm.estimators._unwrap import unwrap
from skgmm.inference._restore import restore

from ._display import GUIDE, Display, legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _fitted_hac(estimator: BaseEstimator) -> HACCovariance:
    hac = (
        estimator
        if isinstance(estimator, HACCovariance)
        else unwrap(estimator)[0].covariance_estimator_
    )
    if not hasattr(hac, "bandwidth_"):
        raise ValueError("This plot needs a fitted HACCovariance, or an estimator fitted with one.")
    return hac


@stored("KernelDisplay")
@dataclass(eq=False)
class KernelDisplay(Display):
    """The weight that a kernel gives to each lag. Draw several on one ``ax`` to compare them.

    Parameters
    ----------
    lags, weights : ndarray
        The lags, and the kernel's weight on each.
    label : str
        The curve's name in the legend.

    Examples
    --------
    >>> from skgmm import HACCovariance
    >>> from skgmm.datasets import load_capm
    >>> from skgmm.report import KernelDisplay
    >>> hac = HACCovariance("bartlett", 4).fit(load_capm())
    >>> KernelDisplay.from_estimator(hac, max_lag=4).weights
    array([1.  , 0.75, 0.5 , 0.25, 0.  ])
    """

    lags: Array
    weights: Array
    label: str

    @classmethod
    def from_estimator(
        cls, estimator: BaseEstimator, *, max_lag: int | None = None, ax: Axes | None = None
    ) -> Self:
        """Plot the weights at the fitted bandwidth.

        Parameters
        ----------
        estimator : fitted HACCovariance, or an estimator, Pipeline or search that has one
            The fit whose kernel is drawn.
        max_lag : int, optional
            By default, twice the bandwidth.
        ax : matplotlib Axes, optional
            Where to draw; by default, a new figure.

        Returns
        -------
        KernelDisplay
        """
        hac = _fitted_hac(estimator)
        kernel = kernel_of(hac.kernel)
        last = max_lag or int(2 * hac.bandwidth_) + 1
        # Draw at most 2,000 lags, since a plot cannot resolve more.
        lags = np.arange(0, last + 1, 1 + last // 2000)
        label = f"{kernel.name.replace('_', ' ')}, b = {hac.bandwidth_:.3g}"
        return cls(lags, kernel.weight(lags / hac.bandwidth_), label).plot(ax)

    def _draw(self, ax: Axes) -> None:
        ax.plot(self.lags, self.weights, marker="o", markersize=3, label=self.label)
        ax.set(xlabel="Lag", ylabel="Weight")
        ax.locator_params(axis="x", integer=True)
        ax.legend()


@stored("BandwidthDisplay")
@dataclass(eq=False)
class BandwidthDisplay(Display):
    """Standard errors against the bandwidth, relative to those of the fit.

    Parameters
    ----------
    std_errors : DataFrame
        A row per bandwidth and a column per parameter.
    fitted_bandwidth : float
        One of the rows.

    Examples
    --------
    >>> from skgmm import HACCovariance, IVRegressor
    >>> from skgmm.datasets import load_capm
    >>> from skgmm.report import BandwidthDisplay
    >>> X, y = load_capm()[["rmrf"]], load_capm()["rfood"]
    >>> ols = IVRegressor(covariance=HACCovariance("bartlett", 4)).fit(X, y)
    >>> BandwidthDisplay.from_estimator(ols, X, y, bandwidths=[1, 16]).std_errors.index.tolist()
    [1.0, 4.0, 16.0]
    """

    std_errors: pd.DataFrame
    fitted_bandwidth: float

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        X: TableLike,
        y: TableLike | None = None,
        *,
        bandwidths: Sequence[float] | None = None,
        parameters: Sequence[str] | None = None,
        ax: Axes | None = None,
        **fit_params: TableLike,
    ) -> Self:
        """Fit again at each bandwidth.

        Parameters
        ----------
        estimator : fitted estimator, Pipeline or search, with a HACCovariance
            The fit to repeat.
        X : array-like or data frame
            The data that the estimator was fitted to. Other data raise an error.
        y : array-like, optional
            The outcome, if ``fit`` had one.
        bandwidths : sequence of float, optional
            By default, 15 values from 1 to four times the fitted one, or to 16.
        parameters : list of str, optional
            The parameters, by name or position.
        ax : matplotlib Axes, optional
            Where to draw; by default, a new figure.
        **fit_params
            The ``Z`` and ``sample_weight`` of ``fit``.

        Returns
        -------
        BandwidthDisplay
        """
        final, steps = unwrap(estimator)
        fitted_bandwidth = _fitted_hac(estimator).bandwidth_
        restore(estimator, X, y, fit_params, all_moments=False)  # which refuses other data
        for step in steps:
            X = clone(step).fit_transform(disposable(X, always=True), y)
        grid = (
            np.geomspace(1, max(4 * fitted_bandwidth, 16), 15)
            if bandwidths is None
            else np.asarray(bandwidths)
        )
        errors = {
            b: clone(final).set_params(covariance__bandwidth=b).fit(X, y, **fit_params).std_errors_
            for b in grid.astype(float).tolist()
        }
        table = pd.DataFrame(errors | {fitted_bandwidth: final.std_errors_}).T.sort_index()
        if parameters is not None:
            table = table.iloc[:, positions_of(parameters, list(table), "parameter")]
        return cls(table, fitted_bandwidth).plot(ax)

    def _draw(self, ax: Axes) -> None:
        relative = self.std_errors / self.std_errors.loc[self.fitted_bandwidth]
        handles = [ax.plot(column, marker="o", markersize=3)[0] for _, column in relative.items()]
        handles.append(ax.axvline(self.fitted_bandwidth, **GUIDE))
        ax.set_xscale("log", base=2)
        ax.xaxis.set_major_formatter("{x:g}")
        ax.set(xlabel="Bandwidth", ylabel="Standard error, relative to the fit's")
        legend(ax, handles, [*relative.columns, f"fitted, b = {self.fitted_bandwidth:.3g}"])
