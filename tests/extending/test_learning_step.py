"""A model's learning step sees the weights and the clusters, and the bootstrap repeats it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import KFold
from sklearn.neighbors import KNeighborsRegressor

from skgmm import ClusterCovariance, GMMEstimator
from skgmm.base import MomentModel
from skgmm.inference import bootstrap
from skgmm.moments import CrossFit
from skgmm.testing import check_moment_model

RANDOM = np.random.default_rng(0)
X = pd.DataFrame({"w": RANDOM.normal(size=800), "d": RANDOM.integers(2, size=800)})
X["g"] = X.index // 8
Y = X["d"] + X["w"] + RANDOM.normal(size=800)


class Imputation(MomentModel):
    """The mean gap between two regressions. Nearly all its variance comes from those."""

    def learn(self, X, y, info):
        weights = np.ones(len(X)) if info.weights is None else info.weights
        self.arms_ = [
            LinearRegression().fit(X.loc[rows, ["w"]], y[rows], weights[rows])
            for rows in (X["d"] == 0, X["d"] == 1)
        ]

    def start(self, X, y):
        return {"effect": 0.0}

    def moments(self, theta, X, y):
        untreated, treated = (arm.predict(X[["w"]]) for arm in self.arms_)
        return (treated - untreated - theta[0])[:, None]


def test_the_bootstrap_repeats_the_step_and_the_summary_points_to_it():
    fit = GMMEstimator(Imputation()).fit(X, Y)
    assert "bootstrap repeats that step" in " ".join(str(fit.summary()).split())
    found = bootstrap(fit, X, Y, n_resamples=200, random_state=0, progress=False)
    # A difference of two means of 400 errors with variance 1.
    assert_allclose(found.std_errors["effect"], np.sqrt(2 / 400), rtol=0.15)


def test_the_step_sees_the_weights():
    counts = 1 + X.index % 3
    weighted = GMMEstimator(Imputation(), weight_type="frequency").fit(X, Y, sample_weight=counts)
    rows = X.index.repeat(counts)
    assert_allclose(weighted.params_, GMMEstimator(Imputation()).fit(X.loc[rows], Y[rows]).params_)


class CrossFittedMean(MomentModel):
    def learn(self, X, y, info):
        self.outcome_ = CrossFit(LinearRegression()).learn(X[["w"]], y, info)

    def start(self, X, y):
        return {"mean": 0.0}

    def moments(self, theta, X, y):
        return (self.outcome_.predict(X[["w"]]) - theta[0])[:, None]


def test_cross_fitting_keeps_clusters_whole_and_predicts_out_of_fold():
    fit = GMMEstimator(CrossFittedMean(), covariance=ClusterCovariance("g")).fit(X, Y)
    learnt = fit.learners_["outcome"]
    assert (pd.Series(learnt.folds).groupby(X["g"]).nunique() == 1).all()
    held_out = learnt.folds == 2
    want = LinearRegression().fit(X.loc[~held_out, ["w"]], Y[~held_out]).predict(X[["w"]])
    assert_allclose(learnt.predict(X[["w"]])[held_out], want[held_out])
    assert learnt.loss == pytest.approx(np.mean((Y - learnt.predict(X[["w"]])) ** 2))


class Memorising(CrossFittedMean):
    """Its learner reproduces any row that it has seen, and so reveals a leak between folds."""

    def learn(self, X, y, info):
        learner = KNeighborsRegressor(n_neighbors=1)
        self.outcome_ = CrossFit(learner, cv=KFold(4)).learn(X[["w"]], y, info)
        assert (self.outcome_.predict(X[["w"]]) != y).all()


@pytest.mark.filterwarnings("ignore:The groups parameter is ignored")
def test_in_a_resample_no_copy_of_a_row_predicts_that_row():
    fit = GMMEstimator(Memorising()).fit(X, Y)
    assert bootstrap(fit, X, Y, n_resamples=3, random_state=0, progress=False).n_failed == 0


class WeightedMean(MomentModel):
    def learn(self, X, y, info):
        logit = LogisticRegression(C=1e6, tol=1e-10)
        self.chance_ = logit.fit(X[["x"]], X["seen"], info.weights)

    def prepare(self, X, y):
        return X["seen"].to_numpy() / self.chance_.predict_proba(X[["x"]])[:, 1]

    def start(self, X, y):
        return {"mean": 0.0}

    def moments(self, theta, X, y):
        return X * np.asarray(y) - theta[0]


def test_the_checks_accept_a_first_step_that_changes_the_standard_error():
    random = np.random.default_rng(0)
    x, noise, chance = random.normal(size=(3, 1000))
    X = pd.DataFrame({"x": x, "seen": 1.0 * (chance < 0.3 * x)})
    y = (10 + x + noise) * X["seen"]
    fit = GMMEstimator(WeightedMean()).fit(X, y)
    resampled = bootstrap(fit, X, y, n_resamples=50, random_state=0, progress=False)
    assert resampled.std_errors["mean"] < 0.5 * fit.std_errors_["mean"]
    check_moment_model(WeightedMean(), X, y)
