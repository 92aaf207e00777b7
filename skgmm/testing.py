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
from sklearn.base import clone

from skgmm.base import MomentCovariance, MomentModel
from skgmm.estimators import GELEstimator, GMMEstimator
from skgmm.inference import bootstrap
from skgmm.moments import LinearIV

__all__ = ["check_covariance", "check_moment_model"]

_BOOTSTRAP: dict[str, Any] = {"n_resamples": 100, "random_state": 0, "progress": False}


def check_moment_model(
    model: MomentModel, X: pd.DataFrame, y: Any = None, *, entity: str | None = None, **options: Any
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
    weighing = [checks.weights_equal_repeated_rows, checks.sampling_weights_count]
    _run(
        model,
        checks.leaves_its_arguments_and_data_alone,
        *([] if model.simulates else weighing),
        checks.dropped_rows_equal_absent_rows,
        checks.shortcuts_agree_with_its_moments,
        checks.gel_agrees_with_gmm,
        checks.scores_held_out_rows,
        checks.bootstrap_agrees_with_the_formula,
        checks.survives_pickling,
    )


def check_covariance(covariance: MomentCovariance) -> None:
    """Raise an AssertionError that lists what a covariance gets wrong, if anything.

    On simulated rows with the ``dependence`` that it declares, it checks cloning and pickling,
    the size of the estimate, the declaration itself, weights against repeated rows, dropped rows,
    GMM against GEL, the score and the bootstrap.

    Parameters
    ----------
    covariance : MomentCovariance
        An instance that names no columns. Its class must be importable.

    Examples
    --------
    >>> from skgmm import HACCovariance
    >>> from skgmm.testing import check_covariance
    >>> check_covariance(HACCovariance("bartlett"))
    """
    checks = _CovarianceChecks(covariance)
    _run(
        covariance,
        checks.leaves_its_arguments_and_data_alone,
        checks.estimates_the_true_covariance,
        checks.declares_its_dependence_truly,
        checks.weights_equal_repeated_rows,
        checks.dropped_rows_equal_absent_rows,
        checks.gel_agrees_with_gmm,
        checks.scores_held_out_rows,
        checks.bootstrap_agrees_with_the_formula,
        checks.survives_pickling,
    )


def _run(subject: Any, *checks: Callable[[], None]) -> None:
    failures = []
    for check in checks:
        try:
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


def _assert_same(first: Any, second: Any, tol: float = 1e-3) -> None:
    """Two fits have the same estimates, within ``tol`` standard errors, and the same errors."""
    gaps = (first.params_ - second.params_) / second.std_errors_
    assert_allclose(gaps, 0, atol=tol, err_msg="The estimates differ, in standard errors.")
    assert_allclose(first.std_errors_, second.std_errors_, rtol=tol, err_msg="The errors differ.")


class _Plain(MomentModel):
    """Another model's ``start`` and ``moments``, without any shortcuts that it may have."""

    def __init__(self, model: MomentModel) -> None:
        self.model = model

    def start(self, X: Any, y: Any) -> Any:
        return self.model.start(X, y)

    def moments(self, theta: Any, X: Any, y: Any) -> Any:
        return self.model.moments(theta, X, y)

    def columns(self) -> Any:
        return self.model.columns()


class _Checks:
    """What models and covariances have in common. ``units`` numbers the independent units."""

    subject: Any
    X: pd.DataFrame
    y: Any
    units: np.ndarray

    def fit(
        self, rows: Any = slice(None), X: Any = None, weights: Any = None, **options: Any
    ) -> Any:
        """Fit to some of the rows, by iterated GMM, which no first weight affects."""
        X = (self.X if X is None else X).iloc[rows]
        y = None if self.y is None else self.y.iloc[rows]
        kind: Any = GELEstimator if options.get("method") == "et" else GMMEstimator
        estimator = kind(**self.arguments() | {"method": "iterated"} | options)
        estimator.fit(X, y, sample_weight=weights, **self.fit_params(rows))
        assert estimator.converged_, "The fit did not converge."
        return estimator

    def arguments(self) -> dict[str, Any]:
        return {}

    def fit_params(self, rows: Any) -> dict[str, Any]:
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

    def held_out(self) -> tuple[Any, Any]:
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
        found = bootstrap(fit, self.X, self.y, **_BOOTSTRAP, **self.fit_params(slice(None)))
        assert_allclose(found.std_errors, fit.std_errors_, rtol=0.4)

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
        y: Any,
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
        _assert_same(weighted, clone(weighted).fit(X, y))

    def sampling_weights_count(self) -> None:
        """In one step, both kinds of weights give the same estimate, and only the errors differ."""
        fit = partial(self.fit, weights=self.counts, method="onestep")
        sampling = fit()
        frequency = fit(weight_type="frequency")
        assert_allclose((sampling.params_ - frequency.params_) / sampling.std_errors_, 0, atol=1e-3)

    def dropped_rows_equal_absent_rows(self) -> None:
        kept = self.units % 5 > 0
        absent = self.fit(kept)
        _assert_same(self.fit(weights=kept * 1.0), absent)
        _assert_same(self.fit(X=self.X.mask(pd.Series(~kept), axis=0), missing="drop"), absent)

    def shortcuts_agree_with_its_moments(self) -> None:
        if self.entity is None and "theta0" not in self.options:
            _assert_same(self.fit(moments=_Plain(self.subject)), self.fit())


class _CovarianceChecks(_Checks):
    """A linear IV model on 2,000 rows, as dependent as the covariance says that they may be."""

    def __init__(self, covariance: MomentCovariance) -> None:
        self.subject = covariance
        self.dependence = covariance.dependence
        self.units = np.arange(2000)
        self.random = np.random.default_rng(0)
        self.clusters = self.units // 10
        z0, z1, v, e = self.draw(4).T
        self.X = pd.DataFrame({"x": z0 + z1 + v, "z0": z0, "z1": z1})
        self.y = self.X["x"] + v + e

    def draw(self, width: int) -> np.ndarray:
        rows = self.random.normal(size=(2000, width))
        if self.dependence == "serial":
            return lfilter([1], [1, -0.6], rows, axis=0)
        if self.dependence == "clustered":
            return rows + self.random.normal(size=(200, width))[self.clusters]
        return rows

    def arguments(self) -> dict[str, Any]:
        model = LinearIV(endogenous="x", instruments=["z0", "z1"])
        return {"moments": model, "covariance": self.subject}

    def fit_params(self, rows: Any) -> dict[str, Any]:
        return {"clusters": self.clusters[rows]} if self.dependence == "clustered" else {}

    def estimates_the_true_covariance(self) -> None:
        serial = self.dependence == "serial"
        rows = self.draw(20) if serial else self.random.normal(size=(2000, 20))
        truth = 1 / (1 - 0.6) ** 2 if serial else 1.0
        rows = 3 * (rows - rows.mean(axis=0))
        estimate = clone(self.subject).estimate(rows)
        assert_allclose(np.diag(estimate).mean(), 9 * truth, rtol=0.35)
        if self.dependence != "clustered":
            assert_allclose(clone(self.subject).fit(rows).covariance_, estimate, atol=1e-8)

    def declares_its_dependence_truly(self) -> None:
        if self.dependence in ("independent", "clustered"):
            rows = np.cumsum(self.random.normal(size=(200, 2)), axis=0)
            before, after = map(self.subject.estimate, (rows, self.random.permutation(rows)))
            message = f"The order of the rows matters, so they are not {self.dependence}."
            assert_allclose(after, before, rtol=1e-6, err_msg=message)

    def weights_equal_repeated_rows(self) -> None:
        if self.dependence in ("independent", "clustered"):
            counts = 1 + (self.units % 3 == 0)
            weighted = self.fit(weights=counts, weight_type="frequency")
            _assert_same(weighted, self.fit(np.repeat(self.units, counts)))

    def dropped_rows_equal_absent_rows(self) -> None:
        """The rows are the last ones, since others would leave gaps in a series."""
        kept = self.units < 1500
        holes = self.X.mask(pd.Series(~kept), axis=0)
        _assert_same(self.fit(X=holes, missing="drop"), self.fit(kept))

    def gel_agrees_with_gmm(self) -> None:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "GEL weights the rows as independent")
            super().gel_agrees_with_gmm()

    def bootstrap_agrees_with_the_formula(self) -> None:
        if self.dependence != "unknown":
            super().bootstrap_agrees_with_the_formula()
