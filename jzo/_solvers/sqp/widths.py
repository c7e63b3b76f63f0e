"""How far steps and probes go under noise."""

import jax.numpy as jnp
from jax import Array

from jzo._core.linalg import ratio
from jzo._solvers.sqp import tuning
from jzo._solvers.sqp.domain import Domain
from jzo._solvers.sqp.tracking import Pace, Tracker


def resized(
    tracker: Tracker, domain: Domain, width: Array, widest: Array, pace: Pace
) -> tuple[Tracker, Array]:
    """Towards the widths at which F is still about linear beside its noise."""
    y, mass = tracker.multipliers, tracker.memory
    allowed = tuning.NONLINEARITY * mass ** (-1 / 6) * tracker.typical_slope(y)
    room = ratio(allowed, tracker.clear_bend(y, pace) * width, jnp.inf)
    is_travelling = tracker.drift**2 > tuning.AGREEMENT[0] * tracker.drift_square
    is_outward = is_travelling & (tracker.drift * tracker.position > 0)
    widest = jnp.where(is_outward, domain.capped(tuning.TRAVEL * widest), widest)
    fastest = jnp.where(is_travelling, 1.0, 0.2 / jnp.sqrt(mass))
    logs = jnp.minimum(jnp.maximum(jnp.log(room), -1.5) / mass, fastest)
    new = jnp.minimum(width * jnp.exp(logs), widest)
    new = jnp.where(domain.is_whole, jnp.maximum(new, 1), new)
    kept = jnp.exp(-4 * (jnp.log(new / width) ** 2).mean())
    return tracker.replace(
        mass=tracker.mass * kept, probe=_closer(tracker, domain, width)
    ), new


def _closer(tracker: Tracker, domain: Domain, width: Array) -> Array:
    """Where a shared ξ leaves F smooth, closer probes lose bias and gain no noise.

    They stop where the bend of any rough output, such as a count, sinks in noise.
    """
    surface, scatter = tracker.surface, tracker.bend_spread
    odd = abs(surface.slope) + tracker.slope_spread
    is_rough = scatter * (width * tracker.probe)[None] > tuning.ROUGH * odd
    # A count that has not changed yet may be rough too.
    is_unseen = jnp.append(False, domain.limits.is_limited) & ~odd.any(1)
    is_rough |= (odd == 0) & (is_unseen | (tracker.deviation > 0))[:, None]
    clear = abs(surface.bend) - scatter / jnp.sqrt(tracker.memory)
    room = jnp.where(is_rough, ratio(tuning.CLEAR_BEND * scatter, clear, jnp.inf), 0)
    probe = tracker.probe * jnp.exp(
        jnp.clip(jnp.log(room.max(0)), -1, 1) / tracker.memory
    )
    return jnp.clip(probe, tuning.CLOSEST_PROBE, 1)
