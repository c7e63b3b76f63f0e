"""What a search does when it has converged, or cannot see the way to the limits."""

import jax.numpy as jnp
from jax import Array

from jzo._core.linalg import norm
from jzo._sampling import counter
from jzo._solvers.sqp import tuning
from jzo._solvers.sqp.domain import Domain
from jzo._solvers.sqp.state import SqpState
from jzo._solvers.sqp.subproblem import output_units
from jzo._solvers.sqp.surface import Surface
from jzo._solvers.sqp.tracking import first_tracker
from jzo._solvers.sqp.trust_region import first_trust_region


def cycled(choices: tuple[float, ...], searches: Array) -> Array:
    return jnp.array(choices, float)[searches % len(choices)]


def _misses(domain: Domain, surface: Surface, width: Array) -> Array:
    outputs = surface.level[1:]
    units = output_units(outputs, surface.slope[1:] * width[None])
    gaps = abs(domain.limits.gaps(outputs, units))
    return jnp.where(gaps > 8 * domain.eps * abs(outputs), gaps, 0)


def is_flat_and_broken(domain: Domain, fresh: Surface, width: Array) -> Array:
    return ((_misses(domain, fresh, width) > 0) & ~fresh.slope[1:].any(1)).any()


def is_blind(
    domain: Domain, known: Surface, fresh: Surface, width: Array, deviation: Array
) -> Array:
    """Whether an output has saturated beyond its limit, as a chance of 0 or 1 does."""
    misses, effects = _misses(domain, known, width), known.slope[1:] * width[None]
    is_flat = ~fresh.slope[1:].any(1) & (norm(effects) < tuning.FAINT_SLOPE * misses)
    return (is_flat & (deviation[1:] < misses)).any()


def restarted(domain: Domain, state: SqpState, uphill: Array | int = 0) -> SqpState:
    """A new search near the best point, or further and further off if there is none."""
    n, outputs, searches = len(state.point), domain.limits.size, state.searches + 1
    is_lost = jnp.isinf(state.best.excess) | jnp.any(uphill != 0)
    roaming = 1.5 ** jnp.minimum(searches, 20).astype(float)
    factor = jnp.where(is_lost, roaming, cycled(tuning.RESTART_WIDTHS, searches))
    best = domain.encode(state.best.point)
    width = domain.capped(factor * state.guess)
    width = jnp.where(domain.is_whole, jnp.maximum(width, 1), width)
    draw = counter.normals(state.key, state.num_iters, 0, 1, n).astype(float).ravel()
    # Limits are usually what keeps the value from falling, so uphill gets most tries.
    way = cycled(tuning.BLIND_WAYS, searches - 1) * uphill
    draw = jnp.where(way != 0, way, draw)
    # A probe may have found the first value, and then that is the place to begin.
    has_begun = (state.tracker.age > 0) | (
        state.trust_region is not None and state.trust_region.age > 0
    )
    centre = domain.point(best + jnp.where(has_begun | is_lost, width * draw, 0))
    u = domain.encode(centre)
    return state.replace(
        centre=centre,
        width=width,
        searches=searches,
        tracker=first_tracker(u, outputs),
        trust_region=state.trust_region and first_trust_region(u, outputs),
    )
