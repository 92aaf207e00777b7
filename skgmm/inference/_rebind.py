"""Reunite a fitted estimator with its data."""

from __future__ import annotations

import copy
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from .._core.linalg import Array, unit_diagonal
from .._input.unwrap import unwrap
from ..estimators._result import Result
from ..estimators._task import Task
from ..solvers._criteria import Criterion, FixedWeight


@dataclass(frozen=True)
class Rebound:
    """A fit, and the task that it solved, with the bandwidth held and the estimate as the start."""

    estimator: Any
    result: Result
    task: Task
    index: pd.Index

    @property
    def theta(self) -> Array:
        return self.result.theta

    @property
    def weight_root(self) -> Array:
        """The root of the efficient weight that was minimised, or else of that at the estimate."""
        root = self.result.weight_root
        return self.task.root(self.theta) if root is None else root

    def criterion(self) -> Criterion:
        """Return the criterion whose differences are chi-squared."""
        own = self.estimator._own_criterion(self.task)
        return own or FixedWeight(self.task.problem, self.weight_root, efficient=True)

    def for_restrictions(self) -> Rebound:
        """Check that differences of the criterion can test restrictions on this fit."""
        if self.estimator.cov_type == "misspecified":
            warnings.warn(
                "Tests and sets that compare criteria assume that the moments hold. Only those of "
                "Wald use cov_type='misspecified'.",
                stacklevel=3,
            )
        return self.require_convergence()

    def require_convergence(self) -> Rebound:
        if not self.estimator.converged_:
            raise ValueError(
                "The fit did not converge, so there is no estimate to infer from. See summary()."
            )
        return self


def rebind(fitted: Any, X: Any, y: Any, fit_params: dict[str, Any]) -> Rebound:
    """Rebuild the task, and refuse data other than those that were fitted."""
    estimator, steps = unwrap(fitted)
    if unknown := set(fit_params) - {"Z", "sample_weight", "clusters"}:
        raise TypeError(
            f"Unexpected arguments {sorted(unknown)}; the data of fit are Z, sample_weight and "
            "clusters."
        )
    result = estimator._result
    # A cross-fitted step gives other columns in fit_transform than in transform.
    for refit in (False, True)[: 1 + bool(steps)]:
        data = X
        for step in steps:
            data = clone(step).fit_transform(data, y) if refit else step.transform(data)
        sample = estimator._read_again(data, y, **fit_params)
        sample = replace(sample, labels=result.covariance._labels(sample))
        problem, index = estimator._bind(estimator._model, sample, fit=False)
        task = estimator._task(problem, copy.copy(result.covariance), None)
        task = replace(
            task, starts=[result.theta], settings=replace(task.settings, hint=None, verbose=0)
        )
        if _reproduces(task, result):
            return Rebound(estimator, result, task, index)
    hint = " If a pipeline step is random, give it a random_state." if steps else ""
    raise ValueError(
        "These data do not reproduce the fit. Pass the X and y that were fitted, with the same Z, "
        f"sample_weight and clusters, and leave the estimator's parameters as they were.{hint}"
    )


def _reproduces(task: Task, result: Result) -> bool:
    if task.problem.n != result.n or task.region.n_free != result.n_free:
        return False
    scale = unit_diagonal(result.omega)[1]
    moved = np.sqrt(result.n) * (task.problem.mean(result.theta) - result.mean) / scale
    changed = (task.omega(result.theta) - result.omega) / np.outer(scale, scale)
    return bool(max(np.abs(moved).max(), np.abs(changed).max()) < 1e-5)
