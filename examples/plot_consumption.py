"""
The consumption function and its tests
======================================

Under the permanent income hypothesis, consumption growth responds neither to predictable income
growth nor to the interest rate (Campbell and Mankiw 1990).
"""

from matplotlib import pyplot as plt

from skgmm import GMMEstimator, compare
from skgmm.covariance import RobustCovariance
from skgmm.datasets import load_consumption
from skgmm.inference import c_test, endogeneity_test, lm_test, lr_test
from skgmm.moments import LinearIV
from skgmm.report import RegionDisplay

data = load_consumption().dropna()
data[["r3", "r3_1"]] /= 100

# %%
# These are the settings of table 1.2 of Zivot and Wang.
model = LinearIV(formula="gc ~ [gy + r3 ~ gc_1 + gy_1 + r3_1]")
options = {
    "covariance": RobustCovariance(center=False),
    "initial_weight": "identity",
    "debiased": True,
}
methods = ["twostep", "iterated", "cue", "onestep"]
fits = {method: GMMEstimator(model, method=method, **options).fit(data) for method in methods}
print(compare(fits, digits=3))

# %%
# The hypothesis, three ways. The summary's note on the first stage is a reason for caution.
gmm, hypothesis = fits["iterated"], "gy = 0, r3 = 0"
print(gmm.summary())
print(gmm.wald_test(hypothesis))
print(lr_test(gmm, data, hypothesis=hypothesis))
print(lm_test(gmm, data, hypothesis=hypothesis))
RegionDisplay.from_estimator(gmm, data, parameters=["gy", "r3"], tests="wald")

# %%
# Could the interest rate be treated as exogenous?
print(endogeneity_test(gmm, data, columns="r3"))
larger = LinearIV(formula="gc ~ r3 + [gy ~ gc_1 + gy_1 + r3_1]")
print(c_test(GMMEstimator(larger, method="iterated", **options).fit(data), data, moments="r3"))
plt.show()
