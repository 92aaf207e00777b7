"""Summaries, tables and plots. The plots need matplotlib."""

from skgmm._summary.summary import Summary

from ._compare import compare
from ._fit_plots import CoefficientDisplay, MomentDisplay, ProbabilityDisplay, ResidualDisplay
from ._hac_plots import BandwidthDisplay, KernelDisplay
from ._instrument_plot import InstrumentDisplay
from ._response_plot import ResponseDisplay
from ._search_plots import SpecificationDisplay
from ._sensitivity_plot import SensitivityDisplay
from ._set_plots import ProfileDisplay, RegionDisplay

__all__ = [
    "BandwidthDisplay",
    "CoefficientDisplay",
    "InstrumentDisplay",
    "KernelDisplay",
    "MomentDisplay",
    "ProbabilityDisplay",
    "ProfileDisplay",
    "RegionDisplay",
    "ResidualDisplay",
    "ResponseDisplay",
    "SensitivityDisplay",
    "SpecificationDisplay",
    "Summary",
    "compare",
]
