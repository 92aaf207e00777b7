"""Find the fitted estimator inside a Pipeline or a search."""

from __future__ import annotations

import warnings
from typing import Any

from sklearn.base import BaseEstimator
from sklearn.compose import TransformedTargetRegressor
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import Pipeline

from skgmm._data.containers import disposable
from skgmm._engine.options import FitOptions
from skgmm._engine.record import Record
from skgmm._typing import TableLike
from skgmm.exceptions import SizeWarning

from ._base import TRANSFORMED_TARGET, MomentEstimator
from ._fitted import FittedEstimator


def unwrap(fitted: BaseEstimator, warn: bool = True) -> tuple[Any, list[BaseEstimator]]:
    """Return the final estimator, and the Pipeline steps that transform X before it, in order."""
    steps = []
    while not isinstance(fitted, FittedEstimator):
        if isinstance(fitted, Pipeline):
            steps += [step for _, step in fitted.steps[:-1] if step not in (None, "passthrough")]
            fitted = fitted[-1]
        elif hasattr(fitted, "best_estimator_"):  # scikit-learn's searches share no public base
            if warn and (caution := getattr(fitted, "_selection_caution", "")):
                warnings.warn(caution, SizeWarning, stacklevel=4)
            fitted = fitted.best_estimator_
        elif isinstance(fitted, TransformedTargetRegressor):
            raise TypeError(TRANSFORMED_TARGET)
        elif hasattr(fitted, "refit"):
            raise NotFittedError(
                "The search has no best_estimator_. Fit it, with refit=True or, under several "
                "scores, with the name of one as refit."
            )
        else:
            raise TypeError(
                "Expected a fitted IVRegressor, GMMEstimator or GELEstimator, or a Pipeline or "
                f"search that ends in one; got {type(fitted).__name__}."
            )
    fitted._fitted_record  # noqa: B018 (it refuses an estimator that is not fitted)
    return fitted, steps


def pipeline_steps(fitted: BaseEstimator) -> list[BaseEstimator]:
    """Return only the steps of :func:`unwrap`, for a caller that has had its warning already."""
    return unwrap(fitted, warn=False)[1]


def transformed(steps: list[BaseEstimator], X: TableLike) -> TableLike:
    """Return X as the final estimator sees it, after the steps that :func:`unwrap` found."""
    X = disposable(X, always=True) if steps else X  # a step may scale in place
    for step in steps:
        X = step.transform(X)
    return X


def record_of(fitted: BaseEstimator) -> Record:
    """Return the record of a fitted estimator, Pipeline or search."""
    return unwrap(fitted)[0]._fitted_record


def options_of(estimator: MomentEstimator, covariance: BaseEstimator) -> FitOptions:
    """Return the options that an estimator's arguments give, for old pickles that stored none."""
    return estimator._options(covariance)
