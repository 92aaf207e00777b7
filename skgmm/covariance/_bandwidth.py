"""Data-driven bandwidths. Series are entities x periods x columns, with zeros in the gaps."""

from __future__ import annotations

import numpy as np
from scipy import linalg, optimize

from skgmm._numerics.linalg import Array

from ._kernels import KERNELS, Kernel

# The field of a kernel that each rule needs.
RULES = {
    "andrews": "constant",
    "andrews_arma": "constant",
    "newey_west": "pilot_rate",
    "ivreg2": "pilot_rate",
    "rule_of_thumb": "thumb",
    "testing": "weight",
}


def check_rule(rule: str, kernel: Kernel) -> None:
    if getattr(kernel, RULES[rule]) is None:
        supported = [
            name for name, other in KERNELS.items() if getattr(other, RULES[rule]) is not None
        ]
        raise ValueError(
            f"bandwidth={rule!r} is defined for the kernels {supported}, not for the {kernel.name} "
            "kernel. Pass a number as the bandwidth, or change the kernel."
        )


def choose(
    rule: str,
    kernel: Kernel,
    series: Array,
    observed: Array,
    weights: Array,
    n: int,
    whitened: bool,
) -> float:
    """Return the bandwidth that a rule gives.

    ``weights`` has one entry for each moment. ``n`` counts the periods before any were lost to
    prewhitening, and ``whitened`` says whether the series was prewhitened.
    """
    if rule == "testing":
        return _for_testing(kernel, n, series.shape[-1])
    if rule == "rule_of_thumb":
        assert kernel.thumb is not None
        return float(int(4 * (n / 100) ** kernel.thumb[0]) + kernel.thumb[1])
    assert kernel.constant is not None
    if rule == "ivreg2":
        return _as_in_ivreg2(kernel, series @ weights)
    if rule == "newey_west":
        assert kernel.pilot_rate is not None
        lags = int((3 if whitened else 4) * (n / 100) ** kernel.pilot_rate)
        alpha = _newey_west(series @ weights, lags, kernel.order)
    else:
        n = int(observed.sum())
        used = np.flatnonzero(weights)
        fit_model = _ar1 if rule == "andrews" else _arma11
        ar, ma, variance = np.array([fit_model(series[..., k], observed) for k in used]).T
        # alpha is a weighted mean of the squared relative curvatures of the columns' spectra at
        # frequency zero. Each column counts by its weight times its squared long-run variance.
        # Columns that the model fits exactly, as it does a trend, have no variances to compare.
        relative_variance = variance / variance.max() if variance.any() else 1.0
        importance = weights[used] * (relative_variance * (1 + ma) ** 2 / (1 - ar) ** 2) ** 2
        curvature = 2 * (1 + ar * ma) * (ar + ma) / (1 + ma) ** 2 / (1 - ar)
        curvature /= 1 + ar if kernel.order == 1 else 1 - ar
        alpha = importance @ curvature**2 / importance.sum()
    # b = c (alpha n)^(1 / (2r + 1)) for a kernel of order r: Andrews (1991), equation 6.2.
    return float(kernel.constant * (alpha * n) ** (1 / (2 * kernel.order + 1)))


def _for_testing(kernel: Kernel, n: int, n_moments: int) -> float:
    """Return the bandwidth that balances the size of a 5% test against its power.

    Lazarus, Lewis, Stock and Watson (2018) find 1.3 sqrt(n) for Bartlett's kernel, and for smoother
    ones the bandwidth that leaves 0.4 n^(2/3) degrees of freedom. A bandwidth b leaves about
    n / (b * integral of the squared kernel) of them, and a test needs more than it has moments.
    """
    weights = kernel.lag_weights(100.0, 5000)
    integral = (2 * weights @ weights - 1) / 100
    best = 1.3 * np.sqrt(n) if kernel.order == 1 else n / (integral * 0.4 * n ** (2 / 3))
    return float(min(best, n / (integral * (n_moments + 4))))


def _as_in_ivreg2(kernel: Kernel, series: Array) -> float:
    """Return the bandwidth of ivreg2's ``bw(auto)``: Newey and West's optimal lag, plus 1.

    The pilot lag is five times as long as Newey and West's, and is also the cap on the optimal lag.
    """
    assert kernel.pilot_rate is not None
    assert kernel.constant is not None
    n_periods = series.shape[1]
    pilot = int(20 * (n_periods / 100) ** kernel.pilot_rate)
    alpha = _newey_west(series, pilot, kernel.order)
    lag = kernel.constant * (alpha * n_periods) ** (1 / (2 * kernel.order + 1))
    if kernel.reach == 1:  # only the quadratic spectral kernel keeps a fractional lag
        lag = np.floor(lag)
    return float(min(lag, pilot) + 1)


def _newey_west(series: Array, lags: int, order: int) -> float:
    """Return Newey and West's (1994) estimate of alpha, from autocovariances up to ``lags``."""
    n_periods = series.shape[1]
    j = np.arange(min(lags, n_periods - 1) + 1)
    products = np.array([np.vdot(series[:, lag:], series[:, : n_periods - lag]) for lag in j])
    if not products[0]:
        return 0.0
    # alpha = (sum |j|^r gamma_j / sum gamma_j)^2, over positive and negative lags.
    return float((2 * j**order @ products / (2 * products.sum() - products[0])) ** 2)


def _ar1(series: Array, observed: Array) -> tuple[float, float, float]:
    """Fit an AR(1) with an intercept. Return (ar, ma, residual variance), with ma = 0."""
    pairs = observed[:, 1:] & observed[:, :-1]
    if pairs.sum() < 3:
        raise ValueError(
            "An automatic bandwidth takes at least three pairs of adjacent periods. Check the "
            "time column, or pass a number as the bandwidth."
        )
    now, before = (part[pairs] for part in (series[:, 1:], series[:, :-1]))
    now = now - now.mean()
    before = before - before.mean()
    slope = before @ now / (before @ before or 1.0)
    return slope, 0.0, max(now @ now - slope * (before @ now), 0.0) / len(now)


def _arma11(series: Array, observed: Array) -> tuple[float, float, float]:
    """Fit a zero-mean ARMA(1, 1) by exact maximum likelihood. Return (ar, ma, residual variance).

    The stretches between gaps are treated as independent.
    """
    has_previous = (observed & np.pad(observed[:, :-1], ((0, 0), (1, 0))))[observed]
    values = series[observed]
    start = _ar1(series, observed)
    if not start[2]:
        return start
    previous = np.roll(values, 1) * has_previous

    def deviance_and_variance(point: Array) -> tuple[float, float]:
        # Once the AR part is filtered out, the covariance matrix is tridiagonal.
        ar, ma = point
        diagonal = np.where(has_previous, 1 + ma**2, (1 + 2 * ar * ma + ma**2) / (1 - ar**2))
        factor = linalg.cholesky_banded([ma * has_previous, diagonal])
        filtered = values - ar * previous
        variance = filtered @ linalg.cho_solve_banded((factor, False), filtered) / len(values)
        return np.log(variance / start[2]) + 2 * np.log(factor[1]).mean(), variance

    best = optimize.minimize(
        lambda point: deviance_and_variance(point)[0],
        [np.clip(start[0], -0.9, 0.9), 0.0],
        bounds=[(-0.99, 0.99)] * 2,
        tol=1e-12,
    ).x
    return best[0], best[1], deviance_and_variance(best)[1]
