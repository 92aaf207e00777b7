"""Which methods a user's subclass defines, and what its overrides pass on to their parent."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import TYPE_CHECKING, Any

from skgmm._numerics.linalg import Array

if TYPE_CHECKING:
    from ._covariance import MomentCovariance


@cache
def takes_info(method: Callable[..., Any], position: int) -> bool:
    """Tell whether a method has a parameter for a ``RowInfo`` at this position, after self."""
    if not callable(method):
        return False
    parameters = list(inspect.signature(method).parameters.values())[1:]  # without self
    if position >= len(parameters):
        return False
    parameter = parameters[position]
    required = parameter.default is parameter.empty
    positional = parameter.kind < parameter.VAR_POSITIONAL
    return parameter.name == "info" or (required and positional)


def default_method(method: Callable[..., Any]) -> Any:
    """Mark a method of ``MomentCovariance`` that does nothing unless a subclass overrides it."""
    method.is_default = True  # type: ignore[attr-defined]
    return method


def is_overridden(method: object) -> bool:
    return not getattr(method, "is_default", False)


@dataclass
class Watch:
    """What a built-in ``estimate`` reports, when a subclass's ``estimate`` calls it.

    Attributes
    ----------
    calibrated : bool
        The ``calibrated`` of the ``RowInfo``, for an override that passes none on.
    results : list of ndarray
        The matrix that each call returned.
    tuned : list of MomentCovariance
        For a covariance that makes choices from the data: the copy with each call's choices.
    """

    calibrated: bool
    results: list[Array] = field(default_factory=list)
    tuned: list[MomentCovariance] = field(default_factory=list)


@cache
def defining_class(kind: type, name: str) -> type:
    """Return the class from which ``kind`` gets the attribute ``name``; ``object`` if none."""
    return next((cls for cls in kind.__mro__ if name in vars(cls)), object)
