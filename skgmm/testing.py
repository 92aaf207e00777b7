"""Checks that a moment model or a covariance works with everything else in the library."""

from __future__ import annotations

import pickle
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from sklearn.base import BaseEstimator, clone

from skgmm._data.table import Table
from skgmm._engine.bound_fit import BoundFit
from skgmm._numerics.linalg import Array
from skgmm._problem.problem import NO_PARAMETERS, FixedRows
from skgmm._typing import Keys, ParameterValues, TableLike
from skgmm.base import MomentCovariance, MomentModel, RowInfo
from skgmm.base._driver import CovarianceDriver
from skgmm.estimators import GELEstimator, GMMEstimator
from skgmm.estimators._unwrap import record_of
from skgmm.exceptions import SizeWarning
from skgmm.inference import bootstrap
from skgmm.inference._restore import restore
from skgmm.moments import LinearIV
from skgmm.moments._subclass import learns

__all__ = ["check_covariance", "check_moment_model"]

_BOOTSTRAP: dict[str, Any] = {"n_resamples": 100, "random_state": 0, "progress": False}


def check_moment_model(
    model: MomentModel,
    X: pd.DataFrame,
    y: pd.Series | None = None,
    *,
    entity: str | None = None,
    **options: Any,
) -> None:
    """Raise an AssertionError that lists what a model gets wrong, if anything.

    It checks cloning and pickling, that the data stay unchanged, weights against repeated rows,
    dropped rows, GMM against GEL, the score and the bootstrap.

    Parameters
    ----------
    model : MomentModel
        An instance. Its class must be importable, so that it can be pickled.
    X : DataFrame
        Several hundred complete, independent rows on which the model holds and is well identified.
    y : Series or DataFrame, optional
        Their outcomes.
    entity : str, optional
        For a panel, the column of whole numbers that marks the rows that belong together.
    **options
        For the estimators, such as ``theta0`` or ``covariance``.

    Examples
    --------
    >>> from skgmm.datasets import make_linear_iv
    >>> from skgmm.moments import LinearIV
    >>> from skgmm.testing import check_moment_model
    >>> X, y = make_linear_iv(random_state=0)
    >>> check_moment_model(LinearIV(endogenous="x", instruments=["z0", "z1", "z2"]), X, y)
    """
    checks = _ModelChecks(model, X, y, entity, options)
    weight_checks = [checks.weights_equal_repeated_rows, checks.sampling_weights_count]
    _run(
        model,
        checks.leaves_its_arguments_and_data_alone,
        *([] if model.simulates else weight_checks),
        checks.dropped_rows_equal_absent_rows,
        checks.shortcuts_agree_with_its_moments,
        checks.gel_agrees_with_gmm,
        checks.scores_held_out_rows,
        checks.bootstrap_agrees_with_the_formula,
        checks.survives_pickling,
    )


def check_covariance(covariance: MomentCovariance, X: pd.DataFrame | None = None) -> None:
    """Raise an AssertionError that lists what a covariance gets wrong, if anything.

    The check simulates rows with the ``dependence`` that the covariance declares. It then tests
    cloning and pickling, the size of the estimate, the declared dependence, the stated degrees of
    freedom, weights against repeated rows, dropped and shuffled rows, GMM against GEL, the score
    and the bootstrap.

    Parameters
    ----------
    covariance : MomentCovariance
        An instance. Its class must be importable, so that it can be pickled.
    X : DataFrame, optional
        For a covariance that names columns: those columns, with a thousand rows or more.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from skgmm import HACCovariance, SpatialCovariance
    >>> from skgmm.testing import check_covariance
    >>> check_covariance(HACCovariance("bartlett"))
    >>> places = pd.DataFrame(np.random.default_rng(0).random((2000, 2)), columns=["a", "b"])
    >>> check_covariance(SpatialCovariance(0.03, coordinates=["a", "b"]), places)
    """
    named = [role for role, columns in covariance.columns().items() if columns is not None]
    if named and X is None:
        raise ValueError(f"The covariance names columns for {named}. Pass a frame of them as X.")
    checks = _CovarianceChecks(covariance, X if named else None)
    _run(
        covariance,
        checks.leaves_its_arguments_and_data_alone,
        checks.estimates_the_true_covariance,
        checks.states_its_degrees_of_freedom_truly,
        checks.declares_its_dependence_truly,
        checks.weights_equal_repeated_rows,
        checks.dropped_rows_equal_absent_rows,
        checks.gel_agrees_with_gmm,
        checks.scores_held_out_rows,
        checks.bootstrap_agrees_with_the_formula,
        checks.survives_pickling,
    )


def _run(subject: object, *checks: Callable[[], None]) -> None:
    """Run all the checks, then raise one AssertionError that lists every failure."""
    failures = []
    for check in checks:
        try:
            with warnings.catch_warnings():
                # The samples of the checks are small on purpose, which is no fault of the subject.
                warnings.simplefilter("ignore", SizeWarning)
                check()
        except Exception as error:
            reason = " ".join(str(error).split())[:400]
            failures.append(
                f"- {check.__name__.replace('_', ' ')}: {type(error).__name__}: {reason}"
            )
    if failures:
        raise AssertionError(
            "\n".join([f"{type(subject).__name__} fails these checks:", *failures])
        )


def _assert_same(first: BaseEstimator, second: BaseEstimator, *, other_folds: bool = False) -> None:
    """Assert that two fits have the same estimates and standard errors, within a tolerance."""
    tol = _tolerance(second, other_folds)
    gaps = (first.params_ - second.params_) / second.std_errors_
    assert_allclose(gaps, 0, atol=tol, err_msg="The estimates differ, in standard errors.")
    message = "The standard errors differ."
    assert_allclose(first.std_errors_, second.std_errors_, rtol=min(tol, 0.25), err_msg=message)


def _tolerance(fit: BaseEstimator, other_folds: bool = False) -> float:
    """Return the allowed gap between two estimates, in standard errors.

    The tolerance is wide if the fits cross-fit on different folds, or if the moments are step
    functions, whose criterion has no unique minimum.
    """
    return 0.75 if other_folds or record_of(fit).wide_steps is not None else 1e-3


class _Plain(MomentModel):
    """A wrapper that fits a model through ``start`` and ``moments``, bypassing any fast driver."""

    def __init__(self, model: MomentModel) -> None:
        self.model = model

    def start(self, X: TableLike, y: TableLike | None) -> ParameterValues:
        return self.model.start(X, y)

    def moments(self, theta: Array, X: TableLike, y: TableLike | None) -> Any:
        return self.model.moments(theta, X, y)

    def columns(self) -> Keys:
        return self.model.columns()


class _PlainLearning(_Plain):
    def learn(self, X: TableLike, y: TableLike | None, info: RowInfo) -> None:
        self.model.learn(X, y, info)

    def prepare(self, X: TableLike, y: TableLike | None) -> Any:
        return self.model.prepare(X, y)


class _Checks:
    """The checks that models and covariances share. ``units`` numbers the independent units."""

    subject: MomentModel | MomentCovariance
    X: pd.DataFrame
    y: pd.Series | None
    units: np.ndarray

    def fit(
        self,
        rows: slice | Array = slice(None),
        X: pd.DataFrame | None = None,
        weights: Array | None = None,
        **options: Any,
    ) -> BaseEstimator:
        """Fit to ``rows``, by default with iterated GMM, which the first weight cannot affect."""
        X = (self.X if X is None else X).iloc[rows]
        y = None if self.y is None else self.y.iloc[rows]
        kind: Any = GELEstimator if options.get("method") == "et" else GMMEstimator
        estimator = kind(**self.arguments() | {"method": "iterated"} | options)
        estimator.fit(X, y, sample_weight=weights, **self.fit_params(rows))
        assert estimator.converged_, "The fit did not converge."
        return estimator

    def arguments(self) -> dict[str, Any]:
        return {}

    def fit_params(self, rows: slice | Array) -> dict[str, Any]:
        return {}

    def leaves_its_arguments_and_data_alone(self) -> None:
        before = pickle.dumps((clone(self.subject), self.X, self.y))
        state = set(vars(self.subject))
        self.fit()
        assert set(vars(self.subject)) == state, "The estimator's own argument was fitted."
        assert pickle.loads(before)[1].equals(self.X), "X was changed."
        assert repr(pickle.loads(before)[0]) == repr(self.subject), "An argument was changed."

    def gel_agrees_with_gmm(self) -> None:
        gel = self.fit(method="et")
        gmm = self.fit()
        assert (np.abs(gel.params_ - gmm.params_) < gmm.std_errors_).all(), "The estimates differ."
        assert_allclose(gel.std_errors_, gmm.std_errors_, rtol=0.25)

    def held_out(self) -> tuple[pd.DataFrame, pd.Series | None]:
        rows = self.units >= 0.75 * self.units.max()
        return self.X[rows], None if self.y is None else self.y[rows]

    def scores_held_out_rows(self) -> None:
        fit = self.fit(self.units < 0.75 * self.units.max())
        X, y = self.held_out()
        score = fit.score(X, y)
        assert abs(score) < 1e5, f"The score is {score}."
        assert_allclose(fit.score(X[X.columns[::-1]], y), score, err_msg="Columns go by position.")

    def bootstrap_agrees_with_the_formula(self) -> None:
        fit = self.fit(method="twostep")
        result = bootstrap(fit, self.X, self.y, **_BOOTSTRAP, **self.fit_params(slice(None)))
        model = self.subject
        if isinstance(model, MomentModel) and learns(model) and not model.orthogonal:
            # The formula ignores the learning step, so only the bootstrap can be right.
            assert (result.std_errors > 0).all(), "The bootstrap gives no standard errors."
        else:
            assert_allclose(result.std_errors, fit.std_errors_, rtol=0.4)

    def survives_pickling(self) -> None:
        fit = self.fit()
        copy = pickle.loads(pickle.dumps(fit))
        assert str(copy.summary()) == str(fit.summary())
        assert copy.score(*self.held_out()) == fit.score(*self.held_out())


class _ModelChecks(_Checks):
    def __init__(
        self,
        model: MomentModel,
        X: pd.DataFrame,
        y: pd.Series | None,
        entity: str | None,
        options: dict[str, Any],
    ) -> None:
        self.subject = model
        self.X = X.reset_index(drop=True)
        self.y = None if y is None else y.reset_index(drop=True)
        self.entity = entity
        self.options = options
        self.units = np.arange(len(X)) if entity is None else pd.factorize(X[entity])[0]
        self.counts = 1 + (self.units % 3 == 0)

    def arguments(self) -> dict[str, Any]:
        return {"moments": self.subject, **self.options}

    def weights_equal_repeated_rows(self) -> None:
        weighted = self.fit(weights=self.counts, weight_type="frequency")
        copies = self.X[self.counts == 2]
        if self.entity is not None:
            copies = copies.assign(
                **{self.entity: copies[self.entity] + self.X[self.entity].max() + 1}
            )
        rows = np.concatenate([self.X.index, copies.index])
        X = pd.concat([self.X, copies], ignore_index=True)
        y = None if self.y is None else self.y.iloc[rows].reset_index(drop=True)
        repeated = clone(weighted).fit(X, y)
        _assert_same(weighted, repeated, other_folds=learns(self.subject))
        if not learns(self.subject) and self.entity is None:
            # At one value of the parameters, even moments with steps must agree exactly.
            theta = weighted.params_.to_numpy()
            problems = [
                restore(weighted, self.X, self.y, {"sample_weight": self.counts})[1].problem,
                restore(repeated, X, y, {})[1].problem,
            ]
            first, second = (problem.mean(theta) @ problem.basis for problem in problems)
            scale = np.sqrt(np.diag(weighted.covariance_estimator_.covariance_))
            assert_allclose((first - second) / scale, 0, atol=1e-6, err_msg="The moments differ.")

    def sampling_weights_count(self) -> None:
        """In one step, both kinds of weights give the same estimate, and only the errors differ."""
        fit = partial(self.fit, weights=self.counts, method="onestep")
        sampling = fit()
        frequency = fit(weight_type="frequency")
        gaps = (sampling.params_ - frequency.params_) / sampling.std_errors_
        assert_allclose(gaps, 0, atol=_tolerance(sampling, learns(self.subject)))

    def dropped_rows_equal_absent_rows(self) -> None:
        kept = self.units % 5 > 0
        absent = self.fit(kept)
        _assert_same(self.fit(weights=kept * 1.0), absent)
        _assert_same(self.fit(X=self.X.mask(pd.Series(~kept), axis=0), missing="drop"), absent)

    def shortcuts_agree_with_its_moments(self) -> None:
        if self.entity is None and "theta0" not in self.options:
            plain = _PlainLearning(self.subject) if learns(self.subject) else _Plain(self.subject)
            _assert_same(self.fit(moments=plain), self.fit())


class _CovarianceChecks(_Checks):
    """A linear IV model on simulated rows.

    Without named columns, the rows are as dependent as the covariance allows. With named columns
    they are independent, which every covariance must allow too.
    """

    def __init__(self, covariance: MomentCovariance, columns: pd.DataFrame | None) -> None:
        self.subject = covariance
        self.dependence = covariance.dependence
        self.named = {} if columns is None else covariance.columns()
        self.units = np.arange(2000 if columns is None else len(columns))
        self.random = np.random.default_rng(0)
        self.clusters = self.units // 10
        z0, z1, v, e = self.draw(4).T
        self.X = pd.DataFrame({"_x": z0 + z1 + v, "_z0": z0, "_z1": z1})
        if columns is not None:
            self.X = self.X.join(Table(columns, "X").frame().reset_index(drop=True))
        self.y = self.X["_x"] + v + e

    def draw(self, width: int) -> np.ndarray:
        rows = self.random.normal(size=(len(self.units), width))
        if self.dependence == "serial" and not self.named:
            return lfilter([1], [1, -0.6], rows, axis=0)
        if self.dependence == "clustered" and not self.named:
            return rows + self.random.normal(size=(200, width))[self.clusters]
        return rows

    def arguments(self) -> dict[str, Any]:
        model = LinearIV(endogenous="_x", instruments=["_z0", "_z1"], exogenous=[])
        return {"moments": model, "covariance": self.subject}

    def fit_params(self, rows: slice | Array) -> dict[str, Any]:
        if self.dependence == "clustered" and self.named.get("clusters") is None:
            return {"clusters": self.clusters[rows]}
        return {}

    def bound(self) -> BoundFit:
        """Return a fit bound to its rows, which has their clusters, periods and places."""
        return restore(self.fit(), self.X, self.y, self.fit_params(slice(None)))[1]

    def estimates_the_true_covariance(self) -> None:
        # The long-run variance of the rows of ``draw``: an AR(1) with coefficient 0.6, or unit
        # noise plus a unit effect that the 10 rows of a cluster share.
        truths = {"serial": 1 / (1 - 0.6) ** 2, "clustered": 1 + 10}
        truth = 1.0 if self.named else truths.get(self.dependence, 1.0)
        fit = self.bound()
        rows = FixedRows(3 * self.draw(20), fit.problem.layout)
        estimate = CovarianceDriver.of(clone(self.subject)).estimate(rows, NO_PARAMETERS).matrix
        assert_allclose(np.diag(estimate).mean(), 9 * truth, rtol=0.35)

    def states_its_degrees_of_freedom_truly(self) -> None:
        """An estimate s with df degrees of freedom has Var(s) / E(s)^2 = 2 / df."""
        fit = self.bound()
        covariance = fit.with_fixed_bandwidth(self.fit().params_.to_numpy()).covariance
        layout = fit.problem.layout
        stated = covariance.degrees_of_freedom(layout, fit.problem.moment_names)
        if stated is None:
            return
        variances: list[float] = []
        for _ in range(300):
            rows = FixedRows(self.random.normal(size=(len(self.units), 3)), layout)
            variances.extend(np.diag(covariance.estimate(rows, NO_PARAMETERS).matrix))
        actual = 2 * np.mean(variances) ** 2 / np.var(variances)
        assert 0.75 < stated / actual < 1.33, (
            f"It states {stated:.3g} degrees of freedom, but on independent normal rows it varies "
            f"as if it had {actual:.3g}."
        )

    def declares_its_dependence_truly(self) -> None:
        """Only a series without a time column may depend on the order of the rows."""
        if self.dependence in ("serial", "unknown") and self.named.get("time") is None:
            return
        shuffled = self.fit(self.random.permutation(self.units))
        message = f"The order of the rows matters, though they are {self.dependence}."
        assert_allclose(shuffled.std_errors_, self.fit().std_errors_, rtol=1e-6, err_msg=message)

    def weights_equal_repeated_rows(self) -> None:
        if self.dependence in ("independent", "clustered", "spatial"):
            counts = 1 + (self.units % 3 == 0)
            weighted = self.fit(weights=counts, weight_type="frequency")
            _assert_same(weighted, self.fit(np.repeat(self.units, counts)))

    def dropped_rows_equal_absent_rows(self) -> None:
        """Drop the last rows, since dropping any others would leave gaps in a series."""
        kept = self.units < 0.75 * len(self.units)
        holes = self.X.assign(_x=self.X["_x"].where(kept))
        _assert_same(self.fit(X=holes, missing="drop"), self.fit(kept))

    def gel_agrees_with_gmm(self) -> None:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "GEL weights the rows as independent")
            super().gel_agrees_with_gmm()

    def bootstrap_agrees_with_the_formula(self) -> None:
        if self.dependence not in ("unknown", "spatial"):  # for which the bootstrap is refused
            super().bootstrap_agrees_with_the_formula()
