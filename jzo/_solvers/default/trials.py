"""The evaluations so far, in a ring of fixed size."""

import numpy as np
from jax import Array

from jzo._core.arrays import at_most, with_rows, xp
from jzo._core.pytree import Node

CAPACITY = 512
LATTICE_CAPACITY = 4096  # with integers, so that points are not paid for twice
_MOST_NUMBERS = 2**22  # very many outputs get a shorter table


class Trials(Node):
    """The trial with the id k is in row k modulo the table's length.

    Attributes:
        points: in the user's units.
        rows: the value, which is ∞ for a failure, and the outputs that the goal needs.
        samples: the number of the ξ. Trials with the same number shared one.
        replicas: how many samples the row is a mean of.
        ids: −1 in a row that is empty.
        count: the trials so far, which is the next id.
    """

    points: Array
    rows: Array
    samples: Array
    replicas: Array
    ids: Array
    count: Array

    def update(
        self, points: Array, rows: Array, samples: Array, replicas: Array, is_new: Array
    ) -> "Trials":
        ids = self.count + xp.cumsum(is_new, dtype=np.int32) - 1
        count, size = ids[-1] + 1, len(self.ids)
        index = xp.where(is_new & (ids >= count - size), ids % size, size)
        old = self.points, self.rows, self.samples, self.replicas, self.ids
        new = points, rows, samples, replicas + 0 * ids, ids
        return Trials(*map(with_rows, old, [index] * len(old), new), count)  # type: ignore[call-arg]

    def filled(self) -> "Trials":
        """Without the empty rows, as far as the array library allows."""
        return self.taken(slice(at_most(len(self.ids), self.count)))

    def taken(self, index: Array | slice) -> "Trials":
        columns = self.points, self.rows, self.samples, self.replicas, self.ids
        return Trials(*(column[index] for column in columns), self.count)  # type: ignore[call-arg]

    def find(self, points: Array) -> tuple[Array, Array]:
        """For each point, whether it has been evaluated, and the row if so."""
        table = self.filled()
        index = xp.argmax(_may_be_same(points, table.points) & (table.ids >= 0), 1)
        is_found = (table.points[index] == points).all(1) & (table.ids[index] >= 0)
        return is_found, table.rows[index]


def first_copies(points: Array, is_used: Array) -> Array:
    """For each point, the index of the first used one that equals it, or its own."""
    own = xp.arange(len(points))
    index = xp.argmax(_may_be_same(points, points) & is_used, 1)
    return xp.where(is_used[index] & (points[index] == points).all(1), index, own)


def _may_be_same(points: Array, others: Array) -> Array:
    return _hashed(points)[:, None] == _hashed(others)[None, :]


def _hashed(points: Array) -> Array:
    points = xp.where(points == 0, 0, points)  # −0 is 0
    words = (xp.ascontiguousarray(points) if xp.is_numpy else points).view(np.uint32)
    factors = np.arange(1, words.shape[1] + 1, dtype=np.uint32) * np.uint32(0x9E3779B9)
    words = (words ^ (words >> 16)) * (factors | np.uint32(1))
    return ((words ^ (words >> 13)) * np.uint32(0x85EBCA6B)).sum(1, dtype=np.uint32)


def no_trials(x: Array, columns: int, window: int, has_integers: bool) -> Trials:
    size = LATTICE_CAPACITY if has_integers else CAPACITY
    size = min(size, max(_MOST_NUMBERS // columns, window))
    zeros, points = xp.zeros(size, np.int32), xp.zeros((size, len(x)), x.dtype)
    rows = xp.zeros((size, columns))
    return Trials(points, rows, zeros, zeros + 1, zeros - 1, xp.zeros((), np.int32))
