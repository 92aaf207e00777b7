"""The estimators inside scikit-learn."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.base import clone, is_regressor
from sklearn.compose import ColumnTransformer, make_column_selector
from sklearn.covariance import LedoitWolf
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, TimeSeriesSplit, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils import estimator_checks

from skgmm import GELEstimator, GMMEstimator, HACCovariance, IVRegressor, datasets
from skgmm.covariance import ClusterCovariance, HomoskedasticCovariance, RobustCovariance
from skgmm.inference import observation_moments
from skgmm.moments import DynamicPanel, LinearIV, LinearSystem, NonlinearIV
from skgmm.preprocessing import Lags, LearnedInstruments
from tests.helpers import METHODS, MROZ, SIMULATED, assert_same, iv_moments, linear

PUBLIC = [
    IVRegressor(),
    GMMEstimator(),
    GELEstimator(),
    HACCovariance(),
    RobustCovariance(),
    ClusterCovariance(),
    HomoskedasticCovariance(),
    Lags(),
    LearnedInstruments(),
]


@pytest.mark.filterwarnings("ignore::UserWarning")  # the checks fit degenerate data on purpose
@estimator_checks.parametrize_with_checks(PUBLIC)
def test_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    "model", [LinearIV(), LinearSystem(), NonlinearIV(), DynamicPanel()], ids=repr
)
@pytest.mark.parametrize("kind", [GMMEstimator, GELEstimator])
def test_models_pass_the_checks_that_take_no_data(model, kind):
    for check in ("check_get_params_invariance", "check_set_params", "check_estimator_cloneable"):
        for estimator in (model, kind(model)):
            getattr(estimator_checks, check)(type(estimator).__name__, estimator)
    estimator_checks.check_no_attributes_set_in_init(type(model).__name__, model)
    estimator_checks.check_parameters_default_constructible(type(model).__name__, model)


def test_column_transformer_with_pandas_output(mroz):
    X, y = mroz
    columns = ColumnTransformer(
        [
            ("x", StandardScaler(with_std=False), ["educ", "exper"]),
            ("z", StandardScaler(), ["motheduc", "fatheduc"]),
            ("d", OneHotEncoder(drop="first", sparse_output=False), ["kidslt6"]),
        ]
    ).set_output(transform="pandas")
    iv = IVRegressor(
        endogenous=["x__educ"], instruments=make_column_selector("^z__"), exogenous="rest"
    )
    pipeline = make_pipeline(columns, iv).fit(X, y)
    bare = IVRegressor(formula="exper + C(kidslt6) + [educ ~ motheduc + fatheduc]").fit(X, y)
    assert_allclose(pipeline[-1].params_["x__educ"], bare.params_["educ"])
    assert_allclose(pipeline.predict(X), bare.predict(X))
    assert_allclose(pipeline.score(X, y), bare.score(X, y))


def test_a_pipeline_that_lost_the_names_is_pointed_to_set_output(mroz):
    with pytest.raises(ValueError, match="set_output"):
        make_pipeline(StandardScaler(), IVRegressor(**MROZ)).fit(*mroz)


def test_a_parallel_search_gives_the_serial_scores():
    X, y = datasets.make_linear_iv(autocorrelation=0.5, random_state=0)
    grid = {
        "instruments": [["z0"], ["z0", "z1", "z2"]],
        "covariance__kernel": ["bartlett", "parzen"],
        "covariance__bandwidth": [2, "andrews"],
        "method": ["2sls", "twostep"],
    }
    iv = IVRegressor(**SIMULATED, covariance=HACCovariance())
    serial, parallel = (
        GridSearchCV(iv, grid, cv=2, n_jobs=jobs, error_score="raise")
        .fit(X, y)
        .cv_results_["mean_test_score"]
        for jobs in (1, 2)
    )
    assert_allclose(parallel, serial)
    assert len(np.unique(serial.round(9))) > 8


def test_cross_validate_with_time_series_split():
    X, y = datasets.make_linear_iv(autocorrelation=0.5, random_state=0)
    gel = GELEstimator(iv_moments, [0, 0], covariance=HACCovariance("bartlett", 3))
    scores = cross_validate(gel, X, y, cv=TimeSeriesSplit(3), error_score="raise")["test_score"]
    assert_allclose(scores[0], clone(gel).fit(X[:125], y[:125]).score(X[125:250], y[125:250]))


@pytest.mark.parametrize("method", ["2sls", "twostep", "el"])
@pytest.mark.parametrize("piped", [False, True])
def test_routing(method, piped):
    if piped and tuple(map(int, sklearn.__version__.split(".")[:2])) < (1, 8):
        pytest.skip("before 1.8, the default scorer does not route metadata through a pipeline")
    data, y = datasets.make_linear_iv(random_state=0)
    X, rng = data[["x"]], np.random.default_rng(0)
    given = {
        "Z": data[["z0", "z1", "z2"]],
        "clusters": np.arange(500) // 5,
        "sample_weight": rng.uniform(1, 2, 500),
    }
    bare = linear(method, {"endogenous": "x"}, covariance=ClusterCovariance())
    with sklearn.config_context(enable_metadata_routing=True):
        model = (
            clone(bare).set_fit_request(sample_weight=True).set_score_request(sample_weight=True)
        )
        if piped:
            scaler = (
                StandardScaler().set_output(transform="pandas").set_fit_request(sample_weight=False)
            )
            model = make_pipeline(scaler, model)
        params = given | {"groups": given["clusters"]}
        found = cross_validate(model, X, y, cv=GroupKFold(3), params=params, error_score="raise")
    train, test = next(GroupKFold(3).split(X, groups=given["clusters"]))

    def part(rows):
        return {"X": X.iloc[rows], "y": y[rows]} | {
            k: v.take(rows, axis=0) for k, v in given.items()
        }

    assert_allclose(found["test_score"][0], bare.fit(**part(train)).score(**part(test)), rtol=1e-6)


def test_z_is_the_same_as_columns_of_x_and_is_asked_for_in_score(mroz):
    X, y = mroz
    iv = IVRegressor(endogenous="educ").fit(
        X[["educ", "exper", "expersq"]], y, Z=X[MROZ["instruments"]]
    )
    assert_same(iv, IVRegressor(**MROZ).fit(X, y), 1e-10)
    with pytest.raises(ValueError, match="enable_metadata_routing"):
        iv.score(X, y)


@pytest.mark.parametrize("method", METHODS)
def test_pickle_clone_and_coefficients(mroz, method):
    X, y = mroz
    fit = linear(method, MROZ, covariance=HACCovariance("bartlett")).fit(X, y)
    restored = pickle.loads(pickle.dumps(fit))
    assert str(restored.summary()) == str(fit.summary())
    assert restored.score(X, y) == fit.score(X, y)
    assert_allclose(
        restored.predict(X[["expersq", "educ", "exper"]]), X @ fit.coef_ + fit.intercept_
    )
    with pytest.raises(NotFittedError):
        clone(fit).summary()
    assert not hasattr(fit.covariance, "bandwidth_")


@pytest.mark.parametrize("covariance", [None, HACCovariance(), ClusterCovariance("g")], ids=repr)
def test_a_fit_keeps_no_data(covariance):
    X, y = datasets.make_linear_iv(20_000, random_state=0)
    X["g"] = np.arange(len(X)) // 2
    for estimator in (
        IVRegressor(formula="[x ~ z0 + z1]"),
        GMMEstimator(iv_moments, [0, 0], method="cue"),
    ):
        assert len(pickle.dumps(estimator.set_params(covariance=covariance).fit(X, y))) < 20_000


def test_a_nested_parameter_of_nothing_says_what_to_pass():
    with pytest.raises(ValueError, match=r"covariance=HACCovariance\(\)"):
        GMMEstimator().set_params(covariance__kernel="parzen")
    both = GMMEstimator().set_params(covariance__kernel="parzen", covariance=HACCovariance())
    assert both.covariance.kernel == "parzen"


def test_predict_exists_only_where_it_can():
    X, y = datasets.make_linear_iv(random_state=0)
    assert not hasattr(GMMEstimator(iv_moments, [0, 0]), "predict")
    gmm = GMMEstimator(iv_moments, [0, 0], predict_function=lambda t, X: t[0] + t[1] * X["x"])
    assert is_regressor(gmm)
    assert_allclose(gmm.fit(X, y).predict(X), gmm.params_.iloc[0] + gmm.params_.iloc[1] * X["x"])


@pytest.mark.parametrize("method", ["2sls", "twostep", "cue", "el"])
def test_a_scikit_learn_covariance_sees_the_users_moments(mroz, method):
    fit = linear(method, MROZ, covariance=LedoitWolf()).fit(*mroz)
    want = LedoitWolf().fit(observation_moments(fit, *mroz).to_numpy())
    assert_allclose(fit.covariance_estimator_.covariance_, want.covariance_)
    assert fit.converged_


@pytest.mark.parametrize(
    "spec",
    [[1, 2], slice(1, 3), slice("z0", "z1"), [False, True, True, False], lambda X: X.columns[1:3]],
)
def test_every_way_to_choose_columns(spec):
    X, y = datasets.make_linear_iv(random_state=0)
    want = IVRegressor(endogenous="x", instruments=["z0", "z1"], exogenous=[]).fit(X, y)
    assert_same(IVRegressor(endogenous=0, instruments=spec, exogenous=[]).fit(X, y), want, 1e-12)


MODELS = {
    "formula": (
        LinearIV(formula="[x ~ z0]"),
        {"moments__formula": ["[x ~ z0]", "[x ~ z0 + z1]"]},
        datasets.make_linear_iv(random_state=0),
    ),
    "absorb": (
        LinearIV(**SIMULATED),
        {"moments__absorb": [None, "g"]},
        datasets.make_linear_iv(random_state=0),
    ),
    "system": (
        LinearSystem({"a": "[x ~ z0 + z1]", "b": "z2"}),
        {"moments__pool_instruments": [False, True]},
        (
            datasets.make_linear_iv(random_state=0)[0],
            pd.DataFrame(
                {name: datasets.make_linear_iv(random_state=k)[1] for k, name in enumerate("ab")}
            ),
        ),
    ),
    "nonlinear": (
        NonlinearIV(endogenous="x", instruments=["z0", "z1"], exogenous="w"),
        {"moments__residual": ["exponential_additive", "exponential_multiplicative"]},
        datasets.make_count_iv(random_state=0),
    ),
    "panel": (
        DynamicPanel("entity", "time", outcome="y"),
        {"moments__collapse": [False, True], "moments__system": [False, True]},
        (datasets.make_dynamic_panel(300, 5, random_state=0), None),
    ),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("kind", [GMMEstimator, GELEstimator])
def test_every_model_can_be_searched_over_and_predicts(name, kind):
    model, grid, (X, y) = MODELS[name]
    X = X.assign(g=np.arange(len(X)) % 5)
    search = GridSearchCV(kind(model), grid, cv=KFold(3), error_score="raise").fit(X, y)
    scores = search.cv_results_["mean_test_score"]
    assert np.isfinite(scores).all()
    assert len(set(scores)) == len(scores)
    assert len(pickle.loads(pickle.dumps(search)).predict(X)) == len(X)
