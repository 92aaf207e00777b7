"""What an applied paper reports, against textbook formulas and Stata's printed figures."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skgmm import (
    ClusterCovariance,
    GELEstimator,
    GMMEstimator,
    HomoskedasticCovariance,
    IVRegressor,
    RobustCovariance,
    compare,
    datasets,
)
from skgmm import inference as infer
from skgmm.moments import LinearIV, LinearSystem, NonlinearIV
from skgmm.report import SensitivityDisplay
from tests.helpers import MROZ, assert_same
from tests.peers import MROZ_TWO

DATA = datasets.load_mroz().dropna()
Y = DATA["lwage"]
WEAK = "lwage ~ exper + expersq + [educ ~ age + kidslt6 + kidsge6]"


def design(*groups):
    return np.column_stack([np.ones(len(DATA)), *(DATA[names] for names in groups)])


def residual(column, on):
    return column - on @ np.linalg.lstsq(on, column)[0]


def test_the_summary_names_the_roles_and_fits_one_screen():
    lines = str(IVRegressor(**MROZ).fit(DATA, Y).summary()).splitlines()
    text = " ".join(" ".join(lines).split())
    assert "Outcome lwage Endogenous educ Instruments motheduc, fatheduc" in text
    # ivregress 2sls lwage exper expersq (educ = motheduc fatheduc), vce(robust)
    assert "R2 0.1357" in text
    assert "root MSE 0.6716" in text
    assert "Wald test, all slopes 18.61" in text
    assert len(lines) <= 30
    assert max(map(len, lines)) <= 80


@pytest.mark.parametrize("intercept", [True, False])
def test_fit_statistics_with_weights(intercept):
    weights = 1 + DATA["age"] % 4
    fit = IVRegressor(**MROZ, fit_intercept=intercept, debiased=True)
    fit.fit(DATA, Y, sample_weight=weights)
    squares = np.average((Y - fit.predict(DATA)) ** 2, weights=weights)
    total = np.average((Y - intercept * np.average(Y, weights=weights)) ** 2, weights=weights)
    spare = len(Y) - len(fit.params_)
    test = fit.wald_test("educ = 0, exper = 0, expersq = 0")
    want = {
        "r2": 1 - squares / total,
        "adjusted_r2": 1 - squares / total * (len(Y) - intercept) / spare,
        "root_mse": np.sqrt(squares * len(Y) / spare),
        "wald": test.statistic,
        "wald_pvalue": test.pvalue,
    }
    assert_allclose(fit.fit_statistics_.loc["lwage", list(want)], list(want.values()))


@pytest.mark.parametrize("options", [{}, {"absorb": "city"}, {"cov_type": "hc3"}])
def test_first_stages_are_the_regressions_one_would_run(options):
    options = options | {"debiased": True}
    stages = infer.first_stages(IVRegressor(**MROZ_TWO, **options).fit(DATA, Y), DATA, Y)
    assert list(stages) == ["hours", "educ", "lwage"]
    columns = MROZ_TWO["exogenous"] + MROZ_TWO["instruments"]
    for name, stage in pickle.loads(pickle.dumps(stages)).items():
        direct = IVRegressor(exogenous=columns, **options).fit(DATA, DATA[name])
        want = direct.summary().to_frame()
        assert_allclose(stage.summary().to_frame().loc[want.index], want, rtol=1e-7)
        assert_allclose(stage.fit_statistics_, direct.fit_statistics_, rtol=1e-7)
    assert "motheduc" in str(compare(stages))
    with pytest.raises(ValueError, match="endogenous columns"):
        infer.first_stages(direct, DATA, Y)


def test_critical_values_of_weakivtest():
    fit = IVRegressor(formula=WEAK, debiased=True).fit(DATA)
    found = infer.instrument_strength(fit, DATA)
    assert_allclose(found.statistics["effective_f"], 4.552, atol=5e-4)
    values = found.critical_values
    assert_allclose(
        values["Montiel Olea-Pflueger, 2SLS bias"][:3], [15.711, 9.957, 6.749], atol=1e-3
    )
    assert_allclose(
        values["Montiel Olea-Pflueger, LIML bias"][:3], [15.406, 9.789, 6.654], atol=1e-3
    )
    assert values["Stock-Yogo, 2SLS bias"].tolist() == [13.91, 9.08, 6.46, 5.39]
    assert "look weak" in repr(found)


def test_the_threshold_in_the_summary_is_computed():
    one = IVRegressor(formula="lwage ~ exper + [educ ~ city]").fit(DATA)
    assert "below the 23.1 that rules out" in " ".join(str(one.summary()).split())
    several = IVRegressor(formula="lwage ~ [educ ~ motheduc + age + unem + kidsge6 + hours]").fit(
        DATA
    )
    assert 17 < several.first_stage_.loc["educ", "effective_f"] < 23.1
    assert "weak" not in str(several.summary())


def test_underidentification_and_conditional_f():
    fit = IVRegressor(**MROZ_TWO, covariance=HomoskedasticCovariance(), debiased=True).fit(DATA, Y)
    found = infer.instrument_strength(fit, DATA, Y)
    controls = design(MROZ_TWO["exogenous"])
    x, z = (
        residual(DATA[MROZ_TWO[k]].to_numpy(float), controls) for k in ("endogenous", "instruments")
    )
    correlations = np.linalg.svd(np.linalg.qr(x)[0].T @ np.linalg.qr(z)[0])[1]
    assert_allclose(found.underidentification.statistic, len(Y) * correlations[-1] ** 2)
    assert found.underidentification.df == 4
    fitted = x[:, 1] - residual(x[:, 1], z)
    slope = fitted @ x[:, 0] / (fitted @ fitted)
    for name, other in (("sanderson_windmeijer_f", x[:, 1]), ("angrist_pischke_f", fitted)):
        left = x[:, 0] - slope * other
        noise = np.sum(residual(left, z) ** 2)
        want = (left @ left - noise) / 4 / (noise / (len(Y) - 8))
        assert_allclose(found.statistics.loc["educ", name], want)


def test_robust_underidentification_is_a_score_test():
    found = infer.instrument_strength(IVRegressor(formula=WEAK).fit(DATA), DATA)
    controls = design(["exper", "expersq"])
    z = residual(DATA[["age", "kidslt6", "kidsge6"]].to_numpy(float), controls)
    scores = z * residual(DATA["educ"].to_numpy(float), controls)[:, None]
    want = len(z) - np.sum(residual(np.ones(len(z)), scores) ** 2)
    assert_allclose(found.underidentification.statistic, want)


def test_residuals():
    full = datasets.load_mroz()
    fit = IVRegressor(**MROZ, absorb="city", missing="drop").fit(full, full["lwage"])
    want = (full["lwage"] - fit.predict(full)).dropna()
    pd.testing.assert_series_equal(
        infer.residuals(fit, full, full["lwage"]), want, check_names=False
    )
    system = GMMEstimator(LinearSystem({"a": "lwage ~ educ", "b": "hours ~ age"})).fit(DATA)
    assert_allclose(infer.residuals(system, DATA)["b"], DATA["hours"] - system.predict(DATA)[:, 1])
    mean = GMMEstimator(lambda t, x: x - t, [0]).fit(Y)
    with pytest.raises(ValueError, match="observation_moments"):
        infer.residuals(mean, Y)


@pytest.mark.parametrize("method", ["onestep", "twostep", "iterated", "cue"])
def test_the_weight_and_the_criterion(method):
    fit = GMMEstimator(LinearIV(**MROZ), method=method).fit(DATA, Y)
    mean = infer.observation_moments(fit, DATA, Y).mean()
    assert_allclose(fit.criterion_, len(Y) * mean @ fit.weight_matrix_ @ mean, rtol=1e-6)
    if method == "onestep":
        z = design(MROZ["exogenous"], MROZ["instruments"])
        assert_allclose(np.linalg.inv(fit.weight_matrix_), z.T @ z / len(z))
    else:
        assert_allclose(fit.criterion_, fit.j_test_.statistic)


def test_the_multipliers_covariance_and_lm1():
    fit = GELEstimator(LinearIV(**MROZ_TWO), method="et").fit(DATA, Y)
    rows = infer.observation_moments(fit, DATA, Y).to_numpy()
    omega = rows.T @ rows / len(Y)
    weight = np.linalg.inv(omega)
    slope = design(
        MROZ_TWO["exogenous"], sorted(MROZ_TWO["instruments"], key=list(fit.lambda_.index).index)
    ).T
    slope = slope @ design(MROZ_TWO["exogenous"], MROZ_TWO["endogenous"])
    v = weight - weight @ slope @ np.linalg.solve(slope.T @ weight @ slope, slope.T @ weight)
    assert_allclose(fit.lambda_cov_, v / len(Y), rtol=1e-5)
    assert_allclose(
        fit.lm1_test_.statistic, len(Y) * fit.lambda_ @ omega @ v @ omega @ fit.lambda_, rtol=1e-6
    )
    table = compare({"ET": fit, "OLS": IVRegressor(formula="lwage ~ educ").fit(DATA)})
    assert table.to_frame().loc[("LR statistic", "value"), "ET"] == fit.criterion_
    assert "LM p-value" in str(table)
    assert "OLS: OLS" not in str(table)


def test_limls_own_test():
    options = {**MROZ_TWO, "covariance": HomoskedasticCovariance()}
    liml, fuller = (IVRegressor(**options, method=m).fit(DATA, Y) for m in ("liml", "fuller"))
    assert_allclose(
        [liml.lr_test_.statistic, fuller.lr_test_.statistic], len(Y) * np.log(liml.kappa_)
    )


def test_sensitivity_is_the_bias_from_a_shifted_moment():
    fit = IVRegressor(**MROZ).fit(DATA, Y)
    spoilt = IVRegressor(**MROZ).fit(DATA, Y + 0.01 * DATA["motheduc"])
    shift = design(MROZ["exogenous"], MROZ["instruments"]).T @ (0.01 * DATA["motheduc"]) / len(Y)
    assert_allclose(infer.sensitivity(fit) @ shift, spoilt.params_ - fit.params_)
    errors = infer.observation_moments(fit, DATA, Y).std(ddof=0) / np.sqrt(len(Y))
    want = infer.sensitivity(fit).loc["educ"] * errors / fit.std_errors_["educ"]
    display = SensitivityDisplay.from_estimator(fit, parameters=["educ"])
    assert_allclose([bar.get_width() for bar in display.ax_.patches], want)


def test_the_standard_error_of_a_prediction():
    fit = IVRegressor(formula="lwage ~ exper + C(city) + [educ ~ motheduc]", missing="drop").fit(
        DATA
    )
    new = DATA.head(4).assign(exper=[1, np.nan, 3, 4])
    x = np.column_stack([np.ones(4), new[["exper", "city", "educ"]]])
    prediction, errors = fit.predict(new, return_std=True)
    assert_allclose(prediction, fit.predict(new))
    assert_allclose(errors, np.sqrt(np.diag(x @ fit.cov_params_.to_numpy() @ x.T)))
    counts = GMMEstimator(NonlinearIV(formula="wage ~ exper + [educ ~ motheduc]")).fit(DATA)
    text = "exp(intercept + {exper} * exper + {educ} * educ)".format(**DATA.iloc[0])
    want = infer.delta_method(counts, text)[["estimate", "std_error"]]
    assert_allclose(np.transpose(counts.predict(DATA.head(1), return_std=True)), want, rtol=1e-6)
    both = IVRegressor(**MROZ).fit(DATA, DATA[["hours", "lwage"]])
    alone = IVRegressor(**MROZ).fit(DATA, Y)
    assert_allclose(both.predict(DATA, True)[1][:, 1], alone.predict(DATA, True)[1])
    with pytest.raises(ValueError, match="absorb"):
        IVRegressor(**MROZ, absorb="city").fit(DATA, Y).predict(DATA, return_std=True)


def test_exponential_formulas_offsets_and_first_stages():
    data = DATA.assign(exposure=np.log(DATA["hours"]), earned=DATA["hours"] * DATA["wage"])
    kind = "exponential_multiplicative"
    formula = "earned ~ exper + I(exper**2) + [educ ~ motheduc + fatheduc]"
    fit = GMMEstimator(NonlinearIV(kind, formula=formula, offset="exposure")).fit(data)
    rate = GMMEstimator(NonlinearIV(kind, **MROZ)).fit(data, data["wage"])
    assert_allclose(
        fit.summary().to_frame().loc["educ"], rate.summary().to_frame().loc["educ"], rtol=1e-5
    )
    assert_allclose(fit.predict(data), rate.predict(data) * data["hours"], rtol=1e-5)
    assert_allclose(fit.first_stage_, IVRegressor(**MROZ).fit(DATA, Y).first_stage_)
    assert list(infer.first_stages(fit, data)) == ["educ", "earned"]
    assert np.isfinite(fit.score(data))
    with pytest.raises(ValueError, match="exponential mean, not a function"):
        GMMEstimator(NonlinearIV(lambda t, x: x, offset="exposure"), [0]).fit(data)


def test_clusters_in_three_ways():
    ways = ["age", "husage", "exper"]
    fit = IVRegressor(**MROZ, covariance=ClusterCovariance(ways, center=False)).fit(DATA, Y)
    rows = infer.influence_functions(fit, DATA, Y).to_numpy()
    labels = DATA[ways].to_numpy()
    related = (labels[:, None] == labels).any(axis=2)
    assert_allclose(fit.cov_params_, rows.T @ related @ rows / len(Y) ** 2)


def test_interacted_and_estimated_effects():
    data = DATA.assign(cell=DATA["city"] * 100 + DATA["unem"])
    fits = [IVRegressor(**MROZ, absorb=[a, "kidslt6"]).fit(data, Y) for a in ("city#unem", "cell")]
    assert_same(*fits, 1e-9)
    assert_allclose(fits[0].predict(data[::-1]), fits[1].predict(data[::-1]))
    effects = fits[0].fixed_effects_
    total = effects["city#unem"][list(zip(data["city"], data["unem"], strict=True))].to_numpy()
    total = total + effects["kidslt6"][data["kidslt6"]].to_numpy()
    assert_allclose(data @ fits[0].coef_ + fits[0].intercept_ + total, fits[0].predict(data))


def test_singletons_are_counted_in_rounds():
    # The last row is alone in b. Once it is gone, the one before it is alone in a.
    data = DATA.assign(a=np.r_[np.arange(426) % 5, 7, 7], b=np.r_[np.arange(427) % 3, 9])
    model = IVRegressor(**MROZ, absorb=["a", "b"], covariance=RobustCovariance())
    assert "2 row(s) are singletons" in str(model.fit(data, Y).summary())
    kept = IVRegressor(**MROZ, absorb=["a", "b"]).fit(data[:-2], Y[:-2])
    assert_same(model.set_params(drop_singletons=True).fit(data, Y), kept, 1e-9)
    assert len(infer.residuals(model, data, Y)) == 426


def test_indexing_theta_by_name_says_what_works():
    with pytest.raises(IndexError, match="order of theta0"):
        GMMEstimator(lambda theta, x: x - theta["mean"], {"mean": 0}).fit(Y)


def test_a_caption_and_a_label():
    table = IVRegressor(formula="lwage ~ educ").fit(datasets.load_mroz().dropna()).summary()
    lines = table.to_latex(caption="5% of $1 & more", label="tab:main_1").splitlines()
    assert lines[:3] == [
        r"\begin{table}[htbp]",
        r"\caption{5\% of \$1 \& more}",
        r"\label{tab:main_1}",
    ]
    assert lines[3:] == [*table.to_latex().splitlines(), r"\end{table}"]
    with pytest.raises(ValueError, match="label"):
        table.to_latex(caption="a", label="}\\input{x")
