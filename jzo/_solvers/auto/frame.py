"""The directions of one iteration."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jzo._core.linalg import dot, inner, ratio
from jzo._core.pytree import Node
from jzo._sampling.low_rank import Factors
from jzo._solvers.auto.metric import Metric, product


class Frame(Node):
    """Directions of length 1 in round coordinates.

    Attributes:
        directions: one for each pair, in widths.
        rows: the rows of the metric that they span, after `rotation`. None, like the
            fields below, without a metric.
        index: where those rows belong, or None if they are all the rows.
        units: the directions in terms of `rows`, or None if they are the rows.
    """

    directions: Array | Factors
    rows: Metric | None = None
    index: Array | None = None
    rotation: Array | None = None
    units: Array | None = None

    def turned(self, z: Array) -> Array:
        """A vector in round coordinates, after the rotation of the rows."""
        if self.rotation is None:
            return z
        if self.index is None:
            return dot(self.rotation, z)
        turned = dot(self.rotation, z[self.index])
        return z.at[self.index].set(turned, unique_indices=True)

    def combine(self, weights: Array) -> Array:
        """Σ weights · directions, in widths."""
        if isinstance(self.directions, Factors):
            return self.directions.combine(weights)
        return dot(weights, self.directions)

    def _along_rows(self, weights: Array) -> Array:
        return weights if self.units is None else dot(weights, self.units)

    def step(self, weights: Array) -> Array:
        """Σ weights · directions, in round coordinates."""
        if self.rows is None:
            return self.combine(weights)
        z = self._along_rows(weights)
        if self.index is None:
            return z
        zeros = jnp.zeros_like(self.rows.basis[0])
        return zeros.at[self.index].set(z, unique_indices=True)

    def gradient(self, slopes: Array) -> Array:
        """An unbiased estimate, per width, from the slopes along the directions."""
        if self.rows is None:
            total = self.combine(slopes)
        else:
            total = dot(self._along_rows(slopes), self.rows.dual)
        return total * (len(total) / len(slopes))


def metric_frame(metric: Metric, draws: Array, axes: Array, is_random: Array) -> Frame:
    """Random rows of the metric, mixed at random, or else its rows `axes` as they are.

    `draws` has a random unit vector for each pair.
    """
    (batch, n), size = draws.shape, len(axes)
    identity = jnp.eye(size, dtype=draws.dtype)
    index = None
    if size < n:
        index = jnp.where(is_random, random_rows(draws[0], size), axes)
    rotation = random_rotation(draws[0, :size], draws[size - 1, :size])
    rotation = jnp.where(is_random, rotation, identity)
    rows = metric.rows(index).rotated(rotation)
    if batch == size:
        return Frame(rows.basis, rows, index, rotation)
    more = jax.vmap(random_rotation)(draws[size::size], draws[size - 1 : -1 : size])
    units = jnp.concatenate([identity, more.reshape(-1, size)])[:batch]
    return Frame(product(units, rows.basis), rows, index, rotation, units)


def random_rotation(first: Array, second: Array) -> Array:
    """An orthogonal matrix from two random vectors, with no QR.

    It is a cosine transform between random signs and a Householder reflection.
    """
    size = len(first)
    order = np.arange(size)
    cosines = np.cos(np.pi * np.outer(order + 0.5, order + 0.5) / size)
    matrix = (cosines * (2 / size) ** 0.5).astype(first.dtype)
    matrix = matrix * jnp.where(second < 0, -1, 1).astype(first.dtype)[None, :]
    normal = ratio(2 * first, inner(first, first))
    return matrix - normal[:, None] * dot(first, matrix)[None, :]


def random_rows(draw: Array, count: int) -> Array:
    """`count` distinct rows, evenly spaced round the basis, from a random vector."""
    n = len(draw)
    strides = np.array([k for k in range(1, n) if math.gcd(k, n) == 1], np.int32)
    first = jnp.argmax(abs(draw)).astype(np.int32)
    stride = jnp.asarray(strides)[jnp.argmin(abs(draw[: len(strides)]))]
    return (first + stride * jnp.arange(count, dtype=np.int32)) % n
