"""The compiled loop, on one device or on a mesh."""

import contextlib
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jzo._compile.cache import Options, compiled, compiling
from jzo._compile.cpu import as_one_kernel
from jzo._core.arrays import xp
from jzo._core.budget import Budget
from jzo._core.flags import is_on
from jzo._core.placement import replicated
from jzo._core.pytree import Opaque, PyTree, is_traced
from jzo._estimator.traced import Objective
from jzo._objective.problem import Problem, without_geometry
from jzo._objective.samples import sample_size
from jzo._run import history, verdict
from jzo._run.assessment import assessed_verdict
from jzo._run.derivative import with_checked_derivative
from jzo._run.records import Run, RunConfig
from jzo._run.stopping import is_live, observe
from jzo._solvers.iteration import iterate, traced_oracle


def position(config: RunConfig, run: Run) -> Array:
    """Iterations, evaluations and whether the run is live, for one transfer."""
    state = run.state
    live = is_live(config, state, run.stopping)
    return xp.stack([state.num_iters, state.num_evals, live.astype(np.int32)])


def advance(
    config: RunConfig,
    problem: Problem,
    run: Run,
    pause: Budget,
    mesh: Mesh | None = None,
    lockstep: str | None = None,
) -> Run:
    """Iterates until the run ends or has reached one of the counts in `pause`.

    Random numbers are drawn for a block of iterations at a time. Blocks start at
    multiples of their length, so a pause changes no bit of the result.

    `lockstep` names an axis of `vmap` along which runs began together with one key.
    Those still live are at the same iteration, so one draw serves them all.
    """
    devices = mesh.size if mesh else 1
    objective = Objective(problem, run.state.fixed, run.state.layout)
    sampler = objective.fitted(run.state.sampler, devices)
    length = sampler.block_length(sample_size(problem))

    def oracle_at(k: Array) -> Any:
        oracle = traced_oracle(problem, config.space, run.state, sampler, k)
        oracle.axes = mesh.axis_names if mesh and devices > 1 else ()
        return oracle

    def goes_on(state: Any, stopping: Any) -> Array:
        paused = (state.num_iters >= pause.max_iters) | (
            state.num_evals >= pause.max_evals
        )
        return is_live(config, state, stopping) & ~paused

    def iteration(carry: tuple, inputs: tuple) -> tuple[tuple, tuple]:
        (state, stopping), (k, draws) = carry, inputs

        def step() -> tuple:
            oracle = oracle_at(k)
            if draws is not None:
                oracle.use(draws)
            new, info = iterate(config.solver, oracle, config.space, state)
            return (new, observe(config, stopping, new, info)), info

        if length == 1:
            carry, info, due = *step(), True
        else:
            due = goes_on(state, stopping) & (state.num_iters == k)
            carry, info = lax.cond(due, step, lambda: (carry, run.latest))
        return carry, (carry[0].num_evals, info, due)

    def block(run: Run) -> Run:
        first = run.state.num_iters & -length
        first = lax.pmax(first, lockstep) if lockstep else first
        ks = first + jnp.arange(length, dtype=np.int32)
        draws = jax.vmap(lambda k: oracle_at(k).draw())(ks) if length > 1 else None

        def scan() -> tuple[tuple, Array]:
            carry, (evals, *rest) = lax.scan(
                iteration, (run.state, run.stopping), (ks, draws)
            )
            return (carry, rest), evals

        ((state, stopping), (infos, done)), evals = (
            as_one_kernel(scan) if length > 1 else scan()
        )
        last = state.num_iters - 1 - first
        return run.replace(
            state=state,
            stopping=stopping,
            latest=jax.tree.map(lambda column: column[last], infos),
            history=history.record(run.history, ks, evals, infos, done),
        )

    return lax.while_loop(lambda run: goes_on(run.state, run.stopping), block, run)


def _options(config: RunConfig, problem: Problem, run: Run, *_: Any) -> Options:
    return Objective(problem, run.state.fixed, run.state.layout).options()


def _compiling_the_end(
    config: RunConfig, problem: Problem, run: Run, pause: Budget, placement: Opaque
) -> contextlib.AbstractContextManager:
    if placement.value[0] is not None:  # processes must compile in the same order
        return contextlib.nullcontext()
    return compiling(assessed_verdict, config, problem, run, verdict.code(None))


@functools.partial(compiled, options=_options, first_call=_compiling_the_end)
def _segment(
    config: RunConfig, problem: Problem, run: Run, pause: Budget, placement: Opaque
) -> tuple[Run, Array]:
    mesh, lockstep = placement.value

    def segment(config: RunConfig, problem: Problem, run: Run, pause: Budget) -> tuple:
        run = advance(config, problem, run, pause, mesh, lockstep)
        return run, position(config, run)

    if mesh is not None:
        # Every device holds the whole state and takes the same step.
        whole = PartitionSpec()
        segment = jax.shard_map(
            segment, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False
        )
    return segment(config, problem, run, pause)


_finish = compiled(assessed_verdict)


class CompiledEngine:
    """Runs a JAX objective, which must have been staged."""

    calls_python = False
    evaluator = None

    def __init__(
        self,
        config: RunConfig,
        problem: Problem,
        mesh: Mesh | None = None,
        lockstep: str | None = None,
    ) -> None:
        if mesh is not None and not isinstance(mesh, Mesh):
            raise TypeError(
                f"mesh must be a jax.sharding.Mesh, but got {mesh!r}. For all devices, "
                f"write jax.make_mesh((jax.device_count(),), ('batch',))."
            )
        # Uncompiled, the objective should see values, which a shard_map would hide.
        self.mesh = None if is_on("jax_disable_jit") else mesh
        self.lockstep = lockstep
        self.is_shared = mesh is not None and mesh.is_multi_process
        self.config, self.problem = self.placed((config, without_geometry(problem)))

    def placed(self, tree: PyTree) -> PyTree:
        """Moves large NumPy inputs to the devices once, not at every segment."""
        if self.mesh is not None:
            return tree if is_traced(tree) else replicated(tree, self.mesh)
        return jax.tree.map(
            lambda leaf: (
                jnp.asarray(leaf)
                if isinstance(leaf, np.ndarray) and leaf.size > 10_000
                else leaf
            ),
            tree,
        )

    def reconfigure(self, config: RunConfig) -> None:
        self.config = self.placed(config)

    def rehearse(self, run: Run) -> None:
        """Compiles the end of the run, unless the first segment has seen to that."""
        if self.mesh is not None:
            arguments = self.config, self.problem, run, verdict.code(None)
            with compiling(assessed_verdict, *arguments):
                pass

    def advance(self, run: Run, pause: Budget) -> tuple[Run, Any]:
        run = run if self.mesh is None else self.placed(run)
        placement = Opaque((self.mesh, self.lockstep))
        return _segment(self.config, self.problem, run, pause, placement)

    def result(self, run: Run, cause: Any, assess: bool = False) -> Any:
        if not assess:
            return verdict.conclude(self.config, run, cause)
        assessment, fields = _finish(
            self.config, self.problem, run, verdict.code(cause)
        )
        if is_traced(fields["_point"]):
            fields["_point"] = with_checked_derivative(fields["_point"])
        return verdict.as_result(
            self.config, run.replace(assessment=assessment), fields
        )

    def exposed(self, tree: PyTree) -> PyTree:
        return tree
