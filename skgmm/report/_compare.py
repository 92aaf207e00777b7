"""Several fits side by side."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from skgmm._data.options import check_integer, positions_of
from skgmm._engine.advice import first_stage_notes
from skgmm._engine.record import Record
from skgmm._engine.size import summary_cautions
from skgmm._engine.wald import parameter_table
from skgmm._summary.render import Block, estimate_cells
from skgmm._summary.summary import Summary
from skgmm._typing import Keys
from skgmm.estimators._unwrap import record_of

_FORMATS = {
    "Observations": ",.0f",
    "Entities": ",.0f",
    "Moments": ".0f",
    "Kleibergen-Paap F": ".2f",
}


def compare(
    fits: Mapping[str, BaseEstimator],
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
    records = {str(title): record_of(fit) for title, fit in fits.items()}
    tables = aligned_tables(records, parameters)
    columns = [_cells(table, digits, stars) for table in tables.values()]
    names = next(iter(tables.values())).index
    # Each parameter has two rows: the estimate, and an untitled one for the standard error.
    row_titles = [row_title for name in names for row_title in (name, "")]
    rows = [list(row) for row in zip(row_titles, *columns, strict=True)]
    numbers = {
        (name, key): [table.loc[name, key] for table in tables.values()]
        for name in names
        for key in ("estimate", "std_error", "pvalue")
    }
    n_parameter_rows = len(rows)
    footer = pd.DataFrame([_statistics(record) for record in records.values()])
    for row_title, values in footer.dropna(axis=1, how="all").items():
        pattern = _FORMATS.get(row_title, ".3f")
        rows.append([row_title, *("" if np.isnan(x) else format(x, pattern) for x in values)])
        numbers[row_title, "value"] = values.tolist()
    frame = pd.DataFrame(list(numbers.values()), pd.MultiIndex.from_tuples(numbers), list(tables))
    block = Block(rows, ["", *records], n_parameter_rows)
    return Summary("", [block], _notes(records, stars), frame)


def aligned_tables(
    records: dict[str, Record], parameters: Keys, level: float = 0.95
) -> dict[str, pd.DataFrame]:
    """Return each fit's table, reindexed to ``parameters`` or else to those of all the fits."""
    tables = {title: parameter_table(record, level) for title, record in records.items()}
    names = list(dict.fromkeys(name for table in tables.values() for name in table.index))
    if parameters is not None:
        names = [names[j] for j in positions_of(parameters, names, "parameter")]
    return {title: table.reindex(names) for title, table in tables.items()}


def _cells(table: pd.DataFrame, digits: int, stars: bool) -> list[str]:
    """Return a fit's column: each estimate, and below it its standard error."""
    texts = estimate_cells(table, ["estimate", "std_error"], digits)
    cells = []
    for (_, row), (estimate, error) in zip(table.iterrows(), texts, strict=True):
        if np.isnan(row["estimate"]):
            cells += ["", ""]
            continue
        marks = "*" * sum(row["pvalue"] < level for level in (0.1, 0.05, 0.01)) if stars else ""
        cells += [estimate + marks, "(fixed)" if row["std_error"] == 0 else f"({error})"]
    return cells


def _statistics(record: Record) -> dict[str, float]:
    """Return the statistics for the table's footer, with NaN for those that do not apply."""
    stages = record.diagnostics.first_stage_rows.values()
    equations = record.diagnostics.equations
    tests = {}
    for key in ("j", "lr", "lm"):
        test = record.tests.get(key)
        tests[f"{key.upper()} statistic"] = test.statistic if test and test.df else np.nan
        tests[f"{key.upper()} p-value"] = test.pvalue if test else np.nan
    return {
        "Observations": np.nan if record.counts_entities else record.n,
        "Entities": record.n if record.counts_entities else np.nan,
        "R2": equations[0].statistics(False)["r2"] if len(equations) == 1 else np.nan,
        "Moments": record.n_moments,
        **tests,
        "Kleibergen-Paap F": min((row["kleibergen_paap"] for row in stages), default=np.nan),
        **{f"{other.name} p-value": other.pvalue for other in record.diagnostics.tests},
    }


def _notes(records: dict[str, Record], stars: bool) -> list[str]:
    """Return the notes below the table. Fits that share a note are listed together."""
    titles_by_details: dict[str, list[str]] = {}
    for title, record in records.items():
        method = "" if title == record.label else record.label
        parts = [method, record.facts["Covariance"], record.facts.get("Std. errors")]
        parts.append(record.facts.get("Calibrated"))
        j = record.tests["j"]
        if np.isfinite(j.denominator_df):
            parts.append(f"J is {j.distribution}, of which summary() prints the F")
        if not record.converged:
            parts.append("did NOT converge")
        if record.active:
            parts.append("on a bound")
        titles_by_details.setdefault("; ".join(filter(None, parts)), []).append(title)
    legend = " * p < 0.1, ** p < 0.05, *** p < 0.01." if stars else ""
    described = [f"{', '.join(group)}: {details}." for details, group in titles_by_details.items()]
    # Any table of estimates or stars must also show the cautions that apply to them.
    titles_by_caution: dict[str, list[str]] = {}
    for title, record in records.items():
        for caution in [*record.cautions, *summary_cautions(record), *first_stage_notes(record)]:
            titles_by_caution.setdefault(caution, []).append(title)
    cautions = [f"{', '.join(group)}: {caution}" for caution, group in titles_by_caution.items()]
    return [f"Standard errors in parentheses.{legend}", *described, *cautions]
