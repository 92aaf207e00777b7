"""
Quickstart
==========

Instrumental variables, a search over instruments, nonlinear GMM with a tuned HAC covariance, and
empirical likelihood.
"""

import numpy as np
import pandas as pd
from sklearn.model_selection import GridSearchCV, KFold

from skgmm import GELEstimator, GMMEstimator, HACCovariance, IVRegressor
from skgmm.datasets import load_mroz, load_pricing
from skgmm.moments import LinearIV

# %%
# The return to a year of schooling, with the parents' schooling as instruments.
women = load_mroz().dropna()
X, y = women.drop(columns="lwage"), women["lwage"]
roles = {"endogenous": ["educ"], "exogenous": ["exper", "expersq"]}
iv = IVRegressor(instruments=["motheduc", "fatheduc"], **roles).fit(X, y)
print(iv.summary(), end="\n\n")

# %%
# Which instruments hold up on held-out rows? Family income contains the wife's own earnings.
parents = ["motheduc", "fatheduc"]
sets = [["motheduc"], parents, [*parents, "huseduc"], [*parents, "faminc"]]
search = GridSearchCV(iv, {"instruments": sets}, cv=KFold(5, shuffle=True, random_state=0))
results = pd.DataFrame(search.fit(X, y).cv_results_)
print(results[["param_instruments", "mean_test_score"]].to_string(index=False), end="\n\n")


# %%
# An Euler equation: the discount factor beta * growth ** -alpha must price every asset.
def euler(theta, data):
    beta, alpha = theta
    discount = beta * data["cons"].to_numpy() ** -alpha
    riskless = data["rf"].to_numpy()
    excess = data.filter(regex=r"r\d").to_numpy() - riskless[:, None]
    return np.column_stack([discount * (1 + riskless) - 1, discount[:, None] * excess])


gmm = GMMEstimator(euler, theta0={"beta": 1, "alpha": 5}, covariance=HACCovariance())
grid = {"covariance__kernel": ["bartlett", "parzen"], "covariance__bandwidth": [2, 8, 32]}
search = GridSearchCV(gmm, grid).fit(load_pricing())
print(search.best_params_, end="\n\n")
print(search.best_estimator_.summary(), end="\n\n")

# %%
# The schooling model again, by empirical likelihood.
print(GELEstimator(LinearIV(instruments=parents, **roles)).fit(X, y).summary())
