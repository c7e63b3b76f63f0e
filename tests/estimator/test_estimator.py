import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jzo

pytestmark = pytest.mark.usefixtures("strict")


def estimates(fun, x, smoothing, batch_size, repeats=2000, **options):
    one = jzo.value_and_grad(fun, smoothing=smoothing, batch_size=batch_size, **options)
    many = jax.jit(jax.vmap(lambda key: one(jnp.asarray(x), key)[1]))
    return np.asarray(many(jnp.arange(repeats)), float)


def assert_unbiased(draws, truth):
    error = draws.std(0) / len(draws) ** 0.5
    assert error.max() < 0.02
    assert (abs(draws.mean(0) - truth) < 4 * error + 1e-5).all()


def test_unbiased_for_a_quartic_smoothed_over_the_ball():
    # Over a ball of radius η, E u_i² = η²/(n + 2).
    x, smoothing = np.array([0.5, -0.2, 0.0]), 0.8
    truth = 4 * x**3 + 12 * x * smoothing**2 / 5
    assert_unbiased(estimates(lambda x: (x**4).sum(), x, smoothing, 32), truth)


@pytest.mark.parametrize("kind", ["sphere", "sign_flip", "orthogonal", "gaussian"])
@pytest.mark.usefixtures("optimised")
def test_unbiased_at_and_near_a_kink(kind):
    n, smoothing = 25, 0.5
    x = np.linspace(-0.15, 0.15, n)
    ball = scipy.stats.beta((n + 1) / 2, (n + 1) / 2, loc=-1, scale=2)
    law = scipy.stats.norm(scale=n**-0.5) if kind == "gaussian" else ball
    draws = estimates(lambda x: abs(x).sum(), x, smoothing, 64, directions=kind)
    assert_unbiased(draws, 2 * law.cdf(x / smoothing) - 1)


@pytest.mark.slow
def test_variance_falls_as_one_over_the_batch():
    n = 10

    def fun(x, key):  # 1-Lipschitz for every sample
        return jnp.linalg.norm(x - jax.random.normal(key, (n,)))

    # A term's mean square is n·E‖∇F‖² = n, and the variance is that less ‖∇f‖².
    offsets = 1 - np.random.default_rng(0).standard_normal((20_000, n))
    gradient = (offsets / np.linalg.norm(offsets, axis=1, keepdims=True)).mean(0)
    for size in 1, 8, 64:
        variance = estimates(fun, np.ones(n), 0.1, size).var(0).sum()
        assert variance * size == pytest.approx(n - gradient @ gradient, rel=0.08)


def test_both_sides_of_a_pair_share_their_sample():
    def fun(x, key):
        return x.sum() + 100 * jax.random.normal(key)

    np.testing.assert_allclose(estimates(fun, [0.0], 1.0, 4, repeats=20), 1, atol=1e-4)


@pytest.mark.parametrize("batch_size", [4, 12])
def test_frames_that_share_a_sample_give_its_exact_gradient(batch_size):
    def fun(x, key):
        return jax.random.normal(key) * x.sum()

    options = {"directions": "orthogonal", "share_sample": True}
    draws = estimates(fun, np.zeros(4), 0.1, batch_size, **options)
    np.testing.assert_allclose(draws, draws[:, [1, 2, 3, 0]], atol=1e-5)
    assert draws[:, 0].var() == pytest.approx(4 / batch_size, rel=0.1)


def test_the_reported_error_is_the_real_one():
    problem = jzo.Problem(lambda x: x.sum())
    solver = jzo.vrg_zo(0.0, 0.1, 500)
    _, info = solver.update(problem, solver.init(problem, np.zeros(9), 0))
    assert info.error == pytest.approx((9 * 8 / 500) ** 0.5, rel=0.1)


def first_step(fun, solver, x0=0.0, key=0):
    problem = jzo.Problem(fun)
    return solver.update(problem, solver.init(problem, x0, key))


def test_the_error_of_a_small_batch_is_from_the_unbiased_variance():
    def fun(x, key):  # each term of the estimate is 1 or -1
        return jax.random.rademacher(key, (), x.dtype) * x

    steps = [first_step(fun, jzo.vrg_zo(1.0, 1.0, 4), key=key) for key in range(4)]
    means, errors = np.array([(state.x, info.error) for state, info in steps]).T
    assert errors.any()
    np.testing.assert_allclose(errors, np.sqrt((1 - means**2) / 3), atol=1e-6)


def test_dropped_pairs_do_not_shrink_the_estimate():
    def fun(x, key):
        return jnp.where(jax.random.bernoulli(key), jnp.nan, 3 * x + 7)

    state, info = first_step(fun, jzo.vrg_zo(1.0, 1.0, 16))
    assert 0 < state.num_dropped < 16
    assert (float(state.x), float(info.value)) == pytest.approx((-3, 7))


@pytest.mark.parametrize(("wall", "stored"), [(-9.0, 1), (0.5, 0)])
def test_estimates_that_dropped_different_pairs_give_no_curvature(wall, stored):
    def fun(x, key):
        return jnp.where((x < wall) & jax.random.bernoulli(key), jnp.nan, x**2)

    state, _ = first_step(fun, jzo.vrsqn_zo(0.5, 0.125, 16), x0=1.0)
    assert (state.x, state.memory.num_pairs) == (0, stored)
