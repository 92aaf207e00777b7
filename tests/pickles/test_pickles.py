"""What was stored by any release still loads, predicts and summarises."""

import json
import pickle
from pathlib import Path

import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from skgmm._input.fitted import FORMAT_VERSION
from skgmm.inference import lr_test
from tests.pickles.make import answers, data_for

HERE = Path(__file__).parent


def test_the_current_format_is_stored():
    assert list(HERE.glob(f"format{FORMAT_VERSION}/*.pickle"))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize(
    "path", sorted(HERE.glob("format*/*.pickle")), ids=lambda p: f"{p.parent.name}-{p.stem}"
)
def test_a_stored_estimator(path):
    fit, expected = (
        pickle.loads(path.read_bytes()),
        json.loads((path.parent / "expected.json").read_text()),
    )
    for key, found in answers(path.stem, fit).items():
        assert_allclose(found, expected[path.stem][key], rtol=1e-7, atol=1e-10, err_msg=key)
    assert clone(fit).get_params().keys() == fit.get_params().keys()
    if hasattr(fit, "params_"):
        name, value = next(fit.params_.items())
        assert name in str(fit.summary())
        assert lr_test(fit, *data_for(path.stem), hypothesis=f"{name} = {value}").pvalue > 0.5
