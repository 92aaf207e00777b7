"""What a fitted estimator shows: estimates, intervals, the Wald test and the summary."""

from __future__ import annotations

import warnings
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import NotFittedError

from skgmm._data.fitted import TableEstimator
from skgmm._engine.record import Record
from skgmm._engine.size import j_cautions, parameter_cautions, warn_of_size
from skgmm._engine.wald import fit_statistics, parameter_table, wald
from skgmm._numerics.linalg import Array
from skgmm._problem.first_stage import FactorFirstStage
from skgmm._problem.hypothesis import HypothesisTest
from skgmm._summary.summary import Summary, summarize
from skgmm._typing import Hypothesis
from skgmm.exceptions import CovarianceWarning
from skgmm.moments._crossfit import CrossFitted

from ._dummies import with_costly_tests, with_dummies


@lru_cache(maxsize=32)
def _index(names: tuple[str, ...]) -> pd.Index:
    """Return a cached pandas Index, since building one takes a tenth of the time of a small fit."""
    return pd.Index(names)


class FittedEstimator(TableEstimator):
    """The fitted attributes, computed on demand from the record so that pickles hold no pandas."""

    _record: Record

    def __sklearn_is_fitted__(self) -> bool:
        return "_record" in vars(self)

    @property
    def _fitted_record(self) -> Record:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit first.")
        return self._record

    def _by_name(self, values: Array, name: str) -> pd.Series:
        return pd.Series(
            values, _index(tuple(self._fitted_record.names)).view(), name=name, copy=True
        )

    @property
    def params_(self) -> pd.Series:
        """The estimates, by name."""
        return self._by_name(self._fitted_record.theta, "estimate")

    @property
    def std_errors_(self) -> pd.Series:
        """The standard errors: 0 for a fixed parameter, NaN if unavailable."""
        return self._by_name(self._fitted_record.cov.std_errors, "std_error")

    @property
    def pvalues_(self) -> pd.Series:
        """The two-sided p-values for each parameter being zero."""
        warn_of_size(parameter_cautions(self._fitted_record))
        return parameter_table(self._record)["pvalue"]

    @property
    def cov_params_(self) -> pd.DataFrame:
        """The covariance of the estimates."""
        record = self._fitted_record
        nan_mask = np.where(np.isnan(record.cov.std_errors), np.nan, 1.0)
        return pd.DataFrame(
            record.cov.matrix * np.outer(nan_mask, nan_mask), record.names, record.names
        )

    def _linear(self) -> tuple[Array, Any]:
        """Return ``coef_`` and ``intercept_``. Raise AttributeError if the model is not linear."""
        theta = self._fitted_record.theta
        if (coefficients := self._record.model.coefficients(theta, self._schema.names)) is None:
            raise AttributeError(
                "coef_ and intercept_ need a model that is linear in the columns of X. Use params_."
            )
        return coefficients

    @property
    def coef_(self) -> Array:
        """Linear models: one coefficient per column of X, 0 for a column that is no regressor."""
        return self._linear()[0]

    @property
    def intercept_(self) -> Any:
        """Linear models: the intercept, or one per equation."""
        return self._linear()[1]

    @property
    def j_test_(self) -> HypothesisTest:
        """The test of the overidentifying restrictions."""
        record = self._fitted_record
        if record.tests["j"].reason and record.tests["j"].df:
            record = with_costly_tests(record)
        warn_of_size(j_cautions(record))
        return record.tests["j"]

    @property
    def first_stage_(self) -> pd.DataFrame:
        """Linear IV: the strength of the instruments, with a row per endogenous column."""
        if self._fitted_record.diagnostics.first_stages is None:
            raise AttributeError("first_stage_ is for models of one residual times instruments.")
        diagnostics = with_costly_tests(self._record).diagnostics
        for stage in diagnostics.first_stages or []:
            if isinstance(stage, FactorFirstStage) and stage.assumes_constant_variance:
                message = f"The first-stage F assumes constant variance. {stage.failure}"
                warnings.warn(message, CovarianceWarning, stacklevel=2)
        return pd.DataFrame.from_dict(diagnostics.first_stage_rows, orient="index")

    @property
    def fit_statistics_(self) -> pd.DataFrame:
        """Linear models: R squared, root MSE and the Wald test of all slopes, by equation."""
        if not self._fitted_record.diagnostics.equations:
            raise AttributeError(
                "fit_statistics_ is for LinearIV, LinearSystem and IVRegressor. If skgmm 0.1 "
                "stored such a fit, fit it again."
            )
        return fit_statistics(self._record)

    @property
    def fixed_effects_(self) -> dict[str, pd.Series | pd.DataFrame]:
        """With ``absorb``: each factor's effects by level, with mean zero over the rows."""
        record = self._fitted_record
        if not (factors := record.model.fixed_effects()):
            raise AttributeError("fixed_effects_ is for linear models with absorb=.")
        tables = {
            name: pd.DataFrame(effects, pd.Index(levels.tolist()), record.outcomes, copy=True)
            for name, (levels, effects) in factors.items()
        }
        return {name: table.squeeze(axis="columns") for name, table in tables.items()}

    @property
    def learners_(self) -> dict[str, CrossFitted]:
        """With learned controls: the fitted learners, losses and predictions of each column."""
        if not (learners := self._fitted_record.model.learners()):
            raise AttributeError("learners_ is for partial_out, and for models that cross-fit.")
        return learners

    @staticmethod
    def _whitener(record: Record) -> Array:
        """Return the whitening matrix of the last step's weighting matrix."""
        whitener = record.efficient_whitener
        if whitener is None:
            whitener = record.other_whitener
        if whitener is None:
            raise AttributeError("This fit kept no weight matrix: only GMM and 2SLS minimise one.")
        return whitener

    @property
    def weight_matrix_(self) -> pd.DataFrame:
        """GMM and 2SLS: the weighting matrix W of the last step, labelled by moment."""
        self._whitener(self._fitted_record)  # raises if the method has none
        record = with_dummies(self._record)
        root = np.linalg.solve(record.basis, self._whitener(record).T)
        return pd.DataFrame(root @ root.T, record.moment_names, record.moment_names)

    @property
    def criterion_(self) -> float:
        """The minimised criterion: n g'Wg for the mean g of the moments, or GEL's LR statistic."""
        record = self._fitted_record
        if record.multipliers is not None:
            return record.tests["lr"].statistic
        return float(record.n * np.sum((self._whitener(record) @ record.mean) ** 2))

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Return Wald confidence intervals.

        Parameters
        ----------
        level : float, default=0.95
            The confidence level.

        Returns
        -------
        DataFrame
            The columns ``lower`` and ``upper``, by parameter.
        """
        table = parameter_table(self._fitted_record, level)
        warn_of_size(parameter_cautions(self._record))
        return table[["lower", "upper"]]

    def wald_test(self, hypothesis: Hypothesis) -> HypothesisTest:
        """Test restrictions on the parameters; see :func:`skgmm.inference.wald_test`.

        Parameters
        ----------
        hypothesis : str, (R, r) or callable
            Text such as ``"gy = 0, r3 = 0"`` or ``"a / (1 - b) = 1"``, with ``+ - * / ^``, ``exp``,
            ``log`` and ``sqrt``. The text is parsed and never executed. Parameter names may hold
            any characters, and can be quoted in backticks. Or the pair (R, r) of ``R @ theta = r``.
            Or a function of the parameters, indexed by name or position, that is zero under the
            null.

        Returns
        -------
        HypothesisTest
        """
        return wald(self._fitted_record, hypothesis)

    def summary(self, level: float = 0.95) -> Summary:
        """Return the estimates with the method, covariance, tests and convergence.

        Parameters
        ----------
        level : float, default=0.95
            The level of the confidence intervals.

        Returns
        -------
        Summary
            It prints as text, shows as HTML in a notebook, and has methods for export.
        """
        return summarize(self._fitted_record, level)
