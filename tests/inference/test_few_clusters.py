"""The wild bootstrap and the tests for weak instruments, against refits and dense formulas."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skgmm import (
    ClusterCovariance,
    GMMEstimator,
    HACCovariance,
    HomoskedasticCovariance,
    IVRegressor,
    datasets,
)
from skgmm import inference as infer
from skgmm.inference._wild import _multipliers
from skgmm.moments import LinearIV
from tests.helpers import SIMULATED, iv_moments

X, Y = datasets.make_linear_iv(140, random_state=0)
X = X.assign(g=np.repeat(np.arange(7), [5, 10, 10, 15, 20, 30, 50]), h=X.index % 4)
X = X.assign(w=np.cos(X.index) + 0.3 * X["z0"], x2=X["z1"] - X["z2"] + np.sin(X.index) + 0.2 * Y)
INSTRUMENTS = ["z0", "z1", "z2"]


def fit_to(columns, target):
    return columns @ np.linalg.lstsq(columns, target)[0]


def cluster_wald(x, z, y, tested, value):
    """The estimates of 2SLS less the value, and their cluster-robust covariance."""
    fitted = fit_to(z, x)
    bread = np.linalg.pinv(fitted)
    theta = bread @ y
    scores = pd.DataFrame(bread.T * (y - x @ theta)[:, None]).groupby(X["g"]).sum().to_numpy()
    return theta[tested] - value, (scores.T @ scores)[np.ix_(tested, tested)]


def slow_wild(endogenous, name, value, test, absorb, weights):
    """Davidson and MacKinnon's WRE, with a refit for each of the 128 samples."""
    roots = np.sqrt(weights)[:, None]
    constant = pd.get_dummies(X[absorb], dtype=float) if absorb else X[[]].assign(one=1.0)
    controls = pd.concat([X[["w"]], constant], axis=1)
    table = pd.concat([X[endogenous], controls], axis=1) * roots
    x = table.to_numpy()
    z = np.hstack([X[INSTRUMENTS], controls]) * roots
    j = list(table).index(name)
    y = Y.to_numpy() * roots[:, 0] - value * x[:, j]
    others = np.delete(x, j, axis=1)
    both = np.column_stack([y, others])
    within = both - fit_to(z, both)
    kappa = 1 / np.linalg.eigvals(np.linalg.solve(both.T @ both, within.T @ within)).real.max()
    mixed = others - kappa * within[:, 1:]
    theta = np.linalg.solve(mixed.T @ others, mixed.T @ y)
    u = y - others @ theta
    explained = z @ np.linalg.lstsq(np.column_stack([z, u]), x)[0][:-1]
    found = []
    for signs in product([1, -1], repeat=7):
        v = np.array(signs)[X["g"]]
        new = explained + v[:, None] * (x - explained)
        if test == "ar":
            slopes, cov = cluster_wald(z, z, v * u, [0, 1, 2], 0)
            found.append(slopes @ np.linalg.solve(cov, slopes))
        else:
            outcome = value * new[:, j] + np.delete(new, j, axis=1) @ theta + v * u
            gap, cov = cluster_wald(new, z, outcome, [j], value)
            found.append(gap[0] / np.sqrt(cov[0, 0]))
    return np.array(found)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("absorb", [None, "g", "h"])
@pytest.mark.parametrize(
    "endogenous, name, test",
    [(["x"], "x", "t"), (["x"], "w", "t"), (["x", "x2"], "x", "t"), (["x"], "x", "ar")],
)
def test_the_wild_bootstrap_is_a_loop_of_refits(endogenous, name, test, absorb, weighted):
    weights = 1.0 + weighted * (X.index.to_numpy() % 3)
    options = {"absorb": absorb, "covariance": ClusterCovariance("g"), "debiased": True}
    fit = IVRegressor(endogenous=endogenous, instruments=INSTRUMENTS, exogenous="w", **options)
    fit.fit(X, Y, sample_weight=weights)
    value = fit.params_[name] + fit.std_errors_[name]
    arguments = {"parameter": name, "value": value, "test": test, "weights": "rademacher"}
    found = infer.wild_bootstrap(fit, X, Y, sample_weight=weights, level=None, **arguments)
    slow = slow_wild(endogenous, name, value, test, absorb, weights)
    above, below = (np.mean(sign * (slow - slow[0]) > -1e-8) for sign in (1, -1))
    assert_allclose(found.statistic, slow[0])
    assert found.pvalue == (above if test == "ar" else min(2 * min(above, below), 1))


@pytest.mark.parametrize("test", ["t", "ar"])
def test_the_wild_set_ends_where_the_test_begins_to_reject(test):
    fit = IVRegressor(**SIMULATED, covariance=ClusterCovariance("g")).fit(X, Y)
    options = {"test": test, "n_resamples": 999, "random_state": 0}
    found = infer.wild_bootstrap(fit, X, Y, level=0.8, **options)
    assert "Webb" in found.method
    for low, high in found.confidence_set.intervals:
        values = np.add.outer([low, high], [-0.002, 0.002]).ravel()
        tests = [infer.wild_bootstrap(fit, X, Y, value=v, level=None, **options) for v in values]
        assert [own.pvalue > 0.2 for own in tests] == [False, True, True, False]
    assert found.confidence_set.intervals


ONE_INSTRUMENT = {"endogenous": "x", "instruments": "z0", "exogenous": []}


@pytest.mark.parametrize(
    "estimator, roles",
    [
        (IVRegressor(**ONE_INSTRUMENT, method="kclass", kappa=0.5), ONE_INSTRUMENT),
        (IVRegressor(**ONE_INSTRUMENT, method="fuller"), ONE_INSTRUMENT),
        (IVRegressor(**ONE_INSTRUMENT, method="jive"), ONE_INSTRUMENT),
        (
            GMMEstimator(LinearIV(**SIMULATED), method="onestep", initial_weight="identity"),
            SIMULATED,
        ),
    ],
)
def test_the_wild_bootstrap_says_when_it_tests_another_estimate(estimator, roles):
    two_stage = IVRegressor(**roles).fit(X, Y).params_["x"]
    with pytest.warns(UserWarning, match=f"the 2SLS estimate, {two_stage:.6g}, and not"):
        infer.wild_bootstrap(estimator.fit(X, Y), X, Y, level=None, n_resamples=9)


def test_wild_refusals():
    for options, arguments, message in [
        ({"covariance": HACCovariance()}, {}, "independent"),
        ({"covariance": ClusterCovariance(["g", "w"])}, {}, "one column"),
        ({}, {"test": "ar", "parameter": "intercept"}, "only endogenous"),
        ({}, {"weights": "mammen"}, "webb"),
    ]:
        with pytest.raises(ValueError, match=message):
            infer.wild_bootstrap(IVRegressor(**SIMULATED, **options).fit(X, Y), X, Y, **arguments)
    with pytest.warns(UserWarning, match="not that of LIML"):
        infer.wild_bootstrap(IVRegressor(**SIMULATED, method="liml").fit(X, Y), X, Y, level=None)


@pytest.mark.filterwarnings("error")
def test_few_effective_clusters_warn():
    data, y = datasets.make_linear_iv(3000, random_state=0)
    data = data.assign(even=data.index % 60, uneven=np.minimum(data.index // 25, 59))
    data["treated"] = data["even"] < 3
    IVRegressor(**SIMULATED, covariance=ClusterCovariance("even")).fit(data, y).conf_int()
    uneven = IVRegressor(**SIMULATED, covariance=ClusterCovariance("uneven"))
    uneven.fit(data, y)
    with pytest.warns(UserWarning, match=r"clusters count as only 3\.\d .*calibrated=True"):
        uneven.conf_int()
    uneven.set_params(cov_type="cr2").fit(data, y).conf_int()
    with pytest.warns(UserWarning, match="One cluster holds 51%.*jackknife=True"):
        infer.wild_bootstrap(uneven, data, y, level=None)
    infer.wild_bootstrap(uneven, data, y, level=None, jackknife=True)
    ols = IVRegressor(exogenous=["z0", "treated"], covariance=ClusterCovariance("even"))
    ols.fit(data, y).wald_test("z0 = 0")
    with pytest.warns(UserWarning, match=r"only 3\.3 even ones"):
        ols.wald_test("treated = 0")


@pytest.mark.parametrize("cov_type", ["hc2", "hc3", "cr2", "cr3"])
def test_leverage_with_frequency_weights_is_that_of_repeated_rows(cov_type):
    counts = 1 + X.index.to_numpy() % 3
    covariance = ClusterCovariance("g") if cov_type.startswith("cr") else None
    model = IVRegressor(**SIMULATED, absorb="h", covariance=covariance, cov_type=cov_type)
    rows = X.index.repeat(counts)
    want = model.fit(X.loc[rows], Y.loc[rows]).summary().to_frame()
    model.set_params(weight_type="frequency").fit(X, Y, sample_weight=counts)
    assert_allclose(model.summary().to_frame(), want)


def test_leverage_refusals():
    for options, message in [
        ({"cov_type": "cr2"}, "with ClusterCovariance"),
        ({"cov_type": "hc2", "covariance": ClusterCovariance("g")}, "go with RobustCovariance"),
        ({"cov_type": "hc3", "method": "twostep"}, "2SLS and OLS"),
        ({"cov_type": "hc3", "covariance": HACCovariance()}, "independent"),
    ]:
        with pytest.raises(ValueError, match=message):
            IVRegressor(**SIMULATED, **options).fit(X, Y)


def products(value):
    z = X[INSTRUMENTS] - X[INSTRUMENTS].mean()
    u = Y - value * X["x"]
    return z.mul(u - u.mean(), axis=0), z.mul(X["x"] - X["x"].mean(), axis=0)


def test_ar_k_and_clr_under_the_null_covariance():
    g, slopes = (rows.groupby(X.index // 4).sum().to_numpy() for rows in products(0.8))
    tilt = np.linalg.solve(g.T @ g, g.sum(axis=0))
    d = slopes.sum(axis=0) - slopes.T @ g @ tilt
    ar = g.sum(axis=0) @ tilt
    k = (d @ tilt) ** 2 / (d @ np.linalg.solve(g.T @ g, d))
    purged = slopes - fit_to(g, slopes)
    r = d @ np.linalg.solve(purged.T @ purged, d)
    clr = (ar - r + np.sqrt((ar + r) ** 2 - 4 * (ar - k) * r)) / 2
    clusters = {"clusters": X.index // 4}
    fit = IVRegressor(**SIMULATED, covariance=ClusterCovariance()).fit(X, Y, **clusters)
    options = {"value": 0.8, "variance": "null", **clusters}
    found = [infer.weak_iv_test(fit, X, Y, test=t, **options) for t in ("ar", "k", "clr")]
    assert_allclose([test.statistic for test in found], [ar, k, clr])
    one, rest = np.random.default_rng(0).chisquare([1, 2], (200_000, 2)).T
    draws = (one + rest - r + np.sqrt((one + rest + r) ** 2 - 4 * rest * r)) / 2
    assert_allclose(found[2].pvalue, np.mean(draws > clr), atol=0.004)


def test_the_cosine_test_is_hotellings():
    z = (X[INSTRUMENTS] - X[INSTRUMENTS].mean()).to_numpy()
    u = (Y - 0.8 * X["x"] - (Y - 0.8 * X["x"]).mean()).to_numpy()
    n = len(u)
    count = int(0.4 * n ** (2 / 3))
    cosines = np.sqrt(2 / n) * np.cos(
        np.pi * np.outer(np.arange(1, count + 1), np.arange(n) + 0.5) / n
    )
    terms = cosines @ (z * (u - fit_to(z, u))[:, None])
    wald = z.T @ u @ np.linalg.solve(terms.T @ terms / count, z.T @ u) / n
    fit = IVRegressor(**SIMULATED, covariance=HACCovariance()).fit(X, Y)
    found = infer.weak_iv_test(fit, X, Y, value=0.8, variance="cosine")
    assert_allclose(found.pvalue, stats.f.sf(wald * (count - 2) / (3 * count), 3, count - 2))
    # K is the part of it along the first stage, and the rest of it widens the law.
    x = (X["x"] - X["x"].mean()).to_numpy()
    slopes = cosines @ (z * (x - fit_to(z, x))[:, None])
    weight = np.linalg.inv(terms.T @ terms / count)
    d = z.T @ x - slopes.T @ terms / count @ weight @ z.T @ u
    k = (d @ weight @ z.T @ u) ** 2 / (d @ weight @ d) / n
    found = infer.weak_iv_test(fit, X, Y, value=0.8, variance="cosine", test="k")
    assert_allclose(found.pvalue, stats.f.sf(k * (count - 2) / (count + wald - k), 1, count - 2))
    with pytest.raises(ValueError, match="HACCovariance"):
        infer.weak_iv_test(IVRegressor(**SIMULATED).fit(X, Y), X, Y, variance="cosine")


def test_s_of_a_function_under_the_null_covariance():
    fit = GMMEstimator(iv_moments, {"a": 0, "b": 1}, debiased=True).fit(X, Y)
    found = infer.weak_iv_test(fit, X, Y, value=[0.1, 0.8], variance="null")
    rows = iv_moments([0.1, 0.8], X, Y)
    assert_allclose([found.statistic, found.df], [fit_to(rows, np.ones(len(X))).sum(), 4])


def test_the_joint_clr_test_of_two_coefficients():
    roles = {"endogenous": ["x", "x2"], "instruments": [*INSTRUMENTS, "w"], "exogenous": []}
    fit = IVRegressor(**roles, covariance=HomoskedasticCovariance()).fit(X, Y)
    found = infer.weak_iv_test(fit, X, Y, value=[0.9, 0.1], test="clr")
    columns = X[["x", "x2", *roles["instruments"]]].assign(u=Y - 0.9 * X["x"] - 0.1 * X["x2"])
    columns -= columns.mean()
    z = columns[roles["instruments"]].to_numpy()

    def weakest(values):
        left = values - fit_to(z, values)
        ratios = np.linalg.solve(left.T @ left, values.T @ fit_to(z, values))
        return (len(X) - 5) * np.linalg.eigvals(ratios).real.min()

    u, x = columns[["u"]].to_numpy(), columns[["x", "x2"]].to_numpy()
    statistic = weakest(u) - weakest(np.hstack([u, x]))
    r = weakest(x - u @ np.linalg.lstsq(u - fit_to(z, u), x)[0])
    two, rest = np.random.default_rng(0).chisquare([2, 2], (400_000, 2)).T
    draws = (two + rest - r + np.sqrt((two + rest + r) ** 2 - 4 * rest * r)) / 2
    assert_allclose(found.statistic, statistic)
    assert_allclose(found.pvalue, np.mean(draws > statistic), atol=0.002)


def test_webbs_weights_have_mean_zero_and_variance_one():
    values = _multipliers(7, "webb", 99, 0)[0].values
    assert_allclose([np.mean(values**k) for k in (1, 2, 3, 4)], [0, 1, 0, 7 / 6], atol=1e-15)


@pytest.mark.parametrize("covariance", [None, HomoskedasticCovariance()])
@pytest.mark.parametrize("test", ["k", "clr"])
def test_subvector_sets_invert_their_tests(test, covariance):
    roles = {"endogenous": ["x", "x2"], "instruments": INSTRUMENTS, "exogenous": []}
    fit = IVRegressor(**roles, covariance=covariance).fit(X, Y)
    found = infer.weak_iv_set(fit, X, Y, parameter="x", test=test)
    assert fit.params_["x"] in found
    ends = [end for end in np.ravel(found.intervals) if np.isfinite(end)]
    pvalues = [infer.weak_iv_test(fit, X, Y, value={"x": end}, test=test).pvalue for end in ends]
    assert len(ends) >= 2
    assert_allclose(pvalues, 0.05, atol=1e-5)


@pytest.mark.parametrize("test", ["ar", "k"])
def test_a_negative_variance_gives_no_test(test):
    # Errors in x that alternate in sign make the truncated kernel's variance negative, far out.
    data, y = datasets.make_linear_iv(400, random_state=0)
    data["z0"] = data["z0"].rolling(20, min_periods=1).mean()
    data["x"] = 30 * data["z0"] + 10 * (-1.0) ** data.index
    roles = {"endogenous": "x", "instruments": "z0", "exogenous": []}
    fit = IVRegressor(**roles, covariance=HACCovariance("truncated", 1)).fit(data, y)
    assert infer.weak_iv_test(fit, data, y, value=fit.params_["x"], test=test).pvalue > 0.99
    far = infer.weak_iv_test(fit, data, y, value=50, test=test)
    assert np.isnan(far.pvalue)
    assert "indefinite" in far.reason
    with pytest.warns(UserWarning, match="values that could not be tested"):
        assert 50 in infer.weak_iv_set(fit, data, y, test=test)
    with pytest.raises(ValueError, match=r"'clr' is unavailable.*indefinite"):
        infer.weak_iv_test(fit, data, y, test="clr")
