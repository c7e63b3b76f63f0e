"""A trust-region method on a Gaussian-process model of all the outputs.

Each iteration fits the model to the trials near the centre, and steps to the least of
the goal on it. The reduction ratio of an exact penalty function sets the trust radius
(Conn, Scheinberg and Vicente, 2009, chapter 10). Departures from that scheme:

- Geometry steps minimise a lower confidence bound (Srinivas et al., 2010), and the
  shape of the region follows the best trials, as in CMA-ES.
- Under noise there is no reduction ratio. The centre is the model's own minimiser, and
  the region widens until the trials show through the noise.
- With noisy residuals or limits, each point is a mean of more and more samples, as in
  ASTRO-DF (Shashaani, Hashemi and Pasupathy, 2018), so that the window holds much of
  the run.
"""

import numpy as np
from jax import Array

from jzo._core.arrays import with_rows, xp
from jzo._core.linalg import eigh, norm, ranks, ratio
from jzo._solvers.default import integers
from jzo._solvers.default.goal import Goal
from jzo._solvers.default.methods import gaussian_process as gp
from jzo._solvers.default.methods.model import Model, fit_model
from jzo._solvers.default.methods.protocol import (
    Context,
    Method,
    Proposal,
    Step,
    Values,
)
from jzo._solvers.default.methods.steps import HIGHEST_PRICE, SHARES, planner_at
from jzo._solvers.default.plan import Plan
from jzo._solvers.default.region import Metric, Region

TRUST = 2.0  # the usual trust radius, in reaches of the region,
LEAST_TRUST = 0.06  # and the least
FOLLOWING = 0.3  # the rate at which the region follows the trust radius
DRAWS = 96  # candidates for a geometry step,
SCALES = 0.1, 2.0  # from this many radii of the region to this many
OPTIMISM = 1.0  # deviations below the mean for those; twice that under noise,
VECTOR_OPTIMISM = 3.0  # and this for exact residuals and limits
ELITE = 2.5  # the best trials that shape the region, for each variable
DRIFT = 0.25  # the rate of that, for each n evaluations,
VECTOR_SHAPING = 0.3  # and its share where a flat region would hide slopes of outputs
NOISE_SHARE = 0.3  # of the variance, above which the region widens,
WIDENING = 3.5  # by this times the excess,
WIDEST = 4.0  # up to this reach
LIMITED_TRUST = 0.2  # in reaches, under noisy limits: the model errs at its edges
LIMITED_WIDEST = 1.5
BLIND = 0.9  # at this share over dozens of iterations, the model predicts nothing
AVERAGED = 0.5  # the most of a noisy search that the candidate is a mean of
PATIENCE = 6  # evaluations with no gain, for each variable and ten more
MOST_PAIRS_A_SAMPLE = 4  # sharing one cancels its noise, but a mean needs many


class TrustRegion(Method):
    """Lengths are in the region's round coordinates.

    Attributes:
        points, count: the next points, and how many of them are wanted.
        replicas: the samples that each of them is a mean of.
        trust: the trust radius.
        length, promise: those of the last step, and the gain that the model expected.
        price: the weight of a broken limit, with each side in units of its spread.
        idle: the evaluations since the last gain.
        noise_share: the running share of the objective's variance that is noise.
    """

    points: Array
    count: Array
    replicas: Array
    kernels: tuple[gp.Kernel, ...]
    trust: Array
    length: Array
    promise: Array
    price: Array
    age: Array
    idle: Array
    noise_share: Array

    @classmethod
    def init(cls, plan: Plan, goal: Goal, region: Region) -> "TrustRegion":
        """It asks for nothing until it has been told of the trials so far."""
        n, zero, none = len(region.centre), xp.zeros(()), xp.zeros((), np.int32)
        points = xp.zeros((2 * plan.model_pairs, n)) + region.centre
        kernels = (gp.first_kernel(n),) * (1 if goal.limits is None else 2)
        steps = TRUST * region.reach, zero, zero, zero + 1
        return cls(
            xp.array(False), points, none, none + 1, kernels, *steps, none, zero, zero
        )

    def size(self, plan: Plan) -> tuple[Array, Array]:
        return self.count, self.replicas

    def ask(self, context: Context, region: Region) -> Proposal:
        pairs, n = context.plan.model_pairs, len(region.centre)
        # The level of a limit matters as much as its slope, and needs many samples.
        run = min(
            max(n // 2, 1), MOST_PAIRS_A_SAMPLE if context.goal.limits is None else 1
        )
        counts = (self.age - 1) * pairs % run + xp.arange(pairs + 1, dtype=np.int32)
        samples = counts // run * self.replicas
        table = self.points.reshape(pairs, 2, n).swapaxes(0, 1)
        return Proposal(table, samples[:-1], samples[-1])

    def tell(self, context: Context, region: Region, values: Values) -> Step:
        goal, plan, is_noisy = context.goal, context.plan, context.is_noisy
        model, kernels = fit_model(context, region, self.kernels)
        z, n = model.objective.z, len(region.centre)
        has_integers = context.chart.spacing is not None

        # The centre is the best trial, but under noise that is only the luckiest.
        merits = model.merits_of_trials(goal, self.price, is_noisy)
        best, is_known = xp.argmin(merits), xp.isfinite(merits)
        previous = xp.argmin(xp.where(is_known, norm(z), np.inf))
        gain = xp.where(is_known[best], merits[previous] - merits[best], 0)
        here = xp.where(is_noisy | ~is_known[best], 0, z[best])
        trust, is_success = self._trust(gain, norm(here) * model.length, region)
        trust = xp.where(is_noisy | (self.age == 0), TRUST * region.reach, trust)

        if goal.limits is not None and not has_integers:
            trust = xp.where(is_noisy, LIMITED_TRUST * region.reach, trust)

        # The trust-region step is the best of a few towards the model's minimiser.
        planner = planner_at(context, model, here, trust / model.length)
        step, price, gradient = planner.minimiser(here)
        draws = context.normals(max(DRAWS, 4 * plan.model_pairs))
        path = here + xp.array(SHARES)[:, None] * (step - here)
        if has_integers:  # one unit may gain more than any finite price would charge
            path, price = (
                planner.whole_steps(step, draws, self.age),
                0 * price + HIGHEST_PRICE,
            )
        scales = (
            np.geomspace(*SCALES, len(draws))[:, None] * region.radius / model.length
        )
        scattered = xp.stack([here, step])[np.arange(len(draws)) % 2] + scales * draws
        options, is_open = planner.allowed(xp.concatenate([path, scattered]))
        path = options[: len(path)]
        expected = model.merit(path, price, planner.margin, is_noisy)
        is_step = is_open[: len(path)] & (is_noisy | (path != here).any(1))
        first = xp.argmin(xp.where(is_step, expected, np.inf))
        is_step = is_step[first] & xp.isfinite(expected[first])
        is_step = is_step & is_known[best]
        lowest = xp.where(is_step, path[first], here)
        promise = model.merit(here[None], price, planner.margin)[0] - expected[first]

        # Under noise it is not evaluated, unless it must be known to meet the limits.
        must_fit = has_integers and goal.limits is not None
        leads = is_step & (~is_noisy | must_fit)
        optimism = xp.where(
            is_noisy, 2 * OPTIMISM, OPTIMISM if goal.is_plain else VECTOR_OPTIMISM
        )
        chosen = planner.batch(
            options, is_open, price, optimism, xp.where(leads, first, -1)
        )
        # A program evaluates whole pairs, so it would save nothing.
        may_skip = xp.is_numpy and not goal.is_plain and not plan.is_batched
        is_single = is_success & ~is_noisy & leads & may_skip

        is_far = (
            norm(model.local(region.candidate) - lowest) * model.length
            > 2 * region.reach
        )
        mass = xp.where(
            is_far, 0.6 * region.mass, xp.minimum(region.mass + 1, AVERAGED * self.age)
        )
        mass = xp.where(is_noisy & (not must_fit), xp.maximum(mass, 1), 1)
        region = self._reshaped(context, model, region, merits, trust)
        region = region.moved(model.placed(xp.where(is_noisy, lowest, here)), mass)

        idle = xp.where(
            (gain > 1e-7 * abs(merits[best])) | is_noisy, 0, self.idle + self.count
        )
        noise_share = 0.95 * self.noise_share + 0.05 * model.objective.noise_share
        is_blind = (
            is_noisy
            & (noise_share > BLIND)
            & (goal.is_plain and not plan.is_model_only)
        )
        is_idle = idle > max(PATIENCE * (n + 10), 8 * plan.model_pairs)
        replicas = xp.clip(
            xp.ceil(2 * context.progress * plan.replicas), 1, plan.replicas
        )
        new = TrustRegion(
            is_done=is_idle | is_blind | ~xp.isfinite(chosen).all(),
            points=model.placed(chosen),
            count=xp.where(is_single, 1, len(chosen)).astype(np.int32),
            replicas=xp.where(is_noisy, replicas, 1).astype(np.int32),
            kernels=kernels,
            trust=trust,
            length=norm(lowest - here) * model.length,
            promise=xp.where(is_step, promise, 0),
            price=xp.maximum(price, (price + self.price) / 2),
            age=self.age + 1,
            idle=idle,
            noise_share=noise_share,
        )
        outputs = model.outputs_at(region.candidate, context.outputs, is_noisy)
        return Step(new, region, model.whitening @ gradient, outputs)

    def _trust(self, gain: Array, moved: Array, region: Region) -> tuple[Array, Array]:
        """The next radius by the reduction ratio, and whether the step succeeded."""
        reduction = ratio(gain, self.promise, 1)
        is_success = (gain > 0) & (reduction > 0.1)
        grown = xp.maximum(xp.where(reduction > 0.6, 2, 1) * moved, 0.7 * self.trust)
        shrunk = xp.clip(self.length, self.trust / 2, self.trust) / 2
        trust = xp.where(is_success, grown, shrunk)
        return xp.maximum(trust, LEAST_TRUST * region.reach), is_success

    def _reshaped(
        self,
        context: Context,
        model: Model,
        region: Region,
        merits: Array,
        trust: Array,
    ) -> Region:
        """Drifts towards the covariance of the best trials around the very best."""
        z, n, is_noisy = model.objective.z, len(region.centre), context.is_noisy
        best, is_known, identity = xp.argmin(merits), xp.isfinite(merits), xp.eye(n)
        weights = xp.maximum(xp.log((ELITE * n + 2) / (ranks(merits) + 1)), 0)
        weights = with_rows(xp.where(is_known, weights, 0), best, 0.0)
        gaps = (z - z[best]) * model.length / region.radius
        elite = ratio(gaps.T @ (weights[:, None] * gaps), weights.sum(), identity)
        elite = elite + 0.05 * xp.trace(elite) / n * identity
        excess = xp.maximum(model.noise_share - NOISE_SHARE, 0)
        widening = xp.where(is_noisy & (region.reach < WIDEST), WIDENING * excess, 0)
        variances, axes = eigh((1 + widening) * elite)
        rate = xp.minimum(DRIFT * self.count / n, 0.5)
        logs = xp.log1p(rate * (xp.clip(variances, 0, 10) - 1)) / 2

        growth = xp.exp(logs.mean())
        following = (trust / TRUST / region.reach) ** FOLLOWING
        if context.goal.is_plain:  # a region that shrank as fast would see only ripples
            following = xp.maximum(following, growth)
        if context.goal.limits is not None and context.chart.spacing is None:
            # The best trials crowd along a limit, so they would shrink it.
            growth = xp.exp(rate * (model.noise_share - NOISE_SHARE))
            is_travelling = self.length > 0.9 * trust
            growth = xp.where(is_travelling, xp.maximum(growth, 1), growth)
            growth = xp.where(
                region.reach < LIMITED_WIDEST, growth, xp.minimum(growth, 1)
            )
        growth = xp.where(is_noisy, growth, following)
        # With no value to go by, or no slope, it looks further and further off.
        is_lost = ~(xp.where(is_known, merits, -np.inf).max() > merits[best])
        growth = xp.where(is_lost & (region.reach < 1e3), 1.3, growth)

        roots = xp.exp(
            (logs - logs.mean()) * (1 if context.goal.is_plain else VECTOR_SHAPING)
        )
        assert region.metric is not None
        basis = (axes * roots) @ axes.T @ region.metric.basis
        dual = (axes / roots) @ axes.T @ region.metric.dual
        region = region.replace(
            radius=region.radius * growth, metric=Metric(basis, dual)
        )
        if context.chart.spacing is None:
            return region
        factors = integers.widening(context.chart, region, is_noisy)
        return region.replace(metric=Metric(basis * factors, dual / factors))
