"""Dynamic panels. The comparison with plm is in tests/peers."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skgmm import GELEstimator, GMMEstimator, HACCovariance, datasets
from skgmm.covariance import ClusterCovariance, HomoskedasticCovariance, RobustCovariance
from skgmm.moments import DynamicPanel
from tests.helpers import assert_same
from tests.peers import empluk
from tests.peers.test_r import TABLE_4B

DATA = datasets.make_dynamic_panel(300, 5, random_state=0)


def model(**options):
    return DynamicPanel("entity", "time", outcome="y", **options)


@pytest.mark.parametrize(
    "kind, method", [(GMMEstimator, "iterated"), (GMMEstimator, "cue"), (GELEstimator, "et")]
)
@pytest.mark.parametrize("system", [False, True])
def test_the_moments_are_those_of_imbens(kind, method, system):
    def moments(theta, y):
        u = y[:, 1:] - theta[0] * y[:, :-1]
        columns = [y[:, s] * (u[:, t - 1] - u[:, t - 2]) for t in range(2, 5) for s in range(t - 1)]
        columns += [(y[:, t - 1] - y[:, t - 2]) * u[:, t - 1] for t in range(2, 5)] * system
        return np.column_stack(columns)

    want = kind(moments, [0.5], method=method, covariance=RobustCovariance(center=False))
    fit = kind(model(system=system, fit_intercept=False), method=method).fit(DATA)
    assert_same(fit, want.fit(DATA["y"].to_numpy().reshape(300, 5)))


def test_the_summary_has_the_published_ar_tests():
    data = empluk()
    fit = GMMEstimator(DynamicPanel("firm", "year", **TABLE_4B), cov_type="windmeijer").fit(
        data, data["emp"]
    )
    text = str(fit.summary())
    assert all(part in text for part in ("-1.538", "-0.2797", "611 in differences", "year[1979]"))


def test_the_ar2_test_of_system_gmm_has_its_size():
    draws = (datasets.make_dynamic_panel(200, 5, random_state=seed) for seed in range(200))
    statistics = [
        GMMEstimator(model(system=True), cov_type="windmeijer").fit(d).ar_tests_[1].statistic
        for d in draws
    ]
    assert 0.85 < np.std(statistics) < 1.15


def test_homoskedastic_errors_agree_with_robust_ones_on_white_noise():
    data = datasets.make_dynamic_panel(20_000, 5, random_state=0)
    fits = [
        GMMEstimator(model(), method="onestep", covariance=c).fit(data)
        for c in (None, HomoskedasticCovariance())
    ]
    assert_allclose(fits[1].std_errors_, fits[0].std_errors_, rtol=0.03)


@pytest.mark.parametrize(
    "time",
    [
        lambda t: pd.to_datetime((2000 + t).astype(str)),
        lambda t: pd.PeriodIndex.from_ordinals(t, freq="Q"),
        lambda t: 1950.0 + 10 * t,
        lambda t: pd.Categorical.from_codes(t, list("vwxyz"), ordered=True),
    ],
)
def test_the_type_of_the_time_column_does_not_matter(time):
    data = DATA.assign(time=time(DATA["time"]), entity="e" + DATA["entity"].astype(str))
    fit, want = (GMMEstimator(model(time_effects=True)).fit(d) for d in (data, DATA))
    assert_same(fit, want, 1e-10)
    assert_allclose(fit.score(data[:500]), want.score(DATA[:500]))
    assert_allclose(fit.predict(data[1:500]), want.predict(DATA[1:500]))


def test_predictions_are_one_period_ahead():
    fit = GMMEstimator(model()).fit(DATA)
    lag = DATA.groupby("entity")["y"].shift
    shuffled = DATA.sample(frac=1, random_state=0)
    assert_allclose(
        fit.predict(shuffled), (lag(1) + fit.params_["y.L1"] * (lag(1) - lag(2)))[shuffled.index]
    )
    with pytest.raises(ValueError, match="outcome="):
        GMMEstimator(DynamicPanel("entity", "time")).fit(DATA, DATA["y"]).predict(DATA)


def test_weights_clusters_and_missing_rows():
    counts = 1 + DATA["entity"] % 2
    copies = pd.concat(
        [DATA, DATA[counts == 2].assign(entity=lambda d: d["entity"] + 1000)], ignore_index=True
    )
    options = {"cov_type": "windmeijer", "weight_type": "frequency", "missing": "drop"}
    fits = [GMMEstimator(model(), **options) for _ in range(2)]
    assert_same(fits[0].fit(DATA, sample_weight=counts), fits[1].fit(copies), 1e-8)
    assert_allclose(*([test.statistic for test in fit.ar_tests_] for fit in fits))
    assert_same(
        fits[0].fit(DATA.assign(y=DATA["y"].mask(DATA.index % 13 == 0))),
        fits[1].fit(DATA[DATA.index % 13 != 0]),
    )
    by_entity = GMMEstimator(model(), covariance=ClusterCovariance("entity", center=False))
    assert_same(by_entity.fit(DATA), GMMEstimator(model()).fit(DATA))


def test_warnings():
    with pytest.warns(UserWarning, match="45 moments outnumber the 30 entities"):
        GMMEstimator(model(), method="onestep").fit(
            datasets.make_dynamic_panel(30, 11, random_state=0)
        )
    with pytest.warns(UserWarning, match=r"regressors \['size'\]: constant over time"):
        GMMEstimator(model(exogenous="size")).fit(DATA.assign(size=DATA["entity"] / 7))


@pytest.mark.parametrize(
    "estimator, data, message",
    [
        (GMMEstimator(model()), pd.concat([DATA, DATA[:1]]), "same 'entity' and 'time'"),
        (GMMEstimator(model(lags=4)), DATA, "consecutive periods"),
        (GMMEstimator(model(instrument_lags=(1, 3))), DATA, "at least 2"),
        (GMMEstimator(model(exogenous="y")), DATA, "one role"),
        (GMMEstimator(model(), covariance=HACCovariance()), DATA, "one row of moments per entity"),
        (
            GMMEstimator(model(), covariance=ClusterCovariance("time")),
            DATA,
            "constant within each entity",
        ),
        (
            GMMEstimator(model()),
            datasets.make_dynamic_panel(3, 300, random_state=0),
            "collapse=True",
        ),
    ],
)
def test_refusals(estimator, data, message):
    with pytest.raises(ValueError, match=message):
        estimator.fit(data)
