"""Data, calls and the check that the tables of advice share.

A table maps a name to: the advice, a call, the settings that provoke the advice, and then each
change of settings that follows it.
"""

import warnings

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from skgmm import GELEstimator, GMMEstimator, IVRegressor, SpatialCovariance
from skgmm.inference import bootstrap, impulse_response, wild_bootstrap
from skgmm.moments import DynamicPanel, LinearIV


def cross_section(n=300, k=3, strength=0.5):
    rng = np.random.default_rng(0)
    Z, (u, v, w), t = rng.normal(size=(n, k)), rng.normal(size=(3, n)), np.arange(n)
    x = strength * Z.sum(axis=1) + 0.8 * u + 0.6 * v
    return (
        pd.DataFrame(Z)
        .add_prefix("z")
        .assign(
            w=w,
            x=x,
            y=x + w + u,
            t=t,
            g=t % 40,
            g3=t % 3,
            g10=t % 10,
            pair=t // 2,
            triple=t % 99,
            big=np.where(t < 170, 0, t % 12),
            judge=np.where(t == 0, 99, t % 10),
            first=1.0 * (t == 0),
            in_one=1.0 * (t % 40 == 5),
            text=np.array(list("abc"))[t % 3],
            east=rng.uniform(size=n),
            north=rng.uniform(size=n),
        )
    )


def long_panel(n=12, periods=7):
    x, e = np.random.default_rng(0).normal(size=(2, n, periods))
    y = x + e
    for t in range(1, periods):
        y[:, t] += 0.5 * y[:, t - 1]
    i, t = np.indices(y.shape).reshape(2, -1)
    return pd.DataFrame({"i": i, "t": t, "x": x.ravel(), "y": y.ravel()})


D, MANY, PANEL = cross_section(), cross_section(800, 25, 0.04), long_panel()
HOLES = D.assign(w=D.w.mask(D.t == 3))
BINARY = D.assign(a=1 * (D.z0 > 0), d=1 * (D.z0 + 0.3 * D.x > 0.3), b=1 * (D.y > 0))
NO_ROLES = {"endogenous": None, "instruments": None, "exogenous": None}


def roles(X):
    return {"endogenous": "x", "instruments": list(X.filter(regex=r"^z\d")), "exogenous": ["w"]}


def iv(X=D, fit=None, **settings):
    base = {} if "formula" in settings else roles(X)
    return IVRegressor(**base | settings).fit(X, X.y, **fit or {})


def gel(X=D, estimator=GELEstimator, **settings):
    return estimator(LinearIV(**roles(X)), **settings).fit(X, X.y)


def linear_gmm(**settings):
    return gel(estimator=GMMEstimator, **settings)


def gmm(moments, X=D, y=None, fit=None, **settings):
    return GMMEstimator(moments, **settings).fit(X, y, **fit or {})


def mean(moments=lambda theta, X: X.x - theta[0], X=D, **settings):
    return gmm(moments, X, **{"theta0": {"mean": 1.0}} | settings)


def on_dask(X=D, compute=False, **settings):
    lazy = dd.from_pandas(X.drop(columns="text"), 2)
    with dask.config.set(scheduler="synchronous"):
        data = lazy.compute() if compute else lazy
        return IVRegressor(**roles(X) | settings).fit(data, data.y)


def response(formula, X=D, **given):
    return impulse_response(IVRegressor(formula=formula), X, horizons=1, **given)


def panel(**settings):
    model = DynamicPanel("i", "t", exogenous=["x"], **settings)
    return GMMEstimator(model, method="onestep").fit(PANEL, PANEL.y)


def after(function, **fixed):
    return lambda model=None, **given: function(iv(**model or {}), D, D.y, **fixed | given)


def spatial(cutoff, kernel="uniform"):
    return SpatialCovariance(cutoff, coordinates=["east", "north"], kernel=kernel)


boot = after(bootstrap, n_resamples=10, random_state=0, progress=False)
wild = after(wild_bootstrap, n_resamples=99, random_state=0, level=None)
TWOSTEP, CALIBRATED = {"method": "twostep"}, {"calibrated": True}
COUNTS = {"weight_type": "frequency", "fit": {"sample_weight": D.t % 2 + 1}}


def do(step):
    """For advice that is to call something else."""
    return step()


def run(call, settings):
    """Return the result, or None after an error, and all that the user was told."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = call(**settings)
            said = str(result.summary()) if hasattr(result, "params_") else ""
        except (ValueError, TypeError, IndexError, AttributeError, ImportError) as error:
            result, said = None, str(error)
    return result, " ".join(" ".join([said, *(str(w.message) for w in caught)]).split())


def each_change(table):
    cases = [
        pytest.param((advice, call, settings, change), id=f"{name}-{k}")
        for name, (advice, call, settings, *changes) in table.items()
        for k, change in enumerate(changes)
    ]
    return pytest.mark.parametrize("case", cases)


def assert_that_it_works(advice, call, settings, change):
    """Provoke the advice, follow it, and find the message gone and the result usable."""
    assert advice in run(call, settings)[1]
    result, said = run(call, settings | change)
    assert result is not None, said
    assert advice not in said
    if hasattr(result, "params_"):
        assert getattr(result, "converged_", True)
        assert np.isfinite(result.params_).all() and np.isfinite(result.std_errors_).all()
        assert "constraints" in settings | change or (result.std_errors_ > 0).all()
    elif hasattr(result, "pvalue"):
        assert np.all((result.pvalue >= 0) & (result.pvalue <= 1))
