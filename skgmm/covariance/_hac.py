"""The heteroskedasticity and autocorrelation consistent covariance."""

from __future__ import annotations

import copy
from typing import Any

from skgmm._data.options import check_choice, check_flag, check_integer, check_number
from skgmm._drivers.covariance import CovarianceDriver
from skgmm._storage import stored

from ._bandwidth import RULES, check_rule
from ._built_in import BuiltInCovariance
from ._hac_driver import HACDriver
from ._kernels import kernel_of


@stored("HACCovariance")
class HACCovariance(BuiltInCovariance):
    """The long-run covariance of a series, robust to heteroskedasticity and autocorrelation.

    Lag j has weight ``kernel(j / bandwidth)``, and the sum is divided by n. Newey-West with L lags
    is ``kernel="bartlett", bandwidth=L + 1``.

    Parameters
    ----------
    kernel : str or callable, default="quadratic_spectral"
        "truncated", "bartlett", "parzen", "tukey_hanning", "quadratic_spectral", or a function
        from an array of x >= 0 to weights. Truncated and Tukey-Hanning estimates can be indefinite.
    bandwidth : float, str or callable, default="andrews"
        A positive number; "andrews" (AR(1) plug-in), "andrews_arma" (ARMA(1, 1) plug-in),
        "newey_west" or "rule_of_thumb" (Zivot and Wang's table 1.1); or a function from the
        centred, prewhitened moment matrix to a number.
    prewhiten : int, default=0
        The order of the VAR that is filtered out first (Andrews and Monahan 1992).
    bandwidth_weights : array-like of shape (q,) or "unit_free", optional
        The weight of each moment in an automatic bandwidth. With the default of 1 each, the moment
        in the largest units decides; "unit_free" standardises the moments first.
    time : str or int, optional
        The column of X that holds the period: whole numbers, date codes, dates or pandas periods.
        It may name a level of the index, and "index" names an index without a name. Rows may
        then come in any order, and gaps stay gaps. Without ``entity``, rows of the same period
        are summed, which gives the estimator of Driscoll and Kraay (1998).
    entity : str or int, optional
        The column of X that identifies the units of a panel. Lags then stay within each.
    center : bool, default=True
        Subtract the mean of the moments first.

    Attributes
    ----------
    covariance_, precision_ : ndarray of shape (q, q)
    location_ : ndarray of shape (q,)
    bandwidth_ : float

    Examples
    --------
    >>> from skgmm import HACCovariance
    >>> from skgmm.datasets import load_capm
    >>> hac = HACCovariance(kernel="bartlett").fit(load_capm()[["rfood", "rmrf"]])
    >>> round(hac.bandwidth_, 2)
    2.42
    """

    dependence = "serial"

    def __init__(
        self,
        kernel: Any = "quadratic_spectral",
        bandwidth: Any = "andrews",
        *,
        prewhiten: int = 0,
        bandwidth_weights: Any = None,
        time: Any = None,
        entity: Any = None,
        center: bool = True,
    ) -> None:
        self.kernel = kernel
        self.bandwidth = bandwidth
        self.prewhiten = prewhiten
        self.bandwidth_weights = bandwidth_weights
        self.time = time
        self.entity = entity
        self.center = center

    def _fast_driver(self) -> CovarianceDriver:
        kernel = kernel_of(self.kernel)
        if isinstance(self.bandwidth, str):
            check_rule(check_choice("bandwidth", self.bandwidth, RULES), kernel)
        elif not callable(self.bandwidth):
            check_number("bandwidth (1 with Bartlett means no lags)", self.bandwidth, 0)
        return HACDriver(
            self.kernel,
            self.bandwidth,
            check_integer("prewhiten", self.prewhiten, 0),
            copy.deepcopy(self.bandwidth_weights),
            self.time,
            self.entity,
            check_flag("center", self.center),
        )
