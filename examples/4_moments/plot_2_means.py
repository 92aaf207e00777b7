"""
What does empirical likelihood say about a mean?
================================================

Its intervals take their shape from the data, and are not symmetric. It can also put to use a mean
that is already known.
"""

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt

from skgmm import GELEstimator, HACCovariance, compare
from skgmm.datasets import load_capm
from skgmm.inference import mean_set
from skgmm.report import RegionDisplay

sample = pd.DataFrame(np.random.default_rng(0).lognormal(size=(40, 2)), columns=["first", "second"])
print(f"mean {sample['first'].mean():.3f}")
print(mean_set(sample["first"], calibrated=True))
regions = [mean_set(sample, test=test, n_points=60, calibrated=True) for test in ("wald", "lr")]
RegionDisplay(regions).plot()

plt.show()

# %%
# The sample is skewed, so the likelihood ratio (LR) region reaches further towards large values
# than Wald's ellipse does. For dependent data, the moments are smoothed first.
print(mean_set(load_capm()["rcon"], covariance=HACCovariance("bartlett")))

# %%
# A small survey, and a census
# ----------------------------
# A survey measures income and schooling. A census gives the true mean of schooling, 12. That is a
# moment with no parameter in it, and it corrects a sample that happens to be better or worse
# schooled than the population (Imbens 2002, section 2.4).
random = np.random.default_rng(0)
school = random.normal(12, 3, size=300)
survey = pd.DataFrame({"income": 6 + 2 * school + random.normal(0, 3, size=300), "school": school})


def means(theta, survey):
    return survey - [theta[0], 12]


fits = {
    "survey alone": GELEstimator(means, {"income": 20}, exclude_moments=["school"]).fit(survey),
    "with the census": GELEstimator(means, {"income": 20}).fit(survey),
}
print(compare(fits, digits=2))

# %%
# The true mean income is 30. The known mean more than halves the standard error, which would
# otherwise take five times the sample.
