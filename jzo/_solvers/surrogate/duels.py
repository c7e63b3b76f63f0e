"""Under noise a model can be wrong for long, so its answer is checked by duels."""

import jax.numpy as jnp
import optax
from jax import Array

from jzo._core.pytree import Node
from jzo._solvers.search.incumbent import Incumbent
from jzo._solvers.surrogate import tuning


class Duels(Node):
    """Now and then the first pair is the model's answer and `champion`, under one ξ.

    The champion is the start, until an answer has clearly beaten it.
    """

    champion: Incumbent
    is_on: Array

    def including(self, challenger: Array, values: Array) -> "Duels":
        """`values` are those of the first pair."""
        new = self.champion.compared(challenger, values[0], values[1])[0]
        champion = optax.tree.where(self.is_on, new, self.champion)
        return Duels(champion, jnp.array(False))

    @property
    def is_lost(self) -> Array:
        """Whether the answers have been behind by more than a standard error."""
        record = self.champion
        is_behind = record.lead * jnp.sqrt(record.count) > record.spread
        return (record.count >= tuning.FEWEST_DUELS) & is_behind
