"""
Fixed effects and Arellano-Bond
===============================

Employment in UK firms. With a lagged outcome and few periods, pooled OLS is biased towards
persistence and fixed effects away from it. GMM on differences is consistent, but far less precise.
"""

import numpy as np
from matplotlib import pyplot as plt

from skgmm import GMMEstimator, IVRegressor, compare
from skgmm.covariance import ClusterCovariance
from skgmm.datasets import load_empluk
from skgmm.moments import DynamicPanel
from skgmm.preprocessing import Lags
from skgmm.report import CoefficientDisplay

data = load_empluk()
logged = ["emp", "wage", "capital", "output"]
data[logged] = np.log(data[logged])

# %%
# Table 4, column (b) of Arellano and Bond (1991), with Windmeijer's standard errors.
controls = {"wage": [0, 1], "capital": [0], "output": [0, 1]}
model = DynamicPanel("firm", "year", outcome="emp", lags=2, exogenous=controls, time_effects=True)
gmm = GMMEstimator(model, cov_type="windmeijer").fit(data)
print(gmm.summary())

# %%
lagged = Lags(logged, 2, time="year", entity="firm").fit_transform(data)
terms = ["emp.L1", "emp.L2", "wage", "wage.L1", "capital", "output", "output.L1"]
options = {"exogenous": terms, "covariance": ClusterCovariance("firm"), "missing": "drop"}
fits = {
    name: IVRegressor(absorb=effects, **options).fit(lagged, lagged["emp"])
    for name, effects in {"pooled": "year", "fixed effects": ["firm", "year"]}.items()
}
fits["Arellano-Bond"] = gmm
print(compare(fits, parameters=terms, digits=3))
CoefficientDisplay.from_estimator(fits, parameters=terms)
plt.show()
