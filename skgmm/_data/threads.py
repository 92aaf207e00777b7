"""Reading data frames from several threads.

To look up a dtype, pandas swaps the process's warning filters and then swaps them back. Two threads
that overlap there restore each other's copy, and the change stays. Predictions therefore take turns
at pandas. Users' functions and learners run outside the turn: they may start threads that predict.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_turn = threading.RLock()


def _renew_in_child() -> None:
    """A forked process may inherit the lock from a thread that the child does not have."""
    global _turn
    _turn = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_in_child)


@contextmanager
def one_thread_at_a_time() -> Iterator[None]:
    """Take the turn. Never do so inside a ``cached_property``, which has a lock of its own."""
    with _turn:
        yield
