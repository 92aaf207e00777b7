"""What the engine asks of a moment model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from skgmm._data.sample import NoRowsError, Sample
from skgmm._numerics.derivatives import differentiate
from skgmm._numerics.linalg import Array
from skgmm._typing import ParameterValues

from .problem import Problem


class Override(Protocol):
    """A user's subclass of a built-in model, whose methods so far only call their parent's."""

    def passes_on(self, sample: Sample, theta: Array | None) -> bool:
        """Tell whether that holds on these rows too, at theta."""

    def by_itself(self) -> ModelDriver:
        """Return the driver that calls the subclass for every value of the moments."""


class ModelDriver(ABC):
    """Binds a model to data.

    The driver keeps what it learns in ``fit`` (the roles of columns, encodings, dropped columns),
    so that new data get the same moments. It never keeps the data themselves.
    """

    requires_y = True
    can_predict = True
    multi_output = False
    flat_input = False  # a one-dimensional X is one column, not a mistake
    sparse_input = False
    rows_are_entities = False  # each row of the moments sums the periods of a panel's entity
    centers_by_default = True  # the ``center`` of the default covariance
    own_predict: Callable[..., Any] | None = None  # a user's subclass may define its own predict
    override: Override | None = None  # a user's subclass whose moments this driver stands in for

    @abstractmethod
    def bind(self, sample: Sample, theta0: ParameterValues | None, fit: bool) -> Problem:
        """Return the moments of the usable rows. Learn the model's structure only if ``fit``."""

    @abstractmethod
    def predict(self, theta: Array, sample: Sample) -> Array:
        """Return a prediction for every row of the sample."""

    def counterfactual(self, theta: Array, sample: Sample, changed: Sample) -> Array:
        """Return each row's mean outcome at the ``changed`` regressors, with its error held fixed.

        An additive error cancels from any difference of outcomes, so the default is the prediction.
        """
        return self.predict(theta, changed)

    def counterfactual_gradient(
        self, theta: Array, sample: Sample, changed: Sample, weights: Array
    ) -> Array | None:
        """Return the derivative of ``weights @ counterfactual`` in theta, or None if unknown.

        An incomplete row has the weight zero.
        """
        return None

    def formula_of_outcome(self) -> Any:
        """Return the ``Formula`` of a model with one outcome, or None if it has none."""
        return None

    def replicas(self, sample: Sample) -> list[ModelDriver]:
        """Return the drivers that fit this sample: one, or one per repetition of cross-fitting."""
        return [self]

    def prediction_slopes(self, theta: Array, sample: Sample, axes: Array) -> Array:
        """Return the derivatives of the predictions with respect to theta, along ``axes``.

        Each column of ``axes`` is a direction of theta that is one standard error long.
        """
        return numerical_slopes(lambda at: self.predict(at, sample), theta, axes)

    def bind_partitioned(self, header: Sample, arguments: dict[str, Any]) -> Problem:
        """Return the moments of Dask collections.

        ``header`` is a sample of one made-up row, with the same columns as the collections.
        """
        raise ValueError("Only a plain linear model takes a Dask DataFrame. Call .compute() first.")

    def finish(self, theta: Array) -> None:  # noqa: B027
        """Keep whatever else ``predict`` needs, now that the estimate is known."""

    def coefficients(self, theta: Array, columns: list[str]) -> tuple[Array, Any] | None:
        """Return ``coef_`` and ``intercept_``, if the prediction is linear in the columns of X."""
        return None

    def learners(self) -> dict[str, Any]:
        """Return the cross-fitted learners, by the name of what they predict."""
        return {}

    def fixed_effects(self) -> dict[str, tuple[Array, Array]]:
        """Return, per absorbed factor, its levels and their fixed effects in each equation."""
        return {}

    def facts(self, moment_names: list[str]) -> dict[str, str]:
        """Return the lines at the head of the summary that name the columns in their roles."""
        return {}

    @property
    def outcomes(self) -> list[str]:
        """The name of each column of a prediction, where the model knows them."""
        return []


def numerical_slopes(predict: Callable[[Array], Array], theta: Array, axes: Array) -> Array:
    """Differentiate the predictions numerically along each column of ``axes``."""
    step = 1e-3
    slopes = differentiate(lambda at: np.ravel(predict(at)), theta, step * axes)
    return slopes.reshape(*np.shape(predict(theta)), -1) / step


def on_all_rows(
    predict: Callable[[Sample], tuple[Array, Sample]], sample: Sample, shape: tuple[int, ...] = ()
) -> Array:
    """Return a prediction for every row of the sample, with NaN for the incomplete rows.

    ``predict`` returns the predictions and the sample of complete rows that they belong to.
    ``shape`` is the shape of one row's prediction.
    """
    try:
        values, kept = predict(sample)
    except NoRowsError:
        return np.full((len(sample), *shape), np.nan)
    if kept.X.rows is None:
        return values
    result = np.full((len(sample), *shape), np.nan)
    result[kept.X.rows] = values
    return result
