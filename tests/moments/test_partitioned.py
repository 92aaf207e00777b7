"""Dask, on a local cluster, against the answer in memory. Also the memory of that answer."""

import tracemalloc

import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV

from skgmm import GMMEstimator, HACCovariance, IVRegressor, datasets
from skgmm.covariance import ClusterCovariance, HomoskedasticCovariance
from skgmm.inference import bootstrap
from tests.helpers import SIMULATED, assert_same

X, Y = datasets.make_linear_iv(3000, heteroskedastic=True, random_state=0)
RNG = np.random.default_rng(0)
DATA = X.assign(
    y=Y,
    year=RNG.integers(1990, 2020, 3000),
    g=RNG.integers(80, size=3000).astype(str),
    w=RNG.integers(3, size=3000),
)
DATA = DATA.assign(square=DATA["year"] ** 2, h=np.arange(3000) // 70)
ROLES = SIMULATED | {"exogenous": ["year", "square"]}


@pytest.fixture(scope="module")
def client():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
        "threads_per_worker": 1,
    }
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield client


def assert_same_on_dask(data, weighted=False, **options):
    fits = [
        IVRegressor(**ROLES, **options).fit(d, d["y"], sample_weight=d["w"] if weighted else None)
        for d in (dd.from_pandas(data, npartitions=10), data)
    ]
    assert_same(*fits, 1e-7)
    assert_allclose(fits[0].first_stage_, fits[1].first_stage_, rtol=1e-7)
    assert_allclose(fits[0].predict(DATA), fits[1].predict(DATA), atol=1e-7)
    assert fits[0].n_obs_ == fits[1].n_obs_


@pytest.mark.parametrize(
    "method, covariance",
    [
        ("2sls", None),
        ("liml", ClusterCovariance("g")),
        ("kclass", None),
        ("fuller", HomoskedasticCovariance()),
        ("twostep", None),
        ("twostep", ClusterCovariance(["g", "h"])),
    ],
)
def test_the_answer_is_that_in_memory(client, method, covariance):
    assert_same_on_dask(DATA, method=method, kappa=0.7, covariance=covariance, debiased=True)


@pytest.mark.parametrize(
    "weight_type, covariance",
    [("sampling", None), ("frequency", None), ("frequency", ClusterCovariance("g"))],
)
def test_weights_and_a_partition_without_complete_rows(client, weight_type, covariance):
    data = DATA.assign(z0=DATA["z0"].mask(DATA.index < 400))
    assert_same_on_dask(data, True, missing="drop", weight_type=weight_type, covariance=covariance)


def test_what_dask_cannot_do_is_refused(client):
    lazy = dd.from_pandas(DATA, npartitions=3)
    for estimator in (
        IVRegressor(**ROLES, method="cue"),
        IVRegressor(**ROLES, covariance=HACCovariance()),
        IVRegressor(**ROLES, absorb="g"),
        IVRegressor(formula="x"),
        GMMEstimator(),
    ):
        with pytest.raises(ValueError, match=r"\.compute\(\)"):
            estimator.fit(lazy, lazy["y"])
    with pytest.raises(ValueError, match="same partitions"):
        IVRegressor(**ROLES).fit(lazy, DATA["y"])
    with pytest.raises(ValueError, match="missing="):
        IVRegressor(**ROLES).fit(lazy, lazy["y"].where(lazy["y"] > 0))


def test_searches_and_bootstraps_run_on_the_dask_backend(client):
    iv = IVRegressor(**SIMULATED).fit(X, Y)

    def run(jobs):
        search = GridSearchCV(
            iv, {"instruments": ["z0", ["z0", "z1"]]}, n_jobs=jobs, error_score="raise"
        ).fit(X, Y)
        draws = bootstrap(iv, X, Y, n_resamples=60, random_state=0, n_jobs=jobs, progress=False)
        return np.append(search.cv_results_["mean_test_score"], draws.replicates)

    with joblib.parallel_config(backend="dask"):
        on_cluster = run(2)
    assert_allclose(on_cluster, run(1), rtol=1e-10)


@pytest.mark.parametrize(
    "form", [pd.DataFrame, np.asarray, lambda a: pd.DataFrame(a).astype({5: "int32"})]
)
@pytest.mark.parametrize("method", ["2sls", "liml", "twostep"])
def test_a_linear_fit_allocates_less_than_half_of_x(form, method):
    values = np.random.default_rng(0).normal(size=(100_000, 20)) * 10
    values[:, 0] += values[:, 1:5].sum(axis=1)
    data, y = form(values), values[:, 0] + np.random.default_rng(1).normal(size=100_000)
    iv = IVRegressor(endogenous=0, instruments=slice(1, 11), exogenous="rest", method=method)
    tracemalloc.start()
    try:
        iv.fit(data, y)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < values.nbytes / 2


def test_parquet_files_whose_columns_dask_would_read_in_different_partitions(client, tmp_path):
    dd.from_pandas(DATA, npartitions=20).to_parquet(tmp_path)
    lazy = dd.read_parquet(tmp_path)
    fit = IVRegressor(**ROLES).fit(lazy.drop(columns="y"), lazy["y"])
    assert_same(fit, IVRegressor(**ROLES).fit(DATA, DATA["y"]), 1e-7)
