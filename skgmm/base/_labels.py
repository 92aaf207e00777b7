"""Find the columns that a covariance names, and check that they suit its dependence."""

from __future__ import annotations

from collections.abc import Mapping

from skgmm._data.order import Order
from skgmm._data.sample import Labels, Ref, Sample, refs
from skgmm._typing import Columns

MAX_WAYS = 10


def read_labels(sample: Sample, columns_by_role: object, dependence: str, name: str) -> Labels:
    """Resolve the result of a covariance's ``columns()`` against the training data."""
    if not isinstance(columns_by_role, Mapping):
        raise ValueError(
            f"{name}.columns() must return a dict from roles to columns, such as "
            f"{{'time': 'year'}}; got {columns_by_role!r}."
        )
    roles = {role: columns for role, columns in columns_by_role.items() if columns is not None}
    by = roles.pop("clusters", None)
    clusters: tuple[Ref, ...] = ()
    if dependence == "clustered" or by is not None:
        clusters = _clusters(sample, by, name)
    elif "clusters" in sample.tables:
        raise ValueError(
            f"clusters were passed, but {name} would ignore them. "
            "Pass covariance=ClusterCovariance()."
        )
    time = roles.pop("time", None)
    entity = roles.pop("entity", None)
    order = None
    if dependence == "serial" or time is not None or entity is not None:
        if sample.frequency and "sample_weight" in sample.tables:
            raise ValueError(
                f"Frequency weights leave the order of the rows in time undefined, so {name} "
                "cannot take them. Repeat the rows as you mean them, or use sampling weights."
            )
        order = Order.learn(sample.X, time, entity)
    numeric = tuple(
        (role, tuple(refs("X", sample.X.select(columns, role)))) for role, columns in roles.items()
    )
    return Labels(clusters, order, numeric)


def _clusters(sample: Sample, by: Columns, name: str) -> tuple[Ref, ...]:
    """Return the labels of the clusters, from the columns ``by`` or from ``fit``."""
    passed_to_fit = sample.columns("clusters")
    if bool(passed_to_fit) == (by is not None):
        raise ValueError(
            f"{name} needs its labels once: either ClusterCovariance(by='column') "
            "or fit(..., clusters=labels). In a Pipeline, the first is simpler. In the "
            "second case, pass the same clusters= to any function that takes the training data."
        )
    columns = passed_to_fit or refs("X", sample.X.select(by, "by", index=True))
    if not 1 <= len(columns) <= MAX_WAYS:
        raise ValueError(
            f"Clusters take from 1 to {MAX_WAYS} columns of labels; got {len(columns)}. Each way "
            "doubles the work. Pass the labels, not their dummies."
        )
    return tuple(columns)
