"""Small public data sets, and simulators with known parameters."""

from ._load import (
    load_capm,
    load_card,
    load_consumption,
    load_empluk,
    load_interest_rates,
    load_klein,
    load_mroz,
    load_pricing,
)
from ._make import (
    make_arma,
    make_count_iv,
    make_dynamic_panel,
    make_judges,
    make_linear_iv,
    make_nonlinear_first_stage,
    make_partially_linear,
    make_stochastic_volatility,
)

__all__ = [
    "load_capm",
    "load_card",
    "load_consumption",
    "load_empluk",
    "load_interest_rates",
    "load_klein",
    "load_mroz",
    "load_pricing",
    "make_arma",
    "make_count_iv",
    "make_dynamic_panel",
    "make_judges",
    "make_linear_iv",
    "make_nonlinear_first_stage",
    "make_partially_linear",
    "make_stochastic_volatility",
]
