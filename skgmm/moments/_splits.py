"""How the settings of a ``CrossFit`` split the rows, or the observations that they count."""

from __future__ import annotations

import copy
from collections.abc import Callable
from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np
from sklearn.utils import check_random_state

from skgmm._data.folds import (
    Folds,
    folds_for,
    given_folds,
    independent_groups,
    splits_groups,
)
from skgmm._data.options import check_integer
from skgmm._numerics.layout import Layout
from skgmm._numerics.linalg import Array
from skgmm._typing import Seed

if TYPE_CHECKING:
    from ._crossfit import CrossFit

# With more observations than this, the learners get frequency weights in place of repeated rows.
MOST_REPEATED = 1_000_000


def deal_counts(
    settings: CrossFit, repeat: int, layout: Layout, warn: Callable[[str], object]
) -> Array | None:
    """Return how many of each row's observations go to each fold; None to keep the rows whole.

    In a table of counts, the outcome is part of what defines a row. A learner that saw none of a
    row's observations would learn that the row's outcome does not occur.
    """
    if layout.counts is None or layout.clusters or layout.counts.max() == 1 or settings.cv == 1:
        return None
    if not isinstance(settings.cv, Integral):
        warn(
            "cv holds out all the observations of a row together. With frequency weights that "
            "biases the learners, badly so in a table of counts. Pass a number of folds."
        )
        return None
    n_folds = check_integer("cv", settings.cv, 1)
    counts = layout.counts.astype(np.int64)
    if layout.n > MOST_REPEATED:
        seed = check_random_state(_seed_of(settings, repeat)).randint(2**31)
        return np.random.default_rng(seed).multinomial(counts, np.full(n_folds, 1 / n_folds))
    # Take the very folds that the repeated rows would get.
    row_of = np.repeat(np.arange(len(counts)), counts)
    folds = folds_for(Layout(len(row_of)), n_folds, _seed_of(settings, repeat), 0.0)
    return np.column_stack([np.bincount(row_of[test], minlength=len(counts)) for _, test in folds])


def with_fixed_folds(settings: CrossFit, repeat: int, layout: Layout, strata: Array) -> CrossFit:
    """Return settings that give one and the same split on every call."""
    fixed = copy.copy(settings)
    if settings.cv != 1:
        fixed.cv = make_folds(settings, repeat, layout, strata)
    return fixed


def make_folds(settings: CrossFit, repeat: int, layout: Layout, strata: Array) -> Folds:
    """Return the (train, test) pairs of split number ``repeat``."""
    count = settings.cv
    if not isinstance(count, Integral):
        groups = independent_groups(layout)
        folds = given_folds(settings.cv, layout.n_rows, groups, strata)
        if layout.origins is None or not splits_groups(folds, groups):
            return folds
        # In a resample, these folds would let a copy of a row predict that row. Replace them.
        count = len(folds)
    count = check_integer("cv", count, 1)
    if count == 1:
        return [(np.arange(layout.n_rows), np.arange(layout.n_rows))]
    return folds_for(layout, count, _seed_of(settings, repeat), repeat / settings.n_repeats)


def _seed_of(settings: CrossFit, repeat: int) -> Seed:
    """Return the seed of split number ``repeat``."""
    seed = copy.deepcopy(settings.random_state)
    if isinstance(seed, Integral):
        return int(seed) + repeat
    if seed is not None and repeat:
        return int(check_random_state(seed).randint(2**31, size=repeat)[-1])
    return seed
