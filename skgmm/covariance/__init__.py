"""Covariances of moment conditions: transformers that plug into every estimator."""

from skgmm._storage import stored

from ._cluster import ClusterCovariance
from ._cosine import CosineCovariance
from ._hac import HACCovariance
from ._independent import HomoskedasticCovariance, RobustCovariance
from ._spatial import SpatialCovariance

# These two use public names alone, as a user's class would, so they get their tags here.
stored("CosineCovariance")(CosineCovariance)
stored("SpatialCovariance")(SpatialCovariance)

__all__ = [
    "ClusterCovariance",
    "CosineCovariance",
    "HACCovariance",
    "HomoskedasticCovariance",
    "RobustCovariance",
    "SpatialCovariance",
]
