"""Immutable pytree records, and a way to carry non-arrays through `jax.jit`."""

import dataclasses
from collections.abc import Iterable
from typing import Any, Self, TypeAlias, dataclass_transform

import jax
import numpy as np
from jax.typing import ArrayLike

# JAX has no type for a pytree, and chex's leaves out the modules and names in a start.
PyTree: TypeAlias = Any
# What a user may pass for one number.
Scalar: TypeAlias = ArrayLike
# An array, or a number that `jax.jit` will turn into one.
Numeric: TypeAlias = jax.Array | float
# NumPy's on the host and JAX's in a program. A union would need many casts.
AnyArray: TypeAlias = Any


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """Marks a field of a solver or a state as part of the program, and not as data.

    Use it for a size, a name or a flag. Changing such a field compiles again.

    Examples:
        >>> import jax, jzo
        >>> class Mine(jzo.Solver):
        ...     rate: float
        ...     size: int = jzo.static(default=8)
        >>> jax.tree.leaves(Mine(0.5))
        [0.5]
    """
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
class Node:
    """Makes each subclass a frozen dataclass and a pytree."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
        jax.tree_util.register_dataclass(cls)

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
        return f"{type(self).__name__}({fields})"

    def replace(self, **changes: Any) -> Self:
        return type(self)(**(vars(self) | changes))


@jax.tree_util.register_static
class Opaque:
    """A pytree without leaves. An unhashable value is compared by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
            self._identity = (type(value), value)
        except TypeError:
            self._identity = (type(value), id(value))

    def __reduce__(self) -> tuple:
        return type(self), (self.value,)

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Opaque) and self._identity == other._identity

    def __repr__(self) -> str:
        return repr(self.value)


def is_array(value: Any) -> bool:
    """True for the arrays that JAX accepts: not for strings, objects or dates."""
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.kind not in "OSUMm"
    return isinstance(value, jax.Array)


def is_key(value: Any) -> bool:
    return is_array(value) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def is_traced(tree: PyTree) -> bool:
    kinds = set(map(type, jax.tree.leaves(tree)))
    return any(issubclass(kind, jax.core.Tracer) for kind in kinds)


def array_module(*trees: PyTree) -> Any:
    """NumPy where possible: it is quicker to call and keeps float64."""
    return jax.numpy if is_traced(trees) else np


def shield(tree: PyTree) -> PyTree:
    """Hides from JAX each leaf that it could not trace."""
    return jax.tree.map(
        lambda leaf: leaf if is_array(leaf) or is_number(leaf) else Opaque(leaf), tree
    )


def reveal(tree: PyTree) -> PyTree:
    """Undoes `shield`."""
    return jax.tree.map(
        lambda leaf: leaf.value if isinstance(leaf, Opaque) else leaf,
        tree,
        is_leaf=lambda node: isinstance(node, Opaque),
    )


def lists_to_arrays(tree: PyTree) -> PyTree:
    """Turns each rectangular list of numbers into one NumPy array."""

    def shape_of(node: Any) -> tuple[int, ...] | None:
        if is_number(node) or isinstance(node, np.number):
            return ()
        shapes = {shape_of(item) for item in node} if type(node) is list else {None}
        shape = shapes.pop() if len(shapes) == 1 else None
        return None if shape is None else (len(node), *shape)

    return jax.tree.map(
        lambda node: np.array(node) if type(node) is list else node,
        tree,
        is_leaf=lambda node: type(node) is list and shape_of(node) is not None,
    )


def brief(tree: PyTree) -> str:
    """A tree on one line."""
    with np.printoptions(precision=5, threshold=12, edgeitems=3):
        text = " ".join(str(tree).split())
    return text if len(text) <= 160 else text[:157] + "..."


def dotted(path: tuple) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def named_leaves(tree: PyTree) -> dict[str, Any]:
    """The leaves by dotted path, in order."""
    return {dotted(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def with_leaves(tree: PyTree, leaves: Iterable[Any]) -> PyTree:
    return jax.tree.unflatten(jax.tree.structure(tree), leaves)
