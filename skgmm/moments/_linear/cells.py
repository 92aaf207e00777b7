"""Fast sums for designs with many dummies.

A cell is a group of rows that have the same value of every dummy. Each row is the mean of its cell,
plus a deviation in the few columns that are not dummies. If there are few cells, every sum needs
only one pass over the deviations, and dense algebra on a table with one row per cell.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from skgmm._numerics.layout import Grouping
from skgmm._numerics.linalg import Array, r_factor
from skgmm._problem.projector import Projector, Term

from .design import Design, MomentSet, Product, normalized

_MANY_DUMMIES = 16
_ROWS_PER_CELL = 8  # with fewer rows per cell, the plain Design is as fast


def design_of(columns: Sequence[Array], shifts: Array, weights: Array | None) -> Design:
    """Return a CellDesign if there are many dummies and few cells, and otherwise a Design."""
    dummies = [column for column in columns if column.dtype == bool]
    if len(dummies) >= max(_MANY_DUMMIES, len(columns) / 2):
        cells = _cells(dummies)
        if len(cells) * _ROWS_PER_CELL <= len(dummies[0]):
            return CellDesign(columns, shifts, weights, cells)
    return Design(columns, shifts, weights)


def _cells(dummies: list[Array]) -> Grouping:
    """Group the rows that have the same value of every dummy.

    The dummies are packed 32 at a time into the low bits of an integer, whose high bits hold the
    group codes so far.
    """
    codes = np.zeros(len(dummies[0]), dtype=np.int64)
    for start in range(0, len(dummies), 32):
        packed = np.zeros((4, len(codes)), dtype=np.uint8)
        for k, column in enumerate(dummies[start : start + 32]):
            byte = packed[k // 8]
            byte += byte  # shift left by one bit
            byte += column.view(np.uint8)
        bits = np.ascontiguousarray(packed.T).view(np.uint32)[:, 0]
        codes = pd.factorize(codes << 32 | bits)[0]
    return Grouping.of(codes)


class CellDesign(Design):
    """A design whose row i is ``means[cells.codes[i]] + deviations[i] @ spread``.

    The deviations are orthonormal, so that no digits are lost where columns are nearly collinear.
    """

    def __init__(
        self, columns: Sequence[Array], shifts: Array, weights: Array | None, cells: Grouping
    ) -> None:
        super().__init__(columns, shifts, weights)
        self.cells = cells
        self.row_weights = np.ones(len(cells.codes)) if weights is None else weights
        self.totals = cells.sums(self.row_weights)
        first_rows = cells.representatives(np.arange(len(cells.codes)))
        self.means = np.ones((len(cells), self.width))
        varying = []
        deviations = []
        for j, (column, shift) in enumerate(zip(columns, shifts, strict=True), start=1):
            if column.dtype == bool:
                self.means[:, j] = column[first_rows] - shift
                continue
            values = np.subtract(column, shift, dtype=float)
            self.means[:, j] = cells.sums(values * self.row_weights) / self.totals
            varying.append(j)
            deviations.append(values - self.means[cells.codes, j])
        roots = np.sqrt(self.row_weights)
        scaled = np.reshape(deviations, (-1, len(roots))) * roots
        orthonormal, upper = np.linalg.qr(scaled.T)
        self.deviations = orthonormal / roots[:, None]
        self.spread = np.zeros((len(upper), self.width))
        self.spread[:, varying] = upper

    @cached_property
    def r_factor(self) -> Array:
        between = self.means * np.sqrt(self.totals)[:, None]
        stacked = np.vstack([between, self.spread, np.zeros((self.width, self.width))])
        return normalized(r_factor(stacked))

    def combined(self, coefficients: Array) -> Array:
        by_cell = (self.means @ coefficients)[self.cells.codes]
        return by_cell + self.deviations @ (self.spread @ coefficients)

    def projector(self, coefficients: Array, roots: Array) -> Projector:
        if len(self.cells) > 4 * coefficients.shape[1]:
            return super().projector(coefficients, roots)
        n = len(roots)
        indicators = sparse.csr_array((roots, self.cells.codes, np.arange(n + 1)))
        deviations = sparse.csr_array(self.deviations * roots[:, None])
        table = np.vstack([self.means, self.spread]) @ coefficients
        rows = sparse.hstack([indicators, deviations], format="csr")
        return Projector((Term(rows, table @ table.T),))

    def _parts(self, product: Product, power: float) -> tuple[Array, Array, Array]:
        """Return the weighted residuals, and the instruments per cell and per deviation."""
        residuals = (self.means @ product.residual)[self.cells.codes]
        residuals += self.deviations @ (self.spread @ product.residual)
        instruments = product.instruments[:, product.first :]
        weighted = residuals * self.row_weights**power
        return weighted, self.means @ instruments, self.spread @ instruments

    def _gram(self, moment_set: MomentSet, power: float) -> Array:
        cells = self.cells
        deviations = self.deviations
        parts = [self._parts(product, power) for product in moment_set]

        def block(left: tuple[Array, ...], right: tuple[Array, ...]) -> Array:
            # The sum over the rows of u_j u_k z_j z_k' for the equations j (left) and k (right).
            # Row i has z = z_cell[cell of i] + deviations[i] @ z_deviation, which gives four terms.
            left_u, left_cell, left_deviation = left
            right_u, right_cell, right_deviation = right
            weights = left_u * right_u
            weighted = deviations * weights[:, None]
            cross = cells.sums(weighted)
            by_cell = cells.sums(weights)[:, None] * right_cell + cross @ right_deviation
            by_deviation = cross.T @ right_cell + weighted.T @ deviations @ right_deviation
            return left_cell.T @ by_cell + left_deviation.T @ by_deviation

        return np.block([[block(left, right) for right in parts] for left in parts])

    def _sums_within(self, product: Product, grouping: Grouping) -> Array:
        """Return the sum of z u within each cluster."""
        residuals, by_cell, by_deviation = self._parts(product, 1.0)
        places = (grouping.codes, self.cells.codes)
        cell_sums = sparse.csr_array((residuals, places), (len(grouping), len(by_cell)))
        deviation_sums = grouping.sums(self.deviations * residuals[:, None])
        return cell_sums @ by_cell + deviation_sums @ by_deviation

    def grams(self, sets: list[MomentSet], power: float) -> list[Array]:
        return [self._gram(moment_set, power) for moment_set in sets]

    def cluster_totals(
        self, sets: list[MomentSet], power: float, way: Grouping
    ) -> tuple[list[Array], Array]:
        totals = [
            np.hstack([self._sums_within(product, way) for product in moment_set])
            for moment_set in sets
        ]
        return totals, self._gram(sets[0], power)
