"""Any Python function as an objective, called here, in workers or by an executor."""

import concurrent.futures
import contextlib
import dataclasses
import functools
import logging
import math
from collections.abc import Callable, Iterator
from typing import Any

from jzo._core import checks
from jzo._objective.workers import Workers

# Takes the argument tuples of several calls, and a list to add their results to in
# order. After an exception, the length of that list tells which call raised it.
Evaluator = Callable[[list[tuple], list], None]
FAILED = math.nan


@dataclasses.dataclass(frozen=True, eq=False)
class Blackbox:
    fn: Callable
    workers: int
    executor: concurrent.futures.Executor | None
    vectorized: bool
    on_error: str

    def __call__(self, *args: Any) -> Any:
        return self.fn(*args)

    @contextlib.contextmanager
    def evaluator(self) -> Iterator[Evaluator]:
        """Workers live as long as this context. A user's executor is left open."""
        attempt = _Tolerant() if self.on_error == "drop" else _strict
        if self.executor is not None:
            yield functools.partial(_submitted, self.executor, self.fn, attempt)
        elif self.workers > 1:
            with contextlib.closing(Workers(self.workers)) as pool:
                yield functools.partial(_submitted, pool, self.fn, attempt)
        else:
            yield functools.partial(_in_turn, self.fn, attempt)


def _strict(function: Callable, *args: Any) -> Any:
    return function(*args)


class _Tolerant:
    """Turns an exception into NaN, and logs the first so that it is not a mystery."""

    has_logged = False

    def __call__(self, function: Callable, *args: Any) -> Any:
        try:
            return function(*args)
        except Exception:
            if not self.has_logged:
                self.has_logged = True
                message = "The black box failed. This and later failures are dropped."
                logging.getLogger("jzo").warning(message, exc_info=True)
            return FAILED


def _in_turn(
    fn: Callable, attempt: Callable, calls: list[tuple], results: list
) -> None:
    for call in calls:
        results.append(attempt(fn, *call))


def _submitted(
    executor: Any, fn: Callable, attempt: Callable, calls: list[tuple], results: list
) -> None:
    futures = []
    try:
        for call in calls:
            futures.append(executor.submit(fn, *call))
        for future in futures:
            results.append(attempt(future.result))
    finally:
        for future in futures:
            future.cancel()


def blackbox(
    fn: Callable,
    *,
    workers: int = 1,
    executor: concurrent.futures.Executor | None = None,
    vectorized: bool = False,
    on_error: str = "raise",
) -> Blackbox:
    """Makes any Python function an objective for `jzo.minimize`.

    The solver runs as usual, and asks for F(x ± ηv, ξ) from Python. Values are kept
    in float64, and so is x unless x0 is of a narrower type, whatever JAX's x64 flag.

    Args:
        fn: `fn(x, seed, *args)` or `fn(x, *args)`. `x` is NumPy, in the structure of
            x0. `seed` is an int in [0, 2³¹) that stands for ξ: it is the same for all
            evaluations of one sample, and different for each other sample. Draw all
            randomness from it. With `sample` or `data`, fn gets `xi` in its place.
        workers: the number of processes to call `fn` in. They are started afresh,
            not forked, and `fn` may be a lambda or a notebook's function.
        executor: a `concurrent.futures.Executor` to submit the calls to instead.
        vectorized: `fn` takes many points at once, stacked on a leading axis, with
            an array of seeds, and returns one value for each. With `workers`, each
            gets a share of the points.
        on_error: "raise" passes on an exception or a worker's death, with the run so
            far as the exception's `.result`. "drop" counts it as a dropped pair.

    Examples:
        >>> import numpy as np, jzo
        >>> def simulate(x, seed):
        ...     demand = np.random.default_rng(seed).normal(10, 0.1)
        ...     return abs(x["stock"] - demand)
        >>> fun = jzo.blackbox(simulate)
        >>> result = jzo.minimize(fun, {"stock": 5.0}, key=0, max_evals=2000)
        >>> print(result.x["stock"].round(1))
        10.0
    """
    if not callable(fn):
        raise TypeError(f"blackbox needs a function, but got {fn!r}.")
    workers = checks.count("workers", workers)
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, but got {executor!r}."
        )
    if executor is not None and workers > 1:
        raise ValueError("Pass workers or executor, not both: an executor has its own.")
    checks.choice("on_error", on_error, ("raise", "drop"))
    return Blackbox(fn, workers, executor, bool(vectorized), on_error)
