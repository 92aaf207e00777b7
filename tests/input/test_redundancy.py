"""The searches for redundant columns and for singletons, against slow ones."""

import numpy as np
import pytest

from skgmm._numerics.linalg import independent, r_factor
from skgmm.moments._linear.factors import singletons


@pytest.mark.parametrize("n_rows", [40, 400])
def test_a_column_is_kept_if_it_raises_the_rank(n_rows):
    random = np.random.default_rng(0)
    columns = random.normal(size=(n_rows, 200))
    for j in np.sort(random.choice(np.arange(3, 200), 90, replace=False)):
        columns[:, j] = columns[:, random.integers(j, size=3)] @ random.integers(-1, 2, size=3)
    ranks = [0] + [np.linalg.matrix_rank(columns[:, : j + 1]) for j in range(200)]
    noise = 1e-15 * np.linalg.norm(columns, axis=0)
    assert independent(r_factor(columns), noise) == np.flatnonzero(np.diff(ranks)).tolist()


@pytest.mark.parametrize("weighted", [False, True])
def test_singletons_are_peeled_until_none_is_left(weighted):
    random = np.random.default_rng(0)
    factors = list(random.integers(200, size=(2, 300)))
    counts = 1.0 + (random.random(300) < 0.1) * weighted
    left = counts.copy()
    for _ in range(300):
        for codes in factors:
            left[np.bincount(codes, left)[codes] == 1] = 0
    assert 0 < left.sum() < 250
    assert np.array_equal(singletons(factors, counts if weighted else None), left == 0)
