"""The set of allowed parameters, and least-squares steps that stay inside it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from .linalg import Array, column_norms, pseudo_inverse


class EmptyRegionError(ValueError):
    """No parameters satisfy all the bounds and constraints."""


@dataclass(frozen=True)
class Constraint:
    """One condition, ``value = 0`` or ``value >= 0``; ``function`` gives value and gradient."""

    label: str
    function: Callable[[Array], tuple[float, Array]]
    equality: bool
    linear: bool


def linear_constraint(label: str, row: Array, bound: float, equality: bool) -> Constraint:
    """Return ``row @ theta = bound`` or ``row @ theta >= bound``."""
    return Constraint(label, lambda theta: (row @ theta - bound, row), equality, True)


def evaluate(constraints: list[Constraint], theta: Array) -> tuple[Array, Array]:
    """Return the values and the stacked gradients."""
    pairs = [constraint.function(theta) for constraint in constraints]
    values = np.array([value for value, _ in pairs], dtype=float)
    return values, np.array([row for _, row in pairs], dtype=float).reshape(len(pairs), len(theta))


class Tangent(NamedTuple):
    """The steps ``offset + basis @ v`` that satisfy equalities; v moves the ``free`` parameters."""

    offset: Array
    basis: Array
    free: Array


def tangent(equalities: list[Constraint], theta: Array) -> Tangent:
    """Solve linearised equalities by elimination, so that a fixed parameter stays exactly so."""
    p = len(theta)
    k = len(equalities)
    if not k:
        return Tangent(np.zeros(p), np.eye(p), np.arange(p))
    values, rows = evaluate(equalities, theta)
    listed = ", ".join(repr(constraint.label) for constraint in equalities)
    if not np.isfinite(rows.sum() + values.sum()):
        raise ValueError(f"The constraints {listed} are not finite at {theta}. Change theta0.")
    scaled = rows / column_norms(rows)
    scaled /= column_norms(scaled.T)[:, None]
    _, r_factor, order = linalg.qr(scaled, pivoting=True)
    if k > p or abs(r_factor[k - 1, k - 1]) < 1e-12:
        raise ValueError(
            f"The equalities {listed} repeat or contradict each other, or have no slope at "
            f"{theta}. State each restriction once, and start where it depends on the parameters."
        )
    # Pivoting picks the k parameters that the equalities determine best; the rest stay free.
    solved = order[:k]
    free = np.sort(order[k:])
    solution = np.linalg.solve(rows[:, solved], -np.column_stack([values, rows[:, free]]))
    offset = np.zeros(p)
    basis = np.eye(p)[:, free]
    offset[solved] = solution[:, 0]
    basis[solved] = solution[:, 1:]
    return Tangent(offset, basis, free)


def _least_distance(rows: Array, bounds: Array) -> tuple[Array, Array] | None:
    """Return the shortest x with ``rows @ x >= bounds``, and the mask of the binding rows.

    Return None if there is no such x. This is Lawson and Hanson's least distance programming.
    """
    norms = np.linalg.norm(rows, axis=1)
    if (bounds[norms == 0] > 0).any():
        return None
    norms[norms == 0] = 1
    rows = rows / norms[:, None]
    bounds = bounds / norms
    # The dual is non-negative least squares: min |[rows'; bounds'] u - e_last| over u >= 0. With
    # its residual r, the answer is -r[:-1] / r[-1], and r = 0 means that there is none.
    size = bounds.max()
    system = np.vstack([rows.T, np.maximum(bounds / size, -1e9)])
    target = np.eye(len(system))[-1]
    lengths = column_norms(system)
    weights = optimize.nnls(system / lengths, target, maxiter=30 * len(bounds))[0] / lengths
    residual = system @ weights - target
    if residual[-1] > -1e-14:
        return None
    return -size * residual[:-1] / residual[-1], weights > 0


@dataclass(frozen=True)
class Region:
    """Bounds and constraints on the named parameters.

    ``equalities`` and ``inequalities`` list the finite bounds, followed by the ``constraints``.
    """

    names: list[str]
    lower: Array
    upper: Array
    constraints: tuple[Constraint, ...] = ()
    equalities: list[Constraint] = field(init=False, default_factory=list)
    inequalities: list[Constraint] = field(init=False, default_factory=list)

    def __post_init__(self) -> None:
        for j, (low, high) in enumerate(zip(self.lower.tolist(), self.upper.tolist(), strict=True)):
            if low == high:
                self.equalities.append(self._bound(j, 1, "=", low))
            if -np.inf < low < high:
                self.inequalities.append(self._bound(j, 1, ">=", low))
            if low < high < np.inf:
                self.inequalities.append(self._bound(j, -1, "<=", high))
        for constraint in self.constraints:
            (self.equalities if constraint.equality else self.inequalities).append(constraint)

    @classmethod
    def unbounded(cls, names: list[str]) -> Region:
        return cls(names, np.full(len(names), -np.inf), np.full(len(names), np.inf))

    def _bound(self, j: int, sign: int, relation: str, value: float) -> Constraint:
        row = sign * np.eye(1, len(self.names), j)[0]
        label = f"{self.names[j]} {relation} {value:g}"
        return linear_constraint(label, row, sign * value, relation == "=")

    @property
    def n_free(self) -> int:
        return len(self.names) - len(self.equalities)

    @property
    def linear(self) -> bool:
        return all(constraint.linear for constraint in self.constraints)

    def also(self, constraints: list[Constraint]) -> Region:
        """Return the region with these constraints added."""
        if not constraints:
            return self
        return replace(self, constraints=(*self.constraints, *constraints))

    def fixing(self, positions: Sequence[int], values: Array) -> list[Constraint]:
        """Return the equalities that give these parameters these values."""
        return [self._bound(j, 1, "=", value) for j, value in zip(positions, values, strict=True)]

    def clip(self, theta: Array) -> Array:
        return np.clip(theta, self.lower, self.upper)

    def basis(self, theta: Array) -> Array:
        """Return the directions in which the equalities let theta move."""
        return tangent(self.equalities, theta).basis if self.equalities else np.eye(len(theta))

    def step(self, theta: Array, slope: Array, residual: Array) -> tuple[Array, list[str]] | None:
        """Minimise ``|residual + slope @ step|`` within the region, linearised at theta.

        Return the step and the text of each binding inequality, or None if no step exists.
        """
        if not (self.equalities or self.inequalities):
            return -pseudo_inverse(slope) @ residual, []
        offset, basis, _ = tangent(self.equalities, theta)
        reduced = slope @ basis
        inverse = basis @ pseudo_inverse(reduced)
        step = offset - inverse @ (residual + slope @ offset)
        values, rows = evaluate(self.inequalities, theta)
        shortfall = -values - rows @ step - 1e-14 * (np.abs(rows) @ np.abs(theta))
        if not (shortfall > 0).any():
            return step, []
        # In coordinates where the criterion is a squared length, find the nearest feasible point.
        directions = inverse @ np.linalg.qr(reduced)[0]
        if (solution := _least_distance(rows @ directions, -values - rows @ step)) is None:
            return None
        correction, binding = solution
        active = [self.inequalities[k].label for k in np.flatnonzero(binding)]
        return step + directions @ correction, active

    def nearest(self, theta: Array, scales: Callable[[Array], Array]) -> Array:
        """Project theta onto the region, measuring distance in units of ``scales(theta)``."""
        theta = self.clip(theta)
        if not self.constraints:
            return theta
        scale = scales(theta)
        for _ in range(100):
            if (solution := self.step(theta, np.diag(1 / scale), np.zeros(len(theta)))) is None:
                break
            step, _ = solution
            theta = self.clip(theta + step)
            if (np.abs(step) <= 1e-10 * (scale + np.abs(theta))).all():
                return theta
        listed = ", ".join(repr(c.label) for c in self.equalities + self.inequalities)
        raise EmptyRegionError(
            f"No parameters were found that satisfy all of {listed}. Check that they do not "
            "contradict each other, and pass a theta0 that satisfies them."
        )
