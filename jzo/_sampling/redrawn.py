"""Dense directions of a large or sharded model, kept as their place in the stream.

Each entry is a function of its own index. So a leaf is drawn only where it is used,
and each device draws its own shard.
"""

import itertools
import math
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jzo._core.linalg import promoted
from jzo._core.placement import indices_like, is_sharded, sharded_like
from jzo._core.pytree import AnyArray, Node, static, with_leaves
from jzo._sampling import counter
from jzo._sampling.directions import Directions, flip_group_size, flipped

# Drawing in a loop keeps XLA's CPU backend from storing the generator's words.
_BLOCK = 2**16
_PAGE = 2**32  # the most entries that the generator's counter can tell apart


class _Place(Node):
    """Where a leaf starts in the stream. A page has a key of its own."""

    page: AnyArray
    column: AnyArray


def _paged_axes(shape: tuple[int, ...]) -> int:
    """How many leading axes number the pages of a leaf that needs several."""
    return next(k for k in itertools.count() if math.prod(shape[k:]) < _PAGE)


def _places(parts: list[Array]) -> Iterator[_Place]:
    page = column = 0
    for part in parts:
        if column + part.size >= _PAGE:
            page, column = page + 1, 0
        yield _Place(np.uint32(page), np.uint32(column))
        page += math.prod(part.shape[: _paged_axes(part.shape)]) - 1
        column += part.size


def _entries(place: _Place, like: Array) -> _Place:
    """The place of each entry of a leaf."""

    def numbered(first: Array, axes: range) -> Array:
        strides = (math.prod(like.shape[axis + 1 : axes.stop]) for axis in axes)
        steps = map(jnp.multiply, indices_like(like, axes), map(np.uint32, strides))
        return sum(steps, first)

    paged = _paged_axes(like.shape)
    columns = numbered(place.column, range(paged, like.ndim))
    return _Place(numbered(place.page, range(paged)), sharded_like(columns, like))


class Redrawn(Directions):
    """The directions `indices` of `directions.KINDS[kind]`, but for a frame's.

    Its methods take the variables as a list of arrays in their order, of any shapes.
    """

    key: Array
    iteration: Array
    indices: Array
    factors: Array
    lengths: AnyArray
    kind: str = static()
    n: int = static()

    @property
    def _group(self) -> int:
        return flip_group_size(self.n) if self.kind == "sign_flip" else 1

    def _unscaled(self, at: _Place) -> Array:
        """Normals or signs, with a leading axis for the directions."""
        key: AnyArray = [self.key[0] ^ (at.page << 8), self.key[1]]
        key = [word[None] if word.ndim else word for word in key]
        rows, columns = _along_samples(self.indices, at.column), at.column[None]
        is_corner = self.kind == "rademacher"
        if not is_corner:
            group = min(self._group, 2**30)
            values = counter.normals_at(key, self.iteration, rows // group, columns)
            if group == 1:
                return values
        place = counter.Stream.SIGNS, self.iteration, rows // 32, columns
        words = counter.words(key, *place)[0] >> (rows % 32).astype(np.uint32)
        return flipped(jnp.float32(1) if is_corner else values, words)

    def normalised(self, parts: list[Array]) -> "Redrawn":
        factors = jnp.full_like(self.factors, float(self.n) ** -0.5)
        if self.kind == "rademacher":
            return self.replace(factors=factors)
        squares = sum(map(_squares, itertools.repeat(self), _places(parts), parts))
        if self.kind == "gaussian":
            return self.replace(factors=factors, lengths=squares / float(self.n))
        return self.replace(factors=lax.rsqrt(squares))

    def moved(self, parts: list[Array], radii: list[Array]) -> list[Array]:
        """Each part + radius·v, with a leading axis for the directions."""
        return list(map(_moved, itertools.repeat(self), _places(parts), parts, radii))

    def vectors(self) -> Array:
        return self.moved([jnp.zeros(self.n, np.float32)], [jnp.float32(1)])[0]

    def accumulate(self, total: AnyArray, weights: Array) -> AnyArray:
        parts = jax.tree.leaves(total)
        places = zip(_places(parts), parts, strict=True)
        return with_leaves(total, (_added(self, *one, weights) for one in places))

    def squared_lengths(self) -> AnyArray:
        return self.lengths


def _along_samples(values: Array, like: Array) -> Array:
    return values.reshape(-1, *(1,) * like.ndim)


def _whole_or_in_blocks(
    drawn: Redrawn, part: Array, whole: Callable[[], Array], loop: Callable[[], Array]
) -> Array:
    is_long = _BLOCK < part.size < 2**31
    if len(drawn.indices) > 1 or is_sharded(part) or not is_long:
        return whole()
    return lax.platform_dependent(cpu=loop, default=whole)


def _block(
    drawn: Redrawn, place: _Place, size: int, number: Array
) -> tuple[Array, Array]:
    """Where a block starts, and its entries. The last overlaps, with zeros there."""
    first = jnp.minimum(number * _BLOCK, size - _BLOCK)
    index = lax.iota(np.uint32, _BLOCK) + first.astype(np.uint32)
    values = drawn._unscaled(place.replace(column=place.column + index))[0]
    return first, jnp.where(index >= jnp.uint32(number * _BLOCK), values, 0)


@jax.jit  # leaves of one shape share a trace
def _squares(drawn: Redrawn, place: _Place, part: Array) -> Array:
    def whole() -> Array:
        values = drawn._unscaled(_entries(place, part))
        return (values * values).sum(range(1, values.ndim))

    def add(number: Array, total: Array) -> Array:
        return total + _block(drawn, place, part.size, number)[1] ** 2

    def loop() -> Array:
        zeros = jnp.zeros(_BLOCK, np.float32)
        return lax.fori_loop(0, -(-part.size // _BLOCK), add, zeros).sum(keepdims=True)

    return _whole_or_in_blocks(drawn, part, whole, loop)


@jax.jit
def _moved(drawn: Redrawn, place: _Place, part: Array, radius: Array) -> Array:
    def whole() -> Array:
        values = drawn._unscaled(_entries(place, part))
        values *= _along_samples(drawn.factors, part)
        change = jnp.multiply(
            *promoted(radius[None] if radius.ndim else radius, values)
        )
        return part[None] + change

    def add(number: Array, total: Array) -> Array:
        first, values = _block(drawn, place, part.size, number)
        gain = radius
        if radius.ndim:
            gain = lax.dynamic_slice_in_dim(radius.ravel(), first, _BLOCK)
        change = jnp.multiply(*promoted(gain, drawn.factors[0] * values))
        values = lax.dynamic_slice_in_dim(total, first, _BLOCK) + change
        return lax.dynamic_update_slice_in_dim(total, values, first, 0)

    def loop() -> Array:
        flat = lax.fori_loop(0, -(-part.size // _BLOCK), add, part.ravel())
        return flat.reshape(1, *part.shape)

    return _whole_or_in_blocks(drawn, part, whole, loop)


@jax.jit
def _added(drawn: Redrawn, place: _Place, part: Array, weights: Array) -> Array:
    if len(weights) == 1:
        return _moved(drawn, place, part, weights[0])[0]
    values = drawn._unscaled(_entries(place, part))
    weights, factors, values = promoted(weights, drawn.factors, values)
    return part + (_along_samples(weights * factors, part) * values).sum(0)
