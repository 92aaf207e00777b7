"""Generalized empirical likelihood."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skgmm._engine.method import Method, Multipliers
from skgmm._engine.size import j_cautions, warn_of_size
from skgmm._methods.gel.method import GEL
from skgmm._numerics.linalg import Array
from skgmm._parameters import documented
from skgmm._problem.hypothesis import HypothesisTest
from skgmm._storage import stored

from ._general import GeneralEstimator


@stored("GELEstimator")
@documented
class GELEstimator(GeneralEstimator):
    """Generalized empirical likelihood (Smith 1997; Newey and Smith 2004).

    It finds the reweighting of the rows, closest to 1/n each, under which the moments hold. The
    search starts from two-step GMM.

    Parameters
    ----------
    %(moments, theta0, jacobian, predict_function)s
    method : str, float or callable, default="el"
        "el" (empirical likelihood), "et" (exponential tilting), "eel" (Euclidean, which is the
        CUE), "reel" (Euclidean with non-negative probabilities), "hd" (Hellinger), "etel" or
        "ethd". Or a Cressie-Read power: -1 is EL, -1/2 HD, 0 ET and 1 EEL. Or a function
        ``rho(v)`` that returns a tuple of three arrays: a concave rho and its first two
        derivatives, both -1 at zero, with rho not finite outside its domain.
    covariance : object, optional
        How the rows vary together; by default they are independent. With a
        :class:`~skgmm.covariance.HACCovariance`, the moments are smoothed by the window of its
        kernel. With a :class:`~skgmm.covariance.ClusterCovariance`, they are summed by cluster.
        Any other leaves the rows alone and supplies the covariance for errors and tests; unless it
        takes them as independent, there are then no likelihood ratio tests.
    initial_weight : {"auto", "identity"} or array of shape (q, q), default="auto"
        The first-step weight of the GMM estimate that the search starts from.
    cov_type : {"standard", "misspecified"}, default="standard"
        The second stays valid when no parameter satisfies all the moments.
    implied_weights : bool, default=False
        In standard errors, average the Jacobian and the covariance with the implied probabilities.
    nonnegative : bool, default=False
        Shrink EEL's implied probabilities towards 1/n until none is negative (Antoine, Bonnal and
        Renault 2007). The estimate does not change.
    %(exclude_moments, bounds, constraints, optimizer, optimizer_options, jacobian_step)s
    %(n_init, random_state, n_jobs, warm_start, verbose, tol, max_iter)s
    %(debiased, calibrated, missing, weight_type)s

    Attributes
    ----------
    %(params_, std_errors_, j_test_)s
    %(covariance_estimator_, converged_, n_iter_, n_obs_, n_features_in_, feature_names_in_)s

    Examples
    --------
    >>> from skgmm import GELEstimator
    >>> from skgmm.datasets import load_mroz
    >>> from skgmm.moments import LinearIV
    >>> data = load_mroz().dropna()
    >>> model = LinearIV(formula="lwage ~ exper + expersq + [educ ~ motheduc + fatheduc]")
    >>> el = GELEstimator(model).fit(data)
    >>> print(f"{el.params_['educ']:.3f}, {el.implied_probabilities_.sum():.3f}")
    0.060, 1.000
    """

    def __init__(
        self,
        moments: Any = None,
        theta0: Any = None,
        *,
        jacobian: Any = None,
        predict_function: Any = None,
        method: Any = "el",
        covariance: Any = None,
        initial_weight: Any = "auto",
        cov_type: str = "standard",
        implied_weights: bool = False,
        nonnegative: bool = False,
        exclude_moments: Any = None,
        bounds: Any = None,
        constraints: Any = None,
        optimizer: Any = "auto",
        optimizer_options: dict[str, Any] | None = None,
        jacobian_step: Any = None,
        n_init: int = 1,
        random_state: Any = 0,
        n_jobs: int | None = None,
        warm_start: bool = False,
        verbose: int = 0,
        tol: float = 1e-6,
        max_iter: int = 500,
        debiased: bool = False,
        calibrated: bool = False,
        missing: str = "raise",
        weight_type: str = "sampling",
    ) -> None:
        self.moments = moments
        self.theta0 = theta0
        self.jacobian = jacobian
        self.predict_function = predict_function
        self.method = method
        self.covariance = covariance
        self.initial_weight = initial_weight
        self.cov_type = cov_type
        self.implied_weights = implied_weights
        self.nonnegative = nonnegative
        self.exclude_moments = exclude_moments
        self.bounds = bounds
        self.constraints = constraints
        self.optimizer = optimizer
        self.optimizer_options = optimizer_options
        self.jacobian_step = jacobian_step
        self.n_init = n_init
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.warm_start = warm_start
        self.verbose = verbose
        self.tol = tol
        self.max_iter = max_iter
        self.debiased = debiased
        self.calibrated = calibrated
        self.missing = missing
        self.weight_type = weight_type

    def _method(self) -> Method:
        weight = copy.deepcopy(self.initial_weight)
        return GEL(self.method, weight, self.cov_type, self.implied_weights, self.nonnegative)

    @property
    def _multipliers(self) -> Multipliers:
        multipliers = self._fitted_record.multipliers
        assert multipliers is not None
        return multipliers

    @property
    def lambda_(self) -> pd.Series:
        """The Lagrange multipliers, by moment."""
        values = self._multipliers.values
        return pd.Series(values, self._record.moment_names, name="lambda", copy=True)

    @property
    def lambda_std_errors_(self) -> pd.Series:
        """The standard errors of the multipliers."""
        errors = self._multipliers.std_errors
        return pd.Series(errors, self._record.moment_names, name="std_error", copy=True)

    @property
    def lambda_cov_(self) -> pd.DataFrame:
        """The covariance of the multipliers. Its rank is the degrees of freedom of the tests."""
        if self._multipliers.cov is None:
            raise AttributeError("skgmm 0.1 did not store lambda_cov_. Fit the estimator again.")
        names = self._record.moment_names
        return pd.DataFrame(self._multipliers.cov, names, names, copy=True)

    @property
    def implied_probabilities_(self) -> Array:
        """The probability of each row of moments: an observation, a window or a cluster."""
        return np.array(self._multipliers.probabilities)

    @property
    def lr_test_(self) -> HypothesisTest:
        """The likelihood ratio test of the overidentifying restrictions."""
        warn_of_size(j_cautions(self._fitted_record))
        return self._record.tests["lr"]

    @property
    def lm_test_(self) -> HypothesisTest:
        """The Lagrange multiplier test of the overidentifying restrictions: Imbens' LM2."""
        warn_of_size(j_cautions(self._fitted_record))
        return self._record.tests["lm"]

    @property
    def lm1_test_(self) -> HypothesisTest:
        """Imbens' (2002) LM1: the Wald test of the multipliers, by an inverse free of units."""
        test = self.lm_test_
        if test.reason:
            return replace(test, name="LM1 test")
        if self._multipliers.lm1 is None:
            raise AttributeError("skgmm 0.1 did not store lm1_test_. Fit the estimator again.")
        return self._record.moment_reference.test("LM1 test", self._multipliers.lm1, test.df)
