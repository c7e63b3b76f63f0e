"""The front door."""

import contextlib
import os
import time
from collections.abc import Callable
from typing import Any

from jax import Array
from jax.sharding import Mesh

from jzo._compile.staged import is_under_jit
from jzo._core import checks
from jzo._core.front_end import front_end
from jzo._core.pytree import PyTree, Scalar, is_traced
from jzo._objective.problem import Problem, is_random, with_residuals
from jzo._run import findings
from jzo._run.checkpoint import snapshot
from jzo._run.checkpoint.former import formats
from jzo._run.checkpoint.former.log import with_former_calls
from jzo._run.checkpoint.store import Store
from jzo._run.clock import NO_CLOCK_UNDER_JIT, Clock
from jzo._run.driver import Driver, Report
from jzo._run.engines import open_engine, reopened
from jzo._run.preparation import read_budget
from jzo._run.records import Run, RunConfig
from jzo._run.result import Result
from jzo._solvers.default.known import given_known
from jzo._solvers.default.solver import solver_or_default
from jzo._solvers.held import warn_of_held_integers
from jzo._solvers.interface import Solver, suited


@front_end
def minimize(
    fun: Callable,
    x0: PyTree,
    *,
    key: Any,
    sample: Callable[[Array], PyTree] | None = None,
    data: PyTree = None,
    args: tuple = (),
    has_aux: bool = False,
    constraint: Any = None,
    subject_to: Any = None,
    integer: Any = None,
    known: Any = None,
    solver: Solver | None = None,
    max_evals: float | None = None,
    max_iters: float | None = None,
    max_time: float | None = None,
    keep_feasible: bool | None = None,
    scale: PyTree = None,
    frozen: Any = None,
    tol: Scalar | None = None,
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
    options (a black box, `max_time`, `callback`, `progress`, `checkpoint`, `resume`)
    are off.

    Args:
        fun: `fun(x, *args)` if deterministic, `fun(x, xi, *args)` if random, told
            apart by its required parameters. Or a `jzo.blackbox`.
        x0: the start, any pytree. Its floats move and the rest is passed through.
        key: an int or a JAX random key.
        sample: `sample(key) -> xi`. Without it or `data`, `xi` is a random key.
        data: arrays with one leading axis. `xi` is one row, drawn uniformly.
        args: further arguments of `fun`. Arrays and numbers are traced.
        has_aux: `fun` returns `(value, outputs)`, with a pytree of numbers, bools and
            arrays, whose means are `result.aux`. A black box is called once more.
        constraint: a set such as `jzo.box(0, 1)`, or a projection `x -> x`.
        subject_to: a set in which the mean of the outputs must lie, such as
            `jzo.box({"service": 0.95})`. It implies `has_aux`, and needs `jzo.auto`
            or `jzo.surrogate`.
        integer: bools in the structure of x0, or a function of x0 that returns them.
            A variable marked True reaches `fun` and the result as a whole number.
        known: evaluations from before the run, which cost none of its budget: `(points,
            values)` with each value as `fun` returns it, a DataFrame with a column for
            each variable and one named `value`, or the path of a log. The search
            begins at the best of them. It needs `jzo.auto` or `jzo.surrogate`. A
            resumed run ignores it.
        solver: `jzo.auto()` by default.
        max_evals: a hard limit on the calls of `fun`, the final value included.
        max_iters: a hard limit on the iterations.
        max_time: the seconds that this call may take, compiling included. The solver
            plans by its measured pace. One of the three limits is required.
        keep_feasible: project each probe, so that `fun` is never called outside the
            set. It is on for `auto` and `surrogate`. With it the other solvers smooth
            F∘Π, whose slope across a boundary is halved, so for them it is off.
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

        With other outputs, and a limit on the time:

        >>> def both(x):
        ...     return (x - 2) ** 2, {"double": 2 * x}
        >>> limits = {"max_evals": 50, "max_time": 600}
        >>> result = jzo.minimize(both, 0.0, key=0, has_aux=True, **limits)
        >>> print(result.aux["double"].round(2))
        4.0

        The fewest whole units that meet the demand on 90% of days:

        >>> def day(stock, key):
        ...     return stock, {"met": jax.random.poisson(key, 4.4) <= stock}
        >>> limits = {"subject_to": jzo.box({"met": 0.9}), "integer": True}
        >>> stock = jzo.minimize(day, 12, key=0, max_evals=5000, **limits).x
        >>> print(7 <= stock <= 10)  # 7 is enough, but it may err on the safe side
        True
    """
    return solve(**locals())


def solve(
    fun: Callable,
    x0: PyTree,
    *,
    key: Any,
    known: Any,
    solver: Solver | None,
    max_evals: float | None,
    max_iters: float | None,
    max_time: float | None,
    tol: Scalar | None,
    callback: Callable[[Report], Any] | None,
    callback_every: int,
    progress: bool,
    mesh: Mesh | None,
    checkpoint: str | os.PathLike | None,
    checkpoint_every: int | None,
    resume: Result | None,
    is_fit: bool = False,
    **of_problem: Any,
) -> Result:
    """The run of `minimize`, or if it `is_fit` that of `least_squares`."""
    started = time.monotonic()
    problem = Problem(fun, **of_problem)
    solver = given_known(suited(solver_or_default(solver), problem), known)
    if is_fit:
        problem = with_residuals(problem)
        if is_random(problem) and not solver._asks_and_tells:
            checks.warn(
                f"{solver!r} sees only each sample's ‖r‖², so it minimises the mean of "
                f"the squares, and noise that depends on x biases the fit. Leave "
                f"solver out to minimise the squared norm of the mean."
            )
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function, but got {callback!r}.")
    if checkpoint_every is not None:
        checkpoint_every = checks.count("checkpoint_every", checkpoint_every)
        if checkpoint is None:
            raise ValueError("checkpoint_every needs a folder: pass checkpoint= too.")
    callback_every = checks.count("callback_every", callback_every)

    max_time = checks.seconds("max_time", max_time)
    limits = read_budget(max_evals, max_iters, max_time)
    if resume is not None and not isinstance(resume, Result):
        raise TypeError(f"resume must be a jzo.Result, but got {resume!r}.")
    if resume is not None and resume._is_fit != is_fit:
        other = "minimize" if is_fit else "least_squares"
        raise ValueError(
            f"The result to resume is from jzo.{other}. Pass it to that, or start a "
            f"new run from result.x."
        )
    if max_time is not None and (
        is_under_jit() or is_traced((problem, solver, x0, key, tol))
    ):
        raise ValueError(NO_CLOCK_UNDER_JIT)

    with contextlib.ExitStack() as stack:
        store = None
        if checkpoint is not None:
            is_shared = isinstance(mesh, Mesh) and mesh.is_multi_process
            store = Store(checkpoint, solver.identity(), is_shared)

        def recall() -> findings.Findings | None:
            if store is not None:  # before fun is called
                stack.enter_context(store.locked())
            return findings.recalled(store, resume)

        arguments = problem, solver, x0, key, *limits, tol, mesh, max_time, recall
        engine, run = stack.enter_context(open_engine(*arguments))
        warn_of_held_integers(problem, run.state.layout, run.start, run.state.fixed)
        if resume is not None:
            run = _resumed(resume, engine.config, run)
        if store is not None and not is_traced(run):
            run = store.load(engine.config, run)[0]
            findings.keep(store, engine.config)
        is_fresh = resume is None and store is None
        if not is_fresh and not is_traced(run):
            run = reopened(engine, run)
        logged = with_former_calls(engine.config, engine.evaluator, run)
        if logged is not run:
            run, is_fresh = logged, False
        clock = None if max_time is None else Clock(engine, max_time, started)
        hooks = callback, callback_every, bool(progress), store, checkpoint_every
        return Driver(engine, run, limits, *hooks, is_fresh, clock).finish()


def _resumed(result: Result, config: RunConfig, fresh: Run) -> Run:
    if is_traced((result, fresh)):
        raise ValueError(
            "resume cannot be used under jit or vmap. Call minimize directly, or go on "
            "from result.state with solver.update."
        )
    lacks_outputs = result._outputs is None and fresh.assessment.outputs_at_answer
    if lacks_outputs and result.num_iters == 0:  # its very first call failed
        return fresh
    if lacks_outputs:
        raise ValueError(
            "The result to resume is from a run without has_aux. Leave has_aux out, or "
            "start a new run from result.x."
        )
    source = "The result to resume"
    saved = formats.of_result(result._solver, result._run, config, fresh, source)
    return snapshot.restore(saved, config, fresh, source)
