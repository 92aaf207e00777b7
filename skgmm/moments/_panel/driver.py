"""From the arguments of a ``DynamicPanel`` and a long frame to its equations and instruments."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from pandas.api.types import is_string_dtype
from scipy import sparse

from skgmm._data.options import listing
from skgmm._data.sample import Ref, Sample, refs
from skgmm._data.threads import one_thread_at_a_time
from skgmm._numerics.limits import check_allocation, check_square
from skgmm._numerics.linalg import EPS, Array, independent, r_factor, unit_diagonal
from skgmm._problem.model import ModelDriver, on_all_rows
from skgmm._problem.problem import Problem
from skgmm._storage import stored
from skgmm._typing import ParameterValues
from skgmm.base._omega import FEWER_PANEL_MOMENTS
from skgmm.exceptions import DataWarning, SizeWarning

from .diagnostics import DiagnosedPanel
from .grid import Grid, Transformation, differenced, lagged
from .instruments import (
    Instrument,
    lag_name,
    sparse_triangle,
    stack,
    standard_instruments,
)
from .problem import PanelData, PanelOptions
from .terms import read_terms

if TYPE_CHECKING:
    from .model import DynamicPanel


@stored("PanelDriver")
class PanelDriver(ModelDriver):
    """Builds the equations on a grid of entities by periods.

    Attributes
    ----------
    terms : Terms
    order : Order
    n_periods : int
    period_labels : dict
        The name of each period that ``fit`` saw.
    dummies : list of int
        The periods that have a time effect.
    names, kept_regressors, kept_instruments : list
        The parameters, and the positions of the columns that are not redundant.
    basis : ndarray, optional
        If the instruments are nearly collinear, the R of their QR decomposition, which is used to
        orthogonalise them.
    """

    centers_by_default = False
    rows_are_entities = True

    def __init__(self, spec: DynamicPanel) -> None:
        self.spec = spec
        self.requires_y = spec.outcome is None

    @property
    def outcomes(self) -> list[str]:
        return [self.terms.outcome.name]

    def _usable(self, sample: Sample, columns: list[Ref], optional: list[Ref]) -> Sample:
        """Keep the rows that have an entity and a period.

        Other missing values become empty cells of the grid. In ``columns`` they need
        ``missing="drop"``; in ``optional`` they are always allowed.
        """
        sample = sample.complete([], refs("X", self.order.columns))
        holes = sample.holes(columns + optional, [])
        if needed := {ref: mask for ref, mask in holes.items() if ref in columns}:
            if sample.missing != "drop":
                sample.without(needed)  # raises the error for missing values
            counts = ", ".join(f"{ref.name!r} ({mask.sum()})" for ref, mask in needed.items())
            sample.notes.append(
                f"There are missing values in {counts}. The equations that need them are left "
                "out, and the other values of their rows still serve as lags and instruments."
            )
        return sample

    def _grid(self, sample: Sample, fit: bool) -> Grid:
        sample = self._usable(sample, [self.terms.outcome, *self.terms.columns], [])
        if fit:
            grid = Grid(sample, self.order)
            self.n_periods = grid.shape[1]
            self.period_labels = grid.labels()
            sample.warnings.extend(map(DataWarning, self.order.time_warnings(sample.X)))
            return grid
        periods = self.order.periods(sample.X)
        known = (periods >= 0) & (periods < self.n_periods)
        if not known.all():
            message = "have periods that fit did not see, and the moments belong to periods."
            if not sample.held_out or known.mean() < 0.5:
                raise ValueError(f"These rows {message} Split a panel by entity, with GroupKFold.")
            sample.warnings.append(
                DataWarning(f"{np.sum(~known)} rows {message} The score leaves them out.")
            )
            sample = sample.take(np.flatnonzero(known))
        return Grid(sample, self.order, self.n_periods)

    def _label(self, period: int) -> str:
        return self.period_labels.get(period, f"period {period}")

    def _levels(self, grid: Grid) -> dict[str, Array]:
        """Return the regressors in levels, without the constant and the time effects."""
        return {
            lag_name(ref, lag): lagged(grid.wide(ref), lag) for ref, lag in self.terms.regressors
        }

    def _time_effects(self, grid: Grid) -> dict[str, Array]:
        return {f"{self.order.time}[{self._label(t)}]": grid.dummy(t) for t in self.dummies}

    def bind(self, sample: Sample, theta0: ParameterValues | None, fit: bool) -> Problem:
        sample.refuse_z("DynamicPanel")
        if self.requires_y:
            sample.require_y("DynamicPanel")
        if fit:
            self.order, self.terms = read_terms(self.spec, sample)
        terms = self.terms
        grid = self._grid(sample, fit)
        self._check_y(grid.sample)
        self._check_size(grid)
        outcome = grid.wide(terms.outcome)
        regressors = self._levels(grid)
        present = np.isfinite(outcome + sum(regressors.values()))
        in_sample = self._in_sample(grid)
        if terms.orthogonal:
            present &= in_sample
        transform = Transformation(present, terms.orthogonal)
        if not terms.orthogonal:
            transform.valid &= in_sample
        if not transform.valid.any():
            raise ValueError(
                "No entity has enough consecutive periods for these lags, with a period of "
                f"{self.order.calendar.period if self.order.calendar else 1}. Use fewer lags, or "
                "check the time column and any sample=."
            )
        masks = [transform.valid, present & in_sample] if terms.system else [transform.valid]
        valid = np.stack(masks, axis=1)
        constant = {"intercept": np.ones(grid.shape)} if terms.intercept else {}
        if fit:
            # With an intercept, the first period is the base and gets no dummy.
            periods = np.flatnonzero(valid[:, -1].any(axis=0))[len(constant) :]
            self.dummies = periods.tolist() if terms.time_effects else []
        time_effects = self._time_effects(grid)
        regressors = constant | regressors | time_effects
        if not regressors:
            raise ValueError("There are no regressors. Give lags or exogenous columns.")

        def equations(values: Array) -> Array:
            forms = [transform(values), values] if terms.system else [transform(values)]
            return np.where(valid, np.stack(forms, axis=1), 0)

        instruments = list(self._instruments(grid, transform, constant, time_effects))
        x = np.array([equations(values) for values in regressors.values()])
        z = stack(instruments, valid)
        kept = np.asarray(valid.any(axis=(1, 2)))
        if fit:
            self._prune(x, z, list(regressors), instruments, sample)
            self._report(kept, sample)
        instruments = [instruments[k] for k in self.kept_instruments]
        adjacent = np.isfinite(differenced(np.where(present, 0.0, np.nan))) & in_sample
        levels = [outcome, *(regressors[name] for name in self.names)]
        data = PanelData(
            equations(outcome),
            x[self.kept_regressors],
            z[:, self.kept_instruments].tocsr(),
            valid,
            present,
            np.array([np.where(adjacent, differenced(values), 0) for values in levels]),
        )
        groups = {instrument.name: instrument.groups for instrument in instruments}
        firsts = [lags.first for lags in terms.lag_ranges if lags.column == terms.outcome]
        first_lag = min(firsts, default=2)
        problem = DiagnosedPanel(
            data if kept.all() else data.take(np.flatnonzero(kept)),
            PanelOptions(
                terms.orthogonal, terms.h, terms.ar_order, groups, self._dynamic(), first_lag
            ),
            self.names,
            list(groups),
            grid.per_entity(kept, valid[:, -1].sum(axis=1)),
            self.basis,
        )
        problem.row_labels = pd.Index(grid.index[kept], name=self.order.entity)
        problem.by_row = partial(_by_row, grid, kept)
        return problem

    def _in_sample(self, grid: Grid) -> Array:
        """Return the mask of the cells whose equations the user wants."""
        if self.spec.sample is None:
            return np.ones(grid.shape, dtype=bool)
        one_column = isinstance(self.spec.sample, str | Integral)
        names = grid.sample.X.select(self.spec.sample, "sample") if one_column else []
        usable = len(names) == 1 and not is_string_dtype(grid.sample.X.series(names[0]).dropna())
        flags = np.nan_to_num(grid.wide(Ref("X", names[0]))) if usable else None
        if flags is None or not np.isin(flags, (0, 1)).all() or not flags.any():
            raise ValueError("sample must name one column of X that holds 0 and 1, and some 1s.")
        return flags == 1

    def _dynamic(self) -> Array:
        """Return the mask of the endogenous and predetermined regressors, lags of y included.

        If there are none, select all the regressors.
        """
        mask = np.isin(self.names, [lag_name(ref, lag) for ref, lag in self.terms.instrumented])
        return mask if mask.any() else ~mask

    def _check_y(self, sample: Sample) -> None:
        if self.terms.outcome.source == "X" and "y" in sample.tables:
            given = sample.numbers(sample.columns("y")[0])
            if not np.array_equal(given, sample.numbers(self.terms.outcome), equal_nan=True):
                raise ValueError("y differs from the outcome column. Give only one of them.")

    def _check_size(self, grid: Grid) -> None:
        terms = self.terms
        n_entities, n_periods = grid.shape
        count = sum(lags.count(n_periods) for lags in terms.lag_ranges)
        check_square(count, "The number of moments", FEWER_PANEL_MOMENTS)
        what = f"{count:,} moments of {n_entities:,} entities"
        check_allocation(4.0 * count * n_entities, what, FEWER_PANEL_MOMENTS)
        # Each lag, regressor and time effect fills a grid, and is copied on its way into Z or X.
        grids = sum(len(lags.lags(n_periods)) for lags in terms.lag_ranges)
        n_dummies = n_periods if terms.time_effects else 0
        n_equations = 2 if terms.system else 1
        grids += 2 * (len(terms.regressors) + n_dummies) * n_equations
        what = f"{grids:,} lags and regressors of {n_entities:,} entities by {n_periods:,} periods"
        advice = "Shorten instrument_lags, or leave out the time effects."
        check_allocation(2.0 * grids * n_entities * n_periods, what, advice)

    def _instruments(
        self,
        grid: Grid,
        transform: Transformation,
        constant: dict[str, Array],
        time_effects: dict[str, Array],
    ) -> Iterator[Instrument]:
        terms = self.terms
        for lags in terms.lag_ranges:
            yield from lags.instruments(grid.wide(lags.column), terms.system, self._label)
        for ref, lag, equations in terms.standard:
            values = lagged(grid.wide(ref), lag)
            yield from standard_instruments(
                lag_name(ref, lag), values, equations, transform, ref.name
            )
        for name, values in constant.items():
            yield from standard_instruments(name, values, "levels", transform, "")
        for name, values in time_effects.items():
            equations = terms.time_equations
            yield from standard_instruments(name, values, equations, transform, "time effects")

    def _prune(
        self,
        x: Array,
        z: sparse.csc_array,
        names: list[str],
        instruments: list[Instrument],
        sample: Sample,
    ) -> None:
        """Choose the regressors and instruments that are not redundant."""
        upper = r_factor(x.reshape(len(x), -1).T)
        self.kept_regressors = independent(upper, 1e3 * EPS * np.linalg.norm(upper, axis=0))
        self.names = [names[j] for j in self.kept_regressors]
        # An instrument that is zero in every equation is dropped without a warning.
        nonzero = np.flatnonzero(np.diff(z.indptr))
        z = z[:, nonzero]
        kept = list(range(len(nonzero)))
        self.basis = None
        if not _well_conditioned((z.T @ z).toarray()):
            upper = sparse_triangle(z, x[0, 0].size) / np.sqrt(x.shape[1])
            kept = independent(upper, 1e3 * EPS * np.linalg.norm(upper, axis=0))
            # A large offset makes lagged levels nearly collinear, but no less informative.
            if not _well_conditioned(upper[:, kept].T @ upper[:, kept]):
                self.basis = r_factor(upper[:, kept])
        self.kept_instruments = nonzero[kept].tolist()
        redundant = np.setdiff1d(nonzero, self.kept_instruments)
        for what, dropped in (
            ("regressors", [name for name in names if name not in self.names]),
            ("instruments", [instruments[k].name for k in redundant]),
        ):
            if dropped:
                sample.warnings.append(
                    DataWarning(
                        f"Dropped the redundant {what} {listing(dropped)}: constant over time, or "
                        "collinear with earlier ones."
                    )
                )

    def _report(self, kept: Array, sample: Sample) -> None:
        if not kept.all():
            sample.notes.append(
                f"{np.count_nonzero(~kept)} entities have too few periods to contribute."
            )
        if len(self.kept_instruments) > kept.sum():
            sample.warnings.append(
                SizeWarning(
                    f"The {len(self.kept_instruments)} moments outnumber the {kept.sum()} "
                    "entities, which biases the estimates and takes the power from the J test. "
                    f"{FEWER_PANEL_MOMENTS}"
                )
            )

    def predict(self, theta: Array, sample: Sample) -> Array:
        if self.terms.outcome.source != "X":
            raise ValueError(
                "A dynamic panel predicts from the past of y, and predict sees X alone. Keep y "
                "as a column of X, and name it with DynamicPanel(outcome=...)."
            )
        return on_all_rows(lambda rows: self._forecast(theta, rows), sample)

    @one_thread_at_a_time()
    def _forecast(self, theta: Array, sample: Sample) -> tuple[Array, Sample]:
        outcome = self.terms.outcome
        columns = [ref for ref, _ in self.terms.regressors if ref != outcome]
        grid = Grid(self._usable(sample, columns, [outcome]), self.order, self.n_periods)
        levels = self._levels(grid) | self._time_effects(grid)
        prediction = lagged(grid.wide(outcome), 1)
        for name, value in zip(self.names, theta, strict=True):
            if not (self.terms.intercept and name == "intercept"):
                prediction += value * differenced(levels[name])
        if self.dummies:
            periods = np.arange(grid.shape[1]) + grid.first
            prediction[:, ~np.isin(periods, self.dummies)] = np.nan
        return grid.long(prediction), grid.sample


def _by_row(grid: Grid, kept: Array, values: Array) -> pd.Series:
    """Convert values on the grid of the kept entities to a Series, in the row order of X.

    The Series is indexed by entity and period.
    """
    cells = np.full(grid.shape, np.nan)
    cells[kept] = values
    index = pd.MultiIndex.from_frame(grid.sample.X.frame(grid.order.columns[::-1]))
    return pd.Series(grid.long(cells), index)


def _well_conditioned(gram: Array) -> bool:
    values = np.linalg.eigvalsh(unit_diagonal(gram)[0])
    return bool(not len(values) or values[0] > 1e-8 * values[-1])
