"""Each rule beside a plain NumPy version that is given the same samples."""

import jax.numpy as jnp
import numpy as np
import pytest

import jzo
from jzo._sampling import counter
from tests import support

pytestmark = pytest.mark.usefixtures("x64", "strict")

DATA = np.random.default_rng(0).standard_normal((50, 4))
X0, KEY, SMOOTHING, STEPS = np.array([0.9, -0.4, 0.1, 0.5]), 3, 0.2, 14
ROOT = jnp.asarray(counter.root_key(KEY))


def fun(x, row):
    return abs(x @ row - 1) + ((x - 1) ** 2).sum() - 0.8 * abs(x[1])


def project(x):
    return np.clip(x, -0.5, 0.9)


def estimate(x, k, size):
    rows = np.asarray(counter.row_indices(ROOT, k, jnp.arange(32), len(DATA)))
    vectors = support.directions(KEY, k, 32, 4)
    return support.two_point(fun, x, SMOOTHING, vectors[:size], DATA[rows[:size]])


def states(solver):
    problem = jzo.Problem(fun, data=DATA, constraint=jzo.box(-0.5, 0.9))
    state = solver.init(problem, X0, KEY)
    for k in range(STEPS):
        state, _ = solver.update(problem, state)
        yield k, state


def test_vrg_zo():
    batch, step = jzo.schedules.linear_batch(2, 0.5), jzo.schedules.power_decay(0.2)
    x, evals = X0, 0
    for k, state in states(jzo.vrg_zo(step, SMOOTHING, batch)):
        size = int(np.ceil(2 + 0.5 * k))
        x = project(x - 0.2 / (k + 1) ** 0.5 * estimate(x, k, size))
        evals += 2 * size
        np.testing.assert_allclose(state.x, x, atol=1e-5)
        assert state.num_evals == evals


@pytest.mark.parametrize("max_step", [None, 0.05])
def test_vrsqn_zo(max_step):
    def gradient(x, k):
        return estimate(x, k, 6) + (x - project(x)) / SMOOTHING

    options = {"memory_size": 3, "min_curvature": 2.0, "max_step": max_step}
    x, pairs, nu, num_damped = X0, [], 1.0, 0
    left_the_set = False
    for k, state in states(jzo.vrsqn_zo(0.3, SMOOTHING, 6, **options)):
        s = -0.3 * support.dense_inverse_hessian(pairs[-3:], nu, 4) @ gradient(x, k)
        s *= min(1, (max_step or np.inf) / np.linalg.norm(s))
        y_bar, nu, damped = support.damped_pair(
            s, gradient(x + s, k) - gradient(x, k), 2
        )
        pairs.append((s, y_bar))
        x, num_damped = x + s, num_damped + damped
        left_the_set |= (x != project(x)).any()
        np.testing.assert_allclose(state.x, x, atol=1e-4)
        assert (int(state.num_damped), state.num_evals) == (num_damped, 24 * (k + 1))
    assert num_damped > 0
    assert left_the_set or max_step  # short steps stay inside


def test_gfm():
    x = X0
    for k, state in states(jzo.baselines.gfm(0.05, SMOOTHING)):
        x = project(x - 0.05 * estimate(x, k, 1))
        np.testing.assert_allclose(state.x, x, atol=1e-5)


def test_gfm_plus():
    solver = jzo.baselines.gfm_plus(0.05, SMOOTHING, 3, reset_batch_size=10, period=4)
    x, previous, evals = X0, X0, 0
    for k, state in states(solver):
        if k % 4 == 0:
            v, evals = estimate(x, k, 10), evals + 20
        else:
            v, evals = v + estimate(x, k, 3) - estimate(previous, k, 3), evals + 12
        x, previous = project(x - 0.05 * v), x
        np.testing.assert_allclose(state.x, x, atol=1e-5)
        assert state.num_evals == evals


def test_kornowski_shamir():
    solver = jzo.baselines.kornowski_shamir(0.01, SMOOTHING, max_step=0.06, window=4)
    x, increment, places = X0, np.zeros(4), []
    for k, state in states(solver):
        increment = project(x + increment) - x
        places.append(x + float(counter.uniform(ROOT, k, draw=1)) * increment)
        x = x + increment
        increment = increment - 0.01 * estimate(places[-1], k, 1)
        increment *= min(1, 0.06 / np.linalg.norm(increment))
        np.testing.assert_allclose(state.x, x, atol=1e-5)
    windows = np.reshape(places[:12], (3, 4, 4)).mean(1)
    assert abs(windows - np.asarray(solver.answer(state))).max(1).min() < 1e-5
