"""Time and peak memory beside the peers, with a check that the answers agree.

Each contestant runs in a fresh process. Memory is read from /proc, so it needs Linux, and the R
peers need Rscript with the packages gmm and plm. Words as arguments choose workloads to print.
"""

from __future__ import annotations

import ctypes
import gc
import multiprocessing
import re
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from operator import attrgetter
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks import everyday, large_designs, workloads
from benchmarks.common import publish
from benchmarks.workloads import Call, InR, Workload

WORKLOADS = workloads.WORKLOADS + everyday.WORKLOADS + large_designs.WORKLOADS
SECONDS = 2  # to spend on repeats, of which there are at least two
ROUNDS = 2

R_HARNESS = """
d <- read.csv(commandArgs(TRUE)[1])
suppressMessages({{ {code} }})
before <- sum(gc(reset = TRUE)[, 2])
answer <- run()
peak <- sum(gc()[, 6]) - before
timed <- function() {{ began <- Sys.time(); run(); as.numeric(Sys.time() - began, units = "secs") }}
times <- replicate(2, timed())
while (sum(times) < {seconds}) times <- c(times, timed())
seconds <- min(times)
cat(sprintf("%.15g", c(seconds, peak, t(answer))))
"""


class Measurement(NamedTuple):
    seconds: float
    megabytes: float
    answer: np.ndarray


def resident(field: str) -> float:
    found = re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())
    return int(found.group(1)) / 1024


def measure(call: Call) -> Measurement:
    """Return the best time, and how far a call raises the resident memory."""
    answer = np.array(call(), dtype=float)  # also warms up imports and compilers
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before, times = resident("VmRSS"), []
    while len(times) < 2 or sum(times) < SECONDS:
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
        if len(times) == 1:
            peak = resident("VmHWM") - before
    return Measurement(min(times), max(peak, 0), answer)


def _contest(k: int, who: str, scale: int) -> Measurement:
    workload = WORKLOADS[k]
    if who == "floor":
        values = np.random.default_rng(0).normal(size=(workload.n * scale, workload.width))
        return measure(lambda: values.T @ values)
    return measure(getattr(workload, who)(workload.n * scale))


def isolated(workload: Workload, who: str, scale: int = 1) -> Measurement:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_contest, WORKLOADS.index(workload), who, scale).result()


def in_r(peer: InR, n: int) -> Measurement:
    if not shutil.which("Rscript"):
        sys.exit("Two peers are in R. On Debian: apt-get install r-cran-gmm r-cran-plm")
    with tempfile.TemporaryDirectory() as folder:
        data, script = Path(folder, "data.csv"), Path(folder, "peer.R")
        peer.data(n).to_csv(data, index=False)
        script.write_text(R_HARNESS.format(code=peer.code, seconds=SECONDS))
        output = subprocess.run(
            ["Rscript", script, data], stdout=subprocess.PIPE, check=True
        ).stdout
    seconds, megabytes, *answer = map(float, output.split())
    return Measurement(seconds, megabytes, np.reshape(answer, (2, -1)))


def side_by_side(workload: Workload) -> tuple[Measurement, Measurement]:
    """Let the two take turns, since a shared machine has slow spells. Keep the best of each."""
    peer = workload.peer
    ours = []
    theirs = []
    for _ in range(ROUNDS):
        ours.append(isolated(workload, "ours"))
        theirs.append(
            in_r(peer, workload.n) if isinstance(peer, InR) else isolated(workload, "peer")
        )
    return min(ours, key=attrgetter("seconds")), min(theirs, key=attrgetter("seconds"))


def disagreement(ours: np.ndarray, theirs: np.ndarray) -> float:
    scale = theirs[1] if len(theirs) == 2 else np.abs(theirs).max()
    return float(np.max(np.abs(ours - theirs) / scale))


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1000 * seconds:.3g} ms"


def main(words: list[str]) -> None:
    against, growth = [], []
    for workload in WORKLOADS:
        if words and not any(word in workload.name for word in words):
            continue
        ours, theirs = side_by_side(workload)
        if not (gap := disagreement(ours.answer, theirs.answer)) <= workload.tol:
            sys.exit(
                f"{workload.name}: the answers differ by {gap:.1e}.\n{ours.answer}\n{theirs.answer}"
            )
        against.append(
            {
                "workload": workload.name,
                "rows": f"{workload.n:,}",
                "skgmm": duration(ours.seconds),
                "MB": f"{ours.megabytes:.0f}",
                "peer": workload.peer_name,
                "peer's time": duration(theirs.seconds),
                "peer's MB": f"{theirs.megabytes:.0f}",
                "times faster": f"{theirs.seconds / ours.seconds:.1f}",
                "difference": f"{gap:.0e}",
            }
        )
        missed = workload.target and theirs.seconds / ours.seconds < workload.target
        print(
            *against[-1].values(),
            f"(below the aim of {workload.target})" * bool(missed),
            sep=" | ",
            flush=True,
        )
        if not words:
            larger, floor = (isolated(workload, who, 10) for who in ("ours", "floor"))
            growth.append(
                {
                    "workload": workload.name,
                    "rows": f"{10 * workload.n:,}",
                    "input, MB": f"{80 * workload.n * workload.width / 2**20:.0f}",
                    "skgmm": duration(larger.seconds),
                    "MB": f"{larger.megabytes:.0f}",
                    "one X'X": duration(floor.seconds),
                    "passes of X'X": f"{larger.seconds / floor.seconds:.0f}",
                }
            )
    if not words:
        publish("speed", pd.DataFrame(against))
        publish("speed_tenfold", pd.DataFrame(growth))


if __name__ == "__main__":
    main(sys.argv[1:])
