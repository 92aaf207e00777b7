"""The table of what works together. Run this module to rewrite it."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.covariance import LedoitWolf
from sklearn.linear_model import LinearRegression

from skgmm import (
    ClusterCovariance,
    GELEstimator,
    GMMEstimator,
    HACCovariance,
    HomoskedasticCovariance,
    IVRegressor,
    datasets,
)
from skgmm import inference as infer
from skgmm.moments import DynamicPanel, LinearIV, LinearSystem, NonlinearIV
from tests.helpers import SIMULATED, iv_moments

TABLE = Path(__file__).parents[2] / "doc" / "tables" / "compatibility.csv"
X, Y = datasets.make_linear_iv(600, random_state=0)
X = X.assign(g=X.index // 5, h=X.index % 150, w=np.cos(X.index), y=Y, y2=Y[::-1].to_numpy())
PANEL = datasets.make_dynamic_panel(200, 4, random_state=0).assign(g=lambda d: d["entity"] // 2)
PANEL["h"] = PANEL["entity"] % 50

COVARIANCES = {
    "constant variance": HomoskedasticCovariance(),
    "clusters": ClusterCovariance("g"),
    "multi-way": ClusterCovariance(["g", "h"]),
    "HAC": HACCovariance("bartlett", 3),
    "foreign": LedoitWolf(),
}
EQUATIONS = {"a": "y ~ [x ~ z0 + z1 + z2]", "b": "y2 ~ w"}
# Each model, the name of its slope, and its data.
MODELS = {
    "linear": (LinearIV(**SIMULATED), "x", (X, Y)),
    "learned controls": (
        LinearIV(**SIMULATED | {"exogenous": "w"}, partial_out=LinearRegression()),
        "x",
        (X, Y),
    ),
    "system": (LinearSystem(EQUATIONS), "a:x", (X, None)),
    "nonlinear IV": (NonlinearIV(**SIMULATED), "x", (X, np.exp(Y / 5))),
    "panel": (DynamicPanel("entity", "time", outcome="y"), "y.L1", (PANEL, None)),
    "function": (iv_moments, "x", (X, Y)),
}


class Case:
    def __init__(self, model, covariance=None):
        self.model, self.slope, self.data = MODELS[model]
        self.options = {"covariance": covariance}
        self.start = {"a": 0, "x": 1} if model == "function" else None

    def fit(self, kind=GMMEstimator, **options):
        return kind(self.model, self.start, **self.options | options).fit(*self.data)

    def regress(self, **options):
        if not isinstance(self.model, LinearIV):
            raise ValueError("IVRegressor has the linear model built in.")
        arguments = self.model.get_params(deep=False) | self.options | options
        return IVRegressor(**arguments).fit(*self.data)

    def then(self, function, **options):
        return function(self.fit(method="onestep"), *self.data, **options)

    def leverage(self):
        clustered = isinstance(self.options["covariance"], ClusterCovariance)
        return self.fit(method="onestep", cov_type="cr2" if clustered else "hc2")


ROWS = {
    "one-step, two-step, iterated GMM": lambda c: [
        c.fit(method=m) for m in ("twostep", "iterated")
    ],
    "CUE": lambda c: c.fit(method="cue"),
    "GEL": lambda c: c.fit(GELEstimator),
    "LIML, Fuller, k-class": lambda c: [c.regress(method=m) for m in ("liml", "fuller", "kclass")],
    "JIVE, many-instrument errors": lambda c: c.regress(method="jive"),
    "Windmeijer's errors": lambda c: c.fit(cov_type="windmeijer"),
    "misspecification-robust errors": lambda c: c.fit(cov_type="misspecified"),
    "HC2, HC3 or CR2, CR3": Case.leverage,
    "score": lambda c: c.fit().score(*c.data),
    "Wald, LR, LM, profile sets": lambda c: c.then(infer.profile_set, parameter=c.slope),
    "J and C tests": lambda c: c.then(infer.c_test, moments=2),
    "Anderson-Rubin or S": lambda c: c.then(infer.weak_iv_test, value={c.slope: 0.5}),
    "K, conditional LR": lambda c: c.then(infer.weak_iv_test, value={c.slope: 0.5}, test="clr"),
    "first stages and their tests": lambda c: c.then(infer.instrument_strength),
    "endogeneity test": lambda c: c.then(infer.endogeneity_test),
    "bootstrap": lambda c: c.then(infer.bootstrap, n_resamples=3, random_state=0, progress=False),
    "wild bootstrap": lambda c: c.then(
        infer.wild_bootstrap, parameter=c.slope, level=None, n_resamples=9
    ),
}


def verdict(action, case):
    """Run it. Only a ValueError counts as a refusal."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            action(case)
        except ValueError:
            return "no"
    return "warns" if caught else "yes"


def row(name):
    if name in ROWS:
        cases = [*map(Case, MODELS), *(Case("linear", own) for own in COVARIANCES.values())]
        return [verdict(ROWS[name], case) for case in cases]
    covariance = COVARIANCES[name.removeprefix("covariance: ")]
    return [verdict(Case.fit, Case(model, covariance)) for model in MODELS] + [""] * len(
        COVARIANCES
    )


NAMES = [*ROWS, *(f"covariance: {name}" for name in COVARIANCES)]


@pytest.mark.parametrize("name", NAMES)
def test_the_manual_says_what_happens(name):
    assert row(name) == pd.read_csv(TABLE, index_col=0).fillna("").loc[name].tolist()


if __name__ == "__main__":
    pd.DataFrame([row(name) for name in NAMES], NAMES, [*MODELS, *COVARIANCES]).to_csv(TABLE)
