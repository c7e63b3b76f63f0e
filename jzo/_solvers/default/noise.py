"""Whether F is noisy, and how much of its noise a shared sample fails to cancel."""

import numpy as np
from jax import Array

from jzo._core.arrays import select, xp
from jzo._core.linalg import ratio
from jzo._core.pytree import Node

NEGLIGIBLE = 0.01  # noise below this share of the probes' spread is ignored for now
CHECK_SPACING = 4  # the incumbent is evaluated again at counts this many times apart


class Noise(Node):
    """What the check pairs have shown.

    Attributes:
        matters: F is to be treated as noisy. This is never taken back.
        size: the change in the value at the last point that was evaluated twice.
        checks: how often a point has given the same row twice, or −1 once one has not.
        next_check: the count of evaluations at which the next such check is due.
        highest: the highest of the recent values. Whatever lies above it is a surprise.
        steady, steady_row: the start, or a later point that has passed a check.
        gap, twins: the geometric mean of F's difference between two points a rounding
            error apart under one sample, and how many such twins were measured.
    """

    matters: Array
    size: Array
    checks: Array
    next_check: Array
    highest: Array
    steady: Array
    steady_row: Array
    gap: Array
    twins: Array

    @property
    def is_seen(self) -> Array:
        return self.checks < 0

    @property
    def unshared(self) -> Array:
        """About the deviation of the noise that a shared sample leaves."""
        return 1.7 * self.gap

    def repeat(self, point: Array, old: Array, new: Array, evals: Array) -> "Noise":
        """Takes in two rows of one point."""
        rounding = 8 * xp.finfo(point.dtype).eps * abs(old)
        differs = (abs(new - old) > rounding).any()
        # An output has no spread to be held against, so any noise in it matters.
        noise = self.replace(
            matters=self.matters | (differs & (len(old) > 1)),
            size=xp.where(differs, abs(new[0] - old[0]), self.size),
            checks=xp.where(differs | self.is_seen, -1, self.checks + 1),
            next_check=CHECK_SPACING * evals.astype(float),
        )
        return select(differs, noise, noise.replace(steady=point, steady_row=new))

    def weigh(self, spread: Array) -> "Noise":
        is_large = self.is_seen & (self.size >= NEGLIGIBLE * spread)
        return self.replace(matters=self.matters | is_large)

    def watch(self, values: Array, best: Array) -> tuple["Noise", Array]:
        """Most samples may agree, so a surprise calls for a check under its own sample."""
        lowest = values.min()
        is_surprise = xp.isfinite(lowest) & (lowest > self.highest)
        faded = xp.where(
            xp.isfinite(self.highest), 0.9 * self.highest + 0.1 * best, best
        )
        highest = xp.where(xp.isfinite(values), values, faded).max()
        return self.replace(
            highest=xp.maximum(highest, faded),
            next_check=xp.where(is_surprise, 0, self.next_check),
        ), is_surprise

    def twin(self, gap: Array) -> "Noise":
        """A geometric mean soon forgets a wild value. A gap of ∞ or NaN is left out."""
        twins = self.twins + 1
        change = xp.clip(ratio(gap, self.gap), 1 / 8, 8) ** (1 / xp.minimum(twins, 5))
        new = self.replace(
            gap=xp.where(self.gap > 0, self.gap * change, gap), twins=twins
        )
        return select(xp.isfinite(gap), new, self)


def no_noise(point: Array, row: Array) -> Noise:
    zero, checks, highest = (
        xp.zeros(()),
        xp.zeros((), np.int32),
        xp.full((), np.inf, float),
    )
    return Noise(xp.array(False), zero, checks, zero, highest, point, row, zero, zero)
