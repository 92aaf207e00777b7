"""Fits on a Parquet data set that is larger than the memory of all the workers together."""

from __future__ import annotations

import resource
import sys
import tempfile
import time
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster

from benchmarks.common import publish
from benchmarks.workloads import linear_data
from skgmm import IVRegressor
from skgmm.covariance import ClusterCovariance

FILES, ROWS, WORKERS, LIMIT = 100, 200_000, 2, 2**30
CASES = {
    "2SLS, robust": {},
    "two-step GMM, robust": {"method": "twostep"},
    "2SLS, 1,000 clusters": {"covariance": ClusterCovariance("group")},
}


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def main(folder: Path) -> None:
    for k in range(FILES):
        data, roles = linear_data(ROWS, seed=k)
        data.assign(group=np.arange(ROWS) % 1000).to_parquet(
            folder / f"{k:03}.parquet", compression=None, use_dictionary=False
        )
    size = sum(file.stat().st_size for file in folder.iterdir())
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    rows, fits = [], []
    with (
        LocalCluster(n_workers=WORKERS, memory_limit=LIMIT, **options) as cluster,
        Client(cluster) as client,
    ):
        lazy = dd.read_parquet(folder)
        for name, choices in CASES.items():
            start = time.perf_counter()
            fits.append(IVRegressor(**roles, **choices).fit(lazy, lazy["y"]))
            rows.append(
                {
                    "fit": name,
                    "rows": f"{FILES * ROWS:,}",
                    "data, MB": f"{size / 2**20:,.0f}",
                    "time": f"{time.perf_counter() - start:.0f} s",
                    "peak MB of a worker": f"{max(client.run(peak_megabytes).values()):.0f}",
                }
            )
    whole = pd.read_parquet(folder)
    for row, fit, choices in zip(rows, fits, CASES.values(), strict=True):
        want = IVRegressor(**roles, **choices).fit(whole, whole["y"])
        gaps = (
            np.array([fit.params_, fit.std_errors_]) - [want.params_, want.std_errors_]
        ) / want.std_errors_.to_numpy()
        if not np.abs(gaps).max() < 1e-6:
            sys.exit(f"{row['fit']}: the answer differs from that in memory.")
        row["difference from memory"] = f"{np.abs(gaps).max():.0e}"
    publish("out_of_core", pd.DataFrame(rows))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
