"""Budgets and settings that break optimisers."""

import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jzo
from tests.support import (
    EVERY_SOLVER,
    SOLVERS,
    each_solver,
    noisy,
    output_of,
    over,
    q,
    start_python,
)

X0, VRG = np.array([1.0, -1.0], np.float32), SOLVERS["vrg_zo"]


@over("solver", EVERY_SOLVER, slow=EVERY_SOLVER.keys() - {"vrg_zo", "auto"})
@over("on_host", {"compiled": False, "blackbox": True}, slow=["compiled"])
def test_calls_equal_num_evals_and_stay_within_the_budget(solver, on_host):
    if solver.name == "gfm_plus" and not on_host:
        pytest.skip("a compiled batch that varies is padded, and the padding masked")
    calls = []

    def counted(x, key):
        jax.debug.callback(lambda x: calls.append(x), x)
        return q(x)

    fun = jzo.blackbox(lambda x, seed: calls.append(x) or q(x)) if on_host else counted
    for budget in 1, 7, 101:
        calls.clear()
        result = jzo.minimize(fun, X0, key=0, solver=solver, max_evals=budget)
        jax.effects_barrier()
        assert len(calls) == result.num_evals <= budget
        assert result.success == (result.num_iters > 0)
        assert result.success or "Raise max_evals to at least" in result.message
    assert result.success


def test_the_budget_that_the_message_asks_for_is_enough():
    def run(budget):
        return jzo.minimize(
            noisy, X0, key=0, solver=jzo.vrg_zo(0.1, 0.1, 100), max_evals=budget
        )

    assert "at least 202," in run(7).message
    assert run(202).num_iters == 1


@pytest.mark.slow
def test_the_status_names_the_limit_that_was_reached():
    result = jzo.minimize(q, X0, key=0, solver=jzo.vrg_zo(0.1, 0.1, 1), max_evals=1e5)
    assert (result.status, result.num_iters) == (jzo.Status.MAX_EVALS, 49_999)
    assert result.history.num_iters.shape == (448,)
    assert result.history.num_iters[-1] == 49_999
    assert (np.diff(result.history.num_iters[: result.history.size]) > 0).all()
    result = jzo.minimize(q, X0, key=0, solver=VRG, max_evals=1e12, max_iters=5)
    assert (result.status, result.num_iters) == (jzo.Status.MAX_ITERS, 5)


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ({}, "needs a finite budget"),
        ({"max_evals": 2**31}, r"2\*\*31 - 1"),
        ({"max_iters": 1e9}, r"2\*\*31 - 1"),
        ({"max_evals": 0}, "max_evals must be"),
        ({"max_evals": 10.5}, "whole number"),
        ({"max_iters": -1}, "max_iters must be"),
        ({"max_iters": 5, "tol": -1}, "tol must be"),
        ({"max_iters": 5, "scale": 0}, "scale must be"),
    ],
)
def test_an_unusable_limit_is_refused_at_once(limits, message):
    with pytest.raises(ValueError, match=message):
        jzo.minimize(q, X0, key=0, solver=VRG, **limits)


@pytest.mark.parametrize("make", [jzo.vrg_zo, jzo.vrsqn_zo, jzo.baselines.gfm])
@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("smoothing", 0),
        ("smoothing", -1),
        ("smoothing", np.nan),
        ("smoothing", lambda k: 0.0),
        ("batch_size", 0),
        ("batch_size", 2.5),
        ("learning_rate", -0.1),
        ("directions", "cube"),
    ],
)
def test_a_setting_out_of_range_is_named(make, name, value):
    settings = {"learning_rate": 0.1, "smoothing": 0.1, "batch_size": 8, name: value}
    with pytest.raises(ValueError, match=f"{name}.* must be"):
        make(**settings)


@pytest.mark.slow
def test_a_traced_setting_out_of_range_fails_its_run():
    def run(smoothing):
        return jzo.minimize(
            q, X0, key=0, solver=jzo.vrg_zo(0.1, smoothing, 8), max_iters=9
        )

    statuses = jax.vmap(run)(jnp.array([0.1, 0.0, -1.0])).status.tolist()
    assert statuses == [jzo.Status.MAX_ITERS, *[jzo.Status.INVALID_SETTING] * 2]


@each_solver
def test_tol_stops_only_where_the_gradient_is_small(solver):
    def fun(x, key, noise):
        return q(x + noise * jax.random.normal(key, x.shape))

    def run(noise):
        return jzo.minimize(
            fun, X0, key=0, args=(noise,), solver=solver, max_evals=2e4, tol=1e-3
        )

    result = run(0.0)
    assert result.status == jzo.Status.CONVERGED
    assert result.num_evals < 5000
    assert 2 * np.linalg.norm(result.x - 0.3) < 1e-3
    assert run(1.0).status == jzo.Status.MAX_EVALS


@pytest.mark.parametrize(("tol", "status"), [(0.15, "MAX_ITERS"), (0.6, "CONVERGED")])
def test_tol_is_not_met_by_a_residual_that_noise_could_have_made_small(tol, status):
    def fun(x, key):  # its mean is flat, and 64 pairs leave an error of 1/8
        return x * jax.random.normal(key)

    solver = jzo.vrg_zo(1e-3, 0.1, 64)
    result = jzo.minimize(fun, 0.0, key=0, solver=solver, max_iters=50, tol=tol)
    assert result.status == jzo.Status[status]


@each_solver
def test_a_run_depends_on_its_key_alone(solver):
    def run(seed):
        np.random.seed(seed)
        random.seed(seed)
        x = jzo.minimize(noisy, X0, key=5, solver=solver, max_iters=12).x
        assert np.random.rand() == np.random.RandomState(seed).rand()
        assert random.random() == random.Random(seed).random()
        return x

    np.testing.assert_array_equal(run(1), run(2))


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_memory_follows_the_chunk_and_not_the_batch():
    def run(x0):
        return jzo.minimize(
            q, x0, key=0, solver=jzo.vrg_zo(0.01, 0.1, 4099), max_iters=1
        )

    x0 = jnp.zeros(100_000)
    program = jax.jit(run).lower(x0).compile()
    assert program.memory_analysis().temp_size_in_bytes < 0.02 * 4099 * x0.nbytes
    assert program(x0).state.num_evals == 2 * 4099


def test_importing_starts_no_backend_and_no_extra():
    check = """
import sys, jax
before = dict(jax.config.values)
import jzo
from jax._src import xla_bridge
assert not xla_bridge.backends_are_initialized()
assert {name: jax.config.values[name] for name in before} == before
print({"matplotlib", "orbax", "pandas", "loky", "tqdm"} & set(sys.modules))
"""
    assert output_of(start_python("-c", check)) == "set()\n"
