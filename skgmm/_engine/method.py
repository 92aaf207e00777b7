"""What a method of estimation is, and what it returns."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

from skgmm._numerics.linalg import Array, Sandwich
from skgmm._optimize.criteria import Criterion
from skgmm._optimize.minimize import Solution
from skgmm._problem.cluster_leverage import ClusterLeverage
from skgmm._problem.derived import Derived
from skgmm._problem.hypothesis import HypothesisTest, Reference
from skgmm._problem.problem import Problem
from skgmm._storage import stored

from .bound_fit import BoundFit


@stored("Multipliers")
@dataclass(frozen=True)
class Multipliers:
    """GEL's Lagrange multipliers on the user's moments, and the reweighting that they imply.

    Attributes
    ----------
    cov : ndarray of shape (q, q), optional
        The covariance of the multipliers. Fits that skgmm 0.1 stored have none.
    lm1 : float, optional
        Imbens' LM1 statistic, where it is defined.
    """

    values: Array
    std_errors: Array
    cov: Array | None
    probabilities: Array
    lm1: float | None = None


@dataclass
class Result:
    """The estimate, its covariance and its tests, as a method returns them.

    Attributes
    ----------
    fit : BoundFit
        The fit that was run. If the criterion fixed the bandwidth, this fit keeps it fixed.
    sensitivity : ndarray of shape (p, q)
        To first order, the estimation error is minus this matrix times the mean of the moments.
    efficient_whitener : ndarray, optional
        A with W = A'A, if the weighting matrix W of the criterion was fixed and efficient.
    other_whitener : ndarray, optional
        A with W = A'A, where W is not both fixed and efficient: the one-step weighting matrix, or
        the CUE's weighting matrix at the CUE estimate.
    df : ndarray of shape (p,), optional
        The degrees of freedom of the t tests, if the covariance of the estimate has its own.
    leverage : ClusterLeverage, optional
        Under CR2: the sums that give the degrees of freedom of any Wald test.
    allows_for_leverage, allows_for_many : bool
        Whether the standard errors allow for leverage, and for many instruments.
    bounds_joint_df : bool
        Under CR2: whether ``leverage`` was too large to keep, so that a joint test takes the
        smallest degrees of freedom among its coefficients.
    reference : Wishart or ScalarVariance, optional
        Under ``calibrated=True``: the null distribution of LR and LM statistics.
    """

    fit: BoundFit
    label: str
    solution: Solution
    cov: Sandwich
    sensitivity: Array
    tests: dict[str, HypothesisTest]
    efficient_whitener: Array | None = None
    other_whitener: Array | None = None
    df: Array | None = None
    leverage: ClusterLeverage | None = None
    allows_for_leverage: bool = False
    allows_for_many: bool = False
    bounds_joint_df: bool = False
    reference: Reference | None = None
    kappa: float | None = None
    multipliers: Multipliers | None = None
    facts: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[Warning] = field(default_factory=list)

    @property
    def theta(self) -> Array:
        return self.solution.theta

    @property
    def free_directions(self) -> Array:
        """As columns, the directions in which the constraints let theta move."""
        return self.fit.region.basis(self.theta)


class Method(ABC):
    """A criterion with its options: GMM, GEL or a k-class. It has no state."""

    cov_type: str

    @abstractmethod
    def run(self, fit: BoundFit) -> Result:
        """Estimate the parameters, their covariance and the tests of the moments."""

    @abstractmethod
    def for_small_samples(self, fit: BoundFit) -> Method:
        """Return the method with the best small-sample ``cov_type``, unless the user chose one."""

    @property
    @abstractmethod
    def estimates_weight(self) -> bool:
        """Whether the estimate depends on the inverse of an estimated covariance."""

    @property
    @abstractmethod
    def leans_to_ols(self) -> bool:
        """Whether many instruments bias the estimate, as they do 2SLS and two-step GMM."""

    @property
    def needs_rows(self) -> bool:
        """Whether the method needs each row of the moments, and not only their sums."""
        return False

    @property
    def linear_steps(self) -> int:
        """1 for plain 2SLS and 2 for plain two-step GMM, on a linear equation; otherwise 0."""
        return 0

    def own_criterion(self, fit: BoundFit) -> Criterion | None:
        """Return the criterion; None if it is a quadratic form with a fixed weighting matrix."""
        return None

    def statistic(
        self, fit: BoundFit, criterion: Criterion, theta: Array, test: str
    ) -> float | None:
        """Return this method's "lm" or "j" statistic at theta; None to use the default formula."""
        return None

    def recentred(self, problem: Problem, theta: Array) -> Problem:
        """Return a problem whose estimate is theta and whose moments hold, for the bootstrap."""
        return Derived(problem, shift=problem.mean(theta))
