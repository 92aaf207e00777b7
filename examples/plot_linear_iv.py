"""
Linear IV, and why the better fit is the wrong line
===================================================

Carrasco's design: the true slope is 0.1, the regressor shares a shock with the error, and any
function of z is an instrument.
"""

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt

from skgmm import IVRegressor, compare
from skgmm.report import CoefficientDisplay

rng = np.random.default_rng(0)
z = rng.normal(size=2000)
error, shock = rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], size=2000).T
data = pd.DataFrame({"z": z, "w": np.exp(-(z**2)) + shock})
data["y"] = 0.1 * data["w"] + error

formula = "y ~ [w ~ z + I(z**2) + I(z**3)]"
fits = {"OLS": IVRegressor(formula="y ~ w").fit(data)}
fits |= {
    m: IVRegressor(formula=formula, method=m).fit(data)
    for m in ("2sls", "twostep", "iterated", "cue")
}
print(compare(fits))

# %%
_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
ends = pd.DataFrame({"w": [-3, 4]})
left.scatter(data["w"], data["y"], s=4, color="0.75")
left.plot(ends["w"], fits["OLS"].predict(ends), label="OLS")
left.plot(ends["w"], fits["2sls"].predict(ends), label="2SLS")
left.plot(ends["w"], 0.1 * ends["w"], "k--", label="truth")
left.set(xlabel="w", ylabel="y")
left.legend()
CoefficientDisplay.from_estimator(fits, parameters=["w"], ax=right)
plt.show()
