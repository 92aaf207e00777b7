"""Probit and logit by control function, and average marginal effects."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skgmm import ClusterCovariance, GMMEstimator, IVRegressor, datasets
from skgmm.exceptions import ModelWarning
from skgmm.inference import bootstrap, marginal_effects
from skgmm.moments import BinaryIV, NonlinearIV
from skgmm.testing import check_moment_model
from tests.helpers import assert_same
from tests.simulations import binary_choice

WOMEN = datasets.load_mroz()
CONTROLS = ["educ", "exper", "expersq", "age", "kidslt6", "kidsge6"]
ROLES = {"endogenous": "x", "instruments": "z", "exogenous": "w"}
X, Y = binary_choice(np.random.default_rng(0), 2000)


def test_the_two_stages_of_statsmodels():
    # statsmodels 0.15: OLS, then Probit with the residual as a regressor, then get_margeff.
    model = BinaryIV(endogenous="nwifeinc", instruments="huseduc", exogenous=CONTROLS)
    fit = GMMEstimator(model).fit(WOMEN, WOMEN["inlf"])
    assert_allclose(
        fit.params_[["nwifeinc", "residual:nwifeinc"]], [-0.03686409, 0.02670926], atol=1e-8
    )
    effects = marginal_effects(fit, WOMEN, WOMEN["inlf"])["estimate"]
    assert_allclose(effects["nwifeinc"], -0.01105764, atol=1e-8)
    plain = GMMEstimator(BinaryIV(exogenous=["nwifeinc", *CONTROLS])).fit(WOMEN, WOMEN["inlf"])
    effects = marginal_effects(plain, WOMEN, WOMEN["inlf"])["estimate"]
    assert_allclose(effects[["educ", "kidslt6"]], [0.03937026, -0.26115422], atol=1e-8)


def test_the_logit_is_two_stages_and_its_errors_are_those_of_a_jackknife_of_both():
    def two_stages(rows):
        z = np.column_stack([np.ones(2000), X["w"], X["z"]])[rows]
        x = X["x"].to_numpy()[rows]
        regressors = np.column_stack([z[:, 1], x, x - z @ np.linalg.lstsq(z, x, rcond=None)[0]])
        logit = LogisticRegression(C=1e12, solver="newton-cholesky", tol=1e-10).fit(
            regressors, Y[rows]
        )
        chance = logit.predict_proba(regressors)[:, 1]
        return [*logit.coef_[0], logit.coef_[0, 1] * np.mean(chance * (1 - chance))]

    groups = np.arange(2000) // 10
    model = GMMEstimator(BinaryIV("logit", **ROLES), covariance=ClusterCovariance())
    fit = model.fit(X, Y, clusters=groups)
    effect = marginal_effects(fit, X, Y, columns="x", clusters=groups).iloc[0]
    assert_allclose(
        [*fit.params_.iloc[1:4], effect["estimate"]], two_stages(groups >= 0), rtol=1e-5
    )
    jackknife = np.std([two_stages(groups != g) for g in range(200)], axis=0) * np.sqrt(199)
    assert_allclose([*fit.std_errors_.iloc[1:4], effect["std_error"]], jackknife, rtol=0.03)


def test_the_prediction_is_the_chance_under_an_intervention():
    fit = GMMEstimator(BinaryIV(**ROLES)).fit(*binary_choice(np.random.default_rng(1), 50_000))
    grid = pd.DataFrame({"x": [-2.0, 0.0, 2.0], "w": 1.0})
    assert_allclose(fit.predict(grid), special.ndtr(0.5 * grid["x"] + 0.5), atol=0.015)


def test_it_passes_the_public_checks():
    check_moment_model(BinaryIV(**ROLES), X[:800], Y[:800])


def test_doubtful_first_stages_are_warned_of():
    with pytest.warns(ModelWarning, match="only two values"):
        GMMEstimator(BinaryIV(**ROLES)).fit(X.assign(x=1 * (X["x"] > 0)), Y)
    with pytest.warns(ModelWarning, match="look weak"):
        GMMEstimator(BinaryIV(**ROLES)).fit(X.assign(z=np.cos(X.index)), Y)


@pytest.mark.parametrize(
    "data, y, message",
    [
        (X, Y + 1, "only 0 and 1"),
        (X.assign(w=Y), Y, "separation"),
        (X.assign(z=X["w"]), Y, "combination"),
    ],
)
def test_mistakes_are_named(data, y, message):
    with pytest.raises(ValueError, match=message):
        GMMEstimator(BinaryIV(**ROLES)).fit(data, y)


def test_a_linear_effect_is_the_coefficient_in_the_units_of_x():
    plain = IVRegressor(**ROLES).fit(X, Y)
    scaled = make_pipeline(StandardScaler().set_output(transform="pandas"), IVRegressor(**ROLES))
    want = plain.summary().to_frame().loc[["x", "w"]]
    for fit in (plain, scaled.fit(X, Y)):
        assert_allclose(marginal_effects(fit, X, Y).loc[["x", "w"]], want, rtol=1e-6, atol=1e-9)


def test_a_formula_moves_all_the_terms_of_a_column():
    data = WOMEN.assign(exper=WOMEN["exper"].mask(WOMEN.index % 7 == 0))
    fit = IVRegressor(formula="lwage ~ exper + I(exper**2) + city", missing="drop").fit(data)
    effects = marginal_effects(fit, data)["estimate"]
    mean = data.dropna(subset=["lwage", "exper"])["exper"].mean()
    assert_allclose(effects["exper"], fit.params_.iloc[1] + 2 * mean * fit.params_.iloc[2])
    assert_allclose(effects["city"], fit.params_["city"])


@pytest.mark.parametrize("residual", ["exponential_additive", "exponential_multiplicative"])
def test_an_exponential_effect_is_the_coefficient_times_the_mean_outcome(residual):
    data, y = datasets.make_count_iv(2000, random_state=0)
    weights = 1 + np.arange(2000) % 3
    model = NonlinearIV(residual, endogenous="x", instruments="z0", exogenous="w")
    fit = GMMEstimator(model).fit(data, y, sample_weight=weights)
    effect = marginal_effects(fit, data, y, sample_weight=weights).loc["x"]
    assert_allclose(
        effect["estimate"], fit.params_["x"] * np.average(y, weights=weights), rtol=1e-5
    )

    # The same product, as a parameter beside the model's own.
    def stacked(theta, X, y):
        mean = np.exp(theta[0] + theta[1] * X["x"] + theta[2] * X["w"])
        u = y - mean if residual == "exponential_additive" else y / mean - 1
        return np.column_stack([u, u * X["w"], u * X["z0"], theta[1] * y - theta[3]])

    start = [*fit.params_[["intercept", "x", "w"]], effect["estimate"]]
    joint = GMMEstimator(stacked, start).fit(data, y, sample_weight=weights)
    assert_allclose(effect["std_error"], joint.std_errors_.iloc[3], rtol=1e-3)
    assert effect["pvalue"] == pytest.approx(2 * stats.norm.sf(abs(effect["statistic"])))


@pytest.mark.parametrize(
    "formula, message",
    [
        ("k + I(k >= 2)", "jumps"),
        ("k + w:I(k - k.mean())", "in other rows"),
        ("np.sqrt(k)", "no derivative"),
        ("I(k > 1.5)", "jumps"),
    ],
)
def test_a_column_without_a_derivative_is_refused(formula, message):
    data = X.assign(k=X.index % 4)
    with pytest.raises(ValueError, match=message):
        marginal_effects(IVRegressor(formula=formula).fit(data, Y), data, Y, columns="k")


def test_the_default_columns_survive_a_scaler_without_names():
    model = GMMEstimator(BinaryIV(endogenous=0, instruments=2, exogenous=1))
    scaled = marginal_effects(make_pipeline(StandardScaler(), model).fit(X, Y), X, Y)
    plain = marginal_effects(GMMEstimator(BinaryIV(**ROLES)).fit(X, Y), X, Y)
    pd.testing.assert_frame_equal(scaled, plain, rtol=1e-4)


def test_a_formula_gives_the_fit_of_its_columns():
    data = X.assign(y=Y, g=np.array([*"abc"])[X.index % 3], v=np.exp(X["w"]).mask(X.index % 9 == 0))
    model = GMMEstimator(BinaryIV(formula="y ~ g + np.log(v) + lag(z) + [x ~ z]"), missing="drop")
    columns = pd.get_dummies(data, columns=["g"]).assign(v=np.log(data["v"]), lag=X["z"].shift())
    roles = ROLES | {"exogenous": ["g_b", "g_c", "v", "lag"]}
    want = GMMEstimator(BinaryIV(**roles), missing="drop").fit(columns, Y)
    assert_same(pickle.loads(pickle.dumps(model.fit(data))), want)
    assert_allclose(model.predict(data.drop(columns="y")), want.predict(columns))
    assert model.score(data[:500]) == pytest.approx(want.score(columns[1:500], Y[1:500]))
    options = {"n_resamples": 5, "random_state": 0, "progress": False}
    draws = bootstrap(model, data, **options), bootstrap(want, columns, Y, **options)
    assert_allclose(*(found.std_errors for found in draws), rtol=1e-4)


def test_a_formula_passes_the_public_checks():
    check_moment_model(BinaryIV(formula="w + [x ~ z]"), X, Y)


def test_it_predicts_without_the_instruments_and_from_an_array():
    fit = GMMEstimator(BinaryIV(**ROLES)).fit(X, Y)
    assert_allclose(fit.predict(X.drop(columns="z")), fit.predict(X))
    with pytest.warns(UserWarning, match="by position"):
        assert_allclose(fit.predict(X.to_numpy()), fit.predict(X))
