"""What a covariance or a model may know about the rows, besides their values."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from skgmm._numerics.layout import Layout
from skgmm._numerics.linalg import Array


class RowInfo:
    """The weights, clusters, periods and named columns of some rows.

    An estimator makes this object and passes it to :meth:`MomentCovariance.estimate` and
    :meth:`MomentModel.learn`. Every array in it has one entry for each row that the method gets,
    in the same order, whichever rows were dropped or resampled. Do not write to the arrays.

    Attributes
    ----------
    moment_names : list of str
        The name of each moment. It is empty in ``learn``, which comes before the moments.
    calibrated : bool
        Whether the estimator has ``calibrated=True``.
    roles : dict
        In ``learn`` of a model with a formula: the names of the columns of X that are "exogenous",
        "endogenous" and "instruments". The constant is the exogenous column "intercept".

    Examples
    --------
    >>> from skgmm.base import MomentCovariance
    >>> class Counting(MomentCovariance):
    ...     def estimate(self, rows, info):
    ...         print(info.n_obs, info.moment_names)
    ...         return rows.T @ rows / len(rows)
    >>> _ = Counting().fit([[1.0], [3.0]])
    2 ['x0']
    """

    def __init__(
        self,
        _layout: Layout,
        _moment_names: Sequence[str] = (),
        _calibrated: bool = False,
        _homoskedastic: Callable[[bool], Array] | None = None,
    ) -> None:
        self._layout = _layout
        self.moment_names = list(_moment_names)
        self.calibrated = _calibrated
        self.roles: dict[str, list[str]] = {}
        self._homoskedastic = _homoskedastic
        self._warnings: list[str] = []
        self._if_singular = ""
        self._if_indefinite = ""

    @property
    def n_obs(self) -> float:
        """The number of observations, which under frequency weights is the sum of the weights."""
        return self._layout.n

    @property
    def weights(self) -> Array | None:
        """The weight of each row, or None. The rows that a covariance gets are weighted already."""
        return self._layout.multipliers

    @property
    def columns(self) -> Mapping[str, Array]:
        """The matrix of numbers for each custom role in :meth:`MomentCovariance.columns`."""
        return self._layout.columns

    @property
    def clusters(self) -> tuple[Array, ...]:
        """For each way of clustering: the cluster of each row, numbered from 0."""
        return tuple(grouping.codes for grouping in self._layout.clusters)

    @property
    def cluster_sizes(self) -> tuple[Array, ...]:
        """For each way of clustering: the number of observations in each cluster.

        A row with the sampling weight w counts as w squared observations, since the weight
        multiplies its variance by w squared.
        """
        weights = self._layout.weights
        if weights is None:
            return tuple(grouping.sizes for grouping in self._layout.clusters)
        return tuple(grouping.sums(weights**2) for grouping in self._layout.clusters)

    @property
    def periods(self) -> Array:
        """The period of each row, as a whole number. Without a time column, its position."""
        return self._layout.timeline.periods

    @property
    def entities(self) -> Array:
        """The entity of each row, numbered from 0. Without an entity column, all are 0."""
        return self._layout.timeline.entities

    @property
    def observed(self) -> Array:
        """The mask of the cells that hold a row, in the grid of :meth:`to_grid`."""
        return self._layout.timeline.observed

    @property
    def cache(self) -> dict[Any, Any]:
        """A dict for results that depend on the rows but not on the moments, such as neighbours.

        A fit estimates several covariances on the same rows, and they all share this dict.
        """
        return self._layout.cache

    def to_grid(self, rows: Array) -> Array:
        """Lay rows out in time, with zeros in the gaps. Rows of the same cell are summed.

        Parameters
        ----------
        rows : ndarray of shape (n, q)
            One row for each row of the data.

        Returns
        -------
        ndarray of shape (entities, periods, q)
            Each entity starts in the first column.
        """
        return self._layout.timeline.scatter(rows)

    def from_grid(self, grid: Array) -> Array:
        """Return the cell of each row, from an array like that of :meth:`to_grid`.

        Parameters
        ----------
        grid : ndarray of shape (entities, periods, q)
            A value for each cell.

        Returns
        -------
        ndarray of shape (n, q)
        """
        return self._layout.timeline.gather(grid)

    def homoskedastic_covariance(self, center: bool = True) -> Array:
        """Return sigma^2 Z'Z / n, for moments that are instruments Z times residuals.

        Parameters
        ----------
        center : bool, default=True
            Whether sigma^2 is measured around the mean of the residuals.

        Returns
        -------
        ndarray of shape (q, q)
        """
        if self._homoskedastic is None:
            raise ValueError("There are no moments here. Only estimate can ask for this.")
        return self._homoskedastic(center)

    def warn(self, message: str) -> None:
        """Warn the user of this estimate, and put the message in the summary.

        A search estimates at many trial points. Only the messages of the final one are shown.

        Parameters
        ----------
        message : str
            What is wrong, and what to do about it.
        """
        self._warnings.append(message)

    def explain(self, *, singular: str = "", indefinite: str = "") -> None:
        """Give an explanation and advice, for the error message if the estimate has no inverse.

        Parameters
        ----------
        singular, indefinite : str, optional
            What follows "The covariance of the moments is singular:", or "indefinite:".
        """
        self._if_singular = singular or self._if_singular
        self._if_indefinite = indefinite or self._if_indefinite
