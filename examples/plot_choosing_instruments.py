"""
Choosing instruments, and what R² would have chosen
===================================================

The true slope is 1, and z3 affects y directly. R² rewards that, because the bias moves the line
towards OLS. The default score sees that the moments contradict each other on new rows.
"""

import pandas as pd
from matplotlib import pyplot as plt
from sklearn.model_selection import GridSearchCV

from skgmm import IVRegressor
from skgmm.datasets import make_linear_iv
from skgmm.model_selection import CriterionScorer, ProjectedErrorScorer
from skgmm.report import CoefficientDisplay

X, y = make_linear_iv(2000, n_instruments=4, invalid=[0, 0, 0, 0.3], random_state=0)
sets = [["z0"], ["z0", "z1", "z2"], ["z0", "z1", "z2", "z3"], ["z0", "z3"], ["z3"]]
rules = {
    "default score": None,
    "Andrews' BIC": CriterionScorer("bic"),
    "projected on z0": ProjectedErrorScorer(["z0"]),
    "R²": "r2",
}
iv = IVRegressor(endogenous="x", exogenous=[])
searches = {
    name: GridSearchCV(iv, {"instruments": sets}, scoring=rule).fit(X, y)
    for name, rule in rules.items()
}
scores = {name: search.cv_results_["mean_test_score"] for name, search in searches.items()}
print(pd.DataFrame(scores, index=map(" ".join, sets)).round(4))

# %%
picks = {
    f"{name}: {' '.join(search.best_params_['instruments'])}": search
    for name, search in searches.items()
}
ax = CoefficientDisplay.from_estimator(picks, parameters=["x"]).ax_
ax.axvline(1, color="k", linewidth=1)
ax.set_xlim(0.8, 1.4)
plt.show()
