"""The bookkeeping of fitted attributes that all estimators share."""

from __future__ import annotations

from typing import Any

from .table import Table

# Stored with every fit, so that a later release knows which layout it is unpickling.
FORMAT_VERSION = 1
_PRIVATE = ("_schema", "_schemas", "_stored", "_model", "_held_bandwidth")


def forget(estimator: Any) -> None:
    """Remove what an earlier fit left, so that a failure cannot leave a mixture of two fits."""
    for name in [name for name in vars(estimator) if name.endswith("_") or name in _PRIVATE]:
        delattr(estimator, name)


def record_columns(estimator: Any, X: Table) -> None:
    estimator._format_version = FORMAT_VERSION
    estimator._schema = X.schema
    estimator.n_features_in_ = len(X.names)
    if (names := X.feature_names) is not None:
        estimator.feature_names_in_ = names


def renamed(estimator: Any, names: list[str], input_features: Any) -> list[str]:
    """Return columns of X under the names that ``get_feature_names_out`` was given, if any."""
    if input_features is None:
        return names
    given = [str(name) for name in input_features]
    seen = estimator._schema.names if hasattr(estimator, "_schema") else names
    if len(given) != len(seen):
        raise ValueError(
            f"input_features should have length equal to number of features ({len(seen)}), "
            f"got {len(given)}."
        )
    if hasattr(estimator, "feature_names_in_") and given != seen:
        raise ValueError("input_features is not equal to feature_names_in_.")
    return [given[seen.index(name)] for name in names]
