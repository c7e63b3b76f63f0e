"""The values of one generation, pair by pair."""

import jax.numpy as jnp
from jax import Array

from jzo._core.linalg import safe_norm
from jzo._core.pytree import Node, static


class Differences(Node):
    """F along each direction has an odd part, its slope, and an even one, its bend.

    Attributes:
        plus, minus: F at centre ± offset, less any constant.
        middle: F at the centre, less the same constant, if `has_middle`.
        noise: the size of the noise that a shared sample does not cancel.
        size: the pairs in a frame. The first frame shares its sample with the centre.
    """

    plus: Array
    minus: Array
    middle: Array
    has_middle: Array
    noise: Array
    size: int = static()

    @property
    def first_frame(self) -> tuple[Array, Array]:
        return self.plus[: self.size], self.minus[: self.size]

    @property
    def odd(self) -> Array:
        return self.plus / 2 - self.minus / 2

    @property
    def even(self) -> Array:
        plus, minus = self.first_frame
        return plus / 2 + minus / 2 - self.middle

    @property
    def signal(self) -> Array:
        """How much the probes changed F, with the noise included."""
        changes = jnp.concatenate(self.first_frame) - self.middle
        return safe_norm(changes) / len(changes) ** 0.5
