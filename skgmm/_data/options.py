"""Checks of constructor arguments."""

from __future__ import annotations

from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {list(choices)}; got {value!r}.")
    return value


def check_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def check_integer(name: str, value: Any, minimum: int) -> int:
    if not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}; got {value!r}.")
    return int(value)


def check_number(name: str, value: Any, low: float = -np.inf, high: float = np.inf) -> float:
    """Check for a number strictly between the limits."""
    if not isinstance(value, Real) or isinstance(value, bool) or not low < float(value) < high:
        raise ValueError(f"{name} must be a number in ({low:g}, {high:g}); got {value!r}.")
    return float(value)


def check_level(level: Any) -> float:
    return check_number("level", level, 0, 1)


def as_list(value: Any) -> list[Any]:
    """Return a list of the items, where a string or any other scalar is one item."""
    if value is None:
        return []
    return list(value) if np.iterable(value) and not isinstance(value, str) else [value]


def positions_of(keys: Any, names: list[str], what: str) -> list[int]:
    """Look up parameters or moments by name or position."""
    found = []
    for key in as_list(keys):
        if isinstance(key, str) and key in names:
            found.append(names.index(key))
        elif (
            isinstance(key, Integral)
            and not isinstance(key, bool)
            and abs(int(key) + 0.5) < len(names)
        ):
            found.append(int(key) % len(names))
        else:
            raise ValueError(f"There is no {what} {key!r}. Choose from {listing(names)}.")
    return found


def listing(names: Collection[Any], most: int = 12) -> str:
    """Format names for a message, without flooding it."""
    shown = ", ".join(repr(name) for name in list(names)[:most])
    return f"[{shown}]" if len(names) <= most else f"[{shown}, and {len(names) - most} more]"


def excerpt(text: str, most: int = 200) -> str:
    """Quote the user's text in a message, without flooding it."""
    return repr(text) if len(text) <= most else f"{text[:most]!r}..."


def in_words(names: list[str], limit: int = 8) -> str:
    """Join names for a line of a report."""
    shown = ", ".join(names[:limit])
    return f"{shown} and {len(names) - limit:,} more" if len(names) > limit else shown
