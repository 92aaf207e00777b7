"""The bootstrap. Its coverage is in test_size.py."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

from skgmm import ClusterCovariance, GMMEstimator, HACCovariance, IVRegressor, datasets
from skgmm.covariance import HomoskedasticCovariance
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
@pytest.mark.parametrize(
    "estimator",
    [
        IVRegressor(**SIMULATED),
        GMMEstimator(iv_moments, [0, 0]),
        GMMEstimator(NonlinearIV(lambda t, X, y: y - t[0] - t[1] * X["x"], **SIMULATED), [0, 0]),
    ],
)
def test_weights(estimator, weight_type):
    """The rows of little weight are very noisy, so a bootstrap without the weights is far off."""
    weights = np.where(X["w"] == 1, 1, 30)
    y = Y + 10 * np.sin(X.index**2) * (weights == 1)
    fit = estimator.set_params(weight_type=weight_type).fit(X, y, sample_weight=weights)
    found = run(fit, X, y, sample_weight=weights, n_resamples=100)
    assert_allclose(found.std_errors, fit.std_errors_, rtol=0.25)
    assert (np.abs(found.replicates.mean() - fit.params_) < 0.5 * fit.std_errors_).all()


@pytest.mark.parametrize("level", [0.5, 0.9])
def test_the_intervals_are_the_order_statistics_of_the_replicates(level):
    fit = IVRegressor(**SIMULATED).fit(X, Y)
    found = run(fit, X, Y, n_resamples=199)
    ordered = np.sort(found.replicates, axis=0)
    tail = round(100 * (1 - level))
    assert_allclose(found.conf_int(level, "percentile").T, ordered[[tail - 1, -tail]])
    half = np.sort(found.t_statistics.abs(), axis=0)[round(200 * level) - 1] * fit.std_errors_
    assert_allclose(found.conf_int(level).T, [fit.params_ - half, fit.params_ + half])
    # In a sample as large as this, the studentized interval is near the usual one.
    widths = [np.ptp(table, axis=1) for table in (found.conf_int(level), fit.conf_int(level))]
    assert_allclose(*widths, rtol=0.25)


@pytest.mark.parametrize("options", [{"kappa": 0}, {"kappa": 0.5}, {"method": "fuller"}])
def test_the_k_class_is_centred_on_its_estimate(options):
    fit = IVRegressor(**SIMULATED, **{"method": "kclass"} | options).fit(X, Y)
    found = run(fit, X, Y)
    assert (np.abs(found.replicates.mean() - fit.params_) < 0.3 * fit.std_errors_).all()
    assert_allclose(found.std_errors, fit.std_errors_, rtol=0.2)


@pytest.mark.parametrize("method", ["2sls", "liml"])
def test_a_replicate_is_a_fit_to_its_clusters_with_every_effect_swept_out_again(method):
    data = X[:300].assign(t=np.random.default_rng(0).integers(25, size=300))
    roles = SIMULATED | {"instruments": "z0", "absorb": ["g", "t"], "method": method}
    iv = IVRegressor(**roles, covariance=ClusterCovariance("g"), debiased=True)
    found = run(iv.fit(data, Y[:300]), data, Y[:300], n_resamples=2)
    drawn = np.random.default_rng(np.random.SeedSequence(0).spawn(1)[0]).integers(30, size=30)
    rows = (10 * drawn[:, None] + np.arange(10)).ravel()
    assert_allclose(found.replicates.iloc[0], iv.fit(data.iloc[rows], Y.iloc[rows]).params_)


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
        (
            {"absorb": ["t", "day"], "covariance": ClusterCovariance("t"), "debiased": True},
            "auto",
            "absorbed",
        ),
    ],
)
def test_refusals(options, method, message):
    with pytest.raises(ValueError, match=message):
        run(IVRegressor(**SIMULATED, **options).fit(X, Y), X, Y, method=method)


@pytest.mark.parametrize("cov_type, covariance", [("hc3", None), ("cr2", ClusterCovariance("g"))])
def test_errors_that_allow_for_leverage_can_be_bootstrapped(cov_type, covariance):
    X, y = datasets.make_linear_iv(600, random_state=0)
    X["g"] = X.index // 10
    fits = [
        IVRegressor(**SIMULATED, covariance=covariance, cov_type=c) for c in (cov_type, "standard")
    ]
    options = {"n_resamples": 50, "random_state": 0, "progress": False}
    own, plain = (bootstrap(fit.fit(X, y), X, y, **options).std_errors for fit in fits)
    assert_allclose(own, plain, rtol=0.05)
