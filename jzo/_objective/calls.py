"""Calls a black box in this process or through an executor."""

import queue
import time
from collections.abc import Callable, Generator
from typing import Any

# A call's number, its reply or else its exception, and its seconds if it was timed.
Outcome = tuple[int, Any, BaseException | None, float | None]
Outcomes = Generator[Outcome, None, None]
# Takes the arguments of several calls, less `args`. Closing it abandons the rest.
Caller = Callable[[list[tuple]], Outcomes]


def in_turn(fn: Callable, args: tuple, calls: list[tuple]) -> Outcomes:
    for number, call in enumerate(calls):
        reply, failure, started = None, None, time.perf_counter()
        try:
            reply = fn(*call, *args)
        except Exception as error:
            failure = error
        yield number, reply, failure, time.perf_counter() - started


def _timed(fn: Callable, *args: Any) -> tuple[Any, float]:
    started = time.perf_counter()
    return fn(*args), time.perf_counter() - started


def submitted(
    executor: Any, is_logged: bool, fn: Callable, args: tuple, calls: list[tuple]
) -> Outcomes:
    """Only a log needs the calls timed and as they end, which asks more of a pool."""
    futures: list = []
    ended: queue.SimpleQueue[int] = queue.SimpleQueue()
    try:
        for number, call in enumerate(calls):
            if is_logged:
                futures.append(executor.submit(_timed, fn, *call, *args))
                futures[-1].add_done_callback(lambda _, at=number: ended.put(at))
            else:
                futures.append(executor.submit(fn, *call, *args))
                ended.put(number)
        for _ in calls:
            number, reply, failure, seconds = ended.get(), None, None, None
            try:
                result = futures[number].result()
                reply, seconds = result if is_logged else (result, None)
            except Exception as error:
                failure = error
            yield number, reply, failure, seconds
    finally:
        for future in futures:
            future.cancel()
