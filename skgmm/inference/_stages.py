"""The first stages and the reduced form, and formal tests of the instruments' strength."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache
from importlib import resources
from typing import NoReturn

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from skgmm._data.options import in_words
from skgmm._engine.advice import first_stage_notes
from skgmm._engine.bound_fit import BoundFit
from skgmm._engine.record import Record
from skgmm._methods.estimation import run_method
from skgmm._methods.gmm.method import TwoStage
from skgmm._methods.leverage import POWERS
from skgmm._numerics.linalg import Array
from skgmm._problem.first_stage import FirstStage
from skgmm._problem.hypothesis import (
    HypothesisTest,
    Reference,
    ScalarVariance,
    Wishart,
    outcome,
    unavailable,
)
from skgmm._problem.nagar import critical_effective_f, worst_bias
from skgmm._problem.problem import regressions_of
from skgmm._problem.regression import Regression
from skgmm._storage import FORMAT_VERSION, stored
from skgmm._summary.render import Block, numbers
from skgmm._summary.summary import Summary, first_stage_block, first_stage_table
from skgmm._typing import TableLike
from skgmm.estimators._fitted import FittedEstimator

from ._reduced_form import centred, covariance_under_null
from ._restore import restore

_TOLERANCES = (5, 10, 20, 30)  # the worst-case bias that is tolerated, in percent
_EFFECTIVE_F_TESTS = {
    method: f"Montiel Olea-Pflueger, {method} bias" for method in ("2SLS", "LIML")
}
# The lines of a fit's summary that do not carry over to its first stages.
_FACTS_NOT_INHERITED = (
    "Outcome",
    "Endogenous",
    "Instruments",
    "Moments",
    "Std. errors",
    "Calibrated",
    "Converged",
)


@stored("AuxiliaryRegression")
class AuxiliaryRegression(FittedEstimator):
    """The results of a regression that :func:`first_stages` or :func:`unscaled` returns."""

    @classmethod
    def of(cls, record: Record) -> AuxiliaryRegression:
        regression = cls()
        regression._format_version = FORMAT_VERSION
        regression._record = record
        return regression

    @property
    def fixed_effects_(self) -> NoReturn:
        raise AttributeError("Only the fit itself keeps its fixed effects.")

    def __repr__(self) -> str:
        return self.summary().to_text()


def _instrumented(fit: BoundFit, caller: str) -> list[Regression]:
    """Return the equations that have endogenous regressors. Raise if there are none."""
    regressions = [
        regression for regression in regressions_of(fit.problem) if regression.equation.endogenous
    ]
    if not regressions:
        message = f"{caller} needs a linear or exponential model with endogenous columns."
        if not fit.problem.linear:
            message += " If skgmm 0.1 stored an exponential fit, fit it again."
        raise ValueError(message)
    return regressions


def first_stages(
    estimator: BaseEstimator, X: TableLike, y: TableLike | None = None, **fit_params: TableLike
) -> dict[str, AuxiliaryRegression]:
    """Regress each endogenous column, and then the outcome, on all the instruments.

    The regressions of the endogenous columns are the first stages, and the regression of the
    outcome is the reduced form. All use the rows, weights, fixed effects and covariance of the fit.

    Parameters
    ----------
    estimator : fitted estimator, Pipeline or search
        A linear or exponential model.
    X : array-like or data frame
        The data that the estimator was fitted to. Other data raise an error.
    y : array-like, optional
        The outcome, if ``fit`` had one.
    **fit_params
        The ``Z``, ``sample_weight`` and ``clusters`` of ``fit``.

    Returns
    -------
    dict
        From each column's name to its regression, which has ``params_``, ``std_errors_``,
        ``fit_statistics_``, ``conf_int``, ``wald_test`` and ``summary``. :func:`~skgmm.compare`
        takes the dict as it is.

    Examples
    --------
    >>> from skgmm import IVRegressor
    >>> from skgmm.datasets import load_mroz
    >>> from skgmm.inference import first_stages
    >>> data = load_mroz().dropna()
    >>> iv = IVRegressor(formula="lwage ~ [educ ~ fatheduc]").fit(data)
    >>> stages = first_stages(iv, data)
    >>> {name: round(float(stage.params_["fatheduc"]), 4) for name, stage in stages.items()}
    {'educ': 0.2694, 'lwage': 0.0159}
    """
    record, fit = restore(estimator, X, y, fit_params)
    _instrumented(fit, "first_stages")
    stages = {}
    for regression, name in zip(regressions_of(fit.problem), record.outcomes, strict=True):
        equation = regression.equation
        if not equation.endogenous:
            continue
        columns = {record.names[j]: equation.regressors[:, j] for j in equation.endogenous}
        columns[name] = equation.outcome
        for title, column in columns.items():
            stages[title] = _least_squares(record, fit, regression, title, column)
    return stages


def _least_squares(
    record: Record, fit: BoundFit, regression: Regression, title: str, column: Array
) -> AuxiliaryRegression:
    """Return the OLS regression of ``column`` on all the instruments of an equation."""
    equation = regression.equation
    names = regression.instrument_names
    ols_equation = replace(
        equation,
        outcome=column,
        regressors=equation.instruments @ equation.basis,
        n_exogenous=len(names),
        endogenous=(),
    )
    fit = fit.for_problem(regression.with_equations([ols_equation], names))
    cov_type = record.options.method.cov_type
    method = TwoStage("onestep", cov_type=cov_type if cov_type in POWERS else "standard")
    result = run_method(method, fit)
    options = replace(record.options, owner="Auxiliary regression", method=method)
    facts = {key: text for key, text in record.facts.items() if key not in _FACTS_NOT_INHERITED}
    facts["Covariance"] = fit.describe_covariance(result.theta)
    stage = replace(
        Record.of(result, options, record.model, record.labels, record.schemas),
        moment_names=names,
        other_whitener=None,
        outcome=title,
        facts={"Outcome": title} | facts | result.facts,
    )
    return AuxiliaryRegression.of(stage)


@stored("InstrumentStrength")
@dataclass(frozen=True, repr=False, eq=False)
class InstrumentStrength:
    """The result of :func:`instrument_strength`. It prints as a report.

    Attributes
    ----------
    statistics : DataFrame
        A row per endogenous column, with the statistics of ``first_stage_``, and also
        ``sanderson_windmeijer_f`` and ``angrist_pischke_f``. Those two test whether a column is
        identified, given the other endogenous columns.
    underidentification : HypothesisTest
        Kleibergen and Paap's LM test of the null that the first-stage coefficients lack full rank.
        Under homoskedasticity it is Anderson's LM test.
    critical_values : Series
        By test and by the bias or size, in percent, that is to be ruled out at the 5% level.
        Those of Montiel Olea and Pflueger are for the effective F, with one endogenous column.
        Those of Stock and Yogo are for the Cragg-Donald F, and assume homoskedasticity.

    Examples
    --------
    >>> from skgmm import IVRegressor
    >>> from skgmm.datasets import load_mroz
    >>> from skgmm.inference import instrument_strength
    >>> data = load_mroz().dropna()
    >>> iv = IVRegressor(formula="lwage ~ [educ ~ motheduc + fatheduc]").fit(data)
    >>> float(instrument_strength(iv, data).critical_values["Stock-Yogo, 2SLS size", 10])
    19.93
    """

    statistics: pd.DataFrame
    underidentification: HypothesisTest
    critical_values: pd.Series
    _report: Summary

    def __repr__(self) -> str:
        return self._report.to_text()

    def _repr_html_(self) -> str:
        return self._report.to_html()


def instrument_strength(
    estimator: BaseEstimator, X: TableLike, y: TableLike | None = None, **fit_params: TableLike
) -> InstrumentStrength:
    """Test for underidentification, and give the critical values of the tests for weakness.

    Parameters
    ----------
    estimator : fitted estimator, Pipeline or search
        A linear or exponential model, with endogenous columns in one equation.
    X : array-like or data frame
        The data that the estimator was fitted to. Other data raise an error.
    y : array-like, optional
        The outcome, if ``fit`` had one.
    **fit_params
        The ``Z``, ``sample_weight`` and ``clusters`` of ``fit``.

    Returns
    -------
    InstrumentStrength

    Examples
    --------
    >>> from skgmm import IVRegressor
    >>> from skgmm.datasets import load_mroz
    >>> from skgmm.inference import instrument_strength
    >>> data = load_mroz().dropna()
    >>> iv = IVRegressor(formula="lwage ~ exper + expersq + [educ ~ age + kidslt6 + kidsge6]")
    >>> instrument_strength(iv.fit(data), data).underidentification
    Kleibergen-Paap LM test: 11.2306, chi2(3), p = 0.0105
    """
    record, fit = restore(estimator, X, y, fit_params)
    regression, *others = _instrumented(fit, "instrument_strength")
    if others:
        raise ValueError("instrument_strength is for one equation. Fit each of them by itself.")
    if not record.diagnostics.first_stages:
        raise ValueError("This fit was stored without its first stage. Fit the estimator again.")
    (stage,) = record.diagnostics.first_stages
    test = _underidentification(fit, regression, stage)
    values = _stock_yogo(*stage.slopes.shape)
    if len(stage.names) == 1 and fit.problem.linear and np.isfinite(stage.variance).all():
        values = _montiel_olea_pflueger(fit, regression, record.theta) | values
    index = pd.MultiIndex.from_tuples(list(values), names=["test", "percent"])
    critical = pd.Series(list(values.values()), index, float, "critical_value")
    table = first_stage_table([stage])
    blocks = [first_stage_block([stage]), Block([[test.name, outcome(test)]])]
    if values:
        blocks.append(_critical_block(critical, table.iloc[0]))
    report = Summary(
        f"The instruments for {in_words(stage.names)}", blocks, first_stage_notes(record), table
    )
    return InstrumentStrength(table, test, critical, report)


def _underidentification(
    fit: BoundFit, regression: Regression, stage: FirstStage
) -> HypothesisTest:
    name = "Anderson LM test" if fit.covariance.constant_variance else "Kleibergen-Paap LM test"
    columns = regression.equation.endogenous_columns
    null = regression.reduced_form(columns, under_null=True)
    under_null = replace(stage, residuals=null.unexplained)
    problem = null.problem
    if stage.directions is not None:  # of many regressors, only the weakest combination is needed
        (weakest,) = under_null.contrasts("kleibergen_paap")
        under_null = replace(under_null, directions=weakest.errors[None])
        problem = regression.reduced_form(
            columns @ weakest.errors[:, None], under_null=True
        ).problem
    reference: Reference = ScalarVariance()
    variance = covariance_under_null(fit, problem) / fit.problem.n
    if isinstance(stage.reference, Wishart):
        reference = stage.reference
        variance = centred(fit).omega_of(problem, regression.equation.n_exogenous) / fit.problem.n
    under_null = replace(
        under_null, variance=variance if stage.directions is None else variance[None]
    )
    (statistic,) = under_null.walds("kleibergen_paap")
    df = len(stage.slopes) - len(stage.names) + 1
    if np.isnan(statistic):
        return unavailable(name, df, "the covariance of the first stage has no inverse")
    return reference.test(name, statistic, df)


def _montiel_olea_pflueger(
    fit: BoundFit, regression: Regression, theta: Array
) -> dict[tuple[str, int], float]:
    """Return the critical values of the effective F, by test and by tolerated bias in percent."""
    equation = regression.equation
    # Use the residual in place of y. That shifts the coefficient at which the bias is largest, and
    # leaves the largest bias unchanged.
    columns = np.column_stack([equation.residual(theta), equation.endogenous_columns])
    sizes = np.linalg.norm(regression.reduced_form(columns).unexplained, axis=0)
    if sizes.min() < 1e-10 * sizes.max():
        return {}
    slopes, _, unexplained, products = regression.reduced_form(columns / sizes)
    variance = fit.omega_of(products, fit.problem.q).reshape(2, len(slopes), 2, -1)
    values = {}
    for method, test in _EFFECTIVE_F_TESTS.items():
        bias = worst_bias(variance, unexplained.T @ unexplained, liml=method == "LIML")
        for percent in _TOLERANCES:
            value = critical_effective_f(variance[1, :, 1], percent / 100, bias)
            values[test, percent] = value
    return values


@cache
def _stock_yogo_table() -> pd.DataFrame:
    with (resources.files("skgmm.inference") / "stock_yogo.csv").open() as file:
        return pd.read_csv(file, comment="#", index_col=0)


def _stock_yogo(n_excluded: int, n_endogenous: int) -> dict[tuple[str, int], float]:
    values = {}
    for key, value in _stock_yogo_table().reindex([n_excluded]).iloc[0].dropna().items():
        test, count, percent = key.split(":")
        if int(count) == n_endogenous:
            values[f"Stock-Yogo, {test}", int(percent)] = value
    return values


def _critical_block(critical: pd.Series, statistics: pd.Series) -> Block:
    wide = critical.unstack().reindex(critical.index.unique("test"))
    rows = []
    for test, values in wide.iterrows():
        is_effective = test in _EFFECTIVE_F_TESTS.values()
        observed_f = statistics["effective_f" if is_effective else "cragg_donald"]
        cells = numbers([observed_f, *values], 2)
        rows.append([test, *(cell.replace("n/a", "") for cell in cells)])
    return Block(rows, ["F needed to rule out", "our F", *(f"{p}%" for p in wide.columns)])
