"""Ranks and medians by comparison, which compiles faster than a sort."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def ranks(values: Array) -> Array:
    """From 0 for the least. Ties share the mean of their ranks."""
    below = values[None, :] < values[:, None]
    tied = values[None, :] == values[:, None]
    halves = jnp.where(below, 2, jnp.where(tied, 1, 0)).astype(values.dtype)
    return (halves.sum(1) - 1) / 2


def median(values: Array, weights: Array) -> Array:
    """The upper weighted median, or 0 if all the weights are."""
    below = jnp.where(values[None, :] < values[:, None], weights[None, :], 0).sum(1)
    is_low = (weights > 0) & (2 * below <= weights.sum())
    return jnp.where(is_low.any(), jnp.where(is_low, values, -jnp.inf).max(), 0)


def rank_weights(plus: Array, minus: Array) -> tuple[Array, Array]:
    """CMA-ES's weights of the better half, as each pair's difference and sum."""
    size = len(plus)
    usual = np.maximum(np.log((size + 0.5) / np.arange(1, 2 * size + 1)), 0)
    order = ranks(jnp.concatenate([plus, minus]))
    weights = jnp.maximum(jnp.log((size + 0.5) / (order + 1)), 0)
    weights /= float(np.linalg.norm(usual))
    return weights[:size] - weights[size:], weights[:size] + weights[size:]


def weights_by_frame(plus: Array, minus: Array, size: int) -> Array:
    """The differences of `rank_weights`. Only values under one sample are compared."""
    batch = len(plus)
    if batch == size:
        return rank_weights(plus, minus)[0]
    whole = batch // size * size
    frames = (side[:whole].reshape(-1, size) for side in (plus, minus))
    parts = [jax.vmap(rank_weights)(*frames)[0].ravel()]
    if whole < batch:
        parts.append(rank_weights(plus[whole:], minus[whole:])[0])
    return jnp.concatenate(parts) * (size / batch) ** 0.5
