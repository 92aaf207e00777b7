"""Oversized input is refused at once, against the memory that this process really has."""

import sys

import numpy as np
import pandas as pd
import pytest

from skgmm import GMMEstimator, HACCovariance, IVRegressor, RobustCovariance, datasets
from skgmm._numerics import limits
from skgmm.moments import DynamicPanel
from skgmm.preprocessing import Lags
from skgmm.report import KernelDisplay

DATA = pd.DataFrame(np.random.default_rng(0).normal(size=(3000, 2)), columns=["y", "x"])
FIT = IVRegressor().fit(DATA[["x"]], DATA["y"])


def panel(**options):
    data = datasets.make_dynamic_panel(50, 1500, random_state=0)
    GMMEstimator(DynamicPanel("entity", "time", outcome="y", **options)).fit(data)


def dated(last):
    HACCovariance(time="t").fit(DATA.assign(t=[*range(2999), last]))


@pytest.mark.parametrize(
    "job, message",
    [
        (lambda: RobustCovariance().fit(np.ones((3, 20_000))), "limit is 10,000"),
        (lambda: RobustCovariance().fit(np.ones((3, 9_000))), "GiB"),
        (lambda: IVRegressor().fit(np.ones((3, 9_000)), np.ones(3)), "GiB"),
        (lambda: IVRegressor(formula="y ~ C(x.round(9)):C(y)").fit(DATA), "limit is 10,000"),
        (lambda: IVRegressor(formula="y ~ C(x) + C(-x)").fit(DATA), "GiB"),
        (lambda: IVRegressor(formula="y ~ poly(x, 10**7)").fit(DATA), "limit is 10,000"),
        (lambda: IVRegressor(formula="y ~ bs(x, df=10**8)").fit(DATA), "limit is 10,000"),
        (lambda: FIT.wald_test("x+" * 10**6 + "x=0"), "limit is 200,000"),
        (lambda: FIT.wald_test("x=0," * 20_000 + "x=0"), "limit of 10,000 statements"),
        (lambda: FIT.wald_test("x=0," * 5_000 + "x=0"), "repeat each other"),
        (lambda: panel(collapse=True), "GiB"),
        (lambda: panel(collapse=True, instrument_lags=(2, 3), time_effects=True), "GiB"),
        (lambda: panel(lags=10**9), "limit is 10,000"),
        (lambda: Lags("x", 10**9).fit(DATA), "limit is 10,000"),
        (lambda: HACCovariance(prewhiten=10**9).fit(DATA), "Lower prewhiten"),
        (lambda: dated(10**8), "GiB.*time column"),
        (lambda: dated(2**63 - 1), "time column"),
    ],
)
def test_refusals(job, message, monkeypatch):
    monkeypatch.setattr(limits, "memory_limit", lambda: 2.0**30)
    with pytest.raises(ValueError, match=message):
        job()


def test_long_but_harmless_input_is_served():
    assert FIT.wald_test(" + ".join(["x"] * 5000) + " = 0").statistic == pytest.approx(
        FIT.wald_test("x = 0").statistic
    )
    with pytest.warns(UserWarning, match="exceeds the 3000 periods"):
        hac = HACCovariance(bandwidth=1e12).fit(DATA)
    assert len(KernelDisplay.from_estimator(hac).lags) <= 2001


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no rlimit")
def test_the_limit_follows_the_rlimit(monkeypatch):
    import resource

    monkeypatch.setattr(resource, "getrlimit", lambda kind: (12_345, -1))
    assert limits.memory_limit() == 12_345


@pytest.mark.parametrize(
    "line, path",
    [("0::/a/b", "a/memory.max"), ("4:cpu,memory:/a", "memory/a/memory.limit_in_bytes")],
)
def test_the_limit_follows_the_cgroup(tmp_path, line, path):
    (tmp_path / "membership").write_text(line)
    (tmp_path / path).parent.mkdir(parents=True)
    (tmp_path / path).write_text("4096\n")
    (tmp_path / "memory.max").write_text("max\n")
    assert limits._cgroup_limits(tmp_path / "membership", tmp_path) == (4096,)
