"""Pipeline steps that make instruments."""

from ._lags import Lags
from ._learned import LearnedInstruments

__all__ = ["Lags", "LearnedInstruments"]
