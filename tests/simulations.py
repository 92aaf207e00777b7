"""Designs for the size and power of each test. Each says whether its tests rejected at 5%.

A design takes a seed and a ``gap``. With a gap of 0 every null is true; with 1, each is false by
about three standard errors. A set rejects when it misses the value. tests/inference/test_size.py
runs a few replications, and benchmarks/size.py many.
"""

import warnings
import zlib

import numpy as np
import pandas as pd
from scipy import special, stats
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer

from skgmm import GMMEstimator, HACCovariance, IVRegressor, datasets
from skgmm import inference as infer
from skgmm.covariance import ClusterCovariance, HomoskedasticCovariance
from skgmm.exceptions import SizeWarning
from skgmm.moments import (
    BinaryIV,
    ComplierEffect,
    CrossFit,
    DynamicPanel,
    NonlinearIV,
    PluginLasso,
    SimulatedMoments,
)
from tests.helpers import SIMULATED, linear

INVALID = " (not valid here)"
UNEVEN = np.repeat(np.arange(12), [5, 5, 10, 10, 15, 15, 20, 20, 30, 50, 120, 300])


def run(design, replication, gap=0):
    """Return one replication, on draws that no other design shares."""
    random = np.random.default_rng([zlib.crc32(design.encode()), replication])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SizeWarning)
        found = DESIGNS[design](random, gap)
    return {name: bool(getattr(test, "pvalue", test) <= 0.05) for name, test in found.items()}


def missed(value, interval):
    """Return a set's verdict as a p-value."""
    return float(value in interval)


def wald(fit, value, name="x"):
    return fit.wald_test(f"{name} = {value}")


def with_common_part(make, groups):
    """Add to each series of a simulated data set a part that its group shares."""
    own, common = make(len(groups)), make(groups.max() + 1)
    X, y = (a + b.take(groups).set_axis(a.index) for a, b in zip(own, common, strict=True))
    return X.assign(g=groups), y


def linear_data(random, groups=None, **options):
    def make(n):
        return datasets.make_linear_iv(n, random_state=random, **options)

    return make(1000) if groups is None else with_common_part(make, groups)


def strong(method, random, gap):
    X, y = linear_data(random, heteroskedastic=True)
    fit = linear(method, SIMULATED).fit(X, y)
    spoilt = y + 0.15 * gap * X["z2"]
    other = linear(method, SIMULATED).fit(X, spoilt) if gap else fit
    value = 1 + 0.15 * gap
    found = {
        "Wald": wald(fit, value),
        "LR": infer.lr_test(fit, X, y, hypothesis=f"x = {value}"),
        "LM": infer.lm_test(fit, X, y, hypothesis=f"x = {value}"),
        "J": other.j_test_,
        "C": infer.c_test(other, X, spoilt, moments="z2"),
    }
    if method == "el":
        return found | {"LR of the moments": other.lr_test_, "LM of the moments": other.lm_test_}
    return found | {
        "Wald, nonlinear": fit.wald_test(f"exp(intercept) * x = {1 + 0.2 * gap}"),
        "normalized moment": infer.normalized_moments(other).loc["z2", "pvalue"],
    }


def exogenous(random, gap):
    X, y = linear_data(random, endogeneity=0.2 * gap, heteroskedastic=True)
    return {"endogeneity": infer.endogeneity_test(IVRegressor(**SIMULATED).fit(X, y), X, y)}


def weak(random, gap, covariance=None, variances=(), **options):
    # Nothing has power against a useless instrument, so the false nulls get some strength.
    data = linear_data(random, strength=0.02 + 0.2 * gap, endogeneity=0.9, **options)
    fit = IVRegressor(**SIMULATED, covariance=covariance, debiased=True).fit(*data)
    value = 1 + gap * (0.5 if "groups" in options else 0.3)
    found = {"Wald" + INVALID: wald(fit, value)}
    for variance in ("unrestricted", *variances):
        for test in ("ar", "k") if variance == "cosine" else ("ar", "k", "clr"):
            label = test.upper() if variance == "unrestricted" else f"{test.upper()}, {variance}"
            found[label] = infer.weak_iv_test(fit, *data, value=value, test=test, variance=variance)
    return found


def subvector(random, gap):
    X, y = linear_data(random, strength=0.02 + 0.2 * gap, endogeneity=0.9, heteroskedastic=True)
    X["z3"], noise = random.normal(size=(2, len(X)))
    X["x2"] = 0.5 * X["z3"] + 0.5 * (y - X["x"]) + noise
    fit = IVRegressor(endogenous=["x", "x2"], instruments=["z0", "z1", "z2", "z3"]).fit(X, y)
    value = {"x": 1 + 0.3 * gap}
    return {
        t.upper(): infer.weak_iv_test(fit, X, y, value=value, test=t) for t in ("ar", "k", "clr")
    }


def few_clusters(random, gap, instrumented):
    shocks = random.normal(size=(3, len(UNEVEN))) + 0.5 * random.normal(size=(3, 12))[:, UNEVEN]
    z, u, v = shocks
    X = pd.DataFrame({"x": z + v + 0.5 * u * instrumented, "z": z, "g": UNEVEN})
    y = X["x"] + u
    roles = {"endogenous": "x", "instruments": "z"} if instrumented else {"exogenous": "x"}
    model = IVRegressor(**roles, covariance=ClusterCovariance("g"), debiased=True)
    value = 1 + gap * (0.45 if instrumented else 0.3)
    found = {}
    for cov_type in ("cr2", "cr3", "standard"):
        label = "t, debiased" + INVALID if cov_type == "standard" else f"t, {cov_type.upper()}"
        found[label] = wald(model.set_params(cov_type=cov_type).fit(X, y), value)
    options = {"value": value, "level": None, "n_resamples": 399, "random_state": random}
    for test in ("t", "ar") if instrumented else ("t",):
        label = f"wild bootstrap, {'AR' if test == 'ar' else test}"
        found[label] = infer.wild_bootstrap(model, X, y, parameter="x", test=test, **options)
        found[f"{label}, jackknifed"] = infer.wild_bootstrap(
            model, X, y, parameter="x", test=test, jackknife=True, **options
        )
    return found


def judges(random, gap, n_cases=10, heteroskedastic=False):
    X, y = datasets.make_judges(100, n_cases, heteroskedastic=heteroskedastic, random_state=random)
    Z = X["judge"].to_numpy()[:, None] == np.arange(1, 100)
    many = {"cov_type": "many_instruments"}
    methods = {
        "2SLS" + INVALID: {},
        "JIVE": {"method": "jive"},
        "LIML, many": {"method": "liml", **many},
        "Fuller, many": {"method": "fuller", **many},
    }
    fits = {k: IVRegressor(endogenous="x", **o).fit(X[["x"]], y, Z=Z) for k, o in methods.items()}
    return {name: wald(fit, 1 + 0.35 * gap) for name, fit in fits.items()}


def learned(random, gap, dependence):
    def make(n):
        autocorrelation = 0.5 * (dependence == "serial")
        return datasets.make_partially_linear(
            n, autocorrelation=autocorrelation, random_state=random
        )

    X, y = make(1000)
    covariance = HACCovariance() if dependence == "serial" else None
    if dependence == "clustered":
        X["g"] = np.arange(1000) // 10
        noise, error = 0.7 * random.normal(size=(2, 100))[:, X["g"]]
        X["z"] += noise
        X["x"] += 0.8 * noise
        y += 0.8 * noise + error
        covariance = ClusterCovariance("g")
    learner = make_pipeline(
        SplineTransformer(7, knots="quantile", extrapolation="linear"), LinearRegression()
    )
    roles = {"endogenous": "x", "instruments": "z", "exogenous": ["w0", "w1"]}
    fit = IVRegressor(**roles, partial_out=learner, covariance=covariance, debiased=True).fit(X, y)
    return {"Wald": wald(fit, 1 + 0.16 * gap)}


def moving_average(theta, x, random):
    shocks = theta[1] * random.normal(size=len(x) + 1)
    return shocks[1:] + theta[0] * shocks[:-1]


def autocovariances(x):
    x = np.asarray(x)
    return np.column_stack([x[3:] * x[3 - lag : len(x) - lag] for lag in range(4)])


def simulated_series(random, gap):
    x = datasets.make_arma(1000, ma=[0.4], random_state=random)
    model = SimulatedMoments(
        moving_average,
        autocovariances,
        {"ma": 0.2, "sigma": 1.0},
        n_simulations=2,
        random_state=int(random.integers(2**31)),
    )
    estimator = GMMEstimator(model, covariance=HACCovariance("parzen", 6))
    found = {"Wald": wald(estimator.fit(x), 0.4 - 0.15 * gap, "ma")}
    if gap:
        estimator.fit(datasets.make_arma(1000, ma=[0.4, 0.17], random_state=random))
    return found | {"J": estimator.j_test_}


def choice(theta, X, random):
    return theta[0] + theta[1] * X[:, 0] > random.normal(size=len(X))


def choice_statistics(X, y):
    return np.column_stack([y, y * X[:, 0], y * X[:, 1]])


def simulated_choice(random, gap):
    X = random.normal(size=(1000, 2))
    y = 0.3 + 0.8 * X[:, 0] + 0.15 * gap * X[:, 1] > random.normal(size=1000)
    model = SimulatedMoments(
        choice,
        choice_statistics,
        {"a": 0.0, "b": 0.5},
        n_simulations=3,
        random_state=int(random.integers(2**31)),
    )
    fit = GMMEstimator(model).fit(X, y.astype(float))
    return {"Wald": wald(fit, 0.8 - 0.2 * gap, "b"), "J": fit.j_test_}


def nonlinear(random, gap):
    X, y = datasets.make_count_iv(1000, random_state=random)
    roles = {"endogenous": "x", "instruments": ["z0", "z1"], "exogenous": "w"}
    fit = GMMEstimator(NonlinearIV("exponential_multiplicative", **roles)).fit(X, y)
    value = 0.3 + 0.13 * gap
    return {"Wald": wald(fit, value), "S": infer.weak_iv_test(fit, X, y, value={"x": value})}


def weak_nonlinear(random, gap):
    X, y = linear_data(random, strength=0.02 + 0.2 * gap, endogeneity=0.9)
    X = X.to_numpy()
    roles = {"endogenous": 0, "instruments": [1, 2, 3]}
    model = NonlinearIV(lambda t, X, y: y - t[0] - np.sinh(t[1]) * X[:, 0], **roles)
    fit = GMMEstimator(model, {"a": 0, "b": 1}).fit(X, y.to_numpy())
    return {"S": infer.weak_iv_test(fit, X, y, value={"b": np.arcsinh(1 + 0.3 * gap)})}


def means(random, gap):
    skewed = random.exponential(size=300)
    series = 1 + datasets.make_arma(1000, ar=[0.5], random_state=random)
    hac = HACCovariance("bartlett")
    return {
        "exponential data": missed(1 + 0.2 * gap, infer.mean_set(skewed)),
        "AR(1) data": missed(1 + 0.2 * gap, infer.mean_set(series, covariance=hac)),
    }


def panel(random, gap):
    data = datasets.make_dynamic_panel(200, 6, random_state=random)
    model = GMMEstimator(DynamicPanel("entity", "time", outcome="y"), cov_type="windmeijer")
    found = {"Wald, Windmeijer": wald(model.fit(data), 0.5 + 0.3 * gap, "y.L1")}
    if gap:  # an error of measurement makes the errors a moving average
        model.fit(
            data.assign(
                y=data["y"]
                + 1.5
                * (-1) ** data["time"]
                * data.groupby("entity")["y"].transform(lambda _: random.normal())
            )
        )
    return found | {"AR(2)": model.ar_tests_[1], "J": model.j_test_}


def bootstrapped(random, gap, method):
    options, covariance, reach = {
        "iid": ({"heteroskedastic": True}, None, 0.15),
        "cluster": ({"groups": np.arange(1000) // 10}, ClusterCovariance("g"), 0.22),
        "block": ({"autocorrelation": 0.5}, HACCovariance("bartlett", 8), 0.15),
    }[method]
    X, y = linear_data(random, **options)
    fit = linear("twostep", SIMULATED, covariance=covariance)

    def draw(y):
        return infer.bootstrap(
            fit.fit(X, y), X, y, n_resamples=99, random_state=random, progress=False
        )

    draws = draw(y)
    low, high = draws.conf_int().loc["x"]
    spoilt = draw(y + reach * X["z2"]) if gap else draws
    return {"interval": float(low <= 1 + reach * gap <= high), "J": spoilt.j_pvalue}


def experiment(random, n):
    """An offer that depends on age. The old comply more and gain more; a tenth always take up."""
    age, noise = random.normal(size=(2, n))
    offered = random.random(n) < special.expit(0.5 * age)
    always = random.random(n) < 0.1
    keen = random.random(n) < special.expit(age)
    took = always | (offered & keen)
    X = pd.DataFrame({"age": age, "offered": 1 * offered, "took": 1 * took})
    return X, pd.Series(took * (1 + 0.5 * age) + age + keen + always + noise)


def compliers(random, gap):
    model = ComplierEffect("took", "offered", by="age", cv=2)
    fit = GMMEstimator(model).fit(*experiment(random, 1000))
    mean_age = 2 * stats.norm.expect(lambda age: age * special.expit(age))
    return {
        "effect": wald(fit, 1 + 0.5 * mean_age + 0.55 * gap, "took"),
        "slope in age": wald(fit, 0.5 + 0.65 * gap, "took:age"),
        "mean age": wald(fit, mean_age + 0.2 * gap, "complier_mean:age"),
    }


def binary_choice(random, n):
    """A probit whose error has variance 1, and correlation 0.6 with that of the first stage."""
    z, w, v, e = random.normal(size=(4, n))
    X = pd.DataFrame({"x": 0.7 * z + v, "w": w, "z": z})
    return X, 1 * (0.5 * X["x"] + 0.5 * w + 0.6 * v + 0.8 * e > 0)


def control_function(random, gap):
    X, y = binary_choice(random, 1000)
    fit = GMMEstimator(BinaryIV(endogenous="x", instruments="z", exogenous="w")).fit(X, y)
    # The latent index is normal, with this variance. The effect is 0.5 times its density at 0.
    effect = 0.5 / np.sqrt(2 * np.pi * (0.35**2 + 1.1**2 + 0.5**2 + 0.8**2))
    found = infer.marginal_effects(fit, X, y, columns="x").iloc[0]
    return {
        "Wald": wald(fit, 0.5 / 0.8 + 0.25 * gap),
        "marginal effect": float(found["lower"] < effect + 0.05 * gap < found["upper"]),
    }


def firms(random, n_firms):
    """Five years of firms, whose effects depend on their control in a nonlinear way."""
    firm, year = np.divmod(np.arange(5 * n_firms), 5)
    size = random.normal(size=n_firms)[firm]
    w, z, v, e = random.normal(size=(4, len(firm)))
    w = size + 0.6 * w
    effect = 2 * size + np.sin(3 * size) - size**2
    z = z + w**2 - effect
    x = 0.8 * z + w + v
    X = pd.DataFrame({"firm": firm, "year": year, "w": w, "z": z, "x": x})
    return X, X["x"] + w**2 - w + effect + 0.6 * v + 0.8 * e


def learned_panel(random, gap):
    learner = make_pipeline(SplineTransformer(5, extrapolation="continue"), LinearRegression())
    roles = {"endogenous": "x", "instruments": "z", "exogenous": "w", "absorb": "firm"}
    options = {"covariance": ClusterCovariance("firm"), "debiased": True}
    model = IVRegressor(**roles, **options, partial_out=CrossFit(learner, cv=3))
    return {"Wald": wald(model.fit(*firms(random, 200)), 1 + 0.14 * gap)}


def lasso(random, gap):
    W = random.normal(size=(400, 200))
    z, v, e = random.normal(size=(3, 400))
    common = W @ 0.5 ** np.arange(200)
    X = pd.DataFrame(W).add_prefix("w").assign(z=z + common, x=z + 2 * common + v)
    model = IVRegressor(endogenous="x", instruments="z", exogenous="rest")
    model.set_params(partial_out=CrossFit(PluginLasso(), cv=1))
    return {"Wald": wald(model.fit(X, X["x"] + common + 0.6 * v + 0.8 * e), 1 + 0.16 * gap)}


def regions(random):
    """500 regions, whose instrument and error both sum the shocks to 80 sectors."""
    shares = random.dirichlet(np.full(80, 0.03), size=500)
    z, common = (shares @ random.normal(size=(80, 2))).T
    w, v = random.normal(size=(2, 500))
    x = z + 0.3 * v
    return pd.DataFrame({"z": z, "w": w, "x": x, "y": x + w + common + 0.3 * v}), shares


def shift_share(random, gap):
    data, shares = regions(random)
    fit = IVRegressor(formula="y ~ w + [x ~ z]").fit(data)
    value = 1 + 0.4 * gap
    found = infer.shift_share(fit, data, shares=shares, value=value)
    return {
        f"robust Wald{INVALID}": wald(fit, value),
        "AKM": float(found.interval[0] < value < found.interval[1]),
        "AKM, null imposed": found,
    }


def design(function, *arguments, **options):
    return lambda random, gap: function(random, gap, *arguments, **options)


DESIGNS = {
    "two-step GMM": lambda random, gap: strong("twostep", random, gap),
    "EL": lambda random, gap: strong("el", random, gap),
    "x exogenous": exogenous,
    "exponential mean": nonlinear,
    "EL interval for a mean": means,
    "dynamic panel, 200 x 6": panel,
    "weak, homoskedastic": design(weak, HomoskedasticCovariance()),
    "weak, heteroskedastic": design(weak, None, ["null"], heteroskedastic=True),
    "weak, 100 clusters": design(
        weak, ClusterCovariance("g"), ["null"], groups=np.arange(1000) // 10
    ),
    "weak, AR(1) 0.5": design(weak, HACCovariance(), ["null", "cosine"], autocorrelation=0.5),
    "weak, one of two coefficients": subvector,
    "weak, nonlinear": weak_nonlinear,
    "12 uneven clusters, OLS": design(few_clusters, False),
    "12 uneven clusters, IV": design(few_clusters, True),
    "bootstrap of rows": design(bootstrapped, "iid"),
    "bootstrap of 100 clusters": design(bootstrapped, "cluster"),
    "bootstrap of blocks": design(bootstrapped, "block"),
    "100 judges, 10 cases each": judges,
    "100 judges, heteroskedastic": design(judges, heteroskedastic=True),
    "100 judges, 4 or 16 cases, heteroskedastic": design(judges, [4, 16] * 50, True),
    "learned controls": design(learned, "independent"),
    "learned controls, 100 clusters": design(learned, "clustered"),
    "learned controls, AR(1) 0.5": design(learned, "serial"),
    "learned controls, fixed effects": learned_panel,
    "learned controls, plug-in lasso": lasso,
    "compliers": compliers,
    "shift-share": shift_share,
    "probit by control function": control_function,
    "simulated MA(1)": simulated_series,
    "simulated probit": simulated_choice,
}
