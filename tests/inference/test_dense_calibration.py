"""Calibration and the warnings about size, against formulas with n x n matrices."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skgmm import ClusterCovariance, HACCovariance, IVRegressor, datasets
from skgmm.exceptions import CovarianceWarning, SizeWarning
from skgmm.model_selection import InstrumentSearch
from tests.helpers import SIMULATED

N = 240
X, Y = datasets.make_linear_iv(N, autocorrelation=0.6, heteroskedastic=True, random_state=0)
X["g"], X["h"] = X.index // 12, X.index % 7
ONES = np.ones(N)
CENTRING = np.eye(N) - 1 / N
Z = np.column_stack([ONES, X[["z0", "z1", "z2"]]])
REGRESSORS = np.column_stack([ONES, X["x"]])
BARTLETT = np.maximum(1 - np.abs(np.subtract.outer(range(N), range(N))) / 15, 0)


def same(column):
    return np.equal.outer(*[X[column].to_numpy()] * 2)


def hat(columns):
    return columns @ np.linalg.pinv(columns)


def degrees_of_freedom(kernel):
    centred = CENTRING @ kernel @ CENTRING
    return np.trace(centred) ** 2 / np.sum(centred**2)


def lost_share(kernel, weights, columns):
    """The share of the variance of weights'errors that is lost by fitting these columns."""
    return weights @ (kernel * hat(columns)) @ weights / (weights @ weights)


@pytest.mark.parametrize(
    "covariance, kernel",
    [
        (HACCovariance("bartlett", 15), BARTLETT),
        (ClusterCovariance(["g", "h"]), 1.0 * (same("g") | same("h"))),
    ],
)
def test_the_calibrated_errors_of_2sls(covariance, kernel):
    fit = IVRegressor(**SIMULATED, covariance=covariance, calibrated=True).fit(X, Y)
    projected = hat(Z) @ REGRESSORS
    weights = np.linalg.pinv(projected)[1]
    terms = weights * (Y - REGRESSORS @ fit.params_).to_numpy()
    variance = terms @ kernel @ terms / (1 - lost_share(kernel, weights, projected))
    assert fit.std_errors_["x"] == pytest.approx(np.sqrt(variance))
    if isinstance(covariance, HACCovariance):
        uneven = CENTRING @ weights**2 / (weights @ weights)
        df = 1 / (1 / degrees_of_freedom(kernel) + uneven @ kernel @ uneven)
        # The package takes tr(K)^2 / tr(K^2) from sums over the lags, which is within 2% here.
        assert fit.wald_test("x = 1").denominator_df == pytest.approx(df, rel=0.02)


def test_calibrated_two_step_gmm_has_windmeijers_errors():
    fit = IVRegressor(**SIMULATED, method="twostep", calibrated=True).fit(X, Y)
    y = Y.to_numpy()

    def omega(theta):
        return np.cov(Z.T * (y - REGRESSORS @ theta))

    def solve(weight):
        return np.linalg.solve(slope.T @ weight @ slope, slope.T @ weight @ Z.T @ y / N)

    slope = Z.T @ REGRESSORS / N
    first = solve(np.linalg.inv(Z.T @ Z))
    weight = np.linalg.inv(omega(first))
    bread = np.linalg.solve(slope.T @ np.linalg.solve(Z.T @ Z, slope), slope.T) @ np.linalg.inv(
        Z.T @ Z
    )
    first_variance = bread @ omega(first) @ bread.T / N
    variance = np.linalg.inv(slope.T @ weight @ slope) / N
    # The derivative of the second step in the first, through the weighting matrix.
    d = np.column_stack(
        [
            (solve(np.linalg.inv(omega(first + h))) - solve(np.linalg.inv(omega(first - h)))) / 2e-5
            for h in 1e-5 * np.eye(2)
        ]
    )
    corrected = variance + d @ variance + variance @ d.T + d @ first_variance @ d.T
    corrected *= (N - 1) / (N - 2)
    # Hwang and Sun's factor, for 2 overidentifying restrictions.
    mean = Z.T @ (y - REGRESSORS @ solve(weight)) / N
    j = N * mean @ weight @ mean * (N - 2) / (N - 1)
    want = np.sqrt(np.diag(corrected) * (N - 2 + j) / (N - 4))
    assert_allclose(fit.std_errors_, want, rtol=1e-6)
    assert not np.allclose(np.diag(d), 0, atol=1e-3)


def test_a_candidate_by_itself_has_the_errors_of_its_reduced_form():
    model = IVRegressor(**SIMULATED, covariance=ClusterCovariance("g"))
    search = InstrumentSearch(model).fit(X, Y)
    weights = np.linalg.pinv(Z)[1:]
    gamma, pi = weights @ Y, weights @ X["x"]
    residuals = (np.eye(N) - hat(Z)) @ (Y.to_numpy()[:, None] - np.outer(X["x"], gamma / pi))
    sums = np.einsum("ij,ik,kj->j", terms := weights.T * residuals, 1.0 * same("g"), terms)
    orthonormal = np.linalg.qr(Z)[0][:, 1:]
    share = np.median([lost_share(same("g"), column, Z) for column in orthonormal.T])
    want = np.sqrt(sums / (1 - share)) / np.abs(pi)
    assert_allclose(search._record.alone.std_errors[:, 0], want, rtol=1e-6)


@pytest.mark.parametrize("n_clusters", [5, 8, 12])
def test_the_predicted_size_of_a_test_of_a_mean_is_exact(n_clusters):
    """With G even clusters, the t-ratio is sqrt(G / (G - 1)) times Student's t."""
    data = X.assign(y=Y, g=X.index % n_clusters)
    fit = IVRegressor(formula="y ~ 1", covariance=ClusterCovariance("g")).fit(data)
    with pytest.warns(SizeWarning) as caught:
        fit.conf_int()
    size = 2 * stats.t.sf(1.96 * np.sqrt(1 - 1 / n_clusters), n_clusters - 1)
    assert f"rejects a true hypothesis {size:.0%} of the time" in str(caught[0].message)


@pytest.mark.filterwarnings("ignore::skgmm.exceptions.SizeWarning")
def test_the_reported_bias_of_many_instruments_is_that_of_a_simulation():
    reported, actual = [], []
    for seed in range(100):
        options = {"n_instruments": 30, "strength": 0.08, "endogeneity": 0.8}
        data, y = datasets.make_linear_iv(1000, random_state=seed, **options)
        fit = IVRegressor(endogenous="x", instruments=list(data.filter(like="z"))).fit(data, y)
        actual.append((fit.params_["x"] - 1) / fit.std_errors_["x"])
        text = " ".join(str(fit.summary()).split())
        reported.append(float(re.search(r"biased by about ([\d.]+)", text)[1]))
    # The mean of the t-ratios has a standard error of 0.1, and Nagar's formula is first order.
    assert np.mean(reported) == pytest.approx(np.mean(actual), rel=0.25)


def test_rows_beyond_any_limit_keep_their_leverage():
    random = np.random.default_rng(0)
    month = np.arange(240_000) % 12
    monthly = random.normal(size=(12, 4))
    data, y = np.column_stack([monthly[month, :3], month]), monthly[month, 3]
    covariance = HACCovariance("bartlett", 2, time=3)
    model = IVRegressor(exogenous=[0, 1, 2], covariance=covariance, calibrated=True)
    few = model.fit(data[:1200], y[:1200]).std_errors_
    assert_allclose(model.fit(data, y).std_errors_, few)


def test_the_order_of_many_columns_does_not_move_calibrated_errors():
    columns = np.random.default_rng(0).lognormal(0, np.linspace(0.1, 2, 30), size=(N, 30))
    model = IVRegressor(covariance=HACCovariance("bartlett", 5), calibrated=True)
    forward, backward = (
        model.fit(c, Y).std_errors_.to_numpy() for c in (columns, columns[:, ::-1])
    )
    assert_allclose(forward[1:], backward[:0:-1])


def test_a_limit_that_changes_the_errors_draws_a_warning(monkeypatch):
    model = IVRegressor(**SIMULATED, absorb="h", covariance=ClusterCovariance("g"), calibrated=True)
    exact = model.fit(X, Y).std_errors_
    monkeypatch.setattr("skgmm._methods.leverage._MAX_DUMMY_ENTRIES", 0)
    with pytest.warns(CovarianceWarning, match="Pass cov_type='cr2'"):
        model.fit(X, Y)
    assert_allclose(model.set_params(cov_type="cr2").fit(X, Y).std_errors_, exact)
    monkeypatch.setattr("skgmm._methods.leverage._MAX_CLUSTERS", 0)
    model.set_params(exogenous="z2", instruments=["z0", "z1"], cov_type="cr2").fit(X, Y)
    with pytest.warns(SizeWarning, match="p-value is approximate"):
        model.wald_test("x = 1, z2 = 0")


@pytest.mark.parametrize("calibrated", [False, True])
def test_a_short_event_in_a_series_draws_a_warning(calibrated):
    event = 1.0 * np.isin(range(N), range(100, 104))[:, None]
    fit = IVRegressor(covariance=HACCovariance("bartlett", 2), calibrated=calibrated).fit(event, Y)
    with pytest.warns(SizeWarning, match="4.1 (of the rows|even ones)"):
        fit.conf_int()
