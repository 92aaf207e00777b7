"""Stores fitted estimators of the current format, with what they must go on answering.

Run it once per format, with the oldest supported dependencies: python -m tests.pickles.make
"""

import json
import pickle
from pathlib import Path

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.covariance import LedoitWolf

from skgmm import GELEstimator, GMMEstimator, HACCovariance, IVRegressor, datasets
from skgmm._storage import FORMAT_VERSION
from skgmm.covariance import (
    ClusterCovariance,
    CosineCovariance,
    HomoskedasticCovariance,
    SpatialCovariance,
)
from skgmm.moments import (
    BinaryIV,
    ComplierEffect,
    CrossFit,
    DynamicPanel,
    LinearIV,
    LinearSystem,
    NonlinearIV,
    PluginLasso,
    SimulatedMoments,
)
from skgmm.preprocessing import Lags, LearnedInstruments
from tests.helpers import MROZ
from tests.peers import empluk

LEARNERS = ("outcome_learner", "treatment_learner", "assignment_learner")
WOMEN = datasets.load_mroz().dropna()


def wage_moments(theta, X, y):
    return (
        np.column_stack([np.ones(len(X)), X["educ"], X["age"]])
        * np.asarray(y - wage(theta, X))[:, None]
    )


def wage(theta, X):
    return theta[0] + theta[1] * X["educ"]


def simulate(theta, X, random):
    return theta[0] + theta[1] * random.normal(size=len(X))


def powers(X, y):
    return np.column_stack([y, y**2])


class Mean(RegressorMixin, BaseEstimator):
    """A learner whose pickle does not depend on the version of scikit-learn."""

    def fit(self, X, y):
        self.mean_ = np.mean(y)
        return self

    def predict(self, X):
        return np.full(len(X), self.mean_)


def data_for(name):
    if name == "panel":
        return empluk(), None
    if name == "compliers":
        return WOMEN.assign(
            college=WOMEN["educ"] > 12, educated_husband=WOMEN["huseduc"] > 12
        ), WOMEN["lwage"]
    if name == "binary":
        return WOMEN, WOMEN["lwage"] > 1.2
    return WOMEN, WOMEN[["lwage", "hours"]] if name == "system" else WOMEN["lwage"]


def answers(name, fit):
    X, y = data_for(name)
    if hasattr(fit, "transform"):
        return {"transform": np.asarray(fit.transform(X[["educ", "age"]]))[:9].tolist()}
    return {
        "table": fit.summary().to_frame().to_numpy().tolist(),
        "j": fit.j_test_.statistic,
        "predict": fit.predict(X)[:9].tolist() if hasattr(fit, "predict") else [],
        "score": fit.score(X, y),
        "omega": fit.covariance_estimator_.covariance_.tolist(),
    }


if __name__ == "__main__":
    from tests.pickles import make  # so that the functions are stored under this module's name

    estimators = {
        "2sls": IVRegressor(**MROZ, covariance=HomoskedasticCovariance()),
        "formula": IVRegressor(
            formula="lwage ~ C(city) + center(age) + [educ ~ motheduc + fatheduc]", method="liml"
        ),
        "absorb": IVRegressor(
            **MROZ, absorb="kidsge6", covariance=ClusterCovariance("age"), debiased=True
        ),
        "cue": GMMEstimator(
            LinearIV(**MROZ), method="cue", covariance=HACCovariance(), constraints="expersq = 0"
        ),
        "el": GELEstimator(LinearIV(**MROZ), covariance=HACCovariance("bartlett", 3)),
        "function": GMMEstimator(make.wage_moments, [0, 0], predict_function=make.wage, n_init=2),
        "shrunk": GMMEstimator(LinearIV(**MROZ), covariance=LedoitWolf()),
        "exponential": GMMEstimator(NonlinearIV(**MROZ)),
        "system": GMMEstimator(LinearSystem({"lwage": MROZ, "hours": {"exogenous": "age"}})),
        "panel": GMMEstimator(DynamicPanel("firm", "year", outcome="emp", time_effects=True)),
        "jive": IVRegressor(formula="lwage ~ exper + [educ ~ C(unem)]", method="jive"),
        "cr2": IVRegressor(
            **MROZ,
            absorb="city:unem",
            covariance=ClusterCovariance("age"),
            cov_type="cr2",
        ),
        "partial_out": IVRegressor(**MROZ, partial_out=CrossFit(make.Mean(), n_repeats=2)),
        "offset": GMMEstimator(NonlinearIV(formula="exper + [educ ~ motheduc]", offset="city")),
        "simulated": GMMEstimator(SimulatedMoments(make.simulate, make.powers, {"a": 1, "b": 1})),
        "calibrated": GMMEstimator(LinearIV(**MROZ), covariance=HACCovariance(), calibrated=True),
        "cosine": IVRegressor(**MROZ, covariance=CosineCovariance()),
        "spatial": IVRegressor(
            **MROZ, covariance=SpatialCovariance(2, coordinates="huswage", kernel="bartlett")
        ),
        "ujive": IVRegressor(formula="lwage ~ exper + [educ ~ C(unem)]", method="ujive"),
        "lasso_absorb": IVRegressor(**MROZ, partial_out=PluginLasso(), absorb="unem"),
        "compliers": GMMEstimator(
            ComplierEffect("college", "educated_husband", **dict.fromkeys(LEARNERS, make.Mean()))
        ),
        "binary": GMMEstimator(BinaryIV(**MROZ)),
        "hac": HACCovariance(prewhiten=1),
        "lags": Lags(lags=2),
        "learned": LearnedInstruments(),
    }
    folder = Path(__file__).with_name(f"format{FORMAT_VERSION}")
    folder.mkdir()
    expected = {}
    for name, estimator in estimators.items():
        X, y = data_for(name)
        fit = estimator.fit(X[["educ", "age"]] if hasattr(estimator, "transform") else X, y)
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(fit))
        expected[name] = answers(name, fit)
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
