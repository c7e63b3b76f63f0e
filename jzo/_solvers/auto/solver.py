"""The default solver: calibrate, descend, compare and restart."""

from jzo._solvers.search import tuning as shared
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jzo._core import checks
from jzo._core.layout import Layout
from jzo._core.linalg import ratio, safe_norm
from jzo._core.pytree import static
from jzo._estimator.oracle import Oracle
from jzo._sampling.low_rank import Factors, numbers_drawn
from jzo._sampling.sampler import Sampler, checked_sampler
from jzo._sets.scaled_space import ScaledSpace
from jzo._solvers.auto import answer, generation, phases, tuning
from jzo._solvers.auto.bfgs import first_bfgs
from jzo._solvers.search.calibration import first_calibration
from jzo._solvers.search.coordinates import coordinates_of
from jzo._solvers.auto.evolution import first_evolution
from jzo._solvers.search.incumbent import first_incumbent
from jzo._solvers.auto.metric import identity_metric
from jzo._solvers.auto.noise import no_noise
from jzo._solvers.auto.placing import factored, tabled
from jzo._solvers.auto.probes import Iteration, Probes, Reading, read
from jzo._solvers.auto.residual import no_residual
from jzo._solvers.auto.state import CALIBRATE, AutoState, iterations_left
from jzo._solvers.search.sweep import Sweep
from jzo._solvers.interface import Solver, check_solver
from jzo._solvers.state import Info, State


class Auto(Solver):
    name = "auto"
    keeps_feasible = keeps_start = values_new_point = True
    sampler: Sampler = static()
    batch_size: int | None = static(default=None)

    def plan(
        self, space: ScaledSpace, layout: Layout, evals: float, iters: float
    ) -> tuple[Sampler, float]:
        wanted = max(
            evals / (2 * tuning.WANTED_ITERS),
            min(tuning.FEWEST_PAIRS, evals / (2 * tuning.FEWEST_ITERS)),
            evals / (2 * max(iters, 1)) - 1,
            1,
        )
        sampler = self.sampler
        if _suits_low_rank(space, layout):
            sampler = sampler.replace(kind="low_rank")
        most = min(tuning.MOST_PAIRS, sampler.frame(layout.size))
        batch = self.batch_size or int(min(wanted, most))
        return sampler.replace(batch=batch), min(evals, 2 * (batch + 1) * iters)

    def cost(self, state: State) -> Array:
        return jnp.int32(2 * (state.sampler.batch + 1))

    def start(self, space: ScaledSpace, state: State) -> AutoState:
        x, batch = state.point, state.sampler.batch
        n, unknown = len(x), jnp.full((), jnp.inf, float)
        coordinates, left = coordinates_of(space, x), iterations_left(state)
        size = min(batch, state.sampler.frame(n))
        calibration = first_calibration(state.layout, x, coordinates, left, size)
        centre, unswept = coordinates.encode(x), 0 * calibration.groups.sizes
        is_dense = n <= shared.LARGEST_DENSE
        return AutoState(
            **vars(state) | {"batch_size": jnp.int32(batch)},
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

    def geometry(self, space: ScaledSpace, state: AutoState) -> ScaledSpace:
        return space.replace(scale=state.scale)

    def has_seen_noise(self, state: AutoState) -> Array:
        return state.noise.is_seen

    def step(
        self, oracle: Oracle, space: ScaledSpace, state: AutoState
    ) -> tuple[State, Info]:
        plain = coordinates_of(space, state.point)
        sigma = jnp.where(state.phase == CALIBRATE, 0, state.evolution.size.probe)
        coordinates = plain.for_probes(state.width, sigma)
        old = answer.following(state, coordinates)
        drawn = oracle.directions()
        if isinstance(drawn, Factors):
            probes, draw = factored(old, drawn)
        else:
            probes, draw = tabled(self.geometry(space, old), coordinates, old, drawn)
        reading = read(oracle, probes, old.frame_size)

        now = Iteration(coordinates, probes, reading, draw)
        # JAX would keep the traces of a module's own functions for good.
        rules = [*map(partial, (phases.calibrate, phases.descend, generation.evolve))]
        new = answer.compared(old, probes, reading)
        new, is_over = lax.switch(old.phase, rules, new, now)
        # What a descent made of noise before it was seen is not to be trusted.
        is_misled = new.noise.is_seen & ~old.noise.is_seen & (old.phase != CALIBRATE)
        new = lax.cond(
            is_over | is_misled,
            lambda: phases.restart(new, plain, is_misled),
            lambda: new,
        )
        return new, _info(old, new, probes, reading)


def _suits_low_rank(space: ScaledSpace, layout: Layout) -> bool:
    """Whether x is mostly large matrices, with no set that would bend the probes."""
    n, is_free = layout.size, space.region is None and space.keeps_low_rank
    saving = n / numbers_drawn(layout.shapes, 1)
    return is_free and n >= tuning.LEAST_LOW_RANK and saving >= tuning.LOW_RANK_SAVING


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


def auto(batch_size: int | None = None, *, chunk_size: int | None = None) -> Solver:
    """The default solver, which needs no settings.

    It measures a width for each variable, and then probes F in mirrored pairs along
    orthogonal directions v_j, under one ξ and in a learnt metric A:

        d_j = F(x + ηAv_j, ξ) − F(x − ηAv_j, ξ)
        x⁺ = x − γA Σ_j w_j v_j

    Without noise, BFGS takes the first steps. After that, or with noise, it is an
    evolution strategy, whose weights w_j come from ranks at first and from the d_j in
    the end, so that it minimises the mean. A point becomes the answer only by a paired
    comparison with the best so far, and a search that has converged is restarted.
    `result.history` reports γ, η and N, in units of `result.state.scale`.

    Args:
        batch_size: N, the pairs in an iteration, which costs 2N + 2 evaluations. By
            default it is at most 16. Raise it to fill many workers or an accelerator.
        chunk_size: the most pairs to evaluate in one `vmap`, to save memory.

    Examples:
        >>> import jax.numpy as jnp, jzo
        >>> fun = lambda x: abs(x[0] - 3000) + 100 * abs(x[1] + 1)
        >>> result = jzo.minimize(fun, [0, 0], key=0, solver=jzo.auto(), max_evals=5000)
        >>> print(result.x.round(1).tolist())
        [3000.0, -1.0]
    """
    if batch_size is not None:
        batch_size = checks.count("batch_size", batch_size)
    sampler = checked_sampler("sign_flip", False, chunk_size)
    return Auto(sampler.replace(share_sample=True), batch_size)


def solver_or_default(solver: Any) -> Solver:
    return auto() if solver is None else check_solver(solver)
