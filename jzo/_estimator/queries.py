"""What an update rule may ask an oracle for."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jzo._core.layout import Layout
from jzo._core.pytree import Node, Numeric, PyTree, static
from jzo._sampling.directions import Directions
from jzo._sampling.low_rank import Factors
from jzo._sampling.sampler import Sampler
from jzo._sets.scaled_space import ScaledSpace

# Stands for the iteration in a `LastingQuery`. No run gets so far.
LASTING = np.int32(2**31 - 1)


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

    def samples_at(self, first: Numeric, sign: Numeric) -> Array:
        """Those of one side. Only in a `NumberedQuery` do the sides differ."""
        return self.samples(first)

    @property
    def has_usual_samples(self) -> bool:
        """Whether its samples are those that the iteration's sampler would give."""
        return True

    def centre(self, layout: Layout) -> list[Array]:
        """The leaves of the point that the pairs are mirrored in, if there is one."""
        return []

    def factored_offsets(
        self,
        space: ScaledSpace,
        layout: Layout,
        first: Numeric,
        drawn: Directions | None,
    ) -> Factors | None:
        """The chunk's offsets from `centre`, if they are of low rank."""
        return None

    def _rows(self, first: Numeric) -> Array:
        return first + jnp.arange(self.sampler.chunk, dtype=np.int32)


class RandomQuery(Query):
    """The pairs x ± radius·v, where the radius is η times each variable's scale.

    `x` is the flat vector, or a list of its leaves if the sampler works by leaf.
    """

    x: PyTree
    radius: Numeric

    def directions(self, first: Numeric) -> Directions:
        return self.sampler.directions(self.key, self.iteration, first, self.x)

    def points(
        self,
        space: ScaledSpace,
        first: Numeric,
        sign: Numeric,
        drawn: Directions | None,
    ) -> Array:
        vectors = (drawn or self.directions(first)).vectors()
        offsets = jnp.reshape(self.radius, (1, -1)) * vectors.astype(self.x.dtype)
        points = self.x[None] + sign * offsets
        return jax.vmap(space.allowed)(points) if space.keep_feasible else points

    def centre(self, layout: Layout) -> list[Array]:
        return self.x if isinstance(self.x, list) else layout.split(self.x)

    def radii(self, layout: Layout) -> list[Array]:
        radius = jnp.asarray(self.radius, layout.dtype)
        return layout.split(radius) if radius.ndim else [radius] * len(layout.shapes)

    def factored_offsets(
        self,
        space: ScaledSpace,
        layout: Layout,
        first: Numeric,
        drawn: Directions | None,
    ) -> Factors | None:
        if not isinstance(drawn, Factors) or not space.keeps_low_rank:
            return None
        radii = [radius.ravel()[:1] for radius in self.radii(layout)]
        return drawn.scaled(radii, layout.dtype)


class GivenQuery(Query):
    """Pairs that the rule has chosen: one, and then frames of `frame` pairs.

    Each frame has its own ξ, and the pair in front shares that of the first frame.
    """

    plus: Array
    minus: Array
    frame: int = static()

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

    @property
    def has_usual_samples(self) -> bool:
        return len(self.plus) <= self.frame + 1

    def samples(self, first: Numeric) -> Array:
        if self.has_usual_samples:
            return jnp.zeros(1, np.int32)
        return jnp.maximum(self._rows(first) - 1, 0) // self.frame


class LastingQuery(GivenQuery):
    """Pairs under samples that the rule numbers, and can use again in any iteration."""

    numbers: Array

    @property
    def has_usual_samples(self) -> bool:
        return False

    def samples(self, first: Numeric) -> Array:
        return self.numbers.at[self._rows(first)].get(mode="clip")


class NumberedQuery(GivenQuery):
    """Pairs under samples of this iteration, which the rule numbers for each side."""

    numbers: Array

    @property
    def has_usual_samples(self) -> bool:
        return False

    def samples_at(self, first: Numeric, sign: Numeric) -> Array:
        numbers = jnp.where(sign > 0, self.numbers[0], self.numbers[1])
        return numbers.at[self._rows(first)].get(mode="clip")


class MirroredQuery(Query):
    """The pairs x ± offsets, for offsets of low rank that the rule has chosen."""

    x: Array
    offsets: Factors

    def _chunk(self, first: Numeric) -> Factors:
        is_whole = self.sampler.is_single_chunk
        return self.offsets if is_whole else self.offsets.rows(self._rows(first))

    def points(
        self,
        space: ScaledSpace,
        first: Numeric,
        sign: Numeric,
        drawn: Directions | None,
    ) -> Array:
        return self.x[None] + sign * self._chunk(first).vectors()

    def centre(self, layout: Layout) -> list[Array]:
        return layout.split(self.x)

    def factored_offsets(
        self,
        space: ScaledSpace,
        layout: Layout,
        first: Numeric,
        drawn: Directions | None,
    ) -> Factors | None:
        return self._chunk(first)
