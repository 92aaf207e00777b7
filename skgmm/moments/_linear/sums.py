"""Sums of linear moments over blocks of rows, without ever holding the moment matrix."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from skgmm._numerics.layout import Grouping
from skgmm._numerics.linalg import Array, row_gram
from skgmm._problem.instrumented import products

from .design import Design


class Product(NamedTuple):
    """The instruments from ``first`` on, times one residual: coefficients on a design's columns."""

    instruments: Array
    first: int
    residual: Array


MomentSet = Sequence[Product]


def instruments_on(block: Array, matrices: Sequence[Array]) -> list[Array]:
    """Return each set of instruments on a block, computing shared ones once."""
    found: dict[int, Array] = {}
    for matrix in matrices:
        if id(matrix) not in found:
            # The instruments come first among the columns, so the rest can be skipped.
            used = matrix.nonzero()[0].max(initial=0) + 1
            found[id(matrix)] = matrix[:used].T @ block[:used]
    return [found[id(matrix)] for matrix in matrices]


def moment_blocks(
    sets: Sequence[MomentSet], power: float, design: Design
) -> Iterator[tuple[slice, list[Array]]]:
    """Yield, block by block, the q x rows moments of each set, times the weights to a power."""
    every = [product for moment_set in sets for product in moment_set]
    coefficients = np.array([product.residual for product in every])
    spans = [slice(*ends) for ends in pairwise(accumulate(map(len, sets), initial=0))]
    for rows, block in design.blocks():
        residuals = coefficients @ block
        if design.weights is not None:
            residuals *= design.weights[rows] ** power
        whole = instruments_on(block, [product.instruments for product in every])
        instruments = [z[product.first :] for z, product in zip(whole, every, strict=True)]
        yield rows, [products(instruments[span], residuals[span], None) for span in spans]


def _width(moment_set: MomentSet) -> int:
    return sum(product.instruments.shape[1] - product.first for product in moment_set)


def _grams(sets: Sequence[MomentSet], power: float, design: Design) -> list[Array]:
    totals = [np.zeros((_width(moment_set),) * 2) for moment_set in sets]
    for _, blocks in moment_blocks(sets, power, design):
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
    for rows, blocks in moment_blocks(sets, 1.0, design):
        codes = grouping.codes[rows]
        for total, column in zip(totals, (c for moments in blocks for c in moments), strict=True):
            np.add.at(total, codes, column)
        if design.weights is not None:
            blocks[0] *= design.weights[rows] ** (power - 1)
        gram += row_gram(blocks[0])
    return totals.T, gram


class BlockSums:
    """Gram matrices and cluster sums of moments on one design.

    Reading the data is the main cost. Moments that do not depend on theta, such as those of the
    first stages, can therefore be *queued*: they are summed in the first pass of each kind. A pass
    for cluster sums also takes the Gram matrix, which every fit reports beside them.

    Parameters
    ----------
    frequency : bool
        A frequency weight enters a Gram matrix once, and a sampling weight squared.
    """

    def __init__(self, design: Design, frequency: bool) -> None:
        self.design = design
        self.power = 0.5 if frequency else 1.0
        self._queued: list[MomentSet] = []
        self._results: dict[int, list[Array]] = {}  # of the queued sets, by grouping
        self._dependent = False  # whether the covariance has shown that it needs no Gram matrix
        self._latest_gram: tuple[MomentSet, Array] | None = None  # from a pass for clusters

    def queue(self, moment_set: MomentSet) -> None:
        self._queued.append(moment_set)

    def blocks(self, moment_set: MomentSet) -> Iterator[Array]:
        """Yield the rows of the moments, a block at a time."""
        self._dependent = True
        for _, (block,) in moment_blocks([moment_set], 1.0, self.design):
            yield block.T

    def of(self, moment_set: MomentSet, grouping: Grouping | None = None) -> Array:
        """Return the sum of outer products or, given a grouping, the sums within it."""
        if grouping is None and self._latest_gram and self._latest_gram[0] is moment_set:
            return self._latest_gram[1]
        place = [k for k, queued in enumerate(self._queued) if queued is moment_set]
        known = self._results.get(id(grouping))
        if place:
            if known is None:
                known = self._results[id(grouping)] = self._pass(self._queued, grouping)
            return known[place[0]]
        self._dependent |= grouping is not None
        if known is not None or (grouping is None and self._dependent):
            return self._pass([moment_set], grouping)[0]
        own, *self._results[id(grouping)] = self._pass([moment_set, *self._queued], grouping)
        return own

    def _pass(self, sets: list[MomentSet], grouping: Grouping | None) -> list[Array]:
        if grouping is None:
            return self.design.total(partial(_grams, sets, self.power), _add_lists)
        totals, gram = self.design.total_by(partial(_cluster_totals, sets, self.power), grouping)
        self._latest_gram = (sets[0], gram)
        return np.split(totals, np.cumsum([_width(moment_set) for moment_set in sets])[:-1], axis=1)
