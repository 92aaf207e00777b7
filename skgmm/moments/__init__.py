"""Moment models: what g(theta) is. Each works in GMMEstimator and GELEstimator."""

from ._binary import BinaryIV
from ._compliers import ComplierEffect
from ._crossfit import CrossFit, CrossFitted
from ._lasso import PluginLasso
from ._linear.single import LinearIV
from ._linear.system import LinearSystem
from ._nonlinear import NonlinearIV
from ._panel.model import DynamicPanel
from ._simulated import SimulatedMoments
from ._stable import stable_characteristic_function

__all__ = [
    "BinaryIV",
    "ComplierEffect",
    "CrossFit",
    "CrossFitted",
    "DynamicPanel",
    "LinearIV",
    "LinearSystem",
    "NonlinearIV",
    "PluginLasso",
    "SimulatedMoments",
    "stable_characteristic_function",
]
