"""Moment models: what g(theta) is. Each works in GMMEstimator and GELEstimator."""

from ._linear_iv import LinearIV
from ._nonlinear_iv import NonlinearIV
from ._panel import DynamicPanel
from ._stable import stable_characteristic_function
from ._system import LinearSystem

__all__ = [
    "DynamicPanel",
    "LinearIV",
    "LinearSystem",
    "NonlinearIV",
    "stable_characteristic_function",
]
