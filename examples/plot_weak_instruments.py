"""
Weak instruments
================

Card (1995) instruments schooling with growing up near a college. A four-year college is a modest
instrument, and a two-year college a very weak one. Estimate ± two standard errors always gives a
tidy interval; the Anderson-Rubin set says how little is known.
"""

import numpy as np
from matplotlib import pyplot as plt

from skgmm import IVRegressor
from skgmm.datasets import load_card
from skgmm.inference import bootstrap, weak_iv_set
from skgmm.report import ProfileDisplay

men = load_card()
controls = "exper + expersq + black + south + smsa + smsa66 + C(region66)"
fits = {
    z: IVRegressor(formula=f"lwage ~ {controls} + [educ ~ {z}]").fit(men)
    for z in ("nearc4", "nearc2")
}

_, axes = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
for ax, (name, fit) in zip(axes, fits.items(), strict=True):
    low, high = fit.conf_int().loc["educ"]
    strength = fit.first_stage_.loc["educ", "effective_f"]
    print(f"{name}: Wald interval [{low:.3f}, {high:.3f}];", weak_iv_set(fit, men))
    ProfileDisplay.from_estimator(
        fit, men, parameter="educ", test="ar", values=np.linspace(-1.5, 1.5, 400), ax=ax
    )
    ax.plot([low, high], [0.3, 0.3], linewidth=4, color="C1", label="Wald interval")
    ax.set(
        title=f"{name}: effective F = {strength:.1f}",
        xlabel="Return to a year of schooling",
        ylim=(0, 19),
    )
    ax.legend()

# %%
# The bootstrap refines inference when instruments are strong. It is no cure for weak ones.
draws = bootstrap(fits["nearc4"], men, n_resamples=199, random_state=0, progress=False)
print(draws.conf_int().loc[["educ"]].round(3))
plt.show()
