"""Wrap a covariance estimator from another library, such as scikit-learn's LedoitWolf."""

from __future__ import annotations

from typing import Any

from sklearn.base import clone

from skgmm._numerics.linalg import Array
from skgmm._storage import stored

from ._covariance import MomentCovariance
from ._row_info import RowInfo


@stored("ForeignCovariance")
class ForeignCovariance(MomentCovariance):
    """Wraps another library's estimator, which has ``fit`` and then ``covariance_``.

    ``center`` is False because that estimator centres the rows itself.
    """

    center = False

    def __init__(self, foreign_estimator: Any) -> None:
        self.foreign_estimator = foreign_estimator

    def fitted_to(self, rows: Array) -> Any:
        estimator = clone(self.foreign_estimator, safe=False)
        estimator.fit(rows)
        return estimator

    def estimate(self, rows: Array, info: RowInfo | None = None) -> Any:
        return getattr(self.fitted_to(rows), "covariance_", None)

    def describe(self, info: RowInfo) -> str:
        return type(self.foreign_estimator).__name__
