"""Size limits, checked before anything is allocated."""

from __future__ import annotations

import os
import sys
from functools import cache
from pathlib import Path

MAX_COLUMNS = 10_000
_ALWAYS_FITS = 2**20  # numbers; below this, asking the system costs more than the array


def check_width(count: int, what: str, advice: str) -> None:
    """Refuse more moments or columns than dense q x q algebra can serve."""
    if count > MAX_COLUMNS:
        raise ValueError(f"{what}: {count:,}, and the limit is {MAX_COLUMNS:,}. {advice}")


def check_allocation(cells: float, what: str, advice: str) -> None:
    """Refuse float64 arrays of more than a third of the memory: their use makes copies."""
    if cells < _ALWAYS_FITS:
        return
    limit = memory_limit() / 3
    if 8 * cells > limit:
        raise ValueError(
            f"{what} would take {8 * cells / 2**30:,.1f} GiB, and the limit is "
            f"{limit / 2**30:,.1f} GiB, a third of this process's memory. {advice}"
        )


def check_square(count: int, what: str, advice: str) -> None:
    """Refuse a matrix too wide to invert. A decomposition holds several copies of it."""
    check_width(count, what, advice)
    check_allocation(4.0 * count**2, f"{what} is {count:,}, and their cross-products", advice)


def memory_limit() -> float:
    """Return the bytes that this process may use: the least of the machine's, rlimit and cgroup."""
    if sys.platform == "win32":
        return 2.0**37
    import resource

    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *_cgroup_limits()]
    for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
        soft = resource.getrlimit(kind)[0]
        if soft != resource.RLIM_INFINITY:
            limits.append(soft)
    return float(min(limits))


@cache
def _cgroup_limits(
    membership: Path = Path("/proc/self/cgroup"), mount: Path = Path("/sys/fs/cgroup")
) -> tuple[int, ...]:
    """Return the memory limits of this process's control groups and of their ancestors."""
    files = []
    for line in _read(membership).splitlines():
        _, controllers, path = line.split(":", 2)
        group = Path(path.lstrip("/"))
        for ancestor in (group, *group.parents):
            if not controllers:  # version 2
                files.append(mount / ancestor / "memory.max")
            elif "memory" in controllers.split(","):
                files.append(mount / "memory" / ancestor / "memory.limit_in_bytes")
    return tuple(int(text) for text in map(_read, files) if text.isdigit())


def _read(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""
