"""The posterior of a Gaussian process, for the mean of F."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jzo._core.linalg import dot, inner
from jzo._core.pytree import Node
from jzo._solvers.surrogate.kernel import (
    MATERN,
    QUADRATIC,
    Kernel,
    matern,
    matern_slope,
    quadratic,
    scaled_distances,
)

_LEAST_JITTER = 1e-10


class Process(Node):
    """Given the rows of `z` that are usable.

    Attributes:
        variances, stretch: the kernel's.
        root: the inverse of the Cholesky factor of the rows' covariance.
        weights: the inverse of that covariance, times the targets.
    """

    z: Array
    is_usable: Array
    variances: Array
    stretch: Array
    root: Array
    weights: Array

    def given(self, targets: Array) -> "Process":
        targets = jnp.where(self.is_usable, targets, 0)
        return self.replace(weights=dot(dot(self.root, targets), self.root))

    def _prior(self, s: Array, products: Array) -> Array:
        smooth = self.variances[MATERN] * matern(s)
        return 1 + smooth + self.variances[QUADRATIC] * quadratic(products)

    def _between(self, a: Array, b: Array) -> Array:
        s = scaled_distances(dot(a, self.stretch), dot(b, self.stretch))
        return self._prior(s, dot(a, b.T))

    def _cross(self, points: Array) -> Array:
        return jnp.where(self.is_usable[None], self._between(points, self.z), 0)

    def mean(self, points: Array) -> Array:
        return dot(self._cross(points), self.weights)

    def deviation(self, points: Array) -> Array:
        squares, explained = (
            inner(points, points),
            dot(self._cross(points), self.root.T),
        )
        variance = self._prior(0 * squares, squares) - inner(explained, explained)
        return jnp.sqrt(jnp.maximum(variance, 0))

    def covariance(self, points: Array) -> Array:
        explained = dot(self._cross(points), self.root.T)
        return self._between(points, points) - dot(explained, explained.T)

    def expansion(self, point: Array) -> tuple[Array, Array, Array]:
        """The mean's gradient and Hessian at a point, and the gradient's covariance."""
        smooth, bowl = self.variances[MATERN], 2 * self.variances[QUADRATIC]
        metric, gaps = dot(self.stretch, self.stretch), point[None] - self.z
        pulls = dot(gaps, metric)
        s = jnp.sqrt(5 * jnp.maximum(inner(gaps, pulls), 0))
        slopes, trends = smooth * matern_slope(s), bowl * (1 + dot(self.z, point))
        jacobian = slopes[:, None] * pulls + trends[:, None] * self.z
        jacobian = jnp.where(self.is_usable[:, None], jacobian, 0)

        bends = self.weights * smooth * 25 / 3 * jnp.exp(-s)
        hessian = inner(self.weights, slopes) * metric
        hessian += dot(pulls.T, bends[:, None] * pulls)
        hessian += bowl * dot(self.z.T, self.weights[:, None] * self.z)

        identity = jnp.eye(len(point), dtype=s.dtype)
        prior = bowl * ((1 + inner(point, point)) * identity + jnp.outer(point, point))
        explained = dot(self.root, jacobian)
        covariance = prior + 5 / 3 * smooth * metric - dot(explained.T, explained)
        return dot(self.weights, jacobian), hessian, covariance


def fitted(
    kernel: Kernel,
    z: Array,
    targets: Array,
    is_usable: Array,
    shares: Array,
    revised: Callable[[Array], Array],
) -> tuple[Process, Kernel]:
    """The posterior, and a better kernel. `shares` says which rows shared a ξ.

    `revised` gives the final targets, from a first fit at the rows.
    """
    (kernel, stretch), identity = kernel.bounded(), jnp.eye(len(z), dtype=z.dtype)
    w, shared = dot(z, stretch), shares.astype(z.dtype)
    s = jnp.where(identity > 0, 0, scaled_distances(w, w))
    smooth = matern(s)
    parts = [smooth, quadratic(dot(z, z.T)), shared, shared * smooth, identity]
    covariance = 1 + sum(map(jnp.multiply, kernel.variances, parts))
    jitter = len(z) * float(jnp.finfo(z.dtype).eps) + _LEAST_JITTER
    both = is_usable[:, None] & is_usable[None, :]
    covariance = jnp.where(both, covariance * (1 + jitter * identity), identity)
    factor = jnp.linalg.cholesky(covariance, symmetrize_input=False)
    root = solve_triangular(factor, identity, lower=True)
    process = Process(z, is_usable, kernel.variances, stretch, root, targets)
    sought = (
        1 + kernel.variances[MATERN] * smooth + kernel.variances[QUADRATIC] * parts[1]
    )
    process = process.given(revised(dot(sought, process.given(targets).weights)))
    precision = jnp.where(both, dot(root.T, root), 0)
    return process, kernel.improved(
        parts, matern_slope(s), w, precision, process.weights
    )
