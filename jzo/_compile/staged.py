"""Traces a function afresh, so that a compiled program is found by what it computes."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jzo._compile.constants import with_constants_as_inputs
from jzo._compile.fingerprint import Fingerprint, common_identity, content
from jzo._core.flags import is_on
from jzo._core.pytree import Node, PyTree, is_traced, static

_FEW = 10_000  # more values take longer to hash than a function takes to trace
_IMPURE = (
    "fun or sample uses a value that changes from call to call, such as a draw from "
    "np.random, and JAX would freeze it. Write fun(x, key) and draw with jax.random, "
    "or pass jzo.blackbox(fun) to minimize to run it as plain Python."
)


@dataclasses.dataclass(frozen=True)
class Program:
    """A jaxpr that holds no constants, compared by its fingerprint.

    Attributes:
        results: the structure of what it returns.
        has_rules: as in `Fingerprint`.
        recipe: stages its function again.
    """

    fingerprint: tuple
    results: Any
    in_x64: bool
    has_rules: bool
    jaxpr: Any = dataclasses.field(compare=False)
    recipe: Any = dataclasses.field(compare=False)

    def __repr__(self) -> str:
        return "Program(...)"


class Staged(Node):
    """A function as it was when `stage` traced it.

    Attributes:
        arrays: the arrays that it read from outside itself.
        numbers: the scalars, in one vector for each type, since each argument of a
            compiled program costs time at every call.
        places: for each constant of the program, its type's name and its index there.
    """

    arrays: tuple
    numbers: dict[str, Any]
    places: tuple[tuple[str | None, int], ...] = static()
    program: Program = static()

    def __call__(self, *args: Any) -> PyTree:
        jaxpr = self.program.jaxpr
        with jax.enable_x64(self.program.in_x64):
            numbers = {
                name: jnp.unstack(jnp.asarray(vector, name))
                for name, vector in self.numbers.items()
            }
            constants = [
                self.arrays[index] if name is None else numbers[name][index]
                for name, index in self.places
            ]
            inputs = [*constants, *jax.tree.leaves(args)]
            inputs = list(map(_as_declared, inputs, jaxpr.invars))
            return self.program.results.unflatten(
                jax.core.eval_jaxpr(jaxpr, (), *inputs)
            )

    @property
    def result_types(self) -> PyTree:
        types = (result.aval for result in self.program.jaxpr.outvars)
        return self.program.results.unflatten(types)

    def __reduce__(self) -> tuple:
        """A jaxpr cannot be pickled, but the function behind it may be."""
        return self.program.recipe, ()

    def equals(self, other: "Staged") -> bool:
        mine, theirs = jax.tree.leaves(self), jax.tree.leaves(other)
        return self.program == other.program and not any(map(_differ, mine, theirs))


def _as_declared(value: Any, variable: Any) -> Any:
    """A program that was traced under x64 may be handed its inputs without it."""
    dtype = variable.aval.dtype
    return value if jax.typeof(value).dtype == dtype else jnp.asarray(value, dtype)


def is_under_jit() -> bool:
    """Inside a caller's jit, scan or shard_map even a constant is traced."""
    return is_traced(_nothing())


@jax.jit
def _nothing() -> jax.Array:
    return jnp.zeros(0)


def _traced(function: Callable, inputs: tuple) -> tuple[Any, list, Any]:
    structures = []

    def flat(*args: Any) -> list:  # a new function, since JAX remembers an old one
        leaves, structure = jax.tree.flatten(function(*args))
        structures.append(structure)
        return leaves

    return *with_constants_as_inputs(jax.make_jaxpr(flat)(*inputs)), structures[0]


def _differ(first: Any, second: Any) -> bool:
    if first is second or is_traced((first, second)):
        return False
    if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
        if first.__array_interface__ == second.__array_interface__:
            return False
    elif isinstance(first, int | float) and first == second:
        return False
    return content(first) != content(second)


def _packed(jaxpr: Any, values: list) -> tuple[tuple, dict[str, Any], tuple]:
    arrays: list = []
    numbers: dict[str, list] = {}
    places: list[tuple[str | None, int]] = []
    for variable, value in zip(jaxpr.invars, values, strict=False):
        is_number = isinstance(value, int | float | complex | np.generic) or (
            isinstance(value, np.ndarray) and value.ndim == 0
        )
        name = variable.aval.dtype.name if is_number else None
        column = arrays if name is None else numbers.setdefault(name, [])
        places.append((name, len(column)))
        # A copy, as the user's array may be filled again while the run goes on.
        column.append(value.copy() if isinstance(value, np.ndarray) else value)
    with np.errstate(over="ignore"):
        vectors = {name: np.array(column, name) for name, column in numbers.items()}
    return tuple(arrays), vectors, tuple(places)


@functools.lru_cache(maxsize=32)
def _checked_values(structure: tuple) -> list:
    """The last values that two traces agreed on. An impure function reads others."""
    return []


def stage(function: Callable, types: tuple, is_pure: bool = False) -> Staged:
    """`function` as it is now, for arguments of these types.

    With `is_pure`, two traces must read the same values.
    """
    jaxpr, values, results = _traced(function, types)
    found, objects = Fingerprint(jaxpr), None
    checked = _checked_values(found.structure)
    digest = None if sum(map(np.size, values)) > _FEW else list(map(content, values))
    if found.objects or (is_pure and (digest is None or checked != [digest])):
        again, later_values, _ = _traced(function, types)
        is_alike = len(values) == len(later_values)
        if is_pure and is_alike and any(map(_differ, values, later_values)):
            raise TypeError(_IMPURE)
        if is_pure:
            checked[:] = [digest]
        if found.objects:
            objects = common_identity(found.objects, Fingerprint(again).objects)
    in_x64 = is_on("jax_enable_x64")
    recipe = functools.partial(_staged_in, in_x64, function, types)
    program = Program(
        (found.structure, objects),
        results,
        in_x64,
        found.has_rules,
        jaxpr,
        None if is_traced(values) else recipe,  # a cache must not keep a tracer
    )
    return Staged(*_packed(jaxpr, values), program)


def _staged_in(x64: bool, function: Callable, types: tuple) -> Staged:
    with jax.enable_x64(x64):
        return stage(function, types)


def may_use_rules(tree: PyTree) -> bool:
    """Whether derivatives may be taken by rules that no fingerprint covers."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Staged))
    if not any(isinstance(one, Staged) and one.program.has_rules for one in nodes):
        return False
    return is_under_jit() or _is_differentiated(jax.tree.leaves(tree))


def _is_differentiated(leaves: list) -> bool:
    calls: list = []
    probe = jax.custom_jvp(lambda *leaves: jnp.zeros(()))

    @probe.defjvp
    def rule(primals: tuple, tangents: tuple) -> tuple:
        calls.append(None)
        return jnp.zeros(()), jnp.zeros(())

    probe(*filter(is_traced, leaves))
    return bool(calls)
