"""Counter-based random numbers: each is a function of (key, iteration, position).

The cipher is Threefry-2x32 with 20 rounds (Salmon et al., "Parallel random numbers:
as easy as 1, 2, 3", 2011), the same as in `jax.random`. It is written out because
JAX's version runs on a CPU as a loop that does not fuse with its neighbours.
"""

import enum
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jzo._core.arrays import xp
from jzo._core.pytree import AnyArray, array_module, is_array

KEY_KIND = "threefry2x32"
_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_MASK = 0xFFFFFFFF
_PARITY = np.uint32(0x1BD11BDA)
_GOLDEN = np.uint32(0x9E3779B9)


class Stream(enum.IntEnum):
    """Independent uses of one key."""

    NORMALS = 0
    SIGNS = 1
    ROWS = 2
    SOLVER = 3


def threefry(
    key0: AnyArray, key1: AnyArray, x0: AnyArray, x1: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """Encrypts the counter (x0, x1). Works on Python ints and arrays of uint32."""
    add: Callable
    xor: Callable
    rotate: Callable
    word: Callable
    if isinstance(x0, int):
        add, xor, rotate, word = _add_ints, operator.xor, _rotate_int, int
    elif xp.is_numpy:
        add, xor, rotate, word = np.add, np.bitwise_xor, _rotate_words, np.uint32
    else:
        # These are quicker to trace than the operators.
        add, xor, rotate, word = lax.add, lax.bitwise_xor, _rotate, np.uint32
        x0, x1 = xp.broadcast_arrays(x0, x1)
    keys = key0, key1, xor(xor(key0, key1), word(_PARITY))
    x0, x1 = add(x0, keys[0]), add(x1, keys[1])
    for group in range(1, 6):
        for distance in _ROTATIONS[(group - 1) % 2]:
            x0 = add(x0, x1)
            x1 = xor(rotate(x1, distance), x0)
        x0 = add(x0, keys[group % 3])
        x1 = add(x1, add(keys[(group + 1) % 3], word(group)))
    return x0, x1


def _add_ints(a: AnyArray, b: AnyArray) -> AnyArray:
    return (a + b) & _MASK


def _rotate_int(x: AnyArray, distance: int) -> AnyArray:
    return (x << distance | x >> (32 - distance)) & _MASK


def _rotate_words(x: np.ndarray, distance: int) -> np.ndarray:
    return x << distance | x >> (32 - distance)


def _rotate(x: Array, distance: int) -> Array:
    left = lax.shift_left(x, np.uint32(distance))
    return lax.bitwise_or(left, lax.shift_right_logical(x, np.uint32(32 - distance)))


def key_words(seed: int) -> np.ndarray:
    """The legacy key that stands for `seed`."""
    return np.array([max(seed, 0) >> 32 & _MASK, seed & _MASK], np.uint32)


def root_key(key: Any) -> AnyArray:
    """Four hashed words from an int, a typed key or a legacy key."""
    if is_array(key) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.key_data(key)
    elif isinstance(key, int) and not isinstance(key, bool):
        key = key_words(key)
    is_integer = is_array(key) and key.dtype.kind in "iu"
    if not is_integer or key.shape not in ((), (2,), (4,)):
        raise TypeError(
            f"key must be an int or one JAX random key, but got {key!r}. Write key=0, "
            f"and use jax.vmap or jzo.sweep for several keys."
        )
    library = array_module(key)
    key = library.asarray(key)
    if key.shape == ():
        key = library.stack([library.maximum(key, 0) >> 16 >> 16, key])
    key = key.astype(np.uint32)
    first, second, third, fourth = [*(key.tolist() if library is np else key), 0, 0][:4]
    golden = int(_GOLDEN) if library is np else _GOLDEN
    lanes = [
        threefry(first, second, golden + fourth + lane, golden ^ third)
        for lane in (0, 1)
    ]
    return library.array(lanes, np.uint32).T.reshape(4)


def words(
    key: Array, stream: Stream, iteration: AnyArray, row: AnyArray, column: AnyArray
) -> tuple[Array, Array]:
    """Two random words for each (row, column), which broadcast together."""
    row, column, iteration = (
        xp.asarray(index).astype(np.uint32) for index in (row, column, iteration)
    )
    return threefry(key[0] ^ np.uint32(stream), key[1] ^ iteration, row, column)


def _open_unit(word: Array, bits: int) -> Array:
    """Midpoints of 2**bits equal cells of (0, 1), rounded to float32."""
    cell = (word >> (32 - bits)).astype(np.int32).astype(np.float32)
    return (cell + 0.5) * 2.0**-bits


def uniform(key: Array, iteration: AnyArray, draw: int = 0) -> Array:
    """A number in (0, 1), for an update rule's own use."""
    return _open_unit(words(key, Stream.SOLVER, iteration, draw, 0)[0], 23)


def normals(
    key: Array, iteration: AnyArray, first_row: AnyArray, count: int, n: int
) -> Array:
    """`count` rows of n standard normals, joined."""
    # One flat loop vectorises well even where the rows are short.
    index = xp.arange(count * n, dtype=np.uint32)
    if n < 256 and not xp.is_numpy:
        row, column = lax.div(index, np.uint32(n)), lax.rem(index, np.uint32(n))
    else:
        row, column = xp.arange(count, dtype=np.uint32)[:, None], xp.arange(n)
    row += xp.asarray(first_row).astype(np.uint32)
    return normals_at(key, iteration, row, column)


def normals_at(
    key: Array, iteration: AnyArray, row: AnyArray, column: AnyArray
) -> Array:
    """A standard normal for each (row, column). By Box and Muller; never zero."""
    first, second = words(key, Stream.NORMALS, iteration, row, column)
    radius = xp.sqrt(-2 * xp.log(xp.minimum(_open_unit(first, 31), 1 - 2.0**-24)))
    angle = (_open_unit(second, 23) - 0.5) * math.pi
    # The Taylor series is exact to float32 for |angle| <= π/2, and it vectorises.
    square, series = angle * angle, xp.float32(0)
    for power in range(11, 0, -2):
        series = 1 / math.factorial(power) - square * series
    return radius * angle * series


def sample_keys(key: Array, iteration: AnyArray, samples: Array) -> Array:
    """An ordinary typed key for each sample, distinct for each (iteration, sample)."""
    iteration = xp.asarray(iteration).astype(np.uint32)
    second = key[3] ^ (samples.astype(np.uint32) + iteration * _GOLDEN)
    data = xp.stack(xp.broadcast_arrays(key[2] ^ iteration, second), -1)
    return jax.random.wrap_key_data(data, impl=KEY_KIND)


def row_indices(key: Array, iteration: AnyArray, samples: Array, rows: int) -> Array:
    """A uniform index below `rows` for each sample."""
    first, second = words(key, Stream.ROWS, iteration, samples, 0)
    unbiased = first <= np.uint32(2**32 - 1 - 2**32 % rows)
    return (xp.where(unbiased, first, second) % np.uint32(rows)).astype(np.int32)
