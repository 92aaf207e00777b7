"""Against R's sandwich, gmm, momentfit and plm."""

import pytest
from numpy.testing import assert_allclose

from skgmm import GELEstimator, GMMEstimator, HACCovariance, IVRegressor, datasets
from skgmm.moments import DynamicPanel
from tests.helpers import CONSUMPTION, linear
from tests.peers import assert_fit, empluk, stored
from tests.problems import normal

R = stored("r")


@pytest.mark.parametrize("case", R["hac"])
def test_hac(case):
    kernel, rule, prewhiten = case.split("/")
    changes = datasets.load_interest_rates()[["r6", "r60"]].diff().dropna()
    hac = HACCovariance(kernel, rule, prewhiten=int(prewhiten)).fit(changes)
    # R's arima stops its likelihood search at about four digits.
    tol = 2e-3 if rule == "andrews_arma" else 1e-9
    assert_allclose(hac.bandwidth_, R["hac"][case]["bandwidth"], rtol=tol)
    assert_allclose(hac.covariance_, R["hac"][case]["covariance"], rtol=tol)


@pytest.mark.parametrize("case", [case for case in R["gmm"] if "/" in case])
def test_linear_gmm(consumption, case):
    method, name = case.split("/")
    method = {"twoStep": "twostep", "iterative": "iterated"}.get(method, method)
    covariance = HACCovariance("bartlett", 3) if name == "bartlett" else None
    fit = linear(method, CONSUMPTION, covariance=covariance).fit(*consumption)
    assert_fit(fit, R["gmm"][case], 1e-5)
    assert_allclose(fit.j_test_.statistic, R["gmm"][case]["j"], rtol=1e-5)


def test_the_defaults_of_r_gmm(consumption):
    hac = HACCovariance(prewhiten=1, bandwidth_weights=[0, 1, 1, 1])
    assert_fit(
        linear("twostep", CONSUMPTION, covariance=hac).fit(*consumption), R["gmm"]["default"], 1e-5
    )


@pytest.mark.parametrize("method", ["el", "et", "hd", "etel"])
def test_gel_with_the_errors_of_r_gmm(method):
    gel = GELEstimator(normal, [4, 2], method=method, implied_weights=True).fit(R["normal"]["x"])
    assert_fit(gel, R["normal"][method], 1e-4)


@pytest.mark.parametrize(
    "method, params, errors, tests",
    [
        ("el", [3.993409, 1.855327], [0.1327945, 0.0861497], [5.051897, 9.353775, 3.793515]),
        ("et", [3.982038, 1.819848], [0.1318878, 0.0865355], [4.544272, 8.940011, 3.347659]),
        ("eel", [3.940623, 1.781951], [0.1280792, 0.0855376], [3.155701] * 3),
    ],
)
def test_the_defaults_are_those_of_momentfit(method, params, errors, tests):
    """The figures are those of gelFit in momentfit 0.5, which Debian does not package."""
    gel = GELEstimator(normal, [4, 2], method=method).fit(R["normal"]["x"])
    assert_fit(gel, {"params": params, "se": errors}, 1e-3)
    assert_allclose(
        [t.statistic for t in (gel.lr_test_, gel.lm_test_, gel.j_test_)], tests, rtol=1e-3
    )


TABLE_4B = {
    "lags": 2,
    "exogenous": {"wage": [0, 1], "capital": [0], "output": [0, 1]},
    "time_effects": True,
}
BLUNDELL = {"endogenous": {"wage": [0, 1], "capital": [0, 1]}, "system": True, "time_effects": True}
PANELS = {
    "twostep": TABLE_4B,
    "onestep": TABLE_4B,
    "collapsed": TABLE_4B | {"collapse": True},
    "gaps": TABLE_4B,
    "roles": {"endogenous": "wage", "predetermined": "capital", "instrument_lags": (2, 4)},
    "system_onestep": BLUNDELL,
    "system": BLUNDELL,
}


@pytest.mark.parametrize("case", PANELS)
def test_dynamic_panel(case):
    data, want = empluk().sample(frac=1, random_state=0), R["pgmm"][case]
    if case == "gaps":
        data = data.query("firm % 7 != 0 or year != 1980")
    options = {"method": "onestep"} if "onestep" in case else {"cov_type": "windmeijer"}
    fit = GMMEstimator(DynamicPanel("firm", "year", **PANELS[case]), **options).fit(
        data, data["emp"]
    )
    slopes = [
        n
        for stem in ("emp", "wage", "capital", "output")
        for n in fit.params_.index
        if n.startswith(stem)
    ]
    assert_fit(
        fit, {key: dict(zip(slopes, want[key], strict=True)) for key in ("params", "se")}, 1e-6
    )
    assert fit.j_test_.df == want["df"]
    if "onestep" not in case:
        assert_allclose(fit.j_test_.statistic, want["j"], rtol=1e-6)
    if "system" not in case:  # there plm leaves the moments in levels out of the tests' variance
        assert_allclose([test.statistic for test in fit.ar_tests_], want["ar"], rtol=1e-6)


@pytest.mark.parametrize("name, entity", [("driscoll_kraay", None), ("within_entity", "firm")])
def test_panel_hac(name, entity):
    data = empluk().sample(frac=1, random_state=0)
    hac = HACCovariance("bartlett", 3, time="year", entity=entity)
    fit = IVRegressor(exogenous=["wage", "capital"], covariance=hac).fit(data, data["emp"])
    assert_allclose(fit.std_errors_, R["panel_hac"][name], rtol=1e-9)
    assert ("Driscoll-Kraay" in str(fit.summary())) == (entity is None)
