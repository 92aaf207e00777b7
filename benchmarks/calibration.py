"""The default tests beside the calibrated ones, on the designs of tests/small_samples.py."""

from functools import partial

import pandas as pd

from benchmarks.common import publish, replicate, replications
from tests.small_samples import DESIGNS, rates, run

if __name__ == "__main__":
    count = replications(1000)
    tables = {}
    for design in DESIGNS:
        columns = {}
        for name, calibrated in (("default", False), ("calibrated", True)):
            job = partial(run, design, calibrated=calibrated)
            size = rates(replicate(job, range(count), design))
            # Power needs less precision, and takes draws of its own.
            others = range(count, count + count // 5)
            power = rates(replicate(partial(job, power=True), others, design))
            columns[f"{name} size"] = size["rejects"].round(1)
            columns[f"{name} warns"] = size["warns"].round(1)
            columns[f"{name} power"] = power["rejects"].round(1)
            columns[f"{name} width"] = size["width"].round(3)
        tables[design] = pd.DataFrame(columns).loc[size.index]
    publish("calibration", pd.concat(tables, names=["design", "test"]).reset_index())
