"""The effect on compliers, against its formula, the Wald ratio and simulations."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.base import clone
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import KFold

from skgmm import ClusterCovariance, GMMEstimator, IVRegressor
from skgmm.exceptions import ModelWarning
from skgmm.inference import weak_iv_set
from skgmm.moments import ComplierEffect
from skgmm.testing import check_moment_model
from tests.helpers import assert_same
from tests.simulations import experiment

X, Y = experiment(np.random.default_rng(0), 3000)


def test_the_formula_of_chernozhukov_and_others():
    folds = list(KFold(4, shuffle=True, random_state=0).split(X))
    w = X[["age"]].to_numpy()
    y, d, z = Y.to_numpy(), X["took"].to_numpy(), X["offered"].to_numpy()
    A, B = np.empty((2, len(X)))
    for train, test in folds:
        m = LogisticRegression().fit(w[train], z[train]).predict_proba(w[test])[:, 1]
        arms = [train[z[train] == arm] for arm in (0, 1)]
        g = [LinearRegression().fit(w[rows], y[rows]).predict(w[test]) for rows in arms]
        r = [LogisticRegression().fit(w[k], d[k]).predict_proba(w[test])[:, 1] for k in arms]
        for score, values, (p0, p1) in ((A, y[test], g), (B, d[test], r)):
            score[test] = (
                p1 - p0 + z[test] * (values - p1) / m - (1 - z[test]) * (values - p0) / (1 - m)
            )
    effect = A.sum() / B.sum()
    learners = {f"{role}_learner": LogisticRegression() for role in ("treatment", "assignment")}
    fit = GMMEstimator(ComplierEffect("took", "offered", "age", cv=folds, **learners)).fit(X, Y)
    assert_allclose(fit.params_, [effect, B.mean()])
    assert_allclose(fit.std_errors_["took"], np.linalg.norm(A - effect * B) / B.sum())
    fit.set_params(moments__by="age").fit(X, Y)
    assert_allclose(fit.params_[["took", "complier_mean:age"]], [effect, B @ w[:, 0] / B.sum()])


def test_it_finds_who_complies_and_how_their_effect_varies():
    data = experiment(np.random.default_rng(1), 40_000)
    fit = GMMEstimator(ComplierEffect("took", "offered", by="age")).fit(*data)
    ages = np.random.default_rng(2).normal(size=10**6)
    complies = 0.9 * expit(ages)
    mean_age = np.average(ages, weights=complies)
    truth = [1 + 0.5 * mean_age, 0.5, complies.mean(), mean_age]
    assert (np.abs(fit.params_ - truth) < 3 * fit.std_errors_).all()


def test_without_controls_it_is_the_wald_ratio():
    fit = GMMEstimator(ComplierEffect("took", "offered")).fit(X, Y)
    wald = IVRegressor(endogenous="took", instruments="offered", exogenous=[]).fit(X, Y)
    assert abs(fit.params_["took"] - wald.params_["took"]) < 0.1 * wald.std_errors_["took"]
    assert_allclose(fit.std_errors_["took"], wald.std_errors_["took"], rtol=0.02)


def test_containers_text_controls_and_full_compliance():
    model = GMMEstimator(ComplierEffect("took", "offered", ["age"]))
    want = model.fit(X, Y).params_
    assert_allclose(model.fit(pl.DataFrame(X.to_dict("list")), Y.to_numpy()).params_, want)
    positions = ComplierEffect(*map(X.columns.get_loc, ["took", "offered", "age"]))
    assert_allclose(GMMEstimator(positions).fit(X.to_numpy(), Y).params_, want)
    banded = X.assign(age=pd.cut(X["age"], [-9, -1, -0.3, 0.3, 1, 9]).astype(str))
    assert abs(model.fit(banded, Y).params_["took"] - want["took"]) < 0.2
    assert list(model.fit(X.assign(took=X["offered"]), Y).params_.index) == ["took"]


def test_it_passes_the_public_checks():
    learners = dict.fromkeys(["outcome_learner", "treatment_learner"], LinearRegression())
    learners["assignment_learner"] = LogisticRegression()
    check_moment_model(ComplierEffect("took", "offered", by="age", **learners), X[:800], Y[:800])


def test_folds_keep_clusters_whole():
    model = GMMEstimator(ComplierEffect("took", "offered", "age"), covariance=ClusterCovariance())
    folds = model.fit(X, Y, clusters=X.index // 30).learners_["assignment"].folds
    assert not np.ptp(folds.reshape(100, 30), axis=1).any()


def test_poor_overlap_and_weak_take_up_are_warned_of():
    model = GMMEstimator(ComplierEffect("took", "offered", "age"))
    random = np.random.default_rng(0)
    offered = 1 * (X["age"] + 0.3 * random.normal(size=3000) > 0)
    with pytest.warns(ModelWarning, match="Poor overlap"):
        model.fit(X.assign(offered=offered, took=offered * X["took"]), Y)
    weak = X.assign(took=random.integers(2, size=3000))
    with pytest.warns(ModelWarning, match="too weak"):
        model.fit(weak, Y)
    assert np.isinf(weak_iv_set(model, weak, Y, parameter="took").intervals).any()


@pytest.mark.parametrize(
    "model, message",
    [
        (ComplierEffect("age", "offered"), "treatment must hold only 0 and 1"),
        (ComplierEffect("took"), "one column as treatment and one as assignment"),
        (ComplierEffect("took", "offered", ["offered"]), "listed twice"),
    ],
)
def test_mistakes_are_named(model, message):
    with pytest.raises(ValueError, match=message):
        GMMEstimator(model).fit(X, Y)


def test_frequency_weights_do_not_make_the_assignment_look_weak():
    random = np.random.default_rng(0)
    offer = random.integers(2, size=200)
    X = pd.DataFrame({"offer": offer, "took": 1.0 * (random.random(200) < 0.3 + 0.15 * offer)})
    model = GMMEstimator(ComplierEffect("took", "offer", random_state=0), weight_type="frequency")
    with pytest.warns(UserWarning, match="too weak for the usual interval"):
        model.fit(X, random.normal(size=200))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model.fit(X, random.normal(size=200), sample_weight=np.full(200, 100))


@pytest.mark.parametrize("chance, clip", [(0.02, 0.2), (0.99, 0.3)])
def test_a_clipped_chance_acts_as_the_limit_itself(chance, clip):
    def fit(chance, clip):
        learner = DummyRegressor(strategy="constant", constant=chance)
        model = ComplierEffect("took", "offered", "age", assignment_learner=learner, clip=clip)
        return GMMEstimator(model).fit(X, Y)

    with pytest.warns(ModelWarning, match="Poor overlap"):
        clipped = fit(chance, clip)
    assert_same(clipped, fit(np.clip(chance, clip, 1 - clip), 0.01))


def test_numbers_stored_as_objects_are_numbers_and_dates_are_refused():
    model = GMMEstimator(ComplierEffect("took", "offered", ["age"]))
    want = model.fit(X, Y).params_
    assert_allclose(model.fit(X.astype({"age": object}), Y).params_, want)
    with pytest.raises(ValueError, match=r"'age' of X holds dates"):
        model.fit(X.assign(age=pd.Timestamp("2020") + pd.to_timedelta(300 * X["age"], "D")), Y)
    with pytest.raises(ValueError, match=r"'age' of X holds numbers that were read as text"):
        model.fit(X.assign(age=X["age"].map("{:.6f}".format)), Y)


@pytest.mark.parametrize("most_repeated", [0, 10**6])
@pytest.mark.parametrize("kind", ["compliers", "partial_out"])
def test_a_table_of_counts_gives_the_fit_of_its_rows(kind, most_repeated, monkeypatch):
    for module in ("_crossfit", "_splits"):
        monkeypatch.setattr(f"skgmm.moments.{module}.MOST_REPEATED", most_repeated)
    rows = X.assign(age=1 * (X["age"] > 0), y=1 * (Y.median() < Y))
    cells = rows.groupby(list(rows), as_index=False).size()
    model = GMMEstimator(ComplierEffect("took", "offered", ["age"]))
    if kind == "partial_out":
        roles = {"endogenous": "took", "instruments": "offered", "exogenous": "age"}
        model = IVRegressor(**roles, partial_out=LinearRegression())
    want = clone(model).fit(rows, rows["y"])
    model.set_params(weight_type="frequency").fit(cells, cells["y"], sample_weight=cells["size"])
    # Another split of the same observations moves an estimate by about 0.03 standard errors.
    assert_same(model, want, 0.1)
    assert_allclose(model.std_errors_, want.std_errors_, rtol=0.01)
