"""
Empirical likelihood intervals and regions
==========================================

They take their shape from the data: for a skewed sample they reach further on the long side.
"""

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt

from skgmm import GELEstimator, HACCovariance
from skgmm.datasets import load_capm, load_mroz
from skgmm.inference import mean_set, profile_set
from skgmm.moments import LinearIV
from skgmm.report import RegionDisplay

sample = pd.DataFrame(np.random.default_rng(0).lognormal(size=(40, 2)), columns=["first", "second"])
print(f"mean {sample['first'].mean():.3f}")
print(mean_set(sample["first"]))
RegionDisplay([mean_set(sample, test=test, n_points=60) for test in ("wald", "lr")]).plot()

# %%
# For dependent data, the moments are smoothed.
print(mean_set(load_capm()["rcon"], covariance=HACCovariance("bartlett")))

# %%
# In a model, any of the three specification tests can be inverted. Errors that stay valid if the
# model is wrong are one argument away.
women = load_mroz().dropna()
el = GELEstimator(LinearIV(formula="lwage ~ exper + [educ ~ motheduc + fatheduc + huseduc]"))
for test in ("lr", "lm", "j"):
    print(profile_set(el.fit(women), women, parameter="educ", test=test))
print(el.set_params(cov_type="misspecified").fit(women).conf_int().round(4))
plt.show()
