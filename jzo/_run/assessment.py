"""Fresh evaluations of a JAX objective, which judge a finished run."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jzo._problem import Problem, draw_samples
from jzo._pytree import Numeric
from jzo._run import ending
from jzo._run.task import Assessment, Run, Task, blank_assessment
from jzo._traced import Objective


def assess(task: Task, problem: Problem, run: Run) -> Assessment:
    """Evaluates F at the answer and the start, on samples that no iteration used."""
    state, dtype = run.state, run.assessment.rise.mean.dtype
    objective = Objective(problem, state.fixed, state.layout)
    chunk = task.final.chunk if task.final else 1
    point, start = ending.ends(task, run)
    count, sides = ending.final_samples(task, state)

    def add(index: Array, total: Assessment) -> Assessment:
        samples = (index * chunk + jnp.arange(chunk, dtype=np.int32)).astype(np.int32)
        xi = draw_samples(problem, state.key, ending.fresh_iteration(state), samples)

        # A loop, so that F is compiled once and rounds alike at both points.
        def fill(side: Array, values: Array) -> Array:
            x = jnp.where(side == 0, point, start)
            points = jnp.broadcast_to(x, (chunk, len(x)))
            return values.at[side].set(objective(points, xi).astype(dtype))

        values = lax.fori_loop(0, sides, fill, jnp.full((2, chunk), np.nan, dtype))
        return total.including(values, sides)

    blank = blank_assessment(point, start, state.num_iters, dtype)
    return lax.fori_loop(0, count // chunk, add, blank)


def assessed_verdict(task: Task, problem: Problem, run: Run, cause: Numeric) -> tuple:
    assessment = assess(task, problem, run)
    return assessment, ending.verdict(task, run.replace(assessment=assessment), cause)
