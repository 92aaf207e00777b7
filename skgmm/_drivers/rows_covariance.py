"""Covariances that see nothing but a matrix of rows: users' subclasses, and foreign objects."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.covariance import EmpiricalCovariance

from skgmm._data.options import check_choice, check_flag
from skgmm._data.order import Order
from skgmm._data.sample import Labels, Sample
from skgmm._numerics.limits import check_allocation
from skgmm._numerics.linalg import Array, cholesky, unit_diagonal
from skgmm._problem.problem import Problem
from skgmm._storage import stored

from .covariance import (
    DEPENDENCE,
    CovarianceDriver,
    Omega,
    cluster_labels,
    refuse_entities,
    refuse_frequency_weights,
)


class RowsDriver(CovarianceDriver):
    """Arranges the user's moments so that weights, clusters and gaps need no further thought."""

    centres_itself = False

    @abstractmethod
    def _from_rows(self, rows: Array) -> Any:
        """Return the estimate for the arranged rows."""

    def labels(self, sample: Sample) -> Labels:
        if self.dependence == "clustered":
            return cluster_labels(sample, None, self.name)
        super().labels(sample)
        if self.dependence == "serial":
            refuse_frequency_weights(sample, self.name)
            return Labels(order=Order())
        return Labels()

    def _arranged(self, problem: Problem, theta: Array) -> Array:
        """Return rows of the problem's working moments. The user's are those times its basis."""
        layout = problem.layout
        mean = problem.mean(theta) * (self.center and not self.centres_itself)
        rows = problem.moments(theta) - mean
        if layout.clusters:
            if len(layout.clusters) > 1:
                raise ValueError(f"{self.name} takes one column of cluster labels.")
            rows = layout.clusters[0].sums(layout.totals(rows))
        elif layout.counts is not None:
            if self.dependence != "independent":
                raise ValueError(
                    f"{self.name} cannot take frequency weights. Repeat the rows instead."
                )
            check_allocation(layout.n * problem.q, "The repeated rows", "Use RobustCovariance.")
            rows = np.repeat(rows, layout.counts.astype(int), axis=0)
        elif self.dependence == "serial":
            refuse_entities(layout, self.name)
            rows = layout.timeline.scatter(rows)[0]
        # The estimate divides by its own number of rows, where it should divide by n.
        return rows * np.sqrt(len(rows) / layout.n)

    def _checked_estimate(self, rows: Array) -> Array:
        q = rows.shape[1]
        omega = np.asarray(self._from_rows(rows))
        square = omega.shape == (q, q)
        correlation = unit_diagonal(omega)[0] if square else omega
        if not square or not np.allclose(correlation, correlation.T, equal_nan=True):
            raise ValueError(
                f"{self.name} must give a symmetric q x q matrix as its covariance_, here "
                f"{q} x {q}; got shape {omega.shape}."
            )
        return omega

    def estimate(self, problem: Problem, theta: Array) -> Omega:
        rows = self._arranged(problem, theta)
        basis = problem.basis
        doubts = problem.layout.doubts
        # The user's moments are g B, so their covariance is B' omega B.
        theirs = self._checked_estimate(rows @ basis)
        if _nearly_singular(basis.T @ basis, 1e-8):
            # Going back from theirs would cost many digits. Most estimators treat all
            # combinations of the moments alike, and can then be given the working ones.
            direct = self._checked_estimate(rows)
            correlation, scale = unit_diagonal(theirs)
            implied = basis.T @ direct @ basis / np.outer(scale, scale)
            if np.allclose(implied, correlation, rtol=0, atol=1e-12):
                return Omega(direct, self.name, warnings=doubts)
            if _nearly_singular(theirs, 1e-11):
                doubts += (
                    f"The moments are so nearly collinear that the estimate of {self.name} has "
                    "few correct digits. Centre the columns that lie far from zero, such as years.",
                )
        working = np.linalg.solve(basis.T, np.linalg.solve(basis.T, theirs).T)
        return Omega(working, self.name, warnings=doubts)

    def gel_covariance(self, problem: Problem, theta: Array) -> Array:
        return self.estimate(problem, theta).matrix


def _nearly_singular(matrix: Array, ratio: float) -> bool:
    return bool(np.isfinite(matrix).all()) and cholesky(unit_diagonal(matrix)[0], ratio) is None


@stored("SubclassCovarianceDriver")
class SubclassCovarianceDriver(RowsDriver):
    """Drives a user's subclass of ``MomentCovariance``."""

    def __init__(self, covariance: Any) -> None:
        self.covariance = clone(covariance)
        self.name = type(covariance).__name__
        self.center = check_flag("center", covariance.center)
        self.dependence = check_choice("dependence", covariance.dependence, DEPENDENCE)

    def _from_rows(self, rows: Array) -> Any:
        return self.covariance.estimate(rows)


@stored("ForeignDriver")
class ForeignDriver(RowsDriver):
    """Drives any object that has ``fit`` and then ``covariance_``."""

    center = centres_itself = True

    def __init__(self, estimator: Any) -> None:
        self.estimator = clone(estimator, safe=False)
        self.name = type(estimator).__name__
        # All of scikit-learn's covariance estimators are for independent rows.
        self.dependence = "independent" if isinstance(estimator, EmpiricalCovariance) else "unknown"

    def _fitted(self, rows: Array) -> Any:
        estimator = clone(self.estimator, safe=False)
        estimator.fit(rows)
        return estimator

    def _from_rows(self, rows: Array) -> Any:
        return getattr(self._fitted(rows), "covariance_", None)

    def fitted_object(self, problem: Problem, theta: Array) -> Any:
        return self._fitted(self._arranged(problem, theta) @ problem.basis)

    def dependence_of(self, problem: Problem, theta: Array) -> str:
        """An estimate that no shuffle of the rows changes has taken them to be independent."""
        if self.dependence != "unknown":
            return self.dependence
        rows = self._arranged(problem, theta) @ problem.basis
        omega = np.asarray(self._from_rows(rows))
        shuffled = np.asarray(self._from_rows(np.random.default_rng(0).permutation(rows)))
        scale = unit_diagonal(omega)[1]
        change = np.abs(shuffled - omega) / np.outer(scale, scale)
        return "independent" if change.max() < 1e-8 else "unknown"
