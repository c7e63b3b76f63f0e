"""Stochastic descent on the paper's two-point estimate, with a sample for each pair.

    g = Σ_j (F(x + ηv_j, ξ_j) − F(x − ηv_j, ξ_j)) / 2η · v_j
    x⁺ = x − R·g / √Σ‖g‖²

The step is DoG's (Ivgi, Hinder and Carmon, 2023), in which R is the distance from the
start, and the answer is a tail average. Every sample counts by its
value, so it finds the minimiser of the mean however skewed F is. Departures:

- R is that of the centre or its average, and not the largest so far, since noise alone
  would drive that up. It is at least η.
- It moves in the metric that an earlier method has learnt.
- η is tuned as it goes, so that the second differences, which stand for the bias of
  smoothing, are a small share of the central ones, which include the noise.
- Central differences are clipped softly, ever less as the run goes on. Otherwise one
  pair on a cliff would stop DoG for good.
"""

import numpy as np
from jax import Array

from jzo._core.arrays import xp
from jzo._core.linalg import faded_rms, ratio, rms, safe_norm
from jzo._solvers.default.goal import Goal
from jzo._solvers.default.methods.protocol import (
    Context,
    Method,
    Proposal,
    Step,
    Values,
    mirrored,
)
from jzo._solvers.default.plan import Plan
from jzo._solvers.default.region import Region

GAIN = 0.6  # times DoG's step
NONLINEARITY = 0.1  # the wanted ratio of second to central differences, times √n
CLIP = 3.0  # times the usual slope and the root of the pairs so far
CAP = 3.0  # times that limit, which no clipped slope exceeds
OUTLIER = 5.0  # a slope of this many times the usual one shows a heavy tail
AVERAGING = 3.0  # the k-th centre has a weight of this over k in the candidate


class TwoPointDescent(Method):
    """Lengths are in round coordinates.

    Attributes:
        slope: the running root mean square of the slopes along the directions.
        travelled, averaged: the way from the start to the centre, and to the candidate.
        total: √Σ‖g‖².
    """

    age: Array
    slope: Array
    travelled: Array
    averaged: Array
    total: Array

    @classmethod
    def init(cls, plan: Plan, goal: Goal, region: Region) -> "TwoPointDescent":
        zero, travelled = xp.zeros(()), xp.zeros_like(region.centre)
        return cls(xp.array(False), zero, zero, travelled, travelled, zero)

    def ask(self, context: Context, region: Region) -> Proposal:
        samples = xp.arange(context.plan.pairs, dtype=np.int32)
        return Proposal(mirrored(context, region), samples, samples[-1] + 1)

    def tell(self, context: Context, region: Region, values: Values) -> Step:
        frame, reach, age = context.frame, region.reach, self.age + 1
        n, pairs = len(region.centre), len(values.plus)

        # A failure on one side counts as a usual slope. One on both says nothing.
        slopes = (values.plus - values.minus) / (2 * reach)
        is_finite = xp.isfinite(slopes)
        usual = xp.where(
            self.slope > 0, self.slope, rms(xp.where(is_finite, slopes, 0))
        )
        away = xp.where(xp.isnan(slopes), 0, xp.sign(slopes) * usual)
        slopes = xp.where(is_finite, slopes, away)
        slopes = _clipped(slopes, CLIP * xp.sqrt(age * pairs) * usual)
        slope = faded_rms(usual, rms(slopes), 1 / (1 + age / 4))
        has_outliers = region.has_outliers | (abs(slopes).max() > OUTLIER * usual)

        gradient = frame.whitened(slopes, n)
        total = xp.hypot(self.total, safe_norm(gradient))
        distance = xp.maximum(safe_norm(self.averaged), safe_norm(self.travelled))
        rate = GAIN * ratio(xp.maximum(distance, reach), total)
        mass, travelled = (
            xp.maximum(age / AVERAGING, 2),
            self.travelled - rate * gradient,
        )
        averaged = self.averaged + (travelled - self.averaged) / mass
        region = region.moved(region.centre - rate * frame.combine(slopes), mass)

        # Robbins and Monro's iteration for log η. With no slope in sight, η grows.
        second = (values.plus + values.minus) / 2 - values.centre
        shares = xp.clip(
            xp.where(xp.isfinite(second), ratio(second, slope * reach), 3), -3, 3
        )
        noise = xp.minimum(ratio(context.unshared, slope * reach), 1)
        errors = xp.where(
            values.has_centre, min(NONLINEARITY * n**0.5, 2) + noise - shares, 0
        )
        count = values.has_centre.sum()
        change = ratio(errors.sum(), count) * xp.minimum(xp.sqrt(count / age), 0.5) / 2
        radius = xp.minimum(region.radius * xp.exp(change), region.ceiling)

        is_done = ~xp.isfinite(region.centre + total).all()
        new = TwoPointDescent(is_done, age, slope, travelled, averaged, total)
        region = region.replace(radius=radius, has_outliers=has_outliers)
        return Step(new, region, frame.gradient(slopes), context.outputs)


def _clipped(values: Array, limit: Array) -> Array:
    """limit·asinh(values/limit), written out so that a CPU can fuse it."""
    size = xp.minimum(abs(ratio(values, limit)), xp.finfo(values.dtype).max / 4)
    asinh = xp.log1p(size + size * (size / (1 + xp.hypot(1, size))))
    return xp.where(limit > 0, limit * xp.sign(values) * xp.minimum(asinh, CAP), values)
