"""What a moment model is."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from .._core.linalg import Array
from .._core.problem import Problem
from .._input.sample import Sample
from ..covariance import RobustCovariance


class Bound(NamedTuple):
    """A model on data: the problem, and the labels of its rows."""

    problem: Problem
    index: pd.Index


class MomentModel(BaseEstimator):
    """Arguments that describe moments. An estimator binds a clone to data, and keeps the clone.

    A new model implements ``_bind``. What it learns in ``fit`` (roles, encodings, dropped
    columns) stays on the model, so that new data get the same moments. Data never do.
    """

    _multi_output = False
    _flat_input = False  # a one-dimensional X is one column, not a mistake

    def _bind(self, sample: Sample, theta0: Any, fit: bool) -> Bound:
        raise NotImplementedError

    def _requires_y(self) -> bool:
        return True

    def _can_predict(self) -> bool:
        return True

    def _default_covariance(self) -> Any:
        return RobustCovariance()

    def _finish(self, theta: Array) -> None:
        """Keep whatever else ``_predict`` needs, now that the estimate is known."""

    def _predict(self, theta: Array, sample: Sample) -> Array:
        raise NotImplementedError

    def _coefficients(self, theta: Array, columns: list[str]) -> tuple[Array, Any] | None:
        """Return ``coef_`` and ``intercept_``, if the prediction is linear in the columns of X."""
        return None


def require_y(sample: Sample, owner: str) -> None:
    if "y" not in sample.tables:
        raise ValueError(f"{owner} requires y to be passed, but the target y is None.")


def refuse_z(sample: Sample, owner: str) -> None:
    if "Z" in sample.tables:
        raise ValueError(f"Z was passed, but {owner} would ignore it. Put its columns in X.")


def on_all_rows(values: Array, kept: Sample, whole: Sample) -> Array:
    """Put results for the complete rows back in place, with NaN for the others."""
    if kept.X.rows is None:
        return values
    result = np.full((len(whole), *values.shape[1:]), np.nan)
    result[kept.X.rows] = values
    return result
