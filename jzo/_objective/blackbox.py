"""Any Python function as an objective, called here, in workers or by an executor."""

import concurrent.futures
import dataclasses
import os
import pathlib
from collections.abc import Callable
from typing import Any

from jzo._core import checks


@dataclasses.dataclass(frozen=True, eq=False)
class Blackbox:
    """A Python function as an objective, with how to call it. `jzo.blackbox` makes one.

    Its attributes are the arguments of `jzo.blackbox`. Calling it calls `fn` directly,
    with no workers, timeout or log.
    """

    fn: Callable
    workers: int
    executor: concurrent.futures.Executor | None
    vectorized: bool
    on_error: str
    timeout: float | None = None
    log: pathlib.Path | None = None
    seeded: bool | None = None

    def __call__(self, *args: Any) -> Any:
        return self.fn(*args)


def blackbox(
    fn: Callable,
    *,
    workers: int = 1,
    executor: concurrent.futures.Executor | None = None,
    vectorized: bool = False,
    on_error: str = "raise",
    timeout: float | None = None,
    log: str | os.PathLike | None = None,
    seeded: bool | None = None,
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
            not forked, and `fn` may be a lambda or a notebook's function. Each gets
            `fn` and `args` once, and a share of the cores for its BLAS threads.
        executor: a `concurrent.futures.Executor` to submit the calls to instead.
        vectorized: `fn` takes many points at once, stacked on a leading axis, with
            an array of seeds, and returns one value for each. With `workers`, each
            gets a share of the points.
        on_error: "raise" passes on an exception or a worker's death, with the run so
            far as the exception's `.result`. "drop" counts it as a dropped pair.
        timeout: the seconds after which a call is ended, and fails with a
            `TimeoutError`. `fn` then runs in a worker process, even with `workers=1`.
        log: a file that gets a line of JSON for each call as it ends. A rerun takes
            the calls that it finds there, and does not make them again.
        seeded: whether `fn` takes a seed. By default its signature tells.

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
    timeout = checks.seconds("timeout", timeout)
    if timeout is not None and executor is not None:
        raise ValueError(
            "timeout cannot be used with executor, as an executor cannot end a call "
            "that has begun. Pass workers= in its place, or have fn limit itself, as "
            "subprocess.run(..., timeout=) does."
        )
    if not isinstance(log, str | os.PathLike | None):
        raise TypeError(f"log must be the path of a file, but got {log!r}.")
    if not isinstance(seeded, bool | None):
        raise TypeError(f"seeded must be True, False or None, but got {seeded!r}.")
    path = None if log is None else pathlib.Path(log).expanduser().absolute()
    return Blackbox(
        fn, workers, executor, bool(vectorized), on_error, timeout, path, seeded
    )
