"""The advice on malformed arguments, and on data of the wrong type or shape."""

from datetime import date
from types import SimpleNamespace

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import optimize, sparse
from sklearn.compose import TransformedTargetRegressor
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skgmm import (
    ClusterCovariance,
    CosineCovariance,
    HACCovariance,
    HomoskedasticCovariance,
    IVRegressor,
    RobustCovariance,
    SpatialCovariance,
    inference,
    report,
)
from skgmm.base import MomentCovariance, MomentModel
from skgmm.model_selection import InstrumentSearch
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
from skgmm.solvers import solve_lambda
from tests.advice.cases import (
    BINARY,
    COUNTS,
    D,
    after,
    assert_that_it_works,
    do,
    each_change,
    gel,
    gmm,
    iv,
    linear_gmm,
    long_panel,
    mean,
    roles,
    spatial,
    wild,
)

OLS, PANEL = LinearRegression(), long_panel(60)
PLAIN = D[["z0", "z1", "z2", "w", "x"]]
DAYS = pd.Series([date(2000 + t % 9, 1, 1) for t in D.t])
MONTH_CODES = 200001 + D.t // 12 * 100 + D.t % 12
MONTHS = pd.Series(pd.date_range("2000", periods=300, freq="MS"))
DUMMIES = D.join(pd.get_dummies(D.text, drop_first=True))
BRACKETS = D.assign(x=D.x + D.g3, f=np.array(["a]", "b]]", "[c[]"])[D.g3])


def ols(X=PLAIN, y=D.y, fit=None, **settings):
    return IVRegressor(**settings).fit(X, y, **fit or {})


def panel(y=PANEL.y, X=PANEL, fit=None, **settings):
    return gmm(DynamicPanel("i", "t", **{"exogenous": ["x"]} | settings), X, y, fit)


def lagged_later(before, later):
    return Lags("x", time="t").fit(D.assign(t=before)).transform(D.assign(t=later))


def complier(X=BINARY, **settings):
    given = {"treatment": "d", "assignment": "a", "controls": ["w"]} | settings
    return gmm(ComplierEffect(**given), X, X.y)


def simulated(name="x", dtype=float):
    def simulate(theta, X, random):
        return pd.DataFrame({name: theta[0] + random.normal(size=len(X))}).astype(dtype)

    return gmm(SimulatedMoments(simulate, lambda X: X, [0.0], n_simulations=2), D[["x"]])


def line(theta, X):
    return theta[0] * X.iloc[:, 1]


def predicted(columns):
    X = D[["w", "x", "y"]]
    return mean(X=X, predict_function=line).predict(X[columns])


def unscaled(y):
    pipeline = make_pipeline(StandardScaler(), IVRegressor()).fit(PLAIN, y)
    return inference.unscaled(pipeline, PLAIN)


def instrument_search(X, formula):
    return InstrumentSearch(IVRegressor(formula=formula)).fit(X, X.y).conf_int()


def grid_search(estimator, grid):
    return GridSearchCV(estimator, grid, cv=2, error_score="raise").fit(D, D.y)


def plot(display, estimator):
    return display.from_estimator(estimator, ax=Figure().subplots())


def row_moments(started):
    model = LinearIV(**roles(D))
    if started:
        model.start(D, D.y)
    return model.moments([0.0, 1.0, 1.0], D, D.y)


class Learning(MomentModel):
    def __init__(self, cross_fit=None, skip=0, where=None):
        self.cross_fit = cross_fit
        self.skip = skip
        self.where = where

    def learn(self, X, y, info):
        cross_fit = self.cross_fit or CrossFit(OLS, random_state=0)
        self.x_ = cross_fit.learn(X[["w"]], X.x, info, where=self.where)

    def start(self, X, y):
        return {"mean": 0.0}

    def moments(self, theta, X, y):
        return (X.x - self.x_.predict(X[["w"]]) - theta[0])[self.skip :]


def learning(X=D, missing="raise", **settings):
    return gmm(Learning(**settings), X, missing=missing)


def own_covariance(fit=None, X=D, weight_type="sampling", **members):
    default = {"estimate": lambda self, rows, info: rows.T @ rows / len(rows)}
    covariance = type("Own", (MomentCovariance,), default | members)()
    return iv(X, fit, covariance=covariance, weight_type=weight_type)


def rows_only(self, rows):
    return rows.T @ rows / len(rows)


def with_info(self, rows, info):
    return rows.T @ rows / len(rows)


def steps(provoking, *following):
    """Return the rest of a row whose advice is to make another call."""
    return do, {"step": provoking}, *({"step": step} for step in following)


DATA = {
    "complex": ("split it into parts", iv, {"X": D.assign(w=D.w + 1j)}, {"X": D}),
    "complex_sparse": (
        "Split the sparse matrix",
        ols,
        {"X": sparse.csr_array(PLAIN * 1j)},
        {"X": sparse.csr_array((PLAIN * 1j).to_numpy().imag)},
    ),
    "text_outcome": ("Convert it to numbers", ols, {"y": D.text}, {"y": 1 * (D.text == "a")}),
    "text_left_side": (
        "Make it numeric",
        lambda formula: ols(D, None, formula=formula),
        {"formula": "text ~ w"},
        {"formula": "I(1 * (text == 'a')) ~ w"},
    ),
    "date_objects": (
        "for dates",
        iv,
        {"X": D.assign(w=DAYS)},
        {"X": D.assign(w=pd.to_datetime(DAYS).dt.year)},
        {"exogenous": []},
    ),
    "durations": (
        ".dt.days for durations",
        iv,
        {"X": D.assign(w=MONTHS - MONTHS[0])},
        {"X": D.assign(w=(MONTHS - MONTHS[0]).dt.days)},
    ),
    "one_column": (
        "frame[['name']]",
        ols,
        {"X": D.x},
        {"X": D[["x"]]},
        {"X": D.x.to_numpy().reshape(-1, 1)},
    ),
    "one_row": (
        "frame.iloc[[0]]",
        lambda X: ols().predict(X),
        {"X": PLAIN.iloc[0]},
        {"X": PLAIN.iloc[[0]]},
        {"X": PLAIN.iloc[0].to_numpy().reshape(1, -1)},
    ),
    "same_names": (
        "Rename them",
        ols,
        {"X": PLAIN.set_axis(list("aabcd"), axis=1)},
        {"X": PLAIN.set_axis(list("aebcd"), axis=1)},
    ),
    "misspelt": ("Did you mean 'east'", iv, {"exogenous": "eastt"}, {"exogenous": "east"}),
    "listed_twice": ("List each column once", iv, {"exogenous": ["w", "w"]}, {"exogenous": "w"}),
    "no_codes": (
        "Convert the column to dates throughout",
        lagged_later,
        {"before": MONTH_CODES, "later": D.t},
        {"before": MONTHS, "later": MONTHS + pd.DateOffset(years=25)},
    ),
    "lag_exists": (
        "Rename them",
        Lags("x").fit_transform,
        {"X": D.assign(**{"x.L1": 0})},
        {"X": D.assign(other=0)},
    ),
    "lags_of_other_columns": (
        "Pass the same ones",
        Lags("x").fit(PLAIN).transform,
        {"X": D[["x", "east"]]},
        {"X": PLAIN},
    ),
    "by_position": (
        "Pass the same columns",
        predicted,
        {"columns": ["x", "y"]},
        {"columns": ["w", "x", "y"]},
    ),
    "holes_in_lambda": (
        "Remove those rows",
        solve_lambda,
        {"moments": D.w.mask(D.t == 3)},
        {"moments": D.w.mask(D.t == 3).dropna()},
    ),
    "too_few_in_z": (
        "Add columns to Z",
        ols,
        {"X": D[["x", "w"]], "endogenous": ["x", "w"], "fit": {"Z": D[["z0"]]}},
        {"fit": {"Z": D[["z0", "z1"]]}},
    ),
}

FORMULAS = {
    "lag": (
        "Write lag(x), lag(x, 2)",
        iv,
        {"formula": "~ lag(x, 1.5)", "missing": "drop"},
        {"formula": "~ lag(x)"},
        {"formula": "~ lag(x, 2)"},
        {"formula": "~ lag(x, 2, time=pair, entity=side)", "X": D.assign(side=D.t % 2)},
    ),
    "two_roles": (
        "Give each term one",
        iv,
        {"formula": "~ x + [x ~ z0]"},
        {"formula": "~ [x ~ z0]"},
    ),
    "brackets": (
        "compute the inner part as a column",
        iv,
        {"formula": "~ " + "abs(" * 80 + "w" + ")" * 80},
        {"formula": "~ abs(inner)", "X": D.assign(inner=D.w.abs())},
    ),
    "long_sum": (
        "Make it a column",
        iv,
        {"formula": f"~ I({'+'.join(['w'] * 1500)})"},
        {"formula": "~ total", "X": D.assign(total=1500 * D.w)},
    ),
    "many_terms": (
        "Give the columns their roles by the arguments",
        iv,
        {"formula": "~ " + "*".join(D.columns)},
        {"formula": None} | roles(D),
    ),
}

OPTIONS = {
    "covariance_by_name": (
        "covariance must be an object such as",
        iv,
        {"covariance": "robust"},
        {"covariance": RobustCovariance()},
        {"covariance": ClusterCovariance("g")},
        {"covariance": HACCovariance()},
        {"covariance": HomoskedasticCovariance()},
    ),
    "model_class": (
        "or a model such as LinearIV(...)",
        gmm,
        {"moments": LinearIV, "y": D.y},
        {"moments": LinearIV(**roles(D))},
    ),
    "start": (
        "or be a dict by name",
        linear_gmm,
        {"theta0": [0.0]},
        {"theta0": {"x": 0.0}},
        {"theta0": [0.0] * 3},
    ),
    "bounds": ("a pair (low, high)", linear_gmm, {"bounds": {"x": 2}}, {"bounds": {"x": (0, 2)}}),
    "constraints": (
        "a SciPy LinearConstraint",
        linear_gmm,
        {"constraints": {"x": 1}},
        {"constraints": "x + w <= 3"},
        {"constraints": [optimize.LinearConstraint([0, 1, 1], ub=3)]},
        {"constraints": optimize.NonlinearConstraint(lambda b: b[1] * b[2], -9, 9)},
    ),
    "contradiction": (
        "pass a theta0 that satisfies them",
        mean,
        {"constraints": "mean >= 2, mean <= 1"},
        {"constraints": "mean >= -2, mean <= 1"},
    ),
    "leverage_weight": (
        "needs initial_weight='auto'",
        linear_gmm,
        {"method": "onestep", "cov_type": "hc2", "initial_weight": "identity"},
        {"initial_weight": "auto"},
    ),
    "optimizer_result": (
        "It must return the minimiser",
        mean,
        {"optimizer": lambda fun, x0: [0.0, 0.0]},
        {"optimizer": lambda fun, x0: optimize.minimize(fun, x0).x},
        {"optimizer": lambda fun, x0: optimize.minimize(fun, x0)},
    ),
    "rho": (
        "Check them",
        gel,
        {"method": lambda v: (-np.exp(2 * v), -np.exp(v), -np.exp(v))},
        {"method": lambda v: (-np.exp(v),) * 3},
    ),
    "cosines": (
        "from 1 to 299",
        iv,
        {"covariance": CosineCovariance(300)},
        {"covariance": CosineCovariance(299)},
    ),
    "places": (
        "needs latitude= and longitude=, or coordinates=",
        iv,
        {"covariance": SpatialCovariance(2)},
        {"covariance": SpatialCovariance(2, latitude="north", longitude="east")},
        {"covariance": spatial(0.02)},
    ),
}

MODELS = {
    "changing_shape": (
        "Return the same rows and columns for every theta",
        mean,
        {"moments": lambda theta, X: (X.x - theta[0])[X.x > theta[0]]},
        {"moments": lambda theta, X: (X.x - theta[0])[X.x > 0]},
    ),
    "complex_moments": (
        "Return the real and imaginary parts",
        mean,
        {"moments": lambda theta, X: X.x + 1j * X.w - theta[0]},
        {"moments": lambda theta, X: np.column_stack([X.x - theta[0], X.w])},
    ),
    "complex_power": (
        "bound the parameter that is raised to a power",
        mean,
        {"moments": lambda theta, X: float(theta[0]) ** 0.5 - 0.1 * X.east, "theta0": [4.0]},
        {"bounds": [(1e-6, None)]},
    ),
    "broadcast": (
        "Return one residual per row",
        lambda f: gmm(NonlinearIV(f, instruments="z0", exogenous=[]), y=D.y, theta0=[0.0]),
        {"f": lambda b, X, y: y.to_numpy() - b[0] * X[["x"]].to_numpy()},
        {"f": lambda b, X, y: y.to_numpy() - b[0] * X["x"].to_numpy()},
    ),
    "no_instruments": (
        "Give instruments or exogenous columns",
        lambda **given: gmm(
            NonlinearIV(lambda b, X, y: y - b[0] * X.x, fit_intercept=False, **given),
            y=D.y,
            theta0=[0.0],
        ),
        {"exogenous": []},
        {"instruments": "z0"},
        {"exogenous": "x"},
    ),
    "binary_instruments": (
        "Give each endogenous column at least one instrument, or give neither",
        lambda **given: gmm(BinaryIV(exogenous=["w"], **given), BINARY, BINARY.b),
        {"endogenous": "x"},
        {"instruments": "z0"},
        {"endogenous": None},
    ),
    "text_control": (
        "Encode it with pandas.get_dummies or OneHotEncoder, write C(name) in a formula",
        lambda **given: gmm(BinaryIV(**given), DUMMIES, BINARY.b),
        {"exogenous": ["text"]},
        {"exogenous": ["b", "c"]},
        {"exogenous": None, "formula": "C(text)"},
    ),
    "complier_roles": ("Give it one role", complier, {"controls": ["a"]}, {"controls": ["w"]}),
    "simulated_names": ("Give them the same names", simulated, {"name": "z"}, {"name": "x"}),
    "simulated_float32": ("in float64", simulated, {"dtype": np.float32}, {"dtype": float}),
    "equation": (
        "a formula, a LinearIV or a dict of its arguments",
        lambda given: gmm(LinearSystem({"y": given}), D, D[["y"]]),
        {"given": ["w"]},
        {"given": "y ~ w"},
        {"given": LinearIV(exogenous="w")},
        {"given": {"exogenous": "w"}},
    ),
    "panel_regressors": (
        "Give lags or exogenous columns",
        panel,
        {"lags": 0, "exogenous": None},
        {"lags": 1},
        {"exogenous": ["x"]},
    ),
    "panel_outcomes": (
        "Give only one of them",
        panel,
        {"outcome": "y", "y": PANEL.y + 1},
        {"outcome": None},
        {"y": None},
    ),
    "panel_roles": ("Give it one role", panel, {"endogenous": "x"}, {"exogenous": None}),
    "panel_lags": (
        "such as (2, 4) or (2, None)",
        panel,
        {"instrument_lags": 2},
        {"instrument_lags": (2, 4)},
        {"instrument_lags": (2, None)},
        {"instrument_lags": {"y": (2, 4)}},
    ),
    "panel_sample": (
        "one column of X that holds 0 and 1",
        panel,
        {"sample": "t"},
        {"sample": "late", "X": PANEL.assign(late=PANEL.t > 3)},
    ),
    "partial_out_columns": (
        "List the controls with exogenous=",
        iv,
        {"partial_out": ["w"]},
        {"partial_out": OLS},
        {"partial_out": CrossFit(OLS)},
    ),
    "split_clusters": (
        "Pass a number of folds, which keeps them together",
        iv,
        {"partial_out": CrossFit(OLS, cv=KFold(3)), "covariance": ClusterCovariance("g")},
        {"partial_out": CrossFit(OLS, cv=3)},
    ),
    "control_is_a_copy": (
        "or among the controls",
        iv,
        {"X": D.assign(copy=D.x), "exogenous": ["w", "copy"], "partial_out": OLS},
        {"exogenous": ["w"]},
    ),
    "learned_roles": (
        "Give each column one",
        lambda **given: LearnedInstruments(OLS, endogenous="x", **given).fit_transform(PLAIN),
        {"instruments": ["x", "z0"], "exogenous": []},
        {"instruments": ["z0"]},
    ),
    "repeats": (
        "leave it at 1",
        learning,
        {"cross_fit": CrossFit(OLS, n_repeats=2)},
        {"cross_fit": CrossFit(OLS)},
    ),
    "no_learner": (
        "Pass one to CrossFit",
        learning,
        {"cross_fit": CrossFit()},
        {"cross_fit": CrossFit(OLS)},
    ),
    "rare_rows": ("at least two folds", learning, {"where": D.t < 1}, {"where": D.t < 30}),
    "learning_with_lags": (
        "Make the lags columns of X",
        learning,
        {"skip": 1},
        {"skip": 0, "X": Lags("x").fit_transform(D), "missing": "drop"},
    ),
    "not_started": ("Call start first", row_moments, {"started": False}, {"started": True}),
}

OWN_COVARIANCES = {
    "counts": (
        "Repeat the rows instead",
        own_covariance,
        COUNTS,
        {"fit": None, "X": D.loc[D.index.repeat(D.t % 2 + 1)]},
    ),
    "asymmetric": (
        "one that is not symmetric",
        own_covariance,
        {"estimate": lambda self, rows, info: np.triu(rows.T @ rows)},
        {"estimate": with_info},
    ),
    "columns": (
        "{'time': 'year'}",
        own_covariance,
        {"columns": lambda self: ["t"]},
        {"columns": lambda self: {"time": "t"}},
    ),
    "named_columns": (
        "Define estimate(rows, info)",
        own_covariance,
        {"columns": lambda self: {"place": "east"}, "estimate": rows_only},
        {"estimate": with_info},
    ),
    "entities": (
        "Define estimate(rows, info)",
        own_covariance,
        {"columns": lambda self: {"time": "t", "entity": "g3"}, "estimate": rows_only},
        {"estimate": with_info},
    ),
    "constant_variance": (
        "Define estimate(rows, info)",
        own_covariance,
        {"constant_variance": True, "estimate": rows_only},
        {"estimate": lambda self, rows, info: info.homoskedastic_covariance(True)},
    ),
}

AFTER_THE_FIT = {
    "hypothesis": (
        "a pair (R, r), or a function",
        lambda hypothesis: iv().wald_test(hypothesis),
        {"hypothesis": 0},
        {"hypothesis": "x = 0, w = 1"},
        {"hypothesis": ([[0, 1, 0]], [1])},
        {"hypothesis": lambda b: b[1] - 1},
    ),
    "odd_name": (
        "backticks quote a name",
        lambda hypothesis: ols(D[["x"]].set_axis(["a + b"], axis=1)).wald_test(hypothesis),
        {"hypothesis": "a = 0"},
        {"hypothesis": "`a + b` = 0"},
    ),
    "long_hypothesis": (
        "Give linear restrictions as a matrix",
        lambda hypothesis: iv().wald_test(hypothesis),
        {"hypothesis": "x + " * 300_000 + "x = 0"},
        {"hypothesis": ([[0, 0, 300_001]], [0])},
    ),
    "repeated_statements": (
        "State each restriction once",
        lambda hypothesis: iv().wald_test(hypothesis),
        {"hypothesis": "x=0," * 10_001 + "x=0"},
        {"hypothesis": "x=0"},
    ),
    "float32_hypothesis": (
        "Compute it in float64",
        lambda hypothesis: iv().wald_test(hypothesis),
        {"hypothesis": lambda b: np.float32(b[1])},
        {"hypothesis": lambda b: np.float64(b[1])},
    ),
    "just_identified": (
        "Add moments",
        after(inference.c_test, moments="z0"),
        {"model": {"instruments": ["z0"]}},
        {"model": None},
    ),
    "exact_first_stage": (
        "test fewer columns",
        lambda X=D.assign(w=D.z1 + D.z2), **given: inference.endogeneity_test(  # noqa: B008
            iv(X, endogenous=["x", "w"], exogenous=[]), X, X.y, **given
        ),
        {},
        {"columns": "x"},
    ),
    "weak_test_with_few_clusters": (
        "Use fewer instruments",
        after(inference.weak_iv_test),
        {"model": {"covariance": ClusterCovariance("g3")}},
        {"model": {"covariance": ClusterCovariance("g3"), "instruments": ["z0"]}},
    ),
    "cosine_clr": (
        "is for test='ar' and test='k'",
        after(inference.weak_iv_test, variance="cosine"),
        {"test": "clr", "model": {"covariance": HACCovariance()}},
        {"test": "ar"},
        {"test": "k"},
    ),
    "wild_hypothesis": (
        "takes the place of parameter and value",
        wild,
        {"hypothesis": "x = 1", "parameter": "x"},
        {"parameter": None},
        {"hypothesis": None},
    ),
    "two_outcomes": ("Fit each outcome by itself", unscaled, {"y": D[["y", "east"]]}, {"y": D.y}),
    "no_coef": ("Use params_", *steps(lambda: mean().coef_, lambda: mean().params_)),
    "no_sargan": (
        "see j_test_",
        *steps(lambda: linear_gmm().sargan_test_, lambda: linear_gmm().j_test_),
    ),
    "no_starts": (
        "a numerical search with n_init > 1",
        *steps(
            lambda: linear_gmm(n_init=3).starts_, lambda: mean(n_init=3, random_state=0).starts_
        ),
    ),
    "no_lr_test": (
        "'liml' and 'fuller' with HomoskedasticCovariance",
        lambda **settings: iv(**settings).lr_test_,
        {"method": "liml"},
        {"covariance": HomoskedasticCovariance()},
        {"covariance": HomoskedasticCovariance(), "method": "fuller"},
    ),
    "long_run_effect": (
        "use delta_method",
        *steps(
            lambda: inference.marginal_effects(panel(), PANEL, PANEL.y),
            lambda: inference.delta_method(panel(), "x / (1 - `y.L1`)"),
        ),
    ),
    "transformed_target": (
        "Transform y yourself, or in the formula",
        *steps(
            lambda: inference.delta_method(
                TransformedTargetRegressor(IVRegressor()).fit(PLAIN, D.y), "x"
            ),
            lambda: inference.delta_method(ols(y=np.log(D.east)), "x"),
            lambda: inference.delta_method(ols(D, None, formula="log(east) ~ [x ~ z0]"), "x"),
        ),
    ),
    "spatial_score": (
        "Search over an estimator that has it as its covariance",
        *steps(
            lambda X=D[["x", "east", "north"]]: spatial(0.1).fit(X).score(X),
            lambda: grid_search(
                IVRegressor(**roles(D), covariance=spatial(0.1)),
                {"covariance__cutoff": [0.02, 0.05]},
            ),
        ),
    ),
    "foreign_search": (
        "Fit a GridSearchCV over the same candidates",
        lambda search: inference.search_set(search(), D, D.y),
        {"search": lambda: SimpleNamespace(cv_results_={})},
        {"search": lambda: grid_search(IVRegressor(**roles(D)), {"instruments": ["z0", "z1"]})},
    ),
    "unfitted_search": (
        "Call fit first",
        *steps(
            lambda: InstrumentSearch(IVRegressor(**roles(D))).conf_int(),
            lambda: InstrumentSearch(IVRegressor(**roles(D))).fit(D, D.y).conf_int(),
        ),
    ),
    "kernel_plot": (
        "a fitted HACCovariance, or an estimator fitted with one",
        *steps(
            lambda: plot(report.KernelDisplay, iv()),
            lambda: plot(report.KernelDisplay, iv(covariance=HACCovariance())),
            lambda: plot(report.KernelDisplay, HACCovariance().fit(PLAIN)),
        ),
    ),
}


@each_change(DATA | FORMULAS | OPTIONS | MODELS | OWN_COVARIANCES | AFTER_THE_FIT)
def test_following_the_advice_ends_it(case):
    assert_that_it_works(*case)
