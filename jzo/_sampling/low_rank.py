"""Directions that are of low rank in each matrix, and are kept as their factors."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jzo._core import checks
from jzo._core.arrays import xp
from jzo._core.placement import sharded_like
from jzo._core.pytree import Numeric, PyTree, static
from jzo._sampling.directions import Directions, Flips, Span

Shape = tuple[int, ...]
_THIN = 3  # with this few rows or columns, factors save no time
# At rank 1 a network's few outputs all move alike, and it learns clearly worse.
_NARROW, _NARROW_RANK = 16, 4


@dataclasses.dataclass(frozen=True, repr=False)
class LowRank:
    """A value for `directions=`, made by `jzo.low_rank`."""

    rank: int

    def __repr__(self) -> str:
        return f"jzo.low_rank({self.rank})"


def low_rank(rank: int = 1) -> LowRank:
    """Directions that cost a network no more than a forward pass.

    In each matrix W a direction is a sum of r outer products of random signs. The
    objective is run on the factors, so that all probes share one product with W:

        v = Σ_k a_k b_kᵀ / √(rn),    x(W + ηv) = xW + η Σ_k (x·a_k) b_kᵀ / √(rn)

    E[vvᵀ] = I/n, so the estimate is unbiased on a quadratic. But v is not uniform on
    the sphere, so the paper's theorems do not cover it.

    Args:
        rank: r. `directions="low_rank"` is short for `low_rank(1)`. A long matrix
            with at most 16 rows or columns, such as a last layer, gets at least 4.

    Examples:
        >>> import jax.numpy as jnp, jzo
        >>> loss = lambda w: xp.sum((xp.ones(8) @ w - 1) ** 2)
        >>> solver = jzo.vrg_zo(0.02, 0.1, 64, directions=jzo.low_rank(2))
        >>> start = xp.zeros((8, 8))
        >>> result = jzo.minimize(loss, start, key=0, solver=solver, max_iters=50)
        >>> print(result.initial_fun, result.fun < 1e-6)
        8.0 True
    """
    return LowRank(checks.count("rank", rank))


def _factor_shapes(shape: Shape, rank: int) -> list[Shape]:
    """Those of the two factors, or the shape itself if they would save nothing.

    The most even split suits stacked layers, attention heads and convolutions alike.
    """

    def sides(axes: int) -> list[int]:
        return sorted([math.prod(shape[:axes]), math.prod(shape[axes:])])

    axes = min(range(len(shape), -1, -1), key=lambda axes: sum(sides(axes)))
    short, long = sides(axes)
    if short <= _NARROW < long / _NARROW_RANK:
        rank = max(rank, _NARROW_RANK)
    if short <= _THIN or rank * (short + long) >= short * long:
        return [shape]
    ones = (1,) * len(shape)
    return [(rank, *shape[:axes], *ones[axes:]), (rank, *ones[:axes], *shape[axes:])]


def numbers_drawn(shapes: Sequence[Shape], rank: int) -> int:
    """The random signs in one direction."""
    return sum(math.prod(one) for leaf in shapes for one in _factor_shapes(leaf, rank))


class Outer(NamedTuple):
    """gain·Σ_k left[k]·right[k], where the two broadcast against each other."""

    left: Array
    right: Array
    gain: Array


class Factors(Directions):
    """Each of `leaves` is an `Outer` or a plain array, with an axis for the samples."""

    leaves: list[Outer | Array]
    shapes: tuple[Shape, ...] = static()

    def scaled(self, gains: Sequence[Numeric], dtype: np.dtype) -> "Factors":
        """Each leaf times its gain, which is one number or one for each sample."""

        def times(leaf: Outer | Array, gain: Numeric) -> Outer | Array:
            if isinstance(leaf, Outer):
                return Outer(
                    leaf.left.astype(dtype),
                    leaf.right.astype(dtype),
                    _times(leaf.gain, gain, dtype),
                )
            return _times(leaf, gain, dtype)

        return self.replace(leaves=list(map(times, self.leaves, gains)))

    def rows(self, index: Array) -> "Factors":
        return jax.tree.map(lambda table: table.at[index].get(mode="clip"), self)

    def vectors(self) -> Array:
        dense = (
            (_times(leaf.left, leaf.gain, leaf.gain.dtype) * leaf.right).sum(1)
            if isinstance(leaf, Outer)
            else leaf
            for leaf in self.leaves
        )
        return xp.concatenate([leaf.reshape(len(leaf), -1) for leaf in dense], 1)

    def combine(self, weights: Array) -> Array:
        zeros = [xp.zeros(shape, weights.dtype) for shape in self.shapes]
        return xp.concatenate([part.ravel() for part in self._added(zeros, weights)])

    def accumulate(self, total: PyTree, weights: Array) -> PyTree:
        if isinstance(total, list):
            return self._added(total, weights)
        return total + self.combine(weights)

    def _added(self, parts: list[Array], weights: Array) -> list[Array]:
        return [
            part + _weighted_sum(leaf, weights, part)
            for part, leaf in zip(parts, self.leaves, strict=True)
        ]


def _times(table: Array, gain: Numeric, dtype: np.dtype) -> Array:
    gain = xp.asarray(gain, dtype).reshape(-1, *(1,) * (table.ndim - 1))
    return table.astype(dtype) * gain


def _weighted_sum(leaf: Outer | Array, weights: Array, like: Array) -> Array:
    if not isinstance(leaf, Outer):
        rows = sharded_like(leaf, like).astype(like.dtype)
        return xp.tensordot(weights.astype(like.dtype), rows, 1, precision="highest")
    gains = _times(leaf.gain, weights, like.dtype)
    left, right = leaf.left.astype(like.dtype), _times(leaf.right, gains, like.dtype)
    left, right = sharded_like(left, like), sharded_like(right, like)
    axes = max(axis for axis, size in enumerate(left.shape[2:]) if size > 1) + 1
    left = lax.squeeze(left, range(2 + axes, left.ndim))
    right = lax.squeeze(right, range(2, 2 + axes))
    over_samples_and_rank = ((0, 1), (0, 1)), ((), ())
    return lax.dot_general(left, right, over_samples_and_rank, lax.Precision.HIGHEST)


def factors(span: Span, shapes: tuple[Shape, ...], rank: int) -> Factors:
    """All the signs come from one draw, so a model of many leaves compiles quickly."""
    width = numbers_drawn(shapes, rank)
    words = dataclasses.replace(span, n=width).sign_words()
    ones = xp.ones((1, width), np.float32)
    signs = Flips(ones, *words, span.count, span.count).vectors()
    leaves: list[Outer | Array] = []
    start, entry = 0, float(span.n) ** -0.5
    for shape in shapes:
        parts = []
        for part in _factor_shapes(shape, rank):
            stop = start + math.prod(part)
            parts.append(signs[:, start:stop].reshape(span.count, *part))
            start = stop
        if len(parts) == 1:
            leaves.append(entry * parts[0])
        else:
            gain = xp.full(span.count, entry * parts[0].shape[1] ** -0.5, np.float32)
            leaves.append(Outer(parts[0], parts[1], gain))
    return Factors(leaves, shapes)
