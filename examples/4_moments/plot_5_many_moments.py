"""
Are more moments always better?
===============================

Each valid moment can only lower the variance in a large sample. In a real one, the bias of GMM
grows with their number, and that of generalized empirical likelihood (GEL) does not (Imbens 2002,
section 5). Here one instrument is strong, and the rest are valid but useless.
"""

import pandas as pd
from matplotlib import pyplot as plt

from skgmm import GELEstimator, GMMEstimator
from skgmm.datasets import make_linear_iv
from skgmm.moments import LinearIV

rows = []
for seed in range(100):
    X, y = make_linear_iv(400, n_instruments=20, strength=[0.5] + [0] * 19, random_state=seed)
    for count in (2, 5, 10, 20):
        model = LinearIV(endogenous="x", instruments=slice(1, count + 1), exogenous=[])
        estimators = {"two-step GMM": GMMEstimator(model), "EL": GELEstimator(model)}
        errors = {name: own.fit(X, y).params_["x"] - 1 for name, own in estimators.items()}
        rows.append({"instruments": count} | errors)

ax = plt.figure(layout="constrained").gca()
pd.DataFrame(rows).groupby("instruments").median().plot(ax=ax, marker="o", xticks=[2, 5, 10, 20])
ax.axhline(0, color="k", linestyle="--", label="no bias")
ax.set(xlabel="Instruments", ylabel="Median bias, in 100 samples")
ax.legend()
plt.show()

# %%
# With twenty instruments, the bias of GMM is about one standard error. Empirical likelihood stays
# near zero. With many moments, prefer GEL, the CUE or LIML, or let a search leave some out.
