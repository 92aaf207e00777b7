"""What a model has to report about a fit, beyond what every fit reports."""

from __future__ import annotations

from dataclasses import dataclass, field

from skgmm._storage import stored

from .equation_fit import EquationFit
from .first_stage import FirstStage
from .hypothesis import HypothesisTest


@stored("Diagnostics")
@dataclass
class Diagnostics:
    """A model's first stages, tests and remarks, for the summary.

    ``notes`` are only printed. ``cautions`` are also raised as warnings. ``has_inner_step`` says
    that a user's function estimates something from all the rows, which the standard errors miss.
    """

    first_stages: list[FirstStage] | None = None
    tests: list[HypothesisTest] = field(default_factory=list)
    facts: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    sargan: HypothesisTest | None = None
    groups: dict[str, list[int]] = field(default_factory=dict)  # moments that are tested together
    equations: tuple[EquationFit, ...] = ()
    cautions: tuple[str, ...] = ()
    has_inner_step: bool = False

    @property
    def first_stage_rows(self) -> dict[str, dict[str, float]]:
        """The statistics of each endogenous column."""
        return {
            name: row for stage in self.first_stages or [] for name, row in stage.rows().items()
        }
