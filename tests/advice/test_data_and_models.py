"""The advice on data, calendars, formulas, models, learners and memory."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse
from sklearn import config_context
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import KFold, StratifiedKFold, TimeSeriesSplit, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, PolynomialFeatures, StandardScaler

from skgmm import ClusterCovariance as Cluster
from skgmm import HACCovariance as HAC
from skgmm import HomoskedasticCovariance, IVRegressor, SpatialCovariance
from skgmm._numerics import limits
from skgmm.base import MomentCovariance, MomentModel
from skgmm.moments import (
    BinaryIV,
    ComplierEffect,
    CrossFit,
    DynamicPanel,
    LinearIV,
    LinearSystem,
    NonlinearIV,
    SimulatedMoments,
)
from skgmm.preprocessing import Lags, LearnedInstruments
from tests.advice.cases import (
    BINARY,
    COUNTS,
    HOLES,
    TWOSTEP,
    D,
    assert_that_it_works,
    each_change,
    gmm,
    iv,
    long_panel,
)

OLS, LOGIT, DROP = LinearRegression(), LogisticRegression(), {"missing": "drop"}
P = long_panel(60).assign(region=lambda p: p.i // 2)
B = BINARY.assign(sure=BINARY.b * (D.t < 30), never=(1 - BINARY.b) * (D.t < 30))
LONG = pd.concat([D] * 40, ignore_index=True)
LONG = LONG.assign(f=LONG.index % 997, h=LONG.index // 12)
DASK = dd.from_pandas(D.drop(columns="text"), npartitions=2)
MONTHS = pd.Series(pd.date_range("2000", periods=300, freq="MS"))
JITTERED = MONTHS + pd.to_timedelta(np.random.default_rng(0).integers(27, size=300), unit="D")
LABELS = pd.Categorical([f"p{t}" for t in D.t], [f"p{t}" for t in D.t], ordered=True)
NOISE = np.random.default_rng(1).normal(size=300)
RNG = np.random.default_rng(2)
FEW_LAGS = {"collapse": True, "instrument_lags": (2, 3)}
ROLES = {"endogenous": "x", "instruments": ["z0"], "exogenous": ["w"]}


def formula(text="y ~ w + [x ~ z0]", X=D, y=None, **settings):
    return IVRegressor(formula=text, **settings).fit(X, y)


def plain(X=D, y=D.y, fit=None, **settings):
    return IVRegressor(**ROLES | settings).fit(X, y, **fit or {})


def mean(theta, X):
    return X.x - theta[0]


def function(moments=mean, **settings):
    return gmm(moments, **{"theta0": {"mean": 1.0}} | settings)


def residual(X=D, fit=None, f=lambda b, X, y: y - b[0] - b[1] * X.x, **settings):
    return gmm(NonlinearIV(f, **settings), X, D.y, fit, theta0=[0, 0])


def panel(X=P, covariance=None, **settings):
    model = DynamicPanel("i", "t", **{"exogenous": ["x"]} | settings)
    return gmm(model, X, X.y, covariance=covariance)


def complier(X=B, **settings):
    return gmm(ComplierEffect("d", "a", **{"controls": ["w"]} | settings), X, X.y)


def binary(X=B, **settings):
    return gmm(BinaryIV(**ROLES | settings), X, X.b)


def system(second, y=None, **settings):
    return gmm(LinearSystem({"a": "y ~ w + [x ~ z0]", "b": second}, **settings), D, y)


def simulated(simulator=None, X=D[["x"]], theta0=(0.0,), **settings):
    simulator = simulator or (lambda theta, X, rng: theta[0] + rng.normal(size=len(X)))
    return gmm(SimulatedMoments(simulator, np.asarray, theta0, n_simulations=2), X, **settings)


def lags(t=D.t, later=None, **settings):
    X = D[["x"]].assign(t=t)
    model = Lags(**{"columns": "x", "time": "t"} | settings).fit(X[:200])
    return model.transform(X if later is None else X.assign(t=later))


def piped(step):
    return make_pipeline(step, IVRegressor(**ROLES)).fit(D[["x", "z0", "w"]], D.y)


def search(routing=False, columns=("x",), **settings):
    params = {} if settings else {"Z": D[["z0"]]}
    model = IVRegressor(endogenous="x", **settings)
    with config_context(enable_metadata_routing=routing):
        return cross_val_score(model, D[list(columns)], D.y, params=params, error_score="raise")


def routed(request=None):
    with config_context(enable_metadata_routing=True):
        last = LinearRegression().set_fit_request(sample_weight=request)
        return iv(
            partial_out=make_pipeline(PolynomialFeatures(), last), fit={"sample_weight": D.east}
        )


def new_levels(method, X=D, **settings):
    model = formula(**{"text": "y ~ C(g10) + [x ~ z0]"} | settings, X=D[D.g10 < 8])
    return getattr(model, method)(X)


def autoregression(theta, X):
    y = X.y.to_numpy()
    return (y[1:] - theta[0] * y[:-1]) * y[:-1]


WITH_LAGS = {"moments": lambda b, X: (X.y - b[0] * X["y.L1"]) * X["y.L1"], **DROP}
WITH_LAGS["X"] = Lags("y").fit_transform(D)


class Bare(MomentCovariance):
    dependence = "independent"

    def estimate(self, rows, info):
        return rows.T @ rows / len(rows)


class OneWay(Cluster):
    def estimate(self, rows):
        return rows.T @ rows / len(rows)


class TwoWay(Cluster):
    def estimate(self, rows, info):
        return super().estimate(rows, info)


class Doubled(LinearIV):
    def moments(self, theta, X, y=None):
        return 2 * super().moments(theta, X, y)


class Learning(MomentModel):
    def __init__(self, masked=True):
        self.masked = masked

    def learn(self, X, y, info):
        rows = X.t > 50
        part, where = (X, rows) if self.masked else (X[rows], None)
        self.x_ = CrossFit(OLS).learn(part[["w"]], part.x, info, where=where)

    def start(self, X, y):
        return {"mean": 0.0}

    def moments(self, theta, X, y):
        return X.x - self.x_.predict(X[["w"]]) - theta[0]


ADVICE = {
    # Time
    "between_periods": (
        "Use the same frequency throughout, or number the periods",
        lags,
        {"t": 2 * D.t, "later": D.t},
        {"later": 2 * D.t},
        {"t": D.t},
    ),
    "no_quarter": (
        "Use the same frequency throughout",
        lags,
        {"t": 2000 + D.t / 4, "later": 2000 + D.t / 12},
        {"t": 2000 + D.t / 12},
    ),
    "time_type": ("Convert it to the same type", lags, {"later": MONTHS}, {"t": MONTHS}),
    "time_categories": (
        "Give it all the periods as categories",
        lags,
        {"t": LABELS.rename_categories(str.upper), "later": LABELS},
        {"t": LABELS},
    ),
    "date_codes": (
        "Convert the column to dates throughout",
        lags,
        {"t": 100 * MONTHS.dt.year + MONTHS.dt.month, "later": 200_000 + D.t},
        {"t": MONTHS, "later": MONTHS},
    ),
    "huge_time": ("Number the periods consecutively", lags, {"t": 1e18 * D.t}, {"t": D.t}),
    "time_as_text": (
        "Convert it with pandas.to_datetime, or number the periods",
        lags,
        {"t": MONTHS.astype(str)},
        {"t": pd.to_datetime(MONTHS.astype(str))},
        {"t": D.t},
    ),
    "irregular": (
        "pass a column that numbers the periods consecutively, or pandas periods",
        lags,
        {"t": JITTERED},
        {"t": D.t},
        {"t": JITTERED.dt.to_period("M")},
    ),
    "gaps": (
        "To keep the gaps, pass time=",
        iv,
        {"X": D[D.g10 > 0], "covariance": HAC()},
        {"covariance": HAC(time="index")},
        {"X": D[D.g10 > 0].reset_index()},
    ),
    "unsorted_lag": (
        "Sort them, pass time=",
        formula,
        {"text": "y ~ lag(w)", "X": D[::-1], **DROP},
        {"X": D},
        {"text": "y ~ lag(w, time='index')"},
    ),
    "duplicates": ("look for duplicates", panel, {"X": pd.concat([P, P[:1]])}, {"X": P}),
    "ambiguous_lag": (
        "For a panel, pass entity= too",
        formula,
        {"text": "y ~ lag(x, time=t)", "X": P, **DROP},
        {"text": "y ~ lag(x, time=t, entity=i)"},
        {"covariance": HAC("bartlett", 2, time="t", entity="i")},
    ),
    # Tables
    "read_as_text": (
        "or use pandas.to_numeric",
        iv,
        {"X": D.astype({"w": str})},
        {"X": D.assign(w=pd.to_numeric(D.w.astype(str)))},
    ),
    "dates": ("with .dt.year", iv, {"X": D.assign(w=MONTHS)}, {"X": D.assign(w=MONTHS.dt.year)}),
    "infinity": (
        "Correct them, or set them to NaN",
        iv,
        {"X": HOLES.fillna(np.inf), **DROP},
        {"X": HOLES},
    ),
    "log_of_zero": (
        "Correct them, or set them to NaN",
        formula,
        {"text": "y ~ np.log(g)", **DROP},
        {"X": D.assign(g=D.g.where(D.g > 0))},
    ),
    "indexes": (
        "and the labels are right, align them with y.loc[X.index]",
        plain,
        {"y": D.y[::-1]},
        {"y": D.y[::-1].loc[D.index]},
        {"y": D.y.to_numpy()},
    ),
    "two_way": (
        "pass one frame or array of two columns",
        iv,
        {"covariance": Cluster(), "fit": {"clusters": [D.g, D.triple]}},
        {"fit": {"clusters": D[["g", "triple"]]}},
    ),
    "label_dummies": (
        "Pass the labels, not their dummies",
        iv,
        {"covariance": Cluster(), "fit": {"clusters": pd.get_dummies(D.g)}},
        {"fit": {"clusters": D.g}},
    ),
    "whole_weights": (
        "use weight_type='sampling'",
        iv,
        {"weight_type": "frequency", "fit": {"sample_weight": D.east}},
        {"weight_type": "sampling"},
    ),
    "routing": (
        "route it with sklearn.set_config",
        search,
        {},
        {"routing": True},
        {"columns": ["x", "z0"], "instruments": "z0"},
    ),
    "lost_names": (
        'call .set_output(transform="pandas")',
        piped,
        {"step": StandardScaler()},
        {"step": StandardScaler().set_output(transform="pandas")},
    ),
    "positions": (
        "Pass a data frame, or give positions",
        plain,
        {"X": D[["x", "z0", "w"]].to_numpy()},
        {"X": D},
        {"endogenous": 0, "instruments": [1], "exogenous": [2]},
    ),
    "in_the_index": (
        "Make it a column with .reset_index()",
        formula,
        {"X": D.set_index("g10"), "absorb": "g10"},
        {"X": D.set_index("g10").reset_index()},
    ),
    "label_or_position": (
        "Write the label as text: '1'",
        plain,
        {"X": D.rename(columns={"x": 1}), "endogenous": 1},
        {"endogenous": "1"},
    ),
    "sparse": (
        "Use .toarray()",
        lambda X: Lags().fit(X),
        {"X": sparse.eye_array(5)},
        {"X": sparse.eye_array(5).toarray()},
    ),
    "lazy": (
        "Call .collect()",
        formula,
        {"X": pl.from_pandas(D).lazy()},
        {"X": pl.from_pandas(D).lazy().collect()},
    ),
    "dask_predict": ("Call .compute()", lambda X: iv().predict(X), {"X": DASK}, {"X": D}),
    "dask_mixed": ("Select them all from one frame", plain, {"X": DASK}, {"y": DASK.y}),
    "dask_partitions": (
        "Select them all from one frame",
        plain,
        {"X": DASK, "y": DASK[DASK.x > 0].y},
        {"X": DASK[DASK.x > 0]},
    ),
    "dask_absorb": (
        "call .compute() first",
        plain,
        {"X": DASK, "y": DASK.y, "absorb": "g10"},
        {"X": D, "y": D.y},
    ),
    "too_large": ("Rescale columns", iv, {"X": D.assign(w=1e200 * D.w)}, {"X": D}),
    "remove_rows": (
        "Remove those rows",
        lambda X: HAC().fit(X[["w", "x"]]),
        {"X": HOLES},
        {"X": HOLES.dropna()},
    ),
    # Learners
    "stratified": (
        "Pass a number of folds",
        iv,
        {"partial_out": CrossFit(OLS, cv=StratifiedKFold())},
        {"partial_out": CrossFit(OLS, cv=5)},
    ),
    "every_row_once": (
        "as KFold and GroupKFold do",
        complier,
        {"cv": TimeSeriesSplit()},
        {"cv": KFold()},
    ),
    "few_groups": (
        "Lower cv",
        iv,
        {"partial_out": CrossFit(OLS), "absorb": "g3"},
        {"partial_out": CrossFit(OLS, cv=3)},
    ),
    "repeats": (
        "cv must be a number of folds",
        iv,
        {"partial_out": CrossFit(OLS, cv=KFold(), n_repeats=2)},
        {"partial_out": CrossFit(OLS, cv=3, n_repeats=2)},
    ),
    "request": ("Call set_fit_request(sample_weight=True)", routed, {}, {"request": True}),
    "classifier": (
        "as in CrossFit(regressor, endogenous=...)",
        iv,
        {"X": B, "endogenous": "d", "partial_out": LOGIT},
        {"partial_out": CrossFit(OLS, endogenous=LOGIT)},
    ),
    "absorbed_classifier": (
        "must be a regressor",
        iv,
        {"X": B, "endogenous": "d", "absorb": "g", "partial_out": CrossFit(OLS, endogenous=LOGIT)},
        {"partial_out": OLS},
    ),
    "no_learner": (
        "Pass learner or endogenous",
        plain,
        {"partial_out": CrossFit(outcome=OLS, instruments=OLS)},
        {"partial_out": CrossFit(OLS)},
        {"partial_out": CrossFit(outcome=OLS, instruments=OLS, endogenous=OLS)},
    ),
    "encoder": (
        "put an encoder or an imputer before it",
        iv,
        {"exogenous": ["text"], "partial_out": OLS},
        {"partial_out": make_pipeline(OneHotEncoder(), OLS)},
    ),
    "imputer": (
        "put an encoder or an imputer before it",
        iv,
        {"X": HOLES, "partial_out": OLS},
        {"partial_out": make_pipeline(SimpleImputer(), OLS)},
    ),
    "hidden_levels": (
        "can take them as absorb= instead",
        iv,
        {"exogenous": ["w", "g"], "partial_out": OLS, "covariance": Cluster("g")},
        {"exogenous": ["w"], "absorb": "g"},
    ),
    "where": (
        "pass a mask as where=",
        gmm,
        {"moments": Learning(masked=False)},
        {"moments": Learning()},
    ),
    "learned_classifier": (
        "Give LearnedInstruments a regressor",
        lambda regressor: LearnedInstruments(regressor, **ROLES).fit(D),
        {"regressor": LOGIT},
        {"regressor": OLS},
    ),
    # Formulas and linear models
    "bar": (
        "the fixed effects of a linear model in absorb=",
        formula,
        {"text": "y ~ w | g10 | x ~ z0"},
        {"text": "y ~ w + [x ~ z0]", "absorb": "g10"},
    ),
    "stata": (
        "write square brackets and a tilde",
        formula,
        {"text": "y ~ w + (x = z0)"},
        {"text": "y ~ w + [x ~ z0]"},
    ),
    "comparison": (
        "A comparison goes inside I(...)",
        formula,
        {"text": "y ~ w + (g == 3)"},
        {"text": "y ~ w + I(g == 3)"},
    ),
    "constant": ("Take the 1 out", formula, {"text": "y ~ [1 + x ~ z0]"}, {"text": "y ~ [x ~ z0]"}),
    "square": (
        "list it in the bracket as endogenous too",
        formula,
        {"text": "y ~ I(x**2) + [x ~ z0]"},
        {"text": "y ~ [x + I(x**2) ~ z0 + I(z0**2)]"},
    ),
    "main_effect": (
        "Add it outside the bracket",
        formula,
        {"text": "y ~ [x + x:w ~ z0 + z0:w]"},
        {"text": "y ~ w + [x + x:w ~ z0 + z0:w]"},
    ),
    "adds_nothing": (
        "Move the terms that contain it into the bracket",
        formula,
        {"text": "y ~ C(a):C(d) + [C(d) ~ z0 + z1 + z2]", "X": B},
        {"text": "y ~ [C(d) + C(a):C(d) ~ z0 + z1 + z2]"},
    ),
    "window": (
        "Use lag(x, k), or compute it as a column",
        formula,
        {"text": "y ~ I(w.rolling(2).mean())", "covariance": HAC(time="t"), **DROP},
        {"text": "y ~ I((w + lag(w, 1)) / 2)"},
        {"text": "y ~ m", "X": D.assign(m=D.w.rolling(2).mean())},
    ),
    "one_series": (
        "For a panel, write lag(x, time=year, entity=firm)",
        formula,
        {"text": "y ~ lag(x)", "X": P, "covariance": Cluster("i"), **DROP},
        {"text": "y ~ lag(x, time=t, entity=i)"},
        {"text": "y ~ lag(x, time=t)", "X": D, "covariance": Cluster("g")},
    ),
    "lag_first": (
        "as in poly(lag(x), 2)",
        formula,
        {"text": "y ~ lag(poly(w, 2))", **DROP},
        {"text": "y ~ poly(lag(w), 2)"},
    ),
    "two_outcomes": ("Give only one of them", formula, {"y": D.x}, {"y": None}, {"text": "w"}),
    "new_level": (
        "or leave those rows out. IVRegressor can also take a control as absorb=",
        new_levels,
        {"method": "predict"},
        {"X": D[D.g10 < 8]},
        {"text": "y ~ [x ~ z0]", "absorb": "g10"},
    ),
    "all_new": (
        "for a control in a linear model, absorb=",
        new_levels,
        {"method": "score", "X": D[D.g10 >= 8]},
        {"text": "y ~ [x ~ z0]", "absorb": "g10"},
    ),
    "return_std": (
        "Write the factor as C(name) in a formula",
        lambda **settings: formula(**settings).predict(D, return_std=True),
        {"absorb": "g10"},
        {"text": "y ~ w + C(g10) + [x ~ z0]", "absorb": None},
    ),
    "singletons": (
        "drop_singletons=True leaves them out",
        iv,
        {"absorb": "judge"},
        {"drop_singletons": True},
    ),
    "pass_z": ("or pass Z", iv, {"instruments": None}, {"fit": {"Z": D[["z0"]]}}),
    "repeated_control": (
        "all repeat controls. Add another",
        plain,
        {"instruments": None, "partial_out": OLS, "fit": {"Z": D[["w"]]}},
        {"fit": {"Z": D[["w", "z0"]]}},
    ),
    "pooled": (
        "List them as endogenous wherever they appear",
        system,
        {"second": "x ~ z1 + y", "pool_instruments": True},
        {"second": "x ~ z1 + [y ~ w]"},
    ),
    "no_outcome": (
        "Pass a y with a column of that name, or write the equation as a formula",
        system,
        {"second": {"exogenous": ["z0"]}},
        {"y": D.x.rename("b")},
        {"second": "x ~ z0"},
    ),
    "own_moments": (
        "Make those columns plain controls",
        gmm,
        {"moments": Doubled(formula="y ~ w", absorb="g3")},
        {"moments": Doubled(formula="y ~ w + C(g3)")},
    ),
    # Functions
    "idle_columns": ("Pass exogenous=[]", residual, {"instruments": ["z0"]}, {"exogenous": []}),
    "beside_z": (
        "pass exogenous=[] to use Z alone, or list the columns",
        residual,
        {"X": D[["x", "w"]], "fit": {"Z": D[["z0"]]}},
        {"exogenous": []},
        {"exogenous": ["w"]},
    ),
    "no_start": ("pass theta0={'name': value", function, {"theta0": None}, {"theta0": {"m": 0}}),
    "signature": ("and (theta, X) when it is not", function, {"y": D.y}, {"y": None}),
    "by_name": (
        "or write theta[0]",
        function,
        {"moments": lambda theta, X: X.x - theta["mean"]},
        {"moments": mean},
    ),
    "averaged": (
        "Do not average",
        function,
        {"moments": lambda theta, X: mean(theta, X).mean()},
        {"moments": mean},
    ),
    "transposed": (
        "do not average or transpose them",
        function,
        {"moments": lambda theta, X: np.array([mean(theta, X), X.w])},
        {"moments": lambda theta, X: np.array([mean(theta, X), X.w]).T},
    ),
    "float32": (
        "Compute it in float64",
        function,
        {"moments": lambda theta, X: mean(theta, X).astype("float32")},
        {"moments": mean},
    ),
    "jacobian": (
        "Correct it, or leave it out",
        function,
        {"jacobian": lambda theta, X: np.eye(1)},
        {"jacobian": lambda theta, X: -np.eye(1)},
        {"jacobian": None},
    ),
    "random": (
        "make the random draws once, outside it",
        function,
        {"moments": lambda b, X: mean(b, X) + RNG.normal(size=300)},
        {"moments": lambda b, X: mean(b, X) + NOISE},
    ),
    "inner_step": (
        "give the step parameters and moments of its own",
        function,
        {"moments": lambda b, X: X.x - X.w.mean() - b[0]},
        {"moments": lambda b, X: np.c_[X.x - b[1] - b[0], X.w - b[1]], "theta0": [0, 0]},
    ),
    "short_rows": (
        "Make the lags columns of X, with",
        function,
        {"moments": autoregression, "covariance": HAC(time="t")},
        WITH_LAGS,
    ),
    "short_rows_gap": (
        "Make the lags columns of X first",
        function,
        {"moments": autoregression, "X": HOLES, **DROP},
        WITH_LAGS | {"X": Lags("y").fit_transform(HOLES)},
    ),
    "constraint_start": (
        "Change theta0",
        gmm,
        {"moments": LinearIV(formula="y ~ w + x"), "constraints": "log(w) = 0"},
        {"theta0": {"w": 1}},
    ),
    "constraint_slope": (
        "start where it depends on the parameters",
        gmm,
        {"moments": LinearIV(formula="y ~ w + x"), "constraints": "w * x = 1"},
        {"theta0": {"w": 1, "x": 1}},
    ),
    "constraint_twice": (
        "State each restriction once",
        gmm,
        {"moments": LinearIV(formula="y ~ w + x"), "constraints": ["w = 1", "2 * w = 2"]},
        {"constraints": "w = 1"},
    ),
    "simulated_start": ("Name the parameters", simulated, {"theta0": None}, {"theta0": {"a": 1}}),
    "simulated_rows": (
        "Simulate as many rows and columns",
        simulated,
        {"simulator": lambda theta, X, rng: theta[0] + rng.normal(size=(50, 1))},
        {"simulator": None},
    ),
    "simulated_counts": (
        "Repeat the rows, so that each has its own",
        simulated,
        COUNTS,
        {"X": D[["x"]].loc[D.index.repeat(D.t % 2 + 1)], "fit": None},
    ),
    # Binary outcomes, counts and compliers
    "separation": (
        "Leave out the column that does so, together with those rows",
        binary,
        {"exogenous": ["w", "sure"]},
        {"exogenous": ["w"], "X": B[B.sure == 0]},
    ),
    "count_separation": (
        "Leave those rows and columns out",
        gmm,
        {"moments": NonlinearIV(formula="b ~ w + never"), "X": B},
        {"moments": NonlinearIV(formula="b ~ w"), "X": B[B.never == 0]},
    ),
    "combination": (
        "is a combination of the other columns. Leave it out",
        binary,
        {"X": pd.get_dummies(B), "exogenous": ["text_a", "text_b", "text_c"]},
        {"exogenous": ["text_a", "text_b"]},
    ),
    "two_values": (
        "Use ComplierEffect or IVRegressor",
        lambda moments: gmm(moments, B, B.b),
        {"moments": BinaryIV(endogenous="d", instruments="a")},
        {"moments": ComplierEffect("d", "a")},
    ),
    "recode": ("Recode it", complier, {"X": B.assign(a=B.a + 1)}, {"X": B}),
    "reversed": ("the codes 0 and 1 are reversed", complier, {"X": B.assign(a=1 - B.a)}, {"X": B}),
    "overlap": (
        "or use a smoother assignment_learner",
        complier,
        {"controls": ["w", "z0"]},
        {"assignment_learner": LogisticRegression(C=0.01)},
    ),
    # Panels
    "panel_predict": (
        "name it with DynamicPanel(outcome=...)",
        lambda **settings: panel(**settings).predict(P),
        {},
        {"outcome": "y"},
    ),
    "panel_split": (
        "Split a panel by entity",
        lambda train: panel(P[train]).score(P[~train], P.y[~train]),
        {"train": P.t < 4},
        {"train": P.i < 30},
    ),
    "panel_short": ("Use fewer lags", panel, {"X": P[P.t < 3], "lags": 2}, {"lags": 1}),
    "panel_hac": (
        "Its default covariance allows any dependence",
        panel,
        {"covariance": HAC()},
        {"covariance": None},
    ),
    "panel_spatial": (
        "Cluster the entities by region",
        panel,
        {"covariance": SpatialCovariance(3, coordinates=["region"])},
        {"covariance": Cluster("region")},
    ),
    "panel_homoskedastic": (
        "state the first-step weight with h=",
        panel,
        {"system": True, "covariance": HomoskedasticCovariance()},
        {"covariance": None},
        *({"h": h} for h in (1, 2, 3)),
    ),
    "panel_stacked": (
        "Use 'both' for them",
        panel,
        {"system": True, "instrument_equations": {"y": "stacked"}},
        {"instrument_equations": {"y": "both"}},
    ),
    # Covariances
    "two_way_indefinite": (
        "Cluster one way",
        iv,
        dict(covariance=Cluster(["g3", "g10"]), **TWOSTEP),
        {"covariance": Cluster("g10")},
    ),
    "truncated": (
        "Use kernel='bartlett', 'parzen' or 'quadratic_spectral'",
        iv,
        dict(covariance=HAC("truncated", 100), **TWOSTEP),
        *({"covariance": HAC(k, 100)} for k in ("bartlett", "parzen", "quadratic_spectral")),
    ),
    "rule": (
        "Pass a number as the bandwidth, or change the kernel",
        iv,
        {"covariance": HAC("truncated", "newey_west")},
        {"covariance": HAC("truncated", 2)},
        {"covariance": HAC("bartlett", "newey_west")},
    ),
    "few_pairs": (
        "or pass a number as the bandwidth",
        iv,
        {"covariance": HAC(time="g3")},
        {"covariance": HAC(bandwidth=1, time="g3")},
    ),
    "long_bandwidth": (
        "Fix a shorter one",
        iv,
        {"covariance": HAC("bartlett", 1000)},
        {"covariance": HAC("bartlett", 5)},
    ),
    "unit_root": (
        "Difference the data, or set prewhiten=0",
        lambda X, prewhiten=1: HAC(prewhiten=prewhiten).fit(X),
        {"X": D[["w"]].cumsum()},
        {"X": D[["w"]]},
        {"prewhiten": 0},
    ),
    "swapped": (
        "Check that they are not swapped",
        iv,
        {"covariance": SpatialCovariance(50, latitude="t", longitude="g")},
        {"covariance": SpatialCovariance(50, latitude="g", longitude="t")},
        {"covariance": SpatialCovariance(5, coordinates=["t", "g"])},
    ),
    "plain_rows": (
        "Define estimate(rows, info) instead",
        iv,
        {"covariance": OneWay(["g", "triple"])},
        {"covariance": TwoWay(["g", "triple"])},
    ),
    # Memory, under the limit that the fixture sets
    "many_dummies": (
        "Merge the factor's levels",
        formula,
        {"text": "y ~ C(f) + [x ~ z0]", "X": LONG},
        {"text": "y ~ [x ~ z0]", "absorb": "f"},
        {"X": LONG.assign(f=LONG.index % 10)},
    ),
    "dense_moments": (
        "2SLS or two-step GMM with a robust or cluster covariance needs no such matrix",
        formula,
        {"text": "y ~ [x ~ z0 + C(g)]", "X": LONG, "method": "cue"},
        {"text": "y ~ [x ~ z0]"},
        {"method": "2sls"},
        TWOSTEP,
    ),
    "leverages": (
        "Absorb fewer factors",
        formula,
        {"X": LONG, "absorb": ["f", "h"], "method": "jive"},
        {"absorb": "f"},
    ),
    "repeated_rows": (
        "Use RobustCovariance",
        iv,
        {"covariance": Bare(), "weight_type": "frequency", "fit": {"sample_weight": D.t + 1000}},
        {"covariance": None},
    ),
    "wide_grid": (
        "If the time column skips numbers, number the periods consecutively",
        panel,
        {"X": P.assign(t=P.t.replace(6, 10**6))},
        {"X": P},
    ),
    "many_panel_moments": (
        "shorter instrument_lags, collapse=True",
        panel,
        {"X": long_panel(100, 40)},
        {"collapse": True},
        {"instrument_lags": (2, 2)},
    ),
    "panel_grids": (
        "Shorten instrument_lags",
        panel,
        {"X": long_panel(60, 120), "collapse": True},
        {"instrument_lags": (2, 3)},
    ),
    "orthogonal": (
        "Use transformation='differences'",
        panel,
        {"X": long_panel(60, 120), "transformation": "orthogonal", **FEW_LAGS},
        {"transformation": "differences"},
    ),
    "many_lags": ("Take fewer lags", lags, {"lags": 5000}, {"lags": 5}),
    "lagged_moments": (
        "Lower prewhiten",
        formula,
        {"X": LONG, "covariance": HAC(prewhiten=20)},
        {"covariance": HAC(prewhiten=1)},
    ),
}


@pytest.fixture(autouse=True)
def small_machine(monkeypatch):
    """Let small data reach the memory limits, and keep Dask in this thread."""
    monkeypatch.setattr(limits, "memory_limit", lambda: 24 * 2.0**20)
    with dask.config.set(scheduler="synchronous"):
        yield


@each_change(ADVICE)
def test_following_the_advice_ends_it(case):
    assert_that_it_works(*case)
