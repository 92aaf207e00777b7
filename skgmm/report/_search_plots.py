"""The specification curve of a search."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from skgmm._data.options import listing
from skgmm._numerics.linalg import Array
from skgmm._storage import stored
from skgmm._typing import TableLike
from skgmm.model_selection import candidate_table

from ._display import TRUTH, Display, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@stored("SpecificationDisplay")
@dataclass(eq=False)
class SpecificationDisplay(Display):
    """One coefficient under every candidate of a search, best score first, with the winner marked.

    The band shades each piece of :func:`~skgmm.inference.search_set`, which allows for the search.
    If the candidates near the top agree, the search's pick matters little.

    Parameters
    ----------
    table : DataFrame
        From :func:`~skgmm.model_selection.candidate_table`, for one parameter.
    level : float, default=0.95
        The level of its intervals.
    truth : float, optional
        A value to mark with a line, such as the true one in a simulation.

    Examples
    --------
    >>> from sklearn.model_selection import GridSearchCV
    >>> from skgmm import IVRegressor
    >>> from skgmm.datasets import make_linear_iv
    >>> from skgmm.report import SpecificationDisplay
    >>> X, y = make_linear_iv(2000, invalid=[0, 0, 0.3], random_state=0)
    >>> grid = {"instruments": [["z0"], ["z0", "z1"], ["z0", "z1", "z2"]]}
    >>> search = GridSearchCV(IVRegressor(endogenous="x", exogenous=[]), grid).fit(X, y)
    >>> SpecificationDisplay.from_estimator(search, X, y).ax_.get_xlabel()
    'x, with 95% interval'
    """

    table: pd.DataFrame
    level: float = 0.95
    truth: float | None = None

    @classmethod
    def from_estimator(
        cls,
        search: BaseEstimator,
        X: TableLike,
        y: TableLike | None = None,
        *,
        parameter: str | None = None,
        level: float = 0.95,
        truth: float | None = None,
        ax: Axes | None = None,
        **fit_params: TableLike,
    ) -> Self:
        """Fit each candidate to all the rows, and plot what it finds.

        Parameters
        ----------
        search : fitted GridSearchCV or RandomizedSearchCV
            The search to report.
        X : array-like or data frame
            The data that the search was fitted to.
        y : array-like, optional
            Their outcomes.
        parameter : str, optional
            The coefficient to plot. It is needed unless there is just one endogenous column.
        level : float, default=0.95
            The level of the intervals.
        truth : float, optional
            A value to mark with a line, such as the true one in a simulation.
        ax : matplotlib Axes, optional
            Where to draw; by default, a new figure.
        **fit_params
            What else the search's ``fit`` was given, such as ``groups``.

        Returns
        -------
        SpecificationDisplay
        """
        table = candidate_table(search, X, y, parameters=parameter, level=level, **fit_params)
        return cls(table, level, truth).plot(ax)

    def _size(self) -> tuple[float, float]:
        longest = max(map(len, self.table.index.get_level_values(0)))
        return 6.0 + min(longest, 80) / 14, 1.8 + 0.28 * len(self.table)

    def _draw(self, ax: Axes) -> None:
        names = self.table.index.unique(1)
        if len(names) != 1:
            raise ValueError(f"A curve is for one coefficient. Choose one of {listing(names)}.")
        table = self.table.droplevel(1).sort_values("score", ascending=False, kind="stable")
        rows = np.arange(len(table))
        winner = table["winner"].to_numpy()
        rejected = (table["j_pvalue"] < 0.05).to_numpy() & ~winner
        caution = max(table.get("caution", [""]), key=len)
        kinds: list[tuple[Array, str, dict[str, Any]]] = [
            (winner, "Winner, in doubt" if caution else "Winner", {"fmt": "D", "color": "C3"}),
            (~winner & ~rejected, "Other candidates", {"fmt": "o", "color": "C0"}),
            (rejected, "J test rejects at 5%", {"fmt": "x", "color": "0.5"}),
        ]
        for chosen, label, style in kinds:
            if chosen.any():
                part = table[chosen]
                widths = [part["estimate"] - part["lower"], part["upper"] - part["estimate"]]
                ax.errorbar(part["estimate"], rows[chosen], xerr=widths, label=label, **style)
        pieces = self.table.attrs.get("search_set", {}).get(names[0])
        if pieces is None:  # a table that was saved to a file, or by an earlier release
            pieces = table.filter(["set_lower", "set_upper"]).to_numpy()[:1]
        label = "Allowing for the search"
        for ends in pieces:
            if len(ends) and np.isfinite(ends).all():
                ax.axvspan(*ends, color="C2", alpha=0.12, linewidth=0, label=label)
                label = ""
        if caution:
            note = textwrap.fill(literal(caution), 70)
            ax.annotate(
                note,
                (0.5, 0),
                (0, -40),
                "axes fraction",
                "offset points",
                ha="center",
                va="top",
                color="C3",
            )
        if self.truth is not None:
            ax.axvline(self.truth, **TRUTH)
        ax.set_yticks(rows, map(literal, table.index))
        ax.set(
            xlabel=f"{literal(names[0])}, with {100 * self.level:g}% interval",
            ylim=(len(rows) - 0.5, -0.5),
        )
        scores = ax.secondary_yaxis("right")
        scores.set_yticks(rows, [f"{s:.2f}" if s > -1e6 else "failed" for s in table["score"]])
        scores.set_ylabel("Score")
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
