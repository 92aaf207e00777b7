"""What GMMEstimator and GELEstimator share: any model, restrictions and control of the search."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.utils import check_random_state

from .._core.derived import Derived
from .._core.linalg import Array
from .._core.problem import Problem
from .._input.options import check_choice, check_integer, positions_of
from .._input.restrictions import per_parameter, read_bounds, read_constraints, read_start
from .._input.sample import Sample
from ..covariance._base import MomentCovariance
from ..moments import LinearIV
from ..moments._base import Bound, MomentModel
from ..moments._function import FunctionModel
from ..solvers._region import Region
from ..solvers._search import METHODS
from ._base import MomentEstimator
from ._task import Task


class GeneralEstimator(MomentEstimator):
    """An estimator of any moment model."""

    moments: Any
    theta0: Any
    jacobian: Any
    predict_function: Any
    exclude_moments: Any
    bounds: Any
    constraints: Any
    optimizer: Any
    optimizer_options: Any
    jacobian_step: Any
    n_init: int
    random_state: Any
    n_jobs: int | None
    warm_start: bool
    verbose: int

    def _new_model(self) -> MomentModel:
        extras = (self.jacobian, self.predict_function)
        if callable(self.moments) and not isinstance(self.moments, type):
            if not all(extra is None or callable(extra) for extra in extras):
                raise ValueError("jacobian and predict_function must be functions.")
            return FunctionModel(self.moments, *extras)
        if self.moments is not None and not isinstance(self.moments, MomentModel):
            raise ValueError(
                "moments must be a function moments(theta, X), or a model such as LinearIV(...) "
                f"from skgmm.moments; got {self.moments!r}."
            )
        if any(extra is not None for extra in extras):
            raise ValueError(
                "jacobian and predict_function go with a moment function; a model has its own."
            )
        return LinearIV() if self.moments is None else clone(self.moments)

    def _bind(self, model: MomentModel, sample: Sample, fit: bool) -> Bound:
        # On new data, the start may be where the moments are undefined; the estimate is not.
        theta0 = (
            self.theta0 if fit else dict(zip(self._result.names, self._result.theta, strict=True))
        )
        problem, index = model._bind(sample, theta0, fit)
        if excluded := positions_of(self.exclude_moments, problem.moment_names, "moment"):
            if not (keep := [k for k in range(problem.q) if k not in excluded]):
                raise ValueError("exclude_moments leaves no moments.")
            sample.notes.append(
                f"Left out the moments {[problem.moment_names[k] for k in excluded]}."
            )
            problem = Derived(problem, keep=keep)
        return Bound(problem, index)

    def _task(self, problem: Problem, covariance: MomentCovariance, previous: Array | None) -> Task:
        task, names = super()._task(problem, covariance, previous), problem.names
        region = read_bounds(self.bounds, names)
        start = self._start(problem, region)
        if problem.differences:
            problem.differences.configure(region.lower, region.upper, self._steps(names))
        region = region.also(
            read_constraints(self.constraints, names, start, lambda: problem.scales(start))
        )
        warm = self.warm_start and previous is not None and previous.shape == start.shape
        if not callable(self.optimizer):
            check_choice(
                "optimizer, unless a function,", str(self.optimizer).lower(), ["auto", *METHODS]
            )
        if self.optimizer_options is not None and (
            self.optimizer == "auto" or not isinstance(self.optimizer_options, Mapping)
        ):
            raise ValueError(
                "optimizer_options must be a dict, and needs an optimizer other than 'auto'."
            )
        settings = replace(
            task.settings,
            optimizer=self.optimizer,
            options=dict(self.optimizer_options or {}),
            n_jobs=self.n_jobs,
            verbose=check_integer("verbose", self.verbose, 0),
            hint=previous if warm else None,
        )
        return replace(
            task, region=region, settings=settings, starts=self._scattered(problem, region, start)
        )

    def _start(self, problem: Problem, region: Region) -> Array:
        if self.theta0 is None:
            return region.clip(problem.start)
        names, values = read_start(self.theta0)
        given = values if names is None else dict(zip(names, values, strict=True))
        start = np.array(per_parameter(given, problem.names, np.nan, "theta0"))
        outside = ((start < region.lower) | (start > region.upper)) & (region.lower < region.upper)
        if outside.any():
            raise ValueError(
                f"theta0 is outside the bounds for {np.array(problem.names)[outside].tolist()}."
            )
        return region.clip(np.where(np.isnan(start), problem.start, start))

    def _steps(self, names: list[str]) -> Array:
        given = self.jacobian_step
        if given is None or np.isscalar(given):
            given = [given] * len(names)
        steps = np.array(per_parameter(given, names, None, "jacobian_step"), dtype=float)
        if (steps <= 0).any() or np.isinf(steps).any():
            raise ValueError(f"jacobian_step must be positive; got {self.jacobian_step!r}.")
        return steps

    def _scattered(self, problem: Problem, region: Region, start: Array) -> list[Array]:
        """Draw starts evenly between finite bounds, and otherwise around the user's start."""
        if (count := check_integer("n_init", self.n_init, 1) - 1) == 0:
            return [start]
        random, shape = check_random_state(self.random_state), (count, len(start))
        with np.errstate(all="ignore"):
            spread = 1.5 * np.maximum(np.abs(start), problem.scales(start))
            draws = start + spread * random.standard_normal(shape)
            draws = 2 * region.clip(draws) - draws  # reflect at a single bound
            boxed = region.lower + (region.upper - region.lower) * random.uniform(size=shape)
        return [start, *np.where(np.isfinite(boxed), boxed, draws)]
