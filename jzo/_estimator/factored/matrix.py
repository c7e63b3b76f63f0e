"""An array with a change of low rank, kept apart."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jzo._core.placement import sharded_like
from jzo._core.pytree import Node, static


class Factored(Node):
    """base + gain·Σ_k left[k]·right[k]. A factor has length 1 on the axes it ignores.

    Under `vmap` only the factors differ between probes, so products with `base` are
    shared, and only `gain` differs within a pair. `name` is that of its leaf.
    """

    base: Array
    left: Array
    right: Array
    gain: Array
    name: str = static()

    @property
    def saves_work(self) -> bool:
        return max(self.left[0].size, self.right[0].size) < self.base.size

    def mapped(self, base: Array, change: Callable[[Array], Array]) -> "Factored":
        return self.replace(base=base, left=change(self.left), right=change(self.right))

    def dense(self) -> Array:
        left, right = (sharded_like(one, self.base) for one in (self.left, self.right))
        return corrected(self.base, self.gain * left, right)


def corrected(value: Array, left: Array, right: Array) -> Array:
    """value + Σ_k left[k]·right[k], rounded once, and sharded as `value` is."""
    # Written out, this fuses with what follows. On a CPU a reduction would not.
    change = functools.reduce(jnp.add, map(jnp.multiply, left, right))
    change = sharded_like(jnp.broadcast_to(change, value.shape), value)
    return (value.astype(change.dtype) + change).astype(value.dtype)


def dense(value: Any) -> Any:
    return value.dense() if isinstance(value, Factored) else value
