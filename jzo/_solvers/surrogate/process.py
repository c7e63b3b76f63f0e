"""A Gaussian process around the origin, and how it learns its kernel.

The covariance of F at (z, ξ) and (z′, ξ′) is a weighted sum of five parts:

    a Matérn 5/2 kernel, and a quadratic one     the mean of F, which is what is sought
    if ξ = ξ′, a constant and the Matérn again   what a shared sample adds
    if both are one evaluation, a constant       the rest of the noise
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jzo._core.linalg import dot, inner
from jzo._core.pytree import Node, select
from jzo._solvers.surrogate import tuning


class Kernel(Node):
    """What is learnt by marginal likelihood.

    Attributes:
        variances: the weight of each part.
        log_stretch: the Matérn kernel has unit length in z·expm(log_stretch).
    """

    variances: Array
    log_stretch: Array


def first_kernel(n: int) -> Kernel:
    variances = jnp.array([1, 0.3, 0.03, 0.03, 0.01], float)
    return Kernel(variances, -np.log(tuning.FIRST_LENGTH).item() * jnp.eye(n, dtype=float))


def squared_distances(a: Array, b: Array) -> Array:
    gaps = a[:, None, :] - b[None, :, :]
    return inner(gaps, gaps)


def _scaled_distances(a: Array, b: Array) -> Array:
    squares = inner(a, a)[:, None] + inner(b, b)[None, :] - 2 * dot(a, b.T)
    return jnp.maximum(squares, 0)


def _matern(s: Array) -> Array:
    return (1 + s / tuning.ALPHA) ** -tuning.ALPHA


def _matern_slope(s: Array) -> Array:
    """Its gradient, as a multiple of the difference of the points."""
    return -2 * (1 + s / tuning.ALPHA) ** -(tuning.ALPHA + 1)


def _quadratic(products: Array) -> Array:
    return tuning.QUADRATIC * (tuning.TREND + products) ** 2


class Process(Node):
    """The posterior, given the rows `z` that are usable.

    Attributes:
        stretch: expm of the kernel's `log_stretch`.
        root: the inverse of the Cholesky factor of the rows' covariance.
        weights: that covariance's inverse times the targets.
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

    def prior(self, a: Array, b: Array) -> Array:
        s = _scaled_distances(dot(a, self.stretch), dot(b, self.stretch))
        quadratic = _quadratic(dot(a, b.T))
        return 1 + self.variances[0] * _matern(s) + self.variances[1] * quadratic

    def _cross(self, points: Array) -> Array:
        return jnp.where(self.is_usable[None], self.prior(points, self.z), 0)

    def mean(self, points: Array) -> Array:
        return dot(self._cross(points), self.weights)

    def explained(self, points: Array) -> Array:
        """Rows E for which the posterior covariance is the prior's less EEᵀ."""
        return dot(self._cross(points), self.root.T)

    def variance(self, points: Array) -> Array:
        own = 1 + self.variances[0] + self.variances[1] * _quadratic(inner(points, points))
        explained = self.explained(points)
        return jnp.maximum(own - inner(explained, explained), 0)

    def expansion(self, point: Array) -> tuple[Array, Array, Array]:
        """The mean's gradient and Hessian at a point, and the gradient's covariance."""
        smooth, quadratic = self.variances[0], tuning.QUADRATIC * self.variances[1]
        metric = dot(self.stretch, self.stretch)
        gaps = point[None] - self.z
        pulls = dot(gaps, metric)
        s = jnp.maximum(inner(gaps, pulls), 0)
        slopes = smooth * _matern_slope(s)
        trends = 2 * quadratic * (tuning.TREND + dot(self.z, point))
        jacobian = slopes[:, None] * pulls + trends[:, None] * self.z
        jacobian = jnp.where(self.is_usable[:, None], jacobian, 0)
        bends = self.weights * smooth * 4 * (1 + 1 / tuning.ALPHA) * (1 + s / tuning.ALPHA) ** -(tuning.ALPHA + 2)
        hessian = (
            inner(self.weights, slopes) * metric
            + dot(pulls.T, bends[:, None] * pulls)
            + 2 * quadratic * dot(self.z.T, self.weights[:, None] * self.z)
        )
        identity, explained = jnp.eye(len(point), dtype=s.dtype), dot(self.root, jacobian)
        own = (tuning.TREND + inner(point, point)) * identity + jnp.outer(point, point)
        own = 2 * smooth * metric + 2 * quadratic * own
        return dot(self.weights, jacobian), hessian, own - dot(explained.T, explained)


def symmetric_function(function: object, matrix: Array) -> Array:
    values, vectors = jnp.linalg.eigh(matrix)
    return dot(vectors * function(values)[None], vectors.T)


def fitted(
    kernel: Kernel, z: Array, targets: Array, is_usable: Array, shares: Array
) -> tuple[Process, Kernel]:
    """The posterior, and a better kernel. `shares` says which rows shared a ξ."""
    size, n = z.shape
    both, identity = is_usable[:, None] & is_usable[None, :], jnp.eye(size, dtype=z.dtype)
    quadratic, shared = _quadratic(dot(z, z.T)), shares.astype(z.dtype)
    eps = jnp.finfo(z.dtype).eps

    def improve(_: int, carry: tuple[Process, Kernel]) -> tuple[Process, Kernel]:
        variances = carry[1].variances
        stretch = symmetric_function(jnp.exp, carry[1].log_stretch)
        w = dot(z, stretch)
        s = jnp.where(identity > 0, 0, _scaled_distances(w, w))
        matern = _matern(s)
        parts = matern, quadratic, shared, shared * matern, identity
        covariance = 1 + sum(map(jnp.multiply, variances, parts))
        covariance += identity * covariance * (size * eps + 1e-10)
        factor = jnp.linalg.cholesky(jnp.where(both, covariance, identity), symmetrize_input=False)
        root = solve_triangular(factor, identity, lower=True)
        process = Process(z, is_usable, variances, stretch, root, targets).given(targets)

        # MacKay's update: each part grows by what it explains over what it is expected to.
        precision = jnp.where(both, dot(root.T, root), 0)
        outer = jnp.outer(process.weights, process.weights)
        explains = variances * jnp.stack([(outer * part).sum() for part in parts])
        expected = variances * jnp.stack([(precision * part).sum() for part in parts])
        growth = (explains + tuning.VARIANCE_PRIOR) / (expected + tuning.VARIANCE_PRIOR * jnp.array([1,1,1.5,1.5,1.5]))
        variances = jnp.clip(variances * jnp.clip(growth, 0.2, 5), jnp.array([1e-4,1e-4,1e-6,1e-6,1e-9]), 30)

        pull = (precision - outer) * _matern_slope(s)
        pull *= carry[1].variances[0] + carry[1].variances[3] * shared
        gradient = dot(w.T, pull.sum(1)[:, None] * w - dot(pull, w))
        log_stretch = _stretched(carry[1].log_stretch, gradient, is_usable.sum(dtype=z.dtype))
        new = Kernel(variances, log_stretch)
        is_sound = jnp.isfinite(variances.sum() + log_stretch.sum())
        return process, select(is_sound, new, first_kernel(n))

    blank = Process(z, is_usable, kernel.variances, kernel.log_stretch, identity, targets)
    return lax.fori_loop(0, tuning.FITS, improve, (blank, kernel))


def _stretched(log_stretch: Array, gradient: Array, count: Array) -> Array:
    """A step of Fisher scoring, with priors on the length and on the kernel's shape."""
    n = len(gradient)
    identity = jnp.eye(n, dtype=gradient.dtype)
    size = jnp.trace(log_stretch) / n
    size_prior = (size + np.log(tuning.FIRST_LENGTH).item()) / tuning.LENGTH_PRIOR**2
    firmness = jnp.where(identity > 0, 1, 1 / tuning.SKEW**2) / tuning.SHAPE_PRIOR**2
    gradient = gradient + size_prior / n * identity + firmness * (log_stretch - size * identity)
    step = gradient / (tuning.INFORMATION * count / n + firmness)
    step = jnp.clip(step, -tuning.LARGEST_LENGTH_STEP, tuning.LARGEST_LENGTH_STEP)
    return log_stretch - (step + step.T) / 2
