"""The two-point estimator of ∇f_η, and the oracle through which a rule reaches it.

    g = (1/N) Σ_j (n / 2η) · (F(x + η v_j, ξ_j) − F(x − η v_j, ξ_j)) · v_j

A pair with a value that is not finite is dropped, and N counts the rest.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jzo._core.linalg import inner, promoted, ratio
from jzo._core.pytree import Node, Numeric, PyTree, static
from jzo._sampling.directions import Directions
from jzo._sampling.sampler import Sampler
from jzo._sets.scaled_space import ScaledSpace


class Estimate(Node):
    """What one batch says about one point.

    Attributes:
        gradient: g.
        value: the mean of F over the probes, NaN if all pairs were dropped.
        error: an estimate of the root of E‖g − ∇f_η‖², from the spread of the terms.
    """

    gradient: Array
    value: Array
    error: Array
    num_dropped: Array


class Query(Node):
    """A request for F at `size` pairs of points."""

    size: Numeric
    key: Array
    iteration: Array
    sampler: Sampler = static()

    def points(
        self,
        space: ScaledSpace,
        first: Numeric,
        sign: Numeric,
        drawn: Directions | None,
    ) -> Array:
        """One side, +1 or −1, of each pair of the chunk that starts at `first`."""
        raise NotImplementedError

    def samples(self, first: Numeric) -> Array:
        return self.sampler.samples(first)


class RandomQuery(Query):
    """The pairs x ± radius·v, where the radius is η times each variable's scale."""

    x: Array
    radius: Numeric

    def directions(self, first: Numeric) -> Directions:
        return self.sampler.directions(self.key, self.iteration, first)

    def points(
        self,
        space: ScaledSpace,
        first: Numeric,
        sign: Numeric,
        drawn: Directions | None,
    ) -> Array:
        vectors = (drawn or self.directions(first)).vectors()
        offsets = jnp.reshape(self.radius, (1, -1)) * vectors.astype(self.x.dtype)
        return probes(space, self.x, sign * offsets)


class GivenQuery(Query):
    """Pairs that the rule has chosen: one, and then frames of `frame` pairs.

    Each frame has its own ξ, and the pair in front shares that of the first frame.
    """

    plus: Array
    minus: Array
    frame: int = static()

    def _rows(self, first: Numeric) -> Array:
        return first + jnp.arange(self.sampler.chunk, dtype=np.int32)

    def points(
        self,
        space: ScaledSpace,
        first: Numeric,
        sign: Numeric,
        drawn: Directions | None,
    ) -> Array:
        plus, minus = self.plus, self.minus
        if not self.sampler.is_single_chunk:
            rows = self._rows(first)
            plus, minus = (side.at[rows].get(mode="clip") for side in (plus, minus))
        return jnp.where(sign > 0, plus, minus)

    def samples(self, first: Numeric) -> Array:
        if len(self.plus) <= self.frame + 1:
            return jnp.zeros(1, np.int32)
        return jnp.maximum(self._rows(first) - 1, 0) // self.frame


def probes(space: ScaledSpace, x: Array, offsets: Array) -> Array:
    """The points at which F is evaluated."""
    points = x[None] + offsets
    return jax.vmap(space.project)(points) if space.keep_feasible else points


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
        """F at both sides of each pair of the chunk at `first`."""
        raise NotImplementedError

    def _directions(self, query: RandomQuery, first: Numeric) -> Directions:
        if not self.sampler.is_single_chunk or self.sampler.is_frugal:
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

    def gradient(self, x: Array, smoothing: Numeric, size: Numeric) -> Estimate:
        """The two-point estimate at `x` from this iteration's first `size` samples."""
        sampler, scale = self.sampler, self.space.scale
        size = size if sampler.varies else sampler.batch
        radius = smoothing if scale is None else smoothing * scale
        query = RandomQuery(size, self.key, self.iteration, sampler, x, radius)
        self.announce(query)

        def sums(first: Numeric, total: tuple) -> tuple[Array, Array]:
            drawn = self._directions(query, first)
            plus, minus = self.values(query, first, drawn)
            wanted = first + jnp.arange(sampler.chunk, dtype=np.int32) < size
            kept = wanted & jnp.isfinite(plus) & jnp.isfinite(minus)
            factor = jnp.asarray(sampler.n / (2 * smoothing), x.dtype)
            slope = jnp.multiply(*promoted(jnp.where(kept, plus - minus, 0), factor))
            middle = jnp.where(kept, plus / 2 + minus / 2, 0)
            slope, middle = slope.astype(x.dtype), middle.astype(x.dtype)
            squares = slope * slope * jnp.asarray(drawn.squared_lengths(), x.dtype)
            scalars = jnp.stack(
                [(wanted & ~kept).astype(x.dtype), middle, squares]
            ).sum(1)
            return drawn.accumulate(total[0], slope), total[1] + scalars

        zero = jnp.zeros_like(x), jnp.zeros(3, x.dtype)
        total, (dropped, middles, squares) = self._total(query, sums, zero)
        kept = jnp.asarray(size, x.dtype) - dropped
        gradient = total / jnp.maximum(kept, 1)
        square = inner(gradient, gradient)
        variance = ratio(ratio(squares, kept) - square, kept - 1, square)
        error = jnp.sqrt(jnp.maximum(variance, 0))
        dropped = dropped.astype(np.int32)
        self._count(size, dropped)
        return Estimate(gradient, ratio(middles, kept, np.nan), error, dropped)

    def frame(self) -> Array:
        """This iteration's directions as rows, for a rule that reshapes them."""
        whole = self.sampler.replace(chunk=self.sampler.batch)
        return (self.drawn or whole.directions(self.key, self.iteration, 0)).vectors()

    def pairs(self, plus: Array, minus: Array, frame: int) -> tuple[Array, Array]:
        """F at the rows of `plus` and `minus`, under the samples of a `GivenQuery`."""
        size, devices = len(plus), self.sampler.devices
        fits = self.sampler.chunk * devices >= self.sampler.batch
        limit = self.sampler.chunk_size or (size if fits else self.sampler.chunk)
        chunk = min(-(-size // devices), limit)
        sampler = self.sampler.replace(batch=size, chunk=chunk)
        query = GivenQuery(size, self.key, self.iteration, sampler, plus, minus, frame)
        self.announce(query)
        zero = jnp.zeros(size, float)

        def placed(first: Numeric, total: tuple) -> tuple[Array, ...]:
            sides = self.values(query, first, None)
            if sampler.is_single_chunk:
                return sides
            rows = first + jnp.arange(chunk, dtype=np.int32)
            return tuple(
                table.at[rows].set(side, mode="drop")
                for table, side in zip(total, sides, strict=True)
            )

        plus, minus = self._total(query, placed, (zero, zero))
        kept = jnp.isfinite(plus) & jnp.isfinite(minus)
        self._count(size, jnp.sum(~kept, dtype=np.int32))
        return plus, minus

    def _count(self, size: Numeric, dropped: Array) -> None:
        self.num_pairs += size
        self.num_dropped += dropped
