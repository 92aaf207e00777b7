"""The covariances as transformers, against sums over all pairs of rows."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

from skgmm import HACCovariance, IVRegressor, datasets
from skgmm.covariance import ClusterCovariance, HomoskedasticCovariance, RobustCovariance, _long_run
from skgmm.covariance._kernels import KERNELS

RNG = np.random.default_rng(0)
ROWS = RNG.normal(size=(120, 3)).cumsum(axis=0) * 0.1 + RNG.normal(size=(120, 3)) + [5, 0, -1]
FRAME = pd.DataFrame(ROWS, columns=list("abc"))


def pairwise(rows, weights, center=True):
    rows = rows - center * rows.mean(axis=0)
    return rows.T @ weights @ rows / len(rows)


def lag_weights(kernel, times, bandwidth):
    return KERNELS[kernel].weight(np.abs(np.subtract.outer(times, times)) / bandwidth)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("bandwidth", [0.4, 1, 3, 7.3, 8, 9, 17, 25, 55.5, 56.5, 119.5, 500])
@pytest.mark.parametrize("center", [True, False])
@pytest.mark.filterwarnings("ignore:The bandwidth")
def test_hac_is_the_sum_over_pairs(kernel, bandwidth, center):
    want = pairwise(ROWS, lag_weights(kernel, np.arange(120), bandwidth), center)
    assert_allclose(
        HACCovariance(kernel, bandwidth, center=center).fit(ROWS).covariance_,
        want,
        rtol=1e-9,
        atol=1e-11,
    )


@pytest.mark.parametrize("kernel", ["bartlett", "parzen", "truncated"])
@pytest.mark.parametrize("bandwidth", [7.5, 8, 9, 56, 60.5, 300])
def test_the_size_of_the_blocks_does_not_matter(monkeypatch, kernel, bandwidth):
    monkeypatch.setattr(_long_run, "_BLOCK", 1)
    # Correlated, so that no entry is near zero, where a relative error means nothing.
    rows = np.random.default_rng(0).normal(size=(1100, 2)).cumsum(axis=1) + 1e6
    want = pairwise(rows, lag_weights(kernel, np.arange(1100), bandwidth))
    assert_allclose(HACCovariance(kernel, bandwidth).fit(rows).covariance_, want, rtol=1e-7)


@given(st.integers(1, 70), st.integers(1, 4), st.floats(0.1, 60), st.sampled_from(sorted(KERNELS)))
def test_series_of_any_length_beside_any_bandwidth(n, q, bandwidth, kernel):
    rows = np.random.default_rng(n).normal(size=(n, q))
    want = rows.T @ lag_weights(kernel, np.arange(n), bandwidth) @ rows
    found = _long_run.weighted_sum(rows[None], np.zeros(q), KERNELS[kernel], bandwidth)
    assert_allclose(found, want, rtol=0, atol=1e-11)


@pytest.mark.parametrize("kernel", ["bartlett", "quadratic_spectral"])
def test_gaps_entities_and_shared_periods(kernel):
    rng = np.random.default_rng(1)
    entity, time = np.divmod(rng.permutation(200)[:120], 40)
    weights, data = lag_weights(kernel, time, 3.5), FRAME.assign(t=1990 + 5 * time)
    within = HACCovariance(kernel, 3.5, time="t", entity="e").fit(data.assign(e=entity.astype(str)))
    assert_allclose(within.covariance_, pairwise(ROWS, weights * np.equal.outer(entity, entity)))
    assert_allclose(
        HACCovariance(kernel, 3.5, time="t").fit(data).covariance_, pairwise(ROWS, weights)
    )
    assert list(within.get_feature_names_out()) == list("abc")
    with pytest.raises(ValueError, match="same 'e' and 't'"):
        within.fit(data.assign(e=0))


@pytest.mark.parametrize("frequency", ["D", "B", "W", "MS", "ME", "BME", "QE", "YS", "h"])
@pytest.mark.parametrize("as_periods", [False, True])
def test_dates_count_in_their_own_frequency(frequency, as_periods):
    kept = np.delete(np.arange(130), np.arange(40, 50))
    dates = pd.date_range("1900-01-01", periods=130, freq=frequency)[kept]
    if as_periods:
        dates = pd.period_range("2000", periods=130, freq="M")[kept]
    hac = HACCovariance("bartlett", 6, time="t").fit(
        FRAME.assign(t=dates).sample(frac=1, random_state=0)
    )
    assert_allclose(hac.covariance_, pairwise(ROWS, lag_weights("bartlett", kept, 6)))


@pytest.mark.parametrize("rule", ["andrews", "andrews_arma", "newey_west"])
@pytest.mark.parametrize("prewhiten", [0, 1])
def test_automatic_rules_follow_the_time_column_and_can_be_unit_free(rule, prewhiten):
    hac = HACCovariance("parzen", rule, prewhiten=prewhiten, bandwidth_weights="unit_free")
    changes = FRAME.diff().dropna()
    shuffled = (changes * [1e5, 1, 1e-4]).assign(t=np.arange(119)).sample(frac=1, random_state=0)
    assert_allclose(
        clone(hac).set_params(time="t").fit(shuffled).bandwidth_,
        hac.fit(changes).bandwidth_,
        rtol=1e-4,
    )


@pytest.mark.parametrize(
    "kernel, want", [("truncated", 6), ("bartlett", 8), ("parzen", 6), ("quadratic_spectral", 5)]
)
def test_the_rules_of_thumb_for_a_thousand_rows(kernel, want):
    assert HACCovariance(kernel, "rule_of_thumb").fit(RNG.normal(size=(1000, 1))).bandwidth_ == want


def test_callable_kernel_and_bandwidth():
    hac = HACCovariance(lambda x: np.maximum(1 - x, 0), lambda rows: len(rows) / 30).fit(ROWS)
    assert_allclose(hac.covariance_, HACCovariance("bartlett", 4).fit(ROWS).covariance_)


def test_clusters_are_the_sum_over_pairs():
    first, second = RNG.integers(9, size=120), RNG.choice(list("pqrstuvw"), size=120)
    same = [np.equal.outer(labels, labels) for labels in (first, second.astype(object))]
    assert_allclose(
        ClusterCovariance().fit(ROWS, clusters=first).covariance_, pairwise(ROWS, same[0])
    )
    two_way = ClusterCovariance(["g", "h"]).fit(FRAME.assign(g=first, h=second))
    assert_allclose(two_way.covariance_, pairwise(ROWS, same[0] | same[1]))
    assert two_way.n_clusters_ == (9, 8)


@pytest.mark.parametrize(
    "covariance",
    [
        RobustCovariance(),
        RobustCovariance(center=False),
        HomoskedasticCovariance(),
        HACCovariance("parzen", 6, prewhiten=2),
    ],
    ids=repr,
)
def test_transform_whitens_in_any_units(covariance):
    rows = ROWS * [1e8, 1, 1e-8]
    white = covariance.fit_transform(rows)
    assert_allclose(clone(covariance).fit(white).covariance_, np.eye(3), atol=1e-9)
    assert_allclose(covariance.inverse_transform(white), rows, rtol=1e-9)
    scale = np.sqrt(np.diag(covariance.covariance_))
    assert_allclose(
        covariance.precision_ @ covariance.covariance_ * scale[:, None] / scale,
        np.eye(3),
        atol=1e-9,
    )


@pytest.mark.parametrize("ar, low, high", [(0.0, 1, 2), (0.8, 8, 64)])
def test_a_bandwidth_can_be_tuned_on_a_bare_series(ar, low, high):
    series = np.column_stack([datasets.make_arma(2000, ar=[ar], random_state=k) for k in range(3)])
    search = GridSearchCV(HACCovariance("bartlett"), {"bandwidth": [1, 2, 4, 8, 16, 32, 64, 400]})
    assert low <= search.fit(series).best_params_["bandwidth"] <= high


@pytest.mark.filterwarnings("ignore:The bandwidth")
@given(
    arrays(float, st.tuples(st.integers(2, 40), st.integers(1, 4)), elements=st.floats(-1e3, 1e3)),
    st.sampled_from(["bartlett", "parzen", "quadratic_spectral"]),
    st.floats(0.1, 100),
)
def test_hac_is_positive_semidefinite(rows, kernel, bandwidth):
    omega = HACCovariance(kernel, bandwidth).fit(rows).covariance_
    assert np.linalg.eigvalsh(omega)[0] >= -1e-12 * np.sum(rows**2)


def test_singular_and_indefinite_estimates_say_which():
    duplicated = RobustCovariance().fit(FRAME.assign(d=2 * FRAME["b"]))
    with pytest.raises(ValueError, match=r"singular: the moments \['b', 'd'\]"):
        duplicated.transform(FRAME.assign(d=0))
    with pytest.raises(ValueError, match=r"indefinite: the truncated kernel"):
        HACCovariance("truncated", 1).fit_transform((-1.0) ** np.arange(50)[:, None])


@pytest.mark.parametrize(
    "covariance", [RobustCovariance(), HACCovariance(), ClusterCovariance("g")], ids=repr
)
def test_a_constant_column_has_no_variance(covariance):
    with pytest.raises(ValueError, match=r"\['d'\] are constant"):
        covariance.fit_transform(FRAME.assign(d=0.1, g=np.arange(120) % 7))


def test_warnings_about_time():
    with pytest.warns(UserWarning, match="exceeds the 120 periods"):
        HACCovariance(bandwidth=200).fit(ROWS)
    with pytest.warns(UserWarning, match="unit root"):
        HACCovariance(prewhiten=1).fit(
            np.random.default_rng(0).normal(size=(2000, 1)).cumsum(axis=0)
        )
    with pytest.warns(UserWarning, match="not in increasing order"):
        HACCovariance().fit(
            FRAME.set_axis(pd.date_range("2000", periods=120)).sample(frac=1, random_state=0)
        )


@pytest.mark.parametrize(
    "options, message",
    [
        ({"kernel": "gauss"}, "kernel must be"),
        ({"bandwidth": 0}, "bandwidth"),
        ({"bandwidth": "auto"}, "andrews"),
        ({"kernel": "truncated", "bandwidth": "newey_west"}, "defined for"),
        ({"kernel": np.cos}, "Pass a number"),
        ({"kernel": np.sin, "bandwidth": 3}, "weight 1"),
        ({"bandwidth_weights": [1, 1]}, "3 non-negative"),
        ({"prewhiten": 50}, "Lower prewhiten"),
        ({"time": "a"}, "whole numbers"),
    ],
)
def test_wrong_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        HACCovariance(**options).fit(FRAME)


def test_ivreg2s_bandwidth():
    X, y = datasets.make_linear_iv(400, autocorrelation=0.7, random_state=0)
    covariance = HACCovariance("bartlett", "ivreg2", center=False)
    fit = IVRegressor(endogenous="x", instruments=["z0", "z1", "z2"], covariance=covariance).fit(
        X, y
    )
    series = (X[["z0", "z1", "z2"]].sum(axis=1) * (y - fit.predict(X))).to_numpy()
    lags = np.arange(1, int(20 * 4 ** (2 / 9)) + 1)
    products = np.array([series[lag:] @ series[:-lag] for lag in lags])
    ratio = 2 * lags @ products / (series @ series + 2 * products.sum())
    want = min(int(1.1447 * (400 * ratio**2) ** (1 / 3)), lags[-1]) + 1
    assert fit.covariance_estimator_.bandwidth_ == want
