"""The two halves of a run: what is fixed for it, and what changes as it goes."""

from typing import Any

import numpy as np
from jax.numpy import result_type

from jzo import _checks
from jzo._budget import UNLIMITED, Budget, make_budget, read_limit, refuse_uncountable
from jzo._linalg import power_of_two_below
from jzo._problem import Problem, blackbox_of
from jzo._pytree import Node, Numeric, PyTree, array_module, is_traced, static
from jzo._run.history import History, empty_history
from jzo._run.moments import Moments, no_moments
from jzo._run.status import Status
from jzo._settings import with_staged_schedules
from jzo._solvers.base import Info, Solver, begin
from jzo._space import Space

RUNNING = 0


class FinalSamples(Node):
    """How many evaluations may judge the result, and how many go in one `vmap`."""

    least: Numeric
    most: Numeric
    chunk: int = static()
    is_seeded: bool = static()  # F takes a ξ, so it is surely meant to be random


class Task(Node):
    """`budget` is for the iterations alone, and `max_evals` for the whole run.

    `final` is None if F is deterministic.
    """

    solver: Solver
    space: Space
    budget: Budget
    final: FinalSamples | None
    tol: Numeric | None
    max_evals: Numeric


class Watch(Node):
    """The grounds for stopping early, and what the verdict needs of the iterations.

    Attributes:
        status: `RUNNING`, or why the run stopped.
        blind: the iterations in a row that had no finite pair.
        calm: the evidence in a row that the residual is below `tol`.
        has_varied: whether the probes of any iteration showed a change in F.
        least_budget: the run goes on only if its iterations may use this many
            evaluations. A run that an older rule finished thus stays finished.
        first_error: the error of the first iteration's gradient.
    """

    status: Numeric
    blind: Numeric
    calm: Numeric
    has_varied: Numeric
    least_budget: Numeric
    first_error: Numeric


class Assessment(Node):
    """Fresh values of F at `point`, the answer after `num_iters` iterations.

    If the budget allows, each sample is also evaluated at `start`. `rise` is of the
    differences between the two.
    """

    point: Numeric
    start: Numeric
    num_iters: Numeric
    num_samples: Numeric
    num_evals: Numeric
    at_answer: Moments
    at_start: Moments
    rise: Moments

    def including(self, values: Numeric, sides: Numeric) -> "Assessment":
        """`values` has a row for the answer, and one for the start or else of NaN."""
        count = np.int32(values.shape[1])
        return self.replace(
            num_samples=self.num_samples + count,
            num_evals=self.num_evals + sides * count,
            at_answer=self.at_answer.including(values[0]),
            at_start=self.at_start.including(values[1]),
            rise=self.rise.including(values[0] - values[1]),
        )


def blank_assessment(
    point: Numeric, start: Numeric, num_iters: Numeric, dtype: Any
) -> Assessment:
    zero, empty = np.int32(0), no_moments(dtype)
    return Assessment(point, start, num_iters, zero, zero, empty, empty, empty)


class Run(Node):
    """All that a run needs in order to go on. A checkpoint stores these arrays."""

    state: Any
    watch: Watch
    latest: Info
    history: History
    assessment: Assessment
    start: Numeric
    tol: Numeric  # what `watch.calm` was counted against


def read_budget(max_evals: Any, max_iters: Any) -> tuple[int | None, int | None]:
    evals, iters = (
        read_limit("max_evals", max_evals),
        read_limit("max_iters", max_iters),
    )
    if evals is None and iters is None:
        raise ValueError(
            "The run needs a finite budget. Pass max_evals, max_iters or both, for "
            "example max_evals=10_000."
        )
    return None if evals is None else _checks.count("max_evals", evals), iters


def least_reserve(solver: Solver) -> int:
    """One evaluation for the answer, and one for a start that may replace it."""
    return 2 if solver.keeps_start else 1


def _final_samples(
    evals: int, limited: bool, widest: int, is_seeded: bool
) -> FinalSamples:
    """One hundredth of `evals`, in chunks that leave no padding."""
    reserve = max(evals // 100, 1)
    chunk = min(1 if reserve < 32 else 8 if reserve < 1024 else 64, widest)
    most = reserve if limited else UNLIMITED // 100
    return FinalSamples(np.int32(min(reserve, 32)), np.int32(most), chunk, is_seeded)


def prepare(
    problem: Problem,
    solver: Solver,
    x0: PyTree,
    key: Any,
    max_evals: Any,
    max_iters: Any,
    tol: Any = None,
) -> tuple[Task, Run]:
    """Checks the budget, sets aside the final samples and starts the solver."""
    evals, iters = read_budget(max_evals, max_iters)
    solver = with_staged_schedules(solver)
    tol = None if tol is None else _checks.real("tol", tol)
    # A black box without a seed may still be noisy.
    is_noisy = problem._is_random or blackbox_of(problem) is not None

    def less_reserve(total: int) -> int:
        reserve = max(total // 100 if is_noisy else 0, least_reserve(solver))
        return max(total - reserve, 0)

    limited = evals is not None and evals <= UNLIMITED
    usable = less_reserve(evals) if evals is not None and limited else None
    if not limited and iters is None:
        refuse_uncountable(evals or 0)
    space, state, is_empty, expected = begin(solver, problem, x0, key, usable, iters)
    refuse_uncountable(0 if limited else expected / 0.99)

    widest = state.sampler.chunk_size or max(2**20 // state.layout.size, 1)
    total = evals if evals is not None and limited else int(expected)
    final = _final_samples(
        total, limited, power_of_two_below(widest), problem._is_random
    )
    budget = make_budget(less_reserve(UNLIMITED) if usable is None else usable, iters)
    limit = make_budget(evals, None).max_evals
    task = Task(solver, space, budget, final if is_noisy else None, tol, limit)

    dtype = state.layout.dtype
    zero: Numeric = np.int32(0)
    nothing: Numeric = np.zeros((), dtype)
    status = zero
    if is_traced(is_empty):
        status = is_empty.astype(np.int32) * np.int32(Status.EMPTY_SET)
    return task, Run(
        state=state,
        watch=Watch(status, zero, zero, np.False_, zero, nothing),
        latest=Info(
            nothing, nothing, nothing, nothing, nothing, zero, np.False_, np.False_
        ),
        history=empty_history(dtype),
        assessment=blank_assessment(
            state.point, state.point, np.int32(-1), result_type(float)
        ),
        start=state.point,
        tol=nothing if tol is None else array_module(tol).asarray(tol, dtype),
    )
