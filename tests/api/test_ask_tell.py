import pathlib
import pickle

import numpy as np
import pytest

import jzo
from jzo._solvers.interface import OwnOutputs
from tests.support import EVERY_SOLVER, ROOT, bumpy

X0 = np.array([1.0, -1.0, 0.5])


def start(name="vrsqn_zo", **options):
    options = {
        "key": 0,
        "constraint": jzo.box(-2, [2, 0.1, 2]),
        "max_iters": 4,
    } | options
    return jzo.AskTell(X0, solver=EVERY_SOLVER[name], **options)


def values(ask):
    return [
        bumpy(x) + seed % 7 * x[0] / 10
        for x, seed in zip(ask.points, ask.seeds, strict=True)
    ]


def finished(run):
    while not run.done:
        run.tell(run.ask(), values(run.ask()))
    return run.result()


@pytest.mark.parametrize("name", ["vrsqn_zo", "auto", "gfm_plus"])
def test_it_can_be_saved_between_every_ask_and_tell(name, tmp_path):
    pickled = start(name)
    while not (run := start(name, checkpoint=tmp_path)).done:
        ask = run.ask()
        start(name, checkpoint=tmp_path).tell(ask.id, values(ask))
        pickled = pickle.loads(pickle.dumps(pickled))
        pickled.tell(ask, values(ask))
    expected = finished(start(name))
    for result in run.result(), pickled.result():
        np.testing.assert_array_equal(result.x, expected.x)
        assert (result.fun, result.success) == (expected.fun, True)


def test_wrong_values_are_refused_and_nothing_is_lost():
    run = start()
    first = run.ask()
    with pytest.raises(ValueError, match="16 points, but got 15"):
        run.tell(first, values(first)[1:])
    with pytest.raises(TypeError, match="one real number"):
        run.tell(first, ["high"] * 16)
    with pytest.raises(ValueError, match="another run"):
        run.tell(start(key=1).ask(), values(first))
    run.tell(first, values(first))
    with pytest.raises(ValueError, match="stale"):
        run.tell(first, values(first))
    assert run.result().status == jzo.Status.UNFINISHED
    np.testing.assert_array_equal(finished(run).x, finished(start()).x)
    with pytest.raises(RuntimeError, match="done"):
        run.ask()


def test_a_missing_value_drops_its_pair():
    run = start("vrg_zo")
    run.tell(run.ask(), [None, *values(run.ask())[1:]])
    assert run.result().num_dropped == 1


def test_values_can_be_told_again_after_a_failed_save(tmp_path):
    run = start(checkpoint=tmp_path)
    ask = run.ask()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pathlib.Path, "write_text", None)
        with pytest.raises(OSError, match="Could not write"):
            run.tell(ask, values(ask))
    run.tell(ask, values(ask))
    np.testing.assert_array_equal(finished(run).x, finished(start()).x)


def test_one_that_was_overtaken_in_its_folder_records_nothing(tmp_path):
    behind, ahead = start(checkpoint=tmp_path), start(checkpoint=tmp_path)
    for _ in range(2):
        ahead.tell(ahead.ask(), values(ahead.ask()))
    for run in behind, pickle.loads(pickle.dumps(behind)):
        with pytest.raises(RuntimeError, match="make a new AskTell"):
            run.tell(run.ask(), values(run.ask()))
    assert start(checkpoint=tmp_path).ask().id == ahead.ask().id
    copy = pickle.loads(pickle.dumps(ahead))
    for run in ahead, copy:  # the same values twice lose nothing
        run.tell(run.ask(), values(run.ask()))
    assert start(checkpoint=tmp_path).ask().id == copy.ask().id


def test_a_pickle_from_the_time_of_format_1_goes_on():
    """It is of `start()` after three tells. Never make it again."""
    run = pickle.loads((ROOT / "tests/fixtures/ask-tell-1.pickle").read_bytes())
    assert run.result().num_iters == 1
    found, expected = finished(run), finished(start())
    np.testing.assert_allclose(found.x, expected.x, atol=1e-5)
    assert (found.success, found.num_evals) == (True, expected.num_evals)
    assert found.initial_fun == expected.initial_fun


def test_a_pickle_of_format_1s_auto_goes_on_from_its_answer():
    """It has had six tells of ‖x − 0.3‖₁. Never make it again."""
    run = pickle.loads((ROOT / "tests/fixtures/ask-tell-1-auto.pickle").read_bytes())
    opened = run.result()
    assert (opened.num_iters, opened.num_evals) == (6, 48)
    np.testing.assert_allclose(opened.x, [0.44131082, -0.16793923, 0.33474869])
    while not run.done:
        run.tell(run.ask(), [abs(x - 0.3).sum() for x in run.ask().points])
    np.testing.assert_allclose(run.result().x, 0.3, atol=1e-3)


def shop(x, seed):
    """It fails at the very start, so that showing its outputs takes three tries."""
    if x["price"] == 1 and x["staff"] == 4:
        return None
    demand = 9 - x["price"] + np.random.default_rng(seed).normal(0, 0.1)
    return x["staff"] - x["price"] * demand, {"load": demand - 2.0 * x["staff"]}


SHOP = {
    "x0": {"price": 1.0, "staff": 4},
    "key": 0,
    "integer": lambda x: {"staff": True},
    "max_evals": 40,
}
BUSY = {"subject_to": jzo.box(None, {"load": 0})}
KNOWN = {"known": ([{"price": 3, "staff": 5}], [(-13, {"load": -4})])}


@pytest.mark.parametrize(
    "options",
    [BUSY, BUSY | KNOWN, {"has_aux": True, "solver": jzo.vrg_zo(0.01, 0.1, 2)}],
)
def test_with_outputs_it_takes_the_steps_of_minimize(options):
    calls, asked = [], []

    def simulate(x, seed):
        calls.append((x, seed))
        value, outputs = shop(x, seed)
        return value, outputs

    fun = jzo.blackbox(simulate, on_error="drop")
    expected, run = jzo.minimize(fun, **SHOP | options), jzo.AskTell(**SHOP | options)
    while not run.done:
        run = pickle.loads(pickle.dumps(run))
        ask = run.ask()
        asked += zip(ask.points, ask.seeds, strict=True)
        run.tell(ask, map(shop, ask.points, ask.seeds))
    assert asked == calls
    assert (run.result().aux, run.result().num_evals) == (expected.aux, len(calls))


def test_with_outputs_it_can_be_saved_from_the_first_ask_on(tmp_path):
    options = SHOP | BUSY | KNOWN | {"max_evals": 14}
    plain, behind = jzo.AskTell(**options), jzo.AskTell(**options, checkpoint=tmp_path)
    while not plain.done:
        ask = plain.ask()
        for run in plain, jzo.AskTell(**options, checkpoint=tmp_path):
            run.tell(ask.id, map(shop, ask.points, ask.seeds))
    assert (run.done, run.result().aux) == (True, plain.result().aux)
    with pytest.raises(RuntimeError, match="make a new AskTell"):
        behind.tell(behind.ask(), [(0.0, {"load": 0.0})])


def test_wrong_outputs_are_refused_and_nothing_is_lost():
    run = jzo.AskTell(**SHOP | BUSY)
    first = run.ask()
    for reply, words in [(1.0, "pair"), ((1.0, {"other": 0}), "subject_to")]:
        with pytest.raises((TypeError, ValueError), match=words):
            run.tell(first, [reply])
    assert run.result().status == jzo.Status.UNFINISHED
    run.tell(first, [(1.0, {"load": 0})])
    with pytest.raises(TypeError, match="same structure"):
        run.tell(run.ask(), [(1.0, {"load": [0, 0]})] * len(run.ask()))


def test_no_ask_is_empty_and_the_run_ends_when_no_point_is_left():
    table, ids = np.random.default_rng(0).normal(size=(3, 3)), []
    options = {"integer": True, "constraint": jzo.box(0, 2), "max_evals": 200}
    run = jzo.AskTell([1, 1], key=0, **options)
    while not run.done:
        ask = run.ask()
        assert len(ask) > 0
        ids.append(ask.id)
        run.tell(ask, [table[tuple(x)] for x in ask.points])
    result = run.result()
    assert len(set(ids)) == len(ids) < result.num_iters
    assert (result.fun, result.status) == (table.min(), jzo.Status.CONVERGED)
    assert "no point with whole numbers that it has not evaluated" in result.message
    assert "tol" not in result.message


def test_a_bool_that_is_false_without_noise_is_never_met(monkeypatch):
    """However unsure the solver's model of it may be."""
    unsure = OwnOutputs(np.ones(1), np.full(1, 0.5), np.zeros(1))
    monkeypatch.setattr(type(jzo.auto()), "_outputs", lambda *_: unsure)
    run = jzo.AskTell([1.0, 1.0], key=0, subject_to=jzo.box({"ok": 1}), max_evals=40)
    while not run.done:
        run.tell(run.ask(), [(x @ x, {"ok": False}) for x in run.ask().points])
    assert run.result().status == jzo.Status.INFEASIBLE
    assert "`ok` is 0, which is 1 too low" in run.result().message
