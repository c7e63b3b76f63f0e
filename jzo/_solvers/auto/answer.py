"""Chooses the answer after each iteration, from the incumbent and its challengers."""

import jax.numpy as jnp
import optax
from jax import Array, lax

from jzo._solvers.auto.probes import Probes, Reading
from jzo._solvers.auto.state import CALIBRATE, AutoState
from jzo._solvers.search.coordinates import Coordinates
from jzo._solvers.search.incumbent import Incumbent, first_incumbent

Choice = tuple[Incumbent, Array, Array]  # with the answer, and F there


def compared(state: AutoState, probes: Probes, reading: Reading) -> AutoState:
    """Takes in the check pair, and chooses the answer."""
    holder, (theirs, ours) = probes.check[1], reading.values[:, 0]
    gap = jnp.where(probes.is_twins, abs(theirs - ours), jnp.inf).astype(holder.dtype)
    noise = state.noise.checked(holder, ours, reading.spread)
    noise = noise.with_twins(gap, state.evolution.age)

    choice = optax.tree.where(
        noise.is_seen,
        _by_duel(state, probes, reading),
        _by_value(state, probes, reading),
    )
    steady = noise.steady, noise.steady_value
    incumbent, point, value = optax.tree.where(
        noise.discredits(state.noise), (first_incumbent(*steady), *steady), choice
    )
    # A point that single values chose has no claim against a search that knows noise.
    is_news = noise.is_seen & ~state.noise.is_seen
    incumbent = incumbent.replace(is_ancestor=incumbent.is_ancestor | is_news)

    gain = (state.value - value).astype(point.dtype)
    has_jumped = (state.phase == CALIBRATE) & (gain > reading.spread / 2)
    return state.replace(
        point=point,
        value=value,
        incumbent=incumbent,
        noise=noise,
        residual=optax.tree.where(
            has_jumped, state.residual.outdated(), state.residual
        ),
        is_gaining=jnp.where(noise.is_seen, incumbent.lead <= 0, gain > 0),
    )


def _by_value(state: AutoState, probes: Probes, reading: Reading) -> Choice:
    values = jnp.where(probes.is_inside, reading.values, jnp.inf)
    best = probes.point(*jnp.divmod(jnp.argmin(values), values.shape[1]))
    own = jnp.where(probes.is_twins, jnp.inf, reading.values[1, 0])
    incumbent = state.incumbent.improved(best, values.min(), own)
    return incumbent, incumbent.point, incumbent.value


def _by_duel(state: AutoState, probes: Probes, reading: Reading) -> Choice:
    challenger, (theirs, ours) = probes.check[0], reading.values[:, 0]
    incumbent, leads = state.incumbent.compared(challenger, theirs, ours)
    winner = optax.tree.where(
        leads, (challenger, theirs), (incumbent.point, incumbent.value)
    )
    unchanged = state.incumbent, state.point, state.value
    return optax.tree.where(probes.is_duel, (incumbent, *winner), unchanged)


def following(state: AutoState, coordinates: Coordinates) -> AutoState:
    """Moves the search along if the caller has changed x, as an optax chain may."""
    shift = state.point - state.last_good
    rounding = jnp.finfo(shift.dtype).eps ** 0.5 * (abs(state.point) + state.scale)
    # Two iterations at one centre are needed to see whether F is noisy.
    has_moved = (abs(shift) > rounding).any() & (state.num_iters >= 2)

    def moved(u: Array) -> Array:
        return coordinates.encode(coordinates.decode(u) + shift)

    unknown = first_incumbent(state.point, jnp.full_like(state.value, jnp.inf))
    old = state.centre, state.evolution.average, state.incumbent
    centre, average, incumbent = lax.cond(
        has_moved, lambda: (moved(old[0]), moved(old[1]), unknown), lambda: old
    )
    bfgs = state.bfgs
    return state.replace(
        centre=centre,
        evolution=state.evolution.replace(average=average),
        bfgs=bfgs and bfgs.replace(base=bfgs.base + (centre - state.centre)),
        incumbent=incumbent,
    )
