"""Which column of X each column of a Pipeline's output was made from."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from sklearn.base import BaseEstimator

from skgmm._data.options import listing
from skgmm._data.table import Table
from skgmm._numerics.linalg import Array, column_norms


class Rescaling(NamedTuple):
    """The column of X from which a Pipeline made ``shift + slope * column``."""

    column: str
    shift: float
    slope: float


def name_sources(steps: list[BaseEstimator], X: Table, output: Table) -> dict[str, str | None]:
    """Ask the steps for the column of X behind each column of their output.

    An output maps to None if the steps name it as something new, such as an encoder's dummy. The
    result is empty if a step gives no names.
    """
    if output.named or not steps:
        made = output.names
    else:
        names = X.names if X.named else [f"x{j}" for j in range(len(X.names))]
        try:
            for step in steps:
                names = step.get_feature_names_out(np.array(names, dtype=object))
        except (AttributeError, ValueError):
            return {}
        made = [str(name) for name in names]
    known = set(X.names)

    def source_of(name: str) -> str | None:
        # A ColumnTransformer puts the name of its part, and two underscores, before each name.
        while name not in known and "__" in name:
            name = name.partition("__")[2]
        return name if name in known else None

    return dict(zip(output.names, map(source_of, made), strict=False))


def find_rescalings(
    steps: list[BaseEstimator], X: Table, output: Table, names: list[str]
) -> dict[str, Rescaling]:
    """Return the rescaling behind each of the outputs ``names`` that has one."""
    sources = name_sources(steps, X, output)
    found = {}
    untraced = []
    for name in names:
        values = output.numbers(name).astype(float)
        source = sources.get(name)
        if source is not None and (rescaling := _rescaling(X, source, values)):
            found[name] = rescaling
        elif name not in sources or not np.isin(values, (0, 1)).all():
            untraced.append(name)
    if not untraced:
        return found
    # A step of the user's own may give no names, or new ones. The values must then show the source.
    candidates = [name for name in X.names if _numbers(X, name) is not None]
    correlations = _standardised(X, candidates).T @ _standardised(output, untraced)
    for name, column in zip(untraced, correlations.T, strict=True):
        values = output.numbers(name).astype(float)
        likely = [candidates[j] for j in np.flatnonzero(column > 0.5)]
        matches = [match for source in likely if (match := _rescaling(X, source, values))]
        if len(matches) > 1:
            raise ValueError(
                f"The regressor {name!r} may come from any of "
                f"{listing([match.column for match in matches])}. Keep the names with "
                'set_output(transform="pandas"), or leave the copies out of X.'
            )
        if matches:
            found[name] = matches[0]
    return found


def _numbers(table: Table, name: str) -> Array | None:
    try:
        return table.numbers(name).astype(float)
    except (TypeError, ValueError):  # text, categories and dates are no scaled regressors
        return None


def _standardised(table: Table, names: list[str]) -> Array:
    columns = np.where(np.isfinite(values := table.matrix(names)), values, np.nan)
    present = ~np.isnan(columns)
    centred = np.nan_to_num(columns - np.nansum(columns, 0) / np.maximum(present.sum(0), 1))
    return centred / column_norms(centred)


def _rescaling(X: Table, source: str, values: Array) -> Rescaling | None:
    """Return the a and b for which the values are a + b x, with x the source; else None."""
    if (column := _numbers(X, source)) is None:
        return None
    # A step may have imputed the missing values, which changes no units.
    complete = np.isfinite(column) & np.isfinite(values)
    x, v = column[complete], values[complete]
    if len(x) < 2 or not np.ptp(x) or not np.ptp(v):
        return None
    slope = np.cov(x, v, bias=True)[0, 1] / x.var()
    shift = v.mean() - slope * x.mean()
    # The tolerance allows for single precision. A dummy for x == 0 has a negative slope.
    is_exact = np.abs(v - shift - slope * x).max() <= min(1e-5 * np.abs(v).max(), 1e-3 * np.ptp(v))
    is_flipped_dummy = slope < 0 and np.isin(v, (0, 1)).all()
    return (
        Rescaling(source, float(shift), float(slope)) if is_exact and not is_flipped_dummy else None
    )
