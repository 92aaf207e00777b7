"""The Anderson-Rubin, K and conditional LR statistics of a linear equation."""

from __future__ import annotations

from dataclasses import replace
from functools import cache, cached_property

import numpy as np
from scipy import optimize, special

from skgmm._engine.bound_fit import BoundFit
from skgmm._engine.options import covariance_driver
from skgmm._numerics.linalg import Array, explained_ratios, has_negative, r_factor, whitener_of
from skgmm._problem.hypothesis import ScalarVariance, Wishart, given
from skgmm._problem.problem import NO_PARAMETERS, Problem
from skgmm._problem.regression import Regression
from skgmm.covariance._cosine import CosineCovariance

_BATCH = 2**21  # the most elements in any one array of a batch of hypotheses
VARIANCES = ("unrestricted", "null", "cosine")


class Slopes:
    """The coefficients of k columns on orthonormal instruments, with their covariance.

    A hypothesis is a vector b of length k. It says that the combination ``columns @ b`` is
    unrelated to the instruments, so that the moments m = slopes @ b have mean zero. V is the
    covariance of m. Most methods take many hypotheses at once, as the rows of their argument ``b``.

    Parameters
    ----------
    slopes : ndarray of shape (instruments, k)
    cov : ndarray of shape (k, instruments, k, instruments)
    """

    def __init__(self, slopes: Array, cov: Array) -> None:
        self.slopes = slopes
        self.cov = cov

    def _variance(self, b: Array) -> Array:
        """Return V = sum over the columns a and c of b_a b_c cov[a, :, c, :]."""
        pairs = b[:, :, None] * b[:, None, :]
        return np.tensordot(pairs, self.cov.transpose(0, 2, 1, 3), 2)

    def indefinite(self, b: Array) -> Array:
        """Return, for each b, whether V is indefinite, as it can be with two-way clusters."""
        if not self.indefinite_anywhere:
            return np.zeros(len(b), dtype=bool)
        return has_negative(np.linalg.eigvalsh(self._variance(b)))

    @cached_property
    def indefinite_anywhere(self) -> bool:
        """Whether any combination of the slopes has a negative variance."""
        return bool(has_negative(np.linalg.eigvalsh(self.cov.reshape(self.slopes.size, -1))))

    def _parts(self, b: Array) -> tuple[Array, Array, Array]:
        """Return the moments m, their variance V, and inverse(V) m."""
        moments = b @ self.slopes.T
        variance = self._variance(b)
        return moments, variance, np.linalg.solve(variance, moments[..., None])[..., 0]

    def ar(self, b: Array) -> Array:
        """Return the Anderson-Rubin statistic, m' inverse(V) m."""
        moments, _, weighted_mean = self._parts(b)
        return np.sum(moments * weighted_mean, axis=1)

    def _purged(self, b: Array, weighted_mean: Array) -> Array:
        """Return Kleibergen's D = slopes - Cov(slopes, m) inverse(V) m. D is independent of m."""
        pairs = b[:, :, None] * weighted_mean[:, None, :]
        return self.slopes - np.tensordot(pairs, self.cov, ((1, 2), (2, 3))).transpose(0, 2, 1)

    def gradient(self, b: Array) -> Array:
        """Return the derivative of the AR statistic in b."""
        weighted_mean = self._parts(b)[2]
        return 2 * np.einsum("ni,nia->na", weighted_mean, self._purged(b, weighted_mean))

    def k(self, b: Array) -> Array:
        """Return Kleibergen's (2005) score statistic: the part of AR that lies along D."""
        if len(self.slopes) < b.shape[1]:
            return self.ar(b)
        moments, variance, weighted_mean = self._parts(b)
        factor = np.linalg.cholesky(variance)
        # K is the squared length of the whitened m, projected on the whitened D. Since D b = 0,
        # only the directions orthogonal to b contribute to the span of D.
        purged = self._purged(b, weighted_mean) @ _orthogonal_complement(b)
        basis = np.linalg.qr(np.linalg.solve(factor, purged))[0]
        whitened = np.linalg.solve(factor, moments[..., None])
        return np.sum(np.sum(basis * whitened, axis=1) ** 2, axis=1)

    def strength(self, b: Array) -> Array:
        """Return the rank statistic of D, on which the conditional LR test conditions.

        It tests that D lacks full rank, so it measures the strength of the instruments. It is
        independent of the moments.
        """
        _, variance, weighted_mean = self._parts(b)
        complement = _orthogonal_complement(b)
        purged = self._purged(b, weighted_mean) @ complement
        # Var(D) = Var(slopes) - Cov(slopes, m) inverse(V) Cov(m, slopes).
        slopes_cov = np.einsum(
            "nac,aibj,nbd->ncidj", complement, self.cov, complement, optimize=True
        )
        cross_cov = np.einsum("nac,aibj,nb->ncij", complement, self.cov, b, optimize=True)
        inverse = np.linalg.inv(variance)
        covs = slopes_cov - np.einsum(
            "ncij,njk,ndlk->ncidl", cross_cov, inverse, cross_cov, optimize=True
        )
        # If the instruments predict a column exactly, Var(D) is singular. A tiny ridge then gives a
        # huge statistic in place of a failure.
        size = slopes_cov[0].shape[0] * slopes_cov[0].shape[1]
        covs += 1e-15 * np.trace(variance[0]) * np.eye(size).reshape(slopes_cov.shape[1:])
        statistics = []
        for slopes, cov in zip(purged, covs, strict=True):
            purged_slopes = Slopes(slopes, cov)
            weakest = purged_slopes.weakest(np.eye(len(cov)))
            statistics.append(purged_slopes.ar(weakest[None])[0])
        return np.array(statistics)

    def weakest(self, span: Array, exact: bool = False) -> Array:
        """Return the b in the span of these columns that has the smallest AR statistic.

        ``exact`` says that the covariance is a Kronecker product, as under homoskedasticity. The
        minimiser is then LIML's eigenvector, and no numerical search is needed.
        """
        if span.shape[1] == 1:
            return span[:, 0]
        values, axes = np.linalg.eigh(span.T @ np.einsum("aibi->ab", self.cov) @ span)
        noise = (axes * np.sqrt(np.maximum(values, 0))).T
        vectors = span @ explained_ratios(self.slopes @ span, noise)[1]
        if exact:
            return vectors[:, 0]

        def objective(x: Array) -> tuple[float, Array]:
            b = (vectors @ x)[None]
            return self.ar(b)[0], self.gradient(b)[0] @ vectors

        # With weak instruments AR can have several local minima. Start the search from the best of
        # the eigenvectors and some random directions.
        k = vectors.shape[1]
        starts = np.vstack([np.eye(k), np.random.default_rng(0).normal(size=(60 * k, k))])
        best = starts[self.ar(starts @ vectors.T).argmin()]
        return vectors @ optimize.minimize(objective, best, jac=True, tol=1e-8).x

    def least_k(self, span: Array, start: Array) -> Array:
        """Return the b in the span that minimises K, searching from ``start``.

        This gives the subvector K test of Londschien and Buhlmann (2024).
        """
        start = start / np.linalg.norm(start)
        orthonormal = np.linalg.qr(span)[0]
        # K does not depend on the length of b, so search only at right angles to the start.
        search_directions = orthonormal @ _orthogonal_complement((start @ orthonormal)[None])[0]

        def objective(x: Array) -> float:
            return float(self.k((start + search_directions @ x)[None])[0])

        result = optimize.minimize(
            objective, np.zeros(search_directions.shape[1]), jac="3-point", tol=1e-7
        )
        return start + search_directions @ result.x


def _orthogonal_complement(b: Array) -> Array:
    """Return, for each row of b, an orthonormal basis of the vectors orthogonal to that row."""
    return np.linalg.qr(b[..., None], mode="complete")[0][..., 1:]


class ReducedForm(Slopes):
    """The regressions of the residual and the endogenous columns on the instruments.

    A hypothesis is a vector b: the residual under it is ``[residual, endogenous] @ b``, where each
    endogenous column is scaled to the residual's size. Only the direction of b matters, so a b with
    b[0] = 0 stands for an infinite coefficient.

    Attributes
    ----------
    reference : Wishart or ScalarVariance
        The distribution of the Anderson-Rubin statistic.
    columns : ndarray
        The scaled residual and endogenous columns that b multiplies.
    center : ndarray
        The estimates of the endogenous coefficients.
    units : ndarray
        For each endogenous column, the size of the residual over the size of the column.
    """

    def __init__(
        self, fit: BoundFit, regression: Regression, theta: Array, variance: str = "unrestricted"
    ) -> None:
        problem = fit.problem
        equation = regression.equation
        self.positions = list(equation.endogenous)
        self.center = theta[self.positions]
        columns = np.column_stack([equation.residual(theta), equation.endogenous_columns])
        raw = regression.reduced_form(columns)
        sizes = np.linalg.norm(np.vstack([raw.slopes, raw.unexplained]), axis=0)
        self.units = sizes[0] / sizes[1:]
        self.homoskedastic = fit.covariance.constant_variance
        calibrated = fit.calibrated and variance == "unrestricted"
        # Hotelling's distribution needs the centred covariance of the moments under the null, so
        # the residuals must keep the part that the excluded instruments explain.
        under_null = variance == "null" or (calibrated and not self.homoskedastic)
        self.columns = columns / sizes
        slopes, _, self.residuals, stacked = regression.reduced_form(self.columns, under_null)
        self.n_excluded, k = slopes.shape
        self.reference = fit.reference(theta) if calibrated else ScalarVariance()
        if variance == "cosine":
            omega, n_cosines = _cosine_covariance(fit, stacked, self.n_excluded)
            self.reference = Wishart(n_cosines)
        elif variance == "null":
            omega = covariance_under_null(fit, stacked)
        elif under_null:
            omega = centred(fit).omega_of(stacked, equation.n_exogenous)
        else:
            fit = replace(fit, debiased=fit.debiased or self.homoskedastic)
            omega = fit.omega_of(stacked, problem.q)
            if calibrated:
                self.reference = ScalarVariance(problem.layout.df_resid(problem.q))
        super().__init__(slopes, omega.reshape(k, self.n_excluded, k, -1) / problem.n)
        try:
            whitener_of(self.cov[0, :, 0])
        except ValueError:
            raise ValueError(
                f"The covariance of the {self.n_excluded} instruments' coefficients has no "
                "inverse: there are too few clusters, cosines or rows, or the kernel is not "
                "positive definite. Use fewer instruments."
            ) from None
        if self.homoskedastic and self.n_excluded > k:
            self._compress()

    def _compress(self) -> None:
        """Reduce the instruments to k combinations, which is enough under homoskedasticity.

        The covariance is then the Kronecker product of sigma and I, so no statistic changes when
        the instruments are rotated. The QR decomposition gives a rotation after which only the
        first k instruments have nonzero slopes.
        """
        k = self.slopes.shape[1]
        sigma = self.cov[:, 0, :, 0]
        kronecker = np.einsum("ab,ij->aibj", sigma, np.eye(self.n_excluded))
        if np.abs(self.cov - kronecker).max() <= 1e-9 * np.abs(sigma).max():
            self.slopes = r_factor(self.slopes)
            self.cov = kronecker[:, :k, :, :k].copy()

    def batches(self, b: Array) -> list[Array]:
        """Split the rows of b into batches, since each row needs a few q x q matrices in memory."""
        step = max(_BATCH // self.slopes.size**2, 1)
        return np.split(b, np.arange(step, len(b), step))

    def direction(self, values: Array) -> Array:
        """Return the b for the hypothesis that the endogenous coefficients equal ``values``."""
        return np.append(1.0, (self.center - values) / self.units)

    def clr(self, b: Array, n_tested: int) -> tuple[Array, Array]:
        """Return the conditional LR statistic and its p-value.

        The coefficients that are not tested must already be concentrated out of each b. Under
        homoskedasticity the statistic is AR minus the minimum of AR (Moreira 2003; for a subvector,
        Kleibergen 2021). Otherwise it is Kleibergen's (2005), where r is :meth:`strength`:

            (AR - r + sqrt((AR + r)^2 - 4 (AR - K) r)) / 2.
        """
        ar = self.ar(b)
        n_others = len(self.positions) - n_tested
        if self.homoskedastic:
            # The stationary points of AR, in ascending order of AR. The first is LIML.
            stationary = explained_ratios(self.slopes, self.residuals)[1].T
            min_ar = self.ar(stationary[:1])[0]
            statistic = ar - min_ar
            if n_others or n_tested == 1:
                perfect_first_stage = np.linalg.norm(self.residuals @ stationary[1]) < 1e-9
                second_ar = 1e15 if perfect_first_stage else self.ar(stationary[1:2])[0]
                strength = np.maximum(second_ar + min_ar - ar, 0)
            else:
                strength = self.strength(b)
        else:
            strength = self.strength(b)
            score = self.k(b)
            if isinstance(self.reference, Wishart):
                # K and J = AR - K are independent, with small-sample F distributions. Replace each
                # by the chi-squared value that has the same p-value.
                j_df = self.n_excluded - n_others - n_tested
                j = np.maximum(ar - score, 0)
                score = _as_chi2(given(self.reference, j_df, j).pvalues(score, n_tested), n_tested)
                ar = score + (_as_chi2(self.reference.pvalues(j, j_df), j_df) if j_df else 0)
                strength = strength * self.reference.scale(self.n_excluded)
            # The statistic is the larger root of x^2 - (AR - r) x - r K. This form of the root
            # avoids subtracting nearly equal numbers.
            gap = ar - strength
            product = strength * score
            larger = (np.abs(gap) + np.sqrt(gap**2 + 4 * product)) / 2
            statistic = np.where(gap >= 0, larger, product / np.maximum(larger, 1e-300))
        statistic = np.maximum(statistic, 1e-300)
        return statistic, _clr_tail(statistic, strength, n_tested, self.n_excluded - n_others)


def _as_chi2(pvalues: Array, df: int) -> Array:
    return special.chdtri(df, np.maximum(pvalues, 1e-300))


def centred(fit: BoundFit) -> BoundFit:
    """Return the fit with a covariance that subtracts the mean, as Hotelling's test needs."""
    return replace(fit, covariance=fit.covariance.centred())


@cache
def _quadrature() -> tuple[Array, Array]:
    return special.roots_sh_legendre(128)


def _clr_tail(statistic: Array, strength: Array, n_tested: int, df: int) -> Array:
    """Return the p-value given the strength (Andrews, Moreira and Stock 2007).

    With m the statistic and r the strength, the p-value is the expectation over s of

        P(chi2(df) > m (r + m) / (m + r s)),    s ~ Beta(n_tested / 2, (df - n_tested) / 2).
    """
    if df == n_tested:
        return special.chdtrc(df, statistic)
    # Gauss-Legendre quadrature, after substituting s = sin(angle)^2 and angle = (pi / 2) node^2.
    # Squaring puts more nodes near s = 0, where the integrand changes fastest.
    nodes, weights = _quadrature()
    angles = np.pi / 2 * nodes**2
    density = np.sin(angles) ** (n_tested - 1) * np.cos(angles) ** (df - n_tested - 1)
    weights = weights * nodes * density
    m = statistic[:, None]
    r = strength[:, None]
    tails = special.chdtrc(df, m * (r + m) / (m + r * np.sin(angles) ** 2))
    return tails @ weights / weights.sum()


def covariance_under_null(fit: BoundFit, products: Problem) -> Array:
    """Return the uncentred covariance of the moments, whose mean is zero under the null."""
    return fit.covariance.probe().estimate(products, NO_PARAMETERS).matrix


def _cosine_covariance(fit: BoundFit, products: Problem, n_moments: int) -> tuple[Array, int]:
    """Return the equal-weighted cosine estimate, and its number of terms."""
    layout = products.layout
    # A test inverts the covariance of only n_moments moments, so choose the number of cosines for
    # that many, and not for all of `products`.
    count = covariance_driver(CosineCovariance()).degrees_of_freedom(layout, [""] * n_moments)
    assert count is not None
    if (
        fit.covariance.dependence != "serial"
        or layout.timeline.shape[0] > 1
        or count < n_moments + 2
    ):
        raise ValueError(
            f"variance='cosine' is for one series of more than {n_moments + 2} periods, fitted "
            "with HACCovariance. Otherwise, use variance='null'."
        )
    cosines = covariance_driver(CosineCovariance(int(count), center=False))
    return cosines.estimate(products, NO_PARAMETERS).matrix, int(count)
