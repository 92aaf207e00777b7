"""Instruments learned by any regressor."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, is_classifier
from sklearn.compose import ColumnTransformer
from sklearn.model_selection import GroupKFold, KFold
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from skgmm._data.folds import KeepsFolds, given_folds
from skgmm._data.learners import (
    LeastSquares,
    Predictor,
    check_categories,
    check_classifier,
    check_learning,
    fit_learner,
    predict_with,
    row_arguments,
    rows_of,
    unwrapped,
)
from skgmm._data.options import listing
from skgmm._data.sample import Sample, refs
from skgmm._data.table import Table
from skgmm._numerics.linalg import Array
from skgmm._numerics.parallel import run_jobs
from skgmm._storage import stored
from skgmm._typing import Columns, Features, Seed, TableLike
from skgmm.exceptions import ModelWarning

from ._base import ColumnAppender

_N_REFERENCES = 16


@stored("LearnedStage")
@dataclass
class LearnedStage:
    """The part of one endogenous column's prediction that is due to the instruments.

    With instruments z and controls w, that part is
    ``full(z, w) - mean(full(r, w) for r in references) - leak(w)``. Without controls, it is
    ``full(z)``.

    Attributes
    ----------
    full : fitted learner
        Predicts the endogenous column from the instruments and the controls.
    references : ndarray
        A few training rows of the instruments, evenly spaced in sorted order.
    leak : fitted learner, optional
        Predicts from the controls the difference between the first two terms.
    leak_needs_instruments : bool
        Whether ``leak`` also gets the instruments, held fixed, since it may ask for them by name.
    """

    full: Predictor
    references: Array
    leak: Predictor | None = None
    leak_needs_instruments: bool = False

    @classmethod
    def fit(
        cls,
        regressor: BaseEstimator,
        z: Features,
        w: Features,
        x: Array,
        arguments: dict[str, Array],
        rows: Array,
    ) -> LearnedStage:
        full = fit_learner(regressor, _side_by_side(z, w), x, arguments, rows)
        training = pd.DataFrame(rows_of(z, rows))
        order = np.lexsort([pd.factorize(column, sort=True)[0] for _, column in training.items()])
        positions = np.linspace(0, len(rows) - 1, 2 * _N_REFERENCES + 1).astype(int)[1::2]
        stage = cls(full, training.take(order[positions]).to_numpy())
        if w.shape[1]:
            leak = np.zeros(len(x))
            leak[rows] = stage.predict(rows_of(z, rows), rows_of(w, rows))
            if is_classifier(regressor):  # which cannot learn a continuous target
                stage.leak = fit_learner(LeastSquares(), w, leak, {}, rows)
            elif isinstance(z, pd.DataFrame):
                fixed = _side_by_side(stage._fixed(z, stage.references[0]), w)
                stage.leak = fit_learner(regressor, fixed, leak, arguments, rows)
                stage.leak_needs_instruments = True
            else:
                stage.leak = fit_learner(regressor, w, leak, arguments, rows)
        return stage

    def predict(self, z: Features, w: Features) -> Array:
        prediction = predict_with(self.full, _side_by_side(z, w))
        if w.shape[1]:
            # Differencing against fixed instruments cancels any term in the controls alone,
            # exactly. A second fit could only approximate that term, and its error would leak.
            rows = (_side_by_side(self._fixed(z, reference), w) for reference in self.references)
            baseline = np.mean([predict_with(self.full, row) for row in rows], axis=0)
            # Where the learner ignores the instruments, only rounding error would be left.
            ignored = np.abs(prediction - baseline) <= 1e-13 * np.abs(prediction).max()
            prediction = np.where(ignored, 0.0, prediction - baseline)
        if self.leak is None:
            return prediction
        if self.leak_needs_instruments:
            w = _side_by_side(self._fixed(z, self.references[0]), w)
        return prediction - predict_with(self.leak, w)

    @staticmethod
    def _fixed(z: Features, reference: Array) -> Features:
        """Return instruments like z, with the values ``reference`` in every row."""
        values = np.broadcast_to(reference, z.shape)
        if not isinstance(z, pd.DataFrame):
            return values
        return pd.DataFrame(values, z.index, z.columns).infer_objects()


def _side_by_side(z: Features, w: Features) -> Features:
    return pd.concat([z, w], axis=1) if isinstance(z, pd.DataFrame) else np.hstack([z, w])


@stored("LearnedPlan")
@dataclass(frozen=True)
class LearnedPlan:
    """The columns in each role, and a first stage for each endogenous one.

    ``by_name`` says that the learner gets a data frame, and not an array of floats.
    """

    sources: list[str]
    controls: list[str]
    instruments: list[str]
    stages: list[LearnedStage]
    by_name: bool = False

    def read(self, table: Table) -> tuple[Features, Features, Array]:
        """Return the instruments, controls and endogenous columns. Raise on missing values."""
        features = self.instruments + self.controls
        labels = [name for name in features if self.by_name and not table.is_numeric(name)]
        numeric = [name for name in features + self.sources if name not in labels]
        Sample({"X": table}).complete(refs("X", numeric), refs("X", labels))
        z, w = (
            table.frame(names).reset_index(drop=True) if self.by_name else table.matrix(names)
            for names in (self.instruments, self.controls)
        )
        return z, w, table.matrix(self.sources)


@stored("LearnedInstruments")
class LearnedInstruments(KeepsFolds, ColumnAppender):
    """Append, for each endogenous column ``x``, a learned instrument ``x_instrument``.

    The instrument is a regressor's prediction of x from the instruments and the controls, less what
    the controls alone predict. Use it as an instrument, never in place of x. ``fit_transform``
    cross-fits, so that no row helps to predict itself; like
    :class:`~sklearn.preprocessing.TargetEncoder`, it therefore differs from ``fit`` then
    ``transform``, which is for new rows.

    Parameters
    ----------
    regressor : scikit-learn regressor, optional
        By default a linear regression. A classifier with ``predict_proba`` serves for a column of
        two values. It gets an array of floats. If any column is text, a category or a date, or if
        it has a ColumnTransformer, it gets a data frame of the columns as they are in X.
    endogenous : columns of X, default=0
        The columns to learn instruments for.
    instruments : columns of X, optional
        By default all that have no other role.
    exogenous : columns of X, optional
        The controls of the equation that follows.
    cv : int or splitter, default=5
        A number means shuffled folds. For serially dependent rows, pass an unshuffled ``KFold``.
    groups : str or int, optional
        A column of X, such as the cluster, whose groups stay together in the folds.
    random_state : int or RandomState, default=0
        For the shuffle.
    n_jobs : int, optional
        The number of jobs that run in parallel.

    Attributes
    ----------
    n_features_in_ : int
    feature_names_in_ : ndarray of str

    Examples
    --------
    >>> from sklearn.neighbors import KNeighborsRegressor
    >>> from sklearn.pipeline import make_pipeline
    >>> from skgmm import IVRegressor
    >>> from skgmm.datasets import make_nonlinear_first_stage
    >>> from skgmm.preprocessing import LearnedInstruments
    >>> X, y = make_nonlinear_first_stage(2000, coef=1.0, random_state=0)
    >>> roles = {"endogenous": "x", "exogenous": "w"}
    >>> pipeline = make_pipeline(
    ...     LearnedInstruments(KNeighborsRegressor(20), **roles),
    ...     IVRegressor(instruments="x_instrument", **roles),
    ... ).fit(X, y)
    >>> print(f"{pipeline[-1].params_['x']:.1f}")
    1.0
    """

    def __init__(
        self,
        regressor: BaseEstimator | None = None,
        *,
        endogenous: Columns = 0,
        instruments: Columns = None,
        exogenous: Columns = None,
        cv: Any = 5,
        groups: Columns = None,
        random_state: Seed = 0,
        n_jobs: int | None = None,
    ) -> None:
        self.regressor = regressor
        self.endogenous = endogenous
        self.instruments = instruments
        self.exogenous = exogenous
        self.cv = cv
        self.groups = groups
        self.random_state = random_state
        self.n_jobs = n_jobs

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        # The one tag that tells scikit-learn that fit_transform is not fit and then transform.
        tags.non_deterministic = True
        return tags

    def _new_names(self, sources: list[str]) -> list[str]:
        return [f"{name}_instrument" for name in sources]

    def _resolve(self, table: Table) -> LearnedPlan:
        sources = table.select(self.endogenous, "endogenous")
        controls = table.select(self.exogenous, "exogenous")
        table.matrix(sources)  # raises if a column is not numeric
        taken = sources + controls + table.select(self.groups, "groups")
        instruments = [name for name in table.names if name not in taken]
        if self.instruments is not None:
            instruments = table.select(self.instruments, "instruments")
        used = sources + controls + instruments
        if twice := sorted({name for name in used if used.count(name) > 1}):
            raise ValueError(f"{listing(twice)} have two roles. Give each column one.")
        if not sources or not instruments:
            raise ValueError(
                "LearnedInstruments needs an endogenous column and an instrument; X has "
                f"{len(table.names)} feature(s)."
            )
        self._check_new_names(table, self._new_names(sources))
        return LearnedPlan(sources, controls, instruments, [], self._needs_names(table, used))

    def _needs_names(self, table: Table, names: list[str]) -> bool:
        """Tell whether the learner should get a data frame, in place of an array of floats."""
        if self.regressor is None or not table.named:
            return False
        parts = [self.regressor, *self.regressor.get_params().values()]
        if any(isinstance(part, ColumnTransformer) for part in parts):
            return True
        try:
            table.matrix(names)
        except ValueError:  # some columns are no numbers, and the learner may know what to do
            return True
        return False

    def _fit(self, X: TableLike, cross: bool) -> tuple[Table, Array]:
        self._forget()
        table = Table(X, "X")
        plan = self._resolve(table)
        z, w, x = plan.read(table)
        groups = [np.asarray(table.series(name)) for name in table.select(self.groups, "groups")]
        folds = self._folds(groups, x[:, 0]) if cross else []
        regressor = LeastSquares() if self.regressor is None else self.regressor
        for name, column in zip(plan.sources, x.T, strict=True):
            check_classifier(regressor, column, repr(name), "Give LearnedInstruments a regressor.")
        if caution := check_categories(regressor, _side_by_side(z, w)):
            warnings.warn(caution, ModelWarning, stacklevel=3)
        arguments = row_arguments(regressor, None, groups[0] if groups else None, warnings.warn)
        jobs = [
            (regressor, z, w, column, arguments, rows)
            for rows in [np.arange(len(table)), *(train for train, _ in folds)]
            for column in x.T
        ]
        # One stage per endogenous column: first for all the rows, then for each fold in turn.
        stages = list(run_jobs(LearnedStage.fit, jobs, self.n_jobs))
        k = x.shape[1]
        learned = np.empty(x.shape)
        for f, (_, test) in enumerate(folds, start=1):
            learned[test] = np.column_stack(
                [s.predict(rows_of(z, test), rows_of(w, test)) for s in stages[f * k : (f + 1) * k]]
            )
        for j, (name, stage, column) in enumerate(zip(plan.sources, stages, x.T, strict=False)):
            features = rows_of(_side_by_side(z, w), np.arange(min(len(x), 200)))
            by_fold = [predict_with(fold_stage.full, features) for fold_stage in stages[j::k]]
            if np.mean(np.isclose(by_fold[0], column[:200])) > 0.5:
                by_fold = by_fold[:1]  # fits that are all perfect agree for a good reason
            if caution := check_learning(regressor, by_fold, repr(name)):
                warnings.warn(caution, ModelWarning, stacklevel=3)
            if np.ptp(stage.predict(z, w)) <= 1e-12 * np.ptp(column):
                warnings.warn(
                    f"The learner for {name!r} makes no use of any instrument, as when a lasso "
                    "selects none. The instruments are too weak for it: do not rely on this fit.",
                    ModelWarning,
                    stacklevel=3,
                )
        self._remember(replace(plan, stages=stages[:k]), table.schema, table.feature_names)
        return table, learned

    def _folds(self, groups: list[Array], strata: Array) -> list[tuple[Array, Array]]:
        self._keep_folds()
        splitter = self.cv
        if isinstance(splitter, Integral):
            splitter = (
                GroupKFold(splitter)
                if groups
                else KFold(splitter, shuffle=True, random_state=self.random_state)
            )
        return given_folds(splitter, len(strata), groups, strata)

    @property
    def learners_(self) -> dict[str, BaseEstimator | None]:
        """By endogenous column: the regressor fitted to all the rows. Its features are the
        instruments, and then the controls.
        """
        check_is_fitted(self)
        pairs = zip(self._record.sources, self._record.stages, strict=True)
        return {name: unwrapped(stage.full) for name, stage in pairs}

    def fit(self, X: TableLike, y: TableLike | None = None) -> Self:
        """Fit the first stages to all the rows, for use on new ones.

        Parameters
        ----------
        X : array-like or data frame
            The rows.
        y : None
            Ignored: the outcome must not shape its own instrument.

        Returns
        -------
        self
        """
        self._fit(X, cross=False)
        return self

    def fit_transform(self, X: TableLike, y: TableLike | None = None) -> Any:
        """Fit, and return X with cross-fitted instruments appended.

        Parameters
        ----------
        X : array-like or data frame
            The rows.
        y : None
            Ignored.

        Returns
        -------
        array or data frame
        """
        return self._appended(*self._fit(X, cross=True))

    def transform(self, X: TableLike) -> Any:
        """Return new rows with their instruments appended.

        Parameters
        ----------
        X : array-like or data frame
            The rows.

        Returns
        -------
        array or data frame
        """
        table = self._read(X)
        z, w, _ = self._record.read(table)
        return self._appended(
            table, np.column_stack([stage.predict(z, w) for stage in self._record.stages])
        )
