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
    start_of,
)
from jzo._run.history import empty_history
from jzo._run.records import (
    Differences,
    FinalSamples,
    FirstCalls,
    Run,
    RunConfig,
    StopState,
    blank_assessment,
)
from jzo._solvers.default.known import without_known
from jzo._solvers.interface import Solver
from jzo._solvers.settings import with_staged_schedules
from jzo._solvers.startup import begin
from jzo._solvers.state import Info

_CENTRAL_BUDGET = (
    30  # evaluations for each variable, from which differences are central
)
_LARGEST_JACOBIAN = 2**26  # numbers, with the n × n of the displacements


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


def _differences(
    problem: Problem, n: int, total: int, limited: bool
) -> Differences | None:
    """The share of `total` evaluations that gives a fit its standard errors."""
    outputs = outputs_of(problem)
    if outputs is None or not has_residuals(problem):
        return None
    size = outputs.child(0).size
    if size <= n or n * (size + n) > _LARGEST_JACOBIAN:
        return None
    # A black box has spent one call on showing its residuals.
    is_central = total + 1 >= _CENTRAL_BUDGET * n or not limited
    once = 2 * n if is_central else n + is_random(problem)
    # Only a second sample tells how much of its noise a sample fails to cancel.
    evals = 2 * once if is_random(problem) and 8 * once <= total else once
    is_noisy = is_random(problem) or blackbox_of(problem) is not None
    reserve = _reserve(total, True) if is_noisy else 0
    half = max(min(reserve // 2, reserve - 2), 0)  # the answer and the start need one
    evals = max(evals, half) if 4 * (once if limited else n) <= total + 1 else 0
    # The final samples give up half of their share, unless they have limits to judge.
    extra = evals if has_limits(problem) else max(evals - half, 0)
    return Differences(np.int32(evals), np.int32(extra), np.bool_(is_central))


def _final_samples(
    evals: int, has_means: bool, limited: bool, widest: int, is_seeded: bool, lent: int
) -> FinalSamples:
    """The reserve of `evals` less what is `lent`, in chunks that leave no padding."""
    reserve = max(_reserve(evals, has_means) - lent, 1)
    chunk = min(1 if reserve < 32 else 8 if reserve < 1024 else 64, widest)
    most = reserve if limited else max(reserve, UNLIMITED // 100)
    least = np.int32(max(fewest_final(evals, has_means) - lent, 1))
    return FinalSamples(least, np.int32(most), chunk, is_seeded)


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
    usable, differences = None, None
    if planned is not None:
        usable = less_reserve(planned, solver, is_noisy, has_means)
    if planned is not None and has_residuals(problem):
        x0 = start_of(problem, x0)
        differences = _differences(problem, x0.layout.size, planned, True)
    extra = 0 if differences is None else int(differences.extra)
    lent = 0 if differences is None else int(differences.evals) - extra
    usable = usable and max(usable - extra, 0)
    space, state, is_empty, expected = begin(solver, problem, x0, key, usable, iters)
    if not limited and max_time is None:
        refuse_uncountable(expected / 0.99)

    widest = state.sampler.chunk_size or max(2**20 // state.layout.size, 1)
    if on_host and max_time is not None:  # the run may get far less than it plans for
        widest = 1
    total = allowed if limited else int(min(expected, UNLIMITED))
    if planned is None:
        differences = _differences(problem, state.layout.size, total, False)
    final = _final_samples(
        total, has_means, limited, power_of_two_below(widest), is_random(problem), lent
    )
    if planned is not None and planned < total:
        smaller = _final_samples(
            planned, has_means, limited, final.chunk, final.is_seeded, lent
        )
        final = smaller.replace(most=final.most)
    for_iterations = max(less_reserve(allowed, solver, is_noisy, has_means) - extra, 0)
    config = RunConfig(
        without_known(solver),
        space,
        make_budget(for_iterations, iters),
        final if is_noisy else None,
        tol,
        np.int32(allowed),
        first_calls,
        outputs_of(problem),
        differences,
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
            *(state.point, state.point, np.int32(-1), result_type(float)),
            config.outputs,
            config.is_fit,
        ),
        start=state.point,
        tol=nothing if tol is None else array_module(tol).asarray(tol, dtype),
    )
