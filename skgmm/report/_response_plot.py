"""The plot of an impulse response."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from ._display import GUIDE, Display

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(eq=False)
class ResponseDisplay(Display):
    """An impulse response, with the band of each horizon's interval.

    Parameters
    ----------
    table : DataFrame
        The result of :func:`~skgmm.inference.impulse_response`.

    Examples
    --------
    >>> from skgmm import HACCovariance, IVRegressor
    >>> from skgmm.datasets import load_capm
    >>> from skgmm.inference import impulse_response
    >>> from skgmm.report import ResponseDisplay
    >>> options = {"covariance": HACCovariance(), "calibrated": True}
    >>> ols = IVRegressor(formula="lead(rfood, h) ~ rmrf", **options)
    >>> table = impulse_response(ols, load_capm(), horizons=3, parameter="rmrf")
    >>> ResponseDisplay(table).plot().ax_.get_xlabel()
    'Periods after the shock'
    """

    table: pd.DataFrame

    def _draw(self, ax: Axes) -> None:
        if not isinstance(self.table, pd.DataFrame):
            raise TypeError("ResponseDisplay takes the table that impulse_response returns.")
        table = self.table.sort_index()
        (line,) = ax.plot(table.index, table["estimate"], "o-", markersize=4, label="Estimate")
        band: dict[str, Any] = {"color": line.get_color(), "alpha": 0.2, "linewidth": 0}
        ax.fill_between(table.index, table["lower"], table["upper"], label="Interval", **band)
        ax.axhline(0, **GUIDE)
        ax.locator_params(axis="x", integer=True)
        ax.set(xlabel="Periods after the shock", ylabel="Response")
        ax.legend()
