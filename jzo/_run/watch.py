"""The rules that end a run before its budget does."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jzo._run.status import Status
from jzo._run.task import RUNNING, Task, Watch
from jzo._solvers.base import Info, State

# Enough for an objective that fails for half of its samples never to reach it.
_MAX_BLIND_ITERS = 40
_MIN_HOPELESS_ITERS, _MIN_HOPELESS_PAIRS = 8, 32
# Three iterations in a row, or more of them if their batches are small.
_CALM_NEEDED, _CALM_PER_ITER = 24, 8


def is_live(task: Task, state: State, watch: Watch) -> Array:
    """Whether the run has another iteration in it."""
    affordable = task.solver.cost(state) <= task.budget.max_evals - state.num_evals
    affordable &= task.budget.max_evals >= watch.least_budget
    allowed = state.num_iters < task.budget.max_iters
    return (watch.status == RUNNING) & affordable & allowed


def observe(task: Task, watch: Watch, state: State, info: Info) -> Watch:
    """Takes in the iteration that led to `state`."""
    blind = jnp.where(jnp.isnan(info.value), watch.blind + 1, 0)
    hopeless = (blind == state.num_iters) & (blind >= _MIN_HOPELESS_ITERS)
    hopeless &= state.num_dropped >= _MIN_HOPELESS_PAIRS
    calm = watch.calm
    if task.tol is not None:
        below = (info.residual + 2 * info.error < task.tol) & (blind == 0)
        calm = jnp.where(below, calm + jnp.minimum(info.batch_size, _CALM_PER_ITER), 0)

    status = jnp.where(calm >= _CALM_NEEDED, np.int32(Status.CONVERGED), RUNNING)
    for condition, reason in [
        (hopeless | (blind >= _MAX_BLIND_ITERS), Status.NOT_FINITE),
        (info.diverged, Status.DIVERGED),
        (~((info.smoothing > 0) & (info.learning_rate >= 0)), Status.INVALID_SETTING),
    ]:
        status = jnp.where(condition, np.int32(reason), status)
    has_varied = watch.has_varied | ~(info.is_flat | (blind > 0))
    first_error = jnp.where(state.num_iters == 1, info.error, watch.first_error)
    return Watch(status, blind, calm, has_varied, watch.least_budget, first_error)
