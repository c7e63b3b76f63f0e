"""The logs in tests/fixtures/blackbox-*. Format 1 is that of the folder blackbox-3."""

import json
import shutil

import chex
import numpy as np
import pytest

import jzo
from tests.run.released import (
    LIMITS,
    USUAL,
    X0,
    Outage,
    limited,
    paper,
    report,
    seeded,
    smooth,
)
from tests.run.test_released import THIRD, each, reported
from tests.support import over


class Rerun:
    """Runs on a copy of a log, or of its first lines, and keeps the calls it made."""

    def __init__(self, source, tmp_path, lines=None):
        self.log, self.calls = tmp_path / "calls.jsonl", []
        self.log.write_text("".join(source.read_text().splitlines(True)[:lines]))

    def __call__(self, fun, x0=X0, most=np.inf, **options):
        def noted(*arguments):
            if len(self.calls) >= most:
                raise Outage
            self.calls.append(arguments)
            return fun(*arguments)

        self.calls.clear()
        own = (lambda x, seed: noted(x, seed)) if fun is seeded else lambda x: noted(x)
        return jzo.minimize(jzo.blackbox(own, log=self.log), x0, **USUAL | options)

    def lines(self):
        return [json.loads(line) for line in self.log.read_text().splitlines()]


@over("path", each("interrupted.jsonl"))
def test_an_interrupted_run_makes_only_the_calls_that_were_left(
    path, tmp_path, compilations
):
    rerun = Rerun(path, tmp_path)
    result = rerun(smooth)
    assert result.success
    assert 110 < 41 + len(rerun.calls) == result.num_evals <= 120
    assert result.fun < reported(path)["fun"]
    assert rerun.log.read_text().startswith(path.read_text())
    assert {line["format"] for line in rerun.lines()[42:]} == {2}
    chex.assert_trees_all_equal(rerun(smooth), result)
    assert rerun.calls == []
    assert compilations == []


def test_the_old_calls_are_trials_and_their_seeds_are_not_used_again(tmp_path):
    rerun = Rerun(THIRD / "noisy.jsonl", tmp_path, 70)
    result, old = rerun(seeded), rerun.lines()[:70]
    assert 70 + len(rerun.calls) == result.num_evals <= 120
    values = result.state.trials.rows[:70, 0].tolist()
    assert values == [line["value"] for line in old]
    assert not {line["seed"] for line in old} & {seed for _, seed in rerun.calls}
    assert smooth(result.x) < 0.05
    assert result.history.num_evals[:35].tolist()[:32] == list(range(2, 66, 2))


FINISHED = {
    "noisy": (seeded, {}),
    "limits": (limited, LIMITS),
    "vrg_zo": (seeded, {"solver": paper(), "max_evals": 30}),
}


@over("path", each("noisy.jsonl") | each("limits.jsonl"))
def test_a_finished_run_makes_no_call_and_gives_the_old_answer(path, tmp_path):
    rerun, (fun, options) = Rerun(path, tmp_path), FINISHED[path.stem]
    found, old = report(rerun(fun, **options)), reported(path)
    for name in "x", "fun", "fun_stderr", "num_iters", "num_evals", "status":
        assert found[name] == old[name], name
    assert rerun.calls == []


@pytest.mark.parametrize("name", ["noisy", "limits"])
def test_a_finished_run_goes_on_under_a_larger_budget(name, tmp_path):
    path = THIRD / f"{name}.jsonl"
    rerun, (fun, options) = Rerun(path, tmp_path), FINISHED[name]
    result = rerun(fun, max_evals=200, **options)
    assert result.success
    assert 50 < len(rerun.calls) < 100
    assert smooth(result.x) < reported(path)["fun"] + 0.1
    chex.assert_trees_all_equal(rerun(fun, max_evals=200, **options), result)
    assert rerun.calls == []


def test_a_run_that_was_cut_off_in_its_final_values_makes_the_rest(tmp_path):
    rerun = Rerun(THIRD / "noisy.jsonl", tmp_path, -1)
    assert report(rerun(seeded))["x"] == reported(THIRD / "noisy.jsonl")["x"]
    assert len(rerun.calls) == 1


@pytest.mark.parametrize(
    "limit", [{"max_evals": 30}, {"max_evals": None, "max_iters": 12}]
)
def test_a_smaller_budget_is_kept(limit, tmp_path):
    rerun = Rerun(THIRD / "interrupted.jsonl", tmp_path)
    result = rerun(smooth, **limit)
    assert result.success
    assert result.num_evals <= 30
    assert len(rerun.calls) == 2  # the final values


def test_a_mixed_log_replays_after_a_second_interruption(tmp_path):
    unbroken = Rerun(THIRD / "interrupted.jsonl", tmp_path)(smooth)
    rerun = Rerun(THIRD / "interrupted.jsonl", tmp_path)
    with pytest.raises(Outage):
        rerun(smooth, most=25)
    chex.assert_trees_all_equal(rerun(smooth), unbroken)
    assert 41 + 25 + len(rerun.calls) == unbroken.num_evals


def test_with_a_checkpoint_only_the_calls_since_it_are_added(tmp_path):
    """The checkpoint has 40 of the log's 41."""
    rerun = Rerun(THIRD / "interrupted.jsonl", tmp_path)
    folder = shutil.copytree(THIRD / "model", tmp_path / "run")
    result = rerun(smooth, checkpoint=folder)
    assert 41 + len(rerun.calls) == result.num_evals
    assert report(rerun(smooth, checkpoint=folder)) == report(result)
    assert rerun.calls == []


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("noisy", {"key": 1}),
        ("noisy", {"x0": X0 | {"rate": 0.25}}),
        ("noisy", {"x0": X0 | {"mode": "quick"}}),
        ("vrg_zo", {}),
    ],
)
def test_the_lines_of_another_run_cost_nothing(name, change, tmp_path):
    rerun = Rerun(THIRD / f"{name}.jsonl", tmp_path)
    assert rerun(seeded, max_evals=30, **change).num_evals == len(rerun.calls)


@over("path", each("vrg_zo.jsonl"))
def test_the_papers_solver_replays_an_old_log(path, tmp_path, as_shipped):
    rerun, (fun, options) = Rerun(path, tmp_path), FINISHED["vrg_zo"]
    found = report(rerun(fun, **options))
    assert found["x"] == pytest.approx(reported(path)["x"], rel=1e-6)
    # Another machine may round the probes otherwise, and then has to call again.
    first = json.loads(path.read_text().splitlines()[0])["point"]
    if rerun.calls:
        assert rerun.calls[0][0]["shift"].tolist() != first["shift"]
    else:
        assert found == reported(path)


def test_a_log_of_a_later_format_is_refused_and_kept(tmp_path):
    rerun = Rerun(THIRD / "noisy.jsonl", tmp_path, 1)
    text = json.dumps(rerun.lines()[0] | {"format": 99}) + "\n"
    rerun.log.write_text(text)
    with pytest.raises(ValueError, match="Upgrade jzo"):
        rerun(seeded)
    assert rerun.log.read_text() == text
