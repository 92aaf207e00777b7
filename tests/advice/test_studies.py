"""The advice met on the way through a study: projections, inner steps, scalers and shares."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skgmm import ClusterCovariance, GMMEstimator, HACCovariance, IVRegressor, inference
from skgmm.exceptions import ModelWarning
from skgmm.moments import DynamicPanel, NonlinearIV
from tests.advice.cases import (
    COUNTS,
    D,
    assert_that_it_works,
    cross_section,
    do,
    each_change,
    iv,
    long_panel,
    response,
    run,
)

PANEL, WEAK, MANY = long_panel(60), cross_section(300, 1, 0.02), cross_section(600, 20)
REPEATED = D.loc[D.index.repeat(D.t % 2 + 1)].reset_index(drop=True)
SHARES = pd.DataFrame(np.random.default_rng(0).dirichlet(np.full(60, 0.3), 300))
BARTIK = D.assign(z0=SHARES @ np.random.default_rng(1).normal(size=60), x=lambda d: 3 * d.z0 + d.w)
ONE_COURT = D.assign(judge=np.where(D.t.isin([7, 47, 87]), 99, D.t % 7))
LAGS = {"missing": "drop"}


def second_stage(theta, X):
    instruments = np.column_stack([np.ones(len(X)), X.z0])
    fitted = instruments @ np.linalg.solve(instruments.T @ instruments, instruments.T @ X.x)
    return X.y - theta[0] - theta[1] * fitted


def inner_step(X=D, fit=None, **settings):
    model = NonlinearIV(second_stage, instruments="z0", exogenous=[])
    return GMMEstimator(model, [0.0, 1.0], **settings).fit(X, **fit or {})


def inner_bootstrap(X=D, fit=None, **settings):
    options = {"n_resamples": 5, "random_state": 0, "progress": False} | (fit or {})
    return inference.bootstrap(inner_step(X, fit, **settings), X, **options)


def one_horizon(formula, **settings):
    return inference.weak_iv_set(IVRegressor(formula=formula, **settings).fit(WEAK), WEAK)


def scaled(X, scaler=None, **settings):
    scaler = (scaler or StandardScaler()).set_output(transform="pandas")
    model = IVRegressor(endogenous="x", instruments="z0", **settings)
    return make_pipeline(scaler, model).fit(X, D.y)


def bartik(shares=SHARES, sector_clusters=None, **settings):
    fit = iv(BARTIK, formula="~ [x ~ z0]", **settings)
    return inference.shift_share(
        fit, BARTIK, BARTIK.y, shares=shares, sector_clusters=sector_clusters
    )


def many_moments(instruments):
    covariance = ClusterCovariance("c")
    X = MANY.assign(c=MANY.t % 28)
    fit = iv(X, instruments=instruments, covariance=covariance, method="twostep")
    return inference.bootstrap(fit, X, X.y, n_resamples=10, random_state=0, progress=False)


PAIR = D[["x", "z0"]]
ALL_BUT_TIME = make_column_transformer(
    (StandardScaler(), ["x", "z0"]), remainder="passthrough", verbose_feature_names_out=False
)

ADVICE = {
    "range_in_a_function": (
        "could mean several columns or their sum",
        iv,
        {"formula": "~ np.log(lag(east, 1:2))"} | LAGS,
        {"formula": "~ lag(log(east), 1:2)"},
        {"formula": "~ np.log(I(lag(east, 1:2)))"},
    ),
    "list_of_lags": (
        "For several lags, write lag(x, 1:4)",
        iv,
        {"formula": "~ lag(x, [1, 2])"} | LAGS,
        {"formula": "~ lag(x, 1:2)"},
    ),
    "builtin_for_a_column": (
        "Check that X has the columns",
        iv,
        {"formula": "~ C(id)"},
        {"X": D.assign(id=D.g3)},
    ),
    "horizon_in_a_fit": (
        "write its number in place of h",
        one_horizon,
        {"formula": "I(lead(y, 0:h)) ~ [x ~ z0]"} | LAGS,
        {"formula": "I(lead(y, 0:1)) ~ [x ~ z0]"},
    ),
    "weak_response": (
        "and pass missing='drop'",
        do,
        {"step": lambda: response("lead(y, h) ~ [x ~ z0]", WEAK)},
        {"step": lambda: one_horizon("lead(y, 1) ~ [x ~ z0]", **LAGS)},
    ),
    "cumulative_shock": (
        "such as 'I(lead(x, 0:h))'",
        response,
        {"formula": "lead(y, h) ~ [I(lead(x, 0:h)) ~ z0]", "parameter": "I(lead(x, 0))"},
        {"parameter": "I(lead(x, 0:h))"},
    ),
    "inner_step_with_counts": (
        "Repeat the rows in place of weighting them",
        inner_bootstrap,
        COUNTS,
        {"X": REPEATED, "fit": None},
    ),
    "hole_in_an_inner_step": (
        'Pass missing="drop"',
        inner_step,
        {"X": D.assign(x=D.x.mask(D.t < 5))},
        {"missing": "drop"},
    ),
    "only_a_table": (
        "without any scaler",
        lambda fit: inference.weak_iv_set(fit(), PAIR, D.y),
        {"fit": lambda: inference.unscaled(scaled(PAIR), PAIR)},
        {"fit": lambda: IVRegressor(endogenous="x", instruments="z0").fit(PAIR, D.y)},
    ),
    "scaled_time": (
        "let no Pipeline step rescale them",
        scaled,
        {"X": D[["x", "z0", "t"]], "covariance": HACCovariance(time="t")},
        {"scaler": ALL_BUT_TIME},
    ),
    "years_as_text": (
        "pandas.to_numeric",
        iv,
        {"X": D.assign(t=(1900 + D.t / 4).astype(str)), "covariance": HACCovariance(time="t")},
        {"X": D.assign(t=pd.to_numeric((1900 + D.t / 4).astype(str)))},
    ),
    "judge_with_one_case_in_a_cluster": (
        "They are [0]. Pass drop_singletons=True",
        iv,
        {
            "formula": "~ [x ~ C(judge)]",
            "method": "jive",
            "covariance": ClusterCovariance("triple"),
        },
        {"drop_singletons": True},
        {"X": D[1:]},
    ),
    "judge_in_one_cluster": (
        "They are the instruments of the rows [7, 47, 87]",
        iv,
        {"X": ONE_COURT, "formula": "~ [x ~ C(judge)]", "method": "jive"}
        | {"covariance": ClusterCovariance("g")},
        {"X": ONE_COURT[ONE_COURT.judge != 99]},
        {"X": ONE_COURT.replace({"judge": {99: 0}})},
    ),
    "missing_shares": (
        "Where a region lacks a sector, put 0",
        bartik,
        {"shares": SHARES.mask(SHARES < 1e-9)},
        {"shares": SHARES.mask(SHARES < 1e-9).fillna(0)},
    ),
    "text_as_sample": (
        "holds 0 and 1",
        lambda late: GMMEstimator(DynamicPanel("i", "t", sample="late")).fit(
            PANEL.assign(late=late), PANEL.y
        ),
        {"late": np.where(PANEL.t > 3, "yes", "no")},
        {"late": PANEL.t > 3},
    ),
    "few_distinct_clusters": (
        "distinct clusters, which are too few for 22 moments",
        many_moments,
        {"instruments": list(MANY.filter(regex=r"^z\d"))},
        {"instruments": ["z0", "z1"]},
    ),
}


@each_change(ADVICE)
def test_following_the_advice_ends_it(case):
    assert_that_it_works(*case)


def test_two_way_clusters_are_not_sent_to_the_bootstrap():
    said = run(inner_step, {"covariance": ClusterCovariance(["g", "triple"])})[1]
    assert "Give the step parameters and moments of its own" in said
    assert "bootstrap" not in said


@pytest.mark.filterwarnings("ignore:Each row of the residual function")
def test_an_inner_step_loses_only_the_rows_that_it_cannot_use():
    X = D.assign(x=D.x.mask(D.t < 5), unread=D.w.mask(D.t > 200))
    assert_allclose(inner_step(X, missing="drop").params_, inner_step(D[5:]).params_)


@pytest.mark.filterwarnings("ignore:Each row of the residual function")
def test_an_inner_step_that_refuses_missing_values_gets_complete_rows():
    def residual(theta, X):
        return X.y - theta[0] * LinearRegression().fit(X[["w"]], X.x).predict(X[["w"]])

    model = GMMEstimator(NonlinearIV(residual, exogenous="z0"), [1.0], missing="drop")
    found = model.fit(D.assign(w=D.w.mask(D.t < 5))).params_
    assert_allclose(found, model.fit(D[5:]).params_)


def test_shift_share_says_that_it_leaves_the_fits_own_estimate():
    with pytest.warns(ModelWarning, match="shift_share tests the 2SLS estimate"):
        bartik(method="kclass", kappa=0.5)


def test_sector_clusters_may_be_a_dict():
    by_name = bartik(sector_clusters={k: k // 2 for k in reversed(range(60))})
    assert by_name.std_error == pytest.approx(bartik(sector_clusters=np.arange(60) // 2).std_error)
