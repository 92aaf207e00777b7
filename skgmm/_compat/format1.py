"""Estimators that skgmm 0.1 stored: their module paths, and their migration to format 2.

Format 1 names each class by its module. Those modules are recreated here. A class that has kept
its fields is itself; any other is read into a bare ``Retired`` object, from which the owning
estimator's migration builds today's record.
"""

from __future__ import annotations

import importlib.util
import re
import sys
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone

from skgmm import covariance, inference, moments, report, solvers
from skgmm._data.calendar import Calendar
from skgmm._data.containers import plain_labels
from skgmm._data.dates import DateReading
from skgmm._data.order import Order
from skgmm._data.sample import Labels, Ref, Sample, refs
from skgmm._data.table import Schema, Table
from skgmm._engine.options import covariance_driver
from skgmm._engine.record import Record
from skgmm._numerics.linalg import Sandwich
from skgmm._problem.diagnostics import Diagnostics
from skgmm._problem.equation import Equation
from skgmm._problem.first_stage import FirstStage
from skgmm._storage import stored
from skgmm._summary.render import Block
from skgmm.base import MomentCovariance
from skgmm.base._covariance import Whitening
from skgmm.base._omega import Omega
from skgmm.estimators._base import MomentEstimator
from skgmm.estimators._unwrap import options_of
from skgmm.moments._built_in import model_driver
from skgmm.moments._column_roles import Roles
from skgmm.moments._formula.code import Code, compile_factor
from skgmm.moments._formula.formula import Formula
from skgmm.moments._formula.text import Factor, Term
from skgmm.moments._function import FunctionDriver
from skgmm.moments._linear.plan import Plan
from skgmm.moments._panel.driver import PanelDriver
from skgmm.moments._panel.grid import period_label
from skgmm.moments._panel.instruments import LagRange
from skgmm.moments._panel.terms import Terms, terms_from
from skgmm.preprocessing._lags import LagPlan, Lags
from skgmm.preprocessing._learned import LearnedInstruments, LearnedPlan, LearnedStage

from .format2 import Retired, StatedFactorOptions, covariance_df, typed_extras, with_bandwidth

_FORMAT_1: dict[str, dict[str, type]] = {
    "_core": {},
    "_core.linalg": {"Sandwich": Sandwich},
    "_core.results": {"HypothesisTest": inference.HypothesisTest, "Diagnostics": Retired},
    "_input": {},
    "_input.sample": {"Ref": Ref},
    "_input.table": {"Schema": Schema},
    "covariance._foreign": {"ForeignCovariance": Retired},
    "estimators._result": {"Result": Retired},
    "moments._first_stage": {"FirstStage": FirstStage},
    "moments._formula": {"FormulaRoles": Retired},
    "moments._function": {"FunctionModel": Retired},
    "moments._linear_iv": {"LinearIV": moments.LinearIV},
    "moments._linear_problem": {"Equation": Equation},
    "moments._nonlinear_iv": {"NonlinearIV": moments.NonlinearIV},
    "moments._panel": {"DynamicPanel": moments.DynamicPanel},
    "moments._plan": {"Plan": Plan},
    "moments._roles": {"Roles": Retired},
    "moments._system": {"LinearSystem": moments.LinearSystem},
    "preprocessing._learned": {"_FirstStage": LearnedStage},
    "report._render": {"Block": Block},
    "report._summary": {"Summary": report.Summary},
    "solvers._lambda": {"LambdaSolution": solvers.LambdaSolution},
}


def install_modules() -> None:
    """Make the old module paths importable."""
    for path, classes in _FORMAT_1.items():
        name = f"skgmm.{path}"
        if name not in sys.modules:
            spec = importlib.util.spec_from_loader(name, None, is_package=not classes)
            assert spec is not None
            sys.modules[name] = importlib.util.module_from_spec(spec)
        vars(sys.modules[name]).update(classes)


def migrate(fitted: BaseEstimator) -> None:
    state = vars(fitted)
    if "_schema" not in state:  # its last fit failed
        return
    if isinstance(fitted, MomentEstimator):
        state["_record"] = _estimator_record(fitted)
    elif isinstance(fitted, MomentCovariance):
        _migrate_covariance(fitted)
    elif isinstance(fitted, Lags):
        time, entity = ([ref.name for ref in state["_labels"][key]] for key in ("time", "entity"))
        del state["_labels"]
        order = FormatOneOrder(*time or [None], *entity or [None])
        state["_record"] = LagPlan(state.pop("_sources"), state.pop("_lags"), order)
    elif isinstance(fitted, LearnedInstruments):
        parts = (state.pop(key) for key in ("_sources", "_controls", "_instruments", "_stages"))
        state["_record"] = LearnedPlan(*parts)


# Time


@stored("FormatOneOrder")
@dataclass(frozen=True)
class FormatOneOrder(Order):
    """Format 1 kept no calendar: it read one off the rows at hand. Its fits need the same."""

    def _calendar_of(self, X: Table) -> Calendar:
        assert self.time is not None
        return _format_1_calendar(X.series(self.time), self.time)


def _format_1_calendar(column: pd.Series, name: str) -> Calendar:
    """Return the longest step that divides all differences: of months, working days or time."""
    calendar = Calendar.learn(column, name)
    if calendar.kind == "code":
        calendar = Calendar("number")
    elif calendar.kind == "date":
        dates = pd.DatetimeIndex(np.asarray(column.drop_duplicates(), dtype=object))
        local = dates.tz_localize(None)
        spread = min(np.ptp(local.day), np.ptp(local.days_in_month - local.day))
        if local.normalize().has_duplicates:
            reading = DateReading("time", elapsed="ns")
        elif spread <= 4 and not local.to_period("M").has_duplicates:
            reading = DateReading("month")
        elif (local.day_of_week < 5).all():
            reading = DateReading("business day", weekmask="1111100")
        else:
            reading = DateReading("day")
        calendar = Calendar("date", reading.unit, dates=reading)
    ticks = replace(calendar, origin=0, step=1).number(column, name)
    step = max(int(np.gcd.reduce(ticks - ticks.min())), 1)
    return replace(calendar, origin=int(ticks.min()), step=step, ambiguity="")


def _header(schema: Schema) -> Table:
    """Return a table of the columns of ``fit``, to resolve arguments against."""
    return Table(pd.DataFrame(0.0, [0], schema.names), "X")


def _labels(chosen: Any, schema: Schema) -> Labels:
    X = _header(schema)
    if isinstance(chosen, covariance.HACCovariance):
        time, entity = (next(iter(X.select(s, "time")), None) for s in (chosen.time, chosen.entity))
        return Labels(order=FormatOneOrder(time, entity))
    if isinstance(chosen, covariance.ClusterCovariance):
        by = refs("X", X.select(chosen.by, "by"))
        return Labels(tuple(by or refs("clusters", ["clusters"] * len(chosen.n_clusters_))))
    return Labels()


# Covariances


def _migrate_covariance(fitted: BaseEstimator) -> None:
    state = vars(fitted)
    matrix, basis, names, _ = state.pop("_working")
    if "_schema" in state:
        labels = _labels(fitted, state["_schema"])
    else:  # it was fitted inside an estimator, to the moments alone
        labels = Labels(tuple(refs("clusters", ["clusters"] * len(state.get("n_clusters_", ())))))
        state |= {"_schema": Schema(names, named=False), "_format_version": 2}
    state["_record"] = Whitening(Omega(matrix, ""), state.pop("_iid"), basis, names, labels)
    for name in ("_warnings", "_panel", "_held_bandwidth"):
        state.pop(name, None)


# Estimators


def _estimator_record(estimator: BaseEstimator) -> Record:
    state = vars(estimator)
    old = state.pop("_stored")
    schemas = state.pop("_schemas")
    held = old.covariance.estimator if isinstance(old.covariance, Retired) else old.covariance
    driver = covariance_driver(held)
    if isinstance(held, covariance.HACCovariance):
        driver = with_bandwidth(held, held.bandwidth_)
    shown = estimator.covariance_estimator_
    factor = old.n / old.df_resid
    if isinstance(shown, MomentCovariance):
        _migrate_covariance(shown)
        factor = np.trace(old.omega) / (np.trace(vars(shown)["_record"].omega.matrix) or 1.0)
    # Format 1 counted some degrees of freedom otherwise, and its covariance has that in it.
    debiased = bool(np.isfinite(old.df_resid))
    options = replace(options_of(estimator, held), covariance=driver, debiased=debiased)
    if debiased:
        options = StatedFactorOptions(**vars(options), factor=float(factor))
    doubts = ("too small", "unavailable", "Dropped the redundant", "outnumber")
    steps = dict(
        re.findall(
            r"(?:^|, )(.+?) ([-+.e\d]+)(?=, | \(moments)", old.facts.get("Jacobian step", "")
        )
    )
    kept = "label names moment_names theta cov n n_free mean jacobian basis omega iid sensitivity"
    return Record(
        **{name: getattr(old, name) for name in [*kept.split(), "tests", "active"]},
        **typed_extras(old.extras),
        options=options,
        model=_model(state.pop("_model"), schemas),
        labels=_labels(held, schemas["X"]),
        schemas=schemas,
        converged=estimator.converged_,
        df=np.full(len(old.names), old.df_resid),
        efficient_whitener=old.weight_root,
        diagnostics=Diagnostics(**vars(old.diagnostics)),
        facts=old.facts,
        notes=old.notes,
        cautions=[note for note in old.notes if any(words in note for words in doubts)],
        starts=old.starts,
        covariance_df=covariance_df(driver, old.n, old.moment_names, estimator),
        wide_steps=np.array([float(steps.get(name, "nan")) for name in old.names])
        if steps
        else None,
    )


def _model(old: Any, schemas: dict[str, Schema]) -> Any:
    """Move what a model of format 1 had learnt onto a driver."""
    columns = {what: schemas[what].names for what in ("X", "y") if what in schemas}
    if isinstance(old, Retired):
        driver: Any = FunctionDriver(old.function, old.jacobian, old.predict_function)
        vars(driver).update(columns=columns, read=None, n_moments=old.n_moments_)
        return driver
    if isinstance(old, moments.DynamicPanel):
        return _panel(old, schemas["X"])
    driver = model_driver(clone(old))
    learnt = {name[:-1]: value for name, value in vars(old).items() if name.endswith("_")}
    if isinstance(old, moments.NonlinearIV):
        learnt["weights"] = learnt.pop("coefficients")
        learnt |= {"roles": _roles(learnt["roles"]), "order": columns}
    else:
        learnt["formulas"] = [_formula(roles) for roles in learnt["roles"]]
        learnt["roles"] = [_roles(roles) for roles in learnt["roles"]]
        learnt["levels"] = [plain_labels(levels) for levels in learnt.get("levels", [])]
    driver.__setstate__(learnt)  # which knows the attributes that were renamed since
    return driver


def _roles(old: Any) -> Roles:
    return Roles(
        old.outcomes, old.regressors, old.endogenous, old.instruments, old.intercept, old.borrowed
    )


@stored("FormatOneFormula")
class FormatOneFormula(Formula):
    """Format 1 took a formula's lags after it had dropped rows. Its fits need the same."""

    def lagged(self, codes: list[Code], sample: Sample) -> dict[str, pd.Series]:
        if not any(code.shifts for code in codes):
            return {}
        present = refs("X", set().union(*(code.all_columns for code in codes)))
        kept = replace(sample, notes=[]).complete(sample.columns("y"), present)
        rows = np.arange(len(sample)) if kept.X.rows is None else kept.X.rows
        adjacent = Sample({"X": Table(kept.X.frame().reset_index(drop=True), "X")})
        values = super().lagged(codes, adjacent).items()
        return {text: v.set_axis(rows).reindex(range(len(sample))) for text, v in values}


def _formula(old: Any) -> Formula | None:
    if "specs" not in vars(old):
        return None

    def terms(part: str) -> list[Term]:
        found = old.specs[part].formula if part in old.specs else []
        return [tuple(Factor(f.expr, f.eval_method.value) for f in term.factors) for term in found]

    shared = old._n_shared
    regressors = terms("regressors")
    columns = sorted({name for names in old._variables.values() for name in names})
    formula = FormatOneFormula(
        terms("outcomes"),
        regressors[:shared],
        regressors[shared:],
        terms("instruments")[shared:],
        columns,
        {None: Order()},
    )
    for part, spec in old.specs.items():
        for text, (kind, state) in spec.encoder_state.items():
            if kind.value == "categorical":
                # hashed() kept no levels: they count from 0, and it has a column for each.
                buckets = range(len(spec.column_names) + 1)
                formula.levels[text] = list(state.get("categories", buckets))
        for factor in (
            factor for term in terms(part) for factor in term if factor.kind == "python"
        ):
            code = compile_factor(factor, columns, lambda name: None)
            for inner in (code, *(shift.argument for shift in code.all_shifts)):
                for call, _ in inner.stateful.values():
                    formula.states[call] = _state_of(call, spec.transform_state)
    return formula


def _state_of(call: str, states: dict[str, Any]) -> dict[str, Any]:
    """Find a transform's state, which formulaic keyed with quoted names spelled otherwise."""

    def letters(text: str) -> str:
        return re.sub(r"\W|_", "", re.sub(r"Q\((['\"])(.*?)\1\)", r"\2", text))

    similar = [state for key, state in states.items() if letters(key) == letters(call)]
    return states.get(call, similar[0] if similar else {})


@stored("FormatOnePanel")
class FormatOnePanel(PanelDriver):
    """Format 1 dropped a whole row for one missing value. Its fits need the same."""

    def _usable(self, sample: Sample, columns: list[Ref], optional: list[Ref]) -> Sample:
        return sample.complete(columns, refs("X", self.order.columns))


@stored("FormatOneLags")
@dataclass(frozen=True)
class FormatOneLags(LagRange):
    """Format 1 went one lag beyond the data, and counted that empty column in its positions."""

    def lags(self, n_periods: int) -> range:
        assert self.last is not None
        return range(self.first, self.last + 1)


def _panel_terms(old: Any, schema: Schema, time: str) -> Terms:
    terms = terms_from(old, _header(schema), old.outcome_, old.terms_, time)
    first, last = old.instrument_lags
    length = min(last or old.n_periods_, old.n_periods_) - first
    ranges: list[LagRange] = [
        FormatOneLags(own.column, own.first, own.first + length, own.collapse, own.equations)
        for own in terms.lag_ranges
    ]
    return replace(terms, lag_ranges=ranges)


def _panel(old: Any, schema: Schema) -> PanelDriver:
    entity, time = (ref.name for ref in old.keys_)
    known = pd.Series(old.calendar_)
    if isinstance(old.calendar_[0], str):  # the categories that had rows, in order
        known = pd.Series(pd.Categorical(old.calendar_, old.calendar_, ordered=True))
    calendar = _format_1_calendar(known, time)
    labels = zip(calendar.number(known, time).tolist(), old.calendar_, strict=True)
    driver = FormatOnePanel(clone(old))
    driver.order = Order(time, entity, calendar)
    driver.terms = _panel_terms(old, schema, time)
    driver.period_labels = {period: period_label(value) for period, value in labels}
    driver.basis = None
    for name in ("n_periods", "dummies", "names", "kept_regressors", "kept_instruments"):
        setattr(driver, name, getattr(old, f"{name}_"))
    return driver
