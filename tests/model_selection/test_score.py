"""The default score: its formula, its invariances, its edges, and what it picks."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from scipy import linalg, special, stats
from sklearn.exceptions import ConvergenceWarning, FitFailedWarning
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skgmm import (
    ClusterCovariance,
    GELEstimator,
    GMMEstimator,
    HACCovariance,
    IVRegressor,
    RobustCovariance,
    datasets,
)
from skgmm.model_selection import PartsScorer, candidate_table, score_parts
from skgmm.moments import DynamicPanel, LinearIV, LinearSystem, NonlinearIV
from skgmm.report import SpecificationDisplay
from tests.helpers import SIMULATED, iv_moments, linear

X, Y = datasets.make_linear_iv(400, autocorrelation=0.5, random_state=0)
X = X.assign(g=X.index // 5, w=np.random.default_rng(1).normal(size=400) + X["z0"])
Y = Y + X["w"]
ROLES = SIMULATED | {"exogenous": ["w"]}
PANEL = datasets.make_dynamic_panel(200, 6, random_state=0)
PANEL["w"] = np.random.default_rng(1).normal(size=1200)


def held_out(estimator, X=X, y=Y, cut=275):
    fit = sklearn.clone(estimator).fit(X[:cut], None if y is None else y[:cut])
    return score_parts(fit, X[cut:], None if y is None else y[cut:])


def fitted(columns, on, rows):
    return on @ np.linalg.lstsq(on[rows], columns[rows], rcond=None)[0]


def autoregressive_autocovariances(samples):
    """Fit each order by Yule and Walker, choose by Hannan and Quinn, and extend to 300 lags."""
    total, n = sum(map(len, samples)), max(map(len, samples))
    products = [[v[: len(v) - j] * v[j:] for v in samples] for j in range(54)]
    gamma = np.array([np.concatenate(lag).sum() for lag in products]) / total
    fourth = np.mean([np.sum(np.concatenate(lag) ** 2) for lag in products[1:]]) / total
    counted = n * min(gamma[0] ** 2 / fourth, 1)
    models = [np.zeros(0)]
    for order in range(1, min(n // 8, 53) + 1):
        models.append(linalg.solve_toeplitz(gamma[:order], gamma[1 : order + 1]))

    def criterion(a):
        innovations = gamma[0] - a @ gamma[1 : len(a) + 1]
        return counted * np.log(innovations) + 2 * len(a) * np.log(np.log(counted))

    best = min(models, key=criterion)
    extended = list(gamma[: len(best) + 1])
    while len(extended) < 300:
        extended.append(best @ extended[: -len(best) - 1 : -1])
    return np.array(extended)


@pytest.mark.parametrize("covariance", [None, HACCovariance("bartlett", 5), ClusterCovariance("g")])
def test_the_parts_follow_their_formulas(covariance):
    fit = linear("2sls", ROLES, covariance=covariance).fit(X[:275], Y[:275])
    train, test = slice(275), slice(275, None)
    one = X.assign(one=1.0)
    z, x = one[["one", "w", "z0", "z1", "z2"]].to_numpy(), one[["one", "x", "w"]].to_numpy()
    u = Y.to_numpy() - x @ fit.params_.to_numpy()
    g, G, omega = (
        z * u[:, None],
        -z[train].T @ x[train] / 275,
        fit.covariance_estimator_.covariance_,
    )
    weight = np.linalg.inv(omega)

    controls = fitted(x[:, 1], z[:, :2], train)
    actual, predicted = (x[:, 1] - controls)[test], (fitted(x[:, 1], z, train) - controls)[test]
    relevance = np.log((actual @ predicted) ** 2 / (actual @ actual) / (predicted @ predicted))
    left = u[test] - actual * (actual @ u[test]) / (actual @ actual)
    noise = np.log(left @ left / 124 / Y[test].var(ddof=0))

    mean = g.mean(axis=0)
    mean = mean - G @ np.linalg.solve(G.T @ weight @ G, G.T @ weight @ mean)
    # Hotelling's test, with the degrees of freedom tr(K)^2 / tr(K^2) of the centred kernel K.
    apart = np.abs(np.subtract.outer(range(275), range(275)))
    kernels = {
        HACCovariance: np.maximum(1 - apart / 5, 0),
        ClusterCovariance: np.equal.outer(*[X["g"].to_numpy()[train]] * 2),
    }
    centring = np.eye(275) - 1 / 275
    kernel = centring @ kernels.get(type(covariance), np.eye(275)) @ centring
    df = fit._record.covariance_df
    assert df == pytest.approx(np.trace(kernel) ** 2 / np.sum(kernel**2), rel=0.01)

    def hotelling_z2(statistic):
        unbiased = statistic * df / (df + 1)
        return stats.chi2.isf(stats.f.sf(unbiased * (df - 1) / (2 * df), 2, df - 1), 1)

    z2 = hotelling_z2(400 * mean @ weight @ mean)
    doubt = np.log1p(np.exp((z2 - np.log(400)) / 2))
    # The first stage of the other two instruments, with the best one as a control.
    partial = z[train, 2:] - fitted(z[:, 2:], z[:, :2], train)[train]
    best = f"z{np.abs(x[train, 1] @ partial / np.linalg.norm(partial, axis=0)).argmax()}"
    first_stage = IVRegressor(exogenous=["w", "z0", "z1", "z2"], covariance=covariance)
    others = ", ".join(f"{name} = 0" for name in ("z0", "z1", "z2") if name != best)
    wald = first_stage.fit(X[train], X["x"][train]).wald_test(others).statistic
    doubt += np.log(400) / 2 * special.expit((np.log(400) - hotelling_z2(wald)) / 2)

    first_stage = np.linalg.lstsq(z[train], x[train], rcond=None)[0]
    influence = g @ np.linalg.solve(first_stage.T @ G, first_stage.T)[1]
    is_serial = isinstance(covariance, HACCovariance)
    samples = [influence[train], influence[test]] if is_serial else [influence[test]]
    gamma = autoregressive_autocovariances(samples)
    weights = np.maximum(1 - np.arange(len(gamma)) / 5, 0) if is_serial else np.eye(len(gamma))[0]
    captured = (2 * weights @ gamma - gamma[0]) / (2 * gamma.sum() - gamma[0])
    if is_serial:  # centring loses a degree of freedom
        size = 2 * stats.t.sf(stats.norm.isf(0.025) * np.sqrt(captured * df / (df + 1)), df)
    else:
        size = 2 * stats.norm.sf(stats.norm.isf(0.025) * np.sqrt(captured))
    assert size > 0.06
    off = np.log(size / 0.05) * (not isinstance(covariance, ClusterCovariance))

    if is_serial:  # the bias of 2SLS does not depend on the bandwidth
        omega = np.cov(g[train].T, ddof=0) * (2 * gamma.sum() / gamma[0] - 1)
        weight = np.linalg.inv(omega)
    lam = weight @ g[train].mean(axis=0)
    joint = np.cov(g[test] @ lam, (-x[test] * (z[test] @ lam)[:, None]).T)[0]
    d = G.T @ lam - joint[1:] / joint[0] * (lam @ omega @ lam)
    bias = np.log1p(275 * d @ np.linalg.solve(G.T @ weight @ G, d))

    parts = score_parts(fit, X[test], Y[test])
    assert_allclose(parts[1:], [relevance, noise, doubt, bias, off, 0], atol=1e-9)
    assert parts["score"] == fit.score(X[test], Y[test])
    assert_allclose(parts["score"], relevance - noise - doubt - bias - off)


def test_the_relevance_of_a_function_is_its_held_out_precision():
    fit = GMMEstimator(iv_moments, [0, 0]).fit(X[:275], Y[:275])
    slopes = np.stack([iv_moments(e, X, 0 * Y) for e in np.eye(2)], axis=-1)
    G = slopes[:275].mean(axis=0)
    H = (slopes[275:].sum(axis=0) + G) / 126
    gamma = np.cov(iv_moments(fit.params_.to_numpy(), X, Y)[:275].T, ddof=0)
    A = G.T @ np.linalg.inv(gamma)
    want = np.linalg.slogdet(H.T @ A.T @ np.linalg.solve(A @ gamma @ A.T, A @ H))[1] / 2
    assert_allclose(score_parts(fit, X[275:], Y[275:])["relevance"], want, rtol=1e-6)


def test_a_just_identified_model_is_doubted_by_half_log_n():
    assert held_out(IVRegressor(**ROLES | {"instruments": "z0"}))["doubt"] == np.log(400) / 2


@pytest.mark.parametrize(
    "estimator",
    [
        linear("2sls", ROLES),
        linear("liml", ROLES),
        linear("cue", ROLES, covariance=HACCovariance("parzen", 6)),
        linear("el", ROLES),
        linear("twostep", ROLES, exclude_moments="z1"),
        IVRegressor(**ROLES, absorb="g", debiased=True),
        GMMEstimator(NonlinearIV(lambda t, X, y: y - t[0] - t[1] * X["x"], **SIMULATED), [0, 0]),
    ],
    ids=range(7),
)
def test_units_and_scalers_change_nothing(estimator):
    want = held_out(estimator)
    scaler = StandardScaler().set_output(transform="pandas")
    assert_allclose(held_out(estimator, y=1e4 * Y + 300), want, atol=1e-4)
    assert_allclose(held_out(make_pipeline(scaler, estimator), 1e3 * X + 50), want, atol=1e-4)


@pytest.mark.parametrize("constraints", [None, "a:w = 1", "b:intercept = 0"])
def test_the_noise_of_a_system_is_the_sum_of_its_equations(constraints):
    both = pd.DataFrame({"a": Y, "b": X["x"] - Y + np.sin(X.index)})
    system = GMMEstimator(LinearIV(**ROLES), method="onestep", constraints=constraints)
    separate = 0
    for name in both:
        own = constraints[2:] if constraints and constraints[0] == name else None
        single = GMMEstimator(LinearIV(**ROLES), method="onestep", constraints=own)
        separate += held_out(single, y=both[name])["noise"]
    assert held_out(system, y=both)["noise"] == pytest.approx(separate, abs=1e-9)


def test_weighted_entities_score_as_repeated_ones():
    twice = PANEL["entity"] % 3 == 0
    copies = PANEL[twice].assign(entity=PANEL["entity"] + 10_000)
    model = DynamicPanel("entity", "time", outcome="y", predetermined="w")
    fit = GMMEstimator(model, weight_type="frequency").fit(PANEL)
    repeated = pd.concat([PANEL, copies], ignore_index=True)
    assert_allclose(score_parts(fit, PANEL, sample_weight=1 + twice), score_parts(fit, repeated))


def test_units_change_nothing_in_other_models():
    both = pd.DataFrame({"a": Y, "b": X["x"] + X["w"] ** 2})
    system = GMMEstimator(LinearSystem({"a": ROLES, "b": {"exogenous": ["z0", "z1", "z2"]}}))
    assert_allclose(held_out(system, y=both * [1e3, 1e-2]), held_out(system, y=both), atol=1e-7)
    panel = GMMEstimator(
        DynamicPanel("entity", "time", outcome="y", predetermined="w", system=True)
    )
    scaled = PANEL.assign(y=PANEL["y"] * 1e3, w=PANEL["w"] / 7)
    assert_allclose(*(held_out(panel, d, None, 900) for d in (scaled, PANEL)), atol=1e-7)
    counts, y = datasets.make_count_iv(400, random_state=0)
    poisson = GMMEstimator(NonlinearIV(endogenous="x", instruments=["z0", "z1"], exogenous="w"))
    assert_allclose(
        held_out(poisson, counts * 3 + 1, y * 50), held_out(poisson, counts, y), atol=1e-4
    )
    functions = [
        GMMEstimator(lambda t, X, y, s=s: iv_moments(t, X, y) * s, [0, 0], method="iterated")
        for s in (1, [1e3, 1, 1e-3, 10])
    ]
    assert_allclose(*map(held_out, functions), atol=1e-4)


@pytest.mark.parametrize("size", [1, 2, 3, 8])
@pytest.mark.parametrize(
    "estimator",
    [
        linear("2sls", ROLES),
        linear("twostep", ROLES, covariance=HACCovariance()),
        IVRegressor(**ROLES, absorb="g", debiased=True),
        GELEstimator(iv_moments, [0, 0]),
    ],
    ids=range(4),
)
def test_small_folds_score_finitely(estimator, size):
    assert abs(held_out(estimator, cut=400 - size)["score"]) < 100


@pytest.mark.filterwarnings("ignore:Dropped the redundant|.*did not see|.*far too small")
@pytest.mark.parametrize("rows", [1, 3])
@pytest.mark.parametrize("formula", [None, "~ w + C(rare) + [x ~ z0 + z1 + z2]"])
def test_a_dummy_that_folds_lack_hardly_matters(formula, rows):
    roles = {"formula": formula} if formula else SIMULATED | {"exogenous": ["w", "rare"]}
    scores = cross_val_score(IVRegressor(**roles), X.assign(rare=1 * (X.index < rows)), Y)
    assert_allclose(scores, cross_val_score(IVRegressor(**ROLES), X, Y), atol=0.75)


def test_an_enormous_j_is_finite_and_ranked():
    data = [
        datasets.make_linear_iv(20_000, invalid=[0, 0, size], random_state=0) for size in (0.5, 3)
    ]
    doubts = [held_out(IVRegressor(**SIMULATED), *d, 16_000)["doubt"] for d in data]
    assert 700 < doubts[0] < doubts[1] < 1e5


def test_a_failed_fit_never_beats_a_converged_one():
    data = datasets.make_count_iv(400, random_state=0)
    model = NonlinearIV(endogenous="x", instruments=["z0", "z1"], exogenous="w")
    with pytest.warns(ConvergenceWarning):
        parts = held_out(GMMEstimator(model, max_iter=1), *data)
    assert parts["score"] == -parts["failure"] < -1e9


def picks(estimator, grid, draw, seeds=range(5), **options):
    search = GridSearchCV(estimator, grid, **options)
    return [search.fit(*draw(seed)).best_index_ for seed in seeds]


def test_it_picks_valid_strong_instruments():
    iv = IVRegressor(**SIMULATED)
    sets = {"instruments": [["z0"], ["z0", "z1", "z2"], ["z0", "z1", "z2", "z3"], ["z3"]]}

    def draw(**options):
        return lambda seed: datasets.make_linear_iv(
            2000, n_instruments=4, **options, random_state=seed
        )

    assert picks(iv, sets, draw(invalid=[0, 0, 0, 0.3])) == [1] * 5
    assert set(picks(iv, sets, draw(strength=[0.02, 0.02, 0.02, 0.8]))) <= {2, 3}
    # A useless companion does not launder a strong, invalid instrument.
    laundered = draw(strength=[0.3, 0.3, 0, 0.8], invalid=[0, 0, 0, 0.4])
    assert picks(iv, {"instruments": [["z2", "z3"], ["z0", "z1"]]}, laundered) == [1] * 5
    assert (
        picks(iv, {"instruments": sets["instruments"][1::2]}, draw(strength=[0, 0, 0, 0.8]))
        == [1] * 5
    )


def test_it_picks_a_control_that_explains_the_outcome_and_a_covariance_that_fits():
    def with_control(seed):
        X, y = datasets.make_linear_iv(500, random_state=seed)
        w = np.random.default_rng([seed, 1]).normal(size=500)
        return X.assign(w=w), y + 3 * w

    assert picks(IVRegressor(**SIMULATED), {"exogenous": [[], ["w"]]}, with_control) == [1] * 5
    grid = {"covariance": [RobustCovariance(), HACCovariance("bartlett", 20)]}
    series = lambda seed: datasets.make_linear_iv(1000, autocorrelation=0.8, random_state=seed)  # noqa: E731
    assert picks(IVRegressor(**SIMULATED), grid, series) == [1] * 5


def test_the_parts_are_routed_and_reach_the_results():
    with sklearn.config_context(enable_metadata_routing=True):
        results = [
            GridSearchCV(IVRegressor(endogenous="x"), {"method": ["liml"]}, **options)
            .fit(X[["x"]], Y, Z=X[["z0", "z1"]])
            .cv_results_
            for options in ({"scoring": PartsScorer(), "refit": "score"}, {})
        ]
    assert results[0]["mean_test_score"] == results[1]["mean_test_score"]
    assert results[0]["mean_test_relevance"] < 0


@pytest.mark.parametrize("options", [{}, {"scoring": PartsScorer(), "refit": "score"}])
def test_the_table_of_candidates(options):
    sets = [["z0"], ["z0", "z1", "z2"], []]
    model = GMMEstimator(LinearIV(**ROLES), covariance=ClusterCovariance("g"))
    pipeline = make_pipeline("passthrough", model)
    grid = {"gmmestimator__moments__instruments": sets}
    search = GridSearchCV(pipeline, grid, cv=GroupKFold(4), **options)
    with pytest.warns((FitFailedWarning, UserWarning)) as caught:
        table = candidate_table(search.fit(X, Y, groups=X["g"]), X, Y, level=0.9, groups=X["g"])
    assert any("instruments=none failed" in str(w.message) for w in caught)
    assert table.index[1] == ("instruments=z0, z1, z2", "x")
    assert table["winner"].tolist() == [False, True, False]
    assert_allclose(table["score"], search.cv_results_["mean_test_score"])
    fit = search.best_estimator_[-1]
    row = table.iloc[1]
    assert_allclose(row[["lower", "upper"]].astype(float), fit.conf_int(0.9).loc["x"])
    assert row["first_stage_f"] == fit.first_stage_.loc["x", "f_statistic"]
    assert row["j_pvalue"] == fit.j_test_.pvalue
    assert table.iloc[2][["estimate", "score"]].isna().all()
    labels = [t.get_text() for t in SpecificationDisplay(table).plot().ax_.get_yticklabels()]
    assert labels == ["instruments=z0, z1, z2", "instruments=z0", "instruments=none"]


def test_rest_is_recommended_with_its_danger():
    with pytest.raises(ValueError, match=r'"rest" in a search.*become its controls'):
        IVRegressor(endogenous="x", instruments="z0").fit(X, Y)


def test_a_first_stage_with_the_wrong_sign_earns_no_relevance():
    fit = IVRegressor(**ROLES).fit(X[:275], Y[:275])
    flipped = X[275:].assign(z0=-X["z0"], z1=-X["z1"], z2=-X["z2"])
    assert score_parts(fit, X[275:], Y[275:])["relevance"] > -2
    assert score_parts(fit, flipped, Y[275:])["relevance"] == pytest.approx(np.log(1 / 400))


@pytest.mark.filterwarnings("ignore::skgmm.exceptions.CovarianceWarning")
@pytest.mark.parametrize("n_clusters", [2, 3])
def test_too_few_clusters_for_j_count_as_no_test(n_clusters):
    data, y = datasets.make_linear_iv(400, n_instruments=5, random_state=0)
    model = IVRegressor(endogenous="x", instruments="rest", covariance=ClusterCovariance("g"))
    model.set_params(instruments=[f"z{j}" for j in range(5)], exogenous=[])
    parts = held_out(model, data.assign(g=data.index % n_clusters), y)
    assert parts["doubt"] == np.log(400) / 2


@pytest.mark.parametrize("covariance", [None, HACCovariance("bartlett", 1)])
def test_a_change_of_variance_between_folds_is_no_miscalibration(covariance):
    def miscalibration(seed):
        X, y = datasets.make_linear_iv(1000, random_state=seed)
        y = y + 30 * (X.index >= 800) * (y - X["x"])
        return held_out(IVRegressor(**SIMULATED, covariance=covariance), X, y, 800)[
            "miscalibration"
        ]

    # A charge of 0.1 is that of a test with the size 5.5%.
    assert np.median([miscalibration(seed) for seed in range(20)]) < 0.1


def test_rows_beyond_the_knots_of_a_spline_are_scored():
    ordered = X.sort_values("w")
    model = IVRegressor(formula="bs(w, df=4) + [x ~ z0 + z1 + z2]")
    assert np.isfinite(cross_val_score(model, ordered, Y[ordered.index], error_score="raise")).all()


def test_a_needless_bandwidth_is_charged_for_its_noise():
    def miscalibration(bandwidth, seed):
        model = IVRegressor(**SIMULATED, covariance=HACCovariance("bartlett", bandwidth))
        return held_out(model, *datasets.make_linear_iv(400, random_state=seed))["miscalibration"]

    extra = np.mean([miscalibration(90, seed) - miscalibration(1, seed) for seed in range(20)])
    # Kiefer and Vogelsang (2005): at b / n = 1 / 3, the critical value is about 3.0, not 1.96,
    # so the test rejects over 12% of the time.
    assert extra > np.log(0.12 / 0.05)
