"""Degrees of freedom: in systems, in panels, over periods, and with absorbed effects."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skgmm import (
    ClusterCovariance,
    GELEstimator,
    GMMEstimator,
    HACCovariance,
    HomoskedasticCovariance,
    IVRegressor,
    datasets,
)
from skgmm.inference import delta_method
from skgmm.moments import DynamicPanel, LinearIV, LinearSystem
from tests.helpers import SIMULATED

RNG = np.random.default_rng(0)
FACTORS = pd.DataFrame(RNG.normal(size=(60, 3))).add_prefix("f").assign(g=np.arange(60) // 3)
RETURNS = pd.DataFrame(FACTORS[["f0"]].to_numpy() + RNG.normal(size=(60, 25))).add_prefix("p")
X, Y = datasets.make_linear_iv(600, random_state=0)
X = X.assign(firm=X.index // 6, year=X.index % 6, region=X.index // 12)


@pytest.mark.parametrize("debiased", [False, True])
@pytest.mark.parametrize(
    "covariance",
    [None, HomoskedasticCovariance(), HACCovariance(bandwidth=3), ClusterCovariance("g")],
)
def test_an_equation_does_not_pay_for_the_parameters_of_the_others(covariance, debiased):
    ols = IVRegressor(exogenous=["f0", "f1", "f2"], covariance=covariance, debiased=debiased)
    together = ols.fit(FACTORS, RETURNS).summary().to_frame()
    assert_allclose(together[:4], ols.fit(FACTORS, RETURNS["p0"]).summary().to_frame())


@pytest.mark.parametrize("kind", [GMMEstimator, GELEstimator])
def test_equations_of_different_sizes_have_their_own_degrees_of_freedom(kind):
    sizes = {"p0": ["f0"], "p1": ["f0", "f1", "f2"]}
    model = LinearSystem({name: {"exogenous": columns} for name, columns in sizes.items()})
    system = kind(model, debiased=True).fit(FACTORS, RETURNS)
    alone = [
        IVRegressor(exogenous=c, debiased=True).fit(FACTORS, RETURNS[y]) for y, c in sizes.items()
    ]
    assert_allclose(system.summary().to_frame(), pd.concat(f.summary().to_frame() for f in alone))
    assert_allclose(system.wald_test("p0:f0 = 1").pvalue, alone[0].wald_test("f0 = 1").pvalue)
    assert_allclose(delta_method(system, "p0:f0"), alone[0].summary().to_frame()[1:])


def test_the_cue_of_a_debiased_system_minimises_its_own_criterion():
    model = LinearSystem({"p0": "p0 ~ f0", "p1": "p1 ~ f0 + f1 + f2"}, pool_instruments=True)
    cue = GMMEstimator(model, method="cue", debiased=True).fit(FACTORS.join(RETURNS))
    z = np.column_stack([np.ones(60), FACTORS[["f0", "f1", "f2"]]])
    scale = np.sqrt(np.repeat([60 / 58, 60 / 56], 4))

    def criterion(theta):
        residuals = (RETURNS["p0"] - z[:, :2] @ theta[:2], RETURNS["p1"] - z @ theta[2:])
        g = np.hstack([z * u.to_numpy()[:, None] for u in residuals])
        omega = np.cov(g.T, ddof=0) * np.outer(scale, scale)
        return 60 * g.mean(axis=0) @ np.linalg.solve(omega, g.mean(axis=0))

    theta = cue.params_.to_numpy()
    assert_allclose(cue.j_test_.statistic, criterion(theta))
    slopes = [criterion(theta + step) - criterion(theta - step) for step in 1e-5 * np.eye(6)]
    assert_allclose(slopes, 0, atol=1e-8)


def test_one_degenerate_equation_does_not_blank_the_others():
    outcomes = RETURNS[["p0"]].assign(market=FACTORS["f0"], zero=0.0)
    with pytest.warns(UserWarning, match=r"perfectly for \['market:intercept', 'market:f0', 'zero"):
        fit = IVRegressor(exogenous="f0").fit(FACTORS, outcomes)
    alone = IVRegressor(exogenous="f0").fit(FACTORS, outcomes["p0"])
    assert_allclose(fit.std_errors_, [*alone.std_errors_, *[np.nan] * 4])
    assert_allclose(fit.wald_test("p0:f0 = 1").statistic, alone.wald_test("f0 = 1").statistic)
    with pytest.raises(ValueError, match="needs standard errors"):
        fit.wald_test("p0:f0 = market:f0")


def ratio(estimator, *data):
    errors = [estimator.set_params(debiased=flag).fit(*data).std_errors_ for flag in (True, False)]
    return (errors[0] / errors[1]) ** 2


def test_a_panel_counts_its_equations_as_xtabond2_does():
    data = datasets.make_dynamic_panel(40, 12, random_state=0)
    model = DynamicPanel("entity", "time", outcome="y", time_effects=True, collapse=True)
    gmm = GMMEstimator(model, method="onestep")
    assert_allclose(ratio(gmm, data), 40 / 39 * 400 / (400 - 11 + 1))
    assert_allclose(ratio(gmm.set_params(covariance=HomoskedasticCovariance()), data), 400 / 389)


def test_driscoll_kraay_counts_periods():
    data = X.assign(year=X.index % 20)
    iv = IVRegressor(**SIMULATED, covariance=HACCovariance("bartlett", 3, time="year"))
    assert_allclose(ratio(iv, data, Y), 20 / 19 * 599 / 598)
    assert (
        iv.set_params(debiased=True).fit(data, Y).wald_test("x = 1").distribution == "1 x F(1, 19)"
    )


@pytest.mark.filterwarnings("ignore:.*absorbed effects use up")
@pytest.mark.parametrize("cov_type", ["standard", "sandwich", "windmeijer", "misspecified"])
@pytest.mark.parametrize(
    "covariance, factor",
    [(None, 600 / (600 - 105 - 1)), (ClusterCovariance("region"), 50 / 49 * 599 / (600 - 6 - 1))],
)
def test_every_cov_type_counts_absorbed_effects_alike(cov_type, covariance, factor):
    model = LinearIV(**SIMULATED, absorb=["firm", "year"])
    assert_allclose(
        ratio(GMMEstimator(model, covariance=covariance, cov_type=cov_type), X, Y), factor
    )


def test_pooled_instruments_include_the_constant():
    """Every equation then has the same instruments, so 3SLS is generalised least squares."""
    data = (FACTORS + 1).join(RETURNS).eval("p1 = p1 + p0")
    model = LinearSystem({"p0": "p0 ~ f0", "p1": "p1 ~ 0 + f1"}, pool_instruments=True)
    fit = GMMEstimator(model, covariance=HomoskedasticCovariance(center=False)).fit(data)
    x = np.zeros((2, 60, 3))
    x[0, :, 0], x[0, :, 1], x[1, :, 2] = 1, data["f0"], data["f1"]
    x, y = x.reshape(120, 3), data[["p0", "p1"]].to_numpy().T.ravel()
    first = GMMEstimator(model, method="onestep").fit(data)
    u = (y - x @ first.params_.to_numpy()).reshape(2, 60)
    weight = np.kron(np.linalg.inv(u @ u.T), np.eye(60))
    assert_allclose(fit.params_, np.linalg.solve(x.T @ weight @ x, x.T @ weight @ y))
