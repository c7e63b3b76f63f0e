"""The solver interface: pure `init` and `update` over immutable state."""

import inspect
import sys
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import jax
from jax import Array

from jzo._compile.readings import forget, reading_of
from jzo._core import checks
from jzo._core.budget import Budget, read_limit
from jzo._core.front_end import front_end
from jzo._core.layout import Layout
from jzo._core.pytree import AnyArray, Node, Numeric, PyTree
from jzo._estimator.oracle import Oracle
from jzo._objective.evaluation import staged, with_traced_outputs
from jzo._objective.problem import (
    Problem,
    blackbox_of,
    has_limits,
    require_traceable,
    space_of,
    start_of,
    without_geometry,
)
from jzo._sampling.directions import Directions
from jzo._sampling.sampler import Sampler, Sampling, checked_sampler
from jzo._sets.scaled_space import ScaledSpace
from jzo._solvers.held import warn_of_held_integers
from jzo._solvers.iteration import compiled_update
from jzo._solvers.saved import Restored, Saved, filled
from jzo._solvers.settings import with_staged_schedules
from jzo._solvers.startup import begin
from jzo._solvers.state import Info, State


class OwnOutputs(NamedTuple):
    """A run's own estimate of the outputs at its answer.

    Attributes:
        error: the standard error of `mean`, or 0 where the run has no estimate.
        tolerance: a miss of a limit that is no fault, even without noise.
    """

    mean: Array
    error: Array
    tolerance: Array


class Solver(Node):
    """An update rule, as pure functions `init` and `update` over a `jzo.State`.

    For one of your own, subclass it with your settings as annotated fields, and write
    `step`, `sampling` and perhaps `start`. It then works wherever a solver does.

    Examples:
        >>> import jzo
        >>> class SignDescent(jzo.Solver):
        ...     rate: float
        ...     def sampling(self, n):
        ...         return jzo.Sampling(batch_size=n, directions="orthogonal")
        ...     def step(self, oracle, space, state):
        ...         g = oracle.gradient(state.point, 0.01, state.batch_size)
        ...         signs = g.gradient / abs(g.gradient)
        ...         x, residual = space.descend(state.point, signs, self.rate)
        ...         info = jzo.Info(g.value, residual, g.error, self.rate, 0.01, 2)
        ...         return state.replace(point=x), info
        >>> fun, solver = lambda x: (x**2).sum(), SignDescent(0.25)
        >>> print(jzo.minimize(fun, [3, -4], key=0, solver=solver, max_iters=8).x)
        [ 1. -2.]
    """

    name: ClassVar[str] = ""  # in a checkpoint. By default, that of the class
    evals_per_pair: ClassVar[int] = 2
    keeps_feasible: ClassVar[bool] = False  # the default of `keep_feasible`
    keeps_start: ClassVar[bool] = False  # the start replaces an answer that is worse
    values_new_point: ClassVar[bool] = False  # `info.value` is F at the new `state.x`
    # Its `_ask` and `_tell` also run in NumPy, so a black box needs no replay.
    _asks_and_tells: ClassVar[bool] = False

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
        solver = with_staged_schedules(suited(self, problem))
        if has_limits(problem):
            layout, _, fixed = start_of(problem, x0)
            problem = with_traced_outputs(problem, layout, fixed)
        state = begin(solver, problem, x0, key, *limits)[1]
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
        read = reading_of(problem, types, lambda: _read(problem, layout, fixed))
        solver = reading_of(self, None, lambda: with_staged_schedules(self))
        solver = suited(solver, problem)
        space = space_of(read, layout, fixed, self.keeps_feasible)
        return compiled_update(solver, without_geometry(read), space, state)

    def plan(
        self, space: ScaledSpace, layout: Layout, evals: float, iters: float
    ) -> tuple[Sampler, float]:
        """Before tracing: how to sample, and about how many evaluations it takes."""
        wanted = self.sampling(layout.size)
        batch = checks.count("batch_size", wanted.batch_size)
        options = wanted.directions, wanted.share_sample, wanted.chunk_size
        sampler = checked_sampler(*options).replace(batch=batch)
        return sampler, min(evals, self.evals_per_pair * batch * iters)

    def sampling(self, n: int) -> Sampling:
        """The batch and the directions for n variables, from static fields alone."""
        raise NotImplementedError(f"{type(self).__name__} needs a method sampling(n).")

    def start(self, space: ScaledSpace, state: State) -> State:
        """Adds the rule's own fields, if it has any."""
        return state

    def step(self, oracle: Oracle, space: ScaledSpace, state: Any) -> tuple[Any, Info]:
        """The rule itself. It calls `oracle` a fixed number of times."""
        raise NotImplementedError

    def replanned(self, state: Any, budget: Budget) -> Any:
        """The state under another budget. This is called on the host."""
        return state.replace(budget=budget)

    def fitted_to(self, state: Any, saved: Mapping[str, Any]) -> Any:
        """A new state with the fields of a saved one, if the budget decides those."""
        return state

    def _restored(self, space: ScaledSpace, fresh: Any, saved: Saved) -> Restored:
        """A saved state, under the budget of the new state `fresh`."""
        return Restored(filled(self.fitted_to(fresh, saved), saved))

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

    def _ask(self, space: ScaledSpace, state: Any, drawn: Directions) -> Any:
        """An iteration's `points`, `samples`, `replicas` and `is_wanted`."""
        raise NotImplementedError

    def _tell(
        self, space: ScaledSpace, state: Any, request: Any, rows: AnyArray
    ) -> tuple[Any, Info]:
        """The rest of `step`, given a row for each point of the request."""
        raise NotImplementedError

    def _pairs_behind(self, state: Any, info: Info) -> Any:
        """How many pairs the residual of an iteration rests on."""
        return info.batch_size

    def _has_tried_everything(self, state: Any) -> Any:
        """Whether F has no noise, and the rule can find no point that is new."""
        return False

    def _outputs(self, state: Any) -> OwnOutputs | None:
        """What a rule that takes `subject_to` has learnt of the outputs."""
        return None

    def _for_outputs(self) -> "Solver":
        raise ValueError(
            f"subject_to needs the default solver, but got {self!r}. Leave solver out, "
            f"or pass jzo.auto(...) or jzo.surrogate(...)."
        )

    def identity(self) -> str:
        """Two solvers with the same identity can continue each other's runs."""
        return self.name or type(self).__qualname__

    def arguments(self) -> dict[str, Any]:
        """What its factory was called with."""
        return vars(self)

    def __repr__(self) -> str:
        factory = getattr(sys.modules.get(type(self).__module__), self.name, None)
        if factory is None or not type(self).__module__.startswith("jzo."):
            return super().__repr__()
        given = self.arguments()
        written = [
            f"{name}={given[name]!r}"
            for name, parameter in inspect.signature(factory).parameters.items()
            if repr(given[name]) != repr(parameter.default)
        ]
        home = "jzo.baselines" if factory.__module__.endswith("baselines") else "jzo"
        return f"{home}.{self.name}({', '.join(written)})"


def suited(solver: Solver, problem: Problem) -> Solver:
    """The solver, unless the problem has `subject_to` and the solver cannot take it."""
    return solver._for_outputs() if has_limits(problem) else solver


def _read(problem: Problem, layout: Layout, fixed: tuple) -> Problem:
    if has_limits(problem):
        problem = with_traced_outputs(problem, layout, fixed)
    return staged(problem, layout, fixed)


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
