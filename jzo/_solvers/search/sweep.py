"""A pass over many axes, a batch of them at each iteration."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jzo._core.linalg import ratio
from jzo._core.pytree import Node


class Sweep(Node):
    """The odd and even parts of F along each axis, measured up to `cursor`."""

    odd: Array
    even: Array
    cursor: Array

    def axes(self, batch: int, count: Array | int) -> Array:
        """The next axes of `count`. Past the last, it measures the first again."""
        return (self.cursor + jnp.arange(batch, dtype=np.int32)) % count

    def including(
        self, odd: Array, even: Array, count: Array | int
    ) -> tuple["Sweep", Array]:
        """Takes in the pairs along `axes`, and says whether the pass is complete."""
        every = jnp.arange(len(self.odd), dtype=np.int32)
        hits = self.axes(len(odd), count)[:, None] == every[None, :]
        times = hits.sum(0, dtype=odd.dtype)

        def placed(new: Array, old: Array) -> Array:
            return ratio(jnp.where(hits, new[:, None], 0).sum(0), times, old)

        is_complete = self.cursor + len(odd) >= count
        cursor = jnp.where(is_complete, 0, self.cursor + len(odd))
        return Sweep(
            placed(odd, self.odd), placed(even, self.even), cursor
        ), is_complete
