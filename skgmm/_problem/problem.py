"""A moment model bound to data: all that solvers and covariances see of a model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from skgmm._numerics.cache import LastResult
from skgmm._numerics.derivatives import Differences
from skgmm._numerics.layout import Grouping, Layout
from skgmm._numerics.linalg import (
    Array,
    NotPositiveDefiniteError,
    row_gram,
    row_products,
    whitener_of,
    without_constants,
)
from skgmm._storage import stored

from .equation import Equation
from .equation_fit import EquationFit
from .first_stage import FirstStage
from .hat import Hat
from .hypothesis import HypothesisTest

if TYPE_CHECKING:
    from skgmm._engine.method import Result

NO_PARAMETERS = np.zeros(0)


class Problem(ABC):
    """Moments as a function of theta.

    A subclass supplies the abstract methods, and ``scales`` or ``differences``. The other methods
    follow from those, and are overridden where a model has a shortcut or more to offer.

    Attributes
    ----------
    names, moment_names : list of str
    layout : Layout
    basis : ndarray of shape (q, q)
        A problem may work with well-conditioned combinations g of the user's moments, which
        are then ``g @ basis``.
    moment_owners, parameter_owners : ndarray of int
        The equation of each, in a system whose equations have their own parameters. Otherwise 0.
    """

    differences: Differences | None = None  # for a problem that differentiates numerically
    linear = False  # the moments are affine in theta
    exact = True  # derivatives are analytic
    known_identified = False  # planning the model on these rows has checked the rank of G
    row_labels: Any = None  # what to index results by row with
    unlearned = 0.0  # the sum of the logs of the shares of variance that learners have left

    def __init__(
        self, names: list[str], moment_names: list[str], layout: Layout, basis: Array | None = None
    ) -> None:
        self.names = names
        self.moment_names = moment_names
        self.layout = layout
        self.basis = np.eye(len(moment_names)) if basis is None else basis
        self.start = np.zeros(len(names))
        self.moment_owners = np.zeros(len(moment_names), dtype=int)
        self.parameter_owners = np.zeros(len(names), dtype=int)
        self._moments: LastResult[Array] = LastResult()
        self._mean: LastResult[Array] = LastResult()
        self._gram: LastResult[Array] = LastResult()
        self._forget_jacobians()

    def _forget_jacobians(self) -> None:
        self._jacobians: dict[bool, LastResult[Array]] = {True: LastResult(), False: LastResult()}

    @abstractmethod
    def rows(self, theta: Array) -> Array:
        """Compute the n x q moments, times the layout's sampling weights."""

    @abstractmethod
    def derivatives(self, theta: Array) -> Iterator[Array]:
        """Yield the n x q derivative of the moments in each parameter."""

    @abstractmethod
    def resampled(self, index: Array, layout: Layout) -> Problem:
        """Return the problem on the given rows, which may repeat."""

    @property
    def n(self) -> float:
        return self.layout.n

    @property
    def q(self) -> int:
        return len(self.moment_names)

    # Moments and their sums

    def moments(self, theta: Array) -> Array:
        return self._moments.get(theta, lambda: self.rows(theta))

    def moment_blocks(self, theta: Array) -> Iterator[Array]:
        """Yield the moments in runs of rows, which need not all be in memory at once."""
        yield self.moments(theta)

    def mean(self, theta: Array) -> Array:
        return self._mean.get(theta, lambda: self._average(theta))

    def _average(self, theta: Array) -> Array:
        return self.layout.average(self.moments(theta))

    def gram(self, theta: Array, center: bool) -> Array:
        """Return the average outer product of the rows."""
        centred = self._gram.get(theta, lambda: self._centred_gram(theta))
        if center:
            return centred
        mean = self.mean(theta)
        return centred + np.outer(mean, mean)

    def _centred_gram(self, theta: Array) -> Array:
        rows = self.moments(theta)
        mean = self.mean(theta)
        gram = self._average_products(rows) - np.outer(mean, mean)
        if (mean**2 > np.diag(gram)).any():  # the subtraction has cost digits
            rows = rows - mean
            rows -= self.layout.average(rows)
            gram = without_constants(self._average_products(rows), mean)
        return gram

    def _average_products(self, rows: Array) -> Array:
        if self.layout.counts is None:
            return row_gram(rows.T) / self.n
        return row_products(self.layout.totals(rows).T, rows.T) / self.n

    def cluster_sums(self, theta: Array) -> list[Array]:
        """Return the totals of the moments in each of the layout's ``signed_clusters``."""
        totals = self.layout.totals(self.moments(theta))
        return [way.sums(totals) for _, way in self.layout.signed_clusters]

    def in_memory(self) -> Problem:
        """Return the same problem, for a caller that will ask for all the rows at many points."""
        return self

    # Derivatives

    def scales(self, theta: Array) -> Array:
        """Return, per parameter, a change that would change the moments by their own size."""
        assert self.differences is not None
        return self.differences.scales_at(theta)

    @property
    def wide_steps(self) -> Array | None:
        """The steps for the Jacobian of moments that are not smooth; NaN for the others."""
        return self.differences.wide if self.differences and self.differences.rough else None

    def probe(self, theta: Array) -> None:
        """Look at a starting point for signs that the moments are not smooth."""
        if self.differences and self.differences.probe(theta):
            self._forget_jacobians()  # they were taken across too short a step

    def jacobian(self, theta: Array, precise: bool = True) -> Array:
        """Return the q x p derivative of the mean. A search can make do without precision."""
        precise = precise or self.exact
        return self._jacobians[precise].get(theta, lambda: self._jacobian(theta, precise))

    def _jacobian(self, theta: Array, precise: bool) -> Array:
        return self.weighted_jacobians(theta, self.layout.shares[None], precise)[0]

    def weighted_jacobians(self, theta: Array, weights: Array, precise: bool = True) -> Array:
        """Return the k x q x p derivatives of k weighted sums of the rows."""
        return np.stack([weights @ rows for rows in self.derivatives(theta)], axis=-1)

    # What a model may have to offer

    def homoskedastic(self, theta: Array, center: bool) -> Array:
        """Return the covariance of the moments if the residuals' variance is constant."""
        raise ValueError(
            "HomoskedasticCovariance needs moments of the form instruments x residuals, and "
            "these are not known to be. Use RobustCovariance(), or a model such as NonlinearIV."
        )

    def exact_equations(self, theta: Array) -> Array:
        """Tell, for each equation, whether its moments are nothing but rounding error."""
        sizes = np.sqrt(np.diag(self.gram(theta, center=False)))
        rounding = 1e-13 * np.abs(self.jacobian(theta)) @ np.abs(theta)
        return np.array([(sizes <= rounding).all()])

    def first_covariance(self) -> Array | None:
        """Return the inverse of the model's own first-step weight, if it has one."""
        return None

    def first_covariance_rows(self, vector: Array) -> Array | None:
        """Return each row's term of ``first_covariance() @ vector``."""
        return None

    def first_whitener(self) -> Array:
        """Return the whitener of the model's first-step weight, or of the user's identity."""
        covariance = self.first_covariance()
        if covariance is None:
            return self.basis.T
        try:
            return whitener_of(covariance)
        except NotPositiveDefiniteError:
            if (partial := self.generalized_whitener(covariance)) is None:
                raise
            return partial

    def keeping(self, keep: Sequence[int]) -> Problem | None:
        """Return a problem of its own kind with only these moments, if it can be one."""
        return None

    def generalized_whitener(self, omega: Array) -> Array | None:
        """Return a weight of lower rank, if this model's custom is to go on with one."""
        return None

    @property
    def instrumented(self) -> Array:
        """The mask of the parameters whose slopes are not among their own instruments."""
        return np.ones(len(self.names), dtype=bool)

    def stages(self, theta: Array, jacobian: Array) -> list[Stage] | None:
        """Return the slopes of the residuals, and what a training Jacobian predicts of them."""
        return None

    def focus(self) -> Array:
        """Return, as rows, the combinations of the parameters whose precision a score counts."""
        return np.eye(len(self.names))

    def escape(self) -> tuple[Array, str] | None:
        """Return a direction in which the estimate is known to run to infinity, and why."""
        return None

    def regression(self) -> Regression | None:
        """Return the problem as one linear equation, if that is all there is to it."""
        return None

    def regressions(self) -> Sequence[Regression]:
        """Return the linear equations that have this model's columns in their roles."""
        return []

    def row_residuals(self, theta: Array) -> Array | None:
        """Return the k x n residuals, if each row of the moments is instruments times those."""
        return None

    def diagnostics(self, result: Result) -> Diagnostics:
        """Return the model's own results for the summary, such as first stages."""
        return Diagnostics()


class Regression(Protocol):
    """One linear equation, with what the k-class and the tests for weak instruments need."""

    equation: Equation

    @property
    def instrument_names(self) -> list[str]:
        """The names of the user's instruments."""

    @property
    def triangle(self) -> Array:
        """A square matrix with the average cross-products of the columns of the data."""

    def with_equations(self, equations: list[Equation], names: list[str]) -> Problem:
        """Return other moments of the same rows."""

    def residual_problem(self, instruments: Array, residuals: Array) -> Problem:
        """Return the moments of these instruments with each column of ``residuals``."""

    def reduced_form(self, columns: Array, under_null: bool = False) -> Projection:
        """Regress columns on all the instruments.

        ``under_null`` keeps in the residuals what the excluded instruments explain.
        """

    def rows(self, columns: Array) -> Array:
        """Return n x k values of columns, scaled so that their products are weighted means."""

    def absorbed(self, clusters: Grouping | None) -> Hat:
        """Return the projection on the fixed effects, without those nested in the clusters."""

    def swept(self, rows: Array) -> Array:
        """Take the fixed effects out of columns that are scaled as those of ``rows`` are."""


class Projection(NamedTuple):
    """The regressions of some columns on the instruments of an equation.

    Attributes
    ----------
    slopes : ndarray of shape (excluded instruments, columns)
    residuals : ndarray
        As coefficients on the columns of the data.
    unexplained : ndarray
        A few rows with the average cross-products of the residuals.
    problem : Problem
        The moments whose covariance is n times that of the slopes, column by column.
    """

    slopes: Array
    residuals: Array
    unexplained: Array
    problem: Problem


class Stage(NamedTuple):
    """One residual on held-out rows. All its sums over the rows are weighted means.

    Attributes
    ----------
    slopes : ndarray of shape (rows, p)
    instruments : ndarray of shape (rows, q)
        Orthonormal on the training rows.
    jacobian : ndarray of shape (q, p)
        From the training rows. It is therefore their regression of the slopes on the instruments.
    outcome_variance : float
        NaN unless the residual is an outcome less a linear prediction.
    excluded : ndarray, optional
        For an equation with a first stage: the user's excluded instruments, in its coordinates.
    """

    residuals: Array
    slopes: Array
    instruments: Array
    jacobian: Array
    outcome_variance: float = np.nan
    excluded: Array | None = None


@stored("Diagnostics")
@dataclass
class Diagnostics:
    """What a model has to report about a fit, beyond what every fit reports."""

    first_stages: list[FirstStage] | None = None
    tests: list[HypothesisTest] = field(default_factory=list)
    facts: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    sargan: HypothesisTest | None = None
    groups: dict[str, list[int]] = field(default_factory=dict)  # moments that are tested together
    equations: tuple[EquationFit, ...] = ()

    @property
    def first_stage_rows(self) -> dict[str, dict[str, float]]:
        """The statistics of each endogenous column."""
        return {
            name: row for stage in self.first_stages or [] for name, row in stage.rows().items()
        }


class FixedRows(Problem):
    """A bare moment matrix."""

    def __init__(self, rows: Array, layout: Layout, names: list[str] | None = None) -> None:
        super().__init__([], names or [f"g{k}" for k in range(rows.shape[1])], layout)
        self._rows = rows

    def rows(self, theta: Array) -> Array:
        return self._rows

    def derivatives(self, theta: Array) -> Iterator[Array]:
        return iter(())

    def resampled(self, index: Array, layout: Layout) -> Problem:
        return FixedRows(self._rows[index], layout, self.moment_names)

    def homoskedastic(self, theta: Array, center: bool) -> Array:
        return self.gram(theta, center)

    def exact_equations(self, theta: Array) -> Array:
        return np.array([False])


def homoskedastic_covariance(problem: Problem, theta: Array, center: bool) -> Array:
    return problem.homoskedastic(theta, center)
