"""Which devices a run takes place on."""

import contextlib
import itertools
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.extend.mlir.dialects import sdy
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec

from jzo._core.pytree import PyTree, is_key

_GROUPS = itertools.count()


def _grouped(_: Any, value: Any, like: Any) -> list:
    """Shardy gives all members of a group one sharding."""
    if getattr(jax.config, "jax_use_shardy_partitioner", True):
        group = next(_GROUPS)
        sdy.sharding_group(value, group)
        sdy.sharding_group(like, group)
    return [value]


def _batched(arrays: tuple, axes: tuple) -> tuple[Array, int | None]:
    """A batch of values has no array of its own shape to follow."""
    (value, like), (axis, like_axis) = arrays, axes
    return (_alike_p.bind(value, like) if axis == like_axis else value), axis


# JAX 0.12 has dropped `shard_alike`, but not the operation that it was lowered to.
_alike_p = Primitive("sharded_like")
_alike_p.def_impl(lambda value, like: jax.device_put(value, like.sharding))
_alike_p.def_abstract_eval(lambda value, like: value)
ad.defjvp(_alike_p, lambda tangent, value, like: tangent, None)
batching.primitive_batchers[_alike_p] = _batched
# A cached lowering would put all arrays of one shape into the same group.
mlir.register_lowering(_alike_p, _grouped, cacheable=False)


def _is_placed(leaf: Any) -> bool:
    is_concrete = isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)
    return is_concrete and leaf.committed


def beside(tree: PyTree, value: Any) -> Any:
    """`value` on the one device that the user has put `tree` on, if there is one."""
    placed = filter(_is_placed, jax.tree.leaves(tree))
    devices = {device for leaf in placed for device in leaf.sharding.device_set}
    return jax.device_put(value, *devices) if len(devices) == 1 else value


def together(leaves: list) -> list:
    """Moves the placed arrays to the devices of the widest, or else the largest."""
    placed = list(filter(_is_placed, leaves))
    if not placed:
        return leaves
    home = max(placed, key=lambda leaf: (leaf.sharding.num_devices, leaf.size)).sharding
    if isinstance(home, NamedSharding):
        home = NamedSharding(home.mesh, PartitionSpec())

    def is_away(leaf: Any) -> bool:
        return _is_placed(leaf) and leaf.sharding.device_set != home.device_set

    return [jax.device_put(leaf, home) if is_away(leaf) else leaf for leaf in leaves]


def unplaced(tree: PyTree) -> PyTree:
    """The tree, with the arrays that were tied to devices free to go anywhere.

    NumPy's arrays are copied, since a run in NumPy would share them with the caller.
    """

    def freed(leaf: Any) -> Any:
        if not _is_placed(leaf):
            return leaf.copy() if isinstance(leaf, np.ndarray) else leaf
        if is_key(leaf):
            words = jax.device_get(jax.random.key_data(leaf))
            return jax.random.wrap_key_data(words, impl=jax.random.key_impl(leaf))
        return jax.device_get(leaf)

    return jax.tree.map(freed, tree)


def with_auto_axes(tree: PyTree) -> PyTree:
    """The same shards, but left to XLA to compute with, as no mesh is in context.

    Explicit axes would ask the objective and the solver to say where each result goes.
    """

    def relaxed(leaf: Any) -> Any:
        if not _is_placed(leaf) or not isinstance(leaf.sharding, NamedSharding):
            return leaf
        mesh = leaf.sharding.mesh
        if not mesh.explicit_axes:
            return leaf
        auto = (AxisType.Auto,) * len(mesh.axis_names)
        mesh = Mesh(mesh.devices, mesh.axis_names, axis_types=auto)
        return jax.device_put(leaf, NamedSharding(mesh, leaf.sharding.spec))

    is_in_context = not jax.sharding.get_abstract_mesh().empty
    return tree if is_in_context else jax.tree.map(relaxed, tree)


def outside_any_mesh() -> contextlib.AbstractContextManager:
    """For tracing what will run inside a `shard_map`, where all arrays are whole."""
    return jax.sharding.use_abstract_mesh(AbstractMesh((), ()))


def whole_rows(table: Any, rows: Array) -> Array:
    """`table[rows]`, on every device if the table is sharded over Explicit axes."""
    table = jnp.asarray(table)
    mesh = jax.typeof(table).sharding.mesh
    whole = NamedSharding(mesh, PartitionSpec()) if mesh.explicit_axes else None
    return table.at[rows].get(mode="promise_in_bounds", out_sharding=whole)


def replicated(tree: PyTree, mesh: Mesh) -> PyTree:
    """Every process has the same values, so none needs to send them."""
    sharding = NamedSharding(mesh, PartitionSpec())

    def copied(leaf: Any) -> Array:
        leaf = jnp.asarray(leaf)
        if sharding.is_fully_addressable or not leaf.is_fully_addressable:
            return jax.device_put(leaf, sharding)
        copies = [jax.device_put(leaf, one) for one in sharding.addressable_devices]
        return jax.make_array_from_single_device_arrays(leaf.shape, sharding, copies)

    return jax.tree.map(copied, tree)


def in_own_mesh(tree: PyTree) -> contextlib.AbstractContextManager:
    """Outside `jit`, an array can be given Explicit axes only with their mesh set."""
    shardings = (leaf.sharding for leaf in filter(_is_placed, jax.tree.leaves(tree)))
    meshes: list = [one.mesh for one in shardings if isinstance(one, NamedSharding)]
    is_needed = meshes and meshes[0].explicit_axes
    if is_needed and jax.sharding.get_abstract_mesh().empty:
        return jax.set_mesh(meshes[0])
    return contextlib.nullcontext()


def has_explicit_axes(array: Array) -> bool:
    return any(jax.typeof(array).sharding.spec)


def is_sharded(array: Array) -> bool:
    """Whether the array may be split over devices, as far as its type shows."""
    mesh = jax.typeof(array).sharding.mesh
    return mesh.size > 1 and bool(mesh.auto_axes or mesh.explicit_axes)


def explicit_sharding(shape: tuple[int, ...], like: Array) -> NamedSharding | None:
    """That of `like`, for a shape that broadcasts against it."""
    sharding = jax.typeof(like).sharding
    if not sharding.mesh.explicit_axes:
        return None
    names = [None] * len(shape) + list(sharding.spec)
    pairs = zip(shape, names[len(names) - len(shape) :], strict=True)
    spec = PartitionSpec(*(name if size > 1 else None for size, name in pairs))
    return NamedSharding(sharding.mesh, spec)


def sharded_like(value: Array, like: Array) -> Array:
    """`value`, split over the devices as `like` is, against which it broadcasts."""
    if sharding := explicit_sharding(value.shape, like):
        return jax.sharding.reshard(value, sharding)
    if is_sharded(like) and value.shape == like.shape:
        return _alike_p.bind(value, like)
    return value


def unsharded(value: Array) -> Array:
    """A small array, whole on every device of an Explicit mesh."""
    mesh = jax.typeof(value).sharding.mesh
    if not mesh.explicit_axes:
        return value
    return jax.sharding.reshard(value, NamedSharding(mesh, PartitionSpec()))


def indices_like(like: Array, axes: Iterable[int]) -> list[Array]:
    """For each axis, every entry's index along it, made where the entry is."""
    sharding = explicit_sharding(like.shape, like)
    return [
        lax.broadcasted_iota(jnp.uint32, like.shape, axis, out_sharding=sharding)
        for axis in axes
    ]
