"""Checkpoint folders with odd names, saves that go wrong, and two runs at once."""

import errno
import json
import pathlib
import shutil
import signal
import subprocess

import chex
import pytest

import jzo
from jzo._run.checkpoint import saves
from tests.run.victim import X0, solve
from tests.support import ROOT, start_python

FORMAT_1 = ROOT / "tests" / "fixtures" / "format-1"
HOLDER = """
import sys
import tests.conftest
from tests.run.victim import solve

def wait(report):
    if report.num_iters == 7:
        print("holding", flush=True)
        sys.stdin.read()

solve("vrg_zo", checkpoint=sys.argv[1], checkpoint_every=5, callback=wait)
"""


def names(folder):
    return sorted(path.name for path in folder.iterdir())


@pytest.mark.parametrize("name", ["layers=[64,64]", "a**b?", "back\\slash {é}%20"])
def test_any_name_in_the_path_resumes(name, tmp_path):
    folder, seen = tmp_path / name / "run", []
    solve("vrg_zo", checkpoint=folder, max_iters=20)
    resumed = solve("vrg_zo", checkpoint=folder, callback=seen.append)
    assert (len(seen), names(tmp_path)) == (3, [name])
    chex.assert_trees_all_equal(resumed.x, solve("vrg_zo").x)


@pytest.mark.parametrize("name", ["layers=[64,64]", "moved since"])
def test_a_format_1_save_whose_path_orbax_misread_is_recovered(name, tmp_path):
    folder = shutil.copytree(FORMAT_1 / "vrg_zo", tmp_path / name)
    (arrays,) = folder.glob("*/arrays")
    (arrays / "manifest.ocdbt").unlink()  # these two were never written
    shutil.rmtree(arrays / "d")
    expected = json.loads((FORMAT_1 / "expected.json").read_text())["vrg_zo"]
    opened = solve("vrg_zo", checkpoint=folder, callback=pytest.fail)
    assert opened.x.tolist() == pytest.approx(expected["x"], abs=1e-7)


def test_a_save_that_cannot_be_read_back_replaces_nothing(tmp_path, monkeypatch):
    solve("vrg_zo", checkpoint=tmp_path, max_iters=20)
    before, write = names(tmp_path), saves._write_arrays

    def write_wrongly(path, arrays):
        write(path, arrays | {"start": -arrays["start"]})

    monkeypatch.setattr(saves, "_write_arrays", write_wrongly)
    with pytest.raises(OSError, match="could not be read back"):
        solve("vrg_zo", checkpoint=tmp_path)
    assert names(tmp_path) == before
    kept = solve("vrg_zo", checkpoint=tmp_path, max_iters=20, callback=pytest.fail)
    assert kept.num_iters == 20


@pytest.mark.parametrize("kind", [str, pathlib.Path])
@pytest.mark.parametrize("url", ["gs://bucket/run", "s3://bucket", "file:///run"])
def test_a_url_is_refused(kind, url, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(TypeError, match="local or mounted folder"):
        jzo.AskTell(X0, key=0, max_iters=1, checkpoint=kind(url))
    assert names(tmp_path) == []


@pytest.mark.slow
def test_a_second_process_is_refused_until_the_first_is_killed(tmp_path):
    holder = start_python("-c", HOLDER, tmp_path, stdin=subprocess.PIPE)
    try:
        assert holder.stdout.readline() == "holding\n", holder.stderr.read()
        before = names(tmp_path)
        with pytest.raises(RuntimeError, match="in use by another run"):
            solve("vrg_zo", checkpoint=tmp_path, callback=pytest.fail)
        assert names(tmp_path) == before
    finally:
        holder.kill()
        holder.communicate()
    assert holder.returncode == -signal.SIGKILL
    seen = []
    resumed = solve("vrg_zo", checkpoint=tmp_path, callback=seen.append)
    assert seen[0].num_iters == 6
    chex.assert_trees_all_equal(resumed, solve("vrg_zo"))
    assert len(names(tmp_path)) == 1


def test_on_a_disk_without_locks_the_run_that_is_overtaken_saves_nothing(
    tmp_path, monkeypatch
):
    def no_locks(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    def second(_):
        solve("vrg_zo", checkpoint=tmp_path, max_iters=20)
        return True

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", no_locks)
    with pytest.raises(RuntimeError, match="Another run has saved"):
        solve("vrg_zo", checkpoint=tmp_path, callback=second)
    kept = solve("vrg_zo", checkpoint=tmp_path, max_iters=20, callback=pytest.fail)
    assert kept.num_iters == 20


def test_a_run_in_this_process_is_refused_too_and_an_error_frees_the_folder(tmp_path):
    def second(_):
        solve("vrg_zo", checkpoint=tmp_path)

    with pytest.raises(RuntimeError, match="in use by another run"):
        solve("vrg_zo", checkpoint=tmp_path, callback=second)
    seen = []
    solve("vrg_zo", checkpoint=tmp_path, callback=seen.append)
    assert seen[0].num_iters == 2
