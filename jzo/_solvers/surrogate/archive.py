"""The evaluations so far, in a table of fixed size."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jzo._core.linalg import inner
from jzo._core.pytree import Node
from jzo._solvers.surrogate import tuning
from jzo._solvers.surrogate.region import Region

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

    def _remoteness(self, region: Region) -> Array:
        """How little each row says about the centre. Among near ones, age decides."""
        z = region.whitened(self.points)
        distance = jnp.sqrt(inner(z, z) / z.shape[1])
        age = (self.order.max() - self.order).astype(z.dtype) / len(self.order)
        remoteness = jnp.maximum(distance, tuning.NEAR) * (1 + age)
        remoteness = jnp.nan_to_num(remoteness, nan=jnp.finfo(z.dtype).max.item())
        return jnp.where(self.is_filled, remoteness, jnp.inf)

    def _with_rows(self, rows: Array, new: "Archive") -> "Archive":
        return jax.tree.map(lambda old, new: old.at[rows].set(new), self, new)

    def beginning_with(self, points: Array, values: Array, is_kept: Array) -> "Archive":
        """With evaluations from elsewhere, no two of which shared a ξ."""
        rows = jnp.arange(len(values), dtype=np.int32)
        order = jnp.where(is_kept, rows[::-1], EMPTY)
        return self._with_rows(rows, Archive(points, values, -1 - rows, order))

    def including(
        self, points: Array, values: Array, samples: Array, region: Region
    ) -> "Archive":
        """The new rows take the places of the most remote."""
        order = self.order.max() + 1 + jnp.arange(len(values), dtype=np.int32)
        rows = lax.top_k(self._remoteness(region), len(values))[1]
        return self._with_rows(rows, Archive(points, values, samples, order))

    def nearest(self, size: int, region: Region) -> "Archive":
        rows = lax.top_k(-self._remoteness(region), size)[1]
        return jax.tree.map(lambda column: column[rows], self)


def empty_archive(like: Array) -> Archive:
    points = jnp.zeros((tuning.ARCHIVE, len(like)), like.dtype)
    values, zeros = (
        jnp.full(len(points), jnp.inf, float),
        jnp.zeros(len(points), "int32"),
    )
    return Archive(points, values, zeros, zeros + EMPTY)
