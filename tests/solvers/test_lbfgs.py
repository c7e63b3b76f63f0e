import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jzo._solvers import lbfgs
from tests.support import damped_pair, dense_inverse_hessian

pytestmark = pytest.mark.usefixtures("strict")

vectors = st.lists(st.integers(-3000, 3000), min_size=3, max_size=3).map(np.array)
powers = st.integers(-5, 3).map(lambda power: 10.0**power)


def test_two_loop_is_the_dense_matrix_before_and_after_the_buffer_wraps(x64):
    rng = np.random.default_rng(0)
    memory, pairs, nu, num_damped = lbfgs.empty_memory(3, 5, float), [], 1.0, 0
    for _ in range(9):
        gradient, s, y = rng.standard_normal((3, 5))
        expected = dense_inverse_hessian(pairs[-3:], nu, 5) @ gradient
        np.testing.assert_allclose(
            lbfgs.two_loop(memory, gradient), expected, rtol=1e-9
        )
        memory = lbfgs.remember(memory, s, y + s, 0.5)
        y_bar, nu, damped = damped_pair(s, y + s, 0.5)
        pairs.append((s, y_bar))
        num_damped += damped
    assert 0 < int(memory.num_damped) == num_damped < 9


@given(s=vectors, y=vectors, s_size=powers, y_size=powers, delta=powers)
def test_every_stored_pair_meets_the_curvature_condition(s, y, s_size, y_size, delta):
    s, y = s * s_size, y * y_size
    with jax.enable_x64(True):
        memory = lbfgs.remember(lbfgs.empty_memory(2, 3, float), s, y, delta)
    memory = jax.device_get(memory)
    assert memory.num_pairs == (s.any() and y.any())
    if memory.num_pairs:
        assert memory.curvature >= delta
        assert s @ memory.changes[0] >= 0.25 * memory.curvature * (s @ s) * (1 - 1e-6)


@pytest.mark.parametrize(("s", "y"), [(0, 1), (1, 0), (1, np.nan), (1e-30, 1e30)])
def test_a_pair_that_says_nothing_is_skipped(s, y):
    s, y = np.full(3, s, np.float32), np.full(3, y, np.float32)
    memory = lbfgs.remember(lbfgs.empty_memory(2, 3, np.float32), s, y, 1.0)
    np.testing.assert_array_equal(lbfgs.two_loop(memory, np.ones(3, np.float32)), 1)
