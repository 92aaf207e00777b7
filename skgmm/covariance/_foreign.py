"""Lets any object with ``fit`` and ``covariance_`` serve as the covariance of an estimator."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.base import clone

from .._core.linalg import Array, unit_diagonal
from .._core.problem import Problem
from ._base import MomentCovariance


class ForeignCovariance(MomentCovariance):
    """Shows the wrapped estimator the moments as the user wrote them."""

    center = True

    def __init__(self, estimator: Any) -> None:
        self.estimator = estimator

    def __copy__(self) -> ForeignCovariance:
        return ForeignCovariance(clone(self.estimator, safe=False))

    def _estimate(self, problem: Problem, theta: Array) -> Array:
        rows, name = problem.moments(theta) @ problem.basis, self._describe()
        if problem.layout.counts is not None:
            raise ValueError(f"{name} cannot take frequency weights. Repeat the rows instead.")
        self.estimator.fit(rows)
        omega = np.asarray(getattr(self.estimator, "covariance_", None))
        if omega.shape != (problem.q, problem.q) or not np.allclose(
            correlation := unit_diagonal(omega)[0], correlation.T
        ):
            raise ValueError(f"{name}.fit must set covariance_ to a symmetric q x q matrix.")
        return np.linalg.solve(problem.basis.T, np.linalg.solve(problem.basis.T, omega).T)

    def _gel_covariance(self, problem: Problem, theta: Array) -> Array:
        return self._estimate(problem, theta)

    def _describe(self) -> str:
        return type(self.estimator).__name__


def as_covariance(covariance: Any) -> MomentCovariance:
    """Return an unfitted copy that has the estimators' interface."""
    if isinstance(covariance, MomentCovariance):
        return clone(covariance)
    if isinstance(covariance, type) or not hasattr(covariance, "fit"):
        raise ValueError(
            "covariance must be an object such as RobustCovariance(), ClusterCovariance(), "
            "HACCovariance() or HomoskedasticCovariance(), from skgmm.covariance; got "
            f"{covariance!r}."
        )
    return ForeignCovariance(clone(covariance, safe=False))


def as_given(covariance: MomentCovariance) -> Any:
    """Undo the wrapping of :func:`as_covariance`."""
    return covariance.estimator if isinstance(covariance, ForeignCovariance) else covariance
