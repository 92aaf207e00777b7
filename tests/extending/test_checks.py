"""Every built-in class passes the public checks, a user's class can, and a faulty one does not."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.covariance import EmpiricalCovariance, LedoitWolf
from sklearn.linear_model import LinearRegression

from skgmm import (
    ClusterCovariance,
    CosineCovariance,
    GELEstimator,
    GMMEstimator,
    HACCovariance,
    HomoskedasticCovariance,
    RobustCovariance,
    SpatialCovariance,
    datasets,
)
from skgmm import inference as infer
from skgmm.base import MomentCovariance, MomentModel
from skgmm.moments import CrossFit, DynamicPanel, LinearIV, LinearSystem, NonlinearIV
from skgmm.testing import check_covariance, check_moment_model
from tests.helpers import SIMULATED, assert_same, iv_moments

X, Y = datasets.make_linear_iv(600, heteroskedastic=True, random_state=0)
COUNTS = datasets.make_count_iv(1500, random_state=0)
PANEL = datasets.make_dynamic_panel(600, 5, random_state=0)
SERIES = datasets.make_linear_iv(1000, autocorrelation=0.8, random_state=0)
BOOT = {"n_resamples": 200, "random_state": 0, "progress": False}


def residual(theta, X, y):
    return y - theta[0] - theta[1] * X["x"]


class Instrumented(MomentModel):
    def start(self, X, y):
        return {"intercept": 0, "x": 0}

    def columns(self):
        return ["x", "z0", "z1", "z2"]

    def moments(self, theta, X, y):
        return iv_moments(theta, X, y)

    def predict(self, theta, X):
        return theta[0] + theta[1] * X["x"]


class Demeaning(Instrumented):
    """Wrong: a row's moments depend on the other rows, and so ignore their weights."""

    def moments(self, theta, X, y):
        return iv_moments(theta, X, y - y.mean() + 1)


class Squares(LinearIV):
    def moments(self, theta, X, y=None):
        rows = super().moments(theta, X, y)
        return rows.assign(square=rows["intercept"] * X["z0"] ** 2)


class White(MomentCovariance):
    dependence = "independent"

    def estimate(self, rows):
        return rows.T @ rows / len(rows)


class Clustered(White):
    dependence = "clustered"


class Batches(MomentCovariance):
    dependence = "serial"

    def estimate(self, rows):
        sums = np.add.reduceat(rows, np.arange(0, len(rows), 20))
        return sums.T @ sums / len(rows)


class Undeclared(Batches):
    dependence = "unknown"


class Misdeclared(Batches):
    dependence = "independent"


class Foreign:
    def __init__(self, inner):
        self.inner = inner

    def fit(self, rows):
        self.covariance_ = self.inner.estimate(rows - rows.mean(axis=0))


@pytest.mark.parametrize(
    "model, data, options",
    [
        (LinearIV(**SIMULATED), (X, Y), {}),
        (LinearIV(formula="y ~ z2 + [x ~ z0 + z1]"), (X.assign(y=Y),), {}),
        (
            LinearIV(**SIMULATED, absorb="g"),
            (X.assign(g=X.index // 4, c=X.index // 8), Y),
            {"entity": "g", "covariance": ClusterCovariance("c")},
        ),
        (
            LinearSystem({"a": SIMULATED, "b": {"exogenous": ["z0", "z1", "z2"]}}),
            (X, pd.DataFrame({"a": Y, "b": X["x"]})),
            {},
        ),
        (NonlinearIV(residual, **SIMULATED), (X, Y), {"theta0": [0, 0]}),
        (
            NonlinearIV(
                "exponential_multiplicative",
                endogenous="x",
                instruments=["z0", "z1"],
                exogenous="w",
            ),
            COUNTS,
            {},
        ),
        (DynamicPanel("entity", "time", outcome="y"), (PANEL,), {"entity": "entity"}),
        (
            DynamicPanel("entity", "time", outcome="y", system=True, transformation="orthogonal"),
            (PANEL,),
            {"entity": "entity"},
        ),
        (Instrumented(), (X, Y), {}),
        (Squares(**SIMULATED), (X, Y), {}),
    ],
)
def test_models_pass(model, data, options):
    check_moment_model(model, *data, **options)


@pytest.mark.parametrize(
    "covariance",
    [
        RobustCovariance(),
        HomoskedasticCovariance(),
        ClusterCovariance(),
        HACCovariance(),
        HACCovariance("bartlett", 12),
        White(),
        Clustered(),
        Batches(),
        Undeclared(),
    ],
    ids=repr,
)
def test_covariances_pass(covariance):
    check_covariance(covariance)


def test_faults_are_named():
    with pytest.raises(AssertionError, match="weights equal repeated rows"):
        check_moment_model(Demeaning(), X, Y)
    with pytest.raises(AssertionError, match="The order of the rows matters"):
        check_covariance(Misdeclared())


def test_the_bases_are_abstract():
    for base in (MomentModel, MomentCovariance):
        with pytest.raises(TypeError, match="abstract"):
            base()


@pytest.mark.parametrize("weight_type", ["sampling", "frequency"])
def test_a_model_that_knows_nothing_of_weights_equals_the_fast_path(weight_type):
    data, weights = X.assign(unread=np.nan), 1 + X.index % 3
    plain, fast = (
        GMMEstimator(model, method="iterated", weight_type=weight_type).fit(
            data, Y, sample_weight=weights.to_numpy()
        )
        for model in (Instrumented(), LinearIV(**SIMULATED))
    )
    assert_same(plain, fast)
    assert_allclose(plain.predict(data), fast.predict(data), atol=1e-5)


def test_a_subclass_of_a_built_in_model_is_not_bypassed():
    assert GMMEstimator(Squares(**SIMULATED)).fit(X, Y).j_test_.df == 3


@pytest.mark.parametrize("kind", [GMMEstimator, GELEstimator])
def test_a_clustered_subclass_equals_the_built_in(kind):
    own, built_in = (
        kind(LinearIV(**SIMULATED), covariance=covariance, debiased=True).fit(
            X, Y, clusters=X.index.to_numpy() // 7
        )
        for covariance in (Clustered(), ClusterCovariance())
    )
    assert_same(own, built_in, 1e-6 if kind is GMMEstimator else 0.05)


YEARS = X.assign(year=2000 + X.index % 8, square=(2000 + X.index % 8) ** 2)
TREND = {**SIMULATED, "exogenous": ["year", "square"]}


@pytest.mark.parametrize("covariance", [White(), EmpiricalCovariance()])
@pytest.mark.parametrize("method", ["onestep", "twostep", "iterated"])
def test_a_year_beside_its_square_costs_no_digits(covariance, method):
    own, built_in = (
        GMMEstimator(LinearIV(**TREND), method=method, covariance=c).fit(YEARS, Y)
        for c in (covariance, RobustCovariance())
    )
    assert_same(own, built_in, 1e-5)


def test_lost_digits_are_reported_where_the_estimator_needs_the_users_moments():
    class Choosy(White):
        def estimate(self, rows):
            return super().estimate(rows) * (1 + (rows[:, 1].std() > 100))

    with pytest.warns(UserWarning, match="few correct digits"):
        GMMEstimator(LinearIV(**TREND), method="onestep", covariance=Choosy()).fit(YEARS, Y)


def test_serial_dependence_reaches_the_bootstrap_and_gel():
    gmm = GMMEstimator(LinearIV(**SIMULATED), covariance=Batches()).fit(*SERIES)
    found = infer.bootstrap(gmm, *SERIES, **BOOT, block_length=20)
    assert found.method == "block of 20"
    assert_allclose(found.std_errors, gmm.std_errors_, rtol=0.25)
    with pytest.warns(UserWarning, match="GEL weights the rows as independent"):
        gel = GELEstimator(LinearIV(**SIMULATED), covariance=Batches()).fit(*SERIES)
    # With an inefficient weight, GEL is 2SLS to first order here.
    two_stage = GMMEstimator(LinearIV(**SIMULATED), method="onestep", covariance=Batches())
    assert_allclose(gel.std_errors_, two_stage.fit(*SERIES).std_errors_, rtol=0.05)
    assert "not known to be independent" in gel.lr_test_.reason
    with pytest.raises(ValueError, match="likelihood ratios do not hold"):
        infer.profile_set(gel, *SERIES, parameter="x")


@pytest.mark.parametrize("covariance", [Undeclared(), Foreign(Batches())])
def test_the_bootstrap_refuses_to_guess(covariance):
    fit = GMMEstimator(LinearIV(**SIMULATED), covariance=covariance).fit(*SERIES)
    with pytest.raises(ValueError, match="does not say how the rows depend"):
        infer.bootstrap(fit, *SERIES, **BOOT)
    assert infer.bootstrap(fit, *SERIES, **BOOT, method="block").n_failed == 0


class Declared(Foreign):
    dependence = "independent"


@pytest.mark.parametrize("covariance", [LedoitWolf(), Foreign(White()), Declared(White())])
def test_a_foreign_covariance_of_independent_rows_goes_on_working(covariance):
    fit = GELEstimator(LinearIV(**SIMULATED), covariance=covariance).fit(X, Y)
    is_declared = isinstance(covariance, LedoitWolf | Declared)
    with nullcontext() if is_declared else pytest.warns(UserWarning, match="taken as independent"):
        assert infer.bootstrap(fit, X, Y, **BOOT | {"n_resamples": 5}).method == "iid"
    assert 1 in infer.profile_set(fit, X, Y, parameter="x")


class Quantile(MomentModel):
    """An instrumented median, whose moments are step functions."""

    def start(self, X, y):
        return {"intercept": 0.0, "x": 1.0}

    def moments(self, theta, X, y):
        # Arrays, because the search calls this thousands of times.
        x, z0, z1 = (X[name].to_numpy() for name in ("x", "z0", "z1"))
        below = np.asarray(y) <= theta[0] + theta[1] * x
        return np.column_stack([np.ones(len(x)), z0, z1]) * (below - 0.5)[:, None]


class Residualised(MomentModel):
    """Robinson's partially linear model, cross-fitted with the public names."""

    orthogonal = True

    def learn(self, X, y, info):
        folds = CrossFit(LinearRegression())
        self.outcome_ = folds.learn(X[["z0", "z1"]], y, info)
        self.treatment_ = folds.learn(X[["z0", "z1"]], X["z2"], info)

    def prepare(self, X, y):
        controls = X[["z0", "z1"]]
        return X.assign(
            u=y - self.outcome_.predict(controls), v=X["z2"] - self.treatment_.predict(controls)
        )

    def start(self, X, y):
        return {"z2": 0.0}

    def moments(self, theta, X, y):
        return (X["v"] * (X["u"] - theta[0] * X["v"])).to_frame("z2")


@pytest.mark.parametrize("model", [Quantile(), Residualised()], ids=repr)
def test_models_with_steps_or_learners_pass(model):
    check_moment_model(model, X, Y)


RANDOM = np.random.default_rng(0)
LABELS = pd.DataFrame(RANDOM.random((2000, 2)), columns=["a", "b"]).assign(
    g=RANDOM.integers(80, size=2000), t=RANDOM.permutation(2000)
)


@pytest.mark.parametrize(
    "covariance",
    [
        SpatialCovariance(0.04, coordinates=["a", "b"]),
        SpatialCovariance(8, latitude="a", longitude="b", kernel="bartlett"),
        ClusterCovariance("g"),
        HACCovariance("parzen", 9, time="t"),
        CosineCovariance(),
        CosineCovariance(30, time="t"),
    ],
    ids=repr,
)
def test_covariances_that_name_columns_pass(covariance):
    check_covariance(covariance, LABELS)


class Boastful(CosineCovariance):
    def degrees_of_freedom(self, info):
        return 2 * super().degrees_of_freedom(info)


def test_wrong_degrees_of_freedom_are_caught():
    with pytest.raises(AssertionError, match="states 80 degrees of freedom"):
        check_covariance(Boastful(40))


def test_the_check_asks_for_the_named_columns():
    with pytest.raises(ValueError, match="Pass a frame"):
        check_covariance(ClusterCovariance("g"))
