"""Which column plays which part in a linear equation."""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import combinations
from typing import Any

from .._input.options import check_flag, listing
from .._input.sample import Ref, Sample, refs


@dataclass
class Roles:
    """The columns of one equation. ``regressors`` is in the order of the parameters."""

    outcomes: list[Ref]
    regressors: list[Ref]
    endogenous: list[Ref]
    instruments: list[Ref]
    intercept: bool
    borrowed: list[Ref] = field(default_factory=list)  # instruments from other equations

    @property
    def exogenous(self) -> list[Ref]:
        return [ref for ref in self.regressors if ref not in self.endogenous]

    def inputs(self, predicting: bool) -> tuple[list[Ref], list[Ref]]:
        """Return the user's columns that must be complete: the numeric ones, and any others."""
        return self.columns(predicting), []

    def columns(self, predicting: bool) -> list[Ref]:
        return self.regressors if predicting else self.regressors + self.instruments + self.outcomes

    def expand(self, sample: Sample, predicting: bool) -> Sample:
        """Add the columns that are computed from the user's."""
        return sample


def assign(
    sample: Sample,
    outcomes: list[Ref],
    endogenous: Any,
    instruments: Any,
    exogenous: Any,
    fit_intercept: Any,
    reserved: set[str],
) -> Roles:
    """Resolve the role arguments. ``reserved`` columns already have a role elsewhere."""
    X, source = sample.X, "Z" if "Z" in sample.tables else "X"
    rest = isinstance(exogenous, str) and exogenous == "rest"
    chosen = {
        "endogenous": X.select(endogenous, "endogenous"),
        "exogenous": [] if rest else X.select(exogenous, "exogenous"),
    }
    excluded = sample.tables[source].select(instruments, "instruments")
    if source == "Z" and instruments is None:
        excluded = sample.tables["Z"].names
    # A control that Z repeats is merely redundant, but an endogenous column in Z would make OLS.
    shared = X.feature_names is not None and sample.tables[source].feature_names is not None
    chosen["instruments"] = [
        name for name in excluded if source == "X" or (shared and name in chosen["endogenous"])
    ]
    for (first, these), (second, those) in combinations(chosen.items(), 2):
        if both := [name for name in these if name in those]:
            raise ValueError(
                f"{listing(both)} cannot be both {first} and {second}. Give each column one role; "
                "exogenous columns instrument themselves."
            )
    taken = reserved.union(*chosen.values())
    idle = [name for name in X.names if name not in taken]
    if exogenous is None and source == "X" and instruments is not None and idle:
        raise ValueError(
            f"The columns {listing(idle)} have no role. List the controls with exogenous=[...], "
            'and the others are ignored; or make them all controls with exogenous="rest".'
        )
    used = {*chosen["endogenous"], *(idle if rest or exogenous is None else chosen["exogenous"])}
    return Roles(
        outcomes,
        refs("X", [name for name in X.names if name in used]),
        refs("X", chosen["endogenous"]),
        refs(source, excluded),
        check_flag("fit_intercept", fit_intercept),
    )
