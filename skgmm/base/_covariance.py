"""The class to inherit from, for a covariance of your own."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import TransformerMixin, clone
from sklearn.utils.validation import check_is_fitted

from skgmm._data.fitted import TableEstimator
from skgmm._data.sample import Labels, Sample, refs
from skgmm._data.table import Table
from skgmm._numerics.limits import check_square
from skgmm._numerics.linalg import Array
from skgmm._problem.problem import NO_PARAMETERS, FixedRows, Problem
from skgmm._problem.whittle import log_density, slow_coefficients
from skgmm._storage import stored
from skgmm._typing import TableLike
from skgmm.exceptions import CovarianceWarning

from ._driver import CovarianceDriver
from ._omega import Omega
from ._overrides import Watch, default_method
from ._row_info import RowInfo


@stored("Whitening")
@dataclass(frozen=True)
class Whitening:
    """The state of a fitted covariance: the estimate, and what is needed to whiten with it.

    ``iid`` is the centred covariance under independent rows.
    """

    omega: Omega
    iid: Array
    basis: Array
    names: list[str]
    labels: Labels

    def whitener(self, matrix: Array) -> Array:
        return self.omega.whiten(matrix, self.basis, self.names, lambda: self.iid)

    @property
    def user_whitener(self) -> Array:
        """The whitener of the moments as the user wrote them."""
        return self.whitener(self.omega.matrix) @ np.linalg.inv(self.basis).T


class MomentCovariance(TransformerMixin, TableEstimator, ABC):
    """The covariance of sqrt(n) times the mean of the rows of a moment matrix.

    A subclass stores its arguments in ``__init__``, defines :meth:`estimate`, and declares its
    ``dependence``. It is then a ``covariance=`` for every estimator, and a whitening transformer.
    :func:`skgmm.testing.check_covariance` tests it. The built-in covariances are such subclasses.

    A subclass may also override :meth:`columns`, :meth:`degrees_of_freedom`, :meth:`tune`,
    :meth:`describe` and :meth:`block_length`, and define two more methods:

    ``kernel_product(rows, info)``
        For an estimate of the form g'Kg / n, where the n x n matrix K does not depend on the
        moments g: return ``K @ rows``. The continuously updated estimator then has exact
        derivatives, and ``estimate`` is given well-conditioned combinations of the moments.
    ``smoothing_window(info)``
        For a series: return the weights of the moving average with which GEL smooths the moments.
        Without this method, GEL warns that it has no likelihood ratio tests.

    A subclass that overrides ``estimate`` does not inherit these two methods, since they describe
    the parent's estimate.

    Attributes
    ----------
    dependence : {"independent", "clustered", "serial", "spatial", "unknown"}
        How the rows depend on each other, which decides how GEL, the bootstrap and the score
        proceed. Under "unknown", the default, those three refuse to guess.
    center : bool
        Whether the mean is subtracted from the rows first; by default it is.
    large_sample_tests : bool
        False by default, so that tests use :meth:`degrees_of_freedom` if the subclass defines it.
        If True, tests use it only under ``calibrated=True``, and otherwise match other software.
    covariance_, precision_ : ndarray of shape (q, q)
        After ``fit``: the estimate and its inverse.
    location_ : ndarray of shape (q,)
        After ``fit``: the mean, or zeros if ``center`` is False.

    Examples
    --------
    >>> import numpy as np
    >>> from skgmm.base import MomentCovariance
    >>> class Diagonal(MomentCovariance):
    ...     dependence = "independent"
    ...     def estimate(self, rows, info):
    ...         return np.diag(np.mean(rows**2, axis=0))
    >>> Diagonal().fit([[1.0, 0.0], [3.0, 4.0]]).covariance_
    array([[1., 0.],
           [0., 4.]])
    """

    dependence: ClassVar[str] = "unknown"
    center: bool = True
    large_sample_tests: ClassVar[bool] = False
    _record: Whitening
    _for_more_persistence: ClassVar[str] = "A longer bandwidth"  # the subject of advice
    _watch: Watch | None = None  # set while an override of a built-in ``estimate`` runs

    @abstractmethod
    def estimate(self, rows: Array, info: RowInfo) -> Array:
        """Return the covariance of sqrt(n) times the mean of n rows.

        The method may also be written as ``estimate(rows)``. It then gets one row for each cluster
        under "clustered" dependence, and under "serial" one for each period, with zeros in gaps.

        Parameters
        ----------
        rows : ndarray of shape (n, q)
            The moments, already weighted and centred.
        info : RowInfo
            The clusters, periods and named columns of the same rows.

        Returns
        -------
        ndarray of shape (q, q)
        """

    def columns(self) -> Mapping[str, Any]:
        """Name the columns of X that say how the rows relate.

        These columns are dropped, split and resampled with the rows, and a model does not take
        them for controls. The roles "clusters", "time" and "entity" become ``info.clusters``,
        ``info.periods`` and ``info.entities``. Any other role must hold numbers, and becomes a
        matrix in ``info.columns``. Under "spatial" dependence, the score takes those numbers as
        the coordinates.

        Returns
        -------
        dict
            From each role to a column, a list of columns, or None. By default it is empty.
        """
        return {}

    @default_method
    def degrees_of_freedom(self, info: RowInfo) -> float | None:
        """Return the number of independent terms that the estimate in effect averages.

        Tests treat the estimate as a Wishart matrix with these degrees of freedom. For an
        estimate g'Kg / n, they are tr(K)^2 / tr(K^2), where K includes the centring.

        Parameters
        ----------
        info : RowInfo
            The rows of the fit.

        Returns
        -------
        float or None
            None, the default, means unknown. For independent rows or clusters, the degrees of
            freedom then follow from the number of rows or the sizes of the clusters. Under other
            dependence, the summary says that the tests assume a large sample, and
            ``calibrated=True`` is refused.
        """
        return None

    @default_method
    def tune(self, rows: Array, info: RowInfo) -> None:
        """Make any choice that depends on the data, such as a bandwidth, and keep it on self.

        This runs on a copy, before ``estimate``. Where the covariance must be a smooth function of
        the parameters, as in a confidence set, it runs only once. The fitted covariance shows the
        attributes that end in an underscore. By default there is nothing to choose.

        Parameters
        ----------
        rows : ndarray of shape (n, q)
            The moments, already weighted and centred.
        info : RowInfo
            The clusters, periods and named columns of the same rows.
        """

    def describe(self, info: RowInfo) -> str:
        """Return the line of the summary that names the covariance; by default, its class.

        Parameters
        ----------
        info : RowInfo
            The rows of the fit.

        Returns
        -------
        str
        """
        return type(self).__name__

    def block_length(self, info: RowInfo) -> float:
        """Return the fewest periods that a block of the bootstrap may have.

        Blocks are never shorter than the cube root of the number of periods, so the default of 1
        leaves that rule alone. The result of the bootstrap states the length.

        Parameters
        ----------
        info : RowInfo
            The rows of the fit.

        Returns
        -------
        float
        """
        return 1.0

    def _report(self, estimate: Array, tuned: MomentCovariance | None = None) -> Array:
        """Return the result of a built-in ``estimate``, after noting it in any ``Watch``."""
        if self._watch is not None:
            self._watch.results.append(estimate)
            if tuned is not None:
                del tuned._watch
                self._watch.tuned.append(tuned)
        return estimate

    def _set_fitted_attributes(
        self, problem: Problem, theta: Array, omega: Omega, labels: Labels
    ) -> Whitening:
        """Set the fitted attributes, for the moments as the user wrote them. Return the state."""
        basis = problem.basis
        self.covariance_ = basis.T @ omega.matrix @ basis
        self.location_ = problem.mean(theta) @ basis * self.center
        for name, value in vars(omega.tuned).items():
            if name.endswith("_"):
                setattr(self, name, value)
        omega = replace(omega, tuned=None)
        iid = problem.gram(theta, center=True)
        return Whitening(omega, iid, basis, problem.moment_names, labels)

    def _fit(self, X: TableLike, clusters: TableLike | None) -> Self:
        self._forget()
        driver = CovarianceDriver.of(clone(self))
        sample = Sample.read(Table(X, "X"), {"clusters": clusters})
        sample = replace(sample, labels=driver.labels(sample))
        reserved = sample.reserved
        names = [name for name in sample.X.names if name not in reserved]
        check_square(len(names), "The number of moments", "Use fewer.")
        sample = sample.complete(refs("X", names))
        if len(sample) < 2:
            raise ValueError("A covariance takes at least two rows; got 1 sample.")
        problem = FixedRows(sample.X.matrix(names), sample.layout(), names)
        omega = driver.estimate(problem, NO_PARAMETERS)
        for message in omega.warnings:
            warnings.warn(message, CovarianceWarning, stacklevel=3)
        record = self._set_fitted_attributes(problem, NO_PARAMETERS, omega, sample.labels)
        self._remember(record, sample.X.schema, sample.X.feature_names)
        return self

    def fit(self, X: TableLike, y: TableLike | None = None) -> Self:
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
        # Without cluster labels, each row is its own cluster.
        unlabelled = self.dependence == "clustered" and not type(self).columns(self).get("clusters")
        return self._fit(X, np.arange(len(X)) if unlabelled else None)

    @property
    def precision_(self) -> Array:
        """The inverse of ``covariance_``; a ValueError names the cause if there is none."""
        check_is_fitted(self)
        whitener = self._record.user_whitener
        return whitener.T @ whitener

    def _symmetric_whitener(self) -> Array:
        """Return the whitening matrix whose output columns are most correlated with the input's."""
        whitener = self._record.user_whitener
        # Any rotation of a whitening matrix also whitens. Remove the rotation, which is the
        # orthogonal factor of the polar decomposition. This is ZCA whitening of the correlations.
        left, _, right = np.linalg.svd(whitener * np.sqrt(np.diag(self.covariance_)))
        return whitener.T @ left @ right

    def _read(self, X: TableLike) -> tuple[Table, Array]:
        check_is_fitted(self)
        table = Table(X, "X")
        if not self._schema.named and set(self._record.names) == set(table.names):
            table = table.ordered(self._record.names)  # the moments of an estimator, by name
        table = table.conform(self._schema, type(self).__name__)
        Sample({"X": table}).complete(refs("X", self._record.names))
        return table, table.matrix(self._record.names)

    def transform(self, X: TableLike) -> Array:
        """Whiten, so that the same estimator with the same bandwidth gives the identity.

        Parameters
        ----------
        X : array-like of shape (n, q)
            Rows of the same moments as in ``fit``.

        Returns
        -------
        ndarray of shape (n, q)
        """
        return (self._read(X)[1] - self.location_) @ self._symmetric_whitener()

    def inverse_transform(self, X: TableLike) -> Array:
        """Undo :meth:`transform`.

        Parameters
        ----------
        X : array-like of shape (n, q)
            Whitened rows.

        Returns
        -------
        ndarray of shape (n, q)
        """
        check_is_fitted(self)
        table = _by_name_if_possible(Table(X, "X"), self._record.names)
        rows = table.matrix(table.names)
        return np.linalg.solve(self._symmetric_whitener().T, rows.T).T + self.location_

    def score(self, X: TableLike, y: TableLike | None = None) -> float:
        """Return how much better than independence the covariance describes slow variation.

        The score is Whittle's log likelihood of the lowest frequencies of held-out rows, less
        their log likelihood under the covariance of independent rows. Higher is better. A
        clustered covariance scores 0.

        Parameters
        ----------
        X : array-like of shape (n, q)
            Held-out rows of the same moments.
        y : None
            Ignored.

        Returns
        -------
        float
        """
        table, rows = self._read(X)
        record = self._record
        if record.labels.clusters:
            return 0.0
        if record.labels.numeric:
            raise ValueError(
                f"{type(self).__name__} has no score of its own. Search over an estimator that "
                "has it as its covariance."
            )
        layout = Sample({"X": table}, record.labels).complete([]).layout()
        slow = slow_coefficients(np.linalg.solve(record.basis.T, rows.T).T, layout)
        log_likelihood = log_density(slow, record.whitener(record.omega.matrix))
        iid_log_likelihood = log_density(slow, record.whitener(record.iid))
        return log_likelihood - iid_log_likelihood

    def get_feature_names_out(self, input_features: Iterable[str] | None = None) -> Array:
        """Return the names of the moments.

        Parameters
        ----------
        input_features : array-like of str, optional
            Other names for the columns of ``fit``.

        Returns
        -------
        ndarray of str
        """
        check_is_fitted(self)
        return np.array(self._renamed(self._record.names, input_features), dtype=object)


def _by_name_if_possible(table: Table, names: list[str]) -> Table:
    if set(names) <= set(table.names):
        return table.ordered(names)
    if len(table.names) != len(names):
        raise ValueError(f"X has {len(table.names)} columns for {len(names)} moments.")
    return table
