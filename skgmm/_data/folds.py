"""Folds for cross-fitting, in which every row is predicted exactly once."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.model_selection import (
    KFold,
    RepeatedStratifiedKFold,
    StratifiedGroupKFold,
    StratifiedKFold,
    check_cv,
)
from sklearn.utils import check_random_state
from sklearn.utils.metadata_routing import get_routing_for_object

from skgmm._numerics.layout import Grouping, Layout
from skgmm._numerics.linalg import Array
from skgmm._typing import Seed, TableLike

Folds = list[tuple[Array, Array]]
_STRATIFIED = (StratifiedKFold, StratifiedGroupKFold, RepeatedStratifiedKFold)


class KeepsFolds:
    """Lets ``cv`` be a generator, such as ``KFold().split(X)``, which can be read only once."""

    cv: Any

    def _keep_folds(self) -> None:
        if isinstance(self.cv, Iterator):
            self.cv = list(self.cv)

    def __sklearn_clone__(self) -> Any:
        self._keep_folds()
        return super().__sklearn_clone__()  # type: ignore[misc]


def given_folds(cv: object, n_rows: int, groups: list[Array], strata: Array | None = None) -> Folds:
    """Return the training and test rows of a splitter, or of a list of such pairs.

    A stratified splitter balances the values of ``strata``.
    """
    splitter = check_cv(cv)
    if get_routing_for_object(splitter).consumes("split", ["groups"]) and not groups:
        raise ValueError(
            f"cv={type(splitter).__name__} needs groups: the clusters of a ClusterCovariance, or "
            "the groups= of LearnedInstruments. Without any, pass a number of folds, such as cv=5."
        )
    if strata is not None:
        levels, strata = np.unique(strata, return_inverse=True)
        strata = strata if 2 * len(levels) <= n_rows else None
    if strata is None and isinstance(splitter, _STRATIFIED):
        raise ValueError(
            f"cv={type(splitter).__name__} balances the folds on the column that is to be "
            "learnt, which here is continuous. Pass a number of folds, such as cv=5."
        )
    splits = splitter.split(np.zeros(n_rows), strata, *groups[:1])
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
    """Return the group code of each row, for each grouping that the folds must keep whole.

    The groups are the original rows or clusters of a resample, the entities of a panel, or else the
    clusters.
    """
    if layout.origins is not None:  # a copy of a row must not help to predict that row
        return [layout.origins]
    timeline = layout.timeline
    if timeline.cells is not None and timeline.shape[0] > 1:
        return [timeline.cells // timeline.shape[1]]
    return [grouping.codes for grouping in layout.clusters]


def splits_groups(folds: Folds, groups: list[Array]) -> bool:
    """Tell whether any fold has rows of one group on both its training and its test side."""
    return any(
        np.isin(codes[test], codes[train]).any() for codes in groups for train, test in folds
    )


def folds_for(layout: Layout, count: int, random_state: Seed, turn: float) -> Folds:
    """Return folds that keep dependent rows together: clusters, entities or runs of periods.

    With multiway clustering, the training rows share no cluster with the test rows (Chiang, Kato,
    Ma and Sasaki 2022). ``turn`` shifts the boundaries between runs by that fraction of a run.
    """
    rows = np.arange(layout.n_rows)
    groups = independent_groups(layout)
    if groups:
        random = check_random_state(random_state)
        assignments = [_assign_groups(Grouping.of(codes), count, random) for codes in groups]
    elif layout.in_time:
        periods = Grouping.of(rows if layout.timeline.cells is None else layout.timeline.cells)
        _require_enough(len(periods), count, "periods")
        assignments = [np.floor(periods.codes * count / len(periods) + turn).astype(int) % count]
    else:
        _require_enough(len(rows), count, "rows")
        return list(KFold(count, shuffle=True, random_state=random_state).split(rows))
    row_cells = np.column_stack(assignments)
    cells = product(range(count), repeat=len(assignments))
    folds = [
        (rows[(row_cells != c).all(axis=1)], rows[(row_cells == c).all(axis=1)]) for c in cells
    ]
    return [(train, test) for train, test in folds if len(test)]


def _assign_groups(grouping: Grouping, count: int, random: np.random.RandomState) -> Array:
    """Assign whole groups to ``count`` folds at random, and return the fold of each row."""
    _require_enough(len(grouping), count, "clusters, entities or absorbed levels")
    return (random.permutation(len(grouping)) % count)[grouping.codes]


def _require_enough(n_units: int, count: int, units: str) -> None:
    if n_units < count:
        raise ValueError(
            f"{n_units} {units} are too few for {count} folds. Lower cv. For partial_out, write "
            f"CrossFit(learner, cv={n_units})."
        )


def hidden_levels(features: TableLike, folds: Folds, absorbed: Sequence[Grouping]) -> list[str]:
    """Return the names of the features that identify the groups that the folds keep whole.

    The level of such a feature in a test row never occurs in the training rows, so a learner cannot
    learn the effect of that level. That does no harm if the feature is constant within each level
    of an ``absorbed`` factor, whose fixed effects then take its place.
    """
    if sparse.issparse(features):
        return []
    frame = pd.DataFrame(features)
    train, test = folds[0]
    identifiers = []
    dummies = []
    # The test rows marked by a dummy that is constant over the training rows.
    covered = np.zeros(len(test), dtype=bool)
    for name, column in frame.items():
        if column.dtype.kind == "f" and (column.iloc[:1000].dropna() % 1).any():
            continue
        codes, levels = pd.factorize(column)
        if any(factor.is_constant(codes) for factor in absorbed):
            continue
        unseen = ~np.isin(codes[test], codes[train])
        if len(levels) == 2 and unseen.any():
            dummies.append(str(name))
            covered |= unseen
        elif 2 * len(levels) <= len(frame) and unseen.mean() > 0.9:
            identifiers.append(str(name))
    return identifiers + (dummies if covered.mean() > 0.5 else [])
