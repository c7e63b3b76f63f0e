"""The coordinates of the search, in which a box has no edge and decades are even."""

import jax.numpy as jnp
from jax import Array

from jzo._core.pytree import Node, Numeric
from jzo._sets.box import Box
from jzo._sets.scaled_space import ScaledSpace
from jzo._solvers.search import tuning
from jzo._solvers.search.fold import Fold


class Coordinates(Node):
    """What the problem's statement says about each variable.

    Attributes:
        ranges: how far its coordinate can move in the set.
        scale: the user's, if there is one.
        is_log: whether it is searched by its logarithm, if any can be.
        fold: keeps it in its bounds, if the set is a box that probes must stay in.
        spacing: 1 for a whole number and 0 for a real one, if any is whole.
    """

    ranges: Array
    scale: Array | None
    is_log: Array | None = None
    fold: Fold | None = None
    spacing: Array | None = None

    def least_spread(self, is_noisy: Array) -> Array:
        """The deviation of probes that now and then reach the next whole number."""
        assert self.spacing is not None
        quiet = tuning.WHOLE_SPREAD / jnp.sqrt(self.spacing.sum())
        quiet = jnp.clip(quiet, *tuning.WHOLE_SPREADS)
        return self.spacing * jnp.where(is_noisy, tuning.NOISY_WHOLE_SPREAD, quiet)

    def for_probes(self, width: Array, probe: Numeric) -> "Coordinates":
        """The fold's parabolas narrow with the probes, but stay much wider."""
        margin = width * jnp.minimum(tuning.MARGIN_PROBES * probe, tuning.MARGIN)
        if self.spacing is not None:
            margin *= 1 - self.spacing
        return self.replace(fold=self.fold and self.fold.with_margin(margin))

    def encode(self, x: Array) -> Array:
        if self.is_log is not None:
            positive = jnp.maximum(x, jnp.finfo(x.dtype).tiny)
            x = jnp.where(jnp.broadcast_to(self.is_log, x.shape), jnp.log(positive), x)
        return x if self.fold is None else self.fold.outward(x)

    def decode(self, u: Array) -> Array:
        u = u if self.fold is None else self.fold.inward(u)
        if self.is_log is None:
            return u
        is_log = jnp.broadcast_to(self.is_log, u.shape)
        return jnp.where(is_log, jnp.exp(jnp.where(is_log, u, 0)), u)

    def off_the_bounds(self, u: Array) -> Array:
        """On the tip of a parabola, mirrored probes would show no slope."""
        fold = self.fold
        return (
            u
            if fold is None
            else jnp.clip(u, fold.lower + fold.margin / 2, fold.upper - fold.margin / 2)
        )

    def derivative(self, x: Array) -> Array:
        """dx/du at x, away from the bounds."""
        if self.is_log is None:
            return jnp.ones_like(x)
        return jnp.where(self.is_log, x, 1)


def coordinates_of(space: ScaledSpace, x: Array) -> Coordinates:
    region, zeros = space.region, jnp.zeros_like(x)
    scale = None if space.scale is None else zeros + space.scale
    spacing = None if space.is_whole is None else jnp.asarray(space.is_whole, x.dtype)
    if not isinstance(region, Box):
        widths = jnp.inf if region is None else region.widths(len(x))
        return Coordinates(zeros + jnp.asarray(widths, x.dtype), scale, spacing=spacing)
    lower, upper = zeros + region.lower, zeros + region.upper
    if spacing is not None:  # a bound gets as wide a cell as the other whole numbers
        lower, upper = lower - spacing / 2, upper + spacing / 2
    is_log = None
    if scale is None:  # a user's own scale is linear
        is_open = jnp.isinf(upper) & (lower >= tuning.LEAST_OPEN_LOG)
        is_wide = jnp.isfinite(upper) & (upper >= tuning.LOG_RATIO * lower)
        is_log = (lower > 0) & (is_open | is_wide)
        is_log &= spacing is None or spacing == 0
        upper = jnp.where(is_open, jnp.finfo(x.dtype).max / 2, upper)  # exp overflows
    lower, upper = map(Coordinates(zeros, scale, is_log).encode, (lower, upper))
    fold = Fold(lower, upper, zeros) if space.keep_feasible else None
    return Coordinates(upper - lower, scale, is_log, fold, spacing)
