"""One generation of the evolution strategy, and when it gives up."""

import jax.numpy as jnp
import optax
from jax import Array

from jzo._solvers.auto import shaping, tuning
from jzo._solvers.auto.differences import Differences
from jzo._solvers.auto.probes import Iteration, Reading, penalised
from jzo._solvers.auto.schedule import Schedule
from jzo._solvers.auto.state import AutoState, iterations_left


def evolve(state: AutoState, now: Iteration) -> tuple[AutoState, Array]:
    """The next centre, σ and metric, and whether the search is over."""
    old, frame, metric = state.evolution, now.probes.frame, state.metric
    seen, schedule = _differences(state, now), _schedule(state)
    new = old.after(frame, seen, schedule)
    if metric is not None and frame.rows is not None:
        rows = shaping.stretched_rows(frame.rows, seen, new.size, schedule)
        metric = metric.with_rows(frame.index, rows)
        metric = shaping.along_path(metric, new.size, schedule)
    centre = state.centre + new.velocity * state.width
    idle = jnp.where(_is_idle(state, now), old.idle + 1, 0)
    new = new.averaging(centre, old.size.sigma).replace(idle=idle)

    gradient = now.per_unit(frame.gradient(seen.odd / now.probes.radius), state)
    is_near_answer = _handicap(state, now.reading) <= now.reading.spread
    residual = state.residual.including(gradient, new.mass)
    residual = optax.tree.where(is_near_answer, residual, state.residual)

    patience = schedule.by_noise(1, tuning.MEMORY) * schedule.horizon
    is_over = (idle > patience) | ~jnp.isfinite(
        centre + new.size.probe + new.descent.level
    ).all()
    state = state.replace(
        centre=centre, evolution=new, metric=metric, residual=residual
    )
    return _retreating(state, now, schedule), is_over


def _differences(state: AutoState, now: Iteration) -> Differences:
    rises = penalised(now.probes, now.reading)
    has_middle = ~now.probes.is_duel & jnp.isfinite(now.reading.rises[0, 0])
    noise, size = state.noise.unshared, state.frame_size
    return Differences(rises[0, 1:], rises[1, 1:], rises[0, 0], has_middle, noise, size)


def _schedule(state: AutoState) -> Schedule:
    search = state.evolution
    return Schedule(
        age=search.age + 1,
        planned=search.age + iterations_left(state),
        mass=search.mass,
        is_noisy=state.noise.is_seen,
        is_gaining=state.is_gaining,
        sweep=len(state.centre) / state.frame_size,
        has_metric=state.metric is not None,
    )


def _retreating(state: AutoState, now: Iteration, schedule: Schedule) -> AutoState:
    """Goes back to the incumbent if F fails at all probes, or the duels are lost."""
    incumbent, reading = state.incumbent, now.reading
    is_lost = (reading.range < 0) & jnp.isfinite(reading.lowest)
    # A streak speaks of the median and not the mean, so a mature search ignores it.
    is_beaten = incumbent.is_ancestor & (incumbent.streak >= tuning.LOSING_STREAK)
    is_beaten &= schedule.maturity < 1
    back = now.coordinates.encode(incumbent.point)
    centre, evolution, incumbent = optax.tree.where(
        is_lost | is_beaten,
        (back, state.evolution.retreated(back), incumbent.afresh()),
        (state.centre, state.evolution, incumbent),
    )
    return state.replace(centre=centre, evolution=evolution, incumbent=incumbent)


def _handicap(state: AutoState, reading: Reading) -> Array:
    """How far the best probe is above the incumbent, if F has no noise."""
    gap = reading.values[:, 1:].min() - state.incumbent.value
    return jnp.where(state.noise.is_seen, 0, gap).astype(reading.spread.dtype)


def _is_idle(state: AutoState, now: Iteration) -> Array:
    """The probes differ only by rounding, or by too little to catch the incumbent."""
    reading, eps = now.reading, jnp.finfo(state.centre.dtype).eps
    rounding = tuning.ROUNDING * reading.rounding
    hopeless = tuning.ABANDON * _handicap(state, reading)
    is_flat = (reading.range >= 0) & (reading.range <= jnp.maximum(rounding, hopeless))
    spacing = eps * (abs(state.centre) + eps * state.width)
    return is_flat | (now.probes.extent <= spacing).all()
