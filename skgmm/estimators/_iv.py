"""Linear instrumental variables regression."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from sklearn.base import BaseEstimator

from skgmm._data.options import check_choice, check_number
from skgmm._data.sample import Sample
from skgmm._data.table import is_lazy
from skgmm._engine.bound_fit import BoundFit
from skgmm._engine.method import Method
from skgmm._engine.options import FitOptions, covariance_driver
from skgmm._methods.gmm.method import GMM, TwoStage, check_cov_type
from skgmm._methods.kclass import KClass
from skgmm._methods.many import MANY, Jackknife, UnbiasedJackknife
from skgmm._numerics.linalg import Array
from skgmm._problem.hypothesis import HypothesisTest
from skgmm._problem.model import ModelDriver
from skgmm._problem.regression import MOST_EXPANDED
from skgmm._storage import stored
from skgmm._typing import Columns, TableLike
from skgmm.moments import LinearIV
from skgmm.moments._linear import factor_driver
from skgmm.moments._linear.single import LinearIVDriver, linear_driver

from ._base import MomentEstimator

K_CLASS = ("liml", "fuller", "kclass")
JACKKNIVES = ("jive", "ujive")
METHODS = ("2sls", *K_CLASS, *JACKKNIVES, "twostep", "iterated", "cue")


@stored("IVRegressor")
class IVRegressor(MomentEstimator):
    """Linear regression with instrumental variables. With no roles given, it is OLS.

    ``score`` is a held-out measure of the estimate's accuracy, and not R squared.
    ``fit`` also takes a Dask DataFrame; see :doc:`/performance`.

    Parameters
    ----------
    endogenous : columns of X, optional
        The regressors that are correlated with the error, and so need instruments. Here and below,
        columns are names, positions, a mask, a slice, or a callable such as
        :func:`~sklearn.compose.make_column_selector`.
    instruments : columns of X, optional
        The excluded instruments: columns that move the endogenous ones, but not the outcome
        directly. If Z is passed to ``fit``, they are chosen from Z (by default all of it) and the
        rest of X is exogenous.
    exogenous : columns of X or "rest", optional
        The controls, which instrument themselves. If ``exogenous`` is given, columns without a role
        are ignored. If it is not given and ``instruments`` come from X, a column without a role
        raises an error. Do not use "rest" in a search over instruments: the instruments that a
        candidate leaves out would become its controls.
    formula : str, optional
        In place of the three roles: ``"y ~ a + I(a**2) + C(b) + [x ~ z1 + z2]"``. Without a left
        side, y comes from ``fit``. A formula is Python code: never take one from a stranger.
    absorb : columns of X, optional
        Categorical columns whose fixed effects are absorbed; ``"a:b"``, ``"a#b"`` or ``"a^b"`` is
        an interaction. ``predict`` adds the fixed effects back. A level that ``fit`` did not see
        gets the average effect, with a warning. ``score`` re-estimates the fixed effects on the
        held-out rows.
    drop_singletons : bool, default=False
        Leave out the rows that are alone in an absorbed level, as reghdfe does. That changes the
        numbers of rows and clusters, but not the estimates. The jackknife estimators also drop the
        rows with leverage 1, whose first stage cannot be predicted from the other rows.
    partial_out : regressor or CrossFit, optional
        Learn the controls' effect instead of assuming that it is linear: double machine learning.
        The outcome, endogenous columns and instruments become their cross-fitted residuals on the
        ``exogenous`` columns, and there is no intercept. Without instruments, each endogenous
        column is its own instrument. :class:`~skgmm.moments.CrossFit` sets the folds and a learner
        for each role.
    fit_intercept : bool, default=True
        Whether to add a constant, as a regressor and an instrument.
    method : str, default="2sls"
        "2sls" is two-stage least squares. "liml" (limited information maximum likelihood) and
        "fuller" are less biased with many or modest instruments, and "kclass" takes a fixed
        ``kappa``. "jive" is Kolesar's jackknife, for many instruments such as judges. "ujive" is
        the version of that estimator in R's ManyIV. Its standard errors allow for heterogeneous
        treatment effects, and are conservative if the effect is constant. "twostep", "iterated" and
        "cue" are efficient GMM.
    kappa : float, default=1.0
        For "kclass": 0 is OLS and 1 is 2SLS.
    fuller_alpha : float, default=1.0
        For "fuller": kappa is LIML's kappa minus ``fuller_alpha / (n - q)``.
    covariance : object, optional
        The estimator of the covariance of the moments, which says how the rows may be correlated:
        :class:`~skgmm.covariance.RobustCovariance` (the default),
        :class:`~skgmm.covariance.ClusterCovariance`, :class:`~skgmm.covariance.HACCovariance`,
        :class:`~skgmm.covariance.CosineCovariance`, :class:`~skgmm.covariance.SpatialCovariance`,
        :class:`~skgmm.covariance.HomoskedasticCovariance`, a subclass of
        :class:`~skgmm.base.MomentCovariance`, or anything with ``fit`` and ``covariance_``.
    cov_type : str, default="standard"
        The formula for the standard errors, given the covariance. For 2SLS and OLS, "hc2" and
        "hc3" correct robust standard errors for leverage, and "cr2" and "cr3" do so for clustered
        ones; "cr2" has its own degrees of freedom for each coefficient. For LIML and Fuller,
        "many_instruments" stays valid with many instruments. For GMM, "fixed_weight" and "sandwich"
        use the weighting matrix of the last step, and "windmeijer" corrects two-step standard
        errors for the estimation of that matrix. "misspecified" keeps the standard errors of 2SLS
        and GMM valid when no parameter satisfies all the moments.
    tol : float, default=1e-6
        The precision that an iterative method aims for, in standard errors. A fit has converged if
        the remaining step is within ``max(tol, 1e-4)``.
    max_iter : int, default=500
        The limit on the iterations of each search, and on the steps of iterated GMM.
    debiased : bool, default=False
        Correct for a small sample, as Stata's ``small`` does: multiply the covariance by
        n / (n - p), and use Student's t in place of the normal distribution. For C clusters the
        factor is C / (C - 1) * (n - 1) / (n - p), and t has C - 1 degrees of freedom.
    calibrated : bool, default=False
        Use the best known small-sample standard errors and reference distributions for this
        covariance and method, so that a 5% test rejects about 5% of the time. This applies to every
        p-value and interval, and the summary says what was chosen. A default ``HACCovariance()``
        then takes a longer bandwidth, which can change an efficient estimate. With False, the
        tests are the usual large-sample ones, and a warning says when they cannot be trusted. See
        :doc:`/inference`.
    missing : {"raise", "drop"}, default="raise"
        What to do with incomplete rows. Dropped rows are counted in the summary. In a time series
        they leave gaps: the rows on either side do not become neighbours.
    weight_type : {"sampling", "frequency"}, default="sampling"
        What ``sample_weight`` means. Sampling weights multiply the rows of the moments. Frequency
        weights repeat the rows.

    Attributes
    ----------
    params_ : Series
        The estimates, by name. :meth:`summary` shows them with everything else.
    std_errors_ : Series
        The standard errors of the estimates.
    j_test_ : HypothesisTest
        The test of the overidentifying restrictions.
    covariance_estimator_ : object
        The fitted clone of ``covariance``, at the estimate.
    converged_ : bool
        Whether the estimate passed the check of its first-order conditions.
    n_iter_ : int
        The iterations that the search took.
    n_obs_ : int
        The number of observations that were used.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of str
        The names of the columns of X, if it had any.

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

    # For estimators that were stored before these arguments existed.
    drop_singletons = False
    partial_out: BaseEstimator | None = None

    def __init__(
        self,
        *,
        endogenous: Columns = None,
        instruments: Columns = None,
        exogenous: Columns = None,
        formula: str | None = None,
        absorb: Columns = None,
        drop_singletons: bool = False,
        partial_out: BaseEstimator | None = None,
        fit_intercept: bool = True,
        method: str = "2sls",
        kappa: float = 1.0,
        fuller_alpha: float = 1.0,
        covariance: BaseEstimator | None = None,
        cov_type: str = "standard",
        tol: float = 1e-6,
        max_iter: int = 500,
        debiased: bool = False,
        calibrated: bool = False,
        missing: str = "raise",
        weight_type: str = "sampling",
    ) -> None:
        self.endogenous = endogenous
        self.instruments = instruments
        self.exogenous = exogenous
        self.formula = formula
        self.absorb = absorb
        self.drop_singletons = drop_singletons
        self.partial_out = partial_out
        self.fit_intercept = fit_intercept
        self.method = method
        self.kappa = kappa
        self.fuller_alpha = fuller_alpha
        self.covariance = covariance
        self.cov_type = cov_type
        self.tol = tol
        self.max_iter = max_iter
        self.debiased = debiased
        self.calibrated = calibrated
        self.missing = missing
        self.weight_type = weight_type

    def _new_model(self) -> ModelDriver:
        model = LinearIV(
            endogenous=self.endogenous,
            instruments=self.instruments,
            exogenous=self.exogenous,
            formula=self.formula,
            absorb=self.absorb,
            drop_singletons=self.drop_singletons,
            partial_out=self.partial_out,
            fit_intercept=self.fit_intercept,
        )
        driver = linear_driver(model)
        driver.leaves_out = self.method in JACKKNIVES
        if isinstance(driver, LinearIVDriver) and self.formula is not None:
            plain_2sls = self.method == "2sls" and self.cov_type != "misspecified"
            # 2SLS, LIML, Fuller and the jackknives need only the first-stage predictions, so they
            # can avoid making dummies for an instrument that is a factor with many levels.
            if plain_2sls or self.method in ("liml", "fuller", *JACKKNIVES):
                driver.most_dummies = self._most_dummies()
        return driver

    def _most_dummies(self) -> int:
        """Return the most levels for which a factor among the instruments is made into dummies."""
        # Robust, clustered and homoskedastic covariances can do without the dummies. Others may
        # depend on every moment, as an automatic bandwidth does, so they keep the dummies longer.
        if self.covariance is None or covariance_driver(self.covariance).by_blocks:
            return factor_driver.MOST_DUMMIES
        return MOST_EXPANDED

    def _method(self) -> Method:
        check_choice("method", self.method, METHODS)
        if self.method in K_CLASS:
            choices = ["standard"] if self.method == "kclass" else ["standard", MANY]
            check_cov_type(self.cov_type, choices, f"With method={self.method!r}, ")
            alpha = check_number("fuller_alpha", self.fuller_alpha)
            return KClass(self.method, check_number("kappa", self.kappa), alpha, self.cov_type)
        if self.method == "jive":
            check_cov_type(self.cov_type, ["standard", MANY], "With method='jive', ")
            return Jackknife()
        if self.method == "ujive":
            check_cov_type(self.cov_type, ["standard", "sandwich"], "With method='ujive', ")
            return UnbiasedJackknife(self.cov_type)
        if self.cov_type == MANY:
            raise ValueError(
                f"cov_type={MANY!r} is for 'liml', 'fuller' and 'jive'. With many instruments, "
                f"{self.method!r} is biased, which no standard error mends."
            )
        if self.method == "2sls":
            return TwoStage("onestep", cov_type=self.cov_type)
        return GMM(self.method, cov_type=self.cov_type)

    def _read(
        self, options: FitOptions, model: ModelDriver, X: TableLike, others: dict[str, Any]
    ) -> Sample:
        if not is_lazy(X):
            return super()._read(options, model, X, others)
        if options.method.needs_rows or self.method in ("iterated", *JACKKNIVES):
            raise ValueError(
                "On a Dask DataFrame, the methods are '2sls', 'liml', 'fuller', 'kclass' and "
                "'twostep', with the usual cov_type. For others, call .compute() first."
            )
        if self.calibrated:
            raise ValueError("calibrated=True needs the rows in memory. Call .compute() first.")
        if not options.covariance.by_blocks:
            raise ValueError(
                "On a Dask DataFrame, the covariance must be robust, clustered or homoskedastic. "
                "For the rest, call .compute() first."
            )
        arguments = {"X": X} | {what: data for what, data in others.items() if data is not None}
        header = Sample.header(arguments, options.missing, options.frequency)
        return replace(header, labels=options.covariance.labels(header))

    def _bind(
        self, options: FitOptions, model: ModelDriver, sample: Sample, previous: Array | None
    ) -> BoundFit:
        return options.bind(options.training_problem(model, sample), None)

    @property
    def kappa_(self) -> float:
        """The k-class methods: the kappa that was used."""
        if (kappa := self._fitted_record.kappa) is None:
            raise AttributeError("kappa_ is for the k-class methods.")
        return float(kappa)

    @property
    def lr_test_(self) -> HypothesisTest:
        """Homoskedastic LIML and Fuller: the LR test of overidentification, n log(LIML's kappa)."""
        if "lr" not in self._fitted_record.tests:
            raise AttributeError(
                "lr_test_ is for 'liml' and 'fuller' with HomoskedasticCovariance."
            )
        return self._record.tests["lr"]
