"""Evaluate a formula's factors: lags first, on all the rows, then other code, then dummies."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skgmm._data.containers import wide_column
from skgmm._data.convert import as_numbers, refuse_numbers_as_text
from skgmm._data.order import Order
from skgmm._data.table import Table
from skgmm._numerics.layout import Grouping
from skgmm._numerics.limits import check_allocation, check_square
from skgmm._numerics.linalg import Array

from .code import Code, Shift
from .text import Term, import_formulaic, label

States = dict[str, dict[str, Any]]
Orders = dict[tuple[str | None, str | None] | None, Order]  # keyed by Shift.order
_ADVICE = (
    "Merge the factor's levels. If it is a term by itself, a linear model can take it as absorb= "
    "(a control), and IVRegressor's '2sls', 'liml' and 'jive' need no dummies (an instrument)."
)


def column_for_code(X: Table, name: str) -> pd.Series:
    """Return a column in a type where I(x**2) cannot overflow, indexed by position."""
    column = wide_column(X.series(name)).reset_index(drop=True)
    if column.dtype == object and pd.api.types.infer_dtype(column) in ("boolean", "integer"):
        return column.infer_objects()
    return column.astype(object) if isinstance(column.dtype, pd.StringDtype) else column


def shifted(shift: Shift, X: Table, orders: Orders, states: States) -> pd.Series:
    """Evaluate a shift in every row of X. The value is missing where the lagged row is absent."""
    code = shift.argument
    inputs = {key: column_for_code(X, name) for key, name in code.columns.items()}
    inputs |= {key: shifted(inner, X, orders, states) for key, inner in code.shifts.items()}
    if shift.method == "window":
        return _as_series(code.evaluate(inputs, states), shift.text, len(X))
    # A transform inside the lag, such as center, must not see missing values.
    complete = np.ones(len(X), dtype=bool)
    for column in inputs.values():
        complete &= column.notna().to_numpy()
    rows = np.flatnonzero(complete)
    inputs = {key: column.iloc[rows].reset_index(drop=True) for key, column in inputs.items()}
    values = _as_series(code.evaluate(inputs, states), shift.text, len(rows)).set_axis(rows)
    (earlier,) = orders[shift.order].earlier(X, [shift.lag])
    before = values.reindex(earlier).reset_index(drop=True)
    if shift.method == "shift":
        return before
    now = values.reindex(range(len(X)))
    return now - before if shift.method == "diff" else now / before - 1


def _as_series(value: Any, text: str, n_rows: int) -> pd.Series:
    value = getattr(value, "__wrapped__", value)
    if np.shape(value) != (n_rows,):
        raise ValueError(
            f"{text!r} must give one value per row. Take the lag first, and expand it into "
            "columns after, as in poly(lag(x), 2)."
        )
    return pd.Series(value).reset_index(drop=True)


@dataclass
class Values:
    """The values of one factor: a Series if categorical, else an array or a dict of columns.

    ``metadata`` is formulaic's, and carries such things as the contrasts of ``C(...)``.
    """

    data: pd.Series | Array | dict[object, Array]
    metadata: Any = None

    @classmethod
    def of(cls, code: Code, result: Any, n_rows: int, categorical: bool | None) -> Values:
        """Validate and wrap the result of a factor's code.

        ``categorical`` tells whether the factor was categorical in fit. Pass None to infer that.
        """
        metadata = getattr(result, "__formulaic_metadata__", None)
        data = getattr(result, "__wrapped__", result)
        if isinstance(data, dict | pd.DataFrame):
            return cls({key: np.asarray(data[key], dtype=float) for key in data}, metadata)
        if np.shape(data)[:1] != (n_rows,):
            raise ValueError(
                f"{code.text!r} in the formula must give one value per row. Check that X has the "
                "columns that it names."
            )
        if np.ndim(data) > 1:
            return cls(np.asarray(data, dtype=float), metadata)
        column = pd.Series(data).reset_index(drop=True)
        declared = metadata is not None and metadata.kind.value == "categorical"
        where = f"Column {code.text!r} of X" if code.text in code.columns.values() else code.text
        is_category = isinstance(column.dtype, pd.CategoricalDtype)
        if categorical is None:
            is_text = column.dtype == object or isinstance(column.dtype, pd.StringDtype)
            is_float = pd.api.types.infer_dtype(column) in ("floating", "mixed-integer-float")
            categorical = declared or is_category or (is_text and not is_float)
            if categorical and not (declared or is_category):
                if pd.api.types.infer_dtype(column) in ("date", "datetime"):
                    as_numbers(column, where)  # which refuses dates
                refuse_numbers_as_text(column, where)
        if categorical:
            return cls(column, metadata)
        if is_category:  # numbers in fit, and now the same numbers as categories
            column = column.astype(object)
        return cls(as_numbers(column, where).astype(float, copy=False), metadata)

    @property
    def categorical(self) -> bool:
        return isinstance(self.data, pd.Series)

    @property
    def numbers(self) -> Array:
        """The numeric values as a 2-D array."""
        data = self.data
        return np.column_stack(list(data.values()) if isinstance(data, dict) else [data])

    def missing(self, text: str) -> Array:
        """Return the mask of the rows without a value. Refuse infinity."""
        if isinstance(self.data, pd.Series):
            return self.data.isna().to_numpy()
        numbers = self.numbers
        if count := np.count_nonzero(np.isinf(numbers).any(axis=1)):
            raise ValueError(
                f"Column {text!r} of the formula holds infinity in {count} row(s), as log(0) or "
                "a division by zero gives. Correct them, or set them to NaN."
            )
        return np.isnan(numbers.sum(axis=1))

    def take(self, rows: Array) -> Values:
        if isinstance(self.data, pd.Series):
            return Values(self.data.iloc[rows].reset_index(drop=True), self.metadata)
        if isinstance(self.data, dict):
            return Values({key: column[rows] for key, column in self.data.items()}, self.metadata)
        return Values(self.data[rows], self.metadata)

    def levels(self) -> list[object]:
        """Return the labels that occur: in the order of their categories, or else sorted."""
        return pd.Categorical(self.data).remove_unused_categories().categories.tolist()

    def codes(self, levels: list[object]) -> Array:
        """Return the position of each label among the levels, whatever its type; -1 if absent."""
        codes, distinct = pd.factorize(self.data)
        positions = {level: k for k, level in enumerate(levels)}
        return np.array([*(positions.get(value, -1) for value in distinct), -1])[codes]

    def for_formulaic(self, levels: list[object] | None) -> object:
        data = self.data
        if levels is not None:
            data = pd.Series(pd.Categorical.from_codes(self.codes(levels), levels))
        if self.metadata is None:
            return data
        return import_formulaic().FactorValues(data, metadata=self.metadata)


def encode(
    terms: list[Term], values: dict[str, Values], levels: dict[str, list[object]], n_rows: int
) -> list[dict[str, Array]]:
    """Return the named columns of each term, omitting columns that earlier terms already span."""
    _check_size(terms, values, levels, n_rows)
    # Purely categorical terms have few distinct rows, so encode one row per cell and then expand.
    # They can be encoded separately, since they span no part of the terms with numeric factors.
    categorical_terms = [
        term for term in terms if all(f.kind == "literal" or f.text in levels for f in term)
    ]
    factors = {
        factor.text for term in categorical_terms for factor in term if factor.text in levels
    }
    cells = Grouping.of(np.zeros(n_rows, dtype=int))
    for text in factors:
        cells = cells.crossed(Grouping.of(values[text].codes(levels[text])))
    if not factors or 4 * len(cells) > n_rows:
        return _encode(terms, values, levels, n_rows)
    cell_rows = cells.representatives(np.arange(n_rows))
    tables = _encode(
        categorical_terms,
        {text: values[text].take(cell_rows) for text in factors},
        levels,
        len(cell_rows),
    )
    encoded = {
        term: {name: _compact(column).take(cells.codes) for name, column in table.items()}
        for term, table in zip(categorical_terms, tables, strict=True)
    }
    if others := [term for term in terms if term not in encoded]:
        encoded |= zip(others, _encode(others, values, levels, n_rows), strict=True)
    return [encoded[term] for term in terms]


def _compact(column: Array) -> Array:
    """Convert a 0/1 column to bool, to save memory."""
    flags = column.astype(bool)
    return flags if np.array_equal(flags, column) else column


def _encode(
    terms: list[Term], values: dict[str, Values], levels: dict[str, list[object]], n_rows: int
) -> list[dict[str, Array]]:
    formulaic = import_formulaic()
    width = sum(_widths(terms, values, levels))
    check_allocation(width * n_rows, f"The {width:,.0f} columns of the formula", _ADVICE)
    # formulaic only has to look the factors up, since their values are known.
    types = formulaic.parser.types
    methods = {"literal": "literal", "lookup": "lookup", "python": "lookup"}
    parsed = [
        types.Term([types.Factor(factor.text, eval_method=methods[factor.kind]) for factor in term])
        for term in terms
    ]
    texts = {factor.text for term in terms for factor in term if factor.kind != "literal"}
    context = {text: values[text].for_formulaic(levels.get(text)) for text in texts}
    spec = formulaic.ModelSpec(formulaic.Formula(parsed, _ordering="none"), na_action="ignore")
    try:
        matrix = spec.get_model_matrix(pd.DataFrame(index=range(n_rows)), context=context)
    except (formulaic.errors.FormulaicError, TypeError, ValueError) as error:
        listed = " + ".join(map(label, terms))
        raise ValueError(f"Cannot make the columns of {listed!r}: {error}") from error
    return [
        {name: matrix[name].to_numpy(dtype=float) for name in structure.columns}
        for structure in matrix.model_spec.structure
    ]


def _widths(
    terms: list[Term], values: dict[str, Values], levels: dict[str, list[object]]
) -> list[float]:
    """Return the most columns that each term can expand into."""
    widths = {
        text: len(levels[text]) if value.categorical else value.numbers.shape[1]
        for text, value in values.items()
    }
    return [math.prod(float(widths.get(factor.text, 1)) for factor in term) for term in terms]


def _check_size(
    terms: list[Term], values: dict[str, Values], levels: dict[str, list[object]], n_rows: int
) -> None:
    """Refuse factors with too many levels, before they expand."""
    sizes = _widths(terms, values, levels)
    largest = label(terms[int(np.argmax(sizes))])
    check_square(int(max(sizes)), f"The number of columns that {largest} expands into", _ADVICE)
    check_square(int(sum(sizes)), "The number of columns that the formula expands into", _ADVICE)
    check_allocation(sum(sizes) * n_rows / 8, f"The dummies for {largest}", _ADVICE)  # a byte each
