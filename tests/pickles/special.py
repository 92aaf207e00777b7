"""Stores searches, large factors and users' subclasses, which need answers of their own.

Run it once per format, with the oldest supported dependencies: python -m tests.pickles.special
"""

import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from skgmm import ClusterCovariance, GMMEstimator, HACCovariance, IVRegressor, datasets
from skgmm import inference as infer
from skgmm._storage import FORMAT_VERSION
from skgmm.model_selection import InstrumentSearch
from skgmm.moments import BinaryIV, ComplierEffect, LinearIV
from skgmm.preprocessing import LearnedInstruments
from tests.pickles.make import LEARNERS, Mean

X, Y = datasets.make_linear_iv(800, n_instruments=5, invalid=[0, 0, 0, 0.4, 0], random_state=0)
ROWS = np.arange(800)
DATA = X.assign(y=Y, g=ROWS % 40, w=np.cos(ROWS), second=X["z1"] + X["z2"] + np.sin(ROWS**2))
CANDIDATES = {"endogenous": "x", "instruments": [f"z{j}" for j in range(5)], "exogenous": "w"}

V, U = np.random.default_rng(0).normal(size=(2, 4040))
CASES = pd.DataFrame({"judge": np.arange(4040) % 1010, "court": np.arange(4040) % 101})
CASES["x"] = 2 * np.sin(CASES["judge"]) + U + V
CASES["y"] = CASES["x"] + U


class PassingOn(LinearIV):
    def moments(self, theta, X, y=None):
        return super().moments(theta, X, y)


class Doubling(LinearIV):
    def moments(self, theta, X, y=None):
        return 2 * super().moments(theta, X, y)


class PlainHAC(HACCovariance):
    def estimate(self, rows):
        return super().estimate(rows)


def cases():
    """Return each case's estimator, X and y."""
    from tests.pickles import special  # so that the classes are stored under this module's name

    judges = "y ~ [x ~ C(judge)]"
    array = DATA[["z0", "x", "w"]].to_numpy()
    trial = DATA.assign(offered=X["z0"] > 0, took=(X["z0"] > 0) & (X["x"] > 0))
    learners = dict.fromkeys(LEARNERS, Mean())
    return {
        "search": (InstrumentSearch(IVRegressor(**CANDIDATES)), DATA, Y),
        "search_formula": (
            InstrumentSearch(IVRegressor(formula="y ~ w + [x ~ z0 + z1 + z2 + z3 + I(z4)]")),
            DATA,
            None,
        ),
        "search_rejected": (InstrumentSearch(IVRegressor(**CANDIDATES), max_invalid=0), DATA, Y),
        "factor": (IVRegressor(formula=judges), CASES, None),
        "factor_jive": (IVRegressor(formula=judges, method="jive"), CASES, None),
        "factor_absorb": (
            IVRegressor(formula=judges, absorb="court", covariance=ClusterCovariance("court")),
            CASES,
            None,
        ),
        "two_endogenous": (IVRegressor(**CANDIDATES | {"endogenous": ["x", "second"]}), DATA, Y),
        "binary_array": (
            GMMEstimator(BinaryIV(endogenous=1, instruments=0, exogenous=2)),
            array,
            Y.to_numpy() > 1,
        ),
        "binary_logit": (GMMEstimator(BinaryIV("logit", **CANDIDATES)), DATA, Y > 1),
        "compliers_by": (
            GMMEstimator(ComplierEffect("took", "offered", ["z1"], by=["w"], **learners)),
            trial,
            Y,
        ),
        # Format 4 added these.
        "binary_formula": (GMMEstimator(BinaryIV(formula="w + C(g % 3) + [x ~ z0]")), DATA, Y > 1),
        "far_from_zero": (GMMEstimator(BinaryIV(**CANDIDATES)), DATA.eval("w = w + 2000"), Y > 1),
        "passing_on": (GMMEstimator(special.PassingOn(**CANDIDATES)), DATA, Y),
        "doubling": (GMMEstimator(special.Doubling(**CANDIDATES)), DATA, Y),
        "plain_hac": (IVRegressor(**CANDIDATES, covariance=special.PlainHAC()), DATA, Y),
        "learned_controls": (
            LearnedInstruments(endogenous="x", instruments=["z0", "z1"], exogenous="w"),
            DATA,
            None,
        ),
    }


def answers(fit, X, y):
    if isinstance(fit, LearnedInstruments):
        return {"transform": fit.transform(X)["x_instrument"][:9].tolist()}
    found = {"table": fit.summary().to_frame().to_numpy().tolist()}
    if hasattr(fit, "predict"):
        found["predict"] = fit.predict(X)[:9].tolist()
    if isinstance(fit, InstrumentSearch):
        found["invalid"] = len(fit.invalid_)
        fit = fit.best_estimator_
    found["j"] = fit.j_test_.statistic
    if hasattr(fit, "first_stage_"):
        found["first_stage"] = fit.first_stage_.to_numpy().tolist()
    if isinstance(fit, GMMEstimator) or fit.method == "2sls":
        found["influence"] = infer.influence_functions(fit, X, y)[:3].to_numpy().tolist()
    if isinstance(getattr(fit, "moments", None), BinaryIV):
        found["margins"] = infer.marginal_effects(fit, X, y).to_numpy()[:, :2].tolist()
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder = Path(__file__).with_name(f"special{FORMAT_VERSION}")
    stored = {name: estimator.fit(X, y) for name, (estimator, X, y) in cases().items()}
    expected = {name: answers(stored[name], *case[1:]) for name, case in cases().items()}
    folder.mkdir()
    for name, fit in stored.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(fit))
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
