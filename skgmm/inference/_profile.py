"""Confidence sets and regions from inverting a test, with the other parameters re-estimated."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from sklearn.exceptions import ConvergenceWarning

from .._core.linalg import Array
from .._input.options import check_choice, check_integer, check_level, positions_of
from .._input.sample import Sample
from .._input.table import Table
from ..solvers._criteria import Criterion
from ..solvers._minimize import Solution
from ..solvers._region import EmptyRegionError
from ._rebind import Rebound, rebind
from ._restricted import Restricted, score_statistic
from ._sets import ConfidenceRegion, ConfidenceSet, crossing

FAR = 1e5  # standard errors from the estimate: a set that reaches so far counts as unbounded


def critical(level: float, df: int, df_resid: float = np.inf) -> float:
    if np.isinf(df_resid):
        return float(special.chdtri(df, 1 - level))
    return float(df * special.fdtri(df, df_resid, level))


class Profile:
    """A test statistic as a function of the values of some parameters.

    ``test="s"`` is the level of the criterion; the others are relative to the unrestricted fit.
    """

    def __init__(
        self, fit: Rebound, parameters: Any, test: str, criterion: Criterion | None = None
    ) -> None:
        self.fit, self.test = fit, test
        self.positions = positions_of(parameters, fit.result.names, "parameter")
        self.names = [fit.result.names[j] for j in self.positions]
        self.errors = fit.result.cov.std_errors[self.positions]
        if len(set(self.positions)) < len(self.positions) or not (self.errors > 0).all():
            raise ValueError(
                f"{self.names} must be distinct free parameters that have standard errors."
            )
        self.restricted = Restricted(fit.task, criterion or fit.criterion())
        self.center = self.restricted.best.theta[self.positions]
        self.solved: dict[bytes, tuple[Array, Solution, float]] = {}

    def solve(self, values: Array) -> tuple[Solution, float]:
        if (key := values.tobytes()) not in self.solved:
            # Start from the nearest point solved so far, which keeps to one branch of minima.
            usable = [
                s.theta for _, s, _ in self.solved.values() if s.converged and np.isfinite(s.value)
            ]
            origin = min(
                [self.restricted.best.theta, *usable],
                key=lambda theta: np.linalg.norm((theta[self.positions] - values) / self.errors),
            )
            equalities = self.fit.task.region.fixing(self.positions, values)
            try:
                solution = self.restricted.under(equalities, origin)
            except EmptyRegionError:
                solution = Solution(origin, np.inf)
            statistic = (
                self._statistic(solution, equalities) if np.isfinite(solution.value) else np.inf
            )
            self.solved[key] = (values, solution, statistic)
        return self.solved[key][1:]

    def __call__(self, values: Array) -> float:
        return self.solve(np.atleast_1d(np.asarray(values, dtype=float)))[1]

    def _statistic(self, solution: Solution, equalities: list[Any]) -> float:
        task, restricted = self.fit.task, self.restricted
        if self.test == "s":
            return solution.value
        if self.test != "lr" and (own := getattr(self.fit.estimator, "_statistic", None)):
            here, best = (
                own(task, restricted.criterion, s.theta, self.test)
                for s in (solution, restricted.best)
            )
            return max(here - best, 0.0)
        if self.test == "lm":
            return max(score_statistic(task, solution.theta, equalities), 0.0)
        return restricted.excess(solution)

    def warn_if_unsure(self, points: list[Array]) -> None:
        """Warn if a solve failed at any of the points that decide a set."""
        solutions = [self.restricted.best, *(self.solve(point)[0] for point in points)]
        if failures := [solution.failure for solution in solutions if not solution.converged]:
            warnings.warn(
                f"The set for {self.names} may be wrong: {len(failures)} of the fits that decide it "
                f"did not converge. In the first, {failures[0]}.",
                ConvergenceWarning,
                stacklevel=4,
            )

    def edge(self, direction: Array, limit: float) -> Array:
        """Walk from the estimate until the statistic passes the limit; infinite if it never does."""

        def excess(t: float) -> float:
            return float(np.sqrt(self(self.center + t * direction)) - np.sqrt(limit))

        inner, outer = 0.0, np.sqrt(limit)
        while excess(outer) <= 0:
            if outer > FAR:
                return np.where(direction == 0, self.center, np.copysign(np.inf, direction))
            inner, outer = outer, outer * (1.5 if outer < 100 else 10)
        point = self.center + crossing(excess, inner, outer, 1e-7) * direction
        lower, upper = (
            side[self.positions]
            for side in (self.fit.task.region.lower, self.fit.task.region.upper)
        )
        for bound in (lower, upper):
            point = np.where(np.abs(point - bound) < 1e-6 * self.errors, bound, point)
        return point


def profile_set(
    estimator: Any,
    X: Any,
    y: Any = None,
    *,
    parameter: Any,
    test: str = "lr",
    level: float = 0.95,
    **fit_params: Any,
) -> ConfidenceSet:
    """Return the interval around the estimate that an inverted test does not reject.

    At each value the other parameters are estimated again. The search stops at the first
    rejection on each side; :func:`weak_iv_set` also looks for distant pieces.

    Parameters
    ----------
    estimator : fitted estimator, Pipeline or search
    X, y : the data of ``fit``
    parameter : str or int
    test : {"lr", "lm", "j"}, default="lr"
        For GEL, the rise in that specification statistic. For GMM, "lr" and "j" both invert
        :func:`lr_test`, and "lm" inverts :func:`lm_test`.
    level : float, default=0.95
    **fit_params
        The ``Z``, ``sample_weight`` and ``clusters`` of ``fit``.

    Returns
    -------
    ConfidenceSet

    Examples
    --------
    >>> from skgmm import GELEstimator
    >>> from skgmm.datasets import load_mroz
    >>> from skgmm.inference import profile_set
    >>> from skgmm.moments import LinearIV
    >>> data = load_mroz().dropna()
    >>> el = GELEstimator(LinearIV(formula="lwage ~ exper + [educ ~ motheduc + fatheduc]"))
    >>> 0.06 in profile_set(el.fit(data), data, parameter="educ")
    True
    """
    check_choice("test", test, ["lr", "lm", "j"])
    fit = rebind(estimator, X, y, fit_params).require_convergence()
    profile, limit = (
        Profile(fit, [parameter], test),
        critical(check_level(level), 1, fit.result.df_resid),
    )
    low, high = (profile.edge(sign * profile.errors, limit) for sign in (-1, 1))
    profile.warn_if_unsure([end for end in (low, high) if np.isfinite(end).all()])
    return ConfidenceSet(profile.names[0], test.upper(), level, [(float(low[0]), float(high[0]))])


def profile_region(
    estimator: Any,
    X: Any,
    y: Any = None,
    *,
    parameters: Any,
    test: str = "lr",
    level: float = 0.95,
    n_points: int = 40,
    **fit_params: Any,
) -> ConfidenceRegion:
    """Return the joint confidence region of two parameters.

    Parameters
    ----------
    estimator : fitted estimator, Pipeline or search
    X, y : the data of ``fit``
    parameters : pair of str or int
    test : {"lr", "lm", "j", "wald"}, default="lr"
        As in :func:`profile_set`; "wald" gives the usual ellipse.
    level : float, default=0.95
    n_points : int, default=40
        The number of points on the boundary.
    **fit_params
        The ``Z``, ``sample_weight`` and ``clusters`` of ``fit``.

    Returns
    -------
    ConfidenceRegion
        A ValueError says so if the region is unbounded.

    Examples
    --------
    >>> from skgmm import IVRegressor
    >>> from skgmm.datasets import load_mroz
    >>> from skgmm.inference import profile_region
    >>> data = load_mroz().dropna()
    >>> iv = IVRegressor(formula="lwage ~ exper + [educ ~ motheduc + fatheduc]").fit(data)
    >>> (0.0, 0.0) in profile_region(iv, data, parameters=["educ", "exper"])
    False
    """
    check_choice("test", test, ["lr", "lm", "j", "wald"])
    fit = rebind(estimator, X, y, fit_params).require_convergence()
    profile, limit = (
        Profile(fit, parameters, test),
        critical(check_level(level), 2, fit.result.df_resid),
    )
    if len(profile.positions) != 2:
        raise ValueError(f"A region is for two parameters; got {profile.names}.")
    angles = np.linspace(0, 2 * np.pi, check_integer("n_points", n_points, 3), endpoint=False)
    root = fit.result.cov.mapped(np.eye(len(fit.theta))[profile.positions]).whitener()
    directions = np.linalg.solve(root, [np.cos(angles), np.sin(angles)]).T
    center = fit.theta[profile.positions] if test == "wald" else profile.center
    if test == "wald":
        points = list(center + np.sqrt(limit) * directions)
    else:
        points = [profile.edge(direction, limit) for direction in directions]
        if not np.isfinite(points).all():
            raise ValueError(
                f"The region for {profile.names} is unbounded: they are weakly identified. "
                "Use weak_iv_set for one parameter at a time."
            )
        profile.warn_if_unsure(points)
    label = "Wald" if test == "wald" else test.upper()
    return ConfidenceRegion(
        label, level, pd.Series(center, profile.names), pd.DataFrame(points, columns=profile.names)
    )


def mean_set(
    x: Any,
    *,
    method: Any = "el",
    covariance: Any = None,
    test: str = "lr",
    level: float = 0.95,
    n_points: int = 40,
) -> ConfidenceSet | ConfidenceRegion:
    """Return the GEL confidence interval for a mean, or the region for two means (Owen 1988).

    Parameters
    ----------
    x : array-like of shape (n,) or (n, 2)
    method : str, float or callable, default="el"
        As in :class:`~skgmm.GELEstimator`.
    covariance : HACCovariance, optional
        For dependent data.
    test, level, n_points
        As in :func:`profile_set` and :func:`profile_region`.

    Returns
    -------
    ConfidenceSet or ConfidenceRegion

    Examples
    --------
    >>> from skgmm import HACCovariance
    >>> from skgmm.datasets import load_capm
    >>> from skgmm.inference import mean_set
    >>> 0 in mean_set(load_capm()["rfood"], covariance=HACCovariance(kernel="bartlett"))
    False
    """
    from ..estimators import GELEstimator  # which imports this package

    sample = Sample({"X": Table(x, "x", flat=True)})
    table = sample.complete(sample.columns("X")).X
    if len(table.names) > 2:
        raise ValueError(f"x must have one or two columns; got {len(table.names)}.")
    rows = table.matrix(table.names)
    if not np.ptp(rows, axis=0).all():
        raise ValueError("x is constant, so its mean has no sampling error to describe.")
    data = pd.DataFrame(rows, table.index)
    start = dict(zip(table.names, rows.mean(axis=0), strict=True))
    gel = GELEstimator(_deviations, start, method=method, covariance=covariance).fit(data)
    if len(start) == 1:
        return profile_set(gel, data, parameter=0, test=test, level=level)
    return profile_region(gel, data, parameters=[0, 1], test=test, level=level, n_points=n_points)


def _deviations(theta: Array, data: pd.DataFrame) -> Array:
    return data.to_numpy() - theta
