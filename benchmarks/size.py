"""The size and the power of each test, on the designs of tests/simulations.py."""

from functools import partial

import pandas as pd

from benchmarks.common import publish, replicate, replications
from tests.simulations import DESIGNS, run

if __name__ == "__main__":
    count = replications(2000)
    tables = {}
    for design in DESIGNS:
        size = replicate(partial(run, design), range(count), design)
        # Power needs less precision, and takes draws of its own.
        power = replicate(partial(run, design, gap=1), range(count, count + count // 8), design)
        rates = {"size": pd.DataFrame(size).mean(), "power": pd.DataFrame(power).mean()}
        tables[design] = (100 * pd.DataFrame(rates)).round(2)
        print(tables[design], flush=True)
    publish("size", pd.concat(tables, names=["design", "test"]).reset_index())
