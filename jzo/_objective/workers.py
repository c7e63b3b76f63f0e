"""Worker processes, of which a dead or a hung one fails only its own call.

loky starts a fresh interpreter, which is safe beside a live JAX. Functions are sent
by value, which serves lambdas and notebooks.
"""

import collections
import contextlib
import importlib
import math
import multiprocessing
import multiprocessing.connection
import os
import pickle
import signal
import time
import traceback
from collections.abc import Callable
from typing import Any

from jzo._core import checks
from jzo._objective.calls import Outcomes

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
    "NUMEXPR_NUM_THREADS",
)
_WATCH_SECONDS = 0.5  # a dead worker's children may hold its pipe open
_EXIT_SECONDS = 5  # for an idle worker to flush its files and leave


def _server() -> Callable:
    """A local function is sent by value, so a worker imports neither jzo nor JAX."""

    def serve(connection: Any) -> None:
        import cloudpickle

        job: list = []

        def answer(message: bytes) -> bytes:
            started = time.perf_counter()
            try:
                if not job:
                    job.extend(pickle.loads(message))
                    return pickle.dumps((None, None, 0.0))
                reply = job[0](*pickle.loads(message), *job[1])
                return cloudpickle.dumps((reply, None, time.perf_counter() - started))
            except BaseException as error:
                seconds, packed = time.perf_counter() - started, b""
                with contextlib.suppress(Exception):
                    packed = cloudpickle.dumps(error)
                return pickle.dumps((packed, traceback.format_exc(), seconds))

        with contextlib.suppress(EOFError, OSError, KeyboardInterrupt):
            while True:
                connection.send_bytes(answer(connection.recv_bytes()))

    return serve


class _RemoteTraceback(Exception):
    """Shows where in a worker an exception came from."""


def _unpacked(packed: bytes, trace: str) -> BaseException:
    try:
        error = pickle.loads(packed)
    except Exception:  # not every exception survives pickling
        error = RuntimeError(trace.strip().splitlines()[-1])
    error.__cause__ = _RemoteTraceback(f"in a worker:\n{trace}")
    return error


class _Worker:
    """One process. It loads the function, says so, and then takes a call at a time."""

    def __init__(self, loky: Any, environment: dict[str, str]) -> None:
        context = importlib.import_module("loky.backend").get_context("loky")
        self.connection, theirs = context.Pipe()
        serve = loky.wrap_non_picklable_objects(_server())
        with theirs:
            self.process = context.Process(target=serve, args=[theirs], env=environment)
            self.process.start()
        self.is_ready = self.is_gone = False
        self.number: int | None = None  # of the call that it is making
        self.started = math.inf

    @property
    def is_idle(self) -> bool:
        return self.is_ready and self.number is None

    def send(self, message: bytes) -> None:
        with contextlib.suppress(OSError):  # `reply` finds that it has died
            self.connection.send_bytes(message)

    def reply(self, timeout: float) -> tuple[Any, BaseException | None, float] | None:
        """The reply, the error and the seconds, or None while it is still at work."""
        seconds = max(time.monotonic() - self.started, 0)
        is_alive = self.process.is_alive()
        try:
            message = self.connection.recv_bytes() if self.connection.poll() else None
        except (EOFError, OSError):
            message, is_alive = None, False
        if message is not None:
            try:
                reply, trace, seconds = pickle.loads(message)
            except Exception as error:
                return None, error, seconds
            if trace is None:
                return reply, None, seconds
            return None, _unpacked(reply, trace), seconds
        if is_alive and seconds < timeout:
            return None
        self.end(0 if is_alive else _WATCH_SECONDS)
        if is_alive:
            text = (
                f"The black box was ended after timeout={timeout:g} seconds. Raise "
                f"timeout, or pass on_error='drop' to go on without such calls."
            )
            return None, TimeoutError(text), seconds
        died = importlib.import_module("loky.process_executor").TerminatedWorkerError
        text = (
            f"A worker died with exit code {self.process.exitcode}: the black box "
            f"crashed, or the system ended it for want of memory."
        )
        return None, died(text), seconds

    def end(self, patience: float) -> None:
        """Lets it leave for so many seconds, and then kills it with its children."""
        self.is_gone = True
        if patience:
            self.connection.close()
            self.process.join(patience)
        if self.process.is_alive():
            utils = importlib.import_module("loky.backend.utils")
            try:
                utils.kill_process_tree(self.process)
            except AttributeError:  # without psutil or pgrep, loky's last resort fails
                os.kill(self.process.pid, getattr(signal, "SIGKILL", signal.SIGTERM))
                self.process.join()
        self.connection.close()


class Workers:
    """Each gets `fn` and `args` once. None starts until there is a call to make."""

    def __init__(
        self, count: int, timeout: float | None, fn: Callable, args: tuple
    ) -> None:
        feature = "workers=" if count > 1 else "timeout="
        self._loky = checks.optional_import("loky", "parallel", feature)
        self._dumps = checks.optional_import("cloudpickle", "parallel", feature).dumps
        if multiprocessing.current_process().daemon:
            raise RuntimeError(
                f"{feature} starts processes, which Python forbids inside a daemonic "
                f"one, such as a worker of multiprocessing.Pool. Leave it out there, "
                f"or use concurrent.futures.ProcessPoolExecutor for the outer pool."
            )
        self._count, self._timeout = count, timeout or math.inf
        try:
            self._job = self._dumps((fn, args))
        except Exception as error:
            error.add_note(
                f"jzo: {feature} sends the black box and args to another process. Make "
                f"what cannot be pickled, such as a lock or a file, inside it."
            )
            raise
        # Else each worker's BLAS would start a thread for every core.
        share = str(max(self._loky.cpu_count() // count, 1))
        share = os.environ.get("OMP_NUM_THREADS", share).split(",")[0]
        unset = [name for name in _THREAD_VARIABLES if name not in os.environ]
        self._environment = dict.fromkeys(unset, share)
        self._workers: list[_Worker] = []

    def _fill(self) -> None:
        kept = len(self._workers)
        for _ in range(kept, self._count):
            self._workers.append(_Worker(self._loky, self._environment))
        for worker in self._workers[kept:]:  # by now they all start side by side
            worker.send(self._job)

    def __call__(self, calls: list[tuple]) -> Outcomes:
        waiting = collections.deque(enumerate(calls))
        for worker in self._workers:  # no call is to blame if one has died meanwhile
            if worker.is_idle and not worker.process.is_alive():
                worker.end(0)
        self._workers = [one for one in self._workers if not one.is_gone]
        while waiting or any(one.number is not None for one in self._workers):
            if waiting:
                self._fill()
            for worker in self._workers:
                if waiting and worker.is_idle:
                    worker.number, call = waiting.popleft()
                    worker.send(self._dumps(call))
                    worker.started = time.monotonic()
            yield from self._ended()
            self._workers = [one for one in self._workers if not one.is_gone]

    def _ended(self) -> Outcomes:
        """Waits until a worker has something to say, or has run out of time."""
        busy = [worker for worker in self._workers if not worker.is_idle]
        left = min(one.started for one in busy) + self._timeout - time.monotonic()
        connections = [worker.connection for worker in busy]
        multiprocessing.connection.wait(connections, min(max(left, 0), _WATCH_SECONDS))
        for worker in busy:
            if (found := worker.reply(self._timeout)) is None:
                continue
            number, error = worker.number, found[1]
            worker.number, worker.started, worker.is_ready = None, math.inf, True
            if number is not None:
                yield number, *found
            elif error is not None:  # no call would ever work, so none is dropped
                error.add_note("jzo: a worker could not load the black box and args.")
                raise error

    def close(self) -> None:
        """Ends the workers at once, in the middle of a call if need be."""
        for worker in self._workers:
            if worker.is_idle:
                worker.connection.close()  # so that they leave side by side
        for worker in self._workers:
            worker.end(_EXIT_SECONDS if worker.is_idle else 0)
