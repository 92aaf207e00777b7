"""The named parts of the default score."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from skgmm._engine.score.parts import ScoreParts, held_out_parts
from skgmm._storage import stored
from skgmm._typing import TableLike
from skgmm.estimators._unwrap import record_of, transformed, unwrap
from skgmm.exceptions import ModelWarning

from ._scorer import Scorer

PARTS = ("score", *ScoreParts._fields)


def score_parts(
    estimator: BaseEstimator,
    X: TableLike,
    y: TableLike | None = None,
    *,
    sample_weight: TableLike | None = None,
    Z: TableLike | None = None,
    clusters: TableLike | None = None,
) -> pd.Series:
    """Return the score of held-out rows, with the parts that make it up.

    The score is the relevance less all the other parts. :doc:`/tuning` gives the formulas.

    Parameters
    ----------
    estimator : fitted estimator, Pipeline or search
        The fit to judge.
    X : array-like or data frame
        Rows that the estimator was not fitted to.
    y : array-like, optional
        Their outcomes.
    sample_weight : array-like of shape (n,), optional
        Their weights.
    Z : array-like of shape (n, instruments), optional
        Their instruments, if the fit had a Z.
    clusters : array-like, optional
        Accepted, so that it can be routed, and not needed.

    Returns
    -------
    Series
        ``score``
            What the estimator's ``score`` returns. Higher is better.
        ``relevance``
            How well the instruments predict on these rows.
        ``noise``
            For a linear model, the log share of the outcome's variance that is left unexplained.
        ``doubt``
            The evidence that the moments fail, or the lack of any way to tell.
        ``bias``
            How far the method pulls towards OLS.
        ``miscalibration``
            How far dependent rows make the interval cover too seldom, or make it too long.
        ``failure``
            A huge number if the fit did not converge or has no standard errors; otherwise 0.

    Examples
    --------
    >>> from skgmm import IVRegressor
    >>> from skgmm.datasets import make_linear_iv
    >>> from skgmm.model_selection import score_parts
    >>> X, y = make_linear_iv(2000, invalid=[0, 0, 0.3], random_state=0)
    >>> iv = IVRegressor(endogenous="x", instruments=["z0", "z1", "z2"]).fit(X[:1600], y[:1600])
    >>> score_parts(iv, X[1600:], y[1600:]).drop("score").abs().idxmax()
    'doubt'
    """
    X = transformed(unwrap(estimator)[1], X)
    parts = held_out_parts(
        record_of(estimator), X, {"y": y, "Z": Z, "sample_weight": sample_weight}
    )
    return pd.Series([parts.score, *parts], PARTS, name="score")


@stored("PartsScorer")
@dataclass(frozen=True)
class PartsScorer(Scorer):
    """The score and each of its parts, as the multi-metric ``scoring`` of a search.

    Pass ``refit="score"`` with it. ``cv_results_`` then has a column for each entry of
    :func:`score_parts`. Only ``score`` and ``relevance`` are better when higher.

    Examples
    --------
    >>> from sklearn.model_selection import GridSearchCV
    >>> from skgmm import IVRegressor
    >>> from skgmm.datasets import make_linear_iv
    >>> from skgmm.model_selection import PartsScorer
    >>> X, y = make_linear_iv(2000, strength=[0.5, 0.5, 0.02], random_state=0)
    >>> grid = {"instruments": [["z0"], ["z2"]]}
    >>> iv = IVRegressor(endogenous="x", exogenous=[])
    >>> search = GridSearchCV(iv, grid, scoring=PartsScorer(), refit="score").fit(X, y)
    >>> strong, weak = search.cv_results_["mean_test_relevance"]
    >>> bool(strong > weak + 3)
    True
    """

    _requested: ClassVar = ("sample_weight", "Z")

    def __call__(
        self,
        estimator: BaseEstimator,
        X: TableLike,
        y: TableLike | None = None,
        sample_weight: TableLike | None = None,
        Z: TableLike | None = None,
    ) -> dict[str, float]:
        try:
            return score_parts(estimator, X, y, sample_weight=sample_weight, Z=Z).to_dict()
        except Exception as error:
            # A search cannot mix its own error_score with the dicts of the other folds.
            warnings.warn(
                f"Scoring failed, so this fold's parts are NaN. {error}", ModelWarning, stacklevel=2
            )
            return dict.fromkeys(PARTS, np.nan)
