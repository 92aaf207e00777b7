"""Learned controls beside fixed effects."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

from skgmm import ClusterCovariance, IVRegressor
from tests.simulations import firms

X, Y = firms(np.random.default_rng(0), 400)
ROLES = {"endogenous": "x", "instruments": "z", "covariance": ClusterCovariance("firm")}
QUADRATIC = make_pipeline(PolynomialFeatures(2), LinearRegression())


@pytest.mark.parametrize("absorb", ["firm", ["firm", "year"]])
def test_a_learner_with_the_right_terms_gives_the_fit_with_those_terms(absorb):
    weights = 1 + X["firm"] % 3
    learned = IVRegressor(**ROLES, exogenous="w", absorb=absorb, partial_out=QUADRATIC)
    learned = pickle.loads(pickle.dumps(learned.fit(X, Y, sample_weight=weights)))
    data = X.assign(square=X["w"] ** 2)
    known = IVRegressor(**ROLES, exogenous=["w", "square"], absorb=absorb)
    known.fit(data, Y, sample_weight=weights)
    assert abs(learned.params_["x"] - known.params_["x"]) < 0.2 * known.std_errors_["x"]
    assert_allclose(learned.std_errors_["x"], known.std_errors_["x"], rtol=0.03)
    assert_allclose(learned.predict(X), known.predict(data), atol=0.1)
    assert np.isfinite(learned.score(*firms(np.random.default_rng(1), 100)))


def test_a_classifier_is_refused():
    model = IVRegressor(**ROLES, exogenous="w", absorb="firm", partial_out=LogisticRegression())
    with pytest.raises(ValueError, match="must be a regressor"):
        model.fit(X, Y)
