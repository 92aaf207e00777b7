"""Data in any container or type give the answer of clean data, or an error that names the cause."""

import io
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from skgmm import GMMEstimator, HACCovariance, IVRegressor
from skgmm.covariance import ClusterCovariance
from skgmm.inference import weak_iv_set
from skgmm.moments import NonlinearIV
from tests.helpers import MROZ, assert_same, linear

COLUMNS = ["educ", "exper", "expersq", "motheduc", "fatheduc"]
POSITIONS = {"endogenous": [0], "exogenous": [1, 2], "instruments": [3, 4]}


def read_only(array):
    array.flags.writeable = False
    return array


FORMS = {
    "array": lambda X: X.to_numpy(float),
    "fortran": lambda X: np.asfortranarray(X),
    "read-only": lambda X: read_only(X.to_numpy(float, copy=True)),
    "lists": lambda X: X.to_numpy().tolist(),
    "objects": lambda X: X.astype(object),
    "decimals": lambda X: X.map(Decimal),
    "nullable": lambda X: X.convert_dtypes(),
    "arrow-backed": lambda X: X.convert_dtypes(dtype_backend="pyarrow"),
    "int16": lambda X: X.astype("int16"),
    "uint16": lambda X: X.astype("uint16"),
    "float32": lambda X: X.astype("float32"),
    "integer labels": lambda X: X.set_axis(range(5), axis=1),
    "column levels": lambda X: pd.concat({"all": X}, axis=1),
    "polars": lambda X: pl.DataFrame(X.to_dict("list")),
    "arrow": lambda X: pa.table(X.to_dict("list")),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("method", ["2sls", "cue", "el"])
def test_the_form_of_x_does_not_matter(mroz, form, method):
    X, y = mroz[0][COLUMNS], mroz[1]
    fit, want = linear(method, POSITIONS).fit(FORMS[form](X), y), linear(method, MROZ).fit(X, y)
    assert_same(fit, want, 1e-9)
    assert_allclose(fit.predict(FORMS[form](X)), want.predict(X))
    assert_allclose(
        weak_iv_set(fit, FORMS[form](X), y).intervals, weak_iv_set(want, X, y).intervals
    )


@pytest.mark.parametrize("form", ["int16", "float32", "nullable", "arrow-backed", "polars"])
def test_narrow_types_do_not_overflow_in_a_function_or_a_formula(mroz, form):
    X, y = mroz[0][COLUMNS], mroz[1]
    cubed = GMMEstimator(lambda t, X: np.asarray(X["expersq"] ** 3) - t[0], [0]).fit(FORMS[form](X))
    assert_allclose(cubed.params_, np.mean(X["expersq"] ** 3.0), rtol=1e-9)
    iv = IVRegressor(formula="I(expersq**2) + [educ ~ motheduc]")
    assert_allclose(iv.fit(FORMS[form](X), y).params_.to_numpy(), iv.fit(X, y).params_)


@pytest.mark.parametrize(
    "form", [pd.Series.to_frame, pd.Series.tolist, pl.Series, lambda y: y.to_numpy()[:, None]]
)
def test_the_form_of_y_does_not_matter(mroz, form):
    X, y = mroz
    fit = IVRegressor(**MROZ).fit(X, form(y))
    assert_same(fit, IVRegressor(**MROZ).fit(X, y), 1e-12)
    assert fit.predict(X).shape == (428,)
    assert np.isfinite(fit.score(X, y.rename("another name")))
    assert_allclose(
        GMMEstimator(lambda t, X, y: np.asarray(y) - t[0], [0]).fit(X, form(y)).params_, y.mean()
    )


def test_memory_maps_booleans_row_levels_and_unused_columns(mroz, tmp_path):
    X, y = mroz
    np.save(tmp_path / "X.npy", X[COLUMNS].to_numpy(float))
    want = IVRegressor(**MROZ).fit(X, y)
    assert_same(
        IVRegressor(**POSITIONS).fit(np.load(tmp_path / "X.npy", mmap_mode="r"), y), want, 1e-12
    )
    index = pd.MultiIndex.from_arrays([X["age"], X.index])
    cluttered = X.assign(name="someone", note=np.nan, day=pd.Timestamp("2000")).set_axis(index)
    assert_same(IVRegressor(**MROZ).fit(cluttered, y.set_axis(index)), want, 1e-12)
    flag = X["motheduc"] > 9
    flags = [
        IVRegressor(**MROZ).fit(X.assign(motheduc=flag.astype(t)), y)
        for t in (float, bool, "boolean")
    ]
    assert_same(flags[1], flags[0], 1e-12)
    assert_same(flags[2], flags[0], 1e-12)


def test_an_integer_that_is_both_a_label_and_a_position_is_refused(mroz):
    X = mroz[0][COLUMNS].set_axis(range(1, 6), axis=1)
    with pytest.raises(ValueError, match="position or a column label"):
        IVRegressor(exogenous=[1]).fit(X, mroz[1])
    assert list(IVRegressor(exogenous=["1", 5]).fit(X, mroz[1]).params_.index) == [
        "intercept",
        "1",
        "5",
    ]


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda c: np.where(c > 9, "long", "short"), "'exper' of X is text.*get_dummies"),
        (lambda c: c.astype("category"), "'exper' of X is categorical"),
        (lambda c: pd.Timestamp("2000") + pd.to_timedelta(c, "D"), "'exper' of X holds dates"),
        (
            lambda c: c.astype(str) + ",5",
            "'exper' of X holds numbers that were read as text.*decimal=",
        ),
        (lambda c: c.astype(str).where(c != 7, "."), r"such as '\.'.*na_values="),
        (lambda c: c.astype(str).where(c != 7, "(7)"), r"such as '\(7\)'"),
        (lambda c: c + 0j, "Complex"),
        (
            lambda c: c.astype(float).where(c != 7, np.inf),
            "'exper' of X holds infinity in \\d+ row",
        ),
    ],
)
def test_what_is_no_number_is_named(mroz, change, message):
    X, y = mroz
    with pytest.raises(ValueError, match=message):
        IVRegressor(**MROZ, missing="drop").fit(X.assign(exper=change(X["exper"])), y)


def test_a_formula_does_not_make_dummies_of_misread_numbers(mroz):
    X, y = mroz
    misread = pd.read_csv(io.StringIO(X.to_csv(sep=";", decimal=",")), sep=";", index_col=0)
    with pytest.raises(ValueError, match="'nwifeinc' of X holds numbers that were read as text"):
        IVRegressor(formula="nwifeinc").fit(misread, y)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"exogenous": None}, r"'inlf'.*exogenous=\"rest\""),
        ({"instruments": ["motheduc", "educ"]}, r"\['educ'\] cannot be both"),
        ({"instruments": ["mothereduc"]}, "Did you mean 'motheduc'"),
        ({"instruments": ["motheduc", "motheduc"]}, "more than once"),
        ({"instruments": [99]}, "column 99"),
        ({"instruments": [True, False]}, "mask"),
        ({"endogenous": ["educ", "huseduc", "age"]}, "not identified"),
        ({"formula": "educ"}, "not both"),
    ],
)
def test_a_wrong_specification_is_named_and_leaves_nothing_fitted(mroz, changes, message):
    iv = IVRegressor(**MROZ).fit(*mroz).set_params(**changes)
    with pytest.raises(ValueError, match=message):
        iv.fit(*mroz)
    assert set(vars(iv)) - set(iv.get_params()) <= {"_format_version"}
    assert not hasattr(iv, "params_")


def test_other_refusals(mroz):
    X, y = mroz
    iv = IVRegressor(**MROZ)
    for arguments, keywords, message in [
        ((X.sort_values("age"), y), {}, "different pandas indexes"),
        (
            (X, y),
            {"sample_weight": X["age"].reset_index(drop=True)[::-1]},
            "different pandas indexes",
        ),
        ((X, y[:-1]), {}, "inconsistent numbers"),
        ((X, y), {"clusters": X["age"]}, "would ignore them"),
        ((X, y), {"sample_weight": -X["age"]}, "negative"),
        ((pd.concat([X, X["educ"]], axis=1), y), {}, "several columns named 'educ'"),
        ((pl.DataFrame(X.to_dict("list")).lazy(), y), {}, "collect"),
    ]:
        with pytest.raises(ValueError, match=message):
            iv.fit(*arguments, **keywords)
    with pytest.raises(ValueError, match="needs its labels"):
        IVRegressor(**MROZ, covariance=ClusterCovariance()).fit(X, y)
    with pytest.raises(ValueError, match="both endogenous and instruments"):
        IVRegressor(endogenous="educ").fit(X[["educ"]], y, Z=X[["educ", "motheduc"]])
    with pytest.raises(TypeError, match="sparse"):
        GMMEstimator(NonlinearIV()).fit(sparse.csr_array(X.to_numpy()), y)


def test_the_users_data_are_never_modified(mroz):
    def careless(theta, X, y):
        X["educ"] = 0
        return np.asarray(y - theta[0])

    X, y = mroz[0].astype(float), mroz[1]
    before = X.copy(), y.copy()
    GMMEstimator(careless, [0]).fit(X, y)
    IVRegressor(**MROZ, absorb="age", debiased=True, covariance=HACCovariance()).fit(
        X, y, sample_weight=X["hours"]
    )
    assert X.equals(before[0])
    assert y.equals(before[1])
    with pytest.raises(ValueError, match="read-only"):
        GMMEstimator(lambda t, x: np.subtract(x, t[0], out=x), [1]).fit(y.to_numpy(copy=True))


@pytest.mark.parametrize(
    "function, message",
    [
        (lambda t, x: np.array([[x.mean() - t[0], 0.0]]), "one row per observation"),
        (lambda t, x: np.array([x.mean() - t[0], x.var() - t[1]]), "one row per observation"),
        (lambda t, x: np.array([x - t[0], x**2 - t[1]]), "transpose"),
        (lambda t, x: x[:, None] - t[0] * x, "broadcasting"),
        (lambda t, x, y: x, r"\(theta, X, y\) when y is passed"),
        (lambda t, x: np.float32(x - t[0]), "float64"),
        (lambda t, x: np.subtract.outer(pd.Series(x).shift().to_numpy(), t), "if they take lags"),
        (lambda t, x: None, "must return numbers"),
        (lambda t, x: np.exp(1j * np.outer(x, t)), "complex"),
        (lambda t, x: np.column_stack([x - t[0], x**2 - t[1]])[x > t[0]], "changed shape"),
        (lambda t, x: x - t[0] - t[1], r"fewer moments \(1\) than free parameters \(2\)"),
    ],
)
def test_a_wrong_moment_function_is_named(mroz, function, message):
    with pytest.raises(ValueError, match=message):
        GMMEstimator(function, [1.0, 1.0]).fit(mroz[1].to_numpy())


def test_what_cannot_fit_is_refused_before_it_is_allocated():
    n = 200_000
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(n, 2)), columns=["y", "x"]).assign(
        id=np.arange(n) // 2
    )
    for term, column in (("C(id)", data["id"]), ("id", data["id"].astype("category"))):
        with pytest.raises(ValueError, match=r"100,000, and the limit is 10,000.*absorb="):
            IVRegressor(formula=f"y ~ x + {term}").fit(data.assign(id=column))
    with pytest.raises(ValueError, match="limit is 10,000"):
        IVRegressor().fit(np.zeros((3, 20_000)), np.zeros(3))
    with pytest.raises(ValueError, match="GiB"):
        HACCovariance(time="id").fit(data.assign(id=data["id"] ** 3))
