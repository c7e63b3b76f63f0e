"""A Gaussian process fitted to the window, in the terms that the search asks in."""

import jax.numpy as jnp
import optax
from jax import Array

from jzo._core.linalg import dot, inner, norm, ratio, safe_norm
from jzo._core.pytree import Node
from jzo._solvers.search.ranking import ranks
from jzo._solvers.surrogate import tuning
from jzo._solvers.surrogate.archive import Archive
from jzo._solvers.surrogate.kernel import NOISE, SHARED_LEVEL, SHARED_SHAPE, Kernel
from jzo._solvers.surrogate.process import Process, fitted
from jzo._solvers.surrogate.region import Region
from jzo._solvers.surrogate.warp import Warp, quantile, warped


class Model(Node):
    """Its own coordinates, z, are steps of the region over the window's `radius`."""

    region: Region
    radius: Array
    window: Archive
    has_failed: Array
    warp: Warp
    process: Process

    def local(self, points: Array) -> Array:
        return self.region.whitened(points).astype(float) / self.radius

    def placed(self, z: Array) -> Array:
        steps = (z * self.radius).astype(self.region.steps.dtype)
        return self.region.centre[None] + dot(steps, self.region.steps)

    def cautious(self, z: Array) -> Array:
        """What it expects at each row, raised where it is in doubt."""
        scores = self.process.mean(z) + tuning.CAUTION * self.process.deviation(z)
        return jnp.where(jnp.isnan(scores), jnp.inf, scores)

    def risk(self, z: Array) -> Array:
        """The chance that F fails, by a vote in which the nearest rows count most."""
        gaps = z[:, None, :] - self.process.z[None, :, :]
        squares = jnp.where(self.window.is_filled[None], inner(gaps, gaps), jnp.inf)
        votes = ratio(squares.min(1, keepdims=True), squares, 1) ** 2
        return ratio(jnp.where(self.has_failed[None], votes, 0).sum(1), votes.sum(1))

    @property
    def noise_share(self) -> Array:
        """Of the variance among rows that share a sample."""
        variances = self.process.variances
        noise = variances[SHARED_SHAPE] + variances[NOISE]
        return noise / jnp.maximum(1 - variances[SHARED_LEVEL], noise)

    def scatter(self) -> Array:
        """How far whole samples lie above the fit where it is low: a root mean square.

        Each row takes the least excess of its sample, so that a cliff does not count.
        """
        process, window = self.process, self.window
        fit, is_usable = process.mean(process.z), process.is_usable
        excess = window.values - jnp.maximum(self.warp.value(fit), self.warp.least)
        shares = (window.samples[:, None] == window.samples[None, :]) & is_usable[None]
        excess = jnp.where(shares, excess[None], jnp.inf).min(1)
        is_low = (
            is_usable & (fit <= quantile(fit, is_usable, 0.5)) & (shares.sum(1) > 1)
        )
        excess = jnp.where(is_low, jnp.maximum(excess, 0), 0)
        return ratio(safe_norm(excess), jnp.sqrt(is_low.sum(dtype=fit.dtype)))

    def elite(self) -> tuple[Array, Array]:
        """The best row, and the covariance of the next best around it, in steps."""
        z, n = self.process.z, len(self.region.centre)
        scores = jnp.where(self.process.is_usable, self.cautious(z), jnp.inf)
        row, identity = jnp.argmin(scores), jnp.eye(n, dtype=z.dtype)
        weights = jnp.log((tuning.ELITE * n + 2) / (ranks(scores) + 1))
        weights = jnp.where(jnp.isfinite(scores), jnp.maximum(weights, 0), 0)
        weights, gaps = weights.at[row].set(0), (z - z[row][None]) * self.radius
        spread = ratio(dot(gaps.T, weights[:, None] * gaps), weights.sum(), identity)
        return row, spread + tuning.LEAST_SPREAD * jnp.trace(spread) / n * identity


def model_of(
    archive: Archive, region: Region, kernel: Kernel, is_noisy: Array, scatter: Array
) -> tuple[Model, Kernel]:
    """The model, and a better kernel for the next one."""
    least, more = tuning.WINDOW
    size = min(least + more * len(region.centre), tuning.LARGEST_WINDOW)
    window = archive.nearest(size, region)
    z = region.whitened(window.points).astype(float)
    radius = quantile(norm(z), window.is_filled & z.any(1), 0.5)
    radius = jnp.where(radius > 0, radius, 1)
    warp, targets, is_tame = warped(window.values, window.is_filled, is_noisy, scatter)
    is_usable = is_tame & (norm(z) < tuning.FARTHEST * radius)
    z = jnp.clip(jnp.nan_to_num(z / radius), -tuning.FARTHEST, tuning.FARTHEST)
    shares = (window.samples[:, None] == window.samples[None, :]) & is_noisy

    def revised(fit: Array) -> Array:
        return jnp.where(is_noisy, warp.unbiased(targets, fit), targets)

    kernel = optax.tree.where(is_noisy, kernel.under_noise(), kernel)
    process, kernel = fitted(kernel, z, targets, is_usable, shares, revised)
    return Model(
        region, radius, window, window.is_filled & ~is_tame, warp, process
    ), kernel
