"""What workers are sent, and how a hung call is ended."""

import concurrent.futures
import contextlib
import multiprocessing
import os
import subprocess
import sys
import threading
import time

import loky
import numpy as np
import psutil
import pytest

import jzo
from jzo._objective.workers import Workers
from tests.support import SOLVERS

X0 = np.array([1.0, -1.0, 0.5])


def solve(fun, **options):
    return jzo.minimize(
        fun, X0, key=0, solver=SOLVERS["vrg_zo"], max_iters=9, **options
    )


@pytest.mark.slow
def test_each_worker_gets_the_function_once_and_a_share_of_the_threads(
    tmp_path, monkeypatch
):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.delenv("OPENBLAS_NUM_THREADS", raising=False)
    monkeypatch.setenv("MKL_NUM_THREADS", "7")
    monkeypatch.setattr(loky, "cpu_count", lambda: 6)
    models = []

    def lazy(x, seen):
        if not models or not seen:
            models.append(None)
            seen.append(None)
            names = "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"
            with (tmp_path / "built").open("a") as file:
                print(*map(os.environ.get, names), "jax" in sys.modules, file=file)
        time.sleep(0.002)
        return x @ x

    solve(jzo.blackbox(lazy, workers=2), args=([],))
    assert (tmp_path / "built").read_text().splitlines() in (
        ["3 7 False"] * count for count in (1, 2)
    )


@pytest.mark.slow
def test_a_hung_call_is_ended_with_its_children(tmp_path):
    def hangs_once(x, marker):
        if x[0] < 0.8 and not marker.exists():
            child = subprocess.Popen(
                [sys.executable, "-c", "import time;time.sleep(99)"]
            )
            marker.write_text(f"{os.getpid()} {child.pid}")
            child.wait()
        return x @ x

    def is_running(pid):
        try:
            return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    with pytest.raises(TimeoutError, match="timeout=1 seconds") as caught:
        solve(jzo.blackbox(hangs_once, timeout=1), args=(tmp_path / "a",))
    assert caught.value.result.num_iters > 0
    fun = jzo.blackbox(hangs_once, timeout=1, on_error="drop")
    result = solve(fun, args=(tmp_path / "b",))
    assert (result.success, result.num_dropped) == (True, 1)
    pids = [pid for name in "ab" for pid in (tmp_path / name).read_text().split()]
    assert not any(is_running(int(pid)) for pid in pids)


@pytest.mark.slow
def test_a_workers_start_does_not_count_against_the_timeout():
    class SlowToLoad:
        def __reduce__(self):
            return time.sleep, (1.2,)

    fun = jzo.blackbox(lambda x, model: x @ x, timeout=0.8)
    assert solve(fun, args=(SlowToLoad(),)).success


@pytest.mark.slow
def test_what_cannot_reach_a_worker_or_come_back_is_explained():
    class Unloadable:
        def __reduce__(self):
            return int, ("text",)

    class Odd(Exception):
        def __init__(self, first, second):
            super().__init__(first + second)

    def raises(x):
        raise Odd("un", "usual")

    fun = jzo.blackbox(lambda x, model: x @ x, workers=2, on_error="drop")
    with pytest.raises(TypeError, match="cannot be pickled"):
        solve(fun, args=(threading.Lock(),))
    with pytest.raises(ValueError, match="could not load"):
        solve(fun, args=(Unloadable(),))
    with pytest.raises(RuntimeError, match="Odd: unusual"):
        solve(jzo.blackbox(raises, workers=2))


@pytest.mark.slow
def test_workers_inside_a_daemon_get_the_remedy(monkeypatch):
    monkeypatch.setattr(multiprocessing.current_process(), "daemon", True)
    with pytest.raises(
        RuntimeError, match=r"multiprocessing\.Pool.*ProcessPoolExecutor"
    ):
        solve(jzo.blackbox(lambda x: x @ x, workers=2))


@pytest.mark.slow
def test_a_timeout_that_cannot_be_kept_is_refused_at_once():
    with pytest.raises(ValueError, match="cannot end a call"):
        jzo.blackbox(abs, timeout=1, executor=concurrent.futures.Executor())
    with pytest.raises(ValueError, match="timeout must be"):
        jzo.blackbox(abs, timeout=0)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Failed to kill subprocesses")
def test_a_hung_call_is_ended_without_psutil_or_pgrep(monkeypatch, tmp_path):
    monkeypatch.setattr("loky.backend.utils.psutil", None)
    monkeypatch.setenv("PATH", str(tmp_path))
    with contextlib.closing(Workers(1, 0.1, time.sleep, ())) as workers:
        ((_, _, error, _),) = workers([(5,)])
    assert isinstance(error, TimeoutError)


@pytest.mark.slow
def test_a_worker_that_dies_between_calls_fails_none():
    with contextlib.closing(Workers(1, None, os.getpid, ())) as workers:
        list(workers([()]))
        process = workers._workers[0].process
        process.terminate()
        process.join()
        ((_, _, error, _),) = workers([()])
    assert error is None
