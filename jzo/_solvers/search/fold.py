"""Folds the real line into a box, so that a bound becomes a smooth minimum."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jzo._core.linalg import ratio
from jzo._core.pytree import Node


class Fold(Node):
    """The identity inside the box, a parabola near each bound, and a mirror beyond it.

    Clipping would leave a kink at a bound, whose steep side drowns the other variables.
    """

    lower: Array
    upper: Array
    margin: Array

    def with_margin(self, margin: Array) -> "Fold":
        return self.replace(margin=jnp.minimum(margin, (self.upper - self.lower) / 4))

    def _sides(self, like: Array) -> tuple[Array, ...]:
        parts = self.lower, self.upper, self.margin
        return tuple(jnp.broadcast_to(part, like.shape) for part in parts)

    def inward(self, u: Array) -> Array:
        lower, upper, margin = self._sides(u)
        span = jnp.where(upper > lower, upper - lower, 1)
        beyond = jnp.maximum(jnp.maximum(lower - u, u - upper), 0) % (2 * span)
        beyond = jnp.minimum(beyond, 2 * span - beyond)
        u = jnp.where(
            u < lower, lower + beyond, jnp.where(u > upper, upper - beyond, u)
        )
        return self._near_bounds(u, lambda distance: distance * ratio(distance, margin))

    def outward(self, x: Array) -> Array:
        """The inverse of `inward`, inside the box."""
        root = jnp.sqrt(self._sides(x)[2])
        return self._near_bounds(x, lambda distance: root * jnp.sqrt(distance))

    def _near_bounds(self, u: Array, bend: Callable[[Array], Array]) -> Array:
        """Applies `bend` to the distances from a bound that are within the margin."""
        lower, upper, margin = self._sides(u)
        distance = jnp.minimum(u - lower, upper - u)
        bent = bend(jnp.clip(distance, 0, margin))
        near = jnp.where(u - lower < upper - u, lower + bent, upper - bent)
        return jnp.where(distance < margin, near, u)
