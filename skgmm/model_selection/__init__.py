"""A search for valid instruments, the parts of the score, and the report of any search."""

from ._candidates import candidate_table
from ._criteria import CriterionScorer, selection_criteria
from ._instruments import InstrumentSearch
from ._parts import PartsScorer, score_parts
from ._projected import ProjectedErrorScorer

__all__ = [
    "CriterionScorer",
    "InstrumentSearch",
    "PartsScorer",
    "ProjectedErrorScorer",
    "candidate_table",
    "score_parts",
    "selection_criteria",
]
