"""Finds a width for each variable, at which all change F about equally."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jzo._core.layout import Layout
from jzo._core.linalg import ratio, safe_norm
from jzo._core.pytree import Node
from jzo._solvers.search import tuning
from jzo._solvers.search.coordinates import Coordinates
from jzo._solvers.search.groups import Groups, grouped, singly
from jzo._solvers.search.ranking import median
from jzo._solvers.search.sweep import Sweep


class Calibration(Node):
    """Rounds of probes by one width along each group of variables.

    Attributes:
        guess: the widths that the first round tries.
        widest: the most that they may become.
        round: the rounds done.
        spacing: the least that they may become, if some variables are whole.
    """

    groups: Groups
    guess: Array
    widest: Array
    round: Array
    spacing: Array | None = None

    @property
    def is_done(self) -> Array:
        return self.round >= self.groups.rounds

    def again(self, x: Array, coordinates: Coordinates) -> "Calibration":
        """For a restart. A variable that has come close to 0 keeps its earlier size."""
        guess, widest = _guessed(x, coordinates, self.groups)
        guess, widest = jnp.maximum(guess, self.guess), jnp.maximum(widest, self.widest)
        return self.replace(guess=guess, widest=widest, round=jnp.int32(0))

    def corrected(
        self, width: Array, sweep: Sweep, doubt: Array, is_noisy: Array
    ) -> tuple["Calibration", Array]:
        """Ends a round. `sweep` has sizes, of which those near `doubt` mean nothing."""
        new, groups = self.replace(round=self.round + 1), self.groups
        effect = sweep.odd + sweep.even
        is_clear, is_finite = effect > tuning.CLEAR_EFFECT * doubt, jnp.isfinite(effect)
        factor = _equalising(sweep, groups.sizes, is_clear & is_finite)
        blind, largest = tuning.BLIND_CORRECTION, tuning.LARGEST_CORRECTION
        limit = jnp.where(new.is_done, blind, largest).astype(width.dtype)
        factor = jnp.where(is_finite, jnp.clip(factor, 1 / limit, limit), 1 / blind)
        wider = _widened(width, new.round + 1 == groups.rounds)
        # If most effects are hidden, noise is the likelier cause than the widths.
        is_mostly_clear = 2 * jnp.where(is_clear, groups.sizes, 0).sum() >= len(width)
        most = jnp.maximum(blind * self.guess, tuning.FIRST_WIDTH)
        wider = jnp.where(is_noisy & ~is_mostly_clear, jnp.minimum(wider, most), wider)
        unclear = jnp.where(new.is_done, self._unmeasured(width, effect), wider)
        is_measured = (is_clear | ~is_finite)[groups.index]
        # No later round may leap past a width that was far too wide.
        is_wide = is_clear & is_finite & (factor < 1 / tuning.TOO_WIDE)
        new = new.replace(widest=jnp.where(is_wide[groups.index], width, self.widest))
        width = jnp.where(is_measured, width * factor[groups.index], unclear)
        width = jnp.minimum(width, new.widest)
        width = jnp.where(new.is_done, self._settled(width, is_noisy), width)
        return new, width if self.spacing is None else jnp.maximum(width, self.spacing)

    def _unmeasured(self, width: Array, effect: Array) -> Array:
        """With no effect, the guess. If noise may hide one, the usual guess will do."""
        usual = jnp.minimum(self.groups.median(self.guess), width)
        is_hidden = (effect > 0)[self.groups.index]
        return jnp.maximum(self.guess, jnp.where(is_hidden, usual, 0))

    def _settled(self, width: Array, is_noisy: Array) -> Array:
        """Drops the small differences, which are accidents of ξ or of the start."""
        trusted = _drawn_towards(self.guess, width, tuning.GUESS_TRUST)
        width = jnp.where(is_noisy, trusted, width)
        factor = min(len(width) ** tuning.SAME_WIDTH_POWER, tuning.SAME_WIDTH)
        evened = _drawn_towards(self.groups.median(width), width, factor)
        return jnp.minimum(evened, self.widest)


def first_calibration(
    layout: Layout, x: Array, coordinates: Coordinates, iterations: Array, batch: int
) -> Calibration:
    return _first(x, coordinates, grouped(layout, iterations, batch))


def single_calibration(
    x: Array, coordinates: Coordinates, rounds: Array
) -> Calibration:
    """With a width for each variable."""
    return _first(x, coordinates, singly(len(x), x.dtype, rounds))


def _first(x: Array, coordinates: Coordinates, groups: Groups) -> Calibration:
    guess, widest = _guessed(x, coordinates, groups)
    return Calibration(groups, guess, widest, jnp.int32(0), coordinates.spacing)


def odd_and_even(plus: Array, minus: Array, doubt: Array) -> tuple[Array, Array]:
    """The sizes of both parts of F, from its rises on the two sides of a centre."""
    # Next to the edge of F's domain one side has to do. So too next to a cliff, such
    # as a penalty for failure, whose height says nothing of the variable's scale.
    mild = jnp.minimum(abs(plus), abs(minus))
    cliff = tuning.CLIFF * mild.max(where=jnp.isfinite(mild), initial=0)
    cliff = jnp.where(mild > tuning.CLEAR_EFFECT * doubt, cliff, jnp.inf)
    plus, minus = (
        jnp.where(jnp.isinf(plus) | (plus > cliff), -minus, plus),
        jnp.where(jnp.isinf(minus) | (minus > cliff), -plus, minus),
    )
    return abs(plus - minus) / 2, abs(plus + minus) / 2


def _guessed(x: Array, coordinates: Coordinates, groups: Groups) -> tuple[Array, Array]:
    """A first width from each variable's size or its range, and the widest allowed."""
    largest, ranges = abs(x).max(), coordinates.ranges
    size = largest * jnp.sqrt(groups.mean(ratio(x, largest) ** 2))[groups.index]
    size = jnp.where(groups.sizes[groups.index] == 1, abs(x), size)
    typical = jnp.where(largest > 0, jnp.minimum(safe_norm(x) / len(x) ** 0.5, 1), 1)
    is_zero = size < tuning.LARGEST_CORRECTION * jnp.finfo(x.dtype).tiny
    size = jnp.where(is_zero, typical, size)
    tight = tuning.TIGHT_RANGE * size
    is_tight = (ranges > 0) & (ranges < tight)
    between = jnp.minimum(jnp.sqrt(size) * jnp.sqrt(ranges / 2), ranges / 2)
    # A 0 has no size of its own, so trust in its range fades as that gets looser.
    faded = jnp.where(
        is_zero, jnp.maximum(tight / 2 * ratio(tight, ranges), size), size
    )
    size = jnp.where(is_tight, jnp.where(is_zero, ranges / 2, between), faded)
    if coordinates.is_log is not None:
        size = jnp.where(coordinates.is_log, tuning.LOG_SIZE, size)
    # A start may be small by accident, so a variable may grow as wide as the others.
    widest = jnp.maximum(jnp.maximum(size, groups.median(size)), tuning.FIRST_WIDTH)
    widest = jnp.where(is_zero, tuning.LARGEST_CORRECTION, widest)
    if coordinates.scale is not None:
        size = widest = coordinates.scale
    widest = jnp.minimum(
        widest, jnp.where(ranges > 0, tuning.RANGE_SHARE * ranges, np.inf)
    )
    guess, spacing = jnp.minimum(tuning.FIRST_WIDTH * size, widest), coordinates.spacing
    if spacing is None:
        return guess, widest
    return jnp.maximum(guess, spacing), jnp.maximum(widest, spacing)


def _equalising(sweep: Sweep, sizes: Array, is_known: Array) -> Array:
    """The factors t at which each group would change F as much as the median group.

    Along one variable, t times the width changes F by about odd·t + even·t².
    """
    odd, even = ratio(sweep.odd, jnp.sqrt(sizes)), ratio(sweep.even, sizes)
    target = median(odd + even, jnp.where(is_known, sizes, 0))
    slope, bend = ratio(odd, target), ratio(even, target)
    return ratio(2, slope + jnp.sqrt(slope**2 + 4 * bend))


def _widened(width: Array, is_last_try: Array) -> Array:
    """Too small a width and a variable with no effect look alike, until a wider probe.

    A tiny start may stand for 0, so the width may go as far as it would for a 0.
    """
    leap = jnp.minimum(tuning.LARGEST_CORRECTION * width, tuning.FIRST_WIDTH)
    leap = jnp.where(is_last_try, tuning.FIRST_WIDTH, leap)
    return jnp.maximum(tuning.BLIND_CORRECTION * width, leap)


def _drawn_towards(goal: Array, width: Array, factor: float) -> Array:
    """Soft thresholding of the logarithm: `goal`, if it is within `factor`."""
    return jnp.clip(goal, width / factor, width * factor)
