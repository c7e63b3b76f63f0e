"""The log of a black box's calls."""

import collections
import concurrent.futures
import json
import signal
import threading
import time

import numpy as np
import pytest

import jzo
from jzo._objective.log import Log
from tests.support import SOLVERS, start_python

X0 = {"w": np.array([1.0, -1.0]), "label": "a"}


def simulate(x, seed):
    draw = np.random.default_rng(seed).normal()
    return ((x["w"] - 0.1 * draw) ** 2).sum(), {"draw": draw, "pair": (x["w"], None)}


def solve(fn, path, *, box=(), **options):
    defaults = {"solver": SOLVERS["vrg_zo"], "max_evals": 100, "has_aux": True}
    fun = jzo.blackbox(fn, log=path, **dict(box))
    return jzo.minimize(fun, X0, key=0, **defaults | options)


def lines_of(path):
    def refuse(name):
        raise ValueError(f"{name} is not JSON")

    texts = path.read_text().splitlines()
    return [json.loads(text, parse_constant=refuse) for text in texts]


def never(x, seed):
    pytest.fail("a call was repeated")


def test_each_call_has_a_line_and_a_rerun_makes_none(tmp_path):
    path, seeds = tmp_path / "new" / "calls.jsonl", []

    def moody(x, seed):
        seeds.append(seed)
        value, outputs = simulate(x, seed)
        x["w"][:] = 0
        if len(seeds) == 5:
            raise KeyError("lost")
        return {3: np.nan, 4: -np.inf}.get(len(seeds), value), outputs

    box = {"on_error": "drop"}
    first = solve(moody, path, box=box)
    lines = lines_of(path)
    assert [line["seed"] for line in lines] == seeds
    assert len(lines) == first.num_evals
    assert [line["value"] for line in lines[2:5]] == [None, "-inf", None]
    assert [line["error"] for line in lines[3:5]] == [None, "KeyError: 'lost'"]
    line = lines[9]
    value, outputs = simulate({"w": np.array(line["point"]["w"])}, line["seed"])
    assert (line["value"], line["outputs"]["draw"]) == (value, outputs["draw"])
    assert (line["point"]["label"], line["seconds"] > 0) == ("a", True)

    again = solve(never, path, box=box)
    assert lines_of(path) == lines
    np.testing.assert_equal((again.x, again.aux), (first.x, first.aux))
    assert (again.num_evals, again.num_dropped) == (first.num_evals, first.num_dropped)


def test_a_call_that_ended_the_run_is_tried_again(tmp_path):
    path, calls = tmp_path / "log", []

    def fragile(x, seed):
        calls.append(seed)
        return 1 / (len(calls) - 9) if len(calls) == 9 else simulate(x, seed)

    with pytest.raises(ZeroDivisionError):
        solve(fragile, path)
    assert solve(fragile, path).num_evals == len(calls) - 1 == len(lines_of(path)) - 1


@pytest.mark.parametrize(("cut", "repeated"), [(1, 0), (30, 1), (None, None)])
def test_a_torn_last_line_does_no_harm(tmp_path, cut, repeated):
    path, calls = tmp_path / "log", []
    first = solve(simulate, path)
    path.write_bytes(path.read_bytes()[: -cut if cut else 5])
    again = solve(lambda x, seed: calls.append(x) or simulate(x, seed), path)
    assert len(calls) == (first.num_evals if cut is None else repeated)
    assert (again.fun, len(lines_of(path))) == (first.fun, first.num_evals)


def test_noise_without_a_seed_is_replayed_draw_by_draw(tmp_path):
    path, rng, points = tmp_path / "log", np.random.default_rng(0), []

    def measure(x):
        points.append(tuple(x["w"]))
        return (x["w"] ** 2).sum() + rng.normal()

    options = {"has_aux": False, "max_evals": 1000}
    first = solve(measure, path, **options)
    assert max(collections.Counter(points).values()) > 2
    assert {line["seed"] for line in lines_of(path)} == {None}
    again = solve(measure, path, **options)
    assert len(points) == first.num_evals
    assert (again.fun, again.fun_stderr) == (first.fun, first.fun_stderr)
    np.testing.assert_array_equal(again.history.value, first.history.value)


def test_a_vectorized_call_gets_only_what_the_log_lacks(tmp_path):
    path, sizes = tmp_path / "log", []

    def many(x, row):
        sizes.append(len(row))
        return ((x["w"] - row[:, None]) ** 2).sum(1), {"row": row}

    options = {"box": {"vectorized": True}, "data": np.linspace(0, 1, 7)}
    first = solve(many, path, **options)
    path.write_text("".join(path.read_text().splitlines(True)[:22]))
    sizes.clear()
    again = solve(many, path, **options)
    assert (sizes[0], sum(sizes)) == (11, first.num_evals - 22)
    assert (again.fun, again.aux) == (first.fun, first.aux)


def test_an_executors_calls_are_logged_as_they_end(tmp_path):
    path, lock = tmp_path / "log", threading.Lock()

    def first_is_slow(x, seed):
        if lock.acquire(blocking=False):
            for _ in range(3000):
                if path.read_text().count("\n") == 15:
                    return 123.0
                time.sleep(0.01)
        return simulate(x, seed)[0]

    with concurrent.futures.ThreadPoolExecutor(2) as threads:
        solve(first_is_slow, path, box={"executor": threads}, has_aux=False)
    assert lines_of(path)[15]["value"] == 123


VICTIM = """
import os, pathlib, signal, sys, time
import tests.conftest, jzo, numpy as np
path, parent = pathlib.Path(sys.argv[1]), os.getpid()

def fun(x, seed):
    count = lambda: path.read_text().count("\\n")
    if count() >= 20:
        try:
            path.with_name("stuck").touch(exist_ok=False)
        except FileExistsError:
            return x @ x + seed % 7, {"odd": seed % 2}
        while count() < 32:  # the rest of this batch, in the other worker
            time.sleep(0.01)
        os.kill(parent, signal.SIGKILL)
        os._exit(0)
    return x @ x + seed % 7, {"odd": seed % 2}

box = jzo.blackbox(fun, workers=2, log=path)
jzo.minimize(box, np.ones(2), key=0, solver=jzo.vrg_zo(0.1, 0.01, 8), max_evals=100,
             has_aux=True)
"""


@pytest.mark.slow
def test_a_kill_in_mid_batch_repeats_no_finished_call(tmp_path):
    path, calls = tmp_path / "log", []
    process = start_python("-c", VICTIM, path)
    try:  # the pipes close only when the workers have left too
        _, errors = process.communicate(timeout=120)
    finally:
        process.kill()
    assert process.returncode == -signal.SIGKILL, errors
    finished = [(line["point"], line["seed"]) for line in lines_of(path)]
    assert len(finished) == 32

    def fun(x, seed):
        calls.append((x.tolist(), seed))
        return x @ x + seed % 7, {"odd": seed % 2}

    options = {"key": 0, "solver": SOLVERS["vrg_zo"], "max_evals": 100, "has_aux": True}
    result = jzo.minimize(jzo.blackbox(fun, log=path), np.ones(2), **options)
    assert len(calls) == result.num_evals - 32
    assert not any(call in finished for call in calls)
    unbroken = jzo.minimize(jzo.blackbox(fun), np.ones(2), **options)
    np.testing.assert_array_equal(result.x, unbroken.x)


def test_a_file_that_is_no_log_is_left_alone(tmp_path):
    path = tmp_path / "notes"
    path.write_text("a,b\n1,2")
    with pytest.raises(ValueError, match="not a log"):
        solve(simulate, path)
    assert path.read_text() == "a,b\n1,2"
    with pytest.raises(OSError, match="path of a file"):
        solve(simulate, tmp_path)
    with pytest.raises(TypeError, match="path of a file"):
        jzo.blackbox(simulate, log=True)


@pytest.mark.parametrize("text", ['{\n  "a": 1\n}', "\nnotes", '{"point": [1, 2]}'])
def test_a_file_that_begins_like_a_log_is_left_alone(tmp_path, text):
    path = tmp_path / "settings.json"
    path.write_text(text)
    with pytest.raises(ValueError, match="not a log"):
        Log(path).close()
    assert path.read_text() == text


def test_a_syntax_error_is_logged_with_its_message(tmp_path):
    with pytest.raises(SyntaxError):
        solve(lambda x, seed: compile("1 +", "model", "eval"), tmp_path / "log")
    assert lines_of(tmp_path / "log")[0]["error"].startswith("SyntaxError: invalid")
