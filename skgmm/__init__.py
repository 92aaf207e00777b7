"""Generalized method of moments, generalized empirical likelihood and instrumental variables."""

# Between them, these import and so register all the classes that a pickle may hold.
from . import _compat, exceptions, model_selection  # noqa: F401
from ._storage import _restore  # noqa: F401
from .covariance import (
    ClusterCovariance,
    CosineCovariance,
    HACCovariance,
    HomoskedasticCovariance,
    RobustCovariance,
    SpatialCovariance,
)
from .estimators import GELEstimator, GMMEstimator, IVRegressor
from .report import compare

__version__ = "0.4.0"
__all__ = [
    "ClusterCovariance",
    "CosineCovariance",
    "GELEstimator",
    "GMMEstimator",
    "HACCovariance",
    "HomoskedasticCovariance",
    "IVRegressor",
    "RobustCovariance",
    "SpatialCovariance",
    "compare",
]

_compat.install()
