"""What a solver carries between iterations, and what it reports of each."""

import dataclasses
from typing import Any

import numpy as np
from jax import Array

from jzo._core.arrays import xp
from jzo._core.budget import Budget
from jzo._core.layout import Layout
from jzo._core.pytree import Node, Numeric, PyTree, brief, is_array, is_traced, static
from jzo._sampling.sampler import Sampler


class State(Node):
    """What a solver carries from one iteration to the next.

    Attributes:
        x: the iterate, in the structure of x0.
        point: its variables as one flat vector, which is what a rule works on.
        num_iters: the iterations done, k.
        num_evals: the evaluations used.
        num_dropped: the pairs dropped for a value that was not finite.
        batch_size: the pairs in the next batch.
    """

    point: Array
    last_good: Array  # the latest iterate around which F was finite
    fixed: tuple
    key: Array
    budget: Budget
    num_iters: Array
    num_evals: Array
    num_dropped: Array
    batch_size: Array
    layout: Layout = static()
    sampler: Sampler = static()

    @property
    def x(self) -> PyTree:
        return self.layout.unflatten(self.point, self.fixed)

    def _choices(self) -> dict[str, bool]:
        """What a save must say of the run, because no array does."""
        return {}

    def __repr__(self) -> str:
        if is_traced(self) or not is_array(self.point):
            return f"{type(self).__name__}(<abstract>)"
        counts = f"num_iters={self.num_iters}, num_evals={self.num_evals}"
        return f"{type(self).__name__}(x={brief(self.x)}, {counts})"


def common_fields(state: State) -> dict[str, Any]:
    """Those that every state has, without a rule's own."""
    return {
        field.name: getattr(state, field.name) for field in dataclasses.fields(State)
    }


class Info(Node):
    """What one iteration saw and chose.

    Attributes:
        value: the mean of F over the probes around the iterate that the step left.
            For `auto` and `surrogate`, the value of the iterate that it reached.
        residual: the norm of the estimated residual there; without a constraint,
            of the estimated gradient.
        error: the estimated root mean squared error of that gradient.
        learning_rate: γ_k.
        smoothing: η_k.
        batch_size: N_k.
        diverged: the step was not finite, and was not taken.
        is_flat: the probes showed no change in F. If a rule leaves it out, it is
            whether `residual` and `error` are both 0.
    """

    value: Array
    residual: Array
    error: Array
    learning_rate: Numeric
    smoothing: Numeric
    batch_size: Numeric
    diverged: Any = False
    is_flat: Any = None

    def typed(self, dtype: np.dtype) -> "Info":
        """With the types that the history keeps, whatever a rule has given."""
        reals = "value", "residual", "error", "learning_rate", "smoothing"
        changes = {name: xp.asarray(getattr(self, name), dtype) for name in reals}
        return self.replace(**changes, batch_size=xp.asarray(self.batch_size, np.int32))
