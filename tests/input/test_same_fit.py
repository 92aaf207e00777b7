"""One property: the same data give the same fit from every container, whatever else it holds."""

from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from skgmm import ClusterCovariance, GMMEstimator, HACCovariance, IVRegressor, RobustCovariance
from skgmm.moments import NonlinearIV
from skgmm.preprocessing import Lags

N = 90
ROW = np.arange(N)
NUMBERS = {
    "float": (pa.float64(), lambda v: v / 8),
    "int8": (pa.int8(), int),
    "uint64": (pa.uint64(), lambda v: int(v) + 50),
    "bool": (pa.bool_(), lambda v: bool(v > 0)),
    "decimal": (pa.decimal128(9, 2), lambda v: Decimal(int(v)) / 4),
}
LABELS = {
    "text": lambda codes, mask: pa.array([f"l{k}" for k in codes], mask=mask),
    "large": lambda codes, mask: pa.array(10**18 + codes, mask=mask),
    "dictionary": lambda codes, mask: pa.DictionaryArray.from_arrays(
        pa.array(codes, pa.int32(), mask=mask), [f"l{k}" for k in range(9)]
    ),
}
TIMES = {
    "zoned": pa.array(pd.date_range("2001-02-01", periods=N, tz="America/Sao_Paulo")),
    "dates": pa.array(pd.date_range("2001", periods=N, freq="ME").date),
    "numbers": pa.array(2**60 + ROW),
}
UNUSED = {
    "struct": pa.array([{"a": 1}] * N),
    "lists": pa.array([[1, 2], None, []] * (N // 3)),
    "nulls": pa.nulls(N),
    "bytes": pa.array([b"\xff"] * N),
    "holes": pa.array([None, 1] * (N // 2)),
}
NULLABLE = {pa.int8(): "Int8", pa.int64(): "Int64", pa.uint64(): "UInt64", pa.bool_(): "boolean"}


def nullable(table):
    return table.to_pandas(
        types_mapper=lambda t: pd.api.types.pandas_dtype(NULLABLE[t]) if t in NULLABLE else None
    )


CONTAINERS = {
    "arrow": lambda table: pa.concat_tables([table[:40], table[40:]]),
    "polars": pl.from_arrow,
    "nullable": nullable,
    "arrow-backed": lambda table: table.to_pandas(types_mapper=pd.ArrowDtype),
}


@st.composite
def tables(draw):
    """An Arrow table, and plain NumPy-backed columns with the same meaning."""
    random = np.random.default_rng(draw(st.integers(0, 99)))
    holes = (random.random((2, N)) < 0.08) & draw(st.booleans())
    kind, convert = NUMBERS[draw(st.sampled_from(list(NUMBERS)))]
    w = [convert(v) for v in random.integers(-40, 40, N)]
    codes = random.permutation(ROW % 9)
    z, v, e = random.normal(size=(3, N))
    common = {"z": z, "x": z + v, "y": z + v + e}
    table = pa.table(
        common
        | {
            "w": pa.array([None if gone else x for x, gone in zip(w, holes[0], strict=True)], kind),
            "g": LABELS[draw(st.sampled_from(list(LABELS)))](codes, holes[1]),
            "t": TIMES[draw(st.sampled_from(list(TIMES)))],
            "unused": UNUSED[draw(st.sampled_from(list(UNUSED)))],
        }
    )
    w, g = np.where(holes, np.nan, [np.array(w, dtype=float), codes])
    return table, pd.DataFrame(common | {"w": w, "g": g, "t": ROW})


def residual(theta, X):
    y, x, w = (np.asarray(X[name], dtype=float) for name in "yxw")
    return y - theta[0] - theta[1] * x - theta[2] * w


ROLES = {"endogenous": "x", "instruments": "z", "exogenous": "w", "missing": "drop"}
ESTIMATORS = {
    "clusters": IVRegressor(**ROLES, covariance=ClusterCovariance("g")),
    "absorb": IVRegressor(**ROLES, absorb="g", debiased=True),
    "time": IVRegressor(**ROLES, covariance=HACCovariance("bartlett", 4, time="t")),
    "formula": IVRegressor(formula="y ~ w + C(g) + [x ~ z]", missing="drop"),
    "lag": IVRegressor(formula="y ~ I(lag(w * 1.0, time=t) * 3) + [x ~ z]", missing="drop"),
    "function": GMMEstimator(
        NonlinearIV(residual, instruments="z", exogenous="w"), [0, 0, 0], missing="drop"
    ),
}


@pytest.mark.parametrize("use", ESTIMATORS)
@pytest.mark.parametrize("container", CONTAINERS)
@settings(max_examples=12)
@given(tables())
def test_every_container_gives_the_same_fit(container, use, pair):
    table, plain = pair
    data, estimator = CONTAINERS[container](table), ESTIMATORS[use]
    answers = []
    for X in (data, plain):
        fit = estimator.fit(X, None if use == "function" else X["y"])
        prediction = fit.predict(X) if use != "function" else []
        answers.append([fit.n_obs_, *fit.params_, *fit.std_errors_, *prediction])
    assert_allclose(*answers, rtol=1e-6, atol=1e-8)


@settings(max_examples=6)
@given(tables(), st.sampled_from(["nullable", "arrow-backed"]))
def test_dask_gives_the_same_fit(pair, container):
    table, plain = pair
    lazy = dd.from_pandas(
        CONTAINERS[container](table.drop(["w"]).append_column("w", table["w"].cast("double"))),
        npartitions=3,
    )
    estimator = ESTIMATORS["clusters"]
    found = estimator.fit(lazy, lazy["y"]).summary().to_frame()
    assert_allclose(found, estimator.fit(plain, plain["y"]).summary().to_frame(), rtol=1e-8)


@pytest.mark.parametrize(
    "convert",
    [
        pa.Table.from_pandas,
        lambda d: pa.Table.from_pandas(d).to_pandas(types_mapper=pd.ArrowDtype),
        lambda d: pl.from_pandas(d.astype({"g": str})).cast({"g": pl.Enum(["low", "mid", "high"])}),
    ],
)
def test_categories_keep_their_order(convert):
    levels = pd.Categorical.from_codes(ROW % 3, ["low", "mid", "high"], ordered=True)
    data = convert(pd.DataFrame({"g": levels, "y": np.sin(ROW)}))
    assert list(IVRegressor(formula="y ~ g").fit(data).params_.index[1:]) == [
        "g[T.mid]",
        "g[T.high]",
    ]
    lagged = Lags("y", time="g").fit_transform(data[:3])
    assert_allclose(np.asarray(lagged["y.L1"], dtype=float), [np.nan, 0, np.sin(1)])


def test_fitted_objects_find_columns_by_name():
    data = pd.DataFrame(
        np.random.default_rng(0).normal(size=(N, 3)) * [1, 5, 9], columns=list("abc")
    )
    turned = data[["c", "a", "b"]]
    white = RobustCovariance().set_output(transform="pandas").fit(data)
    assert_allclose(white.inverse_transform(white.transform(turned)[["b", "c", "a"]]), data)
    gmm = GMMEstimator(lambda t, X, y: y.to_numpy() - X.to_numpy()[:, :1] * t, [0, 0])
    y = data[["b", "c"]]
    assert gmm.fit(data, y).score(turned, y[["c", "b"]]) == gmm.score(data, y)
    with pytest.warns(UserWarning, match=r"lacks the columns \['a'\]"):
        gmm.score(data[["b", "c"]], y)
    with pytest.raises(ValueError, match=r"lacks \['a'\]"):
        Lags("b").fit(data).transform(data.rename(columns={"a": "d"}))
