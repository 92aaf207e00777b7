"""The advice of inference, searches, reports and the optimiser."""

from functools import partial
from unittest import mock

import dask.dataframe as dd
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.signal import lfilter
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.experimental import enable_halving_search_cv  # noqa: F401
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, HalvingGridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler

from skgmm import ClusterCovariance as Cluster
from skgmm import CosineCovariance as Cosine
from skgmm import GMMEstimator, HomoskedasticCovariance, IVRegressor, inference, report
from skgmm import HACCovariance as HAC
from skgmm.base import MomentCovariance
from skgmm.model_selection import InstrumentSearch
from skgmm.moments import DynamicPanel, LinearIV
from skgmm.testing import check_covariance
from tests.advice.cases import (
    CALIBRATED,
    COUNTS,
    MANY,
    TWOSTEP,
    D,
    after,
    assert_that_it_works,
    boot,
    cross_section,
    do,
    each_change,
    gel,
    iv,
    linear_gmm,
    long_panel,
    response,
    roles,
    spatial,
    wild,
)

RANDOM = np.random.default_rng(0)
PLAIN, TWO_OUTCOMES = D[["z0", "z1", "z2", "w", "x"]], D[["y", "east"]]
WALKS = pd.DataFrame(lfilter([1], [1, -0.97], RANDOM.normal(size=(2, 300))).T, columns=["x", "y"])
SHARES = pd.DataFrame(RANDOM.dirichlet(np.full(40, 0.3), 300)).add_prefix("s")
BARTIK = D.assign(z0=SHARES @ RANDOM.normal(size=40), x=lambda d: 3 * d.z0 + 0.3 * d.x)
FIVE = cross_section(2000, 5)
TWO_INVALID = FIVE.assign(y=FIVE.y + FIVE.z3 + FIVE.z4)
LEVELS = cross_section(7800, 1).assign(j=lambda d: d.t % 2600)
ONE_CLUSTER = D.assign(j=np.where(D.g == 0, 99, D.t % 7))
LAZY = dd.from_pandas(D.drop(columns="text"), 2)
GRID = {"instruments": [["z0", "z1"], ["z0", "z1", "z2"]]}
TWO_ENDOGENOUS = {"endogenous": ["x", "w"], "exogenous": []}


class Undeclared(MomentCovariance):
    def estimate(self, rows, info):
        return rows.T @ rows / len(rows)


class Declared(Undeclared):
    dependence = "independent"

    def degrees_of_freedom(self, info):
        return len(D) - 1


def line(theta, X):
    return np.column_stack([X.z0, X.z1, X.z2]) * (X.y - theta[0] * X.x).to_numpy()[:, None]


def logarithm(theta, X):
    return np.column_stack([np.log(theta[0]) - X.x])


def two_minima(theta, X):
    return np.column_stack([X.y + 3 - theta[0] ** 2, X.z0 * (X.w - 0.1 * theta[0])])


def only_the_sum(theta, X):
    return np.column_stack([X.y - sum(theta), X.z0 * (X.w - sum(theta))])


def own(moments=line, theta0=(1.0,), fit=None, **settings):
    return GMMEstimator(moments, theta0=list(theta0), **settings).fit(D, **fit or {})


def after_own(function, **fixed):
    return lambda model=None, **given: function(own(**model or {}), D, **fixed | given)


def panel(X, covariance=None, **settings):
    model = DynamicPanel("i", "t", exogenous=["x"], **settings)
    return GMMEstimator(model, covariance=covariance, calibrated=True).fit(X, X.y)


NAMELESS = FunctionTransformer(lambda X: 2 * np.asarray(X))


def margins(formula, X=D, **given):
    return inference.marginal_effects(iv(X, formula=formula, missing="drop"), X, X.y, **given)


def encoded_margins(X):
    step = make_column_transformer((OneHotEncoder(drop="first", sparse_output=False), ["g3"]))
    fit = make_pipeline(step, IVRegressor()).fit(X, X.y)
    return inference.marginal_effects(fit, X, X.y, columns="g3")


def scaled(step=None, X=PLAIN, y=D.y, use=None, named=True, **settings):
    step = step or StandardScaler()
    step = step.set_output(transform="pandas") if named else step
    base = {} if "formula" in settings else roles(D)
    fit = make_pipeline(step, IVRegressor(**base | settings)).fit(X, y)
    return use(fit, X, y) if use else inference.unscaled(fit, X)


def bartik(formula="~ w + [x ~ z0]", shares=SHARES, partial_out=None, **given):
    fit = iv(BARTIK, formula=formula, partial_out=partial_out)
    return inference.shift_share(fit, BARTIK, BARTIK.y, shares=shares, **given)


def searched(use, search=GridSearchCV, model=None, options=None, fit=None, **given):
    grid = search(IVRegressor(**roles(D) | (model or {})), GRID, cv=2, **options or {})
    return use(grid.fit(D, D.y, **fit or {}), D, D.y, **given)


def instruments(X=FIVE, max_invalid=None, use=InstrumentSearch.conf_int, **settings):
    base = {} if "formula" in settings else roles(X)
    return use(InstrumentSearch(IVRegressor(**base | settings), max_invalid).fit(X, X.y))


def curve(*data, **given):
    return report.SpecificationDisplay.from_estimator(*data, ax=Figure().subplots(), **given)


def residual_plot(**given):
    fit = IVRegressor(**roles(D)).fit(D, TWO_OUTCOMES)
    axes = Figure().subplots()
    return report.ResidualDisplay.from_estimator(fit, D, TWO_OUTCOMES, ax=axes, **given)


def outcomes(y=TWO_OUTCOMES, use=lambda fit, X, y: fit, **settings):
    return use(IVRegressor(**roles(D) | settings).fit(D, y), D, y)


def judges(**settings):
    fit = iv(LEVELS, formula="~ [x ~ z0 + C(j)]", **settings)
    with mock.patch("skgmm.estimators._dummies.MAX_COLUMNS", 2500):
        return inference.weak_iv_test(fit, LEVELS, LEVELS.y, value=1)


weak_test, weak_set = after(inference.weak_iv_test), after(inference.weak_iv_set)
search_set = partial(searched, inference.search_set)

ADVICE = {
    # The bootstraps
    "boot_spatial": (
        "group the places into regions",
        boot,
        {"model": {"covariance": spatial(0.05)}},
        {"model": {"covariance": Cluster(), "fit": {"clusters": D.east // 0.1}}}
        | {"clusters": D.east // 0.1},
    ),
    "boot_clusters": (
        "To resample clusters, fit with ClusterCovariance",
        boot,
        {"method": "cluster"},
        {"model": {"covariance": Cluster("g")}},
    ),
    "boot_length": ("is for method='block'", boot, {"block_length": 5}, {"method": "block"}),
    "boot_undeclared": (
        "Pass method='iid' or method='block', or subclass",
        boot,
        {"model": {"covariance": Undeclared()}},
        {"method": "iid"},
        {"method": "block"},
        {"model": {"covariance": Declared()}},
    ),
    "shares_after_a_learner": (
        "calls for linear controls",
        bartik,
        {"partial_out": KNeighborsRegressor(2)},
        {"partial_out": None},
    ),
    "boot_jive": (
        "Use its standard errors",
        do,
        {"step": lambda: boot({"method": "jive"})},
        {"step": lambda: iv(method="jive")},
    ),
    "wild_counts": (
        "wild_bootstrap needs clusters",
        wild,
        {"model": COUNTS, **COUNTS["fit"]},
        {"model": COUNTS | {"covariance": Cluster("g")}},
    ),
    "wild_which": (
        "Name the coefficient to test with parameter=",
        wild,
        {"model": {"formula": "~ w"}},
        {"parameter": "w"},
        {"hypothesis": "w = 1"},
    ),
    "wild_twice": (
        "State each one once",
        wild,
        {"hypothesis": "x = 1, 2 * x = 2"},
        {"hypothesis": "x = 1"},
    ),
    "wild_two_way": (
        "ClusterCovariance with one column of labels",
        wild,
        {"model": {"covariance": Cluster(["g", "triple"])}},
        {"model": {"covariance": Cluster("g")}},
    ),
    "wild_memory": ("Lower n_resamples", wild, {"n_resamples": 10**12}, {"n_resamples": 99}),
    # Marginal effects and units
    "margins_which": (
        "Name some, as columns=",
        margins,
        {"formula": "~ [I(x**3) ~ z0]"},
        {"columns": "x"},
    ),
    "margins_factor": (
        'convert the column with .astype("category")',
        encoded_margins,
        {"X": D},
        {"X": D.astype({"g3": "category"})},
    ),
    "margins_jump": (
        "Make any indicator a column of its own",
        margins,
        {"formula": "~ I(g3 > 0) + [x ~ z0]", "columns": "g3"},
        {"X": D.assign(d=1.0 * (D.g3 > 0)), "formula": "~ d + [x ~ z0]", "columns": "d"},
    ),
    "margins_mean": (
        "Write center(x) or scale(x)",
        margins,
        {"formula": "~ w + I((w - w.mean())**2) + [x ~ z0]"},
        {"formula": "~ w + I(center(w)**2) + [x ~ z0]"},
        {"formula": "~ w + I(scale(w)**2) + [x ~ z0]"},
    ),
    "unscaled_terms": (
        "use marginal_effects",
        scaled,
        {"formula": "~ w + I(w**2) + [x ~ z0]"},
        {"use": inference.marginal_effects},
    ),
    "unscaled_partial_out": (
        "use marginal_effects",
        scaled,
        {"partial_out": LinearRegression()},
        {"use": inference.marginal_effects},
    ),
    "unscaled_shift": (
        "Keep the intercept, or scale without centring",
        scaled,
        {"fit_intercept": False},
        {"fit_intercept": True},
        {"step": StandardScaler(with_mean=False)},
    ),
    "unscaled_outcome": (
        "Leave the left side out of the formula",
        scaled,
        {"X": PLAIN.assign(y=D.y), "y": None, "formula": "y ~ w + [x ~ z0]"},
        {"y": D.y, "formula": "~ w + [x ~ z0]"},
    ),
    "unscaled_step": (
        "Do any other step, such as a logarithm or an encoding, before the Pipeline",
        scaled,
        {"step": make_pipeline(FunctionTransformer(np.arcsinh), StandardScaler())},
        {"step": None, "X": np.arcsinh(PLAIN)},
    ),
    "unscaled_copies": (
        "or leave the copies out of X",
        scaled,
        {"X": PLAIN.assign(cents=100 * D.x), "named": False, "step": NAMELESS}
        | {"endogenous": [4], "instruments": [0, 1], "exogenous": [3]},
        {"named": True, "step": None},
        {"X": PLAIN},
    ),
    # Local projections and shift-share
    "horizon": (
        "has the horizon h in a lead",
        response,
        {"formula": "y ~ [x ~ z0]"},
        {"formula": "lead(y, h) ~ lag(y, 1:4) + [x ~ z0]"},
    ),
    "cumulative": (
        "write I(lead(y, 0:h))",
        response,
        {"formula": "lead(y, 0:h) ~ [x ~ z0]"},
        {"formula": "I(lead(y, 0:h)) ~ [x ~ z0]"},
    ),
    "shock": ("Name the shock", response, {"formula": "lead(y, h) ~ z0 + w"}, {"parameter": "z0"}),
    "bartik_ols": ("named as parameter=", bartik, {"formula": "~ w + z0"}, {"parameter": "z0"}),
    "shares_names": ("pass shares=X[names]", bartik, {"shares": list(SHARES)}, {"shares": SHARES}),
    "shares_order": (
        "Check that the rows of shares are in the order of X",
        bartik,
        {"shares": SHARES.to_numpy()[::-1]},
        {"shares": SHARES.to_numpy()},
    ),
    "shares_collinear": (
        "Merge those sectors",
        bartik,
        {"shares": SHARES.assign(s0=SHARES.s0 / 2, twin=SHARES.s0 / 2)},
        {"shares": SHARES},
    ),
    "shares_many": (
        "Merge sectors",
        bartik,
        {"shares": np.repeat(SHARES.to_numpy(), 8, axis=1) / 8},
        {"shares": SHARES},
    ),
    "sector_index": (
        "Align them, or pass sector_clusters.to_numpy()",
        bartik,
        {"sector_clusters": pd.Series(range(40), range(1, 41))},
        {"sector_clusters": pd.Series(range(40), SHARES.columns)},
        {"sector_clusters": np.arange(40)},
    ),
    # Tests and sets
    "other_data": (
        "with the same Z, sample_weight and clusters",
        weak_set,
        {"model": {"fit": {"sample_weight": D.east}}},
        {"sample_weight": D.east},
    ),
    "levels": ("after a fit with calibrated=True and independent rows", judges, {}, CALIBRATED),
    "any_model": ("Use test='s'", after_own(inference.weak_iv_test), {"test": "k"}, {"test": "s"}),
    "cosine_function": (
        "fit with CosineCovariance, or use variance='null'",
        after_own(inference.weak_iv_test),
        {"model": {"covariance": HAC()}, "variance": "cosine"},
        {"variance": "null"},
        {"model": {"covariance": Cosine()}, "variance": "unrestricted"},
    ),
    "clr_indefinite": (
        "use a kernel such as Bartlett's; or use test='ar'",
        weak_test,
        {"model": {"covariance": spatial(0.3)}, "test": "clr", "value": 1},
        {"model": {"covariance": spatial(0.3, "bartlett")}},
        {"test": "ar"},
    ),
    "set_indefinite": (
        "use a kernel such as Bartlett's",
        weak_set,
        {"model": {"covariance": spatial(0.3)}},
        {"model": {"covariance": spatial(0.3, "bartlett")}},
    ),
    "no_test": (
        "restrictions. Use fewer instruments",
        weak_test,
        {"model": {"covariance": HAC("bartlett", 200), **CALIBRATED}},
        {"model": {"covariance": HAC("bartlett", 200), "instruments": ["z0"], **CALIBRATED}},
    ),
    "no_set": (
        "restrictions. Use fewer moments",
        partial(weak_set, test="s"),
        {"model": {"covariance": HAC("bartlett", 200), **CALIBRATED}},
        {"model": {"covariance": HAC("bartlett", 200), "instruments": ["z0"], **CALIBRATED}},
    ),
    "region": (
        "Use weak_iv_set for one parameter at a time",
        lambda use, **given: after(use)({"instruments": ["east"], "method": "cue"}, **given),
        {"use": partial(inference.profile_region, parameters=["x", "w"], n_points=6)},
        {"use": partial(inference.weak_iv_set, parameter="x")},
    ),
    "local_minimum": (
        "Refit with n_init > 1",
        after_own(inference.lr_test, hypothesis="theta0 = -1.68"),
        {"model": {"moments": two_minima}},
        {"model": {"moments": two_minima, "n_init": 8}},
    ),
    "equation": (
        "For an equation with =, use wald_test",
        lambda use: use(iv(), "x = 1"),
        {"use": inference.delta_method},
        {"use": inference.wald_test},
    ),
    "groups": (
        "name the moments to c_test",
        do,
        {"step": lambda: inference.group_tests(iv())},
        {"step": lambda: inference.c_test(iv(), D, D.y, moments="z2")},
    ),
    "endogeneity": (
        "fit with the column as exogenous and use c_test",
        do,
        {"step": lambda: inference.endogeneity_test(linear_gmm(constraints="w = 1"), D, D.y)},
        {
            "step": lambda: inference.c_test(
                GMMEstimator(
                    LinearIV(**roles(D) | {"endogenous": [], "exogenous": ["w", "x"]}),
                    constraints="w = 1",
                ).fit(D, D.y),
                D,
                D.y,
                moments="x",
            )
        },
    ),
    "strength": (
        "Fit each of them by itself",
        outcomes,
        {"use": inference.instrument_strength},
        {"y": D.y},
    ),
    "no_residuals": (
        "See observation_moments",
        lambda use: use(own(), D),
        {"use": inference.residuals},
        {"use": inference.observation_moments},
    ),
    # Searches and reports
    "search_which": (
        "Pass parameter=",
        search_set,
        {"model": TWO_ENDOGENOUS},
        {"parameter": "x"},
    ),
    "search_weights": (
        "Pass the same X, y and sample_weight",
        search_set,
        {"fit": {"sample_weight": D.east}},
        {"sample_weight": D.east},
    ),
    "halving": (
        "Use GridSearchCV",
        search_set,
        {"model": {"covariance": HAC(time="t")}, "search": HalvingGridSearchCV}
        | {"options": {"min_resources": 150, "random_state": 0}},
        {"search": GridSearchCV, "options": None},
    ),
    "refit": (
        "with refit=True",
        partial(searched, inference.weak_iv_set),
        {"options": {"refit": False}},
        {"options": {"refit": True}},
    ),
    "curve": (
        "Choose one of",
        partial(searched, curve),
        {"model": TWO_ENDOGENOUS},
        {"parameter": "x"},
    ),
    "all_rejected": (
        "Raise max_invalid",
        instruments,
        {"X": TWO_INVALID, "max_invalid": 1},
        {"max_invalid": 2},
    ),
    "larger_group": (
        "If you trust the larger group, pass max_invalid=2",
        instruments,
        {"X": TWO_INVALID, "max_invalid": 1},
        {"max_invalid": 2},
    ),
    "unlisted": (
        "guaranteed only for max_invalid=4",
        instruments,
        {"X": cross_section(600, 30)},
        {"max_invalid": 4},
    ),
    "untestable": (
        "Use fewer of them",
        instruments,
        {"covariance": Cluster("g3")},
        {"instruments": ["z0", "z1"]},
    ),
    "selected": (
        "Report the search's conf_int(), or pass best_estimator_",
        instruments,
        {"use": lambda search: inference.weak_iv_set(search, FIVE, FIVE.y)},
        {"use": lambda search: inference.weak_iv_set(search.best_estimator_, FIVE, FIVE.y)},
        {"use": InstrumentSearch.conf_int},
    ),
    "own_interval": (
        "conf_int(), summary()",
        instruments,
        {"use": lambda search: inference.search_set(search, FIVE, FIVE.y)},
        {"use": InstrumentSearch.conf_int},
        {"use": InstrumentSearch.summary},
    ),
    "last_step": (
        "make the InstrumentSearch the last step",
        lambda model: model.set_output(transform="pandas").fit(PLAIN, D.y),
        {"model": make_pipeline(InstrumentSearch(make_pipeline(StandardScaler(), iv())))},
        {"model": make_pipeline(StandardScaler(), InstrumentSearch(iv()))},
    ),
    "residual_plot": ("Pass equation=", residual_plot, {}, {"equation": "east"}),
    "caption": (
        "label needs a caption",
        lambda **given: iv().summary().to_latex(label="a", **given),
        {},
        {"caption": "A table"},
    ),
    # Estimators
    "target": (
        "Transform y yourself, or in the formula",
        lambda model, y: model.fit(D.assign(y=np.exp(D.y)), y),
        {"model": TransformedTargetRegressor(iv(), func=np.log, inverse_func=np.exp)}
        | {"y": np.exp(D.y)},
        {"model": iv(), "y": D.y},
        {"model": IVRegressor(formula="log(y) ~ [x ~ z0]"), "y": None},
    ),
    "nested": (
        "such as covariance=HACCovariance()",
        lambda **settings: IVRegressor(**settings).set_params(covariance__bandwidth=3),
        {},
        {"covariance": HAC()},
    ),
    "dask_method": (
        "For others, call .compute() first",
        iv,
        {"X": LAZY, "formula": None, **roles(D), "method": "jive"},
        {"X": LAZY.compute()},
    ),
    "dask_covariance": (
        "For the rest, call .compute() first",
        iv,
        {"X": LAZY, "formula": None, **roles(D), "covariance": HAC()},
        {"X": LAZY.compute()},
    ),
    "dask_partial_out": (
        "Call .compute() first",
        iv,
        {"X": LAZY, "formula": None, **roles(D), "partial_out": LinearRegression()},
        {"X": LAZY.compute()},
    ),
    "stray_z": (
        "Put its columns in X",
        iv,
        {"formula": "~ w + [x ~ z0]", "fit": {"Z": D[["z1"]]}},
        {"formula": "~ w + [x ~ z0 + z1]", "fit": None},
    ),
    "stata_word": (
        "is set by another argument here",
        iv,
        {"cov_type": "cluster"},
        {"cov_type": "standard", "covariance": Cluster("g")},
    ),
    "many_2sls": (
        "is for 'liml', 'fuller' and 'jive'",
        iv,
        {"cov_type": "many_instruments"},
        *({"method": m} for m in ("liml", "fuller", "jive")),
    ),
    "cue_misspecified": (
        "GELEstimator(method='eel') is the CUE",
        lambda fit, method: fit(method=method, cov_type="misspecified"),
        {"fit": iv, "method": "cue"},
        {"fit": gel, "method": "eel"},
        {"method": "2sls"},
    ),
    "misspecified_hac": (
        "Use RobustCovariance or ClusterCovariance",
        iv,
        {"cov_type": "misspecified", "covariance": HAC()},
        {"covariance": None},
        {"covariance": Cluster("g")},
    ),
    "hc2_clusters": (
        "'cr2' and 'cr3' with ClusterCovariance",
        iv,
        {"cov_type": "hc2", "covariance": Cluster("g")},
        {"cov_type": "cr2"},
    ),
    "liml_outcomes": (
        "For several, use '2sls' or 'twostep'",
        outcomes,
        {"method": "liml"},
        {"method": "2sls"},
        TWOSTEP,
    ),
    "jive_judges": (
        "Cluster by the unit that was assigned at random",
        iv,
        {"formula": "~ [x ~ z0 + C(g10)]", "method": "jive", "covariance": Cluster("g10")},
        {"covariance": Cluster("pair")},
        {"covariance": None},
    ),
    "jive_level": (
        "Leave out the levels that occur in only one cluster, or merge them",
        partial(iv, formula="~ [x ~ z0 + C(j)]", method="jive", covariance=Cluster("g")),
        {"X": ONE_CLUSTER},
        {"X": ONE_CLUSTER.query("j < 99")},
        {"X": ONE_CLUSTER.replace({"j": {99: 0}})},
    ),
    "jive_j": ("may be far from 5%. Pass calib", iv, {"X": MANY, "method": "jive"}, CALIBRATED),
    "undeclared_df": (
        "define degrees_of_freedom(info)",
        iv,
        {"covariance": Undeclared(), **CALIBRATED},
        {"covariance": Declared()},
    ),
    "persistent": (
        "Difference the data, or add lags to the model. A longer bandwidth",
        partial(iv, missing="drop", calibrated=True),
        {"X": WALKS, "formula": "~ x", "covariance": HAC()},
        {"X": WALKS.diff()},
        {"formula": "~ x + lag(x) + lag(y)"},
    ),
    "few_treated": (
        "Only 2SLS and OLS have errors that allow for that",
        partial(iv, D.assign(c=D.t % 5), instruments=["z0"], covariance=Cluster("c")),
        {"method": "liml", **CALIBRATED},
        {"method": "2sls"},
    ),
    "too_few_to_weight": (
        "Use fewer moments, or a method of one step",
        partial(iv, D.assign(c=D.t % 6), exogenous=[], fit_intercept=False, calibrated=True),
        {"instruments": ["z0", "z1", "z2", "east", "north"], "covariance": Cluster("c"), **TWOSTEP},
        {"instruments": ["z0", "z1"]},
        {"method": "2sls"},
    ),
    "panel_bias": (
        "even with calibrated=True. Use fewer moments",
        panel,
        {"X": long_panel(30, 9)},
        {"collapse": True},
        {"instrument_lags": (2, 2)},
    ),
    "panel_rank": (
        "unless you can use finer ones",
        partial(panel, long_panel(30, 9).assign(c=lambda d: d.i % 5), collapse=True),
        {"covariance": Cluster("c")},
        {"covariance": Cluster("i")},
    ),
    # GEL
    "gel_short": (
        "Use GMMEstimator with calibrated=True",
        gel,
        {"X": D[:80], "covariance": HAC("bartlett", 6), **CALIBRATED},
        {"estimator": GMMEstimator},
    ),
    "gel_cosine": (
        "Use HACCovariance, ClusterCovariance or GMMEstimator",
        gel,
        {"covariance": Cosine()},
        {"covariance": HAC()},
        {"covariance": Cluster("g")},
        {"estimator": GMMEstimator},
    ),
    "gel_negative": (
        "see nonnegative=True, or method='reel'",
        gel,
        {"X": cross_section(20, 5), "method": "eel"},
        {"nonnegative": True},
        {"method": "reel"},
    ),
    "gel_cluster_hull": (
        "Use fewer moments, method='eel', or GMMEstimator",
        gel,
        {"X": cross_section(300, 8), "covariance": Cluster("big")},
        {"X": cross_section(300, 8).drop(columns=[f"z{k}" for k in range(2, 8)])},
        {"method": "eel"},
        {"estimator": GMMEstimator},
    ),
    "gel_smoothed_hull": (
        "Use a shorter bandwidth, fewer moments, method='eel', or GMMEstimator",
        gel,
        {"X": cross_section(120, 8), "covariance": HAC("bartlett", 30)},
        {"covariance": HAC("bartlett", 3)},
        {"method": "eel"},
        {"estimator": GMMEstimator},
    ),
    # Moment functions and the optimiser
    "homoskedastic": (
        "Use RobustCovariance()",
        own,
        {"covariance": HomoskedasticCovariance()},
        {"covariance": None},
    ),
    "bad_start": (
        "Pass another theta0",
        own,
        {"moments": logarithm, "theta0": [-1.0]},
        {"theta0": [1.0]},
        {"n_init": 10},
    ),
    "lagged_start": (
        "leave the first rows out",
        own,
        {"moments": lambda theta, X: line(theta, X.shift())},
        {"moments": lambda theta, X: line(theta, X.shift())[1:]},
    ),
    "rank": (
        "fix one of them with constraints",
        own,
        {"moments": only_the_sum, "theta0": [0.0, 0.0]},
        {"constraints": "theta1 = 0"},
    ),
    "few_moments": (
        "Add moments or instruments",
        linear_gmm,
        {"exclude_moments": ["z0", "z1", "z2"]},
        {"exclude_moments": ["z1", "z2"]},
    ),
    "max_iter": ("Raise max_iter", iv, {"method": "cue", "max_iter": 1}, {"max_iter": 50}),
    "optimizer": (
        "Use 'auto' or one of",
        partial(linear_gmm, constraints="w >= 0"),
        {"optimizer": "bfgs"},
        *({"optimizer": o} for o in ("auto", "cobyla", "cobyqa", "slsqp", "trust-constr")),
    ),
    "optimizer_options": (
        "needs an optimizer other than 'auto'",
        linear_gmm,
        {"optimizer_options": {"maxiter": 100}},
        {"optimizer": "bfgs"},
    ),
    "empty_region": (
        "Relax one",
        linear_gmm,
        {"bounds": {"x": (0, 1)}, "constraints": "x = 2"},
        {"constraints": "x <= 2"},
    ),
    "zero_weight": (
        "use exclude_moments",
        linear_gmm,
        {"initial_weight": np.diag([1.0, 1, 1, 1, 0])},
        {"initial_weight": np.eye(4), "exclude_moments": ["z2"]},
    ),
    "check_columns": (
        "Pass a frame of them as X",
        lambda X=None: check_covariance(Cluster("g"), X) or "passed",
        {},
        {"X": D[["g"]]},
    ),
}


@each_change(ADVICE)
def test_following_the_advice_ends_it(case):
    assert_that_it_works(*case)
