"""Code that is written once gives the same in NumPy and in a JAX program."""

import concurrent.futures

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jzo._core import arrays
from jzo._core.arrays import in_numpy, xp
from tests.support import over

X = np.array([1, 2, 3], np.float32)
CASES = {
    "select": (lambda x: arrays.select(x[0] > 1, [x], [-x])[0], -X),
    "choose": (lambda x: arrays.choose(x[0] > 0, lambda: x, lambda: -x), X),
    "update": (lambda x: arrays.update_if(x[0] > 0, lambda: 2 * x, x), 2 * X),
    "no update": (lambda x: arrays.update_if(x[0] > 1, lambda: 2 * x, x), X),
    "switch": (lambda x: arrays.switch(x.argmax() - 1, [x.min, x.sum, x.max]), 6),
    "while_loop": (
        lambda x: arrays.while_loop(lambda y: y.sum() < 40, lambda y: 2 * y, x),
        8 * X,
    ),
    "repeat": (lambda x: arrays.repeat(3, lambda i, y: 2 * y + i, x), 8 * X + 4),
    "map_rows": (
        lambda x: arrays.map_rows(xp.cumsum, xp.tile(x, (2, 4, 1))),
        np.tile([1, 3, 6], (2, 4, 1)),
    ),
    "with_rows": (lambda x: arrays.with_rows(x, xp.array([2, 0]), x[:2]), [2, 2, 1]),
    "some past the end": (
        lambda x: arrays.with_rows(x, xp.array([3, 0]), x[1:]),
        [3, 2, 3],
    ),
    "all past the end": (lambda x: arrays.with_rows(x, xp.array([3]), x[:1]), X),
}


@over("case", CASES)
def test_both_libraries_give_the_expected_result(case, compilations):
    (function, expected), x = case, X.copy()
    with in_numpy():
        np.testing.assert_array_equal(function(x), expected)
    assert (compilations, x.tolist()) == ([], X.tolist())
    np.testing.assert_array_equal(jax.jit(function)(x), expected)


def test_numpy_skips_the_branch_that_is_not_taken():
    with in_numpy():
        assert arrays.choose(False, pytest.fail, lambda: 1) == 1
        assert arrays.update_if(False, pytest.fail, 1) == 1
        assert arrays.switch(1, [pytest.fail, lambda: 1]) == 1


def test_a_program_keeps_its_types_and_its_lengths():
    updated = arrays.update_if(True, lambda: jnp.arange(3), jnp.asarray(X))
    assert (updated.dtype, arrays.at_most(9, 4)) == (np.float32, 9)
    with in_numpy():
        assert [arrays.at_most(9, count) for count in (0, 4, 20)] == [1, 4, 9]


def test_the_choice_nests_survives_an_error_and_stays_in_its_thread():
    with pytest.raises(KeyError), in_numpy():
        assert xp.zeros is np.zeros
        with in_numpy(False):
            assert xp.zeros is jnp.zeros
        with concurrent.futures.ThreadPoolExecutor(1) as pool:
            assert pool.submit(lambda: xp.zeros).result() is jnp.zeros
        assert xp.zeros is np.zeros
        raise KeyError
    assert xp.zeros is jnp.zeros


def test_numpy_is_silent_about_a_nan_only_meanwhile():
    with in_numpy():
        assert np.isnan(xp.sqrt(-X)).all()
    with pytest.warns(RuntimeWarning):
        np.sqrt(-X)


def test_like_numpy_lifts_a_callers_strict_promotion(strict):
    with arrays.like_numpy():
        assert (jnp.ones((2, 3)) + jnp.arange(3)).sum() == 12
