"""A confidence set that allows for a search over candidates."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import FitFailedWarning, NotFittedError

from skgmm._data.containers import disposable
from skgmm._data.options import check_level, listing, positions_of
from skgmm._engine.record import Record
from skgmm._engine.size import j_cautions, parameter_cautions, warn_of_size
from skgmm._engine.wald import parameter_table
from skgmm._numerics.parallel import run_jobs
from skgmm._numerics.progress import progress_bar
from skgmm._typing import Keys, TableLike
from skgmm.estimators._unwrap import record_of
from skgmm.exceptions import DataWarning, ModelWarning

from ._sets import ConfidenceSet, merged

# The share of the error rate that goes to the J tests. The intervals get the rest.
J_SHARE = 0.2


def search_set(
    search: BaseEstimator,
    X: TableLike,
    y: TableLike | None = None,
    *,
    parameter: Keys = None,
    level: float = 0.95,
    **fit_params: TableLike,
) -> ConfidenceSet:
    """Return a confidence set that is valid if any one candidate of a search is well specified.

    The interval of the best candidate ignores the search, and its coverage can be far too low. At
    ``level=0.95``, this set is the union of the 96% intervals of all the candidates that the J test
    does not reject at 1% (Kang, Lee, Cai and Small 2022). A correct candidate passes the J test 99%
    of the time and covers 96% of the time, so the union covers at least 95% of the time. A
    candidate without a J test, such as an exactly identified one, is always included.

    Parameters
    ----------
    search : fitted search
        Any scikit-learn search over an estimator of this library, or a Pipeline that ends in one.
        In a small sample, give that estimator ``calibrated=True``.
    X : array-like or data frame
        The rows that the search was fitted to.
    y : array-like, optional
        The outcome, if the search's ``fit`` had one.
    parameter : str, optional
        The coefficient. It is needed unless there is just one endogenous column.
    level : float, default=0.95
        The confidence level. A fifth of ``1 - level`` goes to the J tests.
    **fit_params
        What else the search's ``fit`` was given, such as ``sample_weight``.

    Returns
    -------
    ConfidenceSet
        Several intervals if the candidates disagree, and empty if all of them are rejected.

    Examples
    --------
    >>> from sklearn.model_selection import GridSearchCV
    >>> from skgmm import IVRegressor
    >>> from skgmm.datasets import make_linear_iv
    >>> from skgmm.inference import search_set
    >>> X, y = make_linear_iv(2000, coef=1.0, invalid=[0, 0, 0.3], random_state=0)
    >>> grid = {"instruments": [["z0", "z1"], ["z0", "z2"], ["z1", "z2"]]}
    >>> search = GridSearchCV(IVRegressor(endogenous="x", exogenous=[]), grid).fit(X, y)
    >>> 1.0 in search_set(search, X, y)
    True
    """
    check_level(level)
    records = refit_candidates(search, X, y, fit_params)[1]
    names = coefficients_of(parameter, records)
    if len(names) != 1:
        raise ValueError(f"A set is for one coefficient. Pass parameter=, one of {listing(names)}.")
    if caution := describe_unlike_equations(search, records):
        warnings.warn(caution, ModelWarning, stacklevel=2)
    return union_set(records, names[0], level)


def candidates_of(search: BaseEstimator) -> list[dict[str, Any]]:
    """Return the parameter settings of each candidate. Raise if the search does not list them."""
    if hasattr(search, "max_invalid"):
        raise ValueError(
            "An InstrumentSearch has its own interval and table: conf_int(), summary()."
        )
    if not hasattr(search, "cv_results_"):
        raise NotFittedError("This takes a scikit-learn search that has been fitted.")
    if "params" in search.cv_results_:
        return list(search.cv_results_["params"])
    if hasattr(search, "trials_"):  # Optuna's search, whose results are of its complete trials
        return [dict(trial.params) for trial in search.trials_]
    raise ValueError(
        f"This {type(search).__name__} does not list its candidates in cv_results_['params']. Fit "
        "a GridSearchCV over the same candidates."
    )


def refit_candidates(
    search: BaseEstimator, X: TableLike, y: TableLike | None, fit_params: dict[str, Any]
) -> tuple[list[str], list[Record | None]]:
    """Refit each candidate on all rows. Return the labels and the records (None if it failed)."""
    candidates = candidates_of(search)
    labels = _labels(candidates)
    estimator_params = {key: value for key, value in fit_params.items() if key != "groups"}
    jobs = [(search.estimator, candidate, X, y, estimator_params) for candidate in candidates]
    refits = run_jobs(_refit, jobs, getattr(search, "n_jobs", None))
    fits = list(progress_bar("refitting the candidates", refits, len(candidates)))
    for label, fit in zip(labels, fits, strict=True):
        if isinstance(fit, str):
            warnings.warn(f"The candidate {label} failed: {fit}", FitFailedWarning, stacklevel=3)
    records = [None if isinstance(fit, str) else fit for fit in fits]
    if not any(records):
        raise ValueError(f"No candidate could be fitted to these data. The first: {fits[0]}")
    if hasattr(search, "best_estimator_") and not _reproduces_best(search, records):
        warnings.warn(
            "These data do not reproduce the search's best_estimator_. Pass the same X, y and "
            "sample_weight as to the search. If a step is random, give it a random_state.",
            DataWarning,
            stacklevel=3,
        )
    halves_rows = hasattr(search, "n_resources_") and search.resource == "n_samples"
    if halves_rows and any(record and record.labels.order for record in records):
        warnings.warn(
            "A halving search scores random subsets of the rows, which hides the dependence in a "
            "series. Its winner may have far too short a bandwidth. Use GridSearchCV.",
            ModelWarning,
            stacklevel=3,
        )
    return labels, records


def describe_unlike_equations(search: BaseEstimator, fits: list[Record | None]) -> str:
    """Return a warning if the score has compared different equations, or else an empty string.

    The score can compare instruments, controls, and the roles of a column. It cannot judge an
    endogenous term that some candidate lacks altogether, since more terms are always less precise.
    """
    scoring = getattr(search, "scoring", None)
    if scoring is not None and getattr(scoring, "_compares_equations", True):
        return ""
    records = [record for record in fits if record]
    structural: list[str] = []
    for record in records:
        stages = record.diagnostics.first_stages or []
        structural += [name for stage in stages for name in stage.names]
        if not stages and not record.diagnostics.equations:  # moments with no roles for columns
            structural += record.names
    named = set().union(*(record.names for record in records))
    shared = named.intersection(*(record.names for record in records))
    if len(outcomes := {", ".join(record.outcomes) for record in records} - {""}) > 1:
        return (
            f"The candidates' equations differ in their outcomes, {listing(sorted(outcomes))}. No "
            "score can compare those, and a coefficient means something else in each."
        )
    if not (extra := [name for name in dict.fromkeys(structural) if name in named - shared]):
        return ""
    return (
        f"The candidates' equations differ: only some have {listing(extra)}. The score cannot "
        "compare equations, and prefers too few terms even where the others are clearly needed. "
        "Search with scoring=skgmm.model_selection.ProjectedErrorScorer(columns, expand=True), "
        "where columns lists the instruments and any controls in those terms, and pass y to fit. A "
        "coefficient may also mean something else in each equation."
    )


def _reproduces_best(search: BaseEstimator, records: list[Record | None]) -> bool:
    """Return whether any refitted candidate has the estimates of ``best_estimator_``."""
    best = record_of(search.best_estimator_)
    tolerance = 1e-3 * np.nan_to_num(best.cov.std_errors) + 1e-9 * np.abs(best.theta)
    return any(
        record.names == best.names and (np.abs(record.theta - best.theta) <= tolerance).all()
        for record in filter(None, records)
    )


def _refit(
    estimator: BaseEstimator,
    candidate: dict[str, Any],
    X: TableLike,
    y: TableLike | None,
    fit_params: dict[str, Any],
) -> Record | str:
    """Return the record of one candidate's fit, or the error message if the fit failed."""
    try:
        configured = clone(estimator).set_params(**clone(candidate, safe=False))
        return record_of(configured.fit(disposable(X, always=True), y, **fit_params))
    except Exception as error:  # the search itself survives any error of one candidate
        return str(error) or type(error).__name__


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


def coefficients_of(parameters: Keys, fits: list[Record | None]) -> list[str]:
    """Return the requested parameter names; by default the endogenous ones, or all if none is."""
    records = [record for record in fits if record]
    all_names = list(dict.fromkeys(name for record in records for name in record.names))
    if parameters is not None:
        return [all_names[j] for j in positions_of(parameters, all_names, "parameter")]
    stages = [stage for record in records for stage in record.diagnostics.first_stages or []]
    endogenous = {name for stage in stages for name in stage.names}
    return [name for name in all_names if name in endogenous] or all_names


def passes(record: Record | None, level: float) -> bool:
    """Tell whether a candidate counts towards the set: it converged, and J does not reject it."""
    if record is None or not record.converged:
        return False
    return not record.tests["j"].pvalue <= J_SHARE * (1 - level)


def union_set(records: list[Record | None], name: str, level: float) -> ConfidenceSet:
    """Return the union of the Wald intervals for ``name`` of the candidates that pass."""
    intervals = []
    cautions = []
    for record in records:
        if record is None or name not in record.names:
            continue
        cautions += parameter_cautions(record, np.array(record.names) == name) + j_cautions(record)
        if passes(record, level):
            row = parameter_table(record, 1 - (1 - J_SHARE) * (1 - level)).loc[name]
            limits = (
                np.nan_to_num(row["lower"], nan=-np.inf),
                np.nan_to_num(row["upper"], nan=np.inf),
            )
            intervals.append(limits)
    warn_of_size([f"For some candidates: {caution}" for caution in cautions[:1]], stacklevel=4)
    return ConfidenceSet(name, "post-search", level, merged(intervals))
