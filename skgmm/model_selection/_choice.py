"""The choice among the subsets of the instruments, and the reasons to doubt it."""

from __future__ import annotations

import numpy as np

from skgmm._data.options import listing
from skgmm._numerics.linalg import Array

from ._subsets import Fits, Subsets

_FEW_ROWS = 3  # with fewer effective rows, a candidate's variance cannot be estimated


def selection_level(n_obs: float) -> float:
    """Return the level of the J tests that choose the subset (Andrews 1999)."""
    return 0.1 / np.log(max(n_obs, 3))


def names_where(candidates: list[str], mask: Array) -> list[str]:
    return [name for name, chosen in zip(candidates, mask, strict=True) if chosen]


def best_subset(
    fits: Fits, subsets: Subsets, candidates: list[str], alpha: float
) -> tuple[int, list[str]]:
    """Return the index of the best subset in ``fits``, and any warnings about that choice.

    A candidate that rests on a few rows is never called invalid.
    """
    is_rare = np.zeros(len(candidates), dtype=bool)
    is_rare[subsets.owners[subsets.effective_rows < _FEW_ROWS]] = True
    eligible = np.flatnonzero(~fits.invalid[:, is_rare].any(axis=1))
    best, findings = _choose(fits.take(eligible), subsets, candidates, alpha)
    if is_rare.any():
        findings.append(
            f"The evidence on {listing(names_where(candidates, is_rare))} comes from fewer than "
            f"{_FEW_ROWS} rows, so no test can tell whether they are valid. They stay instruments "
            "in best_estimator_, and conf_int() allows for their being invalid. Merge or transform "
            "such candidates, or leave them out."
        )
    return int(eligible[best]), findings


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
