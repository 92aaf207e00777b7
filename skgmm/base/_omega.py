"""An estimate of the covariance of the moments, and why it may have no inverse."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from skgmm._data.options import listing
from skgmm._numerics.linalg import (
    Array,
    NotPositiveDefiniteError,
    involved,
    unit_diagonal,
    whitener_of,
)
from skgmm._problem.problem import Problem
from skgmm._storage import stored


@stored("Omega")
@dataclass(frozen=True)
class Omega:
    """An estimate of the covariance of a problem's working moments.

    Attributes
    ----------
    description : str
        A line for the summary.
    why_singular, why_indefinite : str
        The cause and the advice for the error message, if the matrix turns out to be singular or
        indefinite. Empty if no cause is known in advance.
    tuned : MomentCovariance, optional
        The copy of the covariance estimator that holds the data-driven choices behind this
        estimate, such as a bandwidth.
    """

    matrix: Array
    description: str
    warnings: tuple[str, ...] = ()
    why_singular: str = ""
    why_indefinite: str = ""
    dependence: str = "unknown"
    tuned: Any = None

    def whiten(
        self, matrix: Array, basis: Array, names: list[str], iid: Callable[[], Array]
    ) -> Array:
        """Return the whitening matrix of ``matrix``, or raise an error that says why it has none.

        ``matrix`` is this estimate, perhaps rescaled, or another covariance of the same moments.
        ``iid`` computes the covariance under independent rows.
        """
        try:
            return whitener_of(matrix)
        except NotPositiveDefiniteError as error:
            if error.direction is None:
                message = "The covariance of the moments is not finite. Rescale the data."
                raise NotPositiveDefiniteError(message) from None
            cause = (error.indefinite and self.why_indefinite) or self.why_singular
            cause = cause or self._explain_singularity(matrix, error.direction, basis, names, iid())
            kind = "indefinite" if error.indefinite else "singular"
            message = f"The covariance of the moments is {kind}: {cause}"
            raise NotPositiveDefiniteError(message, None, error.indefinite) from None

    def _explain_singularity(
        self, matrix: Array, direction: Array, basis: Array, names: list[str], iid: Array
    ) -> str:
        """Say why the estimate gives no variance to ``direction``, a combination of the moments.

        If that combination has no variance under ``iid`` either, the moments are collinear.
        Otherwise the covariance estimator is the cause.
        """
        scales = np.linalg.norm(basis * unit_diagonal(matrix)[1][:, None], axis=0)
        moments = listing([names[k] for k in involved(np.linalg.solve(basis, direction), scales)])
        correlation, scale = unit_diagonal(iid)
        direction = direction * scale
        if direction @ correlation @ direction <= 1e-9 * (direction @ direction):
            return (
                f"the moments {moments} are constant or collinear. Duplicate moments cause that, "
                "as does a dummy for a single observation. Leave one out. In place of a mean that "
                "is repeated in every row, return each row's own term."
            )
        advice = _ADVICE.get(self.dependence, "Use fewer moments, or another covariance.")
        return (
            f"the moments {moments} vary from row to row, but the estimate ({self.description}) "
            f"gives some combination of them no variance. {advice}"
        )


_ADVICE = {
    "clustered": "A dummy for a single cluster does that. Absorb such dummies, or leave them out.",
    "serial": (
        "It keeps too few frequencies for so many moments. Use fewer moments, a shorter "
        "bandwidth, the Bartlett kernel or more cosines."
    ),
}


def fewer_moments(problem: Problem) -> str:
    """Say how to use fewer moments. Only a dynamic panel has rows that are whole entities."""
    return "Use fewer moments." if problem.layout.sequential else FEWER_PANEL_MOMENTS


FEWER_PANEL_MOMENTS = (
    "Use fewer moments: shorter instrument_lags, collapse=True and time_effects=False each help."
)
