"""The covariance of F, and how it is learnt from the marginal likelihood.

Between (z, ξ) and (z′, ξ′) it is 1 plus a weighted sum of five parts:

    a Matérn 5/2 kernel, and a quadratic one     the mean of F, which is what is sought
    if ξ = ξ′, a constant and the Matérn again   what a shared sample adds
    if both are one evaluation, a constant       the rest of the noise
"""

import math

import jax.numpy as jnp
import optax
from jax import Array

from jzo._core.linalg import dot, inner
from jzo._core.pytree import Node
from jzo._solvers.surrogate import tuning

MATERN, QUADRATIC, SHARED_LEVEL, SHARED_SHAPE, NOISE = range(5)


def scaled_distances(a: Array, b: Array) -> Array:
    """√5 times the distances between rows, which the Matérn kernel is a function of."""
    squares = inner(a, a)[:, None] + inner(b, b)[None, :] - 2 * dot(a, b.T)
    return jnp.sqrt(5 * jnp.maximum(squares, 0))


def matern(s: Array) -> Array:
    return (1 + s + s * s / 3) * jnp.exp(-s)


def matern_slope(s: Array) -> Array:
    """Its gradient, as a multiple of the difference of the two points."""
    return -5 / 3 * (1 + s) * jnp.exp(-s)


def quadratic(products: Array) -> Array:
    return (1 + products) ** 2


class Kernel(Node):
    """The Matérn part has unit length in z·expm(`log_stretch`)."""

    variances: Array
    log_stretch: Array

    def bounded(self) -> tuple["Kernel", Array]:
        """The kernel with no length too short, and its expm(`log_stretch`)."""
        values, axes = jnp.linalg.eigh(self.log_stretch)
        values = jnp.minimum(values, -math.log(tuning.LEAST_LENGTH))[None]
        kernel = self.replace(log_stretch=dot(axes * values, axes.T))
        return kernel, dot(axes * jnp.exp(values), axes.T)

    def under_noise(self) -> "Kernel":
        """Steps and kinks that move with ξ would otherwise be fitted as features."""
        return self.replace(variances=self.variances.at[NOISE].max(tuning.LEAST_NOISE))

    def improved(
        self, parts: list[Array], slopes: Array, w: Array, precision: Array, fit: Array
    ) -> "Kernel":
        """One step up the marginal likelihood.

        Args:
            parts: the five parts between the rows, and `slopes` the Matérn's.
            w: the rows, stretched.
            precision: the inverse of their covariance, and 0 for an unusable row.
            fit: `precision` times the targets.
        """
        old, outer = self.variances, jnp.outer(fit, fit)
        # As in MacKay's update, a part grows if it explains more than expected.
        explains = old * jnp.stack([(outer * part).sum() for part in parts])
        expected = old * jnp.stack([(precision * part).sum() for part in parts])
        prior, fastest = tuning.VARIANCE_PRIOR, tuning.FASTEST_GROWTH
        growth = (explains + prior) / (expected + prior * jnp.array(tuning.THRIFT))
        variances = old * jnp.clip(growth, 1 / fastest, fastest)
        least = jnp.array(tuning.LEAST_VARIANCES)
        variances = jnp.clip(variances, least, tuning.LARGEST_VARIANCE)

        pull = (precision - outer) * slopes
        pull *= old[MATERN] + old[SHARED_SHAPE] * parts[SHARED_LEVEL]
        gradient = dot(w.T, pull.sum(1)[:, None] * w - dot(pull, w))
        rows = (jnp.diagonal(precision) > 0).sum(dtype=w.dtype)
        new = Kernel(variances, self._stretched(gradient, rows))
        is_sound = jnp.isfinite(new.variances.sum() + new.log_stretch.sum())
        return optax.tree.where(is_sound, new, first_kernel(len(gradient)))

    def _stretched(self, gradient: Array, rows: Array) -> Array:
        """A step of Fisher scoring, with normal priors on the length and the shape."""
        old, n = self.log_stretch, len(gradient)
        identity, size = jnp.eye(n, dtype=old.dtype), jnp.trace(old) / n
        firmness = jnp.where(identity > 0, identity, tuning.OBLIQUE_PRIOR**-2)
        gradient += (size + math.log(tuning.FIRST_LENGTH)) / n * identity
        gradient += firmness * (old - size * identity)
        largest = tuning.LARGEST_STRETCH
        step = jnp.clip(gradient / (rows / n + firmness), -largest, largest)
        return old - (step + step.T) / 2


def first_kernel(n: int) -> Kernel:
    log_stretch = -math.log(tuning.FIRST_LENGTH) * jnp.eye(n, dtype=float)
    return Kernel(jnp.array(tuning.FIRST_VARIANCES, float), log_stretch)
