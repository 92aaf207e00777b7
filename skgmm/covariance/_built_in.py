"""What the covariances of this package share."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any

import numpy as np

from skgmm._data.sample import Labels, Sample
from skgmm._drivers.covariance import CovarianceDriver
from skgmm._drivers.rows_covariance import SubclassCovarianceDriver
from skgmm._numerics.layout import Grouping, Layout
from skgmm._numerics.linalg import Array
from skgmm._problem.problem import NO_PARAMETERS, FixedRows
from skgmm._storage import stored
from skgmm.base import MomentCovariance


class BuiltInCovariance(MomentCovariance):
    """A covariance whose own driver has shortcuts, and must agree with ``estimate``."""

    @abstractmethod
    def _fast_driver(self) -> CovarianceDriver:
        """Check the arguments, and return the driver with the shortcuts."""

    def _driver(self) -> CovarianceDriver:
        # The shortcuts know nothing of an estimate that a subclass has changed.
        changed = type(self).estimate is not BuiltInCovariance.estimate
        original = self._fast_driver()
        return ChangedCovarianceDriver(self, original) if changed else original

    def estimate(self, rows: Any) -> Array:
        """Return the covariance of a bare matrix, without becoming fitted.

        Parameters
        ----------
        rows : array-like of shape (n, q)
            Moments. They count as consecutive periods, or as one row per cluster.

        Returns
        -------
        ndarray of shape (q, q)
        """
        rows = np.asarray(rows, dtype=float)
        singletons = (Grouping.of(np.arange(len(rows))),) if self.dependence == "clustered" else ()
        problem = FixedRows(rows, Layout(len(rows), clusters=singletons))
        return self._fast_driver().estimate(problem, NO_PARAMETERS).matrix


@stored("ChangedCovarianceDriver")
class ChangedCovarianceDriver(SubclassCovarianceDriver):
    """Drives a subclass with its own ``estimate``. Its arguments still say how the rows relate."""

    def __init__(self, covariance: BuiltInCovariance, original: CovarianceDriver) -> None:
        super().__init__(covariance)
        self.original = original
        if original.constant_variance:
            raise ValueError(
                f"{self.name}.estimate sees only the moments, and a constant variance needs the "
                "residuals apart from the instruments. Subclass RobustCovariance instead."
            )

    def labels(self, sample: Sample) -> Labels:
        labels = self.original.labels(sample)
        if labels.order is not None and labels.order.entity is not None:
            raise ValueError(
                f"{self.name}.estimate sees one series, so it cannot keep lags within each "
                "entity. Leave entity out, or use HACCovariance itself."
            )
        return labels

    def units(self, layout: Layout) -> float:
        return self.original.units(layout)

    @property
    def reach(self) -> float:
        return self.original.reach
