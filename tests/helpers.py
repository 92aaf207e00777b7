"""Specifications and comparisons that many tests share."""

import numpy as np
from numpy.testing import assert_allclose

from skgmm import GELEstimator, GMMEstimator, IVRegressor
from skgmm.moments import LinearIV

MROZ = {
    "endogenous": ["educ"],
    "instruments": ["motheduc", "fatheduc"],
    "exogenous": ["exper", "expersq"],
}
CONSUMPTION = {"endogenous": ["gy", "r3"], "instruments": ["gc_1", "gy_1", "r3_1"]}
SIMULATED = {"endogenous": ["x"], "instruments": ["z0", "z1", "z2"], "exogenous": []}
METHODS = ["2sls", "liml", "twostep", "iterated", "cue", "el", "etel"]


def linear(method, roles, **options):
    """Return the estimator that has this method, for a linear model."""
    if method in ("2sls", "liml", "fuller", "kclass"):
        return IVRegressor(**roles, method=method, **options)
    kind = GMMEstimator if method in ("onestep", "twostep", "iterated", "cue") else GELEstimator
    return kind(LinearIV(**roles), method=method, **options)


def assert_same(first, second, tol=1e-5, names=None):
    """Estimates within `tol` standard errors, and the same standard errors and J test."""
    a, b = (fit.summary().to_frame() for fit in (first, second))
    a, b = (table.loc[names] if names else table for table in (a, b))
    assert np.isfinite(b["std_error"]).all()
    assert_allclose((a["estimate"].to_numpy() - b["estimate"]) / b["std_error"], 0, atol=tol)
    assert_allclose(a["std_error"], b["std_error"], rtol=tol)
    assert_allclose(first.j_test_.statistic, second.j_test_.statistic, rtol=tol, atol=tol)
    assert first.j_test_.df == second.j_test_.df
    assert first.converged_
    assert second.converged_


def iv_moments(theta, X, y):
    """The moments of SIMULATED, as a plain function."""
    z = np.column_stack([np.ones(len(X)), X[["z0", "z1", "z2"]]])
    return z * np.asarray(y - theta[0] - theta[1] * X["x"])[:, None]
