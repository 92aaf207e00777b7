"""Average marginal effects."""

from __future__ import annotations

from collections.abc import Callable

import narwhals as nw
import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from skgmm._data.sample import Sample
from skgmm._data.table import Table
from skgmm._engine.bound_fit import BoundFit
from skgmm._engine.options import covariance_driver
from skgmm._engine.record import Record
from skgmm._engine.size import parameter_cautions, warn_of_size
from skgmm._engine.wald import ratio_table
from skgmm._numerics.derivatives import differentiate
from skgmm._numerics.linalg import Array
from skgmm._problem.problem import FixedRows
from skgmm._typing import Columns, TableLike
from skgmm.covariance import RobustCovariance
from skgmm.estimators._unwrap import transformed, unwrap
from skgmm.moments._linear.driver import LinearDriver
from skgmm.moments._user_function import call_predict

from ._restore import require_convergence, restore, used_rows

_STEP = 1e-4  # of the central difference, in standard deviations of the column


def marginal_effects(
    estimator: BaseEstimator,
    X: TableLike,
    y: TableLike | None = None,
    *,
    columns: Columns = None,
    level: float = 0.95,
    **fit_params: TableLike,
) -> pd.DataFrame:
    """Return how much the outcome changes with each column, on average over the rows.

    The effect is a derivative, or for a column of zeros and ones, the change from 0 to 1. Each
    row's unobservables are held fixed. Formula terms and earlier Pipeline steps are recomputed as
    the column changes, so the effects are in the units of X.

    The standard errors allow for the estimated parameters, and for the sampling of the rows that
    are averaged over. Stata's ``margins`` calls that ``vce(unconditional)``.

    Parameters
    ----------
    estimator : fitted estimator, Pipeline or search
        Any fit that predicts one outcome, such as a :class:`~skgmm.moments.BinaryIV` or an
        exponential mean.
    X : array-like or data frame
        The data that the estimator was fitted to.
    y : array-like, optional
        The outcome, if ``fit`` had one.
    columns : list of str or int, optional
        Numeric columns of X. By default, every column whose name is also the name of a parameter.
        A column that is absorbed, or is a control under ``partial_out``, is refused, because its
        effect has no standard error.
    level : float, default=0.95
        The confidence level.
    **fit_params
        The ``Z``, ``sample_weight`` and ``clusters`` of ``fit``.

    Returns
    -------
    DataFrame
        A row per column: estimate, std_error, statistic, pvalue, lower and upper.

    Examples
    --------
    >>> from skgmm import GMMEstimator
    >>> from skgmm.datasets import load_mroz
    >>> from skgmm.inference import marginal_effects
    >>> from skgmm.moments import BinaryIV
    >>> women = load_mroz()
    >>> controls = ["educ", "exper", "expersq", "age", "kidslt6", "kidsge6"]
    >>> model = BinaryIV(endogenous="nwifeinc", instruments="huseduc", exogenous=controls)
    >>> fit = GMMEstimator(model).fit(women, women["inlf"])
    >>> effects = marginal_effects(fit, women, women["inlf"], columns="nwifeinc")
    >>> effects[["estimate", "std_error"]].round(4).to_numpy()
    array([[-0.0111,  0.0058]])
    """
    record, fit = restore(estimator, X, y, fit_params, all_moments=False)
    require_convergence(record)
    if not record.model.can_predict or len(record.outcomes) > 1:
        raise ValueError("marginal_effects needs a model that predicts one outcome.")
    if not fit.problem.layout.sequential:
        raise ValueError(
            "marginal_effects needs a model that predicts one outcome from the same row. For the "
            "long-run effect in a dynamic panel, use delta_method."
        )
    table = Table(X, "X")

    def read(data: TableLike) -> Sample:
        return record.read(transformed(unwrap(estimator)[1], data), {"y": y, **fit_params})

    observed = read(X)
    # A scaler in a Pipeline may drop the column names. It keeps their order, so match by position.
    if not observed.X.named and len(observed.X.names) == len(table.names):
        names_in_fit = observed.X.names
    else:
        names_in_fit = table.names
    pairs = zip(table.names, names_in_fit, strict=True)
    with_coefficient = [name for name, name_in_fit in pairs if name_in_fit in record.names]
    names = table.select(columns, "columns") or with_coefficient
    if not names:
        raise ValueError("No column of X has a coefficient of its own. Name some, as columns=.")
    rows = used_rows(observed.X.row_labels(), fit.problem.row_labels)
    estimates, std_errors, dfs = [], [], []
    for name in names:
        effects = _Column(record, table, name, read, observed, rows).effects()
        # With all its parameters at zero, a linear model still predicts its absorbed effects and
        # the learned effect of its controls. Those have no standard errors.
        if isinstance(record.model, LinearDriver) and effects(0 * record.theta).any():
            raise ValueError(
                f"{name!r} acts through absorb or partial_out, so its effect has no standard "
                "error. Make it a regressor with a coefficient of its own."
            )
        estimate, std_error, gradient = _average(record, fit, effects)
        estimates.append(estimate)
        std_errors.append(std_error)
        dfs.append(
            record.wald_reference(gradient[None]).denominator(1) if std_error > 0 else np.inf
        )
    warn_of_size(parameter_cautions(record))
    return ratio_table(np.array(estimates), np.array(std_errors), names, np.array(dfs), level)


def _with_column(table: Table, name: str, values: Array) -> TableLike:
    """Return a copy of the user's X, with other values in one column."""
    X = table.native
    if isinstance(X, pd.DataFrame):
        changed = X.copy()
        changed.isetitem(table.position(name), values)
    elif isinstance(X, np.ndarray):
        changed = X.astype(np.result_type(X.dtype, float))
        changed[:, table.position(name)] = values
    else:
        frame = nw.from_native(X)
        column = nw.new_series(name, values, backend=frame.implementation)
        changed = frame.with_columns(column).to_native()
    return changed


class _Column:
    """One column of X, and the outcomes that the fit predicts as that column changes."""

    def __init__(
        self,
        record: Record,
        table: Table,
        name: str,
        read: Callable[[TableLike], Sample],
        observed: Sample,
        rows: Array,
    ) -> None:
        self.record = record
        self.name = name
        self.observed = observed
        self.rows = rows
        self.values = table.numbers(name).astype(float)
        self.sample_with = lambda values: read(_with_column(table, name, values))

    def _outcomes(self, theta: Array, changed: Sample) -> Array:
        model = self.record.model
        if model.own_predict is not None:
            return np.ravel(call_predict(model.own_predict, theta, changed))[self.rows]
        return np.ravel(model.counterfactual(theta, self.observed, changed))[self.rows]

    def _difference_quotient(
        self, low: Array, high: Array, width: float
    ) -> Callable[[Array], Array]:
        """Return the function of theta (outcome at ``high`` - outcome at ``low``) / width."""
        lower, upper = self.sample_with(low), self.sample_with(high)
        return lambda theta: (self._outcomes(theta, upper) - self._outcomes(theta, lower)) / width

    def effects(self) -> Callable[[Array], Array]:
        """Return each row's effect, as a function of the parameters."""
        values = self.values
        if np.isin(values[self.rows], (0, 1)).all():
            self._require_no_spillover(0 * values, 0 * values + 1)
            return self._difference_quotient(0 * values, 0 * values + 1, 1.0)
        step = _STEP * values[self.rows].std()
        slopes, finer = (
            self._difference_quotient(values - h, values + h, 2 * h) for h in (step, step / 10)
        )
        try:
            coarse, fine = slopes(self.record.theta), finer(self.record.theta)
        except ValueError as error:
            raise ValueError(
                f"The model cannot predict at other values of {self.name!r}, so it has no marginal "
                "effect. For a factor, make dummy columns and ask for theirs."
            ) from error
        self._require_no_spillover(values - step, values + step)
        # Detect a jump in the prediction: there, the difference quotient grows as the step shrinks.
        typical = np.sqrt(np.mean(np.minimum(coarse**2, fine**2)))
        if not (np.abs(coarse - fine) <= 5 * typical).all():
            raise ValueError(
                f"The prediction jumps, or is undefined, as {self.name!r} changes, so it has no "
                "derivative. Make any indicator a column of its own, or compare two predictions."
            )
        return slopes

    def _require_no_spillover(self, low: Array, high: Array) -> None:
        """Refuse a model in which changing half the rows moves the predictions of the others."""
        moved = np.arange(len(low)) % 2 == 0
        changes = self._difference_quotient(low, np.where(moved, high, low), 1.0)(self.record.theta)
        if np.abs(changes[~moved[self.rows]]).max(initial=0) > 1e-6 * np.abs(changes).max():
            raise ValueError(
                f"A row's prediction depends on {self.name!r} in other rows, through a lag or a "
                "term such as x - x.mean(). Write center(x) or scale(x) in the formula. Make a lag "
                "a column of X, which then stays fixed as x changes."
            )


def _average(
    record: Record, fit: BoundFit, effects: Callable[[Array], Array]
) -> tuple[float, float, Array]:
    """Return the mean effect, its standard error and its gradient in the parameters.

    To first order, the error of the mean effect is the mean over the rows of
        (effect_i - mean effect) + gradient' influence_i.
    The second term alone has the variance gradient' cov gradient. That is taken from the fit, so
    that it has the fit's small-sample corrections.
    """
    layout = fit.problem.layout
    shares = layout.weighted_shares
    row_effects = effects(record.theta)
    mean = float(shares @ row_effects)
    axes = record.cov.axes()
    if not np.isfinite(axes).all():
        raise ValueError("marginal_effects needs standard errors, which this fit lacks.")
    # Differentiate along the axes of the covariance (cov = axes @ axes.T), in steps of 0.05
    # standard errors. Then along_axes = axes.T @ gradient, which is solved for the gradient.
    along_axes = differentiate(
        lambda at: np.atleast_1d(shares @ effects(at)), record.theta, 0.05 * axes
    )
    along_axes = along_axes[0] / 0.05
    scales = np.where(record.cov.std_errors > 0, record.cov.std_errors, 1.0)
    gradient = np.linalg.lstsq((axes / scales[:, None]).T, along_axes, rcond=None)[0] / scales
    influence = -fit.problem.moments(record.theta) @ np.nan_to_num(record.sensitivity).T @ gradient
    terms = np.column_stack([layout.weigh((row_effects - mean)[:, None]), influence])
    covariance = fit.with_fixed_bandwidth(record.theta).covariance
    if covariance.constant_variance or covariance.is_foreign:
        covariance = covariance_driver(RobustCovariance())
    omega = covariance.estimate(FixedRows(terms, layout), np.empty(0)).matrix / layout.n
    # gradient' cov gradient replaces omega[1, 1]. Rescale the cross term to match, so that the
    # variance stays positive.
    parameter_variance = along_axes @ along_axes
    scale = np.sqrt(parameter_variance / omega[1, 1]) if omega[1, 1] > 0 else 0.0
    variance = omega[0, 0] + 2 * scale * omega[0, 1] + parameter_variance
    return mean, float(np.sqrt(max(variance, 0))), gradient
