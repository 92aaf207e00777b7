"""Read an IVRegressor's candidate instruments, and turn some of them into controls."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone

from skgmm._engine.record import Record
from skgmm._numerics.linalg import Array
from skgmm.moments._formula.formula import Formula
from skgmm.moments._formula.text import label


def candidates_in(record: Record, instruments: list[str]) -> tuple[list[str], Array]:
    """Return the candidates' names, and for each excluded instrument its candidate's index.

    In a formula, a term such as ``C(region)`` is one candidate with several columns.
    """
    formula = _formula(record)
    if formula is None:
        return instruments, np.arange(len(instruments))
    owners = [label(formula.instrument_terms[name]) for name in instruments]
    codes, names = pd.factorize(np.array(owners, dtype=object))
    return list(names), codes


def with_controls(
    estimator: BaseEstimator, record: Record, valid: list[str], invalid: list[str]
) -> BaseEstimator:
    """Return an unfitted clone that has the invalid candidates among its controls."""
    formula = _formula(record)
    if formula is None:
        (roles,) = record.model.roles  # type: ignore[attr-defined]
        exogenous = [ref.name for ref in roles.exogenous]
        return clone(estimator).set_params(instruments=valid, exogenous=exogenous + invalid)
    terms = {label(term): term for term in formula.instruments}
    edited = replace(
        formula,
        controls=formula.controls + [terms[name] for name in invalid],
        instruments=[terms[name] for name in valid],
    )
    return clone(estimator).set_params(formula=edited.text())


def _formula(record: Record) -> Formula | None:
    return record.model.formulas[0]  # type: ignore[attr-defined]
