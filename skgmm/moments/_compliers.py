"""The doubly robust effect on compliers, written with the public interface of a model alone."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from sklearn import config_context
from sklearn.base import BaseEstimator
from sklearn.compose import make_column_transformer
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from skgmm._data.convert import as_binary, as_numbers, is_factor
from skgmm._data.folds import KeepsFolds
from skgmm._data.learners import check_classifier
from skgmm._data.options import as_list, require_one_role
from skgmm._numerics.linalg import Array
from skgmm._storage import stored
from skgmm._typing import Keys, TableLike
from skgmm.base import MomentModel, RowInfo, read_columns

from ._crossfit import CrossFit, CrossFitted


@stored("ComplierEffect")
class ComplierEffect(KeepsFolds, MomentModel):
    """The average effect of a treatment on compliers, in an experiment with non-compliance.

    Compliers are those who take the treatment if it is assigned to them, and not otherwise. Their
    average effect is the effect of assignment on the outcome, over its effect on take-up. Both
    are estimated with cross-fitted learners, in a form that small errors of the learners do not
    bias (Tan 2006; Chernozhukov and others 2018). This is DoubleML's ``DoubleMLIIVM``.

    The parameters are the effect, under the treatment's name, and ``complier_share``. Each column
    c of ``by`` adds the compliers' mean of c, as ``complier_mean:c``, and the slope of their effect
    in c, as ``treatment:c``.

    Parameters
    ----------
    treatment : str or int
        The column of X that is 1 for those who took the treatment, and otherwise 0.
    assignment : str or int
        The column that is 1 for those who were offered the treatment, and otherwise 0. It must be
        as good as random given the controls, and must discourage nobody.
    controls : list of str or int, optional
        Columns that were fixed before the assignment. Your own learners get them as they are in X.
        The default learners scale numbers, and make dummies of text and categories.
    by : list of str or int, optional
        Numeric columns by which to describe the compliers and their effect. They are controls too.
    outcome_learner : estimator, optional
        Predicts y from the controls, in each arm. By default, a linear regression.
    treatment_learner : estimator, optional
        Predicts take-up in each arm. By default, a logistic regression.
    assignment_learner : estimator, optional
        Predicts the assignment. By default, a logistic regression. If everyone had the same
        chance, ``DummyClassifier()`` says so.
    clip : float, default=0.01
        Predicted chances of assignment are kept between ``clip`` and ``1 - clip``. The fit warns
        if any row needed that.
    cv : int, splitter or list of (train, test), default=5
        The folds, as for :class:`CrossFit`. A number of folds keeps clusters whole.
    random_state : int, default=0
        The seed of the folds.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from skgmm import GMMEstimator
    >>> from skgmm.moments import ComplierEffect
    >>> random = np.random.default_rng(0)
    >>> keen, age, noise = random.normal(size=(3, 20_000))
    >>> X = pd.DataFrame({"offered": random.integers(2, size=20_000), "age": age})
    >>> X["took"] = X["offered"] * (keen + age > 0)
    >>> y = 2 * X["took"] + keen + age + noise
    >>> model = ComplierEffect("took", "offered", by=["age"])
    >>> GMMEstimator(model).fit(X, y).params_[["took", "complier_mean:age"]].round(1).to_dict()
    {'took': 2.0, 'complier_mean:age': 0.6}
    """

    orthogonal = True

    def __init__(
        self,
        treatment: str | int | None = None,
        assignment: str | int | None = None,
        controls: Keys = None,
        *,
        by: Keys = None,
        outcome_learner: BaseEstimator | None = None,
        treatment_learner: BaseEstimator | None = None,
        assignment_learner: BaseEstimator | None = None,
        clip: float = 0.01,
        cv: Any = 5,
        random_state: int = 0,
    ) -> None:
        self.treatment = treatment
        self.assignment = assignment
        self.controls = controls
        self.by = by
        self.outcome_learner = outcome_learner
        self.treatment_learner = treatment_learner
        self.assignment_learner = assignment_learner
        self.clip = clip
        self.cv = cv
        self.random_state = random_state

    @property
    def _controls(self) -> list[str | int]:
        return list(dict.fromkeys(as_list(self.controls) + as_list(self.by)))

    def columns(self) -> list[str | int]:
        """Check the arguments, and return the columns that the model reads."""
        if len(as_list(self.treatment)) != 1 or len(as_list(self.assignment)) != 1:
            raise ValueError("ComplierEffect needs one column as treatment and one as assignment.")
        if not isinstance(self.clip, Real) or not 0 < self.clip < 0.5:
            raise ValueError(f"clip must lie between 0 and 0.5; got {self.clip!r}.")
        # Treatment and assignment may be the same column, as they are if everyone complies.
        design = list(dict.fromkeys(as_list(self.treatment) + as_list(self.assignment)))
        require_one_role(treatment=design, controls=self._controls)
        return design + self._controls

    def _read(self, X: TableLike, y: Any) -> tuple[pd.DataFrame, Array, Array, Array]:
        """Return the controls, the outcome, the take-up and the assignment."""
        outcomes = None if y is None else read_columns(y, slice(None), numeric=False)
        if outcomes is None or outcomes.shape[1] > 1:
            raise ValueError("ComplierEffect needs the outcome as y, in one column.")
        outcome = as_numbers(outcomes.iloc[:, 0], "The outcome y", encodable=False).astype(float)
        took, offered = (
            as_binary(read_columns(X, column, numeric=False).iloc[:, 0], what)
            for column, what in [
                (self.treatment, "The treatment"),
                (self.assignment, "The assignment"),
            ]
        )
        controls = read_columns(X, self._controls, numeric=False)
        if not self._controls:
            controls = controls.assign(constant=1.0)
        return controls, outcome, took, offered

    def _default(self, final: BaseEstimator, factors: list[str]) -> BaseEstimator:
        """Return the default learner: ``final`` on the encoded controls, or else the mean."""
        if not self._controls:
            return DummyRegressor()
        dummies = OneHotEncoder(handle_unknown="ignore", sparse_output=False)
        encoder = make_column_transformer((dummies, factors), remainder=StandardScaler())
        return make_pipeline(encoder, final)

    def learn(self, X: TableLike, y: TableLike | None, info: RowInfo) -> None:
        """Cross-fit the chance of assignment, and the outcome and the take-up in each arm.

        Parameters
        ----------
        X, y : array or data frame
            The training data.
        info : RowInfo
            Their weights and clusters.
        """
        controls, outcome, took, offered = self._read(X, y)
        if offered.min() == offered.max():
            raise ValueError("Everyone has the same assignment, so there is nothing to compare.")
        factors = []
        if any(
            learner is None
            for learner in (self.outcome_learner, self.treatment_learner, self.assignment_learner)
        ):
            factors = [
                name
                for name, column in controls.items()
                if is_factor(column, f"Column {name!r} of X", info.warn)
            ]

        def cross_fit(
            learner: BaseEstimator | None,
            default: BaseEstimator,
            target: pd.Series,
            where: Array | None = None,
        ) -> CrossFitted:
            folds = CrossFit(learner, cv=self.cv, random_state=self.random_state)
            if learner is not None:
                return folds.learn(controls, target, info, where=where)
            folds.learner = self._default(default, factors)
            # The default learners take the weights, whether or not the user routes metadata.
            with config_context(enable_metadata_routing=False):
                return folds.learn(controls, target, info, where=where)

        if self.outcome_learner is not None:
            advice = "Make outcome_learner a regressor."
            check_classifier(self.outcome_learner, outcome, "y", advice)
        logit = LogisticRegression(max_iter=1000)
        self.assignment_ = cross_fit(
            self.assignment_learner, logit, pd.Series(offered, name="the assignment")
        )
        self.outcome_0_, self.outcome_1_ = (
            cross_fit(
                self.outcome_learner,
                LinearRegression(),
                pd.Series(outcome, name="y"),
                offered == arm,
            )
            for arm in (0, 1)
        )
        self.treatment_0_, self.treatment_1_ = (
            cross_fit(
                self.treatment_learner, logit, pd.Series(took, name="the treatment"), offered == arm
            )
            for arm in (0, 1)
        )
        self._warn_of_overlap(self.assignment_.predict(controls), info)
        self._warn_of_take_up(self.prepare(X, y)[:, 1], info)
        described = as_list(self.treatment) + as_list(self.by)
        self.names_ = list(read_columns(X, described, numeric=False))

    def _warn_of_overlap(self, chances: Array, info: RowInfo) -> None:
        if count := np.count_nonzero(np.abs(chances - 0.5) > 0.5 - self.clip):
            info.warn(
                f"Poor overlap: {count:,} of {len(chances):,} rows have a predicted chance of "
                f"assignment under {self.clip:g} or over {1 - self.clip:g}, which was clipped. The "
                "data hardly show such rows in both arms. Leave out the groups that were never or "
                "always assigned, or use a smoother assignment_learner."
            )

    def _warn_of_take_up(self, on_take_up: Array, info: RowInfo) -> None:
        """Warn if the mean effect of assignment on take-up is weak or negative."""
        share = np.average(on_take_up, weights=info.weights)
        deviations = (on_take_up - share) * (1 if info.weights is None else info.weights)
        if info.clusters:
            deviations = np.bincount(info.clusters[0], deviations)
        elif info.weights is not None and info.n_obs > len(deviations):
            deviations /= np.sqrt(info.weights)  # frequency weights: the copies are independent
        std_error = np.linalg.norm(deviations) / info.n_obs
        if share < np.sqrt(10) * std_error:  # a first-stage F under 10, or a negative share
            info.warn(
                f"The assignment changes take-up by {share:.3f}, with a standard error of "
                f"{std_error:.3f}. That is too weak for the usual interval, or else the codes 0 "
                "and 1 are reversed. skgmm.inference.weak_iv_set stays valid if it is weak."
            )

    def prepare(self, X: TableLike, y: TableLike | None) -> Array:
        """Return each row's effect of assignment on y and on take-up, then the columns ``by``.

        Parameters
        ----------
        X, y : array or data frame
            The training rows, or held-out ones.

        Returns
        -------
        ndarray of shape (n, 2 + len(by))
        """
        controls, outcome, took, offered = self._read(X, y)
        chance = np.clip(self.assignment_.predict(controls), self.clip, 1 - self.clip)

        def effect_on(values: Array, unassigned: CrossFitted, assigned: CrossFitted) -> Array:
            # The doubly robust (AIPW) effect of the assignment z on v = ``values``:
            #     g1 - g0 + z (v - g1) / m - (1 - z) (v - g0) / (1 - m),
            # where g0 and g1 predict v in each arm, and m is the chance of assignment.
            g0 = unassigned.predict(controls)
            g1 = assigned.predict(controls)
            corrections = offered * (values - g1) / chance
            corrections -= (1 - offered) * (values - g0) / (1 - chance)
            return g1 - g0 + corrections

        on_outcome = effect_on(outcome, self.outcome_0_, self.outcome_1_)
        on_take_up = effect_on(took, self.treatment_0_, self.treatment_1_)
        return np.column_stack([on_outcome, on_take_up, read_columns(X, self.by)])

    def start(self, X: TableLike, y: TableLike | None) -> dict[str, float]:
        """Name the parameters, and solve the unweighted moments for a start.

        Parameters
        ----------
        X : ndarray
            The result of :meth:`prepare`.
        y : array
            Not used.

        Returns
        -------
        dict
        """
        on_outcome, on_take_up, traits = X[:, 0], X[:, 1], X[:, 2:]
        if not on_take_up.any():
            raise ValueError("The assignment does not change the treatment, so nobody complies.")
        treatment, *by = self.names_
        means = on_take_up @ traits / on_take_up.sum()
        start = {treatment: on_outcome.sum() / on_take_up.sum()}
        start |= {f"{treatment}:{name}": 0.0 for name in by}
        # Under full compliance the share is exactly 1, and a moment for it has no variance.
        self.has_share_ = bool(np.ptp(on_take_up) > 1e-10)
        if self.has_share_:
            start["complier_share"] = on_take_up.mean()
        return start | {f"complier_mean:{name}": m for name, m in zip(by, means, strict=True)}

    def moments(self, theta: Array, X: TableLike, y: TableLike | None) -> pd.DataFrame:
        """Return one moment for each parameter.

        Parameters
        ----------
        theta : ndarray
            In the order of :meth:`start`.
        X : ndarray
            The result of :meth:`prepare`.
        y : array
            Not used.

        Returns
        -------
        DataFrame
        """
        on_outcome, on_take_up, traits = X[:, 0], X[:, 1], X[:, 2:]
        by = self.names_[1:]
        slopes = theta[1 : 1 + len(by)]
        # Centred at the compliers' means, so that theta[0] stays their average effect.
        centred = traits - theta[len(theta) - len(by) :]
        errors = on_outcome - on_take_up * (theta[0] + centred @ slopes)
        moments = {"effect": errors}
        moments |= {f"effect:{name}": errors * c for name, c in zip(by, centred.T, strict=True)}
        if self.has_share_:
            moments["share"] = on_take_up - theta[1 + len(by)]
        moments |= {f"mean:{name}": on_take_up * c for name, c in zip(by, centred.T, strict=True)}
        return pd.DataFrame(moments)
