"""Roles from a formula such as "y ~ a + C(b) + [x ~ z1 + z2]"."""

from __future__ import annotations

import re
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._core.limits import check_allocation, check_width
from .._input.convert import as_numbers, refuse_numbers_as_text
from .._input.options import listing
from .._input.sample import Ref, Sample, refs
from .._input.table import Table
from ._base import refuse_z, require_y
from ._roles import Roles

SOURCE = "the formula"
_ADVICE = "Sweep the factor out with absorb=, or merge its levels."


def _split(formula: str) -> tuple[str, str, str, str]:
    """Return the outcome, the exogenous terms, the endogenous terms and the instruments."""
    # Blank out quoted and parenthesised text, so that only top-level marks are seen.
    masked = re.sub(r"`[^`]*`|'[^']*'|\"[^\"]*\"", lambda m: "_" * len(m.group()), formula)
    while (
        inner := re.sub(r"\([^()]*\)|\{[^{}]*\}", lambda m: "_" * len(m.group()), masked)
    ) != masked:
        masked = inner
    if "|" in masked:
        raise ValueError(
            f"Cannot read the '|' in {formula!r}. Instruments go in brackets, "
            "'y ~ w + [x ~ z]', and fixed effects in absorb=."
        )
    found = re.fullmatch(
        r"(?:([^~\[\]]*)~)?([^~\[\]]*?)(?:(?:\+|(?<=~)|^)\s*\[([^~\[\]]+)~([^~\[\]]+)\]\s*([-+][^~\[\]]*)?)?\s*",
        masked,
    )
    if found is None:
        raise ValueError(
            f"Cannot read the formula {formula!r}. It must look like "
            "'y ~ controls + [endogenous ~ instruments]', with at most one bracket."
        )
    left, before, endogenous, instruments, after = (
        formula[slice(*found.span(k))].strip() for k in range(1, 6)
    )
    return left, f"{before or '1'} {after}", endogenous, instruments


class FormulaRoles(Roles):
    """Roles whose columns formulaic computes. The encoding learnt first is used ever after."""

    def __init__(self, formula: Any, sample: Sample, outcomes: list[Ref], intercept: bool) -> None:
        formulaic = _import_formulaic()
        if not isinstance(formula, str):
            raise ValueError(f"formula must be a string; got {formula!r}.")
        refuse_z(sample, "a formula")
        left, exogenous, endogenous, instruments = _split(formula)
        try:
            parts = [formulaic.Formula(text) for text in (f"0 + {left or 0}", exogenous)]
            parts += [formulaic.Formula(f"0 + {text or 0}") for text in (endogenous, instruments)]
        except formulaic.errors.FormulaicError as error:
            raise ValueError(f"Cannot read the formula {formula!r}: {error}") from error
        outcome, controls, inner, outer = ([t for t in part if t.degree] for part in parts)
        for one, other in ((controls, inner), (controls, outer), (inner, outer)):
            if both := [str(term) for term in one if term in other]:
                raise ValueError(
                    f"{listing(both)} has two roles in the formula. Give each term one."
                )
        constant = [term for term in parts[1] if not term.degree and intercept]
        if not left:
            require_y(sample, "A formula without a left side")
        super().__init__([] if left else outcomes, [], [], [], bool(constant))
        groups = {"regressors": constant + controls + inner}
        groups |= {"instruments": constant + controls + outer} if outer else {}
        groups |= {"outcomes": outcome} if left else {}
        self.specs = {
            role: formulaic.ModelSpec(
                formulaic.Formula(terms, _ordering="none"), na_action="ignore"
            )
            for role, terms in groups.items()
        }
        self._n_shared, self._fitted, self._text = len(constant + controls), False, formula
        self._variables = {role: _variables(terms, sample.X) for role, terms in groups.items()}

    def _parts(self, predicting: bool) -> list[str]:
        return ["regressors"] if predicting else list(self.specs)

    def inputs(self, predicting: bool) -> tuple[list[Ref], list[Ref]]:
        names = dict.fromkeys(
            name for role in self._parts(predicting) for name in self._variables[role]
        )
        outcomes = [] if predicting else [ref for ref in self.outcomes if ref.source == "y"]
        return outcomes, refs("X", names)

    def expand(self, sample: Sample, predicting: bool) -> Sample:
        data = _plain(sample.X.frame([ref.name for ref in self.inputs(predicting)[1]]))
        if not self._fitted:
            self._check_factors(data)
        earlier = sample.tables.get(SOURCE)
        columns = {} if earlier is None else {name: earlier.numbers(name) for name in earlier.names}
        for role in self._parts(predicting):
            matrix = self._evaluate(self.specs[role], data)
            if not self._fitted:
                self.specs[role] = matrix.model_spec
                self._assign(role, matrix.model_spec)
            columns |= {name: matrix[name].to_numpy(dtype=float) for name in matrix.columns}
        self._fitted = True
        table = Table(pd.DataFrame(columns, copy=False), SOURCE)
        sample = replace(sample, tables=sample.tables | {SOURCE: table})
        sample = sample.complete(self.columns(predicting))
        if not predicting and "outcomes" in self.specs and "y" in sample.tables:
            given, computed = sample.tables["y"], sample.numbers(self.outcomes[0])
            if len(given.names) == 1 and not np.allclose(
                given.numbers(given.names[0]), computed, atol=0
            ):
                raise ValueError(
                    "y differs from the left side of the formula. Give only one of them."
                )
        return sample

    def _assign(self, role: str, spec: Any) -> None:
        names = [[spec.column_names[j] for j in spec.term_indices[term]] for term in spec.formula]
        own = refs(SOURCE, [name for group in names[self._n_shared :] for name in group])
        if role == "regressors":
            self.regressors = refs(SOURCE, spec.column_names[self.intercept :])
            self.endogenous = own
        elif role == "instruments":
            self.instruments = own
        elif any(kind.value == "categorical" for kind, _ in spec.encoder_state.values()):
            raise ValueError(
                "The left side of the formula is text or categorical. Make it numeric."
            )
        else:
            self.outcomes = refs(SOURCE, spec.column_names)

    def _evaluate(self, spec: Any, data: pd.DataFrame) -> Any:
        errors = _import_formulaic().errors
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", errors.DataMismatchWarning)
                return spec.get_model_matrix(data, context={})
        except errors.DataMismatchWarning as warning:
            raise ValueError(
                f"A factor in {self._text!r} has a level that fit did not see, so it has no "
                f"coefficient. Merge rare levels, or use absorb=. ({warning})"
            ) from None
        except errors.FormulaicError as error:
            raise ValueError(f"Cannot evaluate the formula {self._text!r}: {error}") from error

    def _check_factors(self, data: pd.DataFrame) -> None:
        """Refuse factors that are misread numbers or have too many levels, before they expand."""
        for term in {term for spec in self.specs.values() for term in spec.formula}:
            width = 1
            for factor in term.factors:
                if factor.expr in data and data[factor.expr].dtype.kind not in "biuf":
                    column = data[factor.expr]
                    if column.dtype.kind in "mM":
                        as_numbers(column, f"Column {factor.expr!r} of X")  # which refuses dates
                    if not isinstance(column.dtype, pd.CategoricalDtype):
                        refuse_numbers_as_text(column, f"Column {factor.expr!r} of X")
                    width *= column.nunique()
                elif match := re.match(r"C\(\s*`?([^`,()]+?)`?\s*[,)]", factor.expr):
                    width *= data[match.group(1)].nunique() if match.group(1) in data else 1
            check_width(width, f"The number of columns that {term} expands into", _ADVICE)
            check_allocation(width * len(data), f"The dummies for {term}", _ADVICE)


def _variables(terms: list[Any], X: Table) -> list[str]:
    """Return the columns of X that the terms mention."""
    found = []
    for factor in (factor for term in terms for factor in term.factors):
        if factor.eval_method.value == "lookup":
            found.append(X.names[X.position(factor.expr)])
        else:
            words = re.findall(
                r"`([^`]*)`|Q\(['\"](.*?)['\"]\)|(?<![\w.'\"])([^\W\d]\w*)\b(?!\s*[(=][^=])",
                factor.expr,
            )
            found += [word for word in map("".join, words) if word in X.names]
    return list(dict.fromkeys(found))


def _plain(data: pd.DataFrame) -> pd.DataFrame:
    """Widen the numbers, so that I(x**2) cannot overflow, and drop levels that no row has."""
    columns = {}
    for name, column in data.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            columns[name] = column.cat.remove_unused_categories()
        else:
            kinds = {"i": np.int64, "u": np.int64, "f": float, "b": bool, "O": object, "U": object}
            columns[name] = column.astype(kinds.get(column.dtype.kind, column.dtype))
    return pd.DataFrame(columns, index=data.index).reset_index(drop=True)


def _import_formulaic() -> Any:
    try:
        import formulaic
    except ImportError as error:
        raise ImportError("Formulas need formulaic: pip install formulaic") from error
    return formulaic
