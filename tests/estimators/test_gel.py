"""GEL against its primal problem, and identities within the family."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from skgmm import GELEstimator, GMMEstimator, HACCovariance, datasets
from skgmm.covariance import ClusterCovariance, RobustCovariance
from skgmm.covariance._kernels import KERNELS
from skgmm.inference import observation_moments
from skgmm.solvers import solve_lambda
from tests.helpers import SIMULATED, assert_same, iv_moments, linear

X, Y = datasets.make_linear_iv(300, heteroskedastic=True, autocorrelation=0.3, random_state=1)
SMALL = datasets.make_linear_iv(30, invalid=[0, 0, 0.6], strength=0.8, random_state=3)


@pytest.mark.parametrize(
    "method, power", [("el", -1), ("hd", -0.5), ("et", 0), ("reel", 1), (-2, -2), (0.5, 0.5)]
)
@pytest.mark.filterwarnings("ignore:Values in x were outside bounds")  # from the reference solver
def test_the_estimate_solves_the_primal_problem(method, power):
    def discrepancy(unknowns):
        ratios = unknowns[2:]
        if power in (-1, 0):
            return np.sum(ratios * np.log(ratios) if power == 0 else -np.log(ratios))
        return np.sum(ratios ** (power + 1) - 1) / (power * (power + 1))

    def balance(unknowns):
        return np.append(unknowns[2:] @ iv_moments(unknowns[:2], *SMALL), unknowns[2:].sum() - 30)

    fit = linear(method, SIMULATED).fit(*SMALL)
    primal = optimize.minimize(
        discrepancy,
        np.append(fit.params_, np.ones(30)),
        bounds=[(None, None)] * 2 + [(1e-9, None)] * 30,
        constraints={"type": "eq", "fun": balance},
        method="SLSQP",
        options={"ftol": 1e-13, "maxiter": 1000},
    )
    assert_allclose(fit.params_, primal.x[:2], atol=1e-5)
    assert_allclose(30 * fit.implied_probabilities_, primal.x[2:], atol=1e-4)


@pytest.mark.parametrize("method", ["etel", "ethd"])
def test_the_tilted_estimators_minimise_their_definition(method):
    def criterion(theta):
        ratios = 30 * solve_lambda(iv_moments(theta, *SMALL), "et").probabilities
        return (
            -2 * np.log(ratios).sum()
            if method == "etel"
            else 4 * np.sum((np.sqrt(ratios) - 1) ** 2)
        )

    fit = linear(method, SIMULATED).fit(*SMALL)
    best = optimize.minimize(
        criterion, fit.params_ + 0.02, method="Nelder-Mead", options={"xatol": 1e-8}
    )
    assert_allclose(fit.params_, best.x, atol=1e-6)
    assert_allclose(fit.lr_test_.statistic, best.fun)


def test_euclidean_likelihood_is_the_uncentred_cue():
    eel = linear("eel", SIMULATED).fit(X, Y)
    assert_same(eel, linear("cue", SIMULATED, covariance=RobustCovariance(center=False)).fit(X, Y))
    assert_allclose([eel.lr_test_.statistic, eel.lm_test_.statistic], eel.j_test_.statistic)


def test_a_users_rho_and_powers_near_the_named_ones():
    et = linear("et", SIMULATED).fit(X, Y)
    own = linear(lambda v: (-np.exp(v), -np.exp(v), -np.exp(v)), SIMULATED).fit(X, Y)
    assert_same(own, et)
    assert_allclose(own.lr_test_.statistic, et.lr_test_.statistic)
    assert_same(linear(1e-7, SIMULATED).fit(X, Y), et)
    assert_same(linear(-1 + 1e-7, SIMULATED).fit(X, Y), linear("el", SIMULATED).fit(X, Y))
    with pytest.raises(ValueError, match="normalised"):
        linear(lambda v: (-(v**2), -2 * v, -2 + 0 * v), SIMULATED).fit(X, Y)


def test_negative_probabilities_are_reported_and_can_be_shrunk():
    plain, shrunk = (
        linear("eel", SIMULATED, nonnegative=flag).fit(*SMALL) for flag in (False, True)
    )
    p = plain.implied_probabilities_
    assert "are negative" in str(plain.summary())
    epsilon = -30 * p.min()
    assert_allclose(shrunk.implied_probabilities_, (p + epsilon / 30) / (1 + epsilon), atol=1e-15)
    assert_same(shrunk, plain)


def test_lambda_and_its_errors_are_in_the_users_units():
    scaled = X.assign(z0=X["z0"] * 100 + 7)
    fit = linear("el", SIMULATED).fit(scaled, Y)
    rows = observation_moments(fit, scaled, Y).to_numpy()
    assert_allclose(fit.implied_probabilities_, 1 / (300 * (1 - rows @ fit.lambda_)))
    assert_allclose(fit.implied_probabilities_ @ rows, 0, atol=1e-11)
    G = (
        np.column_stack([np.ones(300), scaled[["z0", "z1", "z2"]]]).T
        @ np.column_stack([np.ones(300), X["x"]])
        / 300
    )
    W = np.linalg.inv(rows.T @ rows / 300)
    variance = (W - W @ G @ np.linalg.solve(G.T @ W @ G, G.T @ W)) / 300
    assert_allclose(fit.lambda_std_errors_, np.sqrt(np.diag(variance)), rtol=1e-6)


@pytest.mark.parametrize("bandwidth", [4, 5])
@pytest.mark.parametrize("method", ["el", "etel"])
def test_smoothing_is_gel_on_moving_averages(method, bandwidth):
    def smoothed(theta, X, y):
        return np.lib.stride_tricks.sliding_window_view(
            iv_moments(theta, X, y), bandwidth, axis=0
        ).mean(-1)

    fit = linear(method, SIMULATED, covariance=HACCovariance("bartlett", bandwidth)).fit(X, Y)
    plain = GELEstimator(smoothed, [0, 0], method=method).fit(X, Y)
    assert_allclose(fit.params_, plain.params_, atol=1e-6)
    assert_allclose(fit.std_errors_, plain.std_errors_ * np.sqrt(bandwidth), rtol=1e-5)
    for test in ("lr_test_", "lm_test_", "j_test_"):
        assert_allclose(
            getattr(fit, test).statistic * bandwidth, getattr(plain, test).statistic, rtol=1e-4
        )


@pytest.mark.parametrize("kernel", ["bartlett", "parzen", "quadratic_spectral"])
def test_a_window_convolved_with_itself_is_the_kernel(kernel):
    window = KERNELS[kernel].window(20)
    convolved = np.convolve(window, window)[len(window) - 1 :] / (window @ window)
    assert_allclose(convolved, KERNELS[kernel].weight(np.arange(len(convolved)) / 20), atol=0.02)


@pytest.mark.parametrize(
    "hac", [HACCovariance("truncated"), HACCovariance("tukey_hanning"), HACCovariance(prewhiten=1)]
)
def test_what_has_no_window_is_refused(hac):
    with pytest.raises(ValueError, match="window"):
        linear("el", SIMULATED, covariance=hac).fit(X, Y)


@pytest.mark.parametrize("instruments", [["z0"], ["z0", "z1", "z2"]])
def test_clusters_are_summed(instruments):
    groups = np.sort(np.random.default_rng(0).integers(60, size=300))
    keep = [0, *(int(name[1]) + 1 for name in instruments)]

    def summed(theta, X, y):
        return np.array([iv_moments(theta, X, y)[groups == g].sum(0) for g in np.unique(groups)])[
            :, keep
        ]

    fit = linear("el", SIMULATED | {"instruments": instruments}, covariance=ClusterCovariance())
    assert_same(fit.fit(X, Y, clusters=groups), GELEstimator(summed, [0, 1]).fit(X, Y))


@pytest.mark.parametrize("kind", [GMMEstimator, GELEstimator])
def test_a_moment_without_parameters_sharpens_the_estimate(kind):
    """Imbens (2002), section 2.4: the mean of a correlated variable is known."""
    known, noise = np.random.default_rng(0).normal(size=(2, 5000))
    fit = kind(lambda theta, d: d - [theta[0], 0], [0]).fit(
        np.column_stack([known + 0.5 * noise, known])
    )
    assert_allclose(fit.std_errors_, 0.5 / np.sqrt(5000), rtol=0.03)
