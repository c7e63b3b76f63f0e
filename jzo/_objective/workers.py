"""A process pool in which a dead worker fails only the call that it was running."""

import concurrent.futures
import queue
from collections.abc import Callable
from typing import Any

from jzo._core import checks


class Workers:
    """Each worker is a loky pool of one, since a death breaks a whole pool.

    loky starts a fresh interpreter, which is safe beside a live JAX, and sends
    functions by value, which serves lambdas and notebooks.
    """

    def __init__(self, count: int) -> None:
        self._loky = checks.optional_import("loky", "parallel", "workers=")
        self._threads = concurrent.futures.ThreadPoolExecutor(count)
        self._pools = [self._new_pool() for _ in range(count)]
        self._idle: queue.SimpleQueue[int] = queue.SimpleQueue()
        for index in range(count):
            self._idle.put(index)
        self._is_closed = False

    def _new_pool(self) -> Any:
        return self._loky.ProcessPoolExecutor(max_workers=1)

    def _call(self, fn: Callable, *args: Any) -> Any:
        index = self._idle.get()
        try:
            return self._pools[index].submit(fn, *args).result()
        except concurrent.futures.BrokenExecutor:
            if not self._is_closed:
                self._pools[index].shutdown()
                self._pools[index] = self._new_pool()
            raise
        finally:
            self._idle.put(index)

    def submit(self, fn: Callable, *args: Any) -> concurrent.futures.Future:
        return self._threads.submit(self._call, fn, *args)

    def close(self) -> None:
        """Ends the workers at once, in the middle of a call if need be."""
        self._is_closed = True
        self._threads.shutdown(wait=False, cancel_futures=True)
        for pool in self._pools:
            pool.shutdown(kill_workers=self._idle.qsize() < len(self._pools))
        self._threads.shutdown()
