"""Marginal effects, against derivatives and contrasts that are worked out by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.compose import make_column_transformer
from sklearn.decomposition import PCA
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler

from skgmm import GMMEstimator, IVRegressor
from skgmm.exceptions import DataWarning, ModelWarning
from skgmm.inference import marginal_effects
from skgmm.moments import BinaryIV, NonlinearIV

RANDOM = np.random.default_rng(0)
Z, V, E = RANDOM.normal(size=(3, 1500))
LEVEL = RANDOM.integers(3, size=1500)
DATA = pd.DataFrame({"z": Z, "x": Z + V, "code": LEVEL, "region": np.array([*"nsw"])[LEVEL]})
DATA["wealth"] = RANDOM.lognormal(10, 3, size=1500)
DATA["income"] = DATA["wealth"] * (RANDOM.random(1500) > 0.2)
DATA["day"] = 20_240_100 + RANDOM.uniform(1, 28, size=1500)
DATA["y"] = 0.5 * DATA["x"] + 0.8 * LEVEL + 0.1 * np.arcsinh(DATA["income"]) + V + E
DATA["b"] = 1 * (DATA["y"] > 1.5)


@pytest.mark.parametrize(
    "term, column, derivative",
    [
        ("np.arcsinh(income)", "income", lambda x: 1 / np.hypot(1, x)),
        ("np.log1p(income)", "income", lambda x: 1 / (1 + x)),
        ("np.log(wealth)", "wealth", lambda x: 1 / x),
        ("np.sqrt(wealth)", "wealth", lambda x: 0.5 / np.sqrt(x)),
        ("np.log(day - 20240100)", "day", lambda x: 1 / (x - 20240100)),
        ("np.abs(z - 1)", "z", lambda x: np.sign(x - 1)),
    ],
)
def test_the_step_suits_each_row(term, column, derivative):
    fit = IVRegressor(formula=f"y ~ {term} + x").fit(DATA)
    want = fit.params_[term] * derivative(DATA[column]).mean()
    assert marginal_effects(fit, DATA, columns=column)["estimate"].item() == pytest.approx(
        want, 1e-4
    )


def test_a_spline_is_differentiated_within_its_knots():
    spline, cubic = (
        marginal_effects(IVRegressor(formula=f"y ~ {terms}").fit(DATA), DATA, columns="x")
        for terms in ("bs(x, df=3)", "x + x**2 + x**3")
    )
    assert_allclose(spline, cubic, rtol=1e-5)


@pytest.mark.parametrize("formula", ["y ~ x + I(x > 0)", "y ~ code + I(code == 1)"])
def test_a_jump_beside_a_slope_is_named(formula):
    fit = IVRegressor(formula=formula).fit(DATA)
    with pytest.warns(ModelWarning, match="leaves the jump out"):
        assert marginal_effects(fit, DATA)["estimate"].item() == pytest.approx(fit.params_.iloc[1])


@pytest.mark.parametrize(
    "term, column",
    [("region", "region"), ("C(code)", "code"), ("C(region, contr.treatment('s'))", "region")],
)
def test_a_linear_contrast_is_the_coefficient(term, column):
    fit = IVRegressor(formula=f"y ~ {term} + [x ~ z]").fit(DATA)
    effects = marginal_effects(fit, DATA, columns=column)
    names = [label.replace(column, term) for label in effects.index]
    assert len(names) == 2
    assert_allclose(effects["estimate"], fit.params_[names])
    assert_allclose(effects["std_error"], fit.std_errors_[names])


def test_a_factor_its_dummies_and_an_encoder_give_the_same_contrasts():
    probit = GMMEstimator(BinaryIV(formula="b ~ region + [x ~ z]")).fit(DATA)
    found = marginal_effects(probit, DATA, columns="region")
    b = probit.params_
    design = np.column_stack([np.ones(1500), LEVEL == 1, LEVEL == 2, Z])
    control = DATA["x"] - design @ np.linalg.lstsq(design, DATA["x"])[0]
    base = b["intercept"] + b["x"] * DATA["x"] + b["residual:x"] * control
    want = [np.mean(stats.norm.cdf(base + b[name]) - stats.norm.cdf(base)) for name in found.index]
    assert_allclose(found["estimate"], want, rtol=1e-6)

    dummies = DATA.assign(s=LEVEL == 1, w=LEVEL == 2)
    model = GMMEstimator(BinaryIV(endogenous="x", instruments="z", exogenous=["s", "w"]))
    with pytest.warns(ModelWarning, match="levels of one factor"):
        effects = marginal_effects(model.fit(dummies, DATA["b"]), dummies, DATA["b"])
    assert_allclose(effects.loc[["s", "w"]], found, rtol=1e-5)

    encoder = OneHotEncoder(drop="first", sparse_output=False)
    step = make_column_transformer((encoder, ["region"]), (StandardScaler(), ["z", "x"]))
    model = GMMEstimator(BinaryIV(endogenous=3, instruments=2, exogenous=[0, 1]))
    pipeline = make_pipeline(step, model).fit(DATA, DATA["b"])
    assert list(marginal_effects(pipeline, DATA, DATA["b"]).index) == ["x"]
    assert_allclose(marginal_effects(pipeline, DATA, DATA["b"], columns="region"), found, rtol=1e-5)


class NumericalBinary(BinaryIV):
    """A subclass does not inherit the formula for the gradient."""


@pytest.mark.parametrize("link", ["probit", "logit"])
def test_the_exact_gradient_of_a_binary_model(link):
    exact, numerical = (
        marginal_effects(GMMEstimator(kind(link, formula="b ~ code + [x ~ z]")).fit(DATA), DATA)
        for kind in (BinaryIV, NumericalBinary)
    )
    assert_allclose(exact["std_error"], numerical["std_error"], rtol=1e-4)


@pytest.mark.parametrize("kind", ["exponential_additive", "exponential_multiplicative"])
def test_the_exact_gradient_of_an_exponential_mean(kind, monkeypatch):
    y = np.exp(DATA["y"] / 4)
    fit = GMMEstimator(NonlinearIV(kind, formula="code + [x ~ z]")).fit(DATA, y)
    exact = marginal_effects(fit, DATA, y)
    monkeypatch.setattr(fit._record.model, "counterfactual_gradient", lambda *arguments: None)
    assert_allclose(exact["std_error"], marginal_effects(fit, DATA, y)["std_error"], rtol=1e-4)


def test_an_imputed_column_is_averaged_where_it_is_present():
    X = DATA[["x"]].mask(DATA["code"] == 0)
    pipeline = make_pipeline(SimpleImputer(), IVRegressor()).fit(X, DATA["y"])
    with pytest.warns(DataWarning, match="average over the other rows"):
        effect = marginal_effects(pipeline, X, DATA["y"]).loc["x"]
    assert effect["estimate"] == pytest.approx(pipeline[-1].params_.iloc[1])
    assert effect["std_error"] == pytest.approx(pipeline[-1].std_errors_.iloc[1])


@pytest.mark.parametrize("coarsen", [lambda X: X.astype("float32"), lambda X: (X / 3).round(6)])
def test_a_step_that_rounds_does_not_flatten_a_slope(coarsen):
    X = DATA[["x", "z"]] + [0, 2000]
    pipeline = make_pipeline(FunctionTransformer(coarsen), IVRegressor()).fit(X, DATA["y"])
    want = IVRegressor().fit(X, DATA["y"]).params_[["x", "z"]]
    assert_allclose(marginal_effects(pipeline, X, DATA["y"])["estimate"], want, rtol=0.01)


@pytest.mark.parametrize("power", [0.5, 0.8, 0.95])
def test_an_infinite_slope_is_refused(power):
    fit = IVRegressor(formula=f"y ~ I(code**{power})").fit(DATA)
    with pytest.raises(ValueError, match="no derivative"):
        marginal_effects(fit, DATA, columns="code")


@pytest.mark.filterwarnings("ignore:.*levels of one factor")
def test_a_rare_level_is_a_sibling_too():
    data = DATA.assign(g=np.where(DATA.index < 8, "z", np.array([*"abcde"])[DATA.index % 5]))
    y = np.exp(DATA["y"] / 4 + data["g"].isin(["b", "c", "z"]))
    factor = GMMEstimator(NonlinearIV(formula="g")).fit(data, y)
    dummies = pd.get_dummies(data["g"], drop_first=True)
    found = marginal_effects(GMMEstimator(NonlinearIV()).fit(dummies, y), dummies, y)
    assert_allclose(found, marginal_effects(factor, data, y, columns="g"), rtol=1e-4, atol=1e-9)


def test_every_column_acts_through_principal_components():
    X = DATA[["x", "z", "code"]]
    pipeline = make_pipeline(PCA(), IVRegressor()).fit(X, DATA["y"])
    want = IVRegressor().fit(X, DATA["y"]).params_[1:]
    assert_allclose(marginal_effects(pipeline, X, DATA["y"])["estimate"], want)
