"""Any solver as an optax transformation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jzo._api.optax.bridge import (
    as_updates,
    donatable,
    is_placeholder,
    layout_of_params,
    objective_of,
)
from jzo._core.budget import make_budget, read_limit
from jzo._core.front_end import front_end
from jzo._core.layout import Layout
from jzo._core.pytree import PyTree, is_traced, named_leaves, with_leaves
from jzo._core.status import MESSAGES, Status
from jzo._objective.problem import Problem, space_of
from jzo._sampling.counter import root_key
from jzo._sets.scaled_space import ScaledSpace
from jzo._solvers.interface import Solver, check_solver
from jzo._solvers.iteration import traced_update
from jzo._solvers.startup import blank_state, first_state, infinite_if_none
from jzo._solvers.state import State


class SolverState(NamedTuple):
    """The last mean of the loss, and the solver's state by name, less the iterate."""

    value: Array
    solver: dict[str, Array]


def _carried(state: State) -> dict[str, Array]:
    dropped = ["point", "fixed"] + ["last_good"] * state.sampler.is_frugal
    leaves = named_leaves(state).items()
    return {
        name: jnp.asarray(leaf)
        for name, leaf in leaves
        if name.split(".")[0] not in dropped
    }


def _landing_inside(
    space: ScaledSpace, layout: Layout, params: PyTree, updates: PyTree
) -> PyTree:
    """Moves each update by one float if rounding would leave x + update outside."""

    def added(update: Any, value: Any) -> Any:
        return value if update is None else value + update

    moved = jax.tree.map(added, updates, params, is_leaf=lambda node: node is None)
    landed = layout.flatten(moved)[0]
    pulls = as_updates(layout, jnp.sign(space.project(landed) - landed), params)

    def nudged(update: Array, pull: Array) -> Array:
        if not jnp.issubdtype(update.dtype, jnp.floating):
            return update
        inward = jnp.nextafter(update, jnp.where(pull > 0, np.inf, -np.inf))
        return jnp.where(pull == 0, update, inward)

    return jax.tree.map(nudged, updates, pulls)


@front_end
def as_optax(
    solver: Solver,
    *,
    key: Any,
    constraint: Any = None,
    sample: Callable[[Array], PyTree] | None = None,
    keep_feasible: bool | None = None,
    scale: PyTree = None,
    frozen: Any = None,
    max_iters: float | None = None,
) -> optax.GradientTransformationExtraArgs:
    """A solver as an optax optimiser, whose update is x_{k+1} − x_k.

    Call it as `update(None, state, params, value_fn=loss, **extra)`. `loss` gets the
    parameters and those extra arguments that it names. x_k is taken from `params`,
    so later links of a chain may change the update. `state.value` is the mean of the
    loss over the latest probes, or with `jzo.auto` the loss at the new parameters.

    Args:
        solver: any solver. The parameters are its `state.x`, whatever its `output`.
        key: an int or a JAX random key.
        sample: `sample(key) -> xi`, for a loss that takes `(params, xi)`.
        constraint, keep_feasible, scale, frozen: as in `jzo.minimize`.
        max_iters: the planned number of steps. `jzo.auto` times its methods by it.

    Examples:
        >>> import jax.numpy as jnp, optax, jzo
        >>> def loss(params, goal):
        ...     return jnp.abs(params["w"] - goal).sum()
        >>> solver = jzo.vrg_zo(0.2, 0.01, 8)
        >>> opt = jzo.as_optax(solver, key=0, constraint=jzo.box(0, 1))
        >>> params = {"w": jnp.zeros(2)}
        >>> state = opt.init(params)
        >>> for _ in range(20):
        ...     updates, state = opt.update(None, state, params, value_fn=loss, goal=3)
        ...     params = optax.apply_updates(params, updates)
        >>> params["w"].tolist()
        [1.0, 1.0]
    """
    check_solver(solver)
    root, iters = root_key(key), read_limit("max_iters", max_iters)
    geometry = {
        "constraint": constraint,
        "keep_feasible": keep_feasible,
        "scale": scale,
    }
    region = Problem(lambda x: 0.0, **geometry)

    def at(params: PyTree) -> tuple[ScaledSpace, State]:
        layout = layout_of_params("as_optax", params, frozen)
        point, fixed = layout.flatten(params)
        space = space_of(region, layout, fixed, solver.keeps_feasible)
        sampler, _ = solver.plan(space, layout, np.inf, infinite_if_none(iters))
        budget = make_budget(None, iters)
        blank = blank_state(layout, point, fixed, root, budget, sampler)
        return space, blank

    @front_end
    def init(params: PyTree) -> SolverState:
        if is_placeholder(params):  # which fields there are depends on the parameters
            return SolverState(jnp.zeros(()), jnp.zeros(()))  # type: ignore[arg-type]
        state, is_empty = first_state(solver, *at(params))
        if not is_traced(is_empty) and is_empty:
            raise ValueError(MESSAGES[Status.EMPTY_SET])
        return donatable(SolverState(jnp.zeros((), state.point.dtype), _carried(state)))

    @front_end
    def update(
        updates: PyTree,
        state: SolverState,
        params: PyTree = None,
        *,
        value_fn: Callable | None = None,
        **extra_args: Any,
    ) -> tuple[PyTree, SolverState]:
        space, blank = at(params)
        fun = objective_of(
            "as_optax", updates, value_fn, extra_args, sample is not None
        )
        like = jax.eval_shape(solver.start, space, blank)
        known = named_leaves(blank) | state.solver
        old = with_leaves(like, [known[name] for name in named_leaves(like)])
        new, info = traced_update(solver, Problem(fun, sample=sample), space, old)
        step = as_updates(blank.layout, new.point - old.point, params)
        if space.region is not None:
            step = _landing_inside(space, blank.layout, params, step)
        return step, SolverState(info.value, _carried(new))

    return optax.GradientTransformationExtraArgs(init, update)
