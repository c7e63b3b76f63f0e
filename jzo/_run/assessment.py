"""Fresh evaluations of a JAX objective, which judge a finished run."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jzo._core.arrays import like_numpy
from jzo._core.pytree import Numeric
from jzo._estimator.traced import Objective
from jzo._objective.problem import Problem
from jzo._objective.samples import draw_samples
from jzo._run import verdict
from jzo._run.differences import stencil_at
from jzo._run.moments import Moments
from jzo._run.records import Assessment, Run, RunConfig, blank_assessment, row_shape


def assess(config: RunConfig, problem: Problem, run: Run) -> Assessment:
    """Evaluates F at the answer and the start, on samples that no iteration used."""
    state, dtype = run.state, run.assessment.rise.mean.dtype
    objective = Objective(problem, state.fixed, state.layout)
    chunk = config.final.chunk if config.final else 1
    point, start = verdict.ends(config, run)
    count, sides = verdict.final_samples(config, state)

    def add(index: Array, total: Assessment) -> Assessment:
        samples = (index * chunk + jnp.arange(chunk, dtype=np.int32)).astype(np.int32)
        xi = draw_samples(problem, state.key, verdict.fresh_iteration(state), samples)

        # A loop, so that F is compiled once and rounds alike at both points.
        def fill(side: Array, values: Array) -> Array:
            x = jnp.where(side == 0, point, start)
            return values.at[side].set(objective.at_point(x, xi, chunk).astype(dtype))

        unknown = jnp.full((2, chunk, *row_shape(config.outputs)), np.nan, dtype)
        values = lax.fori_loop(0, sides, fill, unknown)
        return total.including(values, sides)

    blank = blank_assessment(
        point, start, state.num_iters, dtype, config.outputs, config.is_fit
    )
    return lax.fori_loop(0, count // chunk, add, blank)


def _with_differences(
    config: RunConfig, problem: Problem, run: Run, x: Array
) -> Assessment:
    """Adds what the residuals beside `x` say of its standard errors."""
    state, size = run.state, config.space.num_residuals
    objective = Objective(problem, state.fixed, state.layout)
    with like_numpy():
        stencil = stencil_at(config, run, x)
    dtype = stencil.at_x.mean.dtype

    def add(replica: Array, total: Moments) -> Moments:
        samples = replica[None].astype(np.int32)
        xi = draw_samples(problem, state.key, verdict.fresh_iteration(state), samples)

        def fill(index: Array, table: Array) -> Array:
            row = objective.at_point(stencil.points[index], xi, 1)[0]
            return table.at[index].set(row[1 : 1 + size].astype(dtype))

        unknown = jnp.full((len(stencil.points), size), np.nan, dtype)
        table = lax.fori_loop(np.int32(0), stencil.size, fill, unknown)
        with like_numpy():
            return total.including(stencil.changes(table))

    changes = lax.fori_loop(np.int32(0), stencil.replicas, add, stencil.no_changes())
    with like_numpy():
        return stencil.added_to(run.assessment, changes)


def assessed_verdict(
    config: RunConfig, problem: Problem, run: Run, cause: Numeric
) -> tuple:
    run = run.replace(assessment=assess(config, problem, run))
    if config.differences is not None:  # the verdict may return the start
        x = verdict.judge(config, run, cause)["_point"]
        run = run.replace(assessment=_with_differences(config, problem, run, x))
    return run.assessment, verdict.judge(config, run, cause)
