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
    """Evaluates F at the answer, on samples that no iteration has used."""
    state = run.state
    objective = Objective(problem, state.fixed, state.layout)
    chunk = task.final.chunk if task.final else 1
    point = ending.answer(task, run)
    points = jnp.broadcast_to(point, (chunk, state.layout.size))

    def add(index: Array, total: Assessment) -> Assessment:
        samples = (index * chunk + jnp.arange(chunk)).astype(np.int32)
        xi = draw_samples(problem, state.key, ending.fresh_iteration(state), samples)
        return total.including(objective(points, xi))

    blank = blank_assessment(point, state.num_iters, run.assessment.mean.dtype)
    return lax.fori_loop(0, ending.num_final_samples(task, state) // chunk, add, blank)


def assessed_verdict(task: Task, problem: Problem, run: Run, cause: Numeric) -> tuple:
    assessment = assess(task, problem, run)
    return assessment, ending.verdict(task, run.replace(assessment=assessment), cause)
