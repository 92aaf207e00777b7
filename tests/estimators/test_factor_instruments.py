"""A factor of instruments that is kept whole gives the fit of its dummies."""

import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from skgmm import ClusterCovariance, HomoskedasticCovariance, IVRegressor, RobustCovariance, compare
from skgmm import inference as infer
from skgmm.model_selection import score_parts
from skgmm.moments._linear import factor_driver

pytestmark = pytest.mark.filterwarnings("ignore:Dropped the redundant|.*absorbed effects use up")

RANDOM = np.random.default_rng(0)
N = 900
DATA = pd.DataFrame({"judge": RANDOM.integers(60, size=N), "year": RANDOM.integers(4, size=N)})
DATA["court"] = DATA["judge"] // 12 * 3 + RANDOM.integers(3, size=N)
DATA["day"] = RANDOM.integers(150, size=N)
DATA[["w", "v", "e"]] = RANDOM.normal(size=(N, 3))
DATA["senior"] = np.cos(DATA["judge"])  # a control that the judges' dummies span
DATA["x"] = np.sin(DATA["judge"] ** 2) + DATA["w"] + DATA["v"]
DATA["x2"] = np.cos(DATA["judge"] ** 3) + DATA["e"]
DATA["y"] = 5 + DATA["x"] + DATA["w"] + DATA["v"] + DATA["e"]
WEIGHTS = RANDOM.uniform(0.5, 2, N)


@pytest.fixture
def kept_whole(monkeypatch):
    def fit(estimator, data=DATA, **fit_params):
        with monkeypatch.context() as patch:
            patch.setattr(factor_driver, "MOST_DUMMIES", 20)
            fitted = clone(estimator).fit(data, **fit_params)
        assert "first-stage prediction" in str(fitted.summary())
        return pickle.loads(pickle.dumps(fitted))

    return fit


@pytest.mark.parametrize("method", ["2sls", "jive", "ujive", "liml", "fuller"])
@pytest.mark.parametrize(
    "formula, options, weights",
    [
        ("y ~ [x ~ C(judge)]", {}, None),
        ("y ~ w + senior + C(year) + [x ~ C(judge)]", {"debiased": True}, WEIGHTS),
        ("y ~ w + [x + x2 ~ C(judge)]", {"absorb": "court"}, None),
        ("y ~ w + [x ~ C(judge)]", {"absorb": ["court", "year"]}, WEIGHTS),
        (
            "y ~ w + [x ~ C(judge)]",
            {"absorb": "court", "covariance": ClusterCovariance("day")},
            None,
        ),
    ],
    ids=["alone", "controls", "two columns", "two factors", "clusters"],
)
def test_the_estimates_and_errors(kept_whole, method, formula, options, weights):
    model = IVRegressor(formula=formula, method=method, **options)
    whole = kept_whole(model, sample_weight=weights)
    dummies = model.fit(DATA, sample_weight=weights)
    assert_allclose(whole.params_, dummies.params_, rtol=1e-7)
    assert_allclose(whole.cov_params_, dummies.cov_params_, rtol=1e-6, atol=1e-12)
    assert_allclose(whole.predict(DATA.drop(columns="judge")), dummies.predict(DATA), rtol=1e-6)


COUNTS = RANDOM.integers(1, 4, N)
DATA["clerk"] = RANDOM.integers(30, size=N)
DATA["z"] = DATA["x"] - DATA["v"] + RANDOM.normal(size=N)
DATA["week"] = RANDOM.integers(400, size=N)


@pytest.mark.parametrize(
    "options, weights",
    [
        ({}, None),
        ({"debiased": True}, WEIGHTS),
        ({"calibrated": True}, None),
        ({"method": "fuller", "calibrated": True}, None),
        ({"method": "liml"}, WEIGHTS),
        ({"method": "liml", "covariance": HomoskedasticCovariance()}, None),
        ({"weight_type": "frequency", "debiased": True}, COUNTS),
        ({"covariance": RobustCovariance(center=False), "method": "jive"}, None),
        ({"covariance": HomoskedasticCovariance(), "debiased": True}, WEIGHTS),
        ({"covariance": HomoskedasticCovariance(), "calibrated": True}, None),
        ({"covariance": ClusterCovariance("week"), "debiased": True}, WEIGHTS),
        ({"covariance": ClusterCovariance("week"), "calibrated": True}, None),
        ({"covariance": ClusterCovariance("week"), "weight_type": "frequency"}, COUNTS),
        ({"covariance": ClusterCovariance("clerk")}, None),  # too few for J and F
        ({"covariance": ClusterCovariance("judge")}, None),
    ],
)
@pytest.mark.parametrize(
    "formula, absorb",
    [
        ("y ~ w + senior + [x ~ C(judge)]", None),
        ("y ~ 0 + w + [x ~ C(judge)]", None),
        ("y ~ w + [x + x2 ~ C(judge)]", ["court", "year"]),
        ("y ~ w + [x ~ z + C(judge) + C(clerk) + C(year)]", "court"),
    ],
    ids=["controls", "no intercept", "two columns", "other instruments"],
)
def test_j_and_the_first_stage_are_those_of_the_dummies(
    kept_whole, formula, absorb, options, weights
):
    model = IVRegressor(formula=formula, absorb=absorb, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        whole = kept_whole(model, sample_weight=weights)
        dummies = model.fit(DATA, sample_weight=weights)
    assert_allclose(whole.params_, dummies.params_, rtol=1e-7)
    assert_allclose(whole.std_errors_, dummies.std_errors_, rtol=1e-6)
    assert_allclose(whole.first_stage_, dummies.first_stage_, rtol=1e-6, atol=1e-12)
    if "method" not in options:
        assert_allclose(whole.criterion_, dummies.criterion_, rtol=1e-6)
    assert whole.j_test_.df == dummies.j_test_.df
    assert_allclose(whole.j_test_.statistic, dummies.j_test_.statistic, rtol=1e-6)
    assert_allclose(whole.j_test_.pvalue, dummies.j_test_.pvalue, rtol=1e-5)


def test_a_first_stage_without_an_inverse_is_declined(kept_whole):
    data = DATA.assign(x=np.where(DATA["judge"] < 3, DATA["judge"], DATA["x"]))
    whole = kept_whole(IVRegressor(formula="y ~ [x ~ C(judge)]"), data)
    assert whole.first_stage_["f_statistic"].isna().all()
    assert "residuals of some levels are all zero" in " ".join(str(whole.summary()).split())


def test_beyond_the_limit_such_a_first_stage_assumes_constant_variance(kept_whole, monkeypatch):
    monkeypatch.setattr("skgmm._engine.factor_tests.MOST_EXPANDED", 30)
    model = IVRegressor(formula="y ~ [x + x2 ~ C(judge)]", debiased=True)
    data = DATA.assign(x=np.where(DATA["judge"] < 3, DATA["judge"], DATA["x"]))
    whole = kept_whole(model, data)
    classical = model.set_params(covariance=HomoskedasticCovariance()).fit(data)
    with pytest.warns(UserWarning, match="assumes constant variance"):
        assert_allclose(whole.first_stage_, classical.first_stage_, rtol=1e-6)
    assert "F assumes constant variance" in " ".join(str(whole.summary()).split())


def test_the_jackknifed_set_needs_no_dummies(kept_whole, monkeypatch):
    model = IVRegressor(formula="y ~ w + [x ~ C(judge)]", absorb="court", calibrated=True)
    whole = kept_whole(model)
    want = infer.weak_iv_set(model.fit(DATA), DATA)
    monkeypatch.setattr("skgmm.estimators._dummies.MAX_COLUMNS", 30)
    assert_allclose(infer.weak_iv_set(whole, DATA).intervals, want.intervals)
    with pytest.raises(ValueError, match="covariance of all"):
        infer.weak_iv_set(whole, DATA, parameter="w")


def test_other_inference_makes_the_dummies_or_says_why_not(kept_whole, monkeypatch):
    model = IVRegressor(formula="y ~ w + [x ~ C(judge)]")
    whole = kept_whole(model).set_params(formula="y ~ x")  # the fit, not the arguments, counts
    found, want = (infer.weak_iv_test(fit, DATA, value=1) for fit in (whole, model.fit(DATA)))
    assert (found.statistic, found.df) == (pytest.approx(want.statistic), want.df)
    assert np.isfinite(whole.score(DATA.assign(judge=DATA["judge"] + DATA["year"] // 3 * 60)))
    monkeypatch.setattr("skgmm.estimators._dummies.MAX_COLUMNS", 30)
    with pytest.raises(ValueError, match="covariance of all 59 dummies"):
        infer.weak_iv_set(pickle.loads(pickle.dumps(whole)), DATA)
    assert_allclose(infer.residuals(whole, DATA), infer.residuals(model, DATA), atol=1e-8)


def projection(columns):
    return columns @ np.linalg.pinv(columns)


def test_ujive_follows_kolesars_formula():
    fit = IVRegressor(formula="y ~ w + [x ~ C(judge)]", absorb="court", method="ujive").fit(DATA)
    controls = pd.get_dummies(DATA["court"], dtype=float).join(DATA["w"]).to_numpy()
    W = projection(controls)
    H = projection(np.hstack([controls, pd.get_dummies(DATA["judge"], dtype=float)]))
    M = np.eye(N) - H
    G = H - W - (np.diag(H - W) / np.diag(M))[:, None] * M
    x, y = DATA["x"].to_numpy(), DATA["y"].to_numpy()
    z = G @ x
    e = y - x * (z @ y) / (z @ x)
    assert_allclose(fit.params_["x"], z @ y / (z @ x))
    scores = z * (e - W @ e) + (G.T @ e) * (M @ x)
    assert_allclose(fit.std_errors_["x"], np.linalg.norm(scores) / abs(z @ x))


@pytest.mark.parametrize("whole", [False, True])
def test_rows_of_leverage_one_are_named_or_dropped(kept_whole, whole):
    data = DATA.assign(judge=np.where(DATA.index.isin([7, 11]), 100 + DATA.index, DATA["judge"]))
    model = IVRegressor(formula="y ~ w + [x ~ C(judge)]", method="jive")
    fit = kept_whole if whole else lambda estimator, data: clone(estimator).fit(data)
    with pytest.raises(ValueError, match=r"They are \[7, 11\]. Pass drop_singletons=True"):
        fit(model, data)
    dropped = fit(clone(model).set_params(drop_singletons=True), data)
    assert_allclose(dropped.std_errors_, model.fit(data.drop([7, 11])).std_errors_)
    assert len(infer.residuals(dropped, data)) == N - 2


def test_clustering_by_the_judge_gets_advice_that_can_be_followed():
    model = IVRegressor(formula="y ~ [x ~ C(judge)]", method="jive")
    with pytest.raises(ValueError, match="Cluster by the unit that was assigned"):
        model.set_params(covariance=ClusterCovariance("judge")).fit(DATA)
    assert model.set_params(covariance=ClusterCovariance("day")).fit(DATA).std_errors_["x"] > 0


def test_debiased_scales_the_errors_of_the_jackknife():
    model = IVRegressor(formula="y ~ w + [x ~ C(judge)]", method="jive")
    plain = model.fit(DATA).cov_params_
    assert_allclose(model.set_params(debiased=True).fit(DATA).cov_params_, plain * N / (N - 3))


def test_the_score_charges_2sls_for_its_bias_and_not_the_jackknife(kept_whole):
    models = (IVRegressor(formula="y ~ w + [x ~ C(judge)]", method=m) for m in ("2sls", "jive"))
    usual, jackknife = (score_parts(kept_whole(model, DATA[:700]), DATA[700:]) for model in models)
    assert usual["bias"] > 1
    assert jackknife["bias"] == 0


@pytest.mark.parametrize("calibrated", [False, True])
def test_the_score_sees_judges_who_affect_the_outcome(kept_whole, calibrated):
    model = IVRegressor(formula="y ~ w + [x ~ C(judge)]", method="jive", calibrated=calibrated)
    valid, invalid = (
        score_parts(kept_whole(model, data[:700]), data[700:])["doubt"]
        for data in (DATA, DATA.assign(y=DATA["y"] + 2 * DATA["senior"]))
    )
    assert valid < 1 < 20 < invalid


def test_results_for_each_moment_are_computed_on_demand(monkeypatch):
    model = IVRegressor(formula="y ~ w + [x ~ C(judge)]", absorb="court")
    want = clone(model).fit(DATA, sample_weight=WEIGHTS)
    monkeypatch.setattr(factor_driver, "MOST_DUMMIES", 20)
    data, weights = DATA.copy(), WEIGHTS.copy()
    whole = model.fit(data, sample_weight=weights)
    size = len(pickle.dumps(whole))
    data.loc[:, "y"], weights[:] = 0.0, 1.0  # later changes to the data must not matter
    assert_allclose(whole.weight_matrix_, want.weight_matrix_, atol=1e-8)
    stored = pickle.loads(pickle.dumps(whole))
    assert len(pickle.dumps(whole)) < 1.05 * size < DATA[["x", "y"]].memory_usage().sum()
    for function in (infer.normalized_moments, infer.sensitivity):
        pd.testing.assert_frame_equal(function(whole), function(want))
        pd.testing.assert_frame_equal(function(stored, DATA, sample_weight=WEIGHTS), function(want))
    assert re.search(rf"Moments +{len(want.weight_matrix_)}\n", str(compare({"whole": whole})))


def test_tests_that_are_too_costly_in_fit_are_computed_on_demand(monkeypatch):
    model = IVRegressor(formula="y ~ w + [x ~ C(judge)]", absorb=["court", "year"])
    want = clone(model).fit(DATA)
    monkeypatch.setattr(factor_driver, "MOST_DUMMIES", 20)
    monkeypatch.setattr("skgmm.moments._linear.factor_instrument._QUICKLY_INVERTED", 2)
    whole = model.fit(DATA)
    assert "takes too long" in " ".join(str(whole.summary()).split())
    assert whole.j_test_.statistic == pytest.approx(want.j_test_.statistic)
    assert_allclose(whole.first_stage_, want.first_stage_, rtol=1e-6)


def test_several_outcomes_keep_their_dummies(monkeypatch):
    monkeypatch.setattr(factor_driver, "MOST_DUMMIES", 20)
    both = IVRegressor(formula="y + x2 ~ [x ~ C(judge)]").fit(DATA)
    alone = IVRegressor(formula="y ~ [x ~ C(judge)]").fit(DATA)
    assert both.params_["y:x"] == pytest.approx(alone.params_["x"])


@pytest.mark.filterwarnings("ignore::skgmm.exceptions.CovarianceWarning")
@pytest.mark.parametrize("whole", [False, True])
def test_clustering_by_the_judge_does_not_make_noise_look_strong(kept_whole, whole):
    model = IVRegressor(formula="y ~ w + [v ~ C(judge)]", covariance=ClusterCovariance("judge"))
    fit = kept_whole(model) if whole else model.fit(DATA)
    assert fit.first_stage_["effective_f"].isna().all()
    assert "look weak: the Cragg-Donald F" in " ".join(str(fit.summary()).split())
