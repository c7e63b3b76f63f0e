"""The solver interface: pure `init` and `update` over immutable state."""

from collections.abc import Mapping
from typing import Any, ClassVar

import jax
from jax import Array

from jzo._compile.readings import forget, reading_of
from jzo._core.budget import Budget, read_limit
from jzo._core.front_end import front_end
from jzo._core.layout import Layout
from jzo._core.pytree import Node, Numeric, PyTree
from jzo._estimator.oracle import Oracle
from jzo._objective.problem import (
    Problem,
    blackbox_of,
    require_traceable,
    space_of,
    staged,
    without_geometry,
)
from jzo._sampling.sampler import Sampler
from jzo._sets.scaled_space import ScaledSpace
from jzo._solvers.held import warn_of_held_integers
from jzo._solvers.iteration import compiled_update
from jzo._solvers.settings import with_staged_schedules
from jzo._solvers.startup import begin
from jzo._solvers.state import Info, State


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
        state = begin(with_staged_schedules(self), problem, x0, key, *limits)[1]
        warn_of_held_integers(problem, state.layout, state.point, state.fixed)
        return state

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
        return compiled_update(solver, without_geometry(read), space, state)

    def plan(
        self, space: ScaledSpace, layout: Layout, evals: float, iters: float
    ) -> tuple[Sampler, float]:
        """Before tracing: how to sample, and about how many evaluations it takes."""
        raise NotImplementedError

    def start(self, space: ScaledSpace, state: State) -> State:
        """Adds the rule's own fields and its first batch size."""
        raise NotImplementedError

    def step(self, oracle: Oracle, space: ScaledSpace, state: Any) -> tuple[Any, Info]:
        """The rule itself. It calls `oracle` a fixed number of times."""
        raise NotImplementedError

    def replanned(self, state: Any, budget: Budget) -> Any:
        """The state under another budget. This is called on the host."""
        return state.replace(budget=budget)

    def fitted_to(self, state: Any, saved: Mapping[str, Any]) -> Any:
        """A new state with the fields of a saved one, if the budget decides those."""
        return state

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

    def geometry(self, space: ScaledSpace, state: Any) -> ScaledSpace:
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
