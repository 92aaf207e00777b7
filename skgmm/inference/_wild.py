"""The restricted wild cluster bootstrap."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from itertools import product
from typing import NamedTuple

import numpy as np
from sklearn.base import BaseEstimator

from skgmm._data.options import (
    check_choice,
    check_flag,
    check_integer,
    check_level,
    listing,
    positions_of,
)
from skgmm._data.restrictions import read_hypothesis
from skgmm._engine.record import Record
from skgmm._methods.leverage import independent_units
from skgmm._numerics.layout import Grouping
from skgmm._numerics.limits import check_allocation
from skgmm._numerics.linalg import Array
from skgmm._numerics.progress import progress_bar
from skgmm._numerics.region import evaluate
from skgmm._problem.equation import Equation
from skgmm._storage import stored
from skgmm._typing import Hypothesis, Keys, Seed, TableLike
from skgmm.exceptions import SizeWarning

from ._resample import generator_seed
from ._restore import restore, warn_unless_two_stage
from ._sets import ConfidenceSet, accepted
from ._wild_draws import WildSamples, WildWeights

_WEIGHTS = {
    "rademacher": np.array([1.0, -1.0]),
    "webb": np.sqrt([0.5, 1.0, 1.5, 0.5, 1.0, 1.5]) * [1, 1, 1, -1, -1, -1],
}
_DOMINANT_SHARE = 0.4  # warn if one cluster holds more than this share of the rows
_WEBB_UP_TO = 12  # with so few clusters, Rademacher weights give too few distinct samples
_PILOT = 1000  # the size of the pilot run, which decides most points of a confidence set
# The grid on which the confidence set is searched, in standard errors from the estimate.
_STEPS = np.array([0.7, 1.4, 2, 2.7, 3.5, 5, 8, 15, 40, 200, 1e4, 1e6])


@stored("WildBootstrapResult")
@dataclass(frozen=True, repr=False)
class WildBootstrapResult:
    """The result of :func:`wild_bootstrap`.

    Attributes
    ----------
    hypothesis, method : str
        What was tested, and how.
    statistic : float
        The t, Wald or Anderson-Rubin statistic of the original data, without a small-sample factor.
    pvalue : float
        The bootstrap p-value. It is equal-tailed for a t test with endogenous regressors, because
        that statistic has a skewed distribution, and symmetric otherwise.
    confidence_set : ConfidenceSet or None
        The values that the test does not reject. Every value uses the same bootstrap weights.

    Examples
    --------
    >>> from skgmm import ClusterCovariance, IVRegressor
    >>> from skgmm.datasets import load_mroz
    >>> from skgmm.inference import wild_bootstrap
    >>> data = load_mroz().dropna()
    >>> ols = IVRegressor(formula="lwage ~ educ", covariance=ClusterCovariance("age")).fit(data)
    >>> wild_bootstrap(ols, data, parameter="educ", random_state=0).method
    "t test, 9,999 samples with Rademacher's weights, 31 clusters"
    """

    hypothesis: str
    method: str
    statistic: float
    pvalue: float
    confidence_set: ConfidenceSet | None

    def __repr__(self) -> str:
        lines = [
            f"Wild bootstrap: {self.method}",
            f"{self.hypothesis}: statistic {self.statistic:.4f}, p = {self.pvalue:.4f}",
        ]
        return "\n".join(lines + ([repr(self.confidence_set)] if self.confidence_set else []))


def wild_bootstrap(
    estimator: BaseEstimator,
    X: TableLike,
    y: TableLike | None = None,
    *,
    parameter: Keys = None,
    value: float = 0.0,
    hypothesis: Hypothesis | None = None,
    test: str = "t",
    level: float | None = 0.95,
    n_resamples: int = 9999,
    weights: str = "auto",
    jackknife: bool = False,
    random_state: Seed = None,
    **fit_params: TableLike,
) -> WildBootstrapResult:
    """Test coefficients by the wild cluster bootstrap, for few or unequal clusters.

    The model is fitted under the null. Each bootstrap sample multiplies the residuals of each
    cluster by one random weight. With endogenous regressors, the first-stage residuals get the same
    weight (Davidson and MacKinnon's WRE bootstrap). Without clusters, each row is a cluster.

    Parameters
    ----------
    estimator : fitted estimator, Pipeline or search
        A fit of one linear equation. The t test always uses the 2SLS or OLS estimate.
    X : array-like or data frame
        The data that the estimator was fitted to. Other data raise an error.
    y : array-like, optional
        The outcome, if ``fit`` had one.
    parameter : str or int, optional
        The coefficient to test; by default the only endogenous one.
    value : float, default=0.0
        The value of that coefficient under the null.
    hypothesis : str or (R, r), optional
        Linear restrictions, such as "a + b = 1" or "a = 0, b = 0", in place of ``parameter`` and
        ``value``. One restriction gives a t test, and a confidence set for its left side. Several
        restrictions give a Wald test, and no confidence set.
    test : {"t", "ar"}, default="t"
        "ar" is the Anderson-Rubin test, which stays valid with weak instruments. It needs exactly
        one endogenous column.
    level : float or None, default=0.95
        The level of the confidence set. The set takes most of the computing time; None skips it.
    n_resamples : int, default=9999
        The number of bootstrap samples. If there are fewer possible combinations of the weights,
        each combination is used once.
    weights : {"auto", "rademacher", "webb"}, default="auto"
        The distribution of the bootstrap weights: random signs, or Webb's six-point distribution.
        "auto" takes Webb's for up to 12 clusters.
    jackknife : bool, default=False
        Take each cluster's residuals from a regression on the controls that leaves that cluster out
        (WCR-S of MacKinnon, Nielsen and Webb 2023). Use this when one cluster is much larger than
        the others.
    random_state : int, optional
        The seed of the weights.
    **fit_params
        The ``Z``, ``sample_weight`` and ``clusters`` of ``fit``.

    Returns
    -------
    WildBootstrapResult

    Examples
    --------
    >>> from skgmm import ClusterCovariance, IVRegressor
    >>> from skgmm.datasets import load_mroz
    >>> from skgmm.inference import wild_bootstrap
    >>> data = load_mroz().dropna()
    >>> iv = IVRegressor(formula="lwage ~ [educ ~ huseduc]", covariance=ClusterCovariance("age"))
    >>> found = wild_bootstrap(iv.fit(data), data, random_state=0)
    >>> found.pvalue < 0.05, 0.1 in found.confidence_set
    (True, True)
    """
    check_choice("test", test, ["t", "ar"])
    if not np.isfinite(value):
        raise ValueError(f"value must be a finite number; got {value!r}.")
    record, fit = restore(estimator, X, y, fit_params)
    regression, clusters = independent_units(fit, "wild_bootstrap")
    if clusters is None:
        if fit.problem.layout.counts is not None:
            raise ValueError("With frequency weights, wild_bootstrap needs clusters.")
        clusters = Grouping.of(np.arange(fit.problem.layout.n_rows))
    equation = regression.equation
    null = _read_null(record, equation, parameter, value, hypothesis)
    one_restriction = len(null.rows) == 1
    endogenous_rows = np.eye(len(record.names))[list(equation.endogenous)]
    if test == "ar" and not (one_restriction and np.array_equal(null.rows, endogenous_rows)):
        raise ValueError("test='ar' is for the coefficient of a model's only endogenous column.")
    if len(null.rows) >= len(clusters):
        raise ValueError(f"{len(clusters)} clusters are too few for {len(null.rows)} restrictions.")
    if test == "t":
        warn_unless_two_stage(record, null.rows[0], "wild_bootstrap")
    n_excluded = len(equation.basis) - equation.n_exogenous
    if test == "ar" and n_excluded >= len(clusters):
        raise ValueError(f"{len(clusters)} clusters are too few to test {n_excluded} instruments.")
    largest_share = clusters.sizes.max() / clusters.sizes.sum()
    if largest_share > _DOMINANT_SHARE and not jackknife:
        warnings.warn(
            f"One cluster holds {largest_share:.0%} of the rows, so this test will reject too "
            "often. Pass jackknife=True.",
            SizeWarning,
            stacklevel=2,
        )
    multipliers, description = _multipliers(len(clusters), weights, n_resamples, random_state)
    check_flag("jackknife", jackknife)
    samples = WildSamples(regression, clusters, null.rows, multipliers, jackknife)
    statistics = samples.t if test == "t" else samples.anderson_rubin
    equal_tailed = test == "t" and one_restriction and bool(equation.endogenous)
    name = "Anderson-Rubin"
    if test == "t":
        name = "t" if one_restriction else "Wald"
    confidence_set = None
    if level is not None and one_restriction:
        # Enumerated weights come in order, so their first rows cannot serve as a random pilot run.
        drawn_at_random = len(multipliers.draws) == n_resamples
        use_pilot = drawn_at_random and n_resamples > 2 * _PILOT
        pvalue = partial(_pvalue_for_set, statistics, equal_tailed, check_level(level), use_pilot)
        intervals = _invert(pvalue, record, null.rows, level)
        confidence_set = ConfidenceSet(null.left_side, f"wild bootstrap {name}", level, intervals)
    observed = statistics(null.values)
    method = f"{name} test, {description}, {len(clusters):,} clusters"
    if jackknife:
        method += ", jackknifed"
    return WildBootstrapResult(
        null.text, method, float(observed[0]), _pvalue(observed, equal_tailed), confidence_set
    )


class _Null(NamedTuple):
    """The hypothesis ``rows @ theta = values``.

    ``text`` spells out the hypothesis, and ``left_side`` the left side of its first restriction.
    """

    rows: Array
    values: Array
    text: str
    left_side: str


def _read_null(
    record: Record, equation: Equation, parameter: Keys, value: float, hypothesis: Hypothesis | None
) -> _Null:
    names = record.names
    if hypothesis is None:
        chosen = positions_of(parameter, names, "parameter") or list(equation.endogenous)
        if len(chosen) != 1:
            raise ValueError(
                f"Name the coefficient to test with parameter=, one of {listing(names)}, or pass "
                "hypothesis=."
            )
        rows, values = np.eye(len(names))[chosen], np.array([float(value)])
    else:
        constraints = read_hypothesis(hypothesis, names, record.theta, record.cov.std_errors)
        if (
            parameter is not None
            or value
            or not all(constraint.linear for constraint in constraints)
        ):
            raise ValueError(
                "hypothesis must be linear, and takes the place of parameter and value."
            )
        at_zero, rows = evaluate(constraints, np.zeros(len(names)))
        values = 0.0 - at_zero  # -at_zero would print a zero as "-0"
    if not (record.cov.std_errors[rows.any(axis=0)] > 0).all():
        raise ValueError("wild_bootstrap needs coefficients with standard errors. See summary().")
    sides = [_format_combination(row, names) for row in rows]
    text = ", ".join(f"{side} = {value:g}" for side, value in zip(sides, values, strict=True))
    return _Null(rows, values, text, sides[0])


def _format_combination(row: Array, names: list[str]) -> str:
    """Write out row @ theta, as in "a - 2 b"."""
    text = ""
    for j in np.flatnonzero(row):
        factor = "" if abs(row[j]) == 1 else f"{abs(row[j]):g} "
        text += f" {'-' if row[j] < 0 else '+'} {factor}{names[j]}"
    return text.removeprefix(" +").strip()


def _std_error_of(record: Record, rows: Array) -> float:
    return float(record.cov.mapped(rows).std_errors[0])


def _multipliers(
    n_clusters: int, kind: str, n_resamples: int, random_state: Seed
) -> tuple[WildWeights, str]:
    """Return the bootstrap weights, and a description of them for the result's ``method``."""
    if check_choice("weights", kind, ["auto", *_WEIGHTS]) == "auto":
        kind = "webb" if n_clusters <= _WEBB_UP_TO else "rademacher"
    values = _WEIGHTS[kind]
    check_integer("n_resamples", n_resamples, 2)
    check_allocation(
        n_resamples * n_clusters / 4, "The weights of the samples", "Lower n_resamples."
    )
    if n_clusters * np.log(len(values)) <= np.log(n_resamples):
        # Enumerate every combination. Leave out the one of all ones, which is the original data.
        draws = np.array(list(product(range(len(values)), repeat=n_clusters)), dtype=np.uint8)
        draws = draws[(values[draws] != 1).any(axis=1)]
        count = f"all {len(draws) + 1:,}"
    else:
        random = np.random.default_rng(generator_seed(random_state))
        draws = random.integers(len(values), size=(n_resamples, n_clusters), dtype=np.uint8)
        count = f"{n_resamples:,}"
    return WildWeights(values, draws), f"{count} samples with {kind.title()}'s weights"


def _pvalue(statistics: Array, equal_tailed: bool) -> float:
    """Return the share of the statistics that are at least as extreme as the observed one.

    ``statistics[0]`` is the observed statistic, and counts as one of the samples.
    """
    observed = statistics[0]
    tie_tolerance = 1e-10 * abs(observed)
    if not equal_tailed:
        return float(np.mean(np.abs(statistics) >= abs(observed) - tie_tolerance))
    above = np.mean(statistics >= observed - tie_tolerance)
    below = np.mean(statistics <= observed + tie_tolerance)
    return float(min(2 * min(above, below), 1))


def _pvalue_for_set(
    statistics: Callable[[Array, int | None], Array],
    equal_tailed: bool,
    level: float,
    use_pilot: bool,
    values: Array,
) -> float:
    """Return the p-value at ``values``, precisely enough to compare it with ``1 - level``.

    If the p-value of the pilot run is far from ``1 - level``, the other samples are skipped.
    """
    if use_pilot:
        pilot_pvalue = _pvalue(statistics(values, _PILOT), equal_tailed)
        # From m samples, sqrt(p-value) has a standard deviation of at most 1 / sqrt(2 m). Trust the
        # pilot run if it is more than five of those from the threshold.
        if abs(np.sqrt(pilot_pvalue) - np.sqrt(1 - level)) > 5 / np.sqrt(2 * _PILOT):
            return pilot_pvalue
    return _pvalue(statistics(values, None), equal_tailed)


def _invert(
    pvalue: Callable[[Array], float], record: Record, rows: Array, level: float
) -> list[tuple[float, float]]:
    """Return the intervals of values of ``rows @ theta`` that the test does not reject."""
    center = rows @ record.theta
    std_error = _std_error_of(record, rows)

    @cache
    def excess(steps: float) -> float:
        bar.update()
        # A p-value of exactly 1 - level rejects, which makes the size exact.
        return 1 - level + 1e-12 - pvalue(center + steps * std_error)

    grid = np.concatenate([-_STEPS[::-1], [0], _STEPS])
    with progress_bar("wild bootstrap set") as bar:
        accepted_steps = accepted(grid, np.array([excess(t) for t in grid]), excess, 1e-3)
    pieces = np.reshape(accepted_steps, (-1, 2))
    # An interval that reaches the end of the grid counts as unbounded.
    ends = np.where(
        np.abs(pieces) == grid[-1], np.copysign(np.inf, pieces), center + pieces * std_error
    )
    return [(low, high) for low, high in ends.tolist()]
