"""The map between a user's pytree and the flat vector that the solvers work on."""

import dataclasses
import functools
import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jzo._core.labels import Labels, is_series, series_values
from jzo._core.pytree import (
    AnyArray,
    Opaque,
    PyTree,
    array_module,
    dotted,
    is_array,
    is_number,
    is_traced,
)


@functools.cache
def _ends(whole: np.dtype, real: np.dtype) -> tuple[Any, Any]:
    """The least and greatest floats that fit in an integer type."""
    ends = np.iinfo(whole)
    least, most = real.type(ends.min), real.type(ends.max)
    return least, most if int(most) <= ends.max else np.nextafter(most, least)


class Variable(NamedTuple):
    """A leaf that moves, and where it starts in the flat vector.

    Attributes:
        whole: whether it takes whole numbers only, or that for each of its entries.
        is_int: it was written as integers, and is handed back as integers.
        int_type: their type, unless that is Python's own.
    """

    start: int
    shape: tuple[int, ...]
    dtype: np.dtype
    labels: Labels | None = None  # if it is a pandas Series
    whole: bool | tuple[bool, ...] = False
    is_int: bool = False
    int_type: np.dtype | None = None

    @property
    def stop(self) -> int:
        return self.start + math.prod(self.shape)

    def rounded(self, part: AnyArray) -> AnyArray:
        """`part` may have leading axes."""
        xp = np if isinstance(part, np.ndarray | np.generic) else jnp
        if self.is_int:
            dtype = np.dtype(self.int_type or int)
            dtype = dtype if xp is np else jax.dtypes.canonicalize_dtype(dtype)
            ends = _ends(dtype, part.dtype)
            return xp.clip(xp.round(part), *ends).astype(dtype)
        marks = self.whole is True or np.reshape(self.whole, self.shape)
        nearest = xp.round(part) + 0  # which turns −0 into 0
        return xp.where(np.broadcast_to(marks, part.shape), nearest, part)[()]


@dataclasses.dataclass(frozen=True)
class Layout:
    """Each leaf is a `Variable`, an `Opaque` value, or None for a fixed array."""

    structure: Any
    leaves: tuple[Variable | Opaque | None, ...]

    @functools.cached_property
    def variables(self) -> list[Variable]:
        return [leaf for leaf in self.leaves if isinstance(leaf, Variable)]

    @functools.cached_property
    def names(self) -> list[str]:
        """The dotted path of each leaf."""
        tree = self.structure.unflatten(range(len(self.leaves)))
        return [dotted(path) for path, _ in jax.tree.leaves_with_path(tree)]

    @property
    def variable_names(self) -> list[str]:
        named = zip(self.names, self.leaves, strict=True)
        return [name or "x" for name, leaf in named if isinstance(leaf, Variable)]

    @functools.cached_property
    def shapes(self) -> tuple[tuple[int, ...], ...]:
        return tuple(variable.shape for variable in self.variables)

    @property
    def size(self) -> int:
        return self.variables[-1].stop

    @functools.cached_property
    def dtype(self) -> np.dtype:
        """The flat vector's type: float32, or float64 if any variable is."""
        wide = any(variable.dtype == np.float64 for variable in self.variables)
        return np.dtype(np.float64 if wide else np.float32)

    @functools.cached_property
    def is_whole(self) -> np.ndarray | None:
        """Marks the whole numbers in the flat vector, if there are any."""
        if not any(one.whole for one in self.variables):
            return None
        return np.concatenate(
            [np.broadcast_to(one.whole, one.stop - one.start) for one in self.variables]
        )

    @functools.cached_property
    def relaxed(self) -> "Layout":
        """With every variable real."""
        leaves = (
            Variable(*leaf[:4]) if isinstance(leaf, Variable) else leaf
            for leaf in self.leaves
        )
        return Layout(self.structure, tuple(leaves))

    @property
    def held(self) -> PyTree:
        """The `frozen` that gives this layout."""
        marks = (not isinstance(leaf, Variable) for leaf in self.leaves)
        return self.structure.unflatten(marks)

    def child(self, index: int) -> "Layout":
        """That of one member of a tuple whose leaves are all variables."""
        children = self.structure.children()
        first = sum(child.num_leaves for child in children[:index])
        leaves = self.variables[first : first + children[index].num_leaves]
        moved = (leaf._replace(start=leaf.start - leaves[0].start) for leaf in leaves)
        return Layout(children[index], tuple(moved))

    def parts(self, tree: PyTree, xp: Any = jnp) -> tuple[list[AnyArray], tuple]:
        """The variables in their own shapes but in one type, and the fixed arrays."""
        pairs = list(zip(self.leaves, self.structure.flatten_up_to(tree), strict=True))
        parts = [
            xp.asarray(_unlabelled(value), self.dtype)
            for leaf, value in pairs
            if isinstance(leaf, Variable)
        ]
        return parts, tuple(value for leaf, value in pairs if leaf is None)

    def flatten(self, tree: PyTree, xp: Any = jnp) -> tuple[AnyArray, tuple]:
        """The variables as one vector, and the fixed arrays."""
        parts, fixed = self.parts(tree, xp)
        parts = [part.reshape(-1) for part in parts]
        return (parts[0] if len(parts) == 1 else xp.concatenate(parts)), fixed

    def split(self, flat: AnyArray) -> list[AnyArray]:
        """Each variable's part of the last axis of `flat`, in its own shape."""
        if self.shapes == (flat.shape[-1:],):
            return [flat]  # outside jit, even a slice that changes nothing takes time
        return [
            flat[..., leaf.start : leaf.stop].reshape(flat.shape[:-1] + leaf.shape)
            for leaf in self.variables
        ]

    def assembled(
        self, parts: Iterable[AnyArray], fixed: tuple, *, widen: bool = False
    ) -> PyTree:
        """The tree with these variables.

        With `widen`, half-precision leaves come as float32, since rounding them
        would erase a small perturbation.
        """
        parts, arrays = iter(parts), iter(fixed)

        def rebuild(leaf: Variable | Opaque | None) -> Any:
            if not isinstance(leaf, Variable):
                return next(arrays) if leaf is None else leaf.value
            dtype = np.float32 if widen and leaf.dtype.itemsize < 4 else leaf.dtype
            part = next(parts)
            if leaf.whole:
                return leaf.rounded(part.astype(dtype))
            is_done = part.dtype == dtype and not isinstance(part, np.ndarray)
            return part if is_done else part.astype(dtype)  # NumPy's must be a copy

        return self.structure.unflatten(map(rebuild, self.leaves))

    def unflatten(self, flat: AnyArray, fixed: tuple, *, widen: bool = False) -> PyTree:
        """A Series gets its index back, unless it is traced."""
        with jax.transfer_guard("allow"):  # outside jit, a slice sends its bounds
            tree = self.assembled(self.split(flat), fixed, widen=widen)
            return self._labelled(tree) if self.has_labels else tree

    def unflatten_rows(self, rows: np.ndarray, fixed: tuple) -> list[PyTree]:
        """A widened tree for each row, with the slicing done once for all."""
        stacked = self.assembled(self.split(rows), fixed, widen=True)
        values = self.structure.flatten_up_to(stacked)
        columns = [
            list(value) if isinstance(leaf, Variable) else [value] * len(rows)
            for leaf, value in zip(self.leaves, values, strict=True)
        ]
        trees = map(self.structure.unflatten, zip(*columns, strict=True))
        return list(map(self._labelled, trees) if self.has_labels else trees)

    @functools.cached_property
    def has_labels(self) -> bool:
        return any(variable.labels for variable in self.variables)

    def _labelled(self, tree: PyTree) -> PyTree:
        def labelled(leaf: Variable | Opaque | None, value: Any) -> Any:
            labels = leaf.labels if isinstance(leaf, Variable) else None
            return value if labels is None or is_traced(value) else labels.on(value)

        values = self.structure.flatten_up_to(tree)
        return self.structure.unflatten(map(labelled, self.leaves, values))

    def integers(self, fixed: tuple) -> list[str]:
        """The dotted paths of the leaves that hold integers."""
        arrays = iter(fixed)
        held = {
            index: next(arrays) if leaf is None else leaf.value
            for index, leaf in enumerate(self.leaves)
            if not isinstance(leaf, Variable)
        }
        return [self.names[i] for i, one in held.items() if has_type(one, jnp.integer)]

    def spread(self, name: str, tree: PyTree, default: float | None = None) -> AnyArray:
        """One number per variable from a scalar or a prefix of the start's tree.

        `default` stands in for None and for keys missing from a dict.
        """
        xp = array_module(tree)
        parts = []
        for leaf, value in zip(
            self.leaves, per_leaf(name, tree, self.structure), strict=True
        ):
            if isinstance(leaf, Variable):
                value = default if value is None else value
                if leaf.labels is not None:
                    value = leaf.labels.aligned(name, value, default)
                if value is None:
                    raise ValueError(f"{name} needs a value for every variable of x0.")
                try:
                    part = xp.broadcast_to(xp.asarray(value, float), leaf.shape)
                except (TypeError, ValueError) as error:
                    raise ValueError(
                        f"{name} must be a number or match x0, but got {value!r} for "
                        f"an array of shape {leaf.shape}."
                    ) from error
                parts.append(part.reshape(-1))
        return xp.concatenate(parts)


def is_scalar(value: Any) -> bool:
    return isinstance(value, int | float) or (is_array(value) and value.shape == ())


def per_leaf(name: str, tree: PyTree, structure: Any) -> Iterator[Any]:
    """For each leaf of `structure`, the part of `tree` that stands over it."""
    if structure.node_data() is None or tree is None or is_scalar(tree):
        yield from [tree] * structure.num_leaves
        return
    (kind, keys), children = structure.node_data(), structure.children()
    if kind is dict and isinstance(tree, dict) and tree.keys() <= set(keys):
        parts = [tree.get(key) for key in keys]
    elif isinstance(tree, dict) and kind is dict:
        parts = None
    elif issubclass(kind, list | tuple) and is_array(tree):
        parts = list(tree)
    elif type(tree) is kind or {type(tree), kind} == {list, tuple}:
        parts = jax.tree.leaves(tree, is_leaf=lambda node: node is not tree)
    else:
        parts = None
    if parts is None or len(parts) != len(children):
        raise ValueError(
            f"{name} must be a single value or have the structure of x0. It has "
            f"{jax.tree.structure(tree)} where x0 has {structure}."
        )
    for part, child in zip(parts, children, strict=True):
        if child.num_leaves:
            yield from per_leaf(name, part, child)


_is_subtype = functools.cache(jnp.issubdtype)


def _unlabelled(leaf: Any) -> Any:
    return series_values(leaf) if is_series(leaf) else leaf


def has_type(leaf: Any, kind: Any) -> bool:
    if is_number(leaf):
        return jnp.issubdtype(type(leaf), kind)
    leaf = _unlabelled(leaf)
    return is_array(leaf) and _is_subtype(leaf.dtype, kind)


def resolved(frozen: Any, tree: PyTree) -> PyTree:
    """The marks themselves. A callable of the tree's own type is a marked module."""
    is_function = callable(frozen) and not isinstance(frozen, type(tree))
    return frozen(tree) if is_function else frozen


def layout_of(tree: PyTree, frozen: Any = None) -> Layout:
    """The floats of `tree` are its variables, but for those that `frozen` marks."""
    values, structure = jax.tree.flatten(tree)
    frozen = resolved(frozen, tree)
    leaves: list[Variable | Opaque | None] = []
    size = 0
    for value, held in zip(values, per_leaf("frozen", frozen, structure), strict=True):
        if not isinstance(held, bool | np.bool_ | None):
            raise TypeError(
                f"frozen must hold one Python bool for each leaf, but got {held!r}."
            )
        if has_type(value, jnp.complexfloating) or isinstance(value, complex):
            raise TypeError("x0 is complex. Pass its real and imaginary parts instead.")
        if has_type(value, jnp.floating) and not held:
            labels = Labels(value) if is_series(value) else None
            dtype = jnp.result_type(_unlabelled(value))
            leaves.append(Variable(size, np.shape(value), dtype, labels))
            size += np.size(value)
        else:
            leaves.append(None if is_array(value) else Opaque(value))
    if size == 0:
        raise ValueError(
            "x0 is empty: it has no floating-point value that is free to move. Pass "
            "an array of floats, or a pytree that holds one."
        )
    return Layout(structure, tuple(leaves))
