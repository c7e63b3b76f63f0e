"""Where a search stands, and the shape of its probes. It goes from method to method."""

import functools
import math

import numpy as np
from jax import Array

from jzo._core.arrays import with_rows, xp
from jzo._core.linalg import inner, norm, product, ratio
from jzo._core.pytree import Node, Numeric
from jzo._sampling.low_rank import Factors
from jzo._solvers.default.plan import LARGEST_METRIC


class Metric(Node):
    """A step w in round coordinates moves the point by w·`basis`.

    `dual` is its transposed inverse: slopes s along the rows are the gradient s·`dual`.
    """

    basis: Array
    dual: Array

    def stretched(self, factors: Array) -> "Metric":
        return Metric(self.basis * factors[:, None], self.dual / factors[:, None])

    def sheared(self, v: Array, s: Array) -> "Metric":
        """The basis (I + v sᵀ)·basis. The dual follows by Sherman and Morrison."""
        back = s / (1 + inner(v, s))
        return Metric(
            self.basis + v[:, None] * (s @ self.basis),
            self.dual - back[:, None] * (v @ self.dual),
        )


class Region(Node):
    """In the coordinates of the search.

    Attributes:
        radius: σ, the typical offset of a probe in each variable.
        ceiling: the most that σ may be, or it would wander off to where F is flat.
        metric: None if the variables are too many.
        candidate: the mean of about the last `mass` centres, and the method's answer.
        has_outliers: some slopes in it were so large that few samples say little.
    """

    centre: Array
    radius: Array
    ceiling: Array
    metric: Metric | None
    candidate: Array
    mass: Array
    has_outliers: Array

    @property
    def reach(self) -> Array:
        """The length of a probe in round coordinates."""
        return self.radius * len(self.centre) ** 0.5

    @property
    def spread(self) -> Array:
        """The root mean square of each variable's offsets."""
        if self.metric is None:
            return self.radius * xp.ones_like(self.centre)
        return self.radius * norm(self.metric.basis.T)

    def moved(self, centre: Array, mass: Array) -> "Region":
        candidate = self.candidate + (centre - self.candidate) / mass
        return self.replace(centre=centre, candidate=candidate, mass=mass)

    def restarted(self, centre: Array) -> "Region":
        ceiling, mass = xp.maximum(self.ceiling, self.radius), xp.ones(())
        return self.replace(centre=centre, ceiling=ceiling, candidate=centre, mass=mass)


def round_region(centre: Array, radius: Numeric) -> Region:
    n, one = len(centre), xp.ones(())
    metric = Metric(xp.eye(n), xp.eye(n)) if n <= LARGEST_METRIC else None
    return Region(
        centre,
        one * radius,
        xp.maximum(one, radius),
        metric,
        centre,
        one,
        xp.array(False),
    )


class Frame(Node):
    """An iteration's random directions, of length 1 in round coordinates.

    With a metric they are some of its rows, mixed by a random rotation, and so are
    orthogonal. Directions beyond the number of variables are drawn independently.

    Attributes:
        directions: one for each pair, in the coordinates of the search.
        rows: the rows of the metric after `rotation`. None without a metric.
        index: where those rows belong, or None if they are all the rows.
        units: the directions in terms of `rows`, or None if they are the rows.
    """

    directions: Array | Factors
    rows: Metric | None = None
    index: Array | None = None
    rotation: Array | None = None
    units: Array | None = None

    def combine(self, weights: Array) -> Array:
        """Σ weights·directions."""
        if isinstance(self.directions, Factors):
            return self.directions.combine(weights)
        return weights @ self.directions

    def _along_rows(self, weights: Array) -> Array:
        return weights if self.units is None else weights @ self.units

    def whitened(self, weights: Array, n: int) -> Array:
        """Σ weights·directions, in the round coordinates from before the rotation."""
        if self.rotation is None:
            return self.combine(weights)
        w = self._along_rows(weights) @ self.rotation
        return w if self.index is None else with_rows(xp.zeros(n), self.index, w)

    def gradient(self, slopes: Array) -> Array:
        """An unbiased estimate, from the slopes along the directions."""
        if self.rows is None:
            total = self.combine(slopes)
        else:
            total = self._along_rows(slopes) @ self.rows.dual
        return total * (len(total) / len(slopes))

    def turned(self, w: Array) -> Array:
        """A vector of round coordinates, in terms of the rotated rows."""
        if self.rotation is None:
            return w
        if self.index is None:
            return self.rotation @ w
        return with_rows(w, self.index, self.rotation @ w[self.index])

    def placed(self, rows: Metric, metric: Metric) -> Metric:
        """The metric with new `rows` in the place of this frame's."""
        if self.index is None:
            return rows
        return Metric(
            with_rows(metric.basis, self.index, rows.basis),
            with_rows(metric.dual, self.index, rows.dual),
        )


def random_frame(metric: Metric | None, draws: Array) -> Frame:
    """`draws` has a random unit vector for each pair."""
    if metric is None:
        return Frame(draws)
    count, n = draws.shape
    size, index = min(count, n), None
    if size < n:
        index = _random_rows(draws[0], size)
        metric = Metric(metric.basis[index], metric.dual[index])
    rotation = _random_rotation(draws[0, :size], draws[size - 1, :size])
    rows = Metric(product(rotation, metric.basis), product(rotation, metric.dual))
    if count == size:
        return Frame(rows.basis, rows, index, rotation)
    units = xp.concatenate([xp.eye(n), draws[n:]])
    return Frame(product(units, rows.basis), rows, index, rotation, units)


@functools.cache
def _cosine_transform(size: int) -> np.ndarray:
    order = np.arange(size) + 0.5
    return np.cos(np.pi * np.outer(order, order) / size) * (2 / size) ** 0.5


def _random_rotation(first: Array, second: Array) -> Array:
    """Random signs, a cosine transform and a Householder reflection: it needs no QR."""
    # A copy, since JAX may remember an array with the precision that it first had.
    matrix = xp.asarray(_cosine_transform(len(first)).copy()) * xp.where(
        second < 0, -1, 1
    )
    return matrix - ratio(2 * first, inner(first, first))[:, None] * (first @ matrix)


@functools.cache
def _strides(n: int) -> np.ndarray:
    return np.array([k for k in range(1, n) if math.gcd(k, n) == 1], np.int32)


def _random_rows(draw: Array, count: int) -> Array:
    """`count` distinct rows, evenly spaced round the basis."""
    strides, first = _strides(len(draw)), xp.argmax(abs(draw))
    # Counted from the first row, so that the stride is independent of it.
    others = draw[(first + 1 + xp.arange(len(strides))) % len(draw)]
    stride = xp.asarray(strides)[xp.argmin(abs(others))]
    return (first + stride * xp.arange(count)) % len(draw)
