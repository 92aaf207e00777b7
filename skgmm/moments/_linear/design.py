"""The columns of a linear model, and the sums over their rows, which are read in blocks."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from itertools import accumulate, chain, pairwise
from typing import NamedTuple, TypeVar

import numpy as np

from skgmm._numerics.layout import Grouping, Layout
from skgmm._numerics.limits import check_allocation
from skgmm._numerics.linalg import EPS, Array, cholesky, r_factor, row_gram, unit_diagonal
from skgmm._problem.instrumented import products
from skgmm._problem.projector import Projector

T = TypeVar("T")
_BLOCK = 2**16  # elements per block, few enough to stay in a core's cache


class Product(NamedTuple):
    """The moments ``instruments[:, first:]`` times one residual.

    Both arrays hold coefficients on the columns of a design.
    """

    instruments: Array
    first: int
    residual: Array


MomentSet = Sequence[Product]


class Design:
    """The n x m design matrix: a column of ones, and the user's columns roughly centred.

    Each column has a shift near its mean subtracted, which keeps the cross-products precise.
    Nothing is copied until ``dense`` is asked for. A computation that depends on the data only
    through cross-products can use ``r_factor`` instead, which has only m rows.

    Reading the data is the main cost, so the methods that sum moments take several sets of moments,
    and sum them all in one pass. Their ``power`` is the power of the weights in each row of a Gram
    matrix: 1 for sampling weights, and 1/2 for frequency weights, which must enter only once.

    Parameters
    ----------
    columns : sequence of ndarray
    shifts : ndarray
    weights : ndarray, optional
        The weight of each row in the cross-products.
    """

    def __init__(self, columns: Sequence[Array], shifts: Array, weights: Array | None) -> None:
        self.columns = columns
        self.shifts = shifts
        self.weights = weights
        self.width = len(shifts) + 1
        self._spans: dict[tuple[int, ...], tuple[Array, Array]] = {}

    def _block(self, n_rows: int) -> Array:
        """Return an m x n_rows buffer, with the constant already filled in."""
        block = np.empty((self.width, n_rows))
        block[0] = 1
        return block

    def _fill(self, block: Array, rows: slice) -> Array:
        for out, column, shift in zip(block[1:], self.columns, self.shifts, strict=True):
            np.subtract(column[rows], shift, out=out, dtype=float)
        return block

    @cached_property
    def dense(self) -> Array:
        """All the columns, as the rows of one array."""
        n = len(self.columns[0])
        advice = (
            "Use fewer instruments or rows. Fitting linear 2SLS or two-step GMM with a robust or "
            "cluster covariance needs no such matrix; other methods and later tests do."
        )
        check_allocation(
            3 * n * self.width, f"Moments of {n:,} rows and {self.width:,} columns", advice
        )
        return self._fill(self._block(n), slice(None))

    def blocks(self) -> Iterator[tuple[slice, Array]]:
        """Yield the design a block of rows at a time. Each block is overwritten by the next."""
        n = len(self.columns[0])
        step = max(_BLOCK // self.width, min(self.width, 1024), 512)
        if n <= step:
            yield slice(None), self.dense
            return
        buffer = self._block(step)
        for start in range(0, n, step):
            rows = slice(start, min(start + step, n))
            yield rows, self._fill(buffer[:, : rows.stop - start], rows)

    def combined(self, coefficients: Array) -> Array:
        """Return the n x k values of some combinations of the columns."""
        result = np.empty((len(self.columns[0]), coefficients.shape[1]))
        for rows, block in self.blocks():
            result[rows] = block.T @ coefficients
        return result

    def projector(self, coefficients: Array, roots: Array) -> Projector:
        """Return the projection on the columns ``design @ coefficients``.

        Those columns must be orthonormal once each row is multiplied by its entry of ``roots``, the
        square roots of the normalised weights.
        """
        n, k = len(roots), coefficients.shape[1]
        advice = "Use fewer instruments, or write a factor of them as C(name) in a formula."
        check_allocation(3.0 * n * k, f"The leverages of {n:,} rows on {k:,} columns", advice)
        return Projector.on(self.combined(coefficients) * roots[:, None])

    def weighted_blocks(self) -> Iterator[Array]:
        for rows, block in self.blocks():
            yield block if self.weights is None else block * np.sqrt(self.weights[rows])

    def take(self, index: Array, layout: Layout) -> Design:
        """Return the design of a resample."""
        return Design([column[index] for column in self.columns], self.shifts, layout.multipliers)

    def total(self, function: Callable[[Design], T], merge: Callable[[list[T]], T]) -> T:
        """Apply a function to each partition of the rows, and merge the results."""
        return function(self)

    def total_by(
        self, function: Callable[[Design, Grouping], tuple[Array, Array]], grouping: Grouping
    ) -> tuple[Array, Array]:
        """Apply a function to each partition of the rows, and add up its results.

        The function returns a table with one row per group, which is added group by group, and an
        array that is added whole. Data in memory are a single partition.
        """
        return function(self, grouping)

    def moment_blocks(
        self, sets: Sequence[MomentSet], power: float = 1.0
    ) -> Iterator[tuple[slice, Iterator[Array]]]:
        """Yield, block by block, the q x rows moments of each set, times the weights to a power.

        Each set's moments are computed when they are reached, so that only one is in memory.
        """
        all_products = [product for moment_set in sets for product in moment_set]
        coefficients = np.array([product.residual for product in all_products])
        spans = [slice(*ends) for ends in pairwise(accumulate(map(len, sets), initial=0))]
        for rows, block in self.blocks():
            residuals = coefficients @ block
            if self.weights is not None:
                residuals *= self.weights[rows] ** power
            all_instruments = instruments_on(
                block, [product.instruments for product in all_products]
            )
            instruments = [
                z[product.first :] for z, product in zip(all_instruments, all_products, strict=True)
            ]
            yield rows, (products(instruments[span], residuals[span], None) for span in spans)

    def grams(self, sets: list[MomentSet], power: float) -> list[Array]:
        """Return the sum of the outer products of each set of moments."""
        return self.total(partial(_grams, sets, power), _add_lists)

    def cluster_totals(
        self, sets: list[MomentSet], power: float, way: Grouping
    ) -> tuple[list[Array], Array]:
        """Return each set's sums within the clusters, and the Gram matrix of the first set."""
        totals, gram = self.total_by(partial(_cluster_totals, sets, power), way)
        ends = np.cumsum([_width(moment_set) for moment_set in sets])
        return np.split(totals, ends[:-1], axis=1), gram

    @cached_property
    def r_factor(self) -> Array:
        """The R factor of the design: upper triangular, with R'R the average cross-products."""
        with np.errstate(all="ignore"):
            gram = self.total(_gram, add)
        if not np.isfinite(gram).all():
            raise ValueError("The data are too large to square. Rescale columns beyond 1e150.")
        correlation, scale = unit_diagonal(gram / gram[0, 0])
        if factored := cholesky(correlation, 1e-4):
            return factored[0] * scale
        # Cross-products square the condition number, which here would lose too much precision. Use
        # a QR decomposition of the rows instead.
        return normalized(self.total(_r_factor_of, _merge_r_factors))

    @cached_property
    def origin(self) -> Array:
        """The m x m matrix for which ``design @ origin`` has the original, unshifted columns."""
        origin = np.eye(self.width)
        origin[0, 1:] = self.shifts
        return origin

    def span(self, positions: list[int]) -> tuple[Array, Array]:
        """Return coefficients C such that ``design @ C`` spans these columns, and its R factor."""
        key = tuple(positions)
        if key not in self._spans:
            columns = self.origin[:, positions]
            # With the constant included, the shifted columns have the same span as the original
            # ones, and are better conditioned.
            if positions[:1] == [0]:
                columns[0, 1:] = 0
            self._spans[key] = (columns, r_factor(self.r_factor @ columns))
        return self._spans[key]

    @cached_property
    def precisions(self) -> Array:
        return precisions_of(self.columns)

    def rounding(self) -> Array:
        """Return the size of the rounding error in each column."""
        return np.concatenate([[EPS], self.precisions]) * self.sizes

    @cached_property
    def sizes(self) -> Array:
        """The root mean square of each column before its shift."""
        return np.sqrt(((self.r_factor @ self.origin) ** 2).sum(axis=0))


def normalized(upper: Array) -> Array:
    """Convert the R factor of summed cross-products to that of averages, with positive diagonal."""
    return upper * np.where(np.diag(upper) < 0, -1, 1)[:, None] / abs(upper[0, 0])


def shifts_of(columns: Sequence[Array]) -> Array:
    """Return a value near each column's mean, from a subsample of at most about 1,000 rows."""
    stride = 1 + len(columns[0]) // 1000
    subsample = np.array([column[::stride] for column in columns], dtype=float)
    return subsample.sum(axis=1) / subsample.shape[1]


def precisions_of(columns: Sequence[Array]) -> Array:
    """Return each column's relative precision. Whole numbers count as exact in any type."""
    return np.array([_precision(column) for column in columns])


def _precision(column: Array) -> float:
    if column.dtype.kind == "f" and column.itemsize < 8 and (column[:1000] % 1).any():
        return float(np.finfo(column.dtype).eps) / 4
    return EPS


def add(parts: list[Array]) -> Array:
    return np.sum(parts, axis=0)


def _gram(design: Design) -> Array:
    return sum(map(row_gram, design.weighted_blocks()), np.zeros((design.width,) * 2))


def _r_factor_of(design: Design) -> Array:
    upper = np.zeros((design.width,) * 2)
    for block in design.weighted_blocks():
        upper = r_factor(np.vstack([block.T, upper]))
    return upper


def _merge_r_factors(parts: list[Array]) -> Array:
    return r_factor(np.vstack(parts))


def instruments_on(block: Array, matrices: Sequence[Array]) -> list[Array]:
    """Return each set of instruments on a block, computing shared ones once."""
    by_id: dict[int, Array] = {}
    for matrix in matrices:
        if id(matrix) not in by_id:
            # The instruments come first among the columns, so the rest can be skipped.
            used = matrix.nonzero()[0].max(initial=0) + 1
            by_id[id(matrix)] = matrix[:used].T @ block[:used]
    return [by_id[id(matrix)] for matrix in matrices]


def _width(moment_set: MomentSet) -> int:
    return sum(product.instruments.shape[1] - product.first for product in moment_set)


def _grams(sets: Sequence[MomentSet], power: float, design: Design) -> list[Array]:
    totals = [np.zeros((_width(moment_set),) * 2) for moment_set in sets]
    for _, blocks in design.moment_blocks(sets, power):
        for total, moments in zip(totals, blocks, strict=True):
            total += row_gram(moments)
    return totals


def _add_lists(parts: list[list[Array]]) -> list[Array]:
    return [np.sum(same, axis=0) for same in zip(*parts, strict=True)]


def _cluster_totals(
    sets: Sequence[MomentSet], power: float, design: Design, grouping: Grouping
) -> tuple[Array, Array]:
    """Return the sums within the clusters, and the Gram matrix of the first set."""
    totals = np.zeros((sum(map(_width, sets)), len(grouping)))
    gram = np.zeros((_width(sets[0]),) * 2)
    for rows, blocks in design.moment_blocks(sets):
        codes = grouping.codes[rows]
        first = next(blocks)
        for total, column in zip(totals, chain(first, chain.from_iterable(blocks)), strict=True):
            np.add.at(total, codes, column)
        if design.weights is not None:
            first *= design.weights[rows] ** (power - 1)
        gram += row_gram(first)
    return totals.T, gram
