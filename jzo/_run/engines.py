"""Opens the engine that suits an objective, once the first calls have been made."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

from jax.sharding import Mesh

from jzo._core.budget import UNLIMITED
from jzo._core.placement import outside_any_mesh, unplaced
from jzo._core.pytree import PyTree, is_traced
from jzo._core.status import Status
from jzo._objective.blackbox import Blackbox
from jzo._objective.evaluation import staged, with_traced_outputs
from jzo._objective.evaluator import open_evaluator
from jzo._objective.problem import (
    Problem,
    blackbox_of,
    has_aux,
    start_of,
    with_outputs,
    without_geometry,
)
from jzo._objective.source import Source
from jzo._run import first_calls, verdict
from jzo._run.driver import attach
from jzo._run.findings import Findings, of_first_process
from jzo._run.host.dialogue import on_host
from jzo._run.host.engine import HostEngine
from jzo._run.loop import CompiledEngine
from jzo._run.preparation import prepare
from jzo._run.records import Run, RunConfig
from jzo._solvers.interface import Solver

Recall = Callable[[], Findings | None]
Preparation = Callable[..., tuple[RunConfig, Run]]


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
    max_time: float | None = None,
    recall: Recall = lambda: None,
) -> Iterator[tuple[Any, Run]]:
    """Yields the engine and the start of the run.

    If fun has to be called first, the run is prepared twice: to check the arguments
    and project the start, and again with what the calls found.

    Args:
        recall: gives the findings of a run that is being resumed. Unless the run is
            traced, it is called once, after the checks and before any call of fun.
    """
    blackbox = blackbox_of(problem)
    prepared = functools.partial(
        prepare,
        solver=solver,
        x0=x0 if blackbox is None else unplaced(x0),
        key=key,
        max_evals=max_evals,
        max_iters=max_iters,
        tol=tol,
        max_time=max_time,
    )
    if blackbox is None:
        with contextlib.nullcontext() if mesh is None else outside_any_mesh():
            if has_aux(problem):
                layout, _, fixed = start_of(problem, x0)
                problem = with_traced_outputs(problem, layout, fixed)
            config, problem, run = _compiled(problem, prepared, mesh, max_time, recall)
        yield CompiledEngine(config, problem, mesh), run
        return
    if mesh is not None:
        raise ValueError(
            "mesh splits a JAX objective. For a black box, pass workers= or executor= "
            "to jzo.blackbox."
        )
    with _hosted(
        problem, blackbox, on_host(prepared, solver), max_time, recall
    ) as opened:
        yield opened


def reopened(engine: Any, run: Run) -> Run:
    """A resumed run, checked where the engine computes, so that nothing is compiled."""
    config = engine.config
    if engine.calls_python:
        return on_host(verdict.reopened, config.solver)(config, run)
    return verdict.reopened(config, run)


def _needs_timing(
    config: RunConfig, max_time: float | None, known: Findings | None
) -> bool:
    if max_time is None or known is None:
        return max_time is not None
    # A resumed run may have no evaluation to spare.
    return math.isnan(known.seconds) and config.max_evals == UNLIMITED


def _compiled(
    problem: Problem,
    prepared: Preparation,
    mesh: Mesh | None,
    max_time: float | None,
    recall: Recall,
) -> tuple[RunConfig, Problem, Run]:
    config, run = prepared(problem)
    ready = staged(without_geometry(problem), run.state.layout, run.state.fixed)
    found = None if is_traced(run) else recall()
    if _needs_timing(config, max_time, found):
        found = first_calls.timed(
            ready, run, int(config.max_evals), found or Findings()
        )
        if isinstance(mesh, Mesh) and mesh.is_multi_process:
            found = of_first_process(found)
    if found is not None and found.first_calls is not None:
        config, run = prepared(problem, first_calls=found.first_calls)
    return config, ready, run


@contextlib.contextmanager
def _hosted(
    problem: Problem,
    blackbox: Blackbox,
    prepared: Preparation,
    max_time: float | None,
    recall: Recall,
) -> Iterator[tuple[HostEngine, Run]]:
    config, run = prepared(problem)
    if is_traced((config, run)):
        raise TypeError(
            "A black box runs in Python, so it cannot be used under jit or vmap. Call "
            "minimize directly."
        )
    known, source = recall(), Source(problem)
    with open_evaluator(problem, blackbox) as evaluator:
        engine = HostEngine(config, source, evaluator)
        is_timed = _needs_timing(config, max_time, known)
        try:
            found = first_calls.made(engine, run, known, is_timed, max_time)
        except BaseException as error:
            if known is None:  # or else the run so far is the one being resumed
                with contextlib.suppress(Exception):
                    attach(error, engine.result(run, Status.UNFINISHED))
            raise
        if found.first_calls is not None or found.outputs is not None:
            problem = with_outputs(problem, found.outputs)
            config, run = prepared(problem, first_calls=found.first_calls)
            engine.reconfigure(config)
        yield engine, run
