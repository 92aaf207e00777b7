"""Every way to write one fit gives the same estimates, score, notes and bootstrap."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skgmm import ClusterCovariance, GMMEstimator, HACCovariance, RobustCovariance, datasets
from skgmm.inference import bootstrap
from skgmm.model_selection import score_parts
from skgmm.moments import LinearIV, NonlinearIV
from tests.helpers import assert_same

# The two instruments of the fit are so weak that the summary must say so.
X, Y = datasets.make_linear_iv(900, strength=[0.12, 0.12, 0.8], random_state=0)
X["g"] = X.index // 3
ROLES = {"endogenous": "x", "instruments": ["z0", "z1"], "exogenous": []}
TRAIN = slice(600)
TEST = slice(600, None)


def residual(theta, X, y):
    return y - theta[0] - theta[1] * X["x"]


class SameModel(LinearIV):
    pass


class SameHAC(HACCovariance):
    def estimate(self, rows):
        return super().estimate(rows)


class SameClusters(ClusterCovariance):
    def estimate(self, rows, info):
        return super().estimate(rows, info)


class SameRobust(RobustCovariance):
    def estimate(self, rows, info):
        return super().estimate(rows, info)


SPELLINGS = {
    "formula": {"moments": LinearIV(formula="[x ~ z0 + z1]")},
    "Z": {"moments": LinearIV(endogenous="x", exogenous=[])},
    "exclude_moments": {
        "moments": LinearIV(**ROLES | {"instruments": ["z0", "z1", "z2"]}),
        "exclude_moments": "z2",
    },
    "residual function": {
        "moments": NonlinearIV(residual, **ROLES),
        "theta0": {"intercept": 0, "x": 0},
    },
    "model subclass": {"moments": SameModel(**ROLES)},
    "covariance subclass": {},
}
COVARIANCES = [
    (RobustCovariance(), SameRobust()),
    (ClusterCovariance("g"), SameClusters("g")),
    (HACCovariance("bartlett", 4), SameHAC("bartlett", 4)),
]


def figures(options, with_z=False):
    def data(rows):
        return {"Z": X[rows][["z0", "z1"]]} if with_z else {}

    fit = GMMEstimator(**options).fit(X[TRAIN], Y[TRAIN], **data(TRAIN))
    parts = score_parts(fit, X[TEST], Y[TEST], **data(TEST))
    resampling = {"n_resamples": 20, "random_state": 0, "progress": False}
    draws = bootstrap(fit, X[TRAIN], Y[TRAIN], **resampling, **data(TRAIN))
    return fit, parts, fit.summary()._notes, draws.std_errors


@pytest.mark.parametrize("covariance, subclass", COVARIANCES, ids=["robust", "clusters", "HAC"])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_spelling_changes_nothing(spelling, covariance, subclass):
    plain = {"moments": LinearIV(**ROLES), "covariance": covariance}
    changes = SPELLINGS[spelling] or {"covariance": subclass}
    want, want_parts, want_notes, want_errors = figures(plain)
    fit, parts, notes, errors = figures(plain | changes, with_z=spelling == "Z")
    assert_same(fit, want)
    assert_allclose(parts, want_parts, atol=1e-4)
    assert any("weak" in note for note in want_notes)
    assert [note for note in notes if not note.startswith("Left out")] == want_notes
    assert_allclose(errors, want_errors, rtol=1e-4)
    assert np.isfinite(errors).all()
