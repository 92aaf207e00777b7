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
