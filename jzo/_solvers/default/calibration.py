"""Finds a width for each variable, at which all change F about equally.

The first guess comes from the variable's size and range. Each round then probes a pair
along every group of variables, and corrects the widths by the two differences.
"""

from collections.abc import Callable

import numpy as np
from jax import Array

from jzo._core.arrays import select, xp
from jzo._core.linalg import median, ratio, rms
from jzo._core.pytree import Node
from jzo._solvers.default.chart import Chart
from jzo._solvers.default.plan import LARGEST_METRIC, Plan

FIRST_WIDTH = 0.4  # the guess, as a share of a variable's size
LOG_SIZE = 2.0  # the size of a logarithm
TIGHT_RANGE = 30  # bounds within this many times a variable's size are a hint at it
RANGE_SHARE = 1 / 3  # no width is more of its range than this
CLEAR = 3.0  # times the noise, beyond which a change in F is not chance
LARGEST_CORRECTION = 1e4  # of a width in one round
BLIND_CORRECTION = 10.0  # where nothing was measured, or no round will check it
SETTLED = 4.0  # no round follows one that changes no width by this factor
CLIFF = 100.0  # a rise of this many times the milder side of every pair is one
GUESS_TRUST = 5.0  # under noise, a correction within this factor is ignored


class Calibration(Node):
    """Widths are of the variables or their logarithms.

    Attributes:
        guess: the widths that the first round tries.
        widest: the most that they may become.
        centre: the row at the point that is probed around.
        rises: for each group, F on both sides less that. It has room for any groups.
        cursor: the next group of the round.
    """

    guess: Array
    widest: Array
    centre: Array
    rises: Array
    cursor: Array
    round: Array

    def probed_groups(self, plan: Plan) -> Array:
        """One for each pair. Past the last group it begins again."""
        return (self.cursor + xp.arange(plan.capacity)) % len(plan.groups)

    def count(self, plan: Plan) -> Array:
        """The pairs of the next iteration."""
        left = xp.minimum(len(plan.groups) - self.cursor, plan.capacity)
        return (
            left if plan.has_trials and not plan.is_batched else plan.pairs + 0 * left
        )

    def update(
        self, plan: Plan, chart: Chart, rises: Array, noise: Array, is_noisy: Array
    ) -> tuple["Calibration", Array, Array]:
        """Takes in some pairs. It also gives the widths, and whether it is done."""
        count, pairs = len(plan.groups), self.count(plan)
        hits = self.probed_groups(plan)[:, None] == xp.arange(self.rises.shape[1])
        hits = hits & (xp.arange(plan.capacity) < pairs)[:, None]
        # The pairs of one group differ in their signs, so order each before averaging.
        ordered = xp.stack([rises.min(0), rises.max(0)])[:, :, None]
        table = ratio(xp.where(hits, ordered, 0).sum(1), hits.sum(0), self.rises)
        cursor = self.cursor + pairs
        is_complete = (cursor >= count) | (plan.rounds == 0)
        new = self.replace(rises=table, cursor=xp.where(is_complete, 0, cursor))
        going_on = new, chart.width, xp.array(False)
        if xp.is_numpy and not is_complete:
            return going_on
        return select(
            is_complete, new._corrected(plan, chart, noise, is_noisy), going_on
        )

    def _corrected(
        self, plan: Plan, chart: Chart, noise: Array, is_noisy: Array
    ) -> tuple["Calibration", Array, Array]:
        width, groups, rounds = chart.width, plan.groups, self.round + 1
        sizes = xp.asarray(groups, float)
        first, second = _differences(self.rises[:, : len(groups)], noise)
        effect = first + second
        is_clear, is_finite = effect > CLEAR * noise, xp.isfinite(effect)
        factor = _equalising(first, second, sizes, is_clear & is_finite)
        factor = xp.where(is_finite, factor, 1 / BLIND_CORRECTION)
        is_measured = is_clear | ~is_finite
        is_settled = (is_measured & (abs(xp.log(factor)) < np.log(SETTLED))).all()
        is_done = (is_settled & ~is_noisy) | (rounds >= plan.rounds)
        # Under noise each round has other samples, so the corrections are averaged.
        factor = xp.where(is_noisy & is_finite, factor ** (1 / rounds), factor)
        limit = xp.where(is_done, BLIND_CORRECTION, LARGEST_CORRECTION)
        factor = _expanded(xp.clip(factor, 1 / limit, limit), groups)
        is_measured = _expanded(is_measured, groups)

        # Too small a width and a variable with no effect look alike until a wider try.
        # A tiny start may stand for 0, so the width may leap to what a 0 would get.
        leap = xp.where(rounds + 1 == plan.rounds, np.inf, LARGEST_CORRECTION * width)
        wider = xp.maximum(BLIND_CORRECTION * width, xp.minimum(leap, FIRST_WIDTH))
        # If most effects are hidden, noise is the likelier cause than the widths.
        is_hidden = is_noisy & (is_measured.mean() < 0.5)
        most = xp.maximum(BLIND_CORRECTION * self.guess, FIRST_WIDTH)
        wider = xp.where(is_hidden, xp.minimum(wider, most), wider)
        usual = xp.minimum(_median(self.guess, groups), width)
        kept = xp.maximum(self.guess, xp.where(_expanded(effect > 0, groups), usual, 0))

        # No later round may leap past a width that was far too wide.
        is_wide = _expanded(is_clear & is_finite, groups) & (factor < 1 / SETTLED)
        widest = xp.where(is_wide, width, self.widest)
        width = xp.where(is_measured, width * factor, xp.where(is_done, kept, wider))
        width = xp.minimum(width, widest)

        # Small differences between widths are accidents of ξ or of the start.
        final = xp.where(
            is_noisy, _drawn_towards(self.guess, width, GUESS_TRUST), width
        )
        final = _drawn_towards(
            _median(final, groups), final, min(len(width) ** 0.45, 16)
        )
        width = xp.where(is_done, xp.minimum(final, widest), width)
        if plan.rounds == 0 or chart.space.limits is not None:
            # Under limits, the variables that matter most may not change the value.
            width, is_done = self.guess, xp.array(True)
        width = width if chart.spacing is None else xp.maximum(width, chart.spacing)
        return self.replace(widest=widest, round=rounds), width, is_done


def first_calibration(plan: Plan, chart: Chart, x: Array, columns: int) -> Calibration:
    x, ranges, groups = x.astype(float), chart.ranges, plan.groups
    size = _expanded(_reduced(rms, abs(x), groups), groups)
    is_zero = size < LARGEST_CORRECTION * xp.finfo(chart.dtype).tiny
    size = xp.where(is_zero, xp.where(is_zero.all(), 1, xp.minimum(rms(x), 1)), size)
    tight = TIGHT_RANGE * size
    between = xp.minimum(xp.sqrt(size) * xp.sqrt(ranges / 2), ranges / 2)
    # A 0 has no size of its own, so trust in its range fades as that gets looser.
    faded = xp.where(is_zero, xp.maximum(tight / 2 * ratio(tight, ranges), size), size)
    is_tight = (ranges > 0) & (ranges < tight)
    size = xp.where(is_tight, xp.where(is_zero, ranges / 2, between), faded)
    if chart.is_log is not None:
        size = xp.where(chart.is_log, LOG_SIZE, size)
    # A start may be small by accident, so a variable may grow as wide as the others.
    widest = xp.maximum(xp.maximum(size, _median(size, groups)), FIRST_WIDTH)
    widest = xp.where(is_zero, LARGEST_CORRECTION, widest)
    if chart.space.scale is not None:
        size = widest = xp.zeros_like(x) + chart.space.scale
    widest = xp.minimum(widest, xp.where(ranges > 0, RANGE_SHARE * ranges, np.inf))
    guess = xp.minimum(FIRST_WIDTH * size, widest)
    if chart.spacing is not None:
        guess, widest = (xp.maximum(one, chart.spacing) for one in (guess, widest))
    room = len(x) if len(x) <= LARGEST_METRIC else len(groups)
    zero, centre = xp.zeros((), np.int32), xp.zeros(columns)
    return Calibration(guess, widest, centre, xp.zeros((2, room)), zero, zero)


def _reduced(function: Callable, values: Array, groups: tuple[int, ...]) -> Array:
    if len(groups) == len(values):
        return values
    parts = xp.split(values, np.cumsum(groups)[:-1].tolist())
    return xp.stack([function(part) for part in parts])


def _expanded(values: Array, groups: tuple[int, ...]) -> Array:
    """One for each variable, from one for each group."""
    if len(groups) == sum(groups):
        return values
    return xp.concatenate([xp.full(size, values[i]) for i, size in enumerate(groups)])


def group_of_each(groups: tuple[int, ...]) -> Array:
    return _expanded(xp.arange(len(groups)), groups)


def _median(values: Array, groups: tuple[int, ...]) -> Array:
    return median(_reduced(xp.mean, values, groups), xp.asarray(groups, float))


def _differences(rises: Array, noise: Array) -> tuple[Array, Array]:
    """The sizes of half the central difference and half the second difference."""
    # Next to the edge of F's domain one side has to do. So too next to a cliff, such
    # as a penalty for failure, whose height says nothing of the variable's scale.
    mild = abs(rises).min(0)
    cliff = CLIFF * xp.where(xp.isfinite(mild), mild, 0).max()
    cliff = xp.where(mild > CLEAR * noise, cliff, np.inf)
    lower, higher = rises
    higher = xp.where(xp.isinf(higher) | (higher > cliff), -lower, higher)
    return abs(higher - lower) / 2, abs(higher + lower) / 2


def _equalising(first: Array, second: Array, sizes: Array, is_known: Array) -> Array:
    """The factors t at which each group would change F as much as the median group.

    Along one variable, t times the width changes F by about first·t + second·t².
    """
    first, second = first / xp.sqrt(sizes), second / sizes
    target = median(first + second, xp.where(is_known, sizes, 0))
    slope, curvature = ratio(first, target), ratio(second, target)
    return ratio(2, slope + xp.sqrt(slope**2 + 4 * curvature))


def _drawn_towards(goal: Array, width: Array, factor: float) -> Array:
    """Soft thresholding of the logarithm: `goal`, if it is within `factor`."""
    return xp.clip(goal, width / factor, width * factor)
