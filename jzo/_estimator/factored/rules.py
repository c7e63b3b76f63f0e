"""How each of JAX's operations acts on a factored array.

A rule gets the operation's result on the bases, its operands and its parameters. It
returns the true result, or None if that needs the array to be formed.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jzo._core.placement import explicit_sharding, sharded_like, unsharded
from jzo._estimator.factored.matrix import Factored, corrected, dense

Rule = Callable[..., Any]


def _unchanged(result: Array, w: Factored, **_: Any) -> Factored:
    return w.replace(base=result)


def _resharded(result: Array, w: Factored, **_: Any) -> Factored:
    """The factors stay whole, but the result may be on another mesh."""
    whole = jax.NamedSharding(jax.typeof(result).sharding.mesh, jax.P())
    left, right, gain = jax.sharding.reshard((w.left, w.right, w.gain), whole)
    return w.replace(base=result, left=left, right=right, gain=gain)


def _cast(result: Array, w: Factored, **_: Any) -> Factored | None:
    """A cast to under 16 bits is a quantiser, whose steps the probes must feel."""
    is_wide = jnp.issubdtype(result.dtype, jnp.floating) and result.dtype.itemsize > 1
    if not is_wide:
        return None
    dtype = max(result.dtype, w.left.dtype, key=lambda one: one.itemsize)
    w = w.replace(gain=w.gain.astype(dtype))
    return w.mapped(result, lambda factor: factor.astype(dtype))


def _negated(result: Array, w: Factored) -> Factored:
    return w.replace(base=result, gain=-w.gain)


def _scaled(result: Array, w: Factored, gain: Array) -> Factored | None:
    """By one number, or by one for each row or for each column."""
    if isinstance(gain, Factored):
        return None
    gain = unsharded(jnp.asarray(gain, w.left.dtype))
    gain = gain.reshape((1,) * (w.left.ndim - gain.ndim) + gain.shape)
    for side in "left", "right":
        factor = getattr(w, side)
        if np.broadcast_shapes(factor.shape, gain.shape) == factor.shape:
            return w.replace(base=result, **{side: factor * gain})
    return None


def _multiplied(result: Array, a: Any, b: Any, **_: Any) -> Factored | None:
    return _scaled(result, a, b) if isinstance(a, Factored) else _scaled(result, b, a)


def _divided(result: Array, a: Any, b: Any) -> Factored | None:
    return None if isinstance(b, Factored) else _scaled(result, a, 1 / jnp.asarray(b))


def _added(result: Array, a: Any, b: Any) -> Array | None:
    """A bias that is spread over many rows costs less than the sum itself."""
    factored = [one for one in (a, b) if isinstance(one, Factored)]
    if any(one.base.size == result.size for one in factored):
        return None
    return sharded_like(lax.add(dense(a), dense(b)), result)


def _each_rank(
    change: Callable[[Array], Array], result: Array, w: Factored
) -> Factored:
    return w.mapped(result, jax.vmap(change))


def _transposed(result: Array, w: Factored, *, permutation: tuple) -> Factored:
    return _each_rank(lambda factor: factor.transpose(permutation), result, w)


def _reversed(result: Array, w: Factored, *, dimensions: tuple) -> Factored:
    return _each_rank(lambda factor: lax.rev(factor, dimensions), result, w)


def _squeezed(result: Array, w: Factored, *, dimensions: tuple) -> Factored:
    return _each_rank(lambda factor: lax.squeeze(factor, dimensions), result, w)


def _broadcast(
    result: Array, w: Factored, *, broadcast_dimensions: tuple, **_: Any
) -> Factored:
    added = [axis for axis in range(result.ndim) if axis not in broadcast_dimensions]
    return _each_rank(lambda factor: jnp.expand_dims(factor, added), result, w)


def _matching_runs(old: Sequence[int], new: Sequence[int]) -> Iterator[tuple]:
    """The shortest runs of axes that hold as many entries before a reshape as after."""
    shared = {*np.cumprod(old).tolist()} & {*np.cumprod(new).tolist()}

    def ends(shape: Sequence[int]) -> list[int]:
        totals = np.cumprod(shape)
        return [0, *(int((totals <= total).sum()) for total in sorted(shared))]

    first, second = ends(old), ends(new)
    for i in range(len(shared)):
        yield slice(first[i], first[i + 1]), slice(second[i], second[i + 1])


def _reshaped(
    result: Array, w: Factored, *, dimensions: Any, **_: Any
) -> Factored | None:
    old, new = w.base.shape, result.shape

    def reshape(factor: Array) -> Array:
        before: list[int] = []
        after: list[int] = []
        for source, target in _matching_runs(old, new):
            is_ignored = math.prod(factor.shape[source]) == 1
            before += factor.shape[source] if is_ignored else old[source]
            after += (1,) * len(new[target]) if is_ignored else new[target]
        return jnp.broadcast_to(factor, before).reshape(after)

    if dimensions is not None:
        return None
    reshaped = _each_rank(reshape, result, w)
    return reshaped if reshaped.saves_work else None


def _window(
    result: Array, w: Factored, starts: Sequence, strides: Sequence | None = None
) -> Factored:
    """The part of `w` that has the shape of `result`, from fixed indices."""

    def cut(factor: Array) -> Array:
        steps = strides or (1,) * factor.ndim
        axes = zip(factor.shape, starts, result.shape, steps, strict=True)
        return factor[
            tuple(
                slice(start, start + size * step, step) if own > 1 else slice(None)
                for own, start, size, step in axes
            )
        ]

    return _each_rank(cut, result, w)


def _sliced(
    result: Array, w: Factored, *, start_indices: tuple, strides: Any, **_: Any
) -> Factored:
    return _window(result, w, start_indices, strides)


def _split(results: list, w: Factored, *, sizes: tuple, axis: int) -> list:
    along = np.eye(w.base.ndim, dtype=int)[axis]
    starts = np.cumsum([0, *sizes])
    return [_window(one, w, starts[i] * along) for i, one in enumerate(results)]


def _unstacked(results: list, w: Factored, *, axis: int) -> list:
    def layer(index: int) -> Callable[[Array], Array]:
        return lambda factor: lax.index_in_dim(
            factor, min(index, factor.shape[axis] - 1), axis, keepdims=False
        )

    return [_each_rank(layer(i), one, w) for i, one in enumerate(results)]


def _dynamically_sliced(
    result: Array, w: Factored, *starts: Array, slice_sizes: tuple
) -> Factored:
    def cut(factor: Array) -> Array:  # on an axis of length 1, any start clamps to 0
        sizes = tuple(map(min, slice_sizes, factor.shape))
        return lax.dynamic_slice(factor, starts, sizes, allow_negative_indices=False)

    return _each_rank(cut, result, w)


def _gathered(
    result: Array,
    w: Factored,
    indices: Array,
    *,
    dimension_numbers: Any,
    slice_sizes: tuple,
    mode: Any,
    **_: Any,
) -> Factored | None:
    if dimension_numbers.operand_batching_dims:
        return None
    indices = unsharded(jnp.asarray(indices))

    def gather(factor: Array) -> Array:
        sizes = tuple(map(min, slice_sizes, factor.shape))
        return lax.gather(factor, indices, dimension_numbers, sizes, mode="clip")

    found = _each_rank(gather, result, w)
    if mode != lax.GatherScatterMode.FILL_OR_DROP:
        return found
    last = np.subtract(w.base.shape, slice_sizes)[
        list(dimension_numbers.start_index_map)
    ]
    last = jnp.broadcast_to(last.astype(np.int32), indices.shape)
    is_inside = ((indices >= 0) & (indices.astype(np.int32) <= last)).all(-1)
    is_inside = jnp.expand_dims(is_inside, dimension_numbers.offset_dims)
    return found.replace(left=jnp.where(is_inside[None], found.left, 0))


def _aligned(array: Array, places: Sequence[int], ndim: int) -> Array:
    """The array with its axis i at `places[i]`, and length 1 elsewhere."""
    missing = [axis for axis in range(ndim) if axis not in places]
    return jnp.expand_dims(array.transpose(np.argsort(places).tolist()), missing)


def _product(
    result: Array, a: Any, b: Any, *, dimension_numbers: Any, **_: Any
) -> Array | None:
    """x(W + abᵀ) = xW + (x·a)bᵀ, for any axes and on either side."""
    if result.size == 0:
        return result
    is_partial = jax.typeof(result).sharding.spec.unreduced
    if isinstance(a, Factored) == isinstance(b, Factored) or is_partial:
        return None
    # All arrays get the same axes: the rank, those of the result, and the summed ones.
    summed_axes, batch_axes = dimension_numbers
    ndim = 1 + result.ndim + len(summed_axes[0])
    summed = tuple(range(1 + result.ndim, ndim))
    free = iter(range(1 + len(batch_axes[0]), 1 + result.ndim))
    for operand, own_summed, own_batch in zip((a, b), *dimension_numbers, strict=True):
        known = dict(zip(own_summed, summed, strict=True))
        known |= {axis: 1 + place for place, axis in enumerate(own_batch)}
        own = range(
            operand.base.ndim if isinstance(operand, Factored) else operand.ndim
        )
        places = [known.get(axis) or next(free) for axis in own]
        if isinstance(operand, Factored):
            sides, gain = (operand.left, operand.right), operand.gain
            factors = [_aligned(one, [0, *places], ndim) for one in sides]
        else:
            x = _aligned(jnp.asarray(operand), places, ndim)

    def summed_size(factor: Array) -> int:
        return math.prod(factor.shape[1 + result.ndim :])

    outer, inner = sorted(factors, key=summed_size)
    if summed_size(outer) > 1:
        return None
    if result.dtype.itemsize > 4:  # complex, or float64
        wide = np.promote_types(inner.dtype, result.dtype)
        inner, outer, gain = (one.astype(wide) for one in (inner, outer, gain))
    projected = _contracted(x.astype(inner.dtype), inner, len(summed), result)
    return corrected(result, gain * projected, outer.squeeze(summed))


def _contracted(x: Array, factor: Array, count: int, like: Array) -> Array:
    """x·factor summed over the last `count` axes, as a product, which is quicker."""
    shape = np.broadcast_shapes(x.shape, factor.shape)[: x.ndim - count]
    first, second, kept = (
        [axis for axis, size in enumerate(one) if size > 1]
        for one in (x.shape, factor.shape, shape)
    )
    sharding = explicit_sharding(shape, like)
    if sharding is not None:
        sharding = sharding.update(spec=[sharding.spec[axis] for axis in kept])
    operands: Any = x.squeeze(), first, factor.squeeze(), second, kept
    product = jnp.einsum(*operands, precision="highest", out_sharding=sharding)
    return jnp.expand_dims(product, [i for i in range(len(shape)) if i not in kept])


def _convolved(
    result: Array, x: Any, w: Any, *, dimension_numbers: Any, **params: Any
) -> Array | None:
    """One filter for each rank, spread over the output's channels."""
    groups = params["feature_group_count"] * params["batch_group_count"]
    if isinstance(x, Factored) or groups > 1:
        return None
    own, channels = dimension_numbers.rhs_spec[0], dimension_numbers.out_spec[1]
    kernel, gains = sorted((w.left, w.right), key=lambda factor: factor.shape[1 + own])
    if kernel.shape[1 + own] > 1 or gains[0].size > gains.shape[1 + own]:
        return None
    shape = [1 if axis == own else size for axis, size in enumerate(w.base.shape)]
    kernels = jnp.concatenate([jnp.broadcast_to(one, shape) for one in kernel], own)
    params.update(preferred_element_type=None, out_sharding=None)
    responses = lax.conv_general_dilated(
        x.astype(kernels.dtype),
        kernels,
        dimension_numbers=dimension_numbers,
        **params,
    )
    responses = jnp.expand_dims(jnp.moveaxis(responses, channels, 0), 1 + channels)
    gains = _aligned(gains.reshape(len(gains), -1), [0, 1 + channels], responses.ndim)
    return corrected(result, w.gain * responses, gains)


RULES: dict[str, Rule] = {
    "add": _added,
    "broadcast_in_dim": _broadcast,
    "conv_general_dilated": _convolved,
    "convert_element_type": _cast,
    "div": _divided,
    "dot_general": _product,
    "dynamic_slice": _dynamically_sliced,
    "gather": _gathered,
    "mul": _multiplied,
    "neg": _negated,
    "reshape": _reshaped,
    "reshard": _resharded,
    "rev": _reversed,
    "slice": _sliced,
    "split": _split,
    "squeeze": _squeezed,
    "transpose": _transposed,
    "unstack": _unstacked,
    **dict.fromkeys(
        ("copy", "name", "pvary", "sharding_constraint", "stop_gradient"), _unchanged
    ),
}
