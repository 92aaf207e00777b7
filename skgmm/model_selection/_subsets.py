"""The estimate and the J test of any subset of the instruments, from the reduced form alone.

Regress y and the endogenous columns x on all the candidates z, with coefficients gamma and pi. If
candidate j is valid, then gamma_j = pi_j' beta. Turning candidate j into a control deletes that one
equation, and leaves the reduced form unchanged.

The variances come from structural residuals, as the estimator's own do. If the candidates are many,
skewed or rare, the reduced form's residuals are far too small in just the rows that matter.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from skgmm._engine.accuracy import count_effective
from skgmm._engine.bound_fit import BoundFit
from skgmm._engine.freedom import correction
from skgmm._methods.calibration import leverage_factor
from skgmm._numerics.layout import sum_by
from skgmm._numerics.linalg import Array, invert_upper, orthonormal_span
from skgmm._problem.hypothesis import ScalarVariance
from skgmm._problem.problem import single_regression
from skgmm._storage import stored
from skgmm.base._driver import CovarianceDriver

_BATCH = 2**21  # the most entries in the stacked k x k matrices of one batch of subsets
# With k excluded instruments, all the subsets of one size are tried if their count is at most
# _MOST_SUBSETS, and their count times k^3 is at most _MOST_WORK.
_MOST_SUBSETS = 100_000
_MOST_WORK = 3e9
_N_GUESSES = 25  # trial values of the coefficient, used when there are too many subsets to try
PLAINLY_INVALID = 1e-3  # below this p-value of J, the residuals lack a direct effect


class Fits(NamedTuple):
    """2SLS and the J test for some subsets, with a row for each.

    Attributes
    ----------
    invalid : ndarray of bool
        Which candidates are controls.
    estimates, std_errors : ndarray
        Of the endogenous coefficients.
    pvalues : ndarray
        Of the J test; 1 where the subset cannot be tested.
    """

    invalid: Array
    estimates: Array
    std_errors: Array
    statistics: Array
    pvalues: Array

    @classmethod
    def joined(cls, parts: Sequence[Fits]) -> Fits:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, rows: Array) -> Fits:
        return Fits(*(values[rows] for values in self))


stored("SubsetFits")(Fits)


class Subsets:
    """The reduced form of one equation.

    Parameters
    ----------
    owners : ndarray of int
        The candidate that each excluded instrument belongs to, since a term may have several.

    Attributes
    ----------
    center : ndarray of shape (m,)
        The m endogenous coefficients of the fit that uses all k excluded instruments.
    slopes : ndarray of shape (k, 1 + m)
        The reduced-form coefficients: gamma - pi center in the first column, and then pi.
    cov : ndarray of shape (1 + m, 1 + m, k, k)
        The covariance of each pair of columns of ``slopes``; see :meth:`_covariance`.
    effective_rows : ndarray of shape (k,)
        How many equally informative rows would tell as much about each instrument's coefficient.
    inverse_weight : ndarray of shape (k, k)
        The inverse of the weight that 2SLS gives to the equations gamma = pi beta.
    """

    def __init__(self, fit: BoundFit, theta: Array, owners: Array) -> None:
        regression = single_regression(fit.problem)
        assert regression is not None
        equation = regression.equation
        self.owners = owners
        self.n_candidates = int(owners.max()) + 1
        self.center = theta[list(equation.endogenous)]
        # The residual stands in for y, which keeps large offsets out of the arithmetic.
        self._columns = np.column_stack([equation.residual(theta), equation.endogenous_columns])
        self._regression = regression
        self._orthonormal_slopes = regression.reduced_form(self._columns)[0]
        # Calibrate the tests so that they keep their nominal size, even if the estimator is
        # uncalibrated.
        self._bound = fit = replace(fit, covariance=_calibrated_covariance(fit))
        self.reference = fit.reference(theta) if fit.calibrated else ScalarVariance()
        # From orthonormal instruments back to the user's, each scaled to unit variance.
        to_user = invert_upper(equation.basis[equation.n_exogenous :, equation.n_exogenous :])
        self._to_user = to_user = to_user / np.linalg.norm(to_user, axis=1)[:, None]
        self.slopes = to_user @ self._orthonormal_slopes
        # Each coefficient is a weighted sum of the rows.
        squares = regression.rows(equation.instruments[:, equation.n_exogenous :] @ to_user.T) ** 2
        self.effective_rows = count_effective(squares, fit.problem.layout.counts)
        self.inverse_weight = to_user @ to_user.T
        self.cov = self._covariance(np.zeros(self.n_candidates, dtype=bool))

    def _covariance(self, controls: Array) -> Array:
        """Return ``cov``, from the residuals of y and x on the controls and on these candidates.

        Any combination y - x beta of those residuals is the structural residual of the subset that
        has the candidates in the mask ``controls`` as controls.
        """
        fit, regression = self._bound, self._regression
        equation = regression.equation
        n_exogenous = equation.n_exogenous
        slopes = self._orthonormal_slopes
        k, width = slopes.shape
        # The candidates that become controls, as combinations of the orthonormal instruments.
        added = orthonormal_span(
            equation.basis[n_exogenous:, n_exogenous:][:, controls[self.owners]]
        )
        direct_effects = equation.instruments[:, n_exogenous:] @ added @ (added.T @ slopes)
        products = regression.reduced_form(self._columns - direct_effects, under_null=True)[3]
        # Beside the controls, the equation fits the first stages of the endogenous columns.
        fitted = orthonormal_span(np.hstack([added, slopes[:, 1:]]))
        omega = fit.omega_of(products, n_exogenous + fitted.shape[1])
        omega = omega * self._leverage_factor(fitted)
        blocks = omega.reshape(width, k, width, k).transpose(0, 2, 1, 3) / fit.problem.n
        return self._to_user @ blocks @ self._to_user.T

    def _leverage_factor(self, fitted: Array) -> float:
        """Return the factor by which to inflate the result of ``omega_of`` under dependent rows.

        Fitting shrinks dependent residuals by more than the small-sample factor of ``omega_of``
        makes up for. ``fitted`` combines the excluded instruments into the other regressors.
        """
        fit, regression = self._bound, self._regression
        if not fit.calibrated or fit.covariance.dependence == "independent":
            return 1.0
        instruments = regression.rows(regression.equation.instruments)
        exogenous, excluded = np.split(instruments, [regression.equation.n_exogenous], axis=1)
        regressors = np.hstack([exogenous, excluded @ fitted])
        n_fitted = np.array([regressors.shape[1]])
        applied = correction(fit.problem.layout, fit.covariance, n_fitted).factors[0]
        return leverage_factor(fit, fit.covariance, regressors, excluded[:, :5], applied)

    def up_to(self, max_invalid: int) -> Fits:
        """Fit the subsets with up to ``max_invalid`` controls.

        A covariance for each subset would cost a pass over the rows for each. So all share that of
        the smallest set of controls that the J test does not plainly reject. Residuals that keep a
        small direct effect are a little too large, which errs on the safe side.
        """
        for n_invalid in range(max_invalid + 1):
            fits = self.with_invalid(n_invalid)
            if not len(fits.statistics):
                break
            controls = fits.invalid[fits.statistics.argmin()]
            if n_invalid:
                self.cov = self._covariance(controls)
                fits = self.fit(controls[None])
            if fits.pvalues[0] > PLAINLY_INVALID:
                break
        return Fits.joined([self.with_invalid(k) for k in range(max_invalid + 1)])

    def _variance(self, changes: Array, cov: Array) -> Array:
        """Return the covariance of gamma - pi beta, for each row of ``beta - center``."""
        b = np.column_stack([np.ones(len(changes)), -changes])
        pairs = (b[:, :, None] * b[:, None, :]).reshape(len(b), b.shape[1] ** 2)
        k = len(self.slopes)
        return (pairs @ cov.reshape(-1, k * k)).reshape(-1, k, k)

    def fit(self, invalid: Array, cov: Array | None = None) -> Fits:
        """Fit the subset in each row of the mask ``invalid``. Skip underidentified subsets."""
        cov = self.cov if cov is None else cov
        invalid = invalid[np.sum(~invalid[:, self.owners], axis=1) >= len(self.center)]
        step = max(_BATCH // len(self.slopes) ** 2, 1)
        batches = np.split(invalid, np.arange(step, len(invalid), step))
        return Fits.joined([self._fit_batch(batch, cov) for batch in batches])

    def _fit_batch(self, invalid: Array, cov: Array) -> Fits:
        valid = ~invalid[:, self.owners]
        k = len(self.slopes)
        n_endogenous = len(self.center)

        def restricted(matrices: Array) -> Array:
            # A deleted equation becomes 0 = 0 with variance 1, so all subsets have one shape.
            return np.where(valid[:, :, None] & valid[:, None, :], matrices, np.eye(k))

        slopes = self.slopes * valid[:, :, None]
        # 2SLS: beta - center = inverse(pi'W pi) pi'W (gamma - pi center).
        weighted = np.linalg.solve(restricted(self.inverse_weight), slopes[..., 1:]).mT
        sensitivity = np.linalg.pinv(weighted @ slopes[..., 1:], hermitian=True) @ weighted
        changes = (sensitivity @ slopes[..., :1])[..., 0]
        variance = restricted(self._variance(changes, cov))
        std_errors = np.sqrt(np.abs(np.sum(sensitivity @ variance * sensitivity, axis=-1)))
        # With V = ``variance`` kept fixed,
        #     J = min over beta of (gamma - pi beta)' inverse(V) (gamma - pi beta).
        # For S = ``slopes``, that minimum is a Schur complement of S' inverse(V) S.
        try:
            products = slopes.mT @ np.linalg.solve(variance, slopes)
        except np.linalg.LinAlgError:  # a candidate that rests on one row has no residual
            products = slopes.mT @ np.linalg.pinv(variance, hermitian=True) @ slopes
        explained = products[:, :1, 1:] @ np.linalg.pinv(products[:, 1:, 1:]) @ products[:, 1:, :1]
        statistics = np.maximum(products[:, 0, 0] - explained[:, 0, 0], 0)
        dfs = valid.sum(axis=1) - n_endogenous
        pvalues = np.ones(len(valid))
        pvalues[dfs > 0] = self.reference.pvalues(statistics[dfs > 0], dfs[dfs > 0])
        return Fits(invalid, self.center + changes, std_errors, statistics, pvalues)

    @cached_property
    def alone(self) -> Fits:
        """The fit of each candidate by itself, with all the others as controls."""
        # Each of these equations is exactly identified, and has the reduced form's residuals.
        return self.fit(~np.eye(self.n_candidates, dtype=bool), self._reduced_form_cov)

    @cached_property
    def _reduced_form_cov(self) -> Array:
        return self._covariance(np.ones(self.n_candidates, dtype=bool))

    def shows_direct_effects(self, estimates: Array, t_ratio: float) -> Array:
        """Return the mask of the candidates whose gamma - pi beta exceeds this t-ratio."""
        changes = estimates - self.center
        gaps = self.slopes[:, 0] - self.slopes[:, 1:] @ changes
        variances = np.diag(self._variance(changes[None], self._reduced_form_cov)[0])
        return np.isin(np.arange(self.n_candidates), self.owners[gaps**2 > t_ratio**2 * variances])

    def can_list(self, n_invalid: int) -> bool:
        """Return whether the subsets with ``n_invalid`` controls are few enough to try them all."""
        count = math.comb(self.n_candidates, n_invalid)
        return count <= _MOST_SUBSETS and count * len(self.slopes) ** 3 <= _MOST_WORK

    def with_invalid(self, n_invalid: int) -> Fits:
        """Fit all the subsets with ``n_invalid`` controls or, if too many, the most promising."""
        if self.can_list(n_invalid):
            chosen = np.array(list(combinations(range(self.n_candidates), n_invalid)), dtype=int)
            return self.fit(self._as_masks(chosen))
        guesses = np.quantile(self.alone.estimates[:, 0], np.linspace(0.05, 0.95, _N_GUESSES))
        first_round = self.fit(self._furthest_from(guesses, n_invalid))
        # Try again with new guesses, within four standard errors of the three estimates with the
        # smallest J.
        best = first_round.take(np.argsort(first_round.statistics)[:3])
        guesses = (best.estimates + best.std_errors * np.linspace(-4, 4, 9)).ravel()
        return Fits.joined([first_round, self.fit(self._furthest_from(guesses, n_invalid))])

    def _furthest_from(self, guesses: Array, n_invalid: int) -> Array:
        """Return masks of the ``n_invalid`` candidates that disagree most with each guess of beta.

        Disagreement is the squared t-ratio of gamma_j - pi_j beta, averaged over a candidate's
        columns. Duplicate masks are dropped.
        """
        changes = guesses[:, None] - self.center
        gaps = self.slopes[:, 0] - changes * self.slopes[:, 1]
        squared_t = gaps**2 / np.einsum("nii->ni", self._variance(changes, self.cov))
        totals = sum_by(self.owners, squared_t.T, self.n_candidates).T
        by_candidate = totals / np.bincount(self.owners)
        return np.unique(self._as_masks(np.argsort(-by_candidate, axis=1)[:, :n_invalid]), axis=0)

    def _as_masks(self, positions: Array) -> Array:
        mask = np.zeros((len(positions), self.n_candidates), dtype=bool)
        np.put_along_axis(mask, positions, True, axis=1)
        return mask


def _calibrated_covariance(fit: BoundFit) -> CovarianceDriver:
    """Return the fit's covariance, centred and calibrated if its degrees of freedom are known."""
    covariance = fit.covariance
    if covariance.degrees_of_freedom(fit.problem.layout, fit.problem.moment_names) is None:
        return covariance
    return replace(covariance.centred(), calibrated=True, df_only=False)
