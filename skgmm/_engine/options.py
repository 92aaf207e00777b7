"""An estimator's arguments, checked and frozen, and how they are bound to a problem."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.covariance import EmpiricalCovariance
from sklearn.utils import check_random_state

from skgmm._data.options import check_integer, positions_of
from skgmm._data.restrictions import per_parameter, read_bounds, read_constraints, read_start
from skgmm._data.sample import Sample
from skgmm._data.table import Table
from skgmm._numerics.linalg import Array
from skgmm._numerics.region import Region
from skgmm._optimize.minimize import SearchSettings
from skgmm._problem.derived import keeping
from skgmm._problem.model import ModelDriver
from skgmm._problem.problem import Problem
from skgmm._storage import stored
from skgmm._typing import Keys, ParameterValues, Seed, TableLike
from skgmm.base._covariance import MomentCovariance
from skgmm.base._driver import CovarianceDriver
from skgmm.base._foreign import ForeignCovariance

from .bound_fit import BoundFit
from .method import Method

_STREAM_FROM = 2**22  # with more entries than this, a HAC reads the moment matrix in blocks


@stored("FitOptions")
@dataclass(frozen=True)
class FitOptions:
    """All the settings of a fit but the model. They share nothing mutable with the estimator."""

    owner: str  # the name of the estimator's class
    method: Method
    covariance: CovarianceDriver
    debiased: bool
    missing: str
    frequency: bool
    search: SearchSettings
    exclude_moments: Keys = None
    bounds: Any = None
    constraints: Any = None
    jacobian_step: Any = None

    def read(self, model: ModelDriver, X: TableLike, others: Mapping[str, Any]) -> Sample:
        """Wrap X, in any form that the model takes, and the other arguments of ``fit``."""
        table = Table(X, "X", flat=model.flat_input, sparse_ok=model.sparse_input)
        return Sample.read(table, others, self.missing, self.frequency)

    def training_problem(
        self, model: ModelDriver, sample: Sample, theta0: ParameterValues | None = None
    ) -> Problem:
        """Let the model learn from the training data, and return its moments of those data."""
        if sample.partitioned is not None:
            return model.bind_partitioned(sample, sample.partitioned)
        problem = model.bind(sample, theta0, fit=True)
        # A HAC that reads blocks must recompute them for each estimate. That is worth the time only
        # when the moment matrix is large.
        streamed = self.covariance.has_shortcut and problem.n * problem.q > _STREAM_FROM
        if self.method.needs_rows or not (self.covariance.by_blocks or streamed):
            return problem.in_memory()
        return problem

    def chosen_moments(self, problem: Problem, sample: Sample) -> Problem:
        """Return the problem without ``exclude_moments``."""
        excluded = positions_of(self.exclude_moments, problem.moment_names, "moment")
        if not excluded:
            return problem
        keep = [k for k in range(problem.q) if k not in excluded]
        if not keep:
            raise ValueError("exclude_moments leaves no moments.")
        sample.notes.append(f"Left out the moments {[problem.moment_names[k] for k in excluded]}.")
        return keeping(problem, keep)

    def bind(self, problem: Problem, theta0: ParameterValues | None) -> BoundFit:
        """Bind the options to a problem. The search starts at ``theta0``, or the model's start."""
        names = problem.names
        region = read_bounds(self.bounds, names)
        start = _start(problem, region, theta0)
        if problem.differences:
            problem.differences.configure(region.lower, region.upper, self._steps(names))
        constraints = read_constraints(
            self.constraints, names, start, lambda: problem.scales(start)
        )
        region = region.also(constraints)
        return BoundFit(problem, self.covariance, region, self.search, [start], self.debiased)

    def _steps(self, names: list[str]) -> Array:
        """Return each parameter's finite-difference step; NaN where it is left automatic."""
        given = self.jacobian_step
        if given is None or np.isscalar(given):
            given = [given] * len(names)
        steps = np.array(per_parameter(given, names, None, "jacobian_step"), dtype=float)
        if (steps <= 0).any() or np.isinf(steps).any():
            raise ValueError(f"jacobian_step must be positive; got {self.jacobian_step!r}.")
        return steps


def covariance_driver(covariance: BaseEstimator, calibrated: bool = False) -> CovarianceDriver:
    """Return a driver for a clone of the covariance, which may be from another library."""
    if isinstance(covariance, MomentCovariance):
        # A shallow copy is as good as a clone if all the attributes are flags, and much faster.
        only_flags = all(isinstance(value, bool) for value in vars(covariance).values())
        private = copy.copy(covariance) if only_flags else clone(covariance)
        return CovarianceDriver.of(private, calibrated)
    if isinstance(covariance, type) or not hasattr(covariance, "fit"):
        raise ValueError(
            "covariance must be an object such as RobustCovariance(), ClusterCovariance(), "
            "HACCovariance() or HomoskedasticCovariance(), from skgmm.covariance; got "
            f"{covariance!r}."
        )
    # All of scikit-learn's covariance estimators are for independent rows.
    declared = getattr(covariance, "dependence", None)
    is_independent = isinstance(covariance, EmpiricalCovariance) or declared == "independent"
    dependence = "independent" if is_independent else "unknown"
    wrapped = ForeignCovariance(clone(covariance, safe=False))
    return CovarianceDriver(wrapped, type(covariance).__name__, False, dependence, calibrated)


def _start(problem: Problem, region: Region, theta0: ParameterValues | None) -> Array:
    if theta0 is None:
        return region.clip(problem.start)
    names, values = read_start(theta0)
    given = values if names is None else dict(zip(names, values, strict=True))
    start = np.array(per_parameter(given, problem.names, np.nan, "theta0"))
    outside = ((start < region.lower) | (start > region.upper)) & (region.lower < region.upper)
    if outside.any():
        raise ValueError(
            f"theta0 is outside the bounds for {np.array(problem.names)[outside].tolist()}."
        )
    return region.clip(np.where(np.isnan(start), problem.start, start))


def scattered_starts(fit: BoundFit, n_init: int, random_state: Seed) -> list[Array]:
    """Return the user's starting values, followed by ``n_init - 1`` random ones.

    A parameter with two finite bounds is drawn uniformly between them. Any other parameter is drawn
    from a normal distribution around the user's starting value.
    """
    start = fit.starts[0]
    region = fit.region
    shape = (check_integer("n_init", n_init, 1) - 1, len(start))
    if not shape[0]:
        return [start]
    random = check_random_state(random_state)
    with np.errstate(all="ignore"):
        spread = 1.5 * np.maximum(np.abs(start), fit.problem.scales(start))
        normal_draws = start + spread * random.standard_normal(shape)
        normal_draws = 2 * region.clip(normal_draws) - normal_draws  # reflect at a single bound
        uniform_draws = region.lower + (region.upper - region.lower) * random.uniform(size=shape)
    return [start, *np.where(np.isfinite(uniform_draws), uniform_draws, normal_draws)]
