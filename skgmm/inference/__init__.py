"""Tests, confidence sets and the bootstrap.

Each function takes a fitted estimator, or a fitted Pipeline or search that ends in one. Those that
need data take the X and y of ``fit``, and its ``Z``, ``sample_weight`` and ``clusters`` as
keywords.
"""

from skgmm._numerics.results import HypothesisTest

from ._bootstrap import BootstrapResult, bootstrap
from ._means import mean_set
from ._profile import profile_region, profile_set
from ._rows import influence_functions, observation_moments
from ._sets import ConfidenceRegion, ConfidenceSet
from ._tests import c_test, endogeneity_test, lm_test, lr_test
from ._wald import delta_method, group_tests, normalized_moments, wald_test
from ._weak import weak_iv_set, weak_iv_test

__all__ = [
    "BootstrapResult",
    "ConfidenceRegion",
    "ConfidenceSet",
    "HypothesisTest",
    "bootstrap",
    "c_test",
    "delta_method",
    "endogeneity_test",
    "group_tests",
    "influence_functions",
    "lm_test",
    "lr_test",
    "mean_set",
    "normalized_moments",
    "observation_moments",
    "profile_region",
    "profile_set",
    "wald_test",
    "weak_iv_set",
    "weak_iv_test",
]
