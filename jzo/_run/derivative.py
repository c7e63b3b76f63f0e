"""Keeps `jax.jvp` through a run from returning NaN in silence."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jzo._pytree import Numeric, is_traced


def _require(is_defined: Numeric) -> np.ndarray:
    if not np.all(is_defined):
        raise FloatingPointError(
            "The derivative of result.x is not finite: a step of the solver, or fun, "
            "is not differentiable somewhere along this run. Use jzo.vrg_zo, whose "
            "steps are smooth, or apply jax.lax.stop_gradient to what goes into "
            "minimize."
        )
    return np.asarray(is_defined)


@jax.custom_jvp
def with_checked_derivative(x: Array) -> Array:
    return x


@with_checked_derivative.defjvp
def _checked(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (x,), (change,) = primals, tangents
    is_defined = jnp.all(jnp.isfinite(change) | ~jnp.isfinite(x))
    if not is_traced(is_defined):
        _require(is_defined)
        return x, change
    like = jax.ShapeDtypeStruct((), bool)
    is_defined = jax.pure_callback(
        _require, like, is_defined, vmap_method="expand_dims"
    )
    return x, jnp.where(is_defined, change, np.nan)  # an unused callback is dropped
