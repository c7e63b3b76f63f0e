"""Small numerical helpers."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jzo._core.pytree import Numeric


def dot(a: Numeric, b: Numeric) -> Array:
    """A product at full precision, which accelerators do not use by default."""
    return jnp.dot(a, b, precision=lax.Precision.HIGHEST)


def promoted(*arrays: Array) -> list[Array]:
    """The arrays in their widest type, as strict promotion wants it said."""
    dtype = np.result_type(*(array.dtype for array in arrays))
    return [array.astype(dtype) for array in arrays]


def inner(a: Numeric, b: Numeric) -> Array:
    return jnp.sum(a * b, axis=-1)


def norm(x: Numeric) -> Array:
    return jnp.sqrt(inner(x, x))


def safe_norm(x: Numeric) -> Array:
    """A norm whose squares neither overflow nor underflow, for one more pass."""
    largest = jnp.max(jnp.abs(x))
    return largest * norm(ratio(x, largest))


def ratio(numerator: Numeric, denominator: Numeric, otherwise: Numeric = 0) -> Array:
    """The quotient where the denominator is positive, with no NaN on the way."""
    positive = denominator > 0
    quotient = numerator / jnp.where(positive, denominator, 1)
    return jnp.where(positive, quotient, otherwise)


def capped(x: Array, length: Numeric) -> Array:
    """`x`, shortened to `length` if it is longer."""
    return x * jnp.minimum(ratio(length, safe_norm(x), 1), 1)


def faded_rms(old: Numeric, new: Numeric, weight: Numeric) -> Array:
    """One update of a running root mean square, with no square to overflow."""
    return jnp.hypot(jnp.sqrt(1 - weight) * old, jnp.sqrt(weight) * new)


def power_of_two_below(value: float) -> int:
    """The largest power of two that is at most `value`, or else 1."""
    return 1 << max(int(value).bit_length() - 1, 0)
