"""Details that move a result by little, and that a broad test would let pass."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.exceptions import ConvergenceWarning

from skgmm import GMMEstimator, HACCovariance, IVRegressor, datasets
from skgmm import inference as infer
from tests.helpers import SIMULATED, iv_moments

X, Y = datasets.make_linear_iv(300, invalid=[0, 0, 0.3], heteroskedastic=True, random_state=0)
BOOT = {"n_resamples": 50, "random_state": 0, "progress": False}


def test_the_bootstrap_of_a_function_is_recentred():
    fit = GMMEstimator(iv_moments, [0, 1]).fit(X, Y)
    assert fit.j_test_.pvalue < 0.01
    assert infer.bootstrap(fit, X, Y, **BOOT).j_pvalue < 0.05


@pytest.mark.parametrize("bandwidth, length", [(2, 7), (20, 20)])
def test_blocks_are_at_least_as_long_as_the_bandwidth(bandwidth, length):
    fit = IVRegressor(**SIMULATED, covariance=HACCovariance("bartlett", bandwidth)).fit(X, Y)
    assert infer.bootstrap(fit, X, Y, **BOOT).method == f"block of {length}"


def test_a_supplied_jacobian_is_what_the_errors_come_from():
    def jacobian(theta, X, y):
        # Off by less than the check allows.
        z = np.column_stack([np.ones(len(X)), X[["z0", "z1", "z2"]]])
        return -(1 + 5e-5) * z.T @ np.column_stack([np.ones(len(X)), X["x"]]) / len(X)

    own, numerical = (
        GMMEstimator(iv_moments, [0, 1], jacobian=j).fit(X, Y) for j in (jacobian, None)
    )
    assert_allclose(numerical.std_errors_ / own.std_errors_ - 1, 5e-5, rtol=0.05)


def test_the_lm_test_counts_only_what_lifting_the_null_gains():
    fit = IVRegressor(**SIMULATED, method="twostep").fit(X, Y)
    z = np.column_stack([np.ones(len(X)), X[["z0", "z1", "z2"]]])
    slope = z.T @ np.column_stack([np.ones(len(X)), X["x"]])
    weight = fit.weight_matrix_.to_numpy()
    u = Y - 0.7 * X["x"]
    u -= slope[:, 0] @ weight @ z.T @ u / (slope[:, 0] @ weight @ slope[:, 0])
    rows = z * u.to_numpy()[:, None]
    inverse = np.linalg.inv(np.cov(rows.T, ddof=0) * len(X))
    score = slope.T @ inverse @ rows.sum(axis=0)
    information = slope.T @ inverse @ slope
    want = score @ np.linalg.solve(information, score) - score[0] ** 2 / information[0, 0]
    assert_allclose(infer.lm_test(fit, X, Y, hypothesis="x = 0.7").statistic, want)


def test_the_debiased_endogeneity_test_is_an_f_test():
    test = infer.endogeneity_test(IVRegressor(**SIMULATED, debiased=True).fit(X, Y), X, Y)
    assert_allclose(test.pvalue, stats.f.sf(test.statistic, 1, 297))


def stopping_short(calls):
    """Return an optimiser that ends 0.01 standard errors from the minimum in the chosen calls."""
    count = iter(range(100))

    def optimizer(fun, x0, jac):
        hessian = np.array([jac(x0 + step) - jac(x0) for step in np.eye(2)])
        best = x0 - np.linalg.solve(hessian, jac(x0))
        return best + np.array([0, 6e-4]) * (next(count) in calls)

    return optimizer


@pytest.mark.parametrize("calls, message", [([0], "in the first step"), ([1], "converge: after")])
def test_stopping_a_little_short_in_either_step_is_a_failure(calls, message):
    assert GMMEstimator(iv_moments, [0, 0], optimizer=stopping_short([])).fit(X, Y).converged_
    with pytest.warns(ConvergenceWarning, match=message):
        fit = GMMEstimator(iv_moments, [0, 0], optimizer=stopping_short(calls)).fit(X, Y)
    assert not fit.converged_
