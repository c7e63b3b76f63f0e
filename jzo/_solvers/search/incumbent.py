"""The best point so far, which gives way only to one that is clearly better."""

import jax.numpy as jnp
import optax
from jax import Array

from jzo._core.linalg import faded_rms
from jzo._core.pytree import Node
from jzo._solvers.search import tuning


class Incumbent(Node):
    """A point, and the record of a challenger against it under shared samples.

    Attributes:
        point, value: the point, and F there when it was last finite.
        count: the comparisons since it took its place.
        lead, spread: the running mean and deviation of F(challenger) − F(point).
        streak: the comparisons in a row that the challenger has lost.
        credit: what it and its forerunners have gained on the start, by their duels.
        is_ancestor: the challenger descends from it, and so has the benefit of doubt.
    """

    point: Array
    value: Array
    count: Array
    lead: Array
    spread: Array
    streak: Array
    credit: Array
    is_ancestor: Array

    def compared(
        self, challenger: Array, theirs: Array, ours: Array
    ) -> tuple["Incumbent", Array]:
        """One paired comparison, and whether the challenger is the better answer."""
        dtype = self.lead.dtype
        is_known = jnp.isfinite(ours)
        # A challenger that fails where the incumbent does not has lost that round.
        loss = abs(self.lead) + self.spread
        difference = jnp.where(
            jnp.isfinite(theirs), (theirs - ours).astype(dtype), loss
        )
        count = self.count + 1
        weight = tuning.DUEL_FADING / (count + tuning.DUEL_FADING - 1)
        surprise = difference - self.lead
        lead = self.lead + weight * surprise
        spread = faded_rms(self.spread, surprise * jnp.sqrt(1 - weight), weight)
        new = self.replace(value=ours, count=count, lead=lead, spread=spread)
        new = optax.tree.where(is_known & jnp.isfinite(lead + spread), new, self)
        new = new.replace(streak=jnp.where(theirs > ours, self.streak + 1, 0))
        doubt = tuning.EARLY_DOUBT / jnp.maximum(new.count - 1, 1) ** 2
        quantile = tuning.CONFIDENCE + doubt
        margin = jnp.where(
            new.count > 1, quantile * new.spread * jnp.sqrt(weight), jnp.inf
        )
        wins = jnp.isfinite(theirs) & ((new.lead < -margin) | jnp.isinf(new.value))
        # The benefit of the doubt must not stake more than has been gained.
        allowed = jnp.minimum(margin, new.credit - tuning.CAUTION * margin)
        leads = jnp.isfinite(theirs) & new.is_ancestor & (new.lead <= allowed)
        winner = new.afresh().replace(point=challenger, value=theirs)
        winner = winner.replace(credit=new.credit - jnp.minimum(new.lead, 0))
        return optax.tree.where(wins, winner, new), wins | leads

    def afresh(self) -> "Incumbent":
        """With no record, for a challenger that starts from it."""
        return first_incumbent(self.point, self.value).replace(credit=self.credit)

    def improved(self, candidate: Array, theirs: Array, ours: Array) -> "Incumbent":
        """Without noise, one value decides."""
        value = jnp.where(jnp.isfinite(ours), ours, self.value)
        kept = self.replace(value=value)
        return optax.tree.where(
            theirs < value, first_incumbent(candidate, theirs), kept
        )


def first_incumbent(point: Array, value: Array) -> Incumbent:
    zero = jnp.zeros((), point.dtype)
    return Incumbent(point, value, zero, zero, zero, zero, zero, jnp.array(True))
