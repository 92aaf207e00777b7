"""The partially linear model: a linear equation in cross-fitted residuals on the controls."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse

from skgmm._data.options import in_words, listing
from skgmm._data.sample import Ref, Sample
from skgmm._data.threads import one_thread_at_a_time
from skgmm._numerics.layout import Grouping, Layout
from skgmm._numerics.linalg import Array, column_norms
from skgmm._problem.model import ModelDriver
from skgmm._storage import stored
from skgmm._typing import Features
from skgmm.exceptions import DataWarning, ModelWarning
from skgmm.moments._column_roles import ONE, Roles
from skgmm.moments._crossfit import (
    CrossFitted,
    Target,
    cross_fit,
    digest_of,
    settings_of,
    with_losses,
)

from .absorb import FixedEffects
from .backfit import backfit
from .design import Design
from .driver import LinearDriver
from .factors import factorize
from .problem import LinearProblem

if TYPE_CHECKING:
    from .single import LinearIV


# With a higher out-of-fold R squared, a learner's error may be all that is left of a column.
_NEARLY_DETERMINED = 0.97


def _residual(ref: Ref) -> Ref:
    """Return the reference to a column's residual on the controls."""
    return Ref(f"{ref.source}, less what the controls predict", ref.name)


@stored("PartialledDriver")
class PartialledDriver(LinearDriver):
    """The equation of a ``LinearIV`` with ``partial_out``, on one split of the rows.

    Attributes
    ----------
    variances, r2 : dict
        The variance of each column, and the out-of-fold R squared of its learner.
    learned : list of (Ref, CrossFitted)
        The learners of each column.
    digest : bytes
        A hash of the learned columns. It identifies the training data, which must get out-of-fold
        predictions; other data get the average of the folds' learners.
    """

    def __init__(self, spec: LinearIV) -> None:
        super().__init__(spec)
        self.settings = settings_of(spec.partial_out)
        self.repeat = 0

    def replicas(self, sample: Sample) -> list[ModelDriver]:
        replicas = [copy.copy(self) for _ in range(self.settings.n_repeats)]
        for k, replica in enumerate(replicas):
            replica.repeat = k
        return [*replicas]

    @property
    def _planned(self) -> list[Roles]:
        """The roles of the residuals. Without instruments, each regressor instruments itself."""
        (roles,) = self.roles
        outcomes, regressors, instruments = (
            [_residual(ref) for ref in part if ref != ONE]
            for part in (roles.outcomes, roles.endogenous, roles.instruments)
        )
        return [Roles(outcomes, regressors, regressors if instruments else [], instruments, False)]

    def _read(self, roles: Roles, predicting: bool) -> list[Ref]:
        return [ref for ref in roles.columns(predicting) if ref not in roles.exogenous]

    def _label_columns(self, sample: Sample, predicting: bool) -> list[Ref]:
        # Some learners accept missing values, so the controls are checked only with missing="drop".
        dropping = sample.missing == "drop" and not self.formulas[0]
        controls = self.roles[0].exogenous if dropping else []
        return super()._label_columns(sample, predicting) + controls

    def _controls_may_have_holes(self, sample: Sample) -> bool:
        return sample.missing != "drop"

    def _controls(self, sample: Sample) -> Features:
        controls = self.roles[0].exogenous
        return sample.tables[controls[0].source].block([ref.name for ref in controls])

    def _check_roles(self, sample: Sample) -> None:
        (roles,) = self.roles
        if not roles.exogenous or not roles.endogenous:
            how = (
                "outside the brackets, and the columns whose effect is wanted inside them. Write "
                "'w + [x ~ z]'; or, if x needs no instrument, give the roles in place of a "
                "formula: endogenous='x', exogenous=['w']."
                if self.formulas[0]
                else "in exogenous=[...], and the columns whose effect is wanted, in "
                "endogenous=[...]. Without instruments, those instrument themselves."
            )
            raise ValueError(f"partial_out needs controls, {how}")
        # Drop instruments that repeat a control. The residual of such an instrument would be
        # nothing but the learner's approximation error.
        if repeated := [ref for ref in roles.instruments if _is_a_control(ref, roles, sample)]:
            roles.instruments = [ref for ref in roles.instruments if ref not in repeated]
            names = listing([ref.name for ref in repeated])
            if not roles.instruments:
                raise ValueError(f"The instruments {names} all repeat controls. Add another.")
            message = f"Dropped the redundant instruments {names}, which repeat controls."
            sample.warnings.append(DataWarning(message))

    def _learn(self, sample: Sample, controls: Features) -> None:
        (roles,) = self.roles
        # The endogenous columns come first, because a stratified splitter balances the first
        # target.
        columns = dict.fromkeys(roles.endogenous, "endogenous")
        columns |= dict.fromkeys(roles.outcomes, "outcome")
        columns |= {ref: "instruments" for ref in roles.instruments if ref != ONE}
        targets = []
        for ref, role in columns.items():
            role_learner = getattr(self.settings, role)
            learner = self.settings.learner if role_learner is None else role_learner
            if learner is None:
                raise ValueError(
                    f"partial_out has no learner for {ref.name!r}. Pass learner or {role}."
                )
            targets.append(Target(repr(ref.name), learner, sample.numbers(ref)))

        def warn(message: str) -> None:
            sample.warnings.append(ModelWarning(message))

        layout = sample.layout()
        effects = self._fixed_effects(sample)
        if effects is None:
            cross_fits = cross_fit(self.settings, self.repeat, layout, controls, targets, warn)
        else:
            cross_fits = backfit(
                self.settings, self.repeat, layout, controls, targets, warn, effects
            )
        by_column = dict(zip(columns, cross_fits, strict=True))
        in_order = [
            ref for ref in roles.outcomes + roles.endogenous + roles.instruments if ref != ONE
        ]
        self.learned = [(ref, by_column[ref]) for ref in in_order]
        self.digest = self._digest(sample)

    def _fixed_effects(self, sample: Sample) -> FixedEffects | None:
        factors = [Grouping.of(factorize(sample, columns)[0]) for columns in self._factor_columns]
        return FixedEffects(factors, sample.raw_weights) if factors else None

    def _digest(self, sample: Sample) -> bytes:
        return digest_of(np.array([sample.numbers(ref) for ref, _ in self.learned], np.float32).T)

    def _prepared(self, sample: Sample, fit: bool) -> Sample:
        sample = super()._prepared(sample, fit)
        if fit:
            self._check_roles(sample)
        controls = self._controls(sample)
        if fit:
            self._learn(sample, controls)
        training = fit or self._digest(sample) == self.digest
        tables: dict[str, dict[str, Array]] = {}
        for ref, fitted in self.learned:
            prediction = fitted._out_of_fold(controls) if training else fitted._average(controls)
            columns = tables.setdefault(_residual(ref).source, {})
            columns[ref.name] = sample.numbers(ref) - prediction
        for source, columns in tables.items():
            sample = sample.with_table(source, columns)
        if fit:
            self._measure(sample, controls)
        return sample

    def _measure(self, sample: Sample, controls: Features) -> None:
        """Record each column's out-of-fold fit. Raise if the controls predict one perfectly."""
        digest = digest_of(controls)
        effects = self._fixed_effects(sample)
        for k, (ref, fitted) in enumerate(self.learned):
            columns = np.array([sample.numbers(ref), sample.numbers(_residual(ref))], dtype=float)
            if effects is not None:
                effects.sweep(columns)
            fitted = with_losses(fitted, columns[0], columns[1], sample.raw_weights)
            self.learned[k] = (ref, replace(fitted, _digest=digest))
        self.variances = {ref.name: _variance(sample, ref) for ref, _ in self.learned}
        self.r2 = {ref.name: fitted.r2 for ref, fitted in self.learned}
        exact = [name for name, r2 in self.r2.items() if not r2 < 1 - 1e-9]
        # A penalised or flexible learner leaves a little of such a column. The estimate would then
        # rest on the learner's error alone.
        sources = [ref for ref, _ in self.learned if ref not in self.roles[0].outcomes]
        exact = exact or [
            ref.name
            for ref in sources
            if self.r2[ref.name] > 0.5 and _is_linear_in(controls, sample.numbers(ref))
        ]
        if exact:
            raise ValueError(
                f"The controls predict {exact} perfectly, so nothing of it is left to use. "
                "Check that it is not constant, or among the controls."
            )
        if nearly := [ref.name for ref in sources if self.r2[ref.name] > _NEARLY_DETERMINED]:
            sample.warnings.append(
                ModelWarning(
                    f"The controls explain over {_NEARLY_DETERMINED:.0%} of {listing(nearly)}. If "
                    "they determine it, what is left is only the learner's error, and the estimate "
                    "means nothing. Check that no control is made from that column."
                )
            )

    def _swept(
        self, sample: Sample, columns: list[Array], layout: Layout, fit: bool
    ) -> tuple[Design, Layout]:
        swept = super()._swept(sample, columns, layout, fit)
        effects = self._fixed_effects(sample)
        if fit and effects is not None:
            # The fixed effects were estimated from out-of-fold residuals, but `predict` uses the
            # average of the folds' learners. Add the fixed effects of the difference.
            controls = self._controls(sample)
            learned = {_residual(ref): fitted for ref, fitted in self.learned}
            gaps = [
                learned[ref]._out_of_fold(controls) - learned[ref]._average(controls)
                for ref in self.columns
            ]
            for k, part in enumerate(effects.fit(gaps)[0]):
                self.effects[k] = self.effects[k] + part - effects.average(k, part)
                self.constants = self.constants + effects.average(k, part)
        return swept

    def learners(self) -> dict[str, CrossFitted]:
        return {ref.name: fitted for ref, fitted in self.learned}

    def _problem_on(
        self, design: Design, layout: Layout, sample: Sample, fit: bool
    ) -> LinearProblem:
        problem = super()._problem_on(design, layout, sample, fit)
        problem.outcome_shares = np.array([1 - self.r2[name] for name in self.outcomes])
        (roles,) = self._planned
        for ref in roles.outcomes + roles.regressors:
            residual_variance = design.sizes[1 + self.columns.index(ref)] ** 2
            problem.unlearned += float(
                np.log(max(residual_variance / self.variances[ref.name], 1e-12))
            )
        return problem

    def facts(self, moment_names: list[str]) -> dict[str, str]:
        repeats = self.settings.n_repeats
        splits = f", median of {repeats} splits" if repeats > 1 else ""
        controls = in_words([ref.name for ref in self.roles[0].exogenous])
        return super().facts(moment_names) | {
            "Learned controls": f"{controls} ({self.learned[0][1].folds.max() + 1} folds{splits})",
            "Out-of-fold R2": in_words([f"{name} {r2:.3f}" for name, r2 in self.r2.items()]),
        }

    def coefficients(self, theta: Array, columns: list[str]) -> None:
        return None

    def counterfactual_gradient(
        self, theta: Array, sample: Sample, changed: Sample, weights: Array
    ) -> None:
        return None

    def prediction_slopes(self, theta: Array, sample: Sample, axes: Array) -> Array:
        raise ValueError("return_std is not available with partial_out: a learner has no errors.")

    def _predict(self, theta: Array, sample: Sample) -> tuple[Array, Sample]:
        (roles,) = self.roles
        with one_thread_at_a_time():
            kept = self._complete(sample, predicting=True)
            controls = self._controls(kept)
            endogenous = {ref: kept.numbers(ref) for ref in roles.endogenous}
        slopes, constants = self._weights(theta, [_residual(ref) for ref in roles.endogenous])
        # The prediction is E[y | controls] + (x - E[x | controls]) theta.
        learned = dict(self.learned)
        outcome_means = [learned[ref]._average(controls) for ref in roles.outcomes]
        x_residuals = [x - learned[ref]._average(controls) for ref, x in endogenous.items()]
        return (outcome_means + slopes @ x_residuals).T + constants + self._effects_on(kept), kept


def _variance(sample: Sample, ref: Ref) -> float:
    return float(np.cov(sample.numbers(ref), aweights=sample.raw_weights, ddof=0))


def _is_linear_in(controls: Features, column: Array) -> bool:
    """Tell whether a column is an exact linear function of the numeric controls."""
    if isinstance(controls, pd.DataFrame):
        controls = controls.select_dtypes(["number", "bool"]).to_numpy(float, na_value=np.nan)
    n_rows, width = controls.shape
    if sparse.issparse(controls) or controls.dtype.kind not in "biuf" or 2 * width >= n_rows:
        return False
    # Nearly every column fails on a few of the rows, which spares a regression on all of them.
    for rows in (slice(None, None, n_rows // (2 * width + 100) + 1), slice(None)):
        table = np.column_stack([controls[rows], column[rows]]).astype(float)
        table = table[:, np.isfinite(table).all(axis=0)]
        table -= table.mean(axis=0)
        table /= column_norms(table)
        slopes = np.linalg.lstsq(table[:, :-1], table[:, -1], rcond=1e-10)[0]
        if np.linalg.norm(table[:, -1] - table[:, :-1] @ slopes) > 1e-6:
            return False
    return True


def _is_a_control(instrument: Ref, roles: Roles, sample: Sample) -> bool:
    """Tell whether a column of Z is perfectly correlated with one of the controls."""
    if instrument.source != "Z":
        return False
    z = sample.numbers(instrument).astype(float)
    for control in roles.exogenous:
        if sample.tables[control.source].is_numeric(control.name):
            with np.errstate(all="ignore"):
                if abs(np.corrcoef(z, sample.numbers(control))[0, 1]) > 1 - 1e-9:
                    return True
    return False
