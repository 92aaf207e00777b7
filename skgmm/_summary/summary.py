"""The summary of a fit."""

from __future__ import annotations

import html
import textwrap

import numpy as np
import pandas as pd

from skgmm._engine.record import Record
from skgmm._engine.wald import parameter_table, ratio_table
from skgmm._numerics.first_stage import FirstStage
from skgmm._numerics.results import outcome
from skgmm._storage import stored

from .render import WIDTH, Block, latex_escape, number

_FIRST_STAGE = {
    "f_statistic": "F",
    "partial_r2": "partial R2",
    "shea_r2": "Shea R2",
    "effective_f": "effective F",
    "cragg_donald": "Cragg-Donald",
    "kleibergen_paap": "Kleibergen-Paap",
}


@stored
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
        parts = [f"{self._title}\n{'=' * len(self._title)}"] if self._title else []
        parts += [block.text() for block in self._blocks]
        if self._notes:
            wrapper = textwrap.TextWrapper(WIDTH, "- ", "  ", break_on_hyphens=False)
            parts.append("\n".join(map(wrapper.fill, self._notes)))
        return "\n\n".join(parts)

    def to_html(self) -> str:
        """Return the report as an HTML fragment."""
        parts = [f"<strong>{html.escape(self._title)}</strong>"] if self._title else []
        parts += [block.html() for block in self._blocks]
        if self._notes:
            parts += ["<ul>", *(f"<li>{html.escape(note)}</li>" for note in self._notes), "</ul>"]
        # These classes keep MathJax from reading dollar signs in names as formulas.
        return f'<div class="skgmm tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'

    def to_latex(self) -> str:
        """Return the report as LaTeX, for a document that loads the booktabs package."""
        parts = [rf"\textbf{{{latex_escape(self._title)}}}"] if self._title else []
        parts += [block.latex() for block in self._blocks]
        parts += [rf"{{\footnotesize {latex_escape(note)}}}" for note in self._notes]
        return "\n\n\\smallskip\n".join(rf"\noindent {part}" for part in parts) + "\n"

    def to_frame(self) -> pd.DataFrame:
        """Return the table of estimates as numbers."""
        return self._frame.copy()

    __str__ = __repr__ = to_text
    _repr_html_ = to_html


def summarize(record: Record, level: float) -> Summary:
    table = parameter_table(record, level)
    letter = "z" if np.isinf(record.df_resid) else "t"
    limits = [f"[{50 - 50 * level:g}%", f"{50 + 50 * level:g}%]"]
    blocks = [
        Block([list(fact) for fact in record.facts.items()]),
        _ratio_block(table, ["", "estimate", "std. error", letter, "p-value", *limits]),
    ]
    if "lambda" in record.extras and record.tests["j"].df:
        lam, errors = record.extras["lambda"], record.extras["lambda_errors"]
        header = ["Multipliers", "lambda", "std. error", "z", "p-value"]
        blocks.append(_ratio_block(ratio_table(lam, errors, record.moment_names, np.inf), header))
    diagnostics = record.diagnostics
    tests = [*record.tests.values(), *filter(None, [diagnostics.sargan]), *diagnostics.tests]
    blocks.append(Block([[test.name, outcome(test)] for test in tests]))
    notes = list(record.notes)
    if stages := record.diagnostics.first_stages:
        blocks.append(_first_stage_block(stages))
        notes += [note for stage in stages for note in stage.notes()]
    return Summary(f"{record.recipe.owner}: {record.label}", blocks, notes, table)


def _ratio_block(table: pd.DataFrame, header: list[str]) -> Block:
    rows = []
    for name, estimate, error, ratio, pvalue, *limits in table.itertuples():
        tests = [f"{ratio:.2f}", f"{pvalue:.4f}"] if np.isfinite(ratio) else ["n/a", "n/a"]
        cells = [number(error), *tests, *map(number, limits)]
        if error == 0:
            cells = ["fixed"] + [""] * (len(cells) - 1)
        rows.append([name, number(estimate), *cells])
    return Block(rows, header)


def _first_stage_block(stages: list[FirstStage]) -> Block:
    # With one endogenous column, Shea's R2 and the rank statistics repeat the others.
    several = any(len(stage.names) > 1 for stage in stages)
    hidden = ("effective_f",) if several else ("shea_r2", "cragg_donald", "kleibergen_paap")
    keys = [key for key in _FIRST_STAGE if key not in hidden]
    rows = [
        [name, *(number(row[key], 4 if "r2" in key else 2) for key in keys)]
        for stage in stages
        for name, row in stage.rows().items()
    ]
    return Block(rows, ["First stage", *(_FIRST_STAGE[key] for key in keys)])
