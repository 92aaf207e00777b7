"""The choice among the subsets of the instruments, and the reasons to doubt it."""

from __future__ import annotations

import numpy as np

from skgmm._data.options import listing
from skgmm._numerics.linalg import Array

from ._subsets import PLAINLY_INVALID, Fits, Subsets

_FEW_ROWS = 3  # with fewer effective rows, a candidate's variance cannot be estimated
# However large its direct effect, a candidate adds at most its effective rows to J.
_ROWS_FOR_POWER = 30
_GLARING_T = 8  # so few rows give a t-ratio heavy tails


def selection_level(n_obs: float) -> float:
    """Return the level of the J tests that choose the subset (Andrews 1999)."""
    return 0.1 / np.log(max(n_obs, 3))


def names_where(candidates: list[str], mask: Array) -> list[str]:
    return [name for name, chosen in zip(candidates, mask, strict=True) if chosen]


def best_subset(
    fits: Fits, subsets: Subsets, candidates: list[str], alpha: float
) -> tuple[int, list[str]]:
    """Return the index of the best subset in ``fits``, and any warnings about that choice.

    A candidate that rests on a few rows stays an instrument, unless the J test plainly rejects
    every other way to have as few controls. The others would then be blamed for its fault.
    """
    fewest_rows = np.full(len(candidates), np.inf)
    np.minimum.at(fewest_rows, subsets.owners, subsets.effective_rows)
    is_rare = fewest_rows < _FEW_ROWS
    best, findings = _choose(fits, subsets, candidates, alpha)
    if fits.invalid[best, is_rare].any():
        n_invalid = fits.invalid.sum(axis=1)
        keeps_rare = ~fits.invalid[:, is_rare].any(axis=1)
        if (keeps_rare & (n_invalid <= n_invalid[best]) & (fits.pvalues > PLAINLY_INVALID)).any():
            rows = np.flatnonzero(keeps_rare)
            position, findings = _choose(fits.take(rows), subsets, candidates, alpha)
            best = int(rows[position])
    controls = fits.invalid[best]
    if names := names_where(candidates, is_rare & ~controls):
        findings.append(
            f"The evidence on {listing(names)} comes from fewer than {_FEW_ROWS} rows, so the J "
            "test cannot tell whether they are valid. They stay instruments in best_estimator_, "
            "and conf_int() allows for their being invalid. Merge or transform such candidates, or "
            "leave them out."
        )
    if names := names_where(candidates, is_rare & controls):
        findings.append(
            f"The evidence on {listing(names)} comes from fewer than {_FEW_ROWS} rows. They became "
            "controls because the J test plainly rejects the alternatives. The cause may be those "
            "rows, and not an invalid instrument."
        )
    suspects = ~is_rare & ~controls & (fewest_rows < _ROWS_FOR_POWER)
    suspects &= subsets.shows_direct_effects(fits.estimates[best], _GLARING_T)
    if names := names_where(candidates, suspects):
        findings.append(
            f"By themselves, {listing(names)} seem to affect the outcome directly. They rest on "
            f"fewer than {_ROWS_FOR_POWER} rows, which may be too few for the J test to reject "
            "them. Look at those rows, and trust conf_int() over best_estimator_."
        )
    return best, findings


def _choose(
    fits: Fits, subsets: Subsets, candidates: list[str], alpha: float
) -> tuple[int, list[str]]:
    """Return the index of the best of these subsets, and any warnings about that choice.

    Among the subsets that pass the J test, the best has the fewest invalid instruments, and then
    the smallest J. If none passes, take the smallest J among those with the most invalid
    instruments.
    """
    n_invalid = fits.invalid.sum(axis=1)
    passing = fits.pvalues > alpha
    if not passing.any():
        most_invalid = np.flatnonzero(n_invalid == n_invalid.max())
        message = (
            f"The J test rejects every subset with up to {n_invalid.max()} invalid instruments, "
            "so best_estimator_ is only the least rejected. More may be invalid, or the effect may "
            "differ between the people whom each instrument moves."
            f"{_describe_rival_groups(subsets, candidates)}"
        )
        return int(most_invalid[fits.statistics[most_invalid].argmin()]), [message]
    tied = np.flatnonzero(passing & (n_invalid == n_invalid[passing].min()))
    best = int(tied[fits.statistics[tied].argmin()])
    gaps = np.abs(fits.estimates[tied] - fits.estimates[best])
    disagrees = (gaps > 2 * (fits.std_errors[tied] + fits.std_errors[best])).any(axis=1)
    if not disagrees.any():
        return best, []
    rival = tied[disagrees][fits.statistics[tied[disagrees]].argmin()]
    first, second = (_describe(fits, k, candidates) for k in (best, rival))
    message = (
        f"Two sets of instruments pass the J test and disagree: {first}, and {second}. The data "
        "cannot choose between them, so only an argument for one set can."
    )
    return best, [message]


def _describe(fits: Fits, k: int, candidates: list[str]) -> str:
    estimates = ", ".join(f"{value:.4g}" for value in fits.estimates[k])
    return f"{listing(names_where(candidates, ~fits.invalid[k]))} give {estimates}"


def _describe_rival_groups(subsets: Subsets, candidates: list[str]) -> str:
    """Describe a split of the candidates into two groups that each pass the J test at 1%.

    The candidates are ordered by their own estimates, and every cut of that order is tried. Return
    an empty string if no cut passes, or if there are several endogenous columns.
    """
    if len(subsets.center) > 1 or len(candidates) < 2:
        return ""
    ranks = subsets.alone.estimates[:, 0].argsort().argsort()
    above = ranks >= np.arange(1, len(candidates))[:, None]
    low, high = subsets.fit(above), subsets.fit(~above)
    k = int(np.minimum(low.pvalues, high.pvalues).argmax())
    if min(low.pvalues[k], high.pvalues[k]) < 0.01:
        return ""
    smaller = min(low.invalid[k].sum(), high.invalid[k].sum())
    verdict = "Nothing in the data can choose between them."
    if 2 * smaller < len(candidates):
        verdict = f"If you trust the larger group, pass max_invalid={smaller}."
    return (
        f" Two groups disagree: {_describe(low, k, candidates)}, and "
        f"{_describe(high, k, candidates)}. {verdict}"
    )
