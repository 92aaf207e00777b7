"""The strength of the instruments of one linear equation."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from .._core.linalg import Array, pseudo_inverse, whitener
from ..solvers._kclass import explained_ratios

# Staiger and Stock's rule of thumb, and Montiel Olea and Pflueger's conservative 5% critical
# value for a bias of at most a tenth of the worst case.
WEAK, SAFE = 10.0, 23.1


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

    def _f_statistics(self, direction: Array, instruments: Array) -> tuple[float, float]:
        """Return Wald / df and the effective F, for combinations of the columns and instruments."""
        slopes = instruments.T @ self.slopes @ direction
        if np.linalg.norm(self.residuals @ direction) < 1e-10 * np.linalg.norm(slopes):
            return np.inf, np.inf
        selector = np.kron(direction, instruments.T)
        variance = selector @ self.variance @ selector.T
        try:
            wald = np.sum((whitener(variance) @ slopes) ** 2)
        except ValueError:
            wald = np.nan
        trace = np.trace(variance)
        return wald / len(self.slopes), slopes @ slopes / trace if trace > 0 else np.nan

    def rows(self) -> dict[str, dict[str, float]]:
        (n_excluded, k), both = self.slopes.shape, np.vstack([self.slopes, self.residuals])
        partial = np.sum(self.slopes**2, axis=0) / np.sum(both**2, axis=0)
        ols, iv = (np.sum(pseudo_inverse(part) ** 2, axis=1) for part in (both, self.slopes))
        ratios, directions = explained_ratios(self.slopes, self.residuals)
        singles = [self._f_statistics(direction, np.eye(n_excluded)) for direction in np.eye(k)]
        rank_f = singles[0][0]
        if k > 1:
            # Kleibergen and Paap test the weakest combination on the instruments the others leave.
            spare = np.linalg.qr(self.slopes @ directions[:, 1:], mode="complete")[0][:, k - 1 :]
            rank_f = self._f_statistics(directions[:, 0], spare)[0]
        return {
            name: {
                "f_statistic": f,
                "f_pvalue": special.chdtrc(n_excluded, n_excluded * f),
                "partial_r2": partial[j],
                "shea_r2": ols[j] / iv[j],
                "effective_f": effective if k == 1 else np.nan,
                "cragg_donald": ratios[0] * self.df_resid / n_excluded
                if ratios[0] < 1e20
                else np.inf,
                "kleibergen_paap": rank_f,
            }
            for j, (name, (f, effective)) in enumerate(zip(self.names, singles, strict=True))
        }

    def notes(self) -> list[str]:
        """Say in words what is unavailable or weak."""
        rows, single, notes = list(self.rows().values()), len(self.names) == 1, []
        if any(np.isnan(row["f_statistic"]) for row in rows):
            reason = self.failure or (
                f"The covariance of the {len(self.slopes)} instruments' coefficients has no "
                "inverse, as happens with too few clusters or rows."
            )
            notes.append(f"A first-stage F is unavailable. {reason}")
        if exact := [
            name for name, row in zip(self.names, rows, strict=True) if row["f_statistic"] == np.inf
        ]:
            notes.append(f"The instruments predict {exact} perfectly, so they count as exogenous.")
        strength = rows[0]["effective_f" if single else "kleibergen_paap"]
        if strength < (SAFE if single else WEAK):
            verdict, limit = ("look weak", WEAK) if strength < WEAK else ("may be weak", SAFE)
            notes.append(
                f"The instruments for {', '.join(self.names)} {verdict}: the "
                f"{'effective' if single else 'Kleibergen-Paap'} F is {strength:.3g}, below "
                f"{limit:g}. Estimates can be biased and intervals too short; "
                "skgmm.inference.weak_iv_set stays valid."
            )
        return notes
