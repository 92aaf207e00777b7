"""LIML, Fuller's estimator and the k-class."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from skgmm._engine.accuracy import MANY_INSTRUMENTS
from skgmm._engine.bound_fit import BoundFit
from skgmm._engine.method import Method, Result
from skgmm._numerics.linalg import Array, Sandwich, explained_ratios, invert_upper, pseudo_inverse
from skgmm._optimize.minimize import Solution
from skgmm._problem.hypothesis import HypothesisTest, chi2_test
from skgmm._problem.problem import Problem, single_regression
from skgmm._problem.regression import FEWER, SPANNED, Regression, shifted_outcome
from skgmm._storage import stored

from .gmm.method import projected_j
from .many import MANY, error_factor, liml_covariance

TITLES = {"liml": "LIML", "fuller": "Fuller", "kclass": "k-class"}


@stored("KClass")
@dataclass(frozen=True)
class KClass(Method):
    """theta = inverse(X'(I - kappa M)X) X'(I - kappa M)y, with M = I - Z inverse(Z'Z) Z'."""

    name: str
    kappa: float
    fuller_alpha: float
    cov_type: str = "standard"

    @property
    def needs_rows(self) -> bool:
        return self.cov_type == MANY

    @property
    def estimates_weight(self) -> bool:
        return False

    @property
    def leans_to_ols(self) -> bool:
        return False

    def for_small_samples(self, fit: BoundFit) -> Method:
        layout = fit.problem.layout
        n_excluded = self._regression(fit.problem).n_excluded
        feasible = fit.covariance.can_leave_out(len(layout.clusters), layout.counts is not None)
        many = self.name != "kclass" and n_excluded >= MANY_INSTRUMENTS
        return replace(self, cov_type=MANY) if many and feasible else self

    def _regression(self, problem: Problem) -> Regression:
        if (regression := single_regression(problem)) is None:
            raise ValueError(
                f"method={self.name!r} takes one outcome. For several, use '2sls' or 'twostep'."
            )
        return regression

    def run(self, fit: BoundFit) -> Result:
        problem = fit.problem
        regression = self._regression(problem)
        equation = regression.equation
        data = regression.r_factor
        # The instruments are orthonormal on the training data, but not on a resample.
        orthonormal, r_factor = np.linalg.qr(data @ equation.instruments)
        kappa = self.kappa
        tests = {}
        if self.name != "kclass":
            kappa, liml_kappa = self._liml_kappa(fit, orthonormal)
            if fit.covariance.constant_variance:  # Anderson and Rubin's (1950) test
                df = regression.n_excluded - len(equation.endogenous)
                tests["lr"] = chi2_test("LR test", problem.n * np.log(liml_kappa), df)
        regressors = data @ equation.regressors
        theta, bread = kclass(regressors, data @ equation.outcome, orthonormal, kappa)
        # The first-stage coefficients of X B, where BB' = inverse(X'(I - kappa M)X).
        first_stage = np.linalg.solve(r_factor, orthonormal.T @ regressors @ bread)
        sensitivity = -bread @ first_stage.T
        if fit.covariance.constant_variance:
            variance = fit.omega(theta)[0, 0] / r_factor[0, 0] ** 2
            meat = variance * np.eye(len(theta))
        elif self.name == "kclass":
            # The k-class instrument is (1 - kappa) X + kappa PX. With a fixed kappa, the part in X
            # does not vanish in large samples, so the scores must include it.
            kclass_instruments = (1 - kappa) * equation.regressors @ bread
            kclass_instruments += kappa * equation.instruments @ first_stage
            scores = regression.residual_problem(
                kclass_instruments, equation.residual(theta)[:, None]
            )
            meat = fit.with_fixed_bandwidth(theta).omega_of(scores, len(theta))
        else:
            # Fitted values times residuals do not sum to zero here, and centring would hide that.
            fixed_bandwidth = fit.with_fixed_bandwidth(theta)
            if fixed_bandwidth.covariance.center and fit.n_overidentifying:
                fixed_bandwidth = replace(
                    fixed_bandwidth, covariance=fixed_bandwidth.covariance.centred(False)
                )
            meat = first_stage.T @ fixed_bandwidth.omega(theta) @ first_stage
        if self.name == "kclass" and kappa != 1:
            sensitivity *= np.nan  # the estimate is not a function of the moments alone
        cov = Sandwich(bread / np.sqrt(problem.n), meat)
        if self.cov_type == MANY:
            cov = liml_covariance(fit, theta)
            cov = Sandwich(cov.bread * error_factor(fit), cov.meat)
        notes: list[str] = []
        return Result(
            fit,
            f"{TITLES[self.name]} (kappa = {kappa:.6g})",
            Solution(theta, 0.0),
            cov,
            sensitivity,
            {"j": self._j_test(fit, theta, notes), **tests},
            kappa=kappa,
            allows_for_many=self.cov_type == MANY,
            notes=notes,
        )

    def _liml_kappa(self, fit: BoundFit, orthonormal: Array) -> tuple[float, float]:
        """Return this method's kappa, and LIML's kappa.

        LIML's kappa is 1 plus the minimum, over combinations of the outcome and the endogenous
        regressors, of (sum of squares that the excluded instruments explain) / (residual sum of
        squares). Fuller's subtracts alpha over the residual degrees of freedom.
        """
        problem = fit.problem
        regression = self._regression(problem)
        equation = regression.equation
        columns = np.column_stack([equation.outcome, equation.endogenous_columns])
        if equation.intercept:
            # The intercept absorbs any constant, so drop the constant and avoid its rounding error.
            columns[0] = 0
        columns = regression.r_factor @ columns
        explained = orthonormal.T @ columns
        unexplained = columns - orthonormal @ explained
        ratio = 0.0
        if fit.n_overidentifying:
            ratio = explained_ratios(explained[equation.n_exogenous :], unexplained)[0][0]
        df_resid = problem.layout.df_resid(equation.n_exogenous + regression.n_excluded)
        if equation.endogenous and regression.spans_the_rows:
            raise ValueError(f"{SPANNED} method={self.name!r} is then not defined. {FEWER}")
        if not ratio < 1e20 or df_resid <= 0:
            raise ValueError(f"method={self.name!r} is not defined for a perfect fit. Use '2sls'.")
        shift = self.fuller_alpha / df_resid if self.name == "fuller" else 0
        return 1 + ratio - shift, 1 + ratio

    def _j_test(self, fit: BoundFit, theta: Array, notes: list[str]) -> HypothesisTest:
        """Return the J test, in its score form if a wild LIML estimate would hide a rejection.

        The usual J minimises over theta along the Jacobian G, with the covariance held at the
        estimate. If the LIML estimate is extreme, that covariance is huge and J is tiny. The score
        form replaces G by the Jacobian of the regressors with the residual partialled out
        (Windmeijer 2021). LIML's first-order condition already holds in those directions, so
        minimising along them cannot shrink the statistic in the same way.
        """
        usual = projected_j(fit, theta)
        if self.name == "kclass" or usual.reason:
            return usual
        problem = fit.problem
        if fit.covariance.constant_variance:  # Sargan's statistic of these residuals
            return projected_j(fit, theta, np.zeros((problem.q, 0)))
        regression = self._regression(problem)
        residual = regression.r_factor @ regression.equation.residual(theta)
        regressors = regression.r_factor @ regression.equation.regressors
        slopes_on_residual = residual @ regressors / (residual @ residual)
        directions = problem.jacobian(theta) + np.outer(problem.mean(theta), slopes_on_residual)
        score = projected_j(fit, theta, directions)
        if score.statistic <= 2 * usual.statistic + 1:
            return usual
        notes.append(
            f"J is in its score form. The form that ivreg2 prints is only {usual.statistic:.3g}, "
            "because it divides the two-step criterion by the large variance of these residuals."
        )
        return score

    def recentred(self, problem: Problem, theta: Array) -> Problem:
        """Subtract from the outcome the projection of the residual at theta on the instruments."""
        mean = problem.mean(theta)
        if self.name == "kclass":
            # With a fixed kappa, the estimate solves X'Pu + (1 - kappa) X'Mu = 0. Keep the part of
            # the mean along G, which gives X'Pu, so that theta still solves that equation.
            jacobian = problem.jacobian(theta)
            mean = mean - jacobian @ (pseudo_inverse(jacobian) @ mean)
        return shifted_outcome(self._regression(problem), mean, problem.names)


def kclass(
    regressors: Array, outcome: Array, instruments: Array, kappa: float
) -> tuple[Array, Array]:
    """Return the estimate and B with ``B @ B.T = inverse(X'(I - kappa M)X)``.

    ``instruments`` must be orthonormal.
    """
    # With X = QR, X'(I - kappa M)X = R'[Q'PQ + (1 - kappa) Q'MQ]R. The matrix in brackets does not
    # inherit the ill-conditioning of X, so decompose that one.
    q, r = np.linalg.qr(regressors)
    unexplained = q - instruments @ (instruments.T @ q)
    explained = instruments.T @ q
    eigenvalues, eigenvectors = np.linalg.eigh(
        explained.T @ explained + (1 - kappa) * unexplained.T @ unexplained
    )
    if eigenvalues[0] <= 1e-14:
        raise ValueError(
            f"X'(I - kappa M)X is not positive definite for kappa={kappa:.6g}: the instruments are "
            "too weak for so large a kappa. Use a smaller one, or method='fuller'."
        )
    inverse_root = eigenvectors / np.sqrt(eigenvalues)
    bread = invert_upper(r) @ inverse_root
    return bread @ (inverse_root.T @ ((q - kappa * unexplained).T @ outcome)), bread
