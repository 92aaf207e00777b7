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
    facts: list[tuple[str, str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    starts: list[tuple[Array, float, bool]] = field(default_factory=list)


def conclude(task: Task, estimate: Estimate) -> tuple[Result, MomentCovariance, list[str]]:
    """Return what is to be kept, the covariance fitted at the estimate, and the warnings."""
    problem, solution, theta = task.problem, estimate.solution, estimate.solution.theta
    task = task.holding(estimate.held) if estimate.held else task
    omega, iid = task.omega(theta), problem.gram(theta, center=True)
    covariance, warnings = task.covariance, list(task.covariance._warnings)
    described, held = covariance._describe(), task.held(theta)
    covariance._store(problem, theta, omega / task.factor, iid)
    cov, notes = _checked_covariance(task, estimate, warnings)
    diagnostics = problem.diagnostics(theta, cov, estimate.sensitivity, held.omega_of)
    facts = [
        ("Observations" if problem.layout.sequential else "Entities", f"{problem.n:,.0f}"),
        *diagnostics.facts,
        (
            "Moments",
            f"{problem.q}, for {task.region.n_free} free "
            f"parameter{'s' * (task.region.n_free != 1)}",
        ),
        (
            "Covariance",
            described + ("" if covariance.center else ", uncentred") + ", debiased" * task.debiased,
        ),
        *estimate.facts,
    ]
    if task.region.equalities or task.region.inequalities:
        facts.append(
            (
                "Constraints",
                ", ".join(c.label for c in task.region.equalities + task.region.inequalities),
            )
        )
    if (steps := problem.wide_steps) is not None:
        pairs = [
            f"{name} {step:.3g}"
            for name, step in zip(problem.names, steps, strict=True)
            if step > 0
        ]
        facts.append(("Jacobian step", ", ".join(pairs) + " (moments treated as not smooth)"))
    facts.append(("Converged", _convergence(estimate)))
    if not solution.converged:
        notes.insert(0, f"The fit did NOT converge: {solution.failure}.")
    if solution.active:
        notes.append(
            f"The estimate is on a bound: {', '.join(solution.active)}. Standard errors and tests "
            "ignore that, and do not have their usual distribution there."
        )
    if solution.rivals:
        facts.append(("Starts", _compare_starts(estimate, cov, warnings)))
    if estimate.tests["j"].pvalue < 0.05:
        notes.append(
            f"The J test rejects at 5% (p = {estimate.tests['j'].pvalue:.2g}): the data contradict "
            "some moment condition, so an instrument may be invalid or the model misspecified."
        )
    if (
        problem.n_absorbed - problem.n_absorbed_within_clusters > problem.n / 20
        and not task.debiased
    ):
        warnings.append(
            f"{problem.n_absorbed:,} absorbed effects use up much of the {problem.n:,.0f} rows, "
            "which makes these standard errors too small. Pass debiased=True."
        )
    result = Result(
        estimate.label,
        problem.names,
        problem.moment_names,
        theta,
        cov,
        problem.n,
        task.region.n_free,
        task.df_resid,
        problem.mean(theta),
        problem.jacobian(theta),
        problem.basis,
        omega,
        iid,
        estimate.sensitivity,
        estimate.weight_root,
        held.covariance,
        estimate.tests,
        diagnostics,
        estimate.extras,
        list(solution.active),
        facts,
        notes + estimate.notes + diagnostics.notes,
        [(rival.theta, rival.value, rival.converged) for rival in solution.rivals],
    )
    return result, covariance, warnings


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
        task.whiten(task.omega(theta))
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
