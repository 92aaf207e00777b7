"""Criteria and scorers for choosing among moments and instruments."""

from ._criteria import CriterionScorer, selection_criteria
from ._projected import ProjectedErrorScorer

__all__ = ["CriterionScorer", "ProjectedErrorScorer", "selection_criteria"]
