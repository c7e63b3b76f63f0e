"""What every public function that runs something does first."""

import functools
import inspect
import re
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

P = ParamSpec("P")
R = TypeVar("R")

# Other libraries' names for an argument, with ours and how to write it.
_SYNONYMS = {
    "bounds": ("constraint", "jzo.box(lower, upper)"),
    "constraints": ("constraint", "jzo.intersection(...) of sets"),
    "method": ("solver", "jzo.auto() or another solver"),
    "maxfev": ("max_evals", "..."),
    "maxiter": ("max_iters", "..."),
    "seed": ("key", "..."),
}
_SHUT_DOWN = re.compile("after interpreter shutdown|register atexit after shutdown")
_JOIN_THE_THREAD = (
    "jzo: checkpoints, workers and executors need a pool of threads, and Python allows "
    "none once the main thread has ended. Have the main thread join() this one."
)


def front_end(function: Callable[P, R]) -> Callable[P, R]:
    """Names our word for a foreign argument, and allows the transfers of a run.

    Sending a start to a device and reading counts back is what the caller asked for,
    so `jax.transfer_guard` has nothing to catch there.
    """
    known = inspect.signature(function).parameters
    foreign = {
        name: ours
        for name, ours in _SYNONYMS.items()
        if name not in known and ours[0] in known
    }

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        for name in foreign.keys() & kwargs.keys():
            ours, example = foreign[name]
            raise TypeError(
                f"{function.__qualname__.removesuffix('.__init__')} has no argument "
                f"{name}=. Write {ours}={example}."
            )
        if "known" in kwargs and "known" not in known:
            raise TypeError(
                f"{function.__qualname__.removesuffix('.__init__')} does not take "
                f"known=. Only minimize, least_squares and AskTell do. Start from the "
                f"best known point instead."
            )
        try:
            with jax.transfer_guard("allow"):
                return function(*args, **kwargs)
        except Exception as error:
            if _SHUT_DOWN.search(str(error)):
                error.add_note(_JOIN_THE_THREAD)
            raise

    return call
