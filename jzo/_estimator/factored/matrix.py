"""An array with a change of low rank, kept apart."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jzo._core.placement import sharded_like
from jzo._core.pytree import Node, static


class Factored(Node):
    """base + Σ_k left[k]·right[k]. A factor has length 1 along the axes it ignores.

    Under `vmap` only the factors differ between probes, so products with `base` are
    shared. `name` is that of the leaf that it came from.
    """

    base: Array
    left: Array
    right: Array
    name: str = static()

    @property
    def saves_work(self) -> bool:
        return max(self.left[0].size, self.right[0].size) < self.base.size

    def mapped(self, base: Array, change: Callable[[Array], Array]) -> "Factored":
        return Factored(base, change(self.left), change(self.right), self.name)

    def dense(self) -> Array:
        left, right = (sharded_like(one, self.base) for one in (self.left, self.right))
        return corrected(self.base, (left * right).sum(0))


def corrected(value: Array, change: Array) -> Array:
    """Their sum, rounded once, in the type and the sharding of `value`."""
    change = sharded_like(jnp.broadcast_to(change, value.shape), value)
    return (value.astype(change.dtype) + change).astype(value.dtype)


def dense(value: Any) -> Any:
    return value.dense() if isinstance(value, Factored) else value
