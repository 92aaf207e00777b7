"""The record of a fit: small arrays and text, never the data.

The score, inference and reports read this alone, so nothing that is done to the estimator's
parameters afterwards can change their answers.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skgmm._data.options import listing
from skgmm._data.sample import Labels, Sample
from skgmm._data.table import Schema, Table
from skgmm._numerics.linalg import Array, Sandwich, column_norms
from skgmm._optimize.criteria import Criterion, FixedWeight
from skgmm._problem.cluster_leverage import ClusterLeverage
from skgmm._problem.diagnostics import Diagnostics
from skgmm._problem.first_stage import FactorFirstStage
from skgmm._problem.hypothesis import HypothesisTest, Reference, ScalarVariance, Wishart
from skgmm._problem.model import ModelDriver
from skgmm._storage import stored
from skgmm._typing import TableLike

from .accuracy import Accuracy
from .bound_fit import BoundFit
from .method import Multipliers, Result
from .options import FitOptions


@stored("FitRecord")
@dataclass(frozen=True)
class Record:
    """The results of a fit. Moments and covariances refer to the problem's working moments.

    A pickled estimator contains its record. A new field therefore needs a default, and a field
    whose meaning changes needs a migration.

    Attributes
    ----------
    options : FitOptions
        ``options.covariance`` has any automatic bandwidth fixed, for later tests and
        confidence sets to reuse.
    schemas : dict
        The columns of X, and of y and Z if they were passed.
    df : ndarray of shape (p,)
        The degrees of freedom of each parameter's t test; infinite for a z test.
    omega, iid : ndarray of shape (q, q)
        Covariances of the moments at the estimate. ``omega`` is from the user's covariance
        estimator. ``iid`` is the mean of (g_i - gbar)(g_i - gbar)', which allows for
        heteroskedasticity but not for dependence between rows.
    sensitivity, efficient_whitener, other_whitener, kappa, multipliers, leverage, reference,
    allows_for_many
        As in ``Result``.
    active : list of str
        The bounds and inequalities that bind.
    notes, cautions : list of str
        The summary's notes, and those of them that every table of the fit must show.
    wide_steps : ndarray, optional
        The finite-difference steps of the Jacobian, if the moments are not smooth.
    covariance_df : float, optional
        The degrees of freedom of ``omega``, if they are known.
    accuracy : Accuracy, optional
        None if the fit failed, or was stored in format 1 or 2.
    """

    options: FitOptions
    model: ModelDriver
    labels: Labels
    schemas: dict[str, Schema]
    label: str
    names: list[str]
    moment_names: list[str]
    theta: Array
    converged: bool
    cov: Sandwich
    n: float
    n_free: int
    df: Array
    mean: Array
    jacobian: Array
    basis: Array
    omega: Array
    iid: Array
    sensitivity: Array
    efficient_whitener: Array | None
    tests: dict[str, HypothesisTest]
    diagnostics: Diagnostics
    other_whitener: Array | None
    kappa: float | None
    multipliers: Multipliers | None
    active: list[str]
    facts: dict[str, str]
    notes: list[str]
    cautions: list[str]
    starts: list[tuple[Array, float, bool]]
    wide_steps: Array | None
    covariance_df: float | None = None
    leverage: ClusterLeverage | None = None
    reference: Reference | None = None
    accuracy: Accuracy | None = None
    allows_for_many: bool = False
    in_memory: bool = True  # False if the data were a Dask collection
    outcome: str = ""  # the outcome's name in an auxiliary regression, where the model has none

    @classmethod
    def of(
        cls,
        result: Result,
        options: FitOptions,
        model: ModelDriver,
        labels: Labels,
        schemas: dict[str, Schema],
    ) -> Record:
        """Return the record of a result. ``conclude`` adds the facts, notes and cautions later."""
        fit = result.fit
        problem = fit.problem
        solution = result.solution
        theta = solution.theta
        fixed_bandwidth = fit.with_fixed_bandwidth(theta)
        diagnostics = problem.diagnostics(replace(result, fit=fixed_bandwidth))
        return cls(
            options=replace(options, covariance=fixed_bandwidth.covariance),
            model=model,
            labels=labels,
            schemas=schemas,
            label=result.label,
            names=problem.names,
            moment_names=problem.moment_names,
            theta=theta,
            converged=solution.converged,
            cov=result.cov,
            n=problem.n,
            n_free=fit.region.n_free,
            df=fit.correction.df[problem.parameter_owners] if result.df is None else result.df,
            mean=problem.mean(theta),
            jacobian=problem.jacobian(theta),
            basis=problem.basis,
            omega=fit.omega(theta),
            iid=problem.gram(theta, center=True),
            sensitivity=result.sensitivity,
            efficient_whitener=result.efficient_whitener,
            other_whitener=result.other_whitener,
            kappa=result.kappa,
            multipliers=result.multipliers,
            tests=result.tests,
            diagnostics=diagnostics,
            active=list(solution.active),
            facts={},
            notes=[],
            cautions=[],
            starts=[(rival.theta, rival.value, rival.converged) for rival in solution.rivals],
            wide_steps=problem.wide_steps,
            covariance_df=fit.covariance_df(theta),
            leverage=result.leverage,
            reference=result.reference,
            allows_for_many=result.allows_for_many,
            in_memory=problem.layout.in_memory,
            accuracy=Accuracy.of(result) if solution.converged else None,
        )

    @property
    def df_resid(self) -> float:
        """The residual degrees of freedom of a test that may involve any equation."""
        return float(self.df.min())

    @property
    def counts_entities(self) -> bool:
        """Whether ``n`` counts the entities of a dynamic panel, and not observations."""
        return self.model.rows_are_entities

    @property
    def keeps_factors(self) -> bool:
        """Whether the instruments include a large factor whose dummies were never formed."""
        return any(isinstance(s, FactorFirstStage) for s in self.diagnostics.first_stages or [])

    @property
    def n_moments(self) -> int:
        """The number of moments, counting every dummy of a large factor."""
        return self.n_free + self.tests["j"].df if self.keeps_factors else len(self.mean)

    @property
    def outcomes(self) -> list[str]:
        """The name of each linear equation."""
        return [self.outcome] if self.outcome else self.model.outcomes

    @property
    def calibrated(self) -> bool:
        return self.reference is not None

    @property
    def criterion_reference(self) -> Reference:
        """The null distribution of LR and LM statistics, which compare efficient criteria."""
        return self.reference or ScalarVariance(self.df_resid)

    @property
    def moment_reference(self) -> Reference:
        """The null distribution of a test, such as J, that some moments have mean zero."""
        if isinstance(self.reference, Wishart) and self.options.covariance.center:
            return Wishart(self.reference.df)
        return ScalarVariance()

    def wald_reference(self, derivative: Array) -> Reference:
        """Return the null distribution of a Wald test whose restrictions have this Jacobian."""
        # Take the smallest degrees of freedom among the parameters that the restrictions involve.
        df = float(self.df[derivative.any(axis=0)].min(initial=self.df.max()))
        if self.leverage is not None and derivative.any():
            return Wishart(np.nan_to_num(self.leverage.degrees_of_freedom(derivative), nan=df))
        if isinstance(self.reference, Wishart):
            efficient = self.options.method.estimates_weight
            full_df = max(self.reference.denominator(1) if efficient else self.reference.df, df)
            # The tested coefficients may depend on only some of the clusters or rows.
            return Wishart(full_df, share=df / full_df)
        return Wishart(df) if self.options.method.cov_type == "cr2" else ScalarVariance(df)

    def read(self, X: TableLike, others: Mapping[str, Any]) -> Sample:
        """Read data after ``fit``, and match their columns to those seen then."""
        sample = self.options.read(self.model, X, others)
        tables = sample.tables
        for key in self.schemas.keys() & tables.keys():
            schema = self.schemas[key]
            if key == "y" and len(schema.names) == 1:  # one outcome, whatever its name
                schema = Schema(schema.names, named=False)
            tables[key] = tables[key].conform(schema, self.options.owner)
        return sample

    def predicted_columns(self, y: Table) -> list[int]:
        """Return, for each column of y, the position of its column in a prediction.

        Columns are matched by name if y has the names of the outcomes, and else by position.
        """
        outcomes = self.model.outcomes
        if len(outcomes) < 2:
            outcomes = self.schemas["y"].names if "y" in self.schemas else outcomes
        if len(outcomes) > 1 and y.named and set(y.names) <= set(outcomes):
            return [outcomes.index(name) for name in y.names]
        fitted_with_names = "y" in self.schemas and self.schemas["y"].named
        if len(outcomes) > 1 and (len(y.names) != len(outcomes) or (y.named and fitted_with_names)):
            raise ValueError(
                f"y has the columns {listing(y.names)}, but the outcomes are {listing(outcomes)}."
            )
        return list(range(len(y.names)))

    def bind(self, sample: Sample) -> BoundFit:
        """Bind the model and the options to a sample, with the estimate as the start."""
        # On new data, the user's start may be where the moments are undefined. The estimate is not.
        theta = dict(zip(self.names, self.theta, strict=True))
        problem = self.model.bind(sample, theta, fit=False).in_memory()
        override = self.model.override
        if override is not None and not override.passes_on(sample, self.theta):
            raise ValueError(
                "The model's moments method changes its parent's result on these rows, and did not "
                "in fit, which therefore used the parent's formulas. Make it always return a copy, "
                "as in super().moments(theta, X, y).copy(), and fit again."
            )
        fit = self.options.bind(self.options.chosen_moments(problem, sample), theta)
        if problem.differences and self.wide_steps is not None:
            problem.differences.resume(self.wide_steps)
        return fit

    def bind_training_data(self, X: TableLike, others: Mapping[str, Any]) -> BoundFit | None:
        """Bind the fit to its training data again. Return None if these are other data."""
        sample = self.read(X, others)
        clusters_passed_now = bool(sample.columns("clusters"))
        clusters_passed_to_fit = any(ref.source != "X" for ref in self.labels.clusters)
        if clusters_passed_now != clusters_passed_to_fit:
            self.options.covariance.labels(sample)  # raises an error that explains the mismatch
        clusters = tuple(sample.columns("clusters")) or self.labels.clusters
        fit = self.bind(replace(sample, labels=replace(self.labels, clusters=clusters)))
        if fit.problem.n != self.n or fit.problem.q != len(self.mean):
            return None
        fit.problem.probe(self.theta)
        return fit if self._distance_from(fit) < 1e-5 else None

    def _distance_from(self, fit: BoundFit) -> float:
        """Return the largest scaled gap between the recorded mean and covariances and ``fit``'s."""
        problem = fit.problem
        scales = self._moment_scales()
        mean = np.sqrt(self.n) * (problem.mean(self.theta) - self.mean) / scales
        # Compare Omega for the moments as the user wrote them, since a custom covariance may lose
        # digits on other combinations of them.
        to_user_moments = self.basis / (scales @ np.abs(self.basis))
        omega = to_user_moments.T @ (fit.omega(self.theta) - self.omega) @ to_user_moments
        gaps = [mean, omega]
        # Under homoskedasticity, Omega already compares all the cross-products of the data, and
        # this would be the only step to form the n x q moments.
        if not fit.covariance.constant_variance:
            iid = problem.gram(self.theta, center=True)
            gaps.append((iid - self.iid) / np.outer(scales, scales))
        return float(np.abs(np.vstack(gaps)).max())

    def _moment_scales(self) -> Array:
        """Return a scale for each moment, usable even if its variance is zero up to rounding.

        The moment of a dummy for one cluster has zero clustered variance, and the moment of a
        dummy for one row always has zero variance. So the scale includes a small multiple of the
        change in the moment when each parameter moves by one standard error.
        """
        effects = np.sqrt(self.n) * self.jacobian * np.nan_to_num(self.cov.std_errors)
        deviations = np.sqrt(np.abs([np.diag(self.omega), np.diag(self.iid)]))
        return column_norms(np.vstack([deviations, 1e-4 * effects.T]))

    def whitener(self, fit: BoundFit) -> Array:
        """Return the whitening matrix of the efficient weighting matrix.

        A one-step fit has no such matrix, so compute it at the estimate.
        """
        recorded = self.efficient_whitener
        return fit.whitener(self.theta) if recorded is None else recorded

    def criterion(self, fit: BoundFit) -> Criterion:
        """Return the efficient objective Q: Q(restricted) - Q(unrestricted) is chi-squared."""
        criterion = self.options.method.own_criterion(fit)
        return criterion or FixedWeight(fit.problem, self.whitener(fit), efficient=True)
