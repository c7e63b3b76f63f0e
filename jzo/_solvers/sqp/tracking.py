"""Running estimates of the value and the outputs under noise."""

import jax.numpy as jnp
from jax import Array

from jzo._core.linalg import dot, faded_rms, inner, norm, ratio
from jzo._core.pytree import Node, static
from jzo._solvers.sqp import tuning
from jzo._solvers.sqp.domain import Domain
from jzo._solvers.sqp.stencil import Reading
from jzo._solvers.sqp.subproblem import output_units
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

    def typical_slope(self, y: Array) -> Array:
        """The root mean square of one iteration's slope of the Lagrangian."""
        mean = lagrangian(self.surface.slope, y)
        return jnp.hypot(mean, self._spread(self.slope_spread, y))

    def clear_bend(self, y: Array, pace: Pace) -> Array:
        """The bends of the Lagrangian's parts, less what chance would give."""
        errors = self.bend_spread / jnp.sqrt(self.memory)
        clear = jnp.maximum(abs(self.surface.bend) - errors, 0)
        return lagrangian(clear, abs(y)) / pace.share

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
