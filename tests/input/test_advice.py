"""Following the advice of a message makes the problem go away."""

import numpy as np
import pytest

from skgmm import IVRegressor, datasets
from tests.helpers import SIMULATED

X, Y = datasets.make_linear_iv(300, autocorrelation=0.5, random_state=0)


def test_weights_by_name():
    data = X.assign(w=np.exp(X["z0"]))
    with pytest.raises(ValueError, match=r"Pass sample_weight=X\['w'\]"):
        IVRegressor(**SIMULATED).fit(data, Y, sample_weight="w")
    assert IVRegressor(**SIMULATED).fit(data, Y, sample_weight=data["w"]).converged_


def test_a_formula_is_told_of_its_bracket():
    with pytest.raises(ValueError, match="formula's bracket"):
        IVRegressor(formula="[x + z2 ~ z0]").fit(X, Y)
    assert IVRegressor(formula="[x + z2 ~ z0 + z1]").fit(X, Y).converged_


def test_the_jackknife_is_not_told_to_use_the_jackknife():
    data, y = datasets.make_judges(100, 5, random_state=0)
    usual, jive = (
        " ".join(
            str(IVRegressor(formula="[x ~ C(judge)]", method=m).fit(data, y).summary()).split()
        )
        for m in ("2sls", "jive")
    )
    assert "method='jive'" in usual
    assert "method='jive'" not in jive


def test_filling_is_not_advised():
    with pytest.raises(ValueError, match="Do not fill them in an endogenous column"):
        IVRegressor(**SIMULATED).fit(X.assign(x=X["x"].mask(X.index < 5)), Y)
