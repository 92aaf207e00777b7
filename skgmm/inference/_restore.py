"""Reunite a fitted estimator with its data."""

from __future__ import annotations

import warnings
from typing import Any

from sklearn.base import clone

from skgmm._engine.bound_fit import BoundFit
from skgmm._engine.record import Record
from skgmm.estimators._unwrap import record_of, unwrap
from skgmm.exceptions import ModelWarning


def restore(fitted: Any, X: Any, y: Any, fit_params: dict[str, Any]) -> tuple[Record, BoundFit]:
    """Return the record of a fit, and the fit bound to its data. Refuse any other data."""
    if unknown := set(fit_params) - {"Z", "sample_weight", "clusters"}:
        raise TypeError(
            f"Unexpected arguments {sorted(unknown)}; the data of fit are Z, sample_weight and "
            "clusters."
        )
    record = record_of(fitted)
    steps = unwrap(fitted)[1]
    others = {"y": y, **fit_params}
    data = X
    for step in steps:
        data = step.transform(data)
    fit = record.bind_training_data(data, others)
    if fit is None and steps:
        # A cross-fitted step gives other columns in fit_transform than in transform.
        data = X
        for step in steps:
            data = clone(step).fit_transform(data, y)
        fit = record.bind_training_data(data, others)
    if fit is None:
        hint = " If a pipeline step is random, give it a random_state." if steps else ""
        raise ValueError(
            "These data do not reproduce the fit. Pass the X and y that were fitted, with the same "
            f"Z, sample_weight and clusters.{hint}"
        )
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
