"""Folds for cross-fitting, in which every row is predicted exactly once."""

from __future__ import annotations

from itertools import product
from typing import Any

import numpy as np
from sklearn.model_selection import KFold, check_cv
from sklearn.utils import check_random_state

from skgmm._numerics.layout import Grouping, Layout
from skgmm._numerics.linalg import Array

Folds = list[tuple[Array, Array]]


def given_folds(cv: Any, n_rows: int, groups: list[Array]) -> Folds:
    """Return the training and test rows of a splitter, or of a list of such pairs."""
    splits = check_cv(cv).split(np.zeros(n_rows), None, *groups[:1])
    folds = [(np.asarray(train), np.asarray(test)) for train, test in splits]
    tested = np.sort(np.concatenate([test for _, test in folds]))
    if not np.array_equal(tested, np.arange(n_rows)):
        raise ValueError(
            f"cv must hold out every row exactly once, as KFold and GroupKFold do. There are "
            f"{n_rows:,} usable rows."
        )
    if any(np.isin(test, train).any() for train, test in folds):
        raise ValueError("cv trains on rows that it holds out, so they would predict themselves.")
    return folds


def independent_groups(layout: Layout) -> list[Array]:
    """Return, for each way of clustering or for a panel's entities, the group of each row."""
    timeline = layout.timeline
    if timeline.cells is not None and timeline.shape[0] > 1:
        return [timeline.cells // timeline.shape[1]]
    return [grouping.codes for grouping in layout.clusters]


def folds_for(layout: Layout, count: int, serial: bool, random_state: Any, turn: float) -> Folds:
    """Return folds that keep dependent rows together: clusters, entities or runs of periods.

    Under clusters in several ways, a fold trains on rows that share no cluster with it (Chiang,
    Kato, Ma and Sasaki 2022). ``turn`` moves the ends of the runs by this share of their length.
    """
    rows = np.arange(layout.n_rows)
    groups = independent_groups(layout)
    if groups:
        random = check_random_state(random_state)
        ways = [_deal(Grouping.of(codes), count, random) for codes in groups]
    elif serial:
        periods = Grouping.of(rows if layout.timeline.cells is None else layout.timeline.cells)
        _require_enough(len(periods), count, "periods")
        ways = [np.floor(periods.codes * count / len(periods) + turn).astype(int) % count]
    else:
        _require_enough(len(rows), count, "rows")
        return list(KFold(count, shuffle=True, random_state=random_state).split(rows))
    places = np.column_stack(ways)
    cells = product(range(count), repeat=len(ways))
    folds = [(rows[(places != c).all(axis=1)], rows[(places == c).all(axis=1)]) for c in cells]
    return [(train, test) for train, test in folds if len(test)]


def _deal(grouping: Grouping, count: int, random: np.random.RandomState) -> Array:
    _require_enough(len(grouping), count, "clusters or entities")
    return (random.permutation(len(grouping)) % count)[grouping.codes]


def _require_enough(n_units: int, count: int, units: str) -> None:
    if n_units < count:
        raise ValueError(f"{n_units} {units} are too few for {count} folds. Lower cv.")
