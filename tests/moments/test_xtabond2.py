"""Dynamic panels against printed output of Stata and DPD, on the bundled EmplUK data.

Those programs held the logarithms in single precision, so the last printed digit or two differ.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skgmm import GELEstimator, GMMEstimator, HomoskedasticCovariance, datasets
from skgmm.inference import c_test, group_tests, normalized_moments
from skgmm.moments import DynamicPanel
from tests.helpers import assert_same

RAW = datasets.load_empluk()
DATA = np.log(RAW[["emp", "wage", "capital", "output"]]).set_axis(["n", "w", "k", "ys"], axis=1)
DATA = DATA.join(RAW[["firm", "year"]])
A1 = {"lags": 2, "exogenous": {"w": [0, 1], "k": [0, 1, 2], "ys": [0, 1, 2]}, "time_effects": True}
BB = {"endogenous": {"w": [0, 1], "k": [0, 1]}, "time_effects": True, "system": True}
LIMITS = {"instrument_lags": {"n": (2, 4), "w": (1, 3)}, "predetermined": "w", "exogenous": "k"}
ONE, TWO = {"method": "onestep"}, {"cov_type": "windmeijer"}
PANEL = datasets.make_dynamic_panel(150, 7, random_state=0).set_axis(["firm", "year", "n"], axis=1)


def fit(model, options=TWO, data=DATA):
    return GMMEstimator(DynamicPanel("firm", "year", outcome="n", **model), **options).fit(data)


@pytest.mark.parametrize(
    "model, options, estimate, error",
    [
        # Roodman (2009), sections 3.3 and 3.4
        (A1, ONE, 0.6862261, 0.1445943),
        (
            A1 | {"endogenous": {"w": [0, 1], "k": [0, 1, 2]}, "exogenous": {"ys": [0, 1, 2]}},
            ONE | {"debiased": True},
            0.8179867,
            0.0859761,
        ),
        (BB, ONE | {"debiased": True}, 0.9356053, 0.026569),
        # Stata's xtdpd without robust
        (
            A1,
            ONE | {"debiased": True, "covariance": HomoskedasticCovariance()},
            0.6862261,
            0.1486163,
        ),
        # xtabond2, and DPD's run of Blundell and Bond (1998)
        (LIMITS | {"lags": 2}, TWO, 0.1700616, 0.1046652),
        (BB | {"h": 2}, TWO, 0.872881, 0.045284),
        # pydynpd 0.2.2
        (
            LIMITS | {"lags": 2, "system": True, "instrument_equations": "stacked"},
            TWO,
            0.945381,
            0.1429764,
        ),
        (
            {"endogenous": "w", "predetermined": "k", "instrument_lags": (2, 4), "system": True}
            | {"collapse": True, "transformation": "orthogonal"},
            TWO,
            0.4098767,
            0.1013503,
        ),
    ],
)
def test_the_first_coefficient(model, options, estimate, error):
    found = fit(model, options)
    assert_allclose(
        [found.params_["n.L1"], found.std_errors_["n.L1"]], [estimate, error], atol=1e-5
    )


@pytest.mark.parametrize(
    "model, options, j, sargan, count, groups",
    [
        (A1, ONE, 31.38, 67.59, 41, {"standard": 19.37}),
        (BB, ONE, 110.70, 186.90, 113, {"levels": 26.37}),
        (
            LIMITS | {"lags": 2},
            TWO,
            47.86,
            91.61,
            36,
            {"lags of n": 24.11, "lags of w": 30.61, "k": 9.53},
        ),
    ],
)
def test_the_tests_that_xtabond2_prints(model, options, j, sargan, count, groups):
    found = fit(model, options)
    assert_allclose([found.j_test_.statistic, found.sargan_test_.statistic], [j, sargan], atol=6e-3)
    assert f"Instruments  {count}\n" in str(found.summary())
    table = group_tests(found)
    for group, statistic in groups.items():
        assert_allclose(table.loc[group, "statistic"], statistic, atol=6e-3)
        refitted = c_test(found, DATA, moments=group)
        assert_allclose([refitted.statistic, refitted.df], table.loc[group, ["statistic", "df"]])


def test_lags_and_collapsing_by_column_equal_excluded_moments():
    whole = {"predetermined": "w", "endogenous": "k"}
    names = normalized_moments(fit(whole)).index
    surplus = [
        n for n in names if (n[0] == "w" and n[3] not in "12") or (n[0] == "k" and n[3] == "2")
    ]
    own = fit(whole | {"instrument_lags": {"w": (1, 2), "k": (3, None)}})
    excluded = fit(whole, TWO | {"exclude_moments": surplus})
    assert_same(own, excluded, 1e-7)
    assert_allclose(
        *([t.statistic for t in (*f.ar_tests_, f.sargan_test_)] for f in (own, excluded))
    )
    names = normalized_moments(fit(whole | {"collapse": ["w"]})).index
    assert {name[0] for name in names if "@" not in name} == {"w"}


def test_the_equation_by_column():
    chosen = {"n": "differences", "w": "levels", "k": "stacked", "ys": "differences"}
    model = {"endogenous": "w", "exogenous": ["k", "ys"], "instrument_lags": (2, 3)}
    found = fit(model | {"system": True, "collapse": True, "instrument_equations": chosen})
    assert normalized_moments(found).index.tolist() == [
        *["n.L2", "n.L3", "level:D.w.L1", "level:D.w.L2", "stacked:k", "D.ys", "level:intercept"]
    ]


def test_orthogonal_deviations_equal_differences_in_a_balanced_panel():
    """Arellano and Bover (1995), given all the lags as instruments."""
    assert_same(fit({"transformation": "orthogonal"}, data=PANEL), fit({}, data=PANEL), 1e-8)


def test_orthogonal_deviations_survive_gaps_and_h1_is_2sls():
    gaps = PANEL[(PANEL["year"] != 3) | (PANEL["firm"] % 2 == 0)]
    texts = [
        str(fit({"transformation": t}, data=gaps).summary()) for t in ("differences", "orthogonal")
    ]
    assert "525 in differences" in texts[0]
    assert "600 in orthogonal deviations" in texts[1]
    y = PANEL["n"].to_numpy().reshape(150, 7)
    change, lag = np.diff(y)[:, 1:].ravel(), np.diff(y)[:, :-1].ravel()
    z = np.column_stack([y[:, :5].ravel(), np.c_[np.zeros(150), y[:, :4]].ravel()])
    predicted = z @ np.linalg.lstsq(z, lag)[0]
    found = fit({"h": 1, "collapse": True, "instrument_lags": (2, 3)}, ONE, PANEL)
    assert_allclose(found.params_, predicted @ change / (predicted @ lag))


@pytest.mark.parametrize("transformation", ["differences", "orthogonal"])
def test_homoskedastic_ar_tests_of_any_order_are_standard_normal(transformation):
    options = ONE | {"covariance": HomoskedasticCovariance()}
    model = {"ar_order": 4, "collapse": True, "transformation": transformation}
    draws = (datasets.make_dynamic_panel(150, 9, random_state=seed) for seed in range(150))
    fits = [fit(model, options, data.set_axis(PANEL.columns, axis=1)) for data in draws]
    statistics = np.array([[test.statistic for test in found.ar_tests_] for found in fits])
    assert (statistics[:, 0] < -4).all()
    assert_allclose(statistics[:, 1:].mean(axis=0), 0, atol=0.3)
    # Taking the lagged residuals as fixed is exact only where they share no shock with the others.
    assert_allclose(statistics[:, 1:].std(axis=0), 1, atol=0.25)


def test_a_missing_regressor_leaves_its_row_as_a_lag():
    """plm 2.6: pgmm(n ~ lag(n, 1) + w | lag(n, 2:99), effect="individual", model="twosteps")."""
    data = DATA.assign(w=DATA.groupby("firm")["w"].diff())
    found = fit({"exogenous": "w"}, TWO | {"missing": "drop"}, data)
    assert_allclose(found.params_, [1.007243, -0.542175], atol=1e-6)
    assert "'w' (140)" in str(found.summary())
    with pytest.raises(ValueError, match='missing="drop"'):
        fit({"exogenous": "w"}, data=data)


def test_a_forecast_needs_no_value_for_what_it_forecasts():
    found = fit({"exogenous": "w"})
    last = DATA["year"] == DATA.groupby("firm")["year"].transform("max")
    assert_allclose(found.predict(DATA.assign(n=DATA["n"].mask(last))), found.predict(DATA))
    ahead = DATA[last].assign(year=lambda d: d["year"] + 1, n=np.nan)
    assert np.isfinite(found.predict(pd.concat([DATA, ahead], ignore_index=True))[-140:]).all()


def test_a_thin_year_costs_rank_and_degrees_of_freedom():
    """plm gives 0.673 (0.134), with another generalised inverse."""
    data = DATA[(DATA["year"] > 1976) | (DATA["firm"] == 5)]
    with pytest.warns(UserWarning) as caught:
        found = fit({"exogenous": "w"}, data=data)
    (message,) = [str(w.message) for w in caught if "has rank" in str(w.message)]
    assert "collapse=True" in message
    assert f"has rank {found.j_test_.df + 2}" in message
    assert_allclose(found.params_["n.L1"], 0.673, atol=0.07)


def test_more_instruments_than_entities():
    data = datasets.make_dynamic_panel(20, 10, random_state=0).set_axis(PANEL.columns, axis=1)
    with pytest.warns(UserWarning, match=r"36 moments outnumber the 20 entities.*collapse=True"):
        found = fit({}, data=data)
    assert found.j_test_.df == 19
    assert np.isfinite(found.score(data[:50]))
    with pytest.raises(ValueError, match=r"20 entities are too few for 36 moments.*collapse=True"):
        GELEstimator(found.moments).fit(data)


@pytest.mark.parametrize("system", [False, True])
def test_time_effects_absorb_a_large_offset(system):
    model = {"time_effects": True, "system": system, "instrument_equations": "both"}
    with pytest.warns(UserWarning, match="has rank") if system else np.errstate():
        fits = [fit(model, data=PANEL.assign(n=PANEL["n"] + offset)) for offset in (1e7, 0)]
    assert_same(*fits, 1e-4, ["n.L1"])


def test_windmeijer_errors_survive_an_offset_in_levels():
    model = {"time_effects": True, "system": True}
    fits = [fit(model, data=PANEL.assign(n=PANEL["n"] + offset)) for offset in (1e3, 0)]
    assert_same(*fits, 1e-5, ["n.L1"])


@pytest.mark.parametrize(
    "model, message",
    [
        ({"instrument_lags": {"w": (2, 3)}}, r"names \['w'\], but applies only to \['n'\]"),
        ({"instrument_lags": {"n": (1, 3)}}, "at least 2"),
        ({"collapse": ["w"], "exogenous": "w"}, "applies only to"),
        ({"instrument_equations": {"n": "levels"}}, "system=True"),
        ({"instrument_equations": {"n": "stacked"}, "system": True}, "cannot be stacked"),
        ({"h": 4}, "h must be"),
        ({"transformation": "fod"}, "orthogonal"),
    ],
)
def test_refusals(model, message):
    with pytest.raises(ValueError, match=message):
        fit(model)
