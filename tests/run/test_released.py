"""The pickles and folders in tests/fixtures/blackbox-*, which releases have left."""

import json
import pickle
import shutil

import numpy as np
import pytest

import jzo
from tests.run.released import (
    KNOWN,
    LIMITS,
    USUAL,
    X0,
    limited,
    paper,
    report,
    seeded,
    smooth,
    tell_once,
)
from tests.support import ROOT, over

FIXTURES = ROOT / "tests" / "fixtures"
THIRD = FIXTURES / "blackbox-3"


def each(pattern):
    paths = sorted(FIXTURES.glob(f"blackbox-*/{pattern}"))
    return {f"{path.parent.name}/{path.name}": path for path in paths}


def reported(path):
    return json.loads((path.parent / "reported.json").read_text())[path.name]


def opened(path, tmp_path, **options):
    if path.is_file():
        return pickle.loads(path.read_bytes())
    folder = tmp_path / "run"
    if not folder.exists():
        shutil.copytree(path, folder)
    return jzo.AskTell(X0, checkpoint=folder, **USUAL | options)


def assert_as_reported(result, path):
    found = report(result)
    assert found == {name: reported(path)[name] for name in found}


def flat(points):
    return [[float(x["rate"]), *x["shift"].tolist()] for x in points]


def tree(row):
    return {"rate": row[0], "shift": np.array(row[1:])}


def trials_of(run):
    trials = run.result().state.trials
    return trials.taken(np.flatnonzero(trials.ids >= 0))


ASK_TELLS = each("*.pickle") | each("ask-tell")
DEFAULTS = {name: path for name, path in ASK_TELLS.items() if "vrg_zo" not in name}
MODELS = "ask-tell", "ask-tell.pickle", "noisy.pickle", "known.pickle"


@over("path", DEFAULTS)
def test_an_ask_tell_of_the_default_opens_whole_and_goes_on(
    path, tmp_path, compilations
):
    run, old = opened(path, tmp_path), reported(path)
    assert_as_reported(run.result(), path)
    assert_as_reported(pickle.loads(pickle.dumps(run)).result(), path)
    assert run.done == ("ask" not in old)
    fun, asks = seeded if path.stem == "noisy" else smooth, []
    run = pickle.loads(pickle.dumps(run))
    if path.is_dir():
        run._store = None  # a save at each tell would take most of the time
    while not run.done and len(asks) < 60:
        asks.append(tell_once(run, fun))
    result = run.result()
    assert result.num_evals == old["told"] + sum(map(len, asks))
    assert result.success or not run.done
    if asks:
        before = smooth(tree(old["x"]))
        assert smooth(result.x) <= (0.05 if fun is seeded else before)
    # The first ask may be the old one, under a sample that was not used up.
    used = {*old["seeds"], *old.get("ask", {}).get("seeds", ())}
    if path.parent.name < "blackbox-4":
        assert not used & {seed for ask in asks[1:] for seed in ask.seeds}
    assert compilations == []


@over("path", each("vrg_zo.pickle"))
def test_an_ask_tell_of_the_papers_solver_goes_on_with_the_same_bits(path):
    run, new = pickle.loads(path.read_bytes()), jzo.AskTell(X0, solver=paper(), **USUAL)
    assert_as_reported(run.result(), path)
    ask = reported(path)["ask"]
    assert (run.ask().id, run.ask().seeds) == (ask["id"], ask["seeds"])
    # The fixture's steps were compiled with optimisations that the tests leave out.
    np.testing.assert_allclose(flat(run.ask().points), ask["points"], 1e-6)
    for one in run, new:
        while not one.done:
            tell_once(one)
    np.testing.assert_allclose(*(report(one.result())["x"] for one in (run, new)), 1e-6)


@pytest.mark.parametrize("name", MODELS)
def test_the_open_ask_of_the_old_model_is_still_taken(name, tmp_path):
    run, old = opened(THIRD / name, tmp_path), reported(THIRD / name)
    if name != "ask-tell":
        run = pickle.loads(pickle.dumps(run))
    ask = run.ask()
    found = {"id": ask.id, "points": flat(ask.points), "seeds": ask.seeds}
    assert found == old["ask"]
    run.tell(old["ask"]["id"], [-1.0, None])
    if name == "ask-tell":
        run = opened(THIRD / name, tmp_path)
    result, trials = run.result(), trials_of(run)
    assert (result.num_evals, result.num_dropped) == (old["num_evals"] + 2, 1)
    assert trials.points[-2:].tolist() == old["ask"]["points"]
    assert trials.rows[-2:, 0].tolist() == [-1, np.inf]
    # Under noise one low value proves nothing.
    best = old["x"] if name == "noisy.pickle" else old["ask"]["points"][0]
    assert report(result)["x"] == best
    with pytest.raises(ValueError, match="stale"):
        run.tell(old["ask"]["id"], [0.0, 0.0])


@pytest.mark.parametrize("name", ["2/ask-tell.pickle", "3/descent.pickle"])
def test_the_open_ask_of_an_old_descent_has_to_be_asked_again(name):
    path = FIXTURES / f"blackbox-{name}"
    run, ask = pickle.loads(path.read_bytes()), reported(path)["ask"]
    with pytest.raises(ValueError, match=r"earlier release.*Call ask\(\) again"):
        run.tell(ask["id"], [0.0] * len(ask["points"]))
    assert_as_reported(run.result(), path)


@pytest.mark.parametrize("name", ["ask-tell.pickle", "known.pickle"])
def test_the_old_archive_becomes_the_trials(name):
    trials = trials_of(pickle.loads((THIRD / name).read_bytes()))
    known = flat(KNOWN) if name == "known.pickle" else []
    assert len(trials.ids) == reported(THIRD / name)["told"] + len(known)
    values = [smooth(tree(row)) for row in trials.points]
    np.testing.assert_allclose(trials.rows[:, 0], values, 1e-9)
    np.testing.assert_allclose(sorted(trials.points[: len(known)].tolist()), known)


def test_the_old_archive_is_read_rightly_under_a_new_set(tmp_path):
    """Without the box, the old rule would have taken no logarithms."""
    trials = trials_of(opened(THIRD / "ask-tell", tmp_path, constraint=None))
    values = [smooth(tree(row)) for row in trials.points]
    np.testing.assert_allclose(trials.rows[:, 0], values, 1e-9)


def counted(fun, calls):
    return jzo.blackbox(lambda x: calls.append(x) or fun(x))


@over("path", each("model"))
def test_a_run_that_was_cut_off_in_its_model_goes_on(path, tmp_path, compilations):
    old, calls = reported(path), []
    options = USUAL | {"checkpoint": shutil.copytree(path, tmp_path / "run")}
    result = jzo.minimize(counted(smooth, calls), X0, **options)
    assert result.success
    assert 100 < old["num_evals"] + len(calls) == result.num_evals <= 120
    assert result.fun < old["fun"]
    assert report(result)["values"][: len(old["values"])] == old["values"]
    assert compilations == []


@over("path", each("limits"))
def test_a_finished_run_under_limits_stays_so_until_it_gets_more(path, tmp_path):
    options = USUAL | {"checkpoint": shutil.copytree(path, tmp_path / "run")}
    calls = []
    fun = counted(limited, calls)
    assert_as_reported(jzo.minimize(fun, X0, **options | LIMITS), path)
    with pytest.raises(ValueError, match=r"under subject_to\. Pass the same"):
        jzo.minimize(fun, X0, has_aux=True, **options)
    assert calls == []
    longer = jzo.minimize(fun, X0, **options | LIMITS | {"max_evals": 200})
    assert longer.success
    assert len(calls) > 40
    assert longer.fun == pytest.approx(0.08, abs=1e-4)


def unmigrated(path):
    """What `AskTell.__setstate__` is given."""
    held = {}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jzo.AskTell, "__setstate__", lambda _, one: held.update(one))
        pickle.loads(path.read_bytes())
    return held


def test_values_told_in_the_middle_of_an_old_iteration_still_count():
    path = THIRD / "descent.pickle"
    held, run = unmigrated(path), object.__new__(jzo.AskTell)
    run.__setstate__(held | {"held": (*held["held"][:2], (np.ones(2),))})
    assert run.result().num_evals == reported(path)["num_evals"] + 2


def test_a_result_that_holds_an_old_state_can_be_read_and_resumed():
    """A pickled `AskTell` holds the same run that a pickled `Result` would."""
    path = THIRD / "ask-tell.pickle"
    result = pickle.loads(path.read_bytes()).result()
    old = result.replace(_run=unmigrated(path)["held"][1])
    assert flat([old.x, old.state.x]) == [reported(path)["x"]] * 2
    resumed = jzo.minimize(jzo.blackbox(smooth), X0, resume=old, **USUAL)
    assert resumed.fun < old.fun
