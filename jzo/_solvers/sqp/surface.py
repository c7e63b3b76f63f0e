"""A local model of the value and of every output."""

import jax.numpy as jnp
from jax import Array

from jzo._core.linalg import dot, inner
from jzo._core.pytree import Node


class Surface(Node):
    """d ↦ level + slope·d + bend·d², with a row for the value and for each output."""

    level: Array
    slope: Array
    bend: Array

    def at(self, d: Array) -> Array:
        return self.level + dot(self.slope, d) + inner(self.bend * d[None], d[None])

    def moved(self, d: Array) -> "Surface":
        """The same model around d."""
        return Surface(self.at(d), self.slope + 2 * self.bend * d[None], self.bend)


def flat_surface(outputs: int, n: int) -> Surface:
    zeros = jnp.zeros((1 + outputs, n), float)
    return Surface(zeros[:, 0], zeros, zeros)


def lagrangian(rows: Array, multipliers: Array) -> Array:
    """The value's row, plus those of the outputs times their multipliers."""
    return rows[0] + dot(multipliers, rows[1:])
