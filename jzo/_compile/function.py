"""A user's function as a pytree, from the call that takes it until it is staged."""

import functools
import weakref
from collections.abc import Callable
from typing import Any

import jax

from jzo._compile.staged import Staged, is_under_jit, stage
from jzo._core.flags import is_on
from jzo._core.pytree import Node, Opaque, PyTree, is_array, is_traced, reveal, static


class _Version:
    """Stands for what a function computes, in the cache of a caller's own `jax.jit`.

    That cache sees a `Problem` before anything has been traced. So a version keeps
    the traces that were made under it, and is handed out again only while they hold.
    """

    def __init__(self) -> None:
        self._traces: list[Staged] = []
        self._is_reusable = True

    def __reduce__(self) -> tuple:
        return _Version, ()

    def note(self, staged: Staged) -> None:
        if is_traced(staged):
            self._is_reusable = False
        elif not any(map(staged.equals, self._traces)):
            self._traces.append(staged)

    def still_holds(self) -> bool:
        try:
            return self._is_reusable and all(
                old.equals(old.program.recipe()) for old in self._traces
            )
        except Exception:  # it may no longer take those shapes
            return False


_VERSIONS: weakref.WeakValueDictionary = weakref.WeakValueDictionary()


class _Bound(Node):
    """A function, with values for its first argument."""

    function: Any
    leaves: list

    def __call__(self, *inputs: PyTree) -> PyTree:
        return reveal(self.function)(self.leaves, *inputs)


class UserFunction(Node):
    """The arrays inside a module or a `Partial` are the leaves of `parts`."""

    parts: PyTree
    version: Any = static()

    def __call__(self, *args: Any) -> Any:
        return reveal(self.parts)(*args)

    def __repr__(self) -> str:
        return repr(reveal(self.parts))

    def staged(
        self, call: Callable, *types: PyTree, args: PyTree = (), is_pure: bool = False
    ) -> Callable:
        """`inputs -> call(function, *inputs, *args)`, for a compiled program to take.

        Args:
            types: the shapes and types of the inputs.
            args: shielded values. Their arrays and numbers are traced.
            is_pure: refuse a function that reads other values at each call.
        """
        leaves, structure = jax.tree.flatten((self.parts, args))
        flat = functools.partial(_called, call, structure)
        if is_on("jax_disable_jit") or jax.sharding.get_abstract_mesh().manual_axes:
            # It should see values, or types that only the real call has. As `flat`
            # is a new object, no old program is taken for it.
            return _Bound(Opaque(flat), leaves)
        staged = stage(flat, (list(map(jax.typeof, leaves)), *types), is_pure)
        if is_under_jit():
            self.version.note(staged)
        return _Bound(staged, leaves)


def _called(call: Callable, structure: Any, leaves: list, *inputs: PyTree) -> Any:
    function, args = reveal(structure.unflatten(leaves))
    return call(function, *inputs, *args)


def user_function(function: Callable) -> UserFunction:
    parts = jax.tree.map(lambda one: one if is_array(one) else Opaque(one), function)
    identity = jax.tree.structure(parts)
    version = _VERSIONS.get(identity)
    if version is None or not version.still_holds():
        version = _VERSIONS[identity] = _Version()
    return UserFunction(parts, version)
