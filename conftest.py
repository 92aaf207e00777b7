"""Settings for the tests and the doctests."""

import os
from collections.abc import Iterator

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")

# These scripts import Sphinx or the peers, which the tests do not install.
collect_ignore_glob = ["doc/*.py", "tests/peers/make_*.py"]


@pytest.fixture(autouse=True)
def _close_figures() -> Iterator[None]:
    yield
    from matplotlib import pyplot

    pyplot.close("all")
