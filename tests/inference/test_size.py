"""A quick look at the size and the power of each test; benchmarks/size.py takes a long one."""

import pandas as pd
import pytest
from scipy import stats

from tests.simulations import DESIGNS, INVALID, run

# These are too slow for enough samples to tell 5% from 15%, so only the study measures their size.
SLOW = ("bootstrap of blocks", "EL", "learned", "100 judges", "simulated", "compliers", "probit")
# With half the rows in one cluster these reject about 9%, so they warn and offer the jackknife.
LIBERAL = ["wild bootstrap, t", "wild bootstrap, AR"]


def rejections(design, runs, gap):
    counts = pd.DataFrame([run(design, k, gap) for k in range(runs)]).sum()
    invalid = counts.index.str.endswith(INVALID)
    return counts[~invalid], counts[invalid]


@pytest.mark.parametrize("design", [name for name in DESIGNS if not name.startswith(SLOW)])
def test_true_nulls_are_rejected_about_five_percent_of_the_time(design):
    runs = 200
    valid, invalid = rejections(design, runs, gap=0)
    if "uneven clusters" in design:
        for plain in valid.index.intersection(LIBERAL):
            assert valid.pop(plain) > valid[f"{plain}, jackknifed"]
    low, high = stats.binom.ppf([0.001, 0.9995], runs, 0.05)
    assert valid.between(low, high).all(), valid
    assert (invalid > high).all(), invalid  # the design is hard enough to matter


@pytest.mark.parametrize("design", DESIGNS)
def test_false_nulls_are_rejected_far_more_often(design):
    valid, _ = rejections(design, 20, gap=1)
    assert (valid > stats.binom.ppf(0.99, 20, 0.05)).all(), valid
