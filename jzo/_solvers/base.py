"""The solver interface: pure `init` and `update` over immutable state."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jzo._budget import Budget, make_budget, read_limit
from jzo._compile import Options, compiled
from jzo._estimator import Oracle
from jzo._front_end import front_end
from jzo._layout import Layout, read_start
from jzo._problem import (
    Problem,
    blackbox_of,
    frozen_of,
    require_traceable,
    sample_size,
    space_of,
    staged,
    without_geometry,
)
from jzo._pytree import Node, Numeric, PyTree, is_traced, static
from jzo._run.status import MESSAGES, Status
from jzo._sampling.counter import root_key
from jzo._sampling.sampler import Sampler
from jzo._settings import with_staged_schedules
from jzo._space import Space
from jzo._staging.readings import forget, reading_of
from jzo._traced import Objective, TracedOracle


class State(Node):
    """What a solver carries from one iteration to the next.

    Attributes:
        x: the iterate, in the structure of x0.
        num_iters: the iterations done, k.
        num_evals: the evaluations used.
        num_dropped: the pairs dropped for a value that was not finite.
        batch_size: the pairs in the next batch.
    """

    point: Array
    last_good: Array  # the latest iterate around which F was finite
    fixed: tuple
    key: Array
    budget: Budget
    num_iters: Array
    num_evals: Array
    num_dropped: Array
    batch_size: Array
    layout: Layout = static()
    sampler: Sampler = static()

    @property
    def x(self) -> PyTree:
        return self.layout.unflatten(self.point, self.fixed)


class Info(Node):
    """What one iteration saw and chose.

    Attributes:
        value: the mean of F over the probes around the iterate that the step left.
            For a solver with `values_new_point`, the value of the iterate it reached.
        residual: the norm of the estimated residual there; without a constraint,
            of the estimated gradient.
        error: the estimated root mean squared error of that gradient.
        learning_rate: γ_k.
        smoothing: η_k.
        batch_size: N_k.
        diverged: the step was not finite, and was not taken.
        is_flat: the probes showed no change in F. If a rule leaves it out, it is
            whether `residual` and `error` are both 0.
    """

    value: Array
    residual: Array
    error: Array
    learning_rate: Array
    smoothing: Array
    batch_size: Array
    diverged: Any = False
    is_flat: Any = None


class Solver(Node):
    """An update rule. Subclasses write `plan`, `start` and `step`."""

    name: ClassVar[str]
    evals_per_pair: ClassVar[int] = 2
    keeps_feasible: ClassVar[bool] = False  # the default of `keep_feasible`
    keeps_start: ClassVar[bool] = False  # the start replaces an answer that is worse
    values_new_point: ClassVar[bool] = False  # `info.value` is F at the new `state.x`

    @front_end
    def init(
        self,
        problem: Problem,
        x0: PyTree,
        key: Any,
        *,
        max_evals: float | None = None,
        max_iters: float | None = None,
    ) -> Any:
        """The state at the projection of `x0`.

        The budget is for planning only: `update` does not enforce it.
        """
        _check_problem(problem)
        limits = read_limit("max_evals", max_evals), read_limit("max_iters", max_iters)
        forget(self, problem)
        return begin(with_staged_schedules(self), problem, x0, key, *limits)[1]

    @front_end
    def update(self, problem: Problem, state: Any) -> tuple[Any, Info]:
        """One iteration: the new state, and what was seen on the way.

        Like `jax.jit`, it traces your functions once, and keeps the globals and
        closures that they read. A new `Problem`, or `init`, has them read again.
        """
        _check_problem(problem)
        layout, fixed = state.layout, state.fixed
        types = layout, tuple(map(jax.typeof, fixed))
        read = reading_of(problem, types, lambda: staged(problem, layout, fixed))
        solver = reading_of(self, None, lambda: with_staged_schedules(self))
        space = space_of(read, layout, fixed, self.keeps_feasible)
        return _update(solver, without_geometry(read), space, state)

    def plan(self, n: int, evals: float, iters: float) -> tuple[Sampler, float]:
        """Before tracing: how to sample, and about how many evaluations it takes."""
        raise NotImplementedError

    def start(self, space: Space, state: State) -> State:
        """Adds the rule's own fields and its first batch size."""
        raise NotImplementedError

    def step(self, oracle: Oracle, space: Space, state: Any) -> tuple[Any, Info]:
        """The rule itself. It calls `oracle` a fixed number of times."""
        raise NotImplementedError

    def cost(self, state: Any) -> Array:
        """The evaluations that the next iteration will use."""
        return self.evals_per_pair * state.batch_size

    def answer(self, state: Any) -> Array:
        """The point whose projection a run ending now returns."""
        return state.point

    def probed(self, state: Any) -> Array:
        """The point that `info.value` describes, for the step that led to `state`."""
        return state.point if self.values_new_point else state.last_good

    def has_seen_noise(self, state: Any) -> Numeric:
        """Whether F has given two values at one point. A rule need not keep track."""
        return False

    def geometry(self, space: Space, state: Any) -> Space:
        """The space in whose units the rule reports its settings."""
        return space

    def identity(self) -> str:
        """Two solvers with the same identity can continue each other's runs."""
        return self.name


def _check_problem(problem: Problem) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem must be a jzo.Problem, but got {problem!r}. Wrap the objective: "
            f"jzo.Problem(fun)."
        )
    require_traceable(blackbox_of(problem), "A solver's init or update")


def check_solver(solver: Any) -> Solver:
    if not isinstance(solver, Solver):
        raise TypeError(
            f"solver must be made by a call such as jzo.auto() or "
            f"jzo.vrg_zo(0.01, 0.01, 32), but got {solver!r}."
        )
    return solver


def infinite_if_none(limit: int | None) -> float:
    return math.inf if limit is None else limit


def begin(
    solver: Solver,
    problem: Problem,
    x0: PyTree,
    key: Any,
    max_evals: int | None,
    max_iters: int | None,
) -> tuple[Space, Any, Numeric, float]:
    """The space, the first state, whether the set is empty, and the likely cost."""
    layout, point, fixed = read_start(x0, frozen_of(problem))
    space = space_of(problem, layout, fixed, solver.keeps_feasible)
    limits = map(infinite_if_none, (max_evals, max_iters))
    sampler, expected = solver.plan(layout.size, *limits)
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
    return State(
        point, point, fixed, key, budget, zero, zero, zero, zero, layout, sampler
    )


def first_state(solver: Solver, space: Space, blank: State) -> tuple[State, Array]:
    point = space.project(blank.point)
    is_empty = jnp.asarray(space.region is not None and space.region.misses(point))
    return solver.start(space, blank.replace(point=point, last_good=point)), is_empty


_start = compiled(first_state)


def iterate(
    solver: Solver, oracle: Oracle, space: Space, state: Any
) -> tuple[Any, Info]:
    """One step of the rule, counted, and guarded against values that are not finite."""
    new, info = solver.step(oracle, space, state)
    diverged = ~jnp.isfinite(new.point).all()
    blind = jnp.isnan(info.value)
    point = last_good = jnp.where(diverged, state.point, new.point)
    if not solver.values_new_point:
        # With no finite pair there is no gradient to lead back, so retreat halfway.
        halfway = state.point + (state.last_good - state.point) / 2
        point = jnp.where(blind, halfway, point)
        last_good = jnp.where(blind, state.last_good, state.point)
    new = new.replace(
        point=point,
        last_good=last_good,
        num_iters=state.num_iters + 1,
        num_evals=state.num_evals + 2 * oracle.num_pairs,
        num_dropped=state.num_dropped + oracle.num_dropped,
    )
    if info.is_flat is None:
        info = info.replace(is_flat=(info.residual == 0) & (info.error == 0))
    return new, info.replace(diverged=diverged & ~blind)


def traced_oracle(
    problem: Problem, space: Space, state: State, sampler: Sampler, iteration: Array
) -> TracedOracle:
    objective = Objective(problem, state.fixed, state.layout)
    return TracedOracle(objective, space, sampler, state.key, iteration)


def traced_update(
    solver: Solver, problem: Problem, space: Space, state: State
) -> tuple[State, Info]:
    sampler = state.sampler.fitted(state.layout.size, sample_size(problem))
    oracle = traced_oracle(problem, space, state, sampler, state.num_iters)
    return iterate(solver, oracle, space, state)


def _options(solver: Solver, problem: Problem, space: Space, state: State) -> Options:
    return Objective(problem, state.fixed, state.layout).options()


_update = compiled(traced_update, _options)
