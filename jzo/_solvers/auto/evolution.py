"""An evolution strategy with mirrored, orthogonal probes."""

import jax.numpy as jnp
import optax
from jax import Array

from jzo._core.pytree import Node, Numeric
from jzo._solvers.auto import tuning
from jzo._solvers.auto.descent import Descent
from jzo._solvers.auto.differences import Differences
from jzo._solvers.auto.frame import Frame
from jzo._solvers.auto.schedule import Schedule
from jzo._solvers.auto.step_size import StepSize, first_step_size
from jzo._solvers.search.ranking import weights_by_frame


class Evolution(Node):
    """The state of one search.

    Attributes:
        age: its iterations so far.
        velocity: the latest step, in widths.
        average, mass: the mean of the recent centres, and how many it holds.
        idle: the iterations in a row that could not have improved the answer.
    """

    age: Array
    size: StepSize
    descent: Descent
    velocity: Array
    average: Array
    mass: Array
    idle: Array

    def after(self, frame: Frame, seen: Differences, schedule: Schedule) -> "Evolution":
        """The next velocity and σ."""
        old, is_ranked = self.size, schedule.is_ranked
        descent, by_value = self.descent.including(seen, old, schedule)
        by_rank = weights_by_frame(seen.plus, seen.minus, seen.size)
        share = tuning.RANKED_STEP * (tuning.FEWEST_PAIRS / max(seen.size, 2)) ** 0.25
        weights, length = optax.tree.where(
            is_ranked,
            (by_rank, share * old.sigma),
            (by_value, descent.length(seen, old, schedule)),
        )
        length *= schedule.annealing * len(self.velocity) ** 0.5
        step = length * frame.combine(weights)
        velocity = self.velocity + (step - self.velocity) / schedule.inertia

        size = optax.tree.where(seen.has_middle, old.above_noise(seen, schedule), old)
        size = size.replace(path=frame.turned(size.path))
        size = size.after(frame.step(weights), descent.newton(seen, old), schedule)
        size = size.above_scatter(descent.scatter, schedule)
        fall = jnp.minimum(size.probe / old.probe, 1) ** tuning.LEVEL_POWER
        descent = descent.replace(level=descent.level * fall)
        return self.replace(
            age=schedule.age, size=size, descent=descent, velocity=velocity
        )

    def averaging(self, centre: Array, old_sigma: Array) -> "Evolution":
        """Polyak's average, in which centres from when σ was larger count for less."""
        mass = self.mass * (self.size.sigma / old_sigma) ** 2 + 1
        mass = jnp.clip(mass, 1, jnp.maximum(tuning.AVERAGED * self.age, 1))
        average = self.average + (centre - self.average) / mass
        return self.replace(average=average, mass=mass)

    def retreated(self, centre: Array) -> "Evolution":
        """Goes on from `centre` with closer probes, and forgets the way it went."""
        fresh, old = first_evolution(centre), self.size
        sigma = tuning.RETREAT * old.sigma
        return fresh.replace(
            age=self.age,
            size=fresh.size.replace(
                sigma=sigma, held=sigma, ceiling=old.ceiling, floor=old.floor
            ),
            descent=fresh.descent.replace(scatter=self.descent.scatter),
        )


def first_evolution(centre: Array, sigma: Numeric = 1) -> Evolution:
    zeros, zero = jnp.zeros_like(centre), jnp.zeros((), centre.dtype)
    size, descent = first_step_size(centre), Descent(zero, zero, zero)
    size = size.replace(sigma=zero + sigma, held=zero + sigma)
    return Evolution(zero, size, descent, zeros, centre, zero, zero)
