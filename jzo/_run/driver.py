"""Drives a run in short segments, so that the host can watch or stop it."""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jax.experimental import multihost_utils

from jzo._core import checks
from jzo._core.budget import UNLIMITED, make_budget
from jzo._core.pytree import PyTree, is_array, is_traced
from jzo._core.status import Status
from jzo._run.checkpoint.store import Store
from jzo._run.clock import NO_CLOCK_UNDER_JIT, Clock
from jzo._run.records import Run
from jzo._run.result import Result
from jzo._solvers.interface import Solver
from jzo._solvers.state import Info, State

_SEGMENT_SECONDS = 0.25
_SAVE_SECONDS = 60


@dataclasses.dataclass(frozen=True)
class Report:
    """What a callback gets after an iteration.

    Attributes:
        x: the iterate after the step.
        value: what the iteration saw of F, at or around `probed_x`.
        probed_x: `x` for `auto` and `surrogate`. For the other solvers the point before
            the step, around which `value` is the mean over the probes.
        num_iters: the iterations so far, with this one.
        num_evals: the evaluations of F so far.
        info: the `Info` of this iteration.
        state: the solver's `State` after the step.
    """

    state: State
    info: Info
    _solver: Solver = dataclasses.field(repr=False)

    x = property(lambda self: self.state.x)
    value = property(lambda self: float(self.info.value))
    num_iters = property(lambda self: int(self.state.num_iters))
    num_evals = property(lambda self: int(self.state.num_evals))

    @property
    def probed_x(self) -> PyTree:
        state = self.state
        return state.layout.unflatten(self._solver.probed(state), state.fixed)


@contextlib.contextmanager
def _progress_bar(
    shown: bool, max_evals: int | None, max_iters: int | None
) -> Iterator[Callable[[int, int, Info], None]]:
    """Yields a function that shows the iterations, evaluations and latest value."""
    if not shown:
        yield lambda *_: None
        return
    tqdm = checks.optional_import("tqdm.auto", "progress", "progress=True").tqdm
    with contextlib.ExitStack() as stack:
        bars: list = []

        def show(iters: int, evals: int, latest: Info) -> None:
            # Count whichever limit will be reached first.
            if not bars:
                by_evals = evals / (max_evals or np.inf) >= iters / (
                    max_iters or np.inf
                )
                by_evals &= max_evals is not None or max_iters is None
                total, unit = (max_evals, "eval") if by_evals else (max_iters, "iter")
                initial = evals if by_evals else iters
                bar = tqdm(total=total, initial=initial, unit=unit, unit_scale=True)
                bars.append(stack.enter_context(bar))
            bar = bars[0]
            text = f"evals={evals:,}, value={float(latest.value):.5g}"
            bar.set_postfix_str(text, refresh=False)
            bar.update((evals if bar.unit == "eval" else iters) - bar.n)

        yield show


def attach(error: BaseException, result: Result) -> None:
    object.__setattr__(error, "result", result)
    error.add_note(
        "jzo: the run so far is this exception's .result; pass it as resume=."
    )


@dataclasses.dataclass
class Driver:
    """`run` is always the latest whole state, whatever goes wrong."""

    engine: Any
    run: Run
    limits: tuple[int | None, int | None]
    callback: Callable[[Report], Any] | None = None
    callback_every: int = 1
    progress: bool = False
    store: Store | None = None
    checkpoint_every: int | None = None
    is_fresh: bool = False  # saves waiting for a device to report that its counts are 0
    clock: Clock | None = None

    def finish(self) -> Result:
        """Runs to the end. An exception leaves with the run so far as `.result`."""
        if is_traced(self.run):
            return self._finish_traced()
        self._save()  # an unusable folder should fail before any work
        self.has_work = False
        try:
            return self._finish()
        except BaseException as error:
            if self.has_work and not is_traced(self.run):
                self._rescue(error)
            raise

    def _finish(self) -> Result:
        with _progress_bar(self.progress, *self.limits) as show:
            cause, is_assessed = self._iterate(show)
        if is_traced(self.run.latest.value):
            return self._finish_traced()
        if self.clock is not None:
            self.clock.release()
        result = self.engine.result(self.run, cause, assess=not is_assessed)
        if self.clock is not None:
            result = self.clock.remarked(result)
        self.run = result._run
        self._save()
        return result

    def _finish_traced(self) -> Result:
        if self.clock is not None:
            raise ValueError(NO_CLOCK_UNDER_JIT)
        if self.callback or self.progress or self.store:
            raise ValueError(
                "callback, progress and checkpoint act on the host, so they cannot be "
                "used under jit or vmap. Call minimize directly: it compiles itself."
            )
        run, _ = self.engine.advance(self.run, make_budget(None, None))
        return self.engine.result(run, None, assess=True)

    def _iterate(self, show: Callable) -> tuple[Status | None, bool]:
        """Why the host ended the run, if it did, and whether `fun` is known already."""
        periods = [self.callback and self.callback_every, self.checkpoint_every]
        state, assessed_at = self.run.state, int(self.run.assessment.num_iters)
        iters, evals = (
            (0, 0) if self.is_fresh else (int(state.num_iters), int(state.num_evals))
        )
        self.has_work = iters > 0 or self.engine.calls_python
        span, live, saved_at = 1, True, time.monotonic()
        while live:
            if self.clock is not None:
                self.run = self.clock.replanned(self.run, evals)
            due = [(iters // period + 1) * period for period in periods if period]
            pause = make_budget(evals + span, min(due, default=None))
            started = time.monotonic()
            run, position = self.engine.advance(self.run, pause)
            if is_traced(position):  # fun has closed over a tracer
                self.run = run
                return None, False
            before, was_at = evals, iters
            iters, evals, live = np.asarray(position).tolist()
            self.run, self.has_work, now = run, True, time.monotonic()
            if iters == was_at:
                break
            show(iters, evals, run.latest)
            if self._is_save_due(iters, now - saved_at):
                self._save()
                saved_at = time.monotonic()
            speed = (evals - before) / max(now - started, 1e-6)
            seconds = _SEGMENT_SECONDS
            if self.clock is not None:
                # A run that has used up its plan may still have time for more.
                live, seconds = True, min(seconds, self.clock.left / 2)
            span = int(min(speed * seconds + 1, UNLIMITED))
            span, stop = self._agreed(span, self._wants_stop(iters))
            if stop:
                return Status.STOPPED, False
        return Status.MAX_TIME if self.clock else None, assessed_at == iters

    def _is_save_due(self, iters: int, seconds: float) -> bool:
        if self.checkpoint_every:
            return iters % self.checkpoint_every == 0
        return seconds > _SAVE_SECONDS

    def _wants_stop(self, iters: int) -> bool:
        if self.callback is None or iters % self.callback_every:
            return False
        state, info = self.engine.exposed((self.run.state, self.run.latest))
        reply = self.callback(Report(state, info, self.engine.config.solver))
        return reply is True or (
            is_array(reply) and reply.dtype == bool and bool(reply)
        )

    def _agreed(self, span: int, stop: bool) -> tuple[int, bool]:
        """Processes that share a run must cut it into the same segments."""
        if not self.engine.is_shared:
            return span, stop
        votes = multihost_utils.process_allgather(np.array([span, stop], np.int32))
        return int(votes[:, 0].min()), bool(votes[:, 1].any())

    def _save(self) -> None:
        if self.store is not None:
            self.store.save(self.run)

    def _rescue(self, error: BaseException) -> None:
        try:
            attach(error, self.engine.result(self.run, Status.UNFINISHED))
            self._save()
        except Exception as secondary:  # the first error is the one to report
            if str(secondary) != str(error):
                error.add_note(f"jzo: while keeping the run: {secondary}")
