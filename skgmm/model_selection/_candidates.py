"""What every candidate of a search would have found."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.exceptions import FitFailedWarning, NotFittedError
from sklearn.model_selection import GridSearchCV

from skgmm._data.options import check_level, positions_of
from skgmm._engine.record import Record
from skgmm._engine.wald import parameter_table
from skgmm._numerics.parallel import run_jobs
from skgmm._numerics.progress import progress_bar
from skgmm.estimators._unwrap import record_of

from ._parts import PARTS, PartsScorer


def candidate_table(
    search: Any,
    X: Any,
    y: Any = None,
    *,
    parameters: Any = None,
    level: float = 0.95,
    **fit_params: Any,
) -> pd.DataFrame:
    """Fit each candidate of a search to all the rows, and tabulate what it finds.

    Standard errors after a search ignore the search, so report this beside the winner.
    :class:`~skgmm.report.SpecificationDisplay` draws it.

    Parameters
    ----------
    search : fitted GridSearchCV or RandomizedSearchCV
        Over an estimator of this library, or a Pipeline that ends in one.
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
        that cannot be fitted has NaN, and a warning says why.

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
    if not hasattr(search, "cv_results_"):
        raise NotFittedError("candidate_table takes a search that has been fitted.")
    check_level(level)
    candidates = search.cv_results_["params"]
    labels = _labels(candidates)
    own_params = {key: value for key, value in fit_params.items() if key != "groups"}
    jobs = [(search.estimator, candidate, X, y, own_params) for candidate in candidates]
    refits = run_jobs(_refit, jobs, search.n_jobs)
    fits = list(progress_bar("refitting the candidates", refits, len(candidates)))
    for label, fit in zip(labels, fits, strict=True):
        if isinstance(fit, str):
            warnings.warn(f"The candidate {label} failed: {fit}", FitFailedWarning, stacklevel=2)
    records = [fit for fit in fits if isinstance(fit, Record)]
    if not records:
        raise ValueError("No candidate could be fitted to these data. The warnings say why.")
    names = _chosen(parameters, records)
    parts = _mean_parts(search, X, y, fit_params)
    winner = _winner(search, parts)
    tables = [_findings(fit, names, level).assign(**parts.iloc[k]) for k, fit in enumerate(fits)]
    table = pd.concat(tables, keys=labels, names=["candidate", "parameter"])
    table.insert(0, "winner", np.repeat(np.arange(len(fits)) == winner, len(names)))
    return table


def _refit(
    estimator: Any, candidate: dict[str, Any], X: Any, y: Any, fit_params: dict[str, Any]
) -> Record | str:
    try:
        configured = clone(estimator).set_params(**clone(candidate, safe=False))
        return record_of(configured.fit(X, y, **fit_params))
    except ValueError as error:
        return str(error)


def _labels(candidates: list[dict[str, Any]]) -> list[str]:
    """Name each candidate by its settings, without the prefixes that are not needed."""
    keys = {key for candidate in candidates for key in candidate}
    endings = [key.rpartition("__")[2] for key in keys]

    def short(key: str) -> str:
        ending = key.rpartition("__")[2]
        return ending if endings.count(ending) == 1 else key

    def text(value: Any) -> str:
        if isinstance(value, list | np.ndarray | pd.Index):
            return ", ".join(map(text, value)) or "none"
        return " ".join(str(getattr(value, "__name__", value)).split())

    labels = ["; ".join(f"{short(k)}={text(v)}" for k, v in c.items()) for c in candidates]
    return [
        f"{label} (#{k})" if labels.count(label) > 1 else label for k, label in enumerate(labels)
    ]


def _chosen(parameters: Any, records: list[Record]) -> list[str]:
    every = list(dict.fromkeys(name for record in records for name in record.names))
    if parameters is not None:
        return [every[j] for j in positions_of(parameters, every, "parameter")]
    endogenous = {name for record in records for name in record.diagnostics.first_stage_rows}
    return [name for name in every if name in endogenous] or every


def _findings(fit: Record | str, names: list[str], level: float) -> pd.DataFrame:
    columns = ["estimate", "std_error", "lower", "upper"]
    if isinstance(fit, str):
        empty = pd.DataFrame(np.nan, names, [*columns, "first_stage_f", "j_statistic", "j_pvalue"])
        return empty.assign(converged=False)
    stages = fit.diagnostics.first_stage_rows
    j = fit.tests["j"]
    return (
        parameter_table(fit, level)
        .reindex(names)[columns]
        .assign(
            first_stage_f=[
                stages[name]["f_statistic"] if name in stages else np.nan for name in names
            ],
            j_statistic=j.statistic if j.df else np.nan,
            j_pvalue=j.pvalue,
            converged=fit.converged,
        )
    )


def _mean_parts(search: Any, X: Any, y: Any, fit_params: dict[str, Any]) -> pd.DataFrame:
    results = search.cv_results_
    if not isinstance(search.scoring, PartsScorer):
        grid = [{key: [value] for key, value in c.items()} for c in results["params"]]
        again = GridSearchCV(
            search.estimator,
            grid,
            scoring=PartsScorer(),
            refit=False,
            cv=search.cv,
            n_jobs=search.n_jobs,
        )
        results = again.fit(X, y, **fit_params).cv_results_
    return pd.DataFrame({part: results[f"mean_test_{part}"] for part in PARTS})


def _winner(search: Any, parts: pd.DataFrame) -> int:
    """Return the search's own pick. One with several metrics and no refit has made none."""
    return int(search.best_index_ if hasattr(search, "best_index_") else parts["score"].idxmax())
