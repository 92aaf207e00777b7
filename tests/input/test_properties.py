"""Invariances, on random problems."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from skgmm import datasets
from skgmm._data.expressions import parse
from tests.helpers import METHODS, SIMULATED, assert_same, linear

seeds, methods = st.integers(0, 10**6), st.sampled_from(METHODS)


def draw(seed):
    return *datasets.make_linear_iv(
        120, strength=0.8, heteroskedastic=True, random_state=seed
    ), np.random.default_rng(seed)


@given(seeds, methods, st.lists(st.integers(-10, 10), min_size=5, max_size=5))
def test_units(seed, method, exponents):
    X, y, _ = draw(seed)
    units = 10.0 ** np.array(exponents)
    fit, want = (
        linear(method, SIMULATED).fit(X * units[:4], y * units[4]),
        linear(method, SIMULATED).fit(X, y),
    )
    back = np.array([1, units[0]]) / units[4]
    assert_allclose(
        [fit.params_ * back, fit.std_errors_ * back], [want.params_, want.std_errors_], atol=1e-6
    )
    assert_allclose(fit.j_test_.statistic, want.j_test_.statistic, rtol=1e-5)


@given(seeds, methods)
def test_the_order_of_rows_and_columns(seed, method):
    X, y, rng = draw(seed)
    rows, roles = (
        rng.permutation(120),
        SIMULATED | {"instruments": rng.permutation(["z0", "z1", "z2"])},
    )
    fit = linear(method, roles).fit(X.iloc[rows, rng.permutation(4)], y.iloc[rows])
    assert_same(fit, linear(method, SIMULATED).fit(X, y))


@given(seeds, methods)
def test_recombining_the_instruments(seed, method):
    X, y, rng = draw(seed)
    mixed = X.copy()
    mixed[["z0", "z1", "z2"]] = X[["z0", "z1", "z2"]].to_numpy() @ rng.normal(
        size=(3, 3)
    ) + rng.normal(size=3)
    fit, want = linear(method, SIMULATED).fit(mixed, y), linear(method, SIMULATED).fit(X, y)
    assert_same(fit, want)
    assert_allclose(fit.first_stage_, want.first_stage_, rtol=1e-6)


@given(seeds, methods)
def test_frequency_weights(seed, method):
    X, y, rng = draw(seed)
    counts = rng.integers(5, size=120)
    fit = linear(method, SIMULATED, weight_type="frequency").fit(X, y, sample_weight=counts)
    assert_same(fit, linear(method, SIMULATED).fit(X.loc[X.index.repeat(counts)], y.repeat(counts)))


NAMES = [
    "a",
    "a b",
    "wage.L1",
    "wage",
    "WMK:intercept",
    "I(x ** 2)",
    "C(g)[T.2]",
    "1",
    "log",
    "x-y",
    "é",
]
PIECES = [*NAMES, *"+-*/^()=<>,;` .", "**", "1e5", "0", "exp(", "__import__('os')"]


@settings(max_examples=400)
@given(st.one_of(st.text(), st.lists(st.sampled_from(PIECES)).map("".join)))
def test_the_parser_gives_a_result_or_a_value_error(text):
    try:
        statements = parse(text, NAMES)
    except ValueError:
        return
    assert all(s.expression(np.ones(len(NAMES)))[1].shape == (len(NAMES),) for s in statements)


@pytest.mark.parametrize(
    "text, function",
    [
        ("a b - a", lambda t: t[1] - t[0]),
        ("wage.L1/(1 - wage) = 2", lambda t: t[2] / (1 - t[3]) - 2),
        ("WMK:intercept <= -I(x ** 2)^2", lambda t: -(t[5] ** 2) - t[4]),
        ("2^-C(g)[T.2] * `1` >= 1", lambda t: 2 ** -t[6] * t[7] - 1),
        (
            "log(log) + sqrt(x-y) - exp(é) ** a",
            lambda t: np.log(t[8]) + np.sqrt(t[9]) - np.exp(t[10]) ** t[0],
        ),
        ("a - a b - wage / a / 2", lambda t: t[0] - t[1] - t[3] / t[0] / 2),
    ],
)
def test_the_parser_reads_names_and_precedence(text, function):
    theta = np.linspace(0.3, 1.9, len(NAMES))
    value, gradient = parse(text, NAMES)[0].expression(theta)
    assert_allclose(value, function(theta))
    assert_allclose(
        gradient, [function(theta + 1e-20j * e).imag / 1e-20 for e in np.eye(len(NAMES))]
    )


@pytest.mark.parametrize(
    "text",
    ["", "a =", "a = 1 2", "ab = 0", "wage.L2 = 0", "(" * 5000 + "a", "-" * 5000 + "a", "1 = 1"],
)
def test_the_parser_refuses_nonsense(text):
    with pytest.raises(ValueError, match=r"Cannot read|no parameter"):
        parse(text, NAMES)
