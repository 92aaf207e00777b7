"""Advice that is right for one fit must not reach a fit for which it is wrong."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeRegressor

from skgmm import ClusterCovariance as Cluster
from skgmm import CosineCovariance as Cosine
from skgmm import HACCovariance as HAC
from skgmm import IVRegressor, inference, report
from skgmm.model_selection import InstrumentSearch
from skgmm.moments import BinaryIV, ComplierEffect, CrossFit, DynamicPanel, LinearIV, NonlinearIV
from tests.advice.cases import (
    BINARY,
    CALIBRATED,
    HOLES,
    MANY,
    TWOSTEP,
    D,
    after,
    assert_that_it_works,
    boot,
    cross_section,
    each_change,
    gmm,
    iv,
    long_panel,
    mean,
    on_dask,
    roles,
    run,
)

OLS = LinearRegression()
COUNTED = MANY.assign(y=np.random.default_rng(0).poisson(np.exp(1 + 0.2 * MANY.x)))
JUDGED = MANY.assign(judge=MANY.t % 30)
PANEL = long_panel(60)


def weak_test_after(X=MANY, **settings):
    """Return the fit if its summary advises against the test, and else the test."""
    fit = iv(X, **settings)
    return fit if "and then" in run(lambda: fit, {})[1] else inference.weak_iv_test(fit, X, X.y)


def impulse(**given):
    model = IVRegressor(formula="lead(y, h) ~ [lead(x, h) + w ~ z0 + z1 + z2]")
    return inference.impulse_response(model, D, horizons=1, **given)


ADVICE = {
    "dask_size": (
        "allow for this. Call .compute()",
        on_dask,
        {"X": MANY},
        {"compute": True, **CALIBRATED},
    ),
    "dask_jive": (
        "'jive'. Call .compute()",
        on_dask,
        {"X": MANY},
        {"compute": True, "method": "jive"},
    ),
    "numbers_as_time": (
        "Number the periods with whole numbers",
        iv,
        {"X": D.assign(t=2015 + D.t / 52), "covariance": HAC(time="t")},
        {"X": D},
    ),
    "unread_column": ("leave them out of X", mean, {"X": HOLES}, {"X": HOLES[["x"]]}),
    "predict_holes": (
        "to the estimator, and fit it",
        lambda **settings: iv(**settings).predict(HOLES),
        {},
        {"missing": "drop"},
    ),
    "no_groups": (
        "needs groups",
        iv,
        {"partial_out": CrossFit(OLS, cv=GroupKFold(3))},
        {"covariance": Cluster("g")},
        {"partial_out": CrossFit(OLS, cv=5)},
    ),
    "few_levels": (
        "write CrossFit(learner, cv=3)",
        iv,
        {"partial_out": OLS, "absorb": "g3"},
        {"partial_out": CrossFit(OLS, cv=3)},
    ),
    "outcome_learner": (
        "Make outcome_learner a regressor",
        lambda learner: gmm(
            ComplierEffect("d", "a", controls=["w"], outcome_learner=learner), BINARY, BINARY.y
        ),
        {"learner": LogisticRegression()},
        {"learner": OLS},
    ),
    "jacobian": (
        "one column per parameter. Average over the rows",
        mean,
        {"jacobian": lambda theta, X: -1.0},
        {"jacobian": lambda theta, X: [[-1.0]]},
    ),
    "no_rows": (
        "Return one row per observation",
        mean,
        {"moments": lambda theta, X: (X.x - theta[0])[X.x > 99]},
        {"moments": lambda theta, X: X.x - theta[0]},
    ),
    "wide_moments": (
        "10 observations are too few for 12 moments",
        mean,
        {"X": MANY[:10], "moments": lambda b, X: X.iloc[:, :12] - b[0]},
        {"moments": lambda b, X: X.iloc[:, :2] - b[0]},
    ),
    **{
        f"few_periods_{type(covariance).__name__}": (
            "3 periods are too few for 5 moments",
            iv,
            {"covariance": covariance, **TWOSTEP},
            {"instruments": ["z0"], "exogenous": [], "fit_intercept": False},
        )
        for covariance in (HAC("bartlett", 1, time="g3"), Cosine(time="g3"))
    },
    "panel_intercept": (
        "Rename it, or pass fit_intercept=False",
        lambda **settings: gmm(
            DynamicPanel("i", "t", exogenous=["intercept"], system=True, **settings),
            PANEL.rename(columns={"x": "intercept"}),
            PANEL.y,
        ),
        {},
        {"fit_intercept": False},
    ),
    "binary_intercept": (
        "BinaryIV adds its own. Rename it",
        lambda name: gmm(BinaryIV(exogenous=[name]), BINARY.assign(intercept=D.w), BINARY.b),
        {"name": "intercept"},
        {"name": "w"},
    ),
    "chain": (
        "I(...) around a chain of calls",
        iv,
        {"formula": "~ w.rolling(3).mean()", "missing": "drop"},
        {"formula": "~ I(w.rolling(3).mean())"},
    ),
    "z_again": (
        "Pass it as Z=",
        after(inference.weak_iv_test),
        {"model": {"instruments": None, "fit": {"Z": D[["z0"]]}}},
        {"Z": D[["z0"]]},
    ),
    "clusters_again": (
        "pass the same clusters=",
        boot,
        {"model": {"covariance": Cluster(), "fit": {"clusters": D.g}}},
        {"clusters": D.g},
    ),
    "few_absorbed": (
        "write the factor as C(name)",
        boot,
        {"model": {"absorb": "g3"}},
        {"model": {"formula": "~ w + C(g3) + [x ~ z0]"}},
    ),
    "no_blocks": (
        "Leave it out.",
        boot,
        {"model": {"covariance": Cluster("g")}, "block_length": 5},
        {"block_length": None},
    ),
    "ols_endogeneity": (
        "Fit the column in question as endogenous",
        after(inference.endogeneity_test),
        {"model": {"formula": "~ w + x"}},
        {"model": {"formula": "~ w + [x ~ z0]"}},
    ),
    "name_with_h": ("write the term as it stands there", impulse, {}, {"parameter": "lead(x, h)"}),
    "nested": (
        "such as covariance=ClusterCovariance()",
        lambda **settings: IVRegressor(**settings).set_params(covariance__by="g"),
        {},
        {"covariance": Cluster()},
    ),
    **{
        f"effect_of_{column}": (
            "Make it a regressor",
            after(inference.marginal_effects, columns=column),
            {"model": model},
            {"model": {"exogenous": ["w", "in_one"]}},
        )
        for column, model in [("w", {"partial_out": OLS}), ("in_one", {"absorb": "in_one"})]
    },
    "effect_of_demeaned": (
        "Write center(x)",
        after(inference.marginal_effects, columns="w"),
        {"model": {"formula": "~ I(w - w.mean()) + [x ~ z0]"}},
        {"model": {"formula": "~ center(w) + [x ~ z0]"}},
    ),
    **{
        f"untestable_{type(covariance).__name__}": (
            "use fewer instruments, and then",
            weak_test_after,
            {"covariance": covariance, **CALIBRATED},
            {"instruments": ["z0", "z1"]},
        )
        for covariance in (Cosine(12), HAC("bartlett", 100))
    },
}


@each_change(ADVICE)
def test_following_the_advice_ends_it(case):
    assert_that_it_works(*case)


# name: (what must be said, what must not be, the call)
WITHHELD = {
    "jive_cannot_be_resampled_at_all": (
        "Use its standard errors",
        "ClusterCovariance",
        lambda X=D: inference.bootstrap(iv(method="jive", absorb="g"), X, X.y),
    ),
    "other_labels": (
        "y.to_numpy()",
        "y.loc",
        lambda: IVRegressor(**roles(D)).fit(D, D.y.set_axis(D.t + 1)),
    ),
    "exponential": (
        "look weak",
        "IVRegressor with",
        lambda: gmm(NonlinearIV(**roles(MANY)), COUNTED, COUNTED.y),
    ),
    "constrained": (
        "look weak",
        "IVRegressor with",
        lambda: gmm(LinearIV(**roles(MANY)), MANY, MANY.y, constraints="w = 1"),
    ),
    "judges_as_clusters": (
        "finer clusters",
        "jive",
        lambda: iv(JUDGED, formula="~ w + [x ~ C(judge)]", covariance=Cluster("judge")),
    ),
    "absorbed_already": (
        "Absorbed",
        "absorb= instead",
        lambda: iv(
            D.assign(size=7 * D.g),
            partial_out=DecisionTreeRegressor(max_depth=2),
            exogenous=["w", "size"],
            absorb="g",
        ),
    ),
    "no_predict": ("observation_moments", "predict", lambda: inference.residuals(mean(), D)),
    "no_variables": ("Cannot evaluate", "own variables", lambda: iv(formula="~ poly(w, 20000)")),
    "perfect_fit": (
        "allows no inference",
        "do not reproduce",
        lambda X=D.assign(y=D.x + D.w): inference.wild_bootstrap(iv(X), X, X.y),  # noqa: B008
    ),
    "one_candidate": (
        "Each candidate looks invalid",
        "Raise max_invalid",
        lambda: (
            InstrumentSearch(IVRegressor(formula="[x ~ C(g3)]"))
            .fit(D.assign(x=D.x + D.g3), D.y + 5 * (D.g3 == 1))
            .conf_int()
        ),
    ),
}


@pytest.mark.parametrize(("said", "withheld", "call"), WITHHELD.values(), ids=WITHHELD)
def test_advice_that_cannot_work_is_withheld(said, withheld, call):
    text = run(call, {})[1]
    assert said in text
    assert withheld not in text


def test_a_difference_panel_predicts_from_a_column_named_intercept():
    predictions = []
    for name in ("x", "intercept"):
        X = PANEL.rename(columns={"x": name})
        model = DynamicPanel("i", "t", outcome="y", exogenous=[name], collapse=True)
        predictions.append(gmm(model, X).predict(X))
    assert_allclose(*predictions)


def test_a_search_finds_the_invalid_instrument_of_two_endogenous_columns():
    X = cross_section(5000, 6)
    X = X.assign(w=X.w + X.z0 - X.z1 + 2 * X.z2 - 2 * X.z3)
    y = X.x + X.w + X.z5 + np.random.default_rng(1).normal(size=len(X))
    search = InstrumentSearch(IVRegressor(formula="[x + w ~ z0 + z1 + z2 + z3 + z4 + z5]"))
    assert search.fit(X, y).invalid_ == ["z5"]
    limits = search.conf_int()
    assert ((limits["lower"] < 1) & (limits["upper"] > 1)).all()
    assert "z5" in str(search.summary())


@pytest.mark.parametrize("right", [True, False])
def test_a_search_reads_the_levels_of_pandas_cut(right):
    X = D.assign(k=pd.cut(D.east, 3, right=right))
    search = InstrumentSearch(IVRegressor(formula="w + [x ~ z0 + z1 + C(k)]")).fit(X, X.y)
    assert search.valid_ + search.invalid_ == ["z0", "z1", "C(k)"]


def test_the_plot_finds_a_search_at_the_end_of_a_pipeline():
    scaler = StandardScaler().set_output(transform="pandas")
    X = D[["z0", "z1", "z2", "w", "x"]]
    pipeline = make_pipeline(scaler, InstrumentSearch(IVRegressor(**roles(D)))).fit(X, D.y)
    display = report.InstrumentDisplay.from_estimator(pipeline, ax=Figure().subplots())
    assert display.instruments.index.tolist() == ["z0", "z1", "z2"]
