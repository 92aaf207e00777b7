"""Pickles that do not depend on where a class lives.

A class marked ``@stored("tag")`` is pickled as its tag, which ``skgmm._restore`` looks up. That
function is the only name of this package that a pickle holds, so classes can move and be renamed.
A tag never changes.
"""

from __future__ import annotations

import copyreg
from collections.abc import Callable
from typing import Any, Self, TypeVar

from sklearn.base import BaseEstimator

FORMAT_VERSION = 4

T = TypeVar("T", bound=type)

_CLASSES: dict[str, type] = {}
# From a format to the function that brings a fitted object of that format up to the next.
MIGRATIONS: dict[int, Callable[[Any], None]] = {}

_UPGRADE = "This object was stored by a later release of skgmm ({}). Upgrade skgmm to load it."


def _restore(tag: str, *arguments: Any) -> Any:
    """Return an empty instance of the class with this tag, for pickle to fill."""
    if tag not in _CLASSES:
        raise ValueError(_UPGRADE.format(f"it holds a {tag}"))
    cls: Any = _CLASSES[tag]
    return cls.__new__(cls, *arguments)


_restore.__module__ = "skgmm"


def stored(tag: str) -> Callable[[T], T]:
    """Pickle instances of exactly this class under a tag, so that the class can be renamed."""

    def reduce(instance: Any) -> tuple[Any, ...]:
        usual: Any = object.__reduce_ex__(instance, 2)
        _, (_, *arguments), state, *_ = usual
        return _restore, (tag, *arguments), state

    def register(cls: T) -> T:
        if _CLASSES.setdefault(tag, cls).__module__ != cls.__module__:
            raise TypeError(f"Two stored classes have the tag {tag}.")
        _CLASSES[tag] = cls
        copyreg.pickle(cls, reduce)
        return cls

    return register


def renamed(**new_names: str) -> Callable[[T], T]:
    """Load attributes that were stored under an earlier name, given as ``old="new"``."""

    def set_state(instance: object, state: dict[str, Any]) -> None:
        vars(instance).update({new_names.get(name, name): value for name, value in state.items()})

    def register(cls: T) -> T:
        setattr(cls, "__setstate__", set_state)  # noqa: B010 (mypy refuses the plain assignment)
        return cls

    return register


def retire(tag: str, stand_in: type) -> None:
    """Load the tag of a class that no longer exists as a stand-in, for a migration to read."""
    _CLASSES[tag] = stand_in


class Versioned(BaseEstimator):
    """An estimator whose fitted state carries a format, and is migrated as it is unpickled."""

    def __copy__(self) -> Self:
        """Copy the attributes, without the detour through pickling that a small fit would feel."""
        twin = object.__new__(type(self))
        twin.__dict__ = dict(vars(self))
        return twin

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Format 2 left the version out of the regressions that first_stages returns.
        version = state.get("_format_version", 2 if "_record" in state else FORMAT_VERSION)
        if version > FORMAT_VERSION:
            formats = f"format {version}, and this one reads up to {FORMAT_VERSION}"
            raise ValueError(_UPGRADE.format(formats))
        super().__setstate__(state)
        for earlier in range(version, FORMAT_VERSION):
            MIGRATIONS[earlier](self)
            self._format_version = earlier + 1
