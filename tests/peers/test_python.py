"""Against linearmodels, ivmodels, pyfixest and statsmodels."""

import pytest
from numpy.testing import assert_allclose

from skgmm import GMMEstimator, HACCovariance, IVRegressor, datasets
from skgmm.covariance import ClusterCovariance, HomoskedasticCovariance, RobustCovariance
from skgmm.inference import endogeneity_test, weak_iv_set, weak_iv_test
from skgmm.moments import LinearSystem, NonlinearIV
from tests.peers import CARD, KLEIN, KLEIN_POOL, MROZ_TWO, assert_fit, empluk, klein, stored

PEER = stored("python")
DATA = {
    "card": (datasets.load_card(), CARD, ["age", "region66"]),
    "mroz": (datasets.load_mroz().dropna(), MROZ_TWO, ["age", "husage"]),
}


def covariance_named(name, clusters):
    return {
        "homoskedastic": HomoskedasticCovariance(),
        "robust": RobustCovariance(center=False),
        "cluster": ClusterCovariance(clusters[0], center=False),
        "twoway": ClusterCovariance(clusters, center=False),
        "bartlett": HACCovariance("bartlett", 5, center=False),
    }[name]


def fit(name, covariance="robust", sample_weight=None, **options):
    data, roles, clusters = DATA[name]
    iv = IVRegressor(**roles, covariance=covariance_named(covariance, clusters), **options)
    return iv.fit(data, data["lwage"], sample_weight=sample_weight and data[sample_weight])


@pytest.mark.filterwarnings("ignore:.*two-way clustering")
@pytest.mark.parametrize("name", DATA)
@pytest.mark.parametrize("case", [case for case in PEER["card"] if "/" in case])
def test_k_class(name, case):
    method, covariance, debiased = case.split("/")
    assert_fit(
        fit(name, covariance, method=method, debiased=debiased == "True"), PEER[name][case], 1e-7
    )


@pytest.mark.parametrize("name", DATA)
def test_other_fits(name):
    assert_fit(fit(name, "homoskedastic", method="kclass", kappa=0.5), PEER[name]["kclass"], 1e-8)
    assert_fit(fit(name, sample_weight="age"), PEER[name]["weighted"], 1e-8)
    gmm = fit(name, method="twostep", cov_type="sandwich")
    assert_fit(gmm, PEER[name]["gmm"], 1e-8)
    assert_allclose(gmm.j_test_.statistic, PEER[name]["gmm"]["j"], rtol=1e-8)


@pytest.mark.parametrize("name", DATA)
def test_diagnostics(name):
    (data, roles, _), want, robust = DATA[name], PEER[name]["tests"], fit(name)
    stages = robust.first_stage_.loc[roles["endogenous"]]
    assert_allclose(stages["f_statistic"] * len(roles["instruments"]), want["first_stage_wald"])
    assert_allclose(stages["partial_r2"], want["partial_r2"])
    assert_allclose(stages["shea_r2"], want["shea_r2"])
    assert_allclose(
        stages["cragg_donald"] * len(roles["instruments"]), PEER["weak"][name]["rank"][0]
    )
    assert_allclose(robust.wald_test("exper = 0, expersq = 0").statistic, want["wald"])
    assert_allclose(fit(name, "homoskedastic").j_test_.statistic, want["sargan"])
    assert_allclose(endogeneity_test(robust, data, data["lwage"]).statistic, want["regression"])
    classical = endogeneity_test(fit(name, "homoskedastic", debiased=True), data, data["lwage"])
    assert_allclose(classical.statistic / classical.df, want["wu_hausman"])


@pytest.mark.parametrize("name", DATA)
def test_weak_instrument_tests(name):
    (data, roles, _), want = DATA[name], PEER["weak"][name]
    given = (fit(name, "homoskedastic"), data, data["lwage"])
    value = dict(zip(roles["endogenous"], [0.1, 0.0], strict=False))
    for test in {"ar", "k", "clr"} & set(want):
        assert_allclose(
            weak_iv_test(*given, value=value, test=test).pvalue, want[test][1], rtol=1e-6
        )
    if "subvector_ar" in want:
        assert_allclose(weak_iv_test(*given, value={"educ": 0.1}).pvalue, want["subvector_ar"][1])
    for test, intervals in want["sets"].items():
        # ivmodels finds the ends of the K and CLR sets to about four decimals.
        found = weak_iv_set(*given, test=test, parameter="educ").intervals
        assert_allclose(found, intervals, atol=1e-9 if test == "ar" else 2e-4)


@pytest.mark.parametrize("case", PEER["systems"])
def test_klein(case):
    options = {"covariance": HomoskedasticCovariance(), "cov_type": "fixed_weight"}
    equations = {
        name: roles | {"instruments": [c for c in KLEIN_POOL[:3] if c not in roles["exogenous"]]}
        for name, roles in KLEIN.items()
    }
    if case == "sur":
        equations = {name: {"exogenous": roles["exogenous"]} for name, roles in KLEIN.items()}
    elif case == "tied":
        options["constraints"] = "consumption:cprofits = invest:cprofits"
    elif case == "gmm":
        equations = {
            name: roles | {"instruments": ["gexpenditure", "taxes"]}
            for name, roles in KLEIN.items()
        }
        options = {"covariance": RobustCovariance(center=False), "cov_type": "sandwich"}
    model, data = LinearSystem(equations, pool_instruments=case != "gmm"), klein()
    assert_fit(
        GMMEstimator(model, **options).fit(data, data[list(KLEIN)]), PEER["systems"][case], 1e-7
    )


@pytest.mark.parametrize("case", PEER["absorbed"])
def test_absorbed_effects(case):
    effects, name = case.split("/")
    iv = IVRegressor(
        formula="emp ~ capital + [wage ~ output]",
        absorb=effects.split(" + "),
        covariance=covariance_named(name, ["firm"]),
        debiased=True,
    ).fit(empluk())
    assert_fit(iv, PEER["absorbed"][case], 1e-7)
    assert_allclose(iv.pvalues_["wage"], PEER["absorbed"][case]["pvalue"], rtol=1e-5)


@pytest.mark.parametrize("residual", PEER["exponential"])
def test_exponential_mean(residual):
    model = NonlinearIV(residual, endogenous="x", instruments=["z0", "z1"], exogenous="w")
    gmm = GMMEstimator(model, covariance=RobustCovariance(center=False)).fit(
        *datasets.make_count_iv(random_state=0)
    )
    assert_fit(gmm, PEER["exponential"][residual], 1e-5)
    assert_allclose(gmm.j_test_.statistic, PEER["exponential"][residual]["j"], rtol=1e-5)
