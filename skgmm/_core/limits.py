"""Size limits, checked before anything is allocated."""

from __future__ import annotations

import os

MAX_COLUMNS = 10_000


def check_width(count: int, what: str, advice: str) -> None:
    """Refuse more moments or columns than dense q x q algebra can serve."""
    if count > MAX_COLUMNS:
        raise ValueError(f"{what}: {count:,}, and the limit is {MAX_COLUMNS:,}. {advice}")


def check_allocation(cells: float, what: str, advice: str) -> None:
    """Refuse a float64 array of more than a third of the memory: its use makes copies."""
    try:
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Windows has no sysconf
        memory = 2**37
    if 8 * cells > memory / 3:
        raise ValueError(
            f"{what} would take {8 * cells / 2**30:,.1f} GiB, and the limit is "
            f"{memory / 3 / 2**30:,.1f} GiB, a third of the memory. {advice}"
        )
