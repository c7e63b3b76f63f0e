"""The calls made before a solver starts: to see the outputs, and to time fun."""

import math
import time
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jzo._compile.cache import compiled
from jzo._core.pytree import is_traced
from jzo._estimator.queries import LASTING
from jzo._estimator.traced import Objective
from jzo._objective.problem import Problem
from jzo._objective.samples import draw_samples
from jzo._run.clock import NO_CLOCK_UNDER_JIT, logged_plan
from jzo._run.findings import Findings
from jzo._run.host.dialogue import on_host
from jzo._run.host.engine import HostEngine
from jzo._run.records import Run, RunConfig
from jzo._sets.scaled_space import ScaledSpace

_MOST_TRIES = 20  # enough for a black box that fails half of the time
_WIDE_ROUND = 8  # calls at once, where jzo cannot know how many run side by side
_TIMING_SHARE = 20  # timing may take one part in this many of either budget
_OVERHEAD_SECONDS = 2e-5  # about what jzo adds to a call

_allowed = compiled(ScaledSpace.allowed)


def points_to_try(config: RunConfig, run: Run) -> Iterator[np.ndarray]:
    """The start twice, and then points ever further off, as F may fail just there."""
    start, space = np.asarray(run.start), config.space
    yield from (start, start)
    allowed = on_host(_allowed, config.solver)
    sizes = np.where(start == 0, 1, abs(start)) if space.scale is None else space.scale
    rng = np.random.default_rng(np.asarray(run.state.key))
    for radius in np.geomspace(1e-3, 1, _MOST_TRIES - 2):
        point = start + radius * np.asarray(sizes) * rng.uniform(-1, 1, len(start))
        yield np.asarray(allowed(space, point.astype(start.dtype)))


class FirstCaller:
    """Calls a black box at the start, on samples that no iteration draws afresh."""

    def __init__(self, engine: HostEngine, run: Run, max_time: float | None) -> None:
        self.engine, self.run, self.evaluator = engine, run, engine.evaluator
        self.max_time, self.num_evals = max_time or math.inf, 0
        self.max_evals = int(engine.config.max_evals)

    def _call(self, points: np.ndarray) -> None:
        samples = self.num_evals + np.arange(len(points))
        self.engine.evaluate(self.run, LASTING, points, samples)
        self.num_evals += len(points)

    def _round(self, count: int) -> tuple[float, float]:
        """The seconds that a call takes, and that each of many adds to a run."""
        tally, blackbox = self.evaluator.tally, self.evaluator.blackbox
        waited, seconds = tally.waited, tally.seconds
        self._call(np.tile(self.run.start, (count, 1)))
        waited, seconds = tally.waited - waited, tally.seconds - seconds
        if blackbox.executor is not None:
            return seconds / count or waited, waited / count
        # The calls' own times leave out the start of the workers.
        return seconds / count, seconds / count / blackbox.workers

    def pace(self) -> float:
        """The seconds for one evaluation. NaN if the budget cannot spare a call."""
        blackbox, seconds = self.evaluator.blackbox, math.nan
        is_wide = blackbox.executor is not None or blackbox.vectorized
        count = max(blackbox.workers, _WIDE_ROUND if is_wide else 1)
        count = min(count, self.max_evals // (2 * _TIMING_SHARE) or 1)
        # A first call is often slow, as it loads or compiles something.
        for _ in range(min(self.max_evals // _TIMING_SHARE, 2)):
            duration, seconds = self._round(count)
            if duration > self.max_time / _TIMING_SHARE:
                break
        plan = logged_plan(self.evaluator, self.run, self.max_time)
        return (plan and plan["seconds"]) or seconds + _OVERHEAD_SECONDS

    def find_outputs(self) -> None:
        """Calls until one call has not failed."""
        if self.max_evals < 2:
            raise ValueError(
                "With has_aux, a black box takes one call to show its outputs and one "
                "for the final value. Raise max_evals."
            )
        for point in points_to_try(self.engine.config, self.run):
            is_late = self.num_evals and self.evaluator.tally.waited > self.max_time
            if self.evaluator.outputs or is_late or self.num_evals + 2 > self.max_evals:
                break
            self._call(point[None])
        if self.evaluator.outputs is None:
            raise RuntimeError(
                f"The black box failed in each of its first {self.num_evals} calls, at "
                f"and around the start, so its outputs are unknown and the run cannot "
                f"begin. Check it there, or start elsewhere. If it has a log, use a "
                f"new one, as a rerun takes these failures from it."
            ) from self.evaluator.failure


def made(
    engine: HostEngine,
    run: Run,
    known: Findings | None,
    is_timed: bool,
    max_time: float | None,
) -> Findings:
    """What is `known` of a black box, and what it takes calls to add."""
    caller, evaluator = FirstCaller(engine, run, max_time), engine.evaluator
    found = known or Findings()
    if evaluator.has_aux:
        evaluator.outputs = found.outputs
    if is_timed:
        seconds = caller.pace()
        found = Findings(found.num_evals + caller.num_evals, seconds)
    if evaluator.has_aux and evaluator.outputs is None:
        caller.find_outputs()
        # A call that resuming repeats is not counted again, like any that a crash lost.
        found = found._replace(num_evals=max(found.num_evals, caller.num_evals))
    return found._replace(outputs=evaluator.outputs)


@compiled
def _at_start(objective: Objective, key: Array, start: Array) -> Array:
    xi = draw_samples(objective.problem, key, LASTING, jnp.zeros(1, np.int32))
    return objective.at_point(start, xi, 1)


def timed(problem: Problem, run: Run, max_evals: int, known: Findings) -> Findings:
    """Times a staged JAX objective by its second call, as the first compiles it."""
    if is_traced(problem):  # fun has closed over a tracer
        raise ValueError(NO_CLOCK_UNDER_JIT)
    if max_evals < 2 * _TIMING_SHARE:
        return known
    objective = Objective(problem, run.state.fixed, run.state.layout)
    for _ in range(2):
        started = time.perf_counter()
        jax.block_until_ready(_at_start(objective, run.state.key, run.start))
    return Findings(known.num_evals + 2, time.perf_counter() - started)
