"""The bootstrap. Its coverage is in test_size.py."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

from skgmm import GMMEstimator, HACCovariance, IVRegressor, datasets
from skgmm.covariance import ClusterCovariance, HomoskedasticCovariance
from skgmm.inference import bootstrap
from skgmm.moments import DynamicPanel, NonlinearIV
from tests.helpers import SIMULATED, iv_moments, linear

X, Y = datasets.make_linear_iv(1000, autocorrelation=0.6, random_state=0)
X = X.assign(
    g=np.arange(1000) // 10,
    t=np.arange(1000) % 10,
    day=np.arange(1000) // 2,
    w=1 + np.arange(1000) % 3,
)
COUNTS = datasets.make_count_iv(random_state=0)
PANEL = datasets.make_dynamic_panel(random_state=0), None


def run(fit, *data, **options):
    return bootstrap(
        fit, *data, **{"n_resamples": 200, "random_state": 0, "progress": False} | options
    )


@pytest.mark.parametrize(
    "estimator, data, method",
    [
        (linear("2sls", SIMULATED, covariance=HomoskedasticCovariance()), (X, Y), "iid"),
        (linear("liml", SIMULATED), (X, Y), "iid"),
        (linear("el", SIMULATED), (X, Y), "iid"),
        (
            linear("twostep", SIMULATED, exclude_moments="z0", constraints="intercept = 0"),
            (X, Y),
            "iid",
        ),
        (linear("twostep", SIMULATED, covariance=ClusterCovariance("g")), (X, Y), "cluster"),
        (
            IVRegressor(**SIMULATED, absorb="g", covariance=ClusterCovariance("g")),
            (X, Y),
            "cluster",
        ),
        (
            linear(
                "2sls", SIMULATED, covariance=HACCovariance("bartlett", 50, time="t", entity="g")
            ),
            (X, Y),
            "cluster",
        ),
        (linear("cue", SIMULATED, covariance=HACCovariance("bartlett", 10)), (X, Y), "block of 10"),
        (
            linear("2sls", SIMULATED, covariance=HACCovariance("bartlett", 8, time="day")),
            (X, Y),
            "block of 8",
        ),
        (
            GMMEstimator(NonlinearIV(endogenous="x", instruments=["z0", "z1"], exogenous="w")),
            COUNTS,
            "iid",
        ),
        (GMMEstimator(DynamicPanel("entity", "time", outcome="y")), PANEL, "iid"),
    ],
)
def test_the_spread_is_near_the_asymptotic_one(estimator, data, method):
    found = run(estimator.fit(*data), *data)
    assert (found.method, found.n_failed) == (method, 0)
    assert_allclose(found.std_errors, estimator.std_errors_, rtol=0.2)
    assert (
        np.abs(found.replicates.mean() - estimator.params_) <= 0.5 * estimator.std_errors_
    ).all()


@pytest.mark.parametrize("weight_type", ["sampling", "frequency"])
def test_weights(weight_type):
    fit = IVRegressor(**SIMULATED, weight_type=weight_type).fit(X, Y, sample_weight=X["w"])
    assert_allclose(run(fit, X, Y, sample_weight=X["w"]).std_errors, fit.std_errors_, rtol=0.2)


@pytest.mark.parametrize("method", ["twostep", "liml"])
def test_recentring_lets_the_j_test_reject(method):
    data = datasets.make_linear_iv(invalid=[0, 0, 0.4], random_state=0)
    assert run(linear(method, SIMULATED).fit(*data), *data).j_pvalue == 1 / 201


def test_the_same_seed_gives_the_same_answer_for_any_n_jobs(capsys):
    fit = GMMEstimator(iv_moments, [0, 0]).fit(X, Y)
    serial, parallel = (
        run(fit, X, Y, n_resamples=30, n_jobs=jobs, progress=jobs == 2) for jobs in (1, 2)
    )
    assert serial.replicates.equals(parallel.replicates)
    assert "30/30" in capsys.readouterr().err
    assert not serial.replicates.equals(run(fit, X, Y, n_resamples=30, random_state=1).replicates)


def test_failed_replicates_are_counted():
    data = X.assign(rare=X.index < 2)
    fit = IVRegressor(exogenous=["x", "rare"]).fit(data, Y)
    with pytest.warns(ConvergenceWarning, match=r"\d+ of 200 replicates failed.*'rare'"):
        found = run(fit, data, Y)
    assert len(found.replicates) + found.n_failed == 200
    assert 15 < found.n_failed < 40  # both rows are missed with probability exp(-2)


@pytest.mark.parametrize(
    "options, method, message",
    [
        ({"covariance": HACCovariance()}, "iid", "does not suit"),
        ({}, "cluster", "fit with ClusterCovariance"),
        ({"covariance": ClusterCovariance(["g", "t"])}, "auto", "two-way"),
        ({"absorb": "t"}, "auto", "absorbed"),
    ],
)
def test_refusals(options, method, message):
    with pytest.raises(ValueError, match=message):
        run(IVRegressor(**SIMULATED, **options).fit(X, Y), X, Y, method=method)
