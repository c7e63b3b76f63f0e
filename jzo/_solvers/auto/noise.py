"""Whether F is noisy, and how much of its noise a shared sample fails to cancel."""

import jax.numpy as jnp
import optax
from jax import Array

from jzo._core.linalg import ratio
from jzo._core.pytree import Node
from jzo._solvers.auto import tuning


class Noise(Node):
    """What the check pairs have shown.

    Attributes:
        is_seen: F has given two values at one point.
        point, value: the latest point checked, and F there.
        steady, steady_value: the latest point that gave the same value twice.
        gap, count: the geometric mean of F's difference between twins, which are two
            points a rounding error apart under one sample, and how many were measured.
    """

    is_seen: Array
    point: Array
    value: Array
    steady: Array
    steady_value: Array
    gap: Array
    count: Array

    @property
    def unshared(self) -> Array:
        return jnp.where(self.is_seen, tuning.GAP_TO_NOISE * self.gap, 0)

    def checked(self, point: Array, value: Array, spread: Array) -> "Noise":
        """Noise that is small beside the `spread` of the probes does not count yet."""
        change = abs(value - self.value)
        is_repeat = (point == self.point).all() & jnp.isfinite(change)
        differs = change.astype(spread.dtype) > tuning.NOISE_SHARE * spread
        is_seen = self.is_seen | (is_repeat & differs)
        # The first point checked is the start, which needs no proof.
        is_steady = (is_repeat & ~is_seen) | jnp.isinf(self.steady_value)
        old = self.steady, self.steady_value
        steady, steady_value = optax.tree.where(is_steady, (point, value), old)
        return Noise(is_seen, point, value, steady, steady_value, self.gap, self.count)

    def discredits(self, before: "Noise") -> Array:
        """Whether noise has just been seen, and may explain the gain on `steady`."""
        gain = self.steady_value - jnp.maximum(self.value, before.value)
        is_clear = gain > tuning.PROVEN_GAIN * abs(self.value - before.value)
        return self.is_seen & ~before.is_seen & ~is_clear

    def with_twins(self, gap: Array, age: Array) -> "Noise":
        """A gap that is not finite is left out."""
        is_known = jnp.isfinite(gap)
        count = self.count + is_known.astype(gap.dtype)
        weight = 1 / jnp.clip(count, 1, tuning.MEMORY + tuning.AGEING * age / 2)
        # A geometric mean, which soon forgets a wild value.
        change = jnp.clip(ratio(gap, self.gap), 1 / tuning.GAP_CLIP, tuning.GAP_CLIP)
        gap = jnp.where(self.gap > 0, self.gap * change**weight, gap)
        return self.replace(gap=jnp.where(is_known, gap, self.gap), count=count)


def no_noise(point: Array, unknown: Array) -> Noise:
    zero = jnp.zeros((), point.dtype)
    return Noise(jnp.array(False), point, unknown, point, unknown, zero, zero)
