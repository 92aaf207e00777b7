"""The Stata rows of doc/coming_from.rst, against what ivreg2 printed for Card's data.

The figures are from the benchmarks of github.com/restatr/ivreg2r. tests/moments/test_xtabond2.py
has those of xtabond2.
"""

import pytest
from numpy.testing import assert_allclose

from skgmm import (
    ClusterCovariance,
    HomoskedasticCovariance,
    IVRegressor,
    RobustCovariance,
    datasets,
)
from skgmm import inference as infer

# In half the rows, Stata's copy of lwage differs from the bundled one in its seventh digit.
DIGITS = 1e-5
CARD = datasets.load_card()
CONTROLS = ["exper", "expersq", "black", "south"]
FORMULA = f"lwage ~ {' + '.join(CONTROLS)} + [educ ~ nearc2 + nearc4]"
PLAIN = {"covariance": HomoskedasticCovariance()}
ROBUST = {"covariance": RobustCovariance(center=False)}
GMM2S = {"method": "twostep", "cov_type": "fixed_weight"}
BY_AGE = {"covariance": ClusterCovariance("age", center=False)}

# The options of ivreg2, ours, and educ's estimate and error, J and the test of underidentification.
RUNS = {
    "": (PLAIN, 0.24031531903, 0.04052926407, 1.85880380003, 38.9471779412),
    "small": (
        PLAIN | {"debiased": True},
        0.24031531903,
        0.04056971918,
        1.85880380003,
        38.9471779412,
    ),
    "robust": (ROBUST, 0.24031531903, 0.04025143621, 1.86471206464, 40.0791946321),
    "robust small": (
        ROBUST | {"debiased": True},
        0.24031531903,
        0.04029161400,
        1.86471206464,
        40.0791946321,
    ),
    "liml": (
        PLAIN | {"method": "liml"},
        0.24827024061,
        0.04234759104,
        1.82208183091,
        38.9471779412,
    ),
    "liml robust": (
        ROBUST | {"method": "liml"},
        0.24827024061,
        0.04305288055,
        1.79073300719,
        40.0791946321,
    ),
    "fuller(1) robust": (
        ROBUST | {"method": "fuller"},
        0.24380395688,
        0.04146747554,
        1.83196660734,
        40.0791946321,
    ),
    "gmm2s robust": (ROBUST | GMM2S, 0.23898052851, 0.04023956577, 1.86471206464, 40.0791946321),
    "gmm2s cluster(age) small": (
        BY_AGE | GMM2S | {"debiased": True},
        0.23425290805,
        0.02176224491,
        1.99462848363,
        8.68466443000,
    ),
    "[pw=weight]": (ROBUST, 0.26661337364, 0.04867798411, 1.34156766124, 31.6618792406),
    "[fw=weight]": (
        PLAIN | {"weight_type": "frequency"},
        0.26661337364,
        7.70042302142e-5,
        510077.120080,
        12359791.8949,
    ),
}


@pytest.mark.parametrize("run", RUNS)
def test_ivreg2(run):
    options, *figures = RUNS[run]
    weights = {"sample_weight": CARD["weight"]} if "weight" in run else {}
    fit = IVRegressor(formula=FORMULA, **options).fit(CARD, **weights)
    underidentification = infer.instrument_strength(fit, CARD, **weights).underidentification
    # `small` leaves J alone.
    large = IVRegressor(formula=FORMULA, **options | {"debiased": False}).fit(CARD, **weights)
    found = [fit.params_["educ"], fit.std_errors_["educ"], large.j_test_.statistic]
    assert_allclose([*found, underidentification.statistic], figures, rtol=DIGITS)


def test_the_header_and_the_first_stage():
    fit = IVRegressor(formula=FORMULA, **ROBUST, debiased=True).fit(CARD)
    header = fit.fit_statistics_.iloc[0]
    found = [
        header["r2"],
        header["adjusted_r2"],
        header["root_mse"],
        header["wald"] / header["wald_df"],
    ]
    assert_allclose(found, [-0.246902922, -0.248978327, 0.495978017, 80.9366157], rtol=DIGITS)
    stage = fit.first_stage_.loc["educ", ["kleibergen_paap", "cragg_donald", "partial_r2"]]
    assert_allclose(stage, [20.4200078, 19.6829848, 0.0129392618], rtol=DIGITS)


@pytest.mark.parametrize("options, statistic", [(PLAIN, 27.4920322), (ROBUST, 26.9933166)])
def test_endog_is_a_c_test_of_the_column_as_exogenous(options, statistic):
    roles = {
        "exogenous": [*CONTROLS, "educ"],
        "instruments": ["nearc2", "nearc4"],
        "endogenous": [],
    }
    fit = IVRegressor(**roles, **options).fit(CARD, CARD["lwage"])
    assert_allclose(
        infer.c_test(fit, CARD, CARD["lwage"], moments="educ").statistic, statistic, rtol=DIGITS
    )


def test_orthog_and_anderson_rubin():
    short = IVRegressor(formula="lwage ~ exper + expersq + [educ ~ nearc2 + nearc4]", **ROBUST)
    assert_allclose(
        infer.c_test(short.fit(CARD), CARD, moments="nearc2").statistic, 1.92223487, rtol=DIGITS
    )
    fit = IVRegressor(formula=FORMULA, **ROBUST).fit(CARD)
    assert_allclose(infer.weak_iv_test(fit, CARD).statistic, 55.8326563, rtol=DIGITS)
    stock_wright = infer.weak_iv_test(fit.set_params(**PLAIN).fit(CARD), CARD, variance="null")
    assert_allclose(stock_wright.statistic, 54.0368187, rtol=DIGITS)
