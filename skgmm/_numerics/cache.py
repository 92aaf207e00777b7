"""A cache of one entry."""

from __future__ import annotations

from collections.abc import Callable
from typing import Generic, TypeVar

from .linalg import Array

T = TypeVar("T")


class LastResult(Generic[T]):
    """Remember what was computed at the latest point, since solvers ask for it repeatedly."""

    _entry: tuple[bytes, T] | None = None

    def get(self, theta: Array, compute: Callable[[], T]) -> T:
        entry = self._entry  # read once, in case threads share this object
        if entry is None or entry[0] != theta.tobytes():
            entry = self._entry = (theta.tobytes(), compute())
        return entry[1]

    def put(self, theta: Array, value: T) -> None:
        self._entry = (theta.tobytes(), value)
