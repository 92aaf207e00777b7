"""Inference from the estimate and its covariance alone."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from skgmm._data.expressions import parse
from skgmm._data.options import check_flag
from skgmm._data.restrictions import by_name, value_and_jacobian
from skgmm._engine.record import Record
from skgmm._engine.size import j_cautions, moment_cautions, parameter_cautions, warn_of_size
from skgmm._engine.wald import ratio_table, wald
from skgmm._numerics.linalg import Array, Sandwich
from skgmm._problem.hypothesis import HypothesisTest
from skgmm._typing import Hypothesis, TableLike
from skgmm.estimators._dummies import with_dummies
from skgmm.estimators._unwrap import record_of

from ._groups import difference_in_hansen
from ._restore import restore


def wald_test(estimator: BaseEstimator, hypothesis: Hypothesis) -> HypothesisTest:
    """Test restrictions on the parameters, linear or not.

    Parameters
    ----------
    estimator : fitted estimator, Pipeline or search
        The fit. A Pipeline or search must end in an estimator of this library.
    hypothesis : str, (R, r) or callable
        Text such as ``"gy = 0, r3 = 0"`` or ``"a / (1 - b) = 1"``, with ``+ - * / ^``, ``exp``,
        ``log`` and ``sqrt``. The text is parsed and never executed. Parameter names may hold any
        characters, and can be quoted in backticks. Or the pair (R, r) of ``R @ theta = r``. Or a
        function of the parameters, indexed by name or position, that is zero under the null.

    Returns
    -------
    HypothesisTest
        The statistic is on the chi-squared scale. With ``debiased=True`` the p-value is that of
        ``statistic / df`` under F, which agrees with the t tests.

    Examples
    --------
    >>> from skgmm import IVRegressor
    >>> from skgmm.datasets import load_mroz
    >>> from skgmm.inference import wald_test
    >>> iv = IVRegressor(formula="lwage ~ exper + expersq + [educ ~ motheduc + fatheduc]")
    >>> wald_test(iv.fit(load_mroz().dropna()), "exper = 0, expersq = 0")
    Wald test: 15.0175, chi2(2), p = 0.0005
    """
    return wald(record_of(estimator), hypothesis)


def delta_method(
    estimator: BaseEstimator, function: str | Callable[..., ArrayLike], *, level: float = 0.95
) -> pd.DataFrame:
    """Estimate functions of the parameters, with standard errors by the delta method.

    Parameters
    ----------
    estimator : fitted estimator, Pipeline or search
        The fit. A Pipeline or search must end in an estimator of this library.
    function : str or callable
        Comma-separated expressions, written as for :func:`wald_test`, or a function of the
        parameters that returns a number or a vector.
    level : float, default=0.95
        The confidence level.

    Returns
    -------
    DataFrame
        A row per function: estimate, std_error, statistic, pvalue, lower and upper.

    Examples
    --------
    >>> from skgmm import IVRegressor
    >>> from skgmm.datasets import load_mroz
    >>> from skgmm.inference import delta_method
    >>> iv = IVRegressor(formula="lwage ~ exper + expersq + [educ ~ motheduc + fatheduc]")
    >>> peak = delta_method(iv.fit(load_mroz().dropna()), "-exper / (2 * expersq)")
    >>> peak[["estimate", "std_error"]].round(1).to_numpy()
    array([[24.6,  4. ]])
    """
    record = record_of(estimator)
    if callable(function):
        std_errors = np.nan_to_num(record.cov.std_errors)
        scales = np.maximum(10 * std_errors, 1e-3 * np.abs(record.theta))
        values, jacobian = value_and_jacobian(by_name(function, record.names), record.theta, scales)
        labels = [f"f{k}" for k in range(len(values))]
    elif isinstance(function, str):
        statements = parse(function, record.names)
        if any(statement.relation for statement in statements):
            raise ValueError(
                "delta_method takes expressions. For an equation with =, use wald_test."
            )
        evaluated = [statement.expression(record.theta) for statement in statements]
        values = np.array([value for value, _ in evaluated])
        jacobian = np.array([gradient for _, gradient in evaluated])
        labels = [statement.text for statement in statements]
    else:
        raise ValueError(f"function must be text or a callable; got {function!r}.")
    if not np.isfinite(values.sum() + jacobian.sum()):
        raise ValueError("The function is not finite, or has no derivative, at the estimate.")
    warn_of_size(parameter_cautions(record, jacobian.any(axis=0)))
    df = np.array([record.wald_reference(row[None]).denominator(1) for row in jacobian])
    return ratio_table(values, record.cov.mapped(jacobian).std_errors, labels, df, level)


def sensitivity_of(record: Record) -> Array:
    if not np.isfinite(record.sensitivity).all():
        raise ValueError(
            "This needs an estimate that is a smooth function of the moments alone, which a "
            "k-class estimate with a fixed kappa other than 1, or a failed fit, is not."
        )
    return record.sensitivity


def sensitivity(
    estimator: BaseEstimator,
    X: TableLike | None = None,
    y: TableLike | None = None,
    *,
    standardize: bool = False,
    **fit_params: TableLike,
) -> pd.DataFrame:
    """Return how each estimate would move if a moment's true mean were not zero.

    This is the matrix -inverse(G'WG) G'W of Andrews, Gentzkow and Shapiro (2017). If the moments
    have the mean m at the true parameters, the estimates are biased by about this matrix times m.

    Parameters
    ----------
    estimator : fitted estimator, Pipeline or search
        Any fit but a k-class with a fixed kappa.
    X : array-like or data frame, optional
        The data that the estimator was fitted to. They are needed only for a fit that was pickled,
        and whose instruments include a factor of over 1,000 levels.
    y : array-like, optional
        The outcome, if X is passed and ``fit`` had one.
    standardize : bool, default=False
        Measure each estimate, and the mean of each moment, in units of its standard error.
    **fit_params
        With X: the ``sample_weight`` and ``clusters`` of ``fit``.

    Returns
    -------
    DataFrame
        A row per parameter and a column per moment.

    Examples
    --------
    >>> from skgmm import IVRegressor
    >>> from skgmm.datasets import load_mroz
    >>> from skgmm.inference import sensitivity
    >>> iv = IVRegressor(formula="lwage ~ [educ ~ motheduc + fatheduc]").fit(load_mroz().dropna())
    >>> sensitivity(iv).loc["educ"].round(2).to_dict()
    {'intercept': -2.93, 'motheduc': 0.14, 'fatheduc': 0.17}
    """
    record = _record_of_all_moments(estimator, X, y, fit_params)
    values = -np.linalg.solve(record.basis, sensitivity_of(record).T).T
    if check_flag("standardize", standardize):
        std_errors = record.cov.std_errors
        moment_std_errors = Sandwich(record.basis.T, record.omega).std_errors / np.sqrt(record.n)
        values = values * moment_std_errors / np.where(std_errors > 0, std_errors, np.nan)[:, None]
    return pd.DataFrame(values, record.names, record.moment_names)


def normalized_moments(
    estimator: BaseEstimator,
    X: TableLike | None = None,
    y: TableLike | None = None,
    **fit_params: TableLike,
) -> pd.DataFrame:
    """Return sqrt(n) times each moment's mean, with its t-ratio, to see which moments fail.

    Parameters
    ----------
    estimator : fitted estimator, Pipeline or search
        The fit. A Pipeline or search must end in an estimator of this library.
    X : array-like or data frame, optional
        The data that the estimator was fitted to. They are needed only for a fit that was pickled,
        and whose instruments include a factor of over 1,000 levels.
    y : array-like, optional
        The outcome, if X is passed and ``fit`` had one.
    **fit_params
        With X: the ``sample_weight`` and ``clusters`` of ``fit``.

    Returns
    -------
    DataFrame
        A row per moment: estimate, std_error, statistic and pvalue. The standard errors allow for
        the estimated parameters. A moment that the fit sets to zero has no t-ratio.

    Examples
    --------
    >>> from skgmm import IVRegressor
    >>> from skgmm.datasets import load_mroz
    >>> from skgmm.inference import normalized_moments
    >>> iv = IVRegressor(formula="lwage ~ exper + [educ ~ motheduc + fatheduc]")
    >>> normalized_moments(iv.fit(load_mroz().dropna()))["statistic"].round(1).tolist()
    [nan, nan, -0.7, 0.7]
    """
    record = _record_of_all_moments(estimator, X, y, fit_params)
    # To first order, the fitted mean is (I - G sensitivity) times the mean at the truth.
    residual_maker = np.eye(len(record.mean)) - record.jacobian @ sensitivity_of(record)
    moment_cov = Sandwich(record.basis.T, record.omega)
    std_errors = Sandwich(moment_cov.bread @ residual_maker, moment_cov.meat).std_errors
    std_errors = np.where(std_errors > 1e-7 * moment_cov.std_errors, std_errors, 0.0)
    # For GMM, residual_maker leaves the mean unchanged. GEL and LIML have other first-order
    # conditions, so their mean has a part that a change in the parameters would remove. That part
    # is no evidence against any moment, and is taken out.
    values = np.sqrt(record.n) * (residual_maker @ record.mean) @ record.basis
    warn_of_size(moment_cautions(record, "test of one moment", 1))
    df = record.moment_reference.df
    return ratio_table(np.where(std_errors > 0, values, 0.0), std_errors, record.moment_names, df)


def group_tests(estimator: BaseEstimator) -> pd.DataFrame:
    """Test each group of a dynamic panel's instruments, given the rest: difference-in-Hansen.

    The groups are:

    - the lags of each column;
    - ``levels``: all the lagged differences that instrument the equation in levels;
    - each column that is its own instrument;
    - ``time effects``;
    - ``standard``: the previous two kinds together.

    A group is not tested if the model is unidentified without it.

    Parameters
    ----------
    estimator : fitted estimator, Pipeline or search
        A fit of a :class:`~skgmm.moments.DynamicPanel`. After the CUE or GEL, the weighting matrix
        is fixed at its value at the estimate; :func:`c_test` uses their own criteria.

    Returns
    -------
    DataFrame
        A row per group. ``j_without`` and ``df_without`` are Hansen's J test without the group.
        ``statistic``, ``df`` and ``pvalue`` are the difference-in-J test, where a small p-value is
        evidence against the group. If two groups hold the same moments, they are one test, which is
        listed under the more specific name.

    Examples
    --------
    >>> from skgmm import GMMEstimator
    >>> from skgmm.datasets import make_dynamic_panel
    >>> from skgmm.inference import group_tests
    >>> from skgmm.moments import DynamicPanel
    >>> model = DynamicPanel("entity", "time", outcome="y", system=True)
    >>> fit = GMMEstimator(model).fit(make_dynamic_panel(300, 6, random_state=0))
    >>> int(group_tests(fit).loc["levels", "df"])
    4
    """
    record = record_of(estimator)
    if not record.diagnostics.groups:
        raise ValueError(
            "group_tests is for dynamic panels. Otherwise, name the moments to c_test."
        )
    warn_of_size(j_cautions(record))
    return difference_in_hansen(record)


def _record_of_all_moments(
    estimator: BaseEstimator,
    X: TableLike | None,
    y: TableLike | None,
    fit_params: dict[str, TableLike],
) -> Record:
    """Return the record of a fit, with a moment for each level of any large factor."""
    if X is not None:
        return restore(estimator, X, y, fit_params)[0]
    if fit_params:
        raise TypeError(f"Unexpected arguments {sorted(fit_params)}. The data of fit need X too.")
    return with_dummies(record_of(estimator))
