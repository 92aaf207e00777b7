"""Transformers that keep every column of X and append new ones."""

from __future__ import annotations

from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from .._core.linalg import Array
from .._input.fitted import renamed
from .._input.options import listing
from .._input.table import Schema, Table


class ColumnAppender(TransformerMixin, BaseEstimator):
    """A frame comes back as a frame of its own kind, so that the next step finds roles by name."""

    _schema: Schema
    _sources: list[str]  # the columns that the new ones are named after

    def _new_names(self, sources: list[str]) -> list[str]:
        raise NotImplementedError

    def _check_new_names(self, X: Table) -> None:
        if taken := [name for name in self._new_names(self._sources) if name in X.names]:
            raise ValueError(f"X already has the columns {listing(taken)}. Rename them.")

    def _read(self, X: Any) -> Table:
        check_is_fitted(self)
        return Table(X, "X").conform(self._schema, type(self).__name__).ordered(self._schema.names)

    def _appended(self, X: Table, new: Array) -> Any:
        names = self._new_names(self._sources)
        if not X.named:
            return np.hstack([X.native, new])
        if isinstance(X.native, pd.DataFrame):
            old = X.native.set_axis(X.names, axis=1)
            return pd.concat([old, pd.DataFrame(new, old.index, names)], axis=1)
        frame = nw.from_native(X.native, eager_only=True)
        columns = [
            nw.new_series(name, v, backend=frame.implementation)
            for name, v in zip(names, new.T, strict=True)
        ]
        return frame.with_columns(columns).to_native()

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Return the names of the columns of X, then of the new ones.

        Parameters
        ----------
        input_features : array-like of str, optional

        Returns
        -------
        ndarray of str
        """
        check_is_fitted(self)
        old, sources = (
            renamed(self, names, input_features) for names in (self._schema.names, self._sources)
        )
        return np.array(old + self._new_names(sources), dtype=object)
