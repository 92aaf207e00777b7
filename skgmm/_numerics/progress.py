"""The progress bar of every long job."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Sized
from typing import Any

from tqdm import tqdm

_PATIENCE = 2.0  # seconds; a job that ends sooner shows nothing


def progress_bar(
    label: str,
    steps: Iterable[Any] | None = None,
    total: int | None = None,
    show: bool = True,
    at_once: bool = False,
) -> Any:
    """Return a bar on standard error, to iterate over or to update by hand.

    Unless it is to show ``at_once``, it appears only for a long job, and goes when that is done.
    """
    if isinstance(steps, Sized) and len(steps) < 2:
        return steps
    # Unless it is told, tqdm lets the variable TQDM_DISABLE decide. A windowed application has no
    # standard error.
    hidden = {} if show and sys.stderr is not None else {"disable": True}
    return tqdm(steps, label, total, at_once, delay=0 if at_once else _PATIENCE, **hidden)
