"""Turn a method's result into the record of the fit, with its summary, notes and warnings."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from skgmm._data.options import listing
from skgmm._data.sample import Sample, distinct_warnings
from skgmm._numerics.linalg import NotPositiveDefiniteError, Sandwich
from skgmm._optimize.check import blurred
from skgmm._optimize.minimize import Solution
from skgmm._problem.model import ModelDriver
from skgmm.base._omega import fewer_moments
from skgmm.exceptions import CovarianceWarning, ModelWarning, SizeWarning

from .bound_fit import BoundFit
from .method import Result
from .options import FitOptions
from .record import Record
from .size import j_cautions


def conclude(
    options: FitOptions, model: ModelDriver, sample: Sample, result: Result
) -> tuple[Record, list[Warning]]:
    """Return the record of the fit, and the warnings for the caller to raise."""
    fit = result.fit
    solution = result.solution
    warnings = [
        *sample.warnings,
        *map(CovarianceWarning, fit.estimate_omega(result.theta).warnings),
        *result.warnings,
    ]
    result.cov, covariance_notes = _checked_covariance(fit, result, warnings)
    schemas = {key: table.schema for key, table in sample.tables.items() if key in {"X", "y", "Z"}}
    record = Record.of(result, options, model, sample.labels, schemas)
    diagnostics = record.diagnostics
    warnings += map(ModelWarning, diagnostics.cautions)
    facts = model.facts(record.moment_names) | _facts(record, sample, result)
    if solution.rivals:
        facts["Starts"] = _compare_starts(solution, result.cov, warnings)
    record.facts.update(facts)
    if fit.problem.differences and fit.problem.differences.is_coarse:
        message = (
            "The function keeps only about 7 digits, as code in float32 (single precision) does. "
            "Its derivatives were taken over longer steps, and have about 4 digits. Compute in "
            "float64 if you can."
        )
        if solution.converged:
            covariance_notes.append(message)
        else:
            warnings.append(ModelWarning(message))
    if solution.converged and (names := blurred(fit.problem, fit.region, result.theta)):
        warnings.append(
            ModelWarning(
                f"The moments respond to {listing(names)} so much alike that numerical derivatives "
                "can hardly tell them apart, and the standard errors may be inaccurate. Centre the "
                "columns that lie far from zero, such as dates."
            )
        )
    layout = fit.problem.layout
    covariance = fit.covariance
    if record.keeps_factors and not covariance.by_blocks and covariance.pairing(layout) is None:
        warnings.append(
            CovarianceWarning(
                f"The instruments have too many levels to make their dummies, so {covariance.name} "
                "saw only their first-stage prediction. Any choice that it makes from the moments, "
                "such as a bandwidth, differs from that with the dummies. State it as a number."
            )
        )
    small_sample = fit.debiased or result.df is not None
    if record.covariance_df is None and fit.covariance.dependence != "unknown":
        covariance_notes.append(
            f"{fit.covariance.name} does not state its degrees of freedom, so the tests assume a "
            "large sample."
        )
    if layout.n_absorbed - layout.n_nested > layout.n / 20 and not small_sample:
        message = (
            f"{layout.n_absorbed:,} absorbed effects use up much of the {layout.n:,.0f} rows, "
            "which makes these standard errors too small. Pass debiased=True or calibrated=True."
        )
        warnings.append(SizeWarning(message))
    warnings = distinct_warnings(warnings)
    warning_texts = [str(warning) for warning in warnings]
    notes = (
        _leading_notes(result, record)
        + covariance_notes
        + result.notes
        + diagnostics.notes
        + warning_texts
        + sample.notes
    )
    return replace(record, notes=notes, cautions=covariance_notes + warning_texts), warnings


def _facts(record: Record, sample: Sample, result: Result) -> dict[str, str]:
    """Return the lines at the head of the summary."""
    fit = result.fit
    problem = fit.problem
    cov_type = record.options.method.cov_type
    region = fit.region
    parameters = "parameter" if region.n_free == 1 else "parameters"
    facts = {
        "Observations" if problem.layout.sequential else "Entities": f"{problem.n:,.0f}",
        **({"Period": problem.layout.period} if problem.layout.period else {}),
        **record.diagnostics.facts,
        "Moments": f"{record.n_moments}, for {region.n_free} free {parameters}",
        "Covariance": fit.describe_covariance(result.theta),
        **result.facts,
    }
    if cov_type != "standard":
        facts["Std. errors"] = f"cov_type={cov_type!r}"
    if "sample_weight" in sample.tables:
        facts["Weights"] = "frequency" if sample.frequency else "sampling"
    if constraints := region.equalities + region.inequalities:
        facts["Constraints"] = ", ".join(constraint.label for constraint in constraints)
    if (steps := problem.wide_steps) is not None:
        pairs = zip(problem.names, steps, strict=True)
        stated = ", ".join(f"{name} {step:.3g}" for name, step in pairs if step > 0)
        facts["Jacobian step"] = f"{stated} (moments treated as not smooth)"
    return facts | {"Converged": _convergence(result.solution)}


def _leading_notes(result: Result, record: Record) -> list[str]:
    """Return the notes that come first: no convergence, a binding bound, or a rejected J test."""
    solution = result.solution
    pvalue = result.tests["j"].pvalue
    notes = []
    if not solution.converged:
        notes.append(f"The fit did NOT converge: {solution.failure}.")
    if solution.active:
        notes.append(
            f"The estimate is on a bound: {', '.join(solution.active)}. Standard errors and tests "
            "ignore that, and do not have their usual distribution there."
        )
    # If the J test is oversized, the summary gives that caution in place of this note.
    if pvalue < 0.05 and not j_cautions(record):
        level = "p < 0.0001" if pvalue < 1e-4 else f"p = {pvalue:.2g}"
        notes.append(
            f"The J test rejects at 5% ({level}): the data contradict some moment "
            "condition, so an instrument may be invalid or the model misspecified."
        )
    return notes


def _checked_covariance(
    fit: BoundFit, result: Result, warnings: list[Warning]
) -> tuple[Sandwich, list[str]]:
    """Return the covariance of the estimate, and notes on how far its standard errors hold.

    Standard errors that mean nothing, as after a perfect fit, become NaN. Serious problems are
    appended to ``warnings``, and lesser ones are returned as notes.
    """
    cov = result.cov
    theta = result.theta
    problem = fit.problem
    names = np.array(problem.names)
    if result.solution.unidentified:
        return cov.withholding(np.ones(len(theta), dtype=bool)), []
    saturated = problem.layout.df_resid(fit.n_free_by_equation) <= 0
    perfect = (saturated | problem.exact_equations(theta))[problem.parameter_owners]
    if perfect.any():
        which = "" if perfect.all() else f" for {listing(names[perfect].tolist())}"
        warnings.append(
            ModelWarning(
                f"The model fits the data perfectly{which}, so standard errors and tests are "
                "unavailable. Check that y is not among the regressors, and that there are more "
                "rows than parameters."
            )
        )
        return cov.withholding(perfect), []
    try:
        rank = len(fit.whitener(theta))
    except NotPositiveDefiniteError as error:
        return cov, _singular_covariance_notes(fit, result, error, warnings)
    dependent = fit.covariance.dependence != "independent"
    if dependent and (understated := _understated_parameters(fit, result, 1e-6)):
        warnings.append(
            CovarianceWarning(
                f"The standard errors of {understated} are far too small: the residuals cancel "
                "within the few clusters or periods that identify them, as for a dummy of a single "
                "one."
            )
        )
    if rank < problem.q:
        cause = "A period with few entities does that, as do too many moments."
        if (n_clusters := min(map(len, problem.layout.clusters), default=np.inf)) <= problem.q:
            cause = f"{n_clusters} clusters are too few, unless you can use finer ones."
        note = (
            f"The covariance of the {problem.q} moments has rank {rank}, so the efficient weight "
            f"and the J test use only {rank} of them. {cause} {fewer_moments(problem)}"
        )
        if problem.q > problem.n:  # the model has already warned of more moments than rows
            return cov, [note]
        warnings.append(CovarianceWarning(note))
    return cov, []


def _understated_parameters(fit: BoundFit, result: Result, ratio: float) -> str:
    """List the parameters whose standard errors are below ``ratio`` times the unclustered ones.

    The benchmark allows for heteroskedasticity, but treats the rows as independent.
    """
    problem = fit.problem
    iid = problem.gram(result.theta, center=True)
    iid_std_errors = Sandwich(result.sensitivity / np.sqrt(problem.n), iid).std_errors
    names = np.array(problem.names)[result.cov.std_errors < ratio * iid_std_errors]
    return listing(names.tolist()) if len(names) else ""


def _singular_covariance_notes(
    fit: BoundFit, result: Result, error: NotPositiveDefiniteError, warnings: list[Warning]
) -> list[str]:
    """Warn of standard errors that come from a singular or indefinite covariance of the moments.

    If nothing shows that they are wrong, return a note in place of a warning.
    """
    names = np.array(fit.problem.names)
    std_errors = result.cov.std_errors
    if (negative := np.isnan(std_errors)).any():
        which = listing(names[negative].tolist())
        warnings.append(
            CovarianceWarning(f"The standard errors of {which} are unavailable. {error}")
        )
    elif understated := _understated_parameters(fit, result, 0.5):
        warnings.append(
            CovarianceWarning(
                f"The standard errors of {understated} are likely far too "
                f"small: they are under half of those for independent rows. {error}"
            )
        )
    elif error.indefinite:
        warnings.append(CovarianceWarning(f"Some standard errors may be too small. {error}"))
    else:
        return [f"Some standard errors may be too small. {error}"]
    return []


def _convergence(solution: Solution) -> str:
    if not solution.converged:
        return "NO (see the notes)"
    if solution.n_iter <= 2 and not solution.distance:
        return "yes (closed form)"
    return f"yes, after {solution.n_iter} iteration{'' if solution.n_iter == 1 else 's'}"


def _compare_starts(best: Solution, cov: Sandwich, warnings: list[Warning]) -> str:
    """Say how many starting values led to the estimate, and warn of other local minima."""
    rivals = best.rivals
    tolerance = 0.1 * cov.std_errors + 1e-9 * np.abs(best.theta)
    agree = [r for r in rivals if (np.abs(r.theta - best.theta) <= tolerance).all()]
    elsewhere = [r for r in rivals if r.converged and not any(r is other for other in agree)]
    if elsewhere and best.converged:
        warnings.append(
            ModelWarning(
                f"The starts disagree: {len(elsewhere)} of {len(rivals)} ended at other local "
                f"minima, the lowest with criterion {min(r.value for r in elsewhere):.4g} against "
                f"{best.value:.4g} here. See starts_."
            )
        )
    return f"{len(agree)} of {len(rivals)} reached this estimate"
