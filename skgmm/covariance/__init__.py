"""Covariances of moment conditions: transformers that plug into every estimator."""

from ._cluster import ClusterCovariance
from ._hac import HACCovariance
from ._independent import HomoskedasticCovariance, RobustCovariance

__all__ = ["ClusterCovariance", "HACCovariance", "HomoskedasticCovariance", "RobustCovariance"]
