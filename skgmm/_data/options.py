"""Checks of constructor arguments."""

from __future__ import annotations

from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np


def check_choice(name: str, value: object, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {list(choices)}; got {value!r}.")
    return value


def check_flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def check_integer(name: str, value: object, minimum: int) -> int:
    if not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}; got {value!r}.")
    return int(value)


def check_number(name: str, value: object, low: float = -np.inf, high: float = np.inf) -> float:
    """Check for a number strictly between the limits."""
    if not isinstance(value, Real) or isinstance(value, bool) or not low < float(value) < high:
        raise ValueError(f"{name} must be a number in ({low:g}, {high:g}); got {value!r}.")
    return float(value)


def check_level(level: object) -> float:
    return check_number("level", level, 0, 1)


def as_list(value: object) -> list[Any]:
    """Return a list of the items, where a string or any other scalar is one item."""
    if value is None:
        return []
    return list(value) if np.iterable(value) and not isinstance(value, str) else [value]


def require_one_role(**roles: list[Any]) -> None:
    """Refuse a column that is listed twice."""
    columns = [column for role in roles.values() for column in role]
    if twice := sorted({str(column) for column in columns if columns.count(column) > 1}):
        raise ValueError(f"{twice} is listed twice among {', '.join(roles)}. Give it one role.")


def positions_of(keys: object, names: list[str], what: str) -> list[int]:
    """Look up parameters or moments by name or position."""
    positions = []
    for key in as_list(keys):
        if isinstance(key, str) and key in names:
            positions.append(names.index(key))
        elif (
            isinstance(key, Integral)
            and not isinstance(key, bool)
            and -len(names) <= int(key) < len(names)
        ):
            positions.append(int(key) % len(names))
        else:
            raise ValueError(f"There is no {what} {key!r}. Choose from {listing(names)}.")
    return positions


def listing(names: Collection[object], most: int = 12) -> str:
    """Format names as a list for an error message, showing only the first ``most``."""
    shown = ", ".join(repr(name) for name in list(names)[:most])
    return f"[{shown}]" if len(names) <= most else f"[{shown}, and {len(names) - most} more]"


def excerpt(text: str, most: int = 200) -> str:
    """Quote the user's text for an error message, cut to ``most`` characters."""
    return repr(text) if len(text) <= most else f"{text[:most]!r}..."


def in_words(names: list[str], limit: int = 8) -> str:
    """Join names for a line of a report."""
    shown = ", ".join(names[:limit])
    return f"{shown} and {len(names) - limit:,} more" if len(names) > limit else shown
