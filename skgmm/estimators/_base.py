"""The base class of the estimators: read the data, bind the model, estimate, keep the result."""

from __future__ import annotations

import inspect
import sys
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from types import CodeType, FrameType
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.pipeline import Pipeline
from sklearn.utils import RegressorTags, Tags
from sklearn.utils.metaestimators import available_if

from skgmm._data.options import check_choice, check_flag, check_integer, check_number
from skgmm._data.sample import Labels, Sample, refs
from skgmm._data.table import Schema
from skgmm._engine.bound_fit import BoundFit
from skgmm._engine.conclude import conclude
from skgmm._engine.method import Method, Result
from skgmm._engine.options import FitOptions, covariance_driver
from skgmm._engine.score.parts import held_out_parts
from skgmm._methods.estimation import median_of, run_method
from skgmm._numerics.linalg import Array
from skgmm._optimize.minimize import SearchSettings
from skgmm._problem.model import ModelDriver, numerical_slopes
from skgmm._typing import TableLike
from skgmm.base import MomentCovariance
from skgmm.base._foreign import ForeignCovariance
from skgmm.covariance import (
    ClusterCovariance,
    CosineCovariance,
    HACCovariance,
    RobustCovariance,
    SpatialCovariance,
)
from skgmm.exceptions import ModelWarning
from skgmm.moments import DynamicPanel, LinearIV, NonlinearIV
from skgmm.moments._user_function import call_predict

from ._fitted import FittedEstimator

_ROUTED = {"Z": True, "clusters": True}
# The built-in classes to suggest when a nested parameter is set on None.
_HOLDERS: dict[str, list[type]] = {
    "covariance": [HACCovariance, ClusterCovariance, CosineCovariance, SpatialCovariance],
    "moments": [LinearIV, NonlinearIV, DynamicPanel],
}
TRANSFORMED_TARGET = (
    "TransformedTargetRegressor replaces this library's score by R squared, so a search over it "
    "favours the bias that instruments remove. Transform y yourself, or in the formula, as in "
    "'log(y) ~ [x ~ z]'."
)


class MomentEstimator(FittedEstimator, ABC):
    """An estimator made of a moment model, a covariance and an estimation method.

    A subclass supplies the model in ``_new_model`` and the method in ``_method``, and joins them
    to the data in ``_bind``.
    """

    __metadata_request__fit: ClassVar = _ROUTED
    __metadata_request__score: ClassVar = _ROUTED

    covariance: BaseEstimator
    debiased: bool
    calibrated = False  # for estimators that were stored before this argument existed
    missing: str
    weight_type: str
    tol: float
    max_iter: int

    @abstractmethod
    def _new_model(self) -> ModelDriver:
        """Return the driver of the model, before it has seen any data."""

    @abstractmethod
    def _method(self) -> Method:
        """Check the arguments of the method, and return it."""

    @abstractmethod
    def _bind(
        self, options: FitOptions, model: ModelDriver, sample: Sample, previous: Array | None
    ) -> BoundFit:
        """Bind the model and the options to the sample. ``previous`` is the last fit's estimate."""

    def _options(self, covariance: BaseEstimator) -> FitOptions:
        weight_type = check_choice("weight_type", self.weight_type, ["sampling", "frequency"])
        return FitOptions(
            owner=type(self).__name__,
            method=self._method(),
            covariance=covariance_driver(covariance, check_flag("calibrated", self.calibrated)),
            debiased=check_flag("debiased", self.debiased),
            missing=check_choice("missing", self.missing, ["raise", "drop"]),
            frequency=weight_type == "frequency",
            search=SearchSettings(
                tol=check_number("tol", self.tol, 0),
                max_iter=check_integer("max_iter", self.max_iter, 1),
            ),
        )

    def _read(
        self, options: FitOptions, model: ModelDriver, X: TableLike, others: dict[str, Any]
    ) -> Sample:
        """Read the training data, and find the columns that the covariance names."""
        sample = options.read(model, X, others)
        if len(sample) < 2:
            raise ValueError("Estimation takes at least two rows; got 1 sample.")
        return replace(sample, labels=options.covariance.labels(sample))

    def _described_model(self) -> ModelDriver | None:
        """Return the fitted model; before ``fit``, a new one, or None if an argument is invalid."""
        if self.__sklearn_is_fitted__():
            return self._record.model
        try:
            return self._new_model()
        except (ValueError, TypeError):
            return None  # fit will say what is wrong

    def _can_predict(self) -> bool:
        model = self._described_model()
        return model is None or model.can_predict or model.own_predict is not None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        model = self._described_model()
        if model is None or model.can_predict:
            tags.estimator_type = "regressor"
            tags.regressor_tags = RegressorTags(poor_score=True)
        tags.target_tags.required = model is None or model.requires_y
        tags.target_tags.multi_output = model is not None and model.multi_output
        tags.input_tags.sparse = model is not None and model.sparse_input
        tags.input_tags.allow_nan = self.missing == "drop"
        return tags

    def set_params(self, **params: Any) -> Self:
        """Set parameters, nested ones as ``covariance__kernel``.

        Parameters
        ----------
        **params : dict
            The new values, by name.

        Returns
        -------
        self
        """
        for key in params:
            owner, _, nested = key.partition("__")
            holder = params.get(owner, getattr(self, owner, self))
            if nested and owner in _HOLDERS and not hasattr(holder, "set_params"):
                takers = [
                    kind for kind in _HOLDERS[owner] if nested in inspect.signature(kind).parameters
                ]
                example = f", such as {owner}={takers[0].__name__}()" if takers else ""
                raise ValueError(
                    f"Cannot set {key}, because {owner} is {holder!r}. Pass an object that has "
                    f"that parameter{example}."
                )
        return super().set_params(**params)

    def fit(
        self,
        X: TableLike,
        y: TableLike | None = None,
        *,
        Z: TableLike | None = None,
        sample_weight: TableLike | None = None,
        clusters: TableLike | None = None,
    ) -> Self:
        """Estimate the parameters.

        Parameters
        ----------
        X : array-like or data frame of shape (n, columns)
            The columns that the model and the covariance refer to. A linear model takes a sparse
            matrix too.
        y : array-like of shape (n,) or (n, equations), optional
            The outcome, unless a formula or the model finds it in X.
        Z : array-like of shape (n, instruments), optional
            Excluded instruments, if they are not columns of X.
        sample_weight : array-like of shape (n,), optional
            Sampling weights, or frequency weights if ``weight_type="frequency"``.
        clusters : array-like of shape (n,) or (n, ways), optional
            Labels for a :class:`~skgmm.covariance.ClusterCovariance`.

        Returns
        -------
        self
        """
        _warn_of_misuse(sys._getframe(1))
        previous = self._record.theta if self.__sklearn_is_fitted__() else None
        self._forget()
        model = self._new_model()
        covariance = self.covariance
        if covariance is None:
            covariance = RobustCovariance(center=model.centers_by_default)
        options = self._options(covariance)
        others = {"y": y, "Z": Z, "sample_weight": sample_weight, "clusters": clusters}
        sample = self._read(options, model, X, others)
        model, sample, result = self._estimate(options, model.replicas(sample), sample, previous)
        if model.override is not None and not model.override.passes_on(sample, result.theta):
            replicas = [model.override.by_itself()]
            model, sample, result = self._estimate(options, replicas, sample, previous)
        solution = result.solution
        record, messages = conclude(options, model, sample, result)
        model.finish(solution.theta)
        for warning in messages:
            warnings.warn(warning, stacklevel=2)
        if not solution.converged:
            message = f"{options.owner} did not converge: {solution.failure}."
            warnings.warn(message, ConvergenceWarning, stacklevel=2)

        self.covariance_estimator_ = self._fitted_covariance(covariance, result.fit, solution.theta)
        self.n_obs_ = int(record.n)
        self.n_iter_ = solution.n_iter
        self.converged_ = solution.converged
        self._remember(record, sample.X.schema, sample.X.feature_names)
        return self

    def _estimate(
        self,
        options: FitOptions,
        replicas: list[ModelDriver],
        sample: Sample,
        previous: Array | None,
    ) -> tuple[ModelDriver, Sample, Result]:
        """Run the method. Return the fitted model, the sample with its notes, and the result.

        Repeated cross-fitting has one replica of the model for each split of the rows, and reports
        their median. Every other model has a single replica.
        """
        samples = [replace(sample, notes=[], warnings=[]) for _ in replicas]
        results = []
        for replica, own_sample in zip(replicas, samples, strict=True):
            fit = self._bind(options, replica, own_sample, previous)
            results.append(run_method(options.method, fit))
        central, result = median_of(results)
        return replicas[central], samples[central], result

    def _fitted_covariance(self, covariance: BaseEstimator, fit: BoundFit, theta: Array) -> Any:
        """Return the covariance, fitted to the moments at theta. The user's object is unchanged."""
        problem = fit.problem
        if not isinstance(covariance, MomentCovariance):
            rows = fit.covariance.rows(problem, theta)[0]
            return ForeignCovariance(covariance).fitted_to(rows @ problem.basis)
        fitted = clone(covariance) if covariance is self.covariance else covariance
        labels = Labels(tuple(refs("clusters", ["clusters"] * len(problem.layout.clusters))))
        record = fitted._set_fitted_attributes(problem, theta, fit.estimate_omega(theta), labels)
        fitted._remember(record, Schema(problem.moment_names, named=False))
        return fitted

    @available_if(lambda self: self._can_predict())
    def predict(self, X: TableLike, return_std: bool = False) -> Any:
        """Return the structural prediction, which for a linear model is X beta.

        Parameters
        ----------
        X : array-like or data frame
            A frame needs only the regressors. With ``missing="drop"``, incomplete rows get NaN.
        return_std : bool, default=False
            Also return the standard error of each prediction, by the delta method. It reflects
            the uncertainty of the parameters only, and not the error term of a new observation.

        Returns
        -------
        prediction : ndarray of shape (n,) or (n, equations)
            One for each row of X.
        std : ndarray of the same shape
            Only with ``return_std=True``.
        """
        record = self._fitted_record
        sample = record.read(X, {})
        model = record.model

        def predict(theta: Array) -> Array:
            if model.own_predict is None:
                return model.predict(theta, sample)
            return call_predict(model.own_predict, theta, sample)

        prediction = predict(record.theta)
        if not check_flag("return_std", return_std):
            return prediction
        axes = record.cov.axes()
        if not np.isfinite(axes).all():
            raise ValueError(
                "return_std needs standard errors, which this fit lacks. See summary()."
            )
        if model.own_predict is None:
            slopes = model.prediction_slopes(record.theta, sample, axes)
        else:
            slopes = numerical_slopes(predict, record.theta, axes)
        return prediction, np.linalg.norm(slopes, axis=-1)

    def score(
        self,
        X: TableLike,
        y: TableLike | None = None,
        sample_weight: TableLike | None = None,
        *,
        Z: TableLike | None = None,
        clusters: TableLike | None = None,
    ) -> float:
        """Return, roughly, minus the log of the estimate's mean squared error. Higher is better.

        The score is not R squared, which would reward the bias that instruments remove. It rises if
        the instruments predict the endogenous regressors on these rows. It falls with evidence that
        the moments fail, that the method is biased, or that the standard errors are wrong. See
        :doc:`/tuning`, and :func:`~skgmm.model_selection.score_parts`.

        Parameters
        ----------
        X : array-like or data frame
            Rows that were held out of ``fit``.
        y : array-like of shape (n,) or (n, equations), optional
            The outcomes of those rows.
        sample_weight : array-like of shape (n,), optional
            The weights of those rows.
        Z : array-like of shape (n, instruments), optional
            The instruments of those rows, if ``fit`` had a Z.
        clusters : array-like, optional
            Ignored. It is accepted so that scikit-learn's metadata routing can pass it.

        Returns
        -------
        float
        """
        others = {"y": y, "Z": Z, "sample_weight": sample_weight}
        return held_out_parts(self._fitted_record, X, others).score


def _warn_of_misuse(caller: FrameType | None) -> None:
    """Warn of a meta-estimator that spoils the fit. Only ``fit`` can, by looking at its callers."""
    # TransformedTargetRegressor never calls this estimator's score.
    if caller is not None and caller.f_code is _code_of(TransformedTargetRegressor.fit):
        warnings.warn(TRANSFORMED_TARGET, ModelWarning, stacklevel=4)
    while caller is not None and caller.f_code is not _code_of(Pipeline.fit):
        caller = caller.f_back
    if caller is None:
        return
    steps = [step for _, step in caller.f_locals["self"].steps[:-1]]
    while steps:
        if isinstance(step := steps.pop(), Pipeline):
            steps += [inner for _, inner in step.steps]
        elif isinstance(step, MomentCovariance):
            warnings.warn(
                f"As a step of a Pipeline, {type(step).__name__} whitens X. That mixes the "
                "columns, so the coefficients are not those of your variables, and the instruments "
                "become invalid. For its standard errors, pass it to the estimator as covariance=.",
                ModelWarning,
                stacklevel=3,
            )


@cache
def _code_of(method: Callable[..., object]) -> CodeType:
    return inspect.unwrap(method).__code__
