"""A Gaussian process for several outputs, which share a kernel and its factorisation.

Between the trials (z, ξ) and (z′, ξ′) the covariance is 1 plus a weighted sum of

    a Matérn 5/2 kernel, z·z′ and its square     the mean of F, which is what is sought
    if ξ = ξ′, a constant and the Matérn again   what a shared sample adds
    if both are one trial, a constant            the rest of the noise

The terms for a shared sample are those of Pearce, Poloczek and Branke (2022). The
kernel takes one step up the marginal likelihood at each fit, which spreads that cost
over a run.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jzo._core.arrays import select, xp
from jzo._core.linalg import eigh, inner, inverse_cholesky, ratio
from jzo._core.pytree import Node, Numeric

MATERN, LINEAR, QUADRATIC, SHARED_LEVEL, SHARED_SHAPE, NOISE = range(6)
FIRST_VARIANCES = 1.0, 0.6, 0.3, 0.03, 0.03, 1e-3  # the targets have the variance 1
LEAST_VARIANCES = 1e-6, 1e-4, 1e-6, 1e-6, 1e-6, 1e-10
LARGEST_VARIANCE = 30.0
LEAST_NOISE = 3e-3  # once F has shown any
FIRST_LENGTH, LEAST_LENGTH = 2.0, 0.4  # of the Matérn kernel, in radii of the window
OBLIQUE_PRIOR = 0.25  # the deviation of a stretch off the axes; 1 for those along them


class Kernel(Node):
    """The Matérn part has unit length in z·expm(`log_stretch`)."""

    variances: Array
    log_stretch: Array


def first_kernel(n: int) -> Kernel:
    return Kernel(xp.array(FIRST_VARIANCES), -math.log(FIRST_LENGTH) * xp.eye(n))


class Data(NamedTuple):
    """The trials that a process is fitted to.

    Attributes:
        shares: which two of them shared a sample that matters.
        replicas: how many samples each is a mean of.
    """

    z: Array
    is_usable: Array
    shares: Array
    replicas: Array
    is_noisy: Array


class Process(NamedTuple):
    """The posterior for the mean of F.

    Attributes:
        root: the inverse of the Cholesky factor of the trials' covariance.
        weights: the inverse of that covariance times the targets, a column for each.
        contrast: the variance of the targets among trials that share a sample.
    """

    z: Array
    is_usable: Array
    variances: Array
    stretch: Array
    root: Array
    weights: Array
    contrast: Array

    def _prior(self, s: Array, products: Array) -> Array:
        v = self.variances
        return (
            1
            + v[MATERN] * _matern(s)
            + products * (v[LINEAR] + v[QUADRATIC] * products)
        )

    def between(self, a: Array, b: Array) -> Array:
        """The prior covariance."""
        return self._prior(_distances(a @ self.stretch, b @ self.stretch), a @ b.T)

    def cross(self, points: Array) -> Array:
        return xp.where(self.is_usable, self.between(points, self.z), 0)

    def mean(self, points: Array) -> Array:
        return self.cross(points) @ self.weights

    def predict(self, points: Array) -> tuple[Array, Array, Array]:
        """The means, the variance, and what the trials explain of the covariance."""
        cross, squares = self.cross(points), inner(points, points)
        explained = cross @ self.root.T
        variance = self._prior(0 * squares, squares) - inner(explained, explained)
        return cross @ self.weights, xp.maximum(variance, 0), explained

    def expansion(self, point: Array) -> tuple[Array, Array, Callable[[Array], Array]]:
        """The means at a point, their slopes, and the Hessian for given weights."""
        v, metric, gaps = self.variances, self.stretch @ self.stretch, point - self.z
        pulls, products = gaps @ metric, self.z @ point
        s = xp.sqrt(5 * xp.maximum(inner(gaps, pulls), 0))
        slopes = v[MATERN] * _matern_slope(s)
        trends = v[LINEAR] + 2 * v[QUADRATIC] * products
        jacobian = slopes[:, None] * pulls + trends[:, None] * self.z

        def hessian(weights: Array) -> Array:
            bends = weights * v[MATERN] * 25 / 3 * xp.exp(-s)
            smooth = (weights @ slopes) * metric + pulls.T @ (bends[:, None] * pulls)
            return smooth + 2 * v[QUADRATIC] * self.z.T @ (weights[:, None] * self.z)

        return (
            self._prior(s, products) @ self.weights,
            jacobian.T @ self.weights,
            hessian,
        )

    @property
    def noise_share(self) -> Array:
        """Of the variance among trials that share a sample."""
        return self.noise / xp.maximum(self.contrast, self.noise)

    @property
    def noise(self) -> Array:
        """The variance by which two trials under one sample differ from the mean."""
        return self.variances[SHARED_SHAPE] + self.variances[NOISE]


def fit(
    kernel: Kernel,
    data: Data,
    targets: Array,
    distrust: Numeric,
    revised: Callable[[Array], Array] | None = None,
) -> tuple[Process, Kernel]:
    """The posterior, and a better kernel for the next one.

    The columns of `targets` have a total variance of about 1. `distrust` is a further
    variance for each trial. `revised` gives the final targets, from a first fit.
    """
    z = data.z
    values, axes = eigh(kernel.log_stretch)
    values = xp.minimum(values, -math.log(LEAST_LENGTH))
    log_stretch, stretch = (axes * values) @ axes.T, (axes * xp.exp(values)) @ axes.T
    contrast = _contrast(data, targets)
    # Steps and kinks that move with ξ would otherwise be fitted as features.
    least = xp.where(data.is_noisy & (xp.arange(6) == NOISE), LEAST_NOISE * contrast, 0)
    variances = xp.maximum(kernel.variances, least)

    w, products, v = z @ stretch, z @ z.T, variances
    s = _distances(w, w)
    decay = xp.exp(-s)
    smooth, squares = (1 + s * (1 + s / 3)) * decay, products * products
    spreads = data.replicas.max() / data.replicas
    shared = data.shares * spreads
    sought = 1 + v[MATERN] * smooth + v[LINEAR] * products + v[QUADRATIC] * squares
    jitter = (len(z) * float(xp.finfo(z.dtype).eps) + 1e-12) * xp.diagonal(sought)
    covariance = sought + xp.diag(v[NOISE] * spreads + jitter + distrust)
    covariance = covariance + shared * (v[SHARED_LEVEL] + v[SHARED_SHAPE] * smooth)
    both = data.is_usable[:, None] & data.is_usable
    root = inverse_cholesky(xp.where(both, covariance, xp.eye(len(z)))) * data.is_usable

    weights = root.T @ (root @ targets)
    if revised is not None:
        weights = root.T @ (root @ revised(sought @ weights))
    process = Process(z, data.is_usable, variances, stretch, root, weights, contrast)

    # As in MacKay's update, a part grows if it explains more than expected.
    precision, outer = root.T @ root, weights @ weights.T
    parts = smooth, products, squares, shared, shared * smooth
    explains, expected = (
        v
        * xp.stack(
            [*(xp.vdot(one, part) for part in parts), xp.diagonal(one) @ spreads]
        )
        for one in (outer, precision)
    )
    thrift = xp.where(xp.arange(6) >= SHARED_LEVEL, 1.5, 1)  # noise must prove itself
    growth = xp.clip((explains + 0.2) / (expected + 0.2 * thrift), 1 / 5, 5)
    grown = xp.clip(variances * growth, xp.array(LEAST_VARIANCES), LARGEST_VARIANCE)

    pull = (
        (precision - outer) * (1 + s) * decay * (v[MATERN] + v[SHARED_SHAPE] * shared)
    )
    gradient = -5 / 3 * w.T @ (pull.sum(1)[:, None] * w - pull @ w)
    new = Kernel(grown, _scoring_step(log_stretch, gradient, data.is_usable.sum()))
    is_sound = xp.isfinite(new.variances.sum() + new.log_stretch.sum())
    return process, select(is_sound, new, first_kernel(z.shape[1]))


def _contrast(data: Data, targets: Array) -> Array:
    """Pooled over the samples, or 1 if no two trials shared one."""
    shares = data.shares & data.is_usable & data.is_usable[:, None]
    counts = shares.sum(1)
    if xp.is_numpy and not data.is_noisy:
        return xp.ones(())
    gaps = xp.where(
        counts[:, None] > 1, targets - ratio(shares @ targets, counts[:, None]), 0
    )
    variance = ratio(xp.vdot(gaps, gaps), ratio(counts - 1, counts).sum())
    return xp.where(variance > 0, variance, 1)


def _scoring_step(log_stretch: Array, gradient: Array, count: Array) -> Array:
    """Fisher scoring, with normal priors on the length and on the shape."""
    n = len(gradient)
    identity, size = xp.eye(n), xp.trace(log_stretch) / n
    firmness = xp.where(identity > 0, 1, OBLIQUE_PRIOR**-2)
    gradient = gradient + (size + math.log(FIRST_LENGTH)) / n * identity
    gradient = gradient + firmness * (log_stretch - size * identity)
    step = xp.clip(gradient / (count / n + firmness), -0.3, 0.3)
    return log_stretch - (step + step.T) / 2


def _distances(a: Array, b: Array) -> Array:
    """√5 times the distances between rows, which the Matérn kernel is a function of."""
    squares = inner(a, a)[:, None] + inner(b, b) - 2 * a @ b.T
    return xp.sqrt(5 * xp.maximum(squares, 0))


def _matern(s: Array) -> Array:
    return (1 + s * (1 + s / 3)) * xp.exp(-s)


def _matern_slope(s: Array) -> Array:
    """Its gradient, as a multiple of the difference of the two points."""
    return -5 / 3 * (1 + s) * xp.exp(-s)
