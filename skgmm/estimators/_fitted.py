"""What a fitted estimator shows: estimates, intervals, the Wald test and the summary."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import NotFittedError

from .._core.linalg import Array
from .._core.results import HypothesisTest
from .._input.table import Schema
from ..inference._wald import ratio_table, wald
from ..moments._base import MomentModel
from ..report._summary import Summary, summarize
from ._result import Result


@lru_cache(maxsize=32)
def _index(names: tuple[str, ...]) -> pd.Index:
    """Building an index of text takes as long as a tenth of a small fit."""
    return pd.Index(names)


class FittedMixin:
    """Views of the stored result. They are built on demand, so a pickle holds no pandas object."""

    _stored: Result
    _model: MomentModel
    _schema: Schema

    def __sklearn_is_fitted__(self) -> bool:
        return "converged_" in vars(self)

    @property
    def _result(self) -> Result:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit first.")
        return self._stored

    def _by_name(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, _index(tuple(self._result.names)).view(), name=name, copy=True)

    def _table(self, level: float = 0.95) -> pd.DataFrame:
        result = self._result
        return ratio_table(
            result.theta, result.cov.std_errors, result.names, result.df_resid, level
        )

    @property
    def params_(self) -> pd.Series:
        """The estimates, by name."""
        return self._by_name(self._result.theta, "estimate")

    @property
    def std_errors_(self) -> pd.Series:
        """The standard errors: 0 for a fixed parameter, NaN if unavailable."""
        return self._by_name(self._result.cov.std_errors, "std_error")

    @property
    def pvalues_(self) -> pd.Series:
        """The two-sided p-values for each parameter being zero."""
        return self._table()["pvalue"]

    @property
    def cov_params_(self) -> pd.DataFrame:
        """The covariance of the estimates."""
        result = self._result
        known = np.where(np.isnan(result.cov.std_errors), np.nan, 1.0)
        return pd.DataFrame(result.cov.matrix * np.outer(known, known), result.names, result.names)

    def _linear(self) -> tuple[Array, Any]:
        theta = self._result.theta
        if (found := self._model._coefficients(theta, self._schema.names)) is None:
            raise AttributeError(
                "coef_ and intercept_ need a model that is linear in the columns of X. Use params_."
            )
        return found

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
        return self._result.tests["j"]

    @property
    def first_stage_(self) -> pd.DataFrame:
        """Linear IV: the strength of the instruments, with a row per endogenous column."""
        if (diagnostics := self._result.diagnostics).first_stages is None:
            raise AttributeError("first_stage_ is for linear IV models with all their moments.")
        return pd.DataFrame.from_dict(diagnostics.first_stage_rows, orient="index")

    @property
    def ar_tests_(self) -> list[HypothesisTest]:
        """Dynamic panels: Arellano and Bond's tests for serial correlation of order 1 and 2."""
        if not self._result.diagnostics.tests:
            raise AttributeError("ar_tests_ is for dynamic panels with all their moments.")
        return list(self._result.diagnostics.tests)

    @property
    def starts_(self) -> pd.DataFrame:
        """With ``n_init > 1``: where each usable start ended, in the last stage of the fit."""
        result = self._result
        if not result.starts:
            raise AttributeError("starts_ is for a numerical search with n_init > 1.")
        rows = [[*theta, value, converged] for theta, value, converged in result.starts]
        return pd.DataFrame(rows, columns=[*result.names, "criterion", "converged"])

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Return Wald confidence intervals.

        Parameters
        ----------
        level : float, default=0.95

        Returns
        -------
        DataFrame
            The columns ``lower`` and ``upper``, by parameter.
        """
        return self._table(level)[["lower", "upper"]]

    def wald_test(self, hypothesis: Any) -> HypothesisTest:
        """Test restrictions on the parameters; see :func:`skgmm.inference.wald_test`.

        Parameters
        ----------
        hypothesis : str, (R, r) or callable

        Returns
        -------
        HypothesisTest
        """
        return wald(self._result, hypothesis)

    def summary(self, level: float = 0.95) -> Summary:
        """Return the estimates with the method, covariance, tests and convergence.

        Parameters
        ----------
        level : float, default=0.95
            The level of the confidence intervals.

        Returns
        -------
        Summary
            Prints as text, shows as HTML in a notebook, and exports.
        """
        return summarize(self, level)
