"""What a fitted estimator keeps: small arrays and text, never the data."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from .._core.linalg import Array, NotPositiveDefiniteError, Sandwich
from .._core.results import Diagnostics, HypothesisTest
from .._input.options import listing
from ..covariance._base import MomentCovariance
from ._task import Estimate, Task


@dataclass
class Result:
    """A fit. Moments and their covariances are in the problem's basis.

    Estimators are pickled with this inside. A new field needs a default, and a field that
    changes its meaning needs a migration keyed on the estimator's ``_format_version``.
    """

    label: str
    names: list[str]
    moment_names: list[str]
    theta: Array
    cov: Sandwich
    n: float
    n_free: int
    df_resid: float
    mean: Array
    jacobian: Array
    basis: Array
    omega: Array
    iid: Array
    sensitivity: Array
    weight_root: Array | None
    covariance: MomentCovariance  # with the bandwidth that tests and sets should hold
    tests: dict[str, HypothesisTest]
    diagnostics: Diagnostics
    extras: dict[str, Array | float]
    active: list[str]
    facts: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    starts: list[tuple[Array, float, bool]] = field(default_factory=list)


def conclude(task: Task, estimate: Estimate) -> tuple[Result, MomentCovariance, list[str]]:
    """Return what is to be kept, the covariance fitted at the estimate, and the warnings."""
    problem, solution, theta = task.problem, estimate.solution, estimate.solution.theta
    task = task.holding(estimate.held) if estimate.held else task
    omega, iid = task.omega(theta), problem.gram(theta, center=True)
    covariance, warnings = task.covariance, list(task.covariance._warnings)
    held = task.held(theta)
    covariance._store(problem, theta, omega / task.factor, iid)
    cov, notes = _checked_covariance(task, estimate, warnings)
    diagnostics = problem.diagnostics(theta, cov, estimate.sensitivity, held.omega_of)
    facts = _facts(task, estimate, diagnostics)
    if solution.rivals:
        facts["Starts"] = _compare_starts(estimate, cov, warnings)
    uncounted = problem.n_absorbed - problem.n_absorbed_within_clusters
    if uncounted > problem.n / 20 and not task.debiased:
        warnings.append(
            f"{problem.n_absorbed:,} absorbed effects use up much of the {problem.n:,.0f} rows, "
            "which makes these standard errors too small. Pass debiased=True."
        )
    result = Result(
        label=estimate.label,
        names=problem.names,
        moment_names=problem.moment_names,
        theta=theta,
        cov=cov,
        n=problem.n,
        n_free=task.region.n_free,
        df_resid=task.df_resid,
        mean=problem.mean(theta),
        jacobian=problem.jacobian(theta),
        basis=problem.basis,
        omega=omega,
        iid=iid,
        sensitivity=estimate.sensitivity,
        weight_root=estimate.weight_root,
        covariance=held.covariance,
        tests=estimate.tests,
        diagnostics=diagnostics,
        extras=estimate.extras,
        active=list(solution.active),
        facts=facts,
        notes=_verdicts(estimate) + notes + estimate.notes + diagnostics.notes,
        starts=[(rival.theta, rival.value, rival.converged) for rival in solution.rivals],
    )
    return result, covariance, warnings


def _facts(task: Task, estimate: Estimate, diagnostics: Diagnostics) -> dict[str, str]:
    """Return the lines at the head of the summary."""
    problem, region = task.problem, task.region
    covariance = [task.covariance._describe()]
    if not task.covariance.center:
        covariance.append("uncentred")
    if task.debiased:
        covariance.append("debiased")
    parameters = "parameter" if region.n_free == 1 else "parameters"
    facts = {
        "Observations" if problem.layout.sequential else "Entities": f"{problem.n:,.0f}",
        **diagnostics.facts,
        "Moments": f"{problem.q}, for {region.n_free} free {parameters}",
        "Covariance": ", ".join(covariance),
        **estimate.facts,
    }
    if constraints := region.equalities + region.inequalities:
        facts["Constraints"] = ", ".join(constraint.label for constraint in constraints)
    if (steps := problem.wide_steps) is not None:
        pairs = zip(problem.names, steps, strict=True)
        stated = ", ".join(f"{name} {step:.3g}" for name, step in pairs if step > 0)
        facts["Jacobian step"] = f"{stated} (moments treated as not smooth)"
    return facts | {"Converged": _convergence(estimate)}


def _verdicts(estimate: Estimate) -> list[str]:
    """Say in words what a reader must not miss."""
    solution, pvalue, notes = estimate.solution, estimate.tests["j"].pvalue, []
    if not solution.converged:
        notes.append(f"The fit did NOT converge: {solution.failure}.")
    if solution.active:
        notes.append(
            f"The estimate is on a bound: {', '.join(solution.active)}. Standard errors and tests "
            "ignore that, and do not have their usual distribution there."
        )
    if pvalue < 0.05:
        notes.append(
            f"The J test rejects at 5% (p = {pvalue:.2g}): the data contradict some moment "
            "condition, so an instrument may be invalid or the model misspecified."
        )
    return notes


def _checked_covariance(
    task: Task, estimate: Estimate, warnings: list[str]
) -> tuple[Sandwich, list[str]]:
    """Withhold standard errors that mean nothing, and say why."""
    cov, theta, problem = estimate.cov, estimate.solution.theta, task.problem
    withheld = Sandwich(cov.bread, cov.meat * np.nan)
    if estimate.solution.unidentified:
        return withheld, []
    if problem.n <= task.region.n_free + problem.n_absorbed or problem.fits_exactly(theta):
        warnings.append(
            "The model fits the data perfectly, so standard errors and tests are unavailable. "
            "Check that y is not among the regressors, and that there are more rows than "
            "parameters."
        )
        return withheld, []
    try:
        task.root(theta)
    except NotPositiveDefiniteError as error:
        if negative := [
            name for name, e in zip(problem.names, cov.std_errors, strict=True) if np.isnan(e)
        ]:
            warnings.append(f"The standard errors of {listing(negative)} are unavailable. {error}")
        elif error.indefinite:
            warnings.append(f"Some standard errors may be too small. {error}")
        else:
            return cov, [f"Some standard errors may be too small. {error}"]
    return cov, []


def _convergence(estimate: Estimate) -> str:
    solution = estimate.solution
    if not solution.converged:
        return "NO (see the notes)"
    if solution.n_iter <= 2 and not solution.distance:
        return "yes (closed form)"
    remaining = f"remaining step {solution.distance:.0e} standard errors"
    return f"yes, at iteration {solution.n_iter} ({remaining})"


def _compare_starts(estimate: Estimate, cov: Sandwich, warnings: list[str]) -> str:
    best, rivals = estimate.solution, estimate.solution.rivals
    reach = 0.1 * cov.std_errors + 1e-9 * np.abs(best.theta)
    agree = [r for r in rivals if (np.abs(r.theta - best.theta) <= reach).all()]
    elsewhere = [r for r in rivals if r.converged and not any(r is other for other in agree)]
    if elsewhere and best.converged:
        warnings.append(
            f"The starts disagree: {len(elsewhere)} of {len(rivals)} ended at other local minima, "
            f"the lowest with criterion {min(r.value for r in elsewhere):.4g} against "
            f"{best.value:.4g} here. See starts_."
        )
    return f"{len(agree)} of {len(rivals)} reached this estimate"
