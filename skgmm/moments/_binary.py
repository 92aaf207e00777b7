"""Probit and logit by control function, written with the public interface of a model alone."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from skgmm._data.convert import as_binary
from skgmm._data.options import as_list, require_one_role
from skgmm._numerics.linalg import Array, partial_whitener, pseudo_inverse
from skgmm._storage import stored
from skgmm._typing import Keys, TableLike
from skgmm.base import MomentModel, RowInfo, read_columns

_CDF = {"probit": special.ndtr, "logit": special.expit}
_DENSITY = {
    "probit": lambda index: np.exp(-(index**2) / 2) / np.sqrt(2 * np.pi),
    "logit": lambda index: special.expit(index) * special.expit(-index),
}
_N_QUANTILES = 200  # predict averages over this many quantiles of the first-stage residuals


@stored("BinaryIV")
class BinaryIV(MomentModel):
    """Probit or logit with continuous endogenous regressors, by control function.

    Each endogenous column is regressed on the instruments and the controls. Its residual then
    joins the regressors of the probit or logit, where it stands for what that column shares with
    the error (Rivers and Vuong 1988). Both stages are moments of one model, so the standard errors
    allow for the first stage. Unlike 2SLS, this needs the first-stage errors to be independent of
    the instruments, and not only uncorrelated with them.

    The parameters are the coefficients, then ``residual:x`` for each endogenous column x, then
    the first stage as ``first:x:z``. If ``residual:x`` is zero, x is exogenous. The coefficients
    have no natural scale, so report :func:`~skgmm.inference.marginal_effects`.

    Parameters
    ----------
    link : {"probit", "logit"}, default="probit"
        The distribution of the error, given the first-stage residuals.
    endogenous : list of str or int, optional
        The continuous regressors that need instruments. Without any, this is a plain probit or
        logit.
    instruments : list of str or int, optional
        The excluded instruments: at least as many as there are endogenous columns.
    exogenous : list of str or int, optional
        The controls. An intercept is always added.
    formula : str, optional
        In place of the three roles: ``"y ~ a + I(a**2) + C(b) + [x ~ z1 + z2]"``. Without a left
        side, y comes from ``fit``. A formula is Python code: never take one from a stranger.

    Examples
    --------
    >>> from skgmm import GMMEstimator
    >>> from skgmm.datasets import load_mroz
    >>> from skgmm.moments import BinaryIV
    >>> women = load_mroz()
    >>> controls = ["educ", "exper", "expersq", "age", "kidslt6", "kidsge6"]
    >>> model = BinaryIV(endogenous="nwifeinc", instruments="huseduc", exogenous=controls)
    >>> fit = GMMEstimator(model).fit(women, women["inlf"])
    >>> fit.params_[["nwifeinc", "residual:nwifeinc"]].round(4).to_dict()
    {'nwifeinc': -0.0369, 'residual:nwifeinc': 0.0267}
    """

    orthogonal = True  # the moments do not depend on anything that learn estimates

    # For models that were stored before these existed.
    formula: str | None = None
    roles_: dict[str, list[Any]] | None = None

    def __init__(
        self,
        link: str = "probit",
        *,
        endogenous: Keys = None,
        instruments: Keys = None,
        exogenous: Keys = None,
        formula: str | None = None,
    ) -> None:
        self.link = link
        self.endogenous = endogenous
        self.instruments = instruments
        self.exogenous = exogenous
        self.formula = formula

    def columns(self) -> list[str | int] | dict[str, str]:
        """Check the arguments, and return the columns that the model reads, or its formula."""
        if self.link not in _CDF:
            raise ValueError(f"link must be 'probit' or 'logit'; got {self.link!r}.")
        roles = self._roles
        if self.formula is None:
            _require_instruments(roles)
            require_one_role(**roles)
            return roles["exogenous"] + roles["endogenous"] + roles["instruments"]
        if any(given is not None for given in (self.endogenous, self.instruments, self.exogenous)):
            raise ValueError(
                "Give either a formula or endogenous, instruments and exogenous, not both."
            )
        return {"formula": self.formula}

    @property
    def _roles(self) -> dict[str, list[Any]]:
        """The columns of X in each role. Those of a formula are known once ``learn`` has run."""
        names = ("endogenous", "instruments", "exogenous")
        return self.roles_ or {role: as_list(getattr(self, role)) for role in names}

    def _read(self, X: TableLike, *roles: str) -> pd.DataFrame:
        """Return the constant, the controls, and then the columns that have these roles."""
        keys = [key for role in ("exogenous", *roles) for key in self._roles[role]]
        columns = read_columns(X, keys)
        if self.formula is None:  # a formula brings its own constant
            if "intercept" in columns:
                raise ValueError(
                    "A column is named 'intercept', and BinaryIV adds its own. Rename it."
                )
            columns.insert(0, "intercept", 1.0)
        return columns

    def prepare(self, X: TableLike, y: TableLike | None) -> Array:
        """Return the constant, the controls, the endogenous columns and the instruments.

        Parameters
        ----------
        X, y : array or data frame
            The training rows, or held-out ones.

        Returns
        -------
        ndarray
        """
        return self._read(X, "endogenous", "instruments").to_numpy()

    def _split(self, columns: Array) -> tuple[Array, Array, Array]:
        """Return the regressors, the endogenous ones among them, and all the instruments."""
        stop = columns.shape[1] - len(self._roles["instruments"])
        endogenous = slice(stop - len(self._roles["endogenous"]), stop)
        instruments = np.delete(columns, endogenous, axis=1)
        return columns[:, : endogenous.stop], columns[:, endogenous], instruments

    def learn(self, X: TableLike, y: TableLike | None, info: RowInfo) -> None:
        """Fit the two stages in turn, for a start and for the distribution of the residuals.

        Parameters
        ----------
        X, y : array or data frame
            The training data.
        info : RowInfo
            Their weights.
        """
        if y is None:
            raise ValueError("BinaryIV needs the outcome as y.")
        outcome = _read_outcome(y)
        if self.formula is not None:
            self.roles_ = info.roles
            _require_instruments(info.roles)
        names = list(self._read(X, "endogenous", "instruments"))
        columns = self.prepare(X, y)
        _require_full_rank(columns, names)
        regressors, endogenous, instruments = self._split(columns)
        weights = np.ones(len(outcome)) if info.weights is None else info.weights
        root_weights = np.sqrt(weights)[:, None]
        first_stage = pseudo_inverse(instruments * root_weights) @ (endogenous * root_weights)
        residuals = endogenous - instruments @ first_stage
        second_stage = self._maximise(np.hstack([regressors, residuals]), outcome, weights)

        # Split the names as the columns were split, by treating them as a matrix of one row.
        regressor_names, endogenous_names, instrument_names = (
            part[0] for part in self._split(np.array([names]))
        )
        self.names_ = [*map(str, regressor_names), *(f"residual:{x}" for x in endogenous_names)]
        self.names_ += [f"first:{x}:{z}" for x in endogenous_names for z in instrument_names]
        self.start_ = np.concatenate([second_stage, first_stage.T.ravel()])
        for j, name in enumerate(endogenous_names):
            self._warn_of_first_stage(
                str(name), endogenous[:, j], instruments, residuals[:, j], info
            )

        # predict averages over the control function, the residuals' part of the index. Store its
        # standardised quantiles and the residuals' covariance, so that the model keeps no rows.
        self.residual_covariance_ = residuals.T @ (residuals * weights[:, None]) / weights.sum()
        shifts = residuals @ second_stage[regressors.shape[1] :]
        distinct, codes = np.unique(shifts.round(9), return_inverse=True)
        shares = np.bincount(codes, weights) / weights.sum()
        levels = (np.arange(_N_QUANTILES) + 0.5) / _N_QUANTILES
        quantiles = np.interp(levels, np.cumsum(shares) - shares / 2, distinct)
        self.quantiles_ = quantiles / (np.sqrt(np.average(shifts**2, weights=weights)) or 1.0)

    def _warn_of_first_stage(
        self, name: str, column: Array, instruments: Array, residuals: Array, info: RowInfo
    ) -> None:
        """Warn if an endogenous column is binary, or if its instruments are weak."""
        if len(np.unique(column)) <= 2:
            info.warn(
                f"{name!r} takes only two values, so its first-stage error cannot be independent "
                "of the instruments, and this estimate is only an approximation. Use "
                "ComplierEffect or IVRegressor, which both take a binary outcome too."
            )
        # The robust F statistic of the excluded instruments.
        weights = np.ones(len(column)) if info.weights is None else info.weights
        projection = pseudo_inverse(instruments * np.sqrt(weights)[:, None]) * np.sqrt(weights)
        excluded = projection[-len(self._roles["instruments"]) :]
        influence = excluded * residuals
        if info.n_obs != len(column):  # frequency weights
            influence = influence / np.sqrt(weights)
        if info.clusters:
            influence = np.array(
                [np.bincount(info.clusters[0], row) for row in excluded * residuals]
            )
        slopes = excluded @ column
        statistic = np.sum((partial_whitener(influence @ influence.T) @ slopes) ** 2) / len(slopes)
        if statistic < 10:
            info.warn(
                f"The instruments for {name} look weak: the first-stage F is {statistic:.3g}, "
                "below 10. Estimates can be biased and intervals too short."
            )

    def _generalised_residuals(self, index: Array, outcome: Array) -> Array:
        """Return the derivative of each row's log likelihood with respect to its index x'beta."""
        if self.link == "logit":
            return outcome - special.expit(index)
        # s phi(s index) / Phi(s index) with s = 2 y - 1. erfcx keeps it accurate far in the tails.
        signs = 2 * outcome - 1
        return signs * np.sqrt(2 / np.pi) / special.erfcx(-signs * index / np.sqrt(2))

    def _maximise(self, regressors: Array, outcome: Array, weights: Array) -> Array:
        """Return the maximum likelihood estimate, by Newton's method."""
        index = np.zeros(len(outcome))
        for _ in range(50):
            scores = self._generalised_residuals(index, outcome)
            if self.link == "logit":
                curvatures = special.expit(index) * special.expit(-index)
            else:
                curvatures = scores * (scores + index)
            # Each Newton step is a weighted least-squares fit (iteratively reweighted least
            # squares).
            root_curvatures = np.sqrt(np.maximum(curvatures, 1e-30))
            row_scales = root_curvatures * np.sqrt(weights)
            scaled = regressors * row_scales[:, None] / np.linalg.norm(regressors, axis=0)
            working_response = row_scales * index + np.sqrt(weights) * scores / root_curvatures
            estimate = np.linalg.lstsq(scaled, working_response, rcond=1e-300)[0]
            estimate /= np.linalg.norm(regressors, axis=0)
            previous, index = index, regressors @ estimate
            if np.abs(index - previous).max() < 1e-7:
                return estimate
        raise ValueError(
            "The likelihood has no maximum, since the regressors predict y perfectly in some rows "
            "(separation). Leave out the column that does so, together with those rows."
        )

    def start(self, X: TableLike, y: TableLike | None) -> dict[str, float]:
        """Return the estimates of :meth:`learn`, by name.

        Parameters
        ----------
        X, y : array
            Not used.

        Returns
        -------
        dict
        """
        return dict(zip(self.names_, self.start_, strict=True))

    def _stages(self, theta: Array, columns: Array) -> tuple[Array, Array, Array]:
        """Return the second stage's regressors and coefficients, and the first-stage residuals."""
        regressors, endogenous, instruments = self._split(columns)
        second_stage, first_stage = np.split(theta, [regressors.shape[1] + endogenous.shape[1]])
        residuals = endogenous - instruments @ first_stage.reshape(-1, instruments.shape[1]).T
        return np.hstack([regressors, residuals]), second_stage, residuals

    def moments(self, theta: Array, X: Any, y: TableLike | None) -> pd.DataFrame:
        """Return the scores of the likelihood, then the instruments times the residuals.

        Parameters
        ----------
        theta : ndarray
            In the order of :meth:`start`.
        X : ndarray
            The result of :meth:`prepare`.
        y : array
            The outcome.

        Returns
        -------
        DataFrame
        """
        regressors, coefficients, residuals = self._stages(theta, X)
        scores = self._generalised_residuals(regressors @ coefficients, np.asarray(y, dtype=float))
        first_stage_moments = [self._split(X)[2] * residual[:, None] for residual in residuals.T]
        return pd.DataFrame(
            np.hstack([regressors * scores[:, None], *first_stage_moments]), columns=self.names_
        )

    def predict(self, theta: Array, X: TableLike) -> Array:
        """Return the chance that y = 1 if anyone's regressors were set to those of a row.

        This is the average structural function. It needs no instruments.

        Parameters
        ----------
        theta : ndarray
            In the order of :meth:`start`.
        X : array or data frame
            The regressors.

        Returns
        -------
        ndarray of shape (n,)
        """
        regressors = self._read(X, "endogenous").to_numpy()
        index = regressors @ theta[: regressors.shape[1]]
        loadings = theta[regressors.shape[1] :][: len(self.residual_covariance_)]
        shifts = self.quantiles_ * np.sqrt(loadings @ self.residual_covariance_ @ loadings)
        chances = np.zeros(len(index))
        for shift in shifts:
            chances += _CDF[self.link](index + shift)
        return chances / len(shifts)

    def counterfactual(
        self, theta: Array, X: TableLike, y: TableLike | None, changed: TableLike
    ) -> Array:
        """Return each row's chance that y = 1 under other regressors, with its own residuals.

        Parameters
        ----------
        theta : ndarray
            In the order of :meth:`start`.
        X, y : array or data frame
            The observed rows.
        changed : array or data frame
            The same rows with other values of the regressors.

        Returns
        -------
        ndarray of shape (n,)
        """
        _, coefficients, residuals = self._stages(theta, self.prepare(X, y))
        regressors = self._read(changed, "endogenous").to_numpy()
        return _CDF[self.link](np.hstack([regressors, residuals]) @ coefficients)

    def _counterfactual_gradient(
        self, theta: Array, X: TableLike, y: TableLike | None, changed: TableLike, weights: Array
    ) -> Array:
        """Return the derivative of ``weights @ counterfactual`` in theta."""
        used = weights != 0
        columns = self.prepare(X, y)[used]
        _, coefficients, residuals = self._stages(theta, columns)
        regressors = np.hstack([self._read(changed, "endogenous").to_numpy()[used], residuals])
        weighted_density = weights[used] * _DENSITY[self.link](regressors @ coefficients)
        # A first-stage coefficient moves the index through the residual x - z'pi.
        loadings = coefficients[len(coefficients) - residuals.shape[1] :]
        first_stage = -np.outer(loadings, weighted_density @ self._split(columns)[2])
        return np.concatenate([weighted_density @ regressors, first_stage.ravel()])


def _read_outcome(y: TableLike) -> Array:
    outcomes = read_columns(y, slice(None), numeric=False)
    if outcomes.shape[1] > 1:
        raise ValueError("BinaryIV takes a y of one column. Fit each outcome by itself.")
    outcome = as_binary(outcomes.iloc[:, 0], "The outcome y")
    if outcome.min() == outcome.max():
        raise ValueError(
            f"The outcome y is {outcome[0]:g} in every row, so there is nothing to explain. Check "
            "how it was coded."
        )
    return outcome


def _require_instruments(roles: dict[str, list[Any]]) -> None:
    n_endogenous, n_instruments = len(roles["endogenous"]), len(roles["instruments"])
    if n_instruments < n_endogenous or (n_instruments and not n_endogenous):
        raise ValueError(
            f"BinaryIV has {n_endogenous} endogenous column(s) and {n_instruments} instrument(s). "
            "Give each endogenous column at least one instrument, or give neither."
        )


def _require_full_rank(columns: Array, names: list[str]) -> None:
    norms = np.linalg.norm(columns, axis=0)
    # The diagonal of R is the norm of each column's residual on the columns before it.
    residual_norms = np.abs(np.diag(np.linalg.qr(columns, mode="r")))
    pairs = zip(names, residual_norms <= 1e-10 * norms[: len(residual_norms)], strict=False)
    if redundant := [name for name, is_redundant in pairs if is_redundant]:
        raise ValueError(f"{redundant} is a combination of the other columns. Leave it out.")
