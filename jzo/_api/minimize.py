"""The front door."""

import contextlib
import os
from collections.abc import Callable
from typing import Any

from jax import Array
from jax.sharding import Mesh

from jzo._core import checks
from jzo._core.front_end import front_end
from jzo._core.placement import outside_any_mesh, unplaced
from jzo._core.pytree import Numeric, PyTree, is_traced
from jzo._objective.problem import Problem, blackbox_of, staged, without_geometry
from jzo._run import verdict
from jzo._run.checkpoint import snapshot
from jzo._run.checkpoint.store import Store
from jzo._run.driver import Driver, Report
from jzo._run.host.dialogue import on_host
from jzo._run.host.engine import HostEngine
from jzo._run.loop import CompiledEngine
from jzo._run.preparation import prepare, read_budget
from jzo._run.records import Run
from jzo._run.result import Result
from jzo._solvers.auto import solver_or_default
from jzo._solvers.interface import Solver


@front_end
def minimize(
    fun: Callable,
    x0: PyTree,
    *,
    key: Any,
    sample: Callable[[Array], PyTree] | None = None,
    data: PyTree = None,
    args: tuple = (),
    constraint: Any = None,
    solver: Solver | None = None,
    max_evals: float | None = None,
    max_iters: float | None = None,
    keep_feasible: bool | None = None,
    scale: PyTree = None,
    frozen: Any = None,
    tol: Numeric | None = None,
    callback: Callable[[Report], Any] | None = None,
    callback_every: int = 1,
    progress: bool = False,
    mesh: Mesh | None = None,
    checkpoint: str | os.PathLike | None = None,
    checkpoint_every: int | None = None,
    resume: Result | None = None,
) -> Result:
    """Minimises f(x) = E[F(x, ξ)] over a closed convex set, from values of F alone.

    It compiles itself, and also works under `jit` and `vmap` if the host-side
    options (a black box, `callback`, `progress`, `checkpoint`, `resume`) are off.

    Args:
        fun: `fun(x, *args)` if deterministic, `fun(x, xi, *args)` if random, told
            apart by its required parameters. Or a `jzo.blackbox`.
        x0: the start, any pytree. Its floats move and the rest is passed through.
        key: an int or a JAX random key.
        sample: `sample(key) -> xi`. Without it or `data`, `xi` is a random key.
        data: arrays with one leading axis. `xi` is one row, drawn uniformly.
        args: further arguments of `fun`. Arrays and numbers are traced.
        constraint: a set such as `jzo.box(0, 1)`, or a projection `x -> x`.
        solver: `jzo.auto()` by default.
        max_evals: a hard limit on the calls of `fun`, the final value included.
        max_iters: a hard limit on the iterations. One of the two is required.
        keep_feasible: project each probe, so that `fun` is never called outside the
            set. It is on for `auto` and off for the other solvers, which then smooth
            F∘Π, whose slope across a boundary is halved.
        scale: the typical size of each variable, a number or a pytree. The solver
            works on x/scale, and its settings are in those units.
        frozen: bools in the structure of x0, or a function of x0 that returns them.
            A leaf marked True is not probed, moved or counted in n.
        tol: stop when the residual plus twice its error stays below this.
        callback: called with a report that has `x`, `num_iters`, `num_evals`,
            `info`, `state`, and the `value` seen around `probed_x`. It stops the run
            by returning True.
        callback_every: the iterations between calls of `callback`.
        progress: show a progress bar.
        mesh: devices over which each batch is split.
        checkpoint: a folder to save the run in. A run found there is resumed.
        checkpoint_every: the iterations between saves. By default, once a minute.
        resume: an earlier result to go on from. The budget counts from its start.

    Returns:
        A `jzo.Result`. Check its `success`: a failed run does not raise. An exception
        from `fun`, or Ctrl-C, propagates with the run so far as its `.result`.

    Examples:
        >>> import jax, jax.numpy as jnp, jzo
        >>> def loss(x, key):
        ...     return jnp.abs(x - 2 - 0.01 * jax.random.normal(key, x.shape)).sum()
        >>> box = jzo.box(0, [1, 5])
        >>> result = jzo.minimize(loss, [0, 0], key=0, constraint=box, max_evals=5000)
        >>> print(result.x.round(2), result.success)
        [1. 2.] True
    """
    problem = Problem(
        fun,
        sample=sample,
        data=data,
        args=args,
        constraint=constraint,
        keep_feasible=keep_feasible,
        scale=scale,
        frozen=frozen,
    )
    solver = solver_or_default(solver)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function, but got {callback!r}.")
    if checkpoint_every is not None:
        checkpoint_every = checks.count("checkpoint_every", checkpoint_every)
        if checkpoint is None:
            raise ValueError("checkpoint_every needs a folder: pass checkpoint= too.")
    callback_every = checks.count("callback_every", callback_every)

    with contextlib.ExitStack() as stack:
        engine, run = stack.enter_context(
            open_engine(problem, solver, x0, key, max_evals, max_iters, tol, mesh)
        )
        if resume is not None:
            run = _resumed(resume, solver, run)
        store = None
        if checkpoint is not None:
            store = Store(checkpoint, solver.identity(), engine.is_shared)
            if not is_traced(run):
                stack.enter_context(store.locked())
                run = store.load(engine.config, run)[0]
        is_fresh = resume is None and store is None
        if not is_fresh and not is_traced(run):
            run = verdict.reopened(engine.config, run)
        limits = read_budget(max_evals, max_iters)
        hooks = callback, callback_every, bool(progress), store, checkpoint_every
        return Driver(engine, run, limits, *hooks, is_fresh).finish()


@contextlib.contextmanager
def open_engine(
    problem: Problem,
    solver: Solver,
    x0: PyTree,
    key: Any,
    max_evals: Any,
    max_iters: Any,
    tol: Any = None,
    mesh: Mesh | None = None,
) -> Any:
    """Yields the engine that suits the objective, and the start of the run."""
    arguments = problem, solver, x0, key, max_evals, max_iters, tol
    blackbox = blackbox_of(problem)
    if blackbox is None:
        with contextlib.nullcontext() if mesh is None else outside_any_mesh():
            config, run = prepare(*arguments)
            problem = without_geometry(problem)
            problem = staged(problem, run.state.layout, run.state.fixed)
        yield CompiledEngine(config, problem, mesh), run
        return
    if mesh is not None:
        raise ValueError(
            "mesh splits a JAX objective. For a black box, pass workers= or executor= "
            "to jzo.blackbox."
        )
    config, run = on_host(prepare)(problem, solver, unplaced(x0), *arguments[3:])
    if is_traced((config, run)):
        raise TypeError(
            "A black box runs in Python, so it cannot be used under jit or vmap. Call "
            "minimize directly."
        )
    with blackbox.evaluator() as evaluate:
        yield HostEngine(config, problem, evaluate), run


def _resumed(result: Result, solver: Solver, fresh: Run) -> Run:
    if not isinstance(result, Result):
        raise TypeError(f"resume must be a jzo.Result, but got {result!r}.")
    if is_traced((result, fresh)):
        raise ValueError(
            "resume cannot be used under jit or vmap. Call minimize directly, or go on "
            "from result.state with solver.update."
        )
    saved = snapshot.take(result._solver, result._run)
    return snapshot.restore(saved, solver.identity(), fresh, "The result to resume")
