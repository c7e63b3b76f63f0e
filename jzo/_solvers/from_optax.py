"""Any optax optimiser as the step rule of a solver."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jzo._core.layout import Layout, Variable
from jzo._core.linalg import norm, ratio
from jzo._core.pytree import PyTree
from jzo._estimator.oracle import Oracle
from jzo._sampling.sampler import Kind
from jzo._sets.scaled_space import ScaledSpace
from jzo._solvers.interface import Solver
from jzo._solvers.scheduled import ScheduledSolver, checked_settings
from jzo._solvers.settings import BatchRule, Reread, Setting
from jzo._solvers.state import Info, State


class OptaxState(State):
    optimizer: optax.OptState


def _as_tree(layout: Layout, flat: Array) -> PyTree:
    """In the structure of x0, with None for what does not move."""
    parts = iter(layout.split(flat))
    return layout.structure.unflatten(
        next(parts) if isinstance(leaf, Variable) else None for leaf in layout.leaves
    )


def _parameters(space: ScaledSpace, state: State) -> PyTree:
    return _as_tree(state.layout, space.between(0 * state.point, state.point))


class FromOptax(ScheduledSolver):
    name = "from_optax"
    optimizer: Reread

    def start(self, space: ScaledSpace, state: State) -> OptaxState:
        first = self.optimizer.function.init(_parameters(space, state))
        return OptaxState(**self.first_fields(state), optimizer=first)

    def step(
        self, oracle: Oracle, space: ScaledSpace, state: OptaxState
    ) -> tuple[State, Info]:
        x, smoothing = state.point, self.settings(state)[1]
        estimate = oracle.gradient(x, smoothing, state.batch_size)
        gradient = _as_tree(state.layout, estimate.gradient)
        updates, optimizer = self.optimizer.function.update(
            gradient, state.optimizer, _parameters(space, state), value=estimate.value
        )
        step = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(updates)])
        # With no finite pair there is nothing to learn from.
        optimizer = optax.tree.where(
            jnp.isnan(estimate.value), state.optimizer, optimizer
        )
        rate = ratio(norm(step), norm(estimate.gradient)).astype(x.dtype)
        residual = space.descend(x, estimate.gradient, rate)[1]
        point = space.project(space.move(x, step.astype(x.dtype)))
        new, info = self.conclude(
            state, estimate, residual, point=point, optimizer=optimizer
        )
        return new, info.replace(learning_rate=jnp.nan_to_num(rate))

    def arguments(self) -> dict[str, Any]:
        others = super().arguments()
        del others["learning_rate"]
        return {"optimizer": self.optimizer} | others


def from_optax(
    optimizer: optax.GradientTransformation,
    smoothing: Setting,
    batch_size: Setting | BatchRule,
    *,
    directions: Kind = "sphere",
    share_sample: bool = False,
    chunk_size: int | None = None,
) -> Solver:
    """A solver whose steps come from an optax optimiser.

    With g_k the two-point estimate of `vrg_zo`, and u the optimiser's update:

        x_{k+1} = Π[x_k + u(g_k, x_k)]

    So adam and the rest work with `minimize`, sets, black boxes and checkpoints.

    Args:
        optimizer: it sees the variables in the structure of x0, and in units of
            `scale`. It also gets `value`, the mean of F over the probes.
        smoothing, batch_size, directions, share_sample, chunk_size: as in `vrg_zo`.

    Examples:
        >>> import optax, jzo
        >>> adam = optax.adam(optax.linear_schedule(0.1, 0, 200))
        >>> solver = jzo.from_optax(adam, smoothing=0.1, batch_size=8)
        >>> fun = jzo.blackbox(lambda x: abs(x - 1).sum())
        >>> result = jzo.minimize(fun, [0, 0], key=0, solver=solver, max_iters=200)
        >>> print(result.x.round(2))
        [1. 1.]
    """
    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(
            f"optimizer must be made by a call such as optax.adam(0.01), but got "
            f"{optimizer!r}."
        )
    settings = checked_settings(
        0.0, smoothing, batch_size, directions, share_sample, chunk_size
    )
    return FromOptax(*settings, Reread(optax.with_extra_args_support(optimizer)))
