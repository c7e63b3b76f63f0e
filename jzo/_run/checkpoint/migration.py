"""Turns a checkpoint or a pickle of an older format into the present one."""

import re
from typing import Any

import jax
import numpy as np

from jzo._compile.cache import compiled
from jzo._core.budget import UNLIMITED
from jzo._core.pytree import named_leaves
from jzo._run.checkpoint.snapshot import PENDING, Snapshot
from jzo._run.moments import Moments
from jzo._run.records import FinalSamples, Run, RunConfig, StopState, blank_assessment
from jzo._sets.scaled_space import ScaledSpace
from jzo._solvers.default.solver import auto
from jzo._solvers.interface import Solver
from jzo._solvers.state import State, common_fields

Arrays = dict[str, np.ndarray]

_RENAMED = {
    "assessment.num_finite": "assessment.at_answer.count",
    "assessment.mean": "assessment.at_answer.mean",
    "assessment.squares": "assessment.at_answer.squares",
}
_COUNTERS = "key", "num_iters", "num_evals", "num_dropped", "batch_size"


def migrated(saved: Snapshot, version: int, config: RunConfig, fresh: Run) -> Snapshot:
    """Format 3 renamed `watch`, and has arrays for features that came with it."""
    arrays = {
        re.sub(r"^watch\.", "stopping.", name): array
        for name, array in saved.arrays.items()
    }
    saved = saved._replace(arrays=arrays)
    return _from_format_1(saved, config, fresh) if version == 1 else saved


def _from_format_1(saved: Snapshot, config: RunConfig, fresh: Run) -> Snapshot:
    """Format 2 added the values at the start, and gave `auto` another rule."""
    old = {_RENAMED.get(name, name): array for name, array in saved.arrays.items()}
    # What format 1 did not record begins as it does in a new run.
    blank = named_leaves(fresh.replace(state=None))
    arrays = {name: np.asarray(leaf) for name, leaf in blank.items()} | old
    arrays["assessment.start"] = old["start"]
    arrays["assessment.num_samples"] = old["assessment.num_evals"]
    # Without a record of its probes, a run that has begun cannot be called flat.
    arrays["stopping.has_varied"] = np.asarray(old["state.num_iters"] > 0)
    if saved.solver == "auto":
        arrays = _under_the_new_rule(arrays, config, fresh)
    return saved._replace(arrays=arrays)


@compiled
def _started(solver: Solver, space: ScaledSpace, state: State) -> State:
    return solver.start(space, state)


def _restarted(
    solver: Solver, space: ScaledSpace, old: State, point: Any, **changes: Any
) -> State:
    """A descent from the answer of the old rule."""
    state = State(**common_fields(old) | changes).replace(point=point, last_good=point)
    return _started(
        solver, space, state.replace(sampler=state.sampler.replace(route=None))
    )


def _under_the_new_rule(old: Arrays, config: RunConfig, fresh: Run) -> Arrays:
    """`auto` starts afresh from its answer. Values told to the old rule are no use."""
    counters = {name: old[f"state.{name}"] for name in _COUNTERS}
    # A black box runs in float64, whatever JAX's flag.
    with jax.enable_x64(bool(fresh.assessment.rise.mean.dtype == np.float64)):
        state = _restarted(
            config.solver,
            config.space,
            fresh.state,
            old["state.average.point"],
            **counters,
        )
    dropped = "state.", PENDING
    arrays = {name: one for name, one in old.items() if not name.startswith(dropped)}
    for name, leaf in named_leaves(state).items():
        arrays[f"state.{name}"] = np.asarray(leaf)
    if old["assessment.num_iters"] == old["state.num_iters"]:
        # A budget with no room for an iteration of the old rule is not a larger one.
        needed = int(old["state.num_evals"]) + 2 * (int(old["state.batch_size"]) + 1)
        arrays["stopping.least_budget"] = np.asarray(min(needed, UNLIMITED), np.int32)
    return arrays


def _pickled_auto(config: Any, run: Any) -> tuple[Any, Any]:
    old, solver = run.state, auto(chunk_size=config.solver.sampler.chunk_size)
    limits = int(old.budget.max_evals), int(old.budget.max_iters)
    sampler, _ = solver.plan(config.space, old.layout, *limits)
    with jax.enable_x64(True):
        state = _restarted(
            solver, config.space, old, old.average.point, sampler=sampler
        )
    state = jax.device_get(state)
    # `replace` would ask for the fields that the pickle lacks.
    vars(config)["solver"], vars(run)["state"] = solver, state
    return config, run


def from_pickle_1(config: Any, run: Any, told: tuple) -> tuple[RunConfig, Run, tuple]:
    """The parts of a pickled `AskTell`, which arrive with the fields of their time."""
    if config.solver.name == "auto":
        (config, run), told = _pickled_auto(config, run), ()
    total = min(int(config.budget.max_evals) + int(config.final.most), UNLIMITED)
    samples = FinalSamples(**vars(config.final), is_seeded=True)
    old, zero = run.assessment, np.zeros_like(run.tol)
    final = blank_assessment(old.point, run.start, old.num_iters, old.mean.dtype)
    run = run.replace(
        latest=run.latest.replace(is_flat=np.False_),
        stopping=StopState(
            **vars(run.stopping),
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
    return config.replace(final=samples, max_evals=np.int32(total)), run, told
