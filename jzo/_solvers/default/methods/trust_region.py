"""A trust-region method on a Gaussian-process model of all the outputs.

Each iteration fits the model to the trials near the centre, and steps to the least of
the goal on it by sequential quadratic programming, with Gauss and Newton's Hessian for
residuals. The reduction ratio of an exact penalty function sets the trust radius (Conn,
Scheinberg and Vicente, 2009). Departures from that scheme:

- Geometry steps minimise a lower confidence bound (Srinivas et al., 2010), and the shape
  of the region follows the best trials, as in CMA-ES.
- Under noise there is no reduction ratio. The centre is the model's own minimiser, and
  the region widens until the trials show through the noise.
- With noisy residuals or limits, each point is a mean of more and more samples, as in
  ASTRO-DF (Shashaani, Hashemi and Pasupathy, 2018), so that a window holds much of a run.
"""

import numpy as np
from jax import Array

from jzo._core.arrays import repeat, select, with_rows, xp
from jzo._core.linalg import eigh, norm, ranks, ratio
from jzo._solvers.default.methods import gaussian_process as gp
from jzo._solvers.default.methods import lattice, subproblem
from jzo._solvers.default.methods.model import Model, fit_model
from jzo._solvers.default.methods.protocol import (
    Context,
    Method,
    Proposal,
    Step,
    Values,
)
from jzo._solvers.default.plan import Plan
from jzo._solvers.default.region import Metric, Region

FIRST_TRUST = 2.0  # and the trust radius under noise, in reaches
LEAST_TRUST = 0.06
DRAWS = 96  # candidates for a geometry step,
SCALES = 0.1, 2.0  # from this many radii to this many
OPTIMISM = 1.0, 2.0  # deviations below the mean, without noise and with it
CAUTION = 0.6  # deviations above the mean, for a centre under noise
ELITE = 2.5  # the best trials that shape the region, for each variable
DRIFT = 0.3, 0.2  # the rate of that for each n evaluations, without noise and with it
NOISE_SHARE = 0.3  # of the variance, above which the region widens
WIDENING = 3.5
WIDEST = 4.0
AVERAGED = 0.25
PATIENCE = 60, 6  # evaluations with no gain, and more for each variable
MOST_PAIRS_A_SAMPLE = 4  # sharing one cancels its noise, but a mean needs many
FOLLOW = 0.3
SHRINK = 0.5
VECTOR_OPTIMISM = 3.0
NEWTON = 0.0
SHAPE = 0.3
NSHAPE = 0.3
BLIND = 0.9
SKILL_RATE = 0.3
LIMIT_SHARE = 0.3


class TrustRegion(Method):
    """Lengths are in the region's round coordinates.

    Attributes:
        points, count: the next points, and how many of them are wanted.
        replicas: the samples that each of them is a mean of.
        trust: the trust radius.
        length, promise: those of the last step, and the gain that the model expected.
        price: the weight of a broken limit, with each side in units of its spread.
        idle: the evaluations since the last gain.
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
    def init(cls, context: Context, region: Region) -> "TrustRegion":
        """It asks for nothing until it has been told of the calibration's trials."""
        n, zero, one = len(region.centre), xp.zeros(()), xp.ones((), np.int32)
        points = xp.zeros((2 * context.plan.model_pairs, n))
        kernels = (gp.first_kernel(n),) * (1 if context.goal.limits is None else 2)
        trust = FIRST_TRUST * region.reach
        fields = kernels, trust, zero, zero, zero + 1, 0 * one, zero, zero
        return cls(xp.array(False), points, 0 * one, one, *fields)

    def size(self, plan: Plan) -> tuple[Array, Array]:
        return self.count, self.replicas

    def ask(self, context: Context, region: Region) -> Proposal:
        pairs, n = context.plan.model_pairs, len(region.centre)
        run = (
            min(max(n // 2, 1), MOST_PAIRS_A_SAMPLE)
            if context.goal.limits is None
            else 1
        )
        counts = (self.age - 1) * pairs % run + xp.arange(pairs + 1, dtype=np.int32)
        samples = counts // run * self.replicas
        table = self.points.reshape(pairs, 2, n).swapaxes(0, 1)
        return Proposal(table, samples[:-1], samples[-1])

    def tell(self, context: Context, region: Region, values: Values) -> Step:
        goal, plan, is_noisy = context.goal, context.plan, context.is_noisy
        model, kernels = fit_model(context, region, self.kernels)
        z, n = model.objective.z, len(region.centre)

        # The centre is the best trial, but under noise that is only the luckiest.
        merits = _merits(context, model, self.price)
        best, previous = (
            xp.argmin(merits),
            xp.argmin(norm(z) + xp.where(xp.isfinite(merits), 0, np.inf)),
        )
        gain = xp.where(xp.isfinite(merits[best]), merits[previous] - merits[best], 0)
        here = xp.where(is_noisy | ~xp.isfinite(merits[best]), 0, z[best])

        reduction, moved = ratio(gain, self.promise, 1), norm(here) * model.length
        is_success = (gain > 0) & (reduction > 0.1)
        kept = xp.maximum(xp.where(reduction > 0.6, 2, 1) * moved, 0.7 * self.trust)
        trust = xp.where(
            is_success,
            kept,
            SHRINK * xp.clip(self.length, SHRINK * self.trust, self.trust),
        )
        trust = xp.maximum(trust, LEAST_TRUST * region.reach)
        trust = xp.where(is_noisy | (self.age == 0), FIRST_TRUST * region.reach, trust)

        unit = region.radius / model.length
        draws = context.normals(max(DRAWS, 4 * plan.model_pairs))
        search = _Search(context, model, here, trust / model.length)
        step, price, gradient = search.minimiser(here, self.price)
        if (
            context.chart.spacing is not None
        ):  # a whole step may gain more than any price
            price = 0 * price + 1e4
        scales = np.geomspace(*SCALES, len(draws))[:, None]
        around = xp.where(np.arange(len(draws))[:, None] % 2 == 0, here, step)
        path = here + np.array([1.0, 0.5, 0.25, 0.1, 0])[:, None] * (step - here)
        scattered = around + unit * scales * draws
        if context.chart.spacing is not None:
            path = lattice.steps(search, step, draws, price, self.age)
        options, is_open = search.allowed(xp.concatenate([path, scattered]))

        means, variance, _ = model.objective.predict(options[: len(path)])
        cautious = model.reading.value(
            means, xp.where(is_noisy, CAUTION, 0) * xp.sqrt(variance)
        )
        cautious = cautious + model.penalty(options[: len(path)], price, search.margin)
        is_step = (
            is_open[: len(path)]
            & xp.isfinite(cautious)
            & (is_noisy | (norm(options[: len(path)] - here) > 0))
        )
        first = xp.argmin(xp.where(is_step, cautious, np.inf))
        lowest = xp.where(is_step[first], options[first], here)
        promise = -xp.diff(model.merit(xp.stack([here, lowest]), price, search.margin))[
            0
        ]
        optimism = xp.where(
            is_noisy, OPTIMISM[1], OPTIMISM[0] if goal.is_plain else VECTOR_OPTIMISM
        )
        leads = (
            ~is_noisy | (goal.limits is not None and context.chart.spacing is not None)
        ) & is_step[first]
        chosen = search.geometry_steps(options, is_open, price, optimism, first, leads)

        centre = model.placed(xp.where(is_noisy, lowest, here))
        region, growth = self._reshaped(context, model, region, merits, trust)
        is_pinned = goal.limits is not None and context.chart.spacing is not None
        mass = xp.clip(region.mass + 1, 1, xp.maximum(AVERAGED * self.age, 1))
        is_far = norm(model.local(region.candidate) - lowest) > 2 * unit * n**0.5
        mass = xp.where(is_far, xp.maximum(0.6 * region.mass, 1), mass)
        region = region.moved(centre, xp.where(is_noisy & (not is_pinned), mass, 1))

        count = 2 * plan.model_pairs
        if plan.may_ask_singly:
            count = xp.where(is_success & leads, 1, count)
        replicas = xp.clip(
            xp.ceil(2 * context.progress * plan.replicas), 1, plan.replicas
        )
        has_gained = gain > 1e-7 * abs(merits[best])
        idle = xp.where(has_gained | is_noisy, 0, self.idle + self.count)
        points = model.placed(chosen)
        noise_share = self.noise_share + SKILL_RATE * (
            model.objective.noise_share - self.noise_share
        )
        is_blind = (
            is_noisy & (noise_share > BLIND) & goal.is_plain & (not plan.is_model_only)
        )
        new = TrustRegion(
            is_done=(idle > max(PATIENCE[0] + PATIENCE[1] * n, 8 * plan.model_pairs))
            | ~xp.isfinite(points).all()
            | is_blind,
            points=points,
            count=xp.asarray(count, np.int32),
            replicas=xp.where(is_noisy, replicas, 1).astype(np.int32),
            kernels=kernels,
            trust=trust,
            length=norm(lowest - here) * model.length,
            promise=promise,
            price=xp.maximum(price, (price + self.price) / 2),
            age=self.age + 1,
            idle=idle,
            noise_share=noise_share,
        )
        outputs = _outputs(context, model, region)
        return Step(new, region, model.whitening @ gradient, outputs)

    def _reshaped(
        self,
        context: Context,
        model: Model,
        region: Region,
        merits: Array,
        trust: Array,
    ) -> tuple[Region, Array]:
        """Drifts towards the covariance of the best trials around the very best."""
        z, n, is_noisy = model.objective.z, len(region.centre), context.is_noisy
        weights = xp.maximum(xp.log((ELITE * n + 2) / (ranks(merits) + 1)), 0)
        weights = xp.where(xp.isfinite(merits), weights, 0)
        best, identity = xp.argmin(merits), xp.eye(n)
        weights = with_rows(weights, best, 0.0)
        gaps = (z - z[best]) * model.length / region.radius
        elite = ratio(gaps.T @ (weights[:, None] * gaps), weights.sum(), identity)
        elite = elite + 0.05 * xp.trace(elite) / n * identity

        processes = [model.objective] + (
            [] if model.limited is None else [model.limited.process]
        )
        noise = xp.stack(
            [
                p.noise / xp.maximum(1 - p.variances[gp.SHARED_LEVEL], p.noise)
                for p in processes
            ]
        ).max()
        share = NOISE_SHARE if context.goal.limits is None else LIMIT_SHARE
        is_narrow = is_noisy & (region.reach < WIDEST)
        elite = elite * (
            1 + xp.where(is_narrow, WIDENING * xp.maximum(noise - share, 0), 0)
        )
        variances, axes = eigh(elite)
        rate = xp.minimum(xp.where(is_noisy, DRIFT[1], DRIFT[0]) * self.count / n, 0.5)
        roots = xp.sqrt(1 + rate * (xp.clip(variances, 0, 10) - 1))
        growth = xp.exp(xp.log(roots).mean())
        if not context.goal.is_plain:
            roots = growth * (roots / growth) ** xp.where(is_noisy, NSHAPE, SHAPE)
        assert region.metric is not None
        metric = Metric(
            (axes * roots / growth) @ axes.T @ region.metric.basis,
            (axes / roots * growth) @ axes.T @ region.metric.dual,
        )
        if context.goal.is_plain:
            growth = xp.maximum(
                growth,
                xp.where(is_noisy, 0, trust / FIRST_TRUST / region.reach) ** FOLLOW,
            )
        else:
            growth = xp.where(
                is_noisy, growth, (trust / FIRST_TRUST / region.reach) ** FOLLOW
            )
        # With no value to go by, or no slope, it looks further and further off.
        is_lost = ~(xp.where(xp.isfinite(merits), merits, -np.inf).max() > merits[best])
        growth = xp.where(is_lost & (region.reach < 1e3), 1.3, growth)
        region = region.replace(radius=region.radius * growth, metric=metric)
        if context.chart.spacing is not None:
            factors = lattice.widening(context.chart, region, is_noisy)
            region = region.replace(
                metric=Metric(metric.basis * factors, metric.dual / factors)
            )
        return region, growth


def _merits(context: Context, model: Model, price: Array) -> Array:
    """Of the trials: as they were seen, or under noise as the model expects them."""
    rows, z, zero = model.window.rows, model.objective.z, xp.zeros(())
    is_usable, seen = xp.isfinite(rows[:, 0]), rows[:, 0]
    if model.limited is not None:
        violation = model.limited.violation(context.goal.outputs(rows), zero)
        seen = seen + price * model.spread * violation
    if xp.is_numpy and not context.is_noisy:
        return xp.where(is_usable, seen, np.inf)
    means, variance, _ = model.objective.predict(z)
    expected = model.reading.value(means, CAUTION * xp.sqrt(variance))
    merits = select(context.is_noisy, expected + model.penalty(z, price, zero), seen)
    return xp.where(is_usable & ~xp.isnan(merits), merits, np.inf)


def _outputs(context: Context, model: Model, region: Region):
    known, limited = context.outputs, model.limited
    if known is None or limited is None:
        return None
    means, variance, _ = limited.process.predict(model.local(region.candidate[None]))
    noise = limited.process.noise + limited.process.variances[gp.SHARED_LEVEL]
    unit = xp.where(context.is_noisy, limited.scaling.unit, 0)
    zero = xp.zeros(1)
    return known.replace(
        mean=xp.concatenate([zero, limited.scaling.restored(means[0])]),
        error=xp.concatenate([zero, unit * xp.sqrt(variance)]),
        deviation=xp.concatenate([zero, 0 * unit * noise]),
    )


class _Search:
    """Looks for points on a model, within `trust` of `here` and inside the set."""

    def __init__(
        self, context: Context, model: Model, here: Array, trust: Array
    ) -> None:
        self.context, self.model, self.here, self.trust = context, model, here, trust
        axes = xp.eye(len(here)) * trust
        probes = here + xp.concatenate([axes, -axes, axes / 8, -axes / 8])
        self.faces = context.chart.faces(model.placed(probes))
        self.margin = xp.zeros(())
        if model.limited is not None:
            self.margin = model.limited.margin(here[None])[0]

    def minimiser(
        self, start: Array, price: Array, is_pinned: Array | None = None
    ) -> tuple[Array, Array, Array]:
        """The step's end, the price that the limits call for, and the gradient."""
        model, limited = self.model, self.model.limited
        shares = xp.array([1.0, 0.5, 0.25, 0.1, 0])[:, None]
        normals = [self.faces.heights(model.steps).T, model.boundary[None, :-1]]
        if is_pinned is not None:
            pins = xp.where(is_pinned[:, None], model.steps.T, 0)
            normals += [pins, -pins]
        count = 0 if limited is None else len(limited.units)

        def improve(turn: Array, carry: tuple) -> tuple:
            z, price, multipliers, first = carry
            means, slopes, hessian_for = model.objective.expansion(z)
            pull, hessian = model.reading.derivatives(means, slopes)
            gradient = slopes @ pull
            if not self.context.goal.num_residuals:
                hessian = hessian + hessian_for(model.objective.weights @ pull)
            elif NEWTON:
                hessian = hessian + NEWTON * hessian_for(model.objective.weights @ pull)
            # Where the plane has the centre on its wrong side, it may still stay there.
            safety = model.safety(z) + xp.maximum(-model.safety(self.here), 0)
            slacks = [-self.faces.excess(model.placed(z)), safety[None]]
            slacks += [] if is_pinned is None else [xp.where(is_pinned, 0, np.inf)] * 2
            rows = list(normals)
            if limited is not None:
                means, slopes, hessian_for = limited.process.expansion(z)
                unit, heights = limited.scaling.unit, limited.faces.heights
                weights = heights(limited.process.weights * unit) @ multipliers
                hessian = hessian + hessian_for(weights)
                excess = limited.faces.excess(limited.scaling.restored(means))
                rows.insert(0, heights(slopes * unit).T)
                slacks.insert(0, -excess - self.margin * limited.units)
            matrix, back = xp.concatenate(rows), z - self.here
            # The radius is measured from the centre, so that is where the step starts.
            d, found = subproblem.solve(
                (gradient - hessian @ back) / model.spread,
                hessian / model.spread,
                matrix,
                xp.concatenate(slacks) + matrix @ back,
                self.trust,
            )
            found = found * model.spread
            if limited is not None:
                needed = 2 * (found[:count] * limited.units).max() / model.spread
                price = xp.clip(
                    xp.maximum(needed, xp.where(turn > 0, price, 0)), 1, 1e4
                )
            line = z + shares * (d - back)
            merits = xp.nan_to_num(model.merit(line, price, self.margin), nan=np.inf)
            # A step along a curved limit must be let through, to be corrected next.
            is_forced = (limited is not None) & (turn == 0)
            z = line[xp.where(is_forced, 0, xp.argmin(merits))]
            first = xp.where(turn == 0, gradient + found @ matrix, first)
            return z, price, found[:count], first

        turns = 2 if self.context.goal.is_plain else 3
        z, price, _, gradient = repeat(
            turns, improve, (start, price, xp.zeros(count), 0 * start)
        )
        return xp.where(xp.isfinite(z).all(), z, start), price, gradient

    def allowed(self, z: Array) -> tuple[Array, Array]:
        """Points of the set near these, and which are safe and new."""
        context, model, chart = self.context, self.model, self.context.chart
        points = chart.clipped(model.placed(z))
        if not isinstance(chart.space.region, Box | None):
            normals = self.faces.heights(xp.eye(z.shape[1])).T

            def relax(_: Array, points: Array) -> Array:  # Motzkin's method
                gaps = ratio(self.faces.excess(points), norm(normals))
                normal = ratio(normals, norm(normals)[:, None])[xp.argmax(gaps, 1)]
                return chart.clipped(
                    points - xp.maximum(gaps.max(1), 0)[:, None] * normal
                )

            points = repeat(12, relax, points)
        is_open = xp.ones(len(z), bool)
        if chart.spacing is not None:
            points, is_open = lattice.rounded(context, self.faces, points)
        z = xp.where(
            (points == model.placed(z)).all(1, keepdims=True), z, model.local(points)
        )
        return z, is_open & (
            model.safety(z) >= xp.minimum(model.safety(self.here), 0) - 0.1
        )

    def geometry_steps(
        self,
        z: Array,
        is_open: Array,
        price: Array,
        optimism: Array,
        first: Array,
        leads: Array,
    ) -> Array:
        """The rows to evaluate. Each choice lowers the variance around it for the next."""
        model, count = self.model, 2 * self.context.plan.model_pairs
        process = model.objective if model.limited is None else model.limited.process
        means, variance, explained = model.objective.predict(z)
        own = variance
        if model.limited is not None:
            _, variance, explained = process.predict(z)
        penalty = model.penalty(z, price, self.margin)

        def choose(turn: Array, carry: tuple) -> tuple:
            rows, left, columns, is_open = carry
            shift = -optimism * xp.sqrt(own * ratio(left, variance))
            bound = model.reading.value(means, shift) + penalty
            if model.limited is not None:
                bound = bound - optimism * price * model.spread * xp.sqrt(left)
            is_any = is_open.any()
            row = xp.where(
                is_any,
                xp.argmin(xp.where(is_open & ~xp.isnan(bound), bound, np.inf)),
                len(z) - 1 - turn,
            )
            row = xp.where(leads & (turn == 0), first, row)
            column = process.between(z, z[row][None])[:, 0] - explained @ explained[row]
            column = column - columns[:, row] @ columns
            column = ratio(column, xp.sqrt(xp.maximum(column[row], 0) + process.noise))
            left = xp.maximum(left - column**2, 0)
            is_open = is_open & (z != z[row]).any(1)
            return (
                with_rows(rows, turn, row),
                left,
                with_rows(columns, turn, column),
                is_open,
            )

        start = xp.zeros(count, np.int32), variance, xp.zeros((count, len(z))), is_open
        return z[repeat(count, choose, start)[0]]


from jzo._sets.box import Box
