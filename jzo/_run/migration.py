"""Turns a checkpoint or a pickle of an older format into the present one."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jzo._budget import UNLIMITED
from jzo._compile import compiled
from jzo._pytree import named_leaves
from jzo._run.moments import Moments
from jzo._run.snapshot import PENDING, Snapshot
from jzo._run.task import FinalSamples, Run, Task, Watch, blank_assessment
from jzo._solvers.auto import auto
from jzo._solvers.base import Solver, State
from jzo._space import Space

Arrays = dict[str, np.ndarray]

_RENAMED = {
    "assessment.num_finite": "assessment.at_answer.count",
    "assessment.mean": "assessment.at_answer.mean",
    "assessment.squares": "assessment.at_answer.squares",
}
_COUNTERS = "key", "num_iters", "num_evals", "num_dropped", "batch_size"


def from_format_1(saved: Snapshot, task: Task, fresh: Run) -> Snapshot:
    """Format 2 added the values at the start, and gave `auto` another rule."""
    old = {_RENAMED.get(name, name): array for name, array in saved.arrays.items()}
    # What format 1 did not record begins as it does in a new run.
    blank = named_leaves(fresh.replace(state=None))
    arrays = {name: np.asarray(leaf) for name, leaf in blank.items()} | old
    arrays["assessment.start"] = old["start"]
    arrays["assessment.num_samples"] = old["assessment.num_evals"]
    # Without a record of its probes, a run that has begun cannot be called flat.
    arrays["watch.has_varied"] = np.asarray(old["state.num_iters"] > 0)
    if saved.solver == "auto":
        arrays = _under_the_new_rule(arrays, task, fresh)
    return saved._replace(arrays=arrays)


@compiled
def _started(solver: Solver, space: Space, state: State) -> State:
    return solver.start(space, state)


def _under_the_new_rule(old: Arrays, task: Task, fresh: Run) -> Arrays:
    """`auto` starts afresh from its answer. Values told to the old rule are no use."""
    point = old["state.average.point"]
    names = [field.name for field in dataclasses.fields(State)]
    base = {name: getattr(fresh.state, name) for name in names}
    base |= {name: old[f"state.{name}"] for name in _COUNTERS}
    base |= {"point": point, "last_good": point}
    # A black box runs in float64, whatever JAX's flag.
    with jax.enable_x64(bool(fresh.assessment.rise.mean.dtype == np.float64)):
        state = _started(task.solver, task.space, State(**base))
    dropped = "state.", PENDING
    arrays = {name: one for name, one in old.items() if not name.startswith(dropped)}
    for name, leaf in named_leaves(state).items():
        arrays[f"state.{name}"] = np.asarray(leaf)
    if old["assessment.num_iters"] == old["state.num_iters"]:
        # A budget with no room for an iteration of the old rule is not a larger one.
        needed = int(old["state.num_evals"]) + 2 * (int(old["state.batch_size"]) + 1)
        arrays["watch.least_budget"] = np.asarray(min(needed, UNLIMITED), np.int32)
    return arrays


def _pickled_auto(task: Any, run: Any) -> tuple[Any, Any]:
    old, solver = run.state, auto(chunk_size=task.solver.sampler.chunk_size)
    base = {field.name: getattr(old, field.name) for field in dataclasses.fields(State)}
    limits = int(old.budget.max_evals), int(old.budget.max_iters)
    sampler, _ = solver.plan(old.layout.size, *limits)
    point = old.average.point
    base |= {"point": point, "last_good": point, "sampler": sampler}
    with jax.enable_x64(True):
        state = jax.device_get(_started(solver, task.space, State(**base)))
    # `replace` would ask for the fields that the pickle lacks.
    vars(task)["solver"], vars(run)["state"] = solver, state
    return task, run


def from_pickle_1(task: Any, run: Any, told: tuple) -> tuple[Task, Run, tuple]:
    """The parts of a pickled `AskTell`, which arrive with the fields of their time."""
    if task.solver.name == "auto":
        (task, run), told = _pickled_auto(task, run), ()
    total = min(int(task.budget.max_evals) + int(task.final.most), UNLIMITED)
    samples = FinalSamples(**vars(task.final), is_seeded=True)
    old, zero = run.assessment, np.zeros_like(run.tol)
    final = blank_assessment(old.point, run.start, old.num_iters, old.mean.dtype)
    run = run.replace(
        latest=run.latest.replace(is_flat=np.False_),
        watch=Watch(
            **vars(run.watch),
            has_varied=run.state.num_iters > 0,
            least_budget=np.int32(0),
            first_error=zero,
        ),
        assessment=final.replace(
            num_samples=old.num_evals,
            num_evals=old.num_evals,
            at_answer=Moments(old.num_finite, old.mean, old.squares),
        ),
    )
    return task.replace(final=samples, max_evals=np.int32(total)), run, told
