"""Inference for shift-share instruments (Adão, Kolesár and Morales 2019)."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special
from scipy.linalg import lapack
from sklearn.base import BaseEstimator

from skgmm._data.options import check_level, positions_of
from skgmm._data.sample import Sample
from skgmm._data.table import Table
from skgmm._engine.record import Record
from skgmm._numerics.layout import effective_clusters
from skgmm._numerics.limits import check_square
from skgmm._numerics.linalg import Array, partial_whitener, unit_diagonal
from skgmm._problem.regression import Regression
from skgmm._storage import stored
from skgmm._typing import Keys, TableLike
from skgmm.exceptions import DataWarning, ModelWarning, SizeWarning

from ._restore import restore, used_rows, warn_unless_two_stage
from ._sets import ConfidenceSet
from ._tests import unrestricted_regression

_FEW_SECTORS = 20  # warn if the effective number of sectors is below this


@stored("ShiftShareResult")
@dataclass(frozen=True, repr=False)
class ShiftShareResult:
    """The result of :func:`shift_share`.

    Attributes
    ----------
    estimate, std_error : float
        The coefficient, and its standard error when the sector shocks are random ("AKM").
    interval : tuple of float
        The estimate plus or minus a normal critical value times the standard error.
    confidence_set : ConfidenceSet
        The values that a test with the null imposed does not reject ("AKM0"). Report this one: it
        stays valid with few sectors and a weak instrument, and can then be unbounded.
    pvalue : float
        The p-value of the AKM0 test that the coefficient equals ``value``.

    Examples
    --------
    >>> import numpy as np
    >>> from skgmm import IVRegressor
    >>> from skgmm.inference import shift_share
    >>> random = np.random.default_rng(0)
    >>> shares = random.dirichlet(np.full(50, 0.05), size=400)
    >>> x, error = (shares @ random.normal(size=(50, 2))).T
    >>> ols = IVRegressor().fit(x[:, None], x + error)
    >>> shift_share(ols, x[:, None], x + error, shares=shares, parameter="x0").pvalue < 0.05
    True
    """

    estimate: float
    std_error: float
    interval: tuple[float, float]
    confidence_set: ConfidenceSet
    pvalue: float

    def __repr__(self) -> str:
        low, high = self.interval
        return (
            f"Shift-share estimate {self.estimate:.6g}, standard error {self.std_error:.6g}, "
            f"interval [{low:.6g}, {high:.6g}]\n{self.confidence_set!r}, p = {self.pvalue:.4g}"
        )


def shift_share(
    estimator: BaseEstimator,
    X: TableLike,
    y: TableLike | None = None,
    *,
    shares: Any,
    sector_clusters: Any = None,
    parameter: Keys = None,
    value: float = 0.0,
    level: float = 0.95,
    **fit_params: TableLike,
) -> ShiftShareResult:
    """Infer a coefficient whose instrument is a share-weighted sum of the shocks to sectors.

    Regions with similar shares have correlated errors, however far apart they lie, and clusters
    of regions miss that. The standard errors of Adão, Kolesár and Morales (2019) treat the shocks
    as the source of randomness. The shocks must be independent given the controls, which should
    include the sum of the shares if that varies.

    Parameters
    ----------
    estimator : fitted estimator, Pipeline or search
        One linear equation with one endogenous column and one instrument, which is the
        shift-share column. Or else OLS, with the shift-share column as ``parameter``.
    X : array-like or data frame
        The data that the estimator was fitted to.
    y : array-like, optional
        The outcome, if ``fit`` had one.
    shares : array, data frame or sparse matrix of shape (n, sectors)
        The share of each sector in each row of X. In a panel, each sector in each period is a
        column, since each has a shock of its own.
    sector_clusters : array-like of shape (sectors,), optional
        Labels of the groups of sectors whose shocks may be correlated. A Series is matched to the
        columns of a frame of shares by its index.
    parameter : str or int, optional
        For OLS: the shift-share regressor.
    value : float, default=0.0
        The coefficient under the null.
    level : float, default=0.95
        The confidence level.
    **fit_params
        The ``Z``, ``sample_weight`` and ``clusters`` of ``fit``.

    Returns
    -------
    ShiftShareResult

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from skgmm import IVRegressor
    >>> from skgmm.inference import shift_share
    >>> random = np.random.default_rng(0)
    >>> shares = random.dirichlet(np.full(100, 0.05), size=1000)
    >>> z, error = (shares @ random.normal(size=(100, 2))).T
    >>> regions = pd.DataFrame({"z": z, "x": z + 0.3 * error, "y": z + 1.3 * error})
    >>> iv = IVRegressor(formula="y ~ [x ~ z]").fit(regions)
    >>> found = shift_share(iv, regions, shares=shares)
    >>> bool(found.std_error > 1.3 * iv.std_errors_["x"]), 1.0 in found.confidence_set
    (True, True)
    """
    record, fit = restore(estimator, X, y, fit_params)
    regression = unrestricted_regression(fit)
    if regression is None:
        raise ValueError("shift_share is for one linear equation, without constraints.")
    j, (z, x, outcome) = _partialled(record, regression, parameter)
    table = Table(X, "X", sparse_ok=True)
    share_matrix = _read_shares(shares, table, used_rows(fit))
    root_weights = np.sqrt(fit.problem.layout.weighted_shares)
    share_matrix = sparse.diags_array(root_weights) @ share_matrix
    estimate = float(z @ outcome / (z @ x))
    warn_unless_two_stage(record, np.eye(len(record.names))[j], "shift_share")

    # estimate - beta = (sum over sectors s of shock_s shares_s'u) / z'x. The terms of that sum,
    # added up within each cluster of sectors, are the scores.
    regress_on_shares = _factorize(share_matrix)
    shocks = regress_on_shares(z)
    if np.linalg.norm(share_matrix @ shocks) < 1e-4 * np.linalg.norm(z):
        raise ValueError(
            "The fixed effects or the controls absorb the shares, so no shocks can be recovered. "
            "In a panel, give shares a column for each sector in each period, with zeros in the "
            "rows of the other periods."
        )
    _warn_unless_shift_share(share_matrix, regress_on_shares, regression, j)
    _warn_of_uncontrolled_sum(share_matrix.sum(axis=1), z, regression, j)
    groups = _read_groups(sector_clusters, shares, len(shocks))
    residual = outcome - estimate * x
    u_scores = np.bincount(groups, shocks * (residual @ share_matrix))
    x_scores = np.bincount(groups, shocks * (x @ share_matrix))
    _warn_of_few_sectors(np.bincount(groups, (share_matrix * share_matrix).sum(axis=0)))
    std_error = float(np.linalg.norm(u_scores) / abs(z @ x))
    critical = special.ndtri((1 + check_level(level)) / 2)
    # Under the null beta = b, the residual is u + d x with d = estimate - b. The test accepts b if
    #     (d z'x)^2 <= critical^2 |u_scores + d x_scores|^2,
    # which is a quadratic inequality in d.
    quadratic = [
        (z @ x / critical) ** 2 - x_scores @ x_scores,
        -2 * u_scores @ x_scores,
        -u_scores @ u_scores,
    ]
    intervals = _where_negative(quadratic, estimate)
    gap = estimate - value
    statistic = abs(gap * (z @ x)) / np.linalg.norm(u_scores + gap * x_scores)
    return ShiftShareResult(
        estimate,
        std_error,
        (float(estimate - critical * std_error), float(estimate + critical * std_error)),
        ConfidenceSet(record.names[j], "null-imposed", level, intervals),
        float(2 * special.ndtr(-statistic)),
    )


def _partialled(record: Record, regression: Regression, parameter: Keys) -> tuple[int, Array]:
    """Return the coefficient's position, and z, x and y with the controls partialled out."""
    equation = regression.equation
    chosen = positions_of(parameter, record.names, "parameter") or list(equation.endogenous)
    n_excluded = len(equation.basis) - equation.n_exogenous
    is_ols = not equation.endogenous and not n_excluded
    is_just_identified = n_excluded == 1 and list(equation.endogenous) == chosen
    if len(chosen) != 1 or not (is_ols or is_just_identified):
        raise ValueError(
            "shift_share needs one endogenous column with one instrument, or else OLS with the "
            "shift-share regressor named as parameter=."
        )
    (j,) = chosen
    x = equation.regressors[:, j]
    z = x if is_ols else equation.instruments[:, -1]
    columns = regression.rows(np.column_stack([z, x, equation.outcome]))
    controls = np.linalg.qr(regression.rows(np.delete(equation.regressors, j, axis=1)))[0]
    return j, (columns - controls @ (controls.T @ columns)).T


def _read_shares(shares: Any, X: Table, rows: Array) -> sparse.csr_array:
    """Return the shares of the rows that the fit used."""
    if not sparse.issparse(shares):
        if len(getattr(shares, "shape", np.shape(shares))) != 2:
            raise ValueError("shares takes a matrix. For columns of X, pass shares=X[names].")
        table = Sample.read(X, {"shares": shares}).tables["shares"]
        shares = table.matrix(table.names)
    matrix = sparse.csr_array(shares, dtype=float)
    if matrix.shape[0] != len(X):
        raise ValueError(
            f"shares needs a row for each of the {len(X):,} rows of X; got shape {matrix.shape}."
        )
    matrix = matrix[rows]
    if not np.isfinite(matrix.data).all():
        raise ValueError("shares has missing values. Where a region lacks a sector, put 0.")
    check_square(matrix.shape[1], "The number of sectors", "Merge small ones.")
    return matrix


def _read_groups(labels: Any, shares: Any, n_sectors: int) -> Array:
    """Return the cluster of each sector, as an integer code."""
    if labels is None:
        return np.arange(n_sectors)
    labels = pd.Series(labels) if isinstance(labels, Mapping) else labels
    if isinstance(labels, pd.Series) and (table := Table(shares, "shares", sparse_ok=True)).named:
        if set(labels.index) == set(table.column_keys) and labels.index.is_unique:
            labels = labels.loc[table.column_keys]
        elif not labels.index.equals(pd.RangeIndex(len(labels))):
            raise ValueError(
                "The index of sector_clusters does not name the columns of shares. Align them, or "
                "pass sector_clusters.to_numpy() if the order is right."
            )
    groups = pd.factorize(np.asarray(labels).ravel())[0]
    if len(groups) != n_sectors or groups.min() < 0:
        raise ValueError(f"sector_clusters needs a label for each of the {n_sectors} sectors.")
    return groups


def _factorize(shares: sparse.csr_array) -> Callable[[Array], Array]:
    """Return the function that regresses columns on the shares. For z, that recovers the shocks."""
    gram = (shares.T @ shares).toarray()
    present = np.flatnonzero(np.diag(gram))
    if len(present) >= shares.shape[0]:
        raise ValueError(
            f"The {len(present):,} shocks cannot be recovered from {shares.shape[0]:,} rows. Merge "
            "sectors."
        )
    gram = gram if len(present) == len(gram) else gram[np.ix_(present, present)]
    correlation, scale = unit_diagonal(gram)
    factor, failed = lapack.dpotrf(correlation.T, overwrite_a=True)
    whitener = None
    # The squared diagonal of the factor is the share of each sector that earlier ones leave.
    if failed or np.diag(factor).min() ** 2 < 1e-8:
        whitener = partial_whitener(gram)
        if n_collinear := len(present) - len(whitener):
            warnings.warn(
                f"The shares of {n_collinear} sector(s) are combinations of the others', so their "
                "shocks cannot be told apart, and the errors depend on how they are split. Merge "
                "those sectors.",
                DataWarning,
                stacklevel=3,
            )

    def regress(columns: Array) -> Array:
        products = (shares.T @ columns)[present]
        coefficients = np.zeros((shares.shape[1], *columns.shape[1:]))
        if whitener is None:
            coefficients[present] = (lapack.dpotrs(factor, (products.T / scale).T)[0].T / scale).T
        else:
            coefficients[present] = whitener.T @ (whitener @ products)
        return coefficients

    return regress


def _warn_of_uncontrolled_sum(sums: Array, z: Array, regression: Regression, j: int) -> None:
    """Warn if the instrument picks up the sum of the shares, as it does if no control holds that.

    With shocks of mean m, the instrument contains m times that sum, which is not random (Borusyak,
    Hull and Jaravel 2022).
    """
    controls = regression.rows(np.delete(regression.equation.regressors, j, axis=1))
    basis = np.linalg.qr(controls)[0]
    left = regression.swept(sums[:, None])[:, 0]
    left = left - basis @ (basis.T @ left)
    if np.linalg.norm(left) < 0.01 * np.linalg.norm(sums):  # as from shares that were rounded
        return
    correlation = abs(left @ z) / np.linalg.norm(left) / np.linalg.norm(z)
    if correlation > 2 / np.sqrt(len(z)):
        warnings.warn(
            f"The sum of the shares varies, is no control, and has a correlation of "
            f"{correlation:.2f} with the instrument. That biases the estimate if the sum is "
            "related to the outcome. Add it to the controls; in a panel, add it for each period.",
            ModelWarning,
            stacklevel=3,
        )


def _warn_unless_shift_share(
    shares: sparse.csr_array,
    regress_on_shares: Callable[[Array], Array],
    regression: Regression,
    j: int,
) -> None:
    """Warn if the instrument is no weighted sum of the shares, as with misaligned rows."""
    equation = regression.equation
    instrument = equation.instruments[:, -1] if equation.endogenous else equation.regressors[:, j]
    constant = np.eye(len(instrument))[0]
    controls = np.delete(equation.regressors, j, axis=1)
    columns = regression.raw_rows(np.column_stack([constant, controls, instrument]))
    on_shares = regress_on_shares(columns)

    def last_residual(part: Array) -> Array:
        """Return the residual of the last column in a regression on the other columns."""
        return (
            part[:, -1] - part[:, :-1] @ np.linalg.lstsq(part[:, :-1], part[:, -1], rcond=None)[0]
        )

    # The instrument's residual on the controls, before and after adding the shares to them.
    before = last_residual(columns)
    after = last_residual(columns - shares @ on_shares)
    if (unexplained := after @ after / (before @ before)) > 0.1:
        warnings.warn(
            f"The shares leave {unexplained:.0%} of the instrument unexplained, so it is no sum of "
            "shares times shocks, and these errors are wrong. Check that the rows of shares are in "
            "the order of X, that no sector is missing, and that a panel has a column for each "
            "sector in each period. A flexible partial_out does that too, and then calls for "
            "linear controls.",
            DataWarning,
            stacklevel=3,
        )


def _warn_of_few_sectors(sizes: Array) -> None:
    if (count := effective_clusters(sizes)) < _FEW_SECTORS:
        warnings.warn(
            f"The sectors count as only {count:.1f} even and independent ones, so the standard "
            "error is too small. Report confidence_set, which imposes the null.",
            SizeWarning,
            stacklevel=3,
        )


def _where_negative(quadratic: list[Any], estimate: float) -> list[tuple[float, float]]:
    """Return the values b at which a quadratic in estimate - b is at most zero."""
    roots = np.roots(quadratic)
    if len(roots) < 2 or np.iscomplex(roots).any():
        return [(-np.inf, np.inf)]
    low, high = np.sort(estimate - roots.real).tolist()
    return [(low, high)] if quadratic[0] > 0 else [(-np.inf, low), (high, np.inf)]
