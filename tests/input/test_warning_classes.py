"""Every warning has a public class that names its subject."""

import ast
from pathlib import Path

import numpy as np
import pytest

import skgmm
from skgmm import HACCovariance, IVRegressor, datasets, exceptions
from tests.helpers import SIMULATED

X, Y = datasets.make_linear_iv(200, autocorrelation=0.8, random_state=0)


def test_each_class_is_a_user_warning():
    classes = [getattr(exceptions, name) for name in exceptions.__all__]
    assert len(classes) == 4
    assert all(issubclass(kind, UserWarning) for kind in classes)


def test_no_warning_in_the_source_is_a_bare_user_warning():
    bare = []
    for path in Path(skgmm.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Call) and ast.unparse(node.func) == "warnings.warn":
                category = ast.unparse(node.args[1]) if len(node.args) > 1 else ""
                # Without a category, the message must be a variable that holds a warning.
                if category == "UserWarning" or not (
                    category or isinstance(node.args[0], ast.Name)
                ):
                    bare.append(f"{path.name}:{node.lineno}")
    assert bare == []


def test_the_subjects():
    with pytest.warns(exceptions.DataWarning, match="Dropped"):
        IVRegressor(**SIMULATED | {"instruments": ["z0", "z1", "twin"]}).fit(
            X.assign(twin=X["z0"]), Y
        )
    fit = IVRegressor(**SIMULATED, covariance=HACCovariance()).fit(X, Y)
    with pytest.warns(exceptions.SizeWarning, match="calibrated=True"):
        assert np.isfinite(fit.conf_int()).all(axis=None)
