"""GMM against published tables, textbook formulas and identities."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from skgmm import GMMEstimator, HACCovariance, IVRegressor, datasets
from skgmm.covariance import ClusterCovariance, HomoskedasticCovariance, RobustCovariance
from skgmm.inference import observation_moments
from skgmm.moments import LinearIV
from tests.helpers import CONSUMPTION, MROZ, SIMULATED, assert_same, iv_moments, linear
from tests.peers import assert_fit
from tests.problems import CASES

ZIVOT_WANG = {
    "covariance": RobustCovariance(center=False),
    "debiased": True,
    "initial_weight": "identity",
}
X, Y = datasets.make_linear_iv(300, heteroskedastic=True, autocorrelation=0.3, random_state=1)
X["g"], X["h"] = np.arange(300) // 6, np.arange(300) % 37
REGRESSORS = np.column_stack([np.ones(300), X["x"]])
INSTRUMENTS = np.column_stack([np.ones(300), X[["z0", "z1", "z2"]]])
COVARIANCES = [
    RobustCovariance(),
    RobustCovariance(center=False),
    ClusterCovariance("g"),
    ClusterCovariance(["g", "h"]),
    HACCovariance("bartlett", 4.5),
    HACCovariance("quadratic_spectral", 3, center=False),
    HACCovariance("parzen", 4, prewhiten=1),
    HACCovariance("bartlett", 3, time="g"),
]


@pytest.mark.parametrize(
    "method, params, errors, j",
    [
        ("twostep", [0.007, 0.627, -0.010], [0.004, 0.150, 0.098], 1.578),
        ("iterated", [0.008, 0.591, -0.032], [0.004, 0.144, 0.095], 1.855),
        ("cue", [0.008, 0.574, -0.054], [0.003, 0.139, 0.095], 1.747),
        ("onestep", [0.003, 0.801, -0.024], [0.005, 0.223, 0.116], None),
    ],
)
def test_table_1_2_of_zivot_and_wang(consumption_in_fractions, method, params, errors, j):
    fit = linear(method, CONSUMPTION, **ZIVOT_WANG).fit(*consumption_in_fractions)
    assert_allclose([fit.params_, fit.std_errors_], [params, errors], atol=1e-3)
    if j:
        assert_allclose(fit.j_test_.statistic, j, atol=1e-3)


def test_the_euler_equation_of_zivot_and_wang():
    case = CASES["euler"]
    fit = GMMEstimator(case.moments, case.start, method="iterated", **ZIVOT_WANG).fit(case.data)
    assert_fit(fit, {"params": [0.8273, 57.402], "se": [0.1164, 34.302]}, 2e-3)


def test_one_step_with_any_weight_is_the_textbook_formula():
    root = np.random.default_rng(0).normal(size=(4, 4))
    weight, G = root @ root.T, INSTRUMENTS.T @ REGRESSORS / 300
    bread = np.linalg.solve(G.T @ weight @ G, G.T @ weight)
    theta = bread @ INSTRUMENTS.T @ Y / 300
    omega = np.cov(iv_moments(theta, X, Y).T, ddof=0)
    for model, start in ((LinearIV(**SIMULATED), None), (iv_moments, [0, 0])):
        fit = GMMEstimator(model, start, method="onestep", initial_weight=weight).fit(X, Y)
        assert_allclose(fit.params_, theta, atol=1e-7)
        assert_allclose(fit.cov_params_, bread @ omega @ bread.T / 300, rtol=1e-6)


@pytest.mark.parametrize("covariance", [*COVARIANCES, HACCovariance(prewhiten=1)], ids=repr)
@pytest.mark.parametrize("method", ["twostep", "iterated", "cue"])
def test_a_function_gives_what_the_linear_model_gives(method, covariance):
    options = {"method": method, "covariance": covariance, "initial_weight": "identity"}
    model = GMMEstimator(LinearIV(**SIMULATED), **options).fit(X, Y)
    assert_same(GMMEstimator(iv_moments, [0, 0], **options).fit(X, Y), model)


@pytest.mark.parametrize("covariance", COVARIANCES, ids=repr)
def test_cue_minimises_its_definition(covariance):
    def criterion(theta):
        rows = iv_moments(theta, X, Y)
        labelled = X[["g", "h"]].assign(**{f"m{k}": column for k, column in enumerate(rows.T)})
        used = [c for c in "gh" if repr(c) in repr(covariance)] + list(labelled.columns[2:])
        return 300 * rows.mean(0) @ covariance.fit(labelled[used]).precision_ @ rows.mean(0)

    fit = linear("cue", SIMULATED, covariance=covariance).fit(X, Y)
    best = optimize.minimize(
        criterion, fit.params_ + 0.02, method="Nelder-Mead", options={"xatol": 1e-7}
    )
    assert_allclose(fit.params_, best.x, atol=1e-6)
    assert_allclose(fit.j_test_.statistic, best.fun)


def test_homoskedastic_gmm_is_the_k_class(mroz):
    fits = {
        m: linear(m, MROZ, covariance=HomoskedasticCovariance()).fit(*mroz)
        for m in ("2sls", "liml", "twostep", "cue")
    }
    assert_same(fits["twostep"], fits["2sls"], 1e-9)
    assert_allclose(fits["cue"].params_, fits["liml"].params_, rtol=1e-5)


def test_the_k_class_runs_from_ols_to_2sls(mroz):
    ols = IVRegressor(exogenous=["educ", "exper", "expersq"]).fit(*mroz)
    zero, one = (linear("kclass", MROZ, kappa=kappa).fit(*mroz) for kappa in (0, 1))
    assert_allclose([zero.params_, zero.std_errors_], [ols.params_, ols.std_errors_])
    assert_same(one, IVRegressor(**MROZ).fit(*mroz), 1e-9)
    liml, fuller = (linear(m, MROZ).fit(*mroz).kappa_ for m in ("liml", "fuller"))
    assert_allclose(liml - fuller, 1 / (428 - 5))


def test_the_fitted_covariance_is_that_of_the_final_moments(mroz):
    fit = linear("twostep", MROZ, covariance=HACCovariance(prewhiten=1)).fit(*mroz)
    rows = observation_moments(fit, *mroz)
    again = HACCovariance(prewhiten=1).fit(rows)
    assert_allclose(fit.covariance_estimator_.bandwidth_, again.bandwidth_)
    assert_allclose(fit.covariance_estimator_.covariance_, again.covariance_)
    assert_allclose(fit.covariance_estimator_.transform(rows), again.transform(rows), atol=1e-8)


@pytest.mark.parametrize("method", ["cue", "el"])
def test_the_bandwidth_is_held_at_the_two_step_estimate(method):
    fits = [
        linear(m, SIMULATED, covariance=HACCovariance("bartlett")).fit(X, Y)
        for m in (method, "twostep")
    ]
    assert_allclose(*(fit.covariance_estimator_.bandwidth_ for fit in fits))


def test_debiased_intervals_use_t(mroz):
    fit = IVRegressor(**MROZ, debiased=True).fit(*mroz)
    half = fit.conf_int(0.9)["upper"] - fit.params_
    assert_allclose(half, stats.t.ppf(0.95, 424) * fit.std_errors_)
    assert_allclose(fit.wald_test("educ = 0").pvalue, fit.pvalues_["educ"])


def jackknife(estimator, X, y, groups):
    """The infinitesimal jackknife: the response of the estimate to each group's frequency."""
    estimator.set_params(weight_type="frequency", tol=1e-10)
    slopes = []
    for group in np.unique(groups):
        moved = [10**4 + step * (groups == group) for step in (100, -100)]
        up, down = (estimator.fit(X, y, sample_weight=w).params_ for w in moved)
        slopes.append((up - down) / 0.02)
    return np.sqrt(np.sum(np.square(slopes), axis=0))


@pytest.mark.parametrize(
    "method", ["2sls", "onestep", "twostep", "iterated", "el", "hd", "etel", "ethd"]
)
def test_errors_under_misspecification_are_the_infinitesimal_jackknife(method):
    X, y = datasets.make_linear_iv(40, invalid=[0, 0, 0.4], strength=0.8, random_state=0)
    options = {"initial_weight": "identity"} if method == "onestep" else {}
    fit = linear(method, SIMULATED, cov_type="misspecified", **options).fit(X, y)
    standard = linear(method, SIMULATED, **options)
    assert not np.allclose(fit.std_errors_, standard.fit(X, y).std_errors_, rtol=0.01)
    assert_allclose(fit.std_errors_, jackknife(standard, X, y, np.arange(40)), rtol=5e-4)


def test_misspecified_errors_of_nonlinear_moments():
    case = CASES["normal"]
    x = case.data[:40] ** 2 / 5
    fit = GMMEstimator(case.moments, [4, 3], cov_type="misspecified").fit(x)
    want = jackknife(GMMEstimator(case.moments, fit.params_), x, None, np.arange(40))
    assert_allclose(fit.std_errors_, want, rtol=2e-3)


def test_misspecified_errors_with_clusters_are_those_of_cluster_sums():
    def summed(theta, X, y):
        return iv_moments(theta, X, y).reshape(50, 6, 4).sum(axis=1)

    options = {"cov_type": "misspecified", "initial_weight": "identity"}
    clustered = linear("twostep", SIMULATED, covariance=ClusterCovariance("g"), **options).fit(X, Y)
    assert_same(clustered, GMMEstimator(summed, [0, 0], **options).fit(X, Y))


def test_windmeijer_for_a_function_is_that_of_the_model():
    options = {"cov_type": "windmeijer", "initial_weight": "identity"}
    assert_same(
        GMMEstimator(iv_moments, [0, 0], **options).fit(X, Y),
        linear("twostep", SIMULATED, **options).fit(X, Y),
    )


@pytest.mark.parametrize("method", ["twostep", "cue", "el"])
def test_excluding_a_moment_is_not_having_it(method):
    fewer = linear(method, SIMULATED | {"instruments": ["z0", "z2"]}).fit(X, Y)
    excluded = linear(method, SIMULATED, exclude_moments=["z1"]).fit(X, Y)
    assert_same(excluded, fewer)
    assert_allclose(excluded.score(X[:100], Y[:100]), fewer.score(X[:100], Y[:100]), rtol=1e-5)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"method": "2step"}, "method must be one of"),
        ({"method": "cue", "cov_type": "windmeijer"}, "twostep"),
        ({"cov_type": "misspecified", "covariance": HACCovariance()}, "independent rows"),
        ({"covariance": "hac"}, "HACCovariance"),
        ({"initial_weight": np.eye(3)}, "4 x 4"),
        ({"initial_weight": -np.eye(4)}, "positive definite"),
        ({"initial_weight": np.triu(np.ones((4, 4)))}, "symmetric"),
        ({"initial_weight": np.full((4, 4), np.nan)}, "finite"),
        ({"exclude_moments": ["z0", "z1", "z2"]}, "fewer moments"),
        ({"exclude_moments": "z9"}, "z9"),
        ({"optimizer": "newton"}, "optimizer"),
        ({"tol": 0}, "tol"),
        ({"missing": "omit"}, "missing"),
        ({"theta0": [1, 2, 3]}, "theta0"),
    ],
)
def test_wrong_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        GMMEstimator(LinearIV(**SIMULATED), **options).fit(X, Y)
