"""The data against published results, and the simulators against their stated moments."""

import numpy as np
from numpy.testing import assert_allclose

from skgmm import IVRegressor, datasets
from skgmm.covariance import HomoskedasticCovariance
from tests.problems import LAGS, volatility


def test_cards_estimate():
    """Card (1995), table 3, panel A: 0.132 (0.055)."""
    formula = (
        "lwage ~ exper + expersq + black + south + smsa + smsa66 + C(region66) + [educ ~ nearc4]"
    )
    fit = IVRegressor(formula=formula, covariance=HomoskedasticCovariance()).fit(
        datasets.load_card()
    )
    assert_allclose([fit.params_["educ"], fit.std_errors_["educ"]], [0.132, 0.055], atol=5e-4)


def test_the_months_end_where_their_sources_say():
    loaders = (datasets.load_pricing, datasets.load_interest_rates, datasets.load_capm)
    assert [str(load().index[-1]) for load in loaders] == ["1993-11", "1991-02", "2002-12"]


def test_the_dynamic_panel_is_stationary():
    y = (
        datasets.make_dynamic_panel(50_000, 4, coef=0.9, random_state=0)["y"]
        .to_numpy()
        .reshape(-1, 4)
    )
    assert_allclose(np.diff(y).var(axis=0), 2 * 0.09 / 1.9, rtol=0.02)
    assert_allclose(y.var(axis=0), 9 + 0.09 / 0.19, rtol=0.02)


def test_stochastic_volatility_has_its_moments():
    y = np.abs(datasets.make_stochastic_volatility(400_000, random_state=0).to_numpy())
    want = -volatility([-0.736, 0.9, 0.363], 0)
    assert_allclose([np.mean(y[10:] * y[10 - j : -j]) for j in LAGS], want[4:14], rtol=0.02)
