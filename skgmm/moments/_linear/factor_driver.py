"""The driver of one equation whose instruments include factors with very many levels."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from skgmm._data.sample import Ref, Sample, refs
from skgmm._data.table import Table
from skgmm._engine.record import Record
from skgmm._numerics.layout import Grouping, Layout
from skgmm._problem.problem import Problem
from skgmm._problem.regression import MOST_EXPANDED
from skgmm._storage import stored
from skgmm._typing import ParameterValues
from skgmm.moments._column_roles import ONE, Roles
from skgmm.moments._formula.formula import Formula
from skgmm.moments._formula.text import Term, has_dot, label, split, terms_of

from .design import Design
from .driver import LinearDriver, roles_of
from .factor_instrument import FactorInstrument
from .factors import factorize
from .problem import LinearProblem

if TYPE_CHECKING:
    from .single import LinearIV

# A factor with up to this many levels is made into dummies, each with its own moment.
MOST_DUMMIES = 1000
_STAND_IN = "the first stage"


def large_factors(formula: object, sample: Sample, most_levels: int) -> dict[str, list[Ref]]:
    """Return the instruments that are factors with more than ``most_levels`` levels.

    The result maps each factor's label in the formula to its columns.
    """
    if not isinstance(formula, str) or len(sample) <= most_levels:
        return {}
    parts = split(formula)
    if len(sample.columns("y")) > 1 or len(terms_of(parts["outcome"], formula)) > 1:
        most_levels = max(most_levels, MOST_EXPANDED)  # stand-ins serve only one outcome
    text = parts["instruments"]
    if has_dot(text):
        return {}
    factors = {}
    for term in terms_of(text, formula):
        names = _categorical_columns(term, sample.X)
        at_most = np.prod([float(sample.X.series(name).nunique()) for name in names])
        if at_most > most_levels and len(sample.X.frame(names).drop_duplicates()) > most_levels:
            factors[label(term)] = refs("X", names)
    return factors


def _categorical_columns(term: Term, X: Table) -> list[str]:
    """Return the columns of a term such as C(judge) or court:judge; none for any other term."""
    names = []
    for factor in term:
        called = re.fullmatch(r"C\(`?([^`(),]+)`?\)", factor.text)
        name = called[1] if called else factor.text
        if name not in X.names or (not called and X.is_numeric(name)):
            return []
        names.append(name)
    return names


@stored("FactorDriver")
class FactorDriver(LinearDriver):
    """Replaces the dummies of many-level factors by their first-stage predictions.

    Each endogenous column gets one instrument, its "stand-in": the sum of the first-stage
    coefficients of the row's levels. 2SLS with the stand-ins equals 2SLS with the dummies.

    Attributes
    ----------
    instrument_factors : dict
        The columns of each factor, by its label in the formula.
    instrument_levels, instrument_effects : list of ndarray
        For each factor, the labels of its levels and their first-stage coefficients.
    n_instruments : int
        The number of excluded instruments, counting every dummy that is not redundant.
    training : Sample, optional
        A copy of the training data, from which the dummies are made if a result needs them.
    with_dummies : Record, optional
        The fit with those dummies, once it has been made. A pickle holds neither of these two.
    """

    n_instruments = 0
    training: Sample | None = None
    with_dummies: Record | None = None

    def __init__(self, spec: LinearIV, instrument_factors: dict[str, list[Ref]]) -> None:
        super().__init__(spec)
        self.instrument_factors = instrument_factors

    def __getstate__(self) -> dict[str, object]:
        state = vars(self).items()
        return {name: value for name, value in state if name not in ("training", "with_dummies")}

    def bind(self, sample: Sample, theta0: ParameterValues | None, fit: bool) -> Problem:
        if fit:
            self.training = sample.copied()
        return super().bind(sample, theta0, fit)

    @property
    def terms(self) -> str:
        """The factors, written as in the formula."""
        return " + ".join(self.instrument_factors)

    def _roles(
        self, sample: Sample, reserved: set[str]
    ) -> tuple[list[tuple[Roles, Formula | None]], None]:
        roles, formula = roles_of(self.spec, sample, sample.columns("y"), reserved)
        assert formula is not None
        formula.instruments = [
            term for term in formula.instruments if label(term) not in self.instrument_factors
        ]
        return [(roles, formula)], None

    def _read(self, roles: Roles, predicting: bool) -> list[Ref]:
        return [ref for ref in roles.columns(predicting) if ref.source != _STAND_IN]

    def _label_columns(self, sample: Sample, predicting: bool) -> list[Ref]:
        factors = [] if predicting else self.instrument_factors.values()
        columns = [ref for factor in factors for ref in factor]
        return super()._label_columns(sample, predicting) + columns

    def _factor(self, sample: Sample, layout: Layout) -> FactorInstrument:
        factors, absorbed = (
            [Grouping.of(factorize(sample, columns)[0]) for columns in role]
            for role in (self.instrument_factors.values(), self._factor_columns)
        )
        return FactorInstrument(factors, absorbed, layout, self.n_instruments)

    def _prepared(self, sample: Sample, fit: bool) -> Sample:
        """Add the stand-ins: for each endogenous column, the summed effects of a row's levels."""
        sample = super()._prepared(sample, fit)
        (roles,) = self.roles
        factorized = [factorize(sample, columns) for columns in self.instrument_factors.values()]
        stand_ins = [Ref(_STAND_IN, f"{self.terms} for {x.name}") for x in self._predicted(roles)]
        if fit:
            self._fit_first_stage(sample, roles)
            self.instrument_levels = [levels for _, levels in factorized]
            roles.instruments = stand_ins + roles.instruments
        total = np.zeros((len(sample), len(stand_ins)))
        learnt = zip(self.instrument_levels, self.instrument_effects, strict=True)
        for (codes, levels), (known_levels, effects) in zip(factorized, learnt, strict=True):
            # A level that fit did not see has the position -1, and so gets the average effect.
            positions = pd.Index(known_levels).get_indexer(pd.Index(levels))
            total += np.vstack([effects, effects.mean(axis=0)])[positions[codes]]
        columns = {ref.name: column for ref, column in zip(stand_ins, total.T, strict=True)}
        return sample.with_table(_STAND_IN, columns)

    def _predicted(self, roles: Roles) -> list[Ref]:
        """Return the columns that get a stand-in. LIML and the criterion need the outcome's."""
        return roles.endogenous + roles.outcomes[:1]

    def _fit_first_stage(self, sample: Sample, roles: Roles) -> None:
        if len(roles.outcomes) > 1:
            raise ValueError(f"With the many levels of {self.terms}, fit one outcome at a time.")
        # The dummies span the constant, so it is redundant as an excluded instrument.
        roles.instruments = [ref for ref in roles.instruments if ref != ONE]
        endogenous, controls, instruments = (
            np.reshape([sample.numbers(ref) for ref in role], (-1, len(sample)))
            for role in (self._predicted(roles), roles.exogenous, roles.instruments)
        )
        factor = self._factor(sample, sample.layout())
        self.instrument_effects, self.n_instruments = factor.first_stage(
            endogenous, controls, instruments, roles.intercept
        )

    def _problem_on(
        self, design: Design, layout: Layout, sample: Sample, fit: bool
    ) -> LinearProblem:
        problem = super()._problem_on(design, layout, sample, fit)
        problem.factor = self._factor(sample, layout)
        return problem

    def facts(self, moment_names: list[str]) -> dict[str, str]:
        others = [ref.name for ref in self.roles[0].instruments if ref.source != _STAND_IN]
        names = ", ".join([f"{self.terms} (as its first-stage prediction)", *others])
        return super().facts(moment_names) | {"Instruments": f"{self.n_instruments:,}: {names}"}
