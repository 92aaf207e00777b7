"""Many instruments: the jackknife estimator, and errors for it, LIML and Fuller.

2SLS is biased because each row helps to predict its own endogenous columns. With as many
instruments as that takes, products of pairs of rows also add to the variance of any estimate.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from skgmm._engine.bound_fit import BoundFit
from skgmm._engine.method import Method, Result
from skgmm._numerics.layout import Grouping
from skgmm._numerics.linalg import Array, Sandwich, block_diagonal, pseudo_inverse
from skgmm._optimize.minimize import Solution
from skgmm._problem.problem import Problem, first_whitener
from skgmm._storage import stored

from .gmm import variance
from .gmm.method import projected_j
from .leverage import independent_units

MANY = "many_instruments"


class _Rows:
    """The columns of an equation, with the controls partialled out of the endogenous ones."""

    def __init__(self, fit: BoundFit, what: str) -> None:
        self.regression, self.clusters = independent_units(fit, what)
        if self.clusters is None and fit.problem.layout.counts is not None:
            raise ValueError(
                f"{what} leaves out one observation at a time, which frequency weights hide. "
                "Repeat the rows, or use sampling weights."
            )
        self.equation = equation = self.regression.equation
        if not equation.endogenous:
            raise ValueError(f"{what} needs an endogenous column. Without one, use '2sls'.")
        instruments = self.regression.rows(equation.instruments)
        self.controls, self.excluded = np.split(instruments, [equation.n_exogenous], axis=1)
        self.x = self.partialled(self.regression.rows(equation.endogenous_columns))
        self.fitted = self.excluded @ (self.excluded.T @ self.x)

    def partialled(self, columns: Array) -> Array:
        return columns - self.controls @ (self.controls.T @ columns)

    def residuals(self, theta: Array) -> Array:
        return self.regression.rows(self.equation.residual(theta)[:, None])

    def sums(self, rows: Array) -> Array:
        return rows if self.clusters is None else self.clusters.sums(rows)

    def pair_terms(self, x: Array, residuals: Array) -> Array:
        """Return the sum over clusters g != h of (u_g' P_gh x_h)(u_h' P_hg x_g)'.

        P = QQ' projects on the excluded instruments. With a_g = Q_g'u_g and b_g = Q_g'x_g, a term
        is (a_g'b_h)(a_h'b_g), so the sum over all pairs is the trace of (sum of a_g b_g')^2.
        """
        a = self.sums(self.excluded * residuals)
        products = []
        own = []
        for column in x.T:
            b = self.sums(self.excluded * column[:, None])
            products.append(a.T @ b)
            own.append(np.einsum("gi,gi->g", a, b))
        return np.einsum("aij,bji->ab", products, products) - np.array(own) @ np.transpose(own)

    def covariance(self, instruments: Array, residuals: Array, pairs: Array) -> Sandwich:
        """Return that of the estimate that solves [instruments, controls]'u = 0."""
        every = np.hstack([instruments, self.controls])
        scores = self.sums(every * residuals)
        meat = scores.T @ scores
        added = block_diagonal([pairs, np.zeros((self.controls.shape[1],) * 2)])
        # The pairs estimate a sum of squares, and only noise can make the total indefinite.
        if np.linalg.eigvalsh((meat + added)[: len(pairs), : len(pairs)])[0] > 0:
            meat += added
        slope = every.T @ self.regression.rows(self.equation.regressors)
        return Sandwich(pseudo_inverse(slope), meat)


def error_factor(fit: BoundFit) -> float:
    """Return the small-sample factor on errors that do not come from the fit's covariance."""
    lost = fit.covariance.lost_share(fit.problem.layout) if fit.calibrated else 0.0
    return float(fit.scale[0] / np.sqrt(1 - lost))


def liml_covariance(fit: BoundFit, theta: Array) -> Sandwich:
    """Return the covariance of Hausman, Newey, Woutersen, Chao and Swanson (2012) for LIML.

    The estimate solves x~'(P - alpha I)u = 0, where alpha = u'Pu / u'u and x~ is x less its
    regression on u.
    """
    rows = _Rows(fit, f"cov_type={MANY!r}")
    u = rows.residuals(theta)
    squares = np.sum(u**2)
    explained = rows.excluded @ (rows.excluded.T @ u)
    alpha = np.sum(explained**2) / squares
    leaning = u.T @ rows.x / squares
    purged = rows.x - u @ leaning
    instruments = rows.fitted - explained @ leaning - alpha * purged
    return rows.covariance(instruments, u, rows.pair_terms(purged, u))


@stored("Jackknife")
@dataclass(frozen=True)
class Jackknife(Method):
    """Kolesar's (2013) UJIVE, with the errors of Chao, Swanson, Hausman, Newey and Woutersen.

    The instrument of a row is its prediction from the instruments and the controls, less that
    from the controls alone, both fitted without the row or its cluster.
    """

    cov_type: str = "standard"

    @property
    def needs_rows(self) -> bool:
        return True

    @property
    def estimates_weight(self) -> bool:
        return False

    @property
    def leans_to_ols(self) -> bool:
        return False

    def for_small_samples(self, fit: BoundFit) -> Method:
        return self

    def run(self, fit: BoundFit) -> Result:
        rows = _Rows(fit, "method='jive'")
        regression = rows.regression
        short = regression.absorbed(rows.clusters).also(rows.controls)
        long = short.also(rows.excluded)
        # A leave-out prediction is x less the leave-out residual, so x itself cancels.
        without, n_short = short.inflate(rows.x, 1, rows.clusters)
        within, n_long = long.inflate(rows.x - rows.fitted, 1, rows.clusters)
        _require_company(n_long - n_short, rows.clusters)
        instruments = rows.partialled(regression.swept(without - within))
        every = np.hstack([instruments, rows.controls])
        slope = every.T @ regression.rows(rows.equation.regressors)
        outcome = regression.rows(rows.equation.outcome[:, None])[:, 0]
        theta = pseudo_inverse(slope) @ (every.T @ outcome)
        u = rows.residuals(theta)
        pairs = rows.pair_terms(rows.x, long.inflate(u, 1, rows.clusters)[0])
        cov = rows.covariance(instruments, u, pairs)
        left_out = "row" if rows.clusters is None else "cluster"
        return Result(
            fit,
            f"jackknife IV (UJIVE), leaving out each {left_out}",
            Solution(theta, 0.0),
            Sandwich(cov.bread * error_factor(fit), cov.meat),
            variance.sensitivity(fit, theta, first_whitener(fit.problem)),
            {"j": projected_j(fit, theta)},
            allows_for_many=True,
            facts={"Std. errors": "robust to heteroskedasticity and many instruments"},
        )

    def recentred(self, problem: Problem, theta: Array) -> Problem:
        raise ValueError(
            "A resample repeats rows, so each would help to predict itself, which is what "
            "method='jive' avoids. Use its standard errors."
        )


def _require_company(n_alone: int, clusters: Grouping | None) -> None:
    if n_alone > 0:
        unit = "row" if clusters is None else "cluster"
        raise ValueError(
            f"{n_alone} instrument(s) rest on a single {unit}, as for a judge with one case, so "
            f"method='jive' has nothing to predict that {unit} from. Leave those {unit}s out, or "
            "merge rare levels."
        )
