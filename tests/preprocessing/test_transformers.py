"""Lags and learned instruments."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, SplineTransformer

from skgmm import HACCovariance, IVRegressor, datasets
from skgmm.inference import weak_iv_set
from skgmm.preprocessing import Lags, LearnedInstruments

ROLES = {"endogenous": "x", "exogenous": "w"}


def test_lags_stay_within_entities_and_respect_gaps():
    data = (
        datasets.load_empluk().query("year != 1980 or firm % 2 == 0").sample(frac=1, random_state=0)
    )
    found = Lags(["emp", "wage"], [1, 3], time="year", entity="firm").fit_transform(data)
    for lag in (1, 3):
        earlier = data.assign(year=data["year"] + lag)
        want = data[["firm", "year"]].merge(earlier, how="left")[["emp", "wage"]]
        assert_allclose(found[[f"emp.L{lag}", f"wage.L{lag}"]], want)
    assert found[data.columns].equals(data)
    in_order = datasets.load_empluk()
    assert_allclose(
        Lags("emp", entity="firm").fit_transform(in_order)["emp.L1"],
        in_order.groupby("firm")["emp"].shift(),
    )
    with pytest.raises(ValueError, match="pass entity="):
        Lags("emp", time="year").fit_transform(data)
    with pytest.warns(UserWarning, match="not in increasing order"):
        Lags("emp").fit_transform(data)


def test_lags_keep_the_container():
    want = [[1, np.nan, np.nan], [2, 1, np.nan], [3, 2, 1]]
    for data in (
        np.array([[1], [2], [3]]),
        pd.DataFrame({"a": [1, 2, 3]}),
        pl.DataFrame({"a": [1, 2, 3]}),
    ):
        found = Lags(lags=2).fit_transform(data)
        assert type(found) is type(data)
        assert_allclose(np.asarray(found), want)


def test_the_number_of_lags_can_be_searched_over():
    series = datasets.make_arma(1000, ar=[0.8], ma=[0.5], random_state=0)
    iv = IVRegressor(
        endogenous="y.L1",
        instruments=make_column_selector(r"\.L[2-9]"),
        exogenous=[],
        covariance=HACCovariance(),
        missing="drop",
    )
    search = GridSearchCV(make_pipeline(Lags(), iv), {"lags__lags": [2, 4]}, error_score="raise")
    fit = search.fit(series.to_frame(), series).best_estimator_[-1]
    assert fit.n_obs_ == 1000 - search.best_params_["lags__lags"]
    assert_allclose(fit.params_["y.L1"], 0.8, atol=0.05)


def test_no_row_predicts_itself():
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(500, 2)), columns=["x", "z"])
    step = LearnedInstruments(KNeighborsRegressor(1), endogenous="x")
    assert abs(step.fit_transform(X).corr().loc["x", "x_instrument"]) < 0.15
    assert_allclose(step.transform(X)["x_instrument"], X["x"])
    twins = pd.concat([X.assign(g=X.index)] * 2, ignore_index=True)
    assert (
        abs(step.set_params(groups="g").fit_transform(twins).corr().loc["x", "x_instrument"]) < 0.15
    )


def test_the_controls_do_not_leak_even_through_an_instrument_that_depends_on_them():
    w, noise, v = np.random.default_rng(0).uniform(-2, 2, size=(3, 4000))
    X = pd.DataFrame({"x": 2 * w**2 + noise + v, "w": w, "z": w**2 + noise})
    smooth = make_pipeline(SplineTransformer(extrapolation="continue"), LinearRegression())
    learned = LearnedInstruments(smooth, **ROLES).fit_transform(X)["x_instrument"]
    assert abs(np.corrcoef(learned, w**2)[0, 1]) < 0.05
    assert np.corrcoef(learned, noise)[0, 1] > 0.95


def test_a_nonlinear_first_stage_keeps_coverage_and_beats_2sls():
    smooth = make_pipeline(SplineTransformer(8), LinearRegression())
    learned = make_pipeline(
        LearnedInstruments(smooth, cv=2, **ROLES), IVRegressor(instruments="x_instrument", **ROLES)
    )
    errors, covered = [], 0
    for seed in range(30):
        X, y = datasets.make_nonlinear_first_stage(500, random_state=seed)
        fits = learned.fit(X, y)[-1], IVRegressor(instruments=["z0", "z1"], **ROLES).fit(X, y)
        errors.append([fit.params_["x"] - 1 for fit in fits])
        covered += fits[0].wald_test("x = 1").pvalue > 0.05
    ours, linear = np.sqrt(np.mean(np.square(errors), axis=0))
    assert ours < linear / 2
    assert covered >= 26
    assert learned[-1].params_["x"] in weak_iv_set(
        learned, X, y
    )  # it finds the cross-fitted columns again


def test_refusals():
    X, _ = datasets.make_nonlinear_first_stage(100, random_state=0)
    with pytest.raises(ValueError, match="exactly once"):
        LearnedInstruments(DummyRegressor(), cv=TimeSeriesSplit()).fit_transform(X)
    with pytest.raises(ValueError, match="two roles"):
        LearnedInstruments(endogenous="x", instruments=["x", "z0"]).fit(X)


@pytest.mark.parametrize("exogenous", [None, "w"])
def test_a_learner_gets_text_by_name(exogenous):
    random = np.random.default_rng(0)
    level, w = random.integers(3, size=900), random.normal(size=900)
    data = pd.DataFrame({"g": np.array([*"abc"])[level], "w": w})
    data["x"] = level + w + random.normal(size=900)
    encoder = make_column_transformer((OneHotEncoder(), ["g"]), remainder="passthrough")
    options = {"endogenous": "x", "exogenous": exogenous}
    by_name = LearnedInstruments(
        make_pipeline(encoder, LinearRegression()), instruments="g", **options
    )
    dummies = LearnedInstruments(instruments=["g_b", "g_c"], **options)
    want = dummies.fit_transform(pd.get_dummies(data, columns=["g"]))["x_instrument"]
    assert np.allclose(by_name.fit_transform(data)["x_instrument"], want, atol=1e-6)
