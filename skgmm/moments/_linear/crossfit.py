"""Learners that predict columns from the controls, each row by a fit that did not see it."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone, is_classifier
from sklearn.pipeline import Pipeline
from sklearn.utils.parallel import Parallel, delayed
from sklearn.utils.validation import has_fit_parameter

from skgmm._data.folds import Folds, folds_for, given_folds, independent_groups
from skgmm._data.options import check_integer
from skgmm._data.sample import Ref, Sample
from skgmm._numerics.layout import Layout
from skgmm._numerics.linalg import Array
from skgmm._numerics.progress import progress_bar
from skgmm._storage import stored
from skgmm.exceptions import ModelWarning

ROLES = ("outcome", "endogenous", "instruments")


@stored("CrossFit")
class CrossFit(BaseEstimator):
    """The learners and folds of ``partial_out``, for double machine learning.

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
        a fold is a run of periods. A splitter gets the clusters as its groups.
    n_repeats : int, default=1
        The number of different splits. The estimate is their median, and its variance the median
        of their variances plus their squared distances from it. Tests that take the data use the
        split that is nearest to the median.
    random_state : int, default=0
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
        learner: Any = None,
        *,
        outcome: Any = None,
        endogenous: Any = None,
        instruments: Any = None,
        cv: Any = 5,
        n_repeats: int = 1,
        random_state: Any = 0,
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


def settings_of(partial_out: Any) -> CrossFit:
    """Return a copy of the argument as a ``CrossFit``."""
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


@stored("FoldLearners")
@dataclass(frozen=True)
class FoldLearners:
    """The fitted learners of one split.

    Attributes
    ----------
    learners : dict
        By column, one for each fold.
    folds : ndarray
        The fold of each training row.
    digest : bytes
        A hash of the training columns, by which they are recognised again.
    """

    learners: dict[Ref, list[Any]]
    folds: Array
    digest: bytes

    @classmethod
    def fit(
        cls, settings: CrossFit, repeat: int, sample: Sample, controls: Any, roles: dict[Ref, str]
    ) -> FoldLearners:
        layout = sample.layout()
        folds = _folds(settings, repeat, layout, serial=sample.labels.order is not None)
        jobs: list[Any] = []
        for ref, role in roles.items():
            learner = _learner_for(settings, role, ref, sample.numbers(ref))
            weights = _weight_argument(learner, layout, sample)
            jobs += [
                delayed(_fit)(learner, controls, sample.numbers(ref), weights, train)
                for train, _ in folds
            ]
        results = Parallel(settings.n_jobs, return_as="generator")(jobs)
        label = f"cross-fitting, split {repeat + 1} of {settings.n_repeats}"
        fitted = iter(list(progress_bar(label, results, len(jobs), settings.progress)))
        places = np.empty(len(sample), np.min_scalar_type(len(folds)))
        for k, (_, test) in enumerate(folds):
            places[test] = k
        learners = {ref: [next(fitted) for _ in folds] for ref in roles}
        return cls(learners, places, _digest(sample, list(roles)))

    def held_out(self, sample: Sample, controls: Any) -> dict[Ref, Array]:
        """Predict every column: for the training rows out of fold, and otherwise on average."""
        if _digest(sample, list(self.learners)) != self.digest:
            return {ref: self.average(ref, controls) for ref in self.learners}
        predictions = {ref: np.empty(len(sample)) for ref in self.learners}
        for k in range(int(self.folds.max()) + 1):
            rows = np.flatnonzero(self.folds == k)
            own = _rows_of(controls, rows)
            for ref, learners in self.learners.items():
                predictions[ref][rows] = _predict(learners[k], own)
        return predictions

    def average(self, ref: Ref, controls: Any) -> Array:
        return np.mean([_predict(learner, controls) for learner in self.learners[ref]], axis=0)


def _folds(settings: CrossFit, repeat: int, layout: Layout, serial: bool) -> Folds:
    if not isinstance(settings.cv, Integral):
        return given_folds(settings.cv, layout.n_rows, independent_groups(layout))
    seed = settings.random_state
    if isinstance(seed, Integral):
        seed = int(seed) + repeat
    count = check_integer("cv", settings.cv, 2)
    return folds_for(layout, count, serial, seed, repeat / settings.n_repeats)


def _learner_for(settings: CrossFit, role: str, ref: Ref, values: Array) -> Any:
    own = getattr(settings, role)
    learner = settings.learner if own is None else own
    if learner is None:
        raise ValueError(f"partial_out has no learner for {ref.name!r}. Pass learner or {role}.")
    if is_classifier(learner) and not (
        len(np.unique(values)) == 2 and hasattr(learner, "predict_proba")
    ):
        raise ValueError(
            f"The learner for {ref.name!r} is a classifier, which needs predict_proba and a column "
            "of two values. Give each role its own, as in CrossFit(regressor, endogenous=...)."
        )
    return learner


def _weight_argument(learner: Any, layout: Layout, sample: Sample) -> dict[str, Array]:
    if layout.multipliers is None:
        return {}
    prefix = ""
    while isinstance(learner, Pipeline):
        name, learner = learner.steps[-1]
        prefix += f"{name}__"
    if has_fit_parameter(learner, "sample_weight"):
        return {f"{prefix}sample_weight": layout.multipliers}
    sample.warnings.append(
        ModelWarning(
            f"{type(learner).__name__} takes no sample_weight, so it learns from unweighted rows."
        )
    )
    return {}


@stored("TwoValues")
@dataclass(frozen=True)
class TwoValues:
    """A classifier of whether a column takes the higher of its two values, as a regressor."""

    classifier: Any
    low: float
    high: float

    def predict(self, controls: Any) -> Array:
        chance = self.classifier.predict_proba(controls) @ self.classifier.classes_
        return self.low + (self.high - self.low) * chance


def _fit(learner: Any, controls: Any, target: Array, weights: dict[str, Array], rows: Array) -> Any:
    arguments = {key: values[rows] for key, values in weights.items()}
    own = _rows_of(controls, rows)
    if not is_classifier(learner):
        return clone(learner).fit(own, target[rows].astype(float), **arguments)
    classes = (target[rows] == target.max()).astype(int)
    return TwoValues(
        clone(learner).fit(own, classes, **arguments), float(target.min()), float(target.max())
    )


def _predict(learner: Any, controls: Any) -> Array:
    prediction = np.ravel(learner.predict(controls)).astype(float)
    if not np.isfinite(prediction).all():
        raise ValueError(f"A learner of partial_out predicted NaN or infinity: {learner!r}.")
    return prediction


def _rows_of(controls: Any, rows: Array) -> Any:
    return controls.iloc[rows] if isinstance(controls, pd.DataFrame) else controls[rows]


def _digest(sample: Sample, columns: list[Ref]) -> bytes:
    # Single precision, so that a last digit lost in a file or a pipeline does not matter.
    digest = hashlib.sha256()
    for ref in columns:
        digest.update(sample.numbers(ref).astype(np.float32).tobytes())
    return digest.digest()
