"""The descriptions of parameters that several public objects have, so that each is written once.

In a docstring under ``@documented``, a line ``%(a, b)s`` becomes the entries of a and b.
"""

from __future__ import annotations

import re
import textwrap
from typing import TypeVar

T = TypeVar("T")

_TEXT = """
endogenous : columns of X, optional
    The regressors that are correlated with the error, and so need instruments. Here and below,
    columns are names, positions, a mask, a slice, or a callable such as
    :func:`~sklearn.compose.make_column_selector`.
instruments : columns of X, optional
    The excluded instruments: columns that move the endogenous ones, but not the outcome directly.
    If Z is passed to ``fit``, they are chosen from Z (by default all of it) and the rest of X is
    exogenous.
exogenous : columns of X or "rest", optional
    The controls, which instrument themselves. Once they are given, other columns are ignored. If
    they are not, and ``instruments`` come from X, a column without a role is an error. Do not use
    "rest" in a search over instruments: those that a candidate leaves out become its controls.
formula : str, optional
    In place of the three roles: ``"y ~ a + I(a**2) + C(b) + [x ~ z1 + z2]"``. Without a left
    side, y comes from ``fit``. A formula is Python code: never take one from a stranger.
absorb : columns of X, optional
    Factors whose fixed effects are swept out; ``"a:b"``, ``"a#b"`` or ``"a^b"`` is an interaction.
    ``predict`` adds the effects back, and warns that it gives an unseen level the average.
    ``score`` sweeps the held-out rows afresh.
drop_singletons : bool, default=False
    Leave out the rows that are alone in an absorbed level, as reghdfe does. That changes the
    counts of rows and clusters, and no estimate.
partial_out : regressor or CrossFit, optional
    Learn the controls' effect instead of assuming that it is linear: double machine learning. The
    outcome, endogenous columns and instruments become their cross-fitted residuals on the
    ``exogenous`` columns, and there is no intercept. Without instruments, each endogenous column
    is its own. :class:`~skgmm.moments.CrossFit` sets the folds and a learner for each role.
fit_intercept : bool, default=True
    Whether to add a constant, as a regressor and an instrument.
moments : model or callable, optional
    A model from :mod:`skgmm.moments`, by default ``LinearIV()``. Or a function
    ``moments(theta, X)``, or ``moments(theta, X, y)`` when y is passed, that returns one row per
    observation and one column per moment. ``theta`` is an array in the order of ``theta0``.
theta0 : sequence, dict or Series, optional
    The starting values, which a function needs. A dict or Series names the parameters.
jacobian : callable, optional
    With the arguments of ``moments``: the q x p derivative of their mean. It is checked once
    against a numerical one.
predict_function : callable, optional
    ``predict_function(theta, X)`` makes ``predict`` available for a function of your own.
covariance : object, optional
    How the rows vary together: :class:`~skgmm.covariance.RobustCovariance` (the default),
    :class:`~skgmm.covariance.ClusterCovariance`, :class:`~skgmm.covariance.HACCovariance`,
    :class:`~skgmm.covariance.HomoskedasticCovariance`, or anything with ``fit`` and
    ``covariance_``.
exclude_moments : list of str or int, optional
    Moments to leave out, by name or position.
bounds : dict, sequence of (low, high) or scipy.optimize.Bounds, optional
    Limits on each parameter, where ``None`` means none. The summary flags an estimate on a bound.
constraints : str, SciPy constraint, or a list of those, optional
    Such as ``"lag1 + lag2 <= 1, x1 = x2"``; they may be nonlinear. Each equality takes one
    parameter out of the degrees of freedom and the covariance. Fixing all the parameters
    evaluates the model at that point.
optimizer : str or callable, default="auto"
    "auto" solves linear fixed-weight problems in closed form, other fixed-weight problems by
    trust-region least squares, and the rest by preconditioned SLSQP; moments with steps get
    Nelder-Mead. Or any method of :func:`scipy.optimize.minimize` by name, which runs on rescaled
    parameters. Or a function ``optimizer(fun, x0, jac, bounds, constraints)`` of the free
    parameters that returns the minimiser, or a result with ``x``. Whichever runs, the first-order
    conditions decide on ``converged_``.
optimizer_options : dict, optional
    The ``options`` of a named method, or keywords for a function.
jacobian_step : float, sequence or dict, optional
    For moments that are not smooth: the half-width of the central difference, in the units of each
    parameter. By default, steps in the moments are detected and a width is chosen. The summary
    states it.
n_init : int, default=1
    The number of starts. All but the first are random: even between finite bounds, otherwise
    normal around ``theta0``. The lowest criterion wins; a warning reports other minima.
random_state : int or RandomState, default=0
    The seed of the random starts.
n_jobs : int, optional
    The number of starts that run in parallel.
warm_start : bool, default=False
    Let each stage of the search start from the previous fit, where that is the better start.
verbose : int, default=0
    1 prints each stage, and 2 each iteration.
tol : float, default=1e-6
    The precision that an iterative method aims for, in standard errors. A fit has converged if
    the remaining step is within ``max(tol, 1e-4)``.
max_iter : int, default=500
    The limit on the iterations of each search, and on the updates of an iterated weight.
debiased : bool, default=False
    Correct for a small sample, as Stata's ``small`` does: multiply the covariance by n / (n - p)
    and use t in place of z. For C clusters the factor is C / (C - 1) (n - 1) / (n - p), with
    C - 1 degrees of freedom.
calibrated : bool, default=False
    Use the best known small-sample errors and distributions for this covariance and method, so
    that a 5% test rejects about 5% of the time. It applies to every p-value and interval, and the
    summary says what was chosen. A default ``HACCovariance()`` then takes a longer bandwidth,
    which can change an efficient estimate. The default gives the digits of Stata and R, and warns
    where those cannot be trusted. See :doc:`/inference`.
missing : {"raise", "drop"}, default="raise"
    What to do with incomplete rows. Dropped rows are counted in the summary, and stay gaps in time.
weight_type : {"sampling", "frequency"}, default="sampling"
    What ``sample_weight`` means. Sampling weights multiply the rows of the moments. Frequency
    weights repeat them.
params_ : Series
    The estimates, by name. :meth:`summary` shows them with everything else.
std_errors_ : Series
    Their standard errors.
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
    Their names, if X had any.
hypothesis : str, (R, r) or callable
    Text such as ``"gy = 0, r3 = 0"`` or ``"a / (1 - b) = 1"``, with ``+ - * / ^``, ``exp``,
    ``log`` and ``sqrt``. It is parsed and never executed. Names may hold any characters, and
    backticks quote them. Or a pair for ``R @ theta = r``. Or a function of the parameters, indexed
    by name or position, that is zero under the null.
estimator : fitted estimator, Pipeline or search
    The fit. A Pipeline or search must end in an estimator of this library.
X : array-like or data frame
    The rows that it was fitted to. Any others are refused.
y : array-like, optional
    Their outcomes, if ``fit`` had them.
**fit_params
    The ``Z``, ``sample_weight`` and ``clusters`` of ``fit``.
level : float, default=0.95
    The confidence level.
truth : float, optional
    A value to mark with a line, such as the true one in a simulation.
ax : matplotlib Axes, optional
    Where to draw; by default, a new figure.
"""

_ENTRIES = {entry.split()[0]: entry for entry in re.split(r"\n(?=\S)", _TEXT.strip())}


def documented(target: T) -> T:
    """Fill the shared descriptions into the docstring of a class or function."""

    def entries(line: re.Match[str]) -> str:
        return textwrap.indent("\n".join(_ENTRIES[name] for name in line[2].split(", ")), line[1])

    if target.__doc__:  # python -OO strips it
        target.__doc__ = re.sub(r"(?m)^( *)%\((.+)\)s$", entries, target.__doc__)
    return target
