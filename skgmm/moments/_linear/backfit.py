"""Double machine learning together with fixed effects.

Each column is g(controls) + fixed effects + noise. Learning g from the raw column would attribute
to g any fixed effects that correlate with the controls. Absorbing the fixed effects first is wrong
too, since g of the demeaned controls is not the demeaned g. So g and the fixed effects are fitted
in turn (backfitting).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from sklearn.base import is_classifier

from skgmm._data.folds import independent_groups
from skgmm._data.learners import Blend
from skgmm._numerics.layout import Layout
from skgmm._numerics.linalg import Array
from skgmm._typing import Features
from skgmm.moments._crossfit import CrossFit, CrossFitted, Target, cross_fit
from skgmm.moments._splits import with_fixed_folds

from .absorb import FixedEffects

_ROUNDS = 4


def backfit(
    settings: CrossFit,
    repeat: int,
    layout: Layout,
    controls: Features,
    targets: list[Target],
    warn: Callable[[str], object],
    effects: FixedEffects,
) -> list[CrossFitted]:
    """Cross-fit each target's g, so that sweeping target - g leaves only the noise."""
    if classifiers := [target.name for target in targets if is_classifier(target.learner)]:
        raise ValueError(
            f"With absorb, the learner for {classifiers[0]} must be a regressor, since the column "
            "less its fixed effects takes many values."
        )
    if not independent_groups(layout) and not layout.in_time:
        # An estimated fixed effect contains the noise of every row in its level. Keep each level of
        # the largest factor in one fold, so that held-out noise does not leak into training.
        layout = replace(layout, clusters=(max(effects.factors, key=len),))
    # Each round must have the same folds, also where a splitter shuffles without a seed.
    settings = with_fixed_folds(settings, repeat, layout, targets[0].values)
    rounds: list[list[CrossFitted]] = [[] for _ in targets]
    predictions: list[list[Array]] = [[] for _ in targets]
    blend_weights: list[Array] = [np.empty(0) for _ in targets]
    current = list(targets)
    for _ in range(_ROUNDS):
        fits = cross_fit(
            settings, repeat, layout, controls, current, warn, absorbed=effects.factors
        )
        for k, fitted in enumerate(fits):
            rounds[k].append(fitted)
            predictions[k].append(fitted._out_of_fold(controls))
            blend_weights[k], without_effects = _blend(targets[k].values, predictions[k], effects)
            current[k] = targets[k]._replace(values=without_effects)
    return [
        _blended(target_rounds, weights)
        for target_rounds, weights in zip(rounds, blend_weights, strict=True)
    ]


def _blend(values: Array, predictions: list[Array], effects: FixedEffects) -> tuple[Array, Array]:
    """Return the weights that best combine the rounds' predictions, and the next round's target.

    Plain backfitting converges slowly if the controls vary little within the levels. To speed it
    up, the column is regressed on the predictions of all the rounds so far, with the fixed effects
    absorbed. The next target is the column minus the fixed effects of that regression.
    """
    columns = np.array([values, *predictions], dtype=float)
    effects.sweep(columns)
    roots = np.sqrt(effects.weights)
    weights = np.linalg.lstsq((columns[1:] * roots).T, columns[0] * roots, rcond=1e-9)[0]
    residuals = columns[0] - weights @ columns[1:]
    return weights, weights @ predictions + residuals


def _blended(rounds: list[CrossFitted], weights: Array) -> CrossFitted:
    """Return the last round's fit, with each fold's learner replaced by the blend of all rounds."""
    by_fold = zip(*(fitted._learners for fitted in rounds), strict=True)
    return replace(rounds[-1], _learners=[Blend(learners, weights) for learners in by_fold])
