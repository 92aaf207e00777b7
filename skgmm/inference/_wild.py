"""The restricted wild cluster bootstrap."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from skgmm._data.options import check_choice, check_flag, check_integer, check_level, positions_of
from skgmm._engine.record import Record
from skgmm._methods.leverage import independent_units
from skgmm._numerics.layout import Grouping
from skgmm._numerics.limits import check_allocation
from skgmm._numerics.linalg import Array, pseudo_inverse
from skgmm._numerics.progress import progress_bar
from skgmm._parameters import documented
from skgmm._problem.equation import Equation
from skgmm._storage import stored
from skgmm.exceptions import ModelWarning, SizeWarning

from ._resample import generator_seed
from ._restore import restore
from ._sets import ConfidenceSet, accepted
from ._wild_draws import WildSamples, WildWeights

_WEIGHTS = {
    "rademacher": np.array([1.0, -1.0]),
    "webb": np.sqrt([0.5, 1.0, 1.5, 0.5, 1.0, 1.5]) * [1, 1, 1, -1, -1, -1],
}
_DOMINANT = 0.4  # of the rows
_WEBB_UP_TO = 12  # clusters; two values give too few distinct samples then
# Where the set is looked for, in standard errors from the estimate.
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
        The t or Anderson-Rubin statistic of the data, without a small-sample factor.
    pvalue : float
        Equal-tailed for a t test with endogenous columns, whose distribution is skewed.
    confidence_set : ConfidenceSet or None
        The values that the same samples do not reject.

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


@documented
def wild_bootstrap(
    estimator: Any,
    X: Any,
    y: Any = None,
    *,
    parameter: Any = None,
    value: float = 0.0,
    test: str = "t",
    level: float | None = 0.95,
    n_resamples: int = 9999,
    weights: str = "auto",
    jackknife: bool = False,
    random_state: Any = None,
    **fit_params: Any,
) -> WildBootstrapResult:
    """Test one coefficient by the wild cluster bootstrap, which holds with few or uneven clusters.

    The model is fitted under the null, and each sample flips or rescales the residuals of whole
    clusters. With endogenous columns, those of the first stage go with them (Davidson and
    MacKinnon's WRE). Without clusters, each row is its own.

    Parameters
    ----------
    estimator : fitted estimator, Pipeline or search
        One linear equation. The t test is that of 2SLS or OLS.
    %(X, y)s
    parameter : str or int, optional
        The coefficient to test; by default the only endogenous one.
    value : float, default=0.0
        Its value under the null.
    test : {"t", "ar"}, default="t"
        The second is the Anderson-Rubin test, which also holds with weak instruments. It needs
        exactly one endogenous column.
    level : float or None, default=0.95
        That of the confidence set. None skips the set, which takes most of the time.
    n_resamples : int, default=9999
        The number of samples. If the weights have fewer combinations, each is used once.
    weights : {"auto", "rademacher", "webb"}, default="auto"
        Signs, or Webb's six values. "auto" takes Webb's for up to 12 clusters.
    jackknife : bool, default=False
        Take each cluster's residuals from a fit of the controls that leaves it out (WCR-S of
        MacKinnon, Nielsen and Webb 2023). Use it when one cluster is much the largest.
    random_state : int, optional
        The seed of the weights.
    %(**fit_params)s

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
    j = _tested(record, equation, parameter, test)
    if test == "t":
        _warn_unless_two_stage(record, j)
    n_excluded = len(equation.basis) - equation.n_exogenous
    if test == "ar" and n_excluded >= len(clusters):
        raise ValueError(f"{len(clusters)} clusters are too few to test {n_excluded} instruments.")
    share = clusters.sizes.max() / clusters.sizes.sum()
    if share > _DOMINANT and not jackknife:
        warnings.warn(
            f"One cluster holds {share:.0%} of the rows, so this test will reject too often. Pass "
            "jackknife=True.",
            SizeWarning,
            stacklevel=2,
        )
    multipliers, drawn = _multipliers(len(clusters), weights, n_resamples, random_state)
    samples = WildSamples(regression, clusters, j, multipliers, check_flag("jackknife", jackknife))
    statistics = samples.t if test == "t" else samples.anderson_rubin
    skewed = test == "t" and bool(equation.endogenous)
    name = "t" if test == "t" else "Anderson-Rubin"
    found = None
    if level is not None:
        pieces = _invert(lambda null: _pvalue(statistics(null), skewed), record, j, level)
        found = ConfidenceSet(record.names[j], f"wild bootstrap {name}", level, pieces)
    observed = statistics(value)
    return WildBootstrapResult(
        f"{record.names[j]} = {value:g}",
        f"{name} test, {drawn}, {len(clusters):,} clusters" + ", jackknifed" * jackknife,
        float(observed[0]),
        _pvalue(observed, skewed),
        found,
    )


def _tested(record: Record, equation: Equation, parameter: Any, test: str) -> int:
    if not (record.cov.std_errors > 0).all():
        raise ValueError("wild_bootstrap needs a fit that has standard errors. See summary().")
    chosen = positions_of(parameter, record.names, "parameter") or list(equation.endogenous)
    if len(chosen) != 1:
        raise ValueError(f"Name the coefficient to test with parameter=, one of {record.names}.")
    if test == "ar" and list(equation.endogenous) != chosen:
        raise ValueError("test='ar' is for the coefficient of a model's only endogenous column.")
    return chosen[0]


def _warn_unless_two_stage(record: Record, j: int) -> None:
    """Say so if the t test is centred on another estimate than the fit's."""
    # The instruments are orthonormal, so 2SLS is one unweighted step from any point.
    gap = (pseudo_inverse(record.jacobian) @ record.mean)[j]
    if abs(gap) > 1e-4 * record.cov.std_errors[j]:  # the precision of a numerical search
        warnings.warn(
            f"wild_bootstrap tests the 2SLS estimate, {record.theta[j] - gap:.6g}, and not that "
            f"of {record.label} in this fit, {record.theta[j]:.6g}.",
            ModelWarning,
            stacklevel=3,
        )


def _multipliers(
    n_clusters: int, kind: str, n_resamples: int, random_state: Any
) -> tuple[WildWeights, str]:
    """Return the weights of the samples other than the data, and a description."""
    if check_choice("weights", kind, ["auto", *_WEIGHTS]) == "auto":
        kind = "webb" if n_clusters <= _WEBB_UP_TO else "rademacher"
    values = _WEIGHTS[kind]
    check_integer("n_resamples", n_resamples, 2)
    check_allocation(
        n_resamples * n_clusters / 4, "The weights of the samples", "Lower n_resamples."
    )
    if n_clusters * np.log(len(values)) <= np.log(n_resamples):
        draws = np.array(list(product(range(len(values)), repeat=n_clusters)), dtype=np.uint8)
        draws = draws[(values[draws] != 1).any(axis=1)]
        count = f"all {len(draws) + 1:,}"
    else:
        random = np.random.default_rng(generator_seed(random_state))
        draws = random.integers(len(values), size=(n_resamples, n_clusters), dtype=np.uint8)
        count = f"{n_resamples:,}"
    return WildWeights(values, draws), f"{count} samples with {kind.title()}'s weights"


def _pvalue(statistics: Array, skewed: bool) -> float:
    """Return the share of the samples at least as extreme as the data, which are one of them."""
    observed = statistics[0]
    ties = 1e-10 * abs(observed)
    if not skewed:
        return float(np.mean(np.abs(statistics) >= abs(observed) - ties))
    above = np.mean(statistics >= observed - ties)
    below = np.mean(statistics <= observed + ties)
    return float(min(2 * min(above, below), 1))


def _invert(
    pvalue: Callable[[float], float], record: Record, j: int, level: float
) -> list[tuple[float, float]]:
    center = record.theta[j]
    error = record.cov.std_errors[j]

    def excess(steps: float) -> float:
        bar.update()
        # A p-value of exactly 1 - level rejects, which makes the size exact.
        return 1 - check_level(level) + 1e-12 - pvalue(center + steps * error)

    grid = np.concatenate([-_STEPS[::-1], [0], _STEPS])
    with progress_bar("wild bootstrap set") as bar:
        found = accepted(grid, np.array([excess(t) for t in grid]), excess, 1e-3)
    pieces = np.reshape(found, (-1, 2))
    ends = np.where(
        np.abs(pieces) == grid[-1], np.copysign(np.inf, pieces), center + pieces * error
    )
    return [(low, high) for low, high in ends.tolist()]
