"""The kinds of random direction. All are symmetric and have E[v vᵀ] = I/n."""

import dataclasses
from collections.abc import Callable

import numpy as np
from jax import Array, lax

from jzo._compile.cpu import computed_once
from jzo._core.arrays import xp
from jzo._core.linalg import dot, power_of_two_below, promoted
from jzo._core.pytree import Node, Numeric, static
from jzo._sampling import counter


@dataclasses.dataclass(frozen=True)
class Span:
    """Samples first..first + count - 1 of one iteration, in n dimensions.

    Either `first` is the Python int 0 or it is a multiple of `count`.
    """

    key: Array
    iteration: Numeric
    first: Numeric
    count: int
    n: int

    def groups(self, size: int) -> tuple[Numeric, int, Numeric]:
        """The covering groups of `size`: the first, how many, and the offset in it."""
        number = -(-self.count // size)
        if isinstance(self.first, int) or self.count % size == 0:
            return self.first // size, number, 0
        number += size % self.count != 0
        return self.first // size, number, self.first % size

    def normals(self, first_row: Numeric, count: int) -> Array:
        where = self.key, self.iteration, first_row, count, self.n
        return computed_once(lambda: counter.normals(*where)).reshape(count, self.n)

    def sign_words(self) -> tuple[Array, Numeric]:
        """Words whose bits are the signs of 32 successive samples."""
        first, number, offset = self.groups(32)
        rows, columns = first + xp.arange(number, dtype=np.int32), xp.arange(self.n)
        place = counter.Stream.SIGNS, self.iteration, rows[:, None], columns
        return computed_once(lambda: counter.words(self.key, *place)[0]), offset


class Directions(Node):
    """The directions of one span."""

    def vectors(self) -> Array:
        raise NotImplementedError

    def combine(self, weights: Array) -> Array:
        """Σ weights[j] · v_j."""
        return dot(*promoted(weights, self.vectors()))

    def accumulate(self, total: Array, weights: Array) -> Array:
        return total + self.combine(weights)

    def squared_lengths(self) -> Numeric:
        return 1.0


class Rows(Directions):
    """Direction j is factors[j] · rows[j]."""

    rows: Array
    factors: Array
    is_unit: bool = static(default=True)

    def vectors(self) -> Array:
        return self.rows * self.factors[:, None]

    def combine(self, weights: Array) -> Array:
        weights, factors, rows = promoted(weights, self.factors, self.rows)
        return dot(weights * factors, rows)

    def squared_lengths(self) -> Numeric:
        return 1.0 if self.is_unit else (self.vectors() ** 2).sum(1)


class Flips(Directions):
    """Each of `points` serves `group` directions, under different random signs."""

    points: Array
    words: Array
    first_bit: Numeric
    group: int = static()
    count: int = static()

    def vectors(self) -> Array:
        bit = ((self.first_bit + xp.arange(self.count, dtype=np.int32)) % 32).astype(
            np.uint32
        )
        words = _repeated(self.words, 32, self.count) >> bit[:, None]
        return flipped(_repeated(self.points, self.group, self.count), words)

    def combine(self, weights: Array) -> Array:
        if self.group < 32 or self.points.shape[1] < 1024:
            return super().combine(weights)
        # Signed sums straight from the bits: the directions are never stored.
        width, rows = min(self.count, 32), len(self.words)
        weights = xp.pad(weights, (0, rows * width - self.count)).reshape(rows, width)
        words = self.words >> xp.asarray(self.first_bit).astype(np.uint32)
        sums = sum(
            xp.where(words & np.uint32(1 << bit) != 0, -column, column)
            for bit, column in enumerate(xp.split(weights, width, axis=1))
        )
        points = _repeated(self.points, -(-self.group // 32), rows)
        return xp.multiply(*promoted(points, xp.asarray(sums))).sum(0)


def _repeated(rows: Array, times: int, count: int) -> Array:
    return xp.repeat(rows, min(times, count), axis=0)[:count]


def flipped(values: Array, words: Array) -> Array:
    """`values`, negated where the lowest bit of `words` is set."""
    if xp.is_numpy:
        return xp.where(words & 1, -values, values)
    bits = lax.bitcast_convert_type(values, np.uint32) ^ (words << 31)
    return lax.bitcast_convert_type(bits, np.float32)


def _inverse_lengths(rows: Array) -> Array:
    squares = (rows * rows).sum(-1)
    return squares**-0.5 if xp.is_numpy else lax.rsqrt(squares)


def sphere(span: Span) -> Directions:
    rows = span.normals(span.first, span.count)
    return Rows(rows, _inverse_lengths(rows))


def gaussian(span: Span) -> Directions:
    factors = xp.full(span.count, span.n**-0.5, np.float32)
    return Rows(span.normals(span.first, span.count), factors, is_unit=False)


def flip_group_size(n: int) -> int:
    """Sharing a point among G directions adds at most 2G/n to the squared error."""
    return power_of_two_below(n / 12)


def sign_flip(span: Span) -> Directions:
    group = flip_group_size(span.n)
    if group == 1:
        return sphere(span)
    rows = span.normals(*span.groups(group)[:2])
    points = rows * _inverse_lengths(rows)[:, None]
    return Flips(points, *span.sign_words(), group, span.count)


def rademacher(span: Span) -> Directions:
    corner = xp.full((1, span.n), span.n**-0.5, np.float32)
    return Flips(corner, *span.sign_words(), span.count, span.count)


def rows_drawn(kind: str, count: int, n: int) -> int:
    """How many rows of n numbers hold `count` directions."""
    sign_words = -(-count // 32)
    if kind == "rademacher":
        return 1 + sign_words
    if kind == "sign_flip" and flip_group_size(n) > 1:
        return -(-count // flip_group_size(n)) + sign_words
    return count


def frame_size(n: int) -> int:
    """Whole bases up to n = 2048. Beyond, a frame holds at most 2**22 numbers."""
    return min(n, max(2**22 // n, 1))


def orthogonal(span: Span) -> Directions:
    """Gram-Schmidt on Gaussian rows, which gives uniformly random frames."""
    size = frame_size(span.n)
    first, frames, offset = span.groups(size)
    # A frame's first rows do not depend on its later ones.
    needed = min(size, span.count) if isinstance(span.first, int) else size
    blocks = span.normals(first * size, frames * needed).reshape(frames, needed, span.n)
    q, r = xp.linalg.qr(blocks.mT)
    signs = xp.where(xp.diagonal(r, axis1=1, axis2=2) < 0, -1, 1).astype(q.dtype)
    return Rows(
        lax.dynamic_slice_in_dim(q.mT.reshape(-1, span.n), offset, span.count),
        lax.dynamic_slice_in_dim(signs.reshape(-1), offset, span.count),
    )


KINDS: dict[str, Callable[[Span], Directions]] = {
    draw.__name__: draw
    for draw in (sphere, sign_flip, orthogonal, gaussian, rademacher)
}
