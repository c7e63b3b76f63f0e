"""Which variables share a width."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jzo._core.layout import Layout
from jzo._core.linalg import ratio
from jzo._core.pytree import Node
from jzo._solvers.search import tuning
from jzo._solvers.search.ranking import median


class Groups(Node):
    """Variables that are calibrated together.

    Attributes:
        index: the group of each variable.
        sizes: the variables in each group, and 0 past the last.
        rounds: how many sweeps over the groups the budget can spare.
    """

    index: Array
    sizes: Array
    rounds: Array

    @property
    def count(self) -> Array:
        return self.index[-1] + 1

    def swept(self, batch: int) -> Array:
        """How many a round probes. With no round to spare, one iteration must do."""
        return jnp.where(self.rounds > 0, self.count, jnp.minimum(self.count, batch))

    def mean(self, values: Array) -> Array:
        if len(values) > tuning.LARGEST_DENSE:
            sums = jax.ops.segment_sum(
                values, self.index, len(self.sizes), indices_are_sorted=True
            )
            return ratio(sums, self.sizes)
        # Without a scatter, a CPU can fuse it into its loop.
        every = jnp.arange(len(self.sizes), dtype=np.int32)
        members = every[:, None] == self.index[None, :]
        return ratio(jnp.where(members, values[None, :], 0).sum(1), self.sizes)

    def median(self, values: Array) -> Array:
        """Over the variables, each of which has the mean of its group."""
        return median(self.mean(values), self.sizes)


def singly(n: int, dtype: np.dtype, rounds: Array) -> Groups:
    return Groups(jnp.arange(n, dtype=np.int32), jnp.ones(n, dtype), rounds)


def grouped(layout: Layout, iterations: Array, batch: int) -> Groups:
    """Each variable by itself, but by leaf for weight matrices or a tight budget."""
    n, dtype, leaves = layout.size, layout.dtype, layout.variables
    sizes = np.array([math.prod(leaf.shape) for leaf in leaves])

    def rounds(count: int) -> Array:
        affordable = tuning.CALIBRATION_SHARE * iterations / -(-count // batch)
        return jnp.minimum(affordable, tuning.ROUNDS).astype(np.int32)

    index = jnp.concatenate(
        [jnp.full(size, i, np.int32) for i, size in enumerate(sizes)]
    )
    by_leaf = Groups(index, jnp.asarray(sizes, dtype), rounds(len(sizes)))
    if n > tuning.LARGEST_DENSE:
        return by_leaf
    by_leaf = by_leaf.replace(sizes=jnp.pad(by_leaf.sizes, (0, n - len(sizes))))
    is_matrix = np.array([len(leaf.shape) > 1 for leaf in leaves])
    if (is_matrix & (sizes > tuning.SMALL_MATRIX)).any():
        return by_leaf
    each = singly(n, dtype, rounds(n))
    return optax.tree.where(each.rounds > 0, each, by_leaf)
