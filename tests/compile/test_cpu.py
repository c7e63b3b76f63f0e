"""The tuning for a CPU engages, and a run without it takes the same steps."""

import functools
import json
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jzo
from jzo._compile import cache, cpu
from jzo._run import loop
from tests.support import (
    SOLVERS,
    every_solver,
    noisy,
    output_of,
    over,
    q,
    start_python,
)

TABLE = np.arange(12.0).reshape(4, 3) / 10
INTEGERS = jnp.ones((5, 5), int)

# XLA drops or simplifies away a part of each, which the kernel is still handed.
IGNORED_INPUTS = {
    "key": {"fun": lambda x, key: q(x)},
    "args": {
        "fun": lambda x, a, b, c: q(x),
        "args": (TABLE, np.array(1j), jax.random.key(0)),
    },
    "column": {"fun": lambda x, row: q(x + 0 * row[0]), "data": (TABLE, TABLE)},
    "constant": {"fun": lambda x: q(x) + 0 * INTEGERS[0, 0]},
    "empty": {"fun": lambda x, array: q(x) + array.sum(), "args": (np.zeros(0),)},
}


@pytest.mark.slow
@over("problem", IGNORED_INPUTS)
def test_an_input_that_the_objective_ignores_changes_nothing(problem):
    options = {"x0": np.ones(3), "key": 0, "solver": SOLVERS["vrg_zo"], "max_iters": 9}
    expected = jzo.minimize(q, **options).x
    np.testing.assert_allclose(
        jzo.minimize(**problem, **options).x, expected, atol=1e-4
    )


def solve(solver=SOLVERS["vrg_zo"], fun=noisy):
    return jzo.minimize(
        fun, np.float32([1, -1, 0.5]), key=0, solver=solver, max_iters=9
    )


@pytest.fixture(scope="module")
def tuned_x():
    return np.asarray(solve().x)


@pytest.fixture
def loops(monkeypatch):
    """Gives the program and arguments of each loop that runs, from an empty cache."""
    seen, attempt = [], cache._Program.attempt

    def watched(program, leaves, use):
        if program.plain.__name__ == loop._segment.__name__:
            seen.append((program, leaves))
        return attempt(program, leaves, use)

    monkeypatch.setattr(cache._Program, "attempt", watched)
    monkeypatch.setattr(cache, "_program", functools.cache(cache._Program))
    return seen


def test_a_small_loop_is_one_kernel_with_every_option(as_shipped, loops):
    solve()
    program, leaves = loops[0]
    assert program.tuned is not program.plain
    text = program.tuned.lower(leaves).compile().as_text()
    assert re.search(r"call\(.*to_apply=%?kernel.*xla_cpu_small_call", text)
    wanted = cache.loop_options(n=3, largest_array=3)
    assert len(wanted) == 3
    gone = {"xla_cpu_use_fusion_emitters"} if jax.__version_info__ >= (0, 11) else set()
    assert dict(wanted).keys() - cache._usable(wanted).keys() <= gone


@pytest.mark.slow
@pytest.mark.skipif(jax.__version_info__ >= (0, 12), reason="XLA no longer refuses it")
def test_the_loop_that_xla_refuses_runs_plain(monkeypatch, loops, tuned_x):
    def with_a_sort(x, key):  # which goes to a library, and so cannot be in a kernel
        return noisy(x, key) + 0 * jnp.sort(x)[0]

    monkeypatch.setattr(cpu, "_is_small_and_simple", lambda jaxpr: True)
    np.testing.assert_allclose(solve(fun=with_a_sort).x, tuned_x, atol=1e-4)
    assert {program.tuned is program.plain for program, _ in loops} == {True}


@pytest.mark.slow
def test_a_jax_without_the_experimental_name_or_the_options_loses_only_speed(tuned_x):
    script = """
import jax.experimental.xla_metadata
del jax.experimental.xla_metadata.set_xla_metadata
from jzo._compile import cache
from jzo._compile import cpu
from tests.compile.test_cpu import solve
assert cpu.set_xla_metadata is None
vars(cache).update(
    QUICK_COMPILE=(("xla_renamed", 1),), _WIDE_VECTORS=("xla_removed", 512)
)
assert cache._usable(cache.loop_options(3, 3)) == {}
print(solve().x.tolist())
"""
    found = json.loads(output_of(start_python("-c", script)))
    np.testing.assert_allclose(found, tuned_x, atol=1e-4)


@every_solver
def test_every_solver_descends_when_compiled_as_it_ships(as_shipped, solver):
    options = {"constraint": jzo.box(0.5, 2), "solver": solver, "max_evals": 20_000}
    result = jzo.minimize(
        lambda x, key: q(x - jnp.array([0, 1]) + jax.random.normal(key, (2,)) / 100),
        np.float32([2, 2]),
        key=0,
        **options,
    )
    assert result.success
    wanders = solver.name == "kornowski_shamir"  # its steps keep their length
    np.testing.assert_allclose(result.x, [0.5, 1.3], atol=0.5 if wanders else 0.05)
