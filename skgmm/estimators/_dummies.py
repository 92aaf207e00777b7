"""The fit with a moment for each level of a large factor, computed when a result needs it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from skgmm._data.sample import Sample
from skgmm._engine.conclude import conclude
from skgmm._engine.record import Record
from skgmm._methods.estimation import run_method
from skgmm._numerics.limits import MAX_COLUMNS
from skgmm._problem.first_stage import FactorFirstStage
from skgmm.moments._linear.factor_driver import FactorDriver
from skgmm.moments._linear.single import LinearIVDriver


def with_dummies(record: Record, sample: Sample | None = None) -> Record:
    """Return the record itself or, if it kept a factor of instruments whole, that of its dummies.

    ``sample`` is the training data. By default, it is the copy that the fit holds in memory.
    """
    model = record.model
    if not isinstance(model, FactorDriver):
        return record
    if model.with_dummies is not None:
        return model.with_dummies
    if not _can_expand(model):
        raise ValueError(
            f"This needs the covariance of all {model.n_instruments:,} dummies of {model.terms}, "
            f"which is computed for up to {MAX_COLUMNS:,} levels. The fit's own standard errors "
            "have no such limit. Nor has the Anderson-Rubin test of weak_iv_test and weak_iv_set, "
            "with the default variance, after a fit with calibrated=True and independent rows "
            "without frequency weights."
        )
    sample = model.training if sample is None else sample
    if sample is None:
        raise ValueError(
            f"This needs the {model.n_instruments:,} dummies of {model.terms}, which are made from "
            "the training data on demand, and a pickle holds no data. Call "
            "skgmm.inference.sensitivity(fit, X, y) once with those data, or fit again."
        )
    options = record.options
    expanded = LinearIVDriver(model.spec)
    expanded.leaves_out = model.leaves_out
    sample = replace(sample, labels=options.covariance.labels(sample), notes=[], warnings=[])
    problem = options.training_problem(expanded, sample)
    result = run_method(options.method, options.bind(problem, None))
    model.with_dummies = conclude(options, expanded, sample, result)[0]
    expanded.finish(result.theta)
    return model.with_dummies


def with_costly_tests(record: Record) -> Record:
    """Return a record with the tests that a large factor's shortcuts left out, if possible."""
    model = record.model
    if not isinstance(model, FactorDriver):
        return record
    (stage,) = record.diagnostics.first_stages or []
    assert isinstance(stage, FactorFirstStage)
    has_data = model.training is not None or model.with_dummies is not None
    # The traces are missing wherever any test was too costly.
    if np.isnan(stage.traces).any() and has_data and _can_expand(model):
        return with_dummies(record)
    return record


def _can_expand(model: FactorDriver) -> bool:
    return sum(map(len, model.instrument_levels)) <= MAX_COLUMNS
