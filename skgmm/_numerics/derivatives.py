"""Numerical derivatives: one difference formula, and the choice of its steps."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .cache import LastResult
from .linalg import EPS, Array, all_finite, column_rms, invert_upper
from .offsets import Offset, OffsetSlopes, find_offsets
from .precision import computes_in_float32
from .secants import Secant, Secants

Reducer = Callable[[Array], Array]
_SMALL = 2**15  # if the function's output has at most this many entries, cache it per parameter


def differentiate(function: Callable[[Array], Array], point: Array, steps: Array) -> Array:
    """Return the derivative of a vector function along each column of ``steps``, per unit step."""
    columns = [
        _parabola_slope(1.0, function(point + step), -1.0, function(point - step))
        for step in steps.T
    ]
    return np.column_stack(columns)


def jacobian_of(function: Callable[[Array], Array], point: Array, steps: Array) -> Array:
    """Return the derivative of a vector function in each coordinate, given a step for each."""
    steps = (point + steps) - point  # a step that floating point can take exactly
    return differentiate(function, point, np.diag(steps)) / steps


def _parabola_slope(step: float, near: Array, other: float, far: Array) -> Array:
    """Return the slope at 0 of the parabola through (0, 0), (step, near) and (other, far).

    Where the two steps are opposite, this is the central difference, and any constant cancels.
    """
    return (near * (other / step) - far * (step / other)) / (other - step)


def _identity(rows: Array) -> Array:
    return rows


def _total(rows: Array) -> Array:
    """Sum all the entries, which is the cheapest way to see whether they are finite."""
    return np.einsum("ij->", rows)


class _Origin(NamedTuple):
    """The point at which a derivative of ``reduce(function(theta))`` is taken."""

    theta: Array
    rows: Array
    reduce: Reducer
    reduced: Array  # reduce(rows)

    def relative(self, change: Array, stride: int) -> Array:
        """Return, by column, the RMS of a change in every stride-th row over those rows' RMS."""
        size = column_rms(np.ascontiguousarray(self.rows[::stride]))
        moved = column_rms(change)
        if (size > 0).all():
            return moved / size
        # A column of zeros has no size to compare with, so it counts only if nothing else changes.
        return moved / np.where(size > 0, size, np.inf if moved[size > 0].any() else 1)


class _Change(NamedTuple):
    """How the function differs from its value at the origin, after a step in one parameter."""

    step: float
    reduced: Array  # the change in reduce(rows)
    sampled: Array  # the change in every stride-th row, which is enough to judge the step
    stride: int


def _curvature(origin: _Origin, near: _Change, far: _Change, size: float) -> float:
    """Return the second difference relative to ``size``, the first; NaN if both are zero."""
    second_difference = far.sampled * (near.step / far.step) - near.sampled
    return origin.relative(second_difference, near.stride).max() / size


class Differences:
    """Finite differences of a function from parameters to rows.

    The *scale* of a parameter is the change in the parameter that would change some column by that
    column's RMS. The scale is measured anew at each point, and steps are fractions of the scale. If
    the function jumps in a parameter, a *wide* step is taken instead, which crosses many jumps.

    Parameters
    ----------
    function : callable
        Maps theta to a matrix, which the next call may overwrite. Copying every result would slow
        a large fit by a third, so only the matrix at theta is copied. Each other matrix is turned
        into a difference from that one before the next call.
    p : int
        The number of parameters.
    instruments : ndarray of shape (q, n), optional
        If the matrix holds residuals: their orthonormal instruments. A wide step must move the
        moments, and the slope of a centred regressor does not move the mean residual at all.
    """

    def __init__(self, function: Reducer, p: int, instruments: Array | None = None) -> None:
        self.function = function
        self.instruments = instruments
        self.eps = EPS  # the relative rounding error of the function, which ``probe`` measures
        self.scales = np.full(p, np.nan)
        self._straight = np.full(p, np.inf)  # how far the function is nearly linear
        self._center: LastResult[Array] = LastResult()
        self.configure(np.full(p, -np.inf), np.full(p, np.inf), np.full(p, np.nan))

    def configure(self, lower: Array, upper: Array, steps: Array) -> None:
        """Set the bounds, and the user's wide steps (NaN for a parameter that has none)."""
        self.lower = lower
        self.upper = upper
        self.stated = np.isfinite(steps)
        self.wide = steps.copy()
        self._probes_left = 2
        self._offsets: OffsetSlopes | None = None
        self._wide_steps: LastResult[tuple[list[Secant], Array]] = LastResult()
        self._sized_steps: LastResult[dict[int, tuple[_Change, Array]]] = LastResult()

    def of(self, function: Reducer, instruments: Array | None = None) -> Differences:
        """Return the differences of another function, with the same bounds and wide steps."""
        other = Differences(function, len(self.scales), instruments)
        other.configure(self.lower, self.upper, np.where(self.stated, self.wide, np.nan))
        other.resume(self.wide)
        other.eps = self.eps
        return other

    def resume(self, wide: Array) -> None:
        """Reuse the wide steps that a fit found, since other points may not show the jumps."""
        self.wide = np.where(self.stated, self.wide, wide)
        self._wide_steps = LastResult()

    def at(self, theta: Array) -> Array:
        return self._center.get(theta, lambda: self.function(theta).copy(order="K"))

    def remember(self, theta: Array, rows: Array) -> None:
        """Cache the function's value at theta, which the caller has already computed."""
        self._center.get(theta, lambda: rows)

    def scales_at(self, theta: Array) -> Array:
        """Return the latest scales, capped at the range over which the function is near linear."""
        for j in np.flatnonzero(np.isnan(self.scales)).tolist():
            self.scales[j] = abs(theta[j]) or 1.0
            self.derivative(theta, j)
        return np.minimum(self.scales, self._straight)

    @property
    def rough(self) -> bool:
        """Whether any parameter takes a wide step."""
        return bool(np.isfinite(self.wide).any())

    @property
    def is_coarse(self) -> bool:
        """Whether the function computes in single precision, although it returns float64."""
        return self.eps > EPS

    def errors(self, theta: Array) -> Array:
        """Return the typical relative error of each parameter's central difference.

        A slope that is taken relative to another's has none that could tell the two apart.
        """
        largest_term = np.fmax.reduce(np.abs(theta) / self.scales, initial=1.0)
        errors = np.full(len(theta), (self.eps * largest_term) ** (2 / 3))
        if self._offsets is not None:
            for j, (anchor, _) in self._offsets.by_parameter.items():
                errors[[j, anchor]] = 0.0
        return errors

    def jacobian(self, theta: Array, reduce: Reducer, precise: bool) -> Array:
        """Return the Jacobian of ``reduce(function(theta))``, with parameters on the last axis.

        ``reduce`` must be linear.
        """
        origin = self._origin(theta, reduce)
        slopes = np.stack([self._derivative(origin, j, precise) for j in range(len(theta))], -1)
        # An overflow leaves the slope unknown. Infinity would also set off warnings in products.
        return np.where(np.isinf(slopes), np.nan, slopes)

    def derivative(
        self, theta: Array, j: int, reduce: Reducer = _identity, precise: bool = True
    ) -> Array:
        """Return the derivative of ``reduce(function(theta))`` in parameter j.

        ``reduce`` must be linear. The difference uses three points if ``precise``, and otherwise
        two.
        """
        return self._derivative(self._origin(theta, reduce), j, precise)

    @np.errstate(all="ignore")
    def _origin(self, theta: Array, reduce: Reducer) -> _Origin:
        rows = self.at(theta)
        return _Origin(theta, rows, reduce, reduce(rows))

    @np.errstate(all="ignore")
    def _derivative(self, origin: _Origin, j: int, precise: bool) -> Array:
        if self.lower[j] == self.upper[j]:
            self.scales[j] = abs(origin.theta[j]) or 1.0
            return np.zeros_like(origin.reduced)
        if np.isfinite(self.wide[j]):
            return self._wide_derivative(origin, j)
        if self._offsets is not None:
            slope = self._offsets.derivative(origin.theta, j, origin.reduce)
            if slope is not None:
                return slope
        return self._smooth_derivative(origin, j, precise)

    @np.errstate(all="ignore")
    def _smooth_derivative(self, origin: _Origin, j: int, precise: bool) -> Array:
        precise = precise or self.is_coarse  # two points would leave only three digits
        near, relative_change = self._sized(origin, j, precise)
        if relative_change.max() < 100 * EPS:
            return np.zeros_like(origin.reduced)
        if not precise:
            return near.reduced / near.step
        far = self._third_point(origin, j, near)
        curvature = _curvature(origin, near, far, relative_change.max())
        # A parameter with little effect has a long scale, over which the function may be curved.
        # Shrink the step while the second difference is large relative to the first.
        for _ in range(3):
            factor = min(curvature / 1e-4, relative_change.max() / (1e-11 * self.eps / EPS), 1e3)
            if not factor > 3:
                break
            nearer = self._change(origin, j, near.step / factor)
            relative_change = origin.relative(nearer.sampled, nearer.stride)
            opposite = self._third_point(origin, j, nearer)
            next_curvature = _curvature(origin, nearer, opposite, relative_change.max())
            # Curvature shrinks with the step, and rounding error does not. A function that cancels
            # large terms, such as y - 1e7, has more rounding error than its size suggests.
            if curvature < 1 and not next_curvature < curvature:
                curvature = 0.0
                break
            if not relative_change.any():
                return np.zeros_like(origin.reduced)
            near, far, curvature = nearer, opposite, next_curvature
        # At a turning point the relative curvature is at least 1 for any step, so it says nothing
        # about the range over which the function is linear.
        self._straight[j] = 2 * abs(near.step) / curvature if 0 < curvature < 1 else np.inf
        return _parabola_slope(near.step, near.reduced, far.step, far.reduced)

    @np.errstate(all="ignore")
    def probe(self, theta: Array) -> bool:
        """Give a wide step to each parameter in which the function is a step function.

        Also look for single precision and for offsets. Return whether the derivatives change.
        """
        if not self._probes_left:
            return False
        self._probes_left -= 1
        origin = self._origin(theta, _total)
        smooth = np.flatnonzero(np.isnan(self.wide) & (self.lower < self.upper))
        sized = {j: self._sized(origin, j, precise=True) for j in smooth.tolist()}
        if self._probes_left and len(smooth) and computes_in_float32(self, theta, smooth):
            self.eps = float(np.finfo(np.float32).eps)
            self._sized_steps = LastResult()
            self._probes_left = 0  # the rounding makes tiny steps, which are no jumps to cross
            return True
        for j, (near, change) in sized.items():
            if reach := self._reach_of_jumps(origin, j, near, change):
                self.wide[j] = self._secants(origin).along(j, reach).step
                self._wide_steps = LastResult()
        if np.isfinite(self.wide[smooth]).any():
            return True
        return not self.rough and self._learn_offsets(origin, sized)

    def _learn_offsets(self, origin: _Origin, sized: dict[int, tuple[_Change, Array]]) -> bool:
        """Find the parameters whose slope is nearly a multiple of another's. Return whether any is.

        The two slopes differ by less than the error of a difference in either parameter alone.
        """
        stride = max((near.stride for near, _ in sized.values()), default=1)
        free = [j for j, (near, _) in sized.items() if near.stride == stride]
        if len(free) < 2 or self._offsets is not None:
            return False
        sizes = column_rms(np.ascontiguousarray(origin.rows[::stride]))
        sizes = np.where(sizes > 0, sizes, 1.0)
        slopes = [(sized[j][0].sampled[:200] / sizes).ravel() / sized[j][0].step for j in free]
        # Most functions have no offsets. They must not refer to themselves through OffsetSlopes,
        # which would keep their rows in memory until the next garbage collection.
        offsets = OffsetSlopes(self)
        # These are one-sided differences, whose error is in proportion to the step.
        error = 30 * max(sized[j][1].max() for j in free)
        for position, (anchor, multiple) in find_offsets(np.array(slopes).T, error).items():
            offsets.add(origin.theta, free[position], Offset(free[anchor], multiple), sizes)
        self._offsets = offsets if offsets.by_parameter else None
        return self._offsets is not None

    def slope_of_rows(self, theta: Array, j: int) -> Array:
        """Return the plain derivative of every row in a parameter in which they are smooth."""
        return self._smooth_derivative(self._origin(theta, _identity), j, precise=True)

    def _reach_of_jumps(self, origin: _Origin, j: int, near: _Change, change: Array) -> float:
        """Return a distance over which the function jumps in parameter j; 0 if it seems smooth."""
        theta = origin.theta
        center = origin.rows
        # A change of this size means that the search for a step succeeded, as if smooth.
        settled = 1e-7 < change.max() < 1e-3
        if settled and change.all():
            return 0.0
        reach = 0.2 * self.scales[j]
        if not settled:
            reach = self._secants(origin).along(j, abs(near.step)).step
        size = column_rms(center)
        for side in (reach, -reach) if settled else (reach, -reach, 2 * reach, -2 * reach):
            half = self._moved(theta, j, side / 2)[1] - center
            full = self._moved(theta, j, side)[1] - center
            jumped = np.abs(full) > 1e-7 * size  # rounding makes steps too, but tiny ones
            # With an indicator in each row, some rows jump in the first half and then stay,
            # while others wait for the second.
            early = (jumped & (half == full)).any(axis=0)
            late = (jumped & (half == 0)).any(axis=0)
            if (early & late).any():
                return reach
            # With an average over simulated draws, all the rows move together. A column then
            # climbs over both halves, and yet is flat around the point between them.
            far = np.abs(full) > 1e-3 * size
            climbs = (far & (half != 0) & (half != full)).any(axis=0)
            if climbs.any():
                nudge = max(1e-7 * abs(side), 64 * np.spacing(abs(theta[j])))
                beside = self._moved(theta, j, side / 2 + nudge)[1] - center
                if (climbs & (beside == half).all(axis=0)).any():
                    return reach
            if settled and not full[:, change == 0].any():
                break
        return 0.0

    def _moved(self, theta: Array, j: int, step: float) -> tuple[float, Array]:
        """Return the step taken in parameter j, and the function's value there.

        If the step would cross a bound, go toward the farther bound instead, at most half of the
        way.
        """
        up = self.upper[j] - theta[j]
        down = theta[j] - self.lower[j]
        if abs(step) > (up if step > 0 else down):
            step = min(abs(step), up / 2) if up >= down else -min(abs(step), down / 2)
        point = theta.copy()
        point[j] += step
        return point[j] - theta[j], self.function(point)

    def _change(self, origin: _Origin, j: int, step: float, stride: int | None = None) -> _Change:
        """Take a step in parameter j. By default, sample about 1,000 rows, unless none changes."""
        step, rows = self._moved(origin.theta, j, step)
        # An odd stride, so that data which alternate between two kinds of row show both.
        chosen = stride or 2 * (len(rows) // 2048) + 1
        sampled = rows[::chosen] - origin.rows[::chosen]
        if stride is None and chosen > 1 and not sampled.any():
            chosen = 1
            sampled = rows - origin.rows
        return _Change(step, origin.reduce(rows) - origin.reduced, sampled, chosen)

    def _third_point(self, origin: _Origin, j: int, near: _Change) -> _Change:
        """Step the opposite way, or half as far if the opposite is out of bounds or not finite."""
        if self.lower[j] <= origin.theta[j] - near.step <= self.upper[j]:
            far = self._change(origin, j, -near.step, near.stride)
            if all_finite(far.reduced):
                return far
        return self._change(origin, j, near.step / 2, near.stride)

    def _sized(self, origin: _Origin, j: int, precise: bool) -> tuple[_Change, Array]:
        """Find the step in parameter j that balances rounding error and truncation error.

        Return the change over that step, and the relative change in each column.
        """
        if not precise or origin.rows.size > _SMALL:
            return self._search_step(origin, j, precise)
        # The probe for jumps and every precise derivative at a point start with the same step. They
        # reduce the rows in different ways, so keep the change in all the rows.
        cache = self._sized_steps.get(origin.theta, dict)
        if j not in cache:
            cache[j] = self._search_step(self._origin(origin.theta, _identity), j, precise)
        near, relative_change = cache[j]
        return near._replace(reduced=origin.reduce(near.reduced)), relative_change

    def _search_step(self, origin: _Origin, j: int, precise: bool) -> tuple[_Change, Array]:
        size = abs(origin.theta[j])
        side = 1.0
        floor = max(1e-8 * size, 1e-150)
        scale = guess = max(self.scales[j] if self.scales[j] > 0 else size or 1.0, floor)
        # The rounding error is that of the function's largest term, whichever parameter makes it.
        terms = np.abs(origin.theta) / self.scales
        terms[j] = 1.0
        largest_other = np.fmax.reduce(terms)
        result = None
        for _ in range(12):
            # The best step is eps^(1/3) of the scale for three points, and eps^(1/2) for two.
            fraction = (self.eps * max(largest_other, size / scale)) ** (
                1 / 3 if precise else 1 / 2
            )
            near = self._change(origin, j, side * fraction * scale)
            step = near.step
            change = origin.relative(near.sampled, near.stride)
            if not (all_finite(change) and all_finite(near.reduced)):
                # Try the other side, and shrink the step once both sides have failed.
                scale = max(scale / (1e3 if side < 0 else 1), floor)
                side = -side
                continue
            result = (near, change)
            measured = max(abs(step) / max(change.max(), 1e-300), floor)
            if 1 / 20 < measured / scale < 20:
                self.scales[j] = measured
                return result
            if measured > scale and abs(step) < 0.9 * fraction * scale:
                break  # the bounds allow no longer step
            if not change.any() and abs(step) > 1e4 * max(size, 1.0):
                break  # the parameter has no effect here
            scale = float(np.clip(measured, scale / 1e3, scale * 1e3))
        self.scales[j] = guess
        # If no step gave finite values, report that the parameter has no effect.
        return result or (near._replace(step=1.0), np.zeros_like(change))

    def _secants(self, origin: _Origin) -> Secants:
        return Secants(
            self.function, origin.theta, origin.rows, self.lower, self.upper, self.instruments
        )

    def _wide_derivative(self, origin: _Origin, j: int) -> Array:
        secants = self._secants(origin)
        if self.stated[j]:
            derivative = secants.slope(np.eye(len(self.wide))[j], self.wide[j], origin.reduce)
        else:
            chosen, weights = self._wide_steps.get(origin.theta, lambda: self._choose_wide(secants))
            derivative = np.zeros_like(origin.reduced)
            for secant, weight in zip(chosen, weights[:, j], strict=True):
                if weight:
                    slope = secants.slope(secant.direction, secant.step, origin.reduce)
                    derivative += weight * slope
        self.scales[j] = self.wide[j] * len(origin.rows) ** (1 / 3)
        return derivative

    def _choose_wide(self, secants: Secants) -> tuple[list[Secant], Array]:
        """Return secants for the automatic wide steps, and their weights in each derivative."""
        automatic = np.flatnonzero(
            np.isfinite(self.wide) & ~self.stated & (self.lower < self.upper)
        )
        single = [secants.along(j, self.wide[j]) for j in automatic.tolist()]
        self.wide[automatic] = [secant.step for secant in single]
        chosen = secants.uncorrelated(single)
        # With the directions as the columns of D, the slopes are G D. D is upper triangular.
        directions = np.column_stack([secant.direction[automatic] for secant in chosen])
        weights = np.zeros((len(chosen), len(self.wide)))
        weights[:, automatic] = invert_upper(directions)
        return chosen, weights
