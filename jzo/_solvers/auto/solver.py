"""The default solver: calibrate, descend, compare and restart."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jzo._core import checks
from jzo._core.layout import Layout
from jzo._core.pytree import static
from jzo._estimator.oracle import Oracle
from jzo._sampling.low_rank import numbers_drawn
from jzo._sampling.sampler import Sampler, checked_sampler
from jzo._sets.scaled_space import ScaledSpace
from jzo._solvers.auto import tuning
from jzo._solvers.auto.iteration import first_descent, probed
from jzo._solvers.auto.noise import no_noise
from jzo._solvers.auto.route import Route, model_evals, route_for
from jzo._solvers.auto.state import MODEL, AutoState
from jzo._solvers.interface import Solver, check_solver
from jzo._solvers.search.chart import chart_of
from jzo._solvers.search.incumbent import first_incumbent
from jzo._solvers.sqp import Sqp
from jzo._solvers.state import Info, State
from jzo._solvers.surrogate.search import Search, first_search
from jzo._solvers.surrogate.step import advanced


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
        route = route_for(layout.size, evals, iters, self.batch_size)
        sampler = sampler.replace(batch=batch, route=route)
        return sampler, min(evals, 2 * (batch + 1) * iters)

    def arguments(self) -> dict[str, Any]:
        return {"batch_size": self.batch_size, "chunk_size": self.sampler.chunk_size}

    def cost(self, state: AutoState) -> Array:
        return 2 * (state.batch_size + (state.phase != MODEL).astype(np.int32))

    def start(self, space: ScaledSpace, state: State) -> AutoState:
        new, route = first_descent(space, state), state.sampler.route
        if route is None:
            return new
        search = first_search(space, state, route.batch)
        phase, batch = jnp.int32(MODEL), jnp.int32(route.batch)
        return new.replace(search=search, phase=phase, batch_size=batch)

    def fitted_to(self, state: AutoState, saved: Mapping[str, Any]) -> AutoState:
        """A run keeps its model, or its lack of one, under a new budget."""
        route = search = None
        if "search.samples" in saved:
            is_small = state.sampler.route and not state.sampler.route.hands_over
            hands_over = not is_small or bool(saved["phase"] != MODEL)
            route = Route(len(saved["search.samples"]), hands_over)
            with jax.enable_x64(bool(state.value.dtype == np.float64)):
                space = ScaledSpace(None, None, is_whole=state.layout.is_whole)
                begin = partial(first_search, space, batch=route.batch)
                search = jax.eval_shape(begin, state)
        return state.replace(search=search, sampler=state.sampler.replace(route=route))

    def _under_limits(self) -> Solver:
        return Sqp(self.sampler.chunk_size, self.batch_size)

    def geometry(self, space: ScaledSpace, state: AutoState) -> ScaledSpace:
        return space.replace(scale=state.scale)

    def has_seen_noise(self, state: AutoState) -> Array:
        return state.noise.is_seen

    def step(
        self, oracle: Oracle, space: ScaledSpace, state: AutoState
    ) -> tuple[State, Info]:
        route, search = state.sampler.route, state.search
        if search is None:
            return probed(oracle, space, state, None)()
        # Both ask in every iteration, as a rule must, but one of them for nothing.
        is_early = state.phase == MODEL if route.hands_over else None
        plus, minus = search.pairs
        sides = oracle.lasting_pairs(plus, minus, search.samples, is_early)
        modelled = partial(_modelled, space, state, search, sides)
        if is_early is None:
            return modelled()
        return lax.cond(is_early, modelled, probed(oracle, space, state, ~is_early))


def _modelled(
    space: ScaledSpace, state: AutoState, old: Search, sides: tuple[Array, Array]
) -> tuple[AutoState, Info]:
    """An iteration of the model. After its last, descent begins at its answer."""
    search, info = advanced(space, state, old, sides)
    point, value = search.answer.point, search.answer.value
    noise = no_noise(point, jnp.full_like(value, jnp.inf))
    noise = noise.replace(is_seen=search.is_noisy)
    shared = {"value": value, "noise": noise, "search": search}
    scale = search.scale(chart_of(space, point))
    new = state.replace(point=point, scale=scale, **shared)
    if not state.sampler.route.hands_over:
        return new, info

    def handed_over() -> AutoState:
        incumbent = first_incumbent(point, value)
        return first_descent(space, new).replace(incumbent=incumbent, **shared)

    is_due = state.num_evals + 2 * old.batch >= model_evals(state.layout.size)
    return lax.cond(is_due, handed_over, lambda: new), info


def _suits_low_rank(space: ScaledSpace, layout: Layout) -> bool:
    """Whether x is mostly large matrices, with no set that would bend the probes."""
    n, is_free = layout.size, space.region is None and space.keeps_low_rank
    saving = n / numbers_drawn(layout.shapes, 1)
    return is_free and n >= tuning.LEAST_LOW_RANK and saving >= tuning.LOW_RANK_SAVING


def auto(batch_size: int | None = None, *, chunk_size: int | None = None) -> Solver:
    """The default solver, which needs no settings.

    With up to 40 variables and a small budget, it begins as `jzo.surrogate`. Otherwise,
    or after that, it measures a width for each variable, and probes F in mirrored pairs
    along orthogonal directions v_j, under one ξ and in a learnt metric A:

        d_j = F(x + ηAv_j, ξ) − F(x − ηAv_j, ξ)
        x⁺ = x − γA Σ_j w_j v_j

    Without noise, BFGS takes the first steps. After that, or with noise, it is an
    evolution strategy, whose weights w_j come from ranks at first and from the d_j in
    the end, so that it minimises the mean. A point becomes the answer only by a paired
    comparison with the best so far, and a search that has converged is restarted.
    `result.history` reports γ, η and N, in units of `result.state.scale`.

    Args:
        batch_size: N, the pairs in an iteration, which costs 2N + 2 evaluations, or 2N
            for the model. By default it is at most 16, and for the model it is n/8.
            Raise it to fill many workers or an accelerator.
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
