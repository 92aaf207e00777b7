"""Awkward data, and the ways to present them that must not change an answer.

A relation is a pair of ``Case`` objects. A subject (see subjects.py) computes its answer from a
case, and must give the same answer from both cases of every relation.
"""

import pickle
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from importlib import import_module

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
from scipy import sparse, special
from sklearn import get_config
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

N_FIRMS, N_YEARS = 60, 9
N = N_FIRMS * N_YEARS


def make_data():
    random = np.random.default_rng(0)
    firm, year = np.divmod(np.arange(N), N_YEARS)
    shares = random.dirichlet(np.full(40, 0.1), size=N)
    z0, z1, v, e = random.normal(size=(4, N)) + random.normal(size=(4, N_FIRMS))[:, firm] / 2
    data = pd.DataFrame({"firm": firm, "year": year, "t": np.arange(N), "z0": z0, "z1": z1})
    data["z2"] = 2 * shares @ random.normal(size=40)
    data["age"] = random.integers(20, 60, size=N)
    data["money"] = random.lognormal(9, 1.2, size=N).round() * (random.random(N) > 0.3)
    data["dose"] = 10.0 * random.integers(2, size=N)
    data["rare"] = 1.0 * (np.arange(N) % 37 == 5)
    data["judge"] = random.integers(12, size=N)
    data[["east", "north"]] = random.uniform(0, 10, size=(N, 2))
    controls = data[["age", "money", "dose", "rare"]] @ [0.02, 1e-5, 0.03, 0.5] - 1
    data["x"] = 0.6 * (z0 + z1 + data["z2"]) + np.sin(data["judge"]) / 2 + controls + v
    data["y"] = data["x"] + controls + v / 2 + e
    data["count"] = 1.0 * random.poisson(np.exp(0.2 * data["x"] + controls / 2))
    data["bought"] = 1.0 * (data["y"] > 1)
    data["offered"] = 1.0 * (random.random(N) < special.expit(controls))
    data["took"] = data["offered"] * (v > -0.5)
    return data.astype(float), shares


DATA, SHARES = make_data()
OUTCOMES = ["y", "count", "bought"]
DUMMIES = ["rare", "offered", "took", "bought"]
WHOLE = ["firm", "year", "t", "age", "money", "dose", "judge", "count", *DUMMIES]


@dataclass(frozen=True)
class Case:
    """The data, and how they are handed over.

    ``used`` masks the rows that a fit keeps. ``steps`` makes the steps of a Pipeline.
    """

    frame: pd.DataFrame = field(default_factory=lambda: DATA)
    shares: np.ndarray = field(default_factory=lambda: SHARES)
    used: np.ndarray | slice = field(default_factory=lambda: slice(None))
    container: Callable = pd.DataFrame
    series: Callable = pd.Series
    by_position: bool = False
    weights: np.ndarray | None = None
    options: dict = field(default_factory=dict)
    steps: Callable = list
    pickled: bool = False
    n_jobs: int | None = None
    folds_as: Callable = list
    formula: bool = False
    routing: bool = False
    limits: dict = field(default_factory=dict)

    def rows(self, rows):
        return replace(self, frame=self.frame.iloc[rows], shares=self.shares[rows])

    @property
    def columns(self):
        return [name for name in self.frame if name not in OUTCOMES]

    @property
    def X(self):
        return self.container(self.frame[self.columns].copy())

    def y(self, outcome="y"):
        return self.series(self.frame[outcome].copy())

    @property
    def fit_params(self):
        return {} if self.weights is None else {"sample_weight": self.weights}

    def key(self, *names):
        """Return the name or the position of one column, or a list of those for several."""
        keys = [self.columns.index(name) if self.by_position else name for name in names]
        return keys[0] if len(keys) == 1 else keys

    def name(self, column):
        """Return the name that the library gives to a column."""
        has_names = hasattr(self.container(DATA[["x"]]), "columns")
        return column if has_names else f"x{self.columns.index(column)}"

    def read(self, X, column):
        """Return a column of the X that a function of the user's gets."""
        values = X[:, self.columns.index(column)] if isinstance(X, np.ndarray) else X[column]
        return np.asarray(values, dtype=float)

    def roles(self, instruments=("z0", "z1", "z2"), controls=("age", "money", "dose", "rare")):
        if self.formula:
            return {"formula": f"{' + '.join(controls)} + [x ~ {' + '.join(instruments)}]"}
        return {
            "endogenous": self.key("x"),
            "instruments": [self.key(name) for name in instruments],
            "exogenous": [self.key(name) for name in controls],
        }

    def folds(self, used=None):
        """Return folds that hold the same firms, wherever their rows are."""
        firms = np.array([period_number(t) for t in self.frame["t"]]) // N_YEARS % 3
        firms = firms[self.used if used is None else used]
        pairs = [(np.flatnonzero(firms != k), np.flatnonzero(firms == k)) for k in range(3)]
        return self.folds_as(pairs)

    def wrap(self, estimator):
        known = estimator.get_params()
        for name, value in self.options.items():
            estimator.set_params(**{key: value for key in known if key.split("__")[-1] == name})
        if get_config()["enable_metadata_routing"] and hasattr(estimator, "set_fit_request"):
            estimator.set_fit_request(sample_weight=True)
        return make_pipeline(*steps, estimator) if (steps := self.steps()) else estimator

    def fit(self, estimator, outcome="y"):
        y = None if outcome is None else self.y(outcome)
        model = self.wrap(estimator)
        # Without routing, a Pipeline takes the weights under the name of its last step.
        prefix = (
            f"{model.steps[-1][0]}__" if isinstance(model, Pipeline) and not self.routing else ""
        )
        fit = model.fit(self.X, y, **{prefix + key: w for key, w in self.fit_params.items()})
        return pickle.loads(pickle.dumps(fit)) if self.pickled else fit

    def infer(self, function, fit, outcome="y", **arguments):
        """Call a function that takes the training data, and check that it leaves them alone."""
        X = self.X
        result = function(fit, X, self.y(outcome), **self.fit_params, **arguments)
        if isinstance(X, pd.DataFrame):
            pd.testing.assert_frame_equal(X, self.X)
        return result

    def by_row(self, values):
        """Return the weighted mean square of values for each used row, which any order shares."""
        weights = None if self.weights is None else self.weights[self.used]
        return np.average(np.asarray(values, dtype=float) ** 2, axis=0, weights=weights)


def final(fit):
    return fit[-1] if isinstance(fit, Pipeline) else fit


START = pd.Timestamp("2020-01-01")


def period_number(value):
    return (value - START).days if isinstance(value, pd.Timestamp) else float(value)


class Stateless(TransformerMixin, BaseEstimator):
    def fit(self, X, y=None):
        return self

    def transform(self, X):
        return X


def halve_in_place(X):
    X.loc[:, "age"] /= 2
    return X


def on_columns(step, *columns):
    options = {"remainder": "passthrough", "verbose_feature_names_out": False}
    transformer = make_column_transformer((step, list(columns)), **options)
    return lambda: [transformer.set_output(transform="pandas")]


# Every limit at which only the algorithm may change, set so low that these data are beyond it.
LOW_LIMITS = {
    "_engine.accuracy._MAX_CLUSTERS": 0,
    "_engine.accuracy._MAX_ENTRIES": 0,
    "_engine.options._STREAM_FROM": 0,
    "_numerics.derivatives._SMALL": 0,
    "_numerics.linalg._SMALL_PRODUCT": 2000,
    "_problem.projector._BLOCK": 500,
    "_problem.projector._MAX_DENSE_CLUSTERS": 0,
    "covariance._long_run._FEWER_LAGS": 0,
    "covariance._spatial._MOST_PAIRS_KEPT": 0,
    "covariance._spatial._PAIRS_PER_BLOCK": 500,
    "inference._linear_bootstrap._MAX_ELEMENTS": 0,
    "inference._reduced_form._BATCH": 1000,
    "inference._wild_draws._BATCH": 5000,
    "model_selection._subsets._BATCH": 1,
    "moments._linear.design._BLOCK": 1,
    "moments._linear.factor_driver.MOST_DUMMIES": 5,
    "moments._linear.problem._MOST_JOINT_SLOPES": 0,
    "moments._linear.schur._MOST_WORK": 0,
}


def set_limits(case, monkeypatch):
    for path, value in case.limits.items():
        module, _, name = path.rpartition(".")
        monkeypatch.setattr(import_module(f"skgmm.{module}"), name, value)


PLAIN = Case()
SHUFFLE = np.random.default_rng(1).permutation(N)
KEPT = np.arange(N) < N - 4 * N_YEARS  # whole firms and the last periods go, so no gap is left
SAMPLING = np.random.default_rng(2).uniform(0.5, 2, N_FIRMS).repeat(N_YEARS)
COUNTS = (1 + np.arange(N_FIRMS) % 3).repeat(N_YEARS)
FREQUENCY = {"weight_type": "frequency"}
POSITIONS = {"by_position": True, "series": np.asarray}


def changed(**columns):
    return Case(DATA.assign(**columns))


def typed(types):
    return Case(DATA.astype(types))


def table_of_counts():
    """Return data with few distinct rows, as rows and as a table of their counts."""
    cells = np.random.default_rng(3).integers(200, size=4 * N)
    positions, counts = np.unique(cells, return_counts=True)
    table = replace(PLAIN.rows(positions), weights=counts, options=FREQUENCY)
    return PLAIN.rows(cells), table


def as_dates(days):
    return START + pd.to_timedelta(days, "D")


# A relation with one case compares it with PLAIN.
RELATIONS = {
    "row order": Case(DATA.iloc[SHUFFLE], SHARES[SHUFFLE]),
    "column order": Case(DATA[DATA.columns[::-1]]),
    "text index": Case(DATA.rename(index="row {}".format)),
    "repeated index": Case(DATA.set_axis(np.arange(N) // 2)),
    "unused column": changed(note=np.where(np.arange(N) % 2, "text", None)),
    "units": changed(z0=1e6 * DATA["z0"], money=1e6 * DATA["money"], age=DATA["age"] / 1e6),
    "origin": changed(z1=DATA["z1"] + 2e7, age=DATA["age"] + 2e7),
    "zero weights": (PLAIN.rows(KEPT), Case(weights=1.0 * KEPT, used=KEPT)),
    "scaled weights": (Case(weights=SAMPLING), Case(weights=1e6 * SAMPLING)),
    "dropped rows": (
        PLAIN.rows(KEPT),
        Case(
            DATA.assign(x=DATA["x"].where(KEPT), took=DATA["took"].where(KEPT)),
            used=KEPT,
            options={"missing": "drop"},
        ),
    ),
    "dropped rows, repeated index": (
        PLAIN.rows(KEPT),
        Case(
            DATA.assign(x=DATA["x"].where(KEPT), took=DATA["took"].where(KEPT)).set_axis(
                np.arange(N) // 2
            ),
            used=KEPT,
            options={"missing": "drop"},
        ),
    ),
    "frequency weights": (
        PLAIN.rows(np.arange(N).repeat(COUNTS)),
        Case(weights=COUNTS, options=FREQUENCY),
    ),
    "table of counts": table_of_counts(),
    "reordering step": Case(steps=on_columns("passthrough", "rare", "z2", "x")),
    "scaling step": Case(steps=on_columns(StandardScaler(), "money", "dose", "z0")),
    "step in place": Case(steps=lambda: [FunctionTransformer(halve_in_place)]),
    "imputing step": Case(
        DATA.assign(money=DATA["money"].replace(0, np.nan)),
        steps=on_columns(SimpleImputer(strategy="constant", fill_value=0), "money"),
    ),
    "stateless step": Case(steps=lambda: [Stateless()]),
    "pickling": Case(pickled=True),
    "n_jobs": Case(n_jobs=2),
    "generator of folds": Case(folds_as=lambda pairs: (pair for pair in pairs)),
    "Polars": Case(container=pl.from_pandas, series=pl.from_pandas),
    "Arrow": Case(container=pa.Table.from_pandas, series=lambda y: pa.chunked_array([y])),
    "array": Case(container=np.asarray, **POSITIONS),
    "sparse matrix": Case(container=lambda X: sparse.csr_array(np.asarray(X)), **POSITIONS),
    "objects": typed(object),
    "nullable types": typed(dict.fromkeys(DATA, "Float64") | dict.fromkeys(WHOLE, "Int64")),
    "Arrow types": typed(dict.fromkeys(DATA, "double[pyarrow]")),
    "small integers": typed(dict.fromkeys(["age", "dose", "count", "year", *DUMMIES], np.int8)),
    "booleans": typed(dict.fromkeys(DUMMIES, bool)),
    "labels as text": changed(
        firm=DATA["firm"].map("firm {:02.0f}".format), judge=DATA["judge"].map("j{:02.0f}".format)
    ),
    "periods as dates": changed(t=as_dates(DATA["t"]), year=as_dates(DATA["year"])),
    "control as a date": changed(age=as_dates(DATA["age"])),
    "positions": Case(by_position=True),
    "formula": Case(formula=True),
    "routing": (Case(weights=SAMPLING), Case(weights=SAMPLING, routing=True)),
    "size limits": Case(limits=LOW_LIMITS),
}
RELATIONS = {
    name: pair if isinstance(pair, tuple) else (PLAIN, pair) for name, pair in RELATIONS.items()
}
