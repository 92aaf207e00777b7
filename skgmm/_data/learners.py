"""The boundary with users' scikit-learn estimators: what they are given, and what they return."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd
from sklearn import get_config
from sklearn.base import BaseEstimator, clone, is_classifier
from sklearn.compose import ColumnTransformer
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, TargetEncoder
from sklearn.utils.metadata_routing import MetadataRouter, get_routing_for_object
from sklearn.utils.validation import has_fit_parameter

from skgmm._numerics.linalg import Array
from skgmm._storage import stored
from skgmm._typing import Features

from .options import listing
from .results import call_on_rows

# XGBoost refuses [, ] and < in the name of a feature, and LightGBM most of the other characters.
_AWKWARD = re.compile(r"""[\[\]<>{}",:]""")
_ENCODERS = (ColumnTransformer, FunctionTransformer, OneHotEncoder, TargetEncoder)


def rows_of(features: Features, rows: Array | None = None) -> Features:
    """Return a copy of some rows, or of all, which a learner may overwrite."""
    if isinstance(features, pd.DataFrame):
        return features.copy() if rows is None else features.take(rows)
    return features.copy() if rows is None else features[rows]


def row_arguments(
    learner: BaseEstimator,
    weights: Array | None,
    groups: Array | None,
    warn: Callable[[str], object],
) -> dict[str, Array]:
    """Return the keywords under which the learner's ``fit`` takes the weights and the groups."""
    arguments = {}
    if weights is not None:
        if keyword := _keyword(learner, "sample_weight"):
            arguments[keyword] = weights
        elif _is_routed(learner):
            warn(
                f"No part of {type(learner).__name__} requests sample_weight, so it learns from "
                "unweighted rows. Call set_fit_request(sample_weight=True) on the part that should."
            )
        else:
            warn(
                f"{type(learner).__name__} takes no sample_weight, so it learns from unweighted "
                "rows."
            )
    if groups is not None and (keyword := _keyword(learner, "groups")):
        arguments[keyword] = groups
    return arguments


def _is_routed(learner: BaseEstimator) -> bool:
    """Tell whether the learner is a meta-estimator that uses scikit-learn's metadata routing."""
    if not get_config()["enable_metadata_routing"]:
        return False
    try:
        return isinstance(get_routing_for_object(learner), MetadataRouter)
    except NotImplementedError:  # a meta-estimator that has no routing yet
        return False


def _keyword(learner: BaseEstimator, name: str) -> str:
    """Return the ``fit`` keyword that delivers ``name`` ("sample_weight" or "groups").

    In a Pipeline, for example, the keyword is "step__sample_weight". Return "" if the learner
    cannot take the argument.
    """
    if _is_routed(learner):
        return name if get_routing_for_object(learner).consumes("fit", [name]) else ""
    if isinstance(learner, Pipeline):
        step, last = learner.steps[-1]
        inner = _keyword(last, name)
        return inner and f"{step}__{inner}"
    if name == "groups":  # a parameter search passes the groups to its splitter
        splitter = getattr(learner, "cv", None)
        wanted = hasattr(splitter, "split") and get_routing_for_object(splitter).consumes(
            "split", [name]
        )
        return name if wanted and hasattr(learner, "refit") else ""
    if has_fit_parameter(learner, name):
        return name
    # Searches, stacks and other wrappers pass their keywords on to what they wrap.
    parameters = inspect.signature(learner.fit).parameters.values()
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        return ""
    if members := getattr(learner, "estimators", None):
        accepts = [_keyword(member, name) == name for _, member in members if member != "drop"]
        return name if all(accepts) else ""
    wrapped = [getattr(learner, attribute, None) for attribute in ("estimator", "regressor")]
    return next((_keyword(inner, name) for inner in wrapped if inner is not None), "")


def check_classifier(learner: BaseEstimator, target: Array, column: str, advice: str) -> None:
    """Refuse a classifier that cannot stand in for a regression of this column."""
    if is_classifier(learner) and not (
        len(np.unique(target)) <= 2 and hasattr(learner, "predict_proba")
    ):
        raise ValueError(
            f"The learner for {column} is a classifier, which needs predict_proba and a column "
            f"of two values. {advice}"
        )


@stored("LeastSquares")
class LeastSquares(LinearRegression):
    """A linear regression that does not depend on the units of the columns.

    ``LinearRegression`` ignores a column that is about a million times smaller than another.
    """

    def fit(self, X: Any, y: Array, sample_weight: Array | None = None) -> Self:
        scales = np.asarray(X, dtype=float).std(axis=0)
        scales[scales == 0] = 1
        super().fit(X / scales, y, sample_weight)
        self.coef_: Array = self.coef_ / scales
        return self


@stored("TwoValues")
@dataclass(frozen=True)
class TwoValues:
    """A regressor for a two-valued column: ``low + (high - low) * P(column == high)``.

    ``classifier`` is None if the column was constant in the training rows. For example, take-up is
    always zero among those with no offer, if nobody can get the treatment without an offer.
    """

    classifier: BaseEstimator | None
    low: float
    high: float

    def predict(self, features: Features) -> Array:
        if self.classifier is None:
            return np.full(features.shape[0], self.low)
        probability = np.asarray(self.classifier.predict_proba(features)) @ self.classifier.classes_
        return self.low + (self.high - self.low) * probability


@stored("Renaming")
@dataclass(frozen=True)
class Renaming:
    """A learner that was fitted with sanitised column names, because it refused the real names."""

    learner: BaseEstimator

    def predict(self, features: pd.DataFrame) -> Array:
        return self.learner.predict(_plainly_named(features))


@stored("Blend")
@dataclass(frozen=True)
class Blend:
    """A weighted sum of fitted learners. Only the last learner is exposed to the user."""

    learners: tuple[BaseEstimator, ...]
    weights: Array

    def predict(self, features: Features) -> Array:
        return self.weights @ [predict_with(learner, features) for learner in self.learners]


# A fitted learner, either bare or wrapped. Its `predict` gives the conditional mean of the target.
Predictor: TypeAlias = BaseEstimator | TwoValues | Renaming


def _plainly_named(features: pd.DataFrame) -> pd.DataFrame:
    names = [
        f"{_AWKWARD.sub('_', name)}_{j}" if _AWKWARD.search(name) else name
        for j, name in enumerate(map(str, features.columns))
    ]
    return features.set_axis(names, axis=1)


def fit_learner(
    learner: BaseEstimator,
    features: Features,
    target: Array,
    arguments: dict[str, Array],
    rows: Array,
) -> Predictor:
    """Fit a clone of the learner to a copy of these rows, to predict the target's mean."""
    with _naming_awkward_columns(learner, features):
        return _fit_with_name_fallback(learner, features, target, arguments, rows)


@contextmanager
def _naming_awkward_columns(learner: BaseEstimator, features: Features) -> Iterator[None]:
    """Add to a learner's error the columns that may have caused it."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if not (suspects := _awkward_columns(features)):
            raise
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(
            f"{type(learner).__name__} failed, and its columns include {'; '.join(suspects)}. If "
            "it cannot take those, put an encoder or an imputer before it in a Pipeline, or "
            f"convert them. It said: {error}"
        ) from error


def check_categories(learner: BaseEstimator, features: Features) -> str:
    """Return a caution if a scikit-learn learner will read the codes of a factor as numbers."""
    if not isinstance(features, pd.DataFrame):
        return ""
    coded = [
        str(name)
        for name, dtype in features.dtypes.items()
        if isinstance(dtype, pd.CategoricalDtype)
        and len(dtype.categories) > 2
        and pd.to_numeric(dtype.categories.astype(str), errors="coerce").notna().all()
    ]
    if not coded:
        return ""
    parameters = learner.get_params()
    parts = [part for part in (learner, *parameters.values()) if isinstance(part, BaseEstimator)]
    # Learners from elsewhere may know categories, and there is no way to ask them.
    if any(
        isinstance(p, _ENCODERS) or type(p).__module__.split(".")[0] != "sklearn" for p in parts
    ):
        return ""
    if any(name.endswith("categorical_features") for name in parameters):
        return ""
    return (
        f"{type(learner).__name__} reads the categories of {listing(coded)} as numbers. Put a "
        "OneHotEncoder before it, or convert those columns to numbers if you mean that."
    )


def _awkward_columns(features: Features) -> list[str]:
    """Describe the columns that only some learners can take."""
    if not isinstance(features, pd.DataFrame):
        return []
    kinds = features.dtypes.map(lambda dtype: dtype.kind)
    masks = {
        "dates": kinds.isin(["m", "M"]),
        "text or categories": ~kinds.isin(list("biufmM")),
        "missing values": features.isna().any(),
    }
    return [
        f"{what} in {listing(mask.index[mask].tolist())}"
        for what, mask in masks.items()
        if mask.any()
    ]


def _fit_with_name_fallback(
    learner: BaseEstimator,
    features: Features,
    target: Array,
    arguments: dict[str, Array],
    rows: Array,
) -> Predictor:
    """Fit with the real column names. If that fails, retry with sanitised names."""
    try:
        return _fit(learner, rows_of(features, rows), target, arguments, rows)
    except Exception:
        # A formula makes names such as C(state)[T.NY], which some learners refuse. The real names
        # are tried first, since a learner may select its columns by name.
        if not any(_AWKWARD.search(str(name)) for name in getattr(features, "columns", ())):
            raise
        renamed = _plainly_named(rows_of(features, rows))
        return Renaming(_fit(learner, renamed, target, arguments, rows))


def _fit(
    learner: BaseEstimator,
    features: Features,
    target: Array,
    arguments: dict[str, Array],
    rows: Array,
) -> Predictor:
    keywords = {key: values[rows] for key, values in arguments.items()}
    values = target[rows].astype(float)
    estimator = clone(learner)
    if not is_classifier(learner):
        estimator.fit(features, values, **keywords)
        return estimator
    low, high = float(values.min()), float(values.max())
    if low == high:
        return TwoValues(None, low, high)
    estimator.fit(features, (values == high).astype(int), **keywords)
    return TwoValues(estimator, low, high)


def predict_with(learner: BaseEstimator, features: Features, rows: Array | None = None) -> Array:
    """Return a fitted learner's predictions for some rows, or for all, in float64."""
    chosen = rows_of(features, rows)
    if isinstance(chosen, pd.DataFrame) and not chosen.index.is_unique:
        chosen = chosen.reset_index(drop=True)  # so that labels can tell the predictions apart
    with _naming_awkward_columns(learner, chosen):
        prediction = call_on_rows(learner.predict, [chosen]).astype(float, copy=False).ravel()
    if len(prediction) != chosen.shape[0]:
        raise ValueError(
            f"A learner gave {len(prediction):,} predictions for {chosen.shape[0]:,} rows: "
            f"{unwrapped(learner)!r}. It must predict one number for each row."
        )
    if not np.isfinite(prediction).all():
        raise ValueError(f"A learner predicted NaN or infinity: {unwrapped(learner)!r}.")
    return prediction


def check_learning(learner: BaseEstimator, predictions: list[Array], name: str) -> str:
    """Return a caution if a learner ignores what it is fitted to.

    ``predictions`` are those of its fits to different data, all for the same rows. A learner that
    predicts a constant is exempt, since that states a known value, such as a chance of assignment.
    """
    while isinstance(learner, Pipeline):
        learner = learner[-1]
    first, *others = predictions
    is_unmoved = others and np.ptp(first) and all(np.array_equal(first, other) for other in others)
    if not (is_unmoved or clone(learner) is learner):
        return ""
    return (
        f"The learner for {name} ignores the data that it is fitted to, as a FrozenEstimator does. "
        "Unless it was trained for that very column, and on other rows, the estimate is biased. "
        "Pass a learner that is not yet fitted."
    )


def unwrapped(learner: BaseEstimator) -> BaseEstimator | None:
    """Return the fitted scikit-learn estimator inside a Blend, Renaming or TwoValues wrapper."""
    if isinstance(learner, Blend):
        learner = learner.learners[-1]
    if isinstance(learner, Renaming):
        learner = learner.learner
    return learner.classifier if isinstance(learner, TwoValues) else learner
