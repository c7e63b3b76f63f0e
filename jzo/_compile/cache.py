"""A bounded cache of compiled programs, and the XLA options that suit a CPU.

A program is found by the structure of its arguments. So a user's function must be
staged before it comes here, or the program would keep what the function first read.
"""

import contextlib
import functools
import operator
import threading
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp

from jzo._compile import cpu
from jzo._compile.staged import is_under_jit, may_use_rules
from jzo._core.arrays import xp
from jzo._core.flags import is_on
from jzo._core.placement import together
from jzo._core.pytree import is_traced

P = ParamSpec("P")
R = TypeVar("R")
Options = tuple[tuple[str, Any], ...]
Choice = Options | Callable[..., Options]  # a function sees the first call's arguments

# The older code generator compiles in half the time. Its code runs as fast, unless the
# objective works on large arrays of its own.
_OLD_GENERATOR = "xla_cpu_use_fusion_emitters", False
_WIDE_VECTORS = "xla_cpu_prefer_vector_width", 512
# LLVM's further passes pay only on long arrays.
QUICK_COMPILE: Options = _OLD_GENERATOR, ("xla_backend_optimization_level", 1)
# How XLA says that it could not compile a program, as opposed to failing in it.
_REFUSALS = "UNIMPLEMENTED", "INTERNAL: Failed to materialize symbols"


def loop_options(n: int, largest_array: int) -> Options:
    """For n variables, and an objective whose largest array has that many numbers."""
    if largest_array >= max(8 * n, 1024):
        return ()
    return (
        (*QUICK_COMPILE, _WIDE_VECTORS) if n < 1000 else (_OLD_GENERATOR, _WIDE_VECTORS)
    )


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    """XLA's options come and go between releases."""
    try:
        jax.jit(lambda: None, compiler_options={name: value}).lower().compile()
    except (jax.errors.JaxRuntimeError, TypeError, ValueError):
        return False
    return True


def _usable(options: Options) -> dict[str, Any]:
    """Those of `options` that apply here: none on an accelerator."""
    on_cpu = jax.default_backend() == "cpu"
    return {name: value for name, value in options if on_cpu and _is_known(name, value)}


class _Program:
    """One function for one structure of arguments, with and without CPU tuning."""

    def __init__(self, function: Callable, structure: Any, options: Choice) -> None:
        def plain(leaves: list) -> Any:
            with cpu.whole_loops(False):  # this may be a part of a tuned program
                return function(*structure.unflatten(leaves))

        def tuned(leaves: list) -> Any:
            with cpu.whole_loops(True):
                return function(*structure.unflatten(leaves))

        plain.__name__ = tuned.__name__ = function.__name__
        self.plain = jax.jit(plain)
        self.tuned: Any = None

        def tune(leaves: list) -> Any:
            chosen = (
                options(*structure.unflatten(leaves)) if callable(options) else options
            )
            return jax.jit(tuned, compiler_options=_usable(chosen))

        self._tune = tune

    def attempt(self, leaves: list, use: Callable[[Any, list], Any]) -> Any:
        """Uses the tuned program, or from now on the plain one if XLA refuses that."""
        self.tuned = self.tuned or self._tune(leaves)
        try:
            return _on_one_set_of_devices(use, self.tuned, leaves)
        except jax.errors.JaxRuntimeError as error:
            if self.tuned is self.plain or not str(error).startswith(_REFUSALS):
                raise
        self.tuned = self.plain
        return _on_one_set_of_devices(use, self.plain, leaves)


def _on_one_set_of_devices(use: Callable, jitted: Any, leaves: list) -> Any:
    with jax.transfer_guard("allow"):  # counts and settings come from the host
        try:
            return use(jitted, leaves)
        except ValueError:  # looking first would slow every call
            moved = together(leaves)
            if all(map(operator.is_, moved, leaves)):
                raise
        return use(jitted, moved)


def _call(jitted: Any, leaves: list) -> Any:
    return jitted(leaves)


def _lower(jitted: Any, leaves: list) -> Any:
    return jitted.lower(leaves)


_program = functools.lru_cache(maxsize=32)(_Program)


def compiled(
    function: Callable[P, R],
    options: Choice = QUICK_COMPILE,
    first_call: Callable[..., contextlib.AbstractContextManager] | None = None,
) -> Callable[P, R]:
    """Like `jax.jit`, but old programs are dropped, and their objectives with them.

    A call that has to compile runs inside the context `first_call(*args)`.
    Inside `in_numpy`, the function is simply called.
    """

    @functools.wraps(function)
    def call(*args: P.args, **_: P.kwargs) -> R:
        if xp.is_numpy:
            return function(*args, **{})
        leaves, structure = jax.tree.flatten(args)
        if is_on("jax_disable_jit"):
            return function(*jax.tree.map(jnp.asarray, args), **{})
        if is_traced(leaves) or is_under_jit():  # the options are then the caller's
            make = _Program if may_use_rules(args) else _program
            plain = make(function, structure, options).plain
            return _on_one_set_of_devices(_call, plain, leaves)
        program = _program(function, structure, options)
        if first_call is None or program.tuned is not None:
            return program.attempt(leaves, _call)
        with first_call(*args):
            return program.attempt(leaves, _call)

    return call


@contextlib.contextmanager
def compiling(function: Callable, *args: Any) -> Iterator[None]:
    """Meanwhile, another thread compiles `compiled(function)` for these arguments."""
    leaves, structure = jax.tree.flatten(args)
    lowered = _program(function, structure, QUICK_COMPILE).attempt(leaves, _lower)

    def compile_quietly() -> None:
        with contextlib.suppress(Exception):  # a failure shows again at the real call
            lowered.compile()

    thread = threading.Thread(target=compile_quietly)
    with contextlib.suppress(RuntimeError):  # none starts once the main one has ended
        thread.start()
    try:
        yield
    finally:
        if thread.is_alive():
            thread.join()


def bytes_needed(function: Callable, options: Choice, *args: Any) -> int:
    """The memory that `compiled(function, options)(*args)` takes on each device."""
    leaves, structure = jax.tree.flatten(args)
    program = _program(function, structure, options)
    sizes = program.attempt(
        leaves, lambda *arguments: _lower(*arguments).compile()
    ).memory_analysis()
    return sizes.temp_size_in_bytes + sizes.output_size_in_bytes if sizes else 0
