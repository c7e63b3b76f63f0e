"""One direction of a large model, kept as its place in the random stream."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jzo._core.linalg import promoted
from jzo._core.pytree import Numeric, static
from jzo._sampling import counter
from jzo._sampling.directions import Directions, flip_group_size, flipped

# Drawing in a loop keeps XLA from storing the generator's words for a whole model.
_BLOCK = 2**16


class Redrawn(Directions):
    """The same direction as `directions.KINDS[kind]` gives, but for a frame's."""

    key: Array
    iteration: Array
    index: Array
    factor: Numeric
    kind: str = static()
    n: int = static()

    @property
    def _group(self) -> int:
        return flip_group_size(self.n) if self.kind == "sign_flip" else 1

    def _normals(self, columns: Array) -> Array:
        row = self.index // self._group
        return counter.normals_at(self.key, self.iteration, row, columns)

    def _sum_of_squares(self) -> Array:
        size = min(self.n, _BLOCK)

        def add(block: Numeric, total: Array) -> Array:
            columns = jnp.arange(size, dtype=np.uint32) + jnp.uint32(block * size)
            return total + jnp.where(columns < self.n, self._normals(columns) ** 2, 0)

        return lax.fori_loop(
            0, -(-self.n // size), add, jnp.zeros(size, np.float32)
        ).sum()

    def normalised(self) -> "Redrawn":
        if self.kind in ("gaussian", "rademacher"):
            return self.replace(factor=np.float32(self.n**-0.5))
        return self.replace(factor=lax.rsqrt(self._sum_of_squares()))

    def _coordinates(self, columns: Array) -> Array:
        is_corner = self.kind == "rademacher"
        values = (
            jnp.ones(len(columns), np.float32) if is_corner else self._normals(columns)
        )
        if is_corner or self._group > 1:
            place = counter.Stream.SIGNS, self.iteration, self.index // 32, columns
            words = counter.words(self.key, *place)[0]
            values = flipped(values, words >> (self.index % 32).astype(np.uint32))
        return self.factor * values

    def added(self, base: Array, weight: Array, start: int = 0) -> Array:
        """base + weight · v[start : start + len(base)]."""
        size = min(len(base), _BLOCK)

        def add(block: Numeric, total: Array) -> Array:
            first = jnp.minimum(block * size, len(base) - size)  # the last one overlaps
            places = lax.iota(np.uint32, size) + first.astype(np.uint32)
            part = (
                lax.dynamic_slice_in_dim(weight, first, size) if weight.ndim else weight
            )
            coordinates = self._coordinates(places + np.uint32(start))
            change = jnp.multiply(*promoted(part, coordinates))
            change = jnp.where(places >= jnp.uint32(block * size), change, 0)
            values = lax.dynamic_slice_in_dim(total, first, size) + change
            return lax.dynamic_update_slice_in_dim(total, values, first, 0)

        if size == len(base):
            return add(0, base)
        return lax.fori_loop(0, -(-len(base) // size), add, base)

    def vectors(self) -> Array:
        return self.added(jnp.zeros(self.n, np.float32), jnp.float32(1))[None]

    def accumulate(self, total: Array, weights: Array) -> Array:
        return self.added(total, weights[0])

    def squared_lengths(self) -> Numeric:
        return self._sum_of_squares() / self.n if self.kind == "gaussian" else 1.0
