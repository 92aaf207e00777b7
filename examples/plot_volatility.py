"""
Stochastic volatility, from 24 moments
======================================

The log variance of returns follows an AR(1). The moments are absolute powers and lagged products
(Andersen and Sørensen 1996). They differ in size by orders of magnitude, which needs no
attention.
"""

import numpy as np
from matplotlib import pyplot as plt

from skgmm import GMMEstimator, HACCovariance
from skgmm.datasets import make_stochastic_volatility
from skgmm.report import ProfileDisplay

returns = make_stochastic_volatility(4000, omega=-0.736, beta=0.9, sigma=0.363, random_state=0)
powers, lags = np.arange(1, 5), np.arange(1, 11)

# What does not depend on the parameters is computed once.
size = returns.abs().to_numpy()
pairs = np.column_stack([size[10:] * size[10 - lag : -lag] for lag in lags])
observed = np.hstack([size[10:, None] ** powers, pairs, pairs**2])


def volatility(theta, observed):
    omega, beta, sigma = theta
    mean, variance = omega / (1 - beta), sigma**2 / (1 - beta**2)
    normal = np.array([np.sqrt(2 / np.pi), 1, np.sqrt(8 / np.pi), 3])
    single = normal * np.exp(powers * mean / 2 + powers**2 * variance / 8)
    joint = [single[r - 1] ** 2 * np.exp(r**2 * beta**lags * variance / 4) for r in (1, 2)]
    return observed - np.concatenate([single, *joint])


gmm = GMMEstimator(
    volatility,
    {"omega": 0, "beta": 0.5, "sigma": 0.5},
    method="iterated",
    bounds={"beta": (0, 0.999), "sigma": (0, None)},
    covariance=HACCovariance("bartlett", bandwidth_weights="unit_free"),
).fit(observed)
print(gmm.summary())

_, (left, right) = plt.subplots(1, 2, figsize=(10, 3.5), layout="constrained")
returns.plot(ax=left, linewidth=0.4, xlabel="Period", ylabel="Return")
ProfileDisplay.from_estimator(
    gmm, observed, parameter="beta", values=np.linspace(0.8, 0.995, 25), ax=right
)
plt.show()
