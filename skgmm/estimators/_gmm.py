"""The generalized method of moments."""

from __future__ import annotations

import copy
from typing import Any

from skgmm._engine.method import Method
from skgmm._methods.gmm.method import GMM
from skgmm._parameters import documented
from skgmm._storage import stored

from ._general import GeneralEstimator


@stored("GMMEstimator")
@documented
class GMMEstimator(GeneralEstimator):
    """The generalized method of moments (Hansen 1982). This is not a Gaussian mixture.

    It finds the parameters that bring the means of some moments closest to zero, in a distance
    that trusts the precise ones most. See :doc:`/moments`.

    Parameters
    ----------
    %(moments, theta0, jacobian, predict_function)s
    method : {"twostep", "onestep", "iterated", "cue"}, default="twostep"
        How the moments are weighted: by ``initial_weight`` alone, then once by the inverse of
        their covariance, so again until the estimate settles, or continuously updated.
    %(covariance)s
    initial_weight : {"auto", "identity"} or array of shape (q, q), default="auto"
        The weight of the first or only step. "auto" is the inverse of Z'Z / n for a model with
        instruments, and the identity otherwise.
    cov_type : str, default="standard"
        The covariance of the estimate. "standard" is the sandwich for one step, and otherwise the
        efficient formula at the final estimate. "fixed_weight" and "sandwich" use the weight that
        was minimised. "windmeijer" corrects two-step errors for the estimated weight.
        "misspecified" stays valid when no parameter satisfies all the moments. "hc2", "hc3",
        "cr2" and "cr3" correct one-step errors of a linear equation for leverage.
    %(exclude_moments, bounds, constraints, optimizer, optimizer_options, jacobian_step)s
    %(n_init, random_state, n_jobs, warm_start, verbose, tol, max_iter)s
    %(debiased, calibrated, missing, weight_type)s

    Attributes
    ----------
    %(params_, std_errors_, j_test_)s
    %(covariance_estimator_, converged_, n_iter_, n_obs_, n_features_in_, feature_names_in_)s

    Examples
    --------
    >>> import numpy as np
    >>> from skgmm import GMMEstimator
    >>> def normal(theta, x):
    ...     e = x - theta[0]
    ...     return np.column_stack([e, e**2 - theta[1] ** 2, e**3])
    >>> x = np.random.default_rng(0).normal(4, 2, size=5000)
    >>> gmm = GMMEstimator(normal, theta0={"mu": 3, "sigma": 1}).fit(x)
    >>> gmm.params_.round(1).to_dict(), gmm.j_test_.df
    ({'mu': 4.0, 'sigma': 2.0}, 1)
    """

    def __init__(
        self,
        moments: Any = None,
        theta0: Any = None,
        *,
        jacobian: Any = None,
        predict_function: Any = None,
        method: str = "twostep",
        covariance: Any = None,
        initial_weight: Any = "auto",
        cov_type: str = "standard",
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
        return GMM(self.method, copy.deepcopy(self.initial_weight), self.cov_type)
