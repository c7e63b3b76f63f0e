"""The start of a descent, and one iteration of it in any phase."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jzo._core.linalg import ratio, safe_norm
from jzo._estimator.oracle import Oracle
from jzo._sampling.low_rank import Factors
from jzo._sets.scaled_space import ScaledSpace
from jzo._solvers.auto import answer, generation, phases
from jzo._solvers.auto.bfgs import first_bfgs
from jzo._solvers.auto.evolution import first_evolution
from jzo._solvers.auto.metric import identity_metric
from jzo._solvers.auto.noise import no_noise
from jzo._solvers.auto.placing import factored, tabled, widened
from jzo._solvers.auto.probes import Iteration, Probes, Reading, read
from jzo._solvers.auto.residual import no_residual
from jzo._solvers.auto.state import CALIBRATE, AutoState, iterations_left
from jzo._solvers.search import tuning as shared
from jzo._solvers.search.calibration import first_calibration
from jzo._solvers.search.coordinates import Coordinates, coordinates_of
from jzo._solvers.search.incumbent import first_incumbent
from jzo._solvers.search.sweep import Sweep
from jzo._solvers.state import Info, State, common_fields


def first_descent(space: ScaledSpace, state: State) -> AutoState:
    x, batch = state.point, state.sampler.batch
    n, unknown = len(x), jnp.full((), jnp.inf, float)
    coordinates, left = coordinates_of(space, x), iterations_left(state)
    size = min(batch, state.sampler.frame(n))
    calibration = first_calibration(state.layout, x, coordinates, left, size)
    centre, unswept = coordinates.encode(x), 0 * calibration.groups.sizes
    is_dense = n <= shared.LARGEST_DENSE
    return AutoState(
        **common_fields(state) | {"batch_size": jnp.int32(batch)},
        scale=calibration.guess * coordinates.derivative(x),
        value=unknown,
        centre=centre,
        width=calibration.guess,
        phase=jnp.int32(CALIBRATE),
        restarts=jnp.int32(0),
        is_gaining=jnp.array(False),
        incumbent=first_incumbent(x, unknown),
        noise=no_noise(x, unknown),
        residual=no_residual(x),
        sweep=Sweep(unswept, unswept, jnp.int32(0)),
        calibration=calibration,
        metric=identity_metric(n, x.dtype) if is_dense else None,
        bfgs=first_bfgs(centre, unknown) if is_dense else None,
        evolution=first_evolution(centre),
    )


def probed(
    oracle: Oracle, space: ScaledSpace, state: AutoState, is_wanted: Array | None
) -> Callable[[], tuple[AutoState, Info]]:
    """Evaluates the probes, and returns the rest of the iteration."""
    plain = coordinates_of(space, state.point)
    sigma = jnp.where(state.phase == CALIBRATE, 0, state.evolution.size.probe)
    coordinates = plain.for_probes(state.width, sigma)
    old, drawn = answer.following(state, coordinates), oracle.directions()
    if space.is_whole is not None:
        old = old.replace(width=widened(old, plain))
    if isinstance(drawn, Factors):
        probes, draw = factored(old, drawn)
    else:
        probes, draw = tabled(space.replace(scale=old.scale), coordinates, old, drawn)
    reading = read(oracle, probes, old.frame_size, is_wanted)
    now = Iteration(coordinates, probes, reading, draw)
    return partial(_descended, old, state.width, plain, now)


def _descended(
    old: AutoState, width: Array, plain: Coordinates, now: Iteration
) -> tuple[AutoState, Info]:
    """`width` is that of `old` before it was `widened`."""
    # JAX would keep the traces of a module's own functions for good.
    rules = [*map(partial, (phases.calibrate, phases.descend, generation.evolve))]
    new = answer.compared(old.replace(search=None), now.probes, now.reading)
    new, is_over = lax.switch(old.phase, rules, new, now)
    if plain.spacing is not None:
        new = new.replace(width=jnp.where(old.phase == CALIBRATE, new.width, width))
    # What a descent made of noise before it was seen is not to be trusted.
    is_misled = new.noise.is_seen & ~old.noise.is_seen & (old.phase != CALIBRATE)
    new = lax.cond(
        is_over | is_misled, lambda: phases.restart(new, plain, is_misled), lambda: new
    )
    return new.replace(search=old.search), _info(old, new, now.probes, now.reading)


def _info(old: AutoState, new: AutoState, probes: Probes, reading: Reading) -> Info:
    is_blind = jnp.isinf(reading.lowest)
    value = jnp.where(jnp.isfinite(new.value), new.value, reading.lowest)
    moved = safe_norm((new.centre - old.centre) / new.width)
    rate = ratio(moved, safe_norm(new.residual.gradient * new.scale))
    return Info(
        value=jnp.where(is_blind, jnp.nan, value).astype(moved.dtype),
        residual=safe_norm(new.residual.gradient),
        error=new.residual.error,
        learning_rate=jnp.where(jnp.isfinite(rate), rate, 0),
        smoothing=jnp.maximum(probes.radius, jnp.finfo(moved.dtype).tiny),
        batch_size=new.batch_size,
        is_flat=reading.range == 0,
    )
