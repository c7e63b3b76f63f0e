"""How the default solver goes on from format 4, in this release and in a later one."""

import pickle
import pickletools

import chex
import jax.numpy as jnp
import numpy as np
import pytest

import jzo
from jzo._solvers.default import resuming, succession, trials
from jzo._solvers.default.state import CALIBRATION, SEARCH_VERSION
from tests.run.released import (
    LIMITS,
    USUAL,
    X0,
    limited,
    report,
    seeded,
    smooth,
    tell_once,
)
from tests.support import bumpy

NARROW = np.array([1.0, -1.0, 0.5], np.float32)
RUNS = {
    "smooth": (smooth, X0, USUAL),
    "noisy": (seeded, X0, USUAL),
    "limits": (limited, X0, USUAL | LIMITS),
    "float32": (bumpy, NARROW, {"key": 0, "max_evals": 120}),
    "no model": (bumpy, NARROW, {"key": 0, "max_evals": 10**4, "max_iters": 25}),
    "integer": (bumpy, 9 * NARROW, {"key": 0, "max_evals": 80, "integer": True}),
}


def solve(name, stop=None, **options):
    fun, x0, usual = RUNS[name]
    callback = stop and (lambda report: report.num_iters == stop)
    return jzo.minimize(jzo.blackbox(fun), x0, callback=callback, **usual | options)


def has_model(result):
    return result.state._choices()["has_model"]


@pytest.fixture
def retune(monkeypatch):
    """Makes this a release with another search, and a shorter table of trials."""

    def change():
        for module in succession, resuming:
            monkeypatch.setattr(module, "SEARCH_VERSION", SEARCH_VERSION + 1)
        monkeypatch.setattr(trials, "CAPACITY", 100)

    return change


@pytest.mark.parametrize("name", RUNS)
def test_a_black_box_resumes_to_the_same_bits(name, tmp_path, compilations):
    unbroken = solve(name)
    for stop in 1, 9:
        chex.assert_trees_all_equal(solve(name, resume=solve(name, stop)), unbroken)
    solve(name, 14, checkpoint=tmp_path)
    for _ in "resumed", "opened when finished":
        chex.assert_trees_all_equal(solve(name, checkpoint=tmp_path), unbroken)
    assert compilations == []


@pytest.mark.parametrize("fun", [smooth, seeded])
def test_a_pickle_resumes_to_the_same_bits(fun, compilations):
    plain, pickled = (jzo.AskTell(X0, **USUAL | {"max_evals": 60}) for _ in range(2))
    while not plain.done:
        pickled = pickle.loads(pickle.dumps(pickled))
        assert tell_once(pickled, fun).id == tell_once(plain, fun).id
    chex.assert_trees_all_equal(pickled.result(), plain.result())
    assert compilations == []


def test_a_pickle_names_no_class_of_the_search():
    run = jzo.AskTell(X0, **USUAL)
    tell_once(run)
    words = {word for _, word, _ in pickletools.genops(pickle.dumps(run))}
    named = {one for one in words if str(one).startswith("jzo._solvers.default")}
    assert named == {"jzo._solvers.default.solver"}


def test_a_pickle_of_a_later_format_is_refused():
    run = jzo.AskTell(X0, **USUAL)
    with pytest.raises(ValueError, match="Upgrade jzo"):
        run.__setstate__(run.__getstate__() | {"format": 99})


@pytest.mark.parametrize(
    ("first", "second"), [("float32", "no model"), ("no model", "float32")]
)
def test_a_run_keeps_its_model_or_its_lack_of_one(first, second):
    begun, seen = solve(first, 9), []
    assert has_model(begun) != has_model(solve(second, 1))
    budget = {"max_iters": None} | RUNS[second][2]
    fun = jzo.blackbox(bumpy)
    result = jzo.minimize(fun, NARROW, resume=begun, callback=seen.append, **budget)
    assert has_model(result) == has_model(begun)
    assert (result.state.trials is None) == (begun.state.trials is None)
    assert seen[0].state.search.phase != CALIBRATION
    assert result.fun <= begun.fun


@pytest.mark.slow
@pytest.mark.parametrize("is_black_box_first", [True, False])
def test_a_black_box_and_a_jax_objective_open_each_others_runs(
    is_black_box_first, tmp_path
):
    funs = [lambda x: jnp.asarray(bumpy(x)), jzo.blackbox(bumpy)]
    first, second = funs[::-1] if is_black_box_first else funs
    options = {"key": 0, "checkpoint": tmp_path}
    begun = jzo.minimize(first, NARROW, max_iters=12, **options)
    opened = jzo.minimize(second, NARROW, max_iters=12, callback=pytest.fail, **options)
    assert opened.x.tolist() == begun.x.tolist()
    assert opened.fun == pytest.approx(begun.fun)
    seen = []
    longer = jzo.minimize(second, NARROW, max_iters=24, callback=seen.append, **options)
    assert seen[0].num_iters == 13
    assert seen[0].state.search.phase != CALIBRATION
    assert longer.fun < begun.fun


@pytest.mark.parametrize("name", ["smooth", "noisy", "limits"])
def test_another_version_starts_again_from_the_answer_and_the_trials(
    name, tmp_path, retune, compilations
):
    begun = solve(name, 20, checkpoint=tmp_path)
    retune()
    opened = solve(name, checkpoint=tmp_path, max_iters=20)
    assert report(opened) == report(begun) | {"status": "MAX_ITERS"}
    old, new = begun.state, opened.state
    assert old.search.phase != new.search.phase == CALIBRATION
    assert new.incumbent.point.tolist() == old.point.tolist()
    assert new.next_sample > old.next_sample + old.batch_size
    filled = slice(old.trials.count)
    chex.assert_trees_all_equal(new.trials.taken(filled), old.trials.taken(filled))
    longer = solve(name, checkpoint=tmp_path, max_evals=200)
    assert longer.success
    assert smooth(longer.x) < 0.1
    assert compilations == []


@pytest.mark.parametrize("name", ["smooth", "noisy", "limits"])
def test_a_finished_run_of_another_version_stays_finished(name, retune):
    finished = solve(name, max_evals=171)
    retune()
    opened = solve(name, max_evals=171, resume=finished)
    assert report(opened) == report(finished)
    # The shorter table has the latest trials, each in its place.
    old, new = finished.state.trials, opened.state.trials
    latest = np.arange(max(old.count - 100, 0), old.count)
    chex.assert_trees_all_equal(new.taken(latest % 100), old.taken(latest))


def test_a_search_whose_arrays_do_not_fit_starts_again():
    begun = solve("smooth", 12)
    state = begun.state.replace(search=begun.state.search.replace(width=np.ones(7)))
    changed = begun.replace(_run=begun._run.replace(state=state))
    assert solve("smooth", resume=changed).fun < begun.fun


def test_a_pickle_of_another_version_refuses_its_open_ask_and_goes_on(retune):
    run = jzo.AskTell(X0, **USUAL)
    for _ in range(12):
        tell_once(run)
    before, ask, pickled = run.result(), run.ask(), pickle.dumps(run)
    retune()
    run = pickle.loads(pickled)
    assert report(run.result()) == report(before)
    with pytest.raises(ValueError, match=r"Call ask\(\) again"):
        run.tell(ask, [0.0] * len(ask))
    assert not {*ask.seeds} & {*run.ask().seeds}
    while not run.done:
        tell_once(run)
    assert run.result().fun < before.fun


def test_adding_or_removing_subject_to_is_refused(tmp_path):
    fun = jzo.blackbox(limited)
    free = jzo.minimize(fun, X0, has_aux=True, **USUAL | {"max_evals": 20})
    with pytest.raises(ValueError, match=r"without subject_to\. Leave subject_to out"):
        solve("limits", resume=free)
    solve("limits", 3, checkpoint=tmp_path)
    with pytest.raises(ValueError, match=r"under subject_to\. Pass the same"):
        jzo.minimize(fun, X0, has_aux=True, checkpoint=tmp_path, **USUAL)
