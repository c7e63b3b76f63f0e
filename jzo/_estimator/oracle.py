"""The two-point estimator of ∇f_η, and the oracle through which a rule reaches it.

    g = (1/N) Σ_j (n / 2η) · (F(x + η v_j, ξ_j) − F(x − η v_j, ξ_j)) · v_j

A pair with a value that is not finite is dropped, and N counts the rest.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jzo._core.arrays import xp
from jzo._core.linalg import promoted, ratio
from jzo._core.placement import sharded_like
from jzo._core.pytree import Node, Numeric, PyTree
from jzo._estimator.queries import (
    LASTING,
    GivenQuery,
    LastingQuery,
    MirroredQuery,
    NumberedQuery,
    Query,
    RandomQuery,
)
from jzo._sampling import counter
from jzo._sampling.directions import Directions
from jzo._sampling.low_rank import Factors
from jzo._sampling.sampler import Sampler
from jzo._sets.scaled_space import ScaledSpace

_COIN = 7  # the number of a uniform draw that no rule uses


class Estimate(Node):
    """What one batch says about one point.

    Attributes:
        gradient: the two-point estimate g of ∇f_η, in units of `scale`.
        value: the mean of F over the probes, NaN if all pairs were dropped.
        error: an estimate of the root of E‖g − ∇f_η‖², from the spread of the terms.
        num_dropped: the pairs left out because a value was not finite.
    """

    gradient: Array
    value: Array
    error: Array
    num_dropped: Array


def _zeros_like(part: Array) -> Array:
    return sharded_like(jnp.zeros_like(part), part)


def mean_of_replicas(totals: Array, counts: Array, replicas: Numeric) -> Array:
    """Of those that did not fail, or NaN unless they are the majority."""
    is_enough = xp.broadcast_to(2 * counts > replicas, totals.shape)
    return xp.where(
        is_enough, totals / xp.maximum(counts, 1).astype(totals.dtype), np.nan
    )


class Oracle:
    """Answers an update rule's requests during one iteration, and counts them.

    All requests of an iteration use the same directions and the same ξ. A subclass
    says where the values of F come from.
    """

    def __init__(
        self, space: ScaledSpace, sampler: Sampler, key: Array, iteration: Array
    ) -> None:
        self.space, self.sampler = space, sampler
        self.key, self.iteration = key, iteration
        self.num_pairs: Numeric = 0
        self.num_dropped: Numeric = 0
        self.axes: tuple[str, ...] = ()  # the mesh axes that share out the chunks
        self.drawn: Directions | None = None  # a batch that is one chunk is kept

    def announce(self, query: Query) -> None:
        """Called before the first chunk of each query."""

    def values(
        self, query: Query, first: Numeric, drawn: Directions | None
    ) -> tuple[Array, Array]:
        """F at both sides of each pair of the chunk at `first`.

        With `has_aux`, each side has a row [value, *outputs] for each pair.
        """
        raise NotImplementedError

    def _sides(
        self, query: Query, first: Numeric, drawn: Directions | None
    ) -> tuple[Array, Array]:
        """`values`, without the outputs."""
        plus, minus = self.values(query, first, drawn)
        return (plus, minus) if plus.ndim == 1 else (plus[:, 0], minus[:, 0])

    def _directions(self, query: RandomQuery, first: Numeric) -> Directions:
        if not self.sampler.is_single_chunk or self.sampler.is_redrawn:
            return query.directions(first)
        self.drawn = self.drawn or query.directions(first)
        return self.drawn

    def _total(self, query: Query, add: Any, zero: PyTree) -> PyTree:
        """Folds `add(first, total)` over the chunks, with one all-reduce on a mesh."""
        sampler = query.sampler
        if sampler.is_single_chunk:
            return add(0, zero)
        device = lax.axis_index(self.axes) if self.axes else 0
        stride = sampler.chunk * sampler.devices

        def fold(index: Array, total: PyTree) -> PyTree:
            first = jnp.asarray(index * stride + device * sampler.chunk, np.int32)
            return add(first, total)

        total = lax.fori_loop(0, (query.size + stride - 1) // stride, fold, zero)
        if not self.axes:
            return total
        packed = lax.psum(jnp.concatenate(total), self.axes)
        return packed[: len(zero[0])], packed[len(zero[0]) :]

    def gradient(self, x: PyTree, smoothing: Numeric, size: Numeric) -> Estimate:
        """The two-point estimate at `x` from this iteration's first `size` samples."""
        sampler, scale = self.sampler, self.space.scale
        dtype = jax.tree.leaves(x)[0].dtype
        size = size if sampler.varies else sampler.batch
        radius = smoothing if scale is None else smoothing * scale
        gain = None
        if self.space.is_whole is not None:
            radius, gain = self._radius_with_whole_numbers(jnp.asarray(radius, dtype))
        query = RandomQuery(size, self.key, self.iteration, sampler, x, radius)
        self.announce(query)

        def sums(first: Numeric, total: tuple) -> tuple[Array, Array]:
            drawn = self._directions(query, first)
            plus, minus = self._sides(query, first, drawn)
            wanted = first + jnp.arange(sampler.chunk, dtype=np.int32) < size
            kept = wanted & jnp.isfinite(plus) & jnp.isfinite(minus)
            factor = jnp.asarray(float(sampler.n) / (2 * smoothing), dtype)
            slope = jnp.multiply(*promoted(jnp.where(kept, plus - minus, 0), factor))
            middle = jnp.where(kept, plus / 2 + minus / 2, 0)
            slope, middle = slope.astype(dtype), middle.astype(dtype)
            squares = slope * slope * jnp.asarray(drawn.squared_lengths(), dtype)
            scalars = jnp.stack([(wanted & ~kept).astype(dtype), middle, squares]).sum(
                1
            )
            return drawn.accumulate(total[0], slope), total[1] + scalars

        zero = jax.tree.map(_zeros_like, x), jnp.zeros(3, dtype)
        total, (dropped, middles, squares) = self._total(query, sums, zero)
        kept = jnp.asarray(size, dtype) - dropped
        gradient = jax.tree.map(lambda part: part / jnp.maximum(kept, 1), total)
        gradient = jax.tree.map(sharded_like, gradient, x)
        square = sum(jnp.sum(part * part) for part in jax.tree.leaves(gradient))
        variance = ratio(ratio(squares, kept) - square, kept - 1, square)
        error = jnp.sqrt(jnp.maximum(variance, 0))
        if gain is not None:
            gradient, error = gain * gradient, gain.max() * error
        dropped = dropped.astype(np.int32)
        self._count(size, dropped)
        return Estimate(gradient, ratio(middles, kept, np.nan), error, dropped)

    def _radius_with_whole_numbers(self, radius: Array) -> tuple[Array, Array]:
        """A radius that moves those by about 1, and the factor that corrects g for it.

        Such a probe would drown that of a real variable, so a coin chooses one kind.
        """
        is_whole = jnp.asarray(self.space.is_whole)
        wider = jnp.where(is_whole, jnp.maximum(radius, self.sampler.n**0.5), radius)
        is_mixed = ~is_whole.all()
        is_heads = counter.uniform(self.key, self.iteration, _COIN) < 0.5
        is_probed = ~is_mixed | (is_whole == is_heads)
        gain = jnp.where(is_mixed, 2 * radius, radius) / wider
        return jnp.where(is_probed, wider, 0), jnp.where(is_probed, gain, 0)

    def directions(self) -> Directions:
        """This iteration's whole batch, for a rule that reshapes it."""
        whole = self.sampler.replace(chunk=self.sampler.batch)
        return self.drawn or whole.directions(self.key, self.iteration, 0)

    def pairs(
        self, plus: Array, minus: Array, frame: int, is_wanted: Array | None = None
    ) -> tuple[Array, Array]:
        """F at the rows of `plus` and `minus`, under the samples of a `GivenQuery`.

        If `is_wanted` is false, nothing is evaluated or counted.
        """
        query = GivenQuery(*self._header(len(plus)), plus, minus, frame)
        return self._tabled(query, is_wanted)

    def lasting_pairs(
        self, plus: Array, minus: Array, samples: Array, is_wanted: Array | None = None
    ) -> tuple[Array, Array]:
        """Like `pairs`, but a number in `samples` gives one ξ in every iteration."""
        size, key, _, sampler = self._header(len(plus))
        header = size, key, jnp.asarray(LASTING), sampler
        return self._tabled(LastingQuery(*header, plus, minus, 1, samples), is_wanted)

    def rows(self, points: Array, samples: Array, count: Array) -> Array:
        """[value, *outputs] at the first `count` pairs, for a problem with limits.

        `points` and `samples`, which numbers each ξ, have the two sides on their first
        axis, as has the table. Its rows past `count` are NaN.
        """
        assert self.space.limits is not None
        size, key, iteration, sampler = self._header(points.shape[1])
        header = count, key, iteration, sampler.replace(varies=True)
        query = NumberedQuery(*header, points[0], points[1], 1, samples)
        zero = jnp.zeros((size, 1 + self.space.limits.size), float)
        table = jnp.stack(self._filled(query, self.values, zero))
        is_wanted = jnp.arange(size, dtype=np.int32) < count
        has_failed = is_wanted & ~jnp.isfinite(table[..., 0]).all(0)
        self._count(count, has_failed.sum(dtype=np.int32))
        return jnp.where(is_wanted[None, :, None], table, jnp.nan)

    def _mean_rows(
        self,
        points: Array,
        samples: Array,
        is_wanted: Array | None,
        replicas: Array | None,
        chunk: int,
    ) -> Array:
        """[value, *outputs] at both sides of lasting pairs, or NaN where not wanted.

        Args:
            replicas: each row is a mean over this many successive samples.
            chunk: how many pairs to evaluate at a time, if only some are wanted.
        """
        size, key, _, sampler = self._header(len(samples))
        count: Numeric = size
        order = None
        if is_wanted is not None:
            is_needed = is_wanted.any(0)
            count, order = is_needed.sum(dtype=np.int32), jnp.argsort(~is_needed)
            points, samples = points[:, order], samples[order]
            sampler = sampler.replace(
                varies=True, chunk=min(chunk or size, sampler.chunk)
            )
        zero = jnp.zeros((size, self._columns()), float)

        def read(*arguments: Any) -> tuple[Array, ...]:
            return tuple(
                side.reshape(len(side), -1) for side in self.values(*arguments)
            )

        def add(replica: Numeric, totals: tuple) -> tuple:
            header = count, key, jnp.asarray(LASTING), sampler
            numbers = samples + jnp.asarray(replica, np.int32)
            query = LastingQuery(*header, points[0], points[1], 1, numbers)
            table = jnp.stack(self._filled(query, read, zero)).astype(float)
            table = table if order is None else table[:, jnp.argsort(order)]
            is_finite = jnp.isfinite(table[..., :1])
            has_failed = ~is_finite[..., 0] & (True if is_wanted is None else is_wanted)
            parts = jnp.where(is_finite, table, 0), is_finite, has_failed.any(0).sum()
            return tuple(
                a + b.astype(a.dtype) for a, b in zip(totals, parts, strict=True)
            )

        totals = (
            jnp.stack([zero, zero]),
            jnp.zeros((2, size, 1), np.int32),
            jnp.int32(0),
        )
        times: Numeric = 1 if replicas is None else replicas
        totals = (
            add(0, totals) if replicas is None else lax.fori_loop(0, times, add, totals)
        )
        self._count(count * times, totals[2])
        return mean_of_replicas(totals[0], totals[1], times)

    def _columns(self) -> int:
        """The numbers in one evaluation."""
        raise NotImplementedError

    def mirrored(self, x: Array, offsets: Factors) -> tuple[Array, Array]:
        """F at x ± each of a batch of offsets."""
        query = MirroredQuery(*self._header(self.sampler.batch), x, offsets)
        return self._tabled(query, None)

    def _header(self, size: int) -> tuple[int, Array, Array, Sampler]:
        """The fields that every query has, for `size` pairs."""
        devices = self.sampler.devices
        fits = self.sampler.chunk * devices >= self.sampler.batch
        limit = self.sampler.chunk_size or (size if fits else self.sampler.chunk)
        chunk = min(-(-size // devices), limit)
        sampler = self.sampler.replace(batch=size, chunk=chunk)
        return size, self.key, self.iteration, sampler

    def _tabled(self, query: Query, is_wanted: Array | None) -> tuple[Array, Array]:
        zero = jnp.zeros(query.size, float)
        if is_wanted is not None:
            query = query.replace(
                size=jnp.where(is_wanted, np.int32(query.size), 0),
                sampler=query.sampler.replace(varies=True),
            )
        plus, minus = self._filled(query, self._sides, zero)
        kept = jnp.isfinite(plus) & jnp.isfinite(minus)
        self._count(query.size, jnp.sum(~kept, dtype=np.int32))
        return plus, minus

    def _filled(self, query: Query, read: Callable, zero: Array) -> tuple[Array, Array]:
        """A table like `zero` for each side, filled a chunk at a time."""
        self.announce(query)

        def placed(first: Numeric, total: tuple) -> tuple[Array, ...]:
            sides = read(query, first, None)
            if query.sampler.is_single_chunk:
                return sides
            rows = first + jnp.arange(query.sampler.chunk, dtype=np.int32)
            return tuple(
                table.at[rows].set(side.astype(table.dtype), mode="drop")
                for table, side in zip(total, sides, strict=True)
            )

        return self._total(query, placed, (zero, zero))

    def _count(self, size: Numeric, dropped: Array) -> None:
        self.num_pairs += size
        self.num_dropped += dropped
