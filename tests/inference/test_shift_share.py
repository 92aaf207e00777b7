"""Shift-share inference, against the formulas of Adão, Kolesár and Morales (2019)."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats

from skgmm import IVRegressor
from skgmm.exceptions import DataWarning, SizeWarning
from skgmm.inference import shift_share
from tests.simulations import regions

DATA, SHARES = regions(np.random.default_rng(0))
WEIGHTS = np.random.default_rng(1).uniform(0.5, 2, len(DATA))
GROUPS = np.arange(SHARES.shape[1]) // 2
IV = IVRegressor(formula="y ~ w + [x ~ z]", missing="drop")


@pytest.mark.parametrize("container", [np.asarray, pd.DataFrame, sparse.csr_matrix])
def test_the_formulas(container):
    data = DATA.assign(y=DATA["y"].mask(DATA.index % 9 == 0))
    fit = IV.fit(data, sample_weight=WEIGHTS)
    options = {"shares": container(SHARES), "sector_clusters": GROUPS, "sample_weight": WEIGHTS}
    found = shift_share(fit, data, value=0.9, **options)

    kept = data["y"].notna().to_numpy()
    roots = np.sqrt(WEIGHTS[kept])[:, None]
    controls = data.assign(one=1)[["one", "w"]].to_numpy()[kept] * roots
    columns = data[["z", "x", "y"]].to_numpy()[kept] * roots
    z, x, y = (columns - controls @ np.linalg.lstsq(controls, columns, rcond=None)[0]).T
    shares = SHARES[kept] * roots
    shocks = np.linalg.lstsq(shares, z, rcond=None)[0]

    def error(b):
        return np.linalg.norm(np.bincount(GROUPS, shocks * ((y - b * x) @ shares))) / abs(z @ x)

    b = fit.params_["x"]
    assert_allclose([found.estimate, found.std_error], [b, error(b)])
    assert_allclose(found.pvalue, 2 * stats.norm.sf(abs(b - 0.9) / error(0.9)))
    (ends,) = found.confidence_set.intervals
    assert_allclose([abs(b - end) / error(end) for end in ends], stats.norm.isf(0.025))


def test_ols_is_iv_with_the_regressor_as_its_instrument():
    data = DATA.assign(x=DATA["z"])
    ols = shift_share(
        IVRegressor(formula="y ~ z + w").fit(data), data, shares=SHARES, parameter="z"
    )
    assert_allclose(ols.interval, shift_share(IV.fit(data), data, shares=SHARES).interval)


def test_doubtful_shares_are_named():
    fit = IV.fit(DATA)
    with pytest.warns(DataWarning, match="1 sector"):
        shift_share(fit, DATA, shares=np.hstack([SHARES, SHARES[:, :1]]))
    with pytest.warns(SizeWarning, match="count as only"):
        shift_share(fit, DATA, shares=SHARES, sector_clusters=GROUPS // 8)
    with pytest.raises(ValueError, match="a row for each"):
        shift_share(fit, DATA, shares=sparse.csr_array(SHARES.T))
    with pytest.raises(ValueError, match="one instrument"):
        shift_share(IVRegressor(formula="y ~ [x ~ z + w]").fit(DATA), DATA, shares=SHARES)


def test_labels_are_matched_by_name_and_misaligned_rows_are_warned_of():
    fit = IV.fit(DATA)
    shares = pd.DataFrame(SHARES).add_prefix("s")
    labels = pd.Series(GROUPS, shares.columns)
    errors = [
        shift_share(fit, DATA, shares=shares, sector_clusters=g).std_error
        for g in (GROUPS, labels.sort_index())
    ]
    assert errors[0] == pytest.approx(errors[1])
    with pytest.warns(DataWarning, match="order of X"):
        shift_share(fit, DATA, shares=SHARES[::-1])
