"""What the engine asks of a covariance, and what it gets back."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from skgmm._data.options import listing
from skgmm._data.sample import Labels, Sample, refs
from skgmm._numerics.layout import Layout, RowMap
from skgmm._numerics.linalg import (
    Array,
    NotPositiveDefiniteError,
    involved,
    unit_diagonal,
    whitener_of,
)
from skgmm._problem.problem import Problem
from skgmm._storage import stored

MAX_WAYS = 10
DEPENDENCE = ("independent", "clustered", "serial", "unknown")

# Multiplies a vector by the n x n matrix K that pairs the rows: omega = g'Kg / n.
Pairing = Callable[[Array], Array]


@stored("Omega")
@dataclass(frozen=True)
class Omega:
    """An estimate of the covariance of a problem's working moments.

    Attributes
    ----------
    description : str
        A line for the summary.
    attributes : dict
        What the fitted covariance shows its user, such as ``bandwidth_``.
    why_singular, why_indefinite : str
        A cause and a remedy that are particular to this estimate, should it have no inverse.
    """

    matrix: Array
    description: str
    attributes: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    why_singular: str = ""
    why_indefinite: str = ""

    def whiten(self, matrix: Array, basis: Array, names: list[str], too_few: str) -> Array:
        """Return the whitener of a matrix like this one, or say why there is none.

        ``too_few`` is the result of :func:`too_few_rows`.
        """
        try:
            return whitener_of(matrix)
        except NotPositiveDefiniteError as error:
            if error.direction is None:
                message = "The covariance of the moments is not finite. Rescale the data."
                raise NotPositiveDefiniteError(message) from None
            cause = (error.indefinite and self.why_indefinite) or self.why_singular or too_few
            if not cause:
                sizes = np.linalg.norm(basis * unit_diagonal(matrix)[1][:, None], axis=0)
                culprits = involved(np.linalg.solve(basis, error.direction), sizes)
                cause = (
                    f"the moments {listing([names[k] for k in culprits])} are constant or "
                    "collinear. Duplicate moments cause that, as does a dummy for a single "
                    "observation, cluster or period. Leave one out."
                )
            kind = "indefinite" if error.indefinite else "singular"
            message = f"The covariance of the moments is {kind}: {cause}"
            raise NotPositiveDefiniteError(message, None, error.indefinite) from None


def too_few_rows(problem: Problem) -> str:
    """Return the cause of a singular covariance and its cure, if that is the number of rows."""
    if problem.n > problem.q:
        return ""
    rows = "observations" if problem.layout.sequential else "entities"
    return f"{problem.n:g} {rows} are too few for {problem.q} moments. {problem.fewer_moments}"


class CovarianceDriver(ABC):
    """Estimates the covariance of sqrt(n) times the mean of the moments. It has no state."""

    name: str  # of the public class, for messages
    center: bool
    dependence: str
    constant_variance = False  # the estimate is sigma^2 Z'Z / n
    has_row_terms = False  # the estimate is a sum of terms from independent rows or groups
    by_blocks = False  # the estimate is a sum that blocks or partitions of the rows can share

    @abstractmethod
    def estimate(self, problem: Problem, theta: Array) -> Omega:
        """Return the covariance of the moments at theta."""

    def labels(self, sample: Sample) -> Labels:
        """Return the columns of the training data that say how the rows relate."""
        if "clusters" in sample.tables:
            raise ValueError(
                f"clusters were passed, but {self.name} would ignore them. "
                "Pass covariance=ClusterCovariance()."
            )
        return Labels()

    def dependence_of(self, problem: Problem, theta: Array) -> str:
        """Return how the rows depend on each other: one of ``DEPENDENCE``."""
        return self.dependence

    def units(self, layout: Layout) -> float:
        """Return the number of rows, clusters or periods that the estimate averages over."""
        return min(map(len, layout.clusters), default=layout.n)

    @property
    def reach(self) -> float:
        """The number of periods over which rows are taken to be dependent, if that is known."""
        return 0.0

    @property
    def streams(self) -> bool:
        """Whether an estimate can do with one block of rows at a time."""
        return self.by_blocks

    def lag_noise(self, n: float) -> float:
        """Return the variance that the estimated lags add to the log of a long-run variance."""
        return 0.0

    def holding(self, omega: Omega) -> CovarianceDriver:
        """Return a driver that keeps the data-driven choices of this estimate."""
        return self

    def uncentred(self) -> CovarianceDriver:
        other = copy.copy(self)
        vars(other)["center"] = False
        return other

    def pairing(self, layout: Layout) -> Pairing | None:
        """Return the map v -> Kv, if the estimate from rows g is g'Kg / n for a fixed K."""
        return None

    def independent_rows(self, layout: Layout) -> RowMap | None:
        """Return a map onto rows that GEL may treat as independent, if it has and needs one."""
        if len(layout.clusters) > 1:
            raise ValueError(
                "GEL works on cluster sums, which clusters in several ways do not have. Cluster "
                "one way, or use GMMEstimator."
            )
        if not layout.clusters:
            return None
        grouping = layout.clusters[0]
        return RowMap(
            Layout(len(grouping)),
            lambda rows: grouping.sums(layout.totals(rows)),
            lambda rows: layout.totals(rows[grouping.codes]),
            label="summed by cluster",
        )

    def gel_covariance(self, problem: Problem, theta: Array) -> Array:
        """Return the covariance for GEL's errors and tests, from the independent rows."""
        return problem.gram(theta, center=False)

    def _around_mean(self, layout: Layout, pairing: Pairing) -> Pairing:
        """Wrap the pairing of uncentred rows in this covariance's centring."""
        if not self.center:
            return pairing

        def centred(vector: Array) -> Array:
            result = pairing(vector - layout.average(vector))
            return result - layout.shares * result.sum()

        return centred


def cluster_labels(sample: Sample, by: Any, name: str) -> Labels:
    """Return the labels of the clusters, from the columns ``by`` or from ``fit``."""
    given = sample.columns("clusters")
    if bool(given) == (by is not None):
        raise ValueError(
            f"{name} needs its labels once: either ClusterCovariance(by='column') "
            "or fit(..., clusters=labels)."
        )
    chosen = given or refs("X", sample.X.select(by, "by", index=True))
    if not 1 <= len(chosen) <= MAX_WAYS:
        raise ValueError(
            f"Clusters take from 1 to {MAX_WAYS} columns of labels; got {len(chosen)}. Each way "
            "doubles the work. Pass the labels, not their dummies."
        )
    return Labels(tuple(chosen))


def refuse_frequency_weights(sample: Sample, name: str) -> None:
    if sample.frequency and "sample_weight" in sample.tables:
        raise ValueError(
            f"Frequency weights leave the order of the rows in time undefined, so {name} "
            "cannot take them. Repeat the rows as you mean them, or use sampling weights."
        )


def refuse_entities(layout: Layout, name: str) -> None:
    if not layout.sequential:
        raise ValueError(
            "This model has one row of moments per entity, so there is no time order for "
            f"{name}. Its default covariance allows any dependence within an entity."
        )
