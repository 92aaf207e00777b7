"""The reader of columns, for a model of your own."""

from __future__ import annotations

import pandas as pd

from skgmm._data.table import Table
from skgmm._typing import Columns, TableLike


def read_columns(X: TableLike, columns: Columns, *, numeric: bool = True) -> pd.DataFrame:
    """Return columns of any table as a pandas frame, by the rules of the built-in models.

    A model that reads its data with this function takes arrays and pandas, Polars and Arrow
    frames alike, and gives the same errors for bad columns as the built-in models do.

    Parameters
    ----------
    X : array-like, series or data frame
        The X or the y that a method of :class:`MomentModel` was given.
    columns : columns of X
        Names, positions, a mask, a slice, or a callable such as
        :func:`~sklearn.compose.make_column_selector`. None chooses no column.
    numeric : bool, default=True
        Convert the columns to floats, with NaN for missing values. Booleans, nullable types and
        numbers stored as objects all convert; text, categories and dates raise an error. With
        False, the columns keep their types, as a learner may need.

    Returns
    -------
    DataFrame
        Its columns have text labels: those of a frame, or x0, x1 and so on for an array.

    Examples
    --------
    >>> import pandas as pd
    >>> from skgmm.base import read_columns
    >>> X = pd.DataFrame({"owner": [True, False], "age": [31, 45], "town": ["Ely", "Rye"]})
    >>> read_columns(X, ["age", 0])
        age  owner
    0  31.0    1.0
    1  45.0    0.0
    """
    table = Table(X, "X", flat=True)
    names = table.select(columns, "columns")
    if not numeric:
        return table.frame(names).copy()
    return pd.DataFrame(table.matrix(names), table.row_labels(), names, copy=True)
