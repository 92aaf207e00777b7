"""The statistics of wild bootstrap samples, from each cluster's cross-products alone.

Z is orthonormal, and holds all the instruments. A sample multiplies each cluster's residuals by
a random v_g, so every sum over its rows is a fixed sum times v_g.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from skgmm._methods.kclass import kclass
from skgmm._numerics.layout import Grouping
from skgmm._numerics.limits import check_allocation
from skgmm._numerics.linalg import Array, explained_ratios, r_factor
from skgmm._problem.hat import Hat
from skgmm._problem.regression import Regression

_BATCH = 2**21  # numbers in the largest array of a batch of samples


class WildWeights(NamedTuple):
    """The weights are ``values[draws]``, by sample and cluster. A draw takes one byte."""

    values: Array
    draws: Array


class WildSamples:
    """Samples that obey a null on one coefficient (Davidson and MacKinnon's WRE, 2010).

    Parameters
    ----------
    position : int
        That of the tested coefficient among the parameters.
    jackknife : bool
        Draw from the residuals of each cluster under controls that were fitted without it.
    """

    def __init__(
        self,
        regression: Regression,
        clusters: Grouping,
        position: int,
        multipliers: WildWeights,
        jackknife: bool,
    ) -> None:
        equation = regression.equation
        self.multipliers = multipliers
        self.excluded = slice(equation.n_exogenous, len(equation.basis))
        # Controls are in coordinates of Z, where offsets and collinearity cannot cost digits.
        # A tested control keeps its own column, so the others span what is orthogonal to it.
        exogenous = [j for j in range(equation.regressors.shape[1]) if j not in equation.endogenous]
        user = equation.basis[: equation.n_exogenous, : equation.n_exogenous]
        others = user[:, [k for k, j in enumerate(exogenous) if j != position]]
        controls = equation.instruments[:, : equation.n_exogenous] @ np.linalg.qr(others)[0]
        free = [position, *(j for j in equation.endogenous if j != position)]
        # Effects that cut across the clusters must be fitted to each sample, as controls are.
        effects = regression.absorbed(clusters).dense()
        z = np.hstack([regression.rows(equation.instruments), effects])
        w = np.hstack([regression.rows(controls), effects])
        data = regression.rows(np.column_stack([equation.outcome, equation.regressors[:, free]]))
        data -= w @ (w.T @ data)
        self.sizes = np.linalg.norm(data, axis=0)
        data /= self.sizes
        check_allocation(
            2.0 * len(clusters) * z.shape[1] ** 2,
            "The cross-products of each cluster",
            "Use fewer columns, or larger clusters.",
        )
        self.zz = clusters.cross_products(z, z)
        self.zd = clusters.cross_products(z, data)
        self.drawn = self.zd
        if jackknife:
            self.drawn = clusters.cross_products(z, Hat(w).inflate(data, 1, clusters)[0])
        self.zw = z.T @ w
        self.explained = z.T @ data
        self.unexplained = r_factor(data - z @ self.explained)

    def _batches(self, residual: Array, width: int) -> Iterator[tuple[Array, Array]]:
        """Yield weights with each cluster's Z'u that they multiply: first for the data alone."""
        values, draws = self.multipliers
        yield np.ones((1, len(self.zd))), self.zd @ residual
        step = max(_BATCH // width, 1)
        for start in range(0, len(draws), step):
            yield values[draws[start : start + step]], self.drawn @ residual

    def _under_null(self, value: float) -> Array:
        """Return the residual under the null, as coefficients on y and the free regressors.

        Other endogenous coefficients are estimated by LIML.
        """
        k = len(self.sizes)
        residual = np.zeros(k)
        residual[:2] = 1, -value * self.sizes[1] / self.sizes[0]
        if k == 2:
            return residual
        span = np.column_stack([residual, np.eye(k)[:, 2:]])
        kappa = 1 + explained_ratios(self.explained @ span, self.unexplained @ span)[0][0]
        stacked = np.vstack([self.explained, self.unexplained]) @ span
        instruments = np.eye(len(stacked), len(self.explained))
        residual[2:] = -kclass(stacked[:, 1:], stacked[:, 0], instruments, kappa)[0]
        return residual

    def t(self, value: float) -> Array:
        """Return the t statistic of 2SLS, with no small-sample factor: the data's first."""
        residual = self._under_null(value)
        # Given the residual u, the efficient first stage is Z'x less its regression on Z'u.
        leftover = self.unexplained @ residual
        leaning = leftover @ self.unexplained[:, 1:] / (leftover @ leftover)
        first_stage = self.explained[:, 1:] - np.outer(self.explained @ residual, leaning)
        zv = self.zd[:, :, 1:] - self.zz @ first_stage
        n_clusters, q, k = zv.shape
        found = []
        for v, zu in self._batches(residual, max(n_clusters * k, q * q)):
            moments = v @ zu
            zx = first_stage + np.tensordot(v, zv, 1)
            on_controls = self.zw.T @ zx
            fitted = zx - self.zw @ on_controls
            # Row j of `weights` takes Z'u to the error of coefficient j.
            weights = np.linalg.solve(fitted.transpose(0, 2, 1) @ fitted, fitted.transpose(0, 2, 1))
            errors = np.einsum("bkq,bq->bk", weights, moments)
            own = weights[:, 0]
            # The new residual is v (u - V errors) - Z shift, and a cluster's score is own'Z_g' it.
            controls = moments @ self.zw - np.einsum("bwk,bk->bw", on_controls, errors)
            shift = errors @ first_stage.T + controls @ self.zw.T
            scores = own @ zu.T - _paired(own, errors, zv)
            scores = v * scores - _paired(own, shift, self.zz)
            found.append(errors[:, 0] / np.linalg.norm(scores, axis=1))
        return np.concatenate(found)

    def anderson_rubin(self, value: float) -> Array:
        """Return the Wald statistic of the excluded instruments in a regression of the residual."""
        tested = self.zz[:, self.excluded]
        found = []
        for v, zu in self._batches(self._under_null(value), tested[..., 0].size):
            slopes = v @ zu
            scores = v[:, :, None] * zu[:, self.excluded] - np.tensordot(slopes, tested, (1, 2))
            own = slopes[:, self.excluded]
            tilt = (
                np.linalg.pinv(scores.transpose(0, 2, 1) @ scores, hermitian=True) @ own[..., None]
            )
            found.append(np.sum(own * tilt[..., 0], axis=1))
        return np.concatenate(found)


def _paired(left: Array, right: Array, matrices: Array) -> Array:
    """Return left_b' matrices_g right_b for each sample b and cluster g."""
    outer = left[:, :, None] * right[:, None, :]
    return outer.reshape(len(left), -1) @ matrices.reshape(len(matrices), -1).T
