"""The progress bar of every long job."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from tqdm import tqdm

_PATIENCE = 2.0  # seconds; a job that ends sooner shows nothing


def progress_bar(
    label: str, steps: Iterable[Any] | None = None, total: int | None = None, show: bool = True
) -> Any:
    """Return a bar on standard error, to iterate over or to update by hand."""
    return tqdm(steps, label, total, leave=False, disable=not show, delay=_PATIENCE)
