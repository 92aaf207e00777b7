"""A subclass that changes nothing gives its parent's answer, or is refused."""

import pickle

import numpy as np
import pytest
from sklearn.linear_model import LinearRegression

from skgmm import (
    ClusterCovariance,
    GMMEstimator,
    HACCovariance,
    HomoskedasticCovariance,
    IVRegressor,
    datasets,
)
from skgmm import inference as infer
from skgmm.base import MomentCovariance
from skgmm.moments import LinearIV, LinearSystem
from tests.helpers import SIMULATED, assert_same

X, Y = datasets.make_linear_iv(600, autocorrelation=0.7, random_state=0)
ROWS = np.arange(600)
DATA = X.assign(y=Y, t=ROWS, shared=ROWS // 3, entity=ROWS // 60, g=ROWS % 30)
DATA = DATA.sample(580, random_state=0, ignore_index=True)  # out of order, and with gaps


class OwnHAC(HACCovariance):
    def estimate(self, rows):
        return super().estimate(rows)


class OwnCluster(ClusterCovariance):
    def estimate(self, rows):
        return super().estimate(rows)


class OwnHomoskedastic(HomoskedasticCovariance):
    def estimate(self, rows):
        return super().estimate(rows)


class OwnIV(LinearIV):
    def moments(self, theta, X, y=None):
        return super().moments(theta, X, y)


class DoubledIV(LinearIV):
    def moments(self, theta, X, y=None):
        return 2 * super().moments(theta, X, y)


class DoubledSystem(LinearSystem):
    def moments(self, theta, X, y=None):
        return 2 * super().moments(theta, X, y)


@pytest.mark.parametrize(
    "own, parent",
    [
        (OwnHAC("bartlett", 12, time="t"), HACCovariance("bartlett", 12, time="t")),
        (OwnHAC("parzen", 9, time="shared"), HACCovariance("parzen", 9, time="shared")),
        (OwnCluster("g"), ClusterCovariance("g")),
    ],
)
def test_a_covariance_keeps_the_columns_that_it_names(own, parent):
    fits = [
        IVRegressor(**SIMULATED, method="twostep", covariance=c, debiased=True).fit(DATA, DATA["y"])
        for c in (own, parent)
    ]
    fits[0] = pickle.loads(pickle.dumps(fits[0]))
    assert_same(*fits, 1e-9)
    assert np.allclose(*(fit.pvalues_ for fit in fits))
    options = {"n_resamples": 5, "random_state": 0, "progress": False}
    draws = [infer.bootstrap(fit, DATA, DATA["y"], **options) for fit in fits]
    assert np.allclose(*(found.t_statistics for found in draws))


@pytest.mark.parametrize(
    "covariance, message",
    [
        (OwnHAC(time="t", entity="entity"), "cannot keep lags within each entity"),
        (OwnCluster(["g", "entity"]), "one column of cluster labels"),
        (OwnHomoskedastic(), "needs the residuals apart"),
    ],
)
def test_what_a_matrix_of_rows_cannot_tell_is_refused(covariance, message):
    with pytest.raises(ValueError, match=message):
        IVRegressor(**SIMULATED, covariance=covariance).fit(DATA, DATA["y"])


@pytest.mark.parametrize(
    "covariance, label", [(ClusterCovariance("g"), "g"), (HACCovariance(time="t"), "t")]
)
def test_a_model_takes_no_label_for_a_regressor(covariance, label):
    own, parent = (
        GMMEstimator(model, covariance=covariance).fit(DATA[["x", label]], DATA["y"])
        for model in (OwnIV(), LinearIV())
    )
    assert list(own.params_.index) == ["intercept", "x"]
    assert_same(pickle.loads(pickle.dumps(own)), parent)


def test_a_model_says_what_it_drops():
    model = OwnIV(endogenous="x", instruments=["z0", "twin"], exogenous=[])
    with pytest.warns(UserWarning, match="redundant instruments .'twin'."):
        GMMEstimator(model).fit(X.assign(twin=2 * X["z0"]), Y)


@pytest.mark.parametrize(
    "model",
    [
        DoubledIV(**SIMULATED, absorb="g"),
        DoubledIV(endogenous="x", exogenous="z0", partial_out=LinearRegression()),
        DoubledSystem({"y": SIMULATED}, absorb="g"),
    ],
)
def test_a_model_whose_rows_depend_on_each_other_is_refused(model):
    with pytest.raises(ValueError, match="neither weights nor clusters"):
        GMMEstimator(model).fit(DATA, DATA["y"])


class Logging(LinearIV):
    def moments(self, theta, X, y=None):
        self.last_ = theta
        found = LinearIV.moments(self, theta, X, y)
        return found


class Audited(LinearIV):
    """The moments hold only in the rows that have an audit date."""

    def columns(self):
        return ["x", "z0"]

    def moments(self, theta, X, y=None):
        return super().moments(theta, X, y).mul(X["audit"].notna().to_numpy(), axis=0)


class Overwriting(Audited):
    def moments(self, theta, X, y=None):
        found = LinearIV.moments(self, theta, X, y)
        found.loc[X["audit"].isna()] = 0.0
        return found


class AwayFromTheStart(Audited):
    def moments(self, theta, X, y=None):
        return (Audited if theta.any() else LinearIV).moments(self, theta, X, y)


@pytest.mark.parametrize("kind", [Audited, Overwriting, AwayFromTheStart])
def test_an_override_is_obeyed(kind):
    roles = {"endogenous": "x", "instruments": "z0", "exogenous": []}
    audited = ROWS % 3 > 0
    data = X.assign(audit=np.where(audited, 1.0, np.nan))
    y = Y + 2 * X["x"] * ~audited
    want = GMMEstimator(LinearIV(**roles)).fit(X[audited], y[audited])
    assert np.allclose(GMMEstimator(kind(**roles)).fit(data, y).params_, want.params_, atol=1e-6)


@pytest.mark.parametrize("kind", [OwnIV, Logging])
@pytest.mark.parametrize("absorb", [None, "g"])
def test_an_override_that_only_calls_its_parent_changes_nothing(kind, absorb):
    data = DATA.assign(unused=np.nan, z1=DATA["z1"].mask(DATA["t"] % 50 == 0))
    options = {"covariance": HomoskedasticCovariance(), "missing": "drop", "debiased": True}
    own, parent = (
        GMMEstimator(model(**SIMULATED, absorb=absorb), **options).fit(data, data["y"])
        for model in (kind, LinearIV)
    )
    own = pickle.loads(pickle.dumps(own))
    assert_same(own, parent, 1e-12)
    assert own.first_stage_.equals(parent.first_stage_)
    assert own.score(data[:300], data["y"][:300]) == parent.score(data[:300], data["y"][:300])


def test_an_override_that_acts_only_on_later_rows_is_not_ignored():
    class OnDemand(Audited):
        def moments(self, theta, X, y=None):
            return (Audited if X["audit"].hasnans else LinearIV).moments(self, theta, X, y)

    fit = GMMEstimator(OnDemand(**SIMULATED)).fit(X.assign(audit=1.0), Y)
    with pytest.raises(ValueError, match="always return a copy"):
        fit.score(X.assign(audit=np.where(ROWS % 2, 1.0, np.nan)), Y)


def test_a_covariance_without_info_keeps_its_own_tune():
    class Shrunk(MomentCovariance):
        dependence = "independent"
        factor_ = 1.0

        def tune(self, rows, info):
            self.factor_ = 4.0

        def estimate(self, rows):
            return self.factor_ * rows.T @ rows / len(rows)

    own, plain = (IVRegressor(**SIMULATED, covariance=c).fit(X, Y) for c in (Shrunk(), None))
    assert np.allclose(own.std_errors_, 2 * plain.std_errors_)


def test_a_bandwidth_is_chosen_from_the_rows_that_an_override_passes_on():
    class Clipped(HACCovariance):
        def estimate(self, rows):
            return super().estimate(np.clip(rows, -1, 1))

    rows = X[["z0", "z1"]].mul(Y, axis=0)
    centred = np.clip((rows - rows.mean()).to_numpy(), -1, 1)
    own, want = Clipped().fit(rows), HACCovariance().fit(centred)
    assert own.bandwidth_ == pytest.approx(want.bandwidth_)
    assert np.allclose(own.covariance_, want.covariance_)


@pytest.mark.parametrize("calibrated", [False, True])
def test_an_automatic_bandwidth_passes_through_an_override(calibrated):
    own, parent = (
        IVRegressor(**SIMULATED, covariance=kind(), calibrated=calibrated).fit(X, Y)
        for kind in (OwnHAC, HACCovariance)
    )
    assert_same(own, parent, 1e-8)
