"""Estimators that skgmm 0.3 stored, and their migration to format 4."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from skgmm._engine.record import Record
from skgmm._problem.hypothesis import HypothesisTest


def install_test_states() -> None:
    """Convert each ``HypothesisTest`` as it loads, since users also store tests by themselves."""

    def set_state(test: HypothesisTest, state: dict[str, Any]) -> None:
        # Up to format 3, only the text of the distribution showed that a test was an F test.
        f_test = re.fullmatch(r"\d+ x F\(\d+, (.*)\)", state["distribution"])
        vars(test).update({"denominator_df": float(f_test[1]) if f_test else np.inf} | state)

    setattr(HypothesisTest, "__setstate__", set_state)  # noqa: B010 (mypy refuses the assignment)


def migrate(fitted: BaseEstimator) -> None:
    record = vars(fitted).get("_record")
    if isinstance(record, Record):
        # Format 3 says only in a caution that a function estimates something from all the rows.
        diagnostics = record.diagnostics
        diagnostics.has_inner_step = any("inner step" in text for text in diagnostics.cautions)
