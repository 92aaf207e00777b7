"""Minimise a criterion again, under further equalities."""

from __future__ import annotations

import warnings
from dataclasses import replace

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skgmm._engine.bound_fit import BoundFit
from skgmm._numerics.linalg import Array
from skgmm._numerics.region import Constraint, evaluate
from skgmm._optimize.criteria import Criterion
from skgmm._optimize.minimize import BadStartError, Solution, minimize


class Restricted:
    """A criterion, its unrestricted minimum, and its minima under equalities."""

    def __init__(self, fit: BoundFit, criterion: Criterion) -> None:
        self.fit = fit
        self.criterion = criterion
        self.best = minimize(criterion, fit.starts, fit.region, fit.settings)

    @np.errstate(all="ignore")
    def under(self, equalities: list[Constraint], origin: Array | None = None) -> Solution:
        """Return the restricted minimum; its value is infinite if the criterion has none there.

        Where the jump from ``origin`` lands outside the criterion's domain, the equalities are
        moved into place in smaller steps.
        """
        theta = self.best.theta if origin is None else origin
        gaps = evaluate(equalities, theta)[0]
        reached = 0.0
        stride = 1.0
        while stride > 1e-3:
            share = min(reached + stride, 1.0)
            moved = [
                _shifted(c, (1 - share) * gap) for c, gap in zip(equalities, gaps, strict=True)
            ]
            region = self.fit.region.also(moved)
            residual, slope = self.criterion.local(theta)
            step = region.step(theta, slope, 0 * residual) if np.isfinite(slope).all() else None
            settings = replace(self.fit.settings, hint=theta)
            try:
                start = theta if step is None else theta + step[0]
                solution = minimize(self.criterion, [start], region, settings)
            except BadStartError:
                stride /= 2
                continue
            if share == 1:
                return solution
            theta = solution.theta
            reached = share
        return Solution(theta, np.inf)

    def excess(self, solution: Solution) -> float:
        """Return the rise in the criterion."""
        if solution.value < self.best.value - 1e-3 and self.fit.problem.wide_steps is None:
            warnings.warn(
                f"A restricted fit has a lower criterion ({solution.value:.6g}) than the estimate "
                f"({self.best.value:.6g}), which is therefore only a local minimum. Refit with "
                "n_init > 1.",
                ConvergenceWarning,
                stacklevel=4,
            )
        return max(solution.value - self.best.value, 0.0)


def _shifted(constraint: Constraint, level: float) -> Constraint:
    def function(theta: Array) -> tuple[float, Array]:
        value, gradient = constraint.function(theta)
        return value - level, gradient

    return replace(constraint, function=function)


def score_statistic(fit: BoundFit, theta: Array, equalities: list[Constraint]) -> float:
    """Return the fall in the efficient criterion at theta that lifting the equalities promises.

    What a step within the null could gain is taken off, so theta need not minimise this criterion.
    """
    # A Gauss-Newton step gains the squared projection of the residual on its directions.
    whitener = np.sqrt(fit.problem.n) * fit.whitener(theta)
    residual = whitener @ fit.problem.mean(theta)
    slope = whitener @ fit.problem.jacobian(theta)
    free, tied = (
        np.sum((residual @ np.linalg.qr(slope @ region.basis(theta))[0]) ** 2)
        for region in (fit.region, fit.region.also(equalities))
    )
    return float(free - tied)
