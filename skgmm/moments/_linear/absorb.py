"""Fixed effects, swept out without building dummies."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import LinearOperator, cg

from skgmm._numerics.hat import Hat
from skgmm._numerics.layout import Grouping
from skgmm._numerics.limits import check_allocation
from skgmm._numerics.linalg import Array, column_norms


class FixedEffects:
    """Weighted least squares on the dummies of one or more factors."""

    explained: Array  # the variance that the sweep took out of each column of the design

    def __init__(self, factors: list[Grouping], weights: Array | None) -> None:
        self.factors = factors
        self.weights = np.ones(len(factors[0].codes)) if weights is None else weights

    def take(self, index: Array, weights: Array | None) -> FixedEffects:
        """Return the effects of some of the rows."""
        return FixedEffects([Grouping.of(factor.codes[index]) for factor in self.factors], weights)

    def _cross(self, first: Grouping, second: Grouping) -> sparse.csr_array:
        """Return the total weight of the rows at each pair of levels."""
        entries = (self.weights, (first.codes, second.codes))
        return sparse.csr_array(entries, shape=(len(first), len(second)))

    def rank(self, clusters: Sequence[Grouping] = ()) -> tuple[int, int]:
        """Count the free effects, and those of them that are nested in the clusters.

        Exact for two factors. A further factor is compared with the others one at a time, which
        can only overcount.
        """
        nested = [f for f in self.factors if any(f.is_constant(c.codes) for c in clusters)]
        ordered = nested + [f for f in self.factors if not any(f is other for other in nested)]
        counts = []
        for k, factor in enumerate(ordered):
            redundant = 0
            for earlier in ordered[:k]:
                cross = self._cross(earlier, factor)
                graph = sparse.block_array(
                    [[None, cross], [sparse.csr_array(cross.shape[::-1]), None]]
                )
                redundant = max(redundant, csgraph.connected_components(graph, directed=False)[0])
            counts.append(len(factor) - redundant)
        return sum(counts), max(sum(counts[: len(nested)]) - 1, 0)  # the constant always counts

    def sweep(self, columns: Array) -> list[Array]:
        """Replace the rows of ``columns`` by their residuals; return each factor's effects."""
        order = sorted(range(len(self.factors)), key=lambda k: -len(self.factors[k]))
        largest, *others = (self.factors[k] for k in order)
        totals = largest.sums(self.weights)[:, None]
        weighted = (columns * self.weights).T
        effects = [largest.sums(weighted) / totals]
        if others:
            # With D the dummies of the largest factor and E those of the others, D'D is diagonal.
            # So solve it out, and iterate on (E'E - E'D inverse(D'D) D'E) b = E'(I - P_D) y.
            link = sparse.hstack([self._cross(largest, other) for other in others], format="csr")
            inner = sparse.block_array(
                [[self._cross(a, b) for b in others] for a in others], format="csr"
            )
            target = np.vstack([other.sums(weighted) for other in others]) - link.T @ effects[0]
            scale = column_norms(columns.T) * np.sqrt(self.weights.mean())
            rest = _solve(inner, link, totals, target / scale) * scale
            effects = [effects[0] - link @ rest / totals]
            effects += np.split(rest, np.cumsum([len(other) for other in others])[:-1])
        for factor, effect in zip((largest, *others), effects, strict=True):
            for column, values in zip(columns, np.ascontiguousarray(effect.T), strict=True):
                column -= values[factor.codes]
        return [effects[order.index(k)] for k in range(len(order))]

    def hat(self, clusters: Grouping | None) -> Hat:
        """Return the projection on the dummies, less that on the factors nested in the clusters."""
        roots = np.sqrt(self.weights)
        n = len(roots)
        inner = [f for f in self.factors if clusters and f.is_constant(clusters.codes)]
        dummies = None
        if not inner:
            inner = [max(self.factors, key=len)]
            codes = inner[0].codes
            values = roots / np.sqrt(inner[0].sums(self.weights))[codes]
            dummies = sparse.csr_array((values, codes, np.arange(n + 1)))
        others = [f for f in self.factors if not any(f is taken for taken in inner)]
        if not others:
            return Hat(np.zeros((n, 0)), dummies)
        advice = "Absorb fewer factors, or cluster so that their levels are nested in the clusters."
        check_allocation(3.0 * n * sum(map(len, others)), "The absorbed dummies", advice)
        columns = np.vstack([np.arange(len(f))[:, None] == f.codes for f in others]).astype(float)
        columns /= np.sqrt(columns @ self.weights)[:, None]
        FixedEffects(inner, self.weights).sweep(columns)
        columns *= roots
        values, vectors = np.linalg.eigh(columns @ columns.T)
        kept = values > 1e-10
        return Hat(columns.T @ (vectors[:, kept] / np.sqrt(values[kept])), dummies)

    def average(self, k: int, effects: Array) -> Array:
        """Return the mean over the rows of one factor's effects, for each column."""
        return self.factors[k].sums(self.weights) @ effects / self.weights.sum()


def _solve(inner: sparse.csr_array, link: sparse.csr_array, totals: Array, target: Array) -> Array:
    """Solve the Schur complement's equations for all columns at once, by conjugate gradients."""
    scale = 1 / np.sqrt(inner.diagonal())[:, None]

    def multiply(flat: Array) -> Array:
        x = flat.reshape(target.shape) * scale
        return ((inner @ x - link.T @ (link @ x / totals)) * scale).ravel()

    operator = LinearOperator((target.size, target.size), multiply, dtype=float)
    solution, failed = cg(operator, (target * scale).ravel(), rtol=0, atol=1e-13, maxiter=20_000)
    if failed:
        raise ValueError(
            "The fixed effects could not be swept out: their levels are too thinly connected. "
            "Absorb fewer factors, or merge small levels."
        )
    return solution.reshape(target.shape) * scale
