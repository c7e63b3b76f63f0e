"""How the evolution strategy changes as it ages."""

import jax.numpy as jnp
from jax import Array

from jzo._core.pytree import Node, Numeric, static
from jzo._solvers.auto import tuning


class Schedule(Node):
    """Where a search stands.

    Attributes:
        age, planned: its iterations with this one, and by the end of the budget.
        mass: the centres that its average holds.
        sweep: the iterations that it takes to probe as many directions as variables.
        has_metric: without one, the variables are too many for ranks to pay.
    """

    age: Array
    planned: Array
    mass: Array
    is_noisy: Array
    is_gaining: Array
    sweep: float = static()
    has_metric: bool = static()

    @property
    def maturity(self) -> Array:
        """Rises from 0 to 1 while a noisy search goes by ranks."""
        youth = jnp.minimum(
            tuning.RANKED_SHARE * self.planned, tuning.RANKED_SWEEPS * self.sweep
        )
        return jnp.minimum(self.age / youth, 1)

    @property
    def is_ranked(self) -> Array:
        """Ranks are robust, but only values lead to the minimiser of a noisy mean."""
        return (~self.is_noisy | (self.maturity < 1)) & self.has_metric

    @property
    def is_averaging(self) -> Array:
        """Whether it goes by noisy values, which need long memories."""
        return self.is_noisy & ~self.is_ranked

    @property
    def horizon(self) -> Array:
        """The iterations that the path of steps remembers."""
        least = tuning.MEMORY * min(self.sweep, tuning.LONGEST_SWEEP)
        noisy = least + tuning.PATH_AGEING * self.age + tuning.PATH_SETTLING * self.mass
        return self.by_noise(tuning.QUIET_MEMORY * self.sweep + 1, noisy)

    @property
    def inertia(self) -> Array:
        """The iterations that the velocity remembers, for momentum."""
        memory = min(max(tuning.MOMENTUM_SWEEPS * self.sweep, 1), tuning.MOMENTUM)
        return jnp.where(self.is_averaging, memory, 1).astype(self.age.dtype)

    @property
    def weight(self) -> Array:
        """The weight of this iteration in a running mean."""
        memory = tuning.MEMORY + jnp.where(
            self.is_averaging, tuning.AGEING * self.age, 0
        )
        return 1 / jnp.minimum(self.age, memory)

    @property
    def annealing(self) -> Array:
        """Under noise, steps are held and then lowered linearly to zero."""
        left = (1 - (self.age - 1) / self.planned) / (1 - tuning.HOLD)
        return jnp.where(self.is_noisy, jnp.minimum(left, 1), 1)

    def by_noise(self, quiet: Numeric, noisy: Numeric) -> Array:
        return jnp.where(self.is_noisy, noisy, quiet).astype(self.age.dtype)

    def by_maturity(self, young: float, mature: float) -> Array:
        return young + (mature - young) * self.maturity
