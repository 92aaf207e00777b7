"""The regret of a search, and the coverage of the 95% interval after its pick.

Regret is the RMSE of the picked estimate over that of the best fixed candidate.
"""

from __future__ import annotations

import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

from benchmarks.common import publish, replicate, replications
from benchmarks.search_designs import DESIGNS
from skgmm.model_selection import selection_criteria


def run(name: str, seed: int) -> dict[str, Any]:
    """Return each rule's pick, and every candidate's error and whether its interval covers."""
    design = DESIGNS[name](np.random.default_rng([list(DESIGNS).index(name), seed]))
    search = GridSearchCV(design.estimator, design.grid, cv=design.cv, refit=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        search.fit(design.X, design.y, groups=design.groups)
        fits = [
            clone(design.estimator).set_params(**candidate).fit(design.X, design.y)
            for candidate in search.cv_results_["params"]
        ]
    tables = pd.DataFrame(fit.summary().to_frame().loc[design.parameter] for fit in fits)
    bic = [selection_criteria(fit)["bic"] if fit.converged_ else np.inf for fit in fits]
    return {
        "score": search.best_index_,
        "BIC": np.argmin(bic),
        "errors": tables["estimate"].to_numpy() - design.truth,
        "covers": ((tables["lower"] < design.truth) & (design.truth < tables["upper"])).to_numpy(),
    }


def judged(results: list[dict[str, Any]]) -> dict[str, float]:
    errors, covers = (np.array([result[key] for result in results]) for key in ("errors", "covers"))
    squares = np.mean(errors**2, axis=0)
    # Where the candidates differ only in their errors, the best is the one that covers best.
    best = np.lexsort((-covers.mean(axis=0), (squares / squares.min()).round(6)))[0]
    row = {"worst regret": np.sqrt(squares.max() / squares[best])}
    row["best coverage"] = 100 * covers[:, best].mean()
    for rule in ("score", "BIC"):
        picked = np.arange(len(results)), [result[rule] for result in results]
        row[f"{rule} regret"] = np.sqrt(np.mean(errors[picked] ** 2) / squares[best])
        row[f"{rule} coverage"] = 100 * covers[picked].mean()
    return row


if __name__ == "__main__":
    seeds = range(replications(100))
    rows = {name: judged(replicate(partial(run, name), seeds, name)) for name in DESIGNS}
    publish("selection", pd.DataFrame(rows).T.round(2).reset_index(names="design"))
