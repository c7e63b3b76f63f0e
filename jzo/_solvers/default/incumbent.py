"""The best point so far, and under noise its paired comparisons with the candidate."""

import numpy as np
from jax import Array

from jzo._core.arrays import select, xp
from jzo._core.linalg import faded_rms
from jzo._core.pytree import Node

FADING = 4.0  # the k-th comparison has a weight of about this over k
CONFIDENCE = 2.5  # standard errors by which a candidate must win,
EARLY_DOUBT = 30.0  # plus this over the square of the count, like Student's quantile
CAUTION = 0.6  # the share of that margin which an unproven answer must have in hand


class Incumbent(Node):
    """A point, and the record of the candidate against it under shared samples.

    Attributes:
        point, row: the point, and its latest evaluation that did not fail.
        count: the comparisons since it took its place.
        lag, deviation: the running mean and deviation of F(candidate) − F(point).
        gain: what it and its forerunners have gained on the start, by comparisons.
    """

    point: Array
    row: Array
    count: Array
    lag: Array
    deviation: Array
    gain: Array

    @property
    def value(self) -> Array:
        return self.row[0]

    @property
    def _weight(self) -> Array:
        return FADING / (self.count + FADING - 1)

    @property
    def margin(self) -> Array:
        """Within this of 0, the lag may be chance."""
        quantile = CONFIDENCE + EARLY_DOUBT / xp.maximum(self.count - 1, 1) ** 2
        margin = quantile * self.deviation * xp.sqrt(self._weight)
        return xp.where(self.count > 1, margin, np.inf)

    @property
    def is_clearly_better(self) -> Array:
        return self.lag > self.margin

    @property
    def is_safer(self) -> Array:
        """The candidate has the benefit of the doubt, up to what has been gained."""
        allowed = xp.minimum(self.margin, self.gain - CAUTION * self.margin)
        return (self.count > 3) & (self.lag > allowed)

    def compare(self, candidate: Array, theirs: Array, ours: Array) -> "Incumbent":
        """Takes in both rows under one sample. A clear winner takes its place."""
        is_finite = xp.isfinite(theirs[0])
        # A candidate that fails where the incumbent does not has lost that round.
        loss = abs(self.lag) + self.deviation
        surprise = xp.where(is_finite, theirs[0] - ours[0], loss) - self.lag
        new = self.replace(row=ours, count=self.count + 1)
        weight = new._weight
        deviation = faded_rms(self.deviation, surprise * xp.sqrt(1 - weight), weight)
        new = new.replace(lag=self.lag + weight * surprise, deviation=deviation)
        new = select(xp.isfinite(ours[0] + new.lag + new.deviation), new, self)
        wins = is_finite & ((new.lag < -new.margin) | xp.isinf(new.value))
        winner = first_incumbent(candidate, theirs)
        return select(wins, winner.replace(gain=new.gain - xp.minimum(new.lag, 0)), new)

    def afresh(self) -> "Incumbent":
        """With no record, for a search that starts from it."""
        return first_incumbent(self.point, self.row).replace(gain=self.gain)


def first_incumbent(point: Array, row: Array) -> Incumbent:
    zero = xp.zeros(())
    return Incumbent(point, row, zero, zero, zero, zero)
