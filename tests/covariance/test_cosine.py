"""The cosine estimator, against the formulas of Lazarus, Lewis, Stock and Watson (2018)."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skgmm import CosineCovariance, GMMEstimator, IVRegressor, datasets
from skgmm.moments import LinearIV
from tests.helpers import SIMULATED, assert_same

X, Y = datasets.make_linear_iv(200, autocorrelation=0.5, random_state=0)
COSINES = np.sqrt(2 / 200) * np.cos(np.pi * np.outer(range(1, 13), np.arange(200) + 0.5) / 200)


def test_the_estimate_is_the_mean_square_of_the_projections():
    terms = COSINES @ X.to_numpy()
    assert_allclose(CosineCovariance(12).fit(X).covariance_, terms.T @ terms / 12)


def test_the_mean_of_a_series_has_students_distribution():
    fit = IVRegressor(exogenous=[], covariance=CosineCovariance(12)).fit(X, Y)
    error = np.sqrt(np.mean((COSINES @ Y) ** 2) / 200)
    assert_allclose(fit.conf_int().iloc[0], stats.t.interval(0.95, 12, Y.mean(), error))


def test_a_joint_test_has_hotellings_distribution():
    fit = IVRegressor(exogenous=["z0", "z1", "z2"], covariance=CosineCovariance(12)).fit(X, Y)
    slopes = fit.params_.iloc[1:]
    wald = slopes @ np.linalg.solve(fit.cov_params_.iloc[1:, 1:], slopes)
    want = stats.f.sf(wald * (12 - 3 + 1) / (12 * 3), 3, 12 - 3 + 1)
    assert_allclose(fit.wald_test("z0 = z1 = z2 = 0").pvalue, want)


@pytest.mark.parametrize("method", ["twostep", "cue"])
def test_a_time_column_puts_shuffled_rows_in_order(method):
    model = GMMEstimator(LinearIV(**SIMULATED), method=method, covariance=CosineCovariance())
    ordered = GMMEstimator(**model.get_params(deep=False)).fit(X, Y)
    shuffled = X.assign(t=X.index).sample(frac=1, random_state=0)
    model.set_params(covariance=CosineCovariance(time="t"))
    assert_same(model.fit(shuffled, Y[shuffled.index]), ordered)


def test_too_few_cosines_are_named():
    with pytest.raises(ValueError, match="2 cosines are too few for 4 moments"):
        GMMEstimator(LinearIV(**SIMULATED), covariance=CosineCovariance(2)).fit(X, Y)


@pytest.mark.parametrize("periods, terms", [(999, 39), (1000, 40), (8000, 160)])
def test_the_default_number_of_cosines_is_rounded_down_exactly(periods, terms):
    rows = np.random.default_rng(0).normal(size=(periods, 1))
    assert CosineCovariance().fit(rows).n_terms_ == terms


def test_the_count_of_distinct_cosines_across_a_gap():
    periods = np.r_[0:100, 900:1000]
    cosines = np.cos(np.pi * np.outer(range(1, 14), periods + 0.5) / 1000)
    products = cosines @ cosines.T
    distinct = np.trace(products) ** 2 / np.sum(products**2)
    rows = np.column_stack([np.random.default_rng(0).normal(size=200), periods])
    with pytest.warns(UserWarning, match=f"13 cosines count as only {distinct:.1f} "):
        CosineCovariance(time=1).fit(rows)
