"""Evaluations that the user made before the run, and how a search begins with them."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array

from jzo._compile.cache import compiled
from jzo._core import checks
from jzo._core.arrays import like_numpy, map_rows, select, typed_like, xp
from jzo._core.layout import Layout
from jzo._core.linalg import ratio
from jzo._core.pytree import Node, PyTree, is_traced, reveal, shield, static
from jzo._objective.earlier import reading
from jzo._objective.problem import Problem, has_aux, outputs_of
from jzo._sets.box import Box
from jzo._sets.scaled_space import ScaledSpace
from jzo._solvers.default.goal import TOLERANCE, Goal, Outputs, goal_of
from jzo._solvers.default.incumbent import first_incumbent

if TYPE_CHECKING:
    from jzo._solvers.default.state import DefaultState
    from jzo._solvers.interface import Solver

_ROUNDING = 64  # a point this many floats outside the set counts as inside


class Known(Node):
    """As the user gave them, or after `with_flat_known` as flat points and rows."""

    points: PyTree
    values: PyTree
    count: int = static(default=0)

    def __repr__(self) -> str:
        return f"<{self.count} evaluations>"


def read_known(known: Any) -> Known | None:
    """What they mean depends on x0 and on fun's outputs, so most checks come later."""
    points, values, count = reading.opened(known)
    return Known(shield(points), shield(values), count) if count else None


def _known_of(solver: "Solver") -> Known | None:
    known = getattr(solver, "known", None)
    return known if isinstance(known, Known) else None


def given_known(solver: "Solver", known: Any) -> "Solver":
    """The solver with a front end's `known=`."""
    if known is None:
        return solver
    if not solver._asks_and_tells:
        raise ValueError(
            f"known needs the default solver, but got {solver!r}. Leave solver out, "
            f"or start from the best known point."
        )
    if _known_of(solver) is not None:
        raise ValueError("known was passed twice: leave it out of jzo.surrogate(...).")
    return solver.replace(known=read_known(known))


def without_known(solver: "Solver") -> "Solver":
    """For a run that has begun, whose program and pickle need not carry them."""
    return solver if _known_of(solver) is None else solver.replace(known=None)


def with_flat_known(
    solver: "Solver", problem: Problem, space: ScaledSpace, layout: Layout, fixed: tuple
) -> "Solver":
    if (known := _known_of(solver)) is None:
        return solver
    given = reveal((known.points, known.values))
    points, rows = reading.flattened(given, problem, layout, fixed, space.limits)
    if not len(points):
        return without_known(solver)
    is_last = outputs_of(problem) is not None or not has_aux(problem)
    if is_last and (space.region is not None or space.is_whole is not None):
        is_allowed = compiled(_allowed)(space, points)[1]
        if not is_traced(is_allowed) and not is_allowed.any():
            checks.warn(
                "No point of known is used, as each is outside the constraint set or "
                "lacks a whole number where integer= asks for one. Check their units."
            )
    return solver.replace(known=Known(points, rows))


def _allowed(space: ScaledSpace, points: Array) -> tuple[Array, Array]:
    """The nearest points that a run may return, and which moved only by rounding."""
    with like_numpy():
        nearest = map_rows(space.allowed, points).astype(points.dtype)
        size = abs(points)
        if space.region is not None and not isinstance(space.region, Box):
            size = size.max(1, keepdims=True)
        tolerance = _ROUNDING * xp.finfo(points.dtype).eps * size
        if space.is_whole is not None:
            tolerance = xp.where(space.is_whole, xp.minimum(tolerance, 1e-3), tolerance)
        return nearest, (abs(nearest - points) <= tolerance).all(1)


def _with_units(goal: Goal, rows: Array) -> Outputs | None:
    """No width is known yet, so each output is measured by its spread."""
    if (outputs := goal.first_outputs()) is None:
        return None
    table, is_finite = goal.without_residuals(rows), xp.isfinite(rows[:, :1])
    mean = ratio(xp.where(is_finite, table, 0).sum(0), is_finite.sum())
    spread = ratio(xp.where(is_finite, abs(table - mean), 0).sum(0), is_finite.sum())
    return outputs.replace(unit=spread)


def with_known(
    space: ScaledSpace, state: "DefaultState", known: Known
) -> "DefaultState":
    """The best become trials, in up to half of the table, and the very best leads."""
    goal = goal_of(space)
    points, is_allowed = _allowed(space, xp.asarray(known.points))
    rows = goal.cleaned(xp.where(is_allowed[:, None], known.values, np.nan))
    outputs = _with_units(goal, rows)
    best = goal.best(rows, outputs)
    leader = typed_like(first_incumbent(points[best], rows[best]), state.incumbent)
    incumbent = select(xp.isfinite(leader.value), leader, state.incumbent)
    if (trials := state.trials) is not None:
        miss = 0 * is_allowed if outputs is None else goal.violation(rows, outputs)
        keys = (
            rows[:, 0],
            xp.maximum(miss, TOLERANCE),
            xp.isinf(rows[:, 0]),
            ~is_allowed,
        )
        # The best go in last, as the ring forgets its oldest first.
        order = xp.lexsort(keys)[: len(trials.ids) // 2][::-1]
        samples = -1 - xp.arange(len(order), dtype=np.int32)
        new = points[order], rows[order], samples, xp.int32(1), is_allowed[order]
        trials = typed_like(trials.update(*new), trials)
    return state.replace(incumbent=incumbent, trials=trials)
