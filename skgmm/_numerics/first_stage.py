"""The strength of the instruments of one linear equation."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from skgmm._storage import stored

from .kclass import explained_ratios
from .linalg import Array, column_norms, pseudo_inverse

# Staiger and Stock's rule of thumb, and Montiel Olea and Pflueger's conservative 5% critical
# value for a bias of at most a tenth of the worst case.
WEAK, SAFE = 10.0, 23.1


def _complement(columns: Array) -> Array:
    """Return orthonormal columns that are orthogonal to these."""
    return np.linalg.qr(columns, mode="complete")[0][:, columns.shape[1] :]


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
    if values[0] < -1e-8 * values[-1] or np.linalg.norm(parts[~varies]) > 1e-6 * np.linalg.norm(
        parts
    ):
        return np.nan
    return float(np.sum(parts[varies] ** 2 / values[varies]))


@stored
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
        trace = np.trace(variance)
        return _wald(slopes, variance) / len(
            self.slopes
        ), slopes @ slopes / trace if trace > 0 else np.nan

    def _given_the_others(self, j: int) -> tuple[Array, Array]:
        """Return column j less its 2SLS fit on the others, and the instruments that they leave."""
        others = np.delete(self.slopes, j, axis=1)
        direction = np.insert(-pseudo_inverse(others) @ self.slopes[:, j], j, 1.0)
        return direction, _complement(others)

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
            rest = spare @ _complement(candidates[:, [np.abs(cosines).argmax()]])
            df = rest.shape[1]
            wald = self._f_statistics(direction, rest)[0] * len(self.slopes) if df else 0.0
            found.append((wald, df))
        return found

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
                "inverse. That happens with no more clusters than instruments, or where the "
                "instruments fix the column exactly in some groups of rows."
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
