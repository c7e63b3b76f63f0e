"""Whole runs as one program, in float32. Each shape and budget compiles anew."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jzo
from benchmarks.quality import named

TARGET = np.array([1.0, -2.0, 0.5, 3.0], np.float32)


def kinked(x, key, target, factor, shared, unshared):
    """`unshared` noise is keyed by x too, so a common key cannot cancel it."""
    bits = jax.lax.bitcast_convert_type(x, np.uint32).sum()
    draw = jax.random.normal(jax.random.fold_in(key, bits))
    offset = x - target + shared * jax.random.normal(key, x.shape)
    return factor * (abs(offset).sum() + unshared * draw)


def solve(target=TARGET, factor=1.0, shared=0.0, unshared=0.0, max_evals=8000):
    args = target, factor, shared, unshared
    result = jzo.minimize(kinked, np.zeros(4), key=0, args=args, max_evals=max_evals)
    assert result.success
    assert result.x.dtype == np.float32
    return result


def test_multiplying_the_objective_changes_nothing():
    plain = solve(shared=0.1)
    for factor in 2.0**-20, 2.0**20:  # exact in floating point
        np.testing.assert_allclose(
            solve(factor=factor, shared=0.1).x, plain.x, atol=1e-6
        )
    for factor in 1e-6, 1e6:
        np.testing.assert_allclose(solve(factor=factor).x, TARGET, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"target": 2000 * TARGET}, 0.05),
        ({"target": 2000 * TARGET, "unshared": 1.0}, 1),
        ({"target": TARGET / 1e4}, 1e-8),
        ({"shared": 0.3}, 0.1),  # 800 samples leave about 0.013 in each variable
        ({"unshared": 0.3}, 0.15),
        ({"max_evals": 400}, 0.2),
    ],
)
def test_it_needs_no_hint_about_distance_noise_or_budget(options, error):
    np.testing.assert_allclose(
        solve(**options).x, options.get("target", TARGET), atol=error
    )


def test_it_reports_that_noise_widened_its_probes():
    quiet, loud = solve().history, solve(unshared=0.3).history
    assert loud.smoothing.min() > 100 * quiet.smoothing.min()
    assert (loud.batch_size == 4).all()
    assert (loud.learning_rate > 0).any()


@pytest.mark.slow
def test_a_batch_is_evaluated_in_chunks():
    solver, args = jzo.auto(50, chunk_size=16), (TARGET, 1.0, 0.3, 0.0)
    result = jzo.minimize(
        kinked, np.zeros(4), key=0, args=args, solver=solver, max_evals=20_000
    )
    assert np.median(result.history.batch_size) == 50
    np.testing.assert_allclose(result.x, TARGET, atol=0.1)


@pytest.mark.slow
def test_a_large_batch_of_large_samples_is_evaluated_in_chunks():
    def fun(x, xi):
        return abs(x[:, None] - xi).mean()

    def solve(x0):
        options = {"solver": jzo.auto(4096), "max_iters": 5, "key": 0}
        sample = lambda key: jax.random.normal(key, (100_000,))  # noqa: E731
        return jzo.minimize(fun, x0, sample=sample, **options).x

    memory = jax.jit(solve).lower(jnp.ones(3)).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 2e8


@pytest.mark.slow
def test_curvature_pays_on_an_ill_conditioned_problem():
    x0 = np.zeros(named.ILL_SIZE)
    result = jzo.minimize(named.ill_conditioned, x0, key=0, max_evals=named.ILL_EVALS)
    assert named.ill_conditioned_mean(result.x) < 1e-8 * named.ill_conditioned_mean(x0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "max_evals", "share"), [(400, 4e4, 0.01), (100_000, 6e3, 0.985)]
)
@pytest.mark.usefixtures("optimised")
def test_many_variables_in_a_box(n, max_evals, share):
    target = jnp.linspace(-2, 2, n)

    def fun(x):
        return ((x - target) ** 2).mean()

    region, x0 = jzo.box(-1, 1), np.zeros(n)
    result = jzo.minimize(fun, x0, key=0, constraint=region, max_evals=max_evals)
    least = fun(region(target))
    assert fun(result.x) - least < share * (fun(x0) - least)


@pytest.mark.slow
def test_rare_large_gradients_are_not_clipped_into_a_bias():
    def fun(x, key):  # least at the 99% quantile
        return x + 100 * jnp.maximum(jax.random.normal(key) - x, 0)

    assert jzo.minimize(fun, 0.0, key=0, max_evals=1e5).x == pytest.approx(
        2.326, abs=0.15
    )


@pytest.mark.slow
@pytest.mark.parametrize("chance", [1 / 3, 0.03])
def test_a_sample_that_mostly_repeats_is_not_taken_for_the_only_one(chance):
    def fun(x, key, chance):  # the mean of the shift is 1
        return (x - (jax.random.uniform(key) < chance) / chance) ** 2

    result = jzo.minimize(fun, -9.0, key=0, args=(chance,), max_evals=50_000)
    assert result.x == pytest.approx(1, abs=0.25)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_a_float64_objective_keeps_its_digits_with_float32_variables():
    def fun(x):
        return 1e9 + abs(x.astype(float) - 3.3).sum()

    result = jzo.minimize(fun, np.ones(5, np.float32), key=0, max_evals=5000)
    np.testing.assert_allclose(result.x, 3.3, atol=1e-3)


def true_cost(z):
    return abs(z[0] - 1) + 3 * (z[1] - z[0] ** 2) ** 2 + abs(z[2])


def restated(x, key, unit, origin, shared, unshared):
    z = (x - origin) / unit
    bits = jax.lax.bitcast_convert_type(x, np.uint32).sum()
    own = jax.random.normal(jax.random.fold_in(key, bits))
    return true_cost(z) + shared * z @ jax.random.normal(key, (3,)) + unshared * own


def three(elements):
    return st.lists(elements, min_size=3, max_size=3).map(np.array)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
@given(
    unit=three(st.integers(-6, 6).map(lambda power: 10.0**power)),
    shift=three(st.sampled_from([0.0, 1.0, -30.0, 1000.0])),
    looseness=st.sampled_from([5.0, 1e3, 1e8, np.inf]),
    start=st.sampled_from([(-1.0, 2.0, 3.0), (0.0, 0.0, 0.0), (1.0, 1.0, 0.0)]),
    noise=st.sampled_from([(0.0, 0.0), (0.3, 0.0), (0.0, 0.03)]),
    key=st.integers(0, 1000),
)
@settings(max_examples=150)
def test_no_statement_of_a_problem_ends_above_its_start(
    unit, shift, looseness, start, noise, key
):
    """The last start is the minimum, where a noisy run must not be called a failure."""
    origin, start = np.float32(shift * unit), np.array(start)
    result = jzo.minimize(
        restated,
        np.float32(origin + unit * start),
        key=key,
        args=(np.float32(unit), origin, *noise),
        constraint=jzo.box(origin - looseness * unit, origin + looseness * unit),
        max_evals=4000,
    )
    assert result.success
    assert (
        true_cost((result.x - origin) / unit)
        <= true_cost(start) + 0.1 * any(noise) + 1e-3
    )
