"""Turns `max_time` into a budget of evaluations, and keeps that true to the pace."""

import hashlib
import math
import time
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from jzo._core.budget import UNLIMITED
from jzo._core.status import Status
from jzo._objective.evaluator import Evaluator
from jzo._run.message import Remark
from jzo._run.preparation import fewest_final, less_reserve
from jzo._run.records import Run
from jzo._run.result import Result

NO_CLOCK_UNDER_JIT = (
    "max_time reads the host's clock, so it cannot be used under jit or vmap. Pass "
    "max_evals or max_iters, or call minimize directly: it compiles itself."
)
_MEMORY = 0.1  # the share of max_time over which the pace is averaged
_TOLERANCE = 0.02  # a plan stands while what it has left is right to this share


def _name_of(run: Run, max_time: float) -> str:
    state = run.state
    parts = state.key, state.num_evals, state.point, max_time
    content = b"".join(np.asarray(part).tobytes() for part in parts)
    return hashlib.sha256(content).hexdigest()[:16]


def logged_plan(
    evaluator: Evaluator | None, run: Run, max_time: float
) -> dict[str, Any] | None:
    """What an earlier run planned here. Only under that are the same points asked."""
    if evaluator is None or evaluator.log is None:
        return None
    return evaluator.log.plans.get(_name_of(run, max_time))


class Clock:
    """Gives an engine and its run a budget before each segment.

    Budgets are arguments of the compiled programs, so a new one compiles nothing.
    """

    def __init__(self, engine: Any, max_time: float, started: float) -> None:
        self._engine, self._max_time, self._started = engine, max_time, started
        self._config = engine.config  # with the user's limits
        self._limits = jax.device_get(engine.config.budget)
        first_calls = engine.config.first_calls
        seconds = math.nan if first_calls is None else float(first_calls.seconds)
        self._first_pace = seconds if seconds > 0 else None
        self._seconds = self._evals = 0.0  # recent work, of which the old fades
        self._last: tuple[float, int, float, int] | None = None
        self._plan: int | None = None
        self._start_up: float | None = None  # the seconds to the first iteration's end

    @property
    def left(self) -> float:
        return max(self._started + self._max_time - time.monotonic(), 0)

    def _reading(self, evals: int) -> tuple[float, int, float, int]:
        evaluator = self._engine.evaluator
        if evaluator is None:
            return time.monotonic(), evals, 0.0, 0
        return time.monotonic(), evals, evaluator.tally.waited, evaluator.tally.recalled

    def _observe(self, run: Run, evals: int) -> None:
        """Takes in the segment that has just ended, with its callback and its save."""
        if self._last is not None:
            seconds, done, waited, recalled = np.subtract(
                self._reading(evals), self._last
            )
            if self._start_up is None:  # it compiled, so only a black box's calls tell
                self._engine.rehearse(run)
                self._start_up, seconds = time.monotonic() - self._started, waited
            if seconds > 0 and not recalled:
                kept = math.exp(-seconds / (_MEMORY * self._max_time))
                self._seconds = kept * self._seconds + seconds
                self._evals = kept * self._evals + done
        self._last = self._reading(evals)

    def _affordable(self, evals: int) -> int:
        """The evaluations that the iterations can reach, with time left for the end."""
        pace = self._seconds / self._evals if self._evals else self._first_pace
        left, config = self.left, self._config
        more = left / pace if pace else UNLIMITED * bool(left)
        total = int(min(evals + more, UNLIMITED))
        usable = less_reserve(
            total, config.solver, config.final is not None, config.has_means
        )
        if config.differences is not None:
            usable -= int(config.differences.extra)
        if self._engine.is_shared:
            usable = int(multihost_utils.process_allgather(np.int32(usable)).min())
        return max(usable, evals)

    def replanned(self, run: Run, evals: int) -> Run:
        """The run, which has made `evals` evaluations, under the budget that fits."""
        self._observe(run, evals)
        old, most = self._plan, int(self._limits.max_evals)
        plan = min(self._affordable(evals), most)
        evaluator = self._engine.evaluator
        logged = logged_plan(evaluator, run, self._max_time)
        # A rerun ends where the logged run did. One resumed at that end goes on.
        if logged and self.left and not (old is None and logged.get("is_last")):
            plan = min(logged["evals"], most)
        elif old and plan < most and abs(plan - old) < _TOLERANCE * (old - evals):
            plan = old
        if evaluator is not None and evaluator.log is not None:
            name = _name_of(run, self._max_time)
            evaluator.plan = {"state": name, "evals": plan, "seconds": self._first_pace}
        if plan == old:
            return run
        self._plan, config = plan, self._config
        budget = self._limits.replace(max_evals=np.int32(plan))
        self._engine.reconfigure(config.replace(budget=budget))
        return run.replace(state=config.solver.replanned(run.state, budget))

    def release(self) -> None:
        """Restores the user's limits, by which the verdict tells what ended the run."""
        config, final = self._config, self._config.final
        plan, most = self._plan, int(self._limits.max_evals)
        if final is not None and plan is not None and plan < most:
            least = fewest_final(plan, config.has_means)
            config = config.replace(final=final.replace(least=least))
        self._engine.reconfigure(config)
        if (evaluator := self._engine.evaluator) and evaluator.plan:
            evaluator.plan = evaluator.plan | {"is_last": True}

    def remarked(self, result: Result) -> Result:
        is_slow = (self._start_up or 0) > self._max_time / 2
        if not is_slow or result.status != Status.MAX_TIME:
            return result
        return result.replace(_remarks=result._remarks | np.int32(Remark.SLOW_START))
