"""A table of the estimates, tests and scores of every candidate of a search."""

from __future__ import annotations

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.model_selection import GridSearchCV

from skgmm._data.containers import disposable
from skgmm._data.options import check_level
from skgmm._engine.record import Record
from skgmm._engine.score.parts import FAILURE
from skgmm._engine.wald import parameter_table
from skgmm._typing import Keys, TableLike
from skgmm.exceptions import ModelWarning
from skgmm.inference._search import (
    candidates_of,
    coefficients_of,
    describe_unlike_equations,
    passes,
    refit_candidates,
    union_set,
)

from ._parts import PARTS, PartsScorer


def candidate_table(
    search: BaseEstimator,
    X: TableLike,
    y: TableLike | None = None,
    *,
    parameters: Keys = None,
    level: float = 0.95,
    **fit_params: TableLike,
) -> pd.DataFrame:
    """Fit each candidate of a search to all the rows, and tabulate what it finds.

    The winner's own interval ignores the search, so report this table beside it.
    :class:`~skgmm.report.SpecificationDisplay` draws it.

    Parameters
    ----------
    search : fitted search
        Any scikit-learn search over an estimator of this library, or a Pipeline that ends in one.
    X : array-like or data frame
        The rows that the search was fitted to.
    y : array-like, optional
        Their outcomes.
    parameters : str or list of str, optional
        The coefficients to show. By default the endogenous ones, or else all.
    level : float, default=0.95
        The level of the confidence intervals.
    **fit_params
        What else the search's ``fit`` was given, such as ``groups`` or ``sample_weight``.

    Returns
    -------
    DataFrame
        A row per candidate and parameter, with the candidates in the order of ``cv_results_``. It
        has ``winner``, the estimate with its error and interval, ``first_stage_f``, the J test,
        and the mean over the folds of each entry of :func:`score_parts`. Those come from the
        search if it used :class:`PartsScorer`; otherwise the folds are fitted again. A candidate
        that cannot be fitted has NaN, and a warning says why. ``set_lower`` and ``set_upper`` are
        the ends of :func:`~skgmm.inference.search_set`, and ``in_set`` marks the candidates that
        it joins. ``caution`` says, in words, if the winner cannot be trusted or there is none.

    Examples
    --------
    >>> from sklearn.model_selection import GridSearchCV
    >>> from skgmm import IVRegressor
    >>> from skgmm.datasets import make_linear_iv
    >>> from skgmm.model_selection import candidate_table
    >>> X, y = make_linear_iv(2000, invalid=[0, 0, 0.3], random_state=0)
    >>> grid = {"instruments": [["z0", "z1"], ["z0", "z1", "z2"]]}
    >>> search = GridSearchCV(IVRegressor(endogenous="x", exogenous=[]), grid).fit(X, y)
    >>> candidate_table(search, X, y)[["winner", "estimate", "j_pvalue"]].round(2)
                                      winner  estimate  j_pvalue
    candidate              parameter
    instruments=z0, z1     x            True      1.01      0.61
    instruments=z0, z1, z2 x           False      1.21      0.00
    """
    check_level(level)
    titles, records = refit_candidates(search, X, y, fit_params)
    names = coefficients_of(parameters, records)
    parts = _mean_parts(search, X, y, fit_params)
    winner = _winner(search, parts)
    tables = [
        _estimates_and_tests(record, names, level).assign(
            **parts.iloc[k], in_set=passes(record, level)
        )
        for k, record in enumerate(records)
    ]
    table = pd.concat(tables, keys=titles, names=["candidate", "parameter"])
    table.insert(0, "winner", np.repeat(np.arange(len(records)) == winner, len(names)))
    unions = [union_set(records, name, level).intervals or [(np.nan, np.nan)] for name in names]
    table["set_lower"] = [intervals[0][0] for intervals in unions] * len(records)
    table["set_upper"] = [intervals[-1][1] for intervals in unions] * len(records)
    table.attrs["search_set"] = dict(zip(names, unions, strict=True))
    cautions = [_caution(winner, records), describe_unlike_equations(search, records)]
    caution = " ".join(filter(None, cautions))
    table["caution"] = np.where(table["winner"] | (winner is None), caution, "")
    if caution:
        warnings.warn(caution, ModelWarning, stacklevel=2)
    return table


def _caution(winner: int | None, records: list[Record | None]) -> str:
    """Return a warning if the search's winner cannot be trusted, or else an empty string."""
    best = None if winner is None else records[winner]
    if best is None:
        return "No candidate could be scored, so there is no winner. The search took the first."
    tested = [record for record in records if record and not record.tests["j"].reason]
    if not tested or not all(record.tests["j"].pvalue < 0.05 for record in tested):
        return ""
    if best.tests["j"].reason:
        return (
            "The J test rejects every candidate that it can test. The winner cannot be tested, "
            "which is no evidence that it is right."
        )
    return "The J test rejects every candidate that it can test, the winner among them."


def _estimates_and_tests(record: Record | None, names: list[str], level: float) -> pd.DataFrame:
    """Return one candidate's rows of the table. A candidate without a record gets NaN."""
    columns = ["estimate", "std_error", "lower", "upper"]
    if record is None:
        empty = pd.DataFrame(np.nan, names, [*columns, "first_stage_f", "j_statistic", "j_pvalue"])
        return empty.assign(converged=False)
    stages = record.diagnostics.first_stage_rows
    j = record.tests["j"]
    return (
        parameter_table(record, level)
        .reindex(names)[columns]
        .assign(
            first_stage_f=[
                stages[name]["f_statistic"] if name in stages else np.nan for name in names
            ],
            j_statistic=j.statistic if j.df else np.nan,
            j_pvalue=j.pvalue,
            converged=record.converged,
        )
    )


def _mean_parts(
    search: BaseEstimator, X: TableLike, y: TableLike | None, fit_params: dict[str, TableLike]
) -> pd.DataFrame:
    """Return each candidate's score parts, averaged over the folds.

    Unless the search used ``PartsScorer``, this runs the cross-validation again.
    """
    results = search.cv_results_
    candidates = candidates_of(search)
    if isinstance(search.cv, Iterator) and not isinstance(search.scoring, PartsScorer):
        raise ValueError(
            "The table needs the search's folds again, and its cv is a generator that is used up. "
            "Fit the search with a list of the folds, or with scoring=PartsScorer()."
        )
    if not isinstance(search.scoring, PartsScorer):
        grid = [{key: [value] for key, value in candidate.items()} for candidate in candidates]
        parts_search = GridSearchCV(
            search.estimator,
            grid,
            scoring=PartsScorer(),
            refit=False,
            cv=search.cv,
            n_jobs=search.n_jobs,
        )
        results = parts_search.fit(disposable(X, always=True), y, **fit_params).cv_results_
    return pd.DataFrame({part: results[f"mean_test_{part}"] for part in PARTS})


def _winner(search: BaseEstimator, parts: pd.DataFrame) -> int | None:
    """Return the index of the search's best candidate, or None if no score was usable."""
    if not (parts["score"] > -FAILURE / 1e4).any() and search.scoring in (None, PartsScorer()):
        return None
    if hasattr(search, "best_index_"):
        return None if np.isnan(getattr(search, "best_score_", 0.0)) else int(search.best_index_)
    # A search with several metrics and refit=False has no best_index_.
    return int(parts["score"].fillna(-np.inf).idxmax())
