"""Bind a fitted estimator to its training data again, for inference that needs the rows."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from sklearn.base import BaseEstimator, clone

from skgmm._data.containers import disposable
from skgmm._engine.bound_fit import BoundFit
from skgmm._engine.record import Record
from skgmm._methods.gmm.method import TwoStage
from skgmm._numerics.linalg import Array, pseudo_inverse
from skgmm._typing import TableLike
from skgmm.estimators._dummies import with_dummies
from skgmm.estimators._unwrap import transformed, unwrap
from skgmm.exceptions import ModelWarning
from skgmm.moments._linear.factor_driver import FactorDriver


def restore(
    fitted: BaseEstimator,
    X: TableLike,
    y: TableLike | None,
    fit_params: Mapping[str, TableLike | None],
    *,
    all_moments: bool = True,
) -> tuple[Record, BoundFit]:
    """Return the record of a fit, and the fit bound to its data. Refuse any other data.

    If an instrument is a factor with very many levels, the fit may have used its first-stage
    prediction in place of its dummies. With ``all_moments``, such a model is refitted with one
    moment for each dummy.
    """
    if unknown := set(fit_params) - {"Z", "sample_weight", "clusters"}:
        raise TypeError(
            f"Unexpected arguments {sorted(unknown)}; the data of fit are Z, sample_weight and "
            "clusters."
        )
    estimator, steps = unwrap(fitted)
    record = estimator._fitted_record
    other_data = {"y": y, **fit_params}
    data = transformed(steps, X)
    fit = record.bind_training_data(data, other_data)
    if fit is None and steps:
        # A cross-fitted step gives other columns in fit_transform than in transform.
        data = disposable(X, always=True)
        for step in steps:
            data = clone(step).fit_transform(data, y)
        fit = record.bind_training_data(data, other_data)
    if fit is None and np.isnan(record.cov.std_errors).all():
        raise ValueError(
            "The fit has no standard errors, so it allows no inference. See summary()."
        )
    if fit is None and not hasattr(estimator, "fit"):
        raise ValueError(
            "The results of unscaled and first_stages are only tables, and this needs a fit. Fit "
            "the same regression with an IVRegressor of its own, without any scaler."
        )
    if fit is None:
        hint = " If a pipeline step is random, give it a random_state." if steps else ""
        raise ValueError(
            "These data do not reproduce the fit. Pass the X and y that were fitted, with the same "
            f"Z, sample_weight and clusters.{hint}"
        )
    if all_moments and isinstance(record.model, FactorDriver):
        sample = record.read(data, other_data)
        record = with_dummies(record, sample)
        return record, record.bind(replace(sample, labels=record.options.covariance.labels(sample)))
    return record, fit


def require_convergence(record: Record) -> None:
    if not record.converged:
        raise ValueError(
            "The fit did not converge, so there is no estimate to infer from. See summary()."
        )


def require_criterion(record: Record) -> None:
    """Check that differences of the criterion can test restrictions on this fit."""
    if record.options.method.cov_type == "misspecified":
        warnings.warn(
            "Tests and sets that compare criteria assume that the moments hold. Only those of "
            "Wald use cov_type='misspecified'.",
            ModelWarning,
            stacklevel=3,
        )
    require_convergence(record)


def used_rows(fit: BoundFit) -> Array:
    """Return the position in X of each row of the moments.

    A function that takes lags returns fewer rows than X has. They count as the first ones.
    """
    problem = fit.problem
    return (
        np.arange(problem.layout.n_rows) if problem.row_positions is None else problem.row_positions
    )


def warn_unless_two_stage(record: Record, row: Array, caller: str) -> None:
    """Warn if the fit's estimate of ``row @ theta`` differs from 2SLS, which the caller uses."""
    # The instruments are orthonormal, so 2SLS has the identity as its weighting matrix. One
    # Gauss-Newton step from the fit's estimate therefore reaches 2SLS exactly.
    gap = row @ pseudo_inverse(record.jacobian) @ record.mean
    estimate = row @ record.theta
    # A numerical optimiser is only precise to about 1e-4 standard errors.
    if abs(gap) > 1e-4 * record.cov.mapped(row[None]).std_errors[0]:
        # A 2SLS fit differs only where it is the median over repeated cross-fitting.
        is_two_stage = isinstance(record.options.method, TwoStage)
        source = "the splits' median" if is_two_stage else record.label
        warnings.warn(
            f"{caller} tests the 2SLS estimate, {estimate - gap:.6g}, and not that "
            f"of {source} in this fit, {estimate:.6g}.",
            ModelWarning,
            stacklevel=3,
        )
