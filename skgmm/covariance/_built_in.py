"""What the covariances of this package share."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any

import numpy as np

from skgmm._drivers.covariance import CovarianceDriver
from skgmm._numerics.layout import Grouping, Layout
from skgmm._numerics.linalg import Array
from skgmm._numerics.problem import NO_PARAMETERS, FixedRows
from skgmm.base import MomentCovariance


class BuiltInCovariance(MomentCovariance):
    """A covariance whose own driver has shortcuts, and must agree with ``estimate``."""

    @abstractmethod
    def _fast_driver(self) -> CovarianceDriver:
        """Check the arguments, and return the driver with the shortcuts."""

    def _driver(self) -> CovarianceDriver:
        # The shortcuts know nothing of an estimate that a subclass has changed.
        changed = type(self).estimate is not BuiltInCovariance.estimate
        return super()._driver() if changed else self._fast_driver()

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
