"""Goes on from a saved state, whatever version of the search wrote it."""

import contextlib
import math
from typing import TYPE_CHECKING

import numpy as np
from jax import Array

from jzo._compile.cache import compiled
from jzo._core.arrays import like_numpy, select, typed_like, with_rows, xp
from jzo._core.budget import UNLIMITED
from jzo._core.pytree import named_leaves, with_leaves
from jzo._sets.scaled_space import ScaledSpace
from jzo._solvers.default.incumbent import first_incumbent
from jzo._solvers.default.plan import LARGEST_MODEL_BATCH, make_plan
from jzo._solvers.default.state import SEARCH_VERSION, DefaultState
from jzo._solvers.default.trials import Trials
from jzo._solvers.saved import CHOICES, Misfit, Restored, Saved, filled, under
from jzo._solvers.state import State, common_fields

if TYPE_CHECKING:
    from jzo._solvers.default.solver import Auto

# What a search has learnt of F itself. A finished run is judged by it, so it outlasts
# the version of the search for as long as it keeps its name and shape.
FINDINGS = (
    "noise.matters",
    "noise.checks",
    "outputs.unit",
    "outputs.mean",
    "outputs.error",
)


def restored(
    solver: "Auto", space: ScaledSpace, fresh: DefaultState, saved: Saved
) -> Restored:
    _refuse_another_goal(space, fresh, saved)
    if (has_model := saved.get(CHOICES + "has_model")) is not None:
        fresh = _replanned(solver, space, fresh, bool(has_model))
    # NumPy lets a type drift as a run goes on, and the same bits need the same types.
    keeps_types = xp.is_numpy and saved["incumbent.lag"].dtype == np.float64
    state = filled(fresh.replace(trials=None, search=None), saved, keeps_types)
    state = state.replace(trials=_refitted(fresh.trials, under("trials.", saved)))
    search = under("search.", saved)
    is_current = search.get("version") == SEARCH_VERSION
    if is_current and search.keys() == named_leaves(fresh.search).keys():
        with contextlib.suppress(Misfit):
            same = filled(fresh.search, search, keeps_types)
            return Restored(state.replace(search=same))
    if "version" not in search:  # a migration has seen to the samples and the budget
        return Restored(restarted(solver, space, state, search))
    # The next iteration would have cost no more, so a finished run stays finished.
    # Its samples are passed over, as an `AskTell` may have given them out.
    cost = 4 * int(state.batch_size)
    state = state.replace(next_sample=state.next_sample + np.int32(cost))
    least_budget = min(int(state.num_evals) + cost, UNLIMITED)
    return Restored(restarted(solver, space, state, search), least_budget)


def _refuse_another_goal(space: ScaledSpace, fresh: DefaultState, saved: Saved) -> None:
    had_limits = bool(saved[CHOICES + "has_limits"])
    if had_limits != (space.limits is not None):
        remedy = "Pass the same subject_to" if had_limits else "Leave subject_to out"
        was = "under" if had_limits else "without"
        raise Misfit(f"it is of a run {was} subject_to. {remedy}")
    if np.shape(saved["incumbent.row"]) != np.shape(fresh.incumbent.row):
        raise Misfit(
            "its objective had another number of residuals or outputs. Use the same "
            "objective as before"
        )


def limits_of(state: State) -> tuple[float, float]:
    """The evaluations and iterations that a run's plan was made for."""
    evals, iters = int(state.budget.max_evals), int(state.budget.max_iters)
    return (
        math.inf if evals == UNLIMITED else evals,
        math.inf if iters == UNLIMITED else iters,
    )


def _replanned(
    solver: "Auto", space: ScaledSpace, fresh: DefaultState, has_model: bool
) -> DefaultState:
    """A run keeps its model, or its lack of one, unless the batch now rules it out."""
    has_model = has_model and (solver.batch_size or 1) <= LARGEST_MODEL_BATCH
    if has_model == fresh._choices()["has_model"]:
        return fresh
    evals, iters = limits_of(fresh)
    batch, is_model_only = solver.batch_size, solver._is_model_only
    plan = make_plan(space, fresh.layout, evals, iters, batch, is_model_only, has_model)
    sampler = fresh.sampler.replace(batch=plan.pairs, route=plan)
    blank = State(**common_fields(fresh)).replace(sampler=sampler)
    return _started(solver.replace(known=None), space, blank)


@compiled
def _started(solver: "Auto", space: ScaledSpace, blank: State) -> DefaultState:
    return solver.start(space, blank)


def _refitted(fresh: Trials | None, saved: Saved) -> Trials | None:
    """The saved trials, or the latest of them, in a ring of the present size."""
    if fresh is None or not saved:
        return fresh
    ids, count, size = saved["ids"], saved["count"], len(fresh.ids)
    kept = np.flatnonzero((ids >= 0) & (ids >= count - size))

    def column(name: str, like: Array) -> np.ndarray:
        if name == "count" or len(ids) == size == len(saved[name]):
            return np.asarray(saved[name], like.dtype)
        table = np.full(like.shape, {"ids": -1, "replicas": 1}.get(name, 0), like.dtype)
        table[ids[kept] % size] = saved[name][kept]
        return table

    return with_leaves(fresh, [column(*one) for one in named_leaves(fresh).items()])


def restarted(
    solver: "Auto", space: ScaledSpace, state: DefaultState, search: Saved
) -> DefaultState:
    """With a new search, which takes only the `FINDINGS` from the arrays of another."""
    new = _from_the_answer(solver, space, state)
    leaves = named_leaves(new.search)
    found = {
        name: np.asarray(search[name], leaves[name].dtype)
        for name in FINDINGS
        if name in search and name in leaves
        if np.shape(search[name]) == leaves[name].shape
    }
    leaves |= found
    return new.replace(search=with_leaves(new.search, leaves.values()))


@compiled
def _from_the_answer(
    solver: "Auto", space: ScaledSpace, state: DefaultState
) -> DefaultState:
    with like_numpy():
        # Under noise the answer may be ahead of the incumbent. Before the first
        # iteration it is the start, and a known point may be ahead of it.
        old = state.incumbent
        point = xp.where(state.num_iters > 0, state.point, old.point)
        inside = space.allowed(point)  # the set may be a new one
        rounding = 16 * xp.finfo(point.dtype).eps * abs(point).max()
        outside = first_incumbent(inside, with_rows(old.row, 0, np.inf))
        is_inside = abs(inside - point).max() <= rounding
        incumbent = select(is_inside, old.afresh().replace(point=point), outside)
        state = state.replace(incumbent=typed_like(incumbent, old))
    return solver._search_anew(space, state).replace(scale=state.scale)
