"""A run under JAX's other modes: uncompiled, differentiated, sharded or in a thread."""

import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec

import jzo
from tests.support import output_of, over, start_python

X0, ROWS = np.zeros(2, np.float32), np.tile(np.float32([1, 2]), (8, 1))
VRG = jzo.vrg_zo(0.25, 0.1, 4)


def by_row(x, row):
    return ((x - row) ** 2).sum()


def by_table(x, table):
    return ((x - table) ** 2).sum(1).mean()


def by_index(x, key, table):
    return by_row(x, table[jax.random.randint(key, (), 0, len(table))])


def solve(fun, x0=X0, **options):
    return jzo.minimize(fun, x0, **{"key": 0, "solver": VRG, "max_iters": 40} | options)


@pytest.mark.slow
def test_with_jit_disabled_the_objective_runs_in_python_for_each_batch():
    seen = []

    def fun(x, row):
        seen.append(None)
        return by_row(x, row)

    expected = solve(by_row, data=ROWS, max_iters=2).x
    with jax.disable_jit():
        found = solve(fun, data=ROWS, max_iters=2).x
    np.testing.assert_allclose(found, expected, atol=1e-5)
    assert 2 * 2 < len(seen) < 2 * 2 + 10  # two sides an iteration, and the final value


CHUNKED = {
    "redrawn": jzo.vrg_zo(0.25, 0.1, 1, chunk_size=1),
    "several": jzo.vrg_zo(0.25, 0.1, 4, chunk_size=2),
    "gfm_plus": jzo.baselines.gfm_plus(0.05, 0.1, 2, reset_batch_size=6, period=3),
}


@pytest.mark.slow
@over("solver", CHUNKED)
def test_with_jit_disabled_a_batch_may_go_in_chunks(solver):
    options = {"data": ROWS, "solver": solver, "max_iters": 2}
    expected = solve(by_row, **options).x
    with jax.disable_jit():
        np.testing.assert_allclose(solve(by_row, **options).x, expected, atol=1e-5)


@pytest.mark.slow
def test_with_jit_disabled_a_mesh_changes_nothing():
    options = {"data": sharded(ROWS), "mesh": explicit_mesh(), "max_iters": 2}
    expected = solve(by_row, **options).x
    with jax.disable_jit():
        np.testing.assert_allclose(solve(by_row, **options).x, expected, atol=1e-5)


@pytest.mark.slow
def test_a_run_in_a_thread_that_outlives_the_main_one(tmp_path):
    script = """
import sys, threading, jzo
def run():
    threading.main_thread().join()
    solver = jzo.vrg_zo(0.5, 1.0, 1)
    fun = lambda x: (x - 3) ** 2
    options = {"key": 0, "solver": solver, "max_iters": 1}
    print(jzo.minimize(fun, 0.0, **options).x)
    try:
        jzo.minimize(fun, 0.0, checkpoint=sys.argv[1], **options)
    except Exception as error:
        print(*error.__notes__)
threading.Thread(target=run).start()
"""
    answer, note = output_of(start_python("-c", script, tmp_path)).splitlines()
    assert answer == "3.0"
    assert "join() this one" in note


@pytest.mark.slow
def test_the_derivative_of_the_answer_is_right_or_refused():
    def answer(target, kink):
        # At kink = 0 the root adds nothing to the value, and NaN to its derivative.
        fun = lambda x: by_row(x, 2 * target) + jnp.sqrt(kink + 0 * target)  # noqa: E731
        return solve(fun).x

    def slope(kink):
        return jax.jvp(lambda target: answer(target, kink), (1.0,), (1.0,))[1]

    np.testing.assert_allclose(slope(1.0), [2, 2], atol=1e-3)
    with pytest.raises(FloatingPointError, match="not differentiable"):
        slope(0.0)
    jitted = jax.jit(slope)
    np.testing.assert_allclose(jitted(1.0), [2, 2], atol=1e-3)
    with pytest.raises(
        (ValueError, jax.errors.JaxRuntimeError), match="differentiable"
    ):
        jitted(0.0).block_until_ready()


@pytest.mark.slow
def test_forward_mode_gives_a_jacobian_and_reverse_mode_is_refused_in_words():
    def answer(target):
        return solve(by_row, args=(target * np.float32([2, 3]),)).x

    found = jax.jacfwd(answer)(np.ones(2, np.float32))
    np.testing.assert_allclose(found, np.diag([2, 3]), atol=1e-3)
    with pytest.raises(ValueError, match="Reverse-mode differentiation does not work"):
        jax.grad(lambda target: answer(target).sum())(1.0)


@pytest.mark.slow
def test_the_default_solver_gives_no_silent_nan_for_a_derivative():
    def answer(target):
        return solve(by_row, args=(target,), solver=None, max_iters=200).x

    try:
        slope = jax.jvp(answer, (1.0,), (1.0,))[1]
    except FloatingPointError:
        return
    np.testing.assert_allclose(slope, [1, 1], atol=0.05)


def explicit_mesh():
    return jax.make_mesh((4,), ("batch",))


def sharded(array):
    return jax.device_put(array, NamedSharding(explicit_mesh(), PartitionSpec("batch")))


def in_context(run):
    def call(table):
        with jax.set_mesh(explicit_mesh()):
            return run(table)

    return call


def sweep(fun, **options):
    options |= {"settings": {"rate": [0.2, 0.3]}, "seeds": 2, "max_iters": 40}
    return jzo.sweep(fun, X0, solver=lambda rate: jzo.vrg_zo(rate, 0.1, 4), **options)


SHARDED = {
    "data": lambda table: solve(by_row, data=table),
    "args": lambda table: solve(by_index, args=(table,)),
    "closure": lambda table: solve(lambda x: by_table(x, table)),
    "data in context": in_context(lambda table: solve(by_row, data=table)),
    "mesh in context": in_context(
        lambda table: solve(by_index, args=(table,), mesh=explicit_mesh())
    ),
    "sweep in context": in_context(lambda table: sweep(by_row, data=table)),
    "sweep of args": lambda table: sweep(by_index, args=(table,)),
    "sweep of one device's": lambda _: sweep(
        by_row, data=jax.device_put(ROWS, jax.devices()[2])
    ),
}


@pytest.mark.slow
@over("run", SHARDED)
def test_inputs_may_be_sharded_over_explicit_axes(run):
    found = np.asarray(run(sharded(ROWS)).x)
    np.testing.assert_allclose(found, np.broadcast_to([1, 2], found.shape), atol=1e-3)


def test_a_run_stays_on_the_device_of_its_start_unless_larger_inputs_are_elsewhere():
    _, second, third, _ = jax.devices()
    x0, problem = jax.device_put(X0, third), jzo.Problem(by_row, data=ROWS)
    assert solve(by_row, x0, data=ROWS).x.devices() == {third}
    assert VRG.init(problem, x0, 0).x.devices() == {third}
    assert jzo.box(1, 2)(x0).devices() == {third}
    found = solve(by_row, x0, data=jax.device_put(np.tile(ROWS, (999, 1)), second)).x
    assert found.devices() == {second}
    np.testing.assert_allclose(found, [1, 2], atol=1e-3)


SEEDED = {
    "default_rng": lambda x, xi: np.random.default_rng(xi).normal(),
    "RandomState": lambda x, xi: np.random.RandomState(xi).normal(),
    "random": lambda x, xi: random.Random(xi).random(),
    "int": lambda x, xi: np.random.default_rng(int(xi)).normal(),
}


@over("fun", SEEDED)
@pytest.mark.parametrize("source", [{}, {"data": np.arange(5)}], ids=["key", "data"])
def test_a_simulator_that_seeds_numpy_is_sent_to_blackbox(fun, source):
    with pytest.raises(TypeError, match=r"jzo\.blackbox"):
        solve(fun, **source)


def assigning(x):
    x[0] = 0
    return x


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraint": lambda x: np.maximum(x, 0)}, "projection with jax.numpy"),
        ({"constraint": assigning}, "projection with jax.numpy"),
        ({"sample": lambda key: np.random.default_rng(key).normal()}, "jzo.blackbox"),
        ({"solver": jzo.vrg_zo(lambda k: 1 if k else 2, 1, 1)}, "schedule.*jnp.where"),
        ({"bounds": [(0, 1)] * 2}, r"Write constraint=jzo\.box"),
        ({"maxiter": 5}, "Write max_iters="),
    ],
)
def test_what_was_written_for_numpy_or_scipy_is_explained(options, message):
    for fun in by_row, jzo.blackbox(by_row, seeded=True):
        with pytest.raises(TypeError, match=message):
            solve(fun, **options)
