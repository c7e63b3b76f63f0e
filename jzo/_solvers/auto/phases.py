"""How a search begins: calibration, BFGS, and a restart when it is over.

Like `generation.evolve`, a phase gives the new state and whether the search is over.
"""

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jzo._core.linalg import dot
from jzo._core.pytree import Numeric
from jzo._solvers.auto import tuning
from jzo._solvers.auto.bfgs import Trial, bfgs_step, first_bfgs
from jzo._solvers.auto.evolution import first_evolution
from jzo._solvers.auto.metric import identity_metric
from jzo._solvers.auto.probes import Iteration
from jzo._solvers.auto.state import BFGS, CALIBRATE, EVOLVE, AutoState, iterations_left
from jzo._solvers.search import tuning as shared
from jzo._solvers.search.calibration import odd_and_even
from jzo._solvers.search.coordinates import Coordinates
from jzo._solvers.search.incumbent import first_incumbent


def calibrate(state: AutoState, now: Iteration) -> tuple[AutoState, Array]:
    """Corrects the widths after each sweep, and begins a descent after the last."""
    old, noise, rises = state.calibration, state.noise, now.reading.rises
    plus, minus = rises[:, 1 : state.frame_size + 1] - rises[1, 0]
    doubt = noise.unshared + now.reading.rounding
    odd, even = odd_and_even(plus, minus, doubt)
    sweep, is_complete = state.sweep.including(
        odd, even, old.groups.swept(state.frame_size)
    )
    new = old.corrected(state.width, sweep, doubt, noise.is_seen)
    calibration, width = optax.tree.where(is_complete, new, (old, state.width))
    state = state.replace(sweep=sweep, calibration=calibration, width=width)
    is_done = is_complete & calibration.is_done
    state = lax.cond(is_done, lambda: _begun(state, now), lambda: state)
    return state, jnp.array(False)


def _begun(state: AutoState, now: Iteration) -> AutoState:
    n, factors = (
        len(state.centre),
        jnp.asarray(tuning.RESTART_WIDTHS, state.width.dtype),
    )
    widest = jnp.maximum(shared.RANGE_SHARE * now.coordinates.ranges, state.width)
    width = jnp.minimum(state.width * factors[state.restarts % len(factors)], widest)
    coordinates = now.coordinates.for_probes(width, 1)
    centre = coordinates.encode(now.coordinates.decode(state.centre))
    # Mirrored probes cancel on a maximum or a saddle, so the descent begins beside it.
    jitter = tuning.JITTER * width * now.draw * n**0.5
    centre = coordinates.off_the_bounds(centre) + jitter
    is_newton = ~state.noise.is_seen & (state.restarts == 0) & (state.bfgs is not None)
    is_newton &= coordinates.spacing is None
    is_newton &= iterations_left(state) >= tuning.BFGS_SWEEPS * n / state.frame_size
    return state.replace(
        centre=centre,
        width=width,
        scale=width * coordinates.derivative(state.point),
        phase=jnp.where(is_newton, np.int32(BFGS), np.int32(EVOLVE)),
        evolution=first_evolution(centre, _first_sigma(state)),
        bfgs=state.bfgs and first_bfgs(centre, state.value),
    )


def _first_sigma(state: AutoState) -> Numeric:
    """A short run has no time to shrink σ, so it takes small steps, as SPSA does."""
    n = len(state.centre)
    if state.metric is None:
        return 1
    sweeps = iterations_left(state) * state.sampler.batch / n
    return jnp.clip((sweeps / tuning.FEW_SWEEPS) ** 2, tuning.SHORT_SIGMA / n**0.5, 1)


def descend(state: AutoState, now: Iteration) -> tuple[AutoState, Array]:
    """Measures a gradient along the rows of the metric, and takes a step of BFGS."""
    old, metric, rises = state.bfgs, state.metric, now.reading.rises
    if old is None or metric is None:
        return state, jnp.array(True)
    plus, minus = rises[:, 1 : state.frame_size + 1] / 2
    odd, even = plus - minus, plus + minus - rises[0, 0]
    sweep, is_complete = state.sweep.including(odd, even, len(state.centre))
    state = state.replace(sweep=sweep)
    trial = Trial(state.centre, now.reading.values[0, 0], now.reading.rounding, sweep)

    def stepped() -> tuple[AutoState, Array]:
        new, learnt, centre = bfgs_step(old, metric, state.width, trial)
        gradient = now.per_unit(dot(new.slopes, learnt.dual), state)
        residual = state.residual.exactly(gradient)
        moved = state.replace(bfgs=new, metric=learnt, centre=centre, residual=residual)
        return moved, new.has_stalled

    return lax.cond(is_complete, stepped, lambda: (state, jnp.array(False)))


def restart(state: AutoState, coordinates: Coordinates, is_first: Array) -> AutoState:
    """A new search from the answer. `is_first` if the earlier ones do not count."""
    x = state.point
    calibration = state.calibration.again(x, coordinates)
    return state.replace(
        phase=jnp.int32(CALIBRATE),
        restarts=jnp.where(is_first, 0, state.restarts + 1),
        centre=coordinates.encode(x),
        width=calibration.guess,
        calibration=calibration,
        sweep=state.sweep.replace(cursor=jnp.int32(0)),
        metric=state.metric and identity_metric(len(x), x.dtype),
        incumbent=first_incumbent(x, state.value).replace(is_ancestor=is_first),
    )
