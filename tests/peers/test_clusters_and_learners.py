"""Against estimatr, clubSandwich, wildboottest, ivmodels, pyfixest and DoubleML."""

import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.linear_model import LogisticRegression

from skgmm import ClusterCovariance, HomoskedasticCovariance, IVRegressor, datasets
from skgmm.inference import weak_iv_test, wild_bootstrap
from skgmm.moments import CrossFit
from tests.peers import CONTROLS, MROZ_TWO, assert_fit, learned_case, stored

LEVERAGE = stored("leverage")["cases"]
PEERS = stored("modern")
MROZ = datasets.load_mroz().dropna()


@pytest.mark.parametrize("case", LEVERAGE)
def test_leverage(case):
    model, cov_type = case.split("/")
    right = "[educ ~ motheduc + fatheduc]" if model == "iv" else "educ"
    fit = IVRegressor(
        formula=f"lwage ~ exper + {right}",
        absorb={"absorbed": ["unem", "city"], "crossed": "city"}.get(model),
        covariance=ClusterCovariance("unem") if cov_type.startswith("cr") else None,
        cov_type=cov_type,
    ).fit(MROZ, sample_weight=1 + MROZ["age"] % 3 if model == "weighted" else None)
    table = fit.summary().to_frame().loc[["educ", "exper"]]
    assert_allclose(table["std_error"], LEVERAGE[case]["se"], rtol=1e-9)
    pvalues = 2 * stats.t.sf(table["statistic"].abs(), LEVERAGE[case]["df"])
    assert_allclose(table["pvalue"], pvalues, rtol=1e-7)


@pytest.mark.parametrize("case", PEERS["wild"])
def test_wild_bootstrap(case):
    name, kind = case.split("/")
    fit = IVRegressor(
        formula="lwage ~ educ + exper + city + age", covariance=ClusterCovariance("unem")
    )
    fit.fit(MROZ)
    found = wild_bootstrap(
        fit, MROZ, parameter=name, weights="rademacher", level=None, jackknife=kind == "31"
    )
    # Two of the 128 samples are the data and their mirror image. We count those ties; the peer,
    # which compares strictly, does only when rounding says so. Jackknifed, the data alone tie.
    assert round(128 * (found.pvalue - PEERS["wild"][case])) in (0, 1, 2)


@pytest.mark.parametrize("case", PEERS["subvector"])
def test_subvector(case):
    test, value = case.split("/")
    fit = IVRegressor(**MROZ_TWO, covariance=HomoskedasticCovariance()).fit(MROZ, MROZ["lwage"])
    found = weak_iv_test(fit, MROZ, MROZ["lwage"], value={"educ": float(value)}, test=test)
    assert_allclose([found.statistic, found.pvalue], PEERS["subvector"][case], rtol=1e-4)


def test_interacted_effects_without_singletons():
    card = datasets.load_card().query("exper > 5 and black == 1")
    options = {"absorb": ["region66^age", "smsa"], "drop_singletons": True, "debiased": True}
    fit = IVRegressor(formula="lwage ~ south + [educ ~ nearc4]", **options)
    want = PEERS["fixed_effects"]
    assert_fit(fit.fit(card), want, 1e-5)
    assert fit.n_obs_ == want["n"] < len(card)
    ols = IVRegressor(formula="lwage ~ south + educ", **options).fit(card)
    assert_allclose(ols.fit_statistics_.iloc[0][["r2", "adjusted_r2", "within_r2"]], want["r2"])


@pytest.mark.parametrize("case", PEERS["double_ml"])
def test_double_ml(case):
    data, learner, folds = learned_case()
    own = LogisticRegression() if case == "binary" else None
    fit = IVRegressor(
        endogenous="treated" if case == "binary" else "x",
        instruments={"pliv": "z", "several": ["z", "z2"]}.get(case),
        exogenous=CONTROLS,
        partial_out=CrossFit(learner, endogenous=own, cv=folds),
    ).fit(data, data["y"])
    # With several instruments, DoubleML adds a constant to them, whose moment is all but zero.
    tol = 1e-3 if case == "several" else 1e-10
    assert_allclose([*fit.params_, *fit.std_errors_], PEERS["double_ml"][case], rtol=tol)
