"""Every solver on every problem: a local optimum that SciPy cannot improve, or a warning."""

import warnings

import numpy as np
import pytest
from scipy import optimize
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from skgmm import GELEstimator, GMMEstimator
from tests.problems import CASES


def long_run(rows, width):
    """Bartlett's estimate, lag by lag."""
    rows = rows - rows.mean(axis=0)
    total = rows.T @ rows
    for lag in range(1, width):
        product = rows[lag:].T @ rows[:-lag]
        total += (1 - lag / width) * (product + product.T)
    return total / len(rows)


def empirical_likelihood(rows):
    """Owen's dual, with the logarithm continued as a parabola below 1/n."""
    rows, floor = np.linalg.qr(rows)[0] * np.sqrt(len(rows)), 1 / len(rows)

    def parts(lam):
        z = 1 + rows @ lam
        at = np.maximum(z, floor)
        return np.log(at) + (z - at) / at - ((z - at) / at) ** 2 / 2, (2 * at - z) / at**2, at**-2

    found = optimize.minimize(
        lambda lam: -parts(lam)[0].sum(),
        np.zeros(rows.shape[1]),
        jac=lambda lam: -parts(lam)[1] @ rows,
        hess=lambda lam: (rows.T * parts(lam)[2]) @ rows,
        method="trust-exact",
    )
    return -2 * found.fun


def textbook_criterion(case, method, fit):
    width = 5 if "covariance" in case.options else 1
    anchor = fit if method != "twostep" else clone(fit).set_params(method="onestep").fit(case.data)
    omega = long_run(case.moments(anchor.params_.to_numpy(), case.data), width)

    def criterion(theta):
        rows = case.moments(theta, case.data)
        mean = rows.mean(axis=0)
        if not np.isfinite(mean).all():
            return np.inf
        if method == "el":
            windows = np.lib.stride_tricks.sliding_window_view(rows, width, axis=0)
            return empirical_likelihood(windows.mean(axis=-1)) / width
        if method == "onestep":
            return len(rows) * mean @ mean / np.linalg.eigvalsh(omega).mean()
        return (
            len(rows)
            * mean
            @ np.linalg.solve(long_run(rows, width) if method == "cue" else omega, mean)
        )

    return criterion


def assert_optimal_or_warned(case, method, start, optimizer="auto"):
    kind = GELEstimator if method == "el" else GMMEstimator
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        fit = kind(case.moments, start, method=method, optimizer=optimizer, **case.options).fit(
            case.data
        )
    assert fit.converged_ == (not caught)
    if not fit.converged_:
        assert "did NOT converge" in str(fit.summary())
        return False
    criterion, theta = textbook_criterion(case, method, fit), fit.params_.to_numpy()
    axes = np.linalg.cholesky(fit.cov_params_)
    simplex = np.vstack([np.zeros(len(theta)), 0.02 * np.eye(len(theta))])
    with np.errstate(all="ignore"):
        best = optimize.minimize(
            lambda x: criterion(theta + axes @ x),
            simplex[0],
            method="Nelder-Mead",
            options={"initial_simplex": simplex, "maxfev": 25 * len(theta)},
        )
    assert criterion(theta) - best.fun < 1e-6
    return True


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("method", ["onestep", "twostep", "iterated", "cue", "el"])
def test_the_default_solver(name, method):
    case = CASES[name]
    assert assert_optimal_or_warned(case, method, case.start)
    for start in case.scattered(2):
        assert_optimal_or_warned(case, method, start)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("optimizer", ["Nelder-Mead", "Powell", "L-BFGS-B", "SLSQP"])
def test_named_optimizers(name, optimizer):
    case = CASES[name]
    for start in (case.start, *case.scattered(1)):
        assert_optimal_or_warned(case, "twostep", start, optimizer)
