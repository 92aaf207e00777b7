"""How often each criterion picks well in a five-fold search, and what inference is worth after."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

from benchmarks.common import publish, replicate, replications
from skgmm import HACCovariance, IVRegressor, datasets
from skgmm.model_selection import ProjectedErrorScorer, selection_criteria


def first(count: int) -> list[str]:
    return [f"z{k}" for k in range(count)]


@dataclass(frozen=True)
class Design:
    data: dict[str, Any]
    parameter: str
    candidates: list[Any]
    good: list[Any]  # the first of these is the oracle's choice
    options: dict[str, Any]


SETS = [first(1), first(3), first(4), ["z3"], ["z0", "z3"]]
FOUR = {"n_instruments": 4, "strength": 0.4}
DESIGNS = {
    "an invalid instrument": Design(
        FOUR | {"n_samples": 2000, "invalid": [0, 0, 0, 0.3]}, "instruments", SETS, [first(3)], {}
    ),
    "a slightly invalid instrument": Design(
        FOUR | {"n_samples": 1000, "invalid": [0, 0, 0, 0.12]}, "instruments", SETS, [first(3)], {}
    ),
    "many irrelevant instruments": Design(
        {
            "n_samples": 500,
            "n_instruments": 40,
            "strength": [0.25] * 2 + [0] * 38,
            "endogeneity": 0.8,
        },
        "instruments",
        [first(k) for k in (1, 2, 5, 10, 20, 40)],
        [first(2), first(5)],
        {},
    ),
    "bandwidth, AR(1) 0.8": Design(
        {"n_samples": 1000, "autocorrelation": 0.8},
        "covariance__bandwidth",
        [1, 2, 4, 8, 16, 32, 64, 200],
        [16, 8, 32],
        {"method": "twostep", "covariance": HACCovariance("bartlett"), "instruments": first(3)},
    ),
}
HELD_OUT: dict[str, str | Callable[..., float]] = {
    "default score": lambda estimator, X, y: estimator.score(X, y),
    "R2": "r2",
    "projected error": ProjectedErrorScorer(["z0"]),
}
IN_SAMPLE = {"aic": "AIC", "bic": "BIC", "hqic": "HQIC", "relevance": "relevance"}


def run(name: str, seed: int) -> list[dict[str, Any]]:
    design = DESIGNS[name]
    X, y = datasets.make_linear_iv(**design.data, random_state=seed)
    iv = IVRegressor(endogenous="x", exogenous=[], **design.options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        search = GridSearchCV(
            iv, {design.parameter: design.candidates}, scoring=HELD_OUT, refit=False
        )
        scores = search.fit(X, y).cv_results_
        fits = [clone(iv).set_params(**{design.parameter: c}).fit(X, y) for c in design.candidates]
    criteria = pd.DataFrame([selection_criteria(fit) for fit in fits]).rename(columns=IN_SAMPLE)
    picks = {rule: np.nanargmax(scores[f"mean_test_{rule}"]) for rule in HELD_OUT}
    picks |= {rule: column.argmin() for rule, column in criteria.items()}
    picks["oracle"] = design.candidates.index(design.good[0])
    return [
        {
            "rule": rule,
            "good": design.candidates[k] in design.good,
            "square": (fits[k].params_["x"] - 1) ** 2,
            "covered": fits[k].wald_test("x = 1").pvalue > 0.05,
        }
        for rule, k in picks.items()
    ]


if __name__ == "__main__":
    count, rows = replications(300), []
    for name in DESIGNS:
        results = pd.DataFrame(
            [row for part in replicate(partial(run, name), range(count), name) for row in part]
        )
        for rule, (good, square, covered) in results.groupby("rule", sort=False).mean().iterrows():
            rows.append(
                (name, rule, f"{100 * good:.0f}", f"{np.sqrt(square):.3f}", f"{100 * covered:.0f}")
            )
    publish(
        "selection",
        pd.DataFrame(rows, columns=["design", "rule", "picks well, %", "RMSE", "coverage, %"]),
    )
