"""Steps with noise: a stochastic gradient method that keeps to running estimates.

The value descends along this iteration's gradient of the Lagrangian, which is unbiased.
The limits are held by running means of the slopes, and a Kalman filter of the outputs.
"""

import jax.numpy as jnp
from jax import Array

from jzo._core.linalg import dot, faded_rms, inner, norm, ratio
from jzo._core.pytree import Node, static
from jzo._solvers.sqp import tuning
from jzo._solvers.sqp.domain import Domain
from jzo._solvers.sqp.rounding import Wish, whole_step
from jzo._solvers.sqp.stencil import Reading
from jzo._solvers.sqp.subproblem import Subproblem, output_units, solve
from jzo._solvers.sqp.surface import Surface, flat_surface, lagrangian


class Pace(Node):
    """Where a run stands.

    Attributes:
        progress: the share of its budget that it has used.
        share: of the directions that an iteration probes, at most 1.
    """

    progress: Array
    share: float = static()


class Tracker(Node):
    """Running estimates at `anchor`, the last centre that had a value.

    Attributes:
        position: the iterate, in which whole numbers are relaxed.
        slope_spread, bend_spread: the deviations of one iteration's estimates.
        mass: the iterations that the running means hold.
        deviation, count: that of one evaluation, and how many the level is worth.
        refuge: the last centre at which every broken limit showed a slope.
        velocity: the last step.
        drift, drift_square: the running means of the steps' directions, without their
            momentum, and of their squares.
        settled: the iterations since the steps last kept to one direction.
        probe: the length of each variable's probes, in widths.
    """

    position: Array
    anchor: Array
    surface: Surface
    slope_spread: Array
    bend_spread: Array
    mass: Array
    deviation: Array
    count: Array
    multipliers: Array
    refuge: Array
    has_refuge: Array
    velocity: Array
    drift: Array
    drift_square: Array
    settled: Array
    probe: Array
    age: Array

    @property
    def memory(self) -> Array:
        return jnp.maximum(self.mass, 1)

    @property
    def error(self) -> Array:
        """The standard error of the level."""
        return ratio(self.deviation, jnp.sqrt(self.count))

    @property
    def momentum(self) -> Array:
        """High while the gradients agree, as along a valley, and else 0."""
        agreement = inner(self.drift, self.drift)
        low, high = tuning.AGREEMENT
        return tuning.MOMENTUM * jnp.clip((agreement - low) / (high - low), 0, 1)

    def doubt(self, d: Array) -> Array:
        """The error of the change that the model expects over d."""
        surface, mass = self.surface, self.memory
        parts = [
            norm(self.slope_spread * d[None]) / jnp.sqrt(mass),
            inner(surface.bend * d[None], d[None]),
            0.1 * dot(surface.slope, d),
        ]
        return norm(jnp.stack(parts, 1))

    def including(self, u: Array, reading: Reading) -> "Tracker":
        old, seen, d = self.surface, reading.surface, u - self.anchor
        age = self.age + 1
        mass = jnp.minimum(self.mass + 1, 1 + tuning.MEMORY * (age - 1))
        rate = 1 / mass
        deviation = faded_rms(self.deviation, reading.deviation, rate)
        deviation = jnp.where(reading.count > 1, deviation, self.deviation)
        staleness = ratio(self.doubt(d), deviation, jnp.inf) ** 2
        kept = ratio(self.count, 1 + self.count * jnp.minimum(staleness, 1e9))
        count = kept + reading.count
        expected = old.level + dot(old.slope, d)
        level = seen.level + (expected - seen.level) * kept / count

        def following(mean: Array, spread: Array, new: Array) -> tuple[Array, Array]:
            surprise = jnp.where(reading.is_measured[None], new - mean, 0)
            first = jnp.where(self.age > 0, abs(surprise), abs(new))
            return mean + rate * surprise, faded_rms(spread, first, rate)

        slope, slope_spread = following(old.slope, self.slope_spread, seen.slope)
        bend, bend_spread = following(old.bend, self.bend_spread, seen.bend)
        surface = Surface(level, slope, bend)
        return self.replace(
            anchor=u,
            surface=surface,
            slope_spread=slope_spread,
            bend_spread=bend_spread,
            mass=mass,
            deviation=deviation,
            count=count,
            age=age,
        )

    def _spread(self, spreads: Array, y: Array) -> Array:
        return norm((jnp.append(1, y)[:, None] * spreads).T)

    def _typical_slope(self, y: Array) -> Array:
        """The root mean square of one iteration's slope of the Lagrangian."""
        mean = lagrangian(self.surface.slope, y)
        return jnp.hypot(mean, self._spread(self.slope_spread, y))

    def _clear_bend(self, y: Array, pace: Pace) -> Array:
        """The bends of the Lagrangian's parts, less what chance would give."""
        errors = self.bend_spread / jnp.sqrt(self.memory)
        clear = jnp.maximum(abs(self.surface.bend) - errors, 0)
        return lagrangian(clear, abs(y)) / pace.share

    def _curvature(self, y: Array, width: Array, pace: Pace) -> Array:
        """Under this, a typical slope asks for a step of one width."""
        own = self._typical_slope(y) / width + 2 * self._clear_bend(y, pace)
        effects = own * width * width
        return jnp.maximum(effects, 1e-3 * effects.mean()) / width / width

    def is_surprised(
        self, domain: Domain, u: Array, reading: Reading, width: Array
    ) -> Array:
        """Whether a long step has led somewhere far worse than the model expected."""
        old, seen, d = self.surface, reading.surface.level, u - self.anchor
        units = output_units(old.level[1:], old.slope[1:] * width[None])

        def badness(level: Array) -> Array:
            return jnp.append(level[0], abs(domain.limits.gaps(level[1:], units)))

        expected = old.level + dot(old.slope, d)
        excess = badness(seen) - jnp.maximum(badness(expected), badness(old.level))
        chance = jnp.hypot(self.error, ratio(self.deviation, jnp.sqrt(reading.count)))
        allowed = tuning.SURPRISE * chance + dot(abs(old.slope), abs(d))
        is_long = (abs(d) / width > tuning.LONG_STEP).any(
            where=~domain.is_whole | (abs(d) > 1)
        )
        return (self.age > 0) & is_long & (excess > allowed).any()

    def stepped(
        self, domain: Domain, fresh: Surface, width: Array, pace: Pace
    ) -> "Tracker":
        origin, surface = self.position, self._shrunk(fresh, width)
        level = surface.level + dot(surface.slope, origin - self.anchor)
        y = self._multipliers(domain, origin, level, width, pace)

        left = jnp.clip((1 - pace.progress) / tuning.ANNEALED, 0.02, 1)
        gain = tuning.GAIN * left / jnp.maximum(self.settled / tuning.GAIN_ITERS, 1)
        curvature, momentum = self._curvature(y, width, pace) / gain, self.momentum
        carried = jnp.clip(momentum * self.velocity, -width, width)
        gradient = surface.slope[0] + lagrangian(fresh.slope - surface.slope, y)
        aim = level.at[1:].add(tuning.MARGIN * jnp.sign(y) * self.error[1:])
        # Far from the limits, it asks only for what the efficient variables can give.
        units = output_units(level[1:], surface.slope[1:] * width[None])
        gaps = domain.limits.gaps(aim[1:], units)
        asked = jnp.minimum(ratio(tuning.REACH, (abs(gaps) / units).max(), 1), 1)
        aim = aim.at[1:].add((asked - 1) * gaps)
        slope = surface.slope.at[0].set(asked * gradient - curvature * carried)
        d = solve(domain, Subproblem(origin, aim, slope, curvature, width)).d

        push = (d - carried) / width
        push = ratio(push, norm(push))
        kept = jnp.exp(-((d / width) ** 2).mean())
        return self.replace(
            position=origin + d,
            multipliers=y,
            velocity=d,
            drift=self.drift + tuning.DRIFT * (push - self.drift),
            drift_square=self.drift_square
            + tuning.DRIFT * (push**2 - self.drift_square),
            settled=(self.settled + 1) * (1 - 0.2 * momentum),
            mass=self.mass * kept,
        )

    def _shrunk(self, fresh: Surface, width: Array) -> Surface:
        """The slopes of a rare event, drawn towards the value's by James and Stein.

        The two are parallel at a solution, and most variables would have none at all.
        """
        effects, errors = (
            self.surface.slope * width[None],
            self.slope_spread * width[None],
        )
        along = ratio(effects[0], norm(effects[0]))
        across = effects - dot(effects, along)[:, None] * along[None]
        chance = norm(errors) / jnp.sqrt(self.memory)
        share = jnp.minimum(ratio(chance, norm(across)) ** 2, tuning.MOST_SHRINKAGE)
        # A variable that plays no part in an output has no scatter either.
        is_rare = (fresh.slope == 0).any(1) & (
            norm(errors) > tuning.RARE * norm(effects)
        )
        share = jnp.where(is_rare, share, 0)
        return self.surface.replace(
            slope=(effects - share[:, None] * across) / width[None]
        )

    def whole_point(self, domain: Domain, width: Array, pace: Pace) -> Array:
        """One near the iterate that meets the limits. A new one needs a margin."""
        y, surface, is_whole = self.multipliers, self.surface, domain.is_whole
        d, curvature = self.position - self.anchor, self._curvature(y, width, pace)
        each = self.slope_spread[1:].mean(1, where=is_whole[None])
        doubt = jnp.hypot(self.error[1:], each / jnp.sqrt(self.memory))
        # The real variables stay at the iterate, but for what the rounding needs.
        slope = surface.slope.at[0].set(-dot(y, surface.slope[1:]) - curvature * d)
        problem = Subproblem(self.anchor, surface.level, slope, curvature, width)
        wish = Wish(d, y, jnp.sign(y) * doubt, curvature)
        nearest = domain.encode(domain.point(self.position)) - self.anchor
        first = jnp.where((abs(d) <= tuning.LEASH).all(where=is_whole), 0, nearest)
        bounds = d - tuning.LEASH, d + tuning.LEASH
        return self.anchor + whole_step(domain, problem, surface, wish, first, bounds).d

    def _multipliers(
        self, domain: Domain, origin: Array, level: Array, width: Array, pace: Pace
    ) -> Array:
        """By least squares, as if the limits were met: their prices, and no penalty."""
        slope = self.surface.slope
        units = output_units(level[1:], slope[1:] * width[None])
        met = level.at[1:].add(-domain.limits.gaps(level[1:], units))
        curvature = self._curvature(self.multipliers, width, pace)
        step = solve(domain, Subproblem(origin, met, slope, curvature, width))
        return jnp.where(step.is_met, step.multipliers, self.multipliers)

    def resized(
        self, domain: Domain, width: Array, widest: Array, pace: Pace
    ) -> tuple["Tracker", Array]:
        """Towards the widths at which F is still about linear beside its noise."""
        y, mass = self.multipliers, self.memory
        allowed = tuning.NONLINEARITY * mass ** (-1 / 6) * self._typical_slope(y)
        room = ratio(allowed, self._clear_bend(y, pace) * width, jnp.inf)
        is_travelling = self.drift**2 > tuning.AGREEMENT[0] * self.drift_square
        is_outward = is_travelling & (self.drift * self.position > 0)
        widest = jnp.where(is_outward, domain.capped(tuning.TRAVEL * widest), widest)
        fastest = jnp.where(is_travelling, 1.0, 0.2 / jnp.sqrt(mass))
        logs = jnp.minimum(jnp.maximum(jnp.log(room), -1.5) / mass, fastest)
        new = jnp.minimum(width * jnp.exp(logs), widest)
        new = jnp.where(domain.is_whole, jnp.maximum(new, 1), new)
        kept = jnp.exp(-4 * (jnp.log(new / width) ** 2).mean())
        return self.replace(
            mass=self.mass * kept, probe=self._closer(domain, width)
        ), new

    def _closer(self, domain: Domain, width: Array) -> Array:
        """Where a shared ξ leaves F smooth, closer probes lose bias and gain no noise.

        They stop where the bend of any rough output, such as a count, sinks in noise.
        """
        surface, scatter = self.surface, self.bend_spread
        odd = abs(surface.slope) + self.slope_spread
        is_rough = scatter * (width * self.probe)[None] > tuning.ROUGH * odd
        # A count that has not changed yet may be rough too.
        is_unseen = jnp.append(False, domain.limits.is_limited) & ~odd.any(1)
        is_rough |= (odd == 0) & (is_unseen | (self.deviation > 0))[:, None]
        clear = abs(surface.bend) - scatter / jnp.sqrt(self.memory)
        room = jnp.where(
            is_rough, ratio(tuning.CLEAR_BEND * scatter, clear, jnp.inf), 0
        )
        probe = self.probe * jnp.exp(
            jnp.clip(jnp.log(room.max(0)), -1, 1) / self.memory
        )
        return jnp.clip(probe, tuning.CLOSEST_PROBE, 1)

    def towards_refuge(self) -> "Tracker":
        """What it has seen on a plateau is of no use there."""
        back = self.moved_to((self.anchor + self.refuge) / 2)
        return back.replace(mass=0 * self.mass, count=0 * self.count)

    def moved_to(self, position: Array) -> "Tracker":
        """With no momentum."""
        return self.replace(
            position=position, velocity=0 * self.velocity, drift=0 * self.drift
        )


def first_tracker(u: Array, outputs: int) -> Tracker:
    surface, zero = flat_surface(outputs, len(u)), jnp.zeros((), float)
    level, zeros = surface.level, surface.slope
    return Tracker(
        position=u,
        anchor=u,
        surface=surface,
        slope_spread=zeros,
        bend_spread=zeros,
        mass=zero,
        deviation=level,
        count=level,
        multipliers=level[1:],
        refuge=u,
        has_refuge=jnp.array(False),
        velocity=0 * u,
        drift=0 * u,
        drift_square=0 * u,
        settled=zero,
        probe=0 * u + 1,
        age=zero,
    )
