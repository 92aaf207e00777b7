"""A search for the valid instruments, with an interval that allows for the search."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, MetaEstimatorMixin, clone
from sklearn.exceptions import NotFittedError
from sklearn.utils import Tags, get_tags

from skgmm._data.fitted import TableEstimator
from skgmm._data.options import check_integer, check_level, in_words
from skgmm._engine.accuracy import many_instrument_distortions
from skgmm._engine.advice import first_stage_notes
from skgmm._engine.options import covariance_driver
from skgmm._engine.record import Record
from skgmm._engine.size import (
    MAX_BIAS,
    free_slopes,
    persistence_cautions,
    seasonal_cautions,
    warn_of_size,
)
from skgmm._engine.wald import parameter_table
from skgmm._numerics.linalg import Array
from skgmm._problem.hypothesis import Wishart, critical, outcome
from skgmm._problem.problem import single_regression
from skgmm._storage import stored
from skgmm._summary.render import Block
from skgmm._summary.summary import Summary, table_block
from skgmm._typing import TableLike
from skgmm.covariance import RobustCovariance
from skgmm.estimators import IVRegressor
from skgmm.estimators._unwrap import record_of
from skgmm.exceptions import ModelWarning
from skgmm.inference._restore import restore
from skgmm.inference._search import J_SHARE

from ._choice import best_subset, names_where, selection_level
from ._roles import candidates_in, with_controls
from ._subsets import Fits, Subsets

_NEGLIGIBLE = 1e-6  # a subset with a smaller p-value enters no interval, and is not stored


@stored("SearchRecord")
@dataclass(frozen=True)
class SearchRecord:
    """The results of an ``InstrumentSearch``.

    Attributes
    ----------
    candidates, names : list of str
        The names of the candidate instruments, and of the endogenous coefficients.
    subsets : Fits
        The subsets whose J test has a p-value above ``_NEGLIGIBLE``.
    alone : Fits
        Each candidate as the only instrument, with the others as controls.
    df : float
        The degrees of freedom of the t tests of those fits.
    findings : list of str
        The warnings that ``fit`` gave about the choice of subset.
    cautions : list of str
        The reasons why the interval may not have its stated coverage.
    max_listed : int, optional
        The most invalid instruments for which every subset was tried. None up to format 3.
    """

    candidates: list[str]
    names: list[str]
    subsets: Fits
    alone: Fits
    df: float
    n_tested: int
    max_invalid: int
    findings: list[str]
    cautions: list[str]
    max_listed: int | None = None

    def limits(self, level: float, max_invalid: int) -> Array:
        """Return the ends of the union of the passing subsets' intervals, by coefficient."""
        # Bonferroni: the share J_SHARE of alpha goes to the J tests, and the rest to the intervals.
        alpha = 1 - check_level(level)
        fits = self.subsets
        fits = fits.take(
            (fits.pvalues > J_SHARE * alpha) & (fits.invalid.sum(axis=1) <= max_invalid)
        )
        if not len(fits.pvalues):
            return np.full((len(self.names), 2), np.nan)
        half_widths = fits.std_errors * np.sqrt(critical(1 - (1 - J_SHARE) * alpha, 1, self.df))
        return np.column_stack(
            [(fits.estimates - half_widths).min(0), (fits.estimates + half_widths).max(0)]
        )


@stored("InstrumentSearch")
class InstrumentSearch(MetaEstimatorMixin, TableEstimator):
    """Find which of an ``IVRegressor``'s instruments affect the outcome directly.

    An invalid instrument becomes a control. The search takes the largest set of instruments that
    the J test does not reject at the level 0.1 / log(n) (Andrews 1999). Every subset is worked out
    from one regression on all the candidates, so thousands of them take milliseconds.

    A slightly invalid instrument can pass any test, so the chosen fit's own interval may cover
    too seldom. Report :meth:`conf_int`, which covers whenever at most ``max_invalid`` candidates
    are invalid and the valid ones are not weak. See :doc:`/tuning`.

    Parameters
    ----------
    estimator : IVRegressor
        Its instruments are the candidates, and must be columns of X or terms of its formula. Its
        covariance, absorbed effects and learned controls all apply. The subsets are compared by
        2SLS, and its own ``method`` fits the chosen one.
    max_invalid : int, optional
        The most candidates that may be invalid. By default, fewer than half.

    Attributes
    ----------
    best_estimator_ : IVRegressor
        A clone of ``estimator`` with the invalid candidates as controls, fitted to all the rows.
    valid_, invalid_ : list of str
        The candidates that stay instruments, and those that became controls.
    max_invalid_ : int
        The limit that was used.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of str
        Their names, if X had any.

    Examples
    --------
    >>> from skgmm import IVRegressor
    >>> from skgmm.datasets import make_linear_iv
    >>> from skgmm.model_selection import InstrumentSearch
    >>> X, y = make_linear_iv(2000, n_instruments=5, invalid=[0, 0, 0, 0.3, 0], random_state=0)
    >>> iv = IVRegressor(endogenous="x", instruments=["z0", "z1", "z2", "z3", "z4"])
    >>> search = InstrumentSearch(iv).fit(X, y)
    >>> search.invalid_
    ['z3']
    >>> low, high = search.conf_int().loc["x"]
    >>> bool(low < 1.0 < high)
    True
    """

    __metadata_request__fit: ClassVar = {"clusters": True}
    _record: SearchRecord

    # The inference functions give this warning when they are passed the search itself.
    _selection_caution = (
        "This result is for the search's best_estimator_, and ignores that its instruments were "
        "chosen from the same data, so it can reject far too often. Report the search's "
        "conf_int(), or pass best_estimator_ if you mean that fit."
    )

    def __init__(self, estimator: BaseEstimator, max_invalid: int | None = None) -> None:
        self.estimator = estimator
        self.max_invalid = max_invalid

    def __sklearn_tags__(self) -> Tags:
        return get_tags(self.estimator)

    def __sklearn_is_fitted__(self) -> bool:
        return "_record" in vars(self)

    @property
    def _results(self) -> SearchRecord:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError("This InstrumentSearch is not fitted yet. Call fit first.")
        return self._record

    def fit(
        self,
        X: TableLike,
        y: TableLike | None = None,
        *,
        sample_weight: TableLike | None = None,
        clusters: TableLike | None = None,
    ) -> Self:
        """Find the invalid instruments, and fit the estimator with those as controls.

        Parameters
        ----------
        X : array-like or data frame
            The columns that the estimator refers to, the candidates among them.
        y : array-like of shape (n,), optional
            The outcome, unless the formula finds it in X.
        sample_weight : array-like of shape (n,), optional
            The weights, as for the estimator.
        clusters : array-like of shape (n,) or (n, ways), optional
            Labels for a :class:`~skgmm.covariance.ClusterCovariance`.

        Returns
        -------
        self
        """
        self._forget()
        if not isinstance(self.estimator, IVRegressor):
            raise ValueError(
                f"estimator must be an IVRegressor; got {self.estimator!r}. In a Pipeline, make "
                "the InstrumentSearch the last step."
            )
        data = {"sample_weight": sample_weight, "clusters": clusters}
        # Fit once with all the candidates as instruments. 2SLS is the quickest method, and with
        # calibrated=True it chooses a bandwidth that suits tests.
        full_model = clone(self.estimator).set_params(method="2sls", cov_type="standard")
        covariance = covariance_driver(full_model.covariance or RobustCovariance())
        full_model.set_params(calibrated=covariance.smooths)
        full_model.set_params(debiased=full_model.debiased or full_model.absorb is not None)
        record, fit = restore(full_model.fit(X, y, **data), X, y, data)
        regression = single_regression(fit.problem)
        if regression is None or not regression.equation.endogenous:
            raise ValueError(
                "InstrumentSearch needs one outcome, endogenous columns and instruments."
            )
        equation = regression.equation
        candidates, owners = candidates_in(record, record.moment_names[equation.n_exogenous :])
        names = [record.names[j] for j in equation.endogenous]
        subsets = Subsets(fit, record.theta, owners)
        self.max_invalid_ = self._checked_max_invalid(subsets, len(names))
        fits = subsets.up_to(self.max_invalid_)
        best, findings = best_subset(fits, subsets, candidates, selection_level(record.n))
        self.invalid_ = names_where(candidates, fits.invalid[best])
        self.valid_ = names_where(candidates, ~fits.invalid[best])
        chosen = with_controls(self.estimator, record, self.valid_, self.invalid_)
        self.best_estimator_ = chosen.fit(X, y, **data)
        for finding in findings:
            warnings.warn(finding, ModelWarning, stacklevel=2)
        unlisted = [k for k in range(self.max_invalid_ + 1) if not subsets.can_list(k)]
        max_listed = unlisted[0] - 1 if unlisted else self.max_invalid_
        results = SearchRecord(
            candidates,
            names,
            fits.take(fits.pvalues > _NEGLIGIBLE),
            subsets.alone,
            subsets.reference.df,
            len(fits.pvalues),
            self.max_invalid_,
            findings,
            self._cautions(max_listed, record),
            max_listed,
        )
        self._remember(results, record.schemas["X"], getattr(chosen, "feature_names_in_", None))
        return self

    def _checked_max_invalid(self, subsets: Subsets, n_endogenous: int) -> int:
        """Return ``max_invalid``, and refuse a search that cannot be done."""
        most = max(subsets.n_candidates - n_endogenous, 0)
        limit = most // 2 if self.max_invalid is None else self.max_invalid
        if check_integer("max_invalid", limit, 0) > most:
            raise ValueError(
                f"With {subsets.n_candidates} candidates for {n_endogenous} endogenous column(s), "
                f"max_invalid can be at most {most}; got {limit}."
            )
        if n_endogenous > 1 and not all(map(subsets.can_list, range(limit + 1))):
            raise ValueError(
                f"With several endogenous columns every subset must be listed, and max_invalid="
                f"{limit} makes too many. Lower it."
            )
        reference = subsets.reference
        if isinstance(reference, Wishart) and (reason := reference.too_few(len(subsets.slopes))):
            raise ValueError(f"The candidates cannot be tested, since {reason}. Use fewer of them.")
        return int(limit)

    def _cautions(self, max_listed: int, full_record: Record) -> list[str]:
        """Return the reasons why the interval may not have its stated coverage."""
        cautions = persistence_cautions(full_record) if full_record.calibrated else []
        cautions += seasonal_cautions(full_record, free_slopes(full_record))
        if (bias := np.abs(many_instrument_distortions(full_record)[0]).max()) > MAX_BIAS:
            cautions.append(
                f"With so many candidates for their strength, 2SLS is biased by about {bias:.1f} "
                "standard errors. The search's interval joins intervals of 2SLS, so it covers too "
                "seldom. Leave out the weakest candidates."
            )
        if max_listed < self.max_invalid_:
            cautions.append(
                f"There are too many subsets with {max_listed + 1} or more invalid instruments to "
                "try them all, so only those that agree best with each value of the coefficient "
                f"were tried. The interval is guaranteed only for max_invalid={max_listed}."
            )
        return cautions

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Return intervals for the endogenous coefficients that allow for the search.

        Each spans the 96% intervals of all the subsets with up to ``max_invalid`` controls whose
        J test passes at 1% (Kang, Lee, Cai and Small 2022). Its ends are NaN if none passes. These
        tests always have small-sample corrections, whatever the estimator's ``cov_type`` and
        ``calibrated``.

        Parameters
        ----------
        level : float, default=0.95
            The confidence level. A fifth of ``1 - level`` goes to the J tests.

        Returns
        -------
        DataFrame
            The columns ``lower`` and ``upper``, by endogenous column.
        """
        results = self._results
        limits = results.limits(level, results.max_invalid)
        warn_of_size(results.cautions)
        if np.isnan(limits).any():
            can_raise = results.max_invalid < len(results.candidates) - len(results.names)
            advice = "Raise max_invalid." if can_raise else "Each candidate looks invalid."
            message = f"Every subset is rejected, so there is no interval. {advice}"
            warnings.warn(message, ModelWarning, stacklevel=2)
        return pd.DataFrame(limits, results.names, ["lower", "upper"])

    def predict(self, X: TableLike) -> Array:
        """Return the structural prediction of ``best_estimator_``.

        Parameters
        ----------
        X : array-like or data frame
            The regressors, and the instruments that became controls.

        Returns
        -------
        ndarray of shape (n,)
        """
        self._results  # noqa: B018 (raises NotFittedError before fit)
        return self.best_estimator_.predict(X)

    def score(
        self, X: TableLike, y: TableLike | None = None, sample_weight: TableLike | None = None
    ) -> float:
        """Return the score of ``best_estimator_`` on held-out rows.

        Parameters
        ----------
        X : array-like or data frame
            Rows that were held out of ``fit``.
        y : array-like of shape (n,), optional
            Their outcomes.
        sample_weight : array-like of shape (n,), optional
            Their weights.

        Returns
        -------
        float
        """
        self._results  # noqa: B018
        return self.best_estimator_.score(X, y, sample_weight)

    def summary(self, level: float = 0.95) -> Summary:
        """Return the estimates with both intervals, and what each candidate says by itself.

        Parameters
        ----------
        level : float, default=0.95
            The level of the confidence intervals.

        Returns
        -------
        Summary
            Its frame has the estimates, and the intervals that allow for the search.
        """
        results = self._results
        best = record_of(self.best_estimator_)
        naive = parameter_table(best, level).loc[results.names]
        table = naive[["estimate"]].join(self.conf_int(level))
        rejected = not (results.subsets.pvalues > selection_level(best.n)).any()
        facts = [
            ["Least rejected" if rejected else "Valid", in_words(self.valid_, limit=30)],
            ["Invalid, so controls", in_words(self.invalid_, limit=30) or "none"],
            ["Subsets tried", f"{results.n_tested:,}, with up to {results.max_invalid} invalid"],
            ["Chosen fit", f"{best.label}; {best.facts['Covariance']}"],
            ["Its J test", outcome(best.tests["j"])],
        ]
        shown = table.join(naive[["lower", "upper"]].add_prefix("naive "))
        blocks = [Block(facts), table_block(shown, f"{100 * level:g}% interval")]
        if len(results.names) == 1:
            alone = {
                "estimate": results.alone.estimates[:, 0],
                "std. error": results.alone.std_errors[:, 0],
            }
            verdicts = ["invalid" if name in self.invalid_ else "" for name in results.candidates]
            block = table_block(pd.DataFrame(alone, results.candidates), "By itself")
            blocks.append(block.beside("", verdicts))
        guaranteed = results.max_invalid if results.max_listed is None else results.max_listed
        notes = [
            f"lower and upper allow for the search, if at most {guaranteed} of the "
            "instruments are invalid. The naive interval takes the chosen ones as known to be "
            "valid.",
            *results.findings,
            *results.cautions,
            *first_stage_notes(best),
            *best.cautions,
        ]
        return Summary("InstrumentSearch", blocks, notes, table)
