"""The rules that end a run before its budget does."""

import numpy as np
from jax import Array

from jzo._core.arrays import xp
from jzo._core.status import Status
from jzo._run.records import RUNNING, RunConfig, StopState
from jzo._solvers.state import Info, State

# Enough for an objective that fails for half of its samples never to reach it.
_MAX_BLIND_ITERS = 40
_MIN_HOPELESS_ITERS, _MIN_HOPELESS_PAIRS = 8, 32
# Three iterations in a row, or more of them if their batches are small.
_CALM_NEEDED, _CALM_PER_ITER = 24, 8


def is_live(config: RunConfig, state: State, stopping: StopState) -> Array:
    """Whether the run has another iteration in it."""
    affordable = config.solver.cost(state) <= config.budget.max_evals - state.num_evals
    affordable &= config.budget.max_evals >= stopping.least_budget
    allowed = state.num_iters < config.budget.max_iters
    return (stopping.status == RUNNING) & affordable & allowed


def observe(
    config: RunConfig, stopping: StopState, state: State, info: Info
) -> StopState:
    """Takes in the iteration that led to `state`."""
    blind = xp.where(xp.isnan(info.value), stopping.blind + 1, 0)
    hopeless = (blind == state.num_iters) & (blind >= _MIN_HOPELESS_ITERS)
    hopeless &= state.num_dropped >= _MIN_HOPELESS_PAIRS
    calm = stopping.calm
    if config.tol is not None:
        below = (info.residual + 2 * info.error < config.tol) & (blind == 0)
        evidence = config.solver._pairs_behind(state, info)
        calm = xp.where(below, calm + xp.minimum(evidence, _CALM_PER_ITER), 0)

    is_over = (calm >= _CALM_NEEDED) | config.solver._has_tried_everything(state)
    status = xp.where(is_over, np.int32(Status.CONVERGED), np.int32(RUNNING))
    for condition, reason in [
        (hopeless | (blind >= _MAX_BLIND_ITERS), Status.NOT_FINITE),
        (info.diverged, Status.DIVERGED),
        (~((info.smoothing > 0) & (info.learning_rate >= 0)), Status.INVALID_SETTING),
    ]:
        status = xp.where(condition, np.int32(reason), status)
    has_varied = stopping.has_varied | ~(info.is_flat | (blind > 0))
    first_error = xp.where(state.num_iters == 1, info.error, stopping.first_error)
    return StopState(
        status, blind, calm, has_varied, stopping.least_budget, first_error
    )
