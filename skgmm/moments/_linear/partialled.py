"""The partially linear model: a linear equation in columns less what the controls predict."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from skgmm._data.options import in_words
from skgmm._data.sample import Ref, Sample
from skgmm._data.threads import one_thread_at_a_time
from skgmm._numerics.layout import Layout
from skgmm._numerics.linalg import Array
from skgmm._problem.model import ModelDriver, require_y
from skgmm._storage import stored
from skgmm.moments._column_roles import ONE, Roles
from skgmm.moments._formula.formula import Formula

from .crossfit import FoldLearners, settings_of
from .design import Design
from .driver import LinearDriver, roles_of
from .problem import LinearProblem


def _residual(ref: Ref) -> Ref:
    return Ref(f"{ref.source}, less what the controls predict", ref.name)


@stored("PartialledDriver")
class PartialledDriver(LinearDriver):
    """The equation of a ``LinearIV`` with ``partial_out``, on one split of the rows.

    Attributes
    ----------
    variances, r2 : dict
        By column: its variance, and the share of it that its learner predicts out of fold.
    """

    def __init__(self, spec: Any) -> None:
        super().__init__(spec)
        self.requires_y = spec.formula is None
        self.settings = settings_of(spec.partial_out)
        self.repeat = 0
        if spec.absorb is not None:
            raise ValueError(
                "absorb and partial_out do not combine. Make the factor a control, and let the "
                "learner encode it."
            )

    def replicas(self, sample: Sample) -> list[ModelDriver]:
        replicas = [copy.copy(self) for _ in range(self.settings.n_repeats)]
        for k, replica in enumerate(replicas):
            replica.repeat = k
        return [*replicas]

    def _roles(
        self, sample: Sample, reserved: set[str]
    ) -> tuple[list[tuple[Roles, Formula | None]], None]:
        if self.requires_y:
            require_y(sample, "A linear model")
        return [roles_of(self.spec, sample, sample.columns("y"), reserved)], None

    @property
    def _planned(self) -> list[Roles]:
        """The roles of the residuals. Without instruments, each column is its own."""
        (own,) = self.roles
        outcomes, regressors, instruments = (
            [_residual(ref) for ref in part if ref != ONE]
            for part in (own.outcomes, own.endogenous, own.instruments)
        )
        return [Roles(outcomes, regressors, regressors if instruments else [], instruments, False)]

    def _read(self, roles: Roles, predicting: bool) -> list[Ref]:
        return [ref for ref in roles.columns(predicting) if ref not in roles.exogenous]

    def _label_columns(self, sample: Sample) -> list[Ref]:
        # A learner may know what to do with a missing control, so only "drop" looks for one.
        return self.roles[0].exogenous if sample.missing == "drop" and not self.formulas[0] else []

    def _controls(self, sample: Sample) -> Any:
        controls = self.roles[0].exogenous
        return sample.tables[controls[0].source].block([ref.name for ref in controls])

    def _prepared(self, sample: Sample, fit: bool) -> Sample:
        (roles,) = self.roles
        if not roles.exogenous or not roles.endogenous:
            raise ValueError(
                "partial_out needs controls, in exogenous=[...], and the columns whose effect is "
                "wanted, in endogenous=[...]. Without instruments, those instrument themselves."
            )
        controls = self._controls(sample)
        if fit:
            targets = dict.fromkeys(roles.outcomes, "outcome")
            targets |= dict.fromkeys(roles.endogenous, "endogenous")
            targets |= {ref: "instruments" for ref in roles.instruments if ref != ONE}
            self.learned = FoldLearners.fit(self.settings, self.repeat, sample, controls, targets)
        tables: dict[str, dict[str, Array]] = {}
        for ref, prediction in self.learned.held_out(sample, controls).items():
            tables.setdefault(_residual(ref).source, {})[ref.name] = (
                sample.numbers(ref) - prediction
            )
        for source, columns in tables.items():
            sample = sample.with_table(source, columns)
        if fit:
            self.variances = {ref.name: _variance(sample, ref) for ref in targets}
            self.r2 = {ref.name: _explained(sample, ref) for ref in targets}
            if exact := [name for name, r2 in self.r2.items() if not r2 < 1 - 1e-9]:
                raise ValueError(
                    f"The controls predict {exact} perfectly, so nothing of it is left to use. "
                    "Check that it is not constant, or among the controls."
                )
        return sample

    def _problem(self, design: Design, layout: Layout) -> LinearProblem:
        problem = super()._problem(design, layout)
        problem.outcome_shares = np.array([1 - self.r2[name] for name in self.outcomes])
        (roles,) = self._planned
        for ref in roles.outcomes + roles.regressors:
            left = design.sizes[1 + self.columns.index(ref)] ** 2
            problem.unlearned += float(np.log(max(left / self.variances[ref.name], 1e-12)))
        return problem

    def facts(self, moment_names: list[str]) -> dict[str, str]:
        repeats = self.settings.n_repeats
        splits = f", median of {repeats} splits" if repeats > 1 else ""
        controls = in_words([ref.name for ref in self.roles[0].exogenous])
        return super().facts(moment_names) | {
            "Learned controls": f"{controls} ({self.learned.folds.max() + 1} folds{splits})",
            "Out-of-fold R2": in_words([f"{name} {r2:.3f}" for name, r2 in self.r2.items()]),
        }

    def coefficients(self, theta: Array, columns: list[str]) -> None:
        return None

    def prediction_slopes(self, theta: Array, sample: Sample, axes: Array) -> Array:
        raise ValueError("return_std is not available with partial_out: a learner has no errors.")

    def _predict(self, theta: Array, sample: Sample) -> tuple[Array, Sample]:
        (roles,) = self.roles
        with one_thread_at_a_time():
            kept = self._complete(sample, predicting=True)
            controls = self._controls(kept)
            endogenous = {ref: kept.numbers(ref) for ref in roles.endogenous}
        slopes = self._weights(theta, [_residual(ref) for ref in roles.endogenous])[0]
        # The prediction is E[y | controls] + (x - E[x | controls]) theta.
        expected = [self.learned.average(ref, controls) for ref in roles.outcomes]
        unexpected = [x - self.learned.average(ref, controls) for ref, x in endogenous.items()]
        return (expected + slopes @ unexpected).T, kept


def _variance(sample: Sample, ref: Ref) -> float:
    return float(np.cov(sample.numbers(ref), aweights=sample.raw_weights, ddof=0))


def _explained(sample: Sample, ref: Ref) -> float:
    left = np.average(sample.numbers(_residual(ref)) ** 2, weights=sample.raw_weights)
    return float(1 - left / (_variance(sample, ref) or np.nan))
