"""What each observation contributes."""

from __future__ import annotations

from typing import Any

import pandas as pd

from ._rebind import rebind
from ._wald import sensitivity_of


def observation_moments(estimator: Any, X: Any, y: Any = None, **fit_params: Any) -> pd.DataFrame:
    """Return the moments of each row at the estimate, times any sampling weights.

    Parameters
    ----------
    estimator : fitted estimator, Pipeline or search
    X, y : the data of ``fit``
    **fit_params
        The ``Z``, ``sample_weight`` and ``clusters`` of ``fit``.

    Returns
    -------
    DataFrame of shape (n, q)

    Examples
    --------
    >>> from skgmm import IVRegressor
    >>> from skgmm.datasets import load_mroz
    >>> from skgmm.inference import observation_moments
    >>> data = load_mroz().dropna()
    >>> iv = IVRegressor(formula="lwage ~ [educ ~ motheduc + fatheduc]").fit(data)
    >>> observation_moments(iv, data).columns.tolist()
    ['intercept', 'motheduc', 'fatheduc']
    """
    fit = rebind(estimator, X, y, fit_params)
    problem = fit.task.problem
    return pd.DataFrame(problem.moments(fit.theta) @ problem.basis, fit.index, problem.moment_names)


def influence_functions(estimator: Any, X: Any, y: Any = None, **fit_params: Any) -> pd.DataFrame:
    """Return each row's influence on the estimates, assuming that the moments hold.

    The estimate's error is about the mean of the rows, so leaving one out moves the estimate by
    about minus its influence over n.

    Parameters
    ----------
    estimator, X, y, **fit_params
        As in :func:`observation_moments`.

    Returns
    -------
    DataFrame of shape (n, p)

    Examples
    --------
    >>> import numpy as np
    >>> from skgmm import IVRegressor
    >>> from skgmm.datasets import load_mroz
    >>> from skgmm.inference import influence_functions
    >>> data = load_mroz().dropna()
    >>> iv = IVRegressor(formula="lwage ~ [educ ~ motheduc + fatheduc]").fit(data)
    >>> rows = influence_functions(iv, data)
    >>> np.allclose(np.sqrt((rows**2).sum()) / len(rows), iv.std_errors_)
    True
    """
    fit = rebind(estimator, X, y, fit_params)
    rows = -fit.task.problem.moments(fit.theta) @ sensitivity_of(fit.result).T
    return pd.DataFrame(rows, fit.index, fit.result.names)
