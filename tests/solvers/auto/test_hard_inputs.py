"""Inputs on which a search could run away, stall or trust a lucky value."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jzo


@pytest.mark.parametrize("lower", [0, 1e-3])
def test_no_point_that_overflowed_reaches_the_objective(lower):
    def fun(x):
        assert np.isfinite(x).all() and (x >= lower).all()
        return -np.log(x[0] + 1) + abs(x[1] - 2)

    region = jzo.box(lower, np.inf)
    result = jzo.minimize(
        jzo.blackbox(fun), [1.0, 1], key=0, constraint=region, max_evals=8000
    )
    assert 1e20 < result.x[0] < np.inf


def test_a_bound_that_stands_for_zero_is_left():
    region = jzo.box(1e-30, np.inf)
    result = jzo.minimize(
        lambda x: ((x - 3) ** 2).sum(),
        [0.0, 0],
        key=0,
        constraint=region,
        max_evals=999,
    )
    np.testing.assert_allclose(result.x, 3, atol=1e-3)


def test_weights_whose_size_does_not_matter_stay_finite():
    rows = np.random.default_rng(0).normal(size=(300, 4))
    labels = rows @ [1, -1, 0.5, 0] > 0

    def errors(weights):
        return ((rows @ weights > 0) != labels).mean()

    result = jzo.minimize(errors, np.zeros(4), key=0, max_evals=20_000)
    assert result.fun < 0.02
    assert abs(result.x).max() < 1e12


def test_a_lucky_probe_is_dropped_when_noise_shows_up():
    def fun(x, key):  # no noise at the start, which is the minimum
        return (abs(x - 100) * (0.2 + jax.random.normal(key, x.shape))).sum()

    def keeps_the_start(key, **limits):
        return (jzo.minimize(fun, [100.0, 100], key=key, **limits).x == 100).all()

    assert all(keeps_the_start(key, max_evals=300, max_iters=100) for key in range(10))
    # With the model, whose duels are fewer and now and then won by luck.
    assert sum(keeps_the_start(key, max_evals=300) for key in range(10)) >= 8


def test_calibration_leaves_a_tight_budget_for_the_descent():
    def fun(leaves):
        return ((jnp.stack(leaves) - 3) ** 2).sum()

    result = jzo.minimize(fun, (np.ones(7),) * 40, key=0, max_evals=100)
    assert result.fun < 0.97 * result.initial_fun


@pytest.mark.usefixtures("x64")
def test_a_float64_objective_keeps_its_digits_with_float32_variables():
    def fun(x):
        return 1e9 + abs(x.astype(float) - 3.3).sum()

    result = jzo.minimize(fun, np.ones(5, np.float32), key=0, max_evals=5000)
    np.testing.assert_allclose(result.x, 3.3, atol=1e-3)


def test_a_large_batch_of_large_samples_is_evaluated_in_chunks():
    def fun(x, xi):
        return abs(x[:, None] - xi).mean()

    def solve(x0):
        options = {"solver": jzo.auto(4096), "max_iters": 5, "key": 0}
        sample = lambda key: jax.random.normal(key, (100_000,))  # noqa: E731
        return jzo.minimize(fun, x0, sample=sample, **options).x

    memory = jax.jit(solve).lower(jnp.ones(3)).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 2e8


def test_noise_that_hides_most_angles_does_not_blow_up_their_widths():
    rng = np.random.default_rng(0)

    def fun(angles):
        return np.cos(angles - 1).mean() + 0.02 * rng.standard_normal()

    for key in range(3):
        result = jzo.minimize(jzo.blackbox(fun), np.zeros(24), key=key, max_evals=3000)
        assert result.state.scale.max() < 5
        assert np.cos(result.x - 1).mean() < -0.9
