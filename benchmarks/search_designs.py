"""Searches with a known truth. Each design maps a random generator to one search."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from sklearn.model_selection import GroupKFold, TimeSeriesSplit

from skgmm import ClusterCovariance, GMMEstimator, HACCovariance, IVRegressor, datasets
from skgmm.moments import DynamicPanel, LinearSystem, NonlinearIV

Random = np.random.Generator


@dataclass
class Search:
    estimator: Any
    grid: Any
    X: pd.DataFrame
    y: Any = None
    parameter: str = "x"
    truth: float = 1.0
    cv: Any = 5
    groups: Any = None


def z(*numbers: int) -> list[str]:
    return [f"z{k}" for k in numbers]


def iv(**options: Any) -> IVRegressor:
    return IVRegressor(**{"endogenous": "x", "exogenous": []} | options)


def linear(random: Random, n: int, **options: Any) -> tuple[pd.DataFrame, pd.Series]:
    return datasets.make_linear_iv(n, **options, random_state=random)


def persistent(random: Random, root: float, n: int) -> np.ndarray:
    return lfilter([np.sqrt(1 - root**2)], [1, -root], random.normal(size=n + 100))[100:]


FOUR = {"instruments": [z(0), z(0, 1), z(0, 1, 2), z(0, 1, 2, 3), z(3), z(0, 3)]}


def invalid_instrument(random: Random) -> Search:
    data = linear(random, 1500, n_instruments=4, strength=0.3, invalid=[0, 0, 0, 0.3])
    return Search(iv(), FOUR, *data)


def invalid_instrument_clusters(random: Random) -> Search:
    groups = np.arange(1500) // 15
    options = {"n_instruments": 4, "strength": 0.4, "invalid": [0, 0, 0, 0.4]}
    parts = zip(linear(random, 1500, **options), linear(random, 100, **options), strict=True)
    X, y = (own + shared.take(groups).set_axis(own.index) for own, shared in parts)
    estimator = iv(covariance=ClusterCovariance("g"))
    return Search(estimator, FOUR, X.assign(g=groups), y, cv=GroupKFold(5), groups=groups)


def strong_or_useless(random: Random) -> Search:
    data = linear(random, 800, n_instruments=4, strength=[0, 0, 0, 0.7])
    return Search(iv(), {"instruments": [z(0, 1, 2), z(3), z(0, 1, 2, 3)]}, *data)


def many_irrelevant(random: Random) -> Search:
    data = linear(random, 400, n_instruments=30, strength=[0.2] * 3 + [0] * 27, endogeneity=0.8)
    return Search(iv(), {"instruments": [z(*range(k)) for k in (1, 3, 6, 15, 30)]}, *data)


def method_with_many_instruments(random: Random) -> Search:
    data = linear(random, 600, n_instruments=25, strength=0.08, endogeneity=0.7)
    return Search(iv(instruments=z(*range(25))), {"method": ["2sls", "fuller", "twostep"]}, *data)


def two_endogenous(random: Random) -> Search:
    """Instruments 0 to 2 move x, 3 and 4 move the other column, and 5 is invalid."""
    Z, u = random.normal(size=(1000, 6)), random.normal(size=1000)
    slopes = np.array([[0.5, 0.5, 0.4, 0, 0, 0.4], [0.1, 0.1, 0.1, 0.5, 0.5, 0]])
    x = Z @ slopes.T + 0.6 * u[:, None] + random.normal(size=(1000, 2))
    X = pd.DataFrame(np.c_[Z, x], columns=[*z(*range(6)), "x", "other"])
    sets = [z(0, 1, 2), z(0, 3), z(0, 1, 2, 3, 4), z(*range(6)), z(3, 4, 5)]
    y = x @ [1, -1] + u + 0.3 * Z[:, 5]
    return Search(iv(endogenous=["x", "other"]), {"instruments": sets}, X, y)


def supply_and_demand(random: Random) -> Search:
    """Costs 0 and 1 shift supply, and income 2 demand. Column 3 shifts both, and 4 nothing."""
    Z, (demand, supply) = random.normal(size=(800, 5)), random.normal(size=(2, 800))
    demand = demand + 0.8 * Z[:, 2] + 0.5 * Z[:, 3]
    supply = supply - Z[:, [0, 1, 3]].sum(axis=1) * 0.6
    price = (demand - supply) / 2
    X = pd.DataFrame(Z, columns=z(*range(5))).assign(price=price, quantity=demand - price)
    systems = [
        {
            "demand": f"quantity ~ z2 + [price ~ {costs}]",
            "supply": "quantity ~ z0 + z1 + z3 + [price ~ z2]",
        }
        for costs in ("z0", "z0 + z1", "z0 + z1 + z3", "z4", "z3 + z4")
    ]
    grid = {"moments__equations": systems}
    return Search(GMMEstimator(LinearSystem()), grid, X, parameter="demand:price", truth=-1.0)


def euler_residual(theta: np.ndarray, X: np.ndarray) -> np.ndarray:
    return theta[0] * np.exp(X[:, 1] - theta[1] * X[:, 0]) - 1


def euler_equation(random: Random) -> Search:
    """The pricing error is MA(1), as time aggregation makes it, so the first lag is invalid."""
    shocks = 0.01 * random.normal(size=(2, 605))
    growth = 0.02 * persistent(random, 0.8, 605) + shocks[0]
    error = lfilter([1, 0.6], [1], shocks[1] - 2 * shocks[0])
    returns = 2 * growth + error - np.log(0.98) - 1.36 * 5e-4 / 2
    lags = [np.roll(series, k) for k in (1, 2, 3) for series in (growth, returns)]
    X = np.column_stack([growth, returns, *lags])[5:]
    model = NonlinearIV(euler_residual, exogenous=[])
    estimator = GMMEstimator(model, {"beta": 1, "gamma": 1}, covariance=HACCovariance())
    grid = {
        "moments__instruments": [[2, 3], [4, 5], [4, 5, 6, 7]],
        "covariance__kernel": ["bartlett", "quadratic_spectral"],
        "covariance__bandwidth": [3, 40],
    }
    return Search(estimator, grid, X, parameter="gamma", truth=2.0)


def sets_of_controls(random: Random) -> Search:
    """One control is needed for validity, one explains y, and one only drains the instruments."""
    X, y = linear(random, 1000, strength=0.3)
    needed, helpful, noise = random.normal(size=(3, 1000))
    X = X.assign(needed=needed, helpful=helpful, drain=X["z1"] + X["z2"] + 0.3 * noise)
    X["z0"] += needed
    y = y + 0.6 * needed + 2 * helpful
    sets = [[], ["needed"], ["helpful"], ["needed", "helpful"], ["needed", "helpful", "drain"]]
    return Search(iv(instruments=z(0, 1, 2)), {"exogenous": sets}, X, y)


def time_series_split(random: Random) -> Search:
    options = {"strength": 0.5, "invalid": [0, 0, 0, 0.5], "autocorrelation": 0.6}
    data = linear(random, 1200, n_instruments=4, **options)
    estimator = iv(method="twostep", covariance=HACCovariance("bartlett"))
    grid = FOUR | {"covariance__bandwidth": [1, 10]}
    return Search(estimator, grid, *data, cv=TimeSeriesSplit(4))


def bandwidth(random: Random) -> Search:
    X, y = linear(random, 800, autocorrelation=0.7)
    X = X.join(pd.DataFrame(random.normal(size=(800, 6))).add_prefix("w"))
    estimator = iv(instruments=z(0, 1, 2), exogenous="rest", covariance=HACCovariance("bartlett"))
    return Search(estimator, {"covariance__bandwidth": [1, 2, 5, 12, 30, 150]}, X, y)


def panel_lags(random: Random) -> Search:
    data = datasets.make_dynamic_panel(250, 8, random_state=random)
    estimator = GMMEstimator(DynamicPanel("entity", "time", outcome="y"), cov_type="windmeijer")
    grid = {
        "moments__instrument_lags": [(2, 2), (2, None), (4, None)],
        "moments__system": [False, True],
    }
    options = {"cv": GroupKFold(5), "groups": data["entity"]}
    return Search(estimator, grid, data, parameter="y.L1", truth=0.5, **options)


def slightly_invalid(random: Random) -> Search:
    data = linear(random, 1500, n_instruments=4, strength=0.3, invalid=[0, 0, 0, 0.1])
    return Search(iv(), FOUR, *data)


def wrong_in_the_same_way(random: Random) -> Search:
    data = linear(random, 1500, n_instruments=4, strength=0.3, invalid=[0.15, 0.15, 0.15, 0])
    return Search(iv(), FOUR, *data)


def bad_control(random: Random) -> Search:
    """The control is an effect of y, and so explains it very well."""
    X, y = linear(random, 1000, strength=0.4)
    X["effect"] = y - X["x"] / 2 + 0.7 * random.normal(size=1000)
    return Search(iv(instruments=z(0, 1, 2)), {"exogenous": [[], ["effect"]]}, X, y)


DESIGNS: dict[str, Callable[[Random], Search]] = {
    "an invalid instrument": invalid_instrument,
    "an invalid instrument, clusters": invalid_instrument_clusters,
    "one strong or three useless": strong_or_useless,
    "many irrelevant instruments": many_irrelevant,
    "the method, 25 instruments": method_with_many_instruments,
    "two endogenous columns": two_endogenous,
    "supply and demand": supply_and_demand,
    "Euler: instruments, kernel, bandwidth": euler_equation,
    "sets of controls": sets_of_controls,
    "TimeSeriesSplit": time_series_split,
    "the bandwidth": bandwidth,
    "panel: lags, and system or not": panel_lags,
    "hard: slightly invalid": slightly_invalid,
    "hard: three wrong in the same way": wrong_in_the_same_way,
    "hard: a control that y causes": bad_control,
}
