"""One fit of the model: where its minimum is, and where to look next."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jzo._core.linalg import dot, inner, norm, ratio
from jzo._core.pytree import Node
from jzo._sets.scaled_space import ScaledSpace
from jzo._solvers.search.coordinates import Coordinates
from jzo._solvers.search.ranking import ranks
from jzo._solvers.surrogate import acquisition, tuning
from jzo._solvers.surrogate.archive import Archive
from jzo._solvers.surrogate.process import Kernel, Process, fitted, symmetric_function
from jzo._solvers.surrogate.warp import Warp, quantile, warped


class Region(Node):
    """Where the search is. A step of z moves the point by z·`steps`."""

    centre: Array
    steps: Array
    whitening: Array  # the inverse of `steps`

    def reshaped(self, spread: Array, rate: Array) -> "Region":
        """Drifts towards a covariance of z."""
        values, axes = jnp.linalg.eigh(spread)
        values = values * jnp.maximum(1, tuning.SHRINK / values.mean())
        roots = jnp.sqrt(1 + rate * (jnp.clip(values, 0, 10) - 1))
        roots, axes = roots.astype(self.steps.dtype), axes.astype(self.steps.dtype)
        steps = dot(dot(axes * roots[None], axes.T), self.steps)
        whitening = dot(self.whitening, dot(axes / roots[None], axes.T))
        return Region(self.centre, steps, whitening)


def round_region(centre: Array, width: Array) -> Region:
    step = tuning.FIRST_STEP * width / len(width) ** 0.5
    return Region(centre, jnp.diag(step), jnp.diag(1 / step))


class Model(NamedTuple):
    """A process in coordinates in which the window has a radius of about 1."""

    region: Region
    radius: Array
    window: Archive
    warp: Warp
    process: Process

    def local(self, points: Array) -> Array:
        z = dot(points - self.region.centre[None], self.region.whitening)
        return z.astype(float) / self.radius

    def placed(self, z: Array) -> Array:
        steps = (z * self.radius).astype(self.region.steps.dtype)
        return self.region.centre[None] + dot(steps, self.region.steps)


def model_of(
    window: Archive, region: Region, kernel: Kernel, is_noisy: Array
) -> tuple[Model, Kernel]:
    warp, targets, is_usable = warped(window.values, window.is_filled, is_noisy)
    z = dot(window.points - region.centre[None], region.whitening).astype(float)
    radius = quantile(norm(z), window.is_filled & z.any(1), 0.5)
    radius = jnp.where(radius > 0, radius, 1)
    is_usable &= norm(z) < 30 * radius
    z = jnp.where(window.is_filled[:, None], jnp.clip(z / radius, -30, 30), 0)
    shares = (window.samples[:, None] == window.samples[None, :]) & is_noisy
    process, kernel = fitted(kernel, z, targets, is_usable, shares)
    unbiased = warp.unbiased(targets, process.mean(z))
    process = process.given(jnp.where(is_noisy, unbiased, targets))
    return Model(region, radius, window, warp, process), kernel


def best_row(model: Model, is_noisy: Array) -> tuple[Array, Region]:
    """The row of the window that the model likes best, and a region shaped by the best."""
    process, n = model.process, len(model.region.centre)
    scores = process.mean(process.z)
    scores += tuning.CAUTION * jnp.sqrt(process.variance(process.z))
    scores = jnp.where(process.is_usable & jnp.isfinite(scores), scores, jnp.inf)
    row = jnp.argmin(scores)
    weights = jnp.maximum(jnp.log((tuning.ELITE * n + 2) / (ranks(scores) + 1)), 0)
    weights = jnp.where(jnp.isfinite(scores), weights, 0).at[row].set(0)
    z = (process.z - process.z[row][None]) * model.radius
    spread = ratio(dot(z.T, weights[:, None] * z), weights.sum(), jnp.eye(n, dtype=z.dtype))
    spread += tuning.LEAST_SPREAD * jnp.trace(spread) / n * jnp.eye(n, dtype=z.dtype)
    return row, spread
