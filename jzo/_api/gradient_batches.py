"""Independent estimates of the gradient at or near a point, from any objective."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jzo._core import checks
from jzo._core.budget import make_budget
from jzo._core.layout import Layout
from jzo._core.linalg import inner, norm
from jzo._core.pytree import Numeric, PyTree, is_traced, static
from jzo._estimator.oracle import Oracle
from jzo._objective.problem import Problem
from jzo._run.engines import open_engine
from jzo._sampling import counter
from jzo._sampling.sampler import Sampler
from jzo._sets.scaled_space import ScaledSpace
from jzo._solvers.interface import Solver
from jzo._solvers.state import Info, State

# Added to the key, so that no sample is shared with a run that had the same one.
_OWN_SAMPLES = np.uint32(0x5BD1E995)


class GradientBatches(State):
    """For each batch: its estimate, the mean squared length of its terms, and F."""

    gradients: Array
    squares: Array
    values: Array


class BatchCollector(Solver):
    """A rule that never moves. Batch k is taken `radius` away, unless k = 0."""

    name = "gradient_batches"
    smoothing: Numeric
    radius: Numeric
    num_batches: int = static()
    batch: int = static()

    def plan(
        self, space: ScaledSpace, layout: Layout, evals: float, iters: float
    ) -> tuple[Sampler, float]:
        return Sampler(batch=self.batch), 2 * self.batch * self.num_batches

    def start(self, space: ScaledSpace, state: State) -> GradientBatches:
        x = state.point
        changed = {"batch_size": jnp.int32(self.batch), "key": state.key + _OWN_SAMPLES}
        return GradientBatches(
            **vars(state) | changed,
            gradients=jnp.zeros((self.num_batches, len(x)), x.dtype),
            values=jnp.zeros(self.num_batches, x.dtype),
            squares=jnp.full(self.num_batches, np.nan, x.dtype),
        )

    def step(
        self, oracle: Oracle, space: ScaledSpace, state: GradientBatches
    ) -> tuple[State, Info]:
        x, k = state.point, state.num_iters
        away = counter.normals(~state.key, k, 0, 1, len(x)).astype(x.dtype)
        away *= jnp.asarray(self.radius, x.dtype) / norm(away)
        place = jnp.where((k > 0) & (self.radius > 0), space.project(x + away), x)
        smoothing = jnp.asarray(self.smoothing, x.dtype)
        found = oracle.gradient(place, smoothing, self.batch)
        kept = (self.batch - found.num_dropped).astype(x.dtype)
        squares = inner(found.gradient, found.gradient) + (kept - 1) * found.error**2
        new = state.replace(
            gradients=state.gradients.at[k].set(found.gradient),
            values=state.values.at[k].set(found.value),
            squares=state.squares.at[k].set(jnp.where(kept > 0, squares, np.nan)),
        )
        zero = jnp.zeros((), x.dtype)
        return new, Info(found.value, zero, zero, zero, smoothing, state.batch_size)


def gradient_batches(
    problem: Problem,
    x: PyTree,
    key: Any,
    smoothing: Numeric,
    radius: Numeric,
    max_evals: float,
    num_batches: int,
) -> GradientBatches:
    """The batches that had a finite pair, in NumPy."""
    max_evals = checks.count("max_evals", max_evals, minimum=2 * num_batches)
    batch = max_evals // (2 * num_batches)
    rule = BatchCollector(
        checks.real("smoothing", smoothing), radius, num_batches, batch
    )
    with open_engine(problem, rule, x, key, None, num_batches) as (engine, run):
        is_live = True
        while is_live:
            run, position = engine.advance(run, make_budget(None, None))
            if is_traced(position):
                raise TypeError(
                    "This function returns Python numbers, so it cannot be used under "
                    "jit or vmap. Call it directly: it compiles itself."
                )
            is_live = np.asarray(position)[2]
    state = jax.device_get(run.state)
    usable = np.isfinite(state.squares)
    if usable.sum() < 4:
        raise ValueError(
            "fun is not finite around x: nearly all pairs were dropped. Lower "
            "smoothing, or pass constraint= with keep_feasible=True."
        )
    eps = np.finfo(state.point.dtype).eps
    if (smoothing / len(state.point) ** 0.5 < eps * abs(state.point) / 2).any():
        raise ValueError(
            f"Precision was lost: x is so large that adding smoothing={smoothing} does "
            f"not change it in {state.point.dtype}. Raise smoothing, or use float64."
        )
    kept = {
        name: getattr(state, name)[usable]
        for name in ("gradients", "squares", "values")
    }
    return state.replace(**kept)
