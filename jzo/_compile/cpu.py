"""Ways round XLA's CPU backend. Other platforms get the plain computation."""

import contextlib
import contextvars
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import jaxprs_in_params

from jzo._core.arrays import xp
from jzo._core.flags import is_on
from jzo._core.linalg import LARGEST_SMALL_ARRAY
from jzo._core.pytree import is_key

set_xla_metadata: Callable | None
try:
    from jax.experimental.xla_metadata import set_xla_metadata
except ImportError:  # an experimental name, whose loss costs only speed
    set_xla_metadata = None

_whole_loops = contextvars.ContextVar("whole_loops", default=False)
# What XLA can put inside one kernel. Anything else runs the ordinary way.
_SIMPLE_PRIMITIVES = frozenset(
    """
    abs add and argmax argmin atan2 bitcast_convert_type broadcast_in_dim ceil clamp
    clz concatenate cond convert_element_type copy cos custom_jvp_call div dot_general
    dynamic_slice dynamic_update_slice eq erf erf_inv exp exp2 expm1 floor gather ge gt
    integer_pow iota is_finite jit le log log1p logistic lt max min mul ne neg not or
    pad pow random_bits random_fold_in random_split random_unwrap random_wrap reduce_and
    reduce_max reduce_min reduce_or reduce_prod reduce_sum rem reshape rev round rsqrt
    scan select_n shift_left shift_right_arithmetic shift_right_logical sign sin slice
    split sqrt square squeeze stack stop_gradient sub tanh transpose unstack while xor
    """.split()  # noqa: SIM905
)


def computed_once(produce: Callable[[], Array]) -> Array:
    """Keeps XLA's CPU backend from repeating `produce` in each of its consumers.

    Fusion does not cross a conditional, and the barrier hides that this one always
    takes the same branch. Other platforms get the plain computation.
    """
    if xp.is_numpy or is_on("jax_disable_jit"):
        return produce()
    produce = jax.jit(produce, inline=True)  # traced once for its three uses

    def behind_conditional() -> Array:
        like = jax.eval_shape(produce)
        always = lax.optimization_barrier(jnp.array(True))
        return lax.cond(always, produce, lambda: jnp.zeros(like.shape, like.dtype))

    return lax.platform_dependent(cpu=behind_conditional, default=produce)


def largest_array(jaxpr: Any) -> int:
    """The most numbers in any array that a computation makes."""

    def largest(equation: Any) -> int:
        sizes = [math.prod(getattr(one.aval, "shape", ())) for one in equation.outvars]
        return max([0, *sizes, *map(largest_array, jaxprs_in_params(equation.params))])

    return max(map(largest, jaxpr.eqns), default=0)


def _is_small_and_simple(jaxpr: Any) -> bool:
    def fits(equation: Any) -> bool:
        inner = list(jaxprs_in_params(equation.params))
        name = equation.primitive.name
        if name not in _SIMPLE_PRIMITIVES:
            return False
        if inner:
            return all(map(_is_small_and_simple, inner))
        if name == "dot_general" and min(x.aval.ndim for x in equation.invars) > 1:
            return False  # a product of matrices goes to a library too
        shapes = [value.aval.shape for value in equation.outvars]
        if name not in ("dynamic_slice", "gather"):
            shapes += [value.aval.shape for value in equation.invars]
        return max(map(math.prod, shapes), default=0) <= LARGEST_SMALL_ARRAY

    return all(map(fits, jaxpr.eqns))


@contextlib.contextmanager
def whole_loops(enabled: bool) -> Iterator[None]:
    """Enables `as_one_kernel`, for a caller that can retry if XLA refuses it."""
    token = _whole_loops.set(enabled)
    try:
        yield
    finally:
        _whole_loops.reset(token)


def _fits_a_kernel(array: Array) -> bool:
    """A kernel must read each input, and cannot fetch a shard from another device."""
    return array.size > 0 and jax.typeof(array).sharding.mesh.size <= 1


def _first_number(array: Array) -> Array:
    if is_key(array):
        array = jax.random.key_data(array)
    first = lax.slice(array, (0,) * array.ndim, (1,) * array.ndim)
    return first.reshape(()).astype(bool)


def as_one_kernel(loop: Callable[[], tuple[Any, Array]]) -> tuple[Any, Array]:
    """Compiles a loop over small arrays whole, which saves a dispatch an operation.

    XLA does this itself only for loops that touch under a kilobyte. The request
    hangs on the second result of `loop`: counts, which the caller must use.
    """
    mark = set_xla_metadata
    if mark is None or not _whole_loops.get():
        return loop()
    traced, like = jax.make_jaxpr(loop, return_shape=True)()
    inputs = traced.consts

    def plain(inputs: list = inputs) -> tuple[Any, Array]:
        results = jax.core.eval_jaxpr(traced.jaxpr, inputs)
        return jax.tree.unflatten(jax.tree.structure(like), results)

    if not _is_small_and_simple(traced.jaxpr) or not all(map(_fits_a_kernel, inputs)):
        return plain()

    @jax.jit
    def kernel(inputs: list) -> tuple[Any, Array]:
        # The XLA of JAX 0.10 aborts the process if a kernel has an input that it does
        # not read. So each feeds a case that XLA cannot rule out: a negative count.
        rest, counts = plain(inputs)
        read = functools.reduce(lax.bitwise_xor, map(_first_number, inputs))
        return rest, jnp.where(counts < 0, read.astype(counts.dtype), counts)

    def marked() -> tuple[Any, Array]:
        rest, counts = kernel(inputs)
        return rest, mark(counts, xla_cpu_small_call="true", inlineable="false")

    return lax.platform_dependent(cpu=marked, default=plain)
