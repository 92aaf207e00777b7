"""A cache of one entry."""

from __future__ import annotations

from collections.abc import Callable
from typing import Generic, TypeVar

from .linalg import Array

T = TypeVar("T")


class LastResult(Generic[T]):
    """Remember what was computed at the latest point, since solvers ask for it repeatedly."""

    def __init__(self) -> None:
        self._entry: tuple[bytes, T] | None = None

    @property
    def used(self) -> bool:
        return self._entry is not None

    def put(self, theta: Array, result: T) -> None:
        self._entry = (theta.tobytes(), result)

    def holds(self, theta: Array) -> bool:
        return self._entry is not None and self._entry[0] == theta.tobytes()

    def get(self, theta: Array, compute: Callable[[], T]) -> T:
        entry = self._entry  # read once, in case threads share this object
        if entry is None or entry[0] != theta.tobytes():
            entry = self._entry = (theta.tobytes(), compute())
        return entry[1]
