"""Under noise a model can be wrong for long, so its answer is checked by duels."""

import jax.numpy as jnp
import optax
from jax import Array

from jzo._core.pytree import Node
from jzo._solvers.search.incumbent import Incumbent, first_incumbent
from jzo._solvers.surrogate import tuning


class Duels(Node):
    """Now and then the first pair is the model's answer and `champion`, under one ξ.

    The champion is the start, until an answer has clearly beaten it.
    """

    champion: Incumbent
    is_on: Array
    leads: Array  # whether the answers are well ahead of it

    def including(self, challenger: Array, values: Array) -> "Duels":
        """`values` are those of the first pair."""
        new = self.champion.compared(challenger, values[0], values[1])
        champion, leads = optax.tree.where(self.is_on, new, (self.champion, self.leads))
        return Duels(champion, jnp.array(False), leads)

    @property
    def has_gained(self) -> Array:
        return self.champion.credit > 0

    @property
    def is_slipping(self) -> Array:
        """Whether the answers have given back a fair part of what had been gained."""
        record = self.champion
        is_behind = record.lead * jnp.sqrt(record.count) > tuning.SLIP * record.spread
        is_behind &= record.lead > tuning.STAKE * record.credit
        return self.has_gained & (record.count >= 2) & is_behind

    @property
    def is_lost(self) -> Array:
        """The start has the benefit of the doubt, and a later champion has not.

        Under skewed noise, a point near the median wins most duels with a better one.
        """
        record = self.champion
        doubt = tuning.CLEAR_LOSS * record.spread
        is_behind = record.lead * jnp.sqrt(record.count) > doubt
        is_lost = jnp.where(self.has_gained, is_behind, ~self.leads)
        return ((record.count >= tuning.FEWEST_DUELS) & is_lost) | self.is_slipping


def first_duels(start: Array) -> Duels:
    unknown, no = jnp.full((), jnp.inf, float), jnp.array(False)
    return Duels(first_incumbent(start, unknown), no, no)
