"""Several fits side by side."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._input.options import check_integer, positions_of
from .._input.unwrap import unwrap
from ._render import Block, number
from ._summary import Summary

_FORMATS = {
    "Observations": ",.0f",
    "Entities": ",.0f",
    "Moments": ".0f",
    "Kleibergen-Paap F": ".2f",
}


def compare(
    fits: Mapping[str, Any],
    *,
    parameters: Sequence[str] | None = None,
    digits: int = 4,
    stars: bool = False,
) -> Summary:
    """Put fits side by side.

    Parameters
    ----------
    fits : dict
        From column titles to fitted estimators, Pipelines or searches.
    parameters : list of str, optional
        The rows to show; by default all.
    digits : int, default=4
        Decimals, with more for small numbers.
    stars : bool, default=False
        Mark p-values below 0.1, 0.05 and 0.01.

    Returns
    -------
    Summary
        Its frame has a column per fit, and a row per parameter and statistic.

    Examples
    --------
    >>> from skgmm import IVRegressor, compare
    >>> from skgmm.datasets import load_mroz
    >>> data = load_mroz().dropna()
    >>> formulas = {"OLS": "lwage ~ educ", "IV": "lwage ~ [educ ~ fatheduc]"}
    >>> table = compare({name: IVRegressor(formula=f).fit(data) for name, f in formulas.items()})
    >>> table.to_frame().loc["educ", "estimate"].round(3).to_dict()
    {'OLS': 0.109, 'IV': 0.059}
    """
    if not isinstance(fits, Mapping) or not fits:
        raise ValueError("fits must be a dict from titles to fitted estimators.")
    check_integer("digits", digits, 1)
    estimators = {str(title): unwrap(fit)[0] for title, fit in fits.items()}
    tables = aligned_tables(estimators, parameters)
    rows, numbers = [], {}
    for name in next(iter(tables.values())).index:
        found = [table.loc[name] for table in tables.values()]
        estimates, errors = zip(*(_cells(row, digits, stars) for row in found), strict=True)
        rows += [[name, *estimates], ["", *errors]]
        for key in ("estimate", "std_error", "pvalue"):
            numbers[name, key] = [row[key] for row in found]
    n_parameter_rows = len(rows)
    footer = pd.DataFrame([_statistics(estimator._result) for estimator in estimators.values()])
    for label, values in footer.dropna(axis=1, how="all").items():
        pattern = _FORMATS.get(label, ".3f")
        rows.append([label, *("" if np.isnan(x) else format(x, pattern) for x in values)])
        numbers[label, "value"] = values.tolist()
    frame = pd.DataFrame(list(numbers.values()), pd.MultiIndex.from_tuples(numbers), list(tables))
    block = Block(rows, ["", *estimators], n_parameter_rows)
    return Summary("", [block], _notes(estimators, stars), frame)


def aligned_tables(
    estimators: dict[str, Any], parameters: Any, level: float = 0.95
) -> dict[str, pd.DataFrame]:
    """Return each fit's table with the same rows: the chosen parameters, or those of any fit."""
    tables = {title: estimator._table(level) for title, estimator in estimators.items()}
    names = list(dict.fromkeys(name for table in tables.values() for name in table.index))
    if parameters is not None:
        names = [names[j] for j in positions_of(parameters, names, "parameter")]
    return {title: table.reindex(names) for title, table in tables.items()}


def _cells(row: pd.Series, digits: int, stars: bool) -> tuple[str, str]:
    if np.isnan(row["estimate"]):
        return "", ""
    marks = "*" * sum(row["pvalue"] < level for level in (0.1, 0.05, 0.01)) if stars else ""
    error = "fixed" if row["std_error"] == 0 else number(row["std_error"], digits)
    return number(row["estimate"], digits) + marks, f"({error})"


def _statistics(result: Any) -> dict[str, float]:
    """Return what stands below the estimates, with NaN for what does not apply."""
    test, stages = result.tests["j"], result.diagnostics.first_stage_rows.values()
    return {
        **{
            unit: result.n if unit in result.facts else np.nan
            for unit in ("Observations", "Entities")
        },
        "Moments": len(result.mean),
        "J statistic": test.statistic if test.df else np.nan,
        "J p-value": test.pvalue,
        "Kleibergen-Paap F": min((row["kleibergen_paap"] for row in stages), default=np.nan),
        **{f"{other.name} p-value": other.pvalue for other in result.diagnostics.tests},
    }


def _notes(estimators: dict[str, Any], stars: bool) -> list[str]:
    titles: dict[str, list[str]] = {}
    for title, estimator in estimators.items():
        result = estimator._result
        parts = [result.label, result.facts["Covariance"], result.facts.get("Std. errors")]
        if not estimator.converged_:
            parts.append("did NOT converge")
        if result.active:
            parts.append("on a bound")
        titles.setdefault("; ".join(filter(None, parts)), []).append(title)
    legend = " * p < 0.1, ** p < 0.05, *** p < 0.01." if stars else ""
    described = [f"{', '.join(group)}: {details}." for details, group in titles.items()]
    return [f"Standard errors in parentheses.{legend}", *described]
