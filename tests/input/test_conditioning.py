"""Units, offsets, collinearity and singular covariances."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skgmm import GMMEstimator, HACCovariance, IVRegressor, datasets
from skgmm.covariance import ClusterCovariance, HomoskedasticCovariance
from skgmm.inference import endogeneity_test, weak_iv_set
from skgmm.moments import BinaryIV
from skgmm.moments._linear import design
from tests.helpers import METHODS, MROZ, SIMULATED, assert_same, linear

# Longley (1967), with the certified values of NIST's Statistical Reference Datasets.
LONGLEY = pd.read_csv(Path(__file__).with_name("longley.csv"))
CERTIFIED = np.array(
    [
        [-3482258.63459582, 890420.383607373],
        [15.0618722713733, 84.9149257747669],
        [-0.358191792925910e-01, 0.334910077722432e-01],
        [-2.02022980381683, 0.488399681651699],
        [-1.03322686717359, 0.214274163161675],
        [-0.511041056535807e-01, 0.226073200069370],
        [1829.15146461355, 455.478499142212],
    ]
)


@pytest.mark.parametrize("method", ["2sls", "liml", "twostep", "cue", "el"])
def test_longley_to_eleven_digits(method):
    fit = linear(method, {}, covariance=HomoskedasticCovariance(), debiased=True)
    fit.fit(LONGLEY.drop(columns="TOTEMP"), LONGLEY["TOTEMP"])
    assert_allclose(np.column_stack([fit.params_, fit.std_errors_]), CERTIFIED, rtol=1e-11)


CHANGES = {
    "units": lambda X: X.assign(expersq=X["expersq"] * 1e12, motheduc=X["motheduc"] * 1e-12),
    "calendar years": lambda X: X.assign(exper=X["exper"] + 1990, expersq=(X["exper"] + 1990) ** 2),
    "timestamps": lambda X: X.assign(exper=X["exper"] + 1.7e9, fatheduc=X["fatheduc"] + 1e12),
    "a shifted endogenous column": lambda X: X.assign(educ=X["educ"] + 1e7),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("change", CHANGES)
def test_estimates_and_diagnostics_hold_in_any_units(mroz, method, change):
    X, y = mroz
    fit, want = linear(method, MROZ).fit(CHANGES[change](X), y), linear(method, MROZ).fit(X, y)
    assert_same(fit, want, 1e-5, ["educ"])
    assert_allclose(fit.first_stage_, want.first_stage_, rtol=1e-7)
    assert_allclose(
        *(f.wald_test("exper = 0, expersq = 0").statistic for f in (fit, want)), rtol=1e-5
    )
    assert_allclose(
        fit.score(CHANGES[change](X)[:99], y[:99]), want.score(X[:99], y[:99]), rtol=1e-5
    )
    for function, key in ((weak_iv_set, "intervals"), (endogeneity_test, "statistic")):
        found = getattr(function(fit, CHANGES[change](X), y), key)
        assert_allclose(found, getattr(function(want, X, y), key), rtol=1e-5)


@pytest.mark.parametrize("change", ["units", "calendar years"])
def test_the_size_of_the_blocks_does_not_matter(mroz, monkeypatch, change):
    X, y = (
        pd.concat([part] * 3, ignore_index=True) for part in (CHANGES[change](mroz[0]), mroz[1])
    )
    want = linear("twostep", MROZ).fit(X, y, sample_weight=X["age"])
    monkeypatch.setattr(design, "_BLOCK", 1)
    assert_same(linear("twostep", MROZ).fit(X, y, sample_weight=X["age"]), want, 1e-9)


@pytest.mark.parametrize("method", ["2sls", "fuller", "cue", "el"])
@pytest.mark.parametrize(
    "role, extra",
    [
        ("exogenous", lambda X: 1.0),
        ("exogenous", lambda X: 0.0),
        ("exogenous", lambda X: np.where(X["age"] > 40, 0.1 + 0.2, 0.3)),
        ("exogenous", lambda X: X["exper"] / 3 + 1e6),
        ("exogenous", lambda X: (X["exper"] / 7).astype("float32")),
        ("instruments", lambda X: X["fatheduc"] + 10),
        ("instruments", lambda X: X["exper"] - X["motheduc"] / 3),
        ("endogenous", lambda X: X["age"] * 0 + X["educ"] + X["exper"]),
    ],
)
def test_a_redundant_column_is_dropped_and_everything_follows(mroz, method, role, extra):
    X, y = mroz[0].assign(extra=extra), mroz[1]
    with pytest.warns(UserWarning, match=r"redundant \w+ \['extra'\]"):
        fit = linear(method, MROZ | {role: [*MROZ[role], "extra"]}, debiased=True).fit(X, y)
    want = linear(method, MROZ, debiased=True).fit(X, y)
    assert_same(fit, want)
    assert_allclose(fit.first_stage_, want.first_stage_, rtol=1e-7)
    assert fit.coef_[-1] == 0
    assert "'extra'" in str(fit.summary())


def test_a_full_set_of_dummies(mroz):
    X = pd.get_dummies(mroz[0][["educ", "kidslt6"]], columns=["kidslt6"])
    with pytest.warns(UserWarning, match="kidslt6_2"):
        fit = IVRegressor().fit(X, mroz[1])
    assert_allclose(fit.predict(X), IVRegressor(fit_intercept=False).fit(X, mroz[1]).predict(X))


def test_lost_identification_is_an_error(mroz):
    X, y = mroz
    with pytest.raises(ValueError, match=r"not identified.*'copy'"):
        IVRegressor(**MROZ | {"instruments": ["copy"]}).fit(X.assign(copy=X["exper"] + 1), y)
    unrelated = X["age"] - np.polyval(np.polyfit(X["educ"], X["age"], 1), X["educ"])
    with pytest.raises(ValueError, match=r"unrelated to \['educ'\]"):
        IVRegressor(endogenous="educ", instruments="z", exogenous=[]).fit(X.assign(z=unrelated), y)


@pytest.mark.parametrize("method", ["twostep", "cue", "el"])
def test_a_singular_covariance_says_why(mroz, method):
    X, y = mroz
    with pytest.raises(ValueError, match="3 clusters are too few for 5 moments"):
        linear(method, MROZ, covariance=ClusterCovariance()).fit(X, y, clusters=X["age"] % 3)
    with pytest.raises(
        ValueError, match=r"\['only'\] are constant or collinear.*single observation"
    ):
        linear(method, MROZ | {"exogenous": ["only"]}).fit(X.assign(only=X.index == 5), y)
    with pytest.raises(ValueError, match="perfectly"):
        linear(method, MROZ).fit(X, 0.1 * X["educ"] + X["exper"] / 3)
    with pytest.raises(ValueError, match=r"\['g0', 'g2'\] are constant or collinear"):
        type(linear(method, MROZ))(
            lambda t, y: np.column_stack([y - t, (y - t) ** 3, y - t]), [1], method=method
        ).fit(y)


def test_a_diagnostic_that_cannot_be_computed_does_not_abort_the_fit(mroz):
    X, y = mroz
    with pytest.warns(UserWarning, match="far too small|2 clusters count as only"):
        fit = IVRegressor(**MROZ, covariance=ClusterCovariance()).fit(X, y, clusters=X["age"] % 2)
    assert (fit.std_errors_ > 0).all()
    assert np.isnan([fit.j_test_.statistic, fit.first_stage_.loc["educ", "f_statistic"]]).all()
    assert "2 clusters are too few" in fit.j_test_.reason
    assert "first-stage F is unavailable" in str(fit.summary())
    with pytest.raises(ValueError, match="more of them than clusters"):
        fit.wald_test("educ = 0, exper = 0")


@pytest.mark.parametrize("method", ["2sls", "twostep", "el"])
def test_a_perfect_fit_has_estimates_but_no_errors(mroz, method):
    X = mroz[0][["educ", "exper"]]
    with pytest.warns(UserWarning, match="perfectly"):
        fit = linear(method, {}).fit(X, X @ [0.1, 0.7] + 3)
    assert_allclose(fit.params_, [3, 0.1, 0.7])
    assert fit.std_errors_.isna().all()


def test_an_indefinite_covariance_never_gives_a_negative_variance():
    X, y = datasets.make_linear_iv(200, autocorrelation=-0.9, random_state=0)
    hac = HACCovariance("truncated", 1)
    with pytest.warns(UserWarning, match="unavailable.*indefinite: the truncated kernel"):
        fit = IVRegressor(**SIMULATED, covariance=hac).fit(X, y)
    assert np.isnan([fit.std_errors_["intercept"], fit.cov_params_.iloc[0, 0]]).all()
    with pytest.raises(ValueError, match="indefinite: the truncated kernel"):
        linear("twostep", SIMULATED, covariance=hac).fit(X, y)


def test_a_mean_far_from_zero():
    x = np.random.default_rng(0).normal(size=500)
    fits = [
        GMMEstimator(lambda t, x: np.column_stack([x - t, (x - t) ** 3]), [m + 1]).fit(x + m)
        for m in (0, 1e8)
    ]
    assert_allclose(fits[1].params_ - 1e8, fits[0].params_, atol=1e-5)
    assert_allclose(fits[1].std_errors_, fits[0].std_errors_, rtol=1e-4)


@pytest.mark.parametrize("origin", [1e3, 1e5])
def test_an_offset_whose_multiple_changes_with_the_parameters(origin):
    """In a * w^b, the slope in b is a log(w) times that in a, and so is no fixed multiple."""
    random = np.random.default_rng(0)
    w = origin * np.exp(0.005 * random.normal(size=2000))
    y = 3 * (w / origin) ** 0.5 + 0.001 * random.normal(size=2000)

    def fit(unit):
        def moments(theta, w, y):
            errors = y - theta[0] * (w / unit) ** theta[1]
            return np.column_stack([errors, errors * np.log(w / origin)])

        return GMMEstimator(moments, [3 * (unit / origin) ** 0.45, 0.45]).fit(w, y)

    assert_same(fit(1.0), fit(origin), 1e-4, names=["theta1"])


def dated_probit(seed, origin, **options):
    w, z, v, u = np.random.default_rng(seed).normal(size=(4, 500))
    data = np.column_stack([z + v, z, w + origin])
    model = BinaryIV(endogenous=0, instruments=1, exogenous=2)
    return GMMEstimator(model, **options).fit(data, (z + 2 * v + w) / 2 + u > 0)


@pytest.mark.parametrize("bounds", [None, {"x2": (-5, 5)}])
@pytest.mark.parametrize("origin", [1e3, 1e6, 2e7])
@pytest.mark.parametrize("seed", range(5))
def test_a_control_far_from_zero_changes_no_slope(seed, origin, bounds):
    assert_same(
        dated_probit(seed, origin, bounds=bounds), dated_probit(seed, 0), names=["x0", "x2"]
    )


def test_slopes_that_differences_cannot_tell_apart_draw_a_warning(monkeypatch):
    monkeypatch.setattr("skgmm._numerics.derivatives.find_offsets", lambda *arguments: {})
    with pytest.warns(UserWarning, match="Centre the columns that lie far from zero"):
        dated_probit(0, 1e6)
