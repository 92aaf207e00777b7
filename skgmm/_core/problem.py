"""A moment model bound to data: all that solvers and covariances see of a model."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from .cache import LastResult
from .differences import Differences
from .layout import Grouping, Layout, RowMap
from .linalg import Array, Sandwich, whitener, without_constants
from .results import Diagnostics


class Problem:
    """Moments as a function of theta.

    A subclass supplies ``rows``, ``derivatives``, and ``scales`` or ``differences``.
    The other methods follow from
    those, and are overridden where a model has a shortcut or something of its own to offer.

    Attributes
    ----------
    names, moment_names : list of str
    layout : Layout
    basis : ndarray of shape (q, q)
        A problem may work with well-conditioned combinations g of the user's moments, which
        are then ``g @ basis``.
    """

    differences: Differences | None = None  # for a problem that differentiates numerically
    linear = False  # the moments are affine in theta
    in_fit = False  # the model was just planned on these rows, which checked its identification
    exact = True  # derivatives are analytic
    n_absorbed = 0  # parameters swept out of the data beforehand
    n_absorbed_within_clusters = 0  # those of them that are nested in the clusters

    def __init__(
        self, names: list[str], moment_names: list[str], layout: Layout, basis: Array | None = None
    ) -> None:
        self.names, self.moment_names, self.layout = names, moment_names, layout
        self.basis = np.eye(len(moment_names)) if basis is None else basis
        self.start = np.zeros(len(names))
        self._moments: LastResult[Array] = LastResult()
        self._jacobians: dict[bool, LastResult[Array]] = {True: LastResult(), False: LastResult()}
        self._mean: LastResult[Array] = LastResult()
        self._gram: LastResult[Array] = LastResult()

    def rows(self, theta: Array) -> Array:
        """Compute the n x q moments."""
        raise NotImplementedError

    def derivatives(self, theta: Array) -> Iterator[Array]:
        """Yield the n x q derivative of the moments in each parameter."""
        raise NotImplementedError

    def scales(self, theta: Array) -> Array:
        """Return, per parameter, a change that would change the moments by their own size."""
        assert self.differences is not None
        return self.differences.scales_at(theta)

    @property
    def n(self) -> float:
        return self.layout.n

    @property
    def q(self) -> int:
        return len(self.moment_names)

    @property
    def wide_steps(self) -> Array | None:
        """The steps for the Jacobian of moments that are not smooth; NaN for the others."""
        return self.differences.wide if self.differences and self.differences.rough else None

    def probe(self, theta: Array) -> None:
        """Look at a starting point for signs that the moments are not smooth."""
        if self.differences:
            self.differences.probe(theta)

    def moments(self, theta: Array) -> Array:
        return self._moments.get(theta, lambda: self.rows(theta))

    def mean(self, theta: Array) -> Array:
        return self._mean.get(theta, lambda: self._average(theta))

    def _average(self, theta: Array) -> Array:
        return self.layout.average(self.moments(theta))

    def jacobian(self, theta: Array, precise: bool = True) -> Array:
        """Return the q x p derivative of the mean. A search can make do without precision."""
        precise = precise or self.exact or self._jacobians[True].holds(theta)
        return self._jacobians[precise].get(theta, lambda: self._jacobian(theta, precise))

    def _jacobian(self, theta: Array, precise: bool) -> Array:
        return self.weighted_jacobians(theta, self.layout.shares[None], precise)[0]

    def weighted_jacobians(self, theta: Array, weights: Array, precise: bool = True) -> Array:
        """Return the k x q x p derivatives of k weighted sums of the rows."""
        return np.stack([weights @ rows for rows in self.derivatives(theta)], axis=-1)

    def gram(self, theta: Array, center: bool) -> Array:
        """Return the average outer product of the rows."""
        centred = self._gram.get(theta, lambda: self._centred_gram(theta))
        if center:
            return centred
        mean = self.mean(theta)
        return centred + np.outer(mean, mean)

    def _centred_gram(self, theta: Array) -> Array:
        rows, mean = self.moments(theta), self.mean(theta)
        gram = self.layout.totals(rows).T @ rows / self.n - np.outer(mean, mean)
        if (mean**2 > np.diag(gram)).any():  # the subtraction has cost digits
            rows = rows - mean
            rows -= self.layout.average(rows)
            gram = without_constants(self.layout.totals(rows).T @ rows / self.n, mean)
        return gram

    def cluster_sums(self, theta: Array, grouping: Grouping) -> Array:
        return grouping.sums(self.layout.totals(self.moments(theta)))

    def homoskedastic(self, theta: Array, center: bool) -> Array:
        """Return the covariance of the moments if the residuals' variance is constant."""
        raise ValueError(
            "HomoskedasticCovariance needs moments of the form instruments x residuals, and "
            "these are not known to be. Use RobustCovariance(), or a model such as NonlinearIV."
        )

    def fits_exactly(self, theta: Array) -> bool:
        """Tell whether the moments are nothing but rounding error."""
        sizes = np.sqrt(np.diag(self.gram(theta, center=False)))
        return bool((sizes <= 1e-13 * np.abs(self.jacobian(theta)) @ np.abs(theta)).all())

    def first_covariance(self) -> Array | None:
        """Return the inverse of the model's own first-step weight, if it has one."""
        return None

    def first_covariance_rows(self, vector: Array) -> Array:
        """Return each row's term of ``first_covariance() @ vector``."""
        raise NotImplementedError

    def first_whitener(self) -> Array:
        """Return the root of the model's first-step weight, or of the user's identity."""
        covariance = self.first_covariance()
        return self.basis.T if covariance is None else whitener(covariance)

    def resampled(self, index: Array, layout: Layout) -> Problem:
        """Return the problem on the given rows, which may repeat."""
        from .derived import Derived

        n = self.layout.n_rows

        def adjoint(rows: Array) -> Array:
            return np.column_stack([np.bincount(index, column, n) for column in rows.T])

        return Derived(self, row_map=RowMap(layout, lambda rows: rows[index], adjoint))

    def diagnostics(
        self, theta: Array, cov: Sandwich, sensitivity: Array, omega: CovarianceOf
    ) -> Diagnostics:
        """Return the model's own results for the summary, such as first stages."""
        return Diagnostics()


# The chosen covariance of any problem on the same rows, given how many parameters were fitted.
CovarianceOf = Callable[[Problem, Array, int], Array]


class FixedRows(Problem):
    """A bare moment matrix."""

    def __init__(self, rows: Array, layout: Layout, names: list[str] | None = None) -> None:
        super().__init__([], names or [f"g{k}" for k in range(rows.shape[1])], layout)
        self._rows = rows

    def rows(self, theta: Array) -> Array:
        return self._rows

    def homoskedastic(self, theta: Array, center: bool) -> Array:
        return self.gram(theta, center)

    def fits_exactly(self, theta: Array) -> bool:
        return False
