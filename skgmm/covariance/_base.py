"""What every covariance is: a whitening transformer, and a part of an estimator."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from .._core.layout import Layout, RowMap
from .._core.linalg import Array, NotPositiveDefiniteError, involved, unit_diagonal, whitener
from .._core.problem import FixedRows, Problem
from .._core.whittle import slow_variation
from .._input.fitted import forget, record_columns, renamed
from .._input.options import check_flag, listing
from .._input.sample import Ref, Sample, refs
from .._input.table import Table


class MomentCovariance(TransformerMixin, BaseEstimator):
    """The covariance of sqrt(n) times the mean of the rows of a moment matrix.

    A new covariance implements ``_estimate`` and ``_describe``. The other private methods tell
    the estimators what more it can do.
    """

    center: bool
    _constant_variance = False  # the estimate is sigma^2 Z'Z / n
    _has_row_terms = False  # the estimate is a sum of terms from independent rows or groups
    _partitions = False  # the estimate is a sum that partitions of the rows can share
    _scores_slow_variation = True
    _warnings: tuple[str, ...] = ()  # what the latest estimate has to warn of

    def _estimate(self, problem: Problem, theta: Array) -> Array:
        """Return the covariance, and set the attributes that describe it."""
        raise NotImplementedError

    def _describe(self) -> str:
        """Return a line for the summary."""
        raise NotImplementedError

    def _labels(self, sample: Sample) -> dict[str, list[Ref]]:
        """Check the arguments, and return the columns that say how the rows relate."""
        check_flag("center", self.center)
        if "clusters" in sample.tables:
            raise ValueError(
                f"clusters were passed, but {type(self).__name__} would ignore them. "
                "Pass covariance=ClusterCovariance()."
            )
        return {}

    def _held(self) -> MomentCovariance:
        """Return a copy that keeps the data-driven choices of the latest estimate."""
        return self

    def _kernel(self, layout: Layout) -> Callable[[Array], Array] | None:
        """Return v -> Kv, if the estimate from rows g is g'Kg / n for a fixed K."""
        return None

    def _row_map(self, layout: Layout) -> RowMap | None:
        """Return the map onto rows that GEL may treat as independent, if one is needed."""
        return None

    def _gel_covariance(self, problem: Problem, theta: Array) -> Array:
        """Return the covariance for GEL's errors and tests, from the mapped rows."""
        return problem.gram(theta, center=False)

    def _debias(self, problem: Problem, n_params: int) -> tuple[float, float]:
        """Return the small-sample factor and the residual degrees of freedom."""
        df = problem.n - n_params - problem.n_absorbed
        return (problem.n / df if df > 0 else np.nan), df

    def _why_singular(self, q: int, indefinite: bool) -> str:
        """Return a cause and a remedy that are particular to this covariance, if any apply."""
        return ""

    def _around_mean(
        self, layout: Layout, kernel: Callable[[Array], Array]
    ) -> Callable[[Array], Array]:
        """Wrap a kernel for uncentred rows in this covariance's centring."""
        if not self.center:
            return kernel

        def centred(vector: Array) -> Array:
            result = kernel(vector - layout.average(vector))
            return result - layout.shares * result.sum()

        return centred

    def _whitener(self, omega: Array, basis: Array, names: list[str], n: float) -> Array:
        """Invert an estimate, or say why that is impossible and what to do."""
        try:
            return whitener(omega)
        except NotPositiveDefiniteError as error:
            if error.direction is None:
                message = "The covariance of the moments is not finite. Rescale the data."
                raise NotPositiveDefiniteError(message) from None
            cause = self._why_singular(len(omega), error.indefinite)
            if not cause and n <= len(omega):
                cause = (
                    f"{n:g} observations are too few for {len(omega)} moments. Use fewer moments."
                )
            if not cause:
                scale = np.linalg.norm(basis * unit_diagonal(omega)[1][:, None], axis=0)
                culprits = involved(np.linalg.solve(basis, error.direction), scale)
                cause = (
                    f"the moments {listing([names[k] for k in culprits])} are constant or "
                    "collinear. Duplicate moments cause that, as does a dummy for a single "
                    "observation or cluster. Leave one out."
                )
            kind = "indefinite" if error.indefinite else "singular"
            message = f"The covariance of the moments is {kind}: {cause}"
            raise NotPositiveDefiniteError(message, None, error.indefinite) from None

    def _store(self, problem: Problem, theta: Array, omega: Array, iid: Array) -> None:
        """Become fitted to a problem's moments, as the user wrote them."""
        basis = problem.basis
        self.covariance_ = basis.T @ omega @ basis
        self.location_ = problem.mean(theta) @ basis * self.center
        self.n_features_in_ = problem.q
        self._working = (omega, basis, problem.moment_names, problem.n)
        self._iid = iid

    def _fit(self, X: Any, clusters: Any = None) -> Self:
        forget(self)
        sample = Sample.read(Table(X, "X"), {"clusters": clusters})
        sample = replace(sample, labels=self._labels(sample))
        names = [name for name in sample.X.names if name not in sample.reserved]
        sample = sample.complete(refs("X", names))
        if len(sample) < 2:
            raise ValueError("A covariance takes at least two rows; got 1 sample.")
        problem, theta = FixedRows(sample.X.matrix(names), sample.layout(), names), np.zeros(0)
        try:
            omega = self._estimate(problem, theta)
            for message in self._warnings:
                warnings.warn(message, stacklevel=3)
        except BaseException:
            forget(self)
            raise
        self._store(problem, theta, omega, problem.gram(theta, center=True))
        record_columns(self, sample.X)
        return self

    def fit(self, X: Any, y: Any = None) -> Self:
        """Estimate the covariance.

        Parameters
        ----------
        X : array-like of shape (n, q)
            One row per observation and one column per moment.
        y : None
            Ignored.

        Returns
        -------
        self
        """
        return self._fit(X)

    @property
    def precision_(self) -> Array:
        """The inverse of ``covariance_``; a ValueError names the cause if there is none."""
        check_is_fitted(self)
        root = self._whitener(*self._working) @ np.linalg.inv(self._working[1]).T
        return root.T @ root

    def _symmetric_root(self) -> Array:
        """Return the whitening matrix whose output stays closest to the columns that go in."""
        root = self._whitener(*self._working) @ np.linalg.inv(self._working[1]).T
        left, _, right = np.linalg.svd(root * np.sqrt(np.diag(self.covariance_)))
        return root.T @ left @ right

    def _read(self, X: Any) -> tuple[Sample, Array]:
        check_is_fitted(self)
        table, names = Table(X, "X"), self._working[2]
        if hasattr(self, "_schema"):
            table = table.conform(self._schema, type(self).__name__)
        elif len(table.names) == len(names):  # fitted inside an estimator, so X is its moments
            names = table.names
        else:
            raise ValueError(f"X has {len(table.names)} columns for {len(names)} moments.")
        sample = Sample({"X": table}).complete(refs("X", names))
        return sample, table.matrix(names)

    def transform(self, X: Any) -> Array:
        """Whiten, so that the same estimator with the same bandwidth gives the identity.

        Parameters
        ----------
        X : array-like of shape (n, q)

        Returns
        -------
        ndarray of shape (n, q)
        """
        return (self._read(X)[1] - self.location_) @ self._symmetric_root()

    def inverse_transform(self, X: Any) -> Array:
        """Undo :meth:`transform`.

        Parameters
        ----------
        X : array-like of shape (n, q)

        Returns
        -------
        ndarray of shape (n, q)
        """
        check_is_fitted(self)
        table = Table(X, "X")
        return (
            np.linalg.solve(self._symmetric_root().T, table.matrix(table.names).T).T
            + self.location_
        )

    def score(self, X: Any, y: Any = None) -> float:
        """Return how much better than independence the covariance describes slow variation.

        This is Whittle's log likelihood of the lowest frequencies of held-out rows, less the same
        under the covariance of independent rows. Higher is better.

        Parameters
        ----------
        X : array-like of shape (n, q)
        y : None
            Ignored.

        Returns
        -------
        float
        """
        sample, rows = self._read(X)
        if not self._scores_slow_variation:
            return 0.0
        layout = replace(sample, labels=self._labels(sample)).layout()
        omega, basis, names, n = self._working
        roots = [self._whitener(matrix, basis, names, n) for matrix in (omega, self._iid)]
        return slow_variation(np.linalg.solve(basis.T, rows.T).T, layout, *roots)

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Return the names of the moments.

        Parameters
        ----------
        input_features : array-like of str, optional

        Returns
        -------
        ndarray of str
        """
        check_is_fitted(self)
        names = self._working[2]
        return np.array(renamed(self, names, input_features), dtype=object)
