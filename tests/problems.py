"""The nonlinear examples of Chaussé (2010) and of Zivot and Wang, with their starting values."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import stats

from skgmm import HACCovariance, datasets
from skgmm.moments import stable_characteristic_function

TAU = np.linspace(1, 5, 10)
LAGS = np.arange(1, 11)


def normal(theta, x):
    mu, sigma = theta
    return np.column_stack([mu - x, sigma**2 - (x - mu) ** 2, x**3 - mu * (mu**2 + 3 * sigma**2)])


def stable(theta, waves):
    expected = stable_characteristic_function(TAU, *theta)
    return waves - np.concatenate([expected.imag, expected.real])


def student(theta, y):
    (df,) = theta
    return np.column_stack([y**2 - df / (df - 2), y**4 - 3 * df**2 / ((df - 2) * (df - 4))])


def ma1(theta, y):
    mu, psi, variance = theta
    now = y[2:]
    products = np.column_stack([now, now**2, now * y[1:-1], now * y[:-2]])
    return products - [mu, mu**2 + variance * (1 + psi**2), mu**2 + variance * psi, mu**2]


def volatility(theta, products):
    omega, beta, sigma = theta
    mean, variance = omega / (1 - beta), sigma**2 / (1 - beta**2)
    r = np.arange(1, 5)
    power = np.exp(r * mean / 2 + r**2 * variance / 8)
    root = np.sqrt(2 / np.pi)
    expected = [
        np.array([root, 1, 2 * root, 3]) * power,
        (root * power[0]) ** 2 * np.exp(beta**LAGS * variance / 4),
        power[1] ** 2 * np.exp(beta**LAGS * variance),
    ]
    return products - np.concatenate(expected)


def ckls(theta, r):
    alpha, beta, sigma, gamma = theta
    level = r[:-1]
    error = np.diff(r) - (alpha + beta * level) / 12
    excess = error**2 - sigma**2 * level ** (2 * gamma) / 12
    return np.column_stack([error, error * level, excess, excess * level])


def cir(theta, r):
    return ckls([*theta, 0.5], r)


def euler(theta, data):
    returns, rf, growth = data[:, :10], data[:, 10], data[:, 11]
    sdf = theta[0] * growth ** -theta[1]
    return np.column_stack([sdf * (1 + rf) - 1, sdf[:, None] * (returns - rf[:, None])])


def sdf(theta, gross):
    return (theta[0] + theta[1] * gross[:, :1]) * gross[:, 1:] - 1


@dataclass(frozen=True)
class Case:
    moments: Callable
    data: np.ndarray
    start: list
    box: list  # where scattered starts are drawn
    options: dict = field(default_factory=dict)

    def scattered(self, count, seed=0):
        return np.random.default_rng(seed).uniform(*np.transpose(self.box), (count, len(self.box)))


def _cases():
    rng = np.random.default_rng(0)
    draws = stats.levy_stable.rvs(1.5, 0.5, size=500, random_state=rng)
    waves = np.hstack([np.sin(np.outer(draws, TAU)), np.cos(np.outer(draws, TAU))])
    y = np.abs(datasets.make_stochastic_volatility(2000, random_state=0).to_numpy())
    pairs = np.column_stack([y[10:] * y[10 - j : -j] for j in LAGS])
    products = np.hstack([y[10:, None] ** np.arange(1, 5), pairs, pairs**2])
    rates = datasets.load_interest_rates().loc["1964-06":"1989-11", "r1"].to_numpy() / 100
    capm = datasets.load_capm()
    gross = 1 + capm[["rmrf", "rfood", "rdur", "rcon"]].add(capm["rf"], axis=0).to_numpy() / 100
    hac = {"covariance": HACCovariance("bartlett", 5)}
    return {
        "normal": Case(normal, rng.normal(4, 2, 200), [0, 0], [(-5, 10), (0, 8)]),
        "stable": Case(
            stable,
            waves,
            [2, 0, draws.std() / np.sqrt(2), 0],
            [(1.1, 2), (-1, 1), (0.2, 3), (-1, 1)],
            {"bounds": [(0, 2), (-1, 1), (0, None), (None, None)]},
        ),
        "student": Case(student, rng.standard_t(10, 250), [15], [(4.1, 60)]),
        "ma1": Case(
            ma1,
            datasets.make_arma(250, ma=[0.5], random_state=1).to_numpy(),
            [0, 0.5, 1],
            [(-2, 2), (-0.9, 0.9), (0.1, 5)],
            hac,
        ),
        "volatility": Case(
            volatility, products, [0, 0.5, 0.5], [(-2, 0), (0.3, 0.98), (0.1, 1)], hac
        ),
        "ckls": Case(
            ckls, rates, [0.06, -0.5, 1, 1], [(-0.2, 0.2), (-2, 1), (0.1, 3), (0, 2.5)], hac
        ),
        "cir": Case(cir, rates, [0.06, -0.5, 1], [(-0.2, 0.2), (-2, 1), (0.01, 3)], hac),
        "euler": Case(euler, datasets.load_pricing().to_numpy(), [1, 5], [(0.5, 1.5), (0, 200)]),
        "sdf": Case(sdf, gross, [0, 0], [(-10, 10), (-10, 10)]),
    }


CASES = _cases()
