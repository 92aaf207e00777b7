"""Formulas, each against the same columns computed by hand."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skgmm import ClusterCovariance, GMMEstimator, HACCovariance, IVRegressor
from skgmm.moments import LinearSystem

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(RNG.normal(size=(240, 4)), columns=["w", "z", "v", "e"])
DATA = DATA.assign(
    x=DATA["z"] + DATA["v"],
    y=DATA["w"] + DATA["z"] + DATA["v"] + DATA["e"],
    k=RNG.integers(1, 5, 240),
    g=RNG.choice(list("abc"), 240),
    firm=DATA.index // 12,
    year=2000 + DATA.index % 12,
)


def fit(formula, data=DATA, **options):
    return IVRegressor(formula=formula, missing="drop", **options).fit(data)


def assert_is_regression(found, y, *columns):
    table = pd.concat([y, *columns], axis=1).dropna().to_numpy(dtype=float)
    design = np.column_stack([np.ones(len(table)), table[:, 1:]])
    assert_allclose(found.params_, np.linalg.lstsq(design, table[:, 0])[0], atol=1e-9)
    assert found.n_obs_ == len(table)


W, K = DATA["w"], DATA["k"]


@pytest.mark.parametrize(
    "term, column",
    [
        ("lag(w)", W.shift()),
        ("lag(w, 3)", W.shift(3)),
        ("lag(w, -1)", W.shift(-1)),
        ("lag(lag(w))", W.shift(2)),
        ("I(w - lag(w))", W.diff()),
        ("np.exp(lag(w / 2, offset=2))", np.exp(W.shift(2) / 2)),
        ("{w.shift(periods=2)}", W.shift(2)),
        ("I(w.diff())", W.diff()),
        ("I(np.exp(w).pct_change())", np.exp(W).pct_change()),
        ("I(w.rolling(3).mean())", W.rolling(3).mean()),
        ("I(w.cumsum())", W.cumsum()),
        ("I(w.groupby(firm).shift())", W.groupby(DATA["firm"]).shift()),
        ("I(w.shift(1, fill_value=0))", W.shift(fill_value=0)),
    ],
)
def test_lags_are_taken_before_rows_are_dropped(term, column):
    y = DATA["y"].mask(DATA.index % 4 == 1)
    assert_is_regression(fit(f"y ~ {term}", DATA.assign(y=y)), y, column)


def test_a_missing_value_is_missing_only_where_it_is_read():
    w = W.mask(DATA.index % 5 == 2)
    found = fit("y ~ center(lag(w))", DATA.assign(w=w))
    assert_is_regression(found, DATA["y"], w.shift() - w.shift().mean())
    assert_allclose(np.isnan(found.predict(DATA.assign(w=w))), w.shift().isna())


@pytest.mark.parametrize("term", ["lag(w)", "I(w.shift())", "lag(w, time=year, entity='firm')"])
def test_lags_respect_entity_and_time(term):
    data = DATA.drop(index=DATA.index[5::17]).sample(frac=1, random_state=0)
    earlier = data.assign(year=data["year"] + 1)[["firm", "year", "w"]]
    lag = data[["firm", "year"]].merge(earlier, how="left")["w"].set_axis(data.index)
    declared = HACCovariance("bartlett", 2, time="year", entity="firm")
    covariance = ClusterCovariance("firm") if "time=" in term else declared
    found = fit(f"y ~ {term}", data, covariance=covariance)
    assert_is_regression(found, data["y"], lag)
    assert_allclose(found.predict(data), found.params_ @ np.array([lag**0, lag]))
    system = LinearSystem({"y": f"y ~ {term}", "x": "x ~ z"})
    both = GMMEstimator(system, covariance=covariance, missing="drop").fit(data)
    assert_allclose(both.params_[:2], found.params_)


def test_lags_that_may_cross_entities_are_objected_to():
    with pytest.warns(UserWarning, match=r"one series.*entity=firm"):
        fit("y ~ lag(w)", covariance=ClusterCovariance("firm"))
    with pytest.warns(UserWarning, match="knows nothing of"):
        fit("y ~ I(w.cumsum())", covariance=HACCovariance(time="year", entity="firm"))
    with pytest.raises(ValueError, match="ambiguous"):
        fit("y ~ lag(w)", covariance=HACCovariance(time="year"))


@pytest.mark.parametrize(
    "term, column",
    [
        ("k^2", K**2),
        ("k**3", K**3),
        ("I(k^2)", K**2),
        ("I(k^2 + 1)", K**2 + 1),
        ("I(w * k^2)", W * K**2),
        ("{(k + 1)^2}", (K + 1) ** 2),
        ("(k - 1)^2", (K - 1) ** 2),
        ("np.log(k)^2", np.log(K) ** 2),
        ("k^0.5", K**0.5),
        ("`k`^2", K**2),
        ("w:k^2", W * K**2),
        ("I((w > 0) ^ (z > 0))", (W > 0) ^ (DATA["z"] > 0)),
    ],
)
def test_a_power_is_a_power(term, column):
    assert_is_regression(fit(f"y ~ k + {term}"), DATA["y"], K, column)


def test_crossing_and_arithmetic_on_the_left():
    assert fit("y ~ (w + z)**2").params_.index.tolist() == ["intercept", "w", "z", "w:z"]
    assert_is_regression(fit("y - x ~ w"), DATA["y"] - DATA["x"], W)
    assert_is_regression(fit("y / k ~ w"), DATA["y"] / K, W)


@pytest.mark.parametrize(
    "name, term",
    [
        ("yield", "np.exp(`yield`)"),
        ("class", "I(np.exp(Q('class')))"),
        ("scale", "exp(scale)"),
        ("exp", "exp(exp)"),
        ("C", "np.exp(C)"),
        ("np", "np.exp(np)"),
        ("a ~ b|c^2", "np.exp(`a ~ b|c^2`)"),
        ("größe", "np.exp(größe)"),
        ("q", "I(q.apply(lambda e: np.exp(e)))"),
    ],
)
def test_awkward_names(name, term):
    data = DATA[["y"]].assign(**{name: W, "e": np.nan})
    assert_is_regression(fit(f"y ~ {term}", data), DATA["y"], np.exp(W))


def test_only_the_columns_that_are_read_must_be_complete():
    data = DATA.assign(a=np.nan, center=np.nan, df=np.nan, mean=np.nan)
    assert fit("y ~ I(g == 'a') + center(w) + bs(z, df=4) + I(x - x.mean())", data).n_obs_ == 240


def test_the_dot():
    data = DATA[["y", "w", "x", "z", "firm"]]
    options = {"covariance": ClusterCovariance("firm")}
    want = fit("y ~ w + [x ~ z]", data, **options).params_
    assert fit("y ~ . + [x ~ z]", data, **options).params_.equals(want)
    assert fit("y ~ w + [x ~ .]", data, **options).params_.equals(want)
    assert fit("np.abs(y) ~ . - z - firm", data).params_.index.tolist() == ["intercept", "w", "x"]


@pytest.mark.parametrize(
    "terms", ["w:x + [x ~ z]", "I(x**2) + [x ~ z]", "x + [np.exp(x) ~ z]", "[x ~ z + z:x]"]
)
def test_a_term_made_of_an_endogenous_column_is_objected_to(terms):
    with pytest.warns(UserWarning, match="made of the same columns as the endogenous"):
        fit(f"y ~ {terms}")


def test_lags_of_an_endogenous_column_and_its_moderators_are_exogenous():
    assert fit("y ~ lag(x) + g + [x + x:g ~ z + z:g]").j_test_.df == 0


def test_a_constant_in_the_bracket_is_an_instrument():
    data = DATA.assign(one=1.0)
    assert_allclose(fit("y ~ 0 + [x ~ 1 + z]").params_, fit("y ~ 0 + [x ~ one + z]", data).params_)


def test_a_missing_level_is_missing():
    found = fit("y ~ C(g.map({'a': 'A', 'b': 'B'}))")
    assert_is_regression(found, DATA["y"], (DATA["g"] == "b").where(DATA["g"] != "c"))


@pytest.mark.parametrize("first", ["category", "int64"])
@pytest.mark.parametrize("second", ["category", "int64", "float64", "Int8", "object"])
def test_a_factor_keeps_the_kind_that_it_had_in_fit(first, second):
    data = DATA.astype({"k": first})
    found = fit(
        "y ~ k + C(k > 0):w" if first == "int64" and second != "category" else "y ~ k", data
    )
    assert_allclose(found.predict(DATA.astype({"k": second})[7:]), found.predict(data)[7:])


@pytest.mark.parametrize(
    "formula, message",
    [
        ("y ~ w + (x = z)", r"\[x ~ z\]"),
        ("y ~ w + (x ~ z)", r"\[x ~ z\]"),
        ("y w (x = z)", r"\[x ~ z\]"),
        ("y ~ w +", "Cannot read"),
        ("y ~ (w", "Cannot read"),
        ("y ~ I(w +)", "not valid Python"),
        ("y ~ np.log(lambda)", "backticks"),
        ("y ~ w + 'a", "Cannot read"),
        ("y ~ `w", "Cannot read"),
        ("y ~ I(ww)", "no column 'ww'. Did you mean 'w'"),
        ("y ~ nothing(w)", "none of your own variables"),
        ("y ~ I(g + 1)", "Cannot evaluate"),
        ("y ~ I(3)", "one value per row"),
        ("y ~ C(g, contr.treatment('q'))", "Cannot make the columns"),
        ("y ~ C(g, levels=['a', 'b'])", r"\['c'\] are not among its levels"),
        ("y ~ g:x + [x ~ z]", "treated as exogenous"),
        ("y ~ [1 + x ~ z]", "constant cannot be endogenous"),
        ("y ~ lag(w, k)", "whole number"),
        ("y ~ . + [x ~ .]", "not in both"),
        ("y ~ " + "*".join(f"I(w + {k})" for k in range(30)), "limit of 2,000 terms"),
        ("y ~ (w + z + v + e + x)**30", "limit of 2,000 terms"),
        ("y ~ " + "(" * 60 + "w" + ")" * 60, "nested too deeply"),
        ("y ~ I(" + "-" * 5000 + "w)", "Cannot read|nested too deeply"),
        ("y ~ I(" + "w + " * 3000 + "w)", "Cannot read|nested too deeply"),
    ],
    ids=lambda text: text[:30],
)
def test_errors_are_in_the_users_terms(formula, message):
    with pytest.raises(ValueError, match=message) as caught:
        fit(formula)
    assert not re.search(r"\x1b|__|_quoted|_column\d|⧛", str(caught.value))
    assert len(str(caught.value)) < 700
