"""Designs in which every null is true. Each maps a seed to whether each test rejected at 5%.

A set counts as rejecting when it misses the truth. tests/inference/test_size.py runs a few
replications, and benchmarks/size.py many.
"""

import numpy as np

from skgmm import GMMEstimator, HACCovariance, IVRegressor, datasets
from skgmm import inference as infer
from skgmm.covariance import ClusterCovariance, HomoskedasticCovariance
from skgmm.moments import DynamicPanel, NonlinearIV
from tests.helpers import SIMULATED, linear


def rejections(tests, sets=None, truth=1.0):
    found = {name: test.pvalue < 0.05 for name, test in tests.items()}
    return found | {name: truth not in interval for name, interval in (sets or {}).items()}


def clustered(seed, strength):
    """A hundred clusters of ten, with a common part in every series."""
    parts = [
        datasets.make_linear_iv(n, strength=strength, random_state=[seed, n]) for n in (1000, 100)
    ]
    groups = np.arange(1000) // 10
    X, y = (a + b.take(groups).set_axis(a.index) for a, b in zip(*parts, strict=True))
    return X.assign(g=groups), y


def strong_gmm(seed):
    X, y = datasets.make_linear_iv(1000, heteroskedastic=True, random_state=seed)
    fit = linear("twostep", SIMULATED).fit(X, y)
    tests = {
        "Wald": fit.wald_test("x = 1"),
        "Wald, nonlinear (delta method)": fit.wald_test("exp(intercept) * x = 1"),
        "LR": infer.lr_test(fit, X, y, hypothesis="x = 1, intercept = 0"),
        "LM": infer.lm_test(fit, X, y, hypothesis="x = 1"),
        "J": fit.j_test_,
        "C": infer.c_test(fit, X, y, moments="z2"),
    }
    found = rejections(tests, {"LR profile set": infer.profile_set(fit, X, y, parameter="x")})
    region = infer.profile_region(fit, X, y, parameters=[0, 1], test="wald", n_points=200)
    return found | {
        "Wald region": (0, 1) not in region,
        "normalized moment": infer.normalized_moments(fit).loc["z1", "pvalue"] < 0.05,
    }


def strong_el(seed):
    X, y = datasets.make_linear_iv(1000, heteroskedastic=True, random_state=seed)
    fit = linear("el", SIMULATED).fit(X, y)
    tests = {
        "LR": infer.lr_test(fit, X, y, hypothesis="x = 1"),
        "C": infer.c_test(fit, X, y, moments="z2"),
    }
    tests |= {
        f"overidentification, {test.name}": test
        for test in (fit.lr_test_, fit.lm_test_, fit.j_test_)
    }
    sets = {
        f"{t.upper()} profile set": infer.profile_set(fit, X, y, parameter="x", test=t)
        for t in ("lr", "lm", "j")
    }
    return rejections(tests, sets)


def exogenous(seed):
    X, y = datasets.make_linear_iv(1000, endogeneity=0, heteroskedastic=True, random_state=seed)
    return rejections(
        {"endogeneity": infer.endogeneity_test(IVRegressor(**SIMULATED).fit(X, y), X, y)}
    )


def weak(data, covariance, tests):
    fit = IVRegressor(**SIMULATED, covariance=covariance, debiased=True).fit(*data)
    sets = {f"{test.upper()} set": infer.weak_iv_set(fit, *data, test=test) for test in tests}
    return rejections({"Wald (not valid here)": fit.wald_test("x = 1")}, sets)


def weak_homoskedastic(seed):
    data = datasets.make_linear_iv(1000, strength=0.02, endogeneity=0.9, random_state=seed)
    return weak(data, HomoskedasticCovariance(), ["ar", "k", "clr"])


def weak_robust(seed):
    data = datasets.make_linear_iv(
        1000, strength=0.02, endogeneity=0.9, heteroskedastic=True, random_state=seed
    )
    return weak(data, None, ["ar", "k"])


def weak_clustered(seed):
    return weak(clustered(seed, 0.03), ClusterCovariance("g"), ["ar", "k"])


def weak_hac(seed):
    data = datasets.make_linear_iv(
        1000, strength=0.02, endogeneity=0.9, autocorrelation=0.5, random_state=seed
    )
    return weak(data, HACCovariance(), ["ar", "k"])


def nonlinear(seed):
    X, y = datasets.make_count_iv(1000, random_state=seed)
    model = NonlinearIV(
        "exponential_multiplicative", endogenous="x", instruments=["z0", "z1"], exogenous="w"
    )
    fit = GMMEstimator(model).fit(X, y)
    return rejections(
        {"Wald": fit.wald_test("x = 0.3"), "S": infer.weak_iv_test(fit, X, y, value={"x": 0.3})}
    )


def weak_nonlinear(seed):
    X, y = datasets.make_linear_iv(1000, strength=0.02, endogeneity=0.9, random_state=seed)
    model = NonlinearIV(lambda t, X, y: y - t[0] - np.sinh(t[1]) * X["x"], **SIMULATED)
    fit = GMMEstimator(model, {"a": 0, "b": 1}).fit(X, y)
    return rejections({"S": infer.weak_iv_test(fit, X, y, value={"b": np.arcsinh(1)})})


def means(seed):
    skewed = np.random.default_rng(seed).exponential(size=(300, 2))
    series = 1 + datasets.make_arma(1000, ar=[0.5], random_state=seed)
    sets = {
        "EL interval, exponential data": infer.mean_set(skewed[:, 0]),
        "EL interval, AR(1) data": infer.mean_set(series, covariance=HACCovariance("bartlett")),
    }
    return rejections({}, sets) | {
        "EL region, exponential data": (1, 1) not in infer.mean_set(skewed, n_points=20)
    }


def panel(seed):
    data, model = (
        datasets.make_dynamic_panel(200, 6, random_state=seed),
        DynamicPanel("entity", "time", outcome="y"),
    )
    plain, corrected = (
        GMMEstimator(model, cov_type=c).fit(data) for c in ("standard", "windmeijer")
    )
    tests = {
        "Wald": plain.wald_test("y.L1 = 0.5"),
        "Wald, Windmeijer": corrected.wald_test("y.L1 = 0.5"),
    }
    return rejections(tests | {"AR(2)": corrected.ar_tests_[1], "J": plain.j_test_})


def bootstrapped(seed):
    designs = {
        "iid": (datasets.make_linear_iv(200, heteroskedastic=True, random_state=seed), None),
        "cluster": (clustered(seed, 0.5), ClusterCovariance("g")),
        "block": (
            datasets.make_linear_iv(500, autocorrelation=0.5, random_state=seed),
            HACCovariance("bartlett"),
        ),
    }
    found = {}
    for name, (data, covariance) in designs.items():
        fit = linear("twostep", SIMULATED, covariance=covariance).fit(*data)
        draws = infer.bootstrap(fit, *data, n_resamples=99, random_state=seed, progress=False)
        low, high = draws.conf_int().loc["x"]
        found |= {f"{name}, interval": not low <= 1 <= high, f"{name}, J": draws.j_pvalue <= 0.05}
    return found


DESIGNS = {
    "two-step GMM, heteroskedastic": strong_gmm,
    "EL, heteroskedastic": strong_el,
    "2SLS, x exogenous": exogenous,
    "weak, homoskedastic": weak_homoskedastic,
    "weak, heteroskedastic": weak_robust,
    "weak, 100 clusters": weak_clustered,
    "weak, AR(1) 0.5": weak_hac,
    "exponential mean": nonlinear,
    "weak, nonlinear": weak_nonlinear,
    "means": means,
    "dynamic panel, 200 x 6": panel,
    "bootstrap, 99 resamples": bootstrapped,
}
