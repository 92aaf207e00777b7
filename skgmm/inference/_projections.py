"""Impulse responses by local projections."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special
from sklearn.base import clone

from skgmm._data.options import check_integer, check_level, positions_of
from skgmm._data.sample import Labels, Ref
from skgmm._data.table import Table
from skgmm._engine.advice import first_stage_notes
from skgmm._engine.record import Record
from skgmm._engine.size import parameter_cautions, warn_of_size
from skgmm._engine.wald import parameter_table
from skgmm._numerics.linalg import squared_length
from skgmm._typing import Keys, TableLike
from skgmm.estimators import IVRegressor
from skgmm.estimators._unwrap import record_of
from skgmm.moments._formula.text import at_horizon, label, split, terms_of
from skgmm.moments._linear.driver import LinearDriver

_ONE_HORIZON = "For a fit of one horizon, write its number in place of h, and pass missing='drop'."


def impulse_response(
    estimator: IVRegressor,
    X: TableLike,
    *,
    horizons: int | Iterable[int] = 12,
    parameter: Keys = None,
    level: float = 0.95,
    **fit_params: TableLike,
) -> pd.DataFrame:
    """Estimate the effect of a shock on later outcomes, with one regression for each horizon.

    These are Jordà's (2005) local projections. Each horizon uses all the rows that are complete
    for that horizon, whatever the estimator's ``missing`` says; ``n_obs`` counts them.

    Parameters
    ----------
    estimator : IVRegressor
        It need not be fitted. Its formula has the horizon h in a lead, as in
        ``"lead(y, h) ~ lag(y, 1:4) + [x ~ z]"``. ``I(lead(y, 0:h))`` is the sum up to the horizon.
        Unless X has a column h, other code may use it too, as in ``I(lead(y, 0:h) / (h + 1))``.
        The errors of successive rows overlap, so give it a :class:`~skgmm.HACCovariance`.
    X : data frame
        The series or the panel. The covariance's ``time`` puts the rows in order. In a panel, name
        the entity in each lead and lag, as in ``lead(y, h, entity=firm)``.
    horizons : int or list of int, default=12
        A list of horizons, or an integer H for the horizons 0, 1, ..., H.
    parameter : str or int, optional
        The regressor that is the shock. It is needed unless there is just one endogenous column.
    level : float, default=0.95
        The confidence level of each horizon's interval. The band is not a joint one.
    **fit_params
        ``sample_weight`` or ``clusters``.

    Returns
    -------
    DataFrame
        By horizon: estimate, std_error, statistic, pvalue, lower, upper and n_obs. With
        instruments there is also first_stage_f. :class:`~skgmm.report.ResponseDisplay` plots it.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from skgmm import HACCovariance, IVRegressor
    >>> from skgmm.inference import impulse_response
    >>> data = pd.DataFrame({"shock": np.random.default_rng(0).normal(size=4000)})
    >>> data["y"] = 2 * data["shock"].ewm(alpha=0.5).mean() + np.cos(data.index**2)
    >>> formula = "lead(y, h) ~ shock + lag(y, 1:2)"
    >>> ols = IVRegressor(formula=formula, covariance=HACCovariance(), calibrated=True)
    >>> response = impulse_response(ols, data, horizons=1, parameter="shock")
    >>> response["estimate"].round(1).tolist()
    [1.0, 0.5]
    """
    check_level(level)
    formula = estimator.formula if isinstance(estimator, IVRegressor) else None
    if not isinstance(formula, str) or at_horizon(formula, 0) == formula:
        raise ValueError(
            "impulse_response needs an IVRegressor whose formula has the horizon h in a lead, as "
            "in 'lead(y, h) ~ lag(y, 1:4) + [x ~ z]'."
        )
    if not isinstance(horizons, Iterable):
        horizons = range(check_integer("horizons", horizons, 0) + 1)
    everywhere = "h" not in Table(X, "X", sparse_ok=True).names
    rows = {}
    cautions: dict[int, str] = {}
    for horizon in horizons:
        check_integer("Each horizon", horizon, -(10**6))
        horizon_formula = at_horizon(formula, horizon, everywhere)
        fit = (
            clone(estimator)
            .set_params(formula=horizon_formula, missing="drop")
            .fit(X, **fit_params)
        )
        record = record_of(fit)
        shock = _shock(record, _name_at(parameter, horizon, everywhere))
        row = parameter_table(record, level).iloc[shock].to_dict() | {"n_obs": fit.n_obs_}
        if stage := record.diagnostics.first_stage_rows.get(record.names[shock]):
            row["first_stage_f"] = stage["f_statistic"]
        rows[horizon] = row
        is_shock = np.arange(len(record.names)) == shock
        messages = _common_shock_cautions(record, shock, X, fit_params)
        messages += parameter_cautions(record, is_shock)
        messages += [f"{note} {_ONE_HORIZON}" for note in first_stage_notes(record)]
        if messages:
            cautions[horizon] = messages[0]
    if cautions:
        first = next(iter(cautions))
        warn_of_size([f"At the horizons {list(cautions)}. At {first}: {cautions[first]}"])
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("horizon")


def _name_at(parameter: Keys, horizon: int, everywhere: bool) -> Keys:
    """Return the name that a term of the formula has at this horizon."""
    if not isinstance(parameter, str) or at_horizon(parameter, horizon, everywhere) == parameter:
        return parameter
    text = split(at_horizon(parameter, horizon, everywhere))["controls"]
    return label(terms_of(text, parameter)[0])


def _shock(record: Record, parameter: Keys) -> int:
    """Return the position of the shock's coefficient; by default the only endogenous one."""
    if len(record.outcomes) != 1:
        raise ValueError("The formula must have one outcome. For a sum, write I(lead(y, 0:h)).")
    endogenous = list(record.diagnostics.first_stage_rows)
    try:
        (shock,) = positions_of(endogenous if parameter is None else parameter, record.names, "")
    except ValueError:
        raise ValueError(
            f"Name the shock with parameter=, one of {record.names}. Where the formula has h in "
            "the term, write the term as it stands there, such as 'I(lead(x, 0:h))'."
        ) from None
    return shock


def _common_shock_cautions(
    record: Record, shock: int, X: TableLike, fit_params: Mapping[str, TableLike]
) -> list[str]:
    """Caution if a panel's entities move together, and the covariance does not allow for that.

    That is usual where one shock hits all the entities. To detect it, compare the fit's standard
    error with the one that is clustered by period.
    """
    assert isinstance(record.model, LinearDriver)
    (formula,) = record.model.formulas
    assert formula is not None
    panel = next((order for order in formula.orders.values() if order.entity), None)
    declared = record.labels.order
    is_driscoll_kraay = declared is not None and declared.time and not declared.entity
    if panel is None or panel.time is None or is_driscoll_kraay:
        return []
    by_period = Labels(clusters=(Ref("X", panel.time),))
    sample = replace(record.read(X, fit_params), labels=by_period)
    problem = record.bind(sample).problem
    sensitivity = record.sensitivity[shock]
    (period_sums,) = problem.cluster_sums(record.theta)
    clustered = squared_length(period_sums @ sensitivity) / problem.n**2
    stated = record.cov.std_errors[shock] ** 2
    independent = sensitivity @ record.iid @ sensitivity / problem.n
    # Under independence, the ratio of the variances is about chi-squared over its degrees of
    # freedom. A normal shock weights the periods unevenly, which leaves a third of their number.
    df = len(period_sums) / 3
    if not clustered > max(special.chdtri(df, 0.001) / df, 1.5) * max(stated, independent):
        return []
    return [
        "The entities move together within each period, and the covariance misses that: the "
        f"standard error is {np.sqrt(clustered / stated):.1f} times as large with clusters by "
        f"period. Use HACCovariance(time={panel.time!r}) and calibrated=True, and name the entity "
        f"in each lead and lag, as in lead(y, h, entity={panel.entity!r})."
    ]
