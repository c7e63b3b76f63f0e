"""A point without noise is paid for once."""

import itertools

import numpy as np
import pytest

import jzo
from tests.solvers.default.runs import recorded, solve

CHECKS = 8  # calls that may repeat a point, to test for noise


@pytest.mark.parametrize("max_evals", [60, 10_000])
def test_a_small_table_is_searched_without_repeats_and_the_run_then_ends(max_evals):
    found = 0
    for key in range(5):
        table = np.random.default_rng(key).random((3, 3, 3))
        fun, seen = recorded(lambda x, table=table: table[tuple(x)])
        result = solve(fun, np.ones(3, int), (0, 2), max_evals, key, integer=True)
        repeats = CHECKS + 16 * (max_evals > 3200)  # the final values come in eights
        assert len(seen) == result.num_evals <= len(np.unique(seen, axis=0)) + repeats
        found += result.fun == table.min()
    assert found >= 4


@pytest.mark.slow
def test_binary_variables_under_a_halfspace_agree_with_enumeration():
    plans, shares = np.array(list(itertools.product([0, 1], repeat=12))), []
    for key in range(3):
        gains, weights = np.random.default_rng(key).uniform(1, 10, (2, 12))
        room = weights.sum() / 2
        region = jzo.intersection(jzo.halfspace(weights, room), jzo.box(0, 1))
        fun, seen = recorded(lambda x, gains=gains: -gains @ x)
        result = solve(
            fun, np.zeros(12, int), None, 300, key, constraint=region, integer=True
        )
        assert (np.array(seen) @ weights).max() <= room * (1 + 1e-6)
        assert len(seen) <= len(np.unique(seen, axis=0)) + CHECKS
        shares.append(-result.fun / (plans @ gains)[plans @ weights <= room].max())
    assert np.median(shares) == pytest.approx(1)


def test_an_int8_start_keeps_its_type_and_its_range():
    fun, seen = recorded(lambda x: ((x.astype(float) - [500, -20]) ** 2).sum())
    result = solve(fun, np.array([100, 0], np.int8), max_evals=200, integer=True)
    assert {x.dtype for x in [result.x, *seen]} == {np.dtype(np.int8)}
    assert result.x.tolist() == [127, -20]
