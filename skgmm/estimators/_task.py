"""One estimation: a problem, with its covariance, its restrictions and its search settings."""

from __future__ import annotations

import copy
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .._core.cache import LastResult
from .._core.linalg import Array, NotPositiveDefiniteError, Sandwich
from .._core.problem import Problem
from .._core.results import HypothesisTest
from .._input.options import listing
from ..covariance._base import MomentCovariance
from ..solvers._check import unidentified
from ..solvers._criteria import ContinuouslyUpdated
from ..solvers._minimize import Settings, Solution
from ..solvers._region import Region


@dataclass(frozen=True)
class Task:
    """What an estimator needs, in arrays. ``starts[0]`` is the user's start."""

    problem: Problem
    covariance: MomentCovariance
    region: Region
    settings: Settings
    starts: list[Array]
    debiased: bool

    @property
    def df(self) -> int:
        """The number of overidentifying restrictions."""
        return self.problem.q - self.region.n_free

    def _debias(self, problem: Problem, n_params: int) -> tuple[float, float]:
        return self.covariance._debias(problem, n_params) if self.debiased else (1.0, np.inf)

    @cached_property
    def factor(self) -> float:
        return self._debias(self.problem, self.region.n_free)[0]

    @property
    def df_resid(self) -> float:
        return self._debias(self.problem, self.region.n_free)[1]

    @cached_property
    def _omega(self) -> LastResult[Array]:
        return LastResult()

    def omega(self, theta: Array) -> Array:
        """Estimate the covariance of the moments. This also fits ``covariance`` to theta."""
        estimate = self.covariance._estimate
        return self._omega.get(theta, lambda: estimate(self.problem, theta) * self.factor)

    def whiten(self, omega: Array) -> Array:
        problem = self.problem
        return self.covariance._whitener(omega, problem.basis, problem.moment_names, problem.n)

    def root(self, theta: Array) -> Array:
        """Return the root of the efficient weight at theta."""
        return self._root.get(theta, lambda: self._checked_root(theta))

    @cached_property
    def _root(self) -> LastResult[Array]:
        return LastResult()

    def _checked_root(self, theta: Array) -> Array:
        omega = self.omega(theta)
        if self.problem.fits_exactly(theta):
            raise NotPositiveDefiniteError(
                "The covariance of the moments is singular: the model fits the data perfectly. "
                "Check that y is not among the regressors, and that the equation is no identity."
            )
        return self.whiten(omega)

    def held(self, theta: Array) -> Task:
        """Return the task with an automatic bandwidth fixed at its value for theta."""
        self.omega(theta)
        return self.holding(self.covariance._held())

    def holding(self, covariance: MomentCovariance) -> Task:
        return replace(self, covariance=copy.copy(covariance))

    def check_identification(self) -> None:
        problem, region = self.problem, self.region
        if self.df < 0:
            raise ValueError(
                f"There are fewer moments ({problem.q}) than free parameters ({region.n_free}), "
                "so the model is not identified. Add moments or instruments, or fix parameters "
                "with constraints."
            )
        if np.isnan(self.factor):
            raise ValueError("debiased=True takes more observations than parameters.")
        if (
            problem.linear
            and not problem.in_fit
            and region.linear
            and (lost := unidentified(problem, region, problem.start))
        ):
            raise ValueError(
                f"The model is not identified: the moments say nothing about {listing(lost)}, or "
                "about a combination of them. Add relevant instruments."
            )

    def omega_of(self, problem: Problem, theta: Array, n_params: int) -> Array:
        """Apply the covariance to other moments of the same rows."""
        return (
            copy.copy(self.covariance)._estimate(problem, theta)
            * self._debias(problem, n_params)[0]
        )

    def continuously_updated(self) -> ContinuouslyUpdated:
        """Return the CUE criterion. The task must be a held one."""
        kernel = self.covariance._kernel(self.problem.layout)
        scaled = None if kernel is None else lambda vector: kernel(vector) * self.factor
        return ContinuouslyUpdated(self.problem, self.omega, scaled)


@dataclass
class Estimate:
    """What a method found.

    Attributes
    ----------
    sensitivity : ndarray of shape (p, q)
        To first order, the estimate's error is minus this times the mean of the moments.
    weight_root : ndarray, optional
        The root of the efficient weight that was minimised, if it was a fixed one.
    held : MomentCovariance, optional
        The covariance with the bandwidth that the criterion held fixed, if it did.
    extras : dict
        The method's own results, such as lambda.
    """

    label: str
    solution: Solution
    cov: Sandwich
    sensitivity: Array
    tests: dict[str, HypothesisTest]
    weight_root: Array | None = None
    held: MomentCovariance | None = None
    extras: dict[str, Array | float] = field(default_factory=dict)
    facts: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
