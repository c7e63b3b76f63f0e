"""Chooses the next points, by a lower confidence bound of the model."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jzo._core.linalg import dot, norm, ratio
from jzo._solvers.surrogate import tuning
from jzo._solvers.surrogate.kernel import NOISE, SHARED_SHAPE
from jzo._solvers.surrogate.model import Model


def newton_steps(gradient: Array, hessian: Array, step: Array) -> Array:
    """Damped Newton steps of several lengths. `step` is each variable's usual one."""
    curvatures, axes = jnp.linalg.eigh(hessian)
    slopes, ends = dot(gradient, axes), tuning.NEWTON_LENGTHS
    shares = jnp.asarray(np.geomspace(*ends, tuning.NEWTON_STEPS)[:, None], step.dtype)
    lengths = shares * step * len(gradient) ** 0.5
    damping = (
        jnp.maximum(-curvatures.min(), 0) + tuning.DAMPING * norm(slopes) / lengths
    )
    steps = -ratio(slopes[None], curvatures[None] + damping)
    steps *= jnp.minimum(ratio(lengths, norm(steps)[:, None], 1), 1)
    return jnp.nan_to_num(dot(steps, axes.T))


def scattered(here: Array, ahead: Array, draws: Array, step: Array) -> Array:
    """Points at several scales, around the two places in turn."""
    scales = jnp.asarray(np.geomspace(*tuning.SCALES, len(draws))[:, None], step.dtype)
    is_odd = (np.arange(len(draws)) % 2 == 1)[:, None]
    offsets = step * scales * draws.astype(step.dtype)
    return jnp.where(is_odd, ahead[None], here[None]) + offsets


def chosen(model: Model, z: Array, optimism: Array, count: int) -> Array:
    """The rows to evaluate. Each choice lowers the variance around it for the next."""
    process, risk = model.process, model.risk(z)
    mean = process.mean(z)
    noise = process.variances[SHARED_SHAPE] + process.variances[NOISE]
    ordinary = jnp.median(mean)

    def choose(carry: tuple, _: None) -> tuple[tuple, Array]:
        covariance, is_taken = carry
        bound = mean - optimism * jnp.sqrt(jnp.maximum(jnp.diagonal(covariance), 0))
        bound = jnp.nan_to_num(bound + risk * (ordinary - bound.min()))
        row = jnp.argmin(jnp.where(is_taken, jnp.inf, bound))
        column = covariance[row]
        covariance -= ratio(jnp.outer(column, column), column[row] + noise)
        return (covariance, is_taken | (z == z[row][None]).all(1)), row

    start = process.covariance(z), jnp.zeros(len(z), bool)
    return z[lax.scan(choose, start, length=count)[1]]
