"""Keeps `jax.jvp` through a run from returning NaN in silence."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jzo._core.pytree import Numeric, is_traced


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

    def is_defined(change: Array) -> Array:
        return jnp.all(jnp.isfinite(change) | ~jnp.isfinite(x))

    if not is_traced(verdict := is_defined(change)):
        _require(verdict)
        return x, change

    def checked(_: Callable, change: Array) -> Array:
        like = jax.ShapeDtypeStruct((), bool)
        passed = jax.pure_callback(
            _require, like, is_defined(change), vmap_method="expand_dims"
        )
        return jnp.where(passed, change, np.nan)  # an unused callback is dropped

    # Posed as solving I·y = change, the check counts as linear. Otherwise jax.grad
    # would fail on it with a bare AssertionError, before JAX could explain itself.
    return x, lax.custom_linear_solve(lambda y: y, change, checked, symmetric=True)
