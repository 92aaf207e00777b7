"""JIVE and the errors for many instruments against n x n formulas; dummies and sparse input."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from skgmm import ClusterCovariance, HACCovariance, IVRegressor, datasets
from skgmm import inference as infer
from tests.helpers import assert_same

X, Y = datasets.make_judges(24, [6, 14] * 12, leniency=1, heteroskedastic=True, random_state=0)
N = len(X)
X = X.assign(w=np.sin(X.index), court=X["judge"] // 6, day=X.index % 5, pair=X.index // 2)
JUDGES = pd.get_dummies(X["judge"], dtype=float).to_numpy()
FORMULA = "w + [x ~ C(judge)]"
pytestmark = pytest.mark.filterwarnings("ignore:Dropped the redundant instruments")


def projection(*parts):
    columns = np.column_stack(parts)
    return columns @ np.linalg.pinv(columns, 1e-10)


def left_out(columns, groups):
    """Each group's prediction of x by a regression on all the others."""
    prediction = np.empty(N)
    for group in np.unique(groups):
        own = groups == group
        prediction[own] = columns[own] @ np.linalg.lstsq(columns[~own], X["x"][~own])[0]
    return prediction


@pytest.mark.parametrize("absorb", [[], ["court"], ["court", "day"]])
@pytest.mark.parametrize("by", [None, "pair"])
def test_jive_is_a_loop_of_regressions(by, absorb):
    controls = np.column_stack([np.ones(N), X["w"], *(pd.get_dummies(X[a]) for a in absorb)]) * 1.0
    groups = np.arange(N) if by is None else X[by].to_numpy()
    instrument = left_out(np.hstack([controls, JUDGES]), groups) - left_out(controls, groups)
    instrument -= projection(controls) @ instrument
    covariance = by and ClusterCovariance(by)
    options = {"absorb": absorb or None, "covariance": covariance, "debiased": True}
    fit = IVRegressor(formula=FORMULA, method="jive", **options).fit(X, Y)
    assert_allclose(fit.params_["x"], instrument @ Y / (instrument @ X["x"]))
    shifted = IVRegressor(formula=FORMULA, method="jive", **options).fit(X, Y + 1e5 + 9 * X["w"])
    assert_same(fit, shifted, 1e-7, ["x"])


def test_jive_errors_are_those_of_chao_and_others():
    fit = IVRegressor(endogenous="x", fit_intercept=False, method="jive").fit(X[["x"]], Y, Z=JUDGES)
    hat = projection(JUDGES)
    others = (hat - np.diag(np.diag(hat))) / (1 - np.diag(hat))[:, None]
    x = X["x"].to_numpy()
    u = Y.to_numpy() - fit.params_["x"] * x
    meat = np.sum((others @ x * u) ** 2) + (x * u) @ (others * others.T) @ (x * u)
    assert_allclose(fit.std_errors_["x"], np.sqrt(meat) / (x @ others @ x))


def test_clustered_jive_errors_pair_whole_clusters():
    options = {"fit_intercept": False, "covariance": ClusterCovariance("pair")}
    fit = IVRegressor(endogenous="x", method="jive", **options).fit(X[["x", "pair"]], Y, Z=JUDGES)
    members = pd.get_dummies(X["pair"], dtype=float).to_numpy()
    hat = projection(JUDGES)
    own = hat * (members @ members.T)
    others = np.linalg.solve(np.eye(N) - own, hat - own)
    x = X["x"].to_numpy()
    u = Y.to_numpy() - fit.params_["x"] * x
    terms = (members.T * u) @ others @ (members * x[:, None])
    meat = np.sum(terms.sum(axis=1) ** 2) + np.sum(terms * terms.T)
    assert_allclose(fit.std_errors_["x"], np.sqrt(meat) / (x @ others @ x))


@pytest.mark.parametrize("method", ["liml", "fuller"])
def test_many_instrument_errors_of_liml(method):
    fit = IVRegressor(formula=FORMULA, method=method, cov_type="many_instruments").fit(X, Y)
    controls = projection(np.ones(N), X["w"])
    hat = projection(JUDGES, X["w"]) - controls
    u = (Y - fit.predict(X)).to_numpy()
    x = X["x"].to_numpy() - controls @ X["x"]
    purged = x - u * (u @ x) / (u @ u)
    instrument = hat @ purged - purged * (u @ hat @ u) / (u @ u)
    pairs = (purged * u) @ (hat**2 - np.diag(np.diag(hat) ** 2)) @ (purged * u)
    want = np.sqrt(np.sum((instrument * u) ** 2) + pairs) / (instrument @ x)
    assert_allclose(fit.std_errors_["x"], want)


def test_refusals():
    lone = X.assign(judge=np.where(X.index == 0, 99, X["judge"]))
    for options, data, message in [
        ({}, lone, "1 instrument.* single row"),
        ({"covariance": ClusterCovariance("court")}, X, "single cluster"),
        ({"covariance": HACCovariance()}, X, "independent"),
        ({"formula": "x + w"}, X, "needs an endogenous"),
        ({"method": "2sls", "cov_type": "many_instruments"}, X, "is biased"),
    ]:
        with pytest.raises(ValueError, match=message):
            IVRegressor(**{"formula": FORMULA, "method": "jive"} | options).fit(data, Y)
    with pytest.raises(ValueError, match="repeats rows"):
        infer.bootstrap(IVRegressor(formula=FORMULA, method="jive").fit(X, Y), X, Y, progress=False)


@pytest.mark.parametrize("kind", [sparse.csr_matrix, sparse.csc_array, sparse.coo_array])
@pytest.mark.parametrize("method", ["2sls", "twostep", "jive", "cue"])
@pytest.mark.parametrize("weighted", [False, True])
def test_sparse_input_and_cells_give_the_dense_fit(kind, method, weighted):
    regressors = np.column_stack([X["x"], X["w"] + 1e4, X["w"] ** 2])
    extra = {"sample_weight": 1 + X.index.to_numpy() % 3} if weighted else {}
    if method != "jive" and kind is sparse.csc_array:
        extra["clusters"] = X.index.to_numpy() // 2
    covariance = ClusterCovariance() if "clusters" in extra else None
    options = {"endogenous": 0, "method": method, "covariance": covariance}
    dense = IVRegressor(**options).fit(regressors, Y, Z=JUDGES[:, 1:], **extra)
    thin = IVRegressor(**options).fit(kind(regressors), Y, Z=kind(JUDGES[:, 1:]), **extra)
    assert_same(thin, dense, 1e-6)
    assert_allclose(thin.first_stage_, dense.first_stage_, rtol=1e-7)
    assert_allclose(thin.predict(kind(regressors)), dense.predict(regressors), atol=1e-6)


def test_a_one_hot_pipeline_is_the_formula():
    encode = make_column_transformer(
        ("passthrough", ["x", "w"]), (OneHotEncoder(drop="first"), ["judge"])
    )
    model = IVRegressor(endogenous=0, exogenous=[1], instruments=slice(2, None), method="jive")
    pipeline = make_pipeline(encode, model).fit(X, Y)
    assert sparse.issparse(encode.transform(X))
    formula = IVRegressor(formula=FORMULA, method="jive").fit(X, Y)
    assert_allclose(model.params_["x0"], formula.params_["x"])
    assert_allclose(pipeline.score(X, Y), formula.score(X, Y))


def test_dummies_beside_numbers_in_a_formula_are_those_of_formulaic():
    import formulaic

    right = "C(court) * C(day) + w:C(court) + C(day, contr.sum):I(w**2)"
    fit = IVRegressor(formula=right).fit(X, Y)
    matrix = formulaic.model_matrix(right, X).rename(columns={"Intercept": "intercept"})
    assert sorted(matrix) == sorted(fit.params_.index)
    assert_allclose(fit.params_[list(matrix)], np.linalg.lstsq(matrix, Y)[0], atol=1e-10)


def test_a_design_of_nothing_but_dummies():
    table = np.tile(np.column_stack([Y > 0, X["x"] > 0, JUDGES[:, 1:] > 0]), (4, 1))
    fits = [
        IVRegressor(endogenous=0).fit(own[:, 1:2], own[:, 0], Z=own[:, 2:])
        for own in (table, table.astype(float))
    ]
    assert_same(*fits, 1e-9)
