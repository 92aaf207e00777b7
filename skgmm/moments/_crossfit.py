"""Cross-fitting: each row is predicted by a learner that did not see that row."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import BaseEstimator, clone
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import Pipeline

from skgmm._data.folds import (
    KeepsFolds,
    hidden_levels,
    independent_groups,
    splits_groups,
)
from skgmm._data.learners import (
    check_categories,
    check_classifier,
    check_learning,
    fit_learner,
    predict_with,
    row_arguments,
    unwrapped,
)
from skgmm._data.options import check_integer, listing
from skgmm._data.table import Table
from skgmm._numerics.layout import Grouping, Layout
from skgmm._numerics.linalg import Array
from skgmm._numerics.parallel import run_jobs
from skgmm._numerics.progress import progress_bar
from skgmm._storage import stored
from skgmm._typing import Features, Seed, TableLike
from skgmm.base import RowInfo

from ._lasso import PluginLasso
from ._splits import MOST_REPEATED, deal_counts, make_folds

ROLES = ("outcome", "endogenous", "instruments")


@stored("CrossFit")
class CrossFit(KeepsFolds, BaseEstimator):
    """The learners and folds of ``partial_out``, for double machine learning.

    A model of your own can use the same cross-fitting, through :meth:`learn`.

    A learner is any scikit-learn regressor, pipeline or search, or a classifier with
    ``predict_proba`` for a column of two values. It gets the controls as they are in X.

    Parameters
    ----------
    learner : estimator, optional
        For each role that has none of its own.
    outcome, endogenous, instruments : estimator, optional
        For the columns in that role.
    cv : int, splitter or list of (train, test), default=5
        A number of folds follows the covariance: clusters and entities stay whole, and under a HAC
        a fold is a run of periods. A splitter gets the clusters as its groups, and a stratified one
        balances the first endogenous column. Under frequency weights, a number of folds deals out
        the observations, and not the rows that count them. The bootstrap replaces folds that would
        separate the copies of a row. ``cv=1`` fits all the rows without cross-fitting, which is
        valid for :class:`PluginLasso`, and not for flexible learners.
    n_repeats : int, default=1
        The number of different splits. The estimate is their median, and its variance the median
        of their variances plus their squared distances from it. Tests that take the data use the
        split that is nearest to the median.
    random_state : int or RandomState, default=0
        The seed of the first split. The learners have their own.
    n_jobs : int, optional
        The number of learners that are fitted in parallel.
    progress : bool, default=True
        Show a progress bar once the fits have taken two seconds.

    Examples
    --------
    >>> from sklearn.neighbors import KNeighborsRegressor
    >>> from skgmm import IVRegressor
    >>> from skgmm.datasets import make_partially_linear
    >>> from skgmm.moments import CrossFit
    >>> X, y = make_partially_linear(3000, coef=1.0, random_state=0)
    >>> learned = CrossFit(KNeighborsRegressor(20), n_repeats=3)
    >>> iv = IVRegressor(endogenous="x", instruments="z", exogenous="rest", partial_out=learned)
    >>> print(f"{iv.fit(X, y).params_['x']:.1f}")
    1.0
    """

    def __init__(
        self,
        learner: BaseEstimator | None = None,
        *,
        outcome: BaseEstimator | None = None,
        endogenous: BaseEstimator | None = None,
        instruments: BaseEstimator | None = None,
        cv: Any = 5,
        n_repeats: int = 1,
        random_state: Seed = 0,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> None:
        self.learner = learner
        self.outcome = outcome
        self.endogenous = endogenous
        self.instruments = instruments
        self.cv = cv
        self.n_repeats = n_repeats
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.progress = progress

    def learn(
        self,
        features: Features,
        target: TableLike,
        info: RowInfo,
        *,
        where: TableLike | None = None,
    ) -> CrossFitted:
        """Cross-fit ``learner`` to one column, inside :meth:`skgmm.base.MomentModel.learn`.

        The folds keep clusters whole, and the learner gets the weights. With a whole number as
        ``random_state``, every call on the same rows makes the same folds.

        Parameters
        ----------
        features : array or data frame of shape (n, k)
            The columns to predict from.
        target : array-like of shape (n,)
            The column to predict. Messages use the name of a Series.
        info : RowInfo
            The argument of that name that ``learn`` was given.
        where : array-like of bool, optional
            The rows to learn from, such as the treated ones. All the rows are still predicted.

        Returns
        -------
        CrossFitted
        """
        if self.n_repeats != 1:
            raise ValueError("n_repeats is for partial_out. In a model of your own, leave it at 1.")
        features = _as_features(features)
        values = np.asarray(target, dtype=float).ravel()
        layout = info._layout
        if not len(values) == features.shape[0] == layout.n_rows:
            raise ValueError(
                f"features and target must have all the {layout.n_rows} rows that learn was given. "
                "To learn from some of them, pass a mask as where=."
            )
        rows = np.ones(len(values), dtype=bool) if where is None else np.asarray(where, dtype=bool)
        column = Target(getattr(target, "name", None) or "the target", self.learner, values, rows)
        (cross_fitted,) = cross_fit(settings_of(self), 0, layout, features, [column], info.warn)
        errors = values - cross_fitted._out_of_fold(features)
        cross_fitted = with_losses(cross_fitted, values, errors, layout.weighted_shares * rows)
        return replace(cross_fitted, _digest=digest_of(features))


def settings_of(partial_out: BaseEstimator | dict[str, Any]) -> CrossFit:
    """Check ``partial_out``, and return it as a new ``CrossFit``."""
    if isinstance(partial_out, dict):
        partial_out = CrossFit().set_params(**partial_out)
    settings = partial_out if isinstance(partial_out, CrossFit) else CrossFit(partial_out)
    for role in ("learner", *ROLES):
        learner = getattr(settings, role)
        if learner is not None and (isinstance(learner, type) or not hasattr(learner, "fit")):
            raise ValueError(
                "partial_out takes a scikit-learn regressor, such as RandomForestRegressor(), or "
                f"a CrossFit of them; got {learner!r}. List the controls with exogenous=[...]."
            )
    repeats = check_integer("n_repeats", settings.n_repeats, 1)
    if repeats > 1 and not isinstance(settings.cv, Integral):
        raise ValueError("n_repeats makes its own splits, so cv must be a number of folds.")
    return clone(settings)


@stored("CrossFitted")
@dataclass(frozen=True, repr=False, eq=False)
class CrossFitted:
    """The fitted learners of one column, with one learner for each fold.

    Attributes
    ----------
    folds : ndarray of int
        The fold in which each training row was held out. Under frequency weights, that is the fold
        with most of the row's observations.
    loss : float
        The mean squared error of the held-out predictions.
    r2 : float
        The share of the column's variance that those predictions explain.

    Examples
    --------
    >>> from sklearn.linear_model import Ridge
    >>> from skgmm import IVRegressor
    >>> from skgmm.datasets import make_partially_linear
    >>> X, y = make_partially_linear(500, random_state=0)
    >>> iv = IVRegressor(endogenous="x", instruments="z", exogenous="rest", partial_out=Ridge())
    >>> iv.fit(X, y).learners_["x"].estimators
    [Ridge(), Ridge(), Ridge(), Ridge(), Ridge()]
    """

    _learners: list[BaseEstimator]
    folds: Array
    loss: float = np.nan
    r2: float = np.nan
    _names: tuple[str, ...] = ()
    _digest: bytes = b""
    _shares: Array | None = None  # under frequency weights: the share of each row in each fold

    @property
    def estimators(self) -> list[Any]:
        """The fitted clone for each fold. None stands for a fold whose target was constant."""
        return [unwrapped(learner) for learner in self._learners]

    @property
    def selected(self) -> pd.Series:
        """For a linear learner such as a lasso: the share of the folds that keep each feature."""
        kept = []
        for estimator in self.estimators:
            names = np.array(self._names, dtype=object)
            estimator = getattr(estimator, "best_estimator_", estimator)
            if isinstance(estimator, Pipeline) and len(estimator) > 1:
                names = estimator[:-1].get_feature_names_out(names)
            final = estimator[-1] if isinstance(estimator, Pipeline) else estimator
            if not hasattr(final, "coef_"):
                raise AttributeError(f"selected needs a learner with coef_; got {final!r}.")
            kept.append(pd.Series(np.ravel(final.coef_) != 0, names, dtype=float))
        return pd.concat(kept, axis=1).fillna(0).mean(axis=1).rename("selected")

    def predict(self, features: Features) -> Array:
        """Predict the training rows out of fold, and any other rows by the mean of the folds.

        Parameters
        ----------
        features : array or data frame of shape (n, k)
            The same columns as in training. The training rows are recognised by their values.

        Returns
        -------
        ndarray of shape (n,)
        """
        features = _as_features(features)
        if isinstance(features, pd.DataFrame) and set(self._names) <= set(features):
            features = features[list(self._names)] if self._names else features
        if features.shape[0] == len(self.folds) and digest_of(features) == self._digest:
            return self._out_of_fold(features)
        return self._average(features)

    def _out_of_fold(self, features: Features) -> Array:
        predictions = np.zeros(len(self.folds))
        for k, learner in enumerate(self._learners):
            shares = self.folds == k if self._shares is None else self._shares[:, k]
            rows = np.flatnonzero(shares)
            predictions[rows] += shares[rows] * predict_with(learner, features, rows)
        return predictions

    def _average(self, features: Features) -> Array:
        return np.mean([predict_with(learner, features) for learner in self._learners], axis=0)

    def __repr__(self) -> str:
        learner = next(filter(lambda one: one is not None, self.estimators), "a constant")
        return f"{len(self._learners)} folds of {learner}, with out-of-fold R2 {self.r2:.3f}"


class Target(NamedTuple):
    """A column to predict, with its learner. ``where`` masks the training rows; None means all."""

    name: str
    learner: BaseEstimator
    values: Array
    where: Array | None = None


def cross_fit(
    settings: CrossFit,
    repeat: int,
    layout: Layout,
    features: Features,
    targets: list[Target],
    warn: Callable[[str], object],
    fit: Callable[..., BaseEstimator] = fit_learner,
    absorbed: Sequence[Grouping] = (),
) -> list[CrossFitted]:
    """Fit each target's learner to each fold. A stratified splitter balances the first target."""
    groupings = independent_groups(layout)
    groups = groupings[0] if groupings else None
    held_out_counts = deal_counts(settings, repeat, layout, warn)
    if held_out_counts is None:
        folds = make_folds(settings, repeat, layout, targets[0].values)
        training_weights = [layout.multipliers] * len(folds)
    else:
        training_counts = held_out_counts.sum(axis=1) - held_out_counts.T
        training_weights = list(training_counts)
        pairs = zip(training_counts, held_out_counts.T, strict=True)
        folds = [(np.flatnonzero(training), np.flatnonzero(test)) for training, test in pairs]
    # Not every learner takes weights, or takes them as counts. So repeat the rows where they fit.
    repeats_rows = layout.counts is not None and layout.n <= MOST_REPEATED
    # Only the user's own folds can split a group.
    if not isinstance(settings.cv, Integral) and splits_groups(folds, groupings):
        warn(
            "cv puts rows of one cluster or entity on both sides of a fold, so the learners can "
            "overfit what those rows share. Pass a number of folds, which keeps them together."
        )
    keeps_groups = held_out_counts is None and (groups is not None or layout.in_time)
    if keeps_groups and (hidden := hidden_levels(features, folds, absorbed)):
        warn(
            f"The folds keep clusters, entities or runs of periods whole, so the learners never "
            f"see the level of {listing(hidden, 3)} that they must predict. If those are labels, "
            "their effects stay in the data and bias the estimate. A linear model can take them as "
            "absorb= instead."
        )
    jobs = []
    for target in targets:
        if target.learner is None:
            raise ValueError(f"There is no learner for {target.name}. Pass one to CrossFit.")
        advice = (
            "Use a regressor for that column. Under partial_out, each role can have its own "
            "learner, as in CrossFit(regressor, endogenous=...)."
        )
        check_classifier(target.learner, target.values, target.name, advice)
        if caution := check_categories(target.learner, features):
            warn(caution)
        final = target.learner[-1] if isinstance(target.learner, Pipeline) else target.learner
        if len(folds) == 1 and not isinstance(final, PluginLasso | LinearRegression):
            warn(
                f"With cv=1, {type(final).__name__} predicts the rows that it was fitted to, and "
                "any overfitting biases the estimate. Use cv=5."
            )
        for (train, _), weights in zip(folds, training_weights, strict=True):
            rows = train if target.where is None else train[np.asarray(target.where, bool)[train]]
            if not len(rows):
                raise ValueError(
                    f"The training rows of a fold have none to learn {target.name} from. Such rows "
                    "must occur in at least two folds, so there are too few of them, or of their "
                    "clusters."
                )
            if repeats_rows and weights is not None:
                rows = np.repeat(rows, weights[rows].astype(int))
            arguments = row_arguments(
                target.learner, None if repeats_rows else weights, groups, warn
            )
            jobs.append((target.learner, features, target.values, arguments, rows))
    label = f"cross-fitting, split {repeat + 1} of {settings.n_repeats}"
    results = run_jobs(fit, jobs, settings.n_jobs)
    learners = iter(list(progress_bar(label, results, len(jobs), settings.progress)))
    fold_of_row = np.empty(layout.n_rows, np.min_scalar_type(len(folds)))
    for k, (_, test) in enumerate(folds):
        fold_of_row[test] = k
    shares = None
    if held_out_counts is not None:
        shares = held_out_counts / held_out_counts.sum(axis=1, keepdims=True)
        fold_of_row[:] = shares.argmax(axis=1)
    names = tuple(
        map(str, getattr(features, "columns", [f"x{j}" for j in range(features.shape[1])]))
    )
    cross_fits = [
        CrossFitted([next(learners) for _ in folds], fold_of_row, _names=names, _shares=shares)
        for _ in targets
    ]
    # Fits of one learner to different columns should differ. Compare them on some held-out rows.
    rows = folds[0][1][:200]
    predictions = [predict_with(fitted._learners[0], features, rows) for fitted in cross_fits]
    for target, own in zip(targets, predictions, strict=True):
        rivals = [
            prediction
            for other, prediction in zip(targets, predictions, strict=True)
            if other.learner is target.learner and not np.array_equal(other.values, target.values)
        ]
        if caution := check_learning(target.learner, [own, *rivals], target.name):
            warn(caution)
    return cross_fits


def with_losses(
    cross_fitted: CrossFitted, values: Array, errors: Array, weights: Array | None
) -> CrossFitted:
    """Return a copy with ``loss`` and ``r2`` set, from the target and its out-of-fold errors."""
    loss = float(np.average(errors**2, weights=weights))
    variance = float(np.cov(values, aweights=weights, ddof=0))
    return replace(cross_fitted, loss=loss, r2=1 - loss / (variance or np.nan))


def _as_features(features: Features) -> Features:
    """Return a pandas frame, an array or a sparse matrix of rows."""
    table = Table(features, "features", flat=True, sparse_ok=True)
    return table.block(table.names)


def digest_of(features: Features) -> bytes:
    """Return a hash by which the training rows are recognised again."""
    digest = hashlib.sha256()
    if sparse.issparse(features):
        matrix = sparse.csr_array(features)
        features = pd.DataFrame({"index": matrix.indices, "value": matrix.data})
    for _, column in pd.DataFrame(features).items():
        if column.dtype.kind in "biuf":
            # Single precision, so that a last digit lost in a file or a pipeline does not matter.
            digest.update(column.to_numpy(dtype=np.float32, na_value=np.nan).tobytes())
        else:
            digest.update(pd.factorize(column)[0].tobytes())
    return digest.digest()
