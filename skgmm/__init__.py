"""Generalized method of moments, generalized empirical likelihood and instrumental variables."""

from .covariance import HACCovariance
from .estimators import GELEstimator, GMMEstimator, IVRegressor
from .report import compare

__version__ = "0.1.0"
__all__ = ["GELEstimator", "GMMEstimator", "HACCovariance", "IVRegressor", "compare"]
