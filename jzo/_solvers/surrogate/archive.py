"""The evaluations so far, in a table of fixed size."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jzo._core.linalg import dot, inner
from jzo._core.pytree import Node
from jzo._solvers.surrogate import tuning

EMPTY = -1


class Archive(Node):
    """One row for each evaluation.

    Attributes:
        points: in the coordinates of the search.
        values: F there, or ∞ if it failed.
        samples: the number of the ξ. Rows with the same number shared one.
        order: how many evaluations came before it, or `EMPTY`.
    """

    points: Array
    values: Array
    samples: Array
    order: Array

    @property
    def is_filled(self) -> Array:
        return self.order != EMPTY

    def emptied(self) -> "Archive":
        return self.replace(order=jnp.full_like(self.order, EMPTY))

    def remoteness(self, centre: Array, whitening: Array) -> Array:
        """How little each row says about the centre. Among near ones, age decides."""
        z = dot(self.points - centre[None], whitening)
        distance = jnp.sqrt(inner(z, z) / len(centre))
        age = (self.order.max() - self.order).astype(z.dtype) / len(self.order)
        remoteness = jnp.maximum(distance, tuning.NEAR) * (1 + tuning.AGEING * age)
        remoteness = jnp.nan_to_num(remoteness, nan=jnp.finfo(z.dtype).max)
        return jnp.where(self.is_filled, remoteness, jnp.inf)

    def including(
        self, points: Array, values: Array, samples: Array, remoteness: Array
    ) -> "Archive":
        """The new rows take the places of the most remote."""
        count = len(values)
        order = self.order.max() + 1 + jnp.arange(count, dtype=np.int32)
        rows, new = lax.top_k(remoteness, count)[1], Archive(points, values, samples, order)
        return jax.tree.map(lambda old, new: old.at[rows].set(new), self, new)

    def nearest(self, size: int, wanted: Array, remoteness: Array) -> "Archive":
        """A table of `size` rows, of which at most `wanted` are filled."""
        rows = lax.top_k(-remoteness, size)[1]
        window = jax.tree.map(lambda column: column[rows], self)
        is_wanted = jnp.arange(size, dtype=np.int32) < wanted
        return window.replace(order=jnp.where(is_wanted, window.order, EMPTY))


def empty_archive(size: int, like: Array) -> Archive:
    points, numbers = jnp.zeros((size, len(like)), like.dtype), jnp.zeros(size, np.int32)
    return Archive(points, jnp.full(size, jnp.inf, float), numbers, numbers + EMPTY)
