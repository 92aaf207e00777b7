"""Designs and code that leave an estimator nothing to work with, and the advice for each."""

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LassoCV, LinearRegression
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler, OneHotEncoder, RobustScaler, StandardScaler
from sklearn.tree import DecisionTreeRegressor

from skgmm import CosineCovariance, HACCovariance, IVRegressor, SpatialCovariance
from skgmm import inference as infer
from skgmm.model_selection import InstrumentSearch, PartsScorer, candidate_table
from skgmm.moments import BinaryIV, ComplierEffect, CrossFit, PluginLasso
from skgmm.preprocessing import LearnedInstruments
from tests.advice.cases import (
    BINARY,
    COUNTS,
    D,
    assert_that_it_works,
    cross_section,
    each_change,
    gmm,
    iv,
    mean,
    response,
    roles,
    spatial,
)

WIDE = cross_section(100, 120, 0.3).assign(x=lambda data: data.x / 10 + 2 * data.z0)
PLACES = D.assign(lat=40 + 5 * D.east, lon=10 + 5 * D.north)[["x", "lat", "lon"]]
RANDOM = np.random.default_rng(0)
SHARES = RANDOM.dirichlet(np.full(30, 0.1), size=100)
SHOCKS = RANDOM.normal(size=(3, 30))
REGIONS = D.assign(region=D.t % 100, year=D.t // 100, z0=(SHOCKS @ SHARES.T).ravel())
PARTIAL = np.tile(SHARES, (3, 1)) * D.east.to_numpy()[:, None]


def piped(step, estimator, X=D):
    return make_pipeline(step, estimator).fit(X, D.y)[-1]


def conley(step):
    covariance = SpatialCovariance(30, latitude="lat", longitude="lon", kernel="bartlett")
    return piped(step.set_output(transform="pandas"), IVRegressor(covariance=covariance), PLACES)


def wide(method="2sls", select=False, n_instruments=120):
    names = [f"z{j}" for j in range(n_instruments)]
    if select:
        data = LearnedInstruments(PluginLasso(), endogenous="x", instruments=names).fit_transform(
            WIDE
        )
        return iv(data, instruments="x_instrument", method=method)
    return iv(WIDE, instruments=names, method=method)


def bartik(X, shares, **settings):
    X = X.assign(x=X.x + 3 * X.z0)
    return infer.shift_share(iv(X, instruments="z0", **settings), X, X.y, shares=shares)


def table(cv, scoring=None):
    refit = "score" if scoring else True
    search = GridSearchCV(IVRegressor(**roles(D)), {"method": ["2sls"]}, cv=cv(), scoring=scoring)
    return candidate_table(search.set_params(refit=refit).fit(D, D.y), D, D.y)


def compliers(X):
    return gmm(ComplierEffect("d", "a", ["w", "g3"]), X, X.y)


TOO_MANY = "Use fewer instruments, or select among them with LearnedInstruments(PluginLasso())"
SCALED = "Keep those columns from the scaler"
ONLY_X = make_column_transformer(
    (StandardScaler(), ["x"]), remainder="passthrough", verbose_feature_names_out=False
)
SUMMED = D.assign(z0=PARTIAL @ (1 + SHOCKS[0]))

ADVICE = {
    **{
        f"more instruments than rows, {method}": (
            TOO_MANY,
            wide,
            {"method": method},
            {"n_instruments": 3},
            {"select": True},
        )
        for method in ("2sls", "liml", "jive")
    },
    "covariance as a step": (
        "pass it to the estimator as covariance=",
        lambda step, covariance: piped(step, IVRegressor(covariance=covariance), D[["x", "w"]]),
        {"step": HACCovariance(), "covariance": None},
        {"step": "passthrough", "covariance": HACCovariance()},
    ),
    "no neighbours": (
        "almost no place has a neighbour",
        iv,
        {"covariance": spatial(1e-4)},
        {"covariance": spatial(0.05)},
    ),
    **{
        f"{type(scaler).__name__} before Conley": (
            SCALED,
            conley,
            {"step": scaler},
            {"step": ONLY_X},
        )
        for scaler in (StandardScaler(), MinMaxScaler(), RobustScaler())
    },
    "long gap": (
        "number the periods without the gaps, or use HACCovariance",
        iv,
        {"X": D.assign(t=D.t + 3000 * (D.t > 150)), "covariance": CosineCovariance(time="t")},
        {"X": D},
        {"covariance": HACCovariance(time="t")},
    ),
    "absorbed shares": (
        "a column for each sector in each period",
        bartik,
        {
            "X": REGIONS,
            "shares": np.tile(SHARES, (3, 1)),
            "absorb": ["region", "year"],
            "debiased": True,
        },
        {"shares": np.kron(np.eye(3), SHARES)},
    ),
    "sum of shares": (
        "Add it to the controls",
        bartik,
        {"X": SUMMED, "shares": PARTIAL},
        {"exogenous": ["w", "east"]},
    ),
    "frozen learner": (
        "Pass a learner that is not yet fitted",
        iv,
        {"partial_out": FrozenEstimator(LinearRegression().fit(D[["w"]], D.y))},
        {"partial_out": LinearRegression()},
    ),
    "frozen first stage": (
        "Pass a learner that is not yet fitted",
        lambda regressor: LearnedInstruments(regressor).fit_transform(D[["x", "z0"]]),
        {"regressor": FrozenEstimator(LinearRegression().fit(D[["z0"]].to_numpy(), D.y))},
        {"regressor": LinearRegression()},
    ),
    "linear in the controls": (
        "Check that it is not constant, or among the controls",
        iv,
        {"X": D.assign(c=D.x - D.w), "exogenous": ["w", "c"], "partial_out": LassoCV(cv=2)},
        {"exogenous": ["w"]},
    ),
    "a function of the controls": (
        "Check that no control is made from that column",
        iv,
        {
            "X": D.assign(c=np.exp(D.x)),
            "exogenous": ["w", "c"],
            "partial_out": DecisionTreeRegressor(random_state=0),
        },
        {"exogenous": ["w"]},
    ),
    "categories as numbers": (
        "Put a OneHotEncoder before it, or convert those columns to numbers",
        iv,
        {"X": D.astype({"g3": "category"}), "exogenous": ["g3"], "partial_out": LinearRegression()},
        {"partial_out": make_pipeline(OneHotEncoder(), LinearRegression())},
        {"X": D},
    ),
    "counts under a splitter": (
        "Pass a number of folds",
        iv,
        COUNTS | {"partial_out": CrossFit(LinearRegression(), cv=KFold(3))},
        {"partial_out": CrossFit(LinearRegression(), cv=3)},
    ),
    "codes as objects": (
        'convert it with .astype("category"); if not, convert it to numbers',
        compliers,
        {"X": BINARY.astype({"g3": object})},
        {"X": BINARY.astype({"g3": "category"})},
        {"X": BINARY},
    ),
    "a level for each row": (
        "Merge the levels, or leave it out",
        compliers,
        {"X": BINARY.assign(g3=D.t.map("person {}".format))},
        {"X": BINARY.assign(g3=D.text)},
    ),
    "constant outcome": (
        "Check how it was coded",
        lambda y: gmm(BinaryIV(exogenous="w"), BINARY, y),
        {"y": 0 * BINARY.b},
        {"y": BINARY.b},
    ),
    "formula and roles": (
        "Give either a formula or",
        lambda **given: gmm(BinaryIV(**given), BINARY, BINARY.b),
        {"formula": "w", "exogenous": "w"},
        {"exogenous": None},
    ),
    "records": (
        "Pass pandas.DataFrame(X)",
        lambda X: iv().predict(X),
        {"X": [{"x": 1.0, "w": 2.0}]},
        {"X": pd.DataFrame([{"x": 1.0, "w": 2.0}])},
    ),
    "repeated average": (
        "return each row's own term",
        mean,
        {"moments": lambda theta, X: np.full(len(X), X.x.mean() - theta[0]), "method": "onestep"},
        {"moments": lambda theta, X: X.x - theta[0]},
    ),
    "power of a range": (
        "put the power inside",
        response,
        {"formula": "I(lead(y, 0:h)**2) ~ [x ~ z0]"},
        {"formula": "I(lead(y**2, 0:h)) ~ [x ~ z0]"},
        {"formula": "I(I(lead(y, 0:h))**2) ~ [x ~ z0]"},
    ),
    "shuffled panel": (
        "Sort them",
        lambda X, time="": iv(X, formula=f"lag(w, entity=g{time}) + [x ~ z0]", missing="drop"),
        {"X": D.assign(year=D.t // 40).sample(frac=1, random_state=0)},
        {"X": D},
        {"time": ", time=year"},
    ),
    "rare candidate": (
        "Merge or transform such candidates, or leave them out",
        lambda names: InstrumentSearch(IVRegressor(**roles(D) | {"instruments": names})).fit(
            D, D.y
        ),
        {"names": ["z0", "z1", "z2", "first"]},
        {"names": ["z0", "z1", "z2"]},
    ),
    "used-up folds": (
        "Fit the search with a list of the folds, or with scoring=PartsScorer()",
        table,
        {"cv": lambda: KFold(2).split(D)},
        {"cv": lambda: list(KFold(2).split(D))},
        {"scoring": PartsScorer()},
    ),
}


@each_change(ADVICE)
def test_following_the_advice_ends_it(case):
    assert_that_it_works(*case)


@pytest.mark.parametrize("share_missing", [0.0, 0.3])
def test_scattered_gaps_draw_no_warning_from_the_cosines(share_missing):
    kept = np.random.default_rng(0).random(len(D)) >= share_missing
    assert iv(D[kept], covariance=CosineCovariance(time="t")).converged_
