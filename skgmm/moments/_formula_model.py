"""A user's subclass of ``MomentModel`` whose columns come from a formula."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from skgmm._data.sample import Sample
from skgmm._data.threads import one_thread_at_a_time
from skgmm._numerics.linalg import Array
from skgmm._problem.model import on_all_rows
from skgmm._storage import stored
from skgmm.base import MomentModel

from ._column_roles import ONE, SECOND_INTERCEPT
from ._formula.formula import Formula, expand, read_formula
from ._subclass import SubclassModelDriver


@stored("FormulaModelDriver")
class FormulaModelDriver(SubclassModelDriver):
    """Evaluates the formula, and gives the model its columns as X and its left side as y.

    Knots, levels and lags are thus settled once, before the model sees any rows or resamples.
    """

    flat_input = False

    def __init__(self, model: MomentModel, text: object) -> None:
        super().__init__(model)
        self.text = text

    def _usable_rows(self, sample: Sample, fit: bool) -> Sample:
        if fit:
            outcomes = sample.columns("y")
            self.roles, self.formula = read_formula(
                self.text, sample, outcomes, True, sample.reserved
            )
        sample = self._expanded(sample, predicting=False, fit=fit)
        if fit:
            exogenous = [ONE] * self.roles.intercept + self.roles.exogenous
            parts = (exogenous, self.roles.endogenous, self.roles.instruments)
            names = [[ref.name for ref in part] for part in parts]
            if len(set(names[0] + names[1])) < len(names[0] + names[1]):
                raise ValueError(SECOND_INTERCEPT)
            keys = ("exogenous", "endogenous", "instruments")
            self.names_by_role = dict(zip(keys, names, strict=True))
        return sample

    def _expanded(self, sample: Sample, predicting: bool, fit: bool = False) -> Sample:
        """Return the complete rows, with the columns of the formula added."""
        in_y = [ref for ref in self.roles.columns(predicting) if ref.source == "y"]
        return expand(
            [(self.roles, self.formula)], sample, in_y, [], predicting=predicting, fit=fit
        )

    def _frame(self, sample: Sample, predicting: bool) -> pd.DataFrame:
        """Return the X that the model gets: the regressors, and the instruments if needed."""
        roles = self.roles
        refs = (
            [ONE] * roles.intercept + roles.regressors + ([] if predicting else roles.instruments)
        )
        ones = np.ones(len(sample))
        columns = {ref.name: ones if ref == ONE else sample.numbers(ref) for ref in refs}
        return pd.DataFrame(columns, sample.X.row_labels(), dtype=float)

    def _x_and_y(self, sample: Sample) -> list[pd.DataFrame | pd.Series]:
        X = self._frame(sample, predicting=False)
        y = pd.DataFrame({ref.name: sample.numbers(ref) for ref in self.roles.outcomes}, X.index)
        return [X, y.astype(float).squeeze(axis="columns")]

    def predict(self, theta: Array, sample: Sample) -> Array:
        def predict_complete(sample: Sample) -> tuple[Array, Sample]:
            with one_thread_at_a_time():
                kept = self._expanded(sample, predicting=True)
            return self._call(self.model.predict, theta, [self._frame(kept, True)]), kept

        return on_all_rows(predict_complete, sample)

    @one_thread_at_a_time()
    def _counterfactual_data(self, sample: Sample, changed: Sample) -> tuple[list[Any], Array]:
        kept = self._expanded(sample, predicting=False)
        X, y = self._x_and_y(kept)
        # A row that the change makes incomplete, as by the log of a negative number, gets NaN.
        moved = self._expanded(changed, predicting=True)
        changed_X = self._frame(moved, predicting=True).set_axis(moved.X.positions)
        return [X, y, changed_X.reindex(kept.X.positions).set_axis(X.index)], kept.X.positions

    def formula_of_outcome(self) -> Formula:
        return self.formula
