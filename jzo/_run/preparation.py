"""Checks a run's budget, shares it out, and makes the records that it starts with."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.numpy import result_type

from jzo._core import checks
from jzo._core.budget import (
    UNLIMITED,
    make_budget,
    read_limit,
    refuse_uncountable,
)
from jzo._core.linalg import power_of_two_below
from jzo._core.pytree import AnyArray, PyTree, array_module, is_traced
from jzo._core.status import Status
from jzo._objective.problem import (
    Problem,
    blackbox_of,
    has_limits,
    has_residuals,
    is_random,
    outputs_of,
)
from jzo._run.history import empty_history
from jzo._run.records import (
    FinalSamples,
    FirstCalls,
    Run,
    RunConfig,
    StopState,
    blank_assessment,
)
from jzo._solvers.interface import Solver
from jzo._solvers.settings import with_staged_schedules
from jzo._solvers.startup import begin
from jzo._solvers.state import Info


def read_budget(
    max_evals: Any, max_iters: Any, max_time: float | None = None
) -> tuple[int | None, int | None]:
    evals, iters = (
        read_limit("max_evals", max_evals),
        read_limit("max_iters", max_iters),
    )
    if evals is None and iters is None and max_time is None:
        raise ValueError(
            "The run needs a finite budget. Pass max_evals, max_iters or both, for "
            "example max_evals=10_000. minimize also takes max_time, in seconds."
        )
    return None if evals is None else checks.count("max_evals", evals), iters


def least_reserve(solver: Solver) -> int:
    """One evaluation for the answer, and one for a start that may replace it."""
    return 2 if solver.keeps_start else 1


def _reserve(total: int, has_means: bool) -> int:
    """Of `total` evaluations of a random F, those that judge the answer.

    It takes more if it `has_means` of outputs to judge too: limits or residuals.
    """
    return max(min(total // 10, 400), total // 50) if has_means else total // 100


def less_reserve(total: int, solver: Solver, is_noisy: bool, has_means: bool) -> int:
    """The part of `total` evaluations that the iterations may use."""
    reserve = _reserve(total, has_means) if is_noisy else 0
    return max(total - max(reserve, least_reserve(solver)), 0)


def fewest_final(total: int, has_means: bool) -> AnyArray:
    """The evaluations that judge a run of this size, however early it stops."""
    reserve = _reserve(total, has_means)
    return np.int32(max(reserve if has_means else min(reserve, 32), 1))


def _final_samples(
    evals: int, has_means: bool, limited: bool, widest: int, is_seeded: bool
) -> FinalSamples:
    """The reserve of `evals`, in chunks that leave no padding."""
    reserve = max(_reserve(evals, has_means), 1)
    chunk = min(1 if reserve < 32 else 8 if reserve < 1024 else 64, widest)
    most = reserve if limited else max(reserve, UNLIMITED // 100)
    return FinalSamples(
        fewest_final(evals, has_means), np.int32(most), chunk, is_seeded
    )


def prepare(
    problem: Problem,
    solver: Solver,
    x0: PyTree,
    key: Any,
    max_evals: Any,
    max_iters: Any,
    tol: Any = None,
    max_time: float | None = None,
    first_calls: FirstCalls | None = None,
) -> tuple[RunConfig, Run]:
    """Checks the budget, sets aside the final samples and starts the solver.

    The config has the user's limits. The solver plans by what fits in `max_time` too.
    """
    evals, iters = read_budget(max_evals, max_iters, max_time)
    solver = with_staged_schedules(solver)
    tol = None if tol is None else checks.real("tol", tol)
    # A black box without a seed may still be noisy.
    on_host = blackbox_of(problem) is not None
    is_noisy = is_random(problem) or on_host
    has_means = has_limits(problem) or has_residuals(problem)

    limited = evals is not None and evals <= UNLIMITED
    if not limited and iters is None and max_time is None:
        refuse_uncountable(evals or 0)
    allowed = evals if evals is not None and limited else UNLIMITED
    allowed = max(
        allowed - (0 if first_calls is None else int(first_calls.num_evals)), 0
    )
    planned = allowed if limited else None
    if max_time is not None and first_calls is not None and first_calls.seconds > 0:
        planned = int(min(max_time / float(first_calls.seconds), allowed))
    usable = (
        None if planned is None else less_reserve(planned, solver, is_noisy, has_means)
    )
    space, state, is_empty, expected = begin(solver, problem, x0, key, usable, iters)
    if not limited and max_time is None:
        refuse_uncountable(expected / 0.99)

    widest = state.sampler.chunk_size or max(2**20 // state.layout.size, 1)
    if on_host and max_time is not None:  # the run may get far less than it plans for
        widest = 1
    total = allowed if limited else int(min(expected, UNLIMITED))
    final = _final_samples(
        total, has_means, limited, power_of_two_below(widest), is_random(problem)
    )
    if planned is not None and planned < total:
        smaller = _final_samples(
            planned, has_means, limited, final.chunk, final.is_seeded
        )
        final = smaller.replace(most=final.most)
    config = RunConfig(
        solver,
        space,
        make_budget(less_reserve(allowed, solver, is_noisy, has_means), iters),
        final if is_noisy else None,
        tol,
        np.int32(allowed),
        first_calls,
        outputs_of(problem),
    )

    dtype = state.layout.dtype
    zero: AnyArray = np.int32(0)
    nothing: AnyArray = np.zeros((), dtype)
    status = zero
    if is_traced(is_empty):
        status = jnp.asarray(is_empty, np.int32) * np.int32(Status.EMPTY_SET)
    return config, Run(
        state=state,
        stopping=StopState(status, zero, zero, np.False_, zero, nothing),
        latest=Info(
            nothing, nothing, nothing, nothing, nothing, zero, np.False_, np.False_
        ),
        history=empty_history(dtype),
        assessment=blank_assessment(
            state.point, state.point, np.int32(-1), result_type(float), config.outputs
        ),
        start=state.point,
        tol=nothing if tol is None else array_module(tol).asarray(tol, dtype),
    )
