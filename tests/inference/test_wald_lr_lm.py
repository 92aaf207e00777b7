"""Tests, the delta method and per-row results."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skgmm import GMMEstimator, HACCovariance, IVRegressor, datasets
from skgmm import inference as infer
from skgmm.covariance import ClusterCovariance, HomoskedasticCovariance, RobustCovariance
from tests.helpers import CONSUMPTION, METHODS, MROZ, SIMULATED, iv_moments, linear
from tests.peers import MROZ_TWO

ZIVOT_WANG = {"covariance": RobustCovariance(center=False), "debiased": True}


def test_the_permanent_income_hypothesis(consumption):
    """Zivot and Wang, example 4."""
    fit = linear("iterated", CONSUMPTION, **ZIVOT_WANG).fit(*consumption)
    for test in (
        fit.wald_test("gy = 0, r3 = 0"),
        infer.lr_test(fit, *consumption, hypothesis="gy = r3 = 0"),
    ):
        assert (test.statistic, test.df) == (pytest.approx(16.995, abs=5e-3), 2)


def test_the_c_test_follows_its_formula(consumption):
    X, y = consumption
    fit = linear("iterated", CONSUMPTION | {"endogenous": "gy", "exogenous": "r3"}).fit(X, y)
    names = ["intercept", "gc_1", "gy_1", "r3_1"]
    block = infer.observation_moments(fit, X, y)[names].cov(ddof=0)
    smaller = linear("onestep", CONSUMPTION, initial_weight=np.linalg.inv(block)).fit(X, y)
    mean = infer.observation_moments(smaller, X, y).mean()
    want = fit.j_test_.statistic - 35 * mean @ np.linalg.solve(block, mean)
    assert_allclose(infer.c_test(fit, X, y, moments="r3").statistic, want, rtol=1e-4)
    with pytest.raises(ValueError, match="between 1 and 2"):
        infer.c_test(fit, X, y, moments=names[1:])


@pytest.mark.parametrize(
    "method, test", [("cue", "j_test_"), ("el", "lr_test_"), ("etel", "lr_test_")]
)
@pytest.mark.parametrize(
    "covariance", [None, HACCovariance("bartlett", 3), ClusterCovariance("age")], ids=repr
)
def test_lr_and_c_are_differences_of_fits(mroz, method, test, covariance):
    roles = MROZ | {"instruments": ["motheduc", "fatheduc", "huseduc"]}
    fits = [
        linear(method, roles, covariance=covariance, **options).fit(*mroz)
        for options in ({}, {"constraints": "educ = 0.1"}, {"exclude_moments": "huseduc"})
    ]
    full, restricted, smaller = (getattr(fit, test).statistic for fit in fits)
    assert_allclose(
        infer.lr_test(fits[0], *mroz, hypothesis="educ = 0.1").statistic,
        restricted - full,
        rtol=1e-6,
    )
    assert_allclose(
        infer.c_test(fits[0], *mroz, moments="huseduc").statistic, full - smaller, rtol=1e-6
    )


def test_the_classical_trinity(mroz):
    X, y = mroz
    full, small = (
        IVRegressor(exogenous=c, covariance=HomoskedasticCovariance()).fit(X, y)
        for c in (["educ", "age"], "educ")
    )
    errors = [np.sum((y - fit.predict(X)) ** 2) for fit in (full, small)]
    wald, lm = 428 * (errors[1] - errors[0]) / np.array(errors)
    assert_allclose(full.wald_test("age = 0").statistic, wald)
    assert_allclose(infer.lr_test(full, X, y, hypothesis="age = 0").statistic, wald)
    assert_allclose(infer.lm_test(full, X, y, hypothesis="age = 0").statistic, lm)


def test_every_way_to_write_a_hypothesis(mroz):
    fit = linear("iterated", MROZ).fit(*mroz)
    want = fit.wald_test("educ = 2 * exper, expersq = 0").statistic
    for hypothesis in (
        (np.array([[0, 1, -2, 0], [0, 0, 0, 1]]), [0, 0]),
        ["educ - exper - exper = 0", "expersq == 0"],
        lambda t: [t["educ"] - 2 * t["exper"], t[3]],
    ):
        assert_allclose(infer.wald_test(fit, hypothesis).statistic, want, rtol=1e-6)
        assert_allclose(infer.lr_test(fit, *mroz, hypothesis=hypothesis).statistic, want, rtol=1e-5)
    # The LR test does not care how a restriction is written; the Wald test does.
    assert_allclose(
        infer.lr_test(fit, *mroz, hypothesis="educ / exper = 2, expersq = 0").statistic,
        want,
        rtol=1e-5,
    )


@pytest.mark.parametrize(
    "hypothesis, message",
    [
        ("educ = 0, 2 * educ = 0", "repeat"),
        ("educ >= 0", "equality"),
        ("educ", "needs one of"),
        ("__import__('os').getcwd() = 0", "Cannot read"),
        ("log(expersq) = 0", "not finite"),
        (([1, 0], 0), "a column for each"),
        (3, "must be text"),
    ],
)
def test_a_wrong_hypothesis_is_named(mroz, hypothesis, message):
    with pytest.raises(ValueError, match=message):
        IVRegressor(**MROZ).fit(*mroz).wald_test(hypothesis)


def test_a_restriction_that_was_imposed_cannot_be_tested(mroz):
    with pytest.raises(ValueError, match="own constraints"):
        linear("twostep", MROZ, constraints="educ + 3 * exper = 0.2").fit(*mroz).wald_test(
            "educ + 3 * exper = 0"
        )


def test_the_delta_method_is_a_change_of_parameters():
    X, y = datasets.make_linear_iv(random_state=0)
    fit = GMMEstimator(iv_moments, {"a": 0, "b": 1}).fit(X, y)
    logged = GMMEstimator(lambda t, X, y: iv_moments([t[0], np.exp(t[1])], X, y), [0, 0]).fit(X, y)
    for function in ("log(b)", lambda t: np.log(t["b"])):
        assert_allclose(
            infer.delta_method(fit, function).iloc[0],
            logged.summary().to_frame().iloc[1],
            rtol=1e-5,
        )


@pytest.mark.parametrize("method", ["2sls", "iterated"])
def test_with_one_restriction_every_t_ratio_is_the_root_of_j(mroz, method):
    fit = linear(method, MROZ).fit(*mroz)
    ratios = infer.normalized_moments(fit)["statistic"].dropna()
    assert len(ratios) == (2 if method == "2sls" else 5)
    assert_allclose(ratios**2, fit.j_test_.statistic, rtol=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_influence_predicts_leaving_a_row_out(method):
    X, y = datasets.make_linear_iv(5000, random_state=0)
    fit = linear(method, SIMULATED).fit(X, y)
    influence = infer.influence_functions(fit, X, y)
    row = influence["x"].abs().idxmax()
    moved = linear(method, SIMULATED).fit(X.drop(row), y.drop(row)).params_ - fit.params_
    assert_allclose(moved["x"], -influence.loc[row, "x"] / 5000, rtol=0.05)


def test_first_stage_statistics_reduce_to_the_classical_ones(mroz):
    options = {"covariance": HomoskedasticCovariance(), "debiased": True}
    two = IVRegressor(**MROZ_TWO, **options).fit(*mroz).first_stage_
    assert_allclose(two["kleibergen_paap"], two["cragg_donald"])
    one = IVRegressor(**MROZ, **options).fit(*mroz).first_stage_
    assert_allclose(
        one[["f_statistic", "effective_f", "cragg_donald", "kleibergen_paap"]], 55.4003, rtol=1e-5
    )


def partialled(X, roles):
    controls = np.column_stack([np.ones(len(X)), X[roles["exogenous"]]])
    return [
        X[roles[k]].to_numpy() - controls @ np.linalg.lstsq(controls, X[roles[k]])[0]
        for k in ("endogenous", "instruments")
    ]


def test_the_effective_f_follows_its_formula(mroz):
    x, z = partialled(mroz[0], MROZ)
    slopes = np.linalg.lstsq(z, x)[0]
    scores = z * (x - z @ slopes)
    want = slopes.T @ z.T @ z @ slopes / np.trace(np.linalg.solve(z.T @ z, scores.T @ scores))
    assert_allclose(IVRegressor(**MROZ).fit(*mroz).first_stage_["effective_f"], want[0])


def test_kleibergen_paap_follows_their_formula(mroz):
    x, z = partialled(mroz[0], MROZ_TWO)
    slopes = np.linalg.lstsq(z, x)[0]
    v = x - z @ slopes
    G, F = np.linalg.cholesky(z.T @ z).T, np.linalg.inv(np.linalg.cholesky(v.T @ v))
    U, _, Vt = np.linalg.svd(G @ slopes @ F.T)
    selector = np.kron(Vt[-1] @ F, U[:, 1:].T @ G)
    scores = np.hstack([z @ np.linalg.inv(z.T @ z) * v[:, [j]] for j in range(2)]) @ selector.T
    smallest = selector @ slopes.T.ravel()
    want = smallest @ np.linalg.solve(scores.T @ scores, smallest) / 5
    assert_allclose(IVRegressor(**MROZ_TWO).fit(*mroz).first_stage_["kleibergen_paap"], want)


def test_the_endogeneity_of_one_column_of_two(mroz):
    X, y = mroz
    residual = X["hours"] - IVRegressor(
        exogenous=MROZ_TWO["exogenous"] + MROZ_TWO["instruments"]
    ).fit(X, X["hours"]).predict(X)
    control = IVRegressor(**MROZ_TWO | {"exogenous": ["exper", "expersq", "v"]}).fit(
        X.assign(v=residual), y
    )
    found = infer.endogeneity_test(IVRegressor(**MROZ_TWO).fit(X, y), X, y, columns="hours")
    assert_allclose(found.statistic, control.wald_test("v = 0").statistic)


def test_pipelines_and_searches_are_looked_into(mroz):
    X, y = mroz
    pipeline = make_pipeline(StandardScaler().set_output(transform="pandas"), IVRegressor(**MROZ))
    search = GridSearchCV(pipeline, {"ivregressor__method": ["2sls"]}).fit(X, y)
    bare = IVRegressor(**MROZ).fit(X, y)
    for run in (
        lambda fit: infer.wald_test(fit, "educ = 0").statistic,
        lambda fit: infer.lr_test(fit, X, y, hypothesis="educ = 0").statistic,
        lambda fit: infer.weak_iv_test(fit, X, y).statistic,
        lambda fit: infer.bootstrap(
            fit, X, y, n_resamples=9, random_state=0, progress=False
        ).t_statistics["educ"],
    ):
        assert_allclose(run(search), run(bare))
    with pytest.raises(NotFittedError):
        infer.wald_test(IVRegressor(), "educ = 0")
    with pytest.raises(TypeError, match="Expected a fitted"):
        infer.wald_test(StandardScaler(), "educ = 0")


@pytest.mark.filterwarnings("ignore:The standard errors of")
@pytest.mark.parametrize(
    "factor, covariance", [("g", ClusterCovariance("g")), ("alone", RobustCovariance())]
)
def test_moments_without_variance_do_not_disown_their_data(factor, covariance):
    data, y = datasets.make_linear_iv(2000, random_state=0)
    data = data.assign(y=y, g=data.index // 50, alone=np.maximum(data.index % 20, 3) * 1.0)
    data.loc[:2, "alone"] = [0, 1, 2]
    dummies = IVRegressor(formula=f"y ~ 0 + C({factor}) + [x ~ z0 + z1]", covariance=covariance)
    absorbed = IVRegressor(formula="y ~ [x ~ z0 + z1]", absorb=factor, covariance=covariance)
    found, want = (infer.weak_iv_test(e.fit(data), data, value=1) for e in (dummies, absorbed))
    assert found.statistic == pytest.approx(want.statistic, rel=1e-8)
    with pytest.raises(ValueError, match="do not reproduce the fit"):
        infer.weak_iv_test(dummies, data.assign(y=y + 1e-3 * data["z0"]))


def test_other_data_than_were_fitted_are_refused(mroz):
    X, y = mroz
    fit = IVRegressor(**MROZ).fit(X, y, sample_weight=X["age"])
    for arguments, weights in (
        ((X, y), None),
        ((X, np.exp(y)), X["age"]),
        ((X[:99], y[:99]), X["age"][:99]),
    ):
        with pytest.raises(ValueError, match="do not reproduce the fit"):
            infer.lr_test(fit, *arguments, hypothesis="educ = 0", sample_weight=weights)


def test_criteria_are_not_robust_to_misspecification_and_say_so(mroz):
    fit = linear("et", MROZ, cov_type="misspecified").fit(*mroz)
    with pytest.warns(UserWarning, match="assume that the moments hold"):
        infer.lr_test(fit, *mroz, hypothesis="educ = 0")
