"""Finds where a model keeps low-rank probes from staying factored."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jzo._api.optax.bridge import layout_of_params
from jzo._core.front_end import front_end
from jzo._core.pytree import PyTree
from jzo._estimator.factored.interpreter import DenseUse, Interpreter
from jzo._estimator.traced import perturbed
from jzo._objective.problem import require_traceable
from jzo._sampling.low_rank import low_rank
from jzo._sampling.sampler import checked_sampler


@front_end
def dense_uses(
    fun: Callable, x: PyTree, *args: Any, rank: int = 1, frozen: Any = None
) -> list[DenseUse]:
    """The places in `fun(x, *args)` where a low-rank probe W + ηabᵀ has to be formed.

    The values are the same there, but each probe pays for a copy of the matrix. The
    function is only traced, so `x` may also be the shapes from `jax.eval_shape`.

    Args:
        args: the other arguments. For a random `fun`, begin with a sample or a key.
        rank, frozen: as in `jzo.low_rank` and `jzo.minimize`.

    Examples:
        >>> import jax.numpy as jnp, jzo
        >>> def loss(params, x):
        ...     return jnp.sum(x @ params["first"] @ jnp.tanh(params["second"]))
        >>> params = {"first": jnp.ones((8, 8)), "second": jnp.ones((8, 4))}
        >>> for use in jzo.dense_uses(loss, params, jnp.ones(8)):
        ...     print(use.leaf, use.shape, use.operation)
        second (8, 4) tanh
    """
    require_traceable(fun, "dense_uses")
    sampler, interpreter = checked_sampler(low_rank(rank), False, None), Interpreter()

    def zeros(leaf: Any) -> Any:
        is_shape = isinstance(leaf, jax.ShapeDtypeStruct)
        return jnp.zeros(leaf.shape, leaf.dtype) if is_shape else leaf

    def trace() -> None:
        params = jax.tree.map(zeros, x)
        layout = layout_of_params("dense_uses", params, frozen)
        parts, fixed = layout.parts(params)
        drawn = sampler.fitted(layout.shapes).directions(jnp.zeros(4, "uint32"), 0, 0)
        offsets = jax.tree.map(lambda table: table[0].astype(layout.dtype), drawn)
        interpreter.call(
            lambda parts: fun(layout.assembled(parts, fixed, widen=True), *args),
            perturbed(layout, parts, offsets.leaves, 1),
        )

    jax.eval_shape(trace)
    return interpreter.dense_uses
