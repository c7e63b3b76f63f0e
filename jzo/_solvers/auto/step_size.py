"""Cumulative step-size adaptation: σ grows while steps line up, and else shrinks."""

import jax.numpy as jnp
from jax import Array

from jzo._core.linalg import inner, ratio
from jzo._core.pytree import Node
from jzo._solvers.auto import tuning
from jzo._solvers.auto.differences import Differences
from jzo._solvers.auto.schedule import Schedule
from jzo._solvers.search import tuning as shared


class StepSize(Node):
    """Sizes are for each variable, in round coordinates.

    Attributes:
        sigma: σ.
        held: σ when the annealing began.
        ceiling: the most that σ may be. Only gains raise it, and under noise only on
            a clearly straight path, or σ would wander up to where F has no features.
        floor: the least size of the probes, at which F's changes rise above the noise.
        path: the faded sum of the steps.
        path_square: what its square would be if the steps were unrelated.
    """

    sigma: Array
    held: Array
    ceiling: Array
    floor: Array
    path: Array
    path_square: Array

    @property
    def probe(self) -> Array:
        return jnp.maximum(self.sigma, self.floor)

    def after(self, step: Array, newton: Array, schedule: Schedule) -> "StepSize":
        """Takes in a step of about unit length, and the length of Newton's step."""
        is_noisy, rate = schedule.is_noisy, 1 / schedule.horizon
        share = rate * (2 - rate)
        path = (1 - rate) * self.path + jnp.sqrt(share) * step
        path_square = (1 - share) * self.path_square + share * inner(step, step)
        # Near a minimum both sides of a pair rank alike, and their weights cancel.
        least = schedule.by_noise(*tuning.LEAST_PATH_SQUARE)
        expected = jnp.maximum(path_square, jnp.where(schedule.is_ranked, least, 0))
        straightness = ratio(inner(path, path), expected, 1)
        target = jnp.where(is_noisy, schedule.by_maturity(*tuning.STRAIGHTNESS), 1)
        fastest = schedule.by_noise(1, tuning.NOISY_GROWTH)
        growth = jnp.minimum(rate * (straightness - target), fastest)

        # Probes far beyond the minimum of F's parabola add bias and no signal.
        reach = schedule.by_maturity(*tuning.NEWTON_REACH) * self.sigma
        shortfall = jnp.where(is_noisy, jnp.clip(jnp.log(newton / reach), -1, 0), 0)
        growth = (
            jnp.where(shortfall > -1, growth, jnp.minimum(growth, 0)) + rate * shortfall
        )
        sigma = self.sigma * jnp.exp(growth)
        # Annealed steps line up, and σ must not grow to undo the annealing.
        held = jnp.where(schedule.annealing < 1, self.held, sigma)
        sigma = jnp.minimum(sigma, held)

        chance = shared.CLEAR_EFFECT * (2 / min(len(step), tuning.MOST_FREEDOM)) ** 0.5
        is_earned = schedule.is_gaining & (~is_noisy | (straightness > 1 + chance))
        ceiling = jnp.where(is_earned, jnp.maximum(self.ceiling, sigma), self.ceiling)
        sigma = jnp.minimum(sigma, ceiling)
        return StepSize(sigma, held, ceiling, self.floor, path, path_square)

    def above_noise(self, seen: Differences, schedule: Schedule) -> "StepSize":
        """Moves the floor towards where the probes show through unshared noise."""
        wanted = tuning.SIGNAL * max(len(self.path) / 10, 1) ** tuning.SIGNAL_POWER
        shortfall = jnp.clip(jnp.log(ratio(wanted * seen.noise, seen.signal, 1)), -1, 1)
        floor = jnp.where(shortfall > 0, self.probe, self.floor)
        floor *= jnp.exp(schedule.weight * shortfall)
        return self.replace(floor=jnp.minimum(floor, self.ceiling))

    def above_scatter(self, scatter: Array, schedule: Schedule) -> "StepSize":
        """Ranks would close in on the median for good, and never feel a rare sample."""
        least = scatter / jnp.maximum(schedule.age, 1 / tuning.AGEING)
        least = jnp.where(schedule.is_noisy, jnp.minimum(least, self.ceiling), 0)
        return self.replace(sigma=jnp.maximum(self.sigma, least))


def first_step_size(centre: Array) -> StepSize:
    zero = jnp.zeros((), centre.dtype)
    return StepSize(zero + 1, zero + 1, zero + 1, zero, jnp.zeros_like(centre), zero)
