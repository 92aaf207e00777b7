"""
An ARMA process: five kernels, and smoothed EL
==============================================

The errors of an ARMA(2, 2) are correlated over two periods, so lags three to six are instruments
for the two autoregressive terms, and the moments need a HAC covariance.
"""

from matplotlib import pyplot as plt

from skgmm import GELEstimator, GMMEstimator, HACCovariance, compare
from skgmm.datasets import make_arma
from skgmm.moments import LinearIV
from skgmm.preprocessing import Lags
from skgmm.report import KernelDisplay, ResidualDisplay

series = make_arma(400, ar=[1.4, -0.6], ma=[0.6, -0.3], random_state=0)
X = Lags(lags=6).fit_transform(series.to_frame()).dropna()
y = X.pop("y")
model = LinearIV(endogenous=["y.L1", "y.L2"], instruments=slice("y.L3", "y.L6"))

kernels = ["truncated", "bartlett", "parzen", "tukey_hanning", "quadratic_spectral"]
fits = {
    kernel: GMMEstimator(model, covariance=HACCovariance(kernel)).fit(X, y) for kernel in kernels
}
print(compare(fits))

# %%
# Each kernel at its own automatic bandwidth.
ax = plt.figure(layout="constrained").gca()
for fit in fits.values():
    KernelDisplay.from_estimator(fit, max_lag=10, ax=ax)

# %%
# Given a HAC covariance, GEL smooths the moments with the window that belongs to the kernel.
el = GELEstimator(model, covariance=HACCovariance("bartlett", 5)).fit(X, y)
print(el.summary())

_, axes = plt.subplots(1, 3, figsize=(12, 3.5), layout="constrained")
for kind, ax in zip(["residuals", "qq", "fitted"], axes, strict=True):
    ResidualDisplay.from_estimator(el, X, y, kind=kind, ax=ax)
plt.show()
