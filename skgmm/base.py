"""The two classes to inherit from: for a moment model, and for a covariance, of your own."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.utils.validation import check_is_fitted

from skgmm._data.fitted import TableEstimator
from skgmm._data.sample import Labels, Sample, refs
from skgmm._data.table import Schema, Table
from skgmm._drivers.covariance import CovarianceDriver, Omega, too_few_rows
from skgmm._drivers.rows_covariance import ForeignDriver, SubclassCovarianceDriver
from skgmm._numerics.limits import check_square
from skgmm._numerics.linalg import Array
from skgmm._problem.problem import NO_PARAMETERS, FixedRows, Problem
from skgmm._problem.whittle import log_density, slow_coefficients
from skgmm._storage import stored

__all__ = ["MomentCovariance", "MomentModel"]


class MomentModel(BaseEstimator, ABC):
    """A set of moment conditions with arguments that a search can vary.

    A subclass stores its arguments in ``__init__``, as any scikit-learn estimator does, and
    defines :meth:`start` and :meth:`moments`. Weights, missing values, clusters, derivatives, the
    score and all inference then come from the estimator. It may also define:

    ``columns()``
        Which columns of X it reads, if not all.
    ``predict(theta, X)``
        This gives the estimator a ``predict``.
    ``jacobian(theta, X, y)``
        The derivative of the plain mean of the moments, with a row per moment. It is checked
        once against a numerical one.
    ``simulates = True``
        Each row's moments have random draws of their own. Frequency weights are then refused,
        since they would count one draw many times.

    :func:`skgmm.testing.check_moment_model` tests a subclass.

    Examples
    --------
    >>> import numpy as np
    >>> from skgmm import GMMEstimator
    >>> from skgmm.base import MomentModel
    >>> class Poisson(MomentModel):
    ...     def start(self, X, y):
    ...         return {"rate": X.mean()}
    ...     def moments(self, theta, X, y):
    ...         return np.column_stack([X - theta[0], (X - theta[0]) ** 2 - theta[0]])
    >>> counts = np.random.default_rng(0).poisson(3.0, size=2000)
    >>> GMMEstimator(Poisson()).fit(counts).params_.round(1).to_dict()
    {'rate': 3.0}
    """

    predict: ClassVar[Callable[..., Any] | None] = None
    jacobian: ClassVar[Callable[..., Any] | None] = None
    simulates: ClassVar[bool] = False

    @abstractmethod
    def start(self, X: Any, y: Any) -> Any:
        """Name the parameters, and give their starting values.

        It is called once per fit, on a clone, so it may also keep what :meth:`moments` needs to
        treat new rows as it treats these. It should not keep the rows.

        Parameters
        ----------
        X : array or data frame
            The complete training rows, in the container that the user passed.
        y : array, Series or None
            Their outcomes, if there are any.

        Returns
        -------
        dict
            From the name of each parameter to a number. The estimator's ``theta0`` overrides it.
        """

    @abstractmethod
    def moments(self, theta: Array, X: Any, y: Any) -> Any:
        """Return the moments of each row, which have mean zero at the true parameters.

        Parameters
        ----------
        theta : ndarray of shape (p,)
            In the order of :meth:`start`.
        X : array or data frame
            Complete rows: those of ``fit``, or held-out ones.
        y : array, Series or None
            Their outcomes, if there are any.

        Returns
        -------
        array-like of shape (n, q)
            Neither weighted nor averaged. A DataFrame also names the moments.
        """

    def columns(self) -> Any:
        """Return the columns of X that the model reads, so that the others may have holes.

        Returns
        -------
        list of str or int, or None
            None, the default, means all of them.
        """
        return None


@stored("Whitening")
@dataclass(frozen=True)
class Whitening:
    """What a fitted covariance keeps. ``iid`` is the centred covariance of independent rows."""

    omega: Omega
    iid: Array
    basis: Array
    names: list[str]
    too_few: str
    labels: Labels

    def whitener(self, matrix: Array) -> Array:
        return self.omega.whiten(matrix, self.basis, self.names, self.too_few)

    @property
    def user_whitener(self) -> Array:
        """The whitener of the moments as the user wrote them."""
        return self.whitener(self.omega.matrix) @ np.linalg.inv(self.basis).T


class MomentCovariance(TransformerMixin, TableEstimator, ABC):
    """The covariance of sqrt(n) times the mean of the rows of a moment matrix.

    A subclass stores its arguments in ``__init__``, defines :meth:`estimate`, and declares its
    ``dependence``. It is then a ``covariance=`` for every estimator, and a whitening transformer.
    :func:`skgmm.testing.check_covariance` tests it.

    Attributes
    ----------
    dependence : {"independent", "clustered", "serial", "unknown"}
        How the rows depend on each other. This decides what :meth:`estimate` is given, and how GEL
        and the bootstrap proceed. Under "unknown", the default, they refuse to guess.
    center : bool
        Whether the mean is subtracted from the rows first; by default it is.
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
    ...     def estimate(self, rows):
    ...         return np.diag(np.mean(rows**2, axis=0))
    >>> Diagonal().fit([[1.0, 0.0], [3.0, 4.0]]).covariance_
    array([[1., 0.],
           [0., 4.]])
    """

    dependence: ClassVar[str] = "unknown"
    center: bool = True
    _record: Whitening

    @abstractmethod
    def estimate(self, rows: Array) -> Array:
        """Return the covariance of sqrt(m) times the mean of m rows.

        Parameters
        ----------
        rows : ndarray of shape (m, q)
            The moments, already weighted and centred. Under "serial" dependence they are in
            order, with zeros where a row was dropped. Under "clustered" there is one row per
            cluster of ``fit(clusters=...)``, and they are independent.

        Returns
        -------
        ndarray of shape (q, q)
        """

    def _driver(self) -> CovarianceDriver:
        return SubclassCovarianceDriver(self)

    def _keep(self, problem: Problem, theta: Array, omega: Omega, labels: Labels) -> Whitening:
        """Show an estimate for the moments as the user wrote them, and return its record."""
        basis = problem.basis
        self.covariance_ = basis.T @ omega.matrix @ basis
        self.location_ = problem.mean(theta) @ basis * self.center
        for name, value in omega.attributes.items():
            setattr(self, name, value)
        iid = problem.gram(theta, center=True)
        return Whitening(omega, iid, basis, problem.moment_names, too_few_rows(problem), labels)

    def _fit(self, X: Any, clusters: Any) -> Self:
        self._forget()
        driver = self._driver()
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
            warnings.warn(message, stacklevel=3)
        record = self._keep(problem, NO_PARAMETERS, omega, sample.labels)
        self._remember(record, sample.X.schema, sample.X.feature_names)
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
        return self._fit(X, np.arange(len(X)) if self.dependence == "clustered" else None)

    @property
    def precision_(self) -> Array:
        """The inverse of ``covariance_``; a ValueError names the cause if there is none."""
        check_is_fitted(self)
        whitener = self._record.user_whitener
        return whitener.T @ whitener

    def _symmetric_whitener(self) -> Array:
        """Return the whitening matrix whose output stays closest to the columns that go in."""
        whitener = self._record.user_whitener
        # Any rotation of a whitener whitens too. The polar factor is the one that undoes its own.
        left, _, right = np.linalg.svd(whitener * np.sqrt(np.diag(self.covariance_)))
        return whitener.T @ left @ right

    def _read(self, X: Any) -> tuple[Table, Array]:
        check_is_fitted(self)
        table = Table(X, "X")
        if not self._schema.named and set(self._record.names) == set(table.names):
            table = table.ordered(self._record.names)  # the moments of an estimator, by name
        table = table.conform(self._schema, type(self).__name__)
        Sample({"X": table}).complete(refs("X", self._record.names))
        return table, table.matrix(self._record.names)

    def transform(self, X: Any) -> Array:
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

    def inverse_transform(self, X: Any) -> Array:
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

    def score(self, X: Any, y: Any = None) -> float:
        """Return how much better than independence the covariance describes slow variation.

        This is Whittle's log likelihood of the lowest frequencies of held-out rows, less the same
        under the covariance of independent rows. Higher is better. For clusters it is 0.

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
        layout = Sample({"X": table}, record.labels).complete([]).layout()
        slow = slow_coefficients(np.linalg.solve(record.basis.T, rows.T).T, layout)
        own, iid = (
            log_density(slow, record.whitener(m)) for m in (record.omega.matrix, record.iid)
        )
        return own - iid

    def get_feature_names_out(self, input_features: Any = None) -> Array:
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


# The engine's way in, which is not public. Nothing else calls the private methods above.


def covariance_driver(covariance: Any) -> CovarianceDriver:
    """Return the driver of a covariance of this library or another."""
    if isinstance(covariance, MomentCovariance):
        return covariance._driver()
    if isinstance(covariance, type) or not hasattr(covariance, "fit"):
        raise ValueError(
            "covariance must be an object such as RobustCovariance(), ClusterCovariance(), "
            "HACCovariance() or HomoskedasticCovariance(), from skgmm.covariance; got "
            f"{covariance!r}."
        )
    return ForeignDriver(covariance)


def fitted_covariance(
    covariance: Any, problem: Problem, theta: Array, omega: Omega, *, shared: bool
) -> Any:
    """Return a covariance fitted to the moments at theta: a clone, if the user ``shared`` it."""
    if not isinstance(covariance, MomentCovariance):
        return ForeignDriver(covariance).fitted_object(problem, theta)
    fitted = clone(covariance) if shared else covariance
    labels = Labels(tuple(refs("clusters", ["clusters"] * len(problem.layout.clusters))))
    record = fitted._keep(problem, theta, omega, labels)
    fitted._remember(record, Schema(problem.moment_names, named=False))
    return fitted
