"""
The CAPM, as a system and as a discount factor
==============================================
"""

from matplotlib import pyplot as plt

from skgmm import GMMEstimator, HACCovariance
from skgmm.datasets import load_capm
from skgmm.report import CoefficientDisplay

data = load_capm()
industries = ["rfood", "rdur", "rcon"]
hac = HACCovariance("bartlett")

# %%
# A y of several columns is a system. Under the CAPM, every intercept is zero.
system = GMMEstimator(covariance=hac).fit(data[["rmrf"]], data[industries])
no_alphas = " = ".join(f"{name}:intercept" for name in industries) + " = 0"
print(system.summary())
print(system.wald_test(no_alphas))
CoefficientDisplay.from_estimator(system)

# %%
# Imposing that leaves three moments to spare, and J tests the same thing.
restricted = GMMEstimator(covariance=hac, constraints=no_alphas)
print(restricted.fit(data[["rmrf"]], data[industries]).j_test_)

# %%
# Equivalently, a discount factor that is linear in the market prices every gross return at 1.
gross = 1 + data[["rmrf", *industries]].add(data["rf"], axis=0) / 100


def pricing_errors(theta, gross):
    return gross.mul(theta[0] + theta[1] * gross["rmrf"], axis=0) - 1


print(GMMEstimator(pricing_errors, {"a": 0, "b": 0}, covariance=hac).fit(gross).summary())
plt.show()
