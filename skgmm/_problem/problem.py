"""A moment model bound to data: all that solvers and covariances see of a model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from skgmm._numerics.cache import LastResult
from skgmm._numerics.derivatives import Differences
from skgmm._numerics.layout import Layout
from skgmm._numerics.linalg import (
    Array,
    NotPositiveDefiniteError,
    pivoted_whitener,
    row_gram,
    row_products,
    whitener_of,
    without_constants,
)

from .diagnostics import Diagnostics
from .regression import Regression
from .structure import Structure

if TYPE_CHECKING:
    from skgmm._engine.method import Result

NO_PARAMETERS = np.zeros(0)


class Problem(ABC):
    """Moments as a function of theta.

    A subclass supplies the abstract methods, and ``scales`` or ``differences``. The other methods
    follow from those. A subclass may override them for speed, but must give the same results.

    Attributes
    ----------
    names, moment_names : list of str
    layout : Layout
    n, q
        The numbers of observations and of moments.
    basis : ndarray of shape (q, q)
        For accuracy, a problem may compute with well-conditioned linear combinations g of the
        user's moments, called the working moments. The user's moments are ``g @ basis``.
    moment_owners, parameter_owners : ndarray of int
        The index of the equation that each moment, or each parameter, belongs to. All zero
        unless the model is a system with separate parameters in each equation.
    """

    differences: Differences | None = None  # for a problem that differentiates numerically
    linear = False  # the moments are affine in theta
    known_identified = False  # the model has already checked the rank of G on these rows
    row_labels: Any = None  # the pandas Index of results that have a value for each row
    row_positions: Array | None = None  # the positions in X of those rows, where they are known

    def __init__(
        self, names: list[str], moment_names: list[str], layout: Layout, basis: Array | None = None
    ) -> None:
        self.names = names
        self.moment_names = moment_names
        self.layout = layout
        self.n = layout.n
        self.q = len(moment_names)
        self.basis = np.eye(self.q) if basis is None else basis
        self.start = np.zeros(len(names))
        self.moment_owners = np.zeros(self.q, dtype=int)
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
    @abstractmethod
    def structure(self) -> Structure | None:
        """The instruments and residuals behind the moments, if they are known."""

    @abstractmethod
    def diagnostics(self, result: Result) -> Diagnostics:
        """Return the model's own results for the summary, such as first stages."""

    # Moments and their sums

    def moments(self, theta: Array) -> Array:
        return self._moments.get(theta, lambda: self.rows(theta))

    def moment_blocks(self, theta: Array) -> Iterator[Array]:
        """Yield the moments in blocks of consecutive rows, so that not all need be in memory."""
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
        # If the mean is large beside the spread, the subtraction has lost digits. Centre the rows
        # first instead, twice, so that the second pass removes the rounding error of the first.
        if (mean**2 > np.diag(gram)).any():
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
        """Return the problem in a form that suits evaluating all the rows at many thetas."""
        return self

    # Derivatives

    def scales(self, theta: Array) -> Array:
        """Return, per parameter, a change that would change the moments by their own size."""
        assert self.differences is not None
        return self.differences.scales_at(theta)

    @property
    def wide_steps(self) -> Array | None:
        """The finite-difference step for each parameter in which the moments are not smooth.

        The other parameters have NaN. The result is None if the moments are smooth in all.
        """
        return self.differences.wide if self.differences and self.differences.rough else None

    def probe(self, theta: Array) -> None:
        """Check at theta whether the moments are smooth. If not, widen the difference steps."""
        if self.differences and self.differences.probe(theta):
            self._forget_jacobians()  # the cached Jacobians used too short a step

    def jacobian(self, theta: Array, precise: bool = True) -> Array:
        """Return G, the q x p derivative of the mean of the moments.

        ``precise=False`` allows a cheaper numerical derivative, which is enough for an optimiser.
        """
        precise = precise or self.differences is None
        return self._jacobians[precise].get(theta, lambda: self._jacobian(theta, precise))

    def _jacobian(self, theta: Array, precise: bool) -> Array:
        return self.weighted_jacobians(theta, self.layout.shares[None], precise)[0]

    def weighted_jacobians(self, theta: Array, weights: Array, precise: bool = True) -> Array:
        """Return the k x q x p derivatives of k weighted sums of the rows."""
        return np.stack([weights @ rows for rows in self.derivatives(theta)], axis=-1)

    def exact_equations(self, theta: Array) -> Array:
        """Tell which equations fit perfectly, so that their moments are only rounding error."""
        sizes = np.sqrt(np.diag(self.gram(theta, center=False)))
        rounding = 1e-13 * np.abs(self.jacobian(theta)) @ np.abs(theta)
        return np.array([(sizes <= rounding).all()])


class FixedRows(Problem):
    """A matrix of moments without parameters. Under homoskedasticity, its columns are residuals."""

    structure = None

    def __init__(self, rows: Array, layout: Layout, names: list[str] | None = None) -> None:
        super().__init__([], names or [f"g{k}" for k in range(rows.shape[1])], layout)
        self._rows = rows

    def rows(self, theta: Array) -> Array:
        return self._rows

    def derivatives(self, theta: Array) -> Iterator[Array]:
        return iter(())

    def resampled(self, index: Array, layout: Layout) -> Problem:
        return FixedRows(self._rows[index], layout, self.moment_names)

    def diagnostics(self, result: Result) -> Diagnostics:
        return Diagnostics()

    def homoskedastic(self, theta: Array, center: bool) -> Array:
        return self.gram(theta, center)

    def exact_equations(self, theta: Array) -> Array:
        return np.array([False])


def homoskedastic_covariance(problem: Problem, theta: Array, center: bool) -> Array:
    """Return the covariance of the moments if the residuals' variance is constant."""
    if isinstance(problem, FixedRows):
        return problem.homoskedastic(theta, center)
    if problem.structure is None:
        raise ValueError(
            "HomoskedasticCovariance needs moments of the form instruments x residuals, and "
            "these are not known to be. Use RobustCovariance(), or a model such as NonlinearIV."
        )
    return problem.structure.homoskedastic(theta, center)


def first_whitener(problem: Problem) -> Array:
    """Return the whitening matrix of the default first-step weighting matrix.

    That is the model's own, such as inverse(Z'Z / n), or else the identity on the user's moments.
    """
    if problem.structure is None:
        return problem.basis.T
    covariance = problem.structure.first_covariance()
    try:
        return whitener_of(covariance)
    except NotPositiveDefiniteError:
        if problem.layout.sequential:
            raise
        # Dynamic panels often have redundant instruments, and a generalised inverse is customary.
        return pivoted_whitener(covariance)


def regressions_of(problem: Problem) -> Sequence[Regression]:
    return [] if problem.structure is None else problem.structure.regressions()


def single_regression(problem: Problem) -> Regression | None:
    """Return the problem as one linear equation; None if it is nonlinear or a system."""
    regressions = regressions_of(problem) if problem.linear else []
    return regressions[0] if len(regressions) == 1 else None
