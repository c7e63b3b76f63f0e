"""`max_time`, on a clock that only the objective moves."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import multihost_utils

import jzo
from jzo._api import minimize
from jzo._objective import calls, evaluator
from jzo._run import clock, driver, first_calls
from jzo._run.host.engine import HostEngine
from jzo._sets.scaled_space import ScaledSpace
from tests.support import SOLVERS, noisy, q

X0, VRG = np.array([1.0, -1.0, 0.5]), SOLVERS["vrg_zo"]


@pytest.fixture
def now(monkeypatch):
    fake = types.SimpleNamespace(seconds=0.0, calls=0)
    fake.monotonic = fake.perf_counter = lambda: fake.seconds
    for module in minimize, calls, evaluator, clock, driver, first_calls:
        monkeypatch.setattr(module, "time", fake)
    return fake


def simulator(now, duration=lambda: 1.0, **options):
    def simulate(x, seed):
        now.seconds += duration()
        now.calls += 1
        return q(x + 0.1 * np.random.default_rng(seed).standard_normal(3))

    return jzo.blackbox(simulate, **options)


@pytest.mark.parametrize("later", [1.0, 0.25, 4.0])
def test_a_run_ends_in_time_and_plans_by_its_pace(now, later):
    fun = simulator(now, lambda: 1.0 if now.seconds < 200 else later)
    result = jzo.minimize(fun, X0, key=0, max_time=1000)
    assert (result.status, result.success) == (jzo.Status.MAX_TIME, True)
    assert result.message == "Reached max_time: no further iteration fits in the time."
    assert 950 < now.seconds <= 1000
    assert result.num_evals == now.calls
    assert result.state.budget.max_evals == pytest.approx(now.calls, rel=0.05)
    sampler, _ = jzo.auto().plan(
        ScaledSpace(None, None), result.state.layout, 990, np.inf
    )
    assert result.state.sampler == sampler
    np.testing.assert_allclose(result.x, 0.3, atol=0.1)


def test_the_first_limit_to_be_reached_is_named(now):
    def solve(**limits):
        return jzo.minimize(simulator(now), X0, key=0, solver=VRG, **limits)

    result = solve(max_time=1000, max_evals=99)
    assert (result.status, result.num_evals) == (jzo.Status.MAX_EVALS, now.calls)
    assert now.calls <= 99
    assert solve(max_time=1000, max_iters=3).status == jzo.Status.MAX_ITERS
    assert solve(max_time=100, max_evals=999).status == jzo.Status.MAX_TIME
    result = solve(max_time=10)
    assert (result.status, result.success) == (jzo.Status.BUDGET_TOO_SMALL, False)
    assert "Raise max_time" in result.message


def test_an_average_is_over_the_second_half_of_what_fits(now):
    solver = jzo.vrg_zo(0.1, 0.01, 8, output="average")
    fun = simulator(now, lambda: 1.0 if now.calls < 3 else 4.0)
    result = jzo.minimize(fun, X0, key=0, solver=solver, max_time=4000)
    assert result.state.window.weight == pytest.approx(result.num_iters * 0.05, abs=0.2)


def test_a_rerun_follows_the_plans_in_its_log(now, tmp_path):
    rng = np.random.default_rng(0)
    fun = simulator(now, lambda: rng.uniform(0.9, 1.1), log=tmp_path / "log")

    first = jzo.minimize(fun, X0, key=0, max_time=1000)
    again = jzo.minimize(fun, X0, key=0, max_time=1000)
    np.testing.assert_array_equal(again.x, first.x)
    assert now.calls == first.num_evals == again.num_evals
    more = jzo.minimize(fun, X0, key=0, max_time=1000, resume=first)
    assert more.num_evals > 1.5 * first.num_evals


def test_a_resumed_run_gets_the_time_again_and_is_not_timed_again(now, tmp_path):
    options = {"key": 0, "solver": VRG, "max_time": 200, "checkpoint": tmp_path}
    first = jzo.minimize(simulator(now), X0, **options)
    final = first.num_evals - first.state.num_evals - 2
    again = jzo.minimize(simulator(now), X0, **options)
    assert 360 < now.seconds <= 400
    assert again.num_evals == now.calls - final


def test_a_jax_objective_is_replanned_without_compiling(now, compilations):
    def tick(report):
        now.seconds += 1 + report.num_iters % 3
        compiled.append(len(compilations))
        plans.add(int(report.state.budget.max_evals))

    compiled, plans = [], set()
    mesh = jax.make_mesh((4,), ("batch",))
    options = {"solver": VRG, "callback": tick, "mesh": mesh}
    result = jzo.minimize(noisy, X0, key=0, max_time=100, **options)
    assert (result.status, len(plans) > 2) == (jzo.Status.MAX_TIME, True)
    assert 90 < now.seconds <= 102
    assert compiled[2] == compiled[-1]


def test_processes_that_share_a_run_follow_the_one_with_least_time(now, monkeypatch):
    def with_a_slower_one(mine):
        return np.stack([mine, mine if np.ndim(mine) else np.int32(50)])

    monkeypatch.setattr(multihost_utils, "process_allgather", with_a_slower_one)
    monkeypatch.setattr(HostEngine, "is_shared", True)
    result = jzo.minimize(simulator(now), X0, key=0, solver=VRG, max_time=1000)
    assert (result.status, result.state.num_evals) == (jzo.Status.MAX_TIME, 48)


def test_a_slow_start_is_pointed_out(now):
    def slow(report):
        now.seconds += 200

    result = jzo.minimize(noisy, X0, key=0, solver=VRG, max_time=100, callback=slow)
    assert (result.num_iters, "compiling" in result.message) == (1, True)


def test_a_clock_is_refused_where_there_is_none():
    def solve(x0=X0, fun=q, max_time=1):
        return jzo.minimize(fun, x0, key=0, solver=VRG, max_time=max_time).x

    for call in [
        jax.jit(solve),
        lambda: jax.vmap(solve)(jnp.ones((2, 3))),
        lambda: jax.vmap(lambda c: solve(fun=lambda x: c * q(x)))(jnp.ones(2)),
    ]:
        with pytest.raises(ValueError, match=r"max_time.*under jit or vmap"):
            call()
    with pytest.raises(ValueError, match="max_time must be"):
        solve(max_time=-1)
    with pytest.raises(ValueError, match="finite budget"):
        solve(max_time=np.inf)
