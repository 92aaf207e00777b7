"""Moment models: what g(theta) is. Each works in GMMEstimator and GELEstimator."""

from ._crossfit import CrossFit, CrossFitted
from ._linear.single import LinearIV
from ._linear.system import LinearSystem
from ._nonlinear import NonlinearIV
from ._panel.model import DynamicPanel
from ._simulated import SimulatedMoments
from ._stable import stable_characteristic_function

__all__ = [
    "CrossFit",
    "CrossFitted",
    "DynamicPanel",
    "LinearIV",
    "LinearSystem",
    "NonlinearIV",
    "SimulatedMoments",
    "stable_characteristic_function",
]
