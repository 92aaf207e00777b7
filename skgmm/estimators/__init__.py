"""The estimators: they validate, call a solver and store the results."""

from ._gel import GELEstimator
from ._gmm import GMMEstimator
from ._iv import IVRegressor

__all__ = ["GELEstimator", "GMMEstimator", "IVRegressor"]
