"""Small numerical helpers."""

import numpy as np
from jax import Array, lax

from jzo._core.arrays import xp
from jzo._core.pytree import Numeric

LARGEST_SMALL_ARRAY = (
    4095  # larger reductions go to a library that a kernel cannot call
)


def dot(a: Numeric, b: Numeric) -> Array:
    """A product at full precision, which accelerators do not use by default."""
    if xp.is_numpy:
        return xp.dot(a, b)
    return xp.dot(a, b, precision=lax.Precision.HIGHEST)


def promoted(*arrays: Array) -> list[Array]:
    """The arrays in their widest type, as strict promotion wants it said."""
    dtype = np.result_type(*(array.dtype for array in arrays))
    return [array.astype(dtype) for array in arrays]


def inner(a: Numeric, b: Numeric) -> Array:
    return xp.multiply(a, b).sum(-1)


def norm(x: Numeric) -> Array:
    return xp.sqrt(inner(x, x))


def safe_norm(x: Numeric) -> Array:
    """A norm whose squares neither overflow nor underflow, for one more pass."""
    largest = xp.abs(x).max()
    return largest * norm(ratio(x, largest))


def ratio(numerator: Numeric, denominator: Numeric, otherwise: Numeric = 0) -> Array:
    """The quotient where the denominator is positive, with no NaN on the way."""
    positive = denominator > 0
    if xp.is_numpy:
        return xp.where(positive, xp.divide(numerator, denominator), otherwise)
    quotient = numerator / xp.where(positive, denominator, 1)
    return xp.where(positive, quotient, otherwise)


def capped(x: Array, length: Numeric) -> Array:
    """`x`, shortened to `length` if it is longer."""
    return x * xp.minimum(ratio(length, safe_norm(x), 1), 1)


def faded_rms(old: Numeric, new: Numeric, weight: Numeric) -> Array:
    """One update of a running root mean square, with no square to overflow."""
    return xp.hypot(xp.sqrt(1 - weight) * old, xp.sqrt(weight) * new)


def rms(x: Array) -> Array:
    return safe_norm(x.ravel()) / x.size**0.5


def product(a: Array, b: Array) -> Array:
    """Of two matrices. A small one is written out, so that a CPU can fuse it."""
    if xp.is_numpy or a.size * b.shape[1] > LARGEST_SMALL_ARRAY:
        return dot(a, b)
    return (a[:, :, None] * b[None, :, :]).sum(1)


def inverse_cholesky(matrix: Array) -> Array:
    """The inverse of its lower factor, or NaN if it is not positive definite."""
    if not xp.is_numpy:
        factor = xp.linalg.cholesky(matrix, symmetrize_input=False)
        identity = xp.eye(len(matrix), dtype=matrix.dtype)
        return lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)
    try:
        return _inverse_of_lower(xp.linalg.cholesky(matrix))
    except np.linalg.LinAlgError:
        return xp.full_like(matrix, np.nan)


def _inverse_of_lower(matrix: Array) -> Array:
    """By halves. SciPy has a routine, but its threads would contend with NumPy's."""
    half = len(matrix) // 2
    if half <= 16:
        return xp.linalg.inv(matrix)
    inverse = xp.zeros_like(matrix)
    top = inverse[:half, :half] = _inverse_of_lower(matrix[:half, :half])
    bottom = inverse[half:, half:] = _inverse_of_lower(matrix[half:, half:])
    inverse[half:, :half] = -bottom @ (matrix[half:, :half] @ top)
    return inverse


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Entries that are not finite count as 0, since NumPy would raise on them."""
    return xp.linalg.eigh(xp.where(xp.isfinite(matrix), matrix, 0))


def ranks(values: Array) -> Array:
    """From 0 for the least. Ties share the mean of their ranks."""
    if xp.is_numpy or len(values) ** 2 > LARGEST_SMALL_ARRAY:
        order = xp.sort(values)
        low, high = (xp.searchsorted(order, values, side) for side in ("left", "right"))
        return ((low + high - 1) / 2).astype(values.dtype)
    # Comparisons compile faster than a sort, and a CPU can fuse them.
    below, tied = values[None, :] < values[:, None], values[None, :] == values[:, None]
    return below.sum(1, dtype=values.dtype) + (tied.sum(1, dtype=values.dtype) - 1) / 2


def median(values: Array, weights: Array) -> Array:
    """The upper weighted median, or 0 if all the weights are."""
    below = xp.where(values[None, :] < values[:, None], weights[None, :], 0).sum(1)
    is_low = (weights > 0) & (2 * below <= weights.sum())
    return xp.where(is_low.any(), xp.where(is_low, values, -np.inf).max(), 0)


def power_of_two_below(value: float) -> int:
    """The largest power of two that is at most `value`, or else 1."""
    return 1 << max(int(value).bit_length() - 1, 0)
