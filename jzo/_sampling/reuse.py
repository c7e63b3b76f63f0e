"""Tells JAX's check for reused keys that both probes of a pair share ξ on purpose."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jzo._core.flags import is_on
from jzo._core.pytree import is_key


def with_fresh_keys(function: Callable[..., Array], *args: Any) -> Array:
    """`function(*args)`, on a clone of each key that it gets or closes over."""
    if not is_on("jax_debug_key_reuse"):
        return function(*args)
    closed = jax.make_jaxpr(lambda: function(*args))()
    inputs = [jax.random.clone(one) if is_key(one) else one for one in closed.consts]
    return jax.core.eval_jaxpr(closed.jaxpr, inputs)[0]
