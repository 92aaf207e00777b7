"""The strength of the instruments of one linear equation."""

from __future__ import annotations

from dataclasses import dataclass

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
MANY = 20  # from so many instruments on, the bias of 2SLS has a cure of its own


def _wald(slopes: Array, variance: Array) -> float:
    """Return the Wald statistic of the slopes; NaN if their variance is inadequate.

    The instruments are orthonormal, so the variances are comparable. Where a column is constant
    for some instruments, as under one-sided non-compliance, their slopes and variances are both
    zero up to rounding, and their ratio is noise. They count as adding nothing.
    """
    if not np.isfinite(variance).all():
        return np.nan
    values, vectors = np.linalg.eigh(variance)
    parts = slopes @ vectors
    varies = values > 1e-11 * values[-1]
    unexplained = np.linalg.norm(parts[~varies]) > 1e-6 * np.linalg.norm(parts)
    if has_negative(values) or unexplained:
        return np.nan
    return float(np.sum(parts[varies] ** 2 / values[varies]))


_LARGE_SAMPLE = ScalarVariance()


@stored("FirstStage")
@dataclass(frozen=True)
class FirstStage:
    """The regressions of the endogenous columns on the instruments. Statistics follow on demand.

    Attributes
    ----------
    slopes : ndarray of shape (instruments, k)
        On the excluded instruments, made orthonormal and free of the exogenous columns.
    residuals : ndarray of shape (m, k)
        Rows with the average cross-products of the residuals.
    variance : ndarray
        That of the slopes, column after column; NaN if ``failure`` says why there is none.
    """

    names: list[str]
    slopes: Array
    residuals: Array
    variance: Array
    df_resid: float
    failure: str
    reference: Reference = _LARGE_SAMPLE  # of the Wald statistic of the slopes

    @property
    def n_instruments(self) -> int:
        return len(self.slopes)

    def noise(self) -> Array:
        """Return, for each column, the sum of the variances of its slopes."""
        return np.diag(self.variance).reshape(len(self.names), -1).sum(axis=1)

    def _variance_along(self, direction: Array) -> Array:
        """Return the variance of ``slopes @ direction``."""
        n_excluded, k = self.slopes.shape
        blocks = self.variance.reshape(k, n_excluded, k, n_excluded)
        return np.einsum("j,jakb,k->ab", direction, blocks, direction)

    def _f_statistics(self, direction: Array, instruments: Array) -> tuple[float, float]:
        """Return Wald / df and the effective F, for combinations of the columns and instruments."""
        slopes = instruments.T @ self.slopes @ direction
        if np.linalg.norm(self.residuals @ direction) < 1e-10 * np.linalg.norm(slopes):
            return np.inf, np.inf
        variance = instruments.T @ self._variance_along(direction) @ instruments
        trace = np.trace(variance)
        effective = slopes @ slopes / trace if trace > 0 else np.nan
        return _wald(slopes, variance) / len(self.slopes), effective

    def _given_the_others(self, j: int) -> tuple[Array, Array]:
        """Return column j less its 2SLS fit on the others, and the instruments that they leave."""
        others = np.arange(len(self.names)) != j
        direction = np.ones(len(others))
        direction[others] = -pseudo_inverse(self.slopes[:, others]) @ self.slopes[:, j]
        return direction, complement(self.slopes[:, others])

    def without_best_instrument(self, instruments: Array) -> list[tuple[float, int]]:
        """Return, per column, the Wald statistic of the other instruments and their number.

        ``instruments`` has the user's own as columns. The best is the one that would take most of
        the first stage with it if it became a control.
        """
        found = []
        for j in range(len(self.names)):
            direction, spare = self._given_the_others(j)
            candidates = spare.T @ instruments
            cosines = spare.T @ self.slopes @ direction @ (candidates / column_norms(candidates))
            rest = spare @ complement(candidates[:, [np.abs(cosines).argmax()]])
            df = rest.shape[1]
            wald = self._f_statistics(direction, rest)[0] * len(self.slopes) if df else 0.0
            found.append((wald, df))
        return found

    def rank_statistic(self) -> float:
        """Return Kleibergen and Paap's chi-squared statistic that the slopes lack full rank.

        It tests the weakest combination of the columns on the instruments that the others leave.
        """
        n_excluded, k = self.slopes.shape
        if k == 1:
            return n_excluded * self._f_statistics(np.ones(1), np.eye(n_excluded))[0]
        directions = explained_ratios(self.slopes, self.residuals)[1]
        spare = complement(self.slopes @ directions[:, 1:])
        return n_excluded * self._f_statistics(directions[:, 0], spare)[0]

    def conditional_f(self) -> dict[str, Array]:
        """Return each column's F given the other endogenous columns, in its two versions.

        Both test what is left of its slopes. Sanderson and Windmeijer's allows for the noise in
        the other first stages; Angrist and Pischke's does not.
        """
        n_excluded, k = self.slopes.shape
        blocks = self.variance.reshape(k, n_excluded, k, n_excluded)
        with_noise = []
        without_noise = []
        for j in range(k):
            direction = self._given_the_others(j)[0]
            with_noise.append(n_excluded * self._f_statistics(direction, np.eye(n_excluded))[0])
            without_noise.append(_wald(self.slopes @ direction, blocks[j, :, j]))
        df = n_excluded - k + 1
        return {
            "sanderson_windmeijer_f": np.array(with_noise) / df,
            "angrist_pischke_f": np.array(without_noise) / df,
        }

    def rows(self) -> dict[str, dict[str, float]]:
        n_excluded, k = self.slopes.shape
        both = np.vstack([self.slopes, self.residuals])
        partial = np.sum(self.slopes**2, axis=0) / np.sum(both**2, axis=0)
        # Shea's R2 is the ratio of the homoskedastic variances of OLS and of 2SLS.
        ols_variances = np.sum(pseudo_inverse(both) ** 2, axis=1)
        iv_variances = np.sum(pseudo_inverse(self.slopes) ** 2, axis=1)
        weakest = explained_ratios(self.slopes, self.residuals)[0][0]
        cragg_donald = weakest * self.df_resid / n_excluded if weakest < 1e20 else np.inf
        rank_f = self.rank_statistic() / n_excluded
        rows = {}
        for j, name in enumerate(self.names):
            f, effective = self._f_statistics(np.eye(k)[j], np.eye(n_excluded))
            rows[name] = {
                "f_statistic": f,
                "f_pvalue": self.reference.pvalues(n_excluded * f, n_excluded),
                "partial_r2": partial[j],
                "shea_r2": ols_variances[j] / iv_variances[j],
                "effective_f": effective if k == 1 else np.nan,
                "cragg_donald": cragg_donald,
                "kleibergen_paap": rank_f,
            }
        return rows

    def notes(self, allows_for_many: bool = False) -> list[str]:
        """Say in words what is unavailable or weak, for a fit whose errors may allow for that."""
        rows = self.rows()
        notes = []
        if any(np.isnan(row["f_statistic"]) for row in rows.values()):
            reason = self.failure or (
                f"The covariance of the {len(self.slopes)} instruments' coefficients has no "
                "inverse. That happens with no more clusters than instruments, or where the "
                "instruments fix the column exactly in some groups of rows."
            )
            notes.append(f"A first-stage F is unavailable. {reason}")
        if exact := [name for name, row in rows.items() if row["f_statistic"] == np.inf]:
            notes.append(f"The instruments predict {exact} perfectly, so they count as exogenous.")
        single = len(self.names) == 1
        strength = rows[self.names[0]]["effective_f" if single else "kleibergen_paap"]
        if strength < WEAK:
            verdict = "look weak"
            limit = f"{WEAK:g}"
        elif single and np.isfinite(strength):
            needed = critical_effective_f(self.variance, tau=0.1)
            if strength >= needed:
                return notes
            verdict = "may be weak"
            limit = f"the {needed:.3g} that rules out a 10% bias"
        else:
            return notes
        cure = "skgmm.inference.weak_iv_set stays valid."
        if allows_for_many:
            cure = (
                "this method allows for many instruments, but not for a joint F near 1. "
                "skgmm.inference.weak_iv_set stays valid after a fit with calibrated=True."
            )
        elif len(self.slopes) >= MANY:
            cure = (
                "with this many, use IVRegressor with method='jive', or with method='liml' and "
                "calibrated=True."
            )
        notes.append(
            f"The instruments for {', '.join(self.names)} {verdict}: the "
            f"{'effective' if single else 'Kleibergen-Paap'} F is {strength:.3g}, below {limit}. "
            f"Estimates can be biased and intervals too short; {cure}"
        )
        return notes


@stored("FactorFirstStage")
@dataclass(frozen=True)
class FactorFirstStage(FirstStage):
    """A first stage on the ``count`` dummies of a factor, whose slopes are on its predictions.

    The covariance of all those dummies is not computed, so F assumes constant variance.
    """

    count: int = 0

    @property
    def n_instruments(self) -> int:
        return self.count

    def noise(self) -> Array:
        return np.sum(self.residuals**2, axis=0) * self.count / self.df_resid

    def conditional_f(self) -> dict[str, Array]:
        k = len(self.names)
        directions = np.array([self._given_the_others(j)[0] for j in range(k)]).T
        explained = np.sum((self.slopes @ directions) ** 2, axis=0)
        explained *= self.df_resid / (self.count - k + 1)
        return {
            "sanderson_windmeijer_f": explained
            / np.sum((self.residuals @ directions) ** 2, axis=0),
            "angrist_pischke_f": explained / np.sum(self.residuals**2, axis=0),
        }

    def rows(self) -> dict[str, dict[str, float]]:
        both = np.vstack([self.slopes, self.residuals])
        explained = np.sum(self.slopes**2, axis=0)
        f = explained / self.noise()
        shea = np.sum(pseudo_inverse(both) ** 2, axis=1) / np.sum(
            pseudo_inverse(self.slopes) ** 2, axis=1
        )
        weakest = explained_ratios(self.slopes, self.residuals)[0][0]
        return {
            name: {
                "f_statistic": f[j],
                "f_pvalue": self.reference.pvalues(self.count * f[j], self.count),
                "partial_r2": explained[j] / np.sum(both[:, j] ** 2),
                "shea_r2": shea[j],
                "effective_f": np.nan,
                "cragg_donald": weakest * self.df_resid / self.count,
                "kleibergen_paap": np.nan,
            }
            for j, name in enumerate(self.names)
        }

    def notes(self, allows_for_many: bool = False) -> list[str]:
        notes = [f"With {self.count:,} instruments, the first-stage F assumes constant variance."]
        strength = self.rows()[self.names[0]]["cragg_donald"]
        # Mikusheva and Sun (2022): the jackknife's t test holds while (F - 1) sqrt(k / 2) > 4.14.
        if allows_for_many and (strength - 1) * np.sqrt(self.count / 2) < 4.14:
            notes.append(
                f"The instruments look weak even for the jackknife: F is {strength:.3g}, too near "
                "1."
            )
        elif not allows_for_many and strength < WEAK:
            notes.append(
                f"The instruments for {', '.join(self.names)} look weak: F is {strength:.3g}, "
                f"below {WEAK:g}, so 2SLS is biased towards OLS. Use method='jive'."
            )
        return notes
