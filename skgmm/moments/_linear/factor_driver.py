"""The driver of one equation whose only instrument is a factor with very many levels."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from skgmm._data.sample import Ref, Sample, refs
from skgmm._numerics.layout import Grouping, Layout
from skgmm._storage import stored
from skgmm.moments._column_roles import Roles
from skgmm.moments._formula.formula import Formula
from skgmm.moments._formula.text import label, split, terms_of

from .driver import LinearDriver, roles_of
from .factor_instrument import FactorInstrument
from .factors import factorize
from .problem import LinearProblem

MOST_DUMMIES = 1000  # up to so many levels, the dummies are made, and every test is available
_STAND_IN = "the first stage"


def large_factor(formula: Any, sample: Sample) -> list[Ref]:
    """Return the columns of the instrument if it is one factor with many levels; else none."""
    if not isinstance(formula, str) or len(sample) <= MOST_DUMMIES:
        return []
    text = split(formula)["instruments"]
    if not text or re.search(r"[-+*/.]", re.sub(r"`[^`]*`", "", text)):
        return []
    names = []
    for factor in (factor for term in terms_of(text, formula) for factor in term):
        called = re.fullmatch(r"C\(`?([^`(),]+)`?\)", factor.text)
        name = called[1] if called else factor.text
        if name not in sample.X.names or (not called and sample.X.is_numeric(name)):
            return []
        names.append(name)
    columns = refs("X", names)
    if (
        not columns
        or np.prod([float(sample.series(ref).nunique()) for ref in columns]) <= MOST_DUMMIES
    ):
        return []
    n_levels = len(sample.X.frame(names).drop_duplicates())
    return columns if n_levels > MOST_DUMMIES else []


@stored("FactorDriver")
class FactorDriver(LinearDriver):
    """Instruments each endogenous column by the effect that the factor's level has on it.

    Attributes
    ----------
    instrument : list of Ref
        The columns of the factor.
    instrument_levels, instrument_effects : ndarray
        The labels of its levels, and their first-stage coefficients.
    n_instruments : int
        The number of dummies that are not redundant.
    """

    requires_y = False
    n_instruments = 0

    def __init__(self, spec: Any, instrument: list[Ref]) -> None:
        super().__init__(spec)
        self.instrument = instrument

    def _roles(
        self, sample: Sample, reserved: set[str]
    ) -> tuple[list[tuple[Roles, Formula | None]], None]:
        roles, formula = roles_of(self.spec, sample, sample.columns("y"), reserved)
        assert formula is not None
        self.term = label(formula.instruments.pop())
        return [(roles, formula)], None

    def _read(self, roles: Roles, predicting: bool) -> list[Ref]:
        return [ref for ref in roles.columns(predicting) if ref.source != _STAND_IN]

    def _label_columns(self, sample: Sample, predicting: bool) -> list[Ref]:
        return super()._label_columns(sample, predicting) + ([] if predicting else self.instrument)

    def _factor(self, sample: Sample, layout: Layout) -> FactorInstrument:
        levels, *absorbed = (
            Grouping.of(factorize(sample, own)[0])
            for own in (self.instrument, *self._factor_columns)
        )
        return FactorInstrument(levels, absorbed, layout, self.n_instruments)

    def _prepared(self, sample: Sample, fit: bool) -> Sample:
        sample = super()._prepared(sample, fit)
        (roles,) = self.roles
        codes, levels = factorize(sample, self.instrument)
        if fit:
            if len(roles.outcomes) > 1:
                raise ValueError(f"With the many levels of {self.term}, fit one outcome at a time.")
            endogenous, controls = (
                np.reshape([sample.numbers(ref) for ref in role], (-1, len(sample)))
                for role in (roles.endogenous, roles.exogenous)
            )
            factor = self._factor(sample, sample.layout())
            self.instrument_effects, self.n_instruments = factor.first_stage(endogenous, controls)
            self.instrument_levels = levels
            roles.instruments = [
                Ref(_STAND_IN, f"{self.term} for {x.name}") for x in roles.endogenous
            ]
        # A level that fit did not see gets the average effect.
        effects = np.vstack([self.instrument_effects, self.instrument_effects.mean(axis=0)])
        positions = pd.Index(self.instrument_levels).get_indexer(pd.Index(levels))[codes]
        names = [ref.name for ref in roles.instruments]
        return sample.with_table(_STAND_IN, dict(zip(names, effects[positions].T, strict=True)))

    def _problem_of(self, sample: Sample, fit: bool) -> LinearProblem:
        problem = super()._problem_of(sample, fit)
        problem.factor = self._factor(sample, problem.layout)
        return problem

    def facts(self, moment_names: list[str]) -> dict[str, str]:
        count = f"{self.term}: {self.n_instruments:,} dummies, as their first-stage prediction"
        return super().facts(moment_names) | {"Instruments": count}
