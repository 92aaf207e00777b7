"""The plug-in lasso."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.utils.estimator_checks import parametrize_with_checks

from skgmm import IVRegressor
from skgmm.exceptions import ModelWarning
from skgmm.moments import CrossFit, PluginLasso
from skgmm.preprocessing import LearnedInstruments

RANDOM = np.random.default_rng(0)
X = pd.DataFrame(RANDOM.normal(size=(300, 400))).add_prefix("w")
Y = X["w0"] - X["w1"] + 0.5 * X["w2"] + RANDOM.normal(size=300) * (0.5 + np.abs(X["w3"]) / 2)
SAMPLING = {"check_sample_weight_equivalence_on_dense_data": "the weights are sampling weights"}


@parametrize_with_checks([PluginLasso()], expected_failed_checks=lambda _: SAMPLING)
def test_it_is_a_scikit_learn_regressor(estimator, check):
    check(estimator)


def test_the_lasso_meets_its_first_order_conditions():
    fit = PluginLasso(post=False).fit(X, Y)
    errors = (Y - fit.predict(X)).to_numpy()
    centred = (X - X.mean()).to_numpy()
    penalty = 2.2 * np.sqrt(300) * stats.norm.isf(0.1 / np.log(300) / 800)
    ratios = 2 * np.abs(errors @ centred) / (penalty * np.sqrt(errors**2 @ centred**2 / 300))
    assert_allclose(ratios[fit.coef_ != 0], 1, rtol=1e-3)
    assert ratios[fit.coef_ == 0].max() < 1


def test_the_refit_is_least_squares_on_the_true_columns_in_any_units():
    units = 10.0 ** RANDOM.integers(-4, 5, 400)
    fit = PluginLasso().fit(X * units + 7, 1e-6 * Y)
    ols = IVRegressor().fit(X[["w0", "w1", "w2"]], Y)
    assert_allclose(1e6 * fit.coef_ * units, np.append(ols.coef_, np.zeros(397)), rtol=1e-6)


def test_the_choices_are_public_and_only_a_lasso_may_skip_cross_fitting():
    data = X.assign(x=X["w0"] + RANDOM.normal(size=300))
    model = IVRegressor(endogenous="x", exogenous="rest", partial_out=CrossFit(PluginLasso(), cv=1))
    chosen = model.fit(data, Y + data["x"]).learners_["x"].selected
    assert chosen[chosen > 0].to_dict() == {"w0": 1.0}
    with pytest.warns(ModelWarning, match="With cv=1"):
        model.set_params(partial_out__learner=ExtraTreesRegressor(2, max_depth=2)).fit(data, Y)


def test_a_lasso_that_selects_no_instrument_gives_none():
    data = X.iloc[:, :20].assign(x=X["w0"] + X["w30"])
    with pytest.warns(ModelWarning, match="no use of any instrument"):
        learned = LearnedInstruments(PluginLasso(), endogenous="x", exogenous="w0").fit(data)
    assert not learned.transform(data)["x_instrument"].any()
