"""The held-out error, projected on instruments that are trusted."""

from __future__ import annotations

import math
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import ClassVar

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from skgmm._data.containers import disposable
from skgmm._data.options import check_choice, check_flag
from skgmm._data.sample import Sample, refs
from skgmm._data.table import Table
from skgmm._numerics.layout import Layout
from skgmm._numerics.limits import check_allocation
from skgmm._numerics.linalg import Array, orthonormal_span
from skgmm._storage import stored
from skgmm._typing import Columns, TableLike
from skgmm.base._overrides import defining_class
from skgmm.estimators._base import MomentEstimator
from skgmm.estimators._unwrap import record_of, transformed, unwrap
from skgmm.moments._column_roles import ONE
from skgmm.moments._linear.design import Design, shifts_of
from skgmm.moments._linear.plan import Planner, orthonormal

from ._scorer import Scorer

_PREDICTION = "the prediction"
_MAX_DEGREE = 8


@stored("ProjectedErrorScorer")
@dataclass(frozen=True)
class ProjectedErrorScorer(Scorer):
    """Minus the mean squared held-out residual, projected on trusted instruments.

    With residuals u and the projection P, it is minus the sum of ``u[i] * P[i, j] * u[j]`` over
    i != j, divided by n. The terms i = j would add a multiple of the plain squared error, which
    favours OLS. It compares any regressors, whatever moments they were fitted with.

    Parameters
    ----------
    instruments : columns of X
        The trusted instruments and the exogenous controls. A constant is added, and text or
        categories become dummies.
    missing : {"raise", "drop"}, default="raise"
        Whether incomplete rows are an error or are left out.
    expand : bool, default=False
        Also project on smooth functions of these columns and on their interactions. Use this to
        compare equations, such as a line with a curve. The functions are the polynomials in the
        columns' ranks, up to the degree (from 2 to 8) at which there are about sqrt(n) of them.

    Examples
    --------
    >>> from sklearn.model_selection import GridSearchCV
    >>> from skgmm import IVRegressor
    >>> from skgmm.datasets import make_linear_iv
    >>> from skgmm.model_selection import ProjectedErrorScorer
    >>> X, y = make_linear_iv(5000, invalid=[0, 0, 0.5], random_state=0)
    >>> grid = {"instruments": [["z1"], ["z2"], ["z1", "z2"]]}
    >>> iv = IVRegressor(endogenous="x", exogenous=[])
    >>> GridSearchCV(iv, grid, scoring=ProjectedErrorScorer(["z0"])).fit(X, y).best_params_
    {'instruments': ['z1']}

    Here the effect of x is not linear:

    >>> X, y = make_linear_iv(5000, random_state=0)
    >>> y = y + 0.5 * X["x"] ** 2
    >>> grid = {"formula": ["[x ~ z0]", "[x + I(x**2) ~ z0 + I(z0**2)]"]}
    >>> scorer = ProjectedErrorScorer(["z0"], expand=True)
    >>> GridSearchCV(IVRegressor(), grid, scoring=scorer).fit(X, y).best_index_.item()
    1
    """

    instruments: Columns
    missing: str = "raise"
    expand: bool = False
    _compares_equations: ClassVar = True

    def __call__(
        self,
        estimator: BaseEstimator,
        X: TableLike,
        y: TableLike | None = None,
        sample_weight: TableLike | None = None,
    ) -> float:
        if y is None:
            raise ValueError(
                "ProjectedErrorScorer needs y, to form the residuals. If a formula names the "
                "outcome, also pass the values of its left side as y."
            )
        if not hasattr(estimator, "predict"):
            raise ValueError(
                "ProjectedErrorScorer forms the residuals from predict, which this estimator "
                "lacks. With a moment function, pass predict_function."
            )
        table = Table(X, "X", sparse_ok=True)
        others = {
            "y": y,
            _PREDICTION: _predict_held_out(estimator, X),
            "sample_weight": sample_weight,
        }
        missing = check_choice("missing", self.missing, ["raise", "drop"])
        frequency = False
        with suppress(TypeError):  # another library's regressor has no kinds of weights
            frequency = record_of(estimator).options.frequency
        sample = Sample.read(table, others, missing, frequency)
        columns = refs("X", table.select(self.instruments, "instruments"))
        if not columns:
            raise ValueError("ProjectedErrorScorer needs at least one trusted instrument.")
        factors = [ref for ref in columns if _is_factor(sample.series(ref))]
        columns = [ref for ref in columns if ref not in factors]
        numeric = columns + sample.columns("y") + sample.columns(_PREDICTION)
        sample = sample.complete(numeric, factors)
        layout = sample.layout()
        values = [sample.numbers(ref) for ref in columns]
        for factor in factors:
            codes = sample.codes(factor)
            check_allocation(3.0 * codes.max() * len(codes), "The dummies", "Merge some levels.")
            values += [1.0 * (codes == level) for level in range(1, codes.max() + 1)]
            columns += refs("X", [f"{factor.name}[{k}]" for k in range(1, codes.max() + 1)])
        design = Design(values, shifts_of(values), layout.multipliers)
        planner = Planner(design, columns, design.rounding(), [])
        positions = planner.positions([ONE, *planner.kept([ONE], columns, "")])
        # With B the orthonormal instruments, u'Pu = |B'u|^2 and P_ii = |B_i|^2. The result is
        #     sum(P_ii u_i^2) - u'Pu.
        root_shares = np.sqrt(layout.weighted_shares)
        basis = orthonormal(design, positions)[0].T @ design.dense * root_shares
        if check_flag("expand", self.expand):
            polynomials = _rank_polynomials(values, layout) * root_shares[:, None]
            basis = orthonormal_span(np.hstack([basis.T, polynomials])).T
        residuals = _residuals(estimator, sample) * root_shares[:, None]
        leverages = np.sum(basis**2, axis=0) / (1 if layout.counts is None else layout.counts)
        diagonal = leverages @ np.sum(residuals**2, axis=1)
        return float(diagonal - np.sum((basis @ residuals) ** 2))


def _is_factor(column: pd.Series) -> bool:
    return pd.api.types.infer_dtype(column) in ("string", "categorical")


def _predict_held_out(estimator: BaseEstimator, X: TableLike) -> Array:
    """Return the prediction. As in the score, a spline is flat beyond its training rows.

    ``predict`` refuses such rows, and nearly every fold has some.
    """
    try:
        final, steps = unwrap(estimator, warn=False)
    except TypeError:  # another library's regressor
        return estimator.predict(disposable(X))
    record = record_of(final)
    kind: type = type(final)
    is_ours = defining_class(kind, "predict") is MomentEstimator
    if is_ours and record.model.own_predict is None:
        sample = replace(record.read(transformed(steps, X), {}), held_out=True)
        prediction = record.model.predict(record.theta, sample)
        if not sample.warnings:  # else rows were left out, which ``predict`` refuses by name
            return prediction
    return estimator.predict(disposable(X))


def _rank_polynomials(columns: list[Array], layout: Layout) -> Array:
    """Return the products of Legendre's polynomials in the columns' ranks, up to a total degree.

    Ranks are bounded, so a few outlying rows cannot dominate a polynomial of high degree.
    """
    k = len(columns)
    degrees = range(2, _MAX_DEGREE + 1)
    degree = max((d for d in degrees if math.comb(k + d, d) <= np.sqrt(layout.n)), default=2)
    if (count := math.comb(k + degree, degree)) > layout.n / 2:
        raise ValueError(
            f"expand=True makes {count:,} functions of the {k} columns, which are too many for "
            f"{layout.n:,.0f} held-out rows. Leave out the controls that enter every candidate "
            "in the same way, or use fewer folds."
        )
    check_allocation(3.0 * count * layout.n_rows, "The expanded instruments", "List fewer columns.")
    polynomials = []
    for column in columns:
        codes = np.unique(column, return_inverse=True)[1]
        shares = np.bincount(codes, layout.weighted_shares)
        midranks = (np.cumsum(shares) - shares / 2) / shares.sum()
        polynomials.append(np.polynomial.legendre.legvander(2 * midranks[codes] - 1, degree))
    products = []
    for total in range(1, degree + 1):
        for factors in combinations_with_replacement(range(k), total):
            powers = Counter(factors)
            products.append(np.prod([polynomials[j][:, d] for j, d in powers.items()], axis=0))
    return np.column_stack(products)


def _residuals(estimator: BaseEstimator, sample: Sample) -> Array:
    y = sample.tables["y"]
    prediction = sample.tables[_PREDICTION]
    predicted = prediction.matrix(prediction.names)
    if predicted.shape[1] > 1:
        with suppress(TypeError):  # another library's regressor does not name its outcomes
            predicted = predicted[:, record_of(estimator).predicted_columns(y)]
    return y.matrix(y.names) - predicted
