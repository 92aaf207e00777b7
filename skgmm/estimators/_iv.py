"""Linear instrumental variables regression."""

from __future__ import annotations

from typing import Any

from .._core.linalg import Array
from .._core.problem import Problem
from .._input.options import check_choice, check_number
from .._input.sample import Sample
from .._input.table import is_lazy
from ..covariance._base import MomentCovariance
from ..moments import LinearIV
from ..moments._base import Bound
from ..moments._partitioned import bind_partitioned
from ._base import MomentEstimator
from ._run_gmm import run_gmm
from ._run_kclass import run_kclass
from ._task import Estimate, Task

K_CLASS = ("liml", "fuller", "kclass")
METHODS = ("2sls", *K_CLASS, "twostep", "iterated", "cue")


class IVRegressor(MomentEstimator):
    """Linear regression with instrumental variables. With no roles given, it is OLS.

    ``score`` is the held-out moment log score, since R squared rewards the bias that IV removes.
    ``fit`` also takes a Dask DataFrame; see :doc:`/performance`.

    Parameters
    ----------
    endogenous, instruments, exogenous, formula, absorb, fit_intercept
        As in :class:`~skgmm.moments.LinearIV`.
    method : str, default="2sls"
        "2sls", "liml", "fuller" or "kclass"; or GMM by "twostep", "iterated" or "cue".
    kappa : float, default=1.0
        For "kclass": 0 is OLS and 1 is 2SLS.
    fuller_alpha : float, default=1.0
        For "fuller": kappa is LIML's, less ``fuller_alpha / (n - q)``.
    covariance : object, optional
        From :mod:`skgmm.covariance`; by default ``RobustCovariance()``.
    cov_type : str, default="standard"
        As in :class:`GMMEstimator`, where 2SLS is the one-step method.
    tol, max_iter, debiased, missing, weight_type
        As in :class:`GMMEstimator`.

    Attributes
    ----------
    covariance_estimator_ : object
        The fitted clone of ``covariance``, at the estimate.
    converged_ : bool
    n_iter_, n_obs_, n_features_in_ : int
    feature_names_in_ : ndarray of str

    Examples
    --------
    >>> from skgmm import IVRegressor
    >>> from skgmm.datasets import load_mroz
    >>> data = load_mroz().dropna()
    >>> iv = IVRegressor(
    ...     endogenous="educ", instruments=["motheduc", "fatheduc"], exogenous=["exper", "expersq"]
    ... ).fit(data, data["lwage"])
    >>> print(f"{iv.params_['educ']:.4f} ({iv.std_errors_['educ']:.4f})")
    0.0614 (0.0332)
    """

    def __init__(
        self,
        *,
        endogenous: Any = None,
        instruments: Any = None,
        exogenous: Any = None,
        formula: str | None = None,
        absorb: Any = None,
        fit_intercept: bool = True,
        method: str = "2sls",
        kappa: float = 1.0,
        fuller_alpha: float = 1.0,
        covariance: Any = None,
        cov_type: str = "standard",
        tol: float = 1e-6,
        max_iter: int = 500,
        debiased: bool = False,
        missing: str = "raise",
        weight_type: str = "sampling",
    ) -> None:
        self.endogenous = endogenous
        self.instruments = instruments
        self.exogenous = exogenous
        self.formula = formula
        self.absorb = absorb
        self.fit_intercept = fit_intercept
        self.method = method
        self.kappa = kappa
        self.fuller_alpha = fuller_alpha
        self.covariance = covariance
        self.cov_type = cov_type
        self.tol = tol
        self.max_iter = max_iter
        self.debiased = debiased
        self.missing = missing
        self.weight_type = weight_type

    def _new_model(self) -> LinearIV:
        return LinearIV(
            endogenous=self.endogenous,
            instruments=self.instruments,
            exogenous=self.exogenous,
            formula=self.formula,
            absorb=self.absorb,
            fit_intercept=self.fit_intercept,
        )

    def _prepare(
        self, model: Any, covariance: MomentCovariance, X: Any, *others: Any
    ) -> tuple[Sample, Bound]:
        check_choice("method", self.method, METHODS)
        if not is_lazy(X):
            return super()._prepare(model, covariance, X, *others)
        if self.method in ("iterated", "cue") or self.cov_type == "misspecified":
            raise ValueError(
                "On a Dask DataFrame, the methods are '2sls', 'liml', 'fuller', 'kclass' and "
                "'twostep', without cov_type='misspecified'. For others, call .compute() first."
            )
        return bind_partitioned(model, covariance, self._read, X, *others)

    def _estimate(self, task: Task) -> Estimate:
        if self.method in K_CLASS:
            check_choice(f"With method={self.method!r}, cov_type", self.cov_type, ["standard"])
            alpha = check_number("fuller_alpha", self.fuller_alpha)
            return run_kclass(task, self.method, check_number("kappa", self.kappa), alpha)
        method = "onestep" if self.method == "2sls" else self.method
        estimate = run_gmm(task, method, "auto", self.cov_type)
        if self.method == "2sls":
            estimate.extras["kappa"] = 1.0
            equations = getattr(task.problem, "equations", [])  # a bootstrap sample has none
            estimate.label = "2SLS" if any(e.endogenous for e in equations) else "OLS"
        return estimate

    def _recentred(self, problem: Any, theta: Array) -> Problem:
        # The k-class needs the regression itself, not only its moments.
        return (
            problem.recentred(theta)
            if self.method in K_CLASS
            else super()._recentred(problem, theta)
        )

    @property
    def kappa_(self) -> float:
        """The k-class methods: the kappa that was used."""
        if "kappa" not in self._result.extras:
            raise AttributeError("kappa_ is for the k-class methods.")
        return float(self._result.extras["kappa"])
