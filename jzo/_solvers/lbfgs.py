"""Damped limited-memory BFGS: Algorithm 3 of the paper, over a ring buffer."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jzo._core.linalg import inner, ratio
from jzo._core.pytree import Numeric


class Memory(NamedTuple):
    """The last p pairs (s, ȳ). An empty slot has weight zero.

    Attributes:
        steps: s.
        changes: ȳ.
        weights: ρ = 1/sᵀȳ.
        curvature: ν, so that the recursion starts from H₀ = I/ν.
        num_pairs: the pairs ever stored. The next goes to slot num_pairs mod p.
        num_damped: how many of them were damped.
    """

    steps: Array
    changes: Array
    weights: Array
    curvature: Array
    num_pairs: Array
    num_damped: Array


def empty_memory(size: int, n: int, dtype: Any) -> Memory:
    """A memory with H = I."""
    pairs, zero = jnp.zeros((size, n), dtype), jnp.zeros((), np.int32)
    return Memory(pairs, pairs, jnp.zeros(size, dtype), jnp.ones((), dtype), zero, zero)


@jax.jit
def remember(memory: Memory, s: Array, y: Array, min_curvature: Numeric) -> Memory:
    """Stores (s, ȳ), with ȳ = Φy + (1 − Φ)νs damped so that sᵀȳ ≥ ν·sᵀs/4.

    A pair with s = 0 or y = 0, or one that overflows, says nothing and is skipped.
    """
    ss, sy, yy = inner(s, s), inner(s, y), inner(y, y)
    nu = jnp.maximum(ratio(yy, sy + min_curvature * ss), min_curvature).astype(s.dtype)
    damped = sy < 0.25 * nu * ss
    phi = jnp.where(damped, ratio(0.75 * nu * ss, nu * ss - sy), 1)
    y_bar = phi * y + (1 - phi) * nu * s
    updated = store(memory, s, jnp.where(yy > 0, y_bar, 0), nu)
    counted = damped & (updated.num_pairs > memory.num_pairs)
    return updated._replace(num_damped=memory.num_damped + counted.astype(np.int32))


def store(memory: Memory, s: Array, y: Array, nu: Array) -> Memory:
    """Overwrites the oldest pair, unless sᵀy is not positive or something overflows."""
    rho = ratio(1, inner(s, y))
    usable = (rho > 0) & jnp.isfinite(rho + nu)
    slot = memory.num_pairs % len(memory.weights)
    stored = memory.steps[slot], memory.changes[slot], memory.weights[slot]
    s, y, rho, nu = optax.tree.where(
        usable, (s, y, rho, nu), (*stored, memory.curvature)
    )
    return memory._replace(
        steps=memory.steps.at[slot].set(s),
        changes=memory.changes.at[slot].set(y),
        weights=memory.weights.at[slot].set(rho),
        curvature=nu,
        num_pairs=memory.num_pairs + usable.astype(np.int32),
    )


@jax.jit
def two_loop(memory: Memory, gradient: Array) -> Array:
    """H·gradient, in O(p·n) operations."""
    size = len(memory.weights)
    oldest_first = (memory.num_pairs + jnp.arange(size, dtype=np.int32)) % size

    def pair(slot: Array) -> tuple[Array, Array, Array]:
        return memory.steps[slot], memory.changes[slot], memory.weights[slot]

    def backward(q: Array, slot: Array) -> tuple[Array, Array]:
        s, y_bar, rho = pair(slot)
        alpha = rho * inner(s, q)
        return q - alpha * y_bar, alpha

    def forward(r: Array, slot_and_alpha: tuple[Array, Array]) -> tuple[Array, None]:
        slot, alpha = slot_and_alpha
        s, y_bar, rho = pair(slot)
        return r + (alpha - rho * inner(y_bar, r)) * s, None

    q, alphas = lax.scan(backward, gradient, oldest_first, reverse=True)
    return lax.scan(forward, q / memory.curvature, (oldest_first, alphas))[0]
