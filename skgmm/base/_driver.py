"""The only caller of a covariance's methods. It prepares their input and checks their output."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.base import BaseEstimator

from skgmm._data.options import check_choice, check_flag
from skgmm._data.sample import Labels, Sample
from skgmm._numerics.layout import Grouping, Layout, effective_clusters
from skgmm._numerics.limits import check_allocation
from skgmm._numerics.linalg import Array, cholesky, unit_diagonal, without_constants
from skgmm._problem.problem import NO_PARAMETERS, FixedRows, Problem, homoskedastic_covariance
from skgmm._storage import stored

from ._labels import read_labels
from ._omega import Omega, fewer_moments
from ._overrides import Watch, defining_class, is_overridden, takes_info
from ._plain_rows import plain_rows, require_plain_rows
from ._row_info import RowInfo

if TYPE_CHECKING:
    from ._covariance import MomentCovariance

# The cap on the share of the variance that centring removes. With one cluster, or an infinite
# bandwidth, the share would be 1, and the correction would divide by zero.
_MAX_LOST_SHARE = 0.9
DEPENDENCE = ("independent", "clustered", "serial", "spatial", "unknown")
# Multiplies a vector by the n x n kernel matrix K in Omega = g'Kg / n.
Pairing = Callable[[Array], Array]


@stored("CovarianceDriver")
@dataclass(frozen=True)
class CovarianceDriver:
    """Applies a ``MomentCovariance`` to the moments of a problem.

    Attributes
    ----------
    covariance : MomentCovariance
        A private copy, which is never changed.
    calibrated : bool
        Whether tests use small-sample distributions. Each estimate is then also corrected for the
        downward bias from centring.
    df_only : bool
        Whether ``calibrated`` is True only because the covariance states its degrees of freedom,
        and not because the user asked. Tests then use those degrees of freedom, as published for
        that covariance, without the other small-sample corrections.
    is_tuned : bool
        Whether ``covariance`` has made its data-driven choices, such as a bandwidth. They then stay
        fixed.
    """

    covariance: MomentCovariance
    name: str
    center: bool
    dependence: str
    calibrated: bool = False
    df_only: bool = False
    is_tuned: bool = False

    @classmethod
    def of(cls, covariance: MomentCovariance, calibrated: bool = False) -> CovarianceDriver:
        center = check_flag("center", covariance.center)
        dependence = check_choice("dependence", covariance.dependence, DEPENDENCE)
        kind = type(covariance)
        states_df = is_overridden(kind.degrees_of_freedom)
        df_only = states_df and not kind.large_sample_tests and not calibrated
        df_only = df_only and takes_info(kind.degrees_of_freedom, 0)
        return cls(covariance, kind.__name__, center, dependence, calibrated or df_only, df_only)

    # Methods are looked up on the class, because a subclass may store an argument of the same name
    # on the instance.

    @property
    def _class(self) -> Any:
        return type(self.covariance)

    def _defines(self, name: str) -> bool:
        """Tell whether the covariance has an optional member, such as ``kernel_product``.

        Such members describe ``estimate``. One that is inherited does not count if the subclass
        overrides ``estimate``, since it describes the parent's estimate.
        """
        kind = self._class
        return getattr(kind, name, None) not in (None, False) and issubclass(
            defining_class(kind, name), defining_class(kind, "estimate")
        )

    @property
    def _takes_info(self) -> bool:
        return takes_info(self._class.estimate, 1)

    @property
    def _tunes(self) -> bool:
        return is_overridden(self._class.tune) and takes_info(self._class.tune, 1)

    @property
    def is_foreign(self) -> bool:
        """Whether the covariance is an object of another library, which centres rows itself."""
        return hasattr(self.covariance, "foreign_estimator")

    @property
    def constant_variance(self) -> bool:
        """Whether the estimate is sigma^2 Z'Z / n."""
        return self._defines("constant_variance")

    @property
    def has_shortcut(self) -> bool:
        """Whether the estimate may come from sums over blocks of rows."""
        return self._defines("_from_sums")

    @property
    def by_blocks(self) -> bool:
        """Whether the estimate follows from sums over blocks of rows, taken in any order."""
        return self.has_shortcut and self.dependence in ("independent", "clustered")

    @property
    def has_row_terms(self) -> bool:
        """Whether the estimate is the plain sum of squares of independent rows or clusters."""
        return self.by_blocks and not self.constant_variance

    def can_leave_out(self, n_ways: int, has_counts: bool) -> bool:
        """Tell whether one independent row or cluster at a time can be left out.

        ``n_ways`` counts the ways of clustering. Frequency weights hide the single observations.
        """
        if self.dependence == "independent":
            return not has_counts
        return self.by_blocks and n_ways <= 1

    def labels(self, sample: Sample) -> Labels:
        """Return the columns of the training data that say how the rows relate."""
        named = self._class.columns(self.covariance)
        labels = read_labels(sample, named, self.dependence, self.name)
        if not self._takes_info:
            require_plain_rows(self.covariance, labels, self.name)
        return labels

    def info(self, layout: Layout, names: Sequence[str] = ()) -> RowInfo:
        return RowInfo(self._with_clusters(layout), names, self.calibrated and not self.df_only)

    def _with_clusters(self, layout: Layout) -> Layout:
        """Make each row its own cluster where the rows are sums over clusters already."""
        if self.dependence != "clustered" or layout.clusters:
            return layout
        return replace(layout, clusters=(Grouping.of(np.arange(layout.n_rows)),))

    def estimate(self, problem: Problem, theta: Array) -> Omega:
        """Return the covariance of sqrt(n) times the mean of the working moments at theta."""
        layout = problem.layout
        if self.dependence in ("serial", "spatial") and not layout.sequential:
            raise ValueError(
                "This model has one row of moments per entity, so there is no time order or "
                f"place for {self.name}. Its default covariance allows any dependence within an "
                "entity."
            )
        info = self.info(layout, problem.moment_names)
        tuned = copy.copy(self.covariance)
        matrix = None
        if self.has_shortcut and info._layout is layout:
            matrix = self._class._from_sums(tuned, problem, theta, self.center, info)
        if matrix is None:
            matrix, tuned, info = self._from_rows(problem, theta)
        if self.calibrated:
            matrix = matrix / (1 - self.lost_share(layout, tuned))
        return Omega(
            matrix,
            self._class.describe(tuned, info) if self._takes_info else self.name,
            (*layout.time_warnings, *dict.fromkeys(info._warnings)),
            self._why_singular(problem, info),
            info._if_indefinite,
            self.dependence,
            tuned,
        )

    def _why_singular(self, problem: Problem, info: RowInfo) -> str:
        """Return what would explain a singular estimate: too few rows, or the covariance's word."""
        layout = problem.layout
        one_series = self.dependence == "serial" and layout.timeline.shape[0] == 1
        if one_series and layout.timeline.n_observed <= problem.q:
            rows = f"{layout.timeline.n_observed} periods"
        elif problem.n <= problem.q and not info._if_singular:
            rows = f"{problem.n:g} {'observations' if layout.sequential else 'entities'}"
        else:
            return info._if_singular
        return f"{rows} are too few for {problem.q} moments. {fewer_moments(problem)}"

    def lost_share(self, layout: Layout, tuned: MomentCovariance | None = None) -> float:
        """Return the share of the variance that the estimate loses because the rows are centred.

        For an estimate g'Kg / n the share is 1'K1 / n^2. That is the uncentred estimate for a
        column of ones, divided by n.
        """
        if self.constant_variance or self.dependence == "independent":
            return 1 / (layout.n_residuals if self.constant_variance else layout.n)
        if self.by_blocks:
            squares = sum(sign * way.sizes @ way.sizes for sign, way in layout.signed_clusters)
            return min(squares / layout.n**2, _MAX_LOST_SHARE) if layout.clusters else 1 / layout.n
        covariance = tuned or self.covariance
        if layout.cache.get("lost share", [None])[0] is not covariance:
            ones = FixedRows(np.ones((layout.n_rows, 1)), layout)
            share = self.probe(covariance).estimate(ones, NO_PARAMETERS).matrix[0, 0] / layout.n
            layout.cache["lost share"] = (covariance, float(np.clip(share, 0, _MAX_LOST_SHARE)))
        return layout.cache["lost share"][1]

    def probe(self, tuned: MomentCovariance | None = None) -> CovarianceDriver:
        """Return a driver that computes plain g'Kg / n: no centring, tuning or bias correction."""
        plain = replace(self, covariance=tuned or self.covariance, calibrated=False, is_tuned=True)
        return plain.centred(False)

    def rows(self, problem: Problem, theta: Array) -> tuple[Array, Layout]:
        """Return the rows to pass to ``estimate``, and their layout.

        The rows are the working moments, centred if ``center`` is True. Any frequency weights are
        already applied, so ``estimate`` can ignore them.
        """
        layout = self._with_clusters(problem.layout)
        rows = problem.moments(theta) - problem.mean(theta) * self.center
        if layout.counts is None:
            return rows, layout
        if self.dependence == "unknown":
            raise ValueError(f"{self.name} cannot take frequency weights. Repeat the rows instead.")
        if self.dependence == "independent":
            check_allocation(layout.n * problem.q, "The repeated rows", "Use RobustCovariance.")
            copies = np.repeat(np.arange(len(rows)), layout.counts.astype(int))
            return rows[copies], replace(layout.take(copies), counts=None)
        # The copies of a row share a cluster or a location, so only their sum matters. Rescale,
        # because ``estimate`` divides by len(rows) where it should divide by n.
        return layout.totals(rows) * np.sqrt(len(rows) / layout.n), layout

    def _rows_and_info(self, problem: Problem, theta: Array) -> tuple[Array, RowInfo]:
        """Return the working moments as in :meth:`rows`, and the ``info`` for ``estimate``."""
        rows, layout = self.rows(problem, theta)
        basis = problem.basis

        def homoskedastic(center: bool) -> Array:
            return basis.T @ homoskedastic_covariance(problem, theta, center) @ basis

        user_calibrated = self.calibrated and not self.df_only
        return rows, RowInfo(layout, problem.moment_names, user_calibrated, homoskedastic)

    def _from_rows(self, problem: Problem, theta: Array) -> tuple[Array, MomentCovariance, RowInfo]:
        """Call ``tune`` and ``estimate``. Return the matrix, the tuned covariance and the info."""
        rows, info = self._rows_and_info(problem, theta)
        basis = problem.basis
        tuned = self.covariance
        if not self.is_tuned and self._tunes:
            tuned = self._tuned_on(rows @ basis, info)
        if self._defines("kernel_product"):
            # g'Kg / n is equivariant to linear maps of the moments, so the well-conditioned working
            # moments can go in directly.
            matrix = self._checked_estimate(tuned, rows, info)
            return without_constants(matrix, problem.mean(theta)), tuned, info
        return self._estimate_on_user_moments(tuned, rows, basis, info), tuned, info

    def _tuned_on(self, rows: Array, info: RowInfo) -> MomentCovariance:
        """Return a copy of the covariance that has made its choices from these rows."""
        if self._takes_info or defining_class(self._class, "tune") is not self._built_in_parent:
            tuned = copy.copy(self.covariance)
            self._class.tune(tuned, rows, info)
            return tuned
        # An estimate(rows) may transform the rows before it passes them to its built-in parent. The
        # choices are then those that the parent makes from the rows that it gets.
        choices = self._watch_estimate(rows, info)[1].tuned
        return choices[0] if len(choices) == 1 else self.covariance

    @property
    def _built_in_parent(self) -> type:
        """The built-in class that has a shortcut, among the covariance's; ``object`` if none."""
        return defining_class(self._class, "_from_sums")

    def _watch_estimate(self, rows: Array, info: RowInfo) -> tuple[Array, Watch]:
        """Call the covariance's ``estimate``. Return the result, and its parent's reports."""
        watched = copy.copy(self.covariance)
        watched._watch = watch = Watch(info.calibrated)
        return self._checked_estimate(watched, rows, info), watch

    def _checked_estimate(self, covariance: BaseEstimator, rows: Array, info: RowInfo) -> Array:
        """Call the covariance's ``estimate``, and check that the result is symmetric and q x q."""
        if self._takes_info:
            matrix = np.asarray(covariance.estimate(rows, info))
        else:
            matrix = np.asarray(covariance.estimate(plain_rows(rows, info, self.dependence)))
        q = rows.shape[1]
        correlation = unit_diagonal(matrix.astype(float))[0] if matrix.shape == (q, q) else None
        if correlation is None or (np.abs(correlation - correlation.T) > 1e-5).any():
            fault = f"shape {matrix.shape}" if correlation is None else "one that is not symmetric"
            raise ValueError(
                f"{self.name} must give a symmetric q x q matrix as its covariance_, here "
                f"{q} x {q}; got {fault}."
            )
        return matrix.astype(float, copy=False)

    def _estimate_on_user_moments(
        self, covariance: BaseEstimator, rows: Array, basis: Array, info: RowInfo
    ) -> Array:
        """Estimate from the moments as the user wrote them, and map to the working moments."""
        # The user's moments are g B, so their covariance is B' omega B.
        user_omega = self._checked_estimate(covariance, rows @ basis, info)
        if _nearly_singular(basis.T @ basis, 1e-8):
            # Mapping back through an ill-conditioned B would lose many digits. Most estimators are
            # equivariant to linear maps of the moments, so try the working moments directly, and
            # accept that result if it agrees.
            working_omega = self._checked_estimate(covariance, rows.copy(), info)
            if _nearly_equal(basis.T @ working_omega @ basis, user_omega, 1e-12):
                return working_omega
            if _nearly_singular(user_omega, 1e-11):
                info.warn(
                    f"The moments are so nearly collinear that the estimate of {self.name} has "
                    "few correct digits. Centre the columns that lie far from zero, such as years."
                )
        return np.linalg.solve(basis.T, np.linalg.solve(basis.T, user_omega).T)

    def tuned_as(self, omega: Omega) -> CovarianceDriver:
        """Return a driver that keeps the data-driven choices of this estimate."""
        if self.is_tuned or self.by_blocks or omega.tuned is self.covariance:
            return self
        return replace(self, covariance=omega.tuned, is_tuned=True)

    def centred(self, center: bool = True) -> CovarianceDriver:
        if center == self.center or self.is_foreign:
            return self
        covariance = copy.copy(self.covariance)
        covariance.center = center
        return replace(self, covariance=covariance, center=center)

    def as_parent(self, problem: Problem, theta: Array) -> CovarianceDriver:
        """Return the driver of the built-in parent, if ``estimate`` only passes its result on.

        GEL never calls ``estimate``, so it can smooth or sum the rows only as the parent does. Any
        other override goes into GEL's standard errors instead.
        """
        if self.has_shortcut or self._built_in_parent is object:
            return self
        rows, info = self._rows_and_info(problem, theta)
        matrix, watch = self._watch_estimate(rows @ problem.basis, info)
        if not any(matrix is result for result in watch.results):
            return self
        covariance = copy.copy(self.covariance)
        covariance.__class__ = self._built_in_parent
        parent = replace(self, covariance=covariance)
        # The override may still have changed the rows, or written into the result.
        own, parents = (driver.estimate(problem, theta).matrix for driver in (self, parent))
        return parent if _nearly_equal(parents, own) else self

    def dependence_of(self, problem: Problem, theta: Array) -> tuple[str, str]:
        """Return how the rows depend on each other, and a caution if that is only inferred.

        An estimator from another library may not declare its ``dependence``. If shuffling the rows
        leaves its estimate unchanged, it treats them as independent.
        """
        if self.dependence != "unknown" or not self.is_foreign:
            return self.dependence, ""
        rows = self.rows(problem, theta)[0] @ problem.basis
        info = self.info(problem.layout)
        shuffled = np.random.default_rng(0).permutation(rows)
        estimates = [
            self._checked_estimate(self.covariance, ordering, info) for ordering in (shuffled, rows)
        ]
        if not _nearly_equal(estimates[0], estimates[1]):
            return "unknown", ""
        return "independent", (
            f"{self.name} does not say how the rows depend on each other. They are taken as "
            "independent, since its estimate ignores their order. If that is right, give its class "
            "the attribute dependence = 'independent'."
        )

    def units(self, layout: Layout) -> float:
        """Return the number of rows, clusters or periods that ``debiased=True`` counts."""
        if self.constant_variance:
            return layout.n_residuals
        if self.dependence == "serial":
            # Driscoll and Kraay sum the rows of each period, so periods are their observations.
            return layout.timeline.n_observed
        return min(map(len, layout.clusters), default=layout.n)

    def degrees_of_freedom(self, layout: Layout, names: Sequence[str]) -> float | None:
        """Return the degrees of freedom of the estimate, or None if they are not known."""
        info = self.info(layout, names)
        method = self._class.degrees_of_freedom
        df = method(self.covariance, info) if takes_info(method, 0) else None
        if df is None and self.dependence == "independent":
            return layout.n - 1.0
        if df is None and self.dependence == "clustered":
            return min(map(effective_clusters, info.cluster_sizes))
        if df is None:
            return None
        if not isinstance(df, Real) or not float(df) > 0:
            raise ValueError(
                f"{self.name}.degrees_of_freedom must return a positive number; got {df!r}."
            )
        return float(df)

    def block_length(self, layout: Layout) -> float:
        return self._class.block_length(self.covariance, self.info(layout))

    @property
    def smooths(self) -> bool:
        return self._defines("smoothing_window")

    def smoothing_window(self, layout: Layout) -> Array | None:
        if not self.smooths:
            return None
        return self._class.smoothing_window(self.covariance, self.info(layout))

    def pairing(self, layout: Layout) -> Pairing | None:
        """Return the map v -> Kv, if the estimate from rows g is g'Kg / n for a fixed K."""
        if not self._defines("kernel_product"):
            return None
        info = self.info(layout)
        # kernel_product returns None where the covariance's settings give it no fixed K.
        if self._class.kernel_product(self.covariance, np.zeros((layout.n_rows, 1)), info) is None:
            return None
        factor = 1 / (1 - self.lost_share(layout)) if self.calibrated else 1.0

        def multiply(vector: Array) -> Array:
            if self.center:
                vector = vector - layout.average(vector)
            if self.dependence != "independent":  # copies of a row are paired with each other
                vector = layout.totals(vector)
            product = self._class.kernel_product(self.covariance, vector[:, None], info)[:, 0]
            product = layout.totals(product) * factor
            return product - layout.shares * product.sum() if self.center else product

        return multiply


def _nearly_equal(first: Array, second: Array, tol: float = 1e-8) -> bool:
    """Tell whether two covariances agree to ``tol``, in the second's standard deviations."""
    scale = unit_diagonal(second)[1]
    return bool((np.abs(first - second) <= tol * np.outer(scale, scale)).all())


def _nearly_singular(matrix: Array, ratio: float) -> bool:
    return bool(np.isfinite(matrix).all()) and cholesky(unit_diagonal(matrix)[0], ratio) is None
