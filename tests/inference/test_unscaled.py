"""Undoing a scaler gives the fit that never had one."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import (
    FunctionTransformer,
    MinMaxScaler,
    OneHotEncoder,
    RobustScaler,
    StandardScaler,
)

from skgmm import ClusterCovariance, IVRegressor, compare
from skgmm.datasets import load_mroz
from skgmm.inference import unscaled

pytestmark = pytest.mark.filterwarnings("ignore::skgmm.exceptions.SizeWarning")

DATA = load_mroz().dropna()
X, Y = DATA[["educ", "exper", "motheduc", "fatheduc", "age"]], DATA["lwage"]
BY_POSITION = {"endogenous": 0, "exogenous": 1, "instruments": [2, 3]}


@pytest.mark.parametrize("scaler", [StandardScaler, MinMaxScaler, RobustScaler])
@pytest.mark.parametrize("output", ["default", "pandas"])
@pytest.mark.parametrize(
    "options", [{}, {"method": "twostep"}, {"covariance": ClusterCovariance(4), "calibrated": True}]
)
def test_the_table_is_that_of_a_fit_without_the_scaler(scaler, output, options):
    steps = scaler().set_output(transform=output)
    fit = unscaled(make_pipeline(steps, IVRegressor(**BY_POSITION, **options)).fit(X, Y), X)
    fit = pickle.loads(pickle.dumps(fit))
    want = IVRegressor(**BY_POSITION, **options).fit(X, Y)
    assert list(fit.params_.index) == ["intercept", "educ", "exper"]
    assert_allclose(fit.cov_params_, want.cov_params_, rtol=1e-7)
    assert_allclose(fit.conf_int(), want.conf_int(), rtol=1e-7)
    assert fit.wald_test("educ = exper").pvalue == pytest.approx(
        want.wald_test("educ = exper").pvalue
    )
    assert_allclose(fit.first_stage_.loc["educ"], want.first_stage_.loc["educ"])
    assert str(compare({"IV": fit})) == str(compare({"IV": want}))


def test_dummies_of_an_encoder_stay():
    data = X.assign(old=(X["age"] > 45).map({True: 2015, False: 2010}))
    encoder = (OneHotEncoder(drop="first", sparse_output=False), ["old"])
    fits = []
    for scaler in (StandardScaler(), "passthrough"):
        steps = make_column_transformer((scaler, ["educ", "motheduc"]), encoder)
        iv = IVRegressor(endogenous=0, instruments=1, exogenous=2)
        fits.append(make_pipeline(steps.set_output(transform="pandas"), iv).fit(data, Y))
    found = unscaled(fits[0], data).params_
    assert list(found.index) == ["intercept", "educ", "onehotencoder__old_2015"]
    assert_allclose(found, fits[1][-1].params_)


def test_refusals():
    scaler = StandardScaler().set_output(transform="pandas")
    squared = make_pipeline(scaler, IVRegressor(formula="exper + I(exper**2)")).fit(X, Y)
    with pytest.raises(ValueError, match="use marginal_effects"):
        unscaled(squared, X)
    through_zero = make_pipeline(scaler, IVRegressor(fit_intercept=False)).fit(X, Y)
    with pytest.raises(ValueError, match="no intercept to take up the shift"):
        unscaled(through_zero, X)
    with_outcome = make_pipeline(scaler, IVRegressor(formula="y ~ educ")).fit(X.assign(y=Y))
    with pytest.raises(ValueError, match="pass the values of y to fit as y"):
        unscaled(with_outcome, X.assign(y=Y))
    twice = X.assign(months=12 * X["educ"])
    nameless = FunctionTransformer(lambda data: 2 * np.asarray(data))
    unnamed = make_pipeline(nameless, IVRegressor(**BY_POSITION)).fit(twice, Y)
    with pytest.raises(ValueError, match=r"any of \['educ', 'months'\]"):
        unscaled(unnamed, twice)
    named = make_pipeline(StandardScaler(), IVRegressor(**BY_POSITION)).fit(twice, Y)
    assert "educ" in unscaled(named, twice).params_


def test_a_column_that_is_more_than_rescaled_is_named():
    capped = FunctionTransformer(lambda data: data.assign(educ=data["educ"].clip(upper=16)))
    scaler = StandardScaler().set_output(transform="pandas")
    pipeline = make_pipeline(capped, scaler, IVRegressor(**BY_POSITION)).fit(X, Y)
    with pytest.warns(UserWarning, match=r"\['educ'\] stay in the units of the Pipeline"):
        assert "stay in the units" in str(unscaled(pipeline, X))
