"""The class to inherit from, for a moment model of your own."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

from sklearn.base import BaseEstimator

from skgmm._numerics.linalg import Array
from skgmm._typing import TableLike

from ._row_info import RowInfo


class MomentModel(BaseEstimator, ABC):
    """A set of moment conditions with arguments that a search can vary.

    A subclass stores its arguments in ``__init__``, as any scikit-learn estimator does, and
    defines :meth:`start` and :meth:`moments`. Weights, missing values, clusters, derivatives, the
    score and all inference then come from the estimator. It may also define:

    ``columns()``
        Which columns of X it reads, if not all.
    ``learn(X, y, info)`` and ``prepare(X, y)``
        A first step that is estimated from the data, such as a propensity score.
    ``orthogonal = True``
        The moments are Neyman orthogonal: small errors in the first step of ``learn`` do not move
        their mean, so the standard errors need no correction for that step. Without this flag,
        the summary recommends the bootstrap.
    ``predict(theta, X)``
        This gives the estimator a ``predict``.
    ``counterfactual(theta, X, y, changed)``
        Each row's mean outcome at the regressors of ``changed``, with its unobservables held
        fixed. :func:`~skgmm.inference.marginal_effects` uses this in place of ``predict``.
    ``jacobian(theta, X, y)``
        The derivative of the plain mean of the moments, with a row per moment. It is checked
        once against a numerical one.
    ``simulates = True``
        Each row's moments have random draws of their own. Frequency weights are then refused,
        since they would count one draw many times.

    :func:`read_columns` reads the columns of X in any container, and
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
    orthogonal: ClassVar[bool] = False

    @abstractmethod
    def start(self, X: TableLike, y: TableLike | None) -> Any:
        """Name the parameters, and give their starting values.

        This method is called once per fit, on a clone. It may therefore store on self whatever
        :meth:`moments` needs to treat new rows like the training rows, but it should not store
        the rows. The bootstrap calls it again on each resample, unless the moments take lags. It
        sees no weights or clusters, so anything that is estimated belongs in :meth:`learn`.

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
    def moments(self, theta: Array, X: TableLike, y: TableLike | None) -> Any:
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
        """Return the columns of X that the model reads. The others may have missing values.

        Returns
        -------
        list of str or int, dict or None
            None, the default, means all of them. With ``{"formula": "y ~ w + [x ~ z]"}``, the
            other methods get the formula's columns as X, in a pandas frame of floats, and its left
            side as y. ``predict`` gets the regressors only, and ``learn`` finds the role of each
            column in ``info.roles``.
        """
        return None

    def learn(self, X: TableLike, y: TableLike | None, info: RowInfo) -> None:
        """Estimate a first step from the training rows, and keep it on self.

        This runs on a clone, before :meth:`start`, and again on each resample of the bootstrap.
        :meth:`skgmm.moments.CrossFit.learn` cross-fits a scikit-learn estimator here. By default
        there is nothing to learn.

        Parameters
        ----------
        X : array or data frame
            The complete training rows, in the container that the user passed.
        y : array, Series or None
            Their outcomes, if there are any.
        info : RowInfo
            Their weights, clusters and periods.
        """

    def prepare(self, X: TableLike, y: TableLike | None) -> Any:
        """Return the X that :meth:`start` and :meth:`moments` get, in a model that learns.

        This runs once for each set of rows, whereas ``moments`` runs at every trial value of the
        parameters. It is therefore the place to add a learner's predictions as columns.

        Parameters
        ----------
        X : array or data frame
            Complete rows: those of ``fit``, or held-out ones.
        y : array, Series or None
            Their outcomes, if there are any.

        Returns
        -------
        array or data frame
            The same rows; by default X itself.
        """
        return X
