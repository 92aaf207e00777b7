"""Tests that fit the model again."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._core.derived import Derived
from .._core.linalg import block_diagonal, invert_upper, null_directions, r_factor, whitener
from .._core.results import HypothesisTest, chi2_test, unavailable
from .._input.options import positions_of
from .._input.restrictions import read_hypothesis
from ..estimators._run_gmm import run_gmm
from ..moments._linear_problem import Equation
from ..solvers._criteria import FixedWeight
from ..solvers._minimize import Solution
from ..solvers._region import Constraint, Region
from ._rebind import Rebound, rebind
from ._restricted import Restricted, score_statistic


def failed(name: str, df: int, *solutions: Solution) -> HypothesisTest | None:
    """Warn, and return an unavailable test, if a solve that the test rests on has failed."""
    for solution in solutions:
        if not solution.converged:
            reason = f"a fit that it needs did not converge: {solution.failure}"
            warnings.warn(f"The {name} is unavailable: {reason}.", ConvergenceWarning, stacklevel=3)
            return unavailable(name, df, reason)
    return None


def _under_null(fit: Rebound, hypothesis: Any) -> tuple[Restricted, Solution, list[Constraint]]:
    equalities = read_hypothesis(hypothesis, fit.result.names, fit.theta, fit.result.cov.std_errors)
    restricted = Restricted(fit.task, fit.criterion())
    return restricted, restricted.under(equalities), equalities


def lr_test(
    estimator: Any, X: Any, y: Any = None, *, hypothesis: Any, **fit_params: Any
) -> HypothesisTest:
    """Test restrictions by the rise in the criterion.

    GMM keeps the weight of the unrestricted fit (Newey and West 1987); a one-step or k-class fit
    takes the efficient weight at its estimate. The CUE and GEL use their own criteria.

    Parameters
    ----------
    estimator : fitted estimator, Pipeline or search
    X, y : the data of ``fit``
    hypothesis : str, (R, r) or callable
        As in :func:`wald_test`.
    **fit_params
        The ``Z``, ``sample_weight`` and ``clusters`` of ``fit``.

    Returns
    -------
    HypothesisTest
        The statistic is infinite if the criterion is not defined under the null, as when no
        reweighting of the rows satisfies the moments.

    Examples
    --------
    >>> from skgmm import IVRegressor
    >>> from skgmm.datasets import load_mroz
    >>> from skgmm.inference import lr_test
    >>> data = load_mroz().dropna()
    >>> iv = IVRegressor(formula="lwage ~ exper + [educ ~ motheduc + fatheduc]").fit(data)
    >>> lr_test(iv, data, hypothesis="educ = 0.1").df
    1
    """
    fit = rebind(estimator, X, y, fit_params).for_restrictions()
    restricted, solution, equalities = _under_null(fit, hypothesis)
    name, df = "LR test", len(equalities)
    return failed(name, df, restricted.best, solution) or chi2_test(
        name, restricted.excess(solution), df, fit.result.df_resid
    )


def lm_test(
    estimator: Any, X: Any, y: Any = None, *, hypothesis: Any, **fit_params: Any
) -> HypothesisTest:
    """Test restrictions by the slope of the criterion at the restricted estimate.

    The Jacobian and the covariance of the moments are both taken under the null.

    Parameters
    ----------
    estimator, X, y, hypothesis, **fit_params
        As in :func:`lr_test`.

    Returns
    -------
    HypothesisTest

    Examples
    --------
    >>> from skgmm import IVRegressor
    >>> from skgmm.datasets import load_mroz
    >>> from skgmm.inference import lm_test
    >>> data = load_mroz().dropna()
    >>> iv = IVRegressor(formula="lwage ~ exper + [educ ~ motheduc + fatheduc]").fit(data)
    >>> lm_test(iv, data, hypothesis="educ = 0, exper = 0").pvalue < 0.01
    True
    """
    fit = rebind(estimator, X, y, fit_params).for_restrictions()
    _, solution, equalities = _under_null(fit, hypothesis)
    df = len(equalities)
    if np.isinf(solution.value):
        return unavailable(
            "LM test", df, "there is no restricted estimate; lr_test rejects outright"
        )
    return failed("LM test", df, solution) or chi2_test(
        "LM test", score_statistic(fit.task, solution.theta, equalities), df, fit.result.df_resid
    )


def c_test(
    estimator: Any, X: Any, y: Any = None, *, moments: Any, **fit_params: Any
) -> HypothesisTest:
    """Test some moments, given that the others hold: the C, or difference-in-J, test.

    For GMM the smaller model takes its block of the full model's covariance, so the statistic is
    never negative. The CUE and GEL compare their own criteria.

    Parameters
    ----------
    estimator : fitted estimator, Pipeline or search
    X, y : the data of ``fit``
    moments : str, int or a list of those
        The suspect moments, by name or position. In a linear model, a moment has the name of its
        instrument.
    **fit_params
        The ``Z``, ``sample_weight`` and ``clusters`` of ``fit``.

    Returns
    -------
    HypothesisTest

    Examples
    --------
    >>> from skgmm import IVRegressor
    >>> from skgmm.datasets import load_mroz
    >>> from skgmm.inference import c_test
    >>> data = load_mroz().dropna()
    >>> iv = IVRegressor(formula="lwage ~ [educ ~ motheduc + fatheduc + huseduc]").fit(data)
    >>> c_test(iv, data, moments="huseduc").pvalue > 0.05
    True
    """
    fit = rebind(estimator, X, y, fit_params).require_convergence()
    problem = fit.task.problem
    suspect = set(positions_of(moments, problem.moment_names, "moment"))
    if not 0 < len(suspect) <= min(fit.task.df, problem.q - 1):
        raise ValueError(
            f"The other moments must identify the model by themselves, so between 1 and "
            f"{fit.task.df} moments can be tested; got {len(suspect)}."
        )
    trusted = Derived(problem, keep=[k for k in range(problem.q) if k not in suspect])
    task, criterion = replace(fit.task, problem=trusted), fit.criterion()
    task.check_identification()
    if (smaller := fit.estimator._own_criterion(task)) is None:
        factor = trusted.combination.T @ invert_upper(fit.weight_root)
        smaller = FixedWeight(trusted, whitener(factor @ factor.T), efficient=True)
    full, part = Restricted(fit.task, criterion).best, Restricted(task, smaller).best
    df = len(suspect)
    return failed("C test", df, full, part) or chi2_test("C test", full.value - part.value, df)


def linear_equation(fit: Rebound) -> Equation | None:
    """Return the equation of an unrestricted linear IV fit with one outcome; otherwise None."""
    equations, region = getattr(fit.task.problem, "equations", []), fit.task.region
    return (
        equations[0]
        if len(equations) == 1 and not (region.equalities or region.inequalities)
        else None
    )


def endogeneity_test(
    estimator: Any, X: Any, y: Any = None, *, columns: Any = None, **fit_params: Any
) -> HypothesisTest:
    """Test whether endogenous columns could be treated as exogenous (Durbin, Wu and Hausman).

    This is the regression form: a Wald test of their first-stage residuals, added to the equation,
    under the fit's own covariance. It is therefore robust whenever that covariance is. With
    ``HomoskedasticCovariance`` and ``debiased=True``, ``statistic / df`` is the Wu-Hausman F.

    Parameters
    ----------
    estimator : fitted estimator, Pipeline or search
        A linear IV model of one equation, without constraints.
    X, y : the data of ``fit``
    columns : str or list of str, optional
        The endogenous columns to test; by default all.
    **fit_params
        The ``Z``, ``sample_weight`` and ``clusters`` of ``fit``.

    Returns
    -------
    HypothesisTest

    Examples
    --------
    >>> from skgmm import IVRegressor
    >>> from skgmm.datasets import load_mroz
    >>> from skgmm.inference import endogeneity_test
    >>> data = load_mroz().dropna()
    >>> iv = IVRegressor(formula="lwage ~ exper + expersq + [educ ~ motheduc + fatheduc]")
    >>> endogeneity_test(iv.fit(data), data)
    Endogeneity test: 2.5818, chi2(1), p = 0.1081
    """
    fit = rebind(estimator, X, y, fit_params)
    problem: Any = fit.task.problem
    if (equation := linear_equation(fit)) is None or not equation.endogenous:
        raise ValueError(
            "endogeneity_test needs one linear equation with endogenous columns, and no "
            "constraints or excluded moments. Otherwise, fit with the column as exogenous and "
            "use c_test."
        )
    names = [problem.names[j] for j in equation.endogenous]
    tested = (
        range(len(names)) if columns is None else positions_of(columns, names, "endogenous column")
    )
    regressors = equation.regressors[:, [equation.endogenous[k] for k in tested]]
    _, compressed, first_stages = problem.reduced_form(equation, regressors)
    if first_stages.fits_exactly(np.zeros(0)) or null_directions(compressed, 1e-9).size:
        raise ValueError(
            "The instruments predict these columns, or a combination of them, perfectly, so there "
            "is nothing to test. Test fewer columns."
        )
    residuals = np.column_stack([stage.outcome for stage in first_stages.equations])
    residuals = residuals @ invert_upper(r_factor(compressed))
    k = residuals.shape[1]
    control = replace(
        equation,
        instruments=np.hstack([equation.instruments, residuals]),
        regressors=np.hstack([equation.regressors, residuals]),
        basis=block_diagonal([equation.basis, np.eye(k)]),
    )
    augmented = problem.with_equations(
        [control], problem.names + [f"residual {j}" for j in range(k)]
    )
    task = replace(
        fit.task,
        problem=augmented,
        region=Region.unbounded(augmented.names),
        starts=[augmented.start],
    )
    estimate = run_gmm(
        replace(task, settings=replace(task.settings, optimizer="auto")),
        "onestep",
        "auto",
        "standard",
    )
    statistic = estimate.cov.mapped(np.eye(len(augmented.names))[-k:]).distance(
        estimate.solution.theta[-k:]
    )
    return chi2_test("Endogeneity test", statistic, k, task.df_resid)
