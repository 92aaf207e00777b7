"""Users' learners, simulators and functions may write to their input, or return any container."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from joblib import parallel_config
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.ensemble import StackingRegressor
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import GridSearchCV, StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from skgmm import (
    ClusterCovariance,
    GELEstimator,
    GMMEstimator,
    HACCovariance,
    IVRegressor,
    datasets,
)
from skgmm.exceptions import DataWarning, ModelWarning
from skgmm.inference import delta_method
from skgmm.moments import CrossFit, NonlinearIV, SimulatedMoments
from tests.helpers import assert_same

X, Y = datasets.make_partially_linear(600, random_state=0)
ROLES = {"endogenous": "x", "instruments": "z", "exogenous": ["w0", "w1"]}
WEIGHTS = np.exp(X["w0"]).to_numpy()


def estimate(learner, data=X, **fit_params):
    return IVRegressor(**ROLES, partial_out=learner).fit(data, Y, **fit_params).params_["x"]


def test_a_learner_that_overwrites_its_input():
    data = X[["x", "z", "w0", "w1"]].to_numpy() + 5
    before = data.copy()
    roles = {"endogenous": 0, "instruments": 1, "exogenous": [2, 3]}
    fits = [
        IVRegressor(**roles, partial_out=make_pipeline(StandardScaler(copy=copy), Ridge())).fit(
            data, Y
        )
        for copy in (True, False)
    ]
    assert_allclose(*(fit.predict(data) for fit in fits))
    assert np.array_equal(data, before)


def test_searches_and_routed_pipelines_get_the_weights():
    want = estimate(Ridge(), sample_weight=WEIGHTS)
    assert estimate(
        GridSearchCV(Ridge(), {"alpha": [1.0]}), sample_weight=WEIGHTS
    ) == pytest.approx(want)
    with sklearn.config_context(enable_metadata_routing=True):
        routed = make_pipeline(Ridge().set_fit_request(sample_weight=True))
        assert estimate(routed, sample_weight=WEIGHTS) == pytest.approx(want)


def test_a_stack_gets_the_weights():
    stack = StackingRegressor([("ridge", Ridge())], LinearRegression())
    fit = IVRegressor(**ROLES, partial_out=stack).fit(X, Y, sample_weight=WEIGHTS)
    learnt = fit.learners_["x"]
    train = learnt.folds != 0
    want = Ridge().fit(X.loc[train, ["w0", "w1"]], X["x"][train], (WEIGHTS / WEIGHTS.mean())[train])
    assert_allclose(learnt.estimators[0].estimators_[0].coef_, want.coef_)


@pytest.mark.parametrize("backend", ["threading", "loky", "multiprocessing"])
def test_every_backend_gives_the_same_fit(backend):
    with parallel_config(backend):
        assert estimate(CrossFit(Ridge(), n_jobs=2)) == estimate(Ridge())


def test_repeats_under_a_random_state_differ():
    one, five = (
        CrossFit(Ridge(), n_repeats=k, random_state=np.random.RandomState(0)) for k in (1, 5)
    )
    errors = [IVRegressor(**ROLES, partial_out=f).fit(X, Y).std_errors_["x"] for f in (one, five)]
    assert errors[0] != errors[1]


def test_a_stratified_splitter_balances_the_treatment():
    data = X.assign(x=1 * (X["x"] > X["x"].quantile(0.9)))
    fit = IVRegressor(**ROLES, partial_out=CrossFit(Ridge(), cv=StratifiedKFold(5))).fit(data, Y)
    assert (data["x"].groupby(fit.learners_["x"].folds).sum() == 12).all()


def test_a_label_that_the_folds_hide_is_warned_of():
    learner = make_pipeline(OneHotEncoder(handle_unknown="ignore"), Ridge())
    model = IVRegressor(**ROLES | {"exogenous": "firm"}, partial_out=learner)
    with pytest.warns(ModelWarning, match="absorb="):
        model.set_params(covariance=ClusterCovariance("firm")).fit(X.assign(firm=X.index // 10), Y)


def test_controls_that_z_repeats_are_no_instruments():
    model = IVRegressor(endogenous="x", partial_out=Ridge())
    with pytest.warns(DataWarning, match="repeat controls"):
        model.fit(X[["x", "w0", "w1"]], Y, Z=X[["z", "w0", "w1"]])
    assert model.params_["x"] == pytest.approx(estimate(Ridge()))


PEOPLE = pd.DataFrame(
    np.random.default_rng(0).normal([3, 8], 1, (400, 2)), columns=["wage", "hours"]
)


def simulated(simulator, statistics, data=PEOPLE):
    model = SimulatedMoments(simulator, statistics, {"wage": 1.0, "hours": 1.0})
    return GMMEstimator(model).fit(data).params_


def draws(theta, X, random):
    return theta + random.normal(size=(len(X), 2))


def overwriting(X):
    X["wage"] = 2 * X["wage"]
    return X


def test_simulated_columns_go_by_name_in_any_container():
    want = simulated(draws, lambda X: X)

    def backwards(theta, X, random):
        return pd.DataFrame(draws(theta, X, random), columns=X.columns).iloc[:, ::-1]

    assert_allclose(simulated(backwards, lambda X: X), want)
    assert_allclose(simulated(backwards, np.asarray), want)
    assert_allclose(simulated(draws, overwriting), want)
    in_polars = pl.DataFrame(PEOPLE.to_dict("list"))
    assert_allclose(simulated(draws, lambda X: X.select("hours", "wage"), in_polars), want)


def test_single_precision_is_refused_where_it_is_differentiated():
    with pytest.raises(ValueError, match="float64"):
        simulated(lambda *arguments: draws(*arguments).astype(np.float32), lambda X: X)
    fit = IVRegressor(**ROLES).fit(X, Y)
    for infer in (delta_method, IVRegressor.wald_test):
        with pytest.raises(ValueError, match="float64"):
            infer(fit, lambda theta: np.float32(theta["x"]))


def test_sparse_single_precision_drops_the_same_column_as_dense():
    columns = X[["w0", "w1"]].to_numpy(np.float32)
    data = np.column_stack([columns, columns @ np.float32([0.3, 0.7])])
    with pytest.warns(DataWarning, match="redundant"):
        dense, thin = (
            IVRegressor().fit(given, Y).coef_ for given in (data, sparse.csr_array(data))
        )
    assert_allclose(thin, dense)


def test_an_endogenous_interaction_needs_its_other_main_effect():
    data = X.assign(group=X.index // 20, old=X.index // 20 % 2)
    model = IVRegressor(formula="[x + x:old ~ z + z:old]")
    with pytest.warns(ModelWarning, match=r"\['old'\] is in an endogenous interaction"):
        model.fit(data, Y)
    absorbed = model.set_params(absorb="group", debiased=True).fit(data, Y)
    dummies = IVRegressor(formula="C(group) + old + [x + x:old ~ z + z:old]")
    with pytest.warns(DataWarning, match="redundant"):
        assert_allclose(absorbed.params_, dummies.fit(data, Y).params_[["x", "x:old"]])


# Labels, masks and precision

RANDOM = np.random.default_rng(0)
FIRMS = pd.DataFrame({"firm": np.tile(np.arange(60), 10), "year": np.repeat(np.arange(10), 60)})
FIRMS["x"], FIRMS["u"] = RANDOM.normal(size=(2, 60))[:, FIRMS["firm"]] + RANDOM.normal(
    size=(2, 600)
)
FIRMS["y"] = 1 + FIRMS["x"] + FIRMS["u"]
INDEXES = {
    "plain": FIRMS,
    "shuffled": FIRMS.sample(frac=1, random_state=0),
    "text": FIRMS.rename(index="row {}".format),
}
ALL_ERRORS = pd.Series(0.0, [*range(600), *INDEXES["text"].index])
ARRANGEMENTS = {
    "by firm": lambda data: data.sort_values(["firm", "year"]),
    "by label": lambda data: data.sort_index(),
    "new labels": lambda data: data.reset_index(drop=True),
    "looked up": lambda data: data.assign(u=ALL_ERRORS.loc[data.index]).reset_index(drop=True),
}


def fit_arranged(kind, data, arrange):
    def residual(theta, data):
        data = arrange(data)
        return data["y"] - theta[0] - theta[1] * data["x"]

    def moments(theta, data):
        u = residual(theta, data)
        return pd.DataFrame({"u": u, "ux": u * arrange(data)["x"]})

    if kind == "residual":
        return GMMEstimator(NonlinearIV(residual, exogenous=["x"]), [0, 0]).fit(data)
    if kind == "weights":
        return GMMEstimator(moments, [0, 0]).fit(data, sample_weight=1 + data["year"])
    return GMMEstimator(moments, [0, 0], covariance=ClusterCovariance("firm")).fit(data)


@pytest.mark.parametrize("arrangement", ARRANGEMENTS)
@pytest.mark.parametrize("index", INDEXES)
@pytest.mark.parametrize("kind", ["residual", "clusters", "weights"])
def test_a_result_is_matched_by_label(kind, index, arrangement):
    found = fit_arranged(kind, INDEXES[index], ARRANGEMENTS[arrangement])
    assert_same(found, fit_arranged(kind, FIRMS, lambda data: data))


@pytest.mark.parametrize("kind", ["residual", "clusters", "weights"])
def test_rows_that_are_sorted_without_their_labels_draw_a_warning(kind):
    with pytest.warns(ModelWarning, match="another order"):
        fit_arranged(kind, FIRMS, lambda data: data.sort_values("firm", ignore_index=True))


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.filterwarnings("ignore:The index of X")
def test_a_function_may_put_a_series_in_order(weighted):
    def moments(theta, data):
        return data.sort_index()["y"] - theta[0]

    fits = [
        GMMEstimator(moments, [0], covariance=HACCovariance("bartlett", 70)).fit(
            data, sample_weight=1 + data["year"] if weighted else None
        )
        for data in (INDEXES["shuffled"], FIRMS)
    ]
    assert_same(*fits)


def test_predictions_and_jacobians_are_matched_by_label():
    def moments(theta, data):
        u = data["y"] - theta[0] - theta[1] * data["x"]
        return pd.DataFrame({"u": u, "ux": u * data["x"]})

    def jacobian(theta, data):
        mean, square = data["x"].mean(), data["x"].pow(2).mean()
        return -pd.DataFrame({"b": [square, mean], "a": [mean, 1]}, index=["ux", "u"])

    def predict(theta, data):
        return theta[0] + theta[1] * data.sort_values("x")["x"]

    options = {"jacobian": jacobian, "predict_function": predict}
    fit = GMMEstimator(moments, {"a": 0, "b": 0}, **options).fit(FIRMS)
    want = IVRegressor(formula="y ~ x").fit(FIRMS)
    assert_same(fit, want)
    assert np.allclose(fit.predict(FIRMS), want.predict(FIRMS))


@pytest.mark.parametrize(
    "log", [np.log, np.ma.log, lambda x: pd.Series(np.log(x), dtype="Float64").mask(x == 0)]
)
def test_rows_that_no_start_makes_finite_are_named(log):
    x = np.exp(FIRMS["x"].to_numpy())
    x[[117, 240]] = 0
    with pytest.raises(ValueError, match=r"rows \[117, 240\] are not finite at other"):
        GMMEstimator(lambda theta, x: log(x) - theta[0], [1.0]).fit(x)


def test_rows_that_another_start_makes_finite_are_not_blamed():
    with pytest.raises(ValueError, match="another theta0"):
        GMMEstimator(lambda theta, x: np.log(x - theta[0]), [-2.0]).fit(FIRMS["x"])


def test_a_mean_that_is_repeated_in_every_row_draws_a_warning():
    def moments(theta, x):
        return np.column_stack([x - theta[0], np.full(len(x), x.var() - theta[1])])

    with pytest.warns(ModelWarning) as caught:
        GMMEstimator(moments, [0, 1], method="onestep").fit(FIRMS["x"].to_numpy())
    assert any("['g1'] are the same in every row" in str(w.message) for w in caught)


def test_the_search_steps_back_from_any_value_error():
    def moments(theta, x):
        if theta[0] < 0:
            raise ValueError("whatever the library says")
        return x - theta[0] ** 0.5

    x = 0.1 + 0.01 * FIRMS["x"]
    assert GMMEstimator(moments, [25.0]).fit(x).params_.item() == pytest.approx(x.mean() ** 2)
    with pytest.warns(UserWarning) as caught:
        GMMEstimator(moments, [25.0]).fit(-x)
    assert any("whatever the library says" in str(w.message) for w in caught)


@pytest.mark.parametrize("estimator", [GMMEstimator, GELEstimator])
@pytest.mark.parametrize("exact_jacobian", [False, True])
def test_single_precision_inside_a_function_is_solved_and_named(estimator, exact_jacobian):
    z = np.column_stack([np.ones(3000), np.random.default_rng(0).normal(size=(3000, 5))])
    y = np.random.default_rng(1).poisson(np.exp(0.2 * z[:, :3].sum(axis=1)))
    calls = []

    def fit(dtype):
        def moments(theta, z, y):
            calls.append(dtype)
            return z * (y - np.exp(z[:, :3].astype(dtype) @ theta.astype(dtype)))[:, None]

        def jacobian(theta, z, y):
            return -(z.T * np.exp(z[:, :3] @ theta)) @ z[:, :3] / len(y)

        given = jacobian if exact_jacobian else None
        return estimator(moments, np.zeros(3), jacobian=given).fit(z, y)

    single, double = fit(np.float32), fit(np.float64)
    assert_same(single, double, 1e-3)
    assert "float32" in str(single.summary()) and "float32" not in str(double.summary())
    assert calls.count(np.float32) < 4 * calls.count(np.float64)


def test_rows_that_are_sorted_under_repeated_labels_draw_a_warning():
    with pytest.warns(ModelWarning, match="another order"):
        fit_arranged("residual", FIRMS.set_axis(FIRMS["year"].to_numpy()), ARRANGEMENTS["by firm"])


@pytest.mark.parametrize("kind", ["residual", "clusters", "weights"])
def test_labels_that_only_look_like_those_of_x_move_no_row(kind):
    data = FIRMS.assign(person=INDEXES["shuffled"].index)
    found = fit_arranged(kind, data, lambda data: data.set_index("person"))
    assert_same(found, fit_arranged(kind, FIRMS, lambda data: data))
    square = FIRMS[:100].set_axis(pd.MultiIndex.from_product([range(10)] * 2))
    found = fit_arranged(kind, square, lambda data: data.swaplevel())
    assert_same(found, fit_arranged(kind, FIRMS[:100], lambda data: data))


@pytest.mark.parametrize("n_in_place", [0, 400])
def test_a_sort_is_noticed_beside_a_mean_and_in_a_part_of_the_rows(n_in_place):
    def arrange(data):
        return data.assign(x=data["x"] - data["x"].mean()).sort_values("t", ignore_index=True)

    order = np.r_[:n_in_place, np.random.default_rng(0).permutation(range(n_in_place, 600))]
    with pytest.warns(ModelWarning, match="another order"):
        fit_arranged("residual", FIRMS.assign(t=order), arrange)
    assert fit_arranged("residual", FIRMS.assign(t=range(600)), arrange).converged_


@pytest.mark.filterwarnings("ignore:The index of X")
def test_a_residual_may_put_a_series_in_order():
    model = NonlinearIV(lambda theta, data: data.sort_index()["y"] - theta[0], exogenous=["x"])
    fits = [
        GMMEstimator(model, [0], covariance=HACCovariance("bartlett", 70)).fit(data)
        for data in (INDEXES["shuffled"], FIRMS)
    ]
    assert_same(*fits)
