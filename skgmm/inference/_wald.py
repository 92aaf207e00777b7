"""Inference from the estimate and its covariance alone."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from .._core.linalg import Array, NotPositiveDefiniteError, Sandwich
from .._core.results import HypothesisTest, chi2_test
from .._input.expressions import parse
from .._input.options import check_level
from .._input.restrictions import by_name, differentiated, read_hypothesis
from .._input.unwrap import unwrap
from ..solvers._region import evaluate

if TYPE_CHECKING:
    from ..estimators._result import Result


def critical_value(level: float, df_resid: float) -> float:
    tail = (1 + level) / 2
    return float(special.ndtri(tail) if np.isinf(df_resid) else special.stdtrit(df_resid, tail))


def ratio_table(
    values: Array, errors: Array, names: list[str], df_resid: float, level: float | None = None
) -> pd.DataFrame:
    """Tabulate estimates with their errors, t-ratios, p-values and, given a level, intervals."""
    ratios = values / np.where(errors > 0, errors, np.nan)
    tail = (
        special.ndtr(-np.abs(ratios))
        if np.isinf(df_resid)
        else special.stdtr(df_resid, -np.abs(ratios))
    )
    table = {"estimate": values, "std_error": errors, "statistic": ratios, "pvalue": 2 * tail}
    if level is not None:
        half = critical_value(check_level(level), df_resid) * errors
        table |= {"lower": values - half, "upper": values + half}
    return pd.DataFrame(table, index=names)


def wald(result: Result, hypothesis: Any) -> HypothesisTest:
    constraints = read_hypothesis(hypothesis, result.names, result.theta, result.cov.std_errors)
    values, rows = evaluate(constraints, result.theta)
    if not np.isfinite(values.sum() + rows.sum()):
        raise ValueError("The hypothesis is not finite, or has no derivative, at the estimate.")
    if not np.isfinite(result.cov.matrix).all():
        raise ValueError(
            "The Wald test needs standard errors, and this fit has none. See summary()."
        )
    cov = result.cov.mapped(rows)
    try:
        # What cancels to rounding error is a restriction that the fit has already imposed.
        if not (cov.std_errors > 1e-13 * np.abs(rows) @ np.nan_to_num(result.cov.std_errors)).all():
            raise NotPositiveDefiniteError
        statistic = cov.distance(values)
    except NotPositiveDefiniteError:
        raise ValueError(
            "The covariance of these restrictions has no inverse. They repeat each other or the "
            "fit's own constraints, or there are more of them than clusters."
        ) from None
    return chi2_test("Wald test", statistic, len(values), result.df_resid)


def wald_test(estimator: Any, hypothesis: Any) -> HypothesisTest:
    """Test restrictions on the parameters, linear or not.

    Parameters
    ----------
    estimator : fitted estimator, Pipeline or search
    hypothesis : str, (R, r) or callable
        Text such as ``"gy = 0, r3 = 0"`` or ``"a / (1 - b) = 1"``, with ``+ - * / ^``, ``exp``,
        ``log`` and ``sqrt``. It is parsed and never executed. Names may hold any characters, and
        backticks quote them. Or a pair for ``R @ theta = r``. Or a function of the parameters,
        indexed by name or position, that is zero under the null.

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
    return wald(unwrap(estimator)[0]._result, hypothesis)


def delta_method(estimator: Any, function: Any, *, level: float = 0.95) -> pd.DataFrame:
    """Estimate functions of the parameters, with standard errors by the delta method.

    Parameters
    ----------
    estimator : fitted estimator, Pipeline or search
    function : str or callable
        Comma-separated expressions, written as for :func:`wald_test`, or a function of the
        parameters that returns a number or a vector.
    level : float, default=0.95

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
    result = unwrap(estimator)[0]._result
    if callable(function):
        errors = np.nan_to_num(result.cov.std_errors)
        scales = np.maximum(10 * errors, 1e-3 * np.abs(result.theta))
        values, rows = differentiated(by_name(function, result.names), result.theta, scales)
        labels = [f"f{k}" for k in range(len(values))]
    elif isinstance(function, str):
        statements = parse(function, result.names)
        if any(statement.relation for statement in statements):
            raise ValueError("delta_method takes expressions. For an equation, use wald_test.")
        values, rows = map(
            np.array, zip(*(s.expression(result.theta) for s in statements), strict=True)
        )
        labels = [statement.text for statement in statements]
    else:
        raise ValueError(f"function must be text or a callable; got {function!r}.")
    if not np.isfinite(values.sum() + rows.sum()):
        raise ValueError("The function is not finite, or has no derivative, at the estimate.")
    return ratio_table(values, result.cov.mapped(rows).std_errors, labels, result.df_resid, level)


def sensitivity_of(result: Result) -> Array:
    if not np.isfinite(result.sensitivity).all():
        raise ValueError(
            "This needs an estimate that is a smooth function of the moments alone, which a "
            "k-class estimate with a fixed kappa other than 1, or a failed fit, is not."
        )
    return result.sensitivity


def normalized_moments(estimator: Any) -> pd.DataFrame:
    """Return sqrt(n) times each moment's mean, with its t-ratio, to see which ones J objects to.

    Parameters
    ----------
    estimator : fitted estimator, Pipeline or search

    Returns
    -------
    DataFrame
        A row per moment: estimate, std_error, statistic and pvalue. The errors allow for the
        estimated parameters. A moment that the fit sets to zero has no t-ratio.

    Examples
    --------
    >>> from skgmm import IVRegressor
    >>> from skgmm.datasets import load_mroz
    >>> from skgmm.inference import normalized_moments
    >>> iv = IVRegressor(formula="lwage ~ exper + [educ ~ motheduc + fatheduc]")
    >>> normalized_moments(iv.fit(load_mroz().dropna()))["statistic"].round(1).tolist()
    [nan, nan, -0.7, 0.7]
    """
    result = unwrap(estimator)[0]._result
    leftover = np.eye(len(result.mean)) - result.jacobian @ sensitivity_of(result)
    total = Sandwich(result.basis.T, result.omega)
    errors = Sandwich(total.bread @ leftover, total.meat).std_errors
    errors = np.where(errors > 1e-7 * total.std_errors, errors, 0.0)
    values = np.sqrt(result.n) * result.mean @ result.basis
    return ratio_table(np.where(errors > 0, values, 0.0), errors, result.moment_names, np.inf)
