"""
Tuning the kernel and the bandwidth
===================================

The score asks whether the covariance describes the slow variation of held-out moments. The folds
must be contiguous, as they are by default.
"""

import pandas as pd
from matplotlib import pyplot as plt
from sklearn.model_selection import GridSearchCV

from skgmm import HACCovariance, IVRegressor
from skgmm.datasets import make_linear_iv
from skgmm.report import BandwidthDisplay

X, y = make_linear_iv(2000, autocorrelation=0.8, random_state=0)
iv = IVRegressor(
    endogenous="x", instruments=["z0", "z1", "z2"], method="twostep", covariance=HACCovariance()
)
grid = {
    "covariance__kernel": ["bartlett", "parzen", "quadratic_spectral"],
    "covariance__bandwidth": [2, 4, 8, 16, 32, 64, 128, 256],
}
search = GridSearchCV(iv, grid).fit(X, y)
print(search.best_estimator_.summary())

# %%
# Too short a bandwidth understates the standard errors; too long a one makes them noisy.
results = pd.DataFrame(search.cv_results_["params"]).assign(
    score=search.cv_results_["mean_test_score"]
)
_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for kernel, rows in results.groupby("covariance__kernel"):
    left.semilogx(rows["covariance__bandwidth"], rows["score"], marker="o", label=kernel, base=2)
left.xaxis.set_major_formatter("{x:g}")
left.set(xlabel="Bandwidth", ylabel="Held-out score")
left.legend()
BandwidthDisplay.from_estimator(search, X, y, ax=right)
plt.show()
