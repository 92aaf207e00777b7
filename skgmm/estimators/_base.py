"""The life of an estimator: read the data, bind the model, estimate, keep the result."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any, ClassVar, Self

from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import RegressorTags, Tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from .._core.derived import Derived
from .._core.linalg import Array
from .._core.problem import Problem
from .._input.fitted import forget, record_columns
from .._input.options import check_choice, check_flag, check_integer, check_number
from .._input.sample import Sample
from .._input.table import Schema, Table
from ..covariance._base import MomentCovariance
from ..covariance._foreign import as_covariance, as_given
from ..model_selection._score import moment_log_score
from ..moments._base import Bound, MomentModel
from ..solvers._criteria import Criterion
from ..solvers._minimize import Settings
from ..solvers._region import Region
from ._fitted import FittedMixin
from ._result import conclude
from ._task import Estimate, Task

_ROUTED = {"Z": True, "clusters": True}


class MomentEstimator(FittedMixin, BaseEstimator):
    """A moment model, a covariance and a criterion. A subclass supplies the first and the last."""

    __metadata_request__fit: ClassVar = _ROUTED
    __metadata_request__score: ClassVar = _ROUTED

    method: Any
    covariance: Any
    cov_type: str
    debiased: bool
    missing: str
    weight_type: str
    tol: float
    max_iter: int

    def _new_model(self) -> MomentModel:
        """Return an unfitted model that this estimator may keep."""
        raise NotImplementedError

    def _estimate(self, task: Task) -> Estimate:
        raise NotImplementedError

    def _bind(self, model: MomentModel, sample: Sample, fit: bool) -> Bound:
        return model._bind(sample, None, fit)

    def _task(self, problem: Problem, covariance: MomentCovariance, previous: Array | None) -> Task:
        settings = Settings(
            tol=check_number("tol", self.tol, 0),
            max_iter=check_integer("max_iter", self.max_iter, 1),
        )
        region, debiased = Region.unbounded(problem.names), check_flag("debiased", self.debiased)
        return Task(problem, covariance, region, settings, [problem.start], debiased)

    def _own_criterion(self, task: Task) -> Criterion | None:
        """Return the criterion, unless it is a quadratic form with a fixed weight."""
        return task.continuously_updated() if self.method == "cue" else None

    def _recentred(self, problem: Problem, theta: Array) -> Problem:
        """Return a problem whose moments have mean zero at theta, for the bootstrap."""
        return Derived(problem, shift=problem.mean(theta))

    def _peek(self) -> MomentModel:
        """Return the model, or a bare one if the arguments are invalid: ``fit`` will say so."""
        try:
            return self._new_model()
        except (ValueError, TypeError):
            return MomentModel()

    def __sklearn_tags__(self) -> Tags:
        tags, model = super().__sklearn_tags__(), self._peek()
        if model._can_predict():
            tags.estimator_type = "regressor"
            tags.regressor_tags = RegressorTags(poor_score=True)
        tags.target_tags.required = model._requires_y()
        tags.target_tags.multi_output = model._multi_output
        return tags

    def set_params(self, **params: Any) -> Self:
        """Set parameters, nested ones as ``covariance__kernel``.

        Parameters
        ----------
        **params : dict

        Returns
        -------
        self
        """
        examples = {"covariance": "covariance=HACCovariance()", "moments": "moments=LinearIV()"}
        for key in params:
            owner, _, nested = key.partition("__")
            holder = params.get(owner, getattr(self, owner, self))
            if nested and owner in examples and not hasattr(holder, "set_params"):
                raise ValueError(
                    f"Cannot set {key}, because {owner} is {holder!r}. Pass an object that has "
                    f"that parameter, such as {examples[owner]}."
                )
        return super().set_params(**params)

    def _read(self, X: Table, y: Any, Z: Any, sample_weight: Any, clusters: Any) -> Sample:
        others = {"y": y, "Z": Z, "sample_weight": sample_weight, "clusters": clusters}
        missing = check_choice("missing", self.missing, ["raise", "drop"])
        weight_type = check_choice("weight_type", self.weight_type, ["sampling", "frequency"])
        return Sample.read(X, others, missing, weight_type == "frequency")

    def _read_again(
        self, X: Any, y: Any = None, Z: Any = None, sample_weight: Any = None, clusters: Any = None
    ) -> Sample:
        """Read data after ``fit``, and match their columns to those seen then."""
        check_is_fitted(self)
        owner = type(self).__name__
        sample = self._read(
            Table(X, "X", flat=self._model._flat_input), y, Z, sample_weight, clusters
        )
        tables = sample.tables
        for what, schema in self._schemas.items():
            if what in tables:
                single = what == "y" and len(schema.names) == 1  # one outcome, whatever its name
                tables[what] = tables[what].conform(
                    Schema(schema.names, False) if single else schema, owner
                )
        return sample

    def fit(
        self,
        X: Any,
        y: Any = None,
        *,
        Z: Any = None,
        sample_weight: Any = None,
        clusters: Any = None,
    ) -> Self:
        """Estimate the parameters.

        Parameters
        ----------
        X : array-like or data frame of shape (n, columns)
        y : array-like of shape (n,) or (n, equations), optional
        Z : array-like of shape (n, instruments), optional
            Excluded instruments, if they are not columns of X.
        sample_weight : array-like of shape (n,), optional
            See ``weight_type``.
        clusters : array-like of shape (n,) or (n, 2), optional
            Labels for a :class:`~skgmm.covariance.ClusterCovariance`.

        Returns
        -------
        self
        """
        previous = self._stored.theta if self.__sklearn_is_fitted__() else None
        forget(self)
        model = self._new_model()
        covariance = (
            model._default_covariance()
            if self.covariance is None
            else as_covariance(self.covariance)
        )
        sample, bound = self._prepare(model, covariance, X, y, Z, sample_weight, clusters)
        task = self._task(bound.problem, covariance, previous)
        task.check_identification()
        estimate = self._estimate(task)
        if self.cov_type != "standard":
            estimate.facts["Std. errors"] = f"cov_type={self.cov_type!r}"
        if "sample_weight" in sample.tables:
            estimate.facts["Weights"] = self.weight_type
        result, covariance, cautions = conclude(task, estimate)
        model._finish(result.theta)
        cautions = list(dict.fromkeys(sample.warnings + cautions))
        result.notes += cautions + sample.notes
        for message in cautions:
            warnings.warn(message, stacklevel=2)
        if not estimate.solution.converged:
            message = f"{type(self).__name__} did not converge: {estimate.solution.failure}."
            warnings.warn(message, ConvergenceWarning, stacklevel=2)

        record_columns(self, sample.X)
        self._schemas = {
            what: sample.tables[what].schema for what in ("X", "y", "Z") if what in sample.tables
        }
        self._model, self._stored = model, result
        self.covariance_estimator_ = as_given(covariance)
        self.n_obs_ = int(result.n)
        self.n_iter_, self.converged_ = estimate.solution.n_iter, estimate.solution.converged
        return self

    def _prepare(
        self, model: MomentModel, covariance: MomentCovariance, X: Any, *others: Any
    ) -> tuple[Sample, Bound]:
        sample = self._read(Table(X, "X", flat=model._flat_input), *others)
        if len(sample) < 2:
            raise ValueError("Estimation takes at least two rows; got 1 sample.")
        sample = replace(sample, labels=covariance._labels(sample))
        return sample, self._bind(model, sample, fit=True)

    @available_if(lambda self: self._peek()._can_predict())
    def predict(self, X: Any) -> Array:
        """Return the structural prediction, which for a linear model is X beta.

        Parameters
        ----------
        X : array-like or data frame
            A frame needs only the regressors. With ``missing="drop"``, incomplete rows get NaN.

        Returns
        -------
        ndarray of shape (n,) or (n, equations)
        """
        sample = self._read_again(X)
        return self._model._predict(self._result.theta, sample)

    def score(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        *,
        Z: Any = None,
        clusters: Any = None,
    ) -> float:
        """Return the held-out moment log score. Higher is better; it is not R squared.

        It asks whether the moments hold on these rows, credits the restrictions that survive, and
        asks whether the covariance describes their slow variation. See :doc:`/tuning`.

        Parameters
        ----------
        X, y, sample_weight, Z, clusters
            As in :meth:`fit`. Clusters are accepted for routing, and not needed.

        Returns
        -------
        float
        """
        sample = self._read_again(X, y, Z, sample_weight)
        if (covariance := self._result.covariance)._scores_slow_variation:
            sample = replace(sample, labels=covariance._labels(sample))
        return moment_log_score(self._result, self._bind(self._model, sample, fit=False).problem)
