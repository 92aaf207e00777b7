"""Every public name against every relation: the same answer, or a refusal that names the cause."""

import pkgutil
import warnings
from importlib import import_module

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose
from packaging.version import parse as parse_version

from tests.relations.cases import PLAIN, RELATIONS, set_limits
from tests.relations.subjects import SUBJECTS

COUNTS = ["frequency weights", "table of counts"]
DROPPING = ["dropped rows", "dropped rows, repeated index"]
WEIGHTS = [*COUNTS, "zero weights", "scaled weights", "routing"]
STEPS = [name for name in RELATIONS if "step" in name]

# The second case of these relations must be refused in these words. A trait of "" means all.
REFUSALS = [
    ("", ["control as a date"], "'age'.* dates|dates in ..age"),
    ("complete", DROPPING, "missing values"),
    ("dense", ["sparse matrix"], "Use .toarray"),
    ("learner", ["sparse matrix"], "Use '.toarray"),
    ("leaves_out", COUNTS, "frequency weights hide"),
    ("reads_all", ["unused column"], "leave them out of X"),
    ("refits", ["generator of folds"], "generator that is used up"),
    ("serial", COUNTS, "Frequency weights leave the order"),
    ("simulates", COUNTS, "simulated draws"),
]
# The second case of these relations gives another answer, and must say so in these words.
WARNINGS = [("default_learners", ["control as a date"], "'age' of X is not stored as numbers")]
# Relations that do not apply to a subject with this trait, and why.
EXEMPT = [
    ("by_row", COUNTS, "it has a value for each row"),
    ("leads", ["zero weights"], "the leads still read the rows of zero weight"),
    ("no_columns", ["control as a date", "sparse matrix", *DROPPING], "it reads only y"),
    ("no_pipeline", STEPS, "it takes no Pipeline, or brings its own"),
    ("no_weights", WEIGHTS, "it takes no weights"),
    ("no_controls", ["control as a date"], "the library does not read that column itself"),
    ("panel", COUNTS, "an entity cannot have two rows in one period"),
    ("reads_order", ["row order", *COUNTS], "it looks for dependence between neighbouring rows"),
]
# Random draws go to other rows under these, so the answers differ by the noise of the draws.
REDRAWN = ["row order", *COUNTS]


def lookup(table, subject, relation):
    for trait, relations, text in table:
        if relation in relations and (not trait or trait in subject.traits):
            return text
    return None


def answer(subject, case):
    """Return the subject's answer, and all the warnings that came with it."""
    with (
        pytest.MonkeyPatch.context() as patch,
        sklearn.config_context(enable_metadata_routing=case.routing),
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always")
        set_limits(case, patch)
        found = np.ravel(np.asarray(subject.answer(case), dtype=float))
    return found, " ".join(str(warning.message) for warning in caught)


PLAIN_ANSWERS = {}
CELLS = [
    (title, relation)
    for title, subject in SUBJECTS.items()
    for relation in RELATIONS
    if not lookup(EXEMPT, subject, relation)
]


@pytest.mark.parametrize("title, relation", CELLS)
def test_a_relation_holds(title, relation):
    subject = SUBJECTS[title]
    first, second = RELATIONS[relation]
    is_old = parse_version(sklearn.__version__) < parse_version("1.7")
    if is_old and "refits" in subject.traits and relation in [*WEIGHTS, "Arrow"]:
        pytest.skip("GridSearchCV passes no weights to the score, and cannot split Arrow tables.")
    if words := lookup(WARNINGS, subject, relation):
        assert words in answer(subject, second)[1]
        return
    if words := lookup(REFUSALS, subject, relation):
        with pytest.raises((TypeError, ValueError), match=words):
            answer(subject, second)
        return
    if title not in PLAIN_ANSWERS:
        PLAIN_ANSWERS[title] = answer(subject, PLAIN)[0]
    want = PLAIN_ANSWERS[title] if first is PLAIN else answer(subject, first)[0]
    found = answer(subject, second)[0]
    assert np.isfinite(want[0]) and want[0] != 0
    if "draws" in subject.traits and relation in REDRAWN:
        assert_allclose(found[:2], want[:2], rtol=0.15)
    else:
        # A numerical search stops within 1e-4 standard errors of its answer.
        assert_allclose(found, want, rtol=1e-4, atol=1e-7)


# Public names that compute nothing from a table of the user's.
WITHOUT_DATA = {
    "skgmm.datasets": "they make data",
    "skgmm.exceptions": "they are classes of warnings",
    "skgmm.testing": "they are checks, which run relations of their own",
    "LambdaSolution": "it comes from a matrix of moments, in tests/solvers",
    "solve_lambda": "it takes a matrix of moments, in tests/solvers",
    "stable_characteristic_function": "it is a formula in the parameters",
}


def test_every_public_name_is_in_the_table():
    package = import_module("skgmm")
    modules = [package] + [
        import_module(f"skgmm.{module.name}")
        for module in pkgutil.iter_modules(package.__path__)
        if not module.name.startswith("_") and f"skgmm.{module.name}" not in WITHOUT_DATA
    ]
    public = {name for module in modules for name in module.__all__} - set(WITHOUT_DATA)
    assert public == {name for subject in SUBJECTS.values() for name in subject.covers}


def test_every_trait_has_a_meaning():
    known = {trait for trait, _, _ in [*REFUSALS, *WARNINGS, *EXEMPT]} | {"draws"}
    assert {trait for subject in SUBJECTS.values() for trait in subject.traits} == known - {""}
