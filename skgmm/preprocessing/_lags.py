"""Lagged columns."""

from __future__ import annotations

import warnings
from typing import Any, Self

import numpy as np
from sklearn.utils import Tags

from .._core.linalg import Array
from .._input.fitted import forget, record_columns
from .._input.options import check_integer
from .._input.sample import UNORDERED, Sample, order_labels
from .._input.table import Table
from ._base import ColumnAppender


class Lags(ColumnAppender):
    """Append lags of columns, named like ``"gy.L2"``.

    A lag that reaches before the first row, or into a gap, is NaN. A transformer cannot drop rows,
    so give the estimator ``missing="drop"``. Each call looks only at the rows that it is given:
    keep folds contiguous, or name the ``time`` column.

    Parameters
    ----------
    columns : columns of X, optional
        By default, all but ``time`` and ``entity``.
    lags : int or list of int, default=1
        A number k means lags 1 to k.
    time : str or int, optional
        The column that holds the period. By default, rows are consecutive periods.
    entity : str or int, optional
        The column that identifies the units of a panel. Lags then stay within each.

    Attributes
    ----------
    n_features_in_ : int
    feature_names_in_ : ndarray of str

    Examples
    --------
    >>> import pandas as pd
    >>> from skgmm.preprocessing import Lags
    >>> Lags("x", time="year").fit_transform(pd.DataFrame({"year": [1, 2, 4], "x": [5, 6, 7]}))
       year  x  x.L1
    0     1  5   NaN
    1     2  6   5.0
    2     4  7   NaN
    """

    def __init__(
        self, columns: Any = None, lags: Any = 1, *, time: Any = None, entity: Any = None
    ) -> None:
        self.columns = columns
        self.lags = lags
        self.time = time
        self.entity = entity

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        # The one tag that tells scikit-learn that a row's output depends on the other rows.
        tags.non_deterministic = True
        return tags

    def _new_names(self, sources: list[str]) -> list[str]:
        return [f"{name}.L{lag}" for name in sources for lag in self._lags]

    def fit(self, X: Any, y: Any = None) -> Self:
        """Resolve the columns.

        Parameters
        ----------
        X : array-like or data frame
        y : None
            Ignored.

        Returns
        -------
        self
        """
        forget(self)
        table = Table(X, "X")
        lags = (
            self.lags
            if np.iterable(self.lags)
            else range(1, check_integer("lags", self.lags, 1) + 1)
        )
        self._lags = list(dict.fromkeys(check_integer("Each of lags", lag, 1) for lag in lags))
        self._labels = order_labels(table, self.time, self.entity)
        reserved = Sample({"X": table}, self._labels).reserved
        self._sources = [name for name in table.names if name not in reserved]
        if self.columns is not None:
            self._sources = table.select(self.columns, "columns")
        table.matrix(self._sources)  # refuses what is no number
        self._check_new_names(table)
        record_columns(self, table)
        return self

    def transform(self, X: Any) -> Any:
        """Return X with the lags appended.

        Parameters
        ----------
        X : array-like or data frame

        Returns
        -------
        array or data frame
        """
        table = self._read(X)
        layout = Sample({"X": table}, self._labels).complete([]).layout()
        timeline = layout.timeline
        if timeline.shares_cells:
            raise ValueError("Several rows have the same period. For a panel, pass entity= too.")
        if layout.unordered:
            warnings.warn(UNORDERED.format("Lags"), stacklevel=3)
        grid: Array = np.where(
            timeline.observed[..., None], timeline.scatter(table.matrix(self._sources)), np.nan
        )
        lagged = np.full((*grid.shape, len(self._lags)), np.nan)
        for k, lag in enumerate(self._lags):
            lagged[:, lag:, :, k] = grid[:, :-lag]
        return self._appended(table, timeline.gather(lagged.reshape(*timeline.shape, -1)))
