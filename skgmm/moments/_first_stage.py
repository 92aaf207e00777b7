"""The strength of the instruments of one linear equation."""

from __future__ import annotations

import numpy as np
from scipy import special

from .._core.linalg import Array, pseudo_inverse, whitener
from .._core.problem import CovarianceOf, Problem
from .._core.results import Diagnostics
from ..solvers._kclass import explained_ratios

# Staiger and Stock's rule of thumb, and Montiel Olea and Pflueger's conservative 5% critical
# value for a bias of at most a tenth of the worst case.
WEAK, SAFE = 10.0, 23.1


def first_stage(
    coefficients: Array,
    residuals: Array,
    problem: Problem,
    q: int,
    names: list[str],
    omega_of: CovarianceOf,
    found: Diagnostics,
) -> None:
    """Add a row for each endogenous column, given its reduced form on q instruments."""
    (n_excluded, k), n = coefficients.shape, problem.n
    explained, unexplained = (np.sum(part**2, axis=0) for part in (coefficients, residuals))
    total, fitted = (
        np.sum(pseudo_inverse(part) ** 2, axis=1)
        for part in (np.vstack([coefficients, residuals]), coefficients)
    )
    ratios, directions = explained_ratios(coefficients, residuals)
    reasons = []

    try:
        omega = omega_of(problem, np.zeros(0), q).reshape(k, n_excluded, k, n_excluded)
    except ValueError as error:
        omega = np.full((k, n_excluded, k, n_excluded), np.nan)
        reasons.append(str(error))

    def f_statistic(direction: Array, instruments: Array) -> tuple[float, float]:
        """Return Wald / df and the effective F for one combination of the endogenous columns."""
        slopes = instruments.T @ coefficients @ direction
        if np.linalg.norm(residuals @ direction) < 1e-10 * np.linalg.norm(slopes):
            return np.inf, np.inf
        variance = (
            instruments.T @ np.einsum("a,aibj,b->ij", direction, omega, direction) @ instruments
        )
        try:
            wald = n * np.sum((whitener(variance) @ slopes) ** 2)
        except ValueError:
            reasons.append(
                f"The covariance of the {n_excluded} instruments' coefficients has no inverse, as "
                "happens with too few clusters or rows."
            )
            wald = np.nan
        trace = np.trace(variance)
        return wald / n_excluded, n * slopes @ slopes / trace if trace > 0 else np.nan

    singles = [f_statistic(direction, np.eye(n_excluded)) for direction in np.eye(k)]
    rank_f = singles[0][0]
    if k > 1:
        # Kleibergen and Paap test the weakest combination on the instruments the others leave.
        spare = np.linalg.qr(coefficients @ directions[:, 1:], mode="complete")[0][:, k - 1 :]
        rank_f = f_statistic(directions[:, 0], spare)[0]
    assert found.first_stage is not None
    for j, name in enumerate(names):
        found.first_stage[name] = {
            "f_statistic": singles[j][0],
            "f_pvalue": special.chdtrc(n_excluded, n_excluded * singles[j][0]),
            "partial_r2": explained[j] / (explained[j] + unexplained[j]),
            "shea_r2": total[j] / fitted[j],
            "effective_f": singles[j][1] if k == 1 else np.nan,
            "cragg_donald": ratios[0] * (n - q - problem.n_absorbed) / n_excluded,
            "kleibergen_paap": rank_f,
        }
    if reasons:
        found.notes.append(f"A first-stage F is unavailable. {reasons[0]}")
    label, strength = ("effective F", singles[0][1]) if k == 1 else ("Kleibergen-Paap F", rank_f)
    if strength < (SAFE if k == 1 else WEAK):
        verdict, limit = ("look weak", WEAK) if strength < WEAK else ("may be weak", SAFE)
        found.notes.append(
            f"The instruments for {', '.join(names)} {verdict}: the {label} is {strength:.3g}, "
            f"below {limit:g}. Estimates can be biased and intervals too short; "
            "skgmm.inference.weak_iv_set stays valid."
        )
