"""Conley's covariance, against its n x n formula."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.metrics.pairwise import haversine_distances
from sklearn.model_selection import GridSearchCV

from skgmm import ClusterCovariance, GMMEstimator, IVRegressor, SpatialCovariance
from skgmm.inference import bootstrap
from skgmm.moments import LinearIV
from tests.helpers import assert_same

RANDOM = np.random.default_rng(0)
# Eighty places on both sides of the date line, each seen in five years.
PLACES = pd.DataFrame(
    {"lat": RANDOM.uniform(50, 60, 80), "lon": (RANDOM.uniform(170, 190, 80) + 180) % 360 - 180}
)
DATA = PLACES.reset_index(names="place").merge(pd.Series(range(5), name="year"), how="cross")
DATA[["x", "y"]] = RANDOM.normal(size=(400, 2))
DATA["count"] = RANDOM.integers(1, 4, 400)
KILOMETRES = 6376 * haversine_distances(np.radians(DATA[["lat", "lon"]]))
DEGREES = {"latitude": "lat", "longitude": "lon"}


def ols(covariance, **options):
    return IVRegressor(formula="y ~ x", covariance=covariance, **options)


def sandwich(pairing):
    x = np.column_stack([np.ones(400), DATA["x"]])
    bread = np.linalg.inv(x.T @ x)
    scores = x * (DATA["y"] - x @ bread @ x.T @ DATA["y"]).to_numpy()[:, None]
    return bread @ scores.T @ pairing @ scores @ bread


def gaps(column):
    return np.abs(np.subtract.outer(*[DATA[column].to_numpy()] * 2))


def flat_kilometres():
    east = np.minimum(gaps("lon"), 360 - gaps("lon"))
    middle = np.radians(np.add.outer(*[DATA["lat"].to_numpy()] * 2) / 2)
    return 111 * np.hypot(gaps("lat"), east * np.cos(middle))


@pytest.mark.parametrize(
    "covariance, pairing",
    [
        (SpatialCovariance(150, **DEGREES), KILOMETRES <= 150),
        (SpatialCovariance(200, **DEGREES, kernel="bartlett"), np.maximum(1 - KILOMETRES / 200, 0)),
        (SpatialCovariance(2, coordinates=["lat", "lon"]), np.hypot(gaps("lat"), gaps("lon")) <= 2),
        (SpatialCovariance(150, **DEGREES, distance="equirectangular"), flat_kilometres() <= 150),
        (SpatialCovariance(150, **DEGREES, time="year"), (KILOMETRES <= 150) & (gaps("year") == 0)),
        (
            SpatialCovariance(150, **DEGREES, time="year", entity="place", lags=2),
            np.where(
                gaps("year") == 0,
                KILOMETRES <= 150,
                (gaps("place") == 0) * np.maximum(1 - gaps("year") / 3, 0),
            ),
        ),
    ],
    ids=["uniform", "bartlett", "plane", "flat earth", "within years", "lags"],
)
def test_the_dense_formula_in_any_order_of_the_rows(covariance, pairing):
    for rows in (DATA, DATA.sample(frac=1, random_state=0)):
        assert_allclose(ols(covariance).fit(rows).cov_params_, sandwich(pairing), rtol=1e-9)


def test_a_tiny_cutoff_clusters_by_place():
    with pytest.warns(UserWarning, match="almost no place has a neighbour"):
        tiny = ols(SpatialCovariance(0.001, **DEGREES)).fit(DATA)
    assert_same(tiny, ols(ClusterCovariance("place")).fit(DATA))


def test_frequency_weights_equal_repeated_rows():
    model = ols(SpatialCovariance(150, **DEGREES), weight_type="frequency", calibrated=True)
    weighted = model.fit(DATA, sample_weight=DATA["count"]).cov_params_
    repeated = model.fit(DATA.loc[DATA.index.repeat(DATA["count"])]).cov_params_
    assert_allclose(weighted, repeated, rtol=0.02)
    model.set_params(calibrated=False)
    weighted = model.fit(DATA, sample_weight=DATA["count"]).cov_params_
    assert_allclose(weighted, model.fit(DATA.loc[DATA.index.repeat(DATA["count"])]).cov_params_)


def test_the_coordinates_are_not_taken_for_controls():
    model = GMMEstimator(LinearIV(), covariance=SpatialCovariance(150, **DEGREES))
    assert list(model.fit(DATA[["x", "lat", "lon"]], DATA["y"]).params_.index) == ["intercept", "x"]


def test_the_bootstrap_refuses_to_break_up_space():
    fit = ols(SpatialCovariance(150, **DEGREES)).fit(DATA)
    with pytest.raises(ValueError, match="break up the neighbours"):
        bootstrap(fit, DATA)


@pytest.mark.parametrize(
    "covariance, message",
    [
        (SpatialCovariance(150), "needs latitude="),
        (SpatialCovariance(-1, **DEGREES), "positive distance"),
        (SpatialCovariance(150, latitude="lon", longitude="lat"), "not swapped"),
        (SpatialCovariance(1e5, **DEGREES), "all the rows are neighbours"),
        (SpatialCovariance(150, **DEGREES, lags=1), "both time= and entity="),
    ],
)
def test_mistakes_are_named(covariance, message):
    with pytest.raises(ValueError, match=message):
        ols(covariance).fit(DATA)


def fields(seed, reach):
    """Return 2,000 places, whose regressor and error each share the shocks within ``reach``."""
    random = np.random.default_rng(seed)
    places = random.random((2000, 2))
    near = np.linalg.norm(places[:, None] - places, axis=2) <= reach
    x, u = (near @ random.normal(size=(2000, 2)) / np.sqrt(near.sum(axis=1))[:, None]).T
    return pd.DataFrame({"a": places[:, 0], "b": places[:, 1], "x": x, "y": x + u})


@pytest.mark.parametrize("reach, cutoff", [(0, 0.001), (0.04, 0.07)])
@pytest.mark.filterwarnings("ignore:With cutoff=0.001")
def test_the_score_chooses_the_cutoff(reach, cutoff):
    model = ols(SpatialCovariance(coordinates=["a", "b"]))
    search = GridSearchCV(model, {"covariance__cutoff": [0.001, 0.07, 0.15]}, refit=False)
    scores = [search.fit(fields(seed, reach)).cv_results_["mean_test_score"] for seed in range(4)]
    assert [0.001, 0.07, 0.15][np.mean(scores, axis=0).argmax()] == cutoff


def test_a_block_of_a_single_place(monkeypatch):
    monkeypatch.setattr("skgmm.covariance._spatial._PAIRS_PER_BLOCK", 1)
    found = ols(SpatialCovariance(150, **DEGREES)).fit(DATA).cov_params_
    assert_allclose(found, sandwich(KILOMETRES <= 150), rtol=1e-9)
