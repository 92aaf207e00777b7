"""Learned controls and simulated moments. tests/peers has DoubleML's numbers."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from skgmm import ClusterCovariance, GMMEstimator, HACCovariance, IVRegressor, datasets
from skgmm import inference as infer
from skgmm.moments import CrossFit, SimulatedMoments
from skgmm.preprocessing import LearnedInstruments
from skgmm.testing import check_moment_model
from tests.helpers import assert_same, linear
from tests.simulations import choice, choice_statistics

X, Y = datasets.make_partially_linear(500, random_state=0)
X = X.assign(z2=np.sin(2 * X["z"]), g=X.index // 10, h=X.index % 13)
CONTROLS = ["w0", "w1"]
ROLES = {"endogenous": "x", "instruments": ["z", "z2"], "exogenous": CONTROLS}
LEARNER = KNeighborsRegressor(12)


def by_hand(seed=0):
    folds = KFold(5, shuffle=True, random_state=seed)
    columns = X[["x", "z", "z2"]].assign(y=Y)
    left = columns - cross_val_predict(LEARNER, X[CONTROLS], columns, cv=folds)
    return left, left.pop("y")


PLAIN = {"endogenous": "x", "instruments": ["z", "z2"], "fit_intercept": False}


@pytest.mark.parametrize("method", ["2sls", "liml", "twostep", "cue", "el"])
def test_every_method_sees_the_cross_fitted_residuals(method):
    fit = linear(method, ROLES | {"partial_out": LEARNER}).fit(X, Y)
    fit = pickle.loads(pickle.dumps(fit))
    plain = linear(method, PLAIN).fit(*by_hand())
    assert_same(fit, plain, 1e-6)
    sets = infer.weak_iv_set(fit, X, Y), infer.weak_iv_set(plain, *by_hand())
    assert_allclose(sets[0].intervals, sets[1].intervals)
    r2 = 1 - np.mean(by_hand()[1] ** 2) / np.var(Y)
    assert f"y {r2:.3f}" in str(fit.summary())


def test_repeated_splits_give_medians():
    fit = IVRegressor(**ROLES, partial_out=CrossFit(LEARNER, n_repeats=4, n_jobs=2)).fit(X, Y)
    singles = [IVRegressor(**PLAIN).fit(*by_hand(seed)) for seed in range(4)]
    thetas, errors = np.array([[own.params_["x"], own.std_errors_["x"]] for own in singles]).T
    assert_allclose(fit.params_, np.median(thetas))
    assert_allclose(fit.std_errors_**2, np.median(errors**2 + (thetas - np.median(thetas)) ** 2))
    assert fit.params_["x"] in infer.weak_iv_set(fit, X, Y)


class Witness(RegressorMixin, BaseEstimator):
    """Refuses to predict a row that shares a label, in any column, with its training rows."""

    def fit(self, X, y):
        self.seen_ = X
        return self

    def predict(self, X):
        assert not any(X[name].isin(self.seen_[name]).any() for name in X)
        return np.zeros(len(X))


@pytest.mark.parametrize(
    "covariance, labels",
    [
        (ClusterCovariance("g"), ["g"]),
        (ClusterCovariance(["g", "h"]), ["g", "h"]),
        (HACCovariance(bandwidth=2, entity="g"), ["g"]),
        (HACCovariance(bandwidth=2, time="g"), ["g"]),
        (HACCovariance(), ["fifth"]),
    ],
)
def test_folds_keep_dependent_rows_together(covariance, labels):
    data = X.assign(fifth=X.index // 100)
    model = IVRegressor(**ROLES | {"exogenous": labels}, partial_out=Witness())
    with pytest.raises(AssertionError):
        model.fit(data, Y)
    with pytest.warns(UserWarning, match="never see the level of"):
        assert model.set_params(covariance=covariance).fit(data, Y).converged_


def test_controls_are_whatever_the_learner_takes():
    data = X.assign(w0=X["w0"].where(X.index % 9 > 0), town=np.array(list("abc"))[X.index % 3])
    encode = make_column_transformer((OneHotEncoder(), ["town"]), (SimpleImputer(), CONTROLS))
    learner = GridSearchCV(make_pipeline(encode, Ridge()), {"ridge__alpha": [1, 10]}, cv=2)
    fit = IVRegressor(**ROLES | {"exogenous": [*CONTROLS, "town"]}, partial_out=learner)
    assert fit.fit(data, Y).n_obs_ == 500
    assert np.isfinite(fit.predict(data)).all()
    assert fit.set_params(missing="drop").fit(data, Y).n_obs_ == 444
    roles = {
        "endogenous": 0,
        "instruments": 1,
        "exogenous": [2, 3],
        "partial_out": LinearRegression(),
    }
    matrix = X.to_numpy()
    assert_same(
        *(IVRegressor(**roles).fit(own, Y) for own in (matrix, sparse.csr_array(matrix))), 1e-5
    )


def test_formulas_weights_and_classifiers():
    formula = IVRegressor(formula="w0 + w1 + [x ~ z + z2]", partial_out=LEARNER).fit(X, Y)
    assert_same(formula, IVRegressor(**ROLES, partial_out=LEARNER).fit(X, Y))
    with pytest.warns(UserWarning, match="takes no sample_weight"):
        formula.fit(X, Y, sample_weight=1 + X["h"])
    # Rows of almost no weight must not teach the learner.
    weights = np.where(X["h"] == 0, 1e-12, 1)
    model = IVRegressor(**ROLES, partial_out=make_pipeline(LinearRegression()))
    fits = [model.fit(X, y, sample_weight=weights).params_ for y in (Y, Y + 100 * (X["h"] == 0))]
    assert_allclose(*fits, rtol=1e-7)
    learners = {"learner": LEARNER, "instruments": LogisticRegression()}
    model = IVRegressor(**ROLES | {"instruments": "z"}, partial_out=learners)
    assert_allclose(*(model.fit(X.assign(z=(X["z"] > 1) * k + 2), Y).params_ for k in (1, 0.5)))


def test_prediction_and_a_search_over_the_learner():
    new, outcome = datasets.make_partially_linear(2000, random_state=1)
    model = IVRegressor(**ROLES | {"instruments": "z"}, partial_out=LEARNER)
    errors = outcome - model.fit(X, Y).predict(new)
    assert np.var(errors) < 1.25  # u has variance 1, and linear controls leave about 1.6
    assert_allclose(
        model.predict(new.assign(x=new["x"] + 1)) - model.predict(new), model.params_["x"]
    )
    search = GridSearchCV(model, {"partial_out__n_neighbors": [1, 20, 300]}).fit(X, Y)
    assert search.best_params_ == {"partial_out__n_neighbors": 20}


def test_with_learned_instruments():
    data, y = datasets.make_nonlinear_first_stage(1500, random_state=0)
    roles = {"endogenous": "x", "exogenous": "w"}
    pipeline = make_pipeline(
        LearnedInstruments(KNeighborsRegressor(20), **roles),
        IVRegressor(instruments="x_instrument", partial_out=KNeighborsRegressor(30), **roles),
    ).fit(data, y)
    assert 1.0 in infer.weak_iv_set(pipeline, data, y, level=0.99)
    assert pipeline[-1].std_errors_["x"] < 0.04


@pytest.mark.parametrize(
    "options, message",
    [
        ({"partial_out": ["w0"]}, "exogenous="),
        ({"partial_out": LogisticRegression()}, "two values"),
        ({"partial_out": CrossFit(outcome=LEARNER)}, "no learner for 'x'"),
        ({"partial_out": CrossFit(LEARNER, cv=KFold(), n_repeats=2)}, "number of folds"),
        ({"partial_out": CrossFit(LEARNER, cv=[(np.arange(500),) * 2])}, "predict themselves"),
        ({"exogenous": []}, "needs controls"),
        ({"exogenous": ["w0", "copy"], "partial_out": LinearRegression()}, r"\['x'\] perfectly"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        IVRegressor(**ROLES | {"partial_out": LEARNER} | options).fit(X.assign(copy=X["x"]), Y)


def shifted(theta, x, random):
    return theta[0] + random.normal(size=len(x))


@pytest.mark.parametrize("count", [1, 4])
def test_simulation_noise_adds_one_over_the_number_of_simulations(count):
    # The data have the model's own seed, and must not be its draws.
    x = np.random.default_rng(0).normal(size=20_000)
    model = SimulatedMoments(shifted, np.array, {"mean": 1.0}, n_simulations=count)
    fit = GMMEstimator(model).fit(x)
    assert_allclose(len(x) * fit.std_errors_**2, 1 + 1 / count, rtol=0.04)
    assert abs(fit.params_["mean"]) < 3 * fit.std_errors_["mean"]


def test_simulated_choices_are_the_same_in_parallel():
    random = np.random.default_rng(0)
    data = random.normal(size=(600, 2))
    y = choice([0.3, 0.8], data, random) * 1.0
    model = SimulatedMoments(choice, choice_statistics, {"a": 0, "b": 0.5}, n_simulations=4)
    fit = GMMEstimator(model).fit(data, y)
    assert "not smooth" in str(fit.summary())
    assert fit.wald_test("a = 0.3, b = 0.8").pvalue > 0.01
    theta = fit.params_.to_numpy()
    serial = model.moments(theta, data, y)
    assert np.array_equal(model.set_params(n_jobs=2).moments(theta, data, y), serial)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"random_state": None}, "whole number"),
        ({"n_simulations": 0}, "1 or more"),
        ({"simulator": lambda theta, x, random: random.normal(size=5)}, "as many rows"),
        (
            {"simulator": lambda theta, x, random: np.random.default_rng().normal(size=500)},
            "random",
        ),
    ],
)
def test_simulation_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        GMMEstimator(SimulatedMoments(shifted, np.array, {"a": 0}).set_params(**options)).fit(Y)


def wages(theta, X, random):
    return theta[0] + theta[1] * X["z"] + random.normal(size=len(X))


def products(X, y):
    return np.column_stack([y, y * X["z"], y * X["z2"]])


def test_simulated_moments_pass_the_checks_and_refuse_frequency_weights():
    model = SimulatedMoments(wages, products, {"a": 0, "b": 0}, n_simulations=2)
    y = wages([1, 2], X, np.random.default_rng(0))
    check_moment_model(model, X, y)
    with pytest.raises(ValueError, match="Repeat the rows"):
        GMMEstimator(model, weight_type="frequency").fit(X, y, sample_weight=1 + X["h"])


def test_a_formula_passes_missing_controls_to_the_learner():
    z, w, u = np.random.default_rng(0).normal(size=(3, 400))
    data = pd.DataFrame({"z": z, "x": z + u, "y": z + 2 * u + w, "w": np.where(w > 1.5, np.nan, w)})
    trees = HistGradientBoostingRegressor(max_iter=5, random_state=0)
    by_role = IVRegressor(endogenous="x", instruments="z", exogenous="w", partial_out=trees)
    by_formula = IVRegressor(formula="y ~ w + [x ~ z]", partial_out=trees)
    assert_allclose(by_formula.fit(data).params_, by_role.fit(data, data["y"]).params_)
    by_role.set_params(partial_out=LinearRegression())
    with pytest.raises(ValueError, match=r"missing values in \['w'\]"):
        by_role.fit(data, data["y"])
    dated = data.assign(w=pd.date_range("2020", periods=400), v=w)
    with pytest.raises((TypeError, ValueError), match=r"dates in \['w'\]"):
        by_role.set_params(exogenous=["w", "v"]).fit(dated, data["y"])
