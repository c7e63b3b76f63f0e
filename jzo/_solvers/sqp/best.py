"""The best point evaluated so far, which is the answer if F has no noise."""

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jzo._core.linalg import norm, ratio
from jzo._core.pytree import Node
from jzo._solvers.sqp import tuning
from jzo._solvers.sqp.domain import Domain
from jzo._solvers.sqp.stencil import Reading
from jzo._solvers.sqp.subproblem import output_units


class Best(Node):
    """Points are ranked by `excess`, and then by `score`.

    Attributes:
        row: F there.
        tolerance: by how much each output may miss its limit there.
        excess: by how much they miss it beyond that, in units of the first slopes.
        score: the value, plus an exact penalty for a miss within the tolerance.
        units: those of `excess`, or 0 for an output that has shown no slope.
        span: the most that the probes of an iteration have changed each output.
    """

    point: Array
    row: Array
    tolerance: Array
    excess: Array
    score: Array
    units: Array
    span: Array

    def including(self, domain: Domain, reading: Reading, sizes: Array) -> "Best":
        rows, effects = reading.rows, reading.surface.slope * sizes[None]
        outputs = rows[:, 1:]
        change = jnp.nan_to_num(jnp.nanmax(outputs, 0) - jnp.nanmin(outputs, 0))
        span = jnp.maximum(self.span, change)
        units = jnp.where(self.units > 0, self.units, change)
        # Across a jump, close probes show any slope at all.
        real = jnp.where(domain.is_whole[None], 0, effects[1:])
        scales = jnp.minimum(norm(real), span / tuning.PROBE_SHARES[0])
        tolerance = tuning.TOLERANCE * scales[None] + 8 * domain.eps * abs(outputs)

        metric = output_units(jnp.nan_to_num(outputs[0]), units[:, None])
        gaps = abs(jax.vmap(domain.limits.gaps, (0, None))(outputs, metric))
        excess = (jnp.maximum(gaps - tolerance, 0) / metric[None]).sum(1)
        price = tuning.LARGEST_MULTIPLIER * ratio(abs(effects[0]).max(), scales)
        score = rows[:, 0] + (price[None] * jnp.minimum(gaps, tolerance)).sum(1)
        excess = jnp.where(jnp.isfinite(score + excess), excess, jnp.inf)
        at = jnp.argmin(jnp.where(excess <= excess.min(), score, jnp.inf))
        new = Best(
            reading.points[at],
            rows[at],
            tolerance[at],
            excess[at],
            score[at],
            units,
            span,
        )
        is_better = (new.excess < self.excess) | (
            (new.excess == self.excess) & (new.score < self.score)
        )
        return optax.tree.where(is_better, new, self.replace(units=units, span=span))


def first_best(x: Array, outputs: int) -> Best:
    zeros, worst = jnp.zeros(outputs, float), jnp.full((), jnp.inf, float)
    return Best(x, jnp.append(worst, zeros), zeros, worst, worst, zeros, zeros)
