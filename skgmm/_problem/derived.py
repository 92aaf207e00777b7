"""A problem made from another by mapping its rows, keeping some moments, or recentring."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from skgmm._numerics.layout import Layout, RowMap
from skgmm._numerics.linalg import Array

from .diagnostics import Diagnostics
from .problem import Problem
from .regression import Regression
from .structure import HeldOut, Structure

if TYPE_CHECKING:
    from skgmm._engine.method import Result


class Derived(Problem):
    """The moments ``row_map(parent[:, keep]) - shift``.

    Parameters
    ----------
    parent : Problem
    row_map : RowMap, optional
        A linear map onto new rows, such as cluster sums or moving averages.
    keep : sequence of int, optional
        The positions, among the user's moments, of the moments to keep.
    shift : ndarray, optional
        A vector to subtract from every row, as the bootstrap does to recentre the moments.

    Attributes
    ----------
    combination : ndarray
        Orthonormal columns. The parent's working moments times this matrix are the working moments
        of the derived problem.
    """

    def __init__(
        self,
        parent: Problem,
        *,
        row_map: RowMap | None = None,
        keep: Sequence[int] | None = None,
        shift: Array | None = None,
    ) -> None:
        kept = list(range(parent.q) if keep is None else keep)
        if keep is None:
            self.combination = np.eye(parent.q)
            basis = parent.basis
        else:
            self.combination, basis = np.linalg.qr(parent.basis[:, kept])
        layout = parent.layout if row_map is None else row_map.layout
        super().__init__(parent.names, [parent.moment_names[k] for k in kept], layout, basis)
        self.parent = parent
        self.row_map = row_map
        self.keep = keep
        self.shift = shift
        self.linear = parent.linear

        self.start = parent.start
        self.differences = parent.differences
        self.moment_owners = parent.moment_owners[kept]
        self.parameter_owners = parent.parameter_owners
        self.row_labels = parent.row_labels if row_map is None else None
        self.row_positions = parent.row_positions if row_map is None else None

    def _with_parent(self, parent: Problem) -> Derived:
        return Derived(parent, row_map=self.row_map, keep=self.keep, shift=self.shift)

    def _from_parent_rows(self, rows: Array) -> Array:
        if self.keep is not None:
            rows = rows @ self.combination
        return rows if self.row_map is None else self.row_map.apply(rows)

    def rows(self, theta: Array) -> Array:
        rows = self._from_parent_rows(self.parent.moments(theta))
        return rows if self.shift is None else rows - self.shift

    def derivatives(self, theta: Array) -> Iterator[Array]:
        return map(self._from_parent_rows, self.parent.derivatives(theta))

    def resampled(self, index: Array, layout: Layout) -> Problem:
        if self.row_map is not None:
            return Derived(self, row_map=RowMap.taking(index, self.layout.n_rows, layout))
        return self._with_parent(self.parent.resampled(index, layout))

    def probe(self, theta: Array) -> None:
        self.parent.probe(theta)
        self._forget_jacobians()

    def _jacobian(self, theta: Array, precise: bool) -> Array:
        if self.row_map is None:
            return self.combination.T @ self.parent.jacobian(theta, precise)
        return super()._jacobian(theta, precise)

    def weighted_jacobians(self, theta: Array, weights: Array, precise: bool = True) -> Array:
        if self.row_map is not None:
            weights = self.row_map.adjoint(weights.T).T
        return self.combination.T @ self.parent.weighted_jacobians(theta, weights, precise)

    def scales(self, theta: Array) -> Array:
        return self.parent.scales(theta)

    def exact_equations(self, theta: Array) -> Array:
        return self.parent.exact_equations(theta)

    @property
    def structure(self) -> Structure | None:
        inherited = self.parent.structure
        return None if inherited is None else _DerivedStructure(self, inherited)

    def diagnostics(self, result: Result) -> Diagnostics:
        if self.parent.structure is None:
            sensitivity = result.sensitivity @ self.combination.T
            return self.parent.diagnostics(replace(result, sensitivity=sensitivity))
        note = "Without these moments there is no first stage, so weak instruments go unreported."
        return Diagnostics(notes=[note])


@dataclass(frozen=True)
class _DerivedStructure(Structure):
    """The parent's structure, with each result mapped to the moments of the derived problem."""

    problem: Derived
    parent: Structure

    def _from_parent_covariance(self, covariance: Array) -> Array:
        return self.problem.combination.T @ covariance @ self.problem.combination

    def homoskedastic(self, theta: Array, center: bool) -> Array:
        return self._from_parent_covariance(self.parent.homoskedastic(theta, center))

    def first_covariance(self) -> Array:
        return self._from_parent_covariance(self.parent.first_covariance())

    def first_covariance_rows(self, vector: Array) -> Array:
        rows = self.parent.first_covariance_rows(self.problem.combination @ vector)
        return self.problem._from_parent_rows(rows)

    def row_residuals(self, theta: Array) -> Array | None:
        return self.parent.row_residuals(theta) if self.problem.row_map is None else None

    def regressions(self) -> Sequence[Regression]:
        return []  # the parent's equations have other moments

    def keeping(self, keep: Sequence[int]) -> None:
        return None

    def escape(self) -> tuple[Array, str] | None:
        return self.parent.escape()

    def held_out(self, theta: Array, jacobian: Array) -> HeldOut:
        return self.parent.held_out(theta, self.problem.combination @ jacobian)


def keeping(problem: Problem, keep: Sequence[int]) -> Problem:
    """Return the problem with only the user's moments at the positions ``keep``."""
    # Prefer a problem of the model's own class, since a Derived one has no first stages.
    same_kind = problem.structure.keeping(keep) if problem.structure else None
    return same_kind or Derived(problem, keep=keep)
