"""The two classes to inherit from: for a moment model, and for a covariance, of your own."""

from ._columns import read_columns
from ._covariance import MomentCovariance
from ._model import MomentModel
from ._row_info import RowInfo

__all__ = ["MomentCovariance", "MomentModel", "RowInfo", "read_columns"]
