"""A fit that is bound to its data: the problem, its covariance and its restrictions."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from skgmm._data.options import listing
from skgmm._numerics.cache import LastResult
from skgmm._numerics.layout import Layout
from skgmm._numerics.linalg import (
    Array,
    NotPositiveDefiniteError,
    null_directions,
    pivoted_whitener,
    whitener_of,
)
from skgmm._numerics.region import Region
from skgmm._optimize.check import unidentified
from skgmm._optimize.criteria import ContinuouslyUpdated
from skgmm._optimize.minimize import SearchSettings
from skgmm._problem.hypothesis import Reference, ScalarVariance, Wishart
from skgmm._problem.problem import NO_PARAMETERS, Problem
from skgmm.base._driver import CovarianceDriver
from skgmm.base._omega import Omega

from .freedom import Correction, correction, no_correction


@dataclass(frozen=True)
class BoundFit:
    """All that a method of estimation needs: the moments of the data, and the user's options.

    Attributes
    ----------
    region : Region
        The bounds and constraints on theta.
    starts : list of ndarray
        The starting values of the search. The first is the user's.
    """

    problem: Problem
    covariance: CovarianceDriver
    region: Region
    settings: SearchSettings
    starts: list[Array]
    debiased: bool
    _estimates: LastResult[Omega] = field(init=False, default_factory=LastResult)
    _whiteners: LastResult[Array] = field(init=False, default_factory=LastResult)

    @property
    def calibrated(self) -> bool:
        return self.covariance.calibrated

    @property
    def corrected(self) -> bool:
        """Whether covariances get a small-sample factor."""
        return self.debiased or (self.calibrated and not self.covariance.df_only)

    @property
    def n_overidentifying(self) -> int:
        """The number of overidentifying restrictions."""
        return self.problem.q - self.region.n_free

    @cached_property
    def n_free_by_equation(self) -> Array:
        """The number of free parameters in each equation."""
        problem = self.problem
        if not problem.parameter_owners.any() and not problem.moment_owners.any():
            return np.array([self.region.n_free])
        owners = problem.parameter_owners
        n_equations = problem.moment_owners.max() + 1
        if not self.region.equalities:
            return np.bincount(owners, minlength=n_equations)
        # The columns of `free` are the directions in which the constraints let theta move. An
        # equation's count is the rank of its rows.
        free = self.region.basis(self.starts[0])
        blocks = (free[owners == k] for k in range(n_equations))
        return np.array([free.shape[1] - null_directions(b, 1e-10).shape[1] for b in blocks])

    def correction_for(self, layout: Layout) -> Correction:
        """Return the small-sample correction on these rows, which may be a resample."""
        if not self.corrected:
            return no_correction(len(self.n_free_by_equation))
        return correction(layout, self.covariance, self.n_free_by_equation)

    @cached_property
    def correction(self) -> Correction:
        return self.correction_for(self.problem.layout)

    @cached_property
    def scale(self) -> Array:
        """The square root of each moment's small-sample factor."""
        return np.sqrt(self.correction.factors)[self.problem.moment_owners]

    def estimate_omega(self, theta: Array) -> Omega:
        """Estimate the covariance of the moments, without the small-sample correction."""
        return self._estimates.get(theta, lambda: self.covariance.estimate(self.problem, theta))

    def omega(self, theta: Array) -> Array:
        """Return the covariance of the moments, with any small-sample correction."""
        matrix = self.estimate_omega(theta).matrix
        return matrix * np.outer(self.scale, self.scale) if self.corrected else matrix

    def omega_of(self, other: Problem, n_parameters: int) -> Array:
        """Return Omega for ``other``, a problem on the same rows that has no parameters.

        ``n_parameters`` is the number of estimated parameters, k, in the small-sample factor.
        """
        matrix = self.covariance.estimate(other, NO_PARAMETERS).matrix
        return matrix * self.small_sample_factor(other.layout, n_parameters)

    def small_sample_factor(self, layout: Layout, n_parameters: int) -> float:
        """Return the factor on the covariance of one equation with this many parameters."""
        if not self.corrected:
            return 1.0
        return float(correction(layout, self.covariance, np.array([n_parameters])).factors[0])

    def whiten(self, matrix: Array, theta: Array) -> Array:
        """Return the whitening matrix of a covariance of the moments at theta.

        If the covariance has no inverse, raise an error that names the cause.
        """
        problem = self.problem
        iid = partial(problem.gram, theta, center=True)
        return self.estimate_omega(theta).whiten(matrix, problem.basis, problem.moment_names, iid)

    def whitener(self, theta: Array) -> Array:
        """Return A such that A'A = inverse(Omega(theta)), the efficient weight matrix.

        A is q x q. If Omega is singular in a dynamic panel, A is rank(Omega) x q, and A'A is a
        generalised inverse.
        """
        return self._whiteners.get(theta, lambda: self._efficient_whitener(theta))

    def _efficient_whitener(self, theta: Array) -> Array:
        omega = self.omega(theta)
        if self.problem.exact_equations(theta).any():
            raise NotPositiveDefiniteError(
                "The covariance of the moments is singular: the model fits the data perfectly. "
                "Check that y is not among the regressors, and that no equation is an identity."
            )
        try:
            return whitener_of(omega)
        except NotPositiveDefiniteError as error:
            singular = not error.indefinite and np.isfinite(omega).all()
        # Dynamic panels often have redundant instruments. A generalised inverse is customary.
        if singular and not self.problem.layout.sequential:
            lower_rank = pivoted_whitener(omega)
            if len(lower_rank) >= self.region.n_free:
                return lower_rank
        return self.whiten(omega, theta)  # raises, and names the cause

    def require_full_rank(self, theta: Array) -> None:
        """Raise an informative error if Omega(theta) is singular. The CUE needs full rank."""
        if len(self.whitener(theta)) < self.problem.q:
            self.whiten(self.omega(theta), theta)  # raises, and names the cause

    def with_fixed_bandwidth(self, theta: Array) -> BoundFit:
        """Return the fit with an automatic bandwidth fixed at its value for theta."""
        covariance = self.covariance.tuned_as(self.estimate_omega(theta))
        return self if covariance is self.covariance else replace(self, covariance=covariance)

    def covariance_df(self, theta: Array) -> float | None:
        """Return the degrees of freedom of the covariance at theta, if they are known."""
        covariance = self.covariance.tuned_as(self.estimate_omega(theta))
        return covariance.degrees_of_freedom(self.problem.layout, self.problem.moment_names)

    def reference(self, theta: Array) -> Reference:
        """Return the null distribution of a statistic of the form n g' inverse(Omega) g."""
        if not self.calibrated:
            return ScalarVariance()
        df_resid = float(self.correction.df.min())
        if self.covariance.constant_variance:
            return ScalarVariance(df_resid)
        if (df := self.covariance_df(theta)) is None:
            raise ValueError(
                f"calibrated=True needs the degrees of freedom of {self.covariance.name}. Subclass "
                "skgmm.base.MomentCovariance, and define degrees_of_freedom(info)."
            )
        return Wishart(min(df, df_resid))

    def for_problem(self, problem: Problem) -> BoundFit:
        """Return an unconstrained fit of another problem on the same rows, with this covariance."""
        region = Region.unbounded(problem.names)
        return BoundFit(
            problem, self.covariance, region, SearchSettings(), [problem.start], self.debiased
        )

    def describe_covariance(self, theta: Array) -> str:
        words = [self.estimate_omega(theta).description]
        if not (self.covariance.center or self.covariance.is_foreign):
            words.append("uncentred")
        if self.debiased and not self.calibrated:
            words.append("debiased")
        return ", ".join(words)

    def check_identification(self) -> None:
        problem = self.problem
        region = self.region
        if self.n_overidentifying < 0:
            raise ValueError(
                f"There are fewer moments ({problem.q}) than free parameters ({region.n_free}), "
                "so the model is not identified. Add moments or instruments, or fix parameters "
                "with constraints."
            )
        if self.corrected and np.isnan(self.correction.factors).any():
            option = "calibrated" if self.calibrated else "debiased"
            raise ValueError(f"{option}=True takes more observations than parameters.")
        needs_rank_check = problem.linear and region.linear and not problem.known_identified
        if needs_rank_check and (names := unidentified(problem, region, problem.start)):
            raise ValueError(
                f"The model is not identified: the moments say nothing about {listing(names)}, or "
                "about a combination of them. Add relevant instruments."
            )

    def continuously_updated(self) -> ContinuouslyUpdated:
        """Return the CUE criterion. Fix the bandwidth first, so it does not change with theta."""
        pairing = self.covariance.pairing(self.problem.layout)
        return ContinuouslyUpdated(self.problem, self.omega, pairing, self.scale)
