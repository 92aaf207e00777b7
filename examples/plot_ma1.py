"""
An MA(1), right and misspecified
================================

Four moments for three parameters. Fitted to an AR(1), the estimates still look reasonable, and
only the J test and the normalized moments give the model away.
"""

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt

from skgmm import GMMEstimator, HACCovariance, compare
from skgmm.datasets import make_arma
from skgmm.inference import normalized_moments
from skgmm.report import MomentDisplay


def ma1(theta, series):
    mu, psi, variance = theta
    y = np.asarray(series)
    now = y[2:]
    return pd.DataFrame(
        {
            "mean": now - mu,
            "square": now**2 - mu**2 - variance * (1 + psi**2),
            "lag 1": now * y[1:-1] - mu**2 - variance * psi,
            "lag 2": now * y[:-2] - mu**2,
        }
    )


samples = {
    "MA(1) data": make_arma(500, ma=[0.5], random_state=0),
    "AR(1) data": make_arma(500, ar=[0.5], random_state=0),
}
start, hac = {"mu": 0, "psi": 0.5, "variance": 1}, HACCovariance("bartlett", 4)
options = {"covariance": hac, "bounds": {"psi": (-1, 1)}}  # psi and 1 / psi fit equally well
fits = {name: GMMEstimator(ma1, start, **options).fit(y) for name, y in samples.items()}
print(compare(fits))

# %%
# With a single spare moment, every t-ratio is about the square root of J.
print(normalized_moments(fits["AR(1) data"]).round(3))
_, axes = plt.subplots(1, 2, figsize=(9, 3), sharex=True, layout="constrained")
for ax, (name, fit) in zip(axes, fits.items(), strict=True):
    MomentDisplay.from_estimator(fit, ax=ax).ax_.set_title(name)
plt.show()
