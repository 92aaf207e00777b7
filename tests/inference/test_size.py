"""A quick look at the size of each test; benchmarks/size.py takes a long one."""

import pandas as pd
import pytest
from scipy import stats

from tests.simulations import DESIGNS

SLOW = ("bootstrap", "means", "EL")


@pytest.mark.parametrize("design", DESIGNS)
def test_rejections_are_near_five_percent(design):
    runs = 30 if design.startswith(SLOW) else 150
    counts = pd.DataFrame(map(DESIGNS[design], range(runs))).sum()
    invalid = counts.index.str.contains("not valid")
    low, high = stats.binom.ppf([0.001, 0.9995], runs, 0.05)
    assert counts[~invalid].between(low, high).all(), counts
    if design == "weak, homoskedastic":
        assert (counts[invalid] > high).all()  # the design is weak enough to matter
