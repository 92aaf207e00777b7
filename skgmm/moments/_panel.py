"""Difference and system GMM for dynamic panels."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._core.limits import check_allocation, check_width
from .._core.linalg import EPS, Array, r_factor
from .._input.options import as_list, check_flag, check_integer, listing
from .._input.sample import Ref, Sample, refs
from ..covariance import RobustCovariance
from ._base import Bound, MomentModel, on_all_rows, refuse_z, require_y
from ._design import independent
from ._panel_grid import Grid, Instrument, by_period, differenced, lagged, stack
from ._panel_problem import PanelProblem

_FEWER = "Shorten instrument_lags, or pass collapse=True."


class DynamicPanel(MomentModel):
    """The moments of Arellano and Bond (1991) and, with ``system=True``, Blundell and Bond (1998).

    X is a long frame with one row per entity and period, in any order, unbalanced and with gaps.
    There is one row of moments per entity. The first-step weight is the one that is efficient
    under white noise errors, and the default covariance is robust and uncentred.

    Parameters
    ----------
    entity, time : str or int
        The columns of X that identify a row.
    lags : int, default=1
        How many lags of y are regressors. They are named like ``"y.L1"``.
    exogenous, predetermined, endogenous : columns of X, or dict of column to lags, optional
        The other regressors: ``["capital"]``, or ``{"wage": [0, 1]}`` for a column and its first
        lag. Exogenous ones instrument themselves. The others are instrumented by their own lags,
        like y. Columns without a role are ignored.
    instruments : columns of X, or dict of column to lags, optional
        Outside instruments, used like exogenous regressors.
    instrument_lags : (int, int or None), default=(2, None)
        The first and last lag of y and of endogenous columns that instrument the differences.
        For predetermined columns, the range is one period more recent.
    collapse : bool, default=False
        Use one moment per lag, not one per lag and period (Roodman 2009).
    system : bool, default=False
        Add the equations in levels, instrumented by lagged differences.
    time_effects : bool, default=False
    fit_intercept : bool, default=True
        For the equations in levels; differences have none.
    outcome : str or int, optional
        The column of X that holds y. ``predict`` needs it, for the lags. It predicts one period
        ahead, as last period's y plus the predicted change, with NaN where history is lacking.

    Examples
    --------
    >>> import numpy as np
    >>> from skgmm import GMMEstimator
    >>> from skgmm.datasets import load_empluk
    >>> from skgmm.moments import DynamicPanel
    >>> data = load_empluk()
    >>> X = np.log(data[["wage", "capital", "output"]]).join(data[["firm", "year"]])
    >>> controls = {"wage": [0, 1], "capital": [0], "output": [0, 1]}
    >>> model = DynamicPanel("firm", "year", lags=2, exogenous=controls, time_effects=True)
    >>> gmm = GMMEstimator(model, cov_type="windmeijer").fit(X, np.log(data["emp"]))
    >>> print(f"{gmm.params_['emp.L1']:.3f} ({gmm.std_errors_['emp.L1']:.3f})")
    0.474 (0.185)
    """

    def __init__(
        self,
        entity: Any = None,
        time: Any = None,
        *,
        lags: int = 1,
        exogenous: Any = None,
        predetermined: Any = None,
        endogenous: Any = None,
        instruments: Any = None,
        instrument_lags: tuple[int, int | None] = (2, None),
        collapse: bool = False,
        system: bool = False,
        time_effects: bool = False,
        fit_intercept: bool = True,
        outcome: Any = None,
    ) -> None:
        self.entity = entity
        self.time = time
        self.lags = lags
        self.exogenous = exogenous
        self.predetermined = predetermined
        self.endogenous = endogenous
        self.instruments = instruments
        self.instrument_lags = instrument_lags
        self.collapse = collapse
        self.system = system
        self.time_effects = time_effects
        self.fit_intercept = fit_intercept
        self.outcome = outcome

    def _requires_y(self) -> bool:
        return self.outcome is None

    def _default_covariance(self) -> Any:
        return RobustCovariance(center=False)

    def _resolve(self, sample: Sample) -> None:
        for flag in ("collapse", "system", "time_effects", "fit_intercept"):
            check_flag(flag, getattr(self, flag))
        if len(as_list(self.instrument_lags)) != 2:
            raise ValueError(
                "instrument_lags must be a pair (first, last), such as (2, 4) or (2, None)."
            )
        first = check_integer("The first of instrument_lags", self.instrument_lags[0], 2)
        if self.instrument_lags[1] is not None:
            check_integer("The last of instrument_lags", self.instrument_lags[1], first)
        keys = [sample.X.select(getattr(self, role), role) for role in ("entity", "time")]
        outcomes = refs("X", sample.X.select(self.outcome, "outcome")) or sample.columns("y")
        if [*map(len, keys), len(outcomes)] != [1, 1, 1]:
            raise ValueError(
                "DynamicPanel takes one entity column, one time column and one outcome."
            )
        self.keys_, self.outcome_ = refs("X", keys[0] + keys[1]), outcomes[0]
        lags = range(1, check_integer("lags", self.lags, 0) + 1)
        # Each term is a column, a lag and a role.
        self.terms_ = [(self.outcome_, lag, "endogenous") for lag in lags]
        roles: dict[str, str] = {self.outcome_.name: "the outcome"}
        for role in ("exogenous", "predetermined", "endogenous", "instruments"):
            given = getattr(self, role)
            spec = (
                given
                if isinstance(given, Mapping)
                else dict.fromkeys(sample.X.select(given, role), 0)
            )
            for column, chosen in spec.items():
                (name,) = sample.X.select([column], role)
                if roles.setdefault(name, role) != role:
                    raise ValueError(
                        f"{name!r} cannot be both {roles[name]} and {role}. Give it one role."
                    )
                self.terms_ += [
                    (Ref("X", name), check_integer(f"A lag of {name!r}", lag, 0), role)
                    for lag in as_list(chosen)
                ]

    def _grid(self, sample: Sample, columns: list[Ref], fit: bool) -> Grid:
        sample = sample.complete([self.outcome_, *columns], self.keys_)
        return Grid(sample, self.keys_[0], self.keys_[1], None if fit else self.calendar_)

    def _levels(self, grid: Grid) -> dict[str, Array]:
        """Return the regressors in levels."""
        terms = [(ref, lag) for ref, lag, role in self.terms_ if role != "instruments"]
        return {_named(ref, lag): lagged(grid.wide(ref), lag) for ref, lag in terms}

    def _deterministic(self, grid: Grid) -> dict[str, Array]:
        return {f"{self.keys_[1].name}[{grid.label(t)}]": grid.dummy(t) for t in self.dummies_}

    def _bind(self, sample: Sample, theta0: Any, fit: bool) -> Bound:
        refuse_z(sample, "DynamicPanel")
        if self._requires_y():
            require_y(sample, "DynamicPanel")
        if fit:
            self._resolve(sample)
        grid = self._grid(sample, [ref for ref, _, _ in self.terms_], fit)
        if fit:
            self.calendar_, self.n_periods_ = grid.calendar, grid.shape[1]
        elif grid.shape[1] != self.n_periods_:
            raise ValueError(
                "These rows have periods that fit did not see, and the moments belong to periods. "
                "Split a panel by entity, with GroupKFold."
            )
        if self.outcome is not None and "y" in sample.tables:
            given = grid.sample.numbers(sample.columns("y")[0])
            if not np.array_equal(given, grid.sample.numbers(self.outcome_)):
                raise ValueError("y differs from the outcome column. Give only one of them.")

        def equations(values: Array) -> Array:
            return np.stack([differenced(values), values][: 1 + self.system], axis=1)

        y, regressors = equations(grid.wide(self.outcome_)), self._levels(grid)
        valid = np.isfinite(y + sum(equations(values) for values in regressors.values()))
        if not valid[:, 0].any():
            raise ValueError(
                "No entity has enough consecutive periods for these lags. Use fewer lags."
            )
        constant = {"intercept": np.ones(grid.shape)} if self.system and self.fit_intercept else {}
        if fit:
            periods = np.flatnonzero(valid[:, -1].any(axis=0))[len(constant) :]
            self.dummies_ = periods.tolist() if self.time_effects else []
        deterministic = constant | self._deterministic(grid)
        regressors = constant | regressors | deterministic
        if not regressors:
            raise ValueError("There are no regressors. Give lags or exogenous columns.")
        instruments = list(self._instruments(grid, deterministic))
        x = np.where(valid, [equations(values) for values in regressors.values()], 0)
        z, labels = stack(instruments, valid), [instrument.name for instrument in instruments]
        kept = np.asarray(valid.any(axis=(1, 2)))
        if fit:
            self._prune(x, z, list(regressors), labels, sample)
            self._report(kept, sample)
        z = z[:, self.kept_instruments_].tocsr()[np.repeat(kept, valid[0].size)]
        layout, weights = grid.per_entity(kept)
        data = (
            np.where(valid, y, 0)[kept],
            x[self.kept_regressors_][:, kept],
            z,
            valid[kept],
            weights,
        )
        problem = PanelProblem(
            *data, self.names_, [labels[k] for k in self.kept_instruments_], layout
        )
        return Bound(problem, pd.Index(grid.index[kept], name=self.keys_[0].name))

    def _instruments(self, grid: Grid, deterministic: dict[str, Array]) -> Iterator[Instrument]:
        n_periods, (first, last) = grid.shape[1], self.instrument_lags
        last = min(last or n_periods, n_periods)
        sources = {
            ref: role for ref, _, role in self.terms_ if role in ("endogenous", "predetermined")
        }
        # Lag l exists in all but the first l periods.
        count = len(sources) * sum(
            1 if self.collapse else n_periods - lag for lag in range(first, last + 1)
        )
        check_width(count, "The number of moments", _FEWER)
        check_allocation(
            4 * count * grid.shape[0], f"{count:,} moments of {grid.shape[0]:,} entities", _FEWER
        )
        for ref, role in sources.items():
            values, recent = grid.wide(ref), role == "predetermined"
            lags = range(first - recent, last + 1 - recent)
            parts = [(_named(ref, lag), 0, lagged(values, lag), lag) for lag in lags]
            if self.system:
                lag = first - recent - 1
                parts.append(
                    (f"level:D.{_named(ref, lag)}", 1, lagged(differenced(values), lag), lag)
                )
            for name, equation, column, start in parts:
                if self.collapse:
                    yield Instrument(name, equation, column)
                else:
                    yield from by_period(name, equation, column, grid, start)
        for ref, lag, role in self.terms_:
            if role in ("exogenous", "instruments"):
                values = lagged(grid.wide(ref), lag)
                yield Instrument(f"D.{_named(ref, lag)}", 0, differenced(values))
                if self.system:
                    yield Instrument(f"level:{_named(ref, lag)}", 1, values)
        for name, values in deterministic.items():
            # Beside those in levels, the dummies in differences would add nothing.
            yield (
                Instrument(f"level:{name}", 1, values)
                if self.system
                else Instrument(f"D.{name}", 0, differenced(values))
            )

    def _prune(
        self, x: Array, z: sparse.csc_array, names: list[str], labels: list[str], sample: Sample
    ) -> None:
        """Choose the regressors and instruments that are not redundant."""
        root = r_factor(x.reshape(len(x), -1).T)
        self.kept_regressors_ = independent(root, 1e3 * EPS * np.linalg.norm(root, axis=0))
        self.names_ = [names[j] for j in self.kept_regressors_]
        # An instrument that no equation has data for never existed, so its loss is no news.
        present = np.flatnonzero(np.diff(z.indptr))
        gram = (z.T @ z).toarray()[np.ix_(present, present)]
        scale = np.sqrt(np.diag(gram))
        values, vectors = np.linalg.eigh(gram / np.outer(scale, scale))
        root = (vectors * np.sqrt(np.maximum(values, 0))).T
        self.kept_instruments_ = present[independent(root, np.full(len(present), 1e-7))].tolist()
        for what, dropped in (
            ("regressors", [name for name in names if name not in self.names_]),
            ("instruments", [labels[k] for k in np.setdiff1d(present, self.kept_instruments_)]),
        ):
            if dropped:
                sample.warnings.append(
                    f"Dropped the redundant {what} {listing(dropped)}: constant over time, or "
                    "collinear with earlier ones."
                )

    def _report(self, kept: Array, sample: Sample) -> None:
        if not kept.all():
            sample.notes.append(
                f"{np.count_nonzero(~kept)} entities have too few periods to contribute."
            )
        if len(self.kept_instruments_) > kept.sum():
            sample.warnings.append(
                f"The {len(self.kept_instruments_)} moments outnumber the {kept.sum()} entities, "
                f"which biases the estimates and leaves no efficient weight or J test. {_FEWER}"
            )

    def _predict(self, theta: Array, sample: Sample) -> Array:
        if self.outcome is None:
            raise ValueError(
                "A dynamic panel predicts from the past of y, and predict sees X alone. Keep y "
                "as a column of X, and name it with DynamicPanel(outcome=...)."
            )
        grid = self._grid(
            sample, [ref for ref, _, role in self.terms_ if role != "instruments"], False
        )
        levels = self._levels(grid) | self._deterministic(grid)
        prediction = lagged(grid.wide(self.outcome_), 1)
        for name, value in zip(self.names_, theta, strict=True):
            if name != "intercept":
                prediction += value * differenced(levels[name])
        if self.dummies_:
            periods = np.arange(grid.shape[1]) + grid.first
            prediction[:, ~np.isin(periods, self.dummies_)] = np.nan
        return on_all_rows(grid.long(prediction), grid.sample, sample)


def _named(ref: Ref, lag: int) -> str:
    return f"{ref.name}.L{lag}" if lag else ref.name
