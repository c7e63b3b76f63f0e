"""An evolution strategy with mirrored orthogonal sampling and a learnt metric.

It is the Hessian estimation evolution strategy, HE-ES (Glasmachers and Krause, 2020):
the centre moves by the rank weights of CMA-ES, σ follows cumulative step-size
adaptation, and the metric shortens the directions in which the second differences are
largest. A generation shares one sample. It departs from HE-ES in four ways:

- The metric also gets CMA-ES's rank-one and rank-μ updates (Hansen, 2016), which work
  where F has no curvature to measure.
- A generation spans only some rows of the metric, so that it costs O(n) for each probe.
- Only gains raise the ceiling of σ.
- The probes stay wide enough to show through noise, while the steps may be shorter.
"""

import numpy as np
from jax import Array

from jzo._core.arrays import xp
from jzo._core.linalg import inner, norm, ranks, ratio, rms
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
from jzo._solvers.default.region import Metric, Region

STEP = 0.7  # as a share of the probes, with four pairs and few variables
LONG_SWEEP = 64  # beyond it σ has no time to adapt, so the step falls as 1/√n
NOISY_STRAIGHTNESS = 0.85  # under noise σ grows above this, and otherwise above 1
AGEING, SETTLING = 0.02, 0.25  # a noisy path is longer by these times age and mass
SIGNAL = 1.15  # the probes must change F by this times the noise, in 10 variables
CURVATURE_RATE = 0.22  # of HE-ES's update,
CURVATURE_RATIO = 3.0  # which acts on no larger ratio at a time
RANK_MU_RATE = 0.025
RANK_ONE_RATE = 0.8  # times about 1/n,
LARGEST_RANK_ONE = 64  # up to this many variables
LONGEST_PROBE = 3.0  # in ceilings
AVERAGED = 0.1  # the most of the search that the candidate is a mean of


class EvolutionStrategy(Method):
    """Sizes are for each variable, in round coordinates.

    Attributes:
        sigma: σ, the size of the steps.
        floor: the least radius of the probes.
        path: the faded sum of the steps.
        path_square: what its square would be if the steps were unrelated.
    """

    age: Array
    sigma: Array
    floor: Array
    path: Array
    path_square: Array

    @classmethod
    def init(cls, plan: Plan, goal: Goal, region: Region) -> "EvolutionStrategy":
        zero, path = xp.zeros(()), xp.zeros_like(region.centre)
        return cls(xp.array(False), zero, region.radius, zero, path, zero)

    def ask(self, context: Context, region: Region) -> Proposal:
        samples = xp.zeros(context.plan.pairs, np.int32)
        return Proposal(mirrored(context, region), samples, xp.ones((), np.int32))

    def tell(self, context: Context, region: Region, values: Values) -> Step:
        frame, is_noisy, age = context.frame, context.is_noisy, self.age + 1
        n, pairs = len(region.centre), len(values.plus)
        sweep = max(n / pairs, 1)  # the generations that it takes to probe n directions

        # Recombination. The fewer of the directions it sees, the less a step is worth.
        plus, minus = _rank_weights(values)
        share = STEP * (4 / max(min(pairs, n), 2) * 4 / max(sweep, 4)) ** 0.25
        share = share * min(LONG_SWEEP / sweep, 1) ** 0.25
        step = share * self.sigma * n**0.5 * frame.combine(plus - minus)

        # Cumulative step-size adaptation. Noise calls for a longer memory.
        noisy_memory = 3 * min(sweep, 16) + AGEING * age + SETTLING * region.mass
        rate = 1 / xp.where(is_noisy, noisy_memory, 2 * sweep + 1)
        weight, w = rate * (2 - rate), frame.whitened(plus - minus, n)
        path = frame.turned((1 - rate) * self.path + xp.sqrt(weight) * w)
        path_square = (1 - weight) * self.path_square + weight * inner(w, w)
        # Near a minimum both sides of a pair rank alike, and their weights cancel.
        expected = xp.maximum(path_square, xp.where(is_noisy, 0.3, 0.5))
        straightness = inner(path, path) / expected
        growth = rate * (straightness - xp.where(is_noisy, NOISY_STRAIGHTNESS, 1))
        sigma = self.sigma * xp.exp(xp.minimum(growth, xp.where(is_noisy, 0.25, 1)))
        is_straight = straightness > 1 + 3 * (2 / min(n, 100)) ** 0.5  # beyond chance
        is_earned = context.is_gaining & (~is_noisy | is_straight)
        ceiling = xp.maximum(region.ceiling, xp.where(is_earned, sigma, 0))
        sigma = xp.minimum(sigma, ceiling)

        # The floor moves towards where the probes show through the noise.
        rises = xp.stack([values.plus, values.minus]) - values.centre
        worst = 2 * xp.where(xp.isfinite(rises), abs(rises), 0).max()
        rises, has_centre = (
            xp.where(xp.isfinite(rises), rises, worst),
            values.has_centre[0],
        )
        wanted = SIGNAL * max(n / 10, 1) ** 0.15 * context.unshared
        lack = xp.clip(xp.log(ratio(wanted, rms(rises), 1)), -1, 1)
        floor = xp.where(lack > 0, region.radius, self.floor) * xp.exp(lack / 3)
        floor = xp.where(has_centre, xp.minimum(floor, ceiling), self.floor)

        metric = region.metric
        if metric is not None and frame.rows is not None:
            size = len(frame.rows.basis)
            second = rises.mean(0)[:size]
            least = xp.maximum(second.max() / CURVATURE_RATIO, 2 * context.unshared)
            curvatures = xp.log(xp.maximum(ratio(second, least), 1))
            logs = RANK_MU_RATE * size**0.5 * (plus + minus)[:size]
            logs = logs - xp.where(has_centre, CURVATURE_RATE * curvatures, 0)
            rows = _stretched(frame.rows, logs, region.radius / ceiling)
            metric = frame.placed(rows, metric)
            if n <= LARGEST_RANK_ONE:
                # A long path is applied many times over, so it counts for less.
                rank_one = RANK_ONE_RATE * n / (n + 1.3) ** 2
                rank_one = rank_one * xp.minimum(3 * sweep * rate, 1)
                metric = _along_path(metric, path, path_square, rank_one)

        # In the candidate, centres from when σ was larger count for less.
        mass = region.mass * (sigma / self.sigma) ** 2 + 1
        mass = xp.clip(mass, 2, xp.maximum(AVERAGED * age, 2))
        gradient = frame.gradient((rises[0] - rises[1]) / (2 * region.reach))
        region = region.moved(region.centre + step, mass)
        region = region.replace(
            radius=xp.maximum(sigma, floor), ceiling=ceiling, metric=metric
        )
        is_done = ~xp.isfinite(region.centre + region.radius).all()
        new = EvolutionStrategy(is_done, age, sigma, floor, path, path_square)
        return Step(new, region, gradient, context.outputs)


def _rank_weights(values: Values) -> tuple[Array, Array]:
    """CMA-ES's weights of the better half, scaled to length 1, for the two sides."""
    pairs = len(values.plus)
    usual = np.log((pairs + 0.5) / np.arange(1, pairs + 1))
    order = ranks(xp.concatenate([values.plus, values.minus]))
    weights = xp.maximum(xp.log((pairs + 0.5) / (order + 1)), 0)
    weights = weights / float(np.linalg.norm(usual))
    return weights[:pairs], weights[pairs:]


def _stretched(rows: Metric, logs: Array, radius: Array) -> Metric:
    """By exp(`logs`), at a constant volume. `radius` is in ceilings."""
    # Rows far longer or shorter than 1 are pulled back, before rounding ruins them.
    lengths = norm(rows.basis)
    imbalance = inner(rows.dual, rows.dual) - lengths**2
    logs = logs + xp.clip(float(xp.finfo(logs.dtype).eps) ** 0.8 * imbalance, -1, 1)
    # Along a direction in which F is flat, the centre would wander ever faster.
    logs = logs - xp.log(xp.maximum(lengths * radius / LONGEST_PROBE, 1)) / 2
    return rows.stretched(xp.exp(logs - logs.mean()))


def _along_path(metric: Metric, path: Array, square: Array, rate: Array) -> Metric:
    """CMA-ES's rank-one update, at a constant volume."""
    pull = rate * ratio(path, xp.maximum(square, inner(path, path) / 3))
    shrinkage = (1 + inner(pull, path)) ** (-1 / len(path))
    return metric.sheared(pull, path).stretched(shrinkage * xp.ones_like(path))
