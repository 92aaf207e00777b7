"""
Who takes up a feature, and who gains from it?
==============================================

A feature is offered to some users, and more often to the active ones. Not all of them take it up.
It raises spending by 2 for a user of average activity, and by 1 more for each unit above that.
"""

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt
from scipy.special import expit
from sklearn.ensemble import HistGradientBoostingRegressor

from skgmm import GMMEstimator
from skgmm.moments import ComplierEffect
from skgmm.report import CoefficientDisplay

random = np.random.default_rng(0)
activity, keen, noise = random.normal(size=(3, 10_000))
users = pd.DataFrame({"activity": activity, "offered": random.random(10_000) < expit(activity / 2)})
users["uses"] = users["offered"] & (keen + activity > 0)
spend = users["uses"] * (2 + activity) + activity**2 + keen + noise

trees = HistGradientBoostingRegressor(max_depth=3, max_iter=50, random_state=0)
model = ComplierEffect("uses", "offered", by=["activity"], outcome_learner=trees)
fit = GMMEstimator(model).fit(users, spend)
print(fit.summary())
print(fit.learners_["outcome_1"])
CoefficientDisplay.from_estimator(fit)
plt.show()

# %%
# Half the users are compliers: they take up the feature if it is offered. Their mean activity is
# about 0.56 above average, so their true effect is 2.56, and more than an average user would gain.
# The slope ``uses:activity`` shows why.
