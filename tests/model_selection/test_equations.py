"""Searches whose candidates are different equations."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV

from skgmm import IVRegressor
from skgmm.exceptions import ModelWarning
from skgmm.inference import search_set
from skgmm.model_selection import PartsScorer, ProjectedErrorScorer, candidate_table

FORMULAS = ["w + [x ~ z]", "w + [x + x:w ~ z + z:w]"]
EXPANDED = ProjectedErrorScorer(["z", "w"], expand=True)


def draw(seed, effect, n=3000):
    z, w, confounder, v, e = np.random.default_rng(seed).normal(size=(5, n))
    X = pd.DataFrame({"x": z + 0.5 * (confounder + v), "z": z, "w": w})
    return X, effect(X["x"], w) + confounder + 0.5 * e


def interaction(x, w):
    return x * (1 + 0.3 * w)


@pytest.mark.parametrize("options", [{}, {"scoring": PartsScorer(), "refit": "score"}])
def test_the_table_and_the_set_say_that_the_equations_differ(options):
    X, y = draw(0, interaction)
    search = GridSearchCV(IVRegressor(), {"formula": FORMULAS}, **options).fit(X, y)
    message = "equations differ: only some have .*x:w.*expand=True"
    with pytest.warns(ModelWarning, match=message):
        table = candidate_table(search, X, y)
    assert table.loc[table["winner"], "caution"].str.contains("equations differ").all()
    with pytest.warns(ModelWarning, match=message):
        search_set(search, X, y, parameter="x")


def test_different_outcomes_are_named():
    X, y = draw(0, interaction)
    data = X.assign(y=y, other=2 * y)
    search = GridSearchCV(IVRegressor(), {"formula": ["y ~ [x ~ z]", "other ~ [x ~ z]"]}).fit(data)
    with pytest.warns(ModelWarning, match="differ in their outcomes"):
        search_set(search, data)


def test_controls_roles_and_the_named_scorer_draw_no_warning():
    X, y = draw(0, lambda x, w: x)
    plain = GridSearchCV(IVRegressor(), {"formula": ["[x ~ z]", "w + [x ~ z]", "w + x"]})
    advised = GridSearchCV(IVRegressor(), {"formula": FORMULAS}, scoring=EXPANDED)
    for search in (plain, advised):
        assert not candidate_table(search.fit(X, y), X, y)["caution"].any()


def test_the_named_scorer_finds_an_interaction():
    search = GridSearchCV(IVRegressor(), {"formula": FORMULAS}, scoring=EXPANDED)
    assert [search.fit(*draw(seed, interaction)).best_index_ for seed in range(10)] == [1] * 10


def test_the_named_scorer_finds_a_curve():
    formulas = ["[x ~ z]"] + [f"[bs(x, df={k}) ~ bs(z, df={k + 2})]" for k in (3, 6)]
    scorer = ProjectedErrorScorer(["z"], expand=True)
    search = GridSearchCV(IVRegressor(), {"formula": formulas}, scoring=scorer, error_score="raise")
    waves = [draw(seed, lambda x, w: 2 * np.sin(2 * x)) for seed in range(5)]
    assert [search.fit(*data).best_index_ for data in waves] == [2] * 5


def test_the_expansion_is_the_projection_on_polynomials_in_the_ranks():
    X, y = draw(0, interaction, n=100)
    fit = IVRegressor(formula=FORMULAS[0]).fit(X, y)
    a, b = X["z"].rank() / 100, X["w"].rank() / 100
    # Degree 3 has ten terms, the square root of 100.
    basis = X[["z", "w"]].assign(**{f"{i}{j}": a**i * b**j for i in range(4) for j in range(4 - i)})
    projection = basis.to_numpy() @ np.linalg.pinv(basis.to_numpy())
    np.fill_diagonal(projection, 0)
    u = (y - fit.predict(X)).to_numpy()
    assert_allclose(EXPANDED(fit, X, y), -u @ projection @ u / 100, rtol=1e-8)


def test_an_expansion_that_outgrows_the_rows_is_refused():
    X, y = draw(0, interaction)
    fit = IVRegressor(formula=FORMULAS[0]).fit(X, y)
    with pytest.raises(ValueError, match="6 functions of the 2 columns"):
        EXPANDED(fit, X[:10], y[:10])


def test_the_scorer_takes_a_text_control_as_dummies():
    X, _ = draw(0, interaction)
    data = X.assign(s=np.where(X["w"] > 0, "a", "b"), dummy=1.0 * (X["w"] > 0))
    data["y"] = draw(0, lambda x, w: x * (1 + (w > 0)))[1]
    fit = IVRegressor(formula="y ~ C(s) + [x ~ z]").fit(data)
    by_name = ProjectedErrorScorer(["z", "s"], expand=True)(fit, data, data["y"])
    by_hand = ProjectedErrorScorer(["z", "dummy"], expand=True)(fit, data, data["y"])
    assert by_name == pytest.approx(by_hand)
    assert by_name < -0.1  # the missing interaction leaves z / 2 in the residual
