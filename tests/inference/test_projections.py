"""Leads, ranges of lags and local projections, against columns that are made by hand."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from skgmm import ClusterCovariance, HACCovariance, IVRegressor
from skgmm.inference import impulse_response
from skgmm.report import ResponseDisplay

SHOCK, DEMAND, NOISE = np.random.default_rng(0).normal(size=(3, 600))
DATA = pd.DataFrame({"z": SHOCK + 0.5 * NOISE, "x": SHOCK + DEMAND, "id": np.arange(600) // 200})
DATA["y"] = lfilter([1], [1, -0.7], DEMAND - DATA["x"])
DATA["type"] = np.arange(600) % 200
HAC = HACCovariance("bartlett", 6, time="type", entity="id")


@pytest.mark.parametrize("outcome", ["lead(y, h)", "I(lead(y, 0:h))"])
def test_each_horizon_is_a_regression_on_its_own_rows(outcome):
    model = IVRegressor(formula=f"{outcome} ~ lag(y, 1:2) + [x ~ z]", covariance=HAC)
    table = impulse_response(model, DATA.sample(frac=1, random_state=0), horizons=3)
    y = DATA.groupby("id")["y"]
    for h in range(4):
        ahead = sum(y.shift(-k) for k in range(h if outcome == "lead(y, h)" else 0, h + 1))
        data = DATA.assign(ahead=ahead, y1=y.shift(1), y2=y.shift(2)).dropna()
        want = IVRegressor(formula="ahead ~ y1 + y2 + [x ~ z]", covariance=HAC).fit(data)
        assert_allclose(table.loc[h][:6], want.summary().to_frame().loc["x"])
        assert table.loc[h, "n_obs"] == 3 * (198 - h)
    assert_allclose(ResponseDisplay(table).plot().ax_.lines[0].get_ydata(), table["estimate"])


def test_builtins_are_columns_like_any_other():
    formula = "y ~ lag(x, 1, time=type, entity=id) + I(type * id) + C(id)"
    fit = IVRegressor(formula=formula, missing="drop").fit(DATA)
    renamed = IVRegressor(formula=formula.replace("type", "t").replace("id", "i"), missing="drop")
    data = DATA.rename(columns={"type": "t", "id": "i"})
    assert_allclose(fit.predict(DATA), renamed.fit(data).predict(data))
    only_in_the_lag = IVRegressor(formula="y ~ lag(x, 1, time=type, entity=id)", missing="drop")
    assert only_in_the_lag.fit(DATA).n_obs_ == 597


@pytest.mark.parametrize(
    "formula, message",
    [
        ("y ~ [x ~ z]", "horizon h in a lead"),
        ("lead(y, h) ~ x + z", "Name the shock"),
        ("lead(y, 0:h) ~ [x ~ z]", "one outcome"),
        ("lead(y, h) ~ lag(y, 3:1) + [x ~ z]", "must rise"),
    ],
)
def test_mistakes_are_named(formula, message):
    with pytest.raises(ValueError, match=message):
        impulse_response(IVRegressor(formula=formula, covariance=HAC), DATA, horizons=1)


def test_a_shock_is_named_as_in_the_formula():
    model = IVRegressor(formula="I(lead(y, 0:h)) ~ [I(lead(x, 0:h)) ~ z]", covariance=HAC)
    named = impulse_response(model, DATA, horizons=2, parameter="I(lead(x,0:h))")
    assert named.equals(impulse_response(model, DATA, horizons=2))


def firms(random, common=1.0):
    """20 firms in 5 industries, which share a shock and, times ``common``, an error."""
    firm, period = np.indices((20, 60)).reshape(2, -1)
    shock, error = random.normal(size=(2, 60))[:, period]
    y = shock + common * error + random.normal(size=len(firm))
    return pd.DataFrame({"firm": firm, "t": period, "industry": firm % 5, "z": shock, "y": y})


def respond(data, covariance, formula="lead(y, h, time='t', entity='firm') ~ I(z / 1)"):
    """Return whether the interval covers the truth, and whether a common shock is warned of."""
    model = IVRegressor(formula=formula, covariance=covariance, calibrated=True)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        row = impulse_response(model, data, horizons=0, parameter=1).iloc[0]
    return row["lower"] < 1 < row["upper"], any("move together" in str(w.message) for w in caught)


@pytest.mark.parametrize(
    "covariance",
    [None, HACCovariance(), HACCovariance(time="t", entity="firm"), ClusterCovariance("industry")],
)
def test_a_common_error_is_warned_of_only_where_there_is_one(covariance):
    random = np.random.default_rng(0)
    assert respond(firms(random), covariance)[1]
    assert not respond(firms(random, common=0), covariance)[1]


def test_the_advice_on_a_common_error_gives_intervals_that_cover():
    random = np.random.default_rng(0)
    advised = (HACCovariance(time="t"), "lead(y, h, entity='firm') ~ z")
    results = [respond(firms(random).set_index(["firm", "t"]), *advised) for _ in range(60)]
    covered, warned = np.mean(results, axis=0)
    assert covered > 0.85
    assert not warned


def test_the_horizon_may_stand_outside_a_lead():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 2)), columns=["y", "shock"])

    def estimates(outcome):
        ols = IVRegressor(formula=f"{outcome} ~ shock")
        return impulse_response(ols, data, horizons=3, parameter="shock")["estimate"]

    assert np.allclose(
        estimates("I(lead(y, 0:h) / (h + 1))") * [1, 2, 3, 4], estimates("I(lead(y, 0:h))")
    )
