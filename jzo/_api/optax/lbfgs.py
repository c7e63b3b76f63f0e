"""The damped L-BFGS recursion of VRSQN-ZO, on gradients from anywhere."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jzo._api.optax.bridge import (
    as_updates,
    bound_value_fn,
    donatable,
    is_placeholder,
    layout_of_params,
)
from jzo._core import checks
from jzo._core.front_end import front_end
from jzo._core.layout import layout_of
from jzo._core.pytree import PyTree, Scalar, is_traced
from jzo._solvers import lbfgs

_NAME = "scale_by_damped_lbfgs"


class LbfgsState(NamedTuple):
    """The pairs, and the last parameters and gradient as flat vectors."""

    memory: lbfgs.Memory
    point: Array
    gradient: Array
    has_point: Array


def scale_by_damped_lbfgs(
    memory_size: int = 5, min_curvature: Scalar = 1.0, *, frozen: Any = None
) -> optax.GradientTransformationExtraArgs:
    """Multiplies a stochastic gradient by a damped L-BFGS matrix (SdLBFGS).

    This is the method of Wang, Ma, Goldfarb and Liu, but for the term δsᵀs, which
    comes with the recursion of `vrsqn_zo`.
    Each pair s = x_k − x_{k−1}, y is damped so that the matrix stays positive definite:

        ν = max(yᵀy / (sᵀy + δsᵀs), δ),    ȳ = Φy + (1 − Φ)νs,    sᵀȳ ≥ νsᵀs/4

    Pass `value_fn` and its batch to `update`, and y is the difference of its gradients
    at x_k and x_{k−1} on that one batch. The pair serves from the next step on.
    Without `value_fn`, y is the difference of successive updates, which suits exact
    gradients only.

    Args:
        memory_size: p, the number of pairs that are kept.
        min_curvature: δ. Lower it for a loss whose curvature is well below 1.
        frozen: leaves to leave out, as in `jzo.minimize`. Their updates are zero.

    Examples:
        >>> import jax, jax.numpy as jnp, optax, jzo
        >>> loss = lambda x: (x[0] - 1) ** 2 + 5 * (x[1] - 2) ** 2
        >>> opt = optax.chain(jzo.scale_by_damped_lbfgs(), optax.scale(-0.5))
        >>> params = jnp.zeros(2)
        >>> state = opt.init(params)
        >>> for _ in range(30):
        ...     grads = jax.grad(loss)(params)
        ...     updates, state = opt.update(grads, state, params, value_fn=loss)
        ...     params = optax.apply_updates(params, updates)
        >>> print(params.round(3))
        [1. 2.]
    """
    min_curvature = checks.real("min_curvature", min_curvature)
    if not is_traced(memory_size):  # after `init`, the state knows it
        checks.count("memory_size", memory_size)

    def layout_at(params: PyTree) -> Any:
        # Under optax.masked, this transformation can do without the hidden leaves.
        return layout_of_params(_NAME, params, frozen, needs_all=False)

    @front_end
    def init(params: PyTree) -> LbfgsState:
        layout = layout_of(0.0) if is_placeholder(params) else layout_at(params)
        size = checks.count("memory_size", memory_size)
        zeros = jnp.zeros(layout.size, layout.dtype)
        memory = lbfgs.empty_memory(size, layout.size, layout.dtype)
        return donatable(LbfgsState(memory, zeros, zeros, jnp.array(False)))

    @front_end
    def update(
        updates: PyTree,
        state: LbfgsState,
        params: PyTree = None,
        *,
        value_fn: Callable | None = None,
        **extra_args: Any,
    ) -> tuple[PyTree, LbfgsState]:
        if updates is None:
            raise ValueError(
                f"{_NAME} needs a gradient. Pass one, or use jzo.as_optax(jzo.vrsqn_zo"
                f"(...)) for the same recursion on values alone."
            )
        layout = layout_at(params)
        (x, fixed), gradient = layout.flatten(params), layout.flatten(updates)[0]
        before = jnp.where(state.has_point, state.point, x)
        y = gradient - state.gradient
        if value_fn is not None:
            layout_of_params(f"{_NAME} with value_fn", params, frozen)
            fun = bound_value_fn(value_fn, extra_args)
            slope = jax.grad(lambda x: fun(layout.unflatten(x, fixed)))
            y = slope(x) - slope(before)
        delta = jnp.asarray(min_curvature, x.dtype)
        memory = lbfgs.remember(state.memory, x - before, y, delta)
        # A matrix that has seen this batch would bias the step, so its pair waits.
        used = memory if value_fn is None else state.memory
        scaled = as_updates(layout, lbfgs.two_loop(used, gradient), params)
        return scaled, LbfgsState(memory, x, gradient, jnp.array(True))

    return optax.GradientTransformationExtraArgs(init, update)
