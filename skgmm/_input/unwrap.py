"""Find the fitted estimator inside pipelines and searches."""

from __future__ import annotations

from typing import Any

from sklearn.exceptions import NotFittedError
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted


def unwrap(fitted: Any) -> tuple[Any, list[Pipeline]]:
    """Return the final estimator, and the transformers that X passes on its way there."""
    steps = []
    while not hasattr(type(fitted), "_result"):
        if isinstance(fitted, Pipeline):
            steps += [fitted[:-1]] if len(fitted) > 1 else []
            fitted = fitted[-1]
        elif hasattr(fitted, "best_estimator_"):
            fitted = fitted.best_estimator_
        elif hasattr(fitted, "refit"):
            raise NotFittedError("The search has no best_estimator_. Fit it, with refit=True.")
        else:
            raise TypeError(
                "Expected a fitted IVRegressor, GMMEstimator or GELEstimator, or a Pipeline or "
                f"search that ends in one; got {type(fitted).__name__}."
            )
    check_is_fitted(fitted)
    return fitted, steps
