"""Whether F is noisy, and how much of its noise a shared sample fails to cancel."""

import numpy as np
from jax import Array

from jzo._core.arrays import select, xp
from jzo._core.linalg import ratio
from jzo._core.pytree import Node

NEGLIGIBLE = 0.01  # noise below this share of the probes' spread is ignored for now
CHECK_SPACING = 4  # the incumbent is evaluated again at counts this many times apart


class Noise(Node):
    """What repeated evaluations have shown.

    Attributes:
        matters: F is to be treated as noisy. This is never taken back.
        size: the change in the value at the last point that was evaluated twice.
        checks: how often a point has given the same row twice, or −1 once one has not.
        next_check: the count of evaluations at which the next such check is due.
        highest: the highest of the recent values. A pair above it is a surprise.
        suspect: the sample of such a pair until a check has cleared it, and else −1.
        gap, twins: the geometric mean of F's difference between two points a rounding
            error apart under one sample, and how many such twins were measured.
    """

    matters: Array
    size: Array
    checks: Array
    next_check: Array
    highest: Array
    suspect: Array
    gap: Array
    twins: Array

    @property
    def is_seen(self) -> Array:
        return self.checks < 0

    @property
    def unshared(self) -> Array:
        """About the deviation of the noise that a shared sample leaves."""
        return 1.7 * self.gap

    @property
    def is_rare(self) -> Array:
        """Whether it took a surprise to find the noise, since most samples agree."""
        return self.matters & (self.suspect >= 0)

    def repeat(self, old: Array, new: Array, eps: float, evals: Array) -> "Noise":
        """Takes in two rows of one point."""
        differs = (abs(new - old) > 8 * eps * abs(old)).any()
        may_tie = (new[1:] == 1).any()  # as a bool that is noisy often does
        # An output has no spread to be held against, so any noise in it matters.
        return self.replace(
            matters=self.matters | (differs & (len(old) > 1)),
            size=xp.where(differs, abs(new[0] - old[0]), self.size),
            checks=xp.where(differs | self.is_seen, -1, self.checks + 1),
            next_check=xp.where(may_tie, 1.5, CHECK_SPACING) * evals.astype(float),
            suspect=xp.where(differs, self.suspect, -1),
        )

    def watch(
        self, values: Array, samples: Array, best: Array, spread: Array
    ) -> "Noise":
        """Most samples may agree, so a surprise calls for a check under its own."""
        lows = xp.where(xp.isfinite(values).all(0), values.min(0), -np.inf)
        matters = self.matters | (self.is_seen & (self.size >= NEGLIGIBLE * spread))
        is_surprise = (self.checks > 0) & (
            lows.max() > self.highest + (self.highest - best)
        )
        faded = 0.9 * self.highest + 0.1 * best
        faded = xp.where(xp.isfinite(faded), faded, -np.inf)
        highest = xp.maximum(
            xp.where(xp.isfinite(values), values, -np.inf).max(), faded
        )
        return self.replace(
            matters=matters,
            highest=xp.where(xp.isfinite(highest), highest, np.inf),
            next_check=xp.where(is_surprise, 0, self.next_check),
            suspect=xp.where(is_surprise, samples[xp.argmax(lows)], self.suspect),
        )

    def twin(self, gap: Array) -> "Noise":
        """A geometric mean soon forgets a wild value. A gap of ∞ or NaN is left out."""
        twins = self.twins + 1
        change = xp.clip(ratio(gap, self.gap), 1 / 8, 8) ** (1 / xp.minimum(twins, 5))
        mean = xp.where(self.gap > 0, self.gap * change, gap)
        return select(xp.isfinite(gap), self.replace(gap=mean, twins=twins), self)


def no_noise() -> Noise:
    zero, count = xp.zeros(()), xp.zeros((), np.int32)
    checks = count, zero, zero + np.inf, count - 1
    return Noise(xp.array(False), zero, *checks, zero, zero)
