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

from skgmm import ClusterCovariance, GMMEstimator, IVRegressor, datasets
from skgmm.exceptions import DataWarning, ModelWarning
from skgmm.inference import delta_method
from skgmm.moments import CrossFit, SimulatedMoments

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
