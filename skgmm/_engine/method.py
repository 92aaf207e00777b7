"""What a method of estimation is, and what it returns."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

from skgmm._drivers.covariance import CovarianceDriver
from skgmm._numerics.linalg import Array, Sandwich
from skgmm._optimize.criteria import Criterion
from skgmm._optimize.minimize import Solution
from skgmm._problem.derived import Derived
from skgmm._problem.hypothesis import HypothesisTest
from skgmm._problem.problem import Problem

from .bound_fit import BoundFit


@dataclass
class Result:
    """What a method found.

    Attributes
    ----------
    sensitivity : ndarray of shape (p, q)
        To first order, the estimate's error is minus this times the mean of the moments.
    efficient_whitener : ndarray, optional
        That of the efficient weight that was minimised, if it was a fixed one.
    held : CovarianceDriver, optional
        The covariance with the bandwidth that the criterion held fixed, if it did.
    df : ndarray of shape (p,), optional
        The degrees of freedom of the t tests, if the covariance of the estimate has its own.
    extras : dict
        The method's own results, such as lambda.
    """

    label: str
    solution: Solution
    cov: Sandwich
    sensitivity: Array
    tests: dict[str, HypothesisTest]
    efficient_whitener: Array | None = None
    held: CovarianceDriver | None = None
    df: Array | None = None
    extras: dict[str, Any] = field(default_factory=dict)
    facts: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[Warning] = field(default_factory=list)


class Method(ABC):
    """A criterion with its options: GMM, GEL or a k-class. It has no state."""

    cov_type: str

    @abstractmethod
    def run(self, fit: BoundFit) -> Result:
        """Estimate the parameters, their covariance and the tests of the moments."""

    @property
    def needs_rows(self) -> bool:
        """Whether it works on the rows of the moments, and not only on sums of them."""
        return self.cov_type == "misspecified"

    @property
    def linear_steps(self) -> int:
        """1 or 2 if it is plain 2SLS or two-step GMM on a linear equation; otherwise 0."""
        return 0

    def own_criterion(self, fit: BoundFit) -> Criterion | None:
        """Return the criterion, unless it is a quadratic form with a fixed weight."""
        return None

    def statistic(
        self, fit: BoundFit, criterion: Criterion, theta: Array, test: str
    ) -> float | None:
        """Return the "lm" or "j" statistic of the moments at theta, if it has its own."""
        return None

    def recentred(self, problem: Problem, theta: Array) -> Problem:
        """Return a problem whose estimate is theta and whose moments hold, for the bootstrap."""
        return Derived(problem, shift=problem.mean(theta))
