"""Turns a checkpoint or a pickle of an older format into the present one."""

import re
from typing import Any

import numpy as np

from jzo._core.budget import UNLIMITED
from jzo._run.checkpoint import snapshot
from jzo._run.checkpoint.former import rules
from jzo._run.checkpoint.former.names import Retired
from jzo._run.checkpoint.former.rules import Arrays
from jzo._run.checkpoint.snapshot import PENDING, Snapshot
from jzo._run.moments import Moments
from jzo._run.records import FinalSamples, Run, RunConfig, StopState, blank_assessment
from jzo._solvers.default.solver import auto, surrogate
from jzo._solvers.interface import Solver

_RENAMED = {
    "assessment.num_finite": "assessment.at_answer.count",
    "assessment.mean": "assessment.at_answer.mean",
    "assessment.squares": "assessment.at_answer.squares",
}


def migrated(
    saved: Snapshot, version: int, config: RunConfig, fresh: Run, source: str
) -> Snapshot:
    """Format 3 renamed `watch`, and format 4 gave the default solver other rules."""
    solver = saved.solver.replace("auto under subject_to", "auto")
    snapshot.check(
        saved._replace(solver=solver), config.solver.identity(), fresh, source
    )
    arrays = {
        re.sub(r"^watch\.", "stopping.", name): array
        for name, array in saved.arrays.items()
    }
    if version == 1:
        arrays = _from_format_1(arrays, fresh)
    if version <= 3 and rules.is_retired(saved.solver):
        arrays = rules.converted(arrays, config)
    return Snapshot(solver, saved.variables, arrays)


def _from_format_1(saved: Arrays, fresh: Run) -> Arrays:
    """Format 2 added the values at the start."""
    old = {_RENAMED.get(name, name): array for name, array in saved.items()}
    # What format 1 did not record begins as it does in a new run.
    arrays = snapshot.joined({}, fresh) | old
    arrays["assessment.start"] = old["start"]
    arrays["assessment.num_samples"] = old["assessment.num_evals"]
    # Without a record of its probes, a run that has begun cannot be called flat.
    arrays["stopping.has_varied"] = np.asarray(old["state.num_iters"] > 0)
    return arrays


def of_result(
    solver: str, run: Run, config: RunConfig, fresh: Run, source: str
) -> Snapshot:
    """The run of a `Result`, which may have been pickled by an earlier release."""
    if not isinstance(run.state, Retired):
        return snapshot.take(solver, run)
    arrays = snapshot.joined(run.state.arrays(), run)
    saved = Snapshot(solver, snapshot.variables_of(run), arrays)
    return migrated(saved, 3, config, fresh, source)


def from_retired_pickle(
    config: RunConfig, run: Run, told: tuple
) -> tuple[RunConfig, Arrays]:
    """The config with the present solver, and the arrays of the whole run."""
    arrays = snapshot.joined(run.state.arrays(), run)
    arrays |= {f"{PENDING}{index}": values for index, values in enumerate(told)}
    config = config.replace(solver=_successor(config.solver))
    return config, rules.converted(arrays, config)


def _successor(old: Any) -> Solver:
    """What `surrogate` was given as `known` is in its archive."""
    if type(old).__name__ == "Surrogate":
        return surrogate(old.batch_size if old.batch_size > 1 else None)
    return auto(getattr(old, "batch_size", None), chunk_size=old.sampler.chunk_size)


def from_pickle_1(config: Any, run: Any) -> tuple[RunConfig, Run]:
    """The parts of a pickled `AskTell`, which arrive with the fields of their time."""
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
    return config.replace(final=samples, max_evals=np.int32(total)), run
