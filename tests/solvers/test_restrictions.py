"""Bounds and constraints against the same model with the restriction substituted in."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from skgmm import GELEstimator, GMMEstimator
from skgmm.covariance import RobustCovariance
from skgmm.moments import LinearIV
from tests.helpers import CONSUMPTION, assert_same, linear
from tests.problems import CASES, normal

SAMPLE = CASES["normal"].data
METHODS = ["onestep", "twostep", "iterated", "cue", "el", "etel"]


def fit(method, moments, start, **options):
    kind = GELEstimator if method in ("el", "etel") else GMMEstimator
    return kind(moments, start, method=method, **options).fit(SAMPLE)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "constraints, sigma",
    [
        ("mu = 2 * sigma", lambda mu: mu / 2),
        (optimize.LinearConstraint([[1, -2]], 0, 0), lambda mu: mu / 2),
        ("sigma^2 = mu", np.sqrt),
        (optimize.NonlinearConstraint(lambda t: t[0] * t[1], 8, 8), lambda mu: 8 / mu),
        ([{"type": "eq", "fun": lambda t: t[0] * t[1] - 8}], lambda mu: 8 / mu),
    ],
)
def test_an_equality_is_a_substitution(method, constraints, sigma):
    tied = fit(method, normal, {"mu": 3, "sigma": 1}, constraints=constraints, debiased=True)
    substituted = fit(method, lambda t, x: normal([t[0], sigma(t[0])], x), {"mu": 3}, debiased=True)
    assert_same(tied, substituted, 1e-4, ["mu"])
    assert_allclose(tied.params_["sigma"], sigma(tied.params_["mu"]))
    assert tied.j_test_.df == 2


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "inequality, equality",
    [
        ({"bounds": {"sigma": (None, 1.8)}}, "sigma = 1.8"),
        ({"bounds": optimize.Bounds([0, 0], [9, 1.8])}, "sigma = 1.8"),
        ({"constraints": "mu + sigma <= 5.7, sigma >= 0"}, "mu + sigma = 5.7"),
        ({"constraints": "1 <= mu * sigma <= 7"}, "mu * sigma = 7"),
    ],
)
def test_a_binding_inequality_is_an_equality_and_is_flagged(method, inequality, equality):
    bounded = fit(method, normal, {"mu": 3, "sigma": 1}, **inequality)
    tied = fit(method, normal, {"mu": 3, "sigma": 1}, constraints=equality)
    assert_allclose(bounded.params_, tied.params_, rtol=1e-5)
    assert bounded.converged_
    assert "on a bound" in str(bounded.summary())


@pytest.mark.parametrize("method", METHODS)
def test_a_slack_inequality_changes_nothing(method):
    bounded = fit(
        method,
        normal,
        {"mu": 3, "sigma": 1},
        bounds=[(0, 10), (1, None)],
        constraints="mu >= sigma",
    )
    assert_same(bounded, fit(method, normal, [3, 1]), 1e-4)
    assert "on a bound" not in str(bounded.summary())


def test_the_function_is_never_called_outside_its_bounds():
    def moments(theta, x):
        assert 0 <= theta[1] <= 1.8
        return normal(theta, x)

    for method in METHODS:
        assert fit(method, moments, [3, 1], bounds=[(None, None), (0, 1.8)]).params_.iloc[
            1
        ] == pytest.approx(1.8)


@pytest.mark.parametrize("method", ["twostep", "cue", "el"])
def test_constraints_on_a_linear_model(consumption, method):
    X, y = consumption
    tied = linear(method, CONSUMPTION, constraints="gy + r3 = 0.4").fit(X, y)
    roles = CONSUMPTION | {"endogenous": ["gy"], "exogenous": []}
    substituted = linear(method, roles).fit(X.assign(gy=X["gy"] - X["r3"]), y - 0.4 * X["r3"])
    assert_same(tied, substituted, names=["intercept", "gy"])
    bounded = linear(method, CONSUMPTION, constraints="gy + r3 <= 0.4", bounds={"r3": (-1, 1)}).fit(
        X, y
    )
    assert_allclose(bounded.params_, tied.params_, atol=1e-6)


@pytest.mark.parametrize(
    "restriction", [{"constraints": "mu = 4, sigma = 2"}, {"bounds": [(4, 4), (2, 2)]}]
)
@pytest.mark.parametrize("method", ["onestep", "twostep", "iterated", "cue", "eel"])
def test_fixing_every_parameter_evaluates_the_model(method, restriction):
    kind = GELEstimator if method == "eel" else GMMEstimator
    found = kind(
        normal,
        {"mu": 3, "sigma": 1},
        method=method,
        covariance=RobustCovariance(center=False),
        **restriction,
    ).fit(SAMPLE)
    rows = normal([4, 2], SAMPLE)
    assert_allclose(
        found.j_test_.statistic, rows.sum(0) @ np.linalg.solve(rows.T @ rows, rows.sum(0))
    )
    assert (found.params_.tolist(), found.std_errors_.tolist(), found.j_test_.df) == (
        [4, 2],
        [0, 0],
        3,
    )
    assert "fixed" in str(found.summary())


def test_a_bound_on_a_just_identified_model_uses_the_efficient_weight(mroz):
    X, y = mroz
    model = LinearIV(exogenous=["educ", "exper"])
    bounded = GMMEstimator(model, bounds={"educ": (None, 0.05)}).fit(X, y)
    assert_allclose(
        bounded.params_, GMMEstimator(model, constraints="educ = 0.05").fit(X, y).params_
    )


@pytest.mark.parametrize(
    "options, message",
    [
        ({"constraints": "mu = 1, mu = 2"}, "repeat or contradict"),
        ({"constraints": "mu >= 2, mu <= 1"}, "contradict"),
        ({"constraints": "mu = 7", "bounds": {"mu": (0, 5)}}, "contradict"),
        ({"constraints": "nu = 1"}, "nu"),
        ({"constraints": "mu + sigma"}, "needs one of"),
        ({"bounds": {"mu": (5, 6)}}, "outside the bounds"),
        ({"bounds": {"mu": (6, 5)}}, "low <= high"),
        ({"bounds": [(0, 9)]}, "one entry for each"),
        ({"bounds": [(0, 9)] * 2, "optimizer": "BFGS"}, "cannot keep to bounds"),
    ],
)
def test_wrong_restrictions_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        fit("twostep", normal, {"mu": 3, "sigma": 1}, **options)
