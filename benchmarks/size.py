"""The size of each test and the coverage of each set, on the designs of tests/simulations.py."""

import pandas as pd

from benchmarks.common import publish, replicate, replications
from tests.simulations import DESIGNS

if __name__ == "__main__":
    count, rows = replications(1000), []
    for design, simulate in DESIGNS.items():
        runs = count // 2 if design.startswith(("bootstrap", "means")) else count
        rates = pd.DataFrame(replicate(simulate, range(runs), design)).mean()
        rows += [
            (design, test, f"{100 * rate:.1f}", f"{100 * (rate * (1 - rate) / runs) ** 0.5:.1f}")
            for test, rate in rates.items()
        ]
    publish(
        "size", pd.DataFrame(rows, columns=["design", "test or set", "rejects or misses, %", "± %"])
    )
