"""Roles from a formula such as "y ~ a + C(b) + [x ~ z1 + z2]"."""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import combinations

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from skgmm._data.options import listing
from skgmm._data.order import Order
from skgmm._data.sample import NoRowsError, Ref, Sample, refs
from skgmm._data.table import Table
from skgmm._numerics.linalg import Array
from skgmm._storage import stored
from skgmm.exceptions import DataWarning, ModelWarning
from skgmm.moments._column_roles import ONE, Roles

from .code import Code, compile_factor
from .text import (
    CONSTANT,
    Factor,
    Term,
    has_dot,
    label,
    powers_of_ranges,
    split,
    terms_of,
    with_dot_as,
    written,
)
from .values import Orders, States, Values, column_for_code, encode, shifted

SOURCE = "the formula"
LAGS = "the formula's lags"


@stored("Formula")
@dataclass
class Formula:
    """The terms of one equation, with the state from ``fit`` that is needed to encode new data.

    Attributes
    ----------
    controls : list of Term
        With the constant first, if there is one.
    columns : list of str
        The names in the formula that are columns of X.
    orders : dict
        The Order for each (time, entity) pair that a lag names. Lags that name neither use the key
        None, which holds the time and entity of the covariance.
    states, levels : dict
        What transforms such as ``center`` have learnt, and the levels of each categorical factor.
    instrument_terms : dict
        The term that made each column of the excluded instruments.
    """

    outcomes: list[Term]
    controls: list[Term]
    endogenous: list[Term]
    instruments: list[Term]
    columns: list[str] = field(default_factory=list)
    orders: Orders = field(default_factory=dict)
    states: States = field(default_factory=dict)
    levels: dict[str, list[object]] = field(default_factory=dict)
    instrument_terms: dict[str, Term] = field(default_factory=dict)

    def parts(self, predicting: bool) -> dict[str, list[Term]]:
        """Return the terms that are encoded together, so that dummies are dropped correctly."""
        parts = {"regressors": self.controls + self.endogenous}
        if not predicting and self.instruments:
            parts["instruments"] = self.controls + self.instruments
        if not predicting and self.outcomes:
            parts["outcomes"] = self.outcomes
        return parts

    def text(self) -> str:
        """Return a formula with one bracket that reads back as these terms."""
        controls = [term for term in self.controls if term != CONSTANT]
        parts = [] if CONSTANT in self.controls else ["0"]
        parts += [written(controls)] if controls else []
        parts.append(f"[{written(self.endogenous)} ~ {written(self.instruments)}]")
        left = f"{written(self.outcomes)} ~ " if self.outcomes else ""
        return left + " + ".join(parts)

    def codes(self, X: Table, predicting: bool) -> dict[str, Code]:
        terms = [term for part in self.parts(predicting).values() for term in part]
        return _compiled(terms, set(self.columns), X)

    def factors_of(self, column: str, X: Table) -> list[str]:
        """Return the categorical factors that are one column: ``column``, or ``C(column, ...)``."""
        codes = self.codes(X, predicting=True).items()
        return [text for text, code in codes if text in self.levels and code.subject == column]

    def lagged(self, codes: list[Code], sample: Sample) -> dict[str, pd.Series]:
        """Return the value of each shift in the codes, before any row is dropped."""
        shifts = [shift for code in codes for shift in code.shifts.values()]
        return {shift.text: shifted(shift, sample.X, self.orders, self.states) for shift in shifts}


def _compiled(terms: list[Term], columns: set[str], X: Table) -> dict[str, Code]:
    factors: dict[Factor, None] = dict.fromkeys(factor for term in terms for factor in term)
    return {
        factor.text: compile_factor(factor, columns, X.position)
        for factor in factors
        if factor.kind != "literal"
    }


def read_formula(
    text: object, sample: Sample, outcomes: list[Ref], intercept: bool, reserved: set[str]
) -> tuple[Roles, Formula]:
    """Parse a formula. The roles get their columns once :func:`expand` has seen the data."""
    if not isinstance(text, str):
        raise ValueError(f"formula must be a string; got {text!r}.")
    sample.refuse_z("a formula")
    terms = _terms(text, sample, reserved)
    for call in powers_of_ranges(text):
        sample.warnings.append(
            ModelWarning(
                f"The range in {call!r} is summed before it is raised to the power. For the sum of "
                "the powers, put the power inside, as in I(lag(x**2, 1:4)). If you mean the power "
                "of the sum, write I(I(lag(x, 1:4))**2)."
            )
        )
    if not terms["outcome"]:
        sample.require_y("A formula without a left side")
    if CONSTANT in terms["endogenous"]:
        raise ValueError(f"The constant cannot be endogenous. Take the 1 out of {text!r}.")
    intercept = intercept and CONSTANT in terms["controls"]
    nonconstant = {
        role: [term for term in part if term != CONSTANT] for role, part in terms.items()
    }
    for one, other in combinations(("controls", "endogenous", "instruments"), 2):
        others = set(map(frozenset, nonconstant[other]))
        if both := [label(term) for term in nonconstant[one] if frozenset(term) in others]:
            raise ValueError(f"{listing(both)} has two roles in the formula. Give each term one.")
    controls = [CONSTANT, *nonconstant["controls"]] if intercept else nonconstant["controls"]
    constant_instrument = CONSTANT in terms["instruments"] and not intercept
    instruments = (
        [CONSTANT, *nonconstant["instruments"]]
        if constant_instrument
        else nonconstant["instruments"]
    )
    formula = Formula(
        nonconstant["outcome"], controls, nonconstant["endogenous"], instruments, sample.X.names
    )
    codes = formula.codes(sample.X, predicting=False)
    ordering = {name for c in codes.values() for s in c.all_shifts for name in s.order or ()}
    read = set().union(*(code.all_columns for code in codes.values()))
    formula.columns = sorted(read | {name for name in sample.X.names if name in ordering})
    _warn_of_endogenous_parts(formula, codes, sample)
    _warn_of_absent_main_effects(formula, codes, sample)
    _learn_orders(formula, codes, sample, reserved)
    return Roles([] if formula.outcomes else outcomes, [], [], [], intercept), formula


def _terms(text: str, sample: Sample, reserved: set[str]) -> dict[str, list[Term]]:
    """Return the terms of each role, with "." expanded to the columns that have no other role."""
    parts = split(text)
    dotted = [role for role, part in parts.items() if has_dot(part)]
    if dotted not in ([], ["controls"], ["instruments"]):
        raise ValueError(
            f"In {text!r}, the '.' for all other columns may stand among the controls or among "
            "the instruments, but not in both or elsewhere."
        )
    terms = {
        role: terms_of(part, text, intercept=role == "controls")
        for role, part in parts.items()
        if role not in dotted
    }
    for role in dotted:
        named = [term for part in terms.values() for term in part]
        codes = _compiled(named, set(sample.X.names), sample.X).values()
        taken = reserved.union(*(code.columns.values() for code in codes))
        taken |= {ref.name for ref in sample.columns("y")}
        others = [name for name in sample.X.names if name not in taken]
        terms[role] = terms_of(with_dot_as(parts[role], others), text, intercept=role == "controls")
    return terms


def _warn_of_endogenous_parts(formula: Formula, codes: dict[str, Code], sample: Sample) -> None:
    """Warn if a control or an instrument is built from an endogenous column.

    Such a term is endogenous too. Lags of the column need not be, so they do not count.
    """

    def columns(term: Term) -> set[str]:
        term_codes = [codes[factor.text] for factor in term if factor.text in codes]
        changes = [
            s.argument
            for c in term_codes
            for s in c.shifts.values()
            if s.method in ("diff", "pct_change")
        ]
        # A lag counts as a column of its own.
        lags = {s.text for c in term_codes for s in c.shifts.values() if s.method == "shift"}
        return lags | {name for code in term_codes + changes for name in code.columns.values()}

    in_instruments = set().union(*map(columns, formula.instruments))
    for term in formula.endogenous:
        # In x:g with the instrument z:g, it is x that is endogenous.
        suspects = (columns(term) - in_instruments) or columns(term)
        others = formula.controls + formula.instruments
        if suspects and (built := [label(t) for t in others if suspects <= columns(t)]):
            sample.warnings.append(
                ModelWarning(
                    f"{listing(built)} counts as exogenous, but is made of the same columns as the "
                    f"endogenous {label(term)!r}. Unless you mean that, list it in the bracket as "
                    "endogenous too, with an instrument of its own."
                )
            )


def _warn_of_absent_main_effects(formula: Formula, codes: dict[str, Code], sample: Sample) -> None:
    """Warn if a column is in an endogenous interaction and an instrument, but has no main effect.

    In x:g with the instrument z:g, both terms pick up the effect of g itself unless g is a control.
    """

    def columns(terms: list[Term]) -> set[str]:
        factors = [factor for term in terms for factor in term if factor.text in codes]
        return {name for factor in factors for name in codes[factor.text].all_columns}

    interactions = [term for term in formula.endogenous if len(term) > 1]
    shared = columns(interactions) & columns(formula.instruments)
    present = columns(formula.controls + [term for term in formula.endogenous if len(term) == 1])
    # If a column is constant within the levels of an absorbed factor, the factor absorbs the
    # column's main effect.
    absent = [name for name in sorted(shared - present) if not _is_absorbed(name, sample)]
    if absent:
        sample.warnings.append(
            ModelWarning(
                f"{listing(absent)} is in an endogenous interaction, but is not a control. The "
                "interaction then picks up that column's own effect on the outcome. Add it outside "
                "the bracket."
            )
        )


def _is_absorbed(name: str, sample: Sample) -> bool:
    """Tell whether a column is constant within the levels of some absorbed factor."""
    values = sample.X.series(name).reset_index(drop=True)
    return any(
        (values.groupby([sample.codes(ref) for ref in factor]).nunique() <= 1).all()
        for factor in sample.absorbed
    )


def _learn_orders(
    formula: Formula, codes: dict[str, Code], sample: Sample, reserved: set[str]
) -> None:
    """Learn the row order that each lag uses, and warn where the order looks wrong."""
    declared = sample.labels.order or Order()
    for shift in [shift for code in codes.values() for shift in code.all_shifts]:
        if shift.order not in formula.orders:
            time, entity = shift.order or (None, None)
            learned = Order.learn(sample.X, time or declared.time, entity or declared.entity)
            formula.orders[shift.order] = learned
        order = formula.orders[shift.order]
        sample.warnings.extend(map(DataWarning, order.time_warnings(sample.X, exact=True)))
        if shift.method == "window":
            if order.columns:
                sample.warnings.append(
                    DataWarning(
                        f"{shift.text!r} works on the rows as they stand, and knows nothing of "
                        f"{listing(order.columns)}. Use lag(x, k), or compute it as a column."
                    )
                )
        elif not order.columns and (reserved or sample.labels.clusters):
            sample.warnings.append(
                DataWarning(
                    f"{shift.text!r} takes all the rows as one series, although they come in "
                    "groups. For a panel, write lag(x, time=year, entity=firm); for a series, name "
                    "time alone."
                )
            )


def expand(
    formulas: list[tuple[Roles, Formula]],
    sample: Sample,
    numeric: list[Ref],
    other: list[Ref],
    *,
    predicting: bool,
    fit: bool,
    holes_ok: bool = False,
) -> Sample:
    """Evaluate the formulas, and return the complete rows with the resulting columns added.

    A complete row also has no missing value in the columns ``numeric`` and ``other``.
    With ``holes_ok``, a numeric column that is only a plain control may have missing values.
    """
    optional = _plain_controls(formulas[0][1], sample.X) if holes_ok else set()
    compiled = [formula.codes(sample.X, predicting) for _, formula in formulas]
    lags: dict[str, pd.Series] = {}
    for (_, formula), codes in zip(formulas, compiled, strict=True):
        lags |= formula.lagged(list(codes.values()), sample)
        required = [code for text, code in codes.items() if text not in optional]
        other = other + refs("X", (name for code in required for name in code.columns.values()))
    sample = sample.with_table(LAGS, lags).complete(numeric, other + refs(LAGS, lags))

    values = [
        {text: _evaluate(code, formula, sample, fit) for text, code in codes.items()}
        for (_, formula), codes in zip(formulas, compiled, strict=True)
    ]
    holes = {
        Ref(SOURCE, text): value.missing(text)
        for factor_values in values
        for text, value in factor_values.items()
    }
    holes = {ref: mask for ref, mask in holes.items() if mask.any() and ref.name not in optional}
    if holes:
        sample = sample.without(holes)
        values = _taken(values, ~np.logical_or.reduce(list(holes.values())))
    for k, (_, formula) in enumerate(formulas):
        if fit:
            formula.levels = {text: v.levels() for text, v in values[k].items() if v.categorical}
        elif not (seen := _seen_levels(formula, values[k], sample)).all():
            sample = sample.take(np.flatnonzero(seen))
            values = _taken(values, seen)

    columns: dict[str, Array] = {}
    for (roles, formula), factor_values in zip(formulas, values, strict=True):
        for part, terms in formula.parts(predicting).items():
            by_term = encode(terms, factor_values, formula.levels, len(sample)) if terms else []
            columns |= {name: column for group in by_term for name, column in group.items()}
            if fit:
                _assign(roles, formula, part, [list(group) for group in by_term])
    sample = sample.with_table(SOURCE, columns)
    for roles, formula in formulas:
        if formula.outcomes and not predicting:
            _check_y(sample, roles.outcomes, alone=len(formulas) == 1 and not numeric)
    return sample


def _plain_controls(formula: Formula, X: Table) -> set[str]:
    """Return the numeric columns that are untransformed controls and have no other role."""
    others = formula.outcomes + formula.endogenous + formula.instruments
    elsewhere = {factor.text for term in others for factor in term}
    plain = {f.text for term in formula.controls for f in term if f.kind == "lookup"}
    return {name for name in plain - elsewhere if X.is_numeric(name)}


def _evaluate(code: Code, formula: Formula, sample: Sample, fit: bool) -> Values:
    inputs = {key: column_for_code(sample.X, name) for key, name in code.columns.items()}
    for key, shift in code.shifts.items():
        inputs[key] = sample.series(Ref(LAGS, shift.text)).reset_index(drop=True)
    result = code.evaluate(inputs, formula.states, clip=sample.held_out)
    categorical = None if fit else code.text in formula.levels
    # A lead turns booleans into objects. On the left side they are still the numbers 0 and 1.
    is_outcome = any(factor.text == code.text for term in formula.outcomes for factor in term)
    if is_outcome and isinstance(result, pd.Series) and infer_dtype(result) == "boolean":
        categorical = False
    return Values.of(code, result, len(sample), categorical)


def _taken(values: list[dict[str, Values]], mask: Array) -> list[dict[str, Values]]:
    rows = np.flatnonzero(mask)
    return [
        {text: value.take(rows) for text, value in factor_values.items()}
        for factor_values in values
    ]


def _seen_levels(formula: Formula, values: dict[str, Values], sample: Sample) -> Array:
    """Return the mask of the rows whose levels all have a coefficient."""
    seen = np.ones(len(sample), dtype=bool)
    for text, value in values.items():
        if (
            isinstance(value.data, pd.Series)
            and (new := value.codes(formula.levels[text]) < 0).any()
        ):
            message = (
                f"{text!r} has a level that fit did not see, so it has no coefficient: "
                f"{listing(value.data[new].unique().tolist())}."
            )
            if not sample.held_out:
                raise ValueError(
                    f"{message} Merge rare levels, or leave those rows out. IVRegressor can also "
                    "take a control as absorb=, which gives a new level the average effect."
                )
            sample.warnings.append(
                DataWarning(f"{message} The score leaves out its {new.sum()} row(s).")
            )
            seen &= ~new
    if not seen.any():
        raise NoRowsError(
            "Every row has a level that fit did not see. Use folds that share the levels or, for "
            "a control in a linear model, absorb=."
        )
    return seen


def _assign(roles: Roles, formula: Formula, part: str, names: list[list[str]]) -> None:
    """Store in ``roles`` the names of the columns that the terms of one part expanded into."""
    if part == "outcomes":
        if any(factor.text in formula.levels for term in formula.outcomes for factor in term):
            raise ValueError(
                "The left side of the formula is text or categorical. Make it numeric."
            )
        roles.outcomes = refs(SOURCE, (name for group in names for name in group))
        return
    first_control = 1 if roles.intercept else 0  # skip the constant
    control_names = names[first_control : len(formula.controls)]
    bracket_names = names[len(formula.controls) :]
    if part == "instruments":
        for term, group in zip(formula.instruments, bracket_names, strict=True):
            columns = [ONE] if term == CONSTANT else refs(SOURCE, group)
            roles.instruments += columns
            formula.instrument_terms |= {ref.name: term for ref in columns}
        return
    pairs = zip(formula.endogenous, bracket_names, strict=True)
    if empty := [label(term) for term, group in pairs if not group]:
        raise ValueError(
            f"The endogenous {listing(empty)} adds nothing to the terms before it, so it would be "
            "treated as exogenous. Move the terms that contain it into the bracket."
        )
    roles.endogenous = refs(SOURCE, (name for group in bracket_names for name in group))
    roles.regressors = (
        refs(SOURCE, (name for group in control_names for name in group)) + roles.endogenous
    )


def _check_y(sample: Sample, outcomes: list[Ref], alone: bool) -> None:
    """Raise if y differs from the left side of the formula.

    Columns are matched by name. With ``alone``, a single y is compared whatever its name.
    """
    given = sample.columns("y")
    pairs = [(ref, outcome) for ref in given for outcome in outcomes if ref.name == outcome.name]
    if alone and len(given) == 1 and not pairs:
        pairs = [(given[0], outcomes[0])]
    for ref, outcome in pairs:
        if not np.allclose(sample.numbers(ref), sample.numbers(outcome), atol=0):
            raise ValueError("y differs from the left side of the formula. Give only one of them.")
