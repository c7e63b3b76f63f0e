import collections
import concurrent.futures
import os
import traceback

import jax
import numpy as np
import pytest

import jzo
from jzo._objective import replies
from tests.support import EVERY_SOLVER, SOLVERS, bumpy, over

X0, VRG = np.array([1.0, -1.0, 0.5]), SOLVERS["vrg_zo"]


def simulate(x, seed):
    return bumpy(x + 0.1 * np.random.default_rng(seed).standard_normal(3))


def solve(fun, solver=VRG, x0=X0, **options):
    return jzo.minimize(fun, x0, key=0, solver=solver, **{"max_iters": 9} | options)


@over("solver", EVERY_SOLVER, slow=EVERY_SOLVER.keys() - {"vrg_zo", "auto"})
def test_compiled_blackbox_and_ask_tell_take_the_same_steps(solver):
    box = jzo.box(-2, [2, 0.1, 2])
    with jax.enable_x64(True):
        expected = np.asarray(solve(bumpy, solver, constraint=box).x)
    run = jzo.AskTell(X0, key=0, solver=solver, constraint=box, max_iters=9)
    while not run.done:
        ask = run.ask()
        run.tell(ask, map(bumpy, ask.points))
    found = solve(jzo.blackbox(bumpy), solver, constraint=box)
    # The model picks among candidates, and NumPy and JAX may come to differ.
    tolerance = 2e-3 if solver.name == "surrogate" else 1e-5
    np.testing.assert_allclose(found.x, expected, atol=tolerance)
    np.testing.assert_array_equal(run.result().x, found.x)
    assert run.result().num_evals == found.num_evals


@pytest.mark.parametrize(("name", "calls_per_seed"), [("vrg_zo", 2), ("vrsqn_zo", 4)])
def test_a_seed_is_shared_within_a_sample_and_by_no_other(name, calls_per_seed):
    seeds = collections.Counter()

    def record(x, seed):
        assert type(x["w"]) is np.ndarray
        assert (x["w"].dtype, x["label"], type(seed)) == (np.float64, "text", int)
        seeds[seed] += 1
        return bumpy(x["w"])

    x0 = {"w": X0, "label": "text"}
    result = solve(jzo.blackbox(record), SOLVERS[name], x0, max_iters=60)
    final = result.num_evals - result.state.num_evals
    assert 0 <= min(seeds) <= max(seeds) < 2**31
    # The answer and the start share the last seeds.
    iterating = [calls_per_seed] * (result.state.num_evals // calls_per_seed)
    assert list(seeds.values()) == iterating + [2] * (final // 2)


def test_the_default_shares_its_seeds_and_keeps_new_ones_for_the_final_value():
    seeds = []
    fun = jzo.blackbox(lambda x, seed: seeds.append(seed) or simulate(x, seed))
    result = solve(fun, jzo.auto(), max_iters=60)
    searched, final = np.split(seeds, [int(result.state.num_evals)])
    assert 0 <= min(seeds) <= max(seeds) < 2**31
    assert 20 < len(set(searched)) <= len(searched) / 2
    assert len(final) and not set(searched) & set(final)


@over("solver", SOLVERS, slow=["vrsqn_zo"])
def test_float64_differences_survive_with_x64_off(solver):
    def offset(x):
        return 1e9 + ((x - 1e8 - 0.3) ** 2).sum()

    result = solve(jzo.blackbox(offset), solver, 1e8 + X0, max_iters=150, scale=1.0)
    assert not jax.config.jax_enable_x64
    assert result.success
    np.testing.assert_allclose(result.x - 1e8, 0.3, atol=2e-3)


def test_data_and_args_reach_a_black_box_as_they_are():
    def fun(x, row, table):
        assert row.dtype == np.float64
        return (x - row - table["shift"]) ** 2

    options = {"data": np.array([1.0, 1.2]), "args": ({"shift": 2, "any": object()},)}
    result = solve(jzo.blackbox(fun), x0=0.0, max_iters=60, **options)
    assert result.x == pytest.approx(3.1, abs=0.05)


def test_workers_threads_and_vectorising_change_nothing():
    def many(points, seeds):
        return [simulate(x, seed) for x, seed in zip(points, seeds, strict=True)]

    expected = solve(jzo.blackbox(simulate))
    with concurrent.futures.ThreadPoolExecutor(3) as threads:
        for fun in [
            jzo.blackbox(simulate, executor=threads),
            jzo.blackbox(many, vectorized=True),
            jzo.blackbox(lambda x, seed: simulate(x, seed), workers=2),
        ]:
            found = solve(fun)
            np.testing.assert_array_equal(found.x, expected.x)
            assert (found.fun, found.num_evals) == (expected.fun, expected.num_evals)


@pytest.mark.slow
def test_a_dask_cluster_changes_nothing():
    from distributed import Client, LocalCluster

    def fun(x, seed):
        return abs(x - np.random.default_rng(seed).random()).sum()

    quiet = {
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        LocalCluster(
            host="127.0.0.1", n_workers=2, threads_per_worker=1, **quiet
        ) as cluster,
        Client(cluster) as client,
    ):
        found = solve(jzo.blackbox(fun, executor=client.get_executor(pure=False)))
    np.testing.assert_array_equal(found.x, solve(jzo.blackbox(fun)).x)


@pytest.mark.parametrize("kind", [KeyError, KeyboardInterrupt])
def test_an_exception_arrives_as_itself_with_the_run_so_far(kind):
    calls = iter(range(10**6))

    def fragile(x, seed):
        if next(calls) == 70:
            raise kind("lost")
        return simulate(x, seed)

    with pytest.raises(kind, match="lost") as caught:
        solve(jzo.blackbox(fragile))
    assert caught.traceback[-1].name == "fragile"
    part = caught.value.result
    assert (part.num_iters, part.success) == (4, False)
    resumed = solve(jzo.blackbox(fragile), resume=part)
    np.testing.assert_array_equal(resumed.x, solve(jzo.blackbox(simulate)).x)


@pytest.mark.parametrize("mode", ["serial", "threads", "vectorized"])
def test_an_exception_outside_the_set_names_keep_feasible(mode):
    def root(x):
        if (x < 0).any():
            raise ValueError("math domain error")
        return np.sqrt(x).sum(-1)

    def broken(x):
        raise ValueError("for another reason")

    def notes(fn, x0):
        with pytest.raises(ValueError, match=r"domain|another") as caught:
            solve(jzo.blackbox(fn, **options), x0=x0, constraint=box)
        return " ".join(getattr(caught.value, "__notes__", []))

    box, near = jzo.box(0, [2, 2, 2]), np.array([0.008, 1, 1])
    with concurrent.futures.ThreadPoolExecutor(2) as threads:
        options = {
            "executor": threads if mode == "threads" else None,
            "vectorized": mode == "vectorized",
        }
        assert "keep_feasible=True" in notes(root, near)
        assert "keep_feasible" not in notes(broken, np.ones(3))
        if mode != "vectorized":  # the batch has probes outside, but not the first
            assert "keep_feasible" not in notes(broken, near)


def test_an_exception_cancels_the_calls_that_still_wait_in_an_executor():
    futures = []

    class Busy(concurrent.futures.Executor):
        def submit(self, *_):
            futures.append(concurrent.futures.Future())
            if len(futures) == 1:
                futures[0].set_exception(KeyError("lost"))
            return futures[-1]

    with pytest.raises(KeyError, match="lost"):
        solve(jzo.blackbox(simulate, executor=Busy()))
    assert [future.cancelled() for future in futures] == [False] + [True] * 15


def test_an_exception_in_a_worker_keeps_its_traceback():
    def fragile(x):
        return {}["missing"] if x[0] < 0.8 else x @ x

    with pytest.raises(KeyError, match="missing") as caught:
        solve(jzo.blackbox(fragile, workers=2))
    assert "in fragile" in "".join(traceback.format_exception(caught.value))
    assert caught.value.result.num_iters > 0


def test_a_dead_worker_raises_or_is_one_dropped_pair(tmp_path):
    def dies_once(x, marker):
        if x[0] < 0.8:
            try:
                marker.touch(exist_ok=False)
            except FileExistsError:
                return x @ x
            os._exit(1)
        return x @ x

    with pytest.raises(concurrent.futures.BrokenExecutor) as caught:
        solve(jzo.blackbox(dies_once, workers=2), args=(tmp_path / "a",))
    assert caught.value.result.num_iters > 0
    result = solve(
        jzo.blackbox(dies_once, workers=2, on_error="drop"), args=(tmp_path / "b",)
    )
    assert (result.success, result.num_dropped) == (True, 1)


@over("solver", SOLVERS, slow=["vrsqn_zo"])
def test_failures_can_be_dropped(solver, caplog):
    rng = np.random.default_rng(0)

    def flaky(x):
        if rng.random() < 0.05:
            raise RuntimeError("licence server")
        return ((x - 0.3) ** 2).sum()

    result = solve(jzo.blackbox(flaky, on_error="drop"), solver, max_iters=150)
    assert result.num_dropped > 20
    assert caplog.text.count("RuntimeError: licence server") == 1
    np.testing.assert_allclose(result.x, 0.3, atol=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jzo.blackbox(bumpy, workers=0), "workers must be"),
        (lambda: jzo.blackbox(bumpy, on_error="skip"), "on_error must be"),
        (lambda: jzo.blackbox(bumpy, executor=4), "executor must be"),
        (
            lambda: solve(jzo.blackbox(lambda x: 1.0, vectorized=True)),
            "for each of its",
        ),
        (lambda: jax.jit(lambda x: solve(jzo.blackbox(bumpy), x0=x))(X0), "under jit"),
        (lambda: VRG.init(jzo.Problem(jzo.blackbox(bumpy)), X0, 0), "AskTell"),
    ],
)
def test_a_misuse_is_explained(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_a_masked_number_is_nan_and_not_the_number_under_the_mask():
    logs = np.ma.log([1.0, -1.0])
    assert np.isnan(replies.as_value(logs[1]))
    np.testing.assert_array_equal(replies.as_values(logs, 2), [0, np.nan])
    rows, _ = replies.host_rows((1.0, {"logs": logs}), None)
    np.testing.assert_array_equal(rows, [[1, 0, np.nan]])
