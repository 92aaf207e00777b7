"""The nonparametric bootstrap, which resamples rows, clusters or blocks of periods."""

from __future__ import annotations

import copy
import re
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning

from skgmm._data.options import check_choice, check_integer, check_level
from skgmm._engine.bound_fit import BoundFit
from skgmm._engine.method import Method
from skgmm._methods.calibration import run_calibrated
from skgmm._numerics.linalg import Array, NotPositiveDefiniteError
from skgmm._numerics.parallel import run_jobs
from skgmm._numerics.progress import progress_bar
from skgmm._problem.problem import Problem
from skgmm._storage import stored
from skgmm._typing import Seed, TableLike
from skgmm.exceptions import CovarianceWarning
from skgmm.moments._user_function import UNSEEN_COUNTS

from ._linear_bootstrap import linear_replicates
from ._resample import Resampler, generator_seed
from ._restore import require_convergence, restore

_BATCH = 25  # replicates per job; fixed, so that the result does not depend on n_jobs


@stored("BootstrapResult")
@dataclass(frozen=True, repr=False, eq=False)
class BootstrapResult:
    """The replicates of :func:`bootstrap` that succeeded, and a count of those that did not.

    Attributes
    ----------
    method : str
    params, original_std_errors : Series
        The estimates and the asymptotic standard errors of the original fit.
    replicates, t_statistics : DataFrame
        Each replicate's estimates, and (estimate - ``params``) / the replicate's standard error.
    j_pvalue : float
        The bootstrap p-value of the J test; NaN if the fit has none.
    failures : dict
        How many replicates failed, by reason.

    Examples
    --------
    >>> from skgmm import IVRegressor
    >>> from skgmm.datasets import make_linear_iv
    >>> from skgmm.inference import bootstrap
    >>> X, y = make_linear_iv(random_state=0)
    >>> iv = IVRegressor(endogenous="x", instruments=["z0", "z1", "z2"]).fit(X, y)
    >>> found = bootstrap(iv, X, y, n_resamples=50, random_state=0, progress=False)
    >>> found.replicates.shape, found.n_failed
    ((50, 2), 0)
    """

    method: str
    params: pd.Series
    original_std_errors: pd.Series
    replicates: pd.DataFrame
    t_statistics: pd.DataFrame
    j_pvalue: float
    failures: dict[str, int]

    @property
    def n_failed(self) -> int:
        """The number of replicates that failed, and are left out."""
        return sum(self.failures.values())

    @property
    def std_errors(self) -> pd.Series:
        """The standard deviations of the replicates."""
        return self.replicates.std().rename("std_error")

    def conf_int(self, level: float = 0.95, method: str = "studentized") -> pd.DataFrame:
        """Return confidence intervals.

        Parameters
        ----------
        level : float, default=0.95
            The confidence level.
        method : {"studentized", "percentile"}, default="studentized"
            "studentized" is the symmetric bootstrap-t interval, which is the more accurate.

        Returns
        -------
        DataFrame
            The columns ``lower`` and ``upper``, by parameter.
        """
        check_level(level)
        if check_choice("method", method, ["studentized", "percentile"]) == "percentile":
            limits = np.quantile(
                self.replicates, [(1 - level) / 2, (1 + level) / 2], axis=0, method="weibull"
            )
        else:
            critical = np.quantile(self.t_statistics.abs(), level, axis=0, method="weibull")
            half_width = critical * self.original_std_errors
            limits = np.array([self.params - half_width, self.params + half_width])
        return pd.DataFrame(limits.T, self.params.index, ["lower", "upper"])

    def __repr__(self) -> str:
        table = pd.concat([self.params, self.std_errors, self.conf_int()], axis=1)
        lines = [
            f"Bootstrap ({self.method}): {len(self.replicates)} replicates, {self.n_failed} failed"
        ]
        lines += [table.to_string(), "Intervals: 95%, studentized."]
        if np.isfinite(self.j_pvalue):
            lines.append(f"J test: p = {self.j_pvalue:.4f}")
        return "\n".join(lines)


def bootstrap(
    estimator: BaseEstimator,
    X: TableLike,
    y: TableLike | None = None,
    *,
    n_resamples: int = 999,
    method: str = "auto",
    block_length: int | None = None,
    random_state: Seed = None,
    n_jobs: int | None = None,
    progress: bool = True,
    **fit_params: TableLike,
) -> BootstrapResult:
    """Bootstrap a fit: re-estimate the model on resampled rows, clusters or blocks of periods.

    The moments are recentred, so that they hold at the estimate in the bootstrap's population
    (Hall and Horowitz 1996). Lags, the bandwidth, earlier pipeline steps and the winner of a search
    all stay as they were in the fit. Fixed effects that are not nested in the clusters are
    re-estimated in each resample.

    Parameters
    ----------
    estimator : fitted estimator, Pipeline or search
        The fit. A Pipeline or search must end in an estimator of this library.
    X : array-like or data frame
        The data that the estimator was fitted to. Other data raise an error.
    y : array-like, optional
        The outcome, if ``fit`` had one.
    n_resamples : int, default=999
        The number of resamples.
    method : {"auto", "iid", "cluster", "block"}, default="auto"
        What to resample. "auto" follows the fit's covariance: clusters, the entities of a panel,
        circular moving blocks of periods for serial dependence, and otherwise rows. If the
        covariance does not declare how the rows depend on each other, choose a method yourself.
    block_length : int, optional
        By default the larger of the bandwidth and the cube root of the number of periods.
    random_state : int, optional
        The same seed gives the same result for any ``n_jobs``.
    n_jobs : int, optional
        The number of jobs that run in parallel.
    progress : bool, default=True
        Whether to show a progress bar.
    **fit_params
        The ``Z``, ``sample_weight`` and ``clusters`` of ``fit``.

    Returns
    -------
    BootstrapResult
        A warning reports any replicates that failed.

    Examples
    --------
    >>> from skgmm import IVRegressor
    >>> from skgmm.datasets import make_linear_iv
    >>> from skgmm.inference import bootstrap
    >>> X, y = make_linear_iv(coef=1.0, random_state=0)
    >>> iv = IVRegressor(endogenous="x", instruments=["z0", "z1", "z2"]).fit(X, y)
    >>> found = bootstrap(iv, X, y, n_resamples=99, random_state=0, progress=False)
    >>> low, high = found.conf_int().loc["x"]
    >>> low < 1.0 < high
    True
    """
    record, fit = restore(estimator, X, y, fit_params)
    require_convergence(record)
    if record.diagnostics.has_inner_step and fit.problem.layout.counts is not None:
        raise ValueError(UNSEEN_COUNTS)
    estimation = record.options.method
    # This comes first, because it refuses the methods that no way of resampling suits.
    recentred = estimation.recentred(fit.problem, record.theta)
    resampler = _resampler(fit, method, block_length)
    check_integer("n_resamples", n_resamples, 2)
    seeds = np.random.SeedSequence(generator_seed(random_state)).spawn(n_resamples)
    with progress_bar("bootstrap", total=n_resamples, show=progress, at_once=True) as bar:
        replicates = _replicates(
            estimation, fit, recentred, resampler, record.theta, seeds, n_jobs, bar.update
        )
    failures = Counter(replicate for replicate in replicates if isinstance(replicate, str))
    rows = np.array([replicate for replicate in replicates if not isinstance(replicate, str)])
    if failures:
        reason = failures.most_common(1)[0][0]
        message = (
            f"{failures.total()} of {n_resamples} replicates failed, most often with: {reason}"
        )
        if len(rows) < 2:
            raise ValueError(message)
        warnings.warn(
            f"{message} They are left out, which can bias the results.",
            ConvergenceWarning,
            stacklevel=2,
        )
    thetas, std_errors = np.split(rows[:, 1:], 2, axis=1)
    j_test = record.tests["j"]
    names = record.names
    j_statistics = rows[np.isfinite(rows[:, 0]), 0]
    j_pvalue = np.nan
    if not j_test.reason:
        j_pvalue = float((1 + np.sum(j_statistics >= j_test.statistic)) / (1 + len(j_statistics)))
    # A fixed parameter has a standard error of zero, and gets a t statistic of zero.
    t_statistics = (thetas - record.theta) / np.where(std_errors > 0, std_errors, np.inf)
    return BootstrapResult(
        f"block of {resampler.block_length}" if resampler.method == "block" else resampler.method,
        pd.Series(record.theta, names, name="estimate", copy=True),
        pd.Series(record.cov.std_errors, names, name="std_error"),
        pd.DataFrame(thetas, columns=names),
        pd.DataFrame(t_statistics, columns=names),
        j_pvalue,
        dict(failures),
    )


def _describe_failure(error: ValueError, fit: BoundFit) -> str:
    """Say why a replicate failed, in words that like failures share."""
    clusters = fit.problem.layout.clusters
    # A resample holds about 1 - 1/e of the clusters, and their copies add nothing to the rank.
    n_distinct = round(0.63 * len(clusters[0])) if clusters else np.inf
    singular = isinstance(error, NotPositiveDefiniteError) and not error.indefinite
    if singular and n_distinct <= 1.2 * fit.problem.q:
        return (
            f"a singular covariance. A resample has only about {n_distinct} distinct clusters, "
            f"which are too few for {fit.problem.q} moments. Use fewer moments."
        )
    return re.sub(r"\(.*?=.*?\)", "(...)", str(error))  # without the values of the parameters


def _replicates(
    method: Method,
    fit: BoundFit,
    recentred: Problem,
    resampler: Resampler,
    theta: Array,
    seeds: list[np.random.SeedSequence],
    n_jobs: int | None,
    advance: Callable[[int], object],
) -> list[Array | str]:
    """Return, per seed, the array [J, estimates, standard errors] or a message of failure.

    Use the vectorised solver for linear models where it applies. Replicates for which it gives
    no finite result are refitted one at a time by ``_batch``, on the ``recentred`` problem.
    """
    replicates: dict[int, Array | str] = {}
    if vectorised := linear_replicates(method, fit, resampler, theta):
        for start in range(0, len(seeds), vectorised.batch_size):
            batch_seeds = seeds[start : start + vectorised.batch_size]
            rows = vectorised(
                np.array([resampler.counts(np.random.default_rng(s)) for s in batch_seeds])
            )
            solved = np.flatnonzero(np.isfinite(rows).all(axis=1))
            replicates.update((start + k, rows[k]) for k in solved.tolist())
            advance(len(solved))
    remaining = [k for k in range(len(seeds)) if k not in replicates]
    fit = replace(fit, problem=recentred)
    batches = [remaining[k : k + _BATCH] for k in range(0, len(remaining), _BATCH)]
    jobs = ((method, fit, resampler, [seeds[k] for k in batch]) for batch in batches)
    for batch, results in zip(batches, run_jobs(_batch, jobs, n_jobs), strict=True):
        replicates.update(zip(batch, results, strict=True))
        advance(len(batch))
    return [replicates[k] for k in range(len(seeds))]


def _resampler(fit: BoundFit, method: str, block_length: int | None) -> Resampler:
    """Return the resampling scheme that suits the fit's covariance, or raise if none does."""
    check_choice("method", method, ["auto", "iid", "cluster", "block"])
    layout = fit.problem.layout
    dependence, caution = fit.covariance.dependence_of(fit.problem, fit.starts[0])
    if caution and method == "auto":
        warnings.warn(caution, CovarianceWarning, stacklevel=3)
    if len(layout.clusters) > 1:
        raise ValueError("There is no bootstrap for two-way clusters, or more. Cluster one way.")
    if dependence == "spatial":
        raise ValueError(
            f"Resampling rows would break up the neighbours that {fit.covariance.name} allows to "
            "be dependent. To bootstrap, group the places into regions much wider than the "
            "dependence reaches, and fit with a ClusterCovariance of those."
        )
    # Resampling clusters splits the fixed-effect groups that are not nested in them. Small groups
    # then lose most of their within variation, so refuse if there are more than n / 4 such effects.
    n_crossed = layout.n_absorbed - layout.n_nested
    if layout.n_nested and n_crossed > layout.n / 4:
        raise ValueError(
            f"{n_crossed:,} absorbed effects cut across the clusters, and resampling would break "
            "up their groups. Absorb only factors that are nested in the clusters, or use the "
            "fit's own standard errors."
        )
    if layout.n_absorbed and not layout.n_nested:
        raise ValueError(
            "Resampling would break up the groups whose fixed effects were absorbed. If the groups "
            "are few, write the factor as C(name) in a formula. Otherwise, fit with a "
            "ClusterCovariance whose clusters contain them."
        )
    if dependence == "unknown" and method == "auto":
        raise ValueError(
            f"{fit.covariance.name} does not say how the rows depend on each other, so the "
            "bootstrap cannot tell how to resample them. Pass method='iid' or method='block', or "
            "subclass skgmm.base.MomentCovariance and declare its dependence."
        )
    if dependence == "clustered" or layout.timeline.shape[0] > 1:
        allowed = ["cluster"]
    elif dependence == "serial":
        allowed = ["block"]
    else:
        allowed = ["iid", "block"] if layout.sequential and layout.counts is None else ["iid"]
    method = allowed[0] if method == "auto" else method
    if method not in allowed:
        advice = "Pass method='auto'."
        if method == "cluster":
            advice = "To resample clusters, fit with ClusterCovariance."
        raise ValueError(
            f"method={method!r} does not suit this fit's covariance, which allows {allowed}. "
            f"{advice}"
        )
    if method != "block":
        if block_length is not None:
            or_block = ", or pass method='block'" if "block" in allowed else ""
            raise ValueError(f"block_length is for method='block'. Leave it out{or_block}.")
        return Resampler(layout, method)
    n_periods = layout.timeline.shape[1]
    if block_length is None:
        block_length = int(np.ceil(max(n_periods ** (1 / 3), fit.covariance.block_length(layout))))
    if check_integer("block_length", block_length, 1) > n_periods / 2:
        raise ValueError(
            f"Blocks of {block_length} are too long for {n_periods} periods. Pass a block_length "
            f"of at most {n_periods // 2}."
        )
    return Resampler(layout, method, block_length)


def _batch(
    method: Method, fit: BoundFit, resampler: Resampler, seeds: list[np.random.SeedSequence]
) -> list[Array | str]:
    """Return, per seed, the array [J, estimates, standard errors] or a message of failure."""
    # Numerical derivatives cache their step sizes. Copy the fit, so that every batch starts from
    # the same state.
    fit = copy.deepcopy(fit) if fit.problem.differences else fit
    replicates: list[Array | str] = []
    for seed in seeds:
        try:
            problem = fit.problem.resampled(*resampler.draw(np.random.default_rng(seed)))
            resampled_fit = replace(fit, problem=problem)
            resampled_fit.check_identification()
            result = (
                run_calibrated(method, resampled_fit)
                if fit.calibrated
                else method.run(resampled_fit)
            )
        except ValueError as error:  # which includes NumPy's LinAlgError
            replicates.append(_describe_failure(error, fit))
            continue
        row = np.concatenate([[result.tests["j"].statistic], result.theta, result.cov.std_errors])
        succeeded = result.solution.converged and np.isfinite(row[1:]).all()
        replicates.append(row if succeeded else "The solver did not converge.")
    return replicates
