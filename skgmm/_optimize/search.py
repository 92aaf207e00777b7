"""One run of a SciPy optimiser, in rescaled coordinates."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize

from skgmm._numerics.linalg import Array, column_norms, invert_upper, r_factor
from skgmm._numerics.region import Constraint, Region, tangent

from .check import Point, check
from .criteria import Criterion, FixedWeight

Optimizer = str | Callable[..., object]

# What each method of scipy.optimize.minimize can use.
METHODS = {
    "nelder-mead": {"bounds"},
    "powell": {"bounds"},
    "cobyla": {"bounds", "constraints"},
    "cobyqa": {"bounds", "constraints"},
    "cg": {"jac"},
    "bfgs": {"jac"},
    "l-bfgs-b": {"jac", "bounds"},
    "tnc": {"jac", "bounds"},
    "slsqp": {"jac", "bounds", "constraints"},
    "newton-cg": {"jac", "hess"},
    "dogleg": {"jac", "hess"},
    "trust-ncg": {"jac", "hess"},
    "trust-krylov": {"jac", "hess"},
    "trust-exact": {"jac", "hess"},
    "trust-constr": {"jac", "hess", "bounds", "constraints"},
}

_NEAR = 1e-4  # standard errors


class _ArrivedError(Exception):
    """Ends a search early: SciPy's stopping rules know nothing of standard errors."""


@dataclass(frozen=True)
class Chart:
    """Coordinates x with ``theta = origin + axes @ x``, in which linear equalities always hold."""

    region: Region
    origin: Array
    axes: Array
    lower: Array
    upper: Array
    constraints: list[Constraint]  # the constraints that the bounds on x do not express

    @classmethod
    def diagonal(cls, region: Region, theta: Array, scales: Array) -> Chart:
        """Scale the free parameters, so that their bounds stay bounds."""
        _, basis, free = tangent([c for c in region.equalities if c.linear], theta)
        # The bounds of a parameter that depends on the free parameters become general constraints.
        tied = np.setdiff1d(np.flatnonzero(basis.any(axis=1)), free)
        not_tied = ~np.isin(np.arange(len(theta)), tied)
        sides = (
            np.where(not_tied, -np.inf, region.lower),
            np.where(not_tied, np.inf, region.upper),
        )
        constraints = Region(region.names, *sides).inequalities
        constraints += [c for c in region.constraints if not (c.equality and c.linear)]
        lower, upper = (
            (side - theta)[free] / scales[free] for side in (region.lower, region.upper)
        )
        return cls(region, theta, basis * scales[free], lower, upper, constraints)

    @classmethod
    def whitened(cls, region: Region, theta: Array, slope: Array) -> Chart:
        """Make ``|slope @ step|^2`` equal to ``|x|^2 / 2``, so that the Hessian is the identity."""
        basis = tangent([c for c in region.equalities if c.linear], theta).basis
        axes = basis @ invert_upper(r_factor(slope @ basis)) / np.sqrt(2)
        constraints = region.inequalities + [c for c in region.equalities if not c.linear]
        infinite = np.full(axes.shape[1], np.inf)
        return cls(region, theta, axes, -infinite, infinite, constraints)

    @property
    def bounded(self) -> bool:
        return bool(np.isfinite([self.lower, self.upper]).any())

    def theta(self, x: Array) -> Array:
        return self.region.clip(self.origin + self.axes @ x)

    def scipy_constraints(self) -> list[dict[str, object]]:
        def convert(constraint: Constraint) -> dict[str, object]:
            size = np.linalg.norm(constraint.function(self.origin)[1] @ self.axes) or 1.0
            return {
                "type": "eq" if constraint.equality else "ineq",
                "fun": lambda x: constraint.function(self.origin + self.axes @ x)[0] / size,
                "jac": lambda x: (
                    constraint.function(self.origin + self.axes @ x)[1] @ self.axes / size
                ),
            }

        # A constraint on fixed parameters alone has no slope, and has been checked already.
        return [
            convert(c)
            for c in self.constraints
            if not c.linear or (c.function(self.origin)[1] @ self.axes).any()
        ]


class Search:
    """Runs optimisers from a checked point. Each run returns the point that it reached."""

    def __init__(
        self,
        criterion: Criterion,
        region: Region,
        tol: float,
        max_iter: int,
        report: Callable[[int, float], None] | None,
    ) -> None:
        self.criterion = criterion
        self.region = region
        self.tol = tol
        self.report = report
        self.max_iter = max_iter
        self.n_iter = 0

    @property
    def budget(self) -> int:
        return self.max_iter - self.n_iter

    def count(self, value: float) -> None:
        self.n_iter += 1
        if self.report:
            self.report(self.n_iter, value)

    def default(self, start: Point) -> Array:
        """Run the optimiser that ``optimizer="auto"`` selects for this problem."""
        scales = np.minimum(
            self.criterion.problem.scales(start.theta), self.region.upper - self.region.lower
        )
        chart = Chart.diagonal(self.region, start.theta, scales)
        if self.criterion.problem.wide_steps is not None:
            return self.simplex(start)
        if isinstance(self.criterion, FixedWeight) and not chart.constraints:
            return self._least_squares(self.criterion, start, chart)
        return self.named(start, "slsqp", {"maxiter": min(self.budget, 100), "ftol": self.tol**2})

    def bisected(self, start: Point) -> Point:
        """Bisect along the Gauss-Newton step, to where the residual is orthogonal to its change.

        The change is the one that the local model predicts for the full step. Bisection can cross
        plateaus of the criterion, on which a simplex search sees no direction.
        """
        criterion = self.criterion
        if not (isinstance(criterion, FixedWeight) and self.region.linear):
            return start
        predicted_change = start.local.slope @ start.step

        def point(length: float) -> Array:
            return self.region.clip(start.theta + length * start.step)

        def alignment(length: float) -> float:
            return float(
                np.nan_to_num(criterion.residual(point(length)) @ predicted_change, nan=1.0)
            )

        if not alignment(0) < 0:
            return start
        theta = point(optimize.bisect(alignment, 0, 1, xtol=1e-6) if alignment(1) > 0 else 1)
        return (
            check(criterion, self.region, theta) if criterion.value(theta) < start.value else start
        )

    def simplex(self, start: Point) -> Array:
        """Search without derivatives, for step functions, saddle points and flat regions."""
        chart = Chart.diagonal(self.region, start.theta, np.ones(len(start.theta)))
        n_iter = self.n_iter
        size = 200 * self.region.n_free
        if chart.constraints:
            theta = self.named(start, "cobyla", {"maxiter": size})
        else:
            theta = self.named(
                start, "nelder-mead", {"maxiter": size, "fatol": 1e-4, "xatol": 1e-3}
            )
        self.n_iter = n_iter + 1  # the many cheap simplex moves count as one iteration
        return theta

    def _least_squares(self, criterion: FixedWeight, start: Point, chart: Chart) -> Array:
        best = start.theta
        previous = start.distance
        unit = start.unit
        limit = self.n_iter + min(self.budget, 100)
        is_first_call = True

        def residual(x: Array) -> Array:
            nonlocal is_first_call
            value = criterion.residual(chart.theta(x)) / unit
            usable = np.abs(value) < 1e100
            # SciPy moves a start off its bound, perhaps to where the moments are undefined.
            if is_first_call and not usable.all():
                raise _ArrivedError
            is_first_call = False
            return np.where(usable, value, np.inf)

        def slope(x: Array) -> Array:
            nonlocal best, previous
            if np.array_equal(theta := chart.theta(x), start.theta):
                return start.local.slope @ chart.axes / unit
            current = check(criterion, self.region, theta, precise=False)
            best = theta
            self.count(current.value)
            if current.distance <= self.tol or self.n_iter >= limit:
                raise _ArrivedError
            # This close to the minimum, one more Gauss-Newton step converges, and two-point
            # derivatives are too coarse to confirm that. Take the step and stop.
            if current.distance <= max(_NEAR, np.sqrt(self.tol * min(previous, 1))):
                ahead = self.region.clip(theta + current.step)
                if criterion.value(ahead) <= current.value * (1 + 1e-12):
                    best = ahead
                raise _ArrivedError
            previous = current.distance
            return current.local.slope @ chart.axes / unit

        # SciPy's first trust radius is |x0|. Shift the origin so that the radius is one scale.
        shift = np.full(len(chart.lower), 1 / np.sqrt(len(chart.lower)))
        with suppress(_ArrivedError, np.linalg.LinAlgError):
            optimize.least_squares(
                lambda x: residual(x - shift),
                shift,
                lambda x: slope(x - shift),
                bounds=(chart.lower + shift, chart.upper + shift),
                ftol=1e-15,
                xtol=1e-15,
                gtol=None,
                max_nfev=500,
            )
        return best

    def named(self, start: Point, method: str, options: Mapping[str, object]) -> Array:
        """Run a method of ``scipy.optimize.minimize``."""
        uses = METHODS[method]
        region = self.region
        theta = start.theta
        # The second block caps a unit step at the parameter's scale where the criterion is flat.
        scales = self.criterion.problem.scales(theta)
        slope = np.vstack([start.local.slope / start.unit, np.diag(1 / scales)])
        chart = Chart.diagonal(region, theta, 1 / column_norms(slope))
        if method == "slsqp" or not (chart.bounded or chart.constraints):
            chart = Chart.whitened(region, theta, slope)
        arguments = self._arguments(chart, start, uses, repr(method))
        reach = np.sqrt(self.criterion.problem.n) / 4
        defaults: dict[str, object] = {"maxfun" if method == "tnc" else "maxiter": self.budget}
        if method == "nelder-mead":
            edges = np.where(chart.upper >= -chart.lower, chart.upper, chart.lower)
            edges = np.diag(np.clip(edges, -reach, reach))
            defaults["initial_simplex"] = np.vstack([0 * edges[0], edges])
        elif method == "cobyla":
            # COBYLA counts evaluations, and takes about one per parameter for each iteration.
            defaults = {"rhobeg": reach, "maxiter": (self.budget + 1) * (region.n_free + 2)}
        tol = self.tol**2 if method in ("slsqp", "l-bfgs-b", "tnc", "powell") else self.tol / 10
        fun = arguments.pop("fun")
        values = [start.value]

        def recorded(x: Array) -> float:
            value = fun(x)
            values[0] = value * start.unit**2
            return value

        result = optimize.minimize(
            recorded,
            np.zeros(len(chart.lower)),
            method=method,
            tol=tol,
            callback=lambda *_: self.count(values[0]),
            options=defaults | dict(options),
            **arguments,
        )
        return chart.theta(result.x)

    def custom(
        self, start: Point, optimizer: Callable[..., object], options: Mapping[str, object]
    ) -> Array:
        """Run the user's optimiser, on the free parameters in their own units."""
        chart = Chart.diagonal(self.region, start.theta, np.ones(len(start.theta)))
        x0 = start.theta[tangent([c for c in self.region.equalities if c.linear], start.theta).free]
        chart = Chart(
            self.region,
            chart.origin - chart.axes @ x0,
            chart.axes,
            chart.lower + x0,
            chart.upper + x0,
            chart.constraints,
        )
        arguments = {"bounds": None, "constraints": ()}
        arguments |= self._arguments(chart, start, {"jac", "bounds", "constraints"}, "")
        fun = arguments.pop("fun")
        accepted = inspect.signature(optimizer).parameters
        if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in accepted.values()):
            arguments = {key: value for key, value in arguments.items() if key in accepted}
        result = optimizer(fun, x0.copy(), **arguments, **options)
        x = np.asarray(getattr(result, "x", result), dtype=float).ravel()
        if x.shape != x0.shape:
            raise ValueError(
                f"The optimizer returned {x.size} values for {x0.size} free parameters. It must "
                "return the minimiser, or a result that has it as `x`."
            )
        self.count(self.criterion.value(chart.theta(x)))
        return chart.theta(x)

    def _arguments(self, chart: Chart, start: Point, uses: set[str], name: str) -> dict[str, Any]:
        """Return the objective, derivatives, bounds and constraints in the chart's coordinates.

        ``uses`` is what the optimiser supports. Raise if it cannot handle the bounds or
        constraints.
        """
        criterion = self.criterion
        scale = start.unit**2
        # Line searches interpolate between values, so replace infinity by a large finite value.
        ceiling = 1e6 * (1 + start.value / scale)

        def slope(x: Array) -> tuple[Array, Array]:
            theta = chart.theta(x)
            if np.isfinite(criterion.value(theta)):
                residual, matrix = criterion.local(theta)
                if np.isfinite(matrix).all():
                    return residual, matrix @ chart.axes
            return start.local.residual, start.local.slope @ chart.axes

        def jac(x: Array) -> Array:
            residual, matrix = slope(x)
            return 2 * residual @ matrix / scale

        def hess(x: Array) -> Array:
            matrix = slope(x)[1]
            return 2 * matrix.T @ matrix / scale

        arguments: dict[str, Any] = {"jac": jac, "hess": hess}
        arguments = {key: value for key, value in arguments.items() if key in uses}
        arguments["fun"] = lambda x: min(criterion.value(chart.theta(x)) / scale, ceiling)
        if chart.bounded:
            arguments["bounds"] = optimize.Bounds(chart.lower, chart.upper)
        constraints: list[Any] = chart.scipy_constraints()
        if constraints:
            # Without a Hessian, trust-constr estimates each constraint's curvature, and warns.
            if "hess" in uses:
                constraints = [_with_flat_hessian(c, len(chart.lower)) for c in constraints]
            arguments["constraints"] = constraints
        for unsupported in {"bounds", "constraints"} & set(arguments) - uses:
            capable = sorted(method for method in METHODS if unsupported in METHODS[method])
            raise ValueError(
                f"optimizer={name} cannot keep to {unsupported}. Use 'auto' or one of {capable}."
            )
        return arguments


def _with_flat_hessian(constraint: dict[str, object], size: int) -> optimize.NonlinearConstraint:
    """Give a constraint a zero Hessian, as Gauss-Newton does for the moments."""
    return optimize.NonlinearConstraint(
        constraint["fun"],
        0.0,
        0.0 if constraint["type"] == "eq" else np.inf,
        jac=constraint["jac"],
        hess=lambda x, multiplier: np.zeros((size, size)),
    )
