"""From a start as the user wrote it to a solver's first state."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array

from jzo._compile.cache import compiled
from jzo._core.arrays import xp
from jzo._core.budget import Budget, make_budget
from jzo._core.layout import Layout
from jzo._core.pytree import Numeric, PyTree, is_traced
from jzo._core.status import MESSAGES, Status
from jzo._objective.problem import Problem, space_of, start_of
from jzo._sampling.counter import root_key
from jzo._sampling.sampler import Sampler
from jzo._sets.scaled_space import ScaledSpace
from jzo._solvers.default.known import with_flat_known
from jzo._solvers.state import State

if TYPE_CHECKING:
    from jzo._solvers.interface import Solver


def infinite_if_none(limit: int | None) -> float:
    return math.inf if limit is None else limit


def begin(
    solver: "Solver",
    problem: Problem,
    x0: PyTree,
    key: Any,
    max_evals: int | None,
    max_iters: int | None,
) -> tuple[ScaledSpace, Any, Numeric, float]:
    """The space, the first state, whether the set is empty, and the likely cost."""
    layout, point, fixed = start_of(problem, x0)
    space = space_of(problem, layout, fixed, solver.keeps_feasible)
    solver = with_flat_known(solver, problem, space, layout, fixed)
    limits = map(infinite_if_none, (max_evals, max_iters))
    sampler, expected = solver.plan(space, layout, *limits)
    budget = make_budget(max_evals, max_iters)
    blank = blank_state(layout, point, fixed, root_key(key), budget, sampler)
    state, is_empty = _start(solver, space, blank)
    if (
        not is_traced(is_empty)
        and space.region
        and space.region.may_be_empty
        and is_empty
    ):
        raise ValueError(MESSAGES[Status.EMPTY_SET])
    return space, state, is_empty, expected


def blank_state(
    layout: Layout,
    point: Array,
    fixed: tuple,
    key: Array,
    budget: Budget,
    sampler: Sampler,
) -> State:
    zero: Any = np.int32(0)
    batch: Any = np.int32(sampler.batch)
    sampler = sampler.staged(layout.size)
    return State(
        point, point, fixed, key, budget, zero, zero, zero, batch, layout, sampler
    )


def first_state(
    solver: "Solver", space: ScaledSpace, blank: State
) -> tuple[State, Array]:
    point = space.project(blank.point)
    is_empty = xp.asarray(space.region is not None and space.region.misses(point))
    point = space.rounded(point)
    return solver.start(space, blank.replace(point=point, last_good=point)), is_empty


_start = compiled(first_state)
