"""Summaries, tables and plots. The plots need matplotlib."""

from ._compare import compare
from ._fit_plots import CoefficientDisplay, MomentDisplay, ProbabilityDisplay, ResidualDisplay
from ._hac_plots import BandwidthDisplay, KernelDisplay
from ._set_plots import ProfileDisplay, RegionDisplay
from ._summary import Summary

__all__ = [
    "BandwidthDisplay",
    "CoefficientDisplay",
    "KernelDisplay",
    "MomentDisplay",
    "ProbabilityDisplay",
    "ProfileDisplay",
    "RegionDisplay",
    "ResidualDisplay",
    "Summary",
    "compare",
]
