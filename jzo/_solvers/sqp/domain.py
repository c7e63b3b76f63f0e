"""Where the search may go, in its own coordinates u and in JAX's default float."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jzo._core.pytree import Node, static
from jzo._sets.base import ConvexSet
from jzo._sets.box import Box
from jzo._sets.limits import Limits
from jzo._sets.scaled_space import ScaledSpace
from jzo._solvers.search import tuning as shared
from jzo._solvers.search.chart import Chart, chart_of


class Domain(Node):
    """`region` is the set for x, unless the bounds say all of it."""

    chart: Chart
    limits: Limits
    lower: Array
    upper: Array
    region: ConvexSet | None
    is_whole: Array
    dtype: np.dtype = static()

    @property
    def has_whole(self) -> bool:
        return self.chart.space.is_whole is not None

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.dtype).eps)

    def point(self, u: Array) -> Array:
        """An x that F may be called at."""
        return self.chart.point(u.astype(self.dtype))

    def encode(self, x: Array) -> Array:
        return self.chart.coordinates.encode(x).astype(float)

    def sizes(self, u: Array, guess: Array) -> Array:
        """Each variable's size at u. `guess` is its first width."""
        coordinates = self.chart.coordinates
        if coordinates.scale is not None:
            return coordinates.scale.astype(float)
        is_log = False if coordinates.is_log is None else coordinates.is_log
        room = jnp.minimum(u - self.lower, self.upper - u)
        least = jnp.clip(room, guess, guess / shared.FIRST_WIDTH)
        return jnp.maximum(jnp.where(is_log, 0, abs(u)), least)

    def capped(self, width: Array) -> Array:
        """No wider than the set, and no leap by many decades."""
        coordinates = self.chart.coordinates
        is_log = False if coordinates.is_log is None else coordinates.is_log
        ranges = jnp.where(is_log, shared.LOG_SIZE, coordinates.ranges.astype(float))
        return jnp.minimum(width, jnp.where(ranges > 0, ranges, 1))


def domain_of(space: ScaledSpace, x: Array) -> Domain:
    assert space.limits is not None
    chart, region = chart_of(space.replace(limits=None), x), space.region
    lower, upper = jnp.full_like(x, -jnp.inf), jnp.full_like(x, jnp.inf)
    if isinstance(region, Box):
        lower, upper = (
            chart.coordinates.encode(jnp.broadcast_to(side, x.shape))
            for side in (region.lower, region.upper)
        )
        region = None
    is_whole = jnp.zeros(len(x), bool) if space.is_whole is None else space.is_whole
    bounds = lower.astype(float), upper.astype(float)
    return Domain(chart, space.limits, *bounds, region, jnp.asarray(is_whole), x.dtype)
