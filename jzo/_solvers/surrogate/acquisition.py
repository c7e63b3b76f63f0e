"""Chooses the next points, by a lower confidence bound of the model."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jzo._core.linalg import dot, inner, norm, ratio
from jzo._solvers.surrogate import tuning
from jzo._solvers.surrogate.process import Process, squared_distances


def newton_path(gradient: Array, hessian: Array, reach: Array) -> Array:
    """Damped Newton steps, of lengths from small up to `reach`."""
    curvatures, axes = jnp.linalg.eigh(hessian)
    slopes = dot(gradient, axes)
    lengths = reach * np.geomspace(0.03, 1, tuning.NEWTON_STEPS).astype(reach.dtype)
    lengths = lengths[:, None]
    # Each direction gets the damping that keeps its own step within the length.
    damping = jnp.maximum(-curvatures.min(), 0) + norm(slopes) / lengths * 0.25
    steps = -ratio(slopes[None], curvatures[None] + damping)
    steps = steps * jnp.minimum(ratio(lengths, norm(steps)[:, None], 1), 1)
    return dot(steps, axes.T)


def candidates(path: Array, best: Array, draws: Array, step: Array) -> Array:
    """The path, and draws at several scales around the origin and around `best`."""
    count = len(draws)
    scales = np.geomspace(tuning.SHORTEST, tuning.LONGEST, count).astype(draws.dtype)
    is_ahead = (np.arange(count) % 2 == 1)[:, None]
    around = jnp.where(is_ahead, best[None], 0) + step * scales[:, None] * draws
    return jnp.concatenate([path, around])


def failure_chance(points: Array, z: Array, is_filled: Array, has_failed: Array) -> Array:
    """A vote of the window's rows, in which the nearest count by far the most."""
    squares = jnp.where(is_filled[None], squared_distances(points, z), jnp.inf)
    weights = ratio(squares.min(1, keepdims=True), squares, 1) ** 2
    return ratio(jnp.where(has_failed[None], weights, 0).sum(1), weights.sum(1))


def chosen(
    process: Process, points: Array, risk: Array, optimism: Array, count: int
) -> Array:
    """The rows to evaluate. Each choice lowers the variance around it for the next."""
    mean, explained = process.mean(points), process.explained(points)
    covariance = process.prior(points, points) - dot(explained, explained.T)
    noise = process.variances[3] + process.variances[4]

    def choose(carry: tuple, optimism: Array) -> tuple[tuple, Array]:
        covariance, is_taken = carry
        bound = mean - optimism * jnp.sqrt(jnp.maximum(jnp.diagonal(covariance), 0))
        bound += risk * (jnp.median(mean) - bound.min())
        row = jnp.argmin(jnp.where(is_taken | jnp.isnan(bound), jnp.inf, bound))
        column = covariance[row]
        covariance -= ratio(jnp.outer(column, column), column[row] + noise)
        is_same = (points == points[row][None]).all(1)
        return (covariance, is_taken | is_same), row

    return lax.scan(choose, (covariance, jnp.zeros(len(mean), bool)), optimism)[1]
