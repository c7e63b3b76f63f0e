"""One iteration of any rule: counted, guarded and compiled."""

from typing import TYPE_CHECKING, Any

from jax import Array

from jzo._compile.cache import Options, compiled
from jzo._core.arrays import xp
from jzo._estimator.oracle import Oracle
from jzo._estimator.traced import Objective, TracedOracle
from jzo._objective.problem import Problem
from jzo._sampling.sampler import Sampler
from jzo._sets.scaled_space import ScaledSpace
from jzo._solvers.state import Info, State

if TYPE_CHECKING:
    from jzo._solvers.interface import Solver


def iterate(
    solver: "Solver", oracle: Oracle, space: ScaledSpace, state: Any
) -> tuple[Any, Info]:
    new, info = solver.step(oracle, space, state)
    evals = 2 * oracle.num_pairs
    return counted(solver, state, new, info, evals, oracle.num_dropped)


def counted(
    solver: "Solver", state: Any, new: Any, info: Info, evals: Any, dropped: Any
) -> tuple[Any, Info]:
    """A step of the rule, counted, and guarded against values that are not finite."""
    info = info.typed(state.point.dtype)
    diverged = ~xp.isfinite(new.point).all()
    blind = xp.isnan(info.value)
    point = last_good = xp.where(diverged, state.point, new.point)
    if not solver.values_new_point:
        # With no finite pair there is no gradient to lead back, so retreat halfway.
        halfway = state.point + (state.last_good - state.point) / 2
        point = xp.where(blind, halfway, point)
        last_good = xp.where(blind, state.last_good, state.point)
    new = new.replace(
        point=point,
        last_good=last_good,
        num_iters=state.num_iters + 1,
        num_evals=state.num_evals + evals,
        num_dropped=state.num_dropped + dropped,
    )
    if info.is_flat is None:
        info = info.replace(is_flat=(info.residual == 0) & (info.error == 0))
    return new, info.replace(diverged=diverged & ~blind)


def traced_oracle(
    problem: Problem,
    space: ScaledSpace,
    state: State,
    sampler: Sampler,
    iteration: Array,
) -> TracedOracle:
    objective = Objective(problem, state.fixed, state.layout)
    return TracedOracle(objective, space, sampler, state.key, iteration)


def traced_update(
    solver: "Solver", problem: Problem, space: ScaledSpace, state: State
) -> tuple[State, Info]:
    sampler = Objective(problem, state.fixed, state.layout).fitted(state.sampler)
    oracle = traced_oracle(problem, space, state, sampler, state.num_iters)
    return iterate(solver, oracle, space, state)


def _options(
    solver: "Solver", problem: Problem, space: ScaledSpace, state: State
) -> Options:
    return Objective(problem, state.fixed, state.layout).options()


compiled_update = compiled(traced_update, _options)
