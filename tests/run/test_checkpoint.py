import errno
import json
import pathlib
import shutil
import signal

import chex
import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest

import jzo
from jzo._run.checkpoint import saves
from tests.run.victim import RUNS, simulate, solve
from tests.support import ROOT, noisy, over, q, start_python

FIXTURES = ROOT / "tests" / "fixtures"
SAVED = {
    f"{path.parent.name}/{path.name}": path
    for path in sorted(FIXTURES.glob("format-*/*/"))
}
DEFAULTS = "auto", "blackbox", "limits", "surrogate", "whole"


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("names", "moments"),
    [
        pytest.param(["blackbox"], ["during a save"], id="a black box"),
        pytest.param(
            RUNS,
            ["between saves", "during a save", "after a save"],
            id="every solver at every moment",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_killed_run_resumes_to_the_same_bits(names, moments, tmp_path, monkeypatch):
    # The victims share what they compile, and must round as this process does.
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    unbroken = {name: solve(name) for name in names}
    for moment in moments:
        arguments = tmp_path / moment, moment, *names
        victim = start_python("-m", "tests.run.victim", *arguments)
        errors = victim.communicate()[1]
        assert victim.returncode == -signal.SIGKILL, errors
        for name in names:
            seen, folder = [], tmp_path / moment / name
            resumed = solve(name, checkpoint=folder, callback=seen.append)
            assert seen[0].num_iters == 6
            chex.assert_trees_all_equal(resumed, unbroken[name])
            assert len(list(folder.iterdir())) == 1


@pytest.mark.parametrize("name", ["vrsqn_zo", "blackbox"])
def test_a_finished_run_is_returned_or_given_more_budget(name, tmp_path):
    first = solve(name, checkpoint=tmp_path)
    before = contents(tmp_path)
    chex.assert_trees_all_equal(
        solve(name, checkpoint=tmp_path, callback=pytest.fail), first
    )
    assert contents(tmp_path) == before
    seen = []
    longer = solve(name, checkpoint=tmp_path, max_iters=60, callback=seen.append)
    assert (len(seen), longer.num_iters) == (37, 60)
    if name == "vrsqn_zo":  # auto plans by its budget
        np.testing.assert_array_equal(longer.x, solve(name, max_iters=60).x)


def stored(folder):
    """The arrays of a save, as Orbax alone reads them."""
    (save,) = folder.glob("save-*")
    with ocp.PyTreeCheckpointer() as reader:
        return reader.restore(save / "arrays")


@over("fixture", SAVED)
def test_every_released_format_opens_whole_and_goes_on(fixture, tmp_path):
    """Never make these fixtures again: they stand for the files that users have."""
    name, folder = fixture.name, shutil.copytree(fixture, tmp_path / "run")
    expected = json.loads((fixture.parent / "expected.json").read_text())[name]
    arrays, before = stored(folder), contents(folder)
    is_first = fixture.parent.name == "format-1"

    never = {"fun": jzo.blackbox(lambda x, seed: pytest.fail("called"))}
    options = never if name == "blackbox" else {}
    opened = solve(name, checkpoint=folder, callback=pytest.fail, **options)
    assert opened.success
    assert opened.x.tolist() == pytest.approx(expected["x"], abs=1e-7)
    assert (opened.num_iters, opened.num_evals) == (23, expected["num_evals"])
    if is_first:
        assert opened.fun == arrays["assessment.mean"]
        assert np.isnan(opened.initial_fun)
    else:
        found = opened.fun, opened.initial_fun
        assert found == (expected["fun"], expected["initial_fun"])
    for table in "counts", "reals":
        found = getattr(opened.history, table)[:23]
        np.testing.assert_array_equal(found, arrays[f"history.{table}"][:23])
    assert contents(folder) == before

    longer = solve(name, checkpoint=folder, max_iters=26)
    assert (longer.success, longer.num_iters) == (True, 26)
    assert longer.fun < longer.initial_fun
    if name in DEFAULTS:  # it may go on under another method
        assert abs(longer.x - opened.x).max() < 0.5
    else:
        assert longer.state.x.tolist() == pytest.approx(expected["later"], abs=1e-3)
    (manifest,) = folder.glob("*/manifest.json")
    version = json.loads(manifest.read_text())["format_version"]
    assert version == saves.FORMAT_VERSION


def test_a_finished_format_1_auto_needs_a_larger_budget_to_go_on(tmp_path):
    """Its 184 evaluations left 7, one too few for an iteration of its time."""
    folder = shutil.copytree(FIXTURES / "format-1" / "blackbox", tmp_path / "run")
    calls = []
    fun = jzo.blackbox(lambda x, seed: calls.append(x) or simulate(x, seed))
    options = {"fun": fun, "checkpoint": folder, "max_iters": None}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(type(jzo.auto()), "cost", lambda *_: np.int32(2))
        opened = solve("blackbox", max_evals=192, tol=1e-9, **options)
    assert (opened.num_iters, opened.num_evals, calls) == (23, 185, [])
    longer = solve("blackbox", max_evals=400, **options)
    assert 184 + len(calls) == longer.num_evals > 300


def edit_manifest(save, **changes):
    manifest = json.loads((save / "manifest.json").read_text())
    (save / "manifest.json").write_text(json.dumps(manifest | changes))


def truncate_arrays(save):
    for path in contents(save / "arrays"):
        path.write_bytes(path.read_bytes()[:20])


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda save: edit_manifest(save, format_version=99), "Upgrade jzo"),
        (lambda save: edit_manifest(save, sha256="0"), "damaged"),
        (lambda save: (save / "manifest.json").unlink(), "damaged"),
        (lambda save: shutil.rmtree(save / "arrays"), "damaged"),
        (truncate_arrays, "damaged"),
    ],
)
def test_an_unusable_checkpoint_is_explained_and_kept(damage, message, tmp_path):
    solve("vrg_zo", checkpoint=tmp_path)
    damage(*tmp_path.iterdir())
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=message):
        solve("vrg_zo", checkpoint=tmp_path, max_iters=40)
    assert contents(tmp_path) == before


def test_the_checkpoint_of_another_run_is_explained_and_kept(tmp_path):
    solve("vrg_zo", checkpoint=tmp_path)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match="another solver"):
        solve("vrsqn_zo", checkpoint=tmp_path)
    with pytest.raises(ValueError, match="another problem shape"):
        solver = jzo.vrg_zo(0.1, 0.1, 8)
        jzo.minimize(
            noisy, [0, 0], key=0, solver=solver, max_iters=5, checkpoint=tmp_path
        )
    with pytest.warns(UserWarning, match="another key"):
        solve("vrg_zo", checkpoint=tmp_path, key=jax.random.key(1))
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("method", "code"), [("write_text", errno.ENOSPC), ("mkdir", errno.EROFS)]
)
def test_a_failed_write_leaves_the_last_checkpoint_whole(method, code, tmp_path):
    solve("vrg_zo", checkpoint=tmp_path, max_iters=20)
    before = contents(tmp_path)

    def fail(*_, **__):
        raise OSError(code, errno.errorcode[code])

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pathlib.Path, method, fail)
        with pytest.raises(OSError, match="Could not write a checkpoint") as caught:
            solve("vrg_zo", checkpoint=tmp_path, checkpoint_every=11)
    assert caught.value.result.num_iters == 22
    assert contents(tmp_path) == before
    np.testing.assert_array_equal(
        solve("vrg_zo", checkpoint=tmp_path).x, solve("vrg_zo").x
    )


def test_an_unusable_folder_fails_before_any_work(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match="Could not write"):
        solve("vrg_zo", checkpoint=tmp_path / "file" / "run", callback=pytest.fail)


@pytest.mark.slow
@pytest.mark.parametrize("fun", [q, jzo.blackbox(q)], ids=["compiled", "blackbox"])
def test_a_finished_run_under_a_new_set_gets_a_new_value(fun, tmp_path):
    options = {"key": 0, "solver": jzo.vrg_zo(0.1, 0.01, 8), "max_iters": 30}
    first = jzo.minimize(fun, [1, 1], checkpoint=tmp_path, **options)
    for source in {"resume": first}, {"checkpoint": tmp_path}:
        again = jzo.minimize(
            fun, [1, 1], constraint=jzo.box(-1, 0), **source, **options
        )
        assert again.x.tolist() == [0, 0]
        assert again.fun == pytest.approx(0.18)
    if fun is not q:
        assert not jzo.AskTell([1, 1], checkpoint=tmp_path, **options).done


def test_a_finished_black_box_is_not_called_again(tmp_path):
    options = {"key": 0, "max_evals": 100, "constraint": jzo.l2_ball(0.2)}
    first = jzo.minimize(jzo.blackbox(q), [1, 1], checkpoint=tmp_path, **options)
    never = jzo.blackbox(lambda x: pytest.fail("called"))
    assert jzo.minimize(never, [1, 1], checkpoint=tmp_path, **options).fun == first.fun
