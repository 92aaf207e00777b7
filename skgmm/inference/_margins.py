"""Average marginal effects."""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from skgmm._data.options import listing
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
from skgmm.estimators._unwrap import pipeline_steps, transformed
from skgmm.exceptions import DataWarning, ModelWarning
from skgmm.moments._linear.driver import LinearDriver

from ._restore import require_convergence, restore, used_rows
from ._row_effects import Change, Scenarios, jump_error
from ._sources import find_rescalings, name_sources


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

    The effect is a derivative, or for a column of zeros and ones, the change from 0 to 1. A factor
    has a contrast for each level against its base level, in a row such as ``region[T.north]``.
    Each row's unobservables are held fixed. Formula terms and earlier Pipeline steps are recomputed
    as the column changes, so the effects are in the units of X.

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
        Columns of X. Text, categories and a column inside ``C(...)`` count as factors. By default,
        every column whose name is also the name of a parameter.
        A column that is absorbed, or is a control under ``partial_out``, is refused, because its
        effect has no standard error.
    level : float, default=0.95
        The confidence level.
    **fit_params
        The ``Z``, ``sample_weight`` and ``clusters`` of ``fit``.

    Returns
    -------
    DataFrame
        A row per column or contrast: estimate, std_error, statistic, pvalue, lower and upper.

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
    if not np.isfinite(record.cov.axes()).all():
        raise ValueError("marginal_effects needs standard errors, which this fit lacks.")
    steps = pipeline_steps(estimator)
    table = Table(X, "X", sparse_ok=True)

    def read(data: TableLike) -> Sample:
        return record.read(transformed(steps, data), {"y": y, **fit_params})

    observed = read(X)
    rows = used_rows(fit)
    model = record.model
    is_linear = not steps and model.own_predict is None and not model.fixed_effects()
    is_linear = is_linear and model.coefficients(record.theta, observed.X.names) is not None
    scenarios = Scenarios(record, table, read, observed, rows, is_linear)
    regressors = _columns_with_coefficients(record, steps, table, observed.X)
    names = table.select(columns, "columns") or regressors
    if not names:
        raise ValueError("No column of X has a coefficient of its own. Name some, as columns=.")
    dummies = [name for name in regressors if _is_dummy(table, name, rows)]

    influences = -fit.problem.moments(record.theta) @ np.nan_to_num(record.sensitivity).T
    results = {}
    for name in names:
        for label, change in _changes_of(scenarios, name, dummies).items():
            # With all its parameters at zero, a linear model still predicts its absorbed effects
            # and the learned effect of its controls. Those have no standard errors.
            may_absorb = isinstance(model, LinearDriver) and (model.factors or model.learners())
            if may_absorb and np.nan_to_num(scenarios.effects(change, 0 * record.theta)).any():
                raise ValueError(
                    f"{name!r} acts through absorb or partial_out, so its effect has no standard "
                    "error. Make it a regressor with a coefficient of its own."
                )
            results[label] = _average(scenarios, change, fit, influences, name)
    warn_of_size(parameter_cautions(record))
    estimates, std_errors, dfs = np.array(list(results.values())).T
    return ratio_table(estimates, std_errors, list(results), dfs, level)


def _columns_with_coefficients(
    record: Record, steps: list[BaseEstimator], table: Table, output: Table
) -> list[str]:
    """Return the columns of X that become a regressor of the same name, perhaps rescaled."""
    regressors = [name for name in output.names if name in record.names]
    if not steps:
        pairs = zip(table.names, output.names, strict=True)
        return [name for name, name_in_fit in pairs if name_in_fit in record.names]
    sources = name_sources(steps, table, output)
    if not sources:
        rescalings = find_rescalings(steps, table, output, regressors)
        sources = {name: rescaling.column for name, rescaling in rescalings.items()}
        if len(sources) < len(regressors) and len(output.names) == len(table.names):
            warnings.warn(
                "A step of the Pipeline does not name its columns, so each is taken to stay in "
                "its place. Name the regressors with columns=.",
                ModelWarning,
                stacklevel=3,
            )
            sources = dict(zip(output.names, table.names, strict=True)) | sources
    chosen = {sources.get(name) for name in regressors}
    if chosen == {None} and not output.named and len(output.names) == len(table.names):
        # The steps mix the columns, as a PCA does, so that every one acts through the regressors.
        return table.names
    return [name for name in table.names if name in chosen]


def _is_dummy(table: Table, name: str, rows: Array) -> bool:
    column = table.series(name).iloc[rows].dropna()
    return bool(column.iloc[:1].isin([0, 1]).all() and column.astype(object).isin([0, 1]).all())


def _changes_of(scenarios: Scenarios, name: str, dummies: list[str]) -> dict[str, Change]:
    """Return the changes of a column whose effects are reported, by the label of their row."""
    table = scenarios.table
    column = table.series(name).reset_index(drop=True)

    def everywhere(level: object) -> pd.Series:
        """Return the column with one of its own values in every row, and so in its own type."""
        position = np.flatnonzero((column == level).fillna(False))[0]
        return column.take(np.full(len(column), position)).reset_index(drop=True)

    if _is_dummy(table, name, scenarios.rows) and column.nunique() > 1:
        siblings = _find_siblings(scenarios, name, dummies)
        change = scenarios.contrast(name, everywhere(0), everywhere(1), siblings)
        if siblings:
            alone = scenarios.contrast(name, everywhere(0), everywhere(1), [])
            if not np.allclose(scenarios.effects(alone), scenarios.effects(change), 1e-6, 0):
                warnings.warn(
                    f"{name!r} is never 1 together with {listing(siblings)}, so they are taken as "
                    "the levels of one factor. Its effect is against the level where all are 0. To "
                    "state a factor, write C(name) in a formula.",
                    ModelWarning,
                    stacklevel=3,
                )
        return {name: change}
    if levels := _levels_of(scenarios, name):
        base, *others = levels
        if not others:
            raise ValueError(f"{name!r} has a single value, so it has no marginal effect.")
        first = scenarios.contrast(name, everywhere(base), everywhere(others[0]), [])
        samples = {level: scenarios.sample_with({name: everywhere(level)}) for level in others}
        return {f"{name}[T.{level}]": first._replace(high=samples[level]) for level in others}
    if scenarios.is_linear:
        return {name: scenarios.whole_range(name)}
    change = scenarios.slope(name)
    slopes = np.nan_to_num(scenarios.effects(change))
    if not change.is_rounded and scenarios.has_jump(name, slopes):
        if not slopes.any():
            raise jump_error(name)
        warnings.warn(
            f"The prediction jumps as {name!r} changes. Its effect is the mean slope elsewhere, "
            "and leaves the jump out.",
            ModelWarning,
            stacklevel=3,
        )
    return {name: change}


def _find_siblings(scenarios: Scenarios, name: str, dummies: list[str]) -> list[str]:
    """Return the other dummies of which at most one is 1 in any row, with this one."""
    ones = {
        dummy: scenarios.table.series(dummy).iloc[scenarios.rows].isin([1]).to_numpy()
        for dummy in [name, *dummies]
    }
    group = [name]
    for dummy in sorted(dummies, key=lambda dummy: -ones[dummy].sum()):
        if not any((ones[dummy] & ones[member]).any() for member in group):
            group.append(dummy)
    # A rare dummy may miss the others by chance. If it were independent of them, and so overlapped
    # in 3 rows on average, that would happen 5% of the time.
    total = sum(ones[member].sum() for member in group)
    counts = {member: ones[member].sum() for member in group}
    certain = [m for m in group if counts[m] * (total - counts[m]) >= 3 * len(scenarios.rows)]
    return certain[1:] if name in certain else []


def _levels_of(scenarios: Scenarios, name: str) -> list[object]:
    """Return the levels of a column that is a factor, with its base first; none for numbers."""
    record = scenarios.record
    column = scenarios.table.series(name).iloc[scenarios.rows]
    formula = record.model.formula_of_outcome()
    factors = formula.factors_of(name, scenarios.observed.X) if formula else []
    is_text = pd.api.types.infer_dtype(column) in ("string", "categorical")
    if not (factors or is_text):
        return []
    levels = pd.Categorical(column).remove_unused_categories().categories.tolist()
    for factor in factors:
        # The formula may have chosen its base, which is then the only level without a coefficient.
        unnamed = [level for level in levels if f"{factor}[T.{level}]" not in record.names]
        if len(unnamed) == 1:
            return unnamed + [level for level in levels if level != unnamed[0]]
    return levels


def _average(
    scenarios: Scenarios, change: Change, fit: BoundFit, influences: Array, name: str
) -> tuple[float, float, float]:
    """Return the mean effect, its standard error and its degrees of freedom.

    To first order, the error of the mean effect is the mean over the rows of

        (effect_i - mean effect) + gradient' influence_i.

    The second term alone has the variance gradient' cov gradient. That is taken from the fit, so
    that it has the fit's small-sample corrections.
    """
    record = scenarios.record
    layout = fit.problem.layout
    present = ~np.isnan(change.width)
    if not present.all():
        warnings.warn(
            f"{name!r} is missing in {np.count_nonzero(~present):,} rows, so its effect is the "
            "average over the other rows.",
            DataWarning,
            stacklevel=3,
        )
    row_effects = np.where(present, scenarios.effects(change), 0.0)
    if not np.isfinite(row_effects).all():
        raise jump_error(name)
    coverage = layout.weighted_shares @ present
    shares = layout.weighted_shares * present / coverage
    mean = float(shares @ row_effects)
    gradient = _gradient(scenarios, change, shares)

    deviations = layout.weigh(present * (row_effects - mean) / coverage)
    terms = np.column_stack([deviations, influences @ gradient])
    covariance = fit.with_fixed_bandwidth(record.theta).covariance
    if covariance.constant_variance or covariance.is_foreign:
        covariance = covariance_driver(RobustCovariance())
    omega = covariance.estimate(FixedRows(terms, layout), np.empty(0)).matrix / layout.n
    # gradient' cov gradient replaces omega[1, 1]. Rescale the cross term to match, so that the
    # variance stays positive.
    parameter_variance = record.cov.mapped(gradient[None]).std_errors[0] ** 2
    scale = np.sqrt(parameter_variance / omega[1, 1]) if omega[1, 1] > 0 else 0.0
    variance = omega[0, 0] + 2 * scale * omega[0, 1] + parameter_variance
    df = record.wald_reference(gradient[None]).denominator(1) if variance > 0 else np.inf
    return mean, float(np.sqrt(max(variance, 0))), df


def _gradient(scenarios: Scenarios, change: Change, shares: Array) -> Array:
    """Return the derivative of the mean effect in the parameters."""
    record = scenarios.record
    model = record.model
    if model.own_predict is None:
        weights = np.zeros(len(scenarios.observed))
        weights[scenarios.rows] = np.nan_to_num(shares / change.width)
        low, high = (
            model.counterfactual_gradient(record.theta, scenarios.observed, changed, weights)
            for changed in (change.low, change.high)
        )
        if low is not None and high is not None:
            return high - low

    def mean_effect(theta: Array) -> Array:
        return np.atleast_1d(shares @ np.nan_to_num(scenarios.effects(change, theta)))

    # Differentiate along the axes of the covariance (cov = axes @ axes.T), in steps of 0.05
    # standard errors. Then along_axes = axes.T @ gradient, which is solved for the gradient.
    axes = record.cov.axes()
    along_axes = differentiate(mean_effect, record.theta, 0.05 * axes)[0] / 0.05
    scales = np.where(record.cov.std_errors > 0, record.cov.std_errors, 1.0)
    return np.linalg.lstsq((axes / scales[:, None]).T, along_axes, rcond=None)[0] / scales
