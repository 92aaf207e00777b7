"""Conley's covariance of rows that are dependent with their neighbours in space."""

from __future__ import annotations

from collections.abc import Iterator
from numbers import Integral, Real

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree
from sklearn.base import BaseEstimator

from skgmm._numerics.linalg import Array
from skgmm._typing import Columns
from skgmm.base import MomentCovariance, RowInfo

from ._hac import HACCovariance

# Kilometres. Both are fixest's values, so that the same pairs of places count as neighbours.
_EARTH_RADIUS = 6376.0
_DEGREE = 111.0
_PAIRS_PER_BLOCK = 2**21
_MOST_PAIRS_KEPT = 2**25  # 400 MB; beyond that, each estimate searches for the neighbours again


class SpatialCovariance(MomentCovariance):
    """The covariance of rows that are dependent within some distance (Conley 1999).

    Each pair of rows gets the weight ``kernel(distance / cutoff)``. In two dimensions neither
    kernel guarantees positive variances; a fit says so if one is negative, and nothing is repaired.
    Time and memory grow with the number of pairs of neighbours.

    Parameters
    ----------
    cutoff : float
        The distance beyond which rows count as independent: in kilometres for ``latitude`` and
        ``longitude``, and otherwise in the units of ``coordinates``.
    latitude, longitude : str or int, optional
        The columns of X that hold each place, in degrees.
    coordinates : list of str or int, optional
        In place of those: columns of X between which distance is Euclidean.
    kernel : {"uniform", "bartlett"}, default="uniform"
        "uniform" gives all neighbours the weight 1. "bartlett" falls linearly to 0 at the cutoff.
    distance : {"great_circle", "equirectangular"}, default="great_circle"
        For latitude and longitude. The second treats the earth as flat between two places. They
        are what fixest calls "spherical" and "triangular", and use its radius of 6,376 km.
    time : str or int, optional
        For a panel: the column of X that holds the period. Neighbours then count only within the
        same period. Without it, they count at any two times, as does a place with itself.
    entity : str or int, optional
        The column of X that identifies the units of a panel. It is needed for ``lags``.
    lags : int, default=0
        Also allow each entity serial correlation up to so many periods, with Newey and West's
        weights (Hsiang 2010).
    center : bool, default=True
        Subtract the mean of the moments first.

    Attributes
    ----------
    covariance_, precision_ : ndarray of shape (q, q)
        The estimate and its inverse.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from skgmm import IVRegressor, SpatialCovariance
    >>> random = np.random.default_rng(0)
    >>> places = pd.DataFrame(random.uniform(0, 20, (2000, 2)), columns=["lat", "lon"])
    >>> places["x"] = np.sin(3 * places["lat"]) + random.normal(size=2000)
    >>> places["y"] = places["x"] + np.sin(3 * places["lon"]) + random.normal(size=2000)
    >>> conley = SpatialCovariance(100, latitude="lat", longitude="lon")
    >>> IVRegressor(formula="y ~ x", covariance=conley).fit(places).std_errors_.round(2).to_dict()
    {'intercept': 0.04, 'x': 0.02}
    """

    dependence = "spatial"
    large_sample_tests = True

    def __init__(
        self,
        cutoff: float | None = None,
        *,
        latitude: Columns = None,
        longitude: Columns = None,
        coordinates: Columns = None,
        kernel: str = "uniform",
        distance: str = "great_circle",
        time: Columns = None,
        entity: Columns = None,
        lags: int = 0,
        center: bool = True,
    ) -> None:
        self.cutoff = cutoff
        self.latitude = latitude
        self.longitude = longitude
        self.coordinates = coordinates
        self.kernel = kernel
        self.distance = distance
        self.time = time
        self.entity = entity
        self.lags = lags
        self.center = center

    def columns(self) -> dict[str, Columns]:
        """Check the arguments, and name the columns of the place, the period and the entity."""
        given = [part is not None for part in (self.latitude, self.longitude, self.coordinates)]
        if given not in ([True, True, False], [False, False, True]):
            raise ValueError("SpatialCovariance needs latitude= and longitude=, or coordinates=.")
        if not isinstance(self.cutoff, Real) or not 0 < self.cutoff < np.inf:
            raise ValueError(f"cutoff must be a positive distance; got {self.cutoff!r}.")
        if self.kernel not in ("uniform", "bartlett"):
            raise ValueError(f"kernel must be 'uniform' or 'bartlett'; got {self.kernel!r}.")
        if self.distance not in ("great_circle", "equirectangular"):
            raise ValueError(
                f"distance must be 'great_circle' or 'equirectangular'; got {self.distance!r}."
            )
        if not isinstance(self.lags, Integral) or self.lags < 0:
            raise ValueError(f"lags must be a whole number, 0 or more; got {self.lags!r}.")
        if (self.lags or self.entity is not None) and (self.time is None or self.entity is None):
            raise ValueError("Serial correlation within entities needs both time= and entity=.")
        roles = ("latitude", "longitude", "coordinates", "time", "entity")
        return {role: getattr(self, role) for role in roles}

    def estimate(self, rows: Array, info: RowInfo) -> Array:
        """Return the weighted sum of the products of neighbouring rows, over n.

        Parameters
        ----------
        rows : ndarray of shape (n, q)
            The moments.
        info : RowInfo
            Their places and periods.

        Returns
        -------
        ndarray of shape (q, q)
        """
        info.explain(
            indefinite="a spatial kernel does not guarantee positive variances, least of all when "
            "the cutoff spans much of the map. Use a shorter cutoff, or kernel='bartlett'."
        )
        product = rows.T @ self.kernel_product(rows, info)
        neighbours = self._neighbours(info)
        if neighbours.row_sum > 0.999 * info.n_obs:
            raise ValueError(
                f"With cutoff={self.cutoff:g}, all the rows are neighbours, which leaves nothing "
                "to estimate a variance from. Use a shorter cutoff, and check its units."
            )
        if neighbours.n_pairs < 0.01 * len(neighbours.places):
            unit = "kilometres" if self.coordinates is None else "the units of the coordinates"
            info.warn(
                f"With cutoff={self.cutoff:g}, almost no place has a neighbour, so these errors "
                f"allow for no dependence between places. The cutoff is in {unit}."
            )
        if neighbours.looks_scaled:
            info.warn(
                "The coordinates look as if a scaler has standardised them, so the cutoff no "
                "longer means its distance. Keep those columns from the scaler, with a "
                "ColumnTransformer."
            )
        return (product + product.T) / (2 * len(rows))

    def kernel_product(self, rows: Array, info: RowInfo) -> Array:
        """Return, for each row, the weighted sum of its neighbours in space and in time."""
        product = self._neighbours(info).multiply(rows)
        if self.lags:
            # Both kernels pair a row with itself, which must count once.
            product += HACCovariance("bartlett", self.lags + 1).kernel_product(rows, info) - rows
        return product

    def degrees_of_freedom(self, info: RowInfo) -> float:
        """Return tr(K)^2 / tr(K^2), which is about n over the number of neighbours of a row."""
        neighbours = self._neighbours(info)
        if not neighbours.squares:
            # The first product with K computes row_sum and squares.
            neighbours.multiply(np.ones((len(neighbours.site), 1)))
        n = info.n_obs
        row_sum = neighbours.row_sum
        squares = neighbours.squares
        lags = np.arange(1, min(self.lags + 1, info.observed.shape[1]))
        for lag, weight in zip(lags, 1 - lags / (self.lags + 1), strict=True):
            pairs = 2 * np.sum(info.observed[:, lag:] & info.observed[:, :-lag])
            row_sum += pairs * weight / n
            squares += pairs * weight**2
        # Centring takes the mean sum s of a row of K from tr(K), and about s^2 from tr(K^2).
        return max((n - row_sum) ** 2 / max(squares - row_sum**2, 1.0), 1.0)

    def describe(self, info: RowInfo) -> str:
        """Return the line of the summary."""
        unit = " km" if self.coordinates is None else ""
        words = f"spatial (Conley), {self.kernel} kernel, cutoff {self.cutoff:g}{unit}"
        if self.time is not None:
            words += ", within periods"
        return f"{words}, {self.lags} lags within entities" if self.lags else words

    def _neighbours(self, info: RowInfo) -> _Neighbours:
        key = ("neighbours", self.cutoff, self.kernel, self.distance)
        if key not in info.cache:
            info.cache[key] = _Neighbours(self, info)
        return info.cache[key]


def _looks_scaled(places: Array, in_degrees: bool) -> bool:
    """Tell whether every coordinate bears the mark of one of scikit-learn's scalers.

    The marks of the mean and the median are not exact, since some rows may have been dropped. Plain
    coordinates may well span a unit square, so only exact standardising counts for those.
    """
    if not in_degrees:
        return np.allclose([places.mean(axis=0), places.std(axis=0) - 1], 0, atol=1e-6)
    low, first, median, third, high = np.quantile(places, [0, 0.25, 0.5, 0.75, 1], axis=0)
    is_standard = np.allclose([places.mean(axis=0), places.std(axis=0) - 1], 0, atol=0.01)
    is_robust = np.allclose([median, third - first - 1], 0, atol=0.01)
    return is_standard or is_robust or np.allclose(np.maximum(-low, high), 1, atol=1e-6)


class _Neighbours:
    """The matrix K of spatial weights, as sparse blocks over the distinct places of each period.

    Attributes
    ----------
    site : ndarray of int
        For each row, the index of its site: a distinct pair of place and period.
    sizes : ndarray
        The number of observations at each site.
    kept : list
        The result of ``_blocks``, or empty if there are too many pairs to store.
    row_sum, squares : float
        The mean sum of a row of K, and the sum of all its squared entries. The first product
        with K works them out.
    n_pairs : float
        The number of ordered pairs of different sites that are neighbours, likewise.
    """

    def __init__(self, covariance: BaseEstimator, info: RowInfo) -> None:
        self.cutoff = covariance.cutoff
        self.kernel = covariance.kernel
        self.metric = "plane" if covariance.coordinates is not None else covariance.distance
        places = np.hstack(list(info.columns.values()))
        self.looks_scaled = _looks_scaled(places, in_degrees=self.metric != "plane")
        periods = info.periods if covariance.time is not None else np.zeros(len(places))
        distinct, site = np.unique(np.column_stack([places, periods]), axis=0, return_inverse=True)
        self.site = site.ravel()
        self.places = distinct[:, :-1]
        points, self.radius = self._euclidean(self.places)
        # A further axis puts different periods out of each other's reach.
        period_axis = np.unique(distinct[:, -1], return_inverse=True)[1] * 2 * self.radius
        self.tree = KDTree(np.column_stack([points, period_axis]))
        # Count the neighbours of at most 500 sites, to estimate the memory that the blocks need.
        probe_points = self.tree.data[:: len(distinct) // 500 + 1]
        counts = self.tree.query_ball_point(probe_points, self.radius, return_length=True)
        self.block_size = max(_PAIRS_PER_BLOCK // int(counts.max()), 1)
        self.kept: list[tuple[Array, sparse.coo_array]] = []
        if counts.mean() * len(distinct) <= _MOST_PAIRS_KEPT:
            self.kept = list(self._blocks())
        # Frequency weights make a row several observations. Sampling weights have mean 1.
        repeats = info.weights if info.n_obs != len(places) else None
        self.sizes = np.bincount(self.site, repeats)
        self.row_sum = self.squares = self.n_pairs = 0.0

    def _euclidean(self, places: Array) -> tuple[Array, float]:
        """Return Euclidean points for the places, and a radius that reaches all their neighbours.

        Latitudes and longitudes become points on the unit sphere, where the radius is a chord.
        """
        margin = 1 + 1e-9  # a pair at exactly the cutoff counts
        if self.metric == "plane":
            return places, self.cutoff * margin
        if places.shape[1] != 2 or np.abs(places[:, 0]).max() > 90 or np.abs(places).max() > 360:
            raise ValueError(
                "latitude must be one column from -90 to 90, and longitude one from -180 to 360. "
                "Check that they are not swapped; for metres on a map, use coordinates=."
            )
        latitude, longitude = np.radians(places).T
        equatorial = np.cos(latitude) * [np.cos(longitude), np.sin(longitude)]
        # No path is shorter than the great circle. But the equirectangular formula only
        # approximates the length of a path and may fall short, so search 20% further.
        arc = self.cutoff * (1.2 if self.metric == "equirectangular" else margin) / _EARTH_RADIUS
        return np.column_stack([*equatorial, np.sin(latitude)]), 2 * np.sin(min(arc, np.pi) / 2)

    def _distances(self, first: Array, second: Array, straight: Array) -> Array:
        """Return the distances between pairs of sites, given those between their tree points."""
        if self.metric == "plane":
            return straight
        if self.metric == "great_circle":
            return 2 * _EARTH_RADIUS * np.arcsin(np.minimum(straight / 2, 1))
        north, east = np.abs(self.places[first] - self.places[second]).T
        east = np.abs((east + 180) % 360 - 180)
        middle = np.radians(self.places[first, 0] + self.places[second, 0]) / 2
        return _DEGREE * np.hypot(north, np.cos(middle) * east)

    def _blocks(self) -> Iterator[tuple[Array, sparse.coo_array]]:
        """Yield the indices of a group of nearby sites, and the rows of K for those sites."""
        tree = self.tree
        for start in range(0, tree.n, self.block_size):
            sites = tree.indices[start : start + self.block_size]
            near = KDTree(tree.data[sites])
            pairs = near.sparse_distance_matrix(tree, self.radius, output_type="ndarray")
            ratios = self._distances(sites[pairs["i"]], pairs["j"], pairs["v"]) / self.cutoff
            within_cutoff = ratios <= 1 + 1e-12
            weights = within_cutoff * 1.0 if self.kernel == "uniform" else np.maximum(1 - ratios, 0)
            positions = (pairs["i"].astype(np.int32), pairs["j"].astype(np.int32))
            yield sites, sparse.coo_array((weights, positions), (len(sites), tree.n))

    def multiply(self, rows: Array) -> Array:
        """Return K @ rows. The first call also computes ``row_sum`` and ``squares``."""
        sums = np.column_stack([np.bincount(self.site, column) for column in rows.T])
        product = np.empty_like(sums)
        first_pass = not self.squares
        for sites, block in self.kept or self._blocks():
            # A sparse array of one row drops that axis from its products.
            product[sites] = (block @ sums).reshape(len(sites), -1)
            if first_pass:
                self.n_pairs += np.count_nonzero(block.data) - len(sites)
                self.row_sum += (
                    self.sizes[sites] @ np.atleast_1d(block @ self.sizes) / self.sizes.sum()
                )
                self.squares += (
                    self.sizes[sites][block.row] * self.sizes[block.col]
                ) @ block.data**2
        return product[self.site]
