"""Many instruments: jackknife IV, and standard errors for jackknife IV, LIML and Fuller.

2SLS is biased because each row helps to predict its own endogenous regressors. When the instruments
are many enough for that bias to matter, the variance of every estimator also gains a term, which is
a sum over pairs of rows.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from skgmm._data.options import listing
from skgmm._engine.bound_fit import BoundFit
from skgmm._engine.method import Method, Result
from skgmm._numerics.layout import Grouping
from skgmm._numerics.linalg import Array, Sandwich, block_diagonal, pseudo_inverse
from skgmm._optimize.minimize import Solution
from skgmm._problem.leave_out import LeaveOut
from skgmm._problem.problem import Problem, first_whitener
from skgmm._problem.regression import FEWER, SPANNED
from skgmm._storage import stored

from .gmm import variance
from .gmm.method import projected_j
from .leverage import independent_units

_NEGLIGIBLE_SHARE = 1e-6  # well above the rounding error of a squared eigenvector
MANY = "many_instruments"


class _EquationData:
    """The data of one linear equation, row by row, scaled like ``Regression.rows``.

    Attributes
    ----------
    controls : ndarray
        The exogenous regressors, made orthonormal.
    x : ndarray
        The endogenous regressors, with the controls partialled out.
    predicted_x : ndarray
        The projection of x on the excluded instruments.
    """

    def __init__(self, fit: BoundFit, option: str) -> None:
        self.regression, self.clusters = independent_units(fit, option)
        if self.clusters is None and fit.problem.layout.counts is not None:
            raise ValueError(
                f"{option} leaves out one observation at a time, which frequency weights hide. "
                "Repeat the rows, or use sampling weights."
            )
        self.row_labels = fit.problem.row_labels
        self.equation = equation = self.regression.equation
        if not equation.endogenous:
            raise ValueError(
                f"{option} needs an endogenous column. Without one, use '2sls' with the default "
                "cov_type."
            )
        self.controls = self.regression.rows(equation.instruments[:, : equation.n_exogenous])
        self.projectors = self.regression.projectors(self.clusters)
        self.x = self.partialled(self.regression.rows(equation.endogenous_columns))
        self.predicted_x = self.projectors.excluded @ self.x

    def leave_out(self) -> tuple[LeaveOut, LeaveOut]:
        """Return the diagonal blocks of the projections on the controls and on all instruments.

        Raise an error if the instruments fit some row or cluster perfectly, as a dummy for it
        does. The other rows or clusters cannot then predict it.
        """
        short, long = (LeaveOut(projector, self.clusters) for projector in self.projectors[:2])
        if (shares := long.exact_shares - short.exact_shares).max() > _NEGLIGIBLE_SHARE:
            raise ValueError(_singleton_message(shares, self.clusters, self.row_labels))
        return short, long

    def partialled(self, columns: Array) -> Array:
        return columns - self.controls @ (self.controls.T @ columns)

    def residuals(self, theta: Array) -> Array:
        return self.regression.rows(self.equation.residual(theta)[:, None])

    def sums(self, rows: Array) -> Array:
        return rows if self.clusters is None else self.clusters.sums(rows)

    def covariance(self, instruments: Array, residuals: Array, pairs: Array) -> Sandwich:
        """Return the covariance of the estimate that solves [instruments, controls]'u = 0.

        ``pairs`` is the many-instrument term, which adds to the instruments' block of the meat.
        """
        all_instruments = np.hstack([instruments, self.controls])
        scores = self.sums(all_instruments * residuals)
        meat = scores.T @ scores
        pair_term = block_diagonal([pairs, np.zeros((self.controls.shape[1],) * 2)])
        # The true meat is positive definite, so only sampling noise in the pair term can make the
        # sum indefinite. Leave the term out in that case.
        if np.linalg.eigvalsh((meat + pair_term)[: len(pairs), : len(pairs)])[0] > 0:
            meat += pair_term
        jacobian = all_instruments.T @ self.regression.rows(self.equation.regressors)
        return Sandwich(pseudo_inverse(jacobian), meat)


def error_factor(fit: BoundFit) -> float:
    """Return the small-sample factor for standard errors that do not use ``fit.omega``."""
    lost_share = fit.covariance.lost_share(fit.problem.layout) if fit.calibrated else 0.0
    return float(fit.scale[0] / np.sqrt(1 - lost_share))


def liml_covariance(fit: BoundFit, theta: Array) -> Sandwich:
    """Return the covariance of Hausman, Newey, Woutersen, Chao and Swanson (2012) for LIML.

    The estimate solves x~'(P - alpha I)u = 0, where alpha = u'Pu / u'u, and x~ is the residual from
    a regression of x on u.
    """
    data = _EquationData(fit, f"cov_type={MANY!r}")
    u = data.residuals(theta)
    ssr = np.sum(u**2)
    projected_u = data.projectors.excluded @ u
    alpha = np.sum(projected_u**2) / ssr
    slopes_on_u = u.T @ data.x / ssr
    x_tilde = data.x - u @ slopes_on_u
    instruments = data.predicted_x - projected_u @ slopes_on_u - alpha * x_tilde
    return data.covariance(
        instruments, u, data.projectors.excluded.pair_sums(u, x_tilde, data.clusters)
    )


@stored("Jackknife")
@dataclass(frozen=True)
class Jackknife(Method):
    """Kolesar's (2013) UJIVE, with standard errors by Chao, Swanson, Hausman, Newey and Woutersen.

    A row's instrument is the difference of two predictions of its endogenous regressors: one from
    the instruments and the controls, and one from the controls alone. Both regressions leave out
    the row, or its cluster.
    """

    cov_type: str = "standard"

    @property
    def estimates_weight(self) -> bool:
        return False

    @property
    def leans_to_ols(self) -> bool:
        return False

    def for_small_samples(self, fit: BoundFit) -> Method:
        return self

    def run(self, fit: BoundFit) -> Result:
        data = _EquationData(fit, "method='jive'")
        regression = data.regression
        short, long = data.leave_out()
        # A leave-out prediction is x less the leave-out residual, so the difference of the two
        # predictions is a difference of leave-out residuals.
        short_residuals = short.inflate(data.x)
        long_residuals = long.inflate(data.x - data.predicted_x)
        instruments = data.partialled(regression.swept(short_residuals - long_residuals))
        all_instruments = np.hstack([instruments, data.controls])
        jacobian = all_instruments.T @ regression.rows(data.equation.regressors)
        outcome = regression.rows(data.equation.outcome[:, None])[:, 0]
        theta = pseudo_inverse(jacobian) @ (all_instruments.T @ outcome)
        u = data.residuals(theta)
        pairs = data.projectors.excluded.pair_sums(long.inflate(u), data.x, data.clusters)
        cov = data.covariance(instruments, u, pairs)
        label = "jackknife IV (UJIVE)"
        return _result(fit, data, label, theta, cov, "heteroskedasticity and many instruments")

    def recentred(self, problem: Problem, theta: Array) -> Problem:
        raise ValueError(
            "A resample repeats rows, so each would help to predict itself, which is what "
            "the jackknife avoids. Use its standard errors."
        )


@stored("UnbiasedJackknife")
@dataclass(frozen=True)
class UnbiasedJackknife(Jackknife):
    """UJIVE as in the R package ManyIV.

    The instrument z is orthogonal to the controls, so the second stage leaves the controls out.
    With H and W the projections on all the instruments and on the controls, and M = I - H,

        G = H - W - (H - W)_gg inverse(I - H_gg) M,    z = Gx,    b = inverse(z'x) z'y.

    For e = y - xb, the score of a row is z (I - W)e + (Mx)(G'e). The second term is the noise in
    the instrument, which matters if the instruments are many or the effects vary (Kolesar 2013).
    cov_type="sandwich" leaves that term out.
    """

    def run(self, fit: BoundFit) -> Result:
        data = _EquationData(fit, "method='ujive'")
        regression = data.regression
        equation = data.equation
        short, long = data.leave_out()
        first_stage_residuals = data.x - data.predicted_x
        z = data.x - short.inflate(long.inflate(first_stage_residuals), -1)
        x = regression.raw_rows(equation.endogenous_columns)
        y = regression.raw_rows(equation.outcome[:, None])
        slopes = np.linalg.solve(z.T @ x, z.T @ y)
        e = y - x @ slopes
        u = data.partialled(regression.swept(e))
        scores = z * u
        if self.cov_type == "standard":
            # With v = (I - W) inverse(I - H_gg) (I - W_gg) e, G'e = u - v + (H - W)v.
            inflated = data.partialled(regression.swept(long.inflate(short.inflate(e, -1))))
            scores += first_stage_residuals * (u - inflated + data.projectors.excluded @ inflated)
        # The controls' coefficients are those of a regression of e on them.
        regressors = regression.rows(equation.regressors)
        jacobian = np.vstack(
            [np.zeros((len(slopes), regressors.shape[1])), data.controls.T @ regressors]
        )
        jacobian[: len(slopes), equation.endogenous] = z.T @ x
        bread = pseudo_inverse(jacobian)
        outcome = regression.rows(equation.outcome[:, None])
        theta = bread @ np.vstack([z.T @ y, data.controls.T @ outcome])[:, 0]
        score_sums = data.sums(np.hstack([scores, data.controls * u]))
        robust_to = "heteroskedasticity"
        if self.cov_type == "standard":
            robust_to += ", many instruments and varying effects"
        return _result(
            fit,
            data,
            "UJIVE as in ManyIV",
            theta,
            Sandwich(bread, score_sums.T @ score_sums),
            robust_to,
        )


def _result(
    fit: BoundFit, data: _EquationData, label: str, theta: Array, cov: Sandwich, robust_to: str
) -> Result:
    return Result(
        fit,
        f"{label}, leaving out each {'row' if data.clusters is None else 'cluster'}",
        Solution(theta, 0.0),
        Sandwich(cov.bread * error_factor(fit), cov.meat),
        variance.sensitivity(fit, theta, first_whitener(fit.problem)),
        {"j": projected_j(fit, theta)},
        allows_for_many=True,
        facts={"Std. errors": f"robust to {robust_to}"},
    )


def _singleton_message(shares: Array, clusters: Grouping | None, row_labels: pd.Index) -> str:
    """Name the rows that no other rows or clusters can predict, and say what to do.

    ``shares`` is the part of ``LeaveOut.exact_shares`` that is due to the instruments.
    """
    affected = shares > _NEGLIGIBLE_SHARE
    if clusters is not None and np.mean(clusters.sums(affected) > 0) > 0.5:
        return (
            "Most instruments rest on a single cluster, as when the clusters are the judges, so "
            "the jackknife has nothing to predict a cluster from. Cluster by the unit that was "
            "assigned at random, such as the case or the shift, or do not cluster."
        )
    alone = shares > 1 - _NEGLIGIBLE_SHARE
    if alone.all():
        return f"{SPANNED} The jackknife then has nothing to predict a row from. {FEWER}"
    if alone.any():
        return (
            f"{alone.sum():,} instrument(s) rest on a single row, as for a judge with one "
            "case, so the jackknife has nothing to predict that row from. They are "
            f"{listing(row_labels[alone].tolist())}. Pass drop_singletons=True to leave "
            "those rows out, or merge rare levels."
        )
    return (
        "Some instruments rest on a single cluster, so the jackknife has nothing to predict them "
        f"from. They are the instruments of the rows {listing(row_labels[affected].tolist())}. "
        "Leave out the levels that occur in only one cluster, or merge them."
    )
