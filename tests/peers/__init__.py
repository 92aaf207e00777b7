"""Answers from other software, stored beside the scripts that made them."""

import json
from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose
from sklearn.model_selection import KFold
from sklearn.neighbors import KNeighborsRegressor

from skgmm import datasets

CARD = {
    "endogenous": ["educ"],
    "instruments": ["nearc2", "nearc4"],
    "exogenous": ["exper", "expersq", "black", "south", "smsa"],
}
MROZ_TWO = {
    "endogenous": ["educ", "hours"],
    "instruments": ["motheduc", "fatheduc", "huseduc", "kidslt6", "nwifeinc"],
    "exogenous": ["exper", "expersq"],
}
KLEIN = {
    "consumption": {"exogenous": ["cprofits_1"], "endogenous": ["cprofits", "wages"]},
    "invest": {"exogenous": ["cprofits_1", "capital"], "endogenous": ["cprofits"]},
    "pwage": {"exogenous": ["gnp_1", "trend"], "endogenous": ["gnp"]},
}
KLEIN_POOL = ["gexpenditure", "taxes", "gwage", "trend", "capital", "cprofits_1", "gnp_1"]


def klein():
    data = datasets.load_klein()
    lagged = {f"{name}_1": data[name].shift() for name in ("cprofits", "gnp")}
    return data.assign(
        wages=data["pwage"] + data["gwage"], trend=data["year"] - 1931, **lagged
    ).dropna()


def empluk():
    data = datasets.load_empluk()
    return data.assign(**np.log(data[["emp", "wage", "capital", "output"]]))


def stored(peer):
    return json.loads((Path(__file__).parent / f"{peer}.json").read_text())


def assert_fit(estimator, want, tol):
    """Estimates within `tol` standard errors of the peer's, and errors within `tol` of its own."""
    names = list(want["params"]) if isinstance(want["params"], dict) else None
    params, errors = (
        np.array(list(v.values()) if names else v) for v in (want["params"], want["se"])
    )
    ours = estimator.summary().to_frame()
    ours = ours.loc[names] if names else ours
    assert_allclose((ours["estimate"] - params) / errors, 0, atol=tol)
    assert_allclose(ours["std_error"], errors, rtol=tol)
    assert estimator.converged_


CONTROLS = ["w0", "w1"]


def learned_case():
    """Data, a learner without randomness, and folds."""
    X, y = datasets.make_partially_linear(600, random_state=0)
    data = X.assign(y=y, treated=(X["x"] > 1.5).astype(int), z2=np.sin(2 * X["z"]) + X["w0"])
    folds = list(KFold(4, shuffle=True, random_state=0).split(data))
    return data, KNeighborsRegressor(15), folds
