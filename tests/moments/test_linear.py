"""Formulas, systems and absorbed effects, against the same model written out."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skgmm import GELEstimator, GMMEstimator, HACCovariance, IVRegressor, datasets
from skgmm.covariance import ClusterCovariance, HomoskedasticCovariance
from skgmm.moments import LinearIV, LinearSystem, NonlinearIV
from tests.helpers import MROZ, SIMULATED, assert_same, iv_moments, linear


@pytest.mark.parametrize(
    "formula",
    [
        "lwage ~ exper + I(exper**2) + [educ ~ motheduc + fatheduc]",
        "np.log(wage) ~ [educ ~ motheduc + fatheduc] + exper + {exper**2}",
        "lwage ~ 1 + exper + [educ ~ `mother's [years]` + fatheduc] + expersq",
        "poly(exper, 2) + [educ ~ motheduc + center(fatheduc)]",
        "~ exper + np.power(exper, 2) + [educ ~ motheduc + fatheduc]",
    ],
)
def test_a_formula_is_the_columns_written_out(mroz, formula):
    data = datasets.load_mroz().assign(**{"mother's [years]": lambda d: d["motheduc"]})
    y = None if "wage" in formula else data["lwage"]
    fit, want = (
        IVRegressor(formula=formula, missing="drop").fit(data, y),
        IVRegressor(**MROZ).fit(*mroz),
    )
    assert_same(fit, want, 1e-5, ["educ"])
    assert_allclose(
        fit.predict(data[["exper", "expersq", "educ"]][:7]), want.predict(mroz[0][:7]), rtol=1e-5
    )


def test_a_formula_keeps_its_encoding():
    data = datasets.load_card().assign(region=lambda d: "r" + d["region66"].astype(str))
    fit = IVRegressor(
        formula="lwage ~ region + [educ + educ:black ~ nearc4 + nearc4:black] + black"
    ).fit(data)
    few = data.query("region == 'r5'")
    assert_allclose(fit.predict(few), fit.predict(data)[few.index])
    assert list(fit.first_stage_.index) == ["educ", "educ:black"]
    assert not hasattr(fit, "coef_")
    with pytest.raises(ValueError, match="level that fit did not see"):
        fit.predict(few.assign(region="elsewhere"))


def test_the_intercept_of_a_formula(mroz):
    want = IVRegressor(exogenous="educ", fit_intercept=False).fit(*mroz)
    for options in (
        {"formula": "educ - 1"},
        {"formula": "0 + educ"},
        {"formula": "educ", "fit_intercept": False},
    ):
        fit = IVRegressor(**options).fit(*mroz)
        assert_same(fit, want, 1e-10)
        assert_allclose(fit.coef_, want.coef_)


@pytest.mark.parametrize(
    "formula, message",
    [
        ("lwage ~ [educ ~ age] + [exper ~ unem]", "at most one bracket"),
        ("lwage ~ educ + [educ ~ age]", "two roles"),
        ("lwage ~ educc", "Did you mean 'educ'"),
        ("lwage ~ I(educc + 1)", "educc"),
        ("lwage ~ np.log(exper)", "infinity"),
        ("lwage ~ np.sqrt(educ - 10)", "missing"),
        ("wage ~ educ", "y differs"),
        ("lwage ~ educ +", "Cannot read"),
        ("lwage ~ educ | city", "absorb="),
    ],
)
def test_a_wrong_formula_is_named(formula, message):
    data = datasets.load_mroz().dropna()
    with pytest.raises(ValueError, match=message):
        IVRegressor(formula=formula).fit(data, data["lwage"])


def test_shared_regressors_are_each_equation_alone_and_test_the_capm():
    data, hac = datasets.load_capm(), HACCovariance("bartlett", 4)
    X, y = data[["rmrf"]], data[["rfood", "rdur", "rcon"]]
    system = GMMEstimator(covariance=hac).fit(X, y)
    for k, name in enumerate(y):
        alone = GMMEstimator(covariance=hac).fit(X, y[name])
        names = [f"{name}:intercept", f"{name}:rmrf"]
        assert_allclose(
            [system.params_[names], system.std_errors_[names]], [alone.params_, alone.std_errors_]
        )
        assert_allclose(system.predict(X)[:, k], alone.predict(X))
    assert_allclose(system.predict(X), X @ system.coef_.T + system.intercept_)
    alphas = "rfood:intercept = rdur:intercept = rcon:intercept = 0"
    restricted = GMMEstimator(covariance=hac, constraints=alphas).fit(X, y)
    assert_allclose(restricted.j_test_.statistic, system.wald_test(alphas).statistic, rtol=0.05)


@pytest.mark.parametrize(
    "kind, method", [(GMMEstimator, "iterated"), (GMMEstimator, "cue"), (GELEstimator, "el")]
)
def test_a_system_is_its_stacked_moments(kind, method):
    X, first = datasets.make_linear_iv(random_state=0)
    y = pd.DataFrame({"b": X["z2"] + first - X["x"], "a": first})

    def stacked(theta, X, y):
        second = (
            np.column_stack([np.ones(500), X["z2"]])
            * np.asarray(y["b"] - theta[2] - theta[3] * X["z2"])[:, None]
        )
        return np.hstack([iv_moments(theta, X, y["a"]), second])

    want = kind(stacked, [0, 0, 0, 0], method=method).fit(X, y)
    for equations, outcomes in (
        ({"a": SIMULATED, "b": LinearIV(exogenous="z2")}, y),
        ({"a": SIMULATED, "b": {"exogenous": "z2"}}, y[["a", "b"]].to_numpy()),
        ({"a": "a ~ [x ~ z0 + z1 + z2]", "b": "b ~ z2"}, None),
    ):
        assert_same(kind(LinearSystem(equations), method=method).fit(X.join(y), outcomes), want)


def test_a_wrong_system_is_named():
    X, y = datasets.make_linear_iv(random_state=0)
    with pytest.raises(ValueError, match="'b' has no outcome"):
        GMMEstimator(LinearSystem({"y": "x", "b": "z0"})).fit(X, y)
    with pytest.raises(ValueError, match="endogenous in one equation"):
        GMMEstimator(
            LinearSystem({"a": "z2 ~ x", "b": "z1 ~ [x ~ z0]"}, pool_instruments=True)
        ).fit(X)


def with_factors():
    X, y = datasets.make_linear_iv(400, heteroskedastic=True, random_state=0)
    rng = np.random.default_rng(0)
    # Firms and years fall into two groups that share no row.
    half = np.arange(400) % 2
    X = X.assign(
        firm=2 * rng.integers(10, size=400) + half, year=2 * rng.integers(4, size=400) + half
    )
    X = X.assign(
        kind=rng.choice(list("abc"), 400), g=rng.integers(40, size=400), w=rng.uniform(1, 3, 400)
    )
    return X.assign(x=X["x"] + X["firm"] / 5), y + X["firm"] / 3 - X["year"]


@pytest.mark.filterwarnings("ignore:Dropped the redundant")
@pytest.mark.parametrize("factors", [["firm"], ["year", "firm"], ["kind", "firm", "year"]])
@pytest.mark.parametrize(
    "covariance", [None, HomoskedasticCovariance(), ClusterCovariance("g")], ids=repr
)
@pytest.mark.parametrize("method", ["2sls", "fuller"])
def test_absorbing_is_including_the_dummies(factors, covariance, method):
    X, y = with_factors()
    options = {"covariance": covariance, "debiased": True, "method": method}
    fit = IVRegressor(**SIMULATED, absorb=factors, **options).fit(X, y, sample_weight=X["w"])
    formula = " + ".join(f"C({name})" for name in factors) + " + [x ~ z0 + z1 + z2]"
    want = IVRegressor(formula=formula, **options).fit(X, y, sample_weight=X["w"])
    assert_allclose(
        fit.summary().to_frame().loc["x"], want.summary().to_frame().loc["x"], rtol=1e-8
    )
    assert_allclose(fit.first_stage_, want.first_stage_, rtol=1e-8)
    assert_allclose(fit.predict(X), want.predict(X))


def test_unseen_levels_absorbed_columns_and_too_many_effects():
    X, y = with_factors()
    with pytest.warns(UserWarning, match=r"\['size'\]: constant, absorbed"):
        fit = IVRegressor(
            **SIMULATED | {"exogenous": "size"}, absorb=["firm", "year"], debiased=True
        )
        fit.fit(X.assign(size=np.sqrt(X["firm"]) + X["year"] / 3), y)
    new = X.assign(firm=X["firm"] + 100, year=X["year"] + 100, size=0.0)
    with pytest.warns(UserWarning, match="400 rows have a level of '(firm|year)'"):
        assert_allclose(fit.predict(new), fit.intercept_ + fit.params_["x"] * X["x"])
    assert_allclose(fit.intercept_, np.mean(y - fit.params_["x"] * X["x"]))
    assert_allclose(fit.score(new, y), fit.score(X.assign(size=0.0), y))
    with pytest.warns(UserWarning, match="debiased=True"):
        IVRegressor(**SIMULATED, absorb="g").fit(X, y)


@pytest.mark.parametrize("method", ["twostep", "cue", "el"])
@pytest.mark.parametrize("covariance", [None, HomoskedasticCovariance()], ids=repr)
def test_a_linear_residual_in_nonlinear_iv(method, covariance):
    X, y = datasets.make_linear_iv(random_state=0)
    want = linear(method, SIMULATED, covariance=covariance).fit(
        X, y, sample_weight=1 + X["z0"] ** 2
    )
    model = NonlinearIV(
        lambda t, X, y: y - t[0] - t[1] * X["x"],
        **SIMULATED,
        predict_function=lambda t, X: t[0] + t[1] * X["x"],
    )
    fit = type(want)(model, [0, 0], method=method, covariance=covariance).fit(
        X, y, sample_weight=1 + X["z0"] ** 2
    )
    assert_same(fit, want)
    assert_allclose(fit.predict(X), want.predict(X), atol=1e-6)


def test_the_additive_exponential_without_instruments_is_poisson_regression():
    from sklearn.linear_model import PoissonRegressor

    X, y = datasets.make_count_iv(random_state=0)
    want = PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-12).fit(X, y)
    assert_allclose(GMMEstimator(NonlinearIV()).fit(X, y).predict(X), want.predict(X), rtol=1e-6)
