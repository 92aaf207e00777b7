"""Learned controls beside fixed effects.

Each column is g(controls) + effects + noise. Learning g from the raw column would credit g with
the effects that correlate with the controls. Sweeping the effects out first is wrong too, since
g of the demeaned controls is not the demeaned g. So the two are fitted in turn (backfitting).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import is_classifier

from skgmm._data.folds import independent_groups
from skgmm._data.learners import Blend
from skgmm._numerics.layout import Layout
from skgmm._numerics.linalg import Array
from skgmm.moments._crossfit import CrossFit, CrossFitted, Target, cross_fit, with_fixed_folds

from .absorb import FixedEffects

_ROUNDS = 4


def backfit(
    settings: CrossFit,
    repeat: int,
    layout: Layout,
    controls: Any,
    targets: list[Target],
    warn: Callable[[str], Any],
    effects: FixedEffects,
) -> list[CrossFitted]:
    """Cross-fit each target's g, so that sweeping target - g leaves only the noise."""
    if classifiers := [target.name for target in targets if is_classifier(target.learner)]:
        raise ValueError(
            f"With absorb, the learner for {classifiers[0]} must be a regressor, since the column "
            "less its fixed effects takes many values."
        )
    if not independent_groups(layout) and not layout.in_time:
        # A row's estimated effect holds its neighbours' noise, so they must share a fold.
        layout = replace(layout, clusters=(max(effects.factors, key=len),))
    # Each round must have the same folds, also where a splitter shuffles without a seed.
    settings = with_fixed_folds(settings, repeat, layout, targets[0].values)
    rounds: list[list[CrossFitted]] = [[] for _ in targets]
    predictions: list[list[Array]] = [[] for _ in targets]
    blends: list[Array] = [np.empty(0) for _ in targets]
    current = list(targets)
    for _ in range(_ROUNDS):
        for k, fitted in enumerate(cross_fit(settings, repeat, layout, controls, current, warn)):
            rounds[k].append(fitted)
            predictions[k].append(fitted._out_of_fold(controls))
            blends[k], without_effects = _blend(targets[k].values, predictions[k], effects)
            current[k] = targets[k]._replace(values=without_effects)
    return [_blended(own, weights) for own, weights in zip(rounds, blends, strict=True)]


def _blend(values: Array, predictions: list[Array], effects: FixedEffects) -> tuple[Array, Array]:
    """Return the best weights of the rounds' predictions, and the column less its effects.

    Plain backfitting converges slowly where the controls vary little within a level. The weights,
    from a regression within the levels, extrapolate along the steps so far.
    """
    columns = np.array([values, *predictions], dtype=float)
    effects.sweep(columns)
    roots = np.sqrt(effects.weights)
    weights = np.linalg.lstsq((columns[1:] * roots).T, columns[0] * roots, rcond=1e-9)[0]
    return weights, weights @ predictions + (columns[0] - weights @ columns[1:])


def _blended(rounds: list[CrossFitted], weights: Array) -> CrossFitted:
    by_fold = zip(*(fitted._learners for fitted in rounds), strict=True)
    return replace(rounds[-1], _learners=[Blend(learners, weights) for learners in by_fold])
