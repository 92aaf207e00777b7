"""The strength of the instruments of one linear equation."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from skgmm._numerics.linalg import (
    Array,
    column_norms,
    complement,
    explained_ratios,
    has_negative,
    pseudo_inverse,
)
from skgmm._storage import stored

from .hypothesis import Reference, ScalarVariance
from .nagar import critical_effective_f

WEAK = 10.0  # Staiger and Stock's rule of thumb
MANY = 20  # with at least this many instruments, the advice for a weak first stage is JIVE or LIML
STATISTICS = ("f_statistic", "kleibergen_paap", "sanderson_windmeijer_f", "angrist_pischke_f")


def _wald(slopes: Array, variance: Array) -> float:
    """Return the Wald statistic that the slopes are zero; NaN if their covariance is unusable.

    The instruments are orthonormal, so the eigenvalues of the covariance are comparable. Under
    one-sided non-compliance, say, the endogenous regressor is constant for some values of the
    instruments. Some combinations of the slopes and their variances are then both zero up to
    rounding, and their ratio is noise. Such combinations add nothing to the statistic.
    """
    if not np.isfinite(variance).all():
        return np.nan
    eigenvalues, eigenvectors = np.linalg.eigh(variance)
    rotated = slopes @ eigenvectors
    has_variance = eigenvalues > 1e-11 * eigenvalues[-1]
    slope_without_variance = np.linalg.norm(rotated[~has_variance]) > 1e-6 * np.linalg.norm(rotated)
    if has_negative(eigenvalues) or slope_without_variance:
        return np.nan
    return float(np.sum(rotated[has_variance] ** 2 / eigenvalues[has_variance]))


_LARGE_SAMPLE = ScalarVariance()


class Contrast(NamedTuple):
    """The null that the instruments do not predict a combination of the endogenous regressors.

    Attributes
    ----------
    direction : ndarray of shape (k,)
        The coefficient of each endogenous regressor in that combination.
    errors : ndarray of shape (k,)
        The combination of the first-stage errors whose variance the test uses.
    untested : ndarray of shape (instruments, m)
        Combinations of the instruments that the test treats as controls.
    """

    direction: Array
    errors: Array
    untested: Array


@stored("FirstStage")
@dataclass(frozen=True)
class FirstStage:
    """The regressions of the k endogenous regressors on the instruments.

    Only the estimates are stored. The methods compute the statistics from them on demand.

    Attributes
    ----------
    slopes : ndarray of shape (instruments, k)
        The coefficients on the excluded instruments, after those have had the exogenous regressors
        partialled out and have been made orthonormal.
    residuals : ndarray of shape (m, k)
        A small matrix R that stands in for the n x k residuals V: R'R = V'V / n.
    variance : ndarray
        The covariance of the slopes, stacked regressor by regressor. NaN if it is unavailable.
        With ``directions``, it is a stack of one covariance for each of those.
    failure : str
        Why the covariance is unavailable; empty if it is available.
    directions : ndarray of shape (2 k + 1, k), optional
        The combinations of the first-stage errors that the statistics use. With many regressors,
        the covariances of those are far smaller than that of all the slopes.
    """

    names: list[str]
    slopes: Array
    residuals: Array
    variance: Array
    df_resid: float
    failure: str
    reference: Reference = _LARGE_SAMPLE  # the null distribution of the Wald statistics
    directions: Array | None = None

    @property
    def n_instruments(self) -> int:
        return len(self.slopes)

    def _variance_traces(self) -> Array:
        if self.directions is not None:  # the first k are the regressors themselves
            return np.einsum("jaa->j", self.variance[: len(self.names)])
        return self.variance.diagonal().reshape(len(self.names), -1).sum(axis=1)

    def _variance_along(self, errors: Array) -> Array:
        """Return the covariance of the slopes of one combination of the regressors."""
        if self.directions is None:
            n_excluded, k = self.slopes.shape
            blocks = self.variance.reshape(k, n_excluded, k, n_excluded)
            return np.einsum("j,jakb,k->ab", errors, blocks, errors)
        # Compare in units of each regressor's residuals. An eigenvector's sign is arbitrary.
        scales = column_norms(self.residuals)
        stored, wanted = self.directions * scales, errors * scales
        gaps = np.minimum(*(np.abs(stored - sign * wanted).max(axis=1) for sign in (1, -1)))
        return self.variance[gaps.argmin()]

    def needed_directions(self) -> Array:
        """Return the value for ``directions``: all the errors that any statistic combines."""
        nulls = [null for statistic in STATISTICS[:3] for null in self.contrasts(statistic)]
        return np.array([null.errors for null in nulls])

    def _is_singular(self) -> bool:
        return bool(np.isnan(self.walds("f_statistic")).any())

    def _homoskedastic_traces(self) -> Array:
        return (self.residuals**2).sum(axis=0) * (self.n_instruments / max(self.df_resid, 1))

    def collapsed(self) -> Array:
        """Return the mask of the regressors whose slopes have nearly no estimated variance.

        Residuals sum to zero for each judge. If each judge lies within one cluster, the clustered
        variances are therefore nearly zero, however weak the instruments are.
        """
        tiny = self._variance_traces() < 0.1 * self._homoskedastic_traces()
        return tiny & (tiny.any() and self._is_singular())

    def noise(self) -> Array:
        """Return each regressor's sum of the variances of its slopes.

        Where that is unusable, return the sum under homoskedasticity.
        """
        traces = self._variance_traces()
        usable = (traces >= 0) & ~self.collapsed()
        return traces if usable.all() else np.where(usable, traces, self._homoskedastic_traces())

    def effective_f(self) -> float:
        """Return Montiel Olea and Pflueger's effective F; NaN for several endogenous regressors."""
        if len(self.names) > 1:
            return np.nan
        if self.is_exact(np.ones(1), self.slopes):
            return np.inf
        (noise,) = self._variance_traces()
        usable = noise > 0 and not self.collapsed().any()
        return float(np.sum(self.slopes**2) / noise) if usable else np.nan

    def is_exact(self, errors: Array, slopes: Array) -> bool:
        """Tell whether the first stage fits perfectly, up to rounding relative to ``slopes``.

        ``errors`` is the combination of the first-stage residuals to look at.
        """
        return bool(np.linalg.norm(self.residuals @ errors) < 1e-10 * np.linalg.norm(slopes))

    def wald(self, contrast: Contrast) -> float:
        """Return the Wald statistic of a contrast."""
        variance = self._variance_along(contrast.errors)
        slopes = self.slopes @ contrast.direction
        if contrast.untested.size:
            tested = complement(contrast.untested)
            slopes = tested.T @ slopes
            variance = tested.T @ variance @ tested
        return np.inf if self.is_exact(contrast.errors, slopes) else _wald(slopes, variance)

    def contrasts(self, statistic: str) -> list[Contrast]:
        """Return the nulls that one of ``STATISTICS`` tests.

        Kleibergen-Paap has one joint null. The others have one for each endogenous regressor.
        """
        k = len(self.names)
        no_controls = self.slopes[:, :0]
        if statistic == "f_statistic" or k == 1:
            return [Contrast(column, column, no_controls) for column in np.eye(k)]
        if statistic == "kleibergen_paap":
            # Test the worst-predicted combination of the endogenous regressors. The fitted values
            # of the other combinations count as controls.
            weakest, *others = explained_ratios(self.slopes, self.residuals)[1].T
            return [Contrast(weakest, weakest, self.slopes @ np.transpose(others))]
        # Both conditional F statistics test a regressor less its 2SLS fit on the other regressors.
        # Sanderson and Windmeijer's allows for the estimation error in the other first stages;
        # Angrist and Pischke's does not.
        directions = [self._conditional_direction(j) for j in range(k)]
        errors = directions if statistic == "sanderson_windmeijer_f" else list(np.eye(k))
        return [Contrast(*pair, no_controls) for pair in zip(directions, errors, strict=True)]

    def walds(self, statistic: str) -> Array:
        """Return one of ``STATISTICS`` on the chi-squared scale."""
        return np.array([self.wald(contrast) for contrast in self.contrasts(statistic)])

    def _conditional_direction(self, j: int) -> Array:
        """Return the combination that is endogenous regressor j less its 2SLS fit on the others."""
        others = np.arange(len(self.names)) != j
        direction = np.ones(len(others))
        direction[others] = -pseudo_inverse(self.slopes[:, others]) @ self.slopes[:, j]
        return direction

    def without_best_instrument(self, instruments: Array) -> list[tuple[float, int]]:
        """Return each regressor's Wald statistic and df once its best instrument is a control.

        The columns of ``instruments`` are the user's excluded instruments, in the coordinates of
        ``slopes``. The best instrument is the one that explains most of the regressor's fitted
        values, given the fitted values of the other endogenous regressors.
        """
        n_excluded, k = self.slopes.shape
        df = n_excluded - k
        results = []
        for j in range(k):
            direction = self._conditional_direction(j)
            other_slopes = np.delete(self.slopes, j, axis=1)
            unused = complement(other_slopes)
            candidates = unused @ (unused.T @ instruments)
            cosines = self.slopes @ direction @ (candidates / column_norms(candidates))
            best = candidates[:, np.abs(cosines).argmax()]
            untested = np.column_stack([other_slopes, best])
            statistic = self.wald(Contrast(direction, direction, untested)) if df else 0.0
            results.append((statistic, df))
        return results

    def conditional_f(self) -> dict[str, Array]:
        """Return the Sanderson-Windmeijer and Angrist-Pischke F of each endogenous regressor."""
        df = self.n_instruments - len(self.names) + 1
        return {statistic: self.walds(statistic) / df for statistic in STATISTICS[2:]}

    def rows(self) -> dict[str, dict[str, float]]:
        """Return the first-stage statistics of each endogenous regressor, by name."""
        n_excluded = self.n_instruments
        fitted_and_residuals = np.vstack([self.slopes, self.residuals])
        partial_r2 = np.sum(self.slopes**2, axis=0) / np.sum(fitted_and_residuals**2, axis=0)
        # Shea's R2 is the ratio of the homoskedastic variances of OLS and of 2SLS.
        ols_variances = np.sum(pseudo_inverse(fitted_and_residuals) ** 2, axis=1)
        iv_variances = np.sum(pseudo_inverse(self.slopes) ** 2, axis=1)
        min_eigenvalue = explained_ratios(self.slopes, self.residuals)[0][0]
        cragg_donald = (
            min_eigenvalue * self.df_resid / n_excluded if min_eigenvalue < 1e20 else np.inf
        )
        walds = self.walds("f_statistic")
        (rank_wald,) = walds if len(walds) == 1 else self.walds("kleibergen_paap")
        return {
            name: {
                "f_statistic": walds[j] / n_excluded,
                "f_pvalue": self.reference.pvalues(walds[j], n_excluded),
                "partial_r2": partial_r2[j],
                "shea_r2": ols_variances[j] / iv_variances[j],
                "effective_f": self.effective_f(),
                "cragg_donald": cragg_donald,
                "kleibergen_paap": rank_wald / n_excluded,
            }
            for j, name in enumerate(self.names)
        }

    def notes(self, allows_for_many: bool, cure: str) -> list[str]:
        """Return the summary's notes on a first stage that is unavailable, perfect or weak.

        ``allows_for_many`` says that the standard errors are valid with many instruments. ``cure``
        is the advice that ends a note on weak instruments.
        """
        rows = self.rows()
        notes = []
        if any(np.isnan(row["f_statistic"]) for row in rows.values()):
            reason = self.failure or (
                f"The covariance of the {self.n_instruments:,} instruments' coefficients has no "
                "inverse. That happens with no more clusters or cosines than instruments, or "
                "where the instruments fix the column exactly in some groups of rows."
            )
            notes.append(f"A first-stage F is unavailable. {reason}")
        if exact := [name for name, row in rows.items() if row["f_statistic"] == np.inf]:
            notes.append(f"The instruments predict {exact} perfectly, so they count as exogenous.")
        return notes + self._weak_instrument_notes(rows[self.names[0]], allows_for_many, cure)

    def _strength_statistic(self, row: dict[str, float]) -> tuple[str, float]:
        """Return the name and the value of the F that says whether the instruments are weak."""
        if len(self.names) == 1 and not np.isnan(row["effective_f"]):
            return "effective", row["effective_f"]
        if len(self.names) > 1 and not self.failure and not np.isnan(row["kleibergen_paap"]):
            return "Kleibergen-Paap", row["kleibergen_paap"]
        return "Cragg-Donald", row["cragg_donald"]

    def _critical_f(self) -> float:
        """Return the critical value of the effective F that rules out a relative bias of 10%."""
        return critical_effective_f(self.variance, tau=0.1)

    def _weak_instrument_notes(
        self, row: dict[str, float], allows_for_many: bool, cure: str
    ) -> list[str]:
        name, f_statistic = self._strength_statistic(row)
        many = self.n_instruments >= MANY
        threshold = WEAK
        if allows_for_many and many:
            # The jackknife's t test holds if (F - 1) sqrt(k / 2) > 4.14 (Mikusheva and Sun 2022).
            threshold = 1 + 4.14 * np.sqrt(2 / self.n_instruments)
        if f_statistic < threshold:
            verdict = f"look weak: the {name} F is {f_statistic:.3g}, below {threshold:.3g}"
        elif name != "effective" or not np.isfinite(f_statistic) or (allows_for_many and many):
            return []
        elif f_statistic < (critical_f := self._critical_f()):
            verdict = (
                f"may be weak: the {name} F is {f_statistic:.3g}, below the {critical_f:.3g} that "
                "rules out a 10% bias"
            )
        else:
            return []
        return [
            f"The instruments for {', '.join(self.names)} {verdict}. Estimates can be biased and "
            f"intervals too short; {cure}"
        ]


@stored("FactorFirstStage")
@dataclass(frozen=True)
class FactorFirstStage(FirstStage):
    """A first stage whose instruments include the dummies of a factor with many levels.

    The covariance of all the dummies' coefficients is too large to store, so ``fit`` computes the
    statistics at once. ``slopes`` are coefficients on the first-stage fitted values, which stand in
    for the dummies.

    Attributes
    ----------
    count : int
        The number of excluded instruments, counting every dummy.
    stored_walds : dict
        The values of each of ``STATISTICS``. Values that are finite in spite of a ``failure``
        assume homoskedasticity.
    traces : ndarray of shape (k,)
        For each endogenous regressor, the sum of the variances of the dummies' coefficients; NaN if
        that is too costly to compute.
    """

    count: int = 0
    stored_walds: dict[str, Array] = field(default_factory=dict)
    traces: Array = field(default_factory=lambda: np.empty(0))

    @property
    def n_instruments(self) -> int:
        return self.count

    @property
    def assumes_constant_variance(self) -> bool:
        """Whether the statistics are those under homoskedasticity, for want of the fit's own."""
        walds = np.concatenate(list(self.stored_walds.values()))
        return bool(self.failure) and not np.isnan(walds).any()

    def walds(self, statistic: str) -> Array:
        return self.stored_walds[statistic]

    def _variance_traces(self) -> Array:
        return self.traces

    def _is_singular(self) -> bool:
        return bool(self.failure)

    def notes(self, allows_for_many: bool, cure: str) -> list[str]:
        notes = super().notes(allows_for_many, cure)
        if self.assumes_constant_variance:
            notes.insert(0, f"The first-stage F assumes constant variance. {self.failure}")
        return notes

    def _critical_f(self) -> float:
        return WEAK  # the critical value approaches 10 as the number of instruments grows
