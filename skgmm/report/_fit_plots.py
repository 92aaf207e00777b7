"""Plots of fits: residuals, implied probabilities, coefficients and moments."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
from scipy import special
from sklearn.base import BaseEstimator

from skgmm._data.containers import disposable
from skgmm._data.options import check_choice, positions_of
from skgmm._data.sample import Sample
from skgmm._data.table import Table
from skgmm._engine.size import parameter_cautions, warn_of_size
from skgmm._numerics.linalg import Array
from skgmm._storage import stored
from skgmm._typing import TableLike
from skgmm.estimators._unwrap import record_of
from skgmm.inference import normalized_moments

from ._compare import aligned_tables
from ._display import GUIDE, TRUTH, Display, legend, literal

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.container import Container


@stored("ResidualDisplay")
@dataclass(eq=False)
class ResidualDisplay(Display):
    """Structural residuals against fitted values, their normal Q-Q plot, or y beside the fit.

    Parameters
    ----------
    actual, fitted : ndarray of shape (n,)
        The outcomes and their predictions.
    kind : {"residuals", "qq", "fitted"}, default="residuals"
        Residuals against the fit, their normal quantile plot, or the fit beside y, by row.

    Examples
    --------
    >>> from skgmm import IVRegressor
    >>> from skgmm.datasets import make_linear_iv
    >>> from skgmm.report import ResidualDisplay
    >>> X, y = make_linear_iv(random_state=0)
    >>> iv = IVRegressor(endogenous="x", instruments=["z0", "z1", "z2"]).fit(X, y)
    >>> ResidualDisplay.from_estimator(iv, X, y, kind="qq").ax_.get_xlabel()
    'Normal quantile'
    """

    actual: Array
    fitted: Array
    kind: str = "residuals"

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        X: TableLike,
        y: TableLike | None,
        *,
        kind: str = "residuals",
        equation: str | int | None = None,
        ax: Axes | None = None,
    ) -> Self:
        """Plot the rows that have both an outcome and a prediction.

        Parameters
        ----------
        estimator : fitted estimator, Pipeline or search
            The fit. A Pipeline or search must end in an estimator of this library.
        X, y : array-like
            The rows to show, and their outcomes.
        kind : {"residuals", "qq", "fitted"}, default="residuals"
            Residuals against the fit, their normal quantile plot, or the fit beside y, by row.
        equation : str or int, optional
            The column of y, in a system.
        ax : matplotlib Axes, optional
            Where to draw; by default, a new figure.

        Returns
        -------
        ResidualDisplay
        """
        outcomes = Sample.read(Table(X, "X", flat=True, sparse_ok=True), {"y": y}).tables["y"]
        if equation is None and len(outcomes.names) > 1:
            raise ValueError(f"y has several columns. Pass equation=, one of {outcomes.names}.")
        (k,) = positions_of([equation or 0], outcomes.names, "equation")
        actual = outcomes.numbers(outcomes.names[k]).astype(float)
        predictions = np.reshape(estimator.predict(disposable(X)), (len(actual), -1))
        fitted_values = predictions[:, record_of(estimator).predicted_columns(outcomes)[k]]
        return cls(actual, fitted_values, kind).plot(ax)

    def _draw(self, ax: Axes) -> None:
        residuals = self.actual - self.fitted
        if check_choice("kind", self.kind, ["residuals", "qq", "fitted"]) == "residuals":
            ax.scatter(self.fitted, residuals, s=12, alpha=0.6, linewidths=0)
            ax.axhline(0, **GUIDE)
            ax.set(xlabel="Fitted value", ylabel="Residual")
        elif self.kind == "qq":
            ordered = np.sort(residuals[np.isfinite(residuals)])
            normal = special.ndtri((np.arange(len(ordered)) + 0.5) / len(ordered))
            ax.scatter(normal, ordered, s=12, alpha=0.6, linewidths=0)
            quartiles = zip(
                special.ndtri([0.25, 0.75]), np.quantile(ordered, [0.25, 0.75]), strict=True
            )
            ax.axline(*quartiles, **GUIDE)
            ax.set(xlabel="Normal quantile", ylabel="Residual")
        else:
            ax.plot(self.actual, color="0.6", linewidth=1.5, label="Actual")
            ax.plot(self.fitted, linewidth=0.8, label="Fitted")
            ax.set(xlabel="Row", ylabel="Outcome")
            ax.legend()


@stored("ProbabilityDisplay")
@dataclass(eq=False)
class ProbabilityDisplay(Display):
    """GEL's implied probabilities against 1/n.

    Parameters
    ----------
    probabilities : ndarray of shape (n,)
        The implied probability of each row.

    Examples
    --------
    >>> from skgmm import GELEstimator
    >>> from skgmm.datasets import make_linear_iv
    >>> from skgmm.moments import LinearIV
    >>> from skgmm.report import ProbabilityDisplay
    >>> el = GELEstimator(LinearIV(endogenous="x", instruments=["z0", "z1", "z2"]))
    >>> el = el.fit(*make_linear_iv(random_state=0))
    >>> ProbabilityDisplay.from_estimator(el).probabilities.shape
    (500,)
    """

    probabilities: Array

    @classmethod
    def from_estimator(cls, estimator: BaseEstimator, *, ax: Axes | None = None) -> Self:
        """Plot a GEL fit.

        Parameters
        ----------
        estimator : fitted GELEstimator, Pipeline or search
            The fit.
        ax : matplotlib Axes, optional
            Where to draw; by default, a new figure.

        Returns
        -------
        ProbabilityDisplay
        """
        if (multipliers := record_of(estimator).multipliers) is None:
            raise ValueError("Implied probabilities come from a GELEstimator.")
        return cls(np.array(multipliers.probabilities)).plot(ax)

    def _draw(self, ax: Axes) -> None:
        n = len(self.probabilities)
        ax.scatter(np.arange(n), self.probabilities, s=12, alpha=0.6, linewidths=0)
        ax.axhline(1 / n, label="1/n", **GUIDE)
        ax.set(xlabel="Row", ylabel="Implied probability")
        ax.legend()


@stored("CoefficientDisplay")
@dataclass(eq=False)
class CoefficientDisplay(Display):
    """Estimates with their confidence intervals, across fits.

    Parameters
    ----------
    tables : dict
        From titles to frames with the columns estimate, lower and upper, all indexed by the same
        parameters.
    level : float, default=0.95
        The confidence level.
    truth : float, optional
        A value to mark with a line, such as the true one in a simulation.

    Examples
    --------
    >>> from skgmm import IVRegressor
    >>> from skgmm.datasets import load_mroz
    >>> from skgmm.report import CoefficientDisplay
    >>> formulas = {"OLS": "lwage ~ educ", "IV": "lwage ~ [educ ~ fatheduc]"}
    >>> data = load_mroz().dropna()
    >>> fits = {name: IVRegressor(formula=f).fit(data) for name, f in formulas.items()}
    >>> list(CoefficientDisplay.from_estimator(fits, parameters=["educ"]).tables)
    ['OLS', 'IV']
    """

    tables: dict[str, pd.DataFrame]
    level: float = 0.95
    truth: float | None = None

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator | Mapping[str, BaseEstimator],
        *,
        parameters: Sequence[str] | None = None,
        level: float = 0.95,
        truth: float | None = None,
        ax: Axes | None = None,
    ) -> Self:
        """Plot one fit or several.

        Parameters
        ----------
        estimator : fitted estimator, Pipeline or search, or a dict of them by title
            The fits to show.
        parameters : list of str, optional
            The parameters, by name or position.
        level : float, default=0.95
            The confidence level.
        truth : float, optional
            A value to mark with a line, such as the true one in a simulation.
        ax : matplotlib Axes, optional
            Where to draw; by default, a new figure.

        Returns
        -------
        CoefficientDisplay
        """
        fits = estimator if isinstance(estimator, Mapping) else {"": estimator}
        records = {str(title): record_of(fit) for title, fit in fits.items()}
        for record in records.values():
            warn_of_size(parameter_cautions(record))
        return cls(aligned_tables(records, parameters, level), level, truth).plot(ax)

    def _draw(self, ax: Axes) -> None:
        names = list(next(iter(self.tables.values())).index)
        n_fits = len(self.tables)
        by_fit = len(names) == 1 and n_fits > 1  # then the fits, not the parameter, label the axis
        handles: list[Artist | Container] = []
        for k, table in enumerate(self.tables.values()):
            rows = np.arange(len(names)) + (k - (n_fits - 1) / 2) * 0.6 / n_fits
            widths = [table["estimate"] - table["lower"], table["upper"] - table["estimate"]]
            handle = ax.errorbar(
                table["estimate"],
                [k] if by_fit else rows,
                xerr=widths,
                fmt="o",
            )
            handles.append(handle)
        tick_names = list(self.tables) if by_fit else names
        ax.set_yticks(range(len(tick_names)), map(literal, tick_names))
        line = ax.axvline(0, **GUIDE) if self.truth is None else ax.axvline(self.truth, **TRUTH)
        subject = literal(names[0]) if by_fit else "Estimate"
        ax.set(
            xlabel=f"{subject}, with {100 * self.level:g}% interval",
            ylim=(len(tick_names) - 0.5, -0.5),
        )
        entries = dict(zip(handles, self.tables, strict=True)) if n_fits > 1 and not by_fit else {}
        if self.truth is not None:
            entries[line] = "Truth"
        if entries:
            legend(ax, list(entries), list(entries.values()))


@stored("MomentDisplay")
@dataclass(eq=False)
class MomentDisplay(Display):
    """The t-ratios of the normalized moments, against the 5% critical values.

    Parameters
    ----------
    t_ratios : Series
        The t-ratio of each moment.
    critical_value : float, default=1.96
        The t-ratio beyond which a 5% test rejects.

    Examples
    --------
    >>> from skgmm import IVRegressor
    >>> from skgmm.datasets import make_linear_iv
    >>> from skgmm.report import MomentDisplay
    >>> X, y = make_linear_iv(invalid=[0, 0, 0.5], random_state=0)
    >>> iv = IVRegressor(endogenous="x", instruments=["z0", "z1", "z2"]).fit(X, y)
    >>> MomentDisplay.from_estimator(iv).t_ratios.abs().idxmax()
    'z2'
    """

    t_ratios: pd.Series
    critical_value: float = float(special.ndtri(0.975))

    @classmethod
    def from_estimator(cls, estimator: BaseEstimator, *, ax: Axes | None = None) -> Self:
        """Plot an overidentified fit.

        Parameters
        ----------
        estimator : fitted estimator, Pipeline or search
            The fit. A Pipeline or search must end in an estimator of this library.
        ax : matplotlib Axes, optional
            Where to draw; by default, a new figure.

        Returns
        -------
        MomentDisplay
        """
        if not record_of(estimator).tests["j"].df:
            raise ValueError("The model is just identified, so every moment is zero.")
        limit = np.sqrt(record_of(estimator).moment_reference.critical(0.95, 1))
        return cls(normalized_moments(estimator)["statistic"], float(limit)).plot(ax)

    def _draw(self, ax: Axes) -> None:
        rows = np.arange(len(self.t_ratios))
        limit = self.critical_value
        ax.barh(
            rows, self.t_ratios.fillna(0), color=np.where(self.t_ratios.abs() > limit, "C3", "C0")
        )
        ax.set_yticks(rows, map(literal, self.t_ratios.index))
        for x in (-limit, limit):
            line = ax.axvline(x, **GUIDE)
        ax.legend([line], ["5% limits"])
        ax.set(xlabel="t-ratio of the normalized moment", ylim=(len(rows) - 0.5, -0.5))
