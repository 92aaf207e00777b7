"""The coefficients of a Pipeline in the units of its input."""

from __future__ import annotations

import warnings
from dataclasses import replace

import numpy as np
from sklearn.base import BaseEstimator

from skgmm._data.options import listing
from skgmm._data.table import Table
from skgmm._engine.record import Record
from skgmm._numerics.linalg import Array
from skgmm._typing import TableLike
from skgmm.estimators._unwrap import pipeline_steps, record_of, transformed
from skgmm.exceptions import ModelWarning

from ._sources import find_rescalings
from ._stages import AuxiliaryRegression


def unscaled(estimator: BaseEstimator, X: TableLike) -> AuxiliaryRegression:
    """Return a linear fit with its coefficients in the units of X, before a Pipeline scaled them.

    A regressor that the Pipeline made from one column, as a + b x, gets the name and the units of
    that column. The intercept takes up the shifts. The standard errors follow exactly, so the
    result is that of a fit without the scaler. The dummies of an encoder stay as they are. So
    does any other regressor, such as a scaled logarithm, and a warning names those.

    Parameters
    ----------
    estimator : fitted Pipeline, or a search over one
        It must end in a linear model of one outcome, whose regressors are plain columns. For
        squares, interactions and nonlinear models, use :func:`marginal_effects`.
    X : array-like or data frame
        The rows that the Pipeline was fitted to. They show how each column was rescaled.

    Returns
    -------
    regression
        It has ``params_``, ``std_errors_``, ``conf_int``, ``wald_test`` and ``summary``, and
        :func:`~skgmm.compare` takes it.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from sklearn.preprocessing import StandardScaler
    >>> from skgmm import IVRegressor
    >>> from skgmm.datasets import load_mroz
    >>> from skgmm.inference import unscaled
    >>> data = load_mroz().dropna()
    >>> X, y = data[["educ", "fatheduc"]], data["lwage"]
    >>> iv = IVRegressor(endogenous=0, instruments=1)
    >>> pipeline = make_pipeline(StandardScaler(), iv).fit(X, y)
    >>> unscaled(pipeline, X).params_.round(4).to_dict()
    {'intercept': 0.4411, 'educ': 0.0592}
    """
    record = record_of(estimator)
    steps = pipeline_steps(estimator)
    columns = record.read(transformed(steps, X), {}).X
    if len(record.outcomes) > 1:
        raise ValueError("unscaled needs a model of one outcome. Fit each outcome by itself.")
    if not record.outcomes or record.model.coefficients(record.theta, columns.names) is None:
        raise ValueError(
            "unscaled needs a linear model of one outcome, whose regressors are plain columns. For "
            "partial_out, or formula terms such as C(g) and squares, or a nonlinear model, use "
            "marginal_effects."
        )
    regressors = [name for name in record.names if name in columns.names]
    (outcome,) = record.outcomes
    has_outcome_in_x = "y" not in record.schemas
    traced = regressors + [outcome] * (has_outcome_in_x and outcome in columns.names)
    rescalings = find_rescalings(steps, Table(X, "X", sparse_ok=True), columns, traced)
    is_unchanged = outcome in rescalings and np.allclose(rescalings[outcome][1:], (0, 1), atol=1e-6)
    if has_outcome_in_x and not is_unchanged:
        raise ValueError(
            f"The Pipeline may have rescaled the outcome {outcome!r} too. Leave the left side out "
            f"of the formula, and pass the values of {outcome} to fit as y."
        )
    # The term theta_j (a + b x) gives x the coefficient b theta_j, and the intercept a theta_j.
    to_original = np.eye(len(record.names))
    names = list(record.names)
    unconverted = []
    for j, name in enumerate(record.names):
        if name not in rescalings:
            # An encoder's dummy has no units, so it needs no converting.
            if name in regressors and not np.isin(columns.numbers(name), (0, 1)).all():
                unconverted.append(name)
            continue
        names[j], shift, to_original[j, j] = rescalings[name]
        if "intercept" in record.names:
            to_original[record.names.index("intercept"), j] += shift
        elif abs(shift) > 1e-8 and not record.model.fixed_effects():
            raise ValueError(
                f"The Pipeline shifts {names[j]!r}, and the model has no intercept to take up "
                "the shift, so it is another model than one of the original column. Keep the "
                "intercept, or scale without centring."
            )
    if unconverted:
        caution = (
            f"The coefficients of {listing(unconverted)} stay in the units of the Pipeline's "
            "output, because those regressors are not a rescaled column of X. Do any other step, "
            "such as a logarithm or an encoding, before the Pipeline."
        )
        warnings.warn(caution, ModelWarning, stacklevel=2)
        record = replace(
            record, notes=[caution, *record.notes], cautions=[caution, *record.cautions]
        )
    return AuxiliaryRegression.of(_reparametrised(record, to_original, names))


def _reparametrised(record: Record, matrix: Array, names: list[str]) -> Record:
    """Return the record of the parameters ``matrix @ theta``."""
    renamed = dict(zip(record.names, names, strict=True))
    stages = record.diagnostics.first_stages
    stages = stages and [replace(s, names=[renamed[name] for name in s.names]) for s in stages]
    facts = {key: text for key, text in record.facts.items() if key != "Endogenous"}
    if stages:
        facts = record.facts | {"Endogenous": ", ".join(stages[0].names)}
    leverage = record.leverage
    df = record.df.copy()
    for j in np.flatnonzero(np.count_nonzero(matrix, axis=1) > 1):
        df[j] = record.wald_reference(matrix[[j]]).denominator(1)
    return replace(
        record,
        names=names,
        theta=matrix @ record.theta,
        cov=record.cov.mapped(matrix),
        df=df,
        jacobian=np.linalg.solve(matrix.T, record.jacobian.T).T,
        sensitivity=matrix @ record.sensitivity,
        leverage=leverage and replace(leverage, bread=matrix @ leverage.bread),
        diagnostics=replace(record.diagnostics, first_stages=stages),
        facts=facts | {"Units": "those of X, before the Pipeline's steps"},
    )
