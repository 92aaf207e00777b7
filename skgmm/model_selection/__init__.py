"""The parts of the score, other scorers, and the report of a search."""

from ._candidates import candidate_table
from ._criteria import CriterionScorer, selection_criteria
from ._parts import PartsScorer, score_parts
from ._projected import ProjectedErrorScorer

__all__ = [
    "CriterionScorer",
    "PartsScorer",
    "ProjectedErrorScorer",
    "candidate_table",
    "score_parts",
    "selection_criteria",
]
