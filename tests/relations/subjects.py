"""What each public name answers from a ``Case``: numbers that concern only the column x."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.preprocessing import MaxAbsScaler

from skgmm import (
    ClusterCovariance,
    CosineCovariance,
    GELEstimator,
    GMMEstimator,
    HACCovariance,
    HomoskedasticCovariance,
    IVRegressor,
    RobustCovariance,
    SpatialCovariance,
    compare,
    report,
)
from skgmm import inference as infer
from skgmm import model_selection as select
from skgmm.base import MomentCovariance, MomentModel, read_columns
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
from tests.relations.cases import final


@dataclass(frozen=True)
class Subject:
    """A calculation, the public names that it covers, and the traits that limit its relations."""

    answer: Callable
    covers: tuple[str, ...]
    traits: frozenset[str]


SUBJECTS = {}


def add(title, answer, covers="", traits=""):
    SUBJECTS[title] = Subject(answer, tuple(covers.split()), frozenset(traits.split()))


def figures(case, fit, name=None):
    """Return a fit's estimate, its standard error, the end of its interval and the J test."""
    estimator = final(fit)
    row = estimator.summary().to_frame().loc[name or case.name("x")]
    found = [row["estimate"], row["std_error"], row["upper"], estimator.j_test_.pvalue]
    assert estimator.converged_
    return found


def fitted(make, name=None, outcome="y"):
    def answer(case):
        fit = case.fit(make(case), outcome)
        found = figures(case, fit, name and name(case))
        if hasattr(final(fit), "predict"):
            predictions = fit.predict(case.X)[case.used]
            found.append(np.sum(case.by_row(np.nan_to_num(predictions))))
        return found

    return answer


def iv(case, **options):
    return IVRegressor(**case.roles(), **options)


def by_firm(case):
    return ClusterCovariance(case.key("firm"))


def in_time(case, bandwidth=5):
    return HACCovariance("bartlett", bandwidth, time=case.key("t"))


def judges(case, **options):
    controls = " + ".join(case.name(name) for name in ("age", "money", "dose", "rare"))
    formula = f"{controls} + [{case.name('x')} ~ C({case.name('judge')})]"
    return IVRegressor(formula=formula, **options)


# Linear estimators and covariances

for method in ("2sls", "fuller", "twostep", "cue"):
    add(method, fitted(lambda c, method=method: iv(c, method=method)), "IVRegressor")
add("jive", fitted(lambda c: judges(c, method="jive")), traits="leaves_out")
add("judges", fitted(judges))
add("absorb", fitted(lambda c: iv(c, absorb=c.key("firm", "year"), debiased=True)))
add("EL", fitted(lambda c: GELEstimator(LinearIV(**c.roles()))), "GELEstimator LinearIV")
add("calibrated GMM", fitted(lambda c: iv(c, method="twostep", calibrated=True)))

COVARIANCES = {
    "robust": (lambda c: RobustCovariance(), "RobustCovariance", ""),
    "homoskedastic": (lambda c: HomoskedasticCovariance(), "HomoskedasticCovariance", ""),
    "clusters": (by_firm, "ClusterCovariance", ""),
    "two-way": (lambda c: ClusterCovariance(c.key("firm", "judge")), "", ""),
    "HAC": (in_time, "HACCovariance", "serial"),
    "panel HAC": (
        lambda c: HACCovariance("parzen", 3, time=c.key("year"), entity=c.key("firm")),
        "",
        "serial",
    ),
    "cosine": (lambda c: CosineCovariance(time=c.key("t")), "CosineCovariance", "serial"),
    "spatial": (
        lambda c: SpatialCovariance(0.8, coordinates=c.key("east", "north"), kernel="bartlett"),
        "SpatialCovariance",
        "",
    ),
}
for title, (make, covers, traits) in COVARIANCES.items():
    calibrated = fitted(lambda c, make=make: iv(c, covariance=make(c), calibrated=True))
    add(f"calibrated, {title}", calibrated, covers, traits)
add(
    "smoothed ET",
    fitted(lambda c: GELEstimator(LinearIV(**c.roles()), method="et", covariance=in_time(c))),
    traits="serial",
)


def many_endogenous(case):
    model = IVRegressor(
        endogenous=case.key("x", "east", "north", "dose"),
        instruments=case.key("z0", "z1", "z2", "rare", "offered"),
        exogenous=case.key("age", "money"),
        covariance=by_firm(case),
    )
    fit = case.fit(model)
    strength = case.infer(infer.instrument_strength, fit)
    found = final(fit).first_stage_.loc[case.name("x")].dropna()
    return [
        *found,
        *strength.statistics.loc[case.name("x")].dropna(),
        strength.underidentification.statistic,
    ]


add("four endogenous columns", many_endogenous)


class Cohorts(MomentCovariance):
    dependence = "spatial"

    def __init__(self, place=None):
        self.place = place

    def columns(self):
        return {"place": self.place}

    def estimate(self, rows, info):
        sums = pd.DataFrame(rows).groupby(info.columns["place"][:, 0] // 0.2).sum().to_numpy()
        return sums.T @ sums / len(rows)


add(
    "own covariance",
    fitted(lambda c: iv(c, covariance=Cohorts(c.key("east")))),
    "MomentCovariance RowInfo",
)

# Models


class Logit(MomentModel):
    def __init__(self, regressors=None):
        self.regressors = regressors

    def columns(self):
        return self.regressors

    def start(self, X, y):
        return dict.fromkeys(["intercept", *read_columns(X, self.regressors)], 0.0)

    def predict(self, theta, X):
        return 1 / (1 + np.exp(-theta[0] - read_columns(X, self.regressors) @ theta[1:]))

    def moments(self, theta, X, y):
        errors = read_columns(y, 0).iloc[:, 0].to_numpy() - self.predict(theta, X).to_numpy()
        return (
            np.column_stack([np.ones(len(errors)), read_columns(X, self.regressors)])
            * errors[:, None]
        )


@dataclass
class Function:
    """A user's function, as a class so that it can be pickled."""

    columns: list
    times_instruments: bool

    def __call__(self, theta, X, y):
        x, age, z0, z1 = (
            np.asarray(X[:, j] if isinstance(X, np.ndarray) else X[name], dtype=float)
            for name in ("x", "age", "z0", "z1")
            for j in [self.columns.index(name)]
        )
        errors = np.asarray(y, dtype=float) - np.exp(theta[0] + theta[1] * x + theta[2] * age)
        if not self.times_instruments:
            return errors
        return np.column_stack([np.ones(len(x)), age, z0, z1]) * errors[:, None]


@dataclass
class Simulator:
    columns: list

    def __call__(self, theta, X, random):
        x = X[:, self.columns.index("x")] if isinstance(X, np.ndarray) else X["x"]
        return theta[0] * np.asarray(x, dtype=float) + theta[1] * random.normal(size=len(x))


@dataclass
class Statistics:
    columns: list

    def __call__(self, X, y):
        x = X[:, self.columns.index("x")] if isinstance(X, np.ndarray) else X["x"]
        y = np.asarray(y, dtype=float)
        return np.column_stack([np.asarray(x, dtype=float) * y, y**2])


def gmm(model, start=None, **options):
    # The first step of a function weights its moments equally, and so depends on their units.
    return GMMEstimator(model, start, method="iterated", **options)


START = {"a": 0.0, "b": 0.0, "c": 0.0}
add(
    "function",
    fitted(
        lambda c: gmm(Function(c.columns, True), START, n_init=1, n_jobs=c.n_jobs),
        lambda c: "b",
        "count",
    ),
    "GMMEstimator",
    "dense reads_all no_controls",
)
add(
    "function by EL",
    fitted(lambda c: GELEstimator(Function(c.columns, True), START), lambda c: "b", "count"),
    traits="dense reads_all no_controls",
)


def residual_model(case):
    roles = {"instruments": case.key("z0", "z1"), "exogenous": case.key("age")}
    return gmm(NonlinearIV(Function(case.columns, False), **roles), START)


add("residual", fitted(residual_model, lambda c: "b", "count"), traits="dense")
add(
    "exponential",
    fitted(lambda c: gmm(NonlinearIV(**c.roles())), outcome="count"),
    "NonlinearIV",
    "dense",
)
add(
    "own model",
    fitted(lambda c: gmm(Logit(c.key("x", "age", "rare"))), outcome="bought"),
    "MomentModel read_columns",
    "dense",
)


def probit(case):
    return gmm(BinaryIV(**case.roles()))


add("probit", fitted(probit, outcome="bought"), "BinaryIV", "dense")


def simulated(case):
    model = SimulatedMoments(Simulator(case.columns), Statistics(case.columns), {"b": 1, "s": 1})
    return gmm(model.set_params(n_jobs=case.n_jobs, n_simulations=4))


add(
    "simulated",
    fitted(simulated, lambda c: "b"),
    "SimulatedMoments",
    "dense reads_all draws simulates no_controls",
)


def system(case):
    equations = {"y": case.roles(), "count": case.roles(("z0", "z1"))}
    X = case.X
    y = case.container(case.frame[["y", "count"]]) if hasattr(X, "columns") else None
    y = case.frame[["y", "count"]].to_numpy() if y is None else y
    fit = final(case.wrap(GMMEstimator(LinearSystem(equations))).fit(X, y, **case.fit_params))
    return figures(case, fit, f"y:{case.name('x')}")


add("system", system, "LinearSystem")


def panel(case):
    model = DynamicPanel(
        case.key("firm"),
        case.key("year"),
        endogenous=case.key("x"),
        collapse=True,
        exogenous=case.key("age", "money", "rare"),
    )
    return GMMEstimator(model)


add("dynamic panel", lambda c: figures(c, c.fit(panel(c))), "DynamicPanel", "dense panel")
add(
    "group_tests",
    lambda c: np.sort(infer.group_tests(c.fit(panel(c)))["statistic"].dropna()),
    "group_tests",
    "dense panel",
)


def compliers(case, cv):
    controls = case.key("age", "money", "dose", "rare")
    return GMMEstimator(ComplierEffect(case.key("took"), case.key("offered"), controls, cv=cv))


def partialled(case, cv, learner=LinearRegression):
    learner = learner()
    if case.routing:
        learner.set_fit_request(sample_weight=True)
    return iv(case, partial_out=CrossFit(learner, cv=cv, n_jobs=case.n_jobs, progress=False))


took = lambda case: case.name("took")  # noqa: E731
add(
    "compliers",
    fitted(lambda c: compliers(c, c.folds()), took),
    "ComplierEffect",
    "dense default_learners",
)
add(
    "compliers, random folds",
    fitted(lambda c: compliers(c, 3), took),
    traits="dense draws default_learners",
)
add(
    "partial_out",
    fitted(lambda c: partialled(c, c.folds(), PluginLasso)),
    "CrossFit CrossFitted PluginLasso",
    "learner",
)
add(
    "partial_out, random folds",
    fitted(lambda c: partialled(c, 3, PluginLasso)),
    traits="draws learner",
)

# Transformers


def transformed(make, estimator):
    def answer(case):
        steps = case.steps
        with_step = replace(case, steps=lambda: [*steps(), make(case)])
        return figures(case, with_step.fit(estimator(case)))

    return answer


def with_new_instrument(name):
    def estimator(case):
        has_names = case.name("x") == "x" and not case.by_position
        roles = replace(case, formula=False).roles()
        roles["instruments"] = [case.key("z0"), name if has_names else len(case.columns)]
        return IVRegressor(**roles, missing="drop")

    return estimator


def learned(case):
    roles = replace(case, formula=False).roles()
    return LearnedInstruments(**roles, cv=case.folds(slice(None)), n_jobs=case.n_jobs)


add(
    "Lags",
    transformed(lambda c: Lags(c.key("z1"), time=c.key("t")), with_new_instrument("z1.L1")),
    "Lags",
    "dense panel",
)
add(
    "LearnedInstruments",
    transformed(learned, with_new_instrument("x_instrument")),
    "LearnedInstruments",
    "dense complete no_weights",
)


def whitened(case):
    moments = replace(case, frame=case.frame[[c for c in case.frame if c in ("t", "x", "took")]])
    covariance = in_time(moments).fit(moments.X)
    return [np.linalg.det(covariance.covariance_), np.sum(covariance.transform(moments.X) ** 2)]


add("HAC as a transformer", whitened, traits="dense complete no_weights no_pipeline no_controls")

# Inference


def after(function, make=iv, pick=np.ravel, outcome="y", **arguments):
    """Return the answer of a function that takes a fit and its data."""

    def answer(case):
        given = {k: value(case) if callable(value) else value for k, value in arguments.items()}
        return pick(case.infer(function, case.fit(make(case), outcome), outcome, **given))

    return answer


def x(case):
    return case.name("x")


def null(case):
    return f"{x(case)} = 1.05"


def pvalue(test):
    return [test.statistic, test.pvalue]


def intervals(found):
    return np.ravel(found.intervals)


def efficient(case):
    return iv(case, method="twostep")


def clustered(case):
    return iv(case, covariance=by_firm(case))


add(
    "wald_test",
    lambda c: pvalue(infer.wald_test(c.fit(iv(c)), null(c))),
    "wald_test HypothesisTest",
)
add(
    "delta_method",
    lambda c: infer.delta_method(c.fit(iv(c)), f"1 / {x(c)}").iloc[0],
    "delta_method",
)
for function in (infer.lr_test, infer.lm_test):
    add(function.__name__, after(function, efficient, pvalue, hypothesis=null), function.__name__)
add("c_test", after(infer.c_test, efficient, pvalue, moments=lambda c: c.name("z2")), "c_test")
add("endogeneity_test", after(infer.endogeneity_test, pick=pvalue), "endogeneity_test")
add("weak_iv_test", after(infer.weak_iv_test, judges, pvalue, value=1), "weak_iv_test")
add(
    "weak_iv_set",
    after(infer.weak_iv_set, clustered, intervals, test="k"),
    "weak_iv_set ConfidenceSet",
)
add("profile_set", after(infer.profile_set, efficient, intervals, parameter=x), "profile_set")
add(
    "profile_region",
    after(
        infer.profile_region,
        efficient,
        lambda region: [region.boundary.iloc[:, 0].min(), region.boundary.iloc[:, 0].max()],
        parameters=lambda c: [x(c), c.name("rare")],
        n_points=8,
    ),
    "profile_region ConfidenceRegion",
)
add(
    "first_stages",
    lambda c: (
        c.infer(infer.first_stages, c.fit(iv(c)))[x(c)].summary().to_frame().loc[c.name("z2")]
    ),
    "first_stages",
)
add(
    "instrument_strength",
    after(
        infer.instrument_strength,
        pick=lambda found: [*found.statistics.to_numpy().ravel(), *found.critical_values],
    ),
    "instrument_strength InstrumentStrength",
)
add("residuals", lambda c: c.by_row(c.infer(infer.residuals, c.fit(iv(c)))), "residuals")
add(
    "influence_functions",
    lambda c: c.by_row(c.infer(infer.influence_functions, c.fit(iv(c)))[x(c)]),
    "influence_functions",
)
add(
    "observation_moments",
    lambda c: c.by_row(c.infer(infer.observation_moments, c.fit(iv(c)))[c.name("z2")]),
    "observation_moments",
)
add(
    "sensitivity",
    lambda c: infer.sensitivity(c.fit(iv(c)), standardize=True).loc[x(c), c.name("z2")],
    "sensitivity",
)
add(
    "normalized_moments",
    lambda c: infer.normalized_moments(c.fit(iv(c))).loc[c.name("z2"), "statistic"],
    "normalized_moments",
)
add(
    "bootstrap",
    lambda c: c.infer(
        infer.bootstrap,
        c.fit(clustered(c)),
        n_resamples=200,
        random_state=0,
        progress=False,
        n_jobs=c.n_jobs,
    ).std_errors[x(c)],
    "bootstrap BootstrapResult",
    "draws",
)
add(
    "wild_bootstrap",
    after(
        infer.wild_bootstrap,
        clustered,
        lambda found: intervals(found.confidence_set),
        n_resamples=399,
        random_state=0,
    ),
    "wild_bootstrap WildBootstrapResult",
    "draws",
)


def margins(make, outcome):
    def answer(case):
        fit = case.fit(make(case), outcome)
        effects = case.infer(infer.marginal_effects, fit, outcome)
        return effects.loc[[x(case), case.name("rare")], ["estimate", "std_error"]]

    return answer


def curved(case):
    x_, money, judge, z0, z2 = map(case.name, ("x", "money", "judge", "z0", "z2"))
    return IVRegressor(formula=f"{money} + C({judge}) + [{x_} + {x_}**2 ~ {z0} + {z2} + {z2}**2]")


add("marginal_effects, linear", margins(iv, "y"), "marginal_effects")
add("marginal_effects, probit", margins(probit, "bought"), traits="dense")
add(
    "marginal_effects, factor",
    lambda c: c.infer(infer.marginal_effects, c.fit(curved(c)), columns=c.key("x", "judge")).iloc[
        :3, :2
    ],
    traits="no_controls",
)


def unscaled(case):
    used = ["x", "z0", "z1", "z2", "age", "money", "dose", "rare", "y"]
    frame = case.frame[[name for name in case.frame if name in used]]
    case = replace(case, frame=frame, by_position=True, formula=False)
    fit = replace(case, steps=lambda: [MaxAbsScaler()]).fit(iv(case))
    table = infer.unscaled(fit, case.X).summary().to_frame()
    return table.loc[[x(case), case.name("dose")], ["estimate", "std_error"]]


add("unscaled", unscaled, "unscaled", "no_pipeline no_controls")


def shift_share(case):
    fit = case.fit(IVRegressor(**case.roles(["z2"])))
    shares = case.container(pd.DataFrame(case.shares, case.frame.index).add_prefix("s"))
    found = case.infer(infer.shift_share, fit, shares=shares)
    return [found.std_error, *intervals(found.confidence_set)]


add("shift_share", shift_share, "shift_share ShiftShareResult")


def response(case):
    x_, z0, age, outcome = map(case.name, ("x", "z0", "age", "took"))
    formula = f"lead({outcome}, h) ~ {age} + [{x_} ~ {z0}]"
    model = IVRegressor(formula=formula, covariance=in_time(case), **case.options)
    return infer.impulse_response(model, case.X, horizons=1, **case.fit_params)


add(
    "impulse_response",
    lambda c: report.ResponseDisplay(response(c)).table[["estimate", "std_error"]],
    "impulse_response ResponseDisplay",
    "serial no_pipeline leads",
)
add(
    "mean_set",
    lambda c: intervals(infer.mean_set(c.y())),
    "mean_set",
    "no_columns no_weights no_pipeline",
)

# Scores and searches


def score(scorer):
    def answer(case):
        return scorer(case.fit(efficient(case)), case.X, case.y(), **case.fit_params)

    return answer


# The score's last part looks for dependence between neighbouring rows, and so reads their order.
add("score", score(lambda fit, *data, **given: fit.score(*data, **given)), traits="reads_order")
add("score_parts", lambda c: score(select.score_parts)(c)[1:5], "score_parts")
add(
    "PartsScorer",
    lambda c: [score(select.PartsScorer())(c)[part] for part in ("relevance", "doubt")],
    "PartsScorer",
)
add("CriterionScorer", score(select.CriterionScorer()), "CriterionScorer")
add(
    "ProjectedErrorScorer",
    lambda c: score(
        select.ProjectedErrorScorer(c.key("z0", "z2", "dose"), c.options.get("missing", "raise"))
    )(c),
    "ProjectedErrorScorer",
)
add(
    "ProjectedErrorScorer, expanded",
    lambda c: score(
        select.ProjectedErrorScorer(c.key("z0", "dose"), c.options.get("missing", "raise"), True)
    )(c),
    "ProjectedErrorScorer",
)
add(
    "selection_criteria",
    lambda c: select.selection_criteria(c.fit(efficient(c))).iloc[:3],
    "selection_criteria",
)


def instrument_search(case):
    search = final(case.fit(select.InstrumentSearch(clustered(case))))
    shown = report.InstrumentDisplay.from_estimator(search, ax=Figure().subplots())
    return [*search.conf_int().iloc[0], *np.sort(shown.instruments["estimate"])]


add("InstrumentSearch", instrument_search, "InstrumentSearch InstrumentDisplay")


def grid_search(case):
    model = case.wrap(iv(case))
    key = "ivregressor__method" if hasattr(model, "steps") else "method"
    if case.routing:
        model.set_score_request(sample_weight=True)
    folds = case.folds(slice(None))
    search = GridSearchCV(model, {key: ["2sls", "liml"]}, cv=folds, n_jobs=case.n_jobs)
    search.fit(case.X, case.y(), **case.fit_params)
    ax = Figure().subplots()
    table = case.infer(report.SpecificationDisplay.from_estimator, search, ax=ax).table
    assert table.equals(case.infer(select.candidate_table, search))
    found = intervals(case.infer(infer.search_set, search))
    return [*table["estimate"], *table["relevance"], *found]


add("grid search", grid_search, "candidate_table search_set SpecificationDisplay", "refits")

# Reports

add(
    "compare",
    lambda c: compare({"": c.fit(iv(c))}, parameters=[x(c)]).to_frame(),
    "compare Summary",
)


def shown(kind, pick, make=iv, data=False, **arguments):
    def answer(case):
        given = {k: value(case) if callable(value) else value for k, value in arguments.items()}
        fit, given["ax"] = case.fit(make(case)), Figure().subplots()
        if data:
            return pick(case, case.infer(kind.from_estimator, fit, **given))
        return pick(case, kind.from_estimator(fit, **given))

    return answer


def serial(case):
    return iv(case, covariance=in_time(case))


DISPLAYS = {
    "BandwidthDisplay": (
        shown(
            report.BandwidthDisplay,
            lambda c, d: d.std_errors,
            serial,
            True,
            bandwidths=[2, 8],
            parameters=lambda c: [x(c)],
        ),
        "serial",
    ),
    "CoefficientDisplay": (
        shown(report.CoefficientDisplay, lambda c, d: next(iter(d.tables.values())).loc[x(c)]),
        "",
    ),
    "KernelDisplay": (shown(report.KernelDisplay, lambda c, d: d.weights, serial), "serial"),
    "MomentDisplay": (shown(report.MomentDisplay, lambda c, d: d.t_ratios[c.name("z2")]), ""),
    "ProbabilityDisplay": (
        shown(
            report.ProbabilityDisplay,
            lambda c, d: np.sort(d.probabilities),
            lambda c: GELEstimator(LinearIV(**c.roles())),
        ),
        "by_row",
    ),
    "ProfileDisplay": (
        shown(
            report.ProfileDisplay,
            lambda c, d: d.statistics,
            efficient,
            True,
            parameter=x,
            values=[0.9, 1.2],
        ),
        "",
    ),
    "RegionDisplay": (
        shown(
            report.RegionDisplay,
            lambda c, d: d.regions[0].boundary.iloc[:, 0].max(),
            efficient,
            True,
            parameters=lambda c: [x(c), c.name("rare")],
            tests=["wald"],
            n_points=8,
        ),
        "",
    ),
    "SensitivityDisplay": (
        shown(report.SensitivityDisplay, lambda c, d: d.table.loc[x(c), c.name("z2")]),
        "",
    ),
}
for title, (answer, traits) in DISPLAYS.items():
    add(title, answer, title, traits)


def residual_display(case):
    fit = case.fit(iv(case))
    display = report.ResidualDisplay.from_estimator(fit, case.X, case.y(), ax=Figure().subplots())
    errors = np.asarray(display.actual, dtype=float) - display.fitted
    return case.by_row(errors[case.used] if len(errors) == len(case.frame) else errors)


add("ResidualDisplay", residual_display, "ResidualDisplay")
