"""The lasso with a penalty from theory, in place of one from cross-validation."""

from __future__ import annotations

from typing import Self

import numpy as np
from scipy import special
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.linear_model import Lasso
from sklearn.utils.validation import check_is_fitted, validate_data

from skgmm._data.options import check_flag, check_number
from skgmm._numerics.linalg import Array
from skgmm._storage import stored
from skgmm._typing import TableLike

_MOST_ROUNDS = 15


@stored("PluginLasso")
class PluginLasso(RegressorMixin, BaseEstimator):
    """The lasso with the plug-in penalty of Belloni, Chen, Chernozhukov and Hansen (2012).

    The penalty is just large enough to keep pure noise out with high probability, under errors of
    any variance. It needs no cross-validation and no scaling of the columns. Use this regressor
    as ``partial_out``, or in :class:`~skgmm.preprocessing.LearnedInstruments`. It is ``rlasso``
    in R's hdm.

    Parameters
    ----------
    post : bool, default=True
        Refit the chosen columns by least squares, which removes the lasso's shrinkage.
    c : float, default=1.1
        The factor by which the penalty exceeds the noise. A larger one chooses fewer columns.
    gamma : float, optional
        The chance with which the noise may exceed the penalty. By default, 0.1 / log(n).

    Attributes
    ----------
    coef_ : ndarray of shape (p,)
        Zero for the columns that were not chosen.
    intercept_ : float
        The constant, which has no penalty.
    n_iter_ : int
        The number of times that the penalty of each column was estimated. At most 15.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of str
        Their names, if X had any.

    Examples
    --------
    >>> import numpy as np
    >>> from skgmm.moments import PluginLasso
    >>> random = np.random.default_rng(0)
    >>> X = random.normal(size=(200, 500))
    >>> y = X[:, 3] - X[:, 7] + random.normal(size=200)
    >>> np.flatnonzero(PluginLasso().fit(X, y).coef_).tolist()
    [3, 7]
    """

    def __init__(self, *, post: bool = True, c: float = 1.1, gamma: float | None = None) -> None:
        self.post = post
        self.c = c
        self.gamma = gamma

    def fit(self, X: TableLike, y: Array, sample_weight: TableLike | None = None) -> Self:
        """Choose the columns, and estimate their coefficients.

        Parameters
        ----------
        X : array-like of shape (n, p)
            The candidate columns. There may be more of them than rows.
        y : array-like of shape (n,)
            The target.
        sample_weight : array-like of shape (n,), optional
            Sampling weights. Only their relative sizes matter.

        Returns
        -------
        self
        """
        X, y = validate_data(self, X, y, dtype=np.float64, y_numeric=True, ensure_min_samples=2)
        y = y.astype(float)
        weights = np.ones(len(y)) if sample_weight is None else np.asarray(sample_weight, float)
        if weights.shape != y.shape or not (weights >= 0).all() or not weights.any():
            raise ValueError("sample_weight needs one weight per row: none negative, not all zero.")
        X, y, weights = X[weights > 0], y[weights > 0], weights[weights > 0]
        x_mean = np.average(X, axis=0, weights=weights)
        y_mean = np.average(y, weights=weights)
        root_weights = np.sqrt(weights / weights.mean())
        varies = np.ptp(X, axis=0) > 0
        self.coef_ = np.zeros(X.shape[1])
        self.n_iter_ = 0
        if varies.any() and np.ptp(y) > 0:
            columns = (X - x_mean)[:, varies] * root_weights[:, None]
            self.coef_[varies] = self._fit_centred(columns, (y - y_mean) * root_weights, X.shape[1])
        self.intercept_ = float(y_mean - x_mean @ self.coef_)
        return self

    def _fit_centred(self, X: Array, y: Array, p: int) -> Array:
        """Minimise RSS + penalty sum(loading_j |b_j|), with loading_j^2 = mean(x_j^2 e^2)."""
        n = len(X)
        gamma = 0.1 / np.log(max(n, 2)) if self.gamma is None else self.gamma
        if not 0 < gamma < 1:
            raise ValueError(f"gamma must lie between 0 and 1; got {gamma!r}.")
        penalty = 2 * check_number("c", self.c, 0) * np.sqrt(n) * -special.ndtri(gamma / (2 * p))
        post = check_flag("post", self.post)
        # The initial errors e are the residuals of y on the five columns that correlate most with
        # y.
        correlations = np.abs(y @ X) / np.linalg.norm(X, axis=0)
        coefficients = _least_squares(X, y, np.argsort(-correlations)[: min(5, n // 2)])
        errors = y - X @ coefficients
        error_std = y.std()
        for self.n_iter_ in range(1, _MOST_ROUNDS + 1):
            if errors.std() < 1e-10 * y.std():  # an exact fit leaves no noise to keep out
                break
            loadings = np.sqrt(errors**2 @ X**2 / n)
            loadings = np.maximum(loadings, 1e-4 * errors.std() * X.std(axis=0))
            # Halve the penalty in the first round, where overstated errors could exclude every
            # column.
            share = 0.5 if post and self.n_iter_ == 1 else 1.0
            lasso = Lasso(share * penalty / (2 * n), fit_intercept=False, tol=1e-7, max_iter=20_000)
            coefficients = lasso.fit(X / loadings, y).coef_ / loadings
            if post:
                coefficients = _least_squares(X, y, np.flatnonzero(coefficients))
            errors = y - X @ coefficients
            previous_std, error_std = error_std, errors.std()
            if abs(previous_std - error_std) < 1e-5 * y.std():
                break
        return coefficients

    def predict(self, X: TableLike) -> Array:
        """Return the linear prediction.

        Parameters
        ----------
        X : array-like of shape (n, p)
            The same columns as in ``fit``.

        Returns
        -------
        ndarray of shape (n,)
        """
        check_is_fitted(self)
        return validate_data(self, X, dtype=np.float64, reset=False) @ self.coef_ + self.intercept_


def _least_squares(X: Array, y: Array, chosen: Array) -> Array:
    """Regress y on the columns ``chosen``. The other columns get the coefficient 0."""
    coefficients = np.zeros(X.shape[1])
    norms = np.linalg.norm(X[:, chosen], axis=0)
    coefficients[chosen] = np.linalg.lstsq(X[:, chosen] / norms, y, rcond=None)[0] / norms
    return coefficients
