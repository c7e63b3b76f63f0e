"""The coordinates of the search, and the map from them into the user's set.

A point z of the search is the variable, or its logarithm, divided by its width. A box
is folded as by pycma's `BoxConstraintsLinQuadTransformation`: the map is the identity
inside, a parabola near each bound, and a mirror beyond it. Clipping would leave a kink
at a bound, whose steep side drowns the other variables.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from jzo._core.arrays import map_rows, xp
from jzo._core.linalg import ratio
from jzo._core.pytree import Numeric
from jzo._sets.base import Faces
from jzo._sets.box import Box
from jzo._sets.scaled_space import ScaledSpace

LOG_RATIO = 100  # positive bounds this far apart are searched by the logarithm
LEAST_OPEN_LOG = 1e-12  # with no upper bound, a smaller lower one stands for 0
MARGIN = 0.3  # the parabolas are at most this many widths wide,
MARGIN_RADII = 30.0  # and at most this many times the radius of the probes


class Chart(NamedTuple):
    """Made anew for each iteration.

    Attributes:
        dtype: that of x. The search itself is in the widest type there is.
        lower, upper: the bounds of the variables or their logarithms.
        ranges: how far each of those can move in the set.
        is_log: which are logarithms, if any can be.
        spacing: 1 for an integer and 0 for a real variable, if there are integers.
        margin: the width of the fold's parabolas. None if there is no fold.
    """

    space: ScaledSpace
    dtype: np.dtype
    width: Array
    lower: Array
    upper: Array
    ranges: Array
    is_log: Array | None
    spacing: Array | None
    margin: Array | None = None

    def folded(self, radius: Numeric) -> "Chart":
        """For probes of this radius. With 0, points inside the box stay as they are."""
        if not isinstance(self.space.region, Box) or not self.space.keep_feasible:
            return self
        margin = self.width * xp.minimum(MARGIN_RADII * radius, MARGIN)
        if self.spacing is not None:
            margin = margin * (1 - self.spacing)
        return self._replace(margin=xp.minimum(margin, self.ranges / 4))

    def encode(self, x: Array) -> Array:
        u = _logarithms(x.astype(float), self.is_log)
        if (margin := self.margin) is not None:
            u = self._near_bounds(u, lambda gap: xp.sqrt(margin) * xp.sqrt(gap))
        return u / self.width

    def decode(self, z: Array) -> Array:
        """The inverse of `encode`. The point may be outside the set, or not whole."""
        u = z * self.width
        if (margin := self.margin) is not None:
            u = self._near_bounds(
                self._mirrored(u), lambda gap: gap * ratio(gap, margin)
            )
        if self.is_log is not None:
            u = xp.where(self.is_log, xp.exp(xp.where(self.is_log, u, 0)), u)
        return u.astype(self.dtype)

    def projected(self, x: Array) -> Array:
        """The nearest points of the set, with distances in widths."""
        if self.space.region is None or isinstance(self.space.region, Box):
            return self.space.project(x)
        space = self.space.replace(scale=self.width.astype(self.dtype))
        return map_rows(space.project, x)

    def rounded(self, x: Array) -> Array:
        region = self.space.region
        if self.spacing is None or region is None or isinstance(region, Box):
            return self.space.rounded(x)
        return map_rows(self.space.rounded, x)

    def point(self, z: Array) -> Array:
        """Points that a run may return."""
        return self.rounded(self.projected(self.decode(z)))

    def clipped(self, z: Array) -> Array:
        return xp.clip(z, self.lower / self.width, self.upper / self.width)

    def off_the_tips(self, z: Array) -> Array:
        """At least halfway along the parabolas, if the box is folded."""
        if self.margin is None:
            return z
        lower, upper = self.lower + self.margin / 2, self.upper - self.margin / 2
        return xp.clip(z, lower / self.width, upper / self.width)

    def derivative(self, x: Array) -> Array:
        """dx/dz at x, away from the bounds."""
        return self.width * (1 if self.is_log is None else xp.where(self.is_log, x, 1))

    def faces(self, probes: Array) -> Faces:
        """The set near these points of the search, as inequalities on z."""
        region = self.space.region
        if region is None or isinstance(region, Box):
            return Box(self.lower / self.width, self.upper / self.width)._faces(probes)
        faces = region._faces(self.decode(probes))  # only a box has logarithms
        return Faces(lambda z: faces.heights(z * self.width), faces.offsets)

    def _cell_bounds(self) -> tuple[Array, Array]:
        """An integer on a bound gets as wide a cell as the others."""
        half = 0 if self.spacing is None else self.spacing / 2
        return self.lower - half, self.upper + half

    def _mirrored(self, u: Array) -> Array:
        lower, upper = self._cell_bounds()
        period = 2 * xp.where(upper > lower, upper - lower, 1)
        beyond = xp.maximum(xp.maximum(lower - u, u - upper), 0) % period
        beyond = xp.minimum(beyond, period - beyond)
        return xp.where(
            u < lower, lower + beyond, xp.where(u > upper, upper - beyond, u)
        )

    def _near_bounds(self, u: Array, bend: Callable[[Array], Array]) -> Array:
        """Applies `bend` to the gaps to a bound that are within the margin."""
        lower, upper = self._cell_bounds()
        gap = xp.minimum(u - lower, upper - u)
        bent = bend(xp.minimum(xp.maximum(gap, 0), self.margin))
        near = xp.where(u - lower < upper - u, lower + bent, upper - bent)
        return xp.where(gap < self.margin, near, u)


def _logarithms(x: Array, is_log: Array | None) -> Array:
    if is_log is None:
        return x
    return xp.where(is_log, xp.log(xp.maximum(x, xp.finfo(x.dtype).tiny)), x)


def chart_of(space: ScaledSpace, x: Array, width: Array) -> Chart:
    """With no fold."""
    region, zeros, is_log = space.region, xp.zeros(len(x)), None
    spacing = None if space.is_whole is None else zeros + space.is_whole
    members = getattr(region, "members", [region])
    box = members[-1] if isinstance(members[-1], Box) else Box(-np.inf, np.inf)
    lower, upper = zeros + box.lower, zeros + box.upper
    if region is box and space.scale is None:  # a user's own scale is linear
        is_open = xp.isinf(upper) & (lower >= LEAST_OPEN_LOG)
        is_wide = xp.isfinite(upper) & (upper >= LOG_RATIO * lower)
        is_log = (lower > 0) & (is_open | is_wide) & (spacing is None or spacing == 0)
        upper = xp.where(is_open, float(xp.finfo(x.dtype).max) / 2, upper)
        if xp.is_numpy and not is_log.any():
            is_log = None
        lower, upper = _logarithms(lower, is_log), _logarithms(upper, is_log)
    ranges = upper - lower + (0 if spacing is None else spacing)
    if region is not None and region is not box:
        ranges = xp.minimum(ranges, region.widths(len(x)))
    return Chart(space, x.dtype, width, lower, upper, ranges, is_log, spacing)
