"""Each fast path gives what the plain one does."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skgmm import ClusterCovariance, GMMEstimator, HACCovariance, IVRegressor, datasets
from skgmm import inference as infer
from skgmm.covariance import _long_run
from skgmm.estimators import _base
from skgmm.inference import _bootstrap
from skgmm.moments import NonlinearIV
from skgmm.preprocessing import Lags
from tests.helpers import SIMULATED, assert_same

X, Y = datasets.make_linear_iv(400, heteroskedastic=True, random_state=0)
X = X.assign(g=np.sqrt(X.index * 2).astype(int), rare=X.index < 3)


@pytest.mark.parametrize("method", ["2sls", "twostep"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"instruments": "z0", "debiased": True},
        {"covariance": ClusterCovariance("g", center=False), "debiased": True},
        {"covariance": ClusterCovariance("g"), "absorb": "g", "debiased": True},
        {"exogenous": "rare"},
    ],
)
@pytest.mark.filterwarnings("ignore:.* replicates failed")
def test_the_batched_bootstrap_is_a_loop_of_fits(method, options, monkeypatch):
    fit = IVRegressor(**SIMULATED | options, method=method).fit(X, Y)
    arguments = {"n_resamples": 60, "random_state": 0, "progress": False}
    slow_runs = []
    batch = _bootstrap._batch
    monkeypatch.setattr(_bootstrap, "_batch", lambda *a: slow_runs.extend(a[-1]) or batch(*a))
    fast = infer.bootstrap(fit, X, Y, **arguments)
    assert len(slow_runs) < 30
    monkeypatch.setattr(_bootstrap, "linear_replicates", lambda *_: None)
    slow = infer.bootstrap(fit, X, Y, **arguments)
    assert_allclose(fast.replicates, slow.replicates, atol=1e-8)
    assert_allclose(fast.t_statistics, slow.t_statistics, rtol=1e-6, atol=1e-7)
    assert_allclose(fast.j_pvalue, slow.j_pvalue)
    assert fast.failures == slow.failures


@pytest.mark.parametrize("kernel", ["bartlett", "parzen", "truncated"])
@pytest.mark.parametrize("bandwidth", [0.5, 3, 7.5])
def test_a_streamed_hac_is_the_whole_one(kernel, bandwidth, monkeypatch):
    data, y = datasets.make_linear_iv(40_000, autocorrelation=0.5, random_state=0)
    weights = 1 + data.index % 3
    options = {**SIMULATED, "method": "twostep", "covariance": HACCovariance(kernel, bandwidth)}
    whole = IVRegressor(**options).fit(data, y, sample_weight=weights)
    monkeypatch.setattr(_base, "_STREAM_FROM", 0)
    monkeypatch.setattr(_long_run, "_BLOCK", 2**10)
    streamed = IVRegressor(**options).fit(data, y, sample_weight=weights)
    assert_same(streamed, whole, 1e-9)
    assert_allclose(streamed.first_stage_, whole.first_stage_)


@pytest.mark.parametrize("weighted", [False, True])
def test_thinly_connected_effects_are_dummies(weighted):
    rows = X.index.to_numpy()
    # A chain of firms, each linked to the next by one worker, in two unconnected parts.
    data = X.assign(worker=rows // 4, firm=(rows + 2) // 8 + 100 * (rows >= 200), year=rows % 3)
    factors = ["worker", "firm", "year"]
    weights = 1.0 + weighted * (rows % 5)
    fit = IVRegressor(exogenous=["x", "z0"], absorb=factors, debiased=True)
    fit.fit(data, Y, sample_weight=weights)
    dense = np.hstack([data[["x", "z0"]], pd.get_dummies(data[factors].astype(str))]).astype(float)
    theta = np.linalg.lstsq(dense * np.sqrt(weights)[:, None], Y * np.sqrt(weights))[0]
    assert_allclose(fit.params_, theta[:2], rtol=1e-10)
    assert_allclose(fit.predict(data), dense @ theta, atol=1e-8)


def test_an_euler_equation_and_its_s_set_take_few_calls():
    calls = []

    def residual(theta, X):
        calls.append(theta)
        return theta[0] * X[:, 0] ** -theta[1] * (1 + X[:, 1]) - 1

    data = Lags(lags=2).fit_transform(datasets.load_pricing()[["cons", "r10"]]).dropna().to_numpy()
    model = NonlinearIV(residual, instruments=[2, 3, 4, 5], exogenous=[])
    fit = GMMEstimator(model, {"beta": 0.99, "gamma": 1}, covariance=HACCovariance("parzen", 4))
    fit.fit(data)
    assert len(calls) < 45
    with pytest.warns(UserWarning, match="could not be fitted.*bounds"):
        found = infer.weak_iv_set(fit, data, parameter="gamma")
    assert len(calls) < 5000
    assert [value in found for value in (-1000, -50, 0, 50, 1e6)] == [
        True,
        False,
        True,
        False,
        True,
    ]
