"""How each row's predicted outcome changes with one column of X: a slope, or a contrast."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from skgmm._data.sample import Sample
from skgmm._data.table import Table
from skgmm._engine.record import Record
from skgmm._numerics.linalg import EPS, Array
from skgmm._typing import TableLike
from skgmm.moments._user_function import call_predict

_LONGEST_STEP = 1e-3  # of a central difference, in standard deviations of the column
_MOST_SHRINKS = 14  # each by a factor of 10
_TOLERANCE = 1e-6  # the relative gap between the slopes over two steps that counts as agreement


class Change(NamedTuple):
    """Two versions of the data. A row's effect is its change of outcome, over its ``width``.

    ``is_rounded`` says that the prediction moves in tiny steps, as it does in float32.
    """

    low: Sample
    high: Sample
    width: Array
    is_rounded: bool = False


@dataclass
class Scenarios:
    """The outcomes that a fit predicts for its rows, when columns of X are given other values.

    Attributes
    ----------
    table : Table
        X as the user passed it, before any step of a Pipeline.
    read : callable
        Takes such an X through the Pipeline's steps, to the sample that the model sees.
    rows : ndarray
        The positions in X of the rows that the fit used.
    is_linear : bool
        Whether the model says that its prediction is linear in the columns of X.
    """

    record: Record
    table: Table
    read: Callable[[TableLike], Sample]
    observed: Sample
    rows: Array
    is_linear: bool

    def sample_with(self, columns: Mapping[str, Array | pd.Series]) -> Sample:
        return self.read(self.table.with_columns(columns))

    def outcomes(self, changed: Sample, theta: Array | None = None) -> Array:
        """Return the outcome of each used row, with its unobservables held fixed."""
        theta = self.record.theta if theta is None else theta
        model = self.record.model
        if model.own_predict is not None:
            return np.ravel(call_predict(model.own_predict, theta, changed))[self.rows]
        return np.ravel(model.counterfactual(theta, self.observed, changed))[self.rows]

    def effects(self, change: Change, theta: Array | None = None) -> Array:
        return (self.outcomes(change.high, theta) - self.outcomes(change.low, theta)) / change.width

    def contrast(self, name: str, low: pd.Series, high: pd.Series, zeros: list[str]) -> Change:
        """Return a column's change from ``low`` to ``high``, with the columns ``zeros`` at 0."""
        fixed = {other: np.zeros(len(low)) for other in zeros}
        if not self.is_linear:
            self._refuse_spillover(name, low, high)
        before, after = (self.sample_with(fixed | {name: values}) for values in (low, high))
        return Change(before, after, np.ones(len(self.rows)))

    def whole_range(self, name: str) -> Change:
        """Return a long change of a column, which measures a constant slope most exactly."""
        values = self.table.numbers(name).astype(float)
        width = np.ptp(values[self.rows]) or 1.0
        after = self.sample_with({name: values + width})
        return Change(self.observed, after, np.full(len(self.rows), width))

    def slope(self, name: str) -> Change:
        """Return a change of each row's value that is small enough to measure its derivative.

        No one step suits all the rows of a skewed column, since a logarithm bends most where the
        values are small. So each row's step shrinks until two successive steps give one slope.
        """
        values = self.table.numbers(name).astype(float)
        used = values[self.rows]
        smallest, largest = np.nanmin(used), np.nanmax(used)
        if smallest == largest:
            raise ValueError(f"{name!r} has a single value, so it has no marginal effect.")
        # Floating point must still be able to tell the two ends of a step apart.
        shortest = 1e3 * np.spacing(np.abs(used))

        def ends(steps: Array) -> tuple[Array, Array]:
            # Stay within the range of the data, beyond which a spline or a root is undefined.
            low, high = values.copy(), values.copy()
            low[self.rows] = np.maximum(used - steps, smallest)
            high[self.rows] = np.minimum(used + steps, largest)
            return low, high

        def measure(steps: Array) -> tuple[Array, Array]:
            """Return each row's slope over its step, and the rounding error of that slope."""
            low, high = ends(steps)
            below, above = (self._outcomes_at(name, end) for end in (low, high))
            width = (high - low)[self.rows]
            slopes = (above - below) / width
            return slopes, 8 * EPS * (np.abs(above) + np.abs(slopes * used)) / width

        steps = np.maximum(_LONGEST_STEP * np.nanstd(used), 100 * shortest)
        self._refuse_spillover(name, *map(pd.Series, ends(steps)))
        best_steps, is_rounded = _choose_steps(measure, steps, shortest, name)
        low, high = ends(best_steps)
        before, after = (self.sample_with({name: end}) for end in (low, high))
        return Change(before, after, (high - low)[self.rows], is_rounded)

    def has_jump(self, name: str, slopes: Array) -> bool:
        """Tell whether the prediction jumps between two neighbouring values of a column.

        Each row's interval up to the next value is halved again and again, toward the half that
        departs more from the row's own slope. A smooth departure then shrinks, and a jump does not.
        """
        low = self.table.numbers(name).astype(float)
        used = low[self.rows]
        distinct = np.unique(used[~np.isnan(used)])
        high = low.copy()
        following = np.minimum(np.searchsorted(distinct, used) + 1, len(distinct) - 1)
        high[self.rows] = np.where(np.isnan(used), np.nan, distinct[following])

        def departures(values: Array) -> Array:
            return self._outcomes_at(name, values) - slopes * (values[self.rows] - used)

        below, above = departures(low), departures(high)
        suspect = np.abs(above - below) > 1e-4 * np.nanstd(below) + 1e3 * EPS * np.abs(below)
        for _ in range(40):
            if not suspect.any():
                return False
            middle = (low + high) / 2
            between = departures(middle)
            change = np.abs(above - below)
            go_left = np.abs(between - below) > np.abs(above - between)
            high[self.rows[go_left]] = middle[self.rows[go_left]]
            low[self.rows[~go_left]] = middle[self.rows[~go_left]]
            below, above = np.where(go_left, below, between), np.where(go_left, between, above)
            suspect &= np.abs(above - below) > 0.75 * change
        return bool(suspect.any())

    def _outcomes_at(self, name: str, values: Array) -> Array:
        try:
            return self.outcomes(self.sample_with({name: values}))
        except ValueError as error:
            raise ValueError(
                f"The model cannot predict at other values of {name!r}, so it has no derivative. "
                'For the contrasts of a factor, convert the column with .astype("category").'
            ) from error

    def _refuse_spillover(self, name: str, low: pd.Series, high: pd.Series) -> None:
        """Refuse a model in which changing half the rows moves the predictions of the others."""
        moved = np.arange(len(low)) % 2 == 0
        before, after = (self._outcomes_at(name, ends) for ends in (low, high.where(moved, low)))
        changes = np.nan_to_num(np.abs(after - before))
        if changes[~moved[self.rows]].max(initial=0) > 1e-6 * changes.max():
            raise ValueError(
                f"A row's prediction depends on {name!r} in other rows, through a lag or a term "
                "such as x - x.mean(). Write center(x) or scale(x) in the formula. Make a lag a "
                "column of X, which then stays fixed as x changes."
            )


def _choose_steps(
    measure: Callable[[Array], tuple[Array, Array]], steps: Array, shortest: Array, name: str
) -> tuple[Array, bool]:
    """Return each row's step whose slope agrees best with that over a tenth of the step.

    ``measure`` gives the slopes over some steps, and their rounding errors. Also return whether the
    prediction proved to be rounded.
    """
    slopes, rounding = measure(steps)
    first_slopes = slopes
    is_flat = ~(np.abs(slopes) > 10 * rounding)
    best_steps = long_steps = steps
    best_gaps = np.full(len(steps), np.inf)
    unsettled = ~np.isnan(slopes)
    for _ in range(_MOST_SHRINKS):
        shorter = np.where(unsettled, steps / 10, steps)
        shorter_slopes, rounding = measure(shorter)
        size = np.maximum(np.abs(slopes), np.abs(shorter_slopes))
        gaps = np.abs(shorter_slopes - slopes) / np.where(size > 0, size, 1)
        # The longest step that is roughly right, in case the prediction proves to be rounded.
        is_first_fair = unsettled & (gaps < 0.1) & ~(best_gaps < 0.1) & (shorter_slopes != 0)
        long_steps = np.where(is_first_fair, steps, long_steps)
        is_better = unsettled & (gaps < best_gaps)
        best_steps = np.where(is_better, steps, best_steps)
        best_gaps = np.where(is_better, gaps, best_gaps)
        # Rounding error has taken over once it explains the gap, or once a small gap grows again.
        is_drowned = (gaps * size <= rounding) | ((best_gaps < 1e-3) & ~is_better)
        unsettled &= (best_gaps > _TOLERANCE) & ~is_drowned & (shorter > 10 * shortest)
        steps, slopes = shorter, shorter_slopes
        if not unsettled.any():
            break
    # A few rows lie just beside a jump or a kink, and are flat over a short enough step. If many
    # rows turn flat, the prediction is rounded, and only long steps measure its slope.
    if np.mean(~is_flat & (slopes == 0)) > 0.05:
        return long_steps, True
    # At a jump, or where the slope is infinite, the quotient keeps growing as the step shrinks.
    if (~is_flat & (best_gaps > 1e-3) & (np.abs(slopes) > 1.5 * np.abs(first_slopes))).any():
        raise jump_error(name)
    return best_steps, False


def jump_error(name: str) -> ValueError:
    return ValueError(
        f"The prediction jumps, or is undefined, as {name!r} changes, so it has no derivative. "
        "Make any indicator a column of its own, or compare two predictions."
    )
