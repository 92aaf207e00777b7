"""Each parameter is described in place, where an editor shows it. The copies stay alike."""

import importlib
import inspect
import re
from collections import defaultdict

import pytest

from skgmm import GELEstimator, GMMEstimator, IVRegressor
from skgmm.moments import LinearIV

MODULES = [
    "",
    ".covariance",
    ".moments",
    ".inference",
    ".model_selection",
    ".preprocessing",
    ".report",
]
MODULES = [importlib.import_module(f"skgmm{name}") for name in MODULES]
PUBLIC = {name: getattr(module, name) for module in MODULES for name in module.__all__}
# These mean something else to each estimator.
OWN = {"method", "cov_type", "initial_weight", "covariance"}


def entries(target):
    """Return the text of each parameter, by name."""
    section = re.search(r"Parameters\n-+\n(.*?)(?:\n\n|\Z)", inspect.getdoc(target), re.DOTALL)
    texts = re.split(r"\n(?=\S)", section[1]) if section else []
    return {
        name.strip("*"): " ".join(text.split())
        for text in texts
        for name in re.split(r" :|\n", text)[0].split(", ")
    }


@pytest.mark.parametrize(
    "name",
    [name for name, it in PUBLIC.items() if inspect.isfunction(it) or hasattr(it, "get_params")],
)
def test_every_parameter_is_described(name):
    assert set(inspect.signature(PUBLIC[name]).parameters) <= set(entries(PUBLIC[name]))


def test_the_copies_are_alike():
    texts = defaultdict(set)
    for owner in (IVRegressor, GMMEstimator, GELEstimator, LinearIV):
        for name, text in entries(owner).items():
            texts[name].add(text)
    assert {name for name, versions in texts.items() if len(versions) > 1} <= OWN
