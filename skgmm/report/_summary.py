"""Summaries of one fit, and comparisons of several."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._input.options import check_integer, positions_of
from .._input.unwrap import unwrap
from ..inference._wald import ratio_table
from ._render import WIDTH, Block, latex_escape, number

_FIRST_STAGE = {
    "f_statistic": "F",
    "partial_r2": "partial R2",
    "shea_r2": "Shea R2",
    "effective_f": "effective F",
    "cragg_donald": "Cragg-Donald",
    "kleibergen_paap": "Kleibergen-Paap",
}


class Summary:
    """A report, from an estimator's ``summary`` or from :func:`compare`.

    It prints as text and shows as HTML in a notebook.

    Examples
    --------
    >>> from skgmm import IVRegressor
    >>> from skgmm.datasets import load_mroz
    >>> iv = IVRegressor(formula="lwage ~ [educ ~ fatheduc]").fit(load_mroz().dropna())
    >>> iv.summary().to_frame().columns.tolist()
    ['estimate', 'std_error', 'statistic', 'pvalue', 'lower', 'upper']
    """

    def __init__(
        self, title: str, blocks: list[Block], notes: list[str], frame: pd.DataFrame
    ) -> None:
        self._title, self._blocks, self._notes, self._frame = title, blocks, notes, frame

    def to_text(self) -> str:
        """Return the report as plain text."""
        parts = [f"{self._title}\n{'=' * len(self._title)}" * bool(self._title)]
        parts += [block.text() for block in self._blocks]
        wrap = textwrap.TextWrapper(
            WIDTH, "- ", "  ", break_long_words=False, break_on_hyphens=False
        )
        parts.append("\n".join(map(wrap.fill, self._notes)))
        return "\n\n".join(filter(None, parts))

    def to_html(self) -> str:
        """Return the report as an HTML fragment."""
        title = f"<strong>{html.escape(self._title)}</strong>" * bool(self._title)
        notes = "".join(f"<li>{html.escape(note)}</li>" for note in self._notes)
        body = "".join(block.html() for block in self._blocks) + f"<ul>{notes}</ul>" * bool(notes)
        # These classes keep MathJax from reading dollar signs in names as formulas.
        return f'<div class="skgmm tex2jax_ignore mathjax_ignore">{title}{body}</div>'

    def to_latex(self) -> str:
        """Return the report as LaTeX, for a document that loads the booktabs package."""
        parts = [rf"\textbf{{{latex_escape(self._title)}}}" * bool(self._title)]
        parts += [block.latex() for block in self._blocks]
        parts += [rf"{{\footnotesize {latex_escape(note)}}}" for note in self._notes]
        return "\n\n\\smallskip\n".join(rf"\noindent {part}" for part in parts if part) + "\n"

    def to_frame(self) -> pd.DataFrame:
        """Return the table of estimates as numbers."""
        return self._frame.copy()

    __str__ = __repr__ = to_text
    _repr_html_ = to_html


def _ratio_block(table: pd.DataFrame, header: list[str]) -> Block:
    rows = []
    for name, estimate, error, ratio, pvalue, *limits in table.itertuples():
        tests = ["fixed", "", ""] if error == 0 else [number(error), "n/a", "n/a"]
        if np.isfinite(ratio):
            tests[1:] = f"{ratio:.2f}", f"{pvalue:.4f}"
        rows.append([name, number(estimate), *tests, *(number(x) * (error != 0) for x in limits)])
    return Block(rows, header)


def summarize(estimator: Any, level: float) -> Summary:
    result, table = estimator._result, estimator._table(level)
    letter = "z" if np.isinf(result.df_resid) else "t"
    header = [
        "",
        "estimate",
        "std. error",
        letter,
        "p-value",
        f"[{50 - 50 * level:g}%",
        f"{50 + 50 * level:g}%]",
    ]
    blocks = [Block([list(fact) for fact in result.facts]), _ratio_block(table, header)]
    if "lambda" in result.extras and result.tests["j"].df:
        lambdas = ratio_table(
            result.extras["lambda"], result.extras["lambda_errors"], result.moment_names, np.inf
        )
        blocks.append(
            _ratio_block(lambdas, ["Multipliers", "lambda", "std. error", "z", "p-value"])
        )
    blocks.append(
        Block(
            [
                [test.name, test._outcome()]
                for test in [*result.tests.values(), *result.diagnostics.tests]
            ]
        )
    )
    if stages := result.diagnostics.first_stage_rows:
        # With one endogenous column, Shea's R2 and the rank statistics repeat the others.
        single = all(
            row["kleibergen_paap"] == row["f_statistic"] or np.isfinite(row["effective_f"])
            for row in stages.values()
        )
        hidden = ("shea_r2", "cragg_donald", "kleibergen_paap") if single else ("effective_f",)
        keys = [key for key in _FIRST_STAGE if key not in hidden]
        rows = [
            [name, *(number(row[key], 4 if "r2" in key else 2) for key in keys)]
            for name, row in stages.items()
        ]
        blocks.append(Block(rows, ["First stage", *(_FIRST_STAGE[key] for key in keys)]))
    remarks = [note for stage in result.diagnostics.first_stages or [] for note in stage.notes()]
    notes = result.notes + remarks
    return Summary(f"{type(estimator).__name__}: {result.label}", blocks, notes, table)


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
    tables = {title: estimator._table() for title, estimator in estimators.items()}
    known = list(dict.fromkeys(name for table in tables.values() for name in table.index))
    names = (
        known
        if parameters is None
        else [known[j] for j in positions_of(parameters, known, "parameter")]
    )
    rows, numbers = [], {}
    for name in names:
        found = [table.loc[name] if name in table.index else None for table in tables.values()]
        marks = [
            "*" * sum(row["pvalue"] < p for p in (0.1, 0.05, 0.01))
            if stars and row is not None
            else ""
            for row in found
        ]
        rows.append(
            [
                name,
                *(
                    "" if row is None else number(row["estimate"], digits) + mark
                    for row, mark in zip(found, marks, strict=True)
                ),
            ]
        )
        rows.append(
            ["", *("" if row is None else f"({number(row['std_error'], digits)})" for row in found)]
        )
        for key in ("estimate", "std_error", "pvalue"):
            numbers[name, key] = [np.nan if row is None else row[key] for row in found]
    n_parameter_rows, results = len(rows), [estimator._result for estimator in estimators.values()]
    for label, (pattern, values) in _footer(results).items():
        if np.isfinite(values).any():
            rows.append(
                [label, *("" if np.isnan(value) else pattern.format(value) for value in values)]
            )
            numbers[label, "value"] = values
    notes = ["Standard errors in parentheses." + " * p < 0.1, ** p < 0.05, *** p < 0.01." * stars]
    titles: dict[str, list[str]] = {}
    for title, estimator in estimators.items():
        titles.setdefault(_details(estimator), []).append(title)
    notes += [f"{', '.join(group)}: {details}." for details, group in titles.items()]
    frame = pd.DataFrame(
        list(numbers.values()), pd.MultiIndex.from_tuples(numbers), list(estimators)
    )
    return Summary("", [Block(rows, ["", *estimators], n_parameter_rows)], notes, frame)


def _details(estimator: Any) -> str:
    result, facts = estimator._result, dict(estimator._result.facts)
    parts = [result.label, facts["Covariance"], facts.get("Std. errors")]
    parts += ["did NOT converge" * (not estimator.converged_), "on a bound" * bool(result.active)]
    return "; ".join(filter(None, parts))


def _footer(results: list[Any]) -> dict[str, tuple[str, list[float]]]:
    """Return the format and the values of each statistic below the estimates."""
    tests = [result.tests["j"] for result in results]
    stages = [result.diagnostics.first_stage_rows.values() for result in results]
    footer: dict[str, tuple[str, list[float]]] = {
        **{
            unit: (
                "{:,.0f}",
                [result.n if unit in dict(result.facts) else np.nan for result in results],
            )
            for unit in ("Observations", "Entities")
        },
        "Moments": ("{:.0f}", [len(result.mean) for result in results]),
        "J statistic": ("{:.3f}", [test.statistic if test.df else np.nan for test in tests]),
        "J p-value": ("{:.3f}", [test.pvalue for test in tests]),
        "Kleibergen-Paap F": (
            "{:.2f}",
            [min((row["kleibergen_paap"] for row in rows), default=np.nan) for rows in stages],
        ),
    }
    extra = [{test.name: test.pvalue for test in result.diagnostics.tests} for result in results]
    for name in dict.fromkeys(name for found in extra for name in found):
        footer[f"{name} p-value"] = ("{:.3f}", [found.get(name, np.nan) for found in extra])
    return footer
