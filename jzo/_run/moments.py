"""The mean and spread of values that arrive a chunk at a time."""

from typing import Any

import numpy as np
from jax import Array

from jzo._core.arrays import xp
from jzo._core.pytree import AnyArray, Node, array_module


class Moments(Node):
    """Of the finite values so far: of one quantity, or of each of a vector."""

    count: AnyArray
    mean: AnyArray
    squares: AnyArray  # of the deviations from the mean

    @property
    def deviation(self) -> Array:
        """The standard deviation of one value. It is 0 with fewer than two."""
        return xp.sqrt(self.squares / self._at_least_one(self.count - 1))

    @property
    def stderr(self) -> Array:
        return self.deviation / xp.sqrt(self._at_least_one(self.count))

    def _at_least_one(self, count: AnyArray) -> Array:
        return xp.maximum(count, 1).astype(self.mean.dtype)

    def including(self, values: AnyArray) -> "Moments":
        """`values` has the samples on its first axis."""
        library = array_module(self, values)
        values = values.astype(self.mean.dtype)
        finite = library.isfinite(values)
        count = self.count + finite.sum(0, dtype=np.int32)
        # Deviations are taken from a value that was seen, which keeps them small.
        seen = library.take_along_axis(values, finite.argmax(0, keepdims=True), 0)[0]
        pivot = library.where(self.count > 0, self.mean, seen)
        shifted = library.where(finite, values, pivot[None]) - pivot[None]
        change = shifted.sum(0) / library.maximum(count, 1).astype(values.dtype)
        squares = self.squares + (shifted * (shifted - change[None])).sum(0)
        return Moments(
            count,
            library.where(count > 0, pivot + change, self.mean),
            library.where(count > 0, library.maximum(squares, 0), self.squares),
        )


def no_moments(dtype: Any, shape: tuple[int, ...] = ()) -> Moments:
    zero = np.zeros(shape, dtype)
    return Moments(np.zeros(shape, np.int32), zero, zero)
